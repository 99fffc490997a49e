"""Functions of one variable in a form that every solver takes, and EPANET's links as such laws.

For a link, head is in metres and power in kW, against the flow in m3/s.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from hydro_opt.network.arrays import Floats
from hydro_opt.network.curves import ConstantPower, HeadCurve, PiecewiseCurve, PowerLawCurve
from hydro_opt.network.graph import HydraulicOptions, Pipe, Pump, Valve, cross_section
from hydro_opt.network.laws import (
    WATER_WEIGHT,
    exponent_of,
    friction_loss,
    minor_loss,
    pump_head,
    pump_power,
)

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


# A law may differ from EPANET's by these shares of its largest value, if that makes it plainer.
_HEAD_SHARE = 2e-4
_POWER_SHARE = 2e-3
# Darcy-Weisbach loss is fitted by these powers of the flow, between these velocities in m/s.
_DARCY_EXPONENTS = (1.0, 1.5, 1.75, 1.85, 2.0)
_DARCY_VELOCITIES = (0.05, 4.0)
# A term is dropped if it loses fewer metres than this even at 5 m/s.
_NO_LOSS, _FAST = 1e-4, 5.0
# A multi-point curve is extended to zero head, unless it ends under this share of its first.
_SPENT = 0.02
# A pump of constant power lifts between these heads.
_LIFTS = (1.0, 500.0)


def pipe_loss(pipe: Pipe, options: HydraulicOptions) -> Law:
    """Return friction and minor loss. Only Darcy-Weisbach friction is fitted, and not exact."""
    if options.head_loss == "D-W":
        flows = cross_section(pipe.diameter) * np.geomspace(*_DARCY_VELOCITIES, 40)
        losses = friction_loss(pipe, flows, options)
        # Relative error counts, but less so where the loss is next to nothing.
        scale = losses + 0.01 * losses.mean()
        basis = (flows[:, None] / flows[-1]) ** np.array(_DARCY_EXPONENTS) / scale[:, None]
        weights = nnls(basis, losses / scale, maxiter=1000)[0].tolist()
        friction = Law(0.0, tuple(zip(weights, _DARCY_EXPONENTS, strict=True)))
        friction = friction.scaled(float(flows[-1]), 1.0)
    else:
        exponent = exponent_of(options)
        friction = Law(0.0, ((float(friction_loss(pipe, 1.0, options)), exponent),))
    law = friction + fitting_loss(pipe.minor_loss, pipe.diameter)
    fast = _FAST * cross_section(pipe.diameter)
    return Law(0.0, tuple((c, p) for c, p in law.powers if c * fast**p > _NO_LOSS))


def fitting_loss(coefficient: float, diameter: float) -> Law:
    """Return the loss K v^2 / 2g."""
    weight = float(minor_loss(coefficient, diameter, 1.0))
    return Law(0.0, ((weight, 2.0),) if weight else ())


def valve_loss(valve: Valve, setting: float | None) -> Law:
    """Return the loss of a valve that does not regulate, or of one that does while fully open."""
    if valve.kind == "GPV" and valve.curve:
        points = [point for point in valve.curve if point[0] > 0]
        return polyline((*((-q, -loss) for q, loss in reversed(points)), (0.0, 0.0), *points))
    if valve.kind == "PBV" and setting:
        return Law(setting)
    if valve.kind == "TCV" and setting is not None:
        return fitting_loss(setting, valve.diameter)
    if valve.kind == "PCV" and setting is not None:
        opened, flowing = np.array(sorted({(0.0, 0.0), *(valve.curve or ()), (100.0, 100.0)})).T
        share = max(float(np.interp(setting, opened, flowing)) / 100, 1e-6)
        return fitting_loss(valve.minor_loss / share**2, valve.diameter)
    return fitting_loss(valve.minor_loss, valve.diameter)


def working_range(curve: HeadCurve) -> Span:
    """Return the flows between which a curve is defined, at nominal speed."""
    if isinstance(curve, PowerLawCurve):
        return 0.0, (curve.shutoff_head / curve.coefficient) ** (1 / curve.exponent)
    if isinstance(curve, PiecewiseCurve):
        (first, shutoff), ((before, higher), (last, head)) = curve.points[0], curve.points[-2:]
        beyond = head * (last - before) / (higher - head) if head > _SPENT * shutoff else 0.0
        return first, last + beyond
    return curve.power / WATER_WEIGHT / _LIFTS[1], curve.power / WATER_WEIGHT / _LIFTS[0]


def pump_gain(curve: HeadCurve) -> Law:
    """Return the head that a pump adds at nominal speed."""
    if isinstance(curve, PowerLawCurve):
        return Law(curve.shutoff_head, ((-curve.coefficient, curve.exponent),))
    if isinstance(curve, ConstantPower):
        return Law(0.0, ((curve.power / WATER_WEIGHT, -1.0),))
    smooth = fitted(lambda flow: pump_head(curve, flow), working_range(curve), _HEAD_SHARE)
    return polyline(curve.points) if smooth.hinges else smooth


def pump_draw(pump: Pump, speed: float, specific_gravity: float) -> Law:
    """Return the power at nominal speed, with the efficiency that the pump has at `speed`."""
    curve = pump.curve
    if isinstance(curve, PowerLawCurve) and not isinstance(pump.efficiency, tuple):
        per_lift = float(pump_power(pump, 1.0, 1.0, 1.0, specific_gravity)) / 1000
        terms = ((curve.shutoff_head, 1.0), (-curve.coefficient, curve.exponent + 1))
        return Law(0.0, terms).scaled(1.0, per_lift)

    def kilowatts(nominal: Floats) -> Floats:
        flow = speed * nominal
        watts = pump_power(pump, flow, pump_head(curve, flow, speed), speed, specific_gravity)
        return np.asarray(watts / 1000 / speed**3)

    return fitted(kilowatts, working_range(curve), _POWER_SHARE)
