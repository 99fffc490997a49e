"""Building the smooth model, starting it with linear programs, and solving it."""

import time
from dataclasses import dataclass, replace
from itertools import takewhile

import pyomo.environ as pyo

from hydro_opt.formulations.smooth.blocks import ModelBuilder
from hydro_opt.formulations.smooth.linear_start import SequentialStart
from hydro_opt.formulations.smooth.model import linear_part, nonlinear_laws
from hydro_opt.formulations.smooth.model_data import ModelData
from hydro_opt.formulations.solvers import Solved, solve
from hydro_opt.scheduling.method_context import MethodContext

_TIME_FOR_A_LINEAR_STEP, _TIME_FOR_THE_PROGRAM = 0.06, 0.4
# The solver sees the cost of a period's water at each station as about this number.
_SCALED_COST = 20.0
# A level within these metres of a limit is at it.
_CLOSE = 0.02
# A point that is no solution has diverged if it costs this share more than the linear start.
_DIVERGED = 0.1
_IPOPT = {
    "nlp_scaling_method": "none",
    "mumps_pivot_order": 0,
    # The start is a vertex, from which an interior method must first get well away.
    **dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 0.1),
    # Dispatch is coarser than the last digits, on which flat prices cost many iterations.
    "barrier_tol_factor": 30.0,
    "tol": 1e-5,
    "acceptable_tol": 1.0,
    "acceptable_constr_viol_tol": 0.05,
    "acceptable_iter": 4,
    "acceptable_obj_change_tol": 2e-4,
    "max_iter": 500,
}
_ACCEPTABLE_BARRIER = 3e-4


@dataclass(frozen=True)
class ModelSolution:
    """A model whose variables hold the solver's last point, and what each stage took."""

    builder: ModelBuilder
    solved: Solved
    details: dict[str, object]

    @property
    def bill(self) -> float | None:
        """The model's cost without its penalties, if the point is a solution."""
        solution = self.solved.objective is not None
        return float(pyo.value(self.builder.graph.model.bill)) if solution else None


def solve_model(context: MethodContext, data: ModelData, lp_steps: int) -> ModelSolution:
    """Solve the model locally. Full tanks shut their inlets only if the limits need that.

    Their conditions slow the solver down, and a correction can still let a tank fill.
    """
    started = time.monotonic()
    builder = linear_part(replace(data, filling=frozenset()))
    built, steps = time.monotonic(), _linear_start(context, builder, lp_steps)
    begun, solves = time.monotonic(), list[Solved]()
    linear_cost = steps[-1].objective if steps else None
    if not (steps and _must_fill(data, builder)):
        solves.append(_solve(context, builder, linear_cost))
    if filling := _must_fill(data, builder):
        model = builder.graph.model
        heads, flows = (part.extract_values() for part in (model.head, model.flow))
        builder = linear_part(replace(data, filling=filling, heads=heads, flows=flows))
        solves.append(_solve(context, builder, linear_cost))
    model = builder.graph.model
    details: dict[str, object] = {
        "model": {
            "variables": model.nvariables(),
            "constraints": model.nconstraints(),
            "seconds": round(built - started, 3),
        },
        "lp_start": {
            "steps": len(steps),
            "iterations": sum(step.iterations for step in steps),
            "seconds": round(begun - built, 3),
        },
        "nlp": {
            "ending": solves[-1].ending,
            "iterations": sum(each.iterations for each in solves),
            "seconds": round(time.monotonic() - begun, 3),
            "penalty": pyo.value(model.penalty) if solves[-1].objective is not None else None,
        },
    }
    return ModelSolution(builder, solves[-1], details)


def _linear_start(context: MethodContext, builder: ModelBuilder, count: int) -> list[Solved]:
    """Take linear steps until one fails, and return the others."""
    start = SequentialStart(builder)
    steps = (start.step(context.limits(_TIME_FOR_A_LINEAR_STEP)) for _ in context.rounds(count))
    return list(takewhile(lambda step: step.ending == "optimal", steps))


def _solve(context: MethodContext, builder: ModelBuilder, linear_cost: float | None) -> Solved:
    """If the solver diverges far above the linear start's cost and ends there, go back to that."""
    model, solver = builder.graph.model, context.task.solver or "ipopt"
    model.laws = nonlinear_laws(builder)
    options = _ipopt_options(builder.data) if solver == "ipopt" else None
    start = [(variable, variable.value) for variable in model.component_data_objects(pyo.Var)]
    solved = solve(model, solver, context.limits(_TIME_FOR_THE_PROGRAM), options=options)
    if (
        solved.objective is None
        and linear_cost is not None
        and not pyo.value(model.cost) < linear_cost + _DIVERGED * abs(linear_cost)
    ):
        for variable, value in start:
            variable.set_value(value, skip_validation=True)
    return solved


def _must_fill(data: ModelData, builder: ModelBuilder) -> frozenset[str]:
    """Return the tanks that may fill and do, if any tank misses a limit."""
    level, times = builder.graph.model.tanks.level, range(1, len(data.system.edges))
    full, miss = set(), 0.0
    for tank in data.system.tanks:
        levels = [level[tank.id, t].value for t in times]
        over = max(levels) - tank.highest
        miss = max(miss, over, tank.lowest - min(levels), (tank.final or 0.0) - levels[-1])
        full |= {tank.id} if over > -_CLOSE else set()
    return data.filling & full if miss > _CLOSE else frozenset()


def _ipopt_options(data: ModelData) -> dict[str, object]:
    system, flows = data.system, [station.flow for station in data.stations] or [0.1]
    volume = sum(flows) / len(flows) * system.edges[-1] / len(system.periods)
    scale = _SCALED_COST / (data.water_price * volume)
    unscaled = dict.fromkeys(
        ("compl_inf_tol", "acceptable_compl_inf_tol"), _ACCEPTABLE_BARRIER / scale
    )
    return {**_IPOPT, **unscaled, "obj_scaling_factor": scale}
