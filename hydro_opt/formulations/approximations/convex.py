"""Quadratic heads as inequalities, which makes the model a convex MIQCP (Bonvin et al. 2017)."""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import pairwise

import numpy as np

from hydro_opt.formulations.approximations.encodings import workspace
from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.relations import Curve, Relation, Value
from hydro_opt.formulations.system.laws import Law, Span


def convex(relations: Iterable[Relation]) -> Pyomo:
    """Return a block with each relation relaxed. Heads must be quadratic, and other laws straight.

    loss >= C + A Q + B Q^2      for a pipe or a valve (equation 9')
    gain <= C on + A Q - B Q^2   for a pump (equation 8'', whose big M is the idle drop)
    power = P0 on + P Q
    """
    block = workspace()
    for curve, value in _heads(block, relations):
        terms = (weight * curve.x ** round(exponent) for weight, exponent in value.law.powers)
        block.rules.add(_relaxed(curve, value, value.law.constant * curve.on + sum(terms)))
    return block


def polygonal(relations: Iterable[Relation], tolerance: float, inner: bool) -> Pyomo:
    """Return the same as a linear block, with each parabola a polygon within a tolerance of it.

    With `inner` the sides are chords, and each solution is one of the convex model. Otherwise they
    are tangents, and each solution of the convex model is one of this. A flow is the sum of its
    steps along the sides, so that a side needs no row.
    """
    block = workspace()
    for curve, value in _heads(block, relations):
        flows, heads = _polygon(value.law, curve.span, tolerance, inner)
        steps = [block.shares.add() for _ in flows[1:]]
        block.rules.add(curve.x == _along(flows, curve.on, steps))
        block.rules.add(_relaxed(curve, value, _along(heads, curve.on, steps)))
    return block


def _heads(block: Pyomo, relations: Iterable[Relation]) -> Iterator[tuple[Curve, Value]]:
    """Write each law that is not a head as its chord, and yield the heads."""
    for curve in relations:
        assert isinstance(curve, Curve)
        for value in curve.values:
            if value.quantity == "head":
                yield curve, value
            elif line := value.law.chord(curve.span, math.inf):
                block.rules.add(value.variable == line[0] * curve.on + line[1] * curve.x)


def _relaxed(curve: Curve, value: Value, law: Pyomo) -> Pyomo:
    return value.variable <= law if curve.name[0] == "pump" else value.variable >= law


def _along(corners: list[float], on: Pyomo, steps: list[Pyomo]) -> Pyomo:
    sides = zip(pairwise(corners), steps, strict=True)
    return corners[0] * on + sum((end - start) * step for (start, end), step in sides)


@cache
def _polygon(
    law: Law, span: Span, tolerance: float, inner: bool
) -> tuple[list[float], list[float]]:
    """Return the corners. Two tangents of a parabola meet midway between where they touch."""
    bend, (low, high) = sum(weight for weight, exponent in law.powers if exponent == 2), span
    sides = max(1, math.ceil((high - low) * math.sqrt(abs(bend) / (4 * tolerance))))
    x = np.linspace(low, high, sides + 1)
    if inner:
        return x.tolist(), law(x).tolist()
    middles = (x[1:] + x[:-1]) / 2
    meet = law(x[:-1]) + law.slope(x[:-1]) * (middles - x[:-1])
    return [low, *middles.tolist(), high], [float(law(low)), *meet.tolist(), float(law(high))]
