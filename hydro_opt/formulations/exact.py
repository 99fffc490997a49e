"""Every law as it is, which makes the model a nonconvex MINLP."""

from collections.abc import Iterable

import pyomo.environ as pyo

from hydro_opt.formulations.algebra import Pyomo, workspace
from hydro_opt.formulations.laws import Law, Span
from hydro_opt.formulations.network_variables import Curve, Relation, SpeedCurves, curved_values

# A smoothed corner is rounded over this share of the span.
_ROUNDING = 1e-3


def exact(relations: Iterable[Relation], smooth: bool = False) -> Pyomo:
    """Return a block with each relation. `smooth` rounds the corners, for a local solver.

    An arc that may be off has a flow x of its own, which stays in its span and rests at x0:

        Q = x - x0 (1 - on),  value = law(x) - law(x0) (1 - on)

    For a global solver, a flow that may turn round is split by a binary direction d, so that each
    power of it is convex:

        x = forward - backward,  forward <= xmax d,  backward <= -xmin (1 - d)

    A pump of variable speed s, which is zero when off, has its flow at nominal speed x:

        Q = s x,  gain = s^2 g(x),  power = s^3 p(x)
    """
    block = workspace()
    for relation in relations:
        if isinstance(relation, SpeedCurves):
            _speed_curves(block, relation, smooth)
        else:
            _curve(block, relation, smooth)
    return block


def _curve(block: Pyomo, curve: Curve, smooth: bool) -> None:
    values, x, off = curved_values(block.rules, curve), curve.x, 1 - curve.on
    rest = min(max(0.0, curve.span[0]), curve.span[1])
    if values and rest and not isinstance(off, int):
        x = _variable(block, curve.span, curve.x.value)
        block.rules.add(curve.x == x - rest * off)
    two_way = values and curve.span[0] < 0 < curve.span[1] and not smooth
    parts = _directions(block, x, curve.span) if two_way else None
    for value in values:
        resting = 0.0 if isinstance(off, int) else float(value.law(rest)) * off
        law = expression(value.law, x, curve.span, smooth, parts)
        block.rules.add(value.variable == law - resting)


def _directions(block: Pyomo, x: Pyomo, span: Span) -> tuple[Pyomo, Pyomo]:
    forward = _variable(block, (0, span[1]), x.value)
    backward = _variable(block, (0, -span[0]), x.value and -x.value)
    direction = block.binaries.add()
    direction.value = None if x.value is None else int(x.value >= 0)
    block.rules.add(x == forward - backward)
    block.rules.add(forward <= span[1] * direction)
    block.rules.add(backward <= -span[0] * (1 - direction))
    return forward, backward


def _speed_curves(block: Pyomo, curves: SpeedCurves, smooth: bool) -> None:
    pump, speed = curves.pump, curves.speed
    span = (
        max(pump.nominal_span[0], curves.span[0] / pump.speeds[1]),
        min(pump.nominal_span[1], curves.span[1] / pump.speeds[0]),
    )
    x = _variable(block, span, (curves.flow.value or 0.0) / (speed.value or 1.0))
    block.rules.add(curves.flow == speed * x)
    block.rules.add(curves.gain == speed**2 * expression(pump.gain, x, span, smooth))
    block.rules.add(curves.power == speed**3 * expression(pump.draw, x, span, smooth))


def _variable(block: Pyomo, span: Span, start: float | None) -> Pyomo:
    x = block.amounts.add()
    x.bounds = span
    x.value = None if start is None else min(max(start, span[0]), span[1])
    return x


def expression(
    law: Law, x: Pyomo, span: Span, smooth: bool, parts: tuple[Pyomo, Pyomo] | None = None
) -> Pyomo:
    """Return a law as an expression in x, which lies within a span.

    Unless it is smooth, a span about zero needs x's forward and backward `parts`.
    """
    law, (low, high) = law.within(span), span
    corner = (_ROUNDING * (high - low)) ** 2

    def signed_power(exponent: float) -> Pyomo:
        if exponent == 1:
            return x
        if parts:
            return parts[0] ** exponent - parts[1] ** exponent
        if low > 0 or (low == 0 and (exponent.is_integer() or not smooth)):
            return x**exponent
        if high < 0 or (high == 0 and not smooth):
            return -((-x) ** exponent)
        return x * (x**2 + corner) ** ((exponent - 1) / 2)

    def hinge(knot: float) -> Pyomo:
        size = pyo.sqrt((x - knot) ** 2 + corner) if smooth else abs(x - knot)
        return (x - knot + size) / 2

    powers = sum(weight * signed_power(exponent) for weight, exponent in law.powers)
    return law.constant + powers + sum(weight * hinge(knot) for weight, knot in law.hinges)
