"""The method `minlp`: the exact model of Verleye (2015), chapter 3.

SCIP solves it globally, and Bonmin locally.
"""

from typing import cast

import pyomo.environ as pyo

from hydro_opt.analysis.outcome import SolverReport
from hydro_opt.formulations.exact import exact
from hydro_opt.formulations.network_variables import NetworkVariables
from hydro_opt.formulations.piecewise import Mesh, Piecewise, incremental
from hydro_opt.formulations.planning import planning_model, polished
from hydro_opt.formulations.solvers import Solved, proves_bounds, solve
from hydro_opt.formulations.system import System
from hydro_opt.scheduling.method_context import MethodContext
from hydro_opt.scheduling.options import MinlpOptions
from hydro_opt.scheduling.period_methods.correction import (
    BoundedSystem,
    correct,
    prepare,
    why_no_solution,
)

# The shares of the time left for the start, the first solve, and each solve after a correction.
_START, _FIRST, _AGAIN = 0.25, 0.7, 0.4
_LOOSE_GAP = 2e-3
# As in the thesis, Bonmin seeks a first solution with its feasibility pump. Its own strong
# branching can hang on networks.
_OPTIONS: dict[str, dict[str, object]] = {
    "bonmin": {"heuristic_feasibility_pump": "yes", "variable_selection": "osi-simple"}
}


def run(context: MethodContext) -> None:
    """Solve the model, and correct its optimum until EPANET accepts it."""
    options = cast(MinlpOptions, context.task.options)
    if (bounded := prepare(context, "minlp", options)) is None:
        return
    model = _ExactModel(context, bounded)
    solver = model.solver
    start = model.start(bounded.system) if options.start else None
    network, solved = model.solve(bounded.system, start, _FIRST, options.gap)
    details = {"solver": solver, "ending": solved.ending, "solver_seconds": solved.seconds}
    bound = solved.bound if proves_bounds(solver) else None
    objective = pyo.value(network.model.cost) if network else None
    context.state(SolverReport(objective, bound, bounded.description, details))
    if network is None:
        context.warn(why_no_solution(bounded, solver, solved, proves_bounds(solver)))
        return
    if solved.ending != "optimal":
        context.warn(f"The solver {solver} was stopped before it had finished with the model.")
    correct(context, bounded, network, model.solve_again)


class _ExactModel:
    """The exact model of one system, under any limits."""

    def __init__(self, context: MethodContext, bounded: BoundedSystem) -> None:
        self.context, self.bounds = context, bounded.bounds
        self.solver = context.task.solver or "scip"

    def start(self, system: System) -> NetworkVariables | None:
        """Return a solution with the binary variables of a coarse piecewise-linear relaxation."""
        for segments in (1, 2, 4):
            coarse = planning_model(system, self.bounds)
            coarse.model.laws = Piecewise(Mesh(segments), incremental).block(coarse.relations)
            limits = self.context.limits(_START, _LOOSE_GAP / 4, _FIRST)
            if solve(coarse.model, "highs", limits).objective is None:
                return None
            if found := polished(coarse, system, self.bounds, self.context.limits(_START)):
                return found
        return None

    def solve(
        self, system: System, start: NetworkVariables | None, share: float, gap: float
    ) -> tuple[NetworkVariables | None, Solved]:
        """Return the best solution, which may be the start, and how the solver ended."""
        network = planning_model(system, self.bounds)
        if start:
            network.take_values(start)
        network.model.laws = exact(network.relations, smooth=not proves_bounds(self.solver))
        network.exact, limits = True, self.context.limits(share, gap)
        solved = solve(
            network.model,
            self.solver,
            limits,
            warm_start=start is not None,
            options=_OPTIONS.get(self.solver),
        )
        found = [each for each in (start, None if solved.objective is None else network) if each]
        return min(found, key=lambda each: pyo.value(each.model.cost), default=None), solved

    def solve_again(
        self, system: System, _last: NetworkVariables, _time: int
    ) -> NetworkVariables | None:
        """Return the best solution under tighter limits."""
        start = self.start(system) if cast(MinlpOptions, self.context.task.options).start else None
        return self.solve(system, start, _AGAIN, _LOOSE_GAP)[0]
