"""The methods that solve the model of Pecci, Abraham and Stoianov (2017).

They choose the sites under quadratic head loss. The settings are then found anew on the true law.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hydro_opt.analysis.solver_report import SolverReport
from hydro_opt.formulations.solvers import SolverLimits, require, solve
from hydro_opt.formulations.valve_placement import (
    LITRE,
    DemandPeriods,
    energy,
    free_valves,
    network_model,
)
from hydro_opt.valves.district import District, Site
from hydro_opt.valves.job import PaperOptions
from hydro_opt.valves.outer_approximation import Incumbent, Start, chosen_places, incumbents
from hydro_opt.valves.sampling import Sample, hardest_steps, sample_of
from hydro_opt.valves.scenarios import scenarios_of
from hydro_opt.valves.setting_correction import settle
from hydro_opt.valves.workshop import Workshop

# A model with more links times steps than this is reduced first.
_LARGEST = 5000
# A solve may take this share of the time left, so that its answer can still be used.
_SHARE = 0.8
_LEAST_SECONDS = 0.2
# Under a work limit, a branch-and-bound node counts as this many states, and a solve as 10 nodes.
_STATES_A_NODE = 20
# On this model, CasADi's Bonmin hangs under its default rule for branching, and crashes under
# "most-fractional". Where a link has no valve, two inequalities pin its eta to zero. The other
# options keep Ipopt from stalling on those.
_BONMIN: dict[str, object] = {
    "variable_selection": "osi-simple",
    "integer_tolerance": 1e-4,
    "nlp_failure_behavior": "fathom",
    "max_iter": 200,
    "bound_relax_factor": 1e-6,
    "mumps_pivtolmax": 1e-4,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 8,
}


def run(shop: Workshop) -> None:
    """Hand in each better set of sites that the job's method finds."""
    choices = shop.job.choices
    assert isinstance(choices.options, PaperOptions)
    whole, fit = choices.method == "minlp", choices.options.fit
    solver = choices.solver or ("bonmin" if whole else "highs")
    require(solver, "MINLP" if whole else "MILP")
    district, sample, links = _model_district(shop)
    data = scenarios_of(district, sample, links, shop.job, fit == "relative")
    start = Start(district.heads[:, sample.steps], district.flows[:, sample.steps] / LITRE)
    limits, best = _Limiter(shop), None
    if whole:
        found = _whole(data, start, solver, limits)
    else:
        found = incumbents(data, start, choices.method == "oa-penalty", solver, limits)
    for best in found:
        sites = [Site(district.laws.links[row].id, sign) for row, sign in best.places]
        statement = SolverReport(
            best.objective / shop.job.problem.network.units.pressure.size,
            model=f"quadratic head loss, fitted for the least {fit} error",
            details={"solver": solver, "fit": fit, "time_steps": len(sample.steps)}
            | ({} if whole else {"found_in_iteration": best.iterations}),
        )
        shop.send(replace(settle(shop, sites).proposal, statement=statement))
    if limits.binding:
        shop.send(f"The limit cut the method {choices.method} short, so it might do better.")
    elif best is None:
        shop.send(
            "No sites keep the limits under the quadratic head loss. Try the other fit, as in "
            "--option fit=relative, or the method auto."
        )


def _model_district(shop: Workshop) -> tuple[District, Sample, list[str]]:
    """Return the whole district at all steps before the end, unless that is too large."""
    district, steps = shop.district, np.flatnonzero(shop.district.shares)
    if len(district.start) * len(steps) <= _LARGEST:
        nearest = np.arange(len(district.times)).clip(max=len(steps) - 1)
        return district, Sample(steps, district.shares[steps], nearest), list(shop.candidates)
    district, links = shop.reduced()
    count = max(1, _LARGEST // len(district.start) - 1)
    sample = sample_of(district, count, hardest_steps(district)[:1])
    shop.send(
        f"The model is large, so the sites were chosen among {len(links)} screened candidates, "
        f"on {len(sample.steps)} of {len(district.times)} time steps. The settings are for all."
    )
    return district, sample, links


def _whole(
    data: DemandPeriods, start: Start, solver: str, limits: Callable[[], SolverLimits | None]
) -> Iterator[Incumbent]:
    """Give the whole problem to one solver."""
    model = network_model(data)
    energy(model, data)
    free_valves(model, data)
    start.load(model)
    if allowed := limits():
        solved = solve(model, solver, allowed, options=_BONMIN if solver == "bonmin" else None)
        if solved.objective is not None:
            yield Incumbent(chosen_places(model), solved.objective, 1)


class _Limiter:
    """Gives the limits of the next solve, or None once time or work is used up."""

    def __init__(self, shop: Workshop) -> None:
        self._shop, self._solves, self._bound, self._due = shop, 0, False, np.inf

    @property
    def binding(self) -> bool:
        """Whether a solve was refused, or ran out of time."""
        return self._bound or time.monotonic() >= self._due

    def __call__(self) -> SolverLimits | None:
        job, seconds = self._shop.job, self._shop.seconds_left
        self._bound, self._solves = self.binding, self._solves + 1
        nodes = job.work_limit and job.work_limit // _STATES_A_NODE - 10 * self._solves
        if (seconds is not None and seconds < _LEAST_SECONDS) or (nodes is not None and nodes < 1):
            self._bound = True
            return None
        self._due = np.inf if seconds is None else time.monotonic() + _SHARE * seconds
        return SolverLimits(seconds and _SHARE * seconds, nodes, seed=job.choices.seed)
