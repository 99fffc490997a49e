"""The method `benders`: the generalized Benders decomposition of Verleye (2015), chapter 5.

It passes between master and subproblem until no slack is left, and repairs what remains.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import pyomo.environ as pyo

from hydro_opt.analysis.outcome import SolverReport
from hydro_opt.formulations.bounds import Bounds
from hydro_opt.formulations.network_variables import NetworkVariables
from hydro_opt.formulations.planning import planning_model, polished
from hydro_opt.formulations.solvers import Solved
from hydro_opt.formulations.system import System
from hydro_opt.scheduling.method_context import MethodContext
from hydro_opt.scheduling.options import BendersOptions
from hydro_opt.scheduling.period_methods.correction import (
    BoundedSystem,
    correct,
    prepare,
    why_no_solution,
)
from hydro_opt.scheduling.period_methods.decomposition import (
    BendersCut,
    BendersMaster,
    BendersSubproblem,
)

# The shares of the time left for the first run, each later one, one master, and one repair.
_FIRST, _AGAIN, _MASTER, _REPAIR = 0.6, 0.25, 0.03, 0.1
# The cuts have converged once they miss less than this many metres of slack in each period.
_CONVERGED = 0.01
_WORTH_A_REPAIR = 0.5
# The first penalty makes this many metres of slack in every period cost as much as the plan.
_METRES_FOR_THE_WHOLE_COST = 50.0
_RAISE, _MOST_RAISES = 4.0, 5
_ITERATIONS_AGAIN = 30
_GAP = 1e-3


def run(context: MethodContext) -> None:
    """Run the decomposition, and correct its solution until EPANET accepts it."""
    options = cast(BendersOptions, context.task.options)
    if (bounded := prepare(context, "benders", options)) is None:
        return
    benders = Benders(context, bounded, options)
    found = benders.solve(bounded.system, _FIRST, options.iterations)
    if isinstance(found, Solved):
        context.warn(why_no_solution(bounded, benders.solver, found))
        return
    details = {
        "solver": benders.solver,
        "iterations": found.iterations,
        "penalty": benders.penalty,
        "slack": found.slack,
        "repaired": found.repaired,
    }
    objective = pyo.value(found.network.model.cost) if found.repaired else None
    context.state(SolverReport(objective, None, bounded.description, details))
    if not found.repaired:
        advice = "Try --option variant=a." if options.variant == "b" else "Try the method hybrid."
        context.warn(
            f"The decomposition ended with {found.slack:.2f} m of slack that could not be "
            f"repaired. {'Raise the time limit.' if found.cut_short else advice}"
        )
    correct(context, bounded, found.network, benders.solve_again)


@dataclass(frozen=True)
class BendersSolution:
    """A solution, the metres of slack that the decomposition left in it, and if they are gone."""

    network: NetworkVariables
    slack: float
    repaired: bool
    iterations: int
    cut_short: bool = False


class Benders:
    """GBD-a or GBD-b. The cuts and the penalty carry over to tighter limits."""

    def __init__(
        self, context: MethodContext, bounded: BoundedSystem, options: BendersOptions
    ) -> None:
        self.context, self.bounds, self.options = context, bounded.bounds, options
        self.solver, self.penalty = context.task.solver or "highs", options.penalty
        self._cuts: list[BendersCut] = []
        self._raises = 0

    def solve(self, system: System, share: float, iterations: int) -> BendersSolution | Solved:
        """Iterate within a share of the time left. With no solution, say how the master ended.

        It ends once a repaired solution costs no more than the master expects, or the cuts have
        converged and a higher penalty does not help.
        """
        context, in_master = self.context, self.options.variant == "a"
        master = BendersMaster(
            planning_model(system, self.bounds), in_master, self.solver, self._cuts
        )
        subproblem = BendersSubproblem(
            planning_model(system, self.bounds), not in_master, self.solver
        )
        repairs = _SlackRemoval(context, system, self.bounds)
        deadline, periods = context.timer(share), len(system.periods)
        solved, last = Solved("stopped"), None
        for iteration in context.rounds(iterations):
            limits = context.limits(_MASTER, _GAP, share)
            solved = master.solve(self.penalty or 0.0, limits)
            if solved.objective is None or not (cuts := subproblem.cuts(master.values, limits)):
                break
            self.penalty = self.penalty or _first_penalty(master.network)
            slack = master.learn(cuts, subproblem.heads, subproblem.choices)
            last = BendersSolution(master.network, slack, False, iteration + 1)
            if subproblem.continuous:
                subproblem.continuous = slack - master.expected_slack > _WORTH_A_REPAIR * periods
                if not deadline.over:
                    continue
            converged = abs(slack - master.expected_slack) < _CONVERGED * periods
            if converged or slack < _WORTH_A_REPAIR * periods:
                repairs.attempt(last)
            if repairs.cost <= solved.objective + _GAP * abs(solved.objective):
                break
            if converged and (self.options.penalty or self._raises == _MOST_RAISES):
                break
            if converged:
                self._raises, self.penalty = self._raises + 1, _RAISE * self.penalty
            if deadline.over:
                break
        if last is None:
            return solved if solved.objective is None else Solved("failed", message="no duals")
        repairs.attempt(last)
        return replace(repairs.best or last, iterations=last.iterations, cut_short=deadline.over)

    def solve_again(
        self, system: System, _last: NetworkVariables, _time: int
    ) -> NetworkVariables | None:
        """Return the solution under tighter limits."""
        found = self.solve(system, _AGAIN, min(self.options.iterations, _ITERATIONS_AGAIN))
        return found.network if isinstance(found, BendersSolution) else None


class _SlackRemoval:
    """Removes slack by holding the binary variables and solving the rest with the exact laws."""

    def __init__(self, context: MethodContext, system: System, bounds: Bounds) -> None:
        self.context, self.system, self.bounds = context, system, bounds
        self.best: BendersSolution | None = None
        self.cost = math.inf
        self._tried: set[tuple[float, ...]] = set()

    def attempt(self, found: BendersSolution) -> None:
        """Repair a solution, unless one with the same binary variables has been tried."""
        model = found.network.model
        binaries = (model.on, model.sources.chosen, model.regulators.state, model.tanks.full)
        states = tuple(round(each.value or 0) for group in binaries for each in group.values())
        if states in self._tried:
            return
        self._tried.add(states)
        network = polished(found.network, self.system, self.bounds, self.context.limits(_REPAIR))
        if network and (cost := pyo.value(network.model.cost)) < self.cost:
            self.best, self.cost = replace(found, network=network, repaired=True), cost


def _first_penalty(network: NetworkVariables) -> float:
    cost = abs(pyo.value(network.model.cost)) or 1.0
    return float(cost / (_METRES_FOR_THE_WHOLE_COST * len(network.system.periods)))
