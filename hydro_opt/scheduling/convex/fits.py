"""Quadratic heads and linear power (Bonvin et al. 2017, section 3.2), on one side of each law."""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.optimize import linprog, lsq_linear

from hydro_opt.formulations.system.components import PipeArc, PumpArc, System, ValveArc
from hydro_opt.formulations.system.laws import Law, Span
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.convex.capacity import flow_at, static_head
from hydro_opt.scheduling.convex.compaction import behind, mean_flows
from hydro_opt.scheduling.convex.recognition import refuse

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
