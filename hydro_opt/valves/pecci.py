"""The methods that solve the model of Pecci, Abraham and Stoianov (2017).

They choose the sites under quadratic head loss. The settings are then found anew on the true law.
"""

import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from hydro_opt.analysis.outcome import SolverReport
from hydro_opt.errors import InputError
from hydro_opt.formulations.solvers import SolverLimits, require, solve
from hydro_opt.formulations.valve_placement import (
    LITRE,
    DemandPeriods,
    energy,
    free_valves,
    network_model,
)
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import HydraulicOptions, Link, Pipe
from hydro_opt.network.laws import friction_loss
from hydro_opt.problem.phrases import some
from hydro_opt.valves.context import PlacementContext
from hydro_opt.valves.controlled_zone import ControlledZone, ValveSite, is_one_way
from hydro_opt.valves.outer_approximation import (
    ModelPlacement,
    StartingPoint,
    chosen_places,
    incumbents,
)
from hydro_opt.valves.reduction import StepSample, hardest_steps, sample_of
from hydro_opt.valves.setting_correction import correct_settings
from hydro_opt.valves.task import PecciOptions, PlacementTask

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

_POINTS = 200
# The relative error has no bound as the flow vanishes, so its fit starts at this share of the top.
_RELATIVE_FROM = 0.01
# With no limit on velocity, a link may carry twice its peak of today, and at least this many m/s.
_USUAL_VELOCITY = 1.0
# Metres by which a head may pass today's, where nothing else bounds it.
_FAR = 100.0


def run(context: PlacementContext) -> None:
    """Hand in each better set of sites that the requested method finds."""
    request = context.task.request
    assert isinstance(request.options, PecciOptions)
    whole, fit = request.method == "minlp", request.options.fit
    solver = request.solver or ("bonmin" if whole else "highs")
    require(solver, "MINLP" if whole else "MILP")
    zone, sample, links = _model_zone(context)
    data = _demand_periods(zone, sample, links, context.task, fit == "relative")
    start = StartingPoint(zone.heads[:, sample.steps], zone.flows[:, sample.steps] / LITRE)
    limits, best = _SolveAllowance(context), None
    if whole:
        found = _whole(data, start, solver, limits)
    else:
        found = incumbents(data, start, request.method == "oa-penalty", solver, limits)
    for best in found:
        sites = [ValveSite(zone.laws.links[row].id, sign) for row, sign in best.places]
        report = SolverReport(
            best.objective / context.task.problem.network.units.pressure.size,
            model=f"quadratic head loss, fitted for the least {fit} error",
            details={"solver": solver, "fit": fit, "time_steps": len(sample.steps)}
            | ({} if whole else {"found_in_iteration": best.iterations}),
        )
        context.propose(replace(correct_settings(context, sites).design, report=report))
    if limits.binding:
        context.warn(f"The limit cut the method {request.method} short, so it might do better.")
    elif best is None:
        context.warn(
            "No sites keep the limits under the quadratic head loss. Try the other fit, as in "
            "--option fit=relative, or the method auto."
        )


def _model_zone(context: PlacementContext) -> tuple[ControlledZone, StepSample, list[str]]:
    """Return the whole zone at all steps before the end, unless that is too large."""
    zone, steps = context.zone, np.flatnonzero(context.zone.shares)
    if len(zone.start) * len(steps) <= _LARGEST:
        nearest = np.arange(len(zone.times)).clip(max=len(steps) - 1)
        return zone, StepSample(steps, zone.shares[steps], nearest), list(context.candidates)
    zone, links = context.reduced()
    count = max(1, _LARGEST // len(zone.start) - 1)
    sample = sample_of(zone, count, hardest_steps(zone)[:1])
    context.warn(
        f"The model is large, so the sites were chosen among {len(links)} screened candidates, "
        f"on {len(sample.steps)} of {len(zone.times)} time steps. The settings are for all."
    )
    return zone, sample, links


def _whole(
    data: DemandPeriods,
    start: StartingPoint,
    solver: str,
    limits: Callable[[], SolverLimits | None],
) -> Iterator[ModelPlacement]:
    """Give the whole problem to one solver."""
    model = network_model(data)
    energy(model, data)
    free_valves(model, data)
    start.load(model)
    if allowed := limits():
        solved = solve(model, solver, allowed, options=_BONMIN if solver == "bonmin" else None)
        if solved.objective is not None:
            yield ModelPlacement(chosen_places(model), solved.objective, 1)


class _SolveAllowance:
    """Gives the limits of the next solve, or None once time or work is used up."""

    def __init__(self, context: PlacementContext) -> None:
        self._context, self._solves, self._bound, self._due = context, 0, False, np.inf

    @property
    def binding(self) -> bool:
        """Whether a solve was refused, or ran out of time."""
        return self._bound or time.monotonic() >= self._due

    def __call__(self) -> SolverLimits | None:
        task, seconds = self._context.task, self._context.seconds_left
        self._bound, self._solves = self.binding, self._solves + 1
        nodes = task.work_limit and task.work_limit // _STATES_A_NODE - 10 * self._solves
        if (seconds is not None and seconds < _LEAST_SECONDS) or (nodes is not None and nodes < 1):
            self._bound = True
            return None
        self._due = np.inf if seconds is None else time.monotonic() + _SHARE * seconds
        return SolverLimits(seconds and _SHARE * seconds, nodes, seed=task.request.seed)


def quadratic_fit(pipe: Pipe, options: HydraulicOptions, top: float, relative: bool) -> Floats:
    """Return the a and b for which a q^2 + b q fits the friction from no flow to `top`.

    They give the least squares of the absolute error, or of the relative one.
    """
    first = _RELATIVE_FROM if relative else 0.0
    shares = first + (1 - first) * (np.arange(_POINTS) + 0.5) / _POINTS
    losses = friction_loss(pipe, shares * top, options)
    weights = 1 / losses if relative else np.ones(_POINTS)
    fitted = nnls(np.column_stack([shares**2, shares]) * weights[:, None], losses * weights)[0]
    return np.asarray(fitted / [top**2, top])


def _demand_periods(
    zone: ControlledZone,
    sample: StepSample,
    links: Collection[str],
    task: PlacementTask,
    relative: bool,
) -> DemandPeriods:
    """Return the model's data for some time steps, with valves allowed on some links."""
    laws, steps, rows = zone.laws, sample.steps, zone.link_index
    _refuse_regulators(zone, task)
    usual = np.maximum(2 * np.abs(zone.flows).max(axis=1), _USUAL_VELOCITY * laws.areas)
    most = np.where(np.isfinite(zone.most_flow), zone.most_flow, usual)
    fits = np.array(
        [
            quadratic_fit(link, laws.options, max(top, 1e-9), relative)
            if isinstance(link, Pipe)
            else (0.0, 0.0)
            for link, top in zip(laws.links, most, strict=True)
        ]
    )
    heads, fixed = zone.heads[:, steps], zone.fixed[:, None]
    lowest = np.maximum(zone.lowest[:, steps], heads.min(axis=0) - _FAR)
    highest = np.minimum(zone.highest[:, steps], np.maximum(heads.max(axis=0), lowest))
    held_shut = laws.one_way[:, steps] & (heads[zone.start] < heads[zone.end] - 1e-3)
    held_shut[[rows[link] for link in links]] = False
    return DemandPeriods(
        start=zone.start,
        end=zone.end,
        fixed=zone.fixed,
        demands=zone.demands[:, steps] / LITRE,
        lowest=np.where(fixed, heads, lowest),
        highest=np.where(fixed, heads, highest),
        least_flow=np.where(laws.regulating, 0.0, -most) / LITRE,
        most_flow=most / LITRE,
        closed=laws.closed[:, steps] | held_shut,
        quadratic=(fits[:, :1] + laws.resistance[:, steps]) * LITRE**2,
        linear=fits[:, 1] * LITRE,
        weights=zone.weights,
        constant=zone.constant[steps],
        shares=sample.shares,
        places=tuple(
            (row, sign)
            for row in sorted(rows[link] for link in links)
            for sign in ((1,) if is_one_way(laws.links[row]) else (1, -1))
        ),
        pinned=tuple(rows[link] for link in task.pinned),
        count=task.request.count,
    )


def _refuse_regulators(zone: ControlledZone, task: PlacementTask) -> None:
    laws = zone.laws
    acting = laws.regulating | (np.abs(laws.offset) > 1e-3).any(axis=1)
    others: list[Link] = [link for link, acts in zip(laws.links, acting, strict=True) if acts]
    if beyond := [link.id for link in others if not isinstance(link, Pipe)]:
        raise InputError(
            f"The method {task.request.method} has no model of pumps, or of valves that regulate, "
            f"and {task.name} has {some(beyond)}. Use the method auto, or list its PRVs in "
            "valves.sites."
        )
