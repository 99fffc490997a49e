"""A pump's laws of flow and speed, over one interval of speed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation

from hydro_opt.formulations.approximations.bands import enclose, samples
from hydro_opt.formulations.relations import SpeedCurves
from hydro_opt.formulations.system.laws import Law, Span
from hydro_opt.network.arrays import Floats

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
