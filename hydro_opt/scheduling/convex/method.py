"""Solving the convex model of a branched network, and making its solutions hold in EPANET."""

import math
from collections.abc import Iterator
from datetime import timedelta
from typing import cast

import pyomo.environ as pyo

from hydro_opt.analysis.outcome import SolverReport
from hydro_opt.formulations.branched import (
    POLYGONS,
    branched_model,
    convert,
    convex,
    moving_levels,
    polygonal,
    price,
    running_in,
    solve_linear,
)
from hydro_opt.formulations.derivation import system_of
from hydro_opt.formulations.network_variables import NetworkVariables
from hydro_opt.formulations.solvers import Solved, proves_bounds, solve
from hydro_opt.formulations.system import System, period_edges
from hydro_opt.scheduling.convex import approximation
from hydro_opt.scheduling.convex.approximation import StationCurves, static_head
from hydro_opt.scheduling.convex.heuristics import SettingRecovery, initial_pumps
from hydro_opt.scheduling.convex.recognition import compacted, recognise
from hydro_opt.scheduling.method_context import MethodContext
from hydro_opt.scheduling.options import ConvexOptions

# The shares of the time left for a guess, and for a solve that may have to be followed by others.
_GUESS, _SOLVE, _SOLVE_AGAIN = 0.15, 0.8, 0.5
# The first guess's optimism, the first step from it, and how many guesses are made.
_OPTIMISM, _STEP, _GUESSES = 0.2, 0.2, 4
_MOST_SOLVES_AGAIN = 5
# The paper's worst gaps are under this. A search that ends within it has ended as is usual.
_WIDE_GAP = 0.1
# SCIP completes a start only if told that most of its values may be missing.
_FROM_A_START: dict[str, object] = {
    "heuristics/completesol/maxunknownrate": 1.0,
    "heuristics/completesol/boundwidening": 0.0,
}


def run(context: MethodContext) -> None:
    """Find a start and a bound with linear programs, and improve both with the convex model."""
    search = _ConvexSearch(context, cast(ConvexOptions, context.task.options))
    guesses = search.guesses()
    any(guesses)
    search.bound_by_polygons()
    for _ in guesses:
        pass
    if not search.solve():
        search.solve_conservatively()
    search.explain()


class _ConvexSearch:
    """The models of one tree, the best solution of the untightened one, and its bound."""

    def __init__(self, context: MethodContext, options: ConvexOptions) -> None:
        problem, self.context, self.options = context.task.problem, context, options
        tree = recognise(problem)
        edges = period_edges(problem, options.period // timedelta(seconds=1))
        system = compacted(system_of(problem, edges, "convex"), tree)
        self.exact = approximation.in_working_range(system, options.min_flow)
        self.relaxed = self._model(approximation.optimistic(self.exact))
        self.recovery = SettingRecovery(
            context, tree, approximation.conservative(self.exact), self._keep
        )
        self.solver = context.task.solver or "scip"
        self.bound, self.objective = -math.inf, math.inf
        self.solved = Solved("stopped")
        self._start: dict[object, float] = {}
        model = (
            f"the {system.description} with head at every valve and "
            f"no pump under {100 * options.min_flow:g} % of its flow"
        )
        context.state(SolverReport(model=model, details={"solver": self.solver, "corrections": 0}))

    def within(self, gap: float) -> bool:
        """Whether an accepted solution is this close to the bound."""
        cost = self.recovery.cost
        return self.recovery.succeeded and cost - self.bound <= gap * abs(cost)

    @property
    def finished(self) -> bool:
        """Whether there is no need, no time or no solution to search for."""
        futile = self.context.out_of_time or self.solved.ending == "infeasible"
        return futile or self.within(self.options.gap)

    def guesses(self) -> Iterator[bool]:
        """Yield whether each guess is accepted, while bisecting for the most optimistic that is."""
        optimism, step, accepted = _OPTIMISM, _STEP, set[bool]()
        for _ in range(_GUESSES * self.options.start):
            system = self.recovery.system
            if self.finished or not (rated := StationCurves(self.exact, system).rated(optimism)):
                return
            running = initial_pumps(system, rated, self.context.limits(_GUESS, longer=2 * _GUESS))
            accepted.add(good := running is not None and self.recovery.recover_settings(running))
            yield good
            step *= 0.5 if len(accepted) > 1 else 1 if good else 2
            optimism += step if good else -step

    def bound_by_polygons(self) -> None:
        """Prove a first bound: tangents for the parabolas, and fractions of pumps."""
        if self.options.start and not self.finished:
            self._write(self.relaxed, polygonal(self.relaxed.relations, POLYGONS, inner=False))
            solved = solve_linear(self.relaxed, self.context.limits(1))
            self._prove(solved.bound)
            if solved.ending == "infeasible":
                self.solved = solved

    def solve(self) -> bool:
        """Solve the convex model. Return whether its solution, or else a guess, is accepted."""
        if self.finished:
            return self.recovery.succeeded
        network, model = self.relaxed, self.relaxed.model
        self._write(network, convex(network.relations))
        for variable in model.component_data_objects(pyo.Var):
            variable.set_value(self._start.get(id(variable)), skip_validation=True)
        warm = bool(self._start) and self.solver == "scip"
        limits = self.context.limits(_SOLVE, self.options.gap)
        options = _FROM_A_START if warm else None
        self.solved = solved = solve(model, self.solver, limits, warm_start=warm, options=options)
        details = {"ending": solved.ending, "solver_seconds": solved.seconds}
        self.context.state(SolverReport(details=details))
        self._prove(solved.bound if proves_bounds(self.solver) else None)
        if solved.objective is None:
            return self.recovery.succeeded
        self._convert()
        return self.recovery.recover_settings(running_in(network))

    def solve_conservatively(self) -> None:
        """Choose the pumps in the conservative model, if the relaxed optimum has too few."""
        for _ in self.context.rounds(_MOST_SOLVES_AGAIN):
            if self.finished:
                return
            corrections, network = self.recovery.corrections, self._model(self.recovery.system)
            moving_levels(network)
            network.model.laws = polygonal(network.relations, POLYGONS, inner=True)
            limits = self.context.limits(_SOLVE_AGAIN, self.options.gap, longer=_SOLVE)
            if solve(network.model, "highs", limits).objective is None:
                return
            if (
                self.recovery.recover_settings(running_in(network))
                or corrections == self.recovery.corrections
            ):
                return

    def explain(self) -> None:
        """Say why no schedule was accepted, or why its gap is wide or not the one asked for."""
        limit = "time" if self.context.task.deadline else "work"
        gap = self.options.gap if "gap" in self.options.model_fields_set else _WIDE_GAP
        if self.solved.ending == "failed":
            sentence = (
                f"The solver {self.solver} failed on the model of convex: {self.solved.message}."
            )
        elif self.recovery.succeeded:
            if self.solved.ending != "stopped" or self.within(gap):
                return
            sentence = (
                f"The method convex reached the {limit} limit before it had proven a gap of "
                f"{100 * gap:g} %. The schedule holds. A higher limit may raise the bound, or "
                "lower the cost."
            )
        elif missed := self.recovery.missed:
            cause = "time ran out" if self.context.out_of_time else "no tighter limits fixed it"
            sentence = (
                f"EPANET rejected the last solution of convex, and {cause}. {missed[0].message}"
            )
        elif self.solved.ending == "infeasible":
            sentence = (
                "The model of convex has no solution. Its pumps run for whole periods at no less "
                "than min_flow, and lift to the highest tank. Try --option period=30min, a lower "
                "min_flow, or the method auto."
            )
        elif self.solved.ending == "optimal" and not self.context.out_of_time:
            sentence = (
                "The model of convex has a solution, but none was found that leaves the margins "
                "that EPANET needs. Ease a limit on the tanks, or try the method auto."
            )
        else:
            sentence = (
                f"The method convex reached its limit before it found a schedule. Raise the {limit}"
                " limit, or use fewer periods, such as with --option period=2h."
            )
        self.context.warn(sentence)

    def _model(self, system: System) -> NetworkVariables:
        combinations = StationCurves(self.exact, system).combinations() if self.options.cuts else []
        return branched_model(system, combinations, static_head(system, full=True))

    @staticmethod
    def _write(network: NetworkVariables, laws: object) -> None:
        network.model.del_component("laws")
        network.model.laws = laws

    def _prove(self, bound: float | None) -> None:
        if bound is not None:
            self.bound = max(
                self.bound, bound - approximation.rebate(self.exact, self.relaxed.system)
            )
            self.context.state(SolverReport(lower_bound=self.bound))

    def _keep(self, accepted: NetworkVariables) -> None:
        """Take an accepted solution as one of the untightened model, and as the solver's start."""
        network = self.relaxed
        network.take_values(accepted)
        given = (*network.pump_switches.values(), *network.model.flow.values())
        self._start = {id(variable): variable.value for variable in given}
        price(network)
        self._convert()

    def _convert(self) -> None:
        added, objective = convert(self.relaxed), pyo.value(self.relaxed.model.cost)
        if added is not None and objective < self.objective:
            self.objective = objective
            self.context.state(SolverReport(objective, details={"conversion_cost": added}))
