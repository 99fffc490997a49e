"""Volume curves with which EPANET 2.3.5 shuts a tank at its top and at its floor.

EPANET 2.2 shuts a tank's links within 0.0005 ft of a limit, and 2.3.5 only at the limit itself.
Neither cuts a step for a tank that is under half a second from a limit. So in 2.3.5 such a tank
takes water for a whole step and loses it, or gives water that it does not have. A volume curve on
which the last of the volume stands at the limit's own level gives the tolerance back.

All values here are in the model's own units.
"""

import math
from collections.abc import Sequence

import numpy as np

from hydro_opt.network.curves import Points
from hydro_opt.network.units import FOOT

_TOLERANCE_IN_FEET = 0.0005
# EPANET takes levels that are less than 1e-6 apart for one. These two also stay apart in a program
# that saves curves with six decimals.
_UNDER_THE_TOP, _OVER_THE_TOP = 1e-9, 9e-7
_SIXTH_DECIMAL = 1e-6
# The curve is back on its own line within this many tolerances of a limit.
_SHOULDER = 1.1
_MOST_TRIES = 40


def cylinder(lowest: float, highest: float, diameter: float, least_volume: float) -> Points:
    """Return the volume curve of a round tank. A `least_volume` of 0 is that of its shape."""
    area = math.pi * diameter * diameter / 4
    bottom = least_volume if least_volume > 0 else area * lowest
    return (lowest, bottom), (highest, bottom + area * (highest - lowest))


def shut_at_top(curve: Points, lowest: float, top: float, foot: float, band: float = 0.0) -> Points:
    """Return a curve on which a tank is full within the tolerance, or else the volume `band`.

    `foot` is a foot in the model's unit of length.
    """
    full = _volume(curve, top)
    band = max(band, full - _volume(curve, top - _TOLERANCE_IN_FEET * foot))
    if not 0 < band < (full - _volume(curve, lowest)) / 4:
        return curve
    shoulder = _level(curve, full - _SHOULDER * band), full - _SHOULDER * band
    below = [point for point in curve if point[0] < shoulder[0] - _SIXTH_DECIMAL]
    return *below, shoulder, (top - _UNDER_THE_TOP, full - band), (top + _OVER_THE_TOP, full)


def shut_at_floor(
    curve: Points, floor: float, highest: float, elevation: float, foot: float, band: float = 0.0
) -> Points:
    """Return a curve on which a tank is empty within the tolerance, or else the volume `band`.

    It begins with two levels that give one head. The first must become the tank's minimum level,
    and is less than 0.0001 above `floor`. If there are no such levels, the curve stays as it is.
    """
    empty = _volume(curve, floor)
    band = max(band, _volume(curve, floor + _TOLERANCE_IN_FEET * foot) - empty)
    if not 0 < band < (_volume(curve, highest) - empty) / 4:
        return curve
    shoulder = _level(curve, empty + _SHOULDER * band), empty + _SHOULDER * band
    above = [point for point in curve if point[0] > shoulder[0] + _SIXTH_DECIMAL]
    base = elevation / foot
    for n in range(_MOST_TRIES):
        middle = round(floor, 6) + (n + 0.5) * _SIXTH_DECIMAL
        low, high = math.nextafter(middle, -math.inf), math.nextafter(middle, math.inf)
        head = base + low / foot
        if floor <= low and head == base + high / foot and (head - base) * foot <= low:
            return (low, empty), (high, empty + band), shoulder, *above
    return curve


def foot_in(metric: bool) -> float:
    """Return a foot in a model's unit of length."""
    return FOOT if metric else 1.0


def _volume(curve: Sequence[tuple[float, float]], level: float) -> float:
    levels, volumes = zip(*curve, strict=True)
    return float(np.interp(level, levels, volumes))


def _level(curve: Points, volume: float) -> float:
    return _volume([(y, x) for x, y in curve], volume)
