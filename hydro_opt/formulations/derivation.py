"""From a problem to the system that the models take, or to the element that they cannot."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from hydro_opt.errors import InputError
from hydro_opt.formulations import laws
from hydro_opt.formulations import system as parts
from hydro_opt.formulations.laws import Law, polyline
from hydro_opt.formulations.system import ByPeriod, System, pattern_means, step_means
from hydro_opt.network.graph import Link, Pipe, Pump, Reservoir, Tank, Valve, cross_section
from hydro_opt.network.operation import Pattern
from hydro_opt.problem.components import Decision
from hydro_opt.problem.problem import Problem
from hydro_opt.study.baseline_controls import operation_of

Statuses = Mapping[str, Sequence[bool]]

# A tank that must not fill stays this many metres under its top.
_FREEBOARD = 0.01
_MOST_NAMED = 5


def system_of(
    problem: Problem, edges: Sequence[int], method: str, given: Statuses | None = None
) -> System:
    """Return the system, or raise `InputError` with the elements that a method cannot represent.

    `given` says in which periods links that keep their own controls are taken to be open.
    """
    if obstacles := list(_obstacles(problem, given or {})):
        more = [f"... and {len(obstacles) - _MOST_NAMED} more."] * (len(obstacles) > _MOST_NAMED)
        lines = [f"The method {method} cannot represent {each}" for each in obstacles[:_MOST_NAMED]]
        raise InputError("\n".join([*lines, *more, "The method auto takes any model."]))
    network, links = problem.network, _ArcBuilder(problem, tuple(edges), given or {})

    @cache
    def means(pattern: Pattern | None) -> ByPeriod:
        return pattern_means(pattern, network.times, edges)

    junctions = []
    for node in network.junctions:
        categories = (np.multiply(each.base, means(each.pattern)) for each in node.demands)
        demand = network.options.demand_multiplier * sum(categories, np.zeros(len(edges) - 1))
        lowest = node.elevation + problem.min_pressure.get(node.id, -math.inf)
        highest = node.elevation + problem.max_pressure.get(node.id, math.inf)
        by_period = tuple(demand.tolist())
        junctions.append(parts.SystemJunction(node.id, node.elevation, by_period, lowest, highest))
    arcs = [arc for link in network.links if (arc := links.arc(link))]
    system = System(
        edges=tuple(edges),
        junctions=tuple(junctions),
        reservoirs=tuple(
            parts.SystemReservoir(node.id, tuple(node.head * m for m in means(node.head_pattern)))
            for node in network.nodes
            if isinstance(node, Reservoir)
        ),
        tanks=tuple(_tank(tank, problem) for tank in network.tanks),
        pipes=tuple(arc for arc in arcs if isinstance(arc, parts.PipeArc)),
        pumps=tuple(arc for arc in arcs if isinstance(arc, parts.PumpArc)),
        valves=tuple(arc for arc in arcs if isinstance(arc, parts.ValveArc)),
        decisions=problem.decisions,
        sources=problem.sources,
        deliveries=problem.deliveries,
        meters=problem.billing.meters,
        start_costs=problem.billing.start_costs,
        towers=problem.towers,
    )
    return _without_idle_check_valves(_without_needless_spills(system))


def _obstacles(problem: Problem, given: Statuses) -> Iterator[str]:
    network, scheduled = problem.network, {*problem.scheduled_links, *given}
    controlled = operation_of(network)
    for link in network.links:
        patterned = isinstance(link, Pump) and link.speed_pattern is not None
        if link.id not in scheduled and (link.id in controlled or patterned):
            table = "pumps" if isinstance(link, Pump) else "links"
            yield (
                f"{type(link).__name__.lower()} {link.id}, which keeps its own controls. Set "
                f"{table}.id.{link.id}.scheduled = true in the study, or remove them."
            )
    for decision in problem.decisions:
        link = network.link(decision.link)
        if decision.setting_range and isinstance(link, Valve) and link.kind not in _HOLDS:
            yield f"the range of settings of {link.kind} {link.id}. Give it one setting."
    for junction in network.junctions:
        if junction.emitter:
            yield f"the emitter at junction {junction.id}. Replace it with a demand."
    for link in network.links:
        if isinstance(link, Pipe) and link.leaks:
            yield f"the leakage of pipe {link.id}. Replace it with a demand."


def _tank(tank: Tank, problem: Problem) -> parts.SystemTank:
    limits, depth = problem.tanks[tank.id], tank.max_level - tank.min_level
    stored = tank.volume(tank.max_level) - tank.volume(tank.min_level)
    area = stored / depth if stored > 0 else 1.0
    volume = Law(0.0, ((1.0, 1.0),))
    if tank.volume_curve is not None and len(tank.volume_curve) > 1:
        volume = polyline(tank.volume_curve).scaled(1.0, 1 / area)
    highest = tank.max_level - (0.0 if limits.may_fill else _FREEBOARD)
    highest = max(highest, limits.lowest, min(limits.final or 0.0, tank.max_level))
    levels = tank.initial_level, limits.lowest, highest, limits.final
    return parts.SystemTank(tank.id, tank.elevation, area, volume, *levels, spills=limits.may_fill)


_HOLDS: dict[str, Any] = {"FCV": "flow", "PSV": "upstream", "PRV": "downstream"}


class _ArcBuilder:
    """Turns links into arcs."""

    def __init__(self, problem: Problem, edges: tuple[int, ...], given: Statuses) -> None:
        self.problem, self.edges, self.given = problem, edges, given
        self.decisions = {decision.link: decision for decision in problem.decisions}
        self.bypassed = {link: d.link for d in problem.decisions for link in d.bypasses}
        self.sills = {tower.sill for tower in problem.towers}
        self.inlet_heads = {tower.inlet: tower.inlet_head for tower in problem.towers}

    def arc(self, link: Link) -> parts.SystemArc | None:
        """Return a link's arc, unless it is always closed."""
        decision, status = self.decisions.get(link.id), self._status(link)
        if not decision and all(on is False for on in status):
            return None
        arc = {"id": link.id, "start": link.start, "end": link.end, "status": status}
        shared: dict[str, Any] = arc | {"bypass_of": self.bypassed.get(link.id)}
        if isinstance(link, Pump):
            return self._pump(link, decision, shared)
        shared["area"] = cross_section(link.diameter)
        most = self.problem.max_velocity.get(link.id, math.inf) * shared["area"]
        if isinstance(link, Valve):
            return self._valve(link, decision, most, shared)
        return self._pipe(link, most, shared)

    def _status(self, link: Link) -> tuple[bool | None, ...]:
        spans = list(pairwise(self.edges))
        if link.id in self.given:
            return tuple(map(bool, self.given[link.id]))
        if decision := self.decisions.get(link.id):
            return tuple(
                False if any(a < end and start < b for a, b in decision.unavailable) else None
                for start, end in spans
            )
        return (None if link.id in self.bypassed else link.initially_open,) * len(spans)

    def _pipe(self, pipe: Pipe, most: float, shared: dict[str, Any]) -> parts.PipeArc:
        loss = laws.pipe_loss(pipe, self.problem.network.options)
        if pipe.check_valve:
            shared["status"] = (None,) * len(shared["status"])
        span = (0.0 if pipe.check_valve else -most, most)
        return parts.PipeArc(**shared, span=span, loss=loss, check_valve=pipe.check_valve)

    def _pump(self, pump: Pump, decision: Decision | None, shared: dict[str, Any]) -> parts.PumpArc:
        speed = (decision.setting or 1.0) if decision else pump.speed
        speeds = (decision and decision.setting_range) or (speed, speed)
        low, high = laws.working_range(pump.curve)
        prices = self.problem.billing.prices[pump.id]
        gravity = self.problem.network.options.specific_gravity
        return parts.PumpArc(
            **shared,
            span=(speeds[0] * low, speeds[1] * high),
            gain=laws.pump_gain(pump.curve),
            draw=laws.pump_draw(pump, sum(speeds) / 2, gravity),
            nominal_span=(low, high),
            speeds=speeds,
            price=step_means(prices.starts, prices.values, self.edges),
        )

    def _valve(
        self, valve: Valve, decision: Decision | None, most: float, shared: dict[str, Any]
    ) -> parts.SystemArc:
        setting = decision.setting if decision else valve.setting
        if valve.id in self.bypassed:
            setting = None
        loss, chosen = laws.valve_loss(valve, setting), decision and decision.setting_range
        if valve.id in self.sills:  # its inlet takes over the condition on the head
            return parts.PipeArc(**shared, span=(0.0, most), loss=loss)
        if valve.kind not in _HOLDS or setting is None:
            return parts.PipeArc(**shared, span=(-most, most), loss=loss)
        low, high = chosen or (setting, setting)
        if valve.kind == "FCV":
            span = (low if chosen else -most, min(high, most))
        else:
            held = self.problem.network.node(valve.start if valve.kind == "PSV" else valve.end)
            ground = held.head if isinstance(held, Reservoir) else held.elevation
            span, low, high = (0.0, most), ground + low, ground + high
        return parts.ValveArc(
            **shared,
            span=span,
            loss=loss,
            holds=_HOLDS[valve.kind],
            targets=(low, high),
            throttle=bool(chosen),
            headroom=(0.0,) * len(shared["status"]),
            sill=self.inlet_heads.get(valve.id),
        )


def _without_needless_spills(system: System) -> System:
    """Let no tank spill whose inflow the schedule can throttle."""

    def throttled(tank: parts.SystemTank) -> bool:
        ends = (
            (arc, arc.start if sign > 0 else arc.end) for arc, sign in system.incidence[tank.id]
        )
        return any(
            isinstance(arc, parts.ValveArc) and arc.throttle and sign > 0
            for first, node in ends
            for arc, sign in _in_series(system, first, node)
        )

    tanks = (replace(tank, spills=False) if throttled(tank) else tank for tank in system.tanks)
    return replace(system, tanks=tuple(tanks))


def _without_idle_check_valves(system: System) -> System:
    """Make a plain pipe of each check valve in series with a pump or throttle that points its way.

    That arc already keeps the flow from turning, and parts the heads while it is off.
    """

    def guarded(pipe: parts.PipeArc, node: str, sense: int) -> bool:
        for arc, sign in _in_series(system, pipe, node):
            if isinstance(arc, parts.PumpArc) or (isinstance(arc, parts.ValveArc) and arc.throttle):
                return sign == sense and None in arc.status
        return False

    pipes = (
        replace(pipe, check_valve=False, status=(True,) * len(pipe.status))
        if pipe.check_valve and (guarded(pipe, pipe.start, 1) or guarded(pipe, pipe.end, -1))
        else pipe
        for pipe in system.pipes
    )
    return replace(system, pipes=tuple(pipes))


def _in_series(
    system: System, first: parts.SystemArc, node: str
) -> Iterator[tuple[parts.SystemArc, int]]:
    """Yield the arcs beyond one end of an arc, with 1 for those that point towards it, or -1.

    The series ends at a node with a third arc, a demand or a limit, and at storage.
    """
    arc = first
    while node in system.plain_junctions:
        arc, sign = next(pair for pair in system.incidence[node] if pair[0] is not arc)
        if arc is first:
            return
        yield arc, sign
        node = arc.start if sign > 0 else arc.end
