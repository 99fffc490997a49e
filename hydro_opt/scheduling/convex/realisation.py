"""From a choice of running pumps to valve settings that EPANET accepts."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import pyomo.environ as pyo

from hydro_opt.analysis.solver_report import SolverReport
from hydro_opt.evaluation.verdict import Violation
from hydro_opt.formulations.approximations.convex import polygonal
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.planning import planning_model
from hydro_opt.formulations.solution import schedule_of
from hydro_opt.formulations.system.bounds import first_bounds
from hydro_opt.formulations.system.components import System
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.scheduling.convex.compaction import town_of
from hydro_opt.scheduling.convex.model import POLYGONS, Running, moving_levels, solve_linear
from hydro_opt.scheduling.convex.recognition import Tree
from hydro_opt.scheduling.period_methods.margins import Margins
from hydro_opt.scheduling.period_methods.prediction import prediction_of
from hydro_opt.scheduling.period_methods.repair import Repairer
from hydro_opt.scheduling.relay import MethodContext

_MOST_ROUNDS = 12
# In metres. EPANET shuts the inlet of a tank that touches its top, for the rest of a step.
_FIRST_MARGINS = Margins({("tanks.may_fill", None): 0.002})


class Realiser:
    """Solves the cautious model for given pumps, and tightens it by what EPANET finds missed.

    Each accepted solution that is the cheapest so far goes to `keep`. `missed` is what the last
    rejected one missed.
    """

    def __init__(
        self,
        context: MethodContext,
        tree: Tree,
        cautious: System,
        keep: Callable[[NetworkVariables], None],
    ) -> None:
        self.context, self.cost, self.corrections = context, math.inf, 0
        self.missed: tuple[Violation, ...] = ()
        self._cautious, self._margins, self._keep = cautious, _FIRST_MARGINS, keep
        self._towns = {node: town_of(k) for k, nodes in tree.consumers.items() for node in nodes}
        self._graph: NetworkVariables | None = None
        self._tried: dict[frozenset[tuple[object, bool]], bool] = {}

    @property
    def succeeded(self) -> bool:
        """Whether EPANET has accepted any schedule."""
        return math.isfinite(self.cost)

    @property
    def system(self) -> System:
        """The cautious system under the margins so far."""
        return self._margins.applied(self._cautious)

    def realise(self, running: Running) -> bool:
        """Propose schedules with these pumps until one is accepted. Return whether one was."""
        if (key := frozenset(running.items())) not in self._tried:
            self._tried[key] = self._realise(running)
        return self._tried[key]

    def _realise(self, running: Running) -> bool:
        for _ in self.context.rounds(_MOST_ROUNDS):
            if (graph := self._solved(running)) is None:
                break
            schedule = schedule_of(graph)
            if missed := self.context.propose(schedule, prediction_of(graph)):
                self._tighten(schedule, missed)
                continue
            if (cost := pyo.value(graph.model.cost)) < self.cost:
                self.cost = cost
                self._keep(graph)
            return True
        return False

    def _solved(self, running: Running) -> NetworkVariables | None:
        if (graph := self._graph) is None:
            system = self.system
            graph = self._graph = planning_model(system, first_bounds(system))
            moving_levels(graph)
            graph.model.laws = polygonal(graph.relations, POLYGONS, inner=True)
        for place, switch in graph.pump_switches.items():
            switch.fix(int(running[place]))
        return None if solve_linear(graph, self.context.limits(1)).ending != "optimal" else graph

    def _tighten(self, schedule: Schedule, missed: tuple[Violation, ...]) -> None:
        starved = Repairer(self.context.task.problem, self._cautious).starved(schedule)
        self._margins = self._margins.widened(self._at_towns(missed), starved)
        self._graph, self.missed, self.corrections = None, missed, self.corrections + 1
        self.context.state(SolverReport(details={"corrections": self.corrections}))

    def _at_towns(self, missed: Iterable[Violation]) -> list[Violation]:
        """Move what a consumer misses to the junction that stands for it."""
        return [
            replace(each, element=self._towns.get(each.element or "", each.element))
            if each.kind.startswith(("pressure.", "demand."))
            else each
            for each in missed
        ]
