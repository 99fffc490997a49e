"""The loss that demand along a sequence of pipes adds, and that one pipe cannot hold."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from hydro_opt.network.reduction.rough_flows import Floats
from hydro_opt.network.reduction.steps import Parallel, Series, Step, Values, towards


@dataclass(frozen=True)
class VarianceTerm:
    """How the flow varies along a reduced pipe at one time, in m3/s and their square.

    `variance` is weighted by resistance. While the pipe's own flow is between `lower` and `upper`,
    water enters the sequence from both ends.
    """

    variance: float
    lower: float
    upper: float

    def loss(self, flow: ArrayLike, exponent: float) -> Floats:
        """Return what takes the place of Q |Q|^(n-1) in the pipe's friction. It is smooth.

        Fed from one end, that is (Q^2 + (n-1) V)^(n/2): exact for n = 2, and else right to the
        second order in the demands. Fed from both, it is `bridge`.
        """
        flow = np.asarray(flow, dtype=float)
        outer = np.sign(flow) * (flow**2 + (exponent - 1) * self.variance) ** (exponent / 2)
        if not self.variance:
            return np.asarray(outer)
        inside = (self.lower < flow) & (flow < self.upper)
        return np.where(inside, self.bridge(exponent)(flow), outer)

    def bridge(self, exponent: float) -> Polynomial:
        """Return the quintic that meets both outer pieces in value, slope and curvature.

        There is none at a variance of zero.
        """
        half = (self.upper - self.lower) / 2
        rows, wanted = [], []
        for side, flow in ((-1, self.lower), (1, self.upper)):
            square = flow**2 + (exponent - 1) * self.variance
            value = side * square ** (exponent / 2)
            slope = exponent * value * flow / square
            curvature = exponent * value * (square + (exponent - 2) * flow**2) / square**2
            wanted += [value, slope * half, curvature * half**2]
            rows += [
                [Polynomial.basis(power).deriv(order)(side) for power in range(6)]
                for order in range(3)
            ]
        return Polynomial(np.linalg.solve(rows, wanted), domain=(self.lower, self.upper))


class _Spread(NamedTuple):
    """The variance of the flow along a pipe, and its extremes less its mean, by time."""

    variance: Floats
    least: Floats
    most: Floats

    def along(self, direction: int) -> "_Spread":
        return self if direction > 0 else _Spread(self.variance, -self.most, -self.least)


def variance_terms(
    steps: tuple[Step, ...], demands: Values, times: int
) -> dict[str, tuple[VarianceTerm, ...]]:
    """Return the terms by pipe and time, given each node's demand when it went."""
    spreads: dict[str, _Spread] = defaultdict(lambda: _Spread(*np.zeros((3, times))))
    for step in steps:
        if isinstance(step, Series | Parallel):
            main, other = spreads[step.main.id], spreads[step.other.id]
            del spreads[step.other.id]
            if isinstance(step, Series):
                spreads[step.main.id] = _in_series(step, main, other, demands[step.node])
            else:
                spreads[step.main.id] = _in_parallel(step, main, other)
        else:
            spreads.pop(step.pipe.id, None)
    return {
        pipe: tuple(map(VarianceTerm, variance.tolist(), (-most).tolist(), (-least).tolist()))
        for pipe, (variance, least, most) in spreads.items()
        if variance.any()
    }


def _in_series(step: Series, main: _Spread, other: _Spread, demand: Floats) -> _Spread:
    inward, share = towards(step.main, step.node), step.share
    other = other.along(-inward * towards(step.other, step.node))
    main_offset, other_offset = inward * (1 - share) * demand, -inward * share * demand
    return _Spread(
        share * main.variance + (1 - share) * (other.variance + share * demand**2),
        np.minimum(main.least + main_offset, other.least + other_offset),
        np.maximum(main.most + main_offset, other.most + other_offset),
    )


def _in_parallel(step: Parallel, main: _Spread, other: _Spread) -> _Spread:
    """Weigh each branch's extra loss by its share of the flow, which is right to first order.

    Weighing the extremes by those shares too keeps a thin branch from setting the range.
    """
    other, share = other.along(towards(step.other, step.main.end)), step.share
    variance = main.variance / share + other.variance / (1 - share)
    least, most = main.least + other.least, main.most + other.most
    # No flow within the extremes has a larger variance than their product.
    widening = np.sqrt(np.maximum(variance / np.maximum(-least * most, 1e-300), 1.0))
    return _Spread(variance, least * widening, most * widening)
