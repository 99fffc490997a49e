"""Head loss and efficiency as laws with two derivatives everywhere, near to the true ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.optimize import least_squares, nnls

from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import HydraulicOptions, Pipe, cross_section
from hydro_opt.network.laws import exponent_of, friction_loss, minor_loss

# The laws are rounded below this velocity in m/s, and compared with EPANET's at these.
_LOW_VELOCITY = 0.02
_VELOCITIES = np.geomspace(0.2, 3.0, 12)
_GRAVITY = 9.81
# The law for rough pipes is used where it keeps within this share of EPANET's.
_CLOSE = 0.03
# The efficiency is rounded off near this value, so that it stays above zero far from its data.
_FLOOR = 0.02
# The fit's start and bounds: the peak, then the logarithm of alpha and beta for each sigmoid.
_FIRST = np.array([0.75, -2.0, -2.0, 2.0, -4.0])
_LEAST = np.array([0.01, -12.0, -12.0, -3.0, -12.0])
_MOST = np.array([1.5, 3.0, 0.0, 12.0, 0.0])
_PULL_TO_THE_START = 1e-4


@dataclass(frozen=True)
class SmoothLoss:
    """loss = (r ((Q^2 + a^2)^((n - 1) / 2) + b + c / sqrt(Q^2 + d^2)) + k sqrt(Q^2 + a^2)) Q.

    With n = 2 that is the smoothed Prandtl-Kármán law, and k is the minor loss.
    """

    r: float
    n: float
    a: float
    b: float = 0.0
    c: float = 0.0
    d: float = 1.0
    k: float = 0.0

    def __call__(self, flow: Any) -> Any:  # noqa: ANN401
        """Return the loss at a flow, which may be a number, an array or a variable."""
        return self.resistance(flow) * flow

    def resistance(self, flow: Any) -> Any:  # noqa: ANN401
        """Return the loss for each unit of flow."""
        size = (flow**2 + self.a**2) ** ((self.n - 1) / 2)
        if self.b:
            size = size + self.b
        if self.c:
            size = size + self.c * (flow**2 + self.d**2) ** -0.5
        return self.r * size + self.k * (flow**2 + self.a**2) ** 0.5 if self.k else self.r * size

    def with_variance(self, variance: float) -> Self:
        """Add the loss from demand along a sequence of pipes: r V at large flows, if n = 2."""
        return replace(self, a=math.sqrt(self.a**2 + self.n * variance)) if variance else self


def smooth_loss(pipe: Pipe, options: HydraulicOptions) -> SmoothLoss:
    """Return a pipe's smoothed Hazen-Williams or Prandtl-Kármán law."""
    if options.head_loss == "D-W":
        law = _darcy_weisbach(pipe, options)
    else:
        exponent = exponent_of(options)
        resistance = float(friction_loss(pipe, 1.0, options))
        law = SmoothLoss(resistance, exponent, _LOW_VELOCITY * cross_section(pipe.diameter))
    return replace(law, k=float(minor_loss(pipe.minor_loss, pipe.diameter, 1.0)))


def prandtl_karman(pipe: Pipe, viscosity: float, a: float) -> SmoothLoss:
    """Return the law that follows Prandtl-Colebrook to the second order at large flows.

    Its d gives it the laminar slope at no flow.
    """
    bore = pipe.diameter
    alpha, beta = 2.51 * math.pi * viscosity * bore / 4, pipe.roughness / bore / 3.71
    delta = 2 * alpha / (beta * math.log(10))
    r = 8 * pipe.length / (math.pi**2 * _GRAVITY * bore**5) / (2 * math.log10(beta)) ** 2
    b, c = 2 * delta, (math.log(beta) + 1) * delta**2 - a**2 / 2
    laminar = 128 * viscosity * pipe.length / (math.pi * _GRAVITY * bore**4)
    return SmoothLoss(r, 2.0, a, b, c, -c / max(a + b - laminar / r, (a + b) / 2))


def _darcy_weisbach(pipe: Pipe, options: HydraulicOptions) -> SmoothLoss:
    """The expansion holds for rough pipes only. For the others, r and b are fitted and c is 0."""
    flows, a = (
        cross_section(pipe.diameter) * _VELOCITIES,
        _LOW_VELOCITY * cross_section(pipe.diameter),
    )
    losses = friction_loss(pipe, flows, options)
    if 0 < pipe.roughness < pipe.diameter:
        law = prandtl_karman(pipe, options.viscosity, a)
        if np.abs(law(flows) / losses - 1).max() <= _CLOSE:
            return law
    basis = np.column_stack((flows * np.hypot(flows, a), flows)) / losses[:, None]
    r, linear = nnls(basis, np.ones(len(flows)))[0].tolist()
    r = max(r, 1e-6 * linear)
    return SmoothLoss(r, 2.0, a, linear / r)


@dataclass(frozen=True)
class Sigmoid:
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
    low: Sigmoid
    high: Sigmoid

    def __call__(self, flow: Any, exp: Callable[[Any], Any] = np.exp) -> Any:  # noqa: ANN401
        """Return the efficiency at a flow. For a variable, pass the modelling language's `exp`."""
        plain = self.peak * (self.low(flow, exp) - self.high(flow, exp)) + 0.001
        return (plain + (plain**2 + _FLOOR**2) ** 0.5) / 2


def fitted_efficiency(
    flows: Floats, efficiencies: Floats, weights: Floats, least: float, most: float
) -> Efficiency:
    """Fit the sigmoids about the `least` flow of any pump, and the `most` of all together."""

    def curve(values: Floats) -> Efficiency:
        peak, low, rise, high, fall = values.tolist()
        alphas = np.exp([low, high]).tolist()
        return Efficiency(peak, Sigmoid(alphas[0], rise, least), Sigmoid(alphas[1], fall, most))

    def misses(values: Floats) -> Floats:
        pull = _PULL_TO_THE_START * (values - _FIRST)
        return np.append(weights * (curve(values)(flows) - efficiencies), pull)

    return curve(least_squares(misses, _FIRST, bounds=(_LEAST, _MOST), max_nfev=60).x)
