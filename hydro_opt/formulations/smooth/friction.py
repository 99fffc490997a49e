"""Head loss that has two derivatives everywhere, and tends to the true law at large flows."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.optimize import nnls

from hydro_opt.network.graph import HydraulicOptions, Pipe, cross_section
from hydro_opt.network.head_loss import exponent_of, friction_loss, minor_loss

# The laws are rounded below this velocity in m/s, and compared with EPANET's at these.
_CREEPING = 0.02
_VELOCITIES = np.geomspace(0.2, 3.0, 12)
_GRAVITY = 9.81
# The law for rough pipes is used where it keeps within this share of EPANET's.
_CLOSE = 0.03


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
        law = SmoothLoss(resistance, exponent, _CREEPING * cross_section(pipe.diameter))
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
    flows, a = cross_section(pipe.diameter) * _VELOCITIES, _CREEPING * cross_section(pipe.diameter)
    losses = friction_loss(pipe, flows, options)
    if 0 < pipe.roughness < pipe.diameter:
        law = prandtl_karman(pipe, options.viscosity, a)
        if np.abs(law(flows) / losses - 1).max() <= _CLOSE:
            return law
    basis = np.column_stack((flows * np.hypot(flows, a), flows)) / losses[:, None]
    r, linear = nnls(basis, np.ones(len(flows)))[0].tolist()
    r = max(r, 1e-6 * linear)
    return SmoothLoss(r, 2.0, a, linear / r)
