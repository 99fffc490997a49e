"""Where the breakpoints of a piecewise-linear model lie."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from hydro_opt.formulations.relations import Curve, Name, SpeedCurves
from hydro_opt.formulations.system.laws import Span
from hydro_opt.network.arrays import Floats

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
    return np.sort(points)
