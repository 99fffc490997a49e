"""The curves of the convex model.

These are what the station gives against the head that the tree needs, and quadratic heads and
linear power on one side of each law (Bonvin et al. 2017, section 3.2).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog, lsq_linear

from hydro_opt.formulations.branched import (
    CurveVertex,
    IdenticalPumps,
    PumpCombination,
    kinds_of,
)
from hydro_opt.formulations.laws import Law, Span
from hydro_opt.formulations.system import PipeArc, PumpArc, System, ValveArc
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.convex.recognition import behind, mean_flows, refuse

_POINTS = 2001
# A station with more combinations than this is left to the big M alone.
_MOST_COMBINATIONS = 128
# In metres of head.
_BETWEEN_CORNERS, _OUT_OF_REACH = 4.0, 1e6


def flow_at(pump: PumpArc, lift: ArrayLike) -> Floats:
    """Return the flow at which a pump adds a lift, or the nearer end of its range."""
    flows = pump.gain.samples(pump.span, _POINTS)[::-1]
    return np.asarray(np.interp(np.asarray(lift, float), pump.gain(flows), flows))


def static_head(system: System, full: bool = False) -> float:
    """Return the least head that reaches every tank: at its lowest, or else when it is full."""
    inlets = (
        max(_surface(system, v, full), v.sill or -math.inf) + full * max(v.headroom)
        for v in system.valves
    )
    return max(inlets)


class StationCurves:
    """The combinations of a tree's pumps, and the lifts at which each of them works."""

    def __init__(self, exact: System, fitted: System) -> None:
        self.exact, self.fitted, self.kinds = exact, fitted, kinds_of(fitted)
        self._flows = flows = np.linspace(0, sum(pump.span[1] for pump in exact.pumps), _POINTS)
        outlet, inlet, means = exact.pumps[0].end, exact.reservoirs[0].head, mean_flows(exact)
        whole = sum(means[valve.id] for valve in exact.valves) or 1.0
        shares = {arc: mean / whole for arc, mean in means.items()}
        self._least = _least_head(exact, outlet, flows) - max(inlet)
        self._even = _ample_head(fitted, outlet, flows, shares) - min(inlet)
        most = _ample_head(fitted, outlet, flows, dict.fromkeys(shares, 1.0))
        self._most = np.maximum(most, static_head(fitted, full=True)) - min(inlet)

    def combinations(self) -> list[PumpCombination]:
        """Return each combination, with corners that enclose its curve where that is of use.

        A real lift is at least what the tree needs for that flow, however the tanks share it. Head
        beyond the most that the tree can need is only throttled away.
        """
        found = []
        for counts in self._counts():
            low = self._meeting(self.exact, counts, self._least)[0]
            high = max(low, self._meeting(self.fitted, counts, self._most)[1])
            found.append(PumpCombination(counts, _corners(self.kinds, counts, (low, high))))
        return found

    def rated(self, optimism: float) -> list[PumpCombination]:
        """Return each combination with one corner, which is a guess at where it works.

        At an `optimism` of 0 the tanks are full and share the flow as they share the demand. At 1
        they are empty, and share it in the way that needs the least head.
        """
        found = []
        for counts in self._counts():
            low = self._meeting(self.exact, counts, self._least)[0]
            even = self._meeting(self.fitted, counts, self._even)[1]
            lift = even - optimism * (even - low)
            found.append(PumpCombination(counts, _corners(self.kinds, counts, (lift, lift))))
        return found

    def _counts(self) -> list[tuple[int, ...]]:
        ranges = [range(len(kind) + 1) for kind in self.kinds]
        return (
            list(product(*ranges))[1:] if math.prod(map(len, ranges)) <= _MOST_COMBINATIONS else []
        )

    def _meeting(self, system: System, counts: Sequence[int], needed: Floats) -> Span:
        """Return two close lifts, between which a combination's curve crosses a rising one."""
        running = {p.id for kind, n in zip(self.kinds, counts, strict=True) for p in kind[:n]}
        pumps = [pump for pump in system.pumps if pump.id in running]
        top = min(float(pump.gain(pump.span[0])) for pump in pumps)
        lifts = np.linspace(min(self._least[0], top), top, _POINTS)
        given = sum(flow_at(pump, lifts) for pump in pumps)
        short = int((np.interp(given, self._flows, needed) > lifts).sum())
        return float(lifts[max(0, short - 1)]), float(lifts[min(short, _POINTS - 1)])


def _corners(
    kinds: Sequence[IdenticalPumps], counts: Sequence[int], span: Span
) -> tuple[CurveVertex, ...]:
    lifts = np.linspace(*span, 1 + math.ceil((span[1] - span[0]) / _BETWEEN_CORNERS))
    between, flows = np.linspace(*span, _POINTS), []
    for (pump, *_), count in zip(kinds, counts, strict=True):
        on_curve = flow_at(pump, lifts)
        bulge = (flow_at(pump, between) - np.interp(between, lifts, on_curve)).max()
        flows.append((count * (on_curve + bulge)).tolist())
    points = zip(lifts.tolist(), *flows, strict=True)
    return tuple(CurveVertex(lift, tuple(each)) for lift, *each in points)


def _surface(system: System, valve: ValveArc, full: bool) -> float:
    tank = next(tank for tank in system.tanks if tank.id == valve.end)
    levels = (tank.lowest, tank.highest, tank.lowest if tank.initial is None else tank.initial)
    return tank.elevation + (max(levels) if full else min(levels))


def _branches(system: System, node: str) -> list[PipeArc | ValveArc]:
    return [arc for arc in system.conduits if arc.start == node]


def _least_head(system: System, node: str, flows: Floats) -> Floats:
    """Return the least head with which a node passes on each flow, rounded down to the grid."""
    branches = []
    for arc in _branches(system, node):
        beyond = (
            _surface(system, arc, full=False)
            if isinstance(arc, ValveArc)
            else _least_head(system, arc.end, flows)
        )
        branches.append(np.where(flows <= arc.span[1], beyond + arc.loss(flows), _OUT_OF_REACH))
    # Each step of flow goes to the branch that takes it at the lowest head.
    steps = np.sort(np.concatenate(branches))[: len(flows)]
    return np.asarray(np.maximum(steps, max(branch[0] for branch in branches)))


def _ample_head(system: System, node: str, flows: Floats, shares: Mapping[str, float]) -> Floats:
    """Return the head that a node needs at full tanks, when each arc has its share of each flow."""
    needs = []
    for arc in _branches(system, node):
        loss = np.maximum(0.0, arc.loss(np.minimum(shares[arc.id] * flows, arc.span[1])))
        if isinstance(arc, ValveArc):
            inlet = np.maximum(_surface(system, arc, full=True) + loss, arc.sill or -math.inf)
            needs.append(inlet + max(arc.headroom))
        else:
            needs.append(_ample_head(system, arc.end, flows, shares) + loss)
    return np.asarray(np.max(needs, axis=0))


Side = Literal[-1, 1]
UNDER: Side = -1
OVER: Side = 1

_SAMPLES = 61
# A pump is fitted most closely from this share of its highest flow up, as it is cheapest there.
_USUAL_PUMP_FLOW = 0.7
# For its power, those flows count this many times as much as its whole range.
_USUAL_WEIGHT = 5
# A conduit is fitted most closely between these multiples of the mean demand behind it.
_USUAL_FLOWS = (0.7, 3.0)
# A tank that must end full aims these metres lower. That is accepted, and keeps its inlet open.
_SHORT_OF_THE_TOP = 1e-4


def in_working_range(system: System, min_flow: float) -> System:
    """Return a system with each flow limited to what the pumps can give at the static head.

    A running pump gives at least the share `min_flow` of that.
    """
    lift = static_head(system) - max(system.reservoirs[0].head)
    pumps = []
    for pump in system.pumps:
        most = float(flow_at(pump, lift))
        if most <= pump.span[0]:
            refuse(f"pump {pump.id} cannot lift water to the highest tank.")
        span = (max(pump.span[0], min_flow * most), most)
        pumps.append(replace(pump, span=span, nominal_span=span))
    pumped = sum(pump.span[1] for pump in pumps)
    valves = tuple(replace(v, span=(0.0, min(v.span[1], pumped))) for v in system.valves)
    most_into = behind(system, {valve.id: valve.span[1] for valve in valves})
    pipes = (
        replace(pipe, span=(0.0, min(pipe.span[1], pumped, most_into[pipe.id])))
        if pipe.id in most_into
        else pipe
        for pipe in system.pipes
    )
    return replace(system, pumps=tuple(pumps), valves=valves, pipes=tuple(pipes))


def optimistic(system: System) -> System:
    """Return the system with too little loss and power, and too much gain: a relaxation."""
    pumps = tuple(_pump(pump, gain=OVER, draw=UNDER) for pump in system.pumps)
    return replace(_with_losses(system, UNDER), pumps=pumps)


def conservative(system: System) -> System:
    """Return the system with too much loss and too little gain, so that its flows can be had."""
    pumps = tuple(_pump(pump, gain=UNDER, draw=None) for pump in system.pumps)
    tanks = tuple(
        replace(tank, final=tank.final and min(tank.final, tank.highest - _SHORT_OF_THE_TOP))
        for tank in system.tanks
    )
    return replace(_with_losses(system, OVER), pumps=pumps, tanks=tanks)


def rebate(system: System, fitted: System) -> float:
    """Return the most that power beyond its fit can earn, at prices below zero."""
    total = 0.0
    for pump, line in zip(system.pumps, fitted.pumps, strict=True):
        flows = pump.draw.samples(pump.span)
        paid = sum(max(0.0, -pump.price[t]) * system.length(t) / HOUR for t in system.periods)
        total += paid * float((pump.draw(flows) - line.draw(flows)).max())
    return total


def fit(law: Law, span: Span, usual: Span, side: Side, falling: bool = False) -> Law:
    """Return the quadratic on one side of a law over a span that is nearest at the usual flows.

    It is convex and rises, or is concave and falls. A loss that is fitted from above is 0 at rest.
    """
    low, width = span[0], span[1] - span[0]
    if width <= 0:
        return Law(float(law(low)))
    x, near = law.samples(span, _SAMPLES), np.linspace(*usual, _SAMPLES)
    basis, mean = (np.vander((at - low) / width, 3, increasing=True) for at in (x, near))
    through_zero = side == OVER and not falling
    shape = (None, 0) if falling else (0, None)
    limits = [(0, 0) if through_zero else (None, None), shape, shape]
    c, a, b = linprog(side * mean.mean(axis=0), -side * basis, -side * law(x), bounds=limits).x
    a, b = a / width, b / width**2
    terms = ((float(a - 2 * b * low), 1.0), (float(b), 2.0))
    quadratic = Law(float(c - a * low + b * low**2), terms)
    return quadratic if through_zero else _shifted(quadratic, law, span, side)


def _shifted(near: Law, law: Law, span: Span, side: Side) -> Law:
    """Move a fit until it touches the law from one side."""
    x = law.samples(span)
    return near + Law(side * float((side * (law(x) - near(x))).max()))


def _pump(pump: PumpArc, gain: Side, draw: Side | None) -> PumpArc:
    head = fit(pump.gain, pump.span, _usual(pump), gain, falling=True)
    return replace(pump, gain=head, draw=_line(pump, draw))


def _usual(pump: PumpArc) -> Span:
    return max(pump.span[0], _USUAL_PUMP_FLOW * pump.span[1]), pump.span[1]


def _line(pump: PumpArc, side: Side | None) -> Law:
    """Return the power as a line: by least squares, or else the nearest on one side.

    Its constant is not below zero, or a pump would seem to be cheapest at its least flow.
    """
    most, x = pump.span[1], pump.draw.samples(pump.span, _SAMPLES)
    near = np.append(np.linspace(*_usual(pump), _USUAL_WEIGHT * _SAMPLES), x)
    if side is None:
        basis, limits = np.vander(near / most, 2), ([-np.inf, 0], np.inf)
        slope, constant = lsq_linear(basis, pump.draw(near), limits).x
    else:
        basis, costs = np.vander(x / most, 2), side * np.array([near.mean() / most, 1])
        free = [(None, None), (0, None)]
        slope, constant = linprog(costs, -side * basis, -side * pump.draw(x), bounds=free).x
    line = Law(float(constant), ((float(slope / most), 1.0),))
    return line if side is None else _shifted(line, pump.draw, pump.span, side)


def _with_losses(system: System, side: Side) -> System:
    means = mean_flows(system)

    def loss(arc: PipeArc | ValveArc) -> Law:
        if arc.id not in means:
            return arc.loss
        most = min(_USUAL_FLOWS[1] * means[arc.id], arc.span[1]) or arc.span[1]
        return fit(arc.loss, arc.span, (most * _USUAL_FLOWS[0] / _USUAL_FLOWS[1], most), side)

    return replace(
        system,
        pipes=tuple(replace(pipe, loss=loss(pipe)) for pipe in system.pipes),
        valves=tuple(replace(valve, loss=loss(valve)) for valve in system.valves),
    )
