"""The points of a model's [CURVES], and what can be wrong with them for each use."""

import math
from collections import defaultdict
from itertools import pairwise

from hydro_opt.files.inp.document import Document, InpLine, number_in
from hydro_opt.network.curves import Points

_STEEPEST = 20  # the highest exponent that EPANET fits through three points
_TINY = 1e-6


def curve_lines(document: Document) -> dict[bytes, list[InpLine]]:
    """Return the lines that give each curve's points."""
    lines = defaultdict(list)
    for line in document.lines("CURVES"):
        if len(line.tokens) > 2:
            lines[line.tokens[0]].append(line)
    return dict(lines)


def points_of(lines: list[InpLine]) -> Points:
    """Return the point on each of a curve's lines."""
    return tuple((number_in(line.tokens[1]), number_in(line.tokens[2])) for line in lines)


def curves_in(document: Document) -> dict[bytes, Points]:
    """Return the points of each curve."""
    return {name: points_of(lines) for name, lines in curve_lines(document).items()}


def first_out_of_order(points: Points) -> int | None:
    """Return the place of the first point whose x is not above the one before it."""
    return next((n for n, (a, b) in enumerate(pairwise(points), 1) if not b[0] > a[0]), None)


def head_curve_fault(points: Points) -> str | None:
    """Say, as a clause, why EPANET draws no pump curve through some (flow, head) points."""
    if len(points) == 1:
        return None if min(points[0]) >= _TINY else "the flow and the head must be above 0"
    for (flow, head), (next_flow, next_head) in pairwise(points):
        if next_flow <= flow:
            return (
                f"the flow must rise from point to point, but goes from {flow:g} to {next_flow:g}"
            )
        if next_head >= head:
            return (
                f"the head must fall as the flow rises, but goes from {head:g} to {next_head:g} "
                f"between the flows {flow:g} and {next_flow:g}"
            )
    if len(points) != 3 or points[0][0] != 0:
        return None
    (_, shutoff), (flow, head), (last_flow, last_head) = points
    if shutoff < _TINY:
        return "the head at no flow must be above 0"
    if math.log((shutoff - last_head) / (shutoff - head)) > _STEEPEST * math.log(last_flow / flow):
        return "the head falls too sharply after the second point. Add a fourth point"
    return None


def volume_curve_fault(points: Points, lowest: float, highest: float) -> tuple[int, str] | None:
    """Return the place of a point from which EPANET computes no tank, and why, as a clause.

    A part of the curve that the level never reaches does not matter.
    """
    if len(points) < 2:
        return 0, "it needs at least two points of level and volume"
    whole = points[-1][1] <= points[0][1]
    for place, ((level, volume), (next_level, next_volume)) in enumerate(pairwise(points), 1):
        reached = level < highest and next_level > lowest
        if (whole and next_volume <= volume) or (reached and next_volume < volume):
            return place, (
                f"its volume must rise with the level, but goes from {volume:g} to "
                f"{next_volume:g} between the levels {level:g} and {next_level:g}"
            )
    return None
