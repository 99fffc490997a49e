"""The efficiency of pumps in parallel, as one smooth function of their flow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from hydro_opt.network.arrays import Floats

# The efficiency is rounded off near this value, so that it stays above zero far from its data.
_FLOOR = 0.02
# The fit's start and bounds: the peak, then the logarithm of alpha and beta for each flank.
_FIRST = np.array([0.75, -2.0, -2.0, 2.0, -4.0])
_LEAST = np.array([0.01, -12.0, -12.0, -3.0, -12.0])
_MOST = np.array([1.5, 3.0, 0.0, 12.0, 0.0])
_PULL_TO_THE_START = 1e-4


@dataclass(frozen=True)
class Flank:
    """1 / (1 + alpha exp(beta (Q - flow) / flow)), which rises from 0 to 1."""

    alpha: float
    beta: float
    flow: float

    def __call__(self, flow: Any, exp: Callable[[Any], Any]) -> Any:  # noqa: ANN401
        """Return the value at a flow."""
        return 1 / (1 + self.alpha * exp(self.beta * (flow / self.flow - 1)))


@dataclass(frozen=True)
class Efficiency:
    """peak (low(Q) - high(Q)) + 0.001: it falls off below one pump's flows, and above all's."""

    peak: float
    low: Flank
    high: Flank

    def __call__(self, flow: Any, exp: Callable[[Any], Any] = np.exp) -> Any:  # noqa: ANN401
        """Return the efficiency at a flow. For a variable, pass the modelling language's `exp`."""
        plain = self.peak * (self.low(flow, exp) - self.high(flow, exp)) + 0.001
        return (plain + (plain**2 + _FLOOR**2) ** 0.5) / 2


def fitted_efficiency(
    flows: Floats, efficiencies: Floats, weights: Floats, least: float, most: float
) -> Efficiency:
    """Fit the flanks about the `least` flow of any pump, and the `most` of all together."""

    def curve(values: Floats) -> Efficiency:
        peak, low, rise, high, fall = values.tolist()
        alphas = np.exp([low, high]).tolist()
        return Efficiency(peak, Flank(alphas[0], rise, least), Flank(alphas[1], fall, most))

    def misses(values: Floats) -> Floats:
        pull = _PULL_TO_THE_START * (values - _FIRST)
        return np.append(weights * (curve(values)(flows) - efficiencies), pull)

    return curve(least_squares(misses, _FIRST, bounds=(_LEAST, _MOST), max_nfev=60).x)
