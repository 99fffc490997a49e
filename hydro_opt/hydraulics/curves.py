"""The laws that are not a plain resistance. Each gives a loss h(Q) and dh/dQ at any flow."""

import math
from bisect import bisect_left
from operator import itemgetter

from hydro_opt.network.curves import ConstantPower, HeadCurve, Points, PowerLawCurve
from hydro_opt.network.graph import Tank, Valve
from hydro_opt.network.pumping import WATER_WEIGHT

# Newton's method diverges on |Q|^n for small n, so a slope is never taken for an n below this.
LEAST_EXPONENT = 0.75
# A constant-power pump's head has no limit at zero flow. Above this many metres it is a tangent.
_HIGHEST_LIFT = 5000.0


def on_curve(points: Points, x: float) -> tuple[float, float]:
    """Return the value and slope of a piecewise linear curve whose end segments are extended."""
    after = bisect_left(points, x, 1, len(points) - 1, key=itemgetter(0))
    (x0, y0), (x1, y1) = points[after - 1], points[after]
    slope = (y1 - y0) / (x1 - x0) if x1 > x0 else 0.0
    return y0 + slope * (x - x0), slope


def pump_loss(curve: HeadCurve, speed: float, flow: float) -> tuple[float, float]:
    """Return h = -s^2 H(Q / s), continued so that it also rises through negative flows."""
    nominal = flow / speed
    if isinstance(curve, PowerLawCurve):
        fall_per_flow = curve.coefficient * max(abs(nominal), 1e-12) ** (curve.exponent - 1)
        head = curve.shutoff_head - fall_per_flow * nominal
        slope = -max(curve.exponent, LEAST_EXPONENT) * fall_per_flow
    elif isinstance(curve, ConstantPower):
        work = curve.power / WATER_WEIGHT
        touching = max(nominal, work / _HIGHEST_LIFT)
        slope = -work / touching**2
        head = work / touching + slope * (nominal - touching)
    else:
        head, slope = on_curve(curve.points, nominal)
        first_flow, shutoff = curve.points[0]
        if nominal < first_flow:
            head, slope = (shutoff, 0.0) if nominal > 0 else (shutoff + slope * nominal, slope)
    return -(speed**2) * head, -speed * slope


def general_valve_loss(points: Points, flow: float) -> tuple[float, float]:
    """Return a GPV's loss, which its curve gives for either direction."""
    loss, slope = on_curve(points if len(points) > 1 else ((0.0, 0.0), *points), abs(flow))
    return math.copysign(1.0, flow) * loss, max(slope, 0.0)


def breaker_loss(setting: float, resistance: float, flow: float) -> tuple[float, float]:
    """Return a PBV's loss: its setting whichever way water flows, or a larger minor loss."""
    if resistance * flow**2 > setting:
        return resistance * flow * abs(flow), 2 * resistance * abs(flow)
    return setting, 0.0


def open_share(valve: Valve, percent_open: float) -> float:
    """Return the share of its full flow that a PCV passes at the same loss."""
    inner = (point for point in valve.curve or () if point[0] > 0)
    percent, _ = on_curve(((0.0, 0.0), *inner, (100.0, 100.0)), percent_open)
    return 1.0 if percent_open >= 100 else min(max(percent / 100, 1e-6), 1.0)


def volume_at(tank: Tank, level: float) -> float:
    """Return a tank's volume, also beyond the ends of its volume curve."""
    return on_curve(tank.volume_curve, level)[0] if tank.volume_curve else tank.volume(level)


def level_at(tank: Tank, volume: float) -> tuple[float, float]:
    """Return the level at which a tank holds a volume, and the rise per volume there."""
    if tank.volume_curve:
        return on_curve(tuple((held, level) for level, held in tank.volume_curve), volume)
    area = tank.volume(1.0)
    return volume / area, 1 / area


def mean_head(tank: Tank, first_head: float, seconds: float, inflow: float) -> tuple[float, float]:
    """Return the mean of a tank's heads before and after an inflow (Verleye 2015, 3.12, 3.14)."""
    volume = volume_at(tank, first_head - tank.elevation) + inflow * seconds
    last_level, rise = level_at(tank, volume)
    return (first_head + tank.elevation + last_level) / 2, rise * seconds / 2
