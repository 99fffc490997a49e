"""What a network can do at best, whatever the schedule: where water can go, and at what heads."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydro_opt.network.curves import PiecewiseCurve, PowerLawCurve
from hydro_opt.network.graph import Junction, Link, Node, Pipe, Pump, Reservoir, Tank, Valve
from hydro_opt.problem.constraints.demand import CUT_OFF_PRESSURE
from hydro_opt.problem.constraints.pressure import PRESSURE_TOLERANCE
from hydro_opt.problem.policies.schedule import gaps_between
from hydro_opt.problem.problem import Problem


@dataclass(frozen=True)
class Zones:
    """Bounds that always err on the generous side, so that a limit beyond one is out of reach.

    A zone is a set of nodes joined by pipes and valves, so that only pumps lead in and out of it.
    """

    problem: Problem

    @cached_property
    def usable(self) -> tuple[Link, ...]:
        """The links that anything can ever open."""
        problem = self.problem
        opened = {link for link, settings in self._settings.items() if settings}
        opened.update(problem.scheduled_links)
        barred = {
            decision.link
            for decision in problem.decisions
            if not gaps_between(decision.unavailable, problem.duration)
        }
        return tuple(
            link
            for link in problem.network.links
            if link.id not in barred and (link.initially_open or link.id in opened)
        )

    @cached_property
    def pumps(self) -> tuple[Pump, ...]:
        """The pumps that can ever run."""
        return tuple(link for link in self.usable if isinstance(link, Pump))

    @cached_property
    def zone_of(self) -> dict[str, str]:
        """Each node's zone, named after its first node."""
        neighbours = defaultdict(list)
        for link in self.usable:
            if not isinstance(link, Pump):
                neighbours[link.start].append(link.end)
                neighbours[link.end].append(link.start)
        zones: dict[str, str] = {}
        for node in self.problem.network.nodes:
            if node.id not in zones:
                zones.update(dict.fromkeys(_reach([node.id], neighbours), node.id))
        return zones

    @cached_property
    def members(self) -> dict[str, list[Node]]:
        """Each zone's nodes."""
        members = defaultdict(list)
        for node in self.problem.network.nodes:
            members[self.zone_of[node.id]].append(node)
        return dict(members)

    def fed_from(self, zone: str) -> set[str]:
        """Return a zone and all the zones that pumps can lift its water to."""
        return _reach([zone], self._pumped_to)

    @cached_property
    def _pumped_to(self) -> dict[str, list[str]]:
        onward = defaultdict(list)
        for suction, discharge, _ in self._lifts:
            onward[suction].append(discharge)
        return onward

    @cached_property
    def _lifts(self) -> list[tuple[str, str, float]]:
        """Each pump's suction zone, discharge zone and shut-off head."""
        return [(self.zone_of[p.start], self.zone_of[p.end], self._shutoff(p)) for p in self.pumps]

    def supplied(self) -> set[str]:
        """Return the nodes that water can reach."""
        downstream = defaultdict(list)
        for link in self.usable:
            downstream[link.start].append(link.end)
            if not (isinstance(link, Pump) or (isinstance(link, Pipe) and link.check_valve)):
                downstream[link.end].append(link.start)
        nodes = self.problem.network.nodes
        sources = (n.id for n in nodes if not isinstance(n, Junction) or _may_inject(n))
        return _reach(sources, downstream)

    @cached_property
    def highest_head(self) -> dict[str, float]:
        """Each zone's highest head: a source's, plus the shut-off heads of the pumps on the way."""
        heads = {zone: max(map(self._head_given, nodes)) for zone, nodes in self.members.items()}
        heads.update(dict.fromkeys(self._with_breaker, math.inf))
        for _ in self.pumps:
            for suction, discharge, shutoff in self._lifts:
                if heads[suction] > -math.inf:
                    heads[discharge] = max(heads[discharge], heads[suction] + shutoff)
        return heads

    @cached_property
    def lowest_head(self) -> dict[str, float]:
        """The lowest head at which each zone can take in water and keep its limits.

        Emitters and leaks can take water at any head, but what they take serves no demand.
        """
        heads = {zone: min(map(self._head_taken, nodes)) for zone, nodes in self.members.items()}
        heads.update(dict.fromkeys(self._with_breaker, -math.inf))
        for _ in self.pumps:
            for suction, discharge, shutoff in self._lifts:
                if heads[discharge] < math.inf:
                    heads[suction] = min(heads[suction], heads[discharge] - shutoff)
        return heads

    def most_flow(self, pump: Pump) -> float:
        """Return a pump's flow at its top speed against the least lift that it can meet."""
        lowest = self.lowest_head[self.zone_of[pump.end]]
        lift = lowest - self.highest_head[self.zone_of[pump.start]]
        curve, speed = pump.curve, self._top_speed(pump)
        if speed == 0 or lift > self._shutoff(pump):
            return 0.0
        if not math.isfinite(lift):
            return math.inf
        head = lift / speed**2
        if isinstance(curve, PowerLawCurve):
            drop = max(0.0, curve.shutoff_head - head)
            return speed * float((drop / curve.coefficient) ** (1 / curve.exponent))
        if isinstance(curve, PiecewiseCurve):
            flows, heads = zip(*reversed(curve.points), strict=True)
            beyond = max(0.0, heads[0] - head) * (flows[0] - flows[1]) / (heads[1] - heads[0])
            return speed * float(np.interp(head, heads, flows) + beyond)
        return math.inf

    def _shutoff(self, pump: Pump) -> float:
        if isinstance(pump.curve, PowerLawCurve):
            return self._top_speed(pump) ** 2 * pump.curve.shutoff_head
        if isinstance(pump.curve, PiecewiseCurve):
            return self._top_speed(pump) ** 2 * pump.curve.points[0][1]
        return math.inf

    def _top_speed(self, pump: Pump) -> float:
        return max([pump.speed, *self._settings.get(pump.id, ())])

    @cached_property
    def _settings(self) -> dict[str, list[float]]:
        """The settings at which each link may be opened, by today's operation or by a schedule."""
        network, settings = self.problem.network, defaultdict(list)
        actions = [control.action for control in network.controls]
        for rule in network.rules:
            actions += [*rule.then_actions, *rule.else_actions]
        for action in actions:
            if action.opens or action.setting is not None:
                settings[action.link].append(action.setting or 1.0)
        for pump in network.pumps:
            settings[pump.id] += pump.speed_pattern.multipliers if pump.speed_pattern else ()
        for decision in self.problem.decisions:
            settings[decision.link] += decision.setting_range or (decision.setting or 1.0,)
        return settings

    @cached_property
    def _with_breaker(self) -> set[str]:
        """The zones with a valve that sets its own head loss, and so can add head."""
        valves = (link for link in self.usable if isinstance(link, Valve))
        return {self.zone_of[valve.start] for valve in valves if valve.kind in ("PBV", "GPV")}

    def _head_given(self, node: Node) -> float:
        if isinstance(node, Tank):
            return node.elevation + node.max_level
        if isinstance(node, Reservoir):
            return max(_reservoir_heads(node))
        if _may_inject(node):
            return math.inf
        return node.elevation if may_draw_in(node, self.problem) else -math.inf

    def _head_taken(self, node: Node) -> float:
        if isinstance(node, Tank):
            return node.elevation + node.min_level
        if isinstance(node, Reservoir):
            return min(_reservoir_heads(node))
        if any(demand.base for demand in node.demands):
            return node.elevation + self.problem.min_pressure.get(node.id, CUT_OFF_PRESSURE)
        return math.inf


def least_pressure(junction: Junction, problem: Problem) -> float:
    """Return the pressure below which acceptance refuses a run, or minus infinity."""
    tolerance = PRESSURE_TOLERANCE * problem.network.units.pressure.size
    return problem.min_pressure.get(junction.id, -math.inf) - tolerance


def may_draw_in(junction: Junction, problem: Problem) -> bool:
    """Whether a junction has an emitter that may be under suction, where it lets water in."""
    return junction.emitter > 0 and least_pressure(junction, problem) < 0


def _may_inject(junction: Junction) -> bool:
    return any(
        demand.base < 0 or (demand.pattern is not None and min(demand.pattern.multipliers) < 0)
        for demand in junction.demands
        if demand.base
    )


def _reservoir_heads(reservoir: Reservoir) -> list[float]:
    pattern = reservoir.head_pattern
    return [reservoir.head * factor for factor in (pattern.multipliers if pattern else (1.0,))]


def _reach(starts: Iterable[str], onward: dict[str, list[str]]) -> set[str]:
    reached = set(starts)
    frontier = list(reached)
    while frontier:
        found = set(onward.get(frontier.pop(), ())) - reached
        reached |= found
        frontier += found
    return reached
