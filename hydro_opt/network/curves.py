"""Curves and pump characteristics, in SI."""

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
