"""Building the smooth model, starting it with linear programs, and solving it."""

import time
from dataclasses import dataclass

import pyomo.environ as pyo

from hydro_opt.models.operative.draft import Draft
from hydro_opt.models.operative.model import operative_model
from hydro_opt.models.operative.outline import Outline
from hydro_opt.models.operative.sequential import SequentialStart
from hydro_opt.models.operative.smooth import smooth
from hydro_opt.models.solvers import Solved, solve
from hydro_opt.scheduling.relay import Desk

_TIME_FOR_A_LINEAR_STEP, _TIME_FOR_THE_PROGRAM = 0.06, 0.4
# The solver sees the cost of a period's water at each station as about this number.
_SCALED_COST = 10.0
_IPOPT = {
    "max_iter": 400,
    "tol": 1e-4,
    "acceptable_tol": 1e-2,
    "acceptable_iter": 8,
    "acceptable_constr_viol_tol": 1e-4,
    "acceptable_obj_change_tol": 1e-5,
    "mu_init": 1e-1,
}


@dataclass(frozen=True)
class Planned:
    """A model whose variables hold the solver's last point, and what each stage took."""

    draft: Draft
    solved: Solved
    details: dict[str, object]

    @property
    def bill(self) -> float | None:
        """The model's cost without its penalties, if the point is a solution."""
        solution = self.solved.objective is not None
        return float(pyo.value(self.draft.graph.model.bill)) if solution else None


def plan(desk: Desk, outline: Outline, lp_steps: int) -> Planned:
    """Solve the model locally. A linear step that fails ends the start early."""
    started = time.monotonic()
    draft = operative_model(outline)
    built, steps = time.monotonic(), list[Solved]()
    start = SequentialStart(draft)
    for _ in desk.rounds(lp_steps):
        steps.append(start.step(desk.limits(_TIME_FOR_A_LINEAR_STEP)))
        if steps[-1].ending != "optimal":
            break
    begun, model, solver = time.monotonic(), draft.graph.model, desk.task.solver or "ipopt"
    model.laws = smooth(draft)
    options = {**_IPOPT, "obj_scaling_factor": _scale(outline)} if solver == "ipopt" else None
    solved = solve(model, solver, desk.limits(_TIME_FOR_THE_PROGRAM), options=options)
    details: dict[str, object] = {
        "model": {
            "variables": model.nvariables(),
            "constraints": model.nconstraints(),
            "seconds": round(built - started, 3),
        },
        "lp_start": {
            "steps": sum(step.ending == "optimal" for step in steps),
            "iterations": sum(step.iterations for step in steps),
            "seconds": round(begun - built, 3),
        },
        "nlp": {
            "ending": solved.ending,
            "iterations": solved.iterations,
            "seconds": round(time.monotonic() - begun, 3),
            "penalty": pyo.value(model.penalty),
        },
    }
    return Planned(draft, solved, details)


def _scale(outline: Outline) -> float:
    system, flows = outline.system, [station.flow for station in outline.stations] or [0.1]
    volume = sum(flows) / len(flows) * system.edges[-1] / len(system.periods)
    return _SCALED_COST / (outline.water_price * volume)
