"""Head loss in pipes, and a pump's head, efficiency and power, as EPANET computes them, in SI.

EPANET states its laws in feet and rounds their coefficients, so they are evaluated in feet here.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hydro_opt.network.curves import ConstantPower, HeadCurve, PiecewiseCurve, PowerLawCurve
from hydro_opt.network.graph import HydraulicOptions, Pipe, Pump, cross_section
from hydro_opt.network.units import CUBIC_FOOT, FOOT, KILOWATTS_PER_HORSEPOWER

_GRAVITY = 32.2  # ft/s2
_LAMINAR_UNTIL = 2000.0
_TURBULENT_FROM = 4000.0
_EXPONENTS = {"H-W": 1.852, "C-M": 2.0}

_Pair = tuple[NDArray[np.float64], NDArray[np.float64]]


def exponent_of(options: HydraulicOptions) -> float:
    """Return the power of the flow to which friction is proportional, or nearly."""
    return _EXPONENTS.get(options.head_loss, 2.0)


def head_loss(pipe: Pipe, flow: ArrayLike, options: HydraulicOptions) -> NDArray[np.float64]:
    """Return the fall in head from an open pipe's start to its end. It has the flow's sign."""
    return friction_loss(pipe, flow, options) + minor_loss(pipe.minor_loss, pipe.diameter, flow)


def minor_loss(coefficient: float, diameter: float, flow: ArrayLike) -> NDArray[np.float64]:
    """Return the loss K v^2 / 2g of a fitting or an open valve."""
    cfs = np.asarray(flow, dtype=float) / CUBIC_FOOT
    return np.asarray(FOOT * 0.02517 * coefficient * cfs * np.abs(cfs) / (diameter / FOOT) ** 4)


def friction_loss(pipe: Pipe, flow: ArrayLike, options: HydraulicOptions) -> NDArray[np.float64]:
    """Return the loss along a pipe's wall, by the model's law."""
    signed = np.asarray(flow, dtype=float)
    cfs, diameter = np.abs(signed) / CUBIC_FOOT, pipe.diameter / FOOT
    velocity = cfs / cross_section(diameter)
    if options.head_loss == "H-W":
        slope = 4.727 * (cfs / pipe.roughness) ** 1.852 / diameter**4.871
    elif options.head_loss == "C-M":
        slope = (pipe.roughness * velocity / 1.49) ** 2 * (diameter / 4) ** -1.333
    else:
        reynolds = velocity * FOOT * pipe.diameter / options.viscosity
        factor = friction_factor(reynolds, pipe.roughness / pipe.diameter)
        slope = factor * velocity**2 / (2 * _GRAVITY * diameter)
    return np.asarray(np.sign(signed) * slope * pipe.length)


def friction_factor(reynolds: ArrayLike, relative_roughness: float) -> NDArray[np.float64]:
    """Return Darcy's factor: 64/Re when laminar, Swamee-Jain when turbulent, a cubic between."""
    return _factor_and_elasticity(reynolds, relative_roughness)[0]


class Friction:
    """The wall losses of many pipes at once, with their derivatives."""

    def __init__(self, pipes: Sequence[Pipe], options: HydraulicOptions) -> None:
        self._exponent = _EXPONENTS.get(options.head_loss)
        diameters = np.array([pipe.diameter for pipe in pipes])
        self._reynolds_per_flow = 4 / (math.pi * diameters * options.viscosity)
        self._relative_roughness = np.array([pipe.roughness for pipe in pipes]) / diameters
        self._resistance = np.array([friction_loss(pipe, 1.0, options) for pipe in pipes])
        if self._exponent is None:
            self._resistance /= self._factor(np.ones(len(pipes)))[0]

    def __call__(self, flows: NDArray[np.float64]) -> _Pair:
        """Return each pipe's loss h and dh/dQ. Darcy-Weisbach's includes the change of f with Q."""
        size = np.maximum(np.abs(flows), 1e-20)
        if self._exponent is not None:
            loss_per_flow = self._resistance * size ** (self._exponent - 1)
            return loss_per_flow * flows, self._exponent * loss_per_flow
        factor, elasticity = self._factor(size)
        loss_per_flow = self._resistance * factor * size
        return loss_per_flow * flows, (2 + elasticity) * loss_per_flow

    def _factor(self, flows: NDArray[np.float64]) -> _Pair:
        return _factor_and_elasticity(flows * self._reynolds_per_flow, self._relative_roughness)


def _factor_and_elasticity(reynolds: ArrayLike, relative_roughness: ArrayLike) -> _Pair:
    """Return Darcy's factor f, and d ln f / d ln Re."""
    number = np.maximum(np.asarray(reynolds, dtype=float), 1e-30)
    viscous = 5.74 / np.maximum(number, _TURBULENT_FROM) ** 0.9
    argument = np.divide(relative_roughness, 3.7) + viscous
    turbulent = 0.25 / np.log10(argument) ** 2
    turbulent_elasticity = 1.8 * viscous / (argument * np.log(argument))
    # The cubic meets both laws in value and slope. Slopes are per width of the transition.
    start, end, end_slope = 64 / _LAMINAR_UNTIL, turbulent, turbulent * turbulent_elasticity / 2
    share = np.clip(number / _LAMINAR_UNTIL - 1, 0, 1)
    rest = 1 - share
    cubic = rest**2 * start * (1 + share) + share**2 * (end * (1 + 2 * rest) - end_slope * rest)
    slope = rest * (6 * share * end - start * (1 + 3 * share)) + share * end_slope * (1 - 3 * rest)
    laminar = number <= _LAMINAR_UNTIL
    beyond_laminar = np.where(share < 1, slope * (1 + share) / cubic, turbulent_elasticity)
    return np.where(laminar, 64 / number, cubic), np.where(laminar, -1.0, beyond_laminar)


# A running pump's head, efficiency and power, as EPANET computes them.
#
# Flows are in m3/s and not negative. `speed` is relative to the curve's, and above zero.

# The weight of water in N/m3 that EPANET's 8.814 ft4/s per horsepower implies.
WATER_WEIGHT = 1000 * KILOWATTS_PER_HORSEPOWER / (8.814 * FOOT * CUBIC_FOOT)


def pump_head(curve: HeadCurve, flow: ArrayLike, speed: float = 1.0) -> NDArray[np.float64]:
    """Return the metres that a pump adds. By the affinity laws, that is s^2 h(Q / s)."""
    nominal = np.asarray(flow, dtype=float) / speed
    if isinstance(curve, PowerLawCurve):
        head = curve.shutoff_head - curve.coefficient * nominal**curve.exponent
    elif isinstance(curve, ConstantPower):
        with np.errstate(divide="ignore"):
            head = curve.power / (WATER_WEIGHT * nominal)
    else:
        flows, heads = np.array(curve.points).T
        segment = np.clip(np.searchsorted(flows, nominal) - 1, 0, len(flows) - 2)
        slopes = np.diff(heads) / np.diff(flows)
        head = heads[segment] + slopes[segment] * (nominal - flows[segment])
    return np.asarray(speed**2 * head)


def pump_flow(curve: HeadCurve, lift: float, speed: float = 1.0) -> float:
    """Return the flow at which a pump adds a lift that is above zero. It is 0 past shut-off."""
    if lift > shutoff_head(curve, speed):
        return 0.0
    nominal = lift / speed**2
    if isinstance(curve, ConstantPower):
        return speed * curve.power / (WATER_WEIGHT * nominal)
    if isinstance(curve, PowerLawCurve):
        spare = max(curve.shutoff_head - nominal, 0.0)
        return speed * math.pow(spare / curve.coefficient, 1 / curve.exponent)
    inverse = PiecewiseCurve(tuple((head, flow) for flow, head in reversed(curve.points)))
    return speed * float(pump_head(inverse, nominal))


def shutoff_head(curve: HeadCurve, speed: float = 1.0) -> float:
    """Return the lift above which EPANET stops the pump: a piecewise curve's first head."""
    if isinstance(curve, ConstantPower):
        return math.inf
    head = curve.shutoff_head if isinstance(curve, PowerLawCurve) else curve.points[0][1]
    return speed**2 * head


def pump_efficiency(pump: Pump, flow: ArrayLike, speed: float = 1.0) -> NDArray[np.float64]:
    """Return the efficiency as a fraction. Only one that comes from a curve depends on speed."""
    nominal = np.asarray(flow, dtype=float) / speed
    if isinstance(pump.efficiency, tuple):
        flows, fractions = np.array(pump.efficiency).T
        efficiency = 1 - (1 - np.interp(nominal, flows, fractions)) * speed**-0.1
    else:
        efficiency = np.full_like(nominal, pump.efficiency)
    return np.asarray(np.clip(efficiency, 0.01, 1.0))


def pump_power(
    pump: Pump, flow: ArrayLike, head: ArrayLike, speed: float = 1.0, specific_gravity: float = 1.0
) -> NDArray[np.float64]:
    """Return the electric power in watts. EPANET charges for a negative lift too."""
    hydraulic = WATER_WEIGHT * specific_gravity * np.abs(np.multiply(flow, head))
    return np.asarray(hydraulic / pump_efficiency(pump, flow, speed))
