"""Setting the planning model up, and correcting its solutions until EPANET accepts one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta

import pyomo.environ as pyo

from hydro_opt.analysis.outcome import Prediction, SolverReport
from hydro_opt.formulations.bounds import Bounds, first_bounds
from hydro_opt.formulations.derivation import system_of
from hydro_opt.formulations.network_variables import NetworkVariables
from hydro_opt.formulations.planning import InfeasiblePeriod, polished, schedule_of, tightened
from hydro_opt.formulations.solvers import Solved
from hydro_opt.formulations.system import System, period_edges
from hydro_opt.problem.violations import Violation
from hydro_opt.scheduling.method_context import MethodContext
from hydro_opt.scheduling.options import PlanningOptions
from hydro_opt.scheduling.period_methods.margins import Margins
from hydro_opt.scheduling.period_methods.repair import Repairer

_TIME_FOR_BOUNDS = 0.15


@dataclass(frozen=True)
class BoundedSystem:
    """A method's system, and bounds that hold for it and for every tighter one."""

    method: str
    system: System
    bounds: Bounds

    @property
    def has_settings(self) -> bool:
        """Whether anything is left to decide once it is known which links are on."""
        return any(decision.setting_range for decision in self.system.decisions)

    @property
    def description(self) -> str:
        """The model in a few words."""
        return f"the {self.system.description}"


def prepare(context: MethodContext, method: str, options: PlanningOptions) -> BoundedSystem | None:
    """Return the system and its bounds, or warn and return None if a period is infeasible."""
    problem = context.task.problem
    edges = period_edges(problem, options.period // timedelta(seconds=1))
    system = system_of(problem, edges, method)
    bounds: Bounds | InfeasiblePeriod = first_bounds(system)
    if options.tighten and isinstance(bounds, Bounds):
        bounds = tightened(system, bounds, context.limits(_TIME_FOR_BOUNDS).seconds)
    if isinstance(bounds, InfeasiblePeriod):
        start, end = (problem.network.times.clock(edges[bounds.period + side]) for side in (0, 1))
        context.warn(
            f"The model of {method} has no solution: from {start} to {end}, no steady state keeps "
            "the limits with the pumps on their curves. Ease a limit, or try the method auto."
        )
        return None
    return BoundedSystem(method, system, bounds)


def why_no_solution(
    bounded: BoundedSystem, solver: str, solved: Solved, proven: bool = True
) -> str:
    """Say why a solve gave nothing. `proven` is whether this solver's "infeasible" is a proof."""
    method = bounded.method
    if solved.ending == "infeasible":
        return (
            f"{'There is' if proven else f'The local solver {solver} found'} no solution of "
            f"{bounded.description} that {method} solves. Links switch only between periods. "
            "Try shorter periods, looser limits, or the method auto."
        )
    if solved.ending == "stopped":
        return (
            f"The solver {solver} reached its limit before it found any solution for {method}. "
            "Raise the time limit, or use fewer periods, such as with --option period=2h."
        )
    return f"The solver {solver} failed on the model of {method}: {solved.message}."


# Solves a tightened system, given the last solution and when it first fails. None if it cannot.
Resolver = Callable[[System, NetworkVariables, int], NetworkVariables | None]

_MOST_ROUNDS = 40
_MOST_RETREATS = 3
_POLISHING = 0.25


class SolutionCorrector:
    """Tightens what EPANET finds missed, and solves again, until EPANET accepts.

    Where speeds or settings can be moved, the exact optimum beside the last solution is tried
    before the method's own solver. Margins that leave no solution are taken halfway back.
    `exact_objective` is the lowest cost of such an optimum under the limits as they were set.
    """

    def __init__(
        self, context: MethodContext, bounded: BoundedSystem, solve_again: Resolver
    ) -> None:
        self.context, self.bounded, self.solve_again = context, bounded, solve_again
        self.accepted = False
        self.exact_objective = math.inf
        self._repairer = Repairer(context.task.problem, bounded.system)
        self._violations: tuple[Violation, ...] = ()

    def correct(self, solved: NetworkVariables, rough: bool = False) -> None:
        """Correct one solution. One known to be `rough` first gives way to an exact one."""
        margins = Margins()
        if rough:
            solved = self._polished(solved, margins) or solved
        for corrections in range(_MOST_ROUNDS):
            schedule = schedule_of(solved)
            self._violations = violations = self.context.propose(schedule, prediction_of(solved))
            if not violations:
                self.accepted = True
                self.context.state(SolverReport(details={"corrections": corrections}))
                return
            # What an approximate solution misses is no measure of the margins that are needed.
            if not (solved.exact or rough) and (exact := self._polished(solved, margins)):
                solved = exact
                continue
            wider = margins.widened(violations, self._repairer.short_throttles(schedule))
            tighter = wider.applied(self.bounded.system) != margins.applied(self.bounded.system)
            if not tighter or (found := self._solved(solved, margins, wider)) is None:
                return
            (solved, margins), rough = found, False

    def conclude(self) -> None:
        """Warn if EPANET has rejected every solution."""
        if self._violations and not self.accepted:
            cause = "time ran out" if self.context.out_of_time else "no tighter limits fixed that"
            rejected = f"EPANET rejected the solutions of {self.bounded.method}, and {cause}."
            self.context.warn(f"{rejected} {self._violations[0].message}")

    def _solved(
        self, last: NetworkVariables, kept: Margins, wider: Margins
    ) -> tuple[NetworkVariables, Margins] | None:
        time = min(violation.time for violation in self._violations)
        for _ in self.context.rounds(1 + _MOST_RETREATS):
            system = wider.applied(self.bounded.system)
            if found := self._polished(last, wider) or self.solve_again(system, last, time):
                return found, wider
            wider = kept.halfway_to(wider)
        return None

    def _polished(self, last: NetworkVariables, margins: Margins) -> NetworkVariables | None:
        if not self.bounded.has_settings:
            return None
        system = margins.applied(self.bounded.system)
        found = polished(last, system, self.bounded.bounds, self.context.limits(_POLISHING))
        if found and margins == Margins():
            self.exact_objective = min(self.exact_objective, found.model.cost())
        return found


def correct(
    context: MethodContext, bounded: BoundedSystem, solved: NetworkVariables, solve_again: Resolver
) -> None:
    """Correct a method's one solution until EPANET accepts it, or warn."""
    corrector = SolutionCorrector(context, bounded, solve_again)
    corrector.correct(solved)
    corrector.conclude()


def prediction_of(network: NetworkVariables, cost: float | None = None) -> Prediction:
    """Return the levels that the variables hold, with a cost: by default the objective."""
    system, model = network.system, network.model
    levels = {
        tank.id: tuple(float(model.tanks.level[tank.id, t].value) for t in range(len(system.edges)))
        for tank in system.tanks
    }
    return Prediction(float(pyo.value(model.cost)) if cost is None else cost, system.edges, levels)
