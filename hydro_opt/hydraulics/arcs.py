"""The network as arcs, each with a loss h(Q) and bounds on its flow.

The arcs are the links, and then one from each emitter, reservoir and tank to the datum, an extra
node at head zero. The loss along such an arc is the head of its node.

Each law that is not a plain resistance gives h(Q) and dh/dQ at any flow.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from copy import copy
from functools import partial
from operator import itemgetter
from typing import Self

import numpy as np

from hydro_opt.hydraulics.state import BoundaryConditions, Command
from hydro_opt.network.arrays import Floats
from hydro_opt.network.curves import ConstantPower, HeadCurve, Points, PowerLawCurve
from hydro_opt.network.graph import Junction, Link, Network, Pipe, Pump, Tank, Valve, cross_section
from hydro_opt.network.laws import WATER_WEIGHT, Friction, minor_loss, pump_flow, shutoff_head

# Newton's method diverges on |Q|^n for small n, so a slope is never taken for an n below this.
LEAST_EXPONENT = 0.75
# A constant-power pump's head has no limit at zero flow. Above this many metres it is a tangent.
_HIGHEST_LIFT = 5000.0


def on_curve(points: Points, x: float) -> tuple[float, float]:
    """Return the value and slope of a piecewise linear curve whose end segments are extended."""
    after = bisect_left(points, x, 1, len(points) - 1, key=itemgetter(0))
    (x0, y0), (x1, y1) = points[after - 1], points[after]
    slope = (y1 - y0) / (x1 - x0) if x1 > x0 else 0.0
    return y0 + slope * (x - x0), slope


def pump_loss(curve: HeadCurve, speed: float, flow: float) -> tuple[float, float]:
    """Return h = -s^2 H(Q / s), continued so that it also rises through negative flows."""
    nominal = flow / speed
    if isinstance(curve, PowerLawCurve):
        fall_per_flow = curve.coefficient * max(abs(nominal), 1e-12) ** (curve.exponent - 1)
        head = curve.shutoff_head - fall_per_flow * nominal
        slope = -max(curve.exponent, LEAST_EXPONENT) * fall_per_flow
    elif isinstance(curve, ConstantPower):
        work = curve.power / WATER_WEIGHT
        touching = max(nominal, work / _HIGHEST_LIFT)
        slope = -work / touching**2
        head = work / touching + slope * (nominal - touching)
    else:
        head, slope = on_curve(curve.points, nominal)
        first_flow, shutoff = curve.points[0]
        if nominal < first_flow:
            head, slope = (shutoff, 0.0) if nominal > 0 else (shutoff + slope * nominal, slope)
    return -(speed**2) * head, -speed * slope


def general_valve_loss(points: Points, flow: float) -> tuple[float, float]:
    """Return a GPV's loss, which its curve gives for either direction."""
    loss, slope = on_curve(points if len(points) > 1 else ((0.0, 0.0), *points), abs(flow))
    return math.copysign(1.0, flow) * loss, max(slope, 0.0)


def breaker_loss(setting: float, resistance: float, flow: float) -> tuple[float, float]:
    """Return a PBV's loss: its setting whichever way water flows, or a larger minor loss."""
    if resistance * flow**2 > setting:
        return resistance * flow * abs(flow), 2 * resistance * abs(flow)
    return setting, 0.0


def open_share(valve: Valve, percent_open: float) -> float:
    """Return the share of its full flow that a PCV passes at the same loss."""
    inner = (point for point in valve.curve or () if point[0] > 0)
    percent, _ = on_curve(((0.0, 0.0), *inner, (100.0, 100.0)), percent_open)
    return 1.0 if percent_open >= 100 else min(max(percent / 100, 1e-6), 1.0)


def volume_at(tank: Tank, level: float) -> float:
    """Return a tank's volume, also beyond the ends of its volume curve."""
    return on_curve(tank.volume_curve, level)[0] if tank.volume_curve else tank.volume(level)


def level_at(tank: Tank, volume: float) -> tuple[float, float]:
    """Return the level at which a tank holds a volume, and the rise per volume there."""
    if tank.volume_curve:
        return on_curve(tuple((held, level) for level, held in tank.volume_curve), volume)
    area = tank.volume(1.0)
    return volume / area, 1 / area


def mean_head(tank: Tank, first_head: float, seconds: float, inflow: float) -> tuple[float, float]:
    """Return the mean of a tank's heads before and after an inflow (Verleye 2015, 3.12, 3.14)."""
    volume = volume_at(tank, first_head - tank.elevation) + inflow * seconds
    last_level, rise = level_at(tank, volume)
    return (first_head + tank.elevation + last_level) / 2, rise * seconds / 2


# Metres per m3/s added to every link, as in EPANET, so that a still or lossless one has a slope.
LEAST_SLOPE = 1e-6
_USUAL_VELOCITY = 0.3
_USUAL_LIFT = 100.0


class Arcs:
    """The arcs as the model starts. `under` gives them for one solve.

    A PRV `reduces` its end's head to `held_head`, and a PSV `sustains` its start's.
    `low_flow_slopes` are the pipes' dh/dQ at a tenth of a usual velocity.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        links, nodes, index = network.links, network.nodes, network.node_index
        emitters = [node for node in network.junctions if node.emitter > 0]
        sources = [node for node in nodes if not isinstance(node, Junction)]
        grounded = [index[node.id] for node in (*emitters, *sources)]
        self.datum = len(nodes)
        self.start = np.array([index[link.start] for link in links] + grounded, dtype=np.intp)
        self.end = np.array([index[link.end] for link in links] + [self.datum] * len(grounded))
        self.links = slice(len(links))
        self.emitters = slice(len(links), len(links) + len(emitters))
        self.sources = slice(self.emitters.stop, None)
        self._pipes = np.flatnonzero([isinstance(link, Pipe) for link in links])
        self._friction = Friction([k for k in links if isinstance(k, Pipe)], network.options)
        self._emitter_flows = np.array([node.emitter for node in emitters])

        count = len(self.start)
        self.lower, self.upper = np.full(count, -math.inf), np.full(count, math.inf)
        self.reduces, self.sustains = np.zeros((2, count), dtype=bool)
        self.held_head, self._resistance, self._offset, self._usual_flows = np.zeros((4, count))
        self._offset[self.emitters] = [node.elevation for node in emitters]
        self._usual_flows[self.emitters] = self._emitter_flows
        self._open_resistance = [minor_resistance(link) for link in links]
        self._curves: dict[int, Callable[[float], tuple[float, float]]] = {}
        self._pumps: dict[int, tuple[HeadCurve, float]] = {}
        for arc, link in enumerate(links):
            self._apply_command(arc, _first_command(link))
            if not isinstance(link, Pump):
                self._usual_flows[arc] = _USUAL_VELOCITY * cross_section(link.diameter)
        self.low_flow_slopes = np.zeros(count)
        self.low_flow_slopes[self._pipes] = self._friction(self._usual_flows[self._pipes] / 10)[1]

    def under(self, conditions: BoundaryConditions) -> Self:
        """Return a copy with the commands, the heads and the tanks' limits of some conditions."""
        arcs, network = copy(self), self.network
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray | dict):
                setattr(arcs, name, value.copy())
        for link, command in conditions.commands.items():
            arcs._apply_command(network.link_index[link], command)
        arcs._offset[self.sources] = conditions.heads[self.start[self.sources]]
        if conditions.storage_time:
            arcs._store_for(conditions.storage_time)
        for tanks, into, out_of in (
            (conditions.full, self.end, self.start),
            (conditions.empty, self.start, self.end),
        ):
            for tank in tanks:
                arcs.upper[np.flatnonzero(into[self.links] == network.node_index[tank])] = 0.0
                arcs.lower[np.flatnonzero(out_of[self.links] == network.node_index[tank])] = 0.0
        return arcs

    def losses(self, flows: Floats) -> tuple[Floats, Floats]:
        """Return h(Q) and dh/dQ of every arc, were it open."""
        loss_per_flow = self._resistance * np.abs(flows)
        losses, slopes = self._offset + loss_per_flow * flows, 2 * loss_per_flow
        friction, friction_slopes = self._friction(flows[self._pipes])
        losses[self._pipes] += friction
        slopes[self._pipes] += friction_slopes
        if self._emitter_flows.size:
            pressures, slopes[self.emitters] = self._emitter_pressures(flows[self.emitters])
            losses[self.emitters] += pressures
        for arc, law in self._curves.items():
            losses[arc], slopes[arc] = law(flows.item(arc))
        losses[self.links] += LEAST_SLOPE * flows[self.links]
        return losses, slopes + LEAST_SLOPE

    def outflows(self, flows: Floats) -> Floats:
        """Return what the arcs take from each node, the datum last."""
        size = self.datum + 1
        return np.subtract(np.bincount(self.start, flows, size), np.bincount(self.end, flows, size))

    def opening_flows(self, heads: Floats) -> Floats:
        """Return a flow for each arc to open with. A pump's is on its curve at the present lift."""
        flows = self._usual_flows.copy()
        for arc, (curve, speed) in self._pumps.items():
            lift = heads.item(self.end[arc]) - heads.item(self.start[arc])
            if lift <= 0:
                lift = min(0.75 * shutoff_head(curve, speed), _USUAL_LIFT)
            flows[arc] = pump_flow(curve, lift, speed)
        return np.clip(np.where(self.upper > 0, flows, -flows), self.lower, self.upper)

    def emitted(self, heads: Floats) -> Floats:
        """Return the emitters' flows at some heads."""
        pressures = heads[self.start[self.emitters]] - self._offset[self.emitters]
        size = np.abs(pressures) ** self.network.options.emitter_exponent
        return np.asarray(self._emitter_flows * np.copysign(size, pressures))

    def _emitter_pressures(self, flows: Floats) -> tuple[Floats, Floats]:
        exponent = 1 / self.network.options.emitter_exponent
        size = np.maximum(np.abs(flows), 1e-12)
        per_flow = (size / self._emitter_flows) ** exponent / size
        return per_flow * flows, max(exponent, LEAST_EXPONENT) * per_flow

    def _store_for(self, seconds: float) -> None:
        tanks = {self.network.node_index[tank.id]: tank for tank in self.network.tanks}
        for arc, node in enumerate(self.start[self.sources].tolist(), self.sources.start):
            if node in tanks:
                first_head = self._offset.item(arc)
                self._curves[arc] = partial(mean_head, tanks[node], first_head, seconds)

    def _apply_command(self, arc: int, command: Command) -> None:
        link, setting = self.network.links[arc], command.setting
        self._curves.pop(arc, None)
        self._pumps.pop(arc, None)
        self._resistance[arc] = self._open_resistance[arc]
        self.reduces[arc] = self.sustains[arc] = False
        self.lower[arc], self.upper[arc] = -math.inf, math.inf
        speed = 1.0 if setting is None else setting
        if not command.opens or (isinstance(link, Pump) and speed <= 0):
            self.lower[arc] = self.upper[arc] = 0.0
        elif isinstance(link, Pump):
            self.lower[arc] = 0.0
            self._pumps[arc] = link.curve, speed
            self._curves[arc] = partial(pump_loss, link.curve, speed)
        elif isinstance(link, Pipe):
            self.lower[arc] = 0.0 if link.check_valve else -math.inf
        elif link.kind == "GPV" and link.curve:
            self._curves[arc] = partial(general_valve_loss, link.curve)
        elif setting is not None:
            self._set_valve(arc, link, setting)

    def _set_valve(self, arc: int, valve: Valve, setting: float) -> None:
        if valve.kind in ("PRV", "PSV"):
            self.reduces[arc], self.sustains[arc] = valve.kind == "PRV", valve.kind == "PSV"
            held = self.network.junctions[self.end[arc] if self.reduces[arc] else self.start[arc]]
            self.held_head[arc] = held.elevation + setting
            self.lower[arc] = 0.0
        elif valve.kind == "FCV":
            self.upper[arc] = max(setting, 0.0)
        elif valve.kind == "TCV":
            self._resistance[arc] = minor_loss(setting, valve.diameter, 1.0)
        elif valve.kind == "PCV" and setting <= 0:
            self.lower[arc] = self.upper[arc] = 0.0
        elif valve.kind == "PCV":
            self._resistance[arc] /= open_share(valve, setting) ** 2
        elif valve.kind == "PBV" and setting > 0:
            self._curves[arc] = partial(breaker_loss, setting, self._open_resistance[arc])


def minor_resistance(link: Link) -> float:
    """Return the minor loss of an open link at 1 m3/s."""
    if isinstance(link, Pump) or not link.minor_loss:
        return 0.0
    return float(minor_loss(link.minor_loss, link.diameter, 1.0))


def _first_command(link: Link) -> Command:
    if isinstance(link, Pipe):
        return Command(link.initially_open)
    return Command(link.initially_open, link.speed if isinstance(link, Pump) else link.setting)
