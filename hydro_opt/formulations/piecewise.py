"""Every law between two polylines, which makes the model a MILP that relaxes the exact one.

A `Mesh` says where the breakpoints lie, and `band` gives the two polylines. An encoding chooses a
point on them with binary variables (Verleye 2015, 4.1.1). Each encoding takes the number of
segments K and the state `on`, and returns weights on the K + 1 vertices. They sum to `on`, and at
most two are above zero, which are neighbours.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations, pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation

from hydro_opt.formulations.algebra import Pyomo, workspace
from hydro_opt.formulations.laws import Law, Span
from hydro_opt.formulations.network_variables import (
    Curve,
    Name,
    Relation,
    SpeedCurves,
    Value,
    curved_values,
)
from hydro_opt.network.arrays import Floats

Encoding = Callable[[Pyomo, int, Pyomo], list[Pyomo]]
EncodingName = Literal["convex-combination", "incremental", "logarithmic", "logarithmic-cuts"]


def convex_combination(block: Pyomo, segments: int, on: Pyomo) -> list[Pyomo]:
    """Choose a segment, with one binary variable b for each.

    sum of w = sum of b = on,  w[k] <= b[k - 1] + b[k]
    """
    weights = convex_hull(block, segments, on)
    if segments > 1:
        chosen = [block.binaries.add() for _ in range(segments)]
        block.rules.add(sum(chosen) == on)
        for k, weight in enumerate(weights):
            block.rules.add(weight <= sum(chosen[max(0, k - 1) : k + 1]))
    return weights


def incremental(block: Pyomo, segments: int, on: Pyomo) -> list[Pyomo]:
    """Fill the segments in order. d is the share filled, and b says that the next one is begun.

    on >= d[1],  d[k] >= b[k] >= d[k + 1],  w[k] = d[k] - d[k + 1]
    """
    filled = [block.shares.add() for _ in range(segments)]
    block.rules.add(filled[0] <= on)
    for earlier, later in pairwise(filled):
        begun = block.binaries.add()
        block.rules.add(earlier >= begun)
        block.rules.add(begun >= later)
    return [earlier - later for earlier, later in pairwise([on, *filled, 0])]


def logarithmic(block: Pyomo, segments: int, on: Pyomo, cuts: bool = False) -> list[Pyomo]:
    """Name the segment by the log2(K) bits b of a Gray code (Vielma and Nemhauser 2011).

        sum of w[k] over the vertices whose segments all have bit l set <= b[l]
        sum of w[k] over the vertices whose segments all have bit l clear <= on - b[l]

    `cuts` adds the like inequalities for every set of bits (Verleye's 4.18 and 4.19).
    """
    weights = convex_hull(block, segments, on)
    codes = [k ^ (k >> 1) for k in range(segments)]
    bits = [block.binaries.add() for _ in range((segments - 1).bit_length())]
    beside = [codes[max(0, k - 1) : k + 1] for k in range(segments + 1)]
    for size in range(1, len(bits) + 1 if cuts else 2):
        for group in combinations(range(len(bits)), size):
            mask, raised = sum(1 << place for place in group), sum(bits[place] for place in group)
            counts = [[(code & mask).bit_count() for code in pair] for pair in beside]
            weighted = list(zip(weights, counts, strict=True))
            block.rules.add(sum(min(n) * w for w, n in weighted if min(n)) <= raised)
            clear = sum((size - max(n)) * w for w, n in weighted if max(n) < size)
            block.rules.add(clear <= size * on - raised)
    return weights


def convex_hull(block: Pyomo, segments: int, on: Pyomo) -> list[Pyomo]:
    """Allow any weights. That is the linear relaxation of all three."""
    weights = [block.shares.add() for _ in range(segments + 1)]
    block.rules.add(sum(weights) == on)
    return weights


ENCODINGS: dict[EncodingName, Encoding] = {
    "convex-combination": convex_combination,
    "incremental": incremental,
    "logarithmic": logarithmic,
    "logarithmic-cuts": lambda block, segments, on: logarithmic(block, segments, on, cuts=True),
}


# Breakpoints are no closer than this share of their span.
_CLOSEST = 2e-3
_LEAST_TANGENTS = 5


@dataclass
class Mesh:
    """Each span in `segments` equal parts, and in more where points have been added.

    A pump of variable speed has `speed_intervals` equal intervals of speed, likewise.
    """

    segments: int
    speed_intervals: int = 2
    points: dict[Name, list[float]] = field(default_factory=lambda: defaultdict(list))
    speed_points: dict[Name, list[float]] = field(default_factory=lambda: defaultdict(list))
    tangent_points: dict[Name, list[float]] = field(default_factory=lambda: defaultdict(list))

    def breakpoints(self, name: Name, span: Span) -> Floats:
        """Return the breakpoints of a flow or a level. One is where a flow turns round."""
        even = np.linspace(*span, self.segments + 1)
        if span[0] < 0 < span[1] and self.segments > 1:
            even[1 + np.abs(even[1:-1]).argmin()] = 0.0
        return _with(even, [0.0, *self.points.get(name, [])], span)

    def touching_points(self, curve: Curve) -> Floats:
        """Return where tangents touch a curve."""
        even = np.linspace(*curve.span, max(_LEAST_TANGENTS, self.segments + 1))
        added = [*self.points.get(curve.name, []), *self.tangent_points.get(curve.name, [])]
        return _with(even, added, curve.span)

    def speeds(self, curves: SpeedCurves) -> Floats:
        """Return a pump's breakpoints of speed."""
        span = curves.pump.speeds
        even = np.linspace(*span, self.speed_intervals + 1)
        return _with(even, self.speed_points.get(curves.name, []), span)

    def double(self) -> None:
        """Halve every equal part."""
        self.segments *= 2
        self.speed_intervals *= 2


def _with(even: Floats, added: list[float], span: Span) -> Floats:
    points, closest = even.tolist(), _CLOSEST * (span[1] - span[0])
    for point in added:
        if span[0] < point < span[1] and min(abs(point - p) for p in points) > closest:
            points.append(point)
    return np.sort(np.array(points, dtype=np.float64))


Segments = NDArray[np.intp]

# A band is widened by this factor, which is more than sampling a segment can miss of its error.
_SAFETY = 1.01
_SHARES = np.linspace(0, 1, 17)


def band(law: Law, points: Floats) -> tuple[Floats, Floats]:
    """Return the vertices of the polylines below and above a law."""
    (x, segments), vertices = samples(points, law), law(points)
    return enclose(vertices, law(x) - np.interp(x, points, vertices), segments)


def enclose(vertices: Floats, errors: Floats, segments: Segments) -> tuple[Floats, Floats]:
    """Move each vertex down and up by the largest errors of the segments beside it."""
    under, over = np.zeros((2, len(vertices)))
    for vertex in (segments, segments + 1):
        np.minimum.at(under, vertex, _SAFETY * errors)
        np.maximum.at(over, vertex, _SAFETY * errors)
    return vertices + under, vertices + over


def samples(points: Floats, law: Law = Law()) -> tuple[Floats, Segments]:  # noqa: B008
    """Return points all over each segment, its ends and a law's hinges too, and their segments."""
    hinges = np.array([knot for _, knot in law.hinges if points[0] < knot < points[-1]])
    x = points[:-1, None] + _SHARES * np.diff(points)[:, None]
    segments = np.repeat(np.arange(len(points) - 1), len(_SHARES))
    return np.append(x, hinges), np.append(segments, np.searchsorted(points, hinges) - 1)


SpeedTreatment = Literal["decomposition", "reformulation"]

_TOUCHING = 1e-9


@dataclass(frozen=True)
class Piecewise:
    """The relaxation of Verleye (2015), section 4.1, on the breakpoints of a mesh.

    With weights w on the breakpoints x[k], and e the largest errors of the segments beside each,

        x = sum of w[k] x[k]
        sum of w[k] (law(x[k]) - e_below[k]) <= value <= sum of w[k] (law(x[k]) + e_above[k])

    `tangents` narrows the band with tangents of the law. They need no further binary variable, and
    close one side of it wherever the law is convex or concave.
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
                self._curve(block, relation)
            elif self.speeds == "decomposition":
                self._speed_intervals(block, relation)
            else:
                self._listed_speeds(block, relation)
        return block

    def _curve(self, block: Pyomo, curve: Curve) -> None:
        if not (values := curved_values(block.rules, curve)):
            return
        points = self.mesh.breakpoints(curve.name, curve.span)
        weights = self._point(block, curve.x, curve.on, points)
        for value in values:
            below, above = band(value.law, points)
            block.rules.add(value.variable >= _dot(weights, below))
            block.rules.add(value.variable <= _dot(weights, above))
            if self.tangents:
                self._add_tangents(block, curve, value, weights, points, (below, above))

    def _point(self, block: Pyomo, x: Pyomo, on: Pyomo, points: Floats) -> list[Pyomo]:
        weights = self.encoding(block, len(points) - 1, on)
        block.rules.add(x == _dot(weights, points))
        return weights

    def _add_tangents(
        self,
        block: Pyomo,
        curve: Curve,
        value: Value,
        weights: list[Pyomo],
        points: Floats,
        edges: tuple[Floats, Floats],
    ) -> None:
        """Put each tangent in place of an edge of the band, on the segments where it holds."""
        law, touching = value.law, self.mesh.touching_points(curve)
        x, segments = samples(points, law)
        slopes = law.slope(touching)
        intercepts = law(touching) - slopes * touching
        for at, intercept, slope in zip(
            touching, intercepts.tolist(), slopes.tolist(), strict=True
        ):
            gaps, line = law(x) - intercept - slope * x, intercept + slope * points
            own = min(int(np.searchsorted(points, at, side="right")), len(points) - 1) - 1
            for side, edge in zip((1, -1), edges, strict=True):
                crossed = np.unique(segments[side * gaps < -_TOUCHING])
                if len(crossed) == 0:
                    tangent = intercept * curve.on + slope * curve.x
                elif own not in crossed:
                    vertices, ends = side * line, np.union1d(crossed, crossed + 1)
                    inside = np.intersect1d([*crossed, len(points) - 1], [0, *(crossed + 1)])
                    vertices[ends] = np.minimum(vertices, side * edge)[ends]
                    vertices[inside] = side * edge[inside]
                    tangent = _dot(weights, side * vertices)
                else:
                    continue
                block.rules.add(side * (value.variable - tangent) >= 0)

    def _listed_speeds(self, block: Pyomo, curves: SpeedCurves) -> None:
        """Allow only the mesh's speeds, each as a pump of its own (section 4.1.3.2).

        That restricts the model, so that its bound holds for those speeds alone.
        """
        pump, parts = curves.pump, []
        for s in self.mesh.speeds(curves).tolist():
            if span := SpeedStrip(curves, s, s).span:
                on, (flow, gain, power) = block.binaries.add(), _amounts(block, 3)
                laws = pump.gain.scaled(s, s**2), pump.draw.scaled(s, s**3)
                values = Value(gain, laws[0], "head"), Value(power, laws[1], "power")
                for variable, whole in ((gain, curves.gain), (power, curves.power)):
                    variable.bounds = whole.bounds
                block.rules.add(flow >= span[0] * on)
                block.rules.add(flow <= span[1] * on)
                self._curve(block, Curve(curves.name, flow, on, span, values))
                parts.append((on, flow, s * on, gain, power))
        _sum_up(block, curves, parts)

    def _speed_intervals(self, block: Pyomo, curves: SpeedCurves) -> None:
        """Choose an interval of speed (section 4.1.3.1).

        In each, a law of flow and speed is a polyline in the flow, plus a line in the speed, within
        a band that holds the rest.
        """
        pump, parts = curves.pump, []
        for slow, fast in pairwise(self.mesh.speeds(curves).tolist()):
            strip = SpeedStrip(curves, slow, fast)
            if not (span := strip.span):
                continue
            on, (flow, speed, gain, power) = block.binaries.add(), _amounts(block, 4)
            block.rules.add(speed >= slow * on)
            block.rules.add(speed <= fast * on)
            points = self.mesh.breakpoints(curves.name, span)
            weights = self._point(block, flow, on, points)
            for variable, law, degree in ((gain, pump.gain, 2), (power, pump.draw, 3)):
                slope, below, above = strip.enclosure(law, degree, points)
                block.rules.add(variable >= _dot(weights, below) + slope * speed)
                block.rules.add(variable <= _dot(weights, above) + slope * speed)
            block.rules.add(power >= strip.least_power_per_flow(span) * flow)
            parts.append((on, flow, speed, gain, power))
        _sum_up(block, curves, parts)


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


_FLOWS, _SPEEDS = 129, 17


@dataclass(frozen=True)
class SpeedStrip:
    """The flows and speeds, from `slow` to `fast`, at which a pump's gain lies within its lift.

    The network allows little else, so that the laws need to be enclosed only here.
    """

    curves: SpeedCurves
    slow: float
    fast: float

    @property
    def span(self) -> Span | None:
        """The flows of the strip, if it has any."""
        nominal, (low, high) = self.curves.pump.nominal_span, self.curves.span
        low, high = max(low, self.slow * nominal[0]), min(high, self.fast * nominal[1])
        if low > high:
            return None
        flows = np.linspace(low, high, _FLOWS)
        inside = flows[self._inside(flows).any(axis=0)]
        return (float(inside[0]), float(inside[-1])) if len(inside) else None

    def enclosure(self, law: Law, degree: int, points: Floats) -> tuple[float, Floats, Floats]:
        """Enclose s^degree law(q / s), less a line in s, between two polylines in q.

        Returns the slope of the line, and the vertices below and above.
        """
        flows, segments = samples(points)
        values, inside = self._grid(law, degree, flows), self._inside(flows)
        slope = float(np.mean(values[-1] - values[0])) / (self.fast - self.slow)
        rest = values - slope * self._speeds
        at_points = self._grid(law, degree, points) - slope * self._speeds
        middle = np.abs(self._grid(self.curves.pump.gain, 2, points) - np.mean(self.curves.lift))
        vertices = at_points[middle.argmin(axis=0), np.arange(len(points))]
        errors = np.where(inside, rest - np.interp(flows, points, vertices), 0.0)
        extremes = np.append(errors.min(axis=0), errors.max(axis=0))
        return slope, *enclose(vertices, extremes, np.tile(segments, 2))

    def least_power_per_flow(self, span: Span) -> float:
        """Return a bound from below on power over flow."""
        flows = np.linspace(*span, _FLOWS).clip(min=1e-9)
        ratios = self._grid(self.curves.pump.draw, 3, flows) / flows
        return float(ratios[self._inside(flows)].min(initial=ratios.max()))

    @property
    def _speeds(self) -> Floats:
        return np.linspace(self.slow, self.fast, _SPEEDS)[:, None]

    def _grid(self, law: Law, degree: int, flows: Floats) -> Floats:
        return self._speeds**degree * law(flows / self._speeds)

    def _inside(self, flows: Floats) -> NDArray[np.bool_]:
        """Return which speeds and flows are in the strip, or next to a cell that it crosses."""
        gain, (low, high) = self._grid(self.curves.pump.gain, 2, flows), self.curves.lift
        near = np.ones((3, 3), bool)
        return np.asarray(binary_dilation(gain >= low, near) & binary_dilation(gain <= high, near))
