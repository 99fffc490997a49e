"""Proofs that no schedule can keep a problem's limits. Finding none proves nothing."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.network.curves import PiecewiseCurve, PowerLawCurve
from hydro_opt.network.graph import Junction, Link, Node, Pipe, Pump, Reservoir, Tank, Valve
from hydro_opt.network.operation import DAY, Pattern
from hydro_opt.problem.constraints.demand import CUT_OFF_PRESSURE
from hydro_opt.problem.constraints.pressure import PRESSURE_TOLERANCE
from hydro_opt.problem.constraints.tanks import FINAL_LEVEL, LEVEL_TOLERANCE, RESERVE
from hydro_opt.problem.measures import FLOW_NOISE
from hydro_opt.problem.phrases import some
from hydro_opt.problem.policies.schedule import gaps_between
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.simulation_result import Seconds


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


# Demand must pass the supply by this share, which covers the solver's accuracy and the tolerances.
_SAFETY = 0.01


@dataclass(frozen=True)
class Proof:
    """Why no schedule exists. `tanks` are those whose final levels the proof relies on."""

    message: str
    tanks: tuple[str, ...] = ()


def prove_impossible(problem: Problem) -> list[Proof]:
    """Return every proof that is found."""
    zones = Zones(problem)
    stranded = list(_stranded(zones))
    return [
        *_starting_too_low(problem),
        *(stranded or (*_heads_too_low(zones), *_supply_too_small(zones))),
    ]


def without_tank_defaults(problem: Problem) -> Problem:
    """Drop the limits on tanks that easing could still give up."""
    tanks = {}
    for tank in problem.network.tanks:
        limits = problem.tanks[tank.id]
        if problem.may_ease(FINAL_LEVEL.kind, tank.id):
            limits = replace(limits, final=None)
        if problem.may_ease(RESERVE.kind, tank.id):
            limits = replace(limits, lowest=tank.min_level)
        tanks[tank.id] = limits
    return replace(problem, tanks=tanks)


def _starting_too_low(problem: Problem) -> Iterator[Proof]:
    length = problem.network.units.length
    for tank in problem.network.tanks:
        lowest = problem.tanks[tank.id].lowest
        if tank.initial_level < lowest - LEVEL_TOLERANCE * length.size:
            yield Proof(
                f"Tank {tank.id} starts at {length.show(tank.initial_level)}, already below its "
                f"reserve level of {length.show(lowest)}."
            )


def _stranded(zones: Zones) -> Iterator[Proof]:
    problem, supplied = zones.problem, zones.supplied()
    stranded = [
        junction.id
        for junction in problem.network.junctions
        if junction.id not in supplied and _drawn([junction], problem)[-1] > 0
    ]
    if stranded:
        yield Proof(
            f"No reservoir or tank can reach the demand at junction {some(stranded)}: every path "
            "has a closed link, an unavailable pump, or a pump or check valve facing the other way."
        )


def _heads_too_low(zones: Zones) -> Iterator[Proof]:
    network = zones.problem.network
    unit, anywhere = network.units.pressure, max(zones.highest_head.values())
    short = []
    for junction in network.junctions:
        limit = zones.problem.min_pressure.get(junction.id)
        if limit is not None:
            # A junction that draws nothing may be shut in, at a head that is another zone's.
            head = zones.highest_head[zones.zone_of[junction.id]]
            most = (head if junction.has_demand else anywhere) - junction.elevation
            if -np.inf < most < limit - 2 * PRESSURE_TOLERANCE * unit.size:
                short.append((most - limit, junction.id, limit, most))
    if short:
        (_, name, limit, most), *others = sorted(short)
        also = f" The same holds at {some(other[1] for other in others)}." if others else ""
        yield Proof(
            f"Junction {name} needs a pressure of {unit.show(limit)}, but full tanks and pumps at "
            f"their shut-off head give it at most {unit.show(most)}.{also}"
        )


def _supply_too_small(zones: Zones) -> Iterator[Proof]:
    """Balance the water of each zone, alone and with the zones it feeds, and of them all."""
    groups = [frozenset(g) for zone in zones.members for g in ({zone}, zones.fed_from(zone))]
    groups.append(frozenset(zones.members))
    proven: set[str] = set()
    for members in sorted(dict.fromkeys(groups), key=len):
        nodes = [node for zone in sorted(members) for node in zones.members[zone]]
        if members & proven:
            continue
        feeding = [
            pump
            for pump in zones.pumps
            if zones.zone_of[pump.end] in members and zones.zone_of[pump.start] not in members
        ]
        if proof := _balance(nodes, feeding, zones):
            proven |= members
            yield proof


def _balance(nodes: list[Node], feeding: list[Pump], zones: Zones) -> Proof | None:
    problem, times = zones.problem, _period_ends(zones.problem)
    network, tanks = problem.network, [node for node in nodes if isinstance(node, Tank)]
    reservoirs = [node.id for node in nodes if isinstance(node, Reservoir)]
    given = sum((_most_given(each, times, problem) for each in reservoirs), np.zeros(len(times)))
    flows = [zones.most_flow(pump) for pump in feeding]
    if not (np.isfinite(flows).all() and np.isfinite(given).all()):
        return None
    junctions = [node for node in nodes if isinstance(node, Junction)]
    if any(may_draw_in(junction, problem) for junction in junctions):
        return None
    drawn = _drawn(junctions, problem)
    pumped = np.zeros(len(times))
    for pump, flow in zip(feeding, flows, strict=True):
        pumped += flow * _available(pump, times, problem)
    stored = np.zeros(len(times))
    for tank in tanks:
        limits, tolerance = problem.tanks[tank.id], LEVEL_TOLERANCE * network.units.length.size
        levels = (limits.lowest, max(limits.lowest, limits.final or 0.0))
        during, last = (
            tank.volume(tank.initial_level) - tank.volume(level - tolerance) for level in levels
        )
        stored += np.where(times == problem.duration, last, during)
    lacking = drawn - _SAFETY * np.abs(drawn) - (1 + _SAFETY) * (pumped + given) - stored
    worst = int(lacking.argmax())
    if lacking[worst] <= 0:
        return None
    show = network.units.volume.show
    name = f"tank {some(tank.id for tank in tanks)}" if tanks else f"junction {nodes[0].id}"
    supplies = []
    if feeding:
        pumps = some(pump.id for pump in feeding)
        supplies.append(f"pump {pumps} can deliver at most {show(pumped[worst], 0)}")
    if reservoirs:
        supplies.append(f"reservoir {some(reservoirs)} may give at most {show(given[worst], 0)}")
    supply = ", ".join(supplies) or "no available pump feeds it"
    storage = "can give" if stored[worst] >= 0 else "must gain"
    message = (
        f"By {network.times.clock(int(times[worst]))} the zone of {name} has drawn "
        f"{show(drawn[worst], 0)}, but {supply}, and its storage {storage} "
        f"{show(abs(stored[worst]), 0)}."
    )
    return Proof(message, tuple(tank.id for tank in tanks))


def _most_given(reservoir: str, times: Seconds, problem: Problem) -> Floats:
    """Return the most that the study lets a reservoir have given by each time, or infinity."""
    flow = daily = np.inf
    for source in problem.sources:
        if source.reservoir == reservoir:
            capacity = np.inf if source.capacity is None else source.capacity
            flow = min(capacity, max(source.rates, default=np.inf))
            daily = np.inf if source.daily_limit is None else source.daily_limit
    for delivery in problem.deliveries:
        if delivery.node == reservoir and delivery.min_flow is not None:
            flow = max(0.0, -delivery.min_flow)
    days = np.ceil(times / DAY)
    return np.asarray(np.minimum((flow + FLOW_NOISE) * times, (daily + FLOW_NOISE * DAY) * days))


def _period_ends(problem: Problem) -> Seconds:
    step = problem.network.times.pattern_step
    return np.append(np.arange(step, problem.duration, step), problem.duration)


def _drawn(junctions: Iterable[Junction], problem: Problem) -> Floats:
    """Return the least volume that some junctions have drawn by the end of each pattern period."""
    times, ends = problem.network.times, _period_ends(problem)
    bases: dict[int, float] = defaultdict(float)
    patterns: dict[int, Pattern | None] = {}
    for demand in (demand for junction in junctions for demand in junction.demands):
        bases[id(demand.pattern)] += demand.base
        patterns[id(demand.pattern)] = demand.pattern
    periods = np.arange(len(ends) + 1) + times.pattern_start // times.pattern_step
    flows = np.zeros(len(periods))
    for key, pattern in patterns.items():
        flows += bases[key] * np.take(
            pattern.multipliers if pattern else (1.0,), periods, mode="wrap"
        )
    # With a pattern start off the grid, EPANET may hold either of two multipliers in a period.
    off_grid = times.pattern_start % times.pattern_step
    least = np.minimum(flows[:-1], flows[1:]) if off_grid else flows[:-1]
    return np.cumsum(problem.network.options.demand_multiplier * least * np.diff(ends, prepend=0))


def _available(pump: Pump, times: Seconds, problem: Problem) -> Seconds:
    """Return how long a pump can have run by each time."""
    available = times.copy()
    for decision in problem.decisions:
        for start, end in decision.unavailable if decision.link == pump.id else ():
            available -= times.clip(start, end) - start
    return available
