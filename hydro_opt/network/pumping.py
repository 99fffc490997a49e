"""A running pump's head, efficiency and power, as EPANET computes them.

Flows are in m3/s and not negative. `speed` is relative to the curve's, and above zero.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hydro_opt.network.curves import ConstantPower, HeadCurve, PiecewiseCurve, PowerLawCurve
from hydro_opt.network.graph import Pump
from hydro_opt.network.units import CUBIC_FOOT, FOOT, KILOWATTS_PER_HORSEPOWER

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
