"""Finite bounds on every flow and head, which follow from the limits and the laws alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from hydro_opt.formulations.laws import Law, Span
from hydro_opt.formulations.system import PipeArc, PumpArc, System, SystemArc, ValveArc
from hydro_opt.network.topology import zone_numbers

Place = tuple[str, int]

# The models allow no lower pressure where water is drawn, and no higher where it is injected.
_LOWEST_PRESSURE, _HIGHEST_PRESSURE = -10.0, 200.0
# A flow that nothing else limits is at most this many times what all pumps and demands move.
_SURGE = 20.0
_SWEEPS = 30
_SLACK = 1e-9


@dataclass(frozen=True)
class Bounds:
    """By element and period: each head, each flow while its arc is on, and each drop while off.

    An arc with no entry in `flow` is off in that period, and one with none in `idle_drop` is on.
    `lift` is the gain of a pump of variable speed while it is on.
    """

    head: dict[Place, Span]
    flow: dict[Place, Span]
    idle_drop: dict[Place, Span]
    lift: dict[Place, Span] = field(default_factory=dict)

    def any_flow(self, place: Place) -> Span:
        """Return the bounds of a flow, whether its arc is on or off."""
        low, high = self.flow.get(place, (0.0, 0.0))
        return (min(low, 0.0), max(high, 0.0)) if place in self.idle_drop else (low, high)

    def drop(self, arc: SystemArc, period: int) -> Span:
        """Return the bounds on the fall in head from an arc's start to its end."""
        start, end = self.head[arc.start, period], self.head[arc.end, period]
        return start[0] - end[1], start[1] - end[0]

    def of_period(self, period: int, renumbered: int) -> Self:
        """Return the bounds of one period, under another number."""
        tables = (self.head, self.flow, self.idle_drop, self.lift)
        return type(self)(
            *(
                {(key[0], renumbered): table[key] for key in table if key[1] == period}
                for table in tables
            )
        )

    @classmethod
    def joined(cls, periods: list[Self]) -> Self:
        """Return the bounds of several periods together."""
        return cls(
            {key: span for each in periods for key, span in each.head.items()},
            {key: span for each in periods for key, span in each.flow.items()},
            {key: span for each in periods for key, span in each.idle_drop.items()},
            {key: span for each in periods for key, span in each.lift.items()},
        )


def first_bounds(system: System) -> Bounds:
    """Return bounds from the extremes of head in each zone, the laws, and the flow balances."""
    bounds, zones = Bounds({}, {}, {}), _zones(system)
    stored = sum(tank.area * (tank.highest - tank.lowest) for tank in system.tanks)
    pumped = sum(pump.span[1] for pump in system.pumps)
    for t in system.periods:
        _bound_heads(system, t, zones, bounds)
        demand = sum(abs(junction.demand[t]) for junction in system.junctions)
        most = _SURGE * (pumped + demand) + stored / system.length(t) + 1.0
        for arc in system.arcs:
            _bound_arc(arc, t, most, bounds)
        balance_flows(system, t, bounds)
    return bounds


def _zones(system: System) -> dict[str, int]:
    """Number the sets of junctions that only passive arcs join."""
    junctions = {junction.id for junction in system.junctions}
    ends = ((arc.start, arc.end) for arc in system.arcs if _rise(arc) == 0)
    return zone_numbers((node.id for node in system.nodes), filter(junctions.issuperset, ends))


def _rise(arc: PipeArc | PumpArc | ValveArc) -> float:
    """Return the most head that water can gain on an arc."""
    if isinstance(arc, PumpArc):
        return arc.speeds[1] ** 2 * arc.gain.value_range(arc.nominal_span)[1]
    return abs(float(arc.loss(0.0)))


def _bound_heads(system: System, t: int, zones: dict[str, int], bounds: Bounds) -> None:
    """Bound each zone's heads: none is above all that feed it, or below all that draw from it."""
    fixed = {reservoir.id: (reservoir.head[t],) * 2 for reservoir in system.reservoirs}
    for tank in system.tanks:
        first = (tank.lowest, tank.highest) if t or tank.initial is None else (tank.initial,) * 2
        fixed[tank.id] = (
            tank.elevation + (first[0] + tank.lowest) / 2,
            tank.elevation + (first[1] + tank.highest) / 2,
        )
    low, high = (dict.fromkeys(zones.values(), end) for end in (math.inf, -math.inf))
    for node, (least, most) in fixed.items():
        low[zones[node]], high[zones[node]] = least, most
    for junction in system.junctions:
        zone, ground = zones[junction.id], junction.elevation
        if junction.demand[t] > 0 or junction.lowest > -math.inf:
            low[zone] = min(low[zone], max(junction.lowest, ground + _LOWEST_PRESSURE))
        if junction.demand[t] < 0:
            high[zone] = max(high[zone], ground + _HIGHEST_PRESSURE)
    borders = [(arc, _rise(arc)) for arc in system.arcs if zones[arc.start] != zones[arc.end]]
    inner = [_rise(arc) for arc in system.pumps if zones[arc.start] == zones[arc.end]]
    _spread(borders, zones, set(fixed), low, high)
    for junction in system.junctions:
        zone, ground = zones[junction.id], junction.elevation
        least = low[zone] - sum(inner) if low[zone] < math.inf else ground + _LOWEST_PRESSURE
        most = high[zone] + sum(inner) if high[zone] > -math.inf else ground + _HIGHEST_PRESSURE
        least = max(least, junction.lowest)
        bounds.head[junction.id, t] = (least, max(least, min(most, junction.highest)))
    bounds.head.update({(node, t): span for node, span in fixed.items()})


def _spread(
    borders: list[tuple[PipeArc | PumpArc | ValveArc, float]],
    zones: dict[str, int],
    fixed: set[str],
    low: dict[int, float],
    high: dict[int, float],
) -> None:
    """Carry the extremes of head across the arcs between zones, through each pump at most once."""
    rises = sum(rise for _, rise in borders)
    ceiling, floor = max(high.values()) + rises, min(low.values()) - rises
    for _ in range(len(borders) + 1):
        for arc, rise in borders:
            both_ways = [] if isinstance(arc, PumpArc) else [(arc.end, arc.start)]
            for source, sink in [(arc.start, arc.end), *both_ways]:
                feeding, fed = zones[source], zones[sink]
                if sink not in fixed:
                    high[fed] = max(high[fed], min(high[feeding] + rise, ceiling))
                if source not in fixed:
                    low[feeding] = min(low[feeding], max(low[fed] - rise, floor))


def _bound_arc(arc: PipeArc | PumpArc | ValveArc, t: int, most: float, bounds: Bounds) -> None:
    low, high = max(arc.span[0], -most), min(arc.span[1], most)
    drop = bounds.drop(arc, t)
    if isinstance(arc, PipeArc):
        low, high = _flows_within(arc.loss, (low, high), drop)
    if isinstance(arc, PumpArc) and arc.speeds[0] < arc.speeds[1]:
        bounds.lift[arc.id, t] = (max(0.0, -drop[1]), max(0.0, min(-drop[0], _rise(arc))))
    if arc.status[t] is not False:
        bounds.flow[arc.id, t] = (low, high)
    if arc.status[t] is not True:
        held_back = isinstance(arc, PipeArc) and arc.check_valve
        bounds.idle_drop[arc.id, t] = (min(drop[0], 0), 0.0) if held_back else drop


def _flows_within(loss: Law, span: Span, drop: Span) -> Span:
    """Return the part of a span in which a rising law lies within the bounds on the drop."""

    def last(holds: Callable[[float], bool], inside: float, outside: float) -> float:
        if holds(outside):
            return outside
        for _ in range(20):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if holds(middle) else (inside, middle)
        return outside

    low, high = span
    high = last(lambda flow: bool(loss(flow) <= drop[1]), low, high)
    return last(lambda flow: bool(loss(flow) >= drop[0]), high, low), high


def balance_flows(system: System, t: int, bounds: Bounds) -> None:
    """Bound each flow by its node's balance and the bounds of the others, until little changes."""
    inflows = {junction.id: (junction.demand[t],) * 2 for junction in system.junctions}
    for tank in system.tanks:
        first = tank.lowest if tank.initial is None else tank.initial
        volumes = tank.volume([min(tank.lowest, first), max(tank.highest, first)])
        most = tank.area * float(volumes[1] - volumes[0]) / system.length(t)
        inflows[tank.id] = (-most, math.inf if tank.spills else most)
    for _ in range(_SWEEPS):
        narrowed = False
        for node, (least, most) in inflows.items():
            arcs = system.incidence[node]
            spans = [sorted(s * q for q in bounds.any_flow((arc.id, t))) for arc, s in arcs]
            lows, highs = sum(span[0] for span in spans), sum(span[1] for span in spans)
            for (arc, sign), (low, high) in zip(arcs, spans, strict=True):
                ends = sign * (least - highs + high), sign * (most - lows + low)
                old = bounds.flow.get((arc.id, t))
                if old and (new := intersection(old, (min(ends), max(ends)))):
                    narrowed |= new[1] - new[0] < 0.99 * (old[1] - old[0])
                    bounds.flow[arc.id, t] = new
        if not narrowed:
            return


def intersection(first: Span, second: Span) -> Span | None:
    """Return what two spans share, if they meet but for rounding."""
    low, high = max(first[0], second[0]), min(first[1], second[1])
    return (min(low, high), max(low, high)) if low <= high + _SLACK else None
