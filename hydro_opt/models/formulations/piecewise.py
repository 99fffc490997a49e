"""Every law between two polylines, which makes the model a MILP that relaxes the exact one."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from hydro_opt.models.blocks.algebra import Pyomo
from hydro_opt.models.formulations.encodings import Encoding, logarithmic, workspace
from hydro_opt.models.formulations.mesh import Mesh
from hydro_opt.models.formulations.straight import curved_values
from hydro_opt.models.relations import Curve, Relation, SpeedCurves, Value
from hydro_opt.models.system.laws import Floats, Law, Span

SpeedTreatment = Literal["decomposition", "reformulation"]

# A band is widened by this share, which is more than sampling a segment can miss of its error.
_SAFETY = 1.01
_SHARES = np.linspace(0, 1, 17)
# A tangent is left out if it must be moved by more than this share of the law's range to hold.
_USEFUL_TANGENT = 0.02


@dataclass(frozen=True)
class Piecewise:
    """The relaxation of Verleye (2015), section 4.1, on the breakpoints of a mesh.

    With weights w on the breakpoints x[k], and e the largest errors of the segments beside each,

        x = sum of w[k] x[k]
        sum of w[k] (law(x[k]) - e_below[k]) <= value <= sum of w[k] (law(x[k]) + e_above[k])

    `tangents` adds, on each side, the tangents that the law never crosses. They need no binary
    variable, and close the band wherever the law is convex or concave.
    """

    mesh: Mesh
    encoding: Encoding = logarithmic
    speeds: SpeedTreatment = "decomposition"
    tangents: bool = True

    def block(self, relations: Iterable[Relation]) -> Pyomo:
        """Return a block with each relation."""
        block = workspace()
        for relation in relations:
            if isinstance(relation, Curve):
                self._curve(block, relation, self.mesh.breakpoints(relation))
            elif self.speeds == "decomposition":
                self._speed_intervals(block, relation)
            else:
                self._listed_speeds(block, relation)
        return block

    def _curve(self, block: Pyomo, curve: Curve, points: Floats) -> None:
        if not (values := curved_values(block.rules, curve)):
            return
        weights = self._point(block, curve.x, curve.on, points)
        for value in values:
            below, above = band(value.law, points, _knots(value.law))
            block.rules.add(value.variable >= _dot(weights, below))
            block.rules.add(value.variable <= _dot(weights, above))
            for side, intercept, slope in self._tangents(value.law, curve):
                block.rules.add(
                    side * (value.variable - intercept * curve.on - slope * curve.x) >= 0
                )

    def _point(self, block: Pyomo, x: Pyomo, on: Pyomo, points: Floats) -> list[Pyomo]:
        weights = self.encoding(block, len(points) - 1, on)
        block.rules.add(x == _dot(weights, points))
        return weights

    def _tangents(self, law: Law, curve: Curve) -> list[tuple[int, float, float]]:
        """Return (1 under or -1 over the law, intercept, slope) of each tangent that holds."""
        if not self.tangents:
            return []
        touching, x = self.mesh.touching_points(curve), law.samples(curve.span)
        x = np.append(x, touching)
        y, slopes = law(x), law.slope(touching)
        intercepts = law(touching) - slopes * touching
        misses = y - intercepts[:, None] - slopes[:, None] * x
        allowed = _USEFUL_TANGENT * np.ptp(y)
        return [
            (side, float(intercept + _SAFETY * shift), float(slope))
            for side, shifts in ((1, misses.min(axis=1)), (-1, misses.max(axis=1)))
            for intercept, slope, shift in zip(intercepts, slopes, shifts, strict=True)
            if abs(shift) <= allowed
        ]

    def _listed_speeds(self, block: Pyomo, curves: SpeedCurves) -> None:
        """Allow only the mesh's speeds, each as a pump of its own (section 4.1.3.2).

        That restricts the model, so that its bound holds for those speeds alone.
        """
        pump, shares = curves.pump, self.mesh.flow_shares(curves)
        parts = []
        for s in self.mesh.speeds(curves).tolist():
            if span := _span_at(curves, s, s):
                on, (flow, gain, power) = block.binaries.add(), _amounts(block, 3)
                laws = pump.gain.scaled(s, s**2), pump.draw.scaled(s, s**3)
                values = Value(gain, laws[0], "head"), Value(power, laws[1], "power")
                for variable, whole in ((gain, curves.gain), (power, curves.power)):
                    variable.bounds = whole.bounds
                block.rules.add(flow >= span[0] * on)
                block.rules.add(flow <= span[1] * on)
                points = span[0] + shares * (span[1] - span[0])
                self._curve(block, Curve(curves.name, flow, on, span, values), points)
                parts.append((on, flow, s * on, gain, power))
        _sum_up(block, curves, parts)

    def _speed_intervals(self, block: Pyomo, curves: SpeedCurves) -> None:
        """Choose an interval of speed (section 4.1.3.1).

        In each, a law of flow and speed is a polyline in the flow, plus a line in the speed, within
        a band that holds the rest.
        """
        pump, parts = curves.pump, []
        for slow, fast in pairwise(self.mesh.speeds(curves).tolist()):
            if not (span := _span_at(curves, slow, fast)):
                continue
            on, (flow, speed, gain, power) = block.binaries.add(), _amounts(block, 4)
            block.rules.add(speed >= slow * on)
            block.rules.add(speed <= fast * on)
            points = span[0] + self.mesh.flow_shares(curves) * (span[1] - span[0])
            weights, speeds = self._point(block, flow, on, points), np.linspace(slow, fast, 9)
            for variable, law, degree in ((gain, pump.gain, 2), (power, pump.draw, 3)):
                laws = [law.scaled(s, s**degree) for s in speeds]
                slope = float(np.mean(laws[-1](points) - laws[0](points))) / (fast - slow)
                bands = np.array([band(each, points, _knots(each)) for each in laws])
                bands -= slope * speeds[:, None, None]
                below, above = bands[:, 0].min(axis=0), bands[:, 1].max(axis=0)
                allowance = (_SAFETY - 1) * (above - below)
                block.rules.add(variable >= _dot(weights, below - allowance) + slope * speed)
                block.rules.add(variable <= _dot(weights, above + allowance) + slope * speed)
            parts.append((on, flow, speed, gain, power))
        _sum_up(block, curves, parts)


def band(
    function: Callable[[Floats], Floats], points: Floats, knots: Sequence[float] = ()
) -> tuple[Floats, Floats]:
    """Return the vertices of two polylines, one below and one above a function with these knots."""
    inner = (points[:-1, None] + _SHARES * np.diff(points)[:, None]).ravel()
    x = np.append(inner, [knot for knot in knots if points[0] < knot < points[-1]])
    vertices = function(points)
    errors = _SAFETY * (function(x) - np.interp(x, points, vertices))
    segment = np.clip(np.searchsorted(points, x) - 1, 0, len(points) - 2)
    under, over = np.zeros(len(points)), np.zeros(len(points))
    for vertex in (segment, segment + 1):
        np.minimum.at(under, vertex, errors)
        np.maximum.at(over, vertex, errors)
    return vertices + under, vertices + over


def _knots(law: Law) -> list[float]:
    return [knot for _, knot in law.hinges]


def _span_at(curves: SpeedCurves, slow: float, fast: float) -> Span | None:
    nominal = curves.pump.nominal_span
    low, high = max(curves.span[0], slow * nominal[0]), min(curves.span[1], fast * nominal[1])
    return (low, high) if low <= high else None


def _sum_up(block: Pyomo, curves: SpeedCurves, parts: Sequence[Sequence[Pyomo]]) -> None:
    wholes = (curves.flow, curves.speed, curves.gain, curves.power)
    for place, whole in enumerate(wholes, 1):
        block.rules.add(whole == sum(part[place] for part in parts))
    if parts:
        block.rules.add(sum(part[0] for part in parts) == curves.on)


def _amounts(block: Pyomo, count: int) -> list[Pyomo]:
    return [block.amounts.add() for _ in range(count)]


def _dot(weights: Sequence[Pyomo], values: Floats) -> Pyomo:
    return sum(value * weight for weight, value in zip(weights, values.tolist(), strict=True))
