"""Functions of one variable, such as head loss against flow, in a form that every solver takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hydro_opt.network.arrays import Floats

Span = tuple[float, float]
Pairs = tuple[tuple[float, float], ...]

_SAMPLES = 401


@dataclass(frozen=True)
class Law:
    """f(x) = constant + sum of c sign(x) |x|^p + sum of c max(0, x - k).

    `powers` are the (c, p) pairs, and `hinges` the (c, k) pairs.
    """

    constant: float = 0.0
    powers: Pairs = ()
    hinges: Pairs = ()

    def __call__(self, at: ArrayLike) -> Floats:
        """Return f(x)."""
        x = np.asarray(at, float)
        total = np.full(x.shape, self.constant)
        for weight, exponent in self.powers:
            total += weight * np.sign(x) * np.abs(x) ** exponent
        for weight, knot in self.hinges:
            total += weight * np.maximum(x - knot, 0)
        return total

    def slope(self, at: ArrayLike) -> Floats:
        """Return f'(x), from the left at a hinge."""
        x = np.asarray(at, float)
        total = np.zeros(x.shape)
        for weight, exponent in self.powers:
            total += weight * exponent * np.maximum(np.abs(x), 1e-9) ** (exponent - 1)
        for weight, knot in self.hinges:
            total += weight * (x > knot)
        return total

    def __add__(self, other: Self) -> Self:
        powers = dict.fromkeys((p for _, p in (*self.powers, *other.powers)), 0.0)
        for weight, exponent in (*self.powers, *other.powers):
            powers[exponent] += weight
        summed = tuple((weight, exponent) for exponent, weight in powers.items() if weight)
        return type(self)(self.constant + other.constant, summed, (*self.hinges, *other.hinges))

    def scaled(self, across: float, up: float) -> Self:
        """Return x -> up f(x / across). The affinity laws are of this form."""
        powers = tuple((up * c / across**p, p) for c, p in self.powers)
        hinges = tuple((up * c / across, knot * across) for c, knot in self.hinges)
        return type(self)(up * self.constant, powers, hinges)

    def within(self, span: Span) -> Self:
        """Return a law that is the same over a span, and has no hinge outside it."""
        passed = [(c, knot) for c, knot in self.hinges if knot <= span[0]]
        inside = tuple((c, knot) for c, knot in self.hinges if span[0] < knot < span[1])
        line = type(self)(-sum(c * k for c, k in passed), tuple((c, 1.0) for c, _ in passed))
        return type(self)(self.constant, self.powers, inside) + line

    def samples(self, span: Span, count: int = _SAMPLES) -> Floats:
        """Return evenly spread points of a span, and its hinges."""
        knots = [knot for _, knot in self.hinges if span[0] < knot < span[1]]
        points = np.linspace(*span, count)
        return np.sort(np.append(points, knots)) if knots else points

    def value_range(self, span: Span) -> Span:
        """Return bounds on f over a span. They allow for what sampling misses of a smooth peak."""
        values = self(self.samples(span, 41))
        low, high = float(values.min()), float(values.max())
        allowance = 0.002 * (high - low) + 1e-9
        return low - allowance, high + allowance

    def chord(self, span: Span, tolerance: float) -> Span | None:
        """Return the intercept and slope of the chord, if f keeps within a tolerance of it."""
        x = self.samples(span, 9)
        y = self(x)
        slope = (y[-1] - y[0]) / (x[-1] - x[0]) if x[-1] > x[0] else 0.0
        intercept = y[0] - slope * x[0]
        straight = np.abs(intercept + slope * x - y).max() <= tolerance
        return (float(intercept), float(slope)) if straight else None


def polyline(points: Pairs) -> Law:
    """Return the law that joins some points, and extends the first and last segments."""
    x, y = np.array(points).T
    slopes = np.diff(y) / np.diff(x)
    hinges = tuple(zip(np.diff(slopes).tolist(), x[1:-1].tolist(), strict=True))
    return Law(float(y[0] - slopes[0] * x[0]), ((float(slopes[0]), 1.0),), hinges)


def fitted(function: Callable[[Floats], Floats], span: Span, share: float) -> Law:
    """Return a plain law within a share of a function's largest value, over a positive span.

    That is a polynomial of the lowest degree up to three, or else a polyline of few points.
    """
    x = np.linspace(*span, _SAMPLES)
    y = function(x)
    tolerance = share * float(np.abs(y).max())
    for degree in (1, 2, 3):
        constant, *weights = np.polynomial.polynomial.polyfit(x / span[1], y, degree).tolist()
        powers = tuple((weight, float(p)) for p, weight in enumerate(weights, 1))
        law = Law(constant, powers).scaled(span[1], 1.0)
        if np.abs(law(x) - y).max() <= tolerance:
            return law
    kept = [0, len(x) - 1]
    while (misses := np.abs(np.interp(x, x[kept], y[kept]) - y)).max() > tolerance:
        kept = sorted([*kept, int(misses.argmax())])
    return polyline(tuple(zip(x[kept], y[kept], strict=True)))
