"""Curves and pump characteristics, in SI."""

import math
from dataclasses import dataclass

Points = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class PowerLawCurve:
    """Head = shutoff_head - coefficient * flow ** exponent: EPANET's one- and three-point fit."""

    shutoff_head: float
    coefficient: float
    exponent: float


@dataclass(frozen=True)
class PiecewiseCurve:
    """Head is linear between (flow, head) points, and the end segments are extended."""

    points: Points


@dataclass(frozen=True)
class ConstantPower:
    """The pump gives the water this many watts at any flow."""

    power: float


HeadCurve = PowerLawCurve | PiecewiseCurve | ConstantPower


def fit_head_curve(points: Points) -> PowerLawCurve | PiecewiseCurve:
    """Return the curve that EPANET draws through a pump's (flow, head) points."""
    if len(points) == 1:
        ((flow, head),) = points
        points = ((0.0, 1.33334 * head), (flow, head), (2 * flow, 0.0))
    if len(points) != 3 or points[0][0] != 0:
        return PiecewiseCurve(points)
    (_, shutoff), (flow, head), (last_flow, last_head) = points
    exponent = math.log((shutoff - last_head) / (shutoff - head)) / math.log(last_flow / flow)
    return PowerLawCurve(shutoff, (shutoff - head) / flow**exponent, exponent)
