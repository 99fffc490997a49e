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
from hydro_opt.scheduling.convex.compaction import consumer_node_of
from hydro_opt.scheduling.convex.model import POLYGONS, Running, moving_levels, solve_linear
from hydro_opt.scheduling.convex.recognition import BranchedNetwork
from hydro_opt.scheduling.period_methods.margins import Margins
from hydro_opt.scheduling.period_methods.prediction import prediction_of
from hydro_opt.scheduling.period_methods.repair import Repairer
from hydro_opt.scheduling.relay import MethodContext

_MOST_ROUNDS = 12
# In metres. EPANET shuts the inlet of a tank that touches its top, for the rest of a step.
_FIRST_MARGINS = Margins({("tanks.may_fill", None): 0.002})


class SettingRecovery:
    """Solves the conservative model for given pumps, and tightens it after each rejection.

    Each accepted solution that is the cheapest so far goes to `keep`. `missed` is what the last
    rejected one missed.
    """

    def __init__(
        self,
        context: MethodContext,
        tree: BranchedNetwork,
        conservative: System,
        keep: Callable[[NetworkVariables], None],
    ) -> None:
        self.context, self.cost, self.corrections = context, math.inf, 0
        self.missed: tuple[Violation, ...] = ()
        self._conservative, self._margins, self._keep = conservative, _FIRST_MARGINS, keep
        self._consumer_nodes = {
            node: consumer_node_of(k) for k, nodes in tree.consumers.items() for node in nodes
        }
        self._network: NetworkVariables | None = None
        self._tried: dict[frozenset[tuple[object, bool]], bool] = {}

    @property
    def succeeded(self) -> bool:
        """Whether EPANET has accepted any schedule."""
        return math.isfinite(self.cost)

    @property
    def system(self) -> System:
        """The conservative system under the margins so far."""
        return self._margins.applied(self._conservative)

    def recover_settings(self, running: Running) -> bool:
        """Propose schedules with these pumps until one is accepted. Return whether one was."""
        if (key := frozenset(running.items())) not in self._tried:
            self._tried[key] = self._recover(running)
        return self._tried[key]

    def _recover(self, running: Running) -> bool:
        for _ in self.context.rounds(_MOST_ROUNDS):
            if (network := self._solved(running)) is None:
                break
            schedule = schedule_of(network)
            if missed := self.context.propose(schedule, prediction_of(network)):
                self._tighten(schedule, missed)
                continue
            if (cost := pyo.value(network.model.cost)) < self.cost:
                self.cost = cost
                self._keep(network)
            return True
        return False

    def _solved(self, running: Running) -> NetworkVariables | None:
        if (network := self._network) is None:
            system = self.system
            network = self._network = planning_model(system, first_bounds(system))
            moving_levels(network)
            network.model.laws = polygonal(network.relations, POLYGONS, inner=True)
        for place, switch in network.pump_switches.items():
            switch.fix(int(running[place]))
        return (
            None if solve_linear(network, self.context.limits(1)).ending != "optimal" else network
        )

    def _tighten(self, schedule: Schedule, missed: tuple[Violation, ...]) -> None:
        short_throttles = Repairer(self.context.task.problem, self._conservative).short_throttles(
            schedule
        )
        self._margins = self._margins.widened(self._at_consumer_nodes(missed), short_throttles)
        self._network, self.missed, self.corrections = None, missed, self.corrections + 1
        self.context.state(SolverReport(details={"corrections": self.corrections}))

    def _at_consumer_nodes(self, missed: Iterable[Violation]) -> list[Violation]:
        """Move what a consumer misses to the junction that stands for it."""
        return [
            replace(each, element=self._consumer_nodes.get(each.element or "", each.element))
            if each.kind.startswith(("pressure.", "demand."))
            else each
            for each in missed
        ]
