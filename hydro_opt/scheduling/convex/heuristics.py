"""The primal heuristics: a quick choice of running pumps, and valve settings to go with it.

The choice takes the station alone, filling all tanks as one. The settings come from a linear
program, which is tightened until EPANET accepts them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
import pyomo.environ as pyo

from hydro_opt.analysis.outcome import SolverReport
from hydro_opt.formulations.algebra import constraints, variables
from hydro_opt.formulations.bounds import first_bounds
from hydro_opt.formulations.branched import (
    POLYGONS,
    PumpCombination,
    Running,
    branched_model,
    moving_levels,
    polygonal,
    running_in,
    solve_linear,
)
from hydro_opt.formulations.network_variables import NetworkVariables
from hydro_opt.formulations.planning import planning_model, schedule_of
from hydro_opt.formulations.solvers import SolverLimits, solve
from hydro_opt.formulations.system import System, SystemReservoir
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network, Pump, cross_section
from hydro_opt.problem.constraints.demand import SHORTFALL
from hydro_opt.problem.constraints.pressure import MAX_PRESSURE, MIN_PRESSURE
from hydro_opt.problem.constraints.tanks import MAY_FILL
from hydro_opt.problem.constraints.velocity import MAX_VELOCITY
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.violations import Violation
from hydro_opt.scheduling.convex.recognition import BranchedNetwork, consumer_node_of, demand_on
from hydro_opt.scheduling.method_context import MethodContext
from hydro_opt.scheduling.period_methods.correction import prediction_of
from hydro_opt.scheduling.period_methods.margins import ARC_FLOW, Margins
from hydro_opt.scheduling.period_methods.repair import Repairer

_NODES, _GAP = 50, 3e-3


def initial_pumps(
    system: System, rated: Sequence[PumpCombination], limits: SolverLimits
) -> Running | None:
    """Return the cheapest way to fill all tanks as one, with each combination at its rating."""
    inlet, outlet = system.reservoirs[0], system.pumps[0].end
    pumps = {pump.id for pump in system.pumps}
    alone = replace(
        system,
        reservoirs=(inlet, SystemReservoir(outlet, inlet.head)),
        decisions=tuple(decision for decision in system.decisions if decision.link in pumps),
        junctions=(),
        tanks=(),
        pipes=(),
        valves=(),
    )
    network = branched_model(alone, rated, max(inlet.head))
    network.model.station.head.deactivate()
    network.model.laws = polygonal(network.relations, np.inf, inner=True)
    _aggregate_tank(network, *_volumes(system))
    solved = solve(network.model, "highs", replace(limits, nodes=_NODES, gap=_GAP))
    return None if solved.objective is None else running_in(network)


def _volumes(system: System) -> tuple[Floats, Floats]:
    """Return the least and the most that it is of use to have pumped by the end of each period."""
    least, most = np.zeros((2, len(system.periods)))
    for tank in system.tanks:
        drawn = np.cumsum(demand_on(system, tank.id) * np.diff(system.edges))
        floors = np.full(len(drawn), tank.lowest)
        floors[-1] = max(tank.lowest, tank.final or tank.lowest)
        held = tank.volume(tank.lowest if tank.initial is None else tank.initial)
        needed = np.maximum.accumulate((drawn + tank.area * (tank.volume(floors) - held)).clip(0))
        least += needed
        most += np.minimum(drawn + tank.area * (tank.volume(tank.highest) - held), needed[-1])
    return least, np.maximum(least, most)


def _aggregate_tank(network: NetworkVariables, least: Floats, most: Floats) -> None:
    block, system = network.block("aggregate_tank"), network.system
    block.used = used = variables(dict.fromkeys(system.periods, (0, None)))
    block.pumped = constraints(
        {t: used[t] <= system.length(t) * network.inflow(system.pumps[0].end, t) for t in used}
    )
    so_far = list(accumulate(used.values()))
    block.stored = constraints({t: (float(least[t]), so_far[t], float(most[t])) for t in used})


_MOST_ROUNDS = 12
# In metres. EPANET shuts the inlet of a tank that touches its top, for the rest of a step.
_FIRST_MARGINS = Margins({(MAY_FILL.kind, None): 0.002})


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
        self._tree = tree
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
                if self._tighten(schedule, missed):
                    continue
                break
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

    def _tighten(self, schedule: Schedule, missed: tuple[Violation, ...]) -> bool:
        """Widen the margins, and return whether that has changed the system."""
        problem, before, self.missed = self.context.task.problem, self.system, missed
        short = Repairer(problem, self._conservative).short_throttles(schedule)
        compact = (in_compacted(each, self._tree, problem.network) for each in missed)
        self._margins = self._margins.widened(compact, short)
        if self.system == before:
            return False
        self._network, self.corrections = None, self.corrections + 1
        self.context.state(SolverReport(details={"corrections": self.corrections}))
        return True


def in_compacted(missed: Violation, tree: BranchedNetwork, network: Network) -> Violation:
    """Return a violation as one of the element that stands for its own in the compacted system.

    The consumers' pressures follow their tank's level, so a highest one is a limit on that level.
    """
    element = missed.element or ""
    if tank := next((k for k, nodes in tree.consumers.items() if element in nodes), None):
        if missed.kind == MAX_PRESSURE.kind:
            return replace(missed, kind=MAY_FILL.kind, element=tank)
        if missed.kind in (MIN_PRESSURE.kind, SHORTFALL.kind):
            return replace(missed, element=consumer_node_of(tank))
    if missed.kind == MAX_VELOCITY.kind and (arc := tree.arc_of(element)):
        link = network.link(element)
        assert not isinstance(link, Pump)
        flow = missed.amount * cross_section(link.diameter)
        return replace(missed, kind=ARC_FLOW, element=arc, amount=flow)
    return missed
