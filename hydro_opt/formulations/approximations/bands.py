"""Error bands: two polylines on the same breakpoints, with a law between them."""

import numpy as np
from numpy.typing import NDArray

from hydro_opt.formulations.system.laws import Law
from hydro_opt.network.arrays import Floats

Segments = NDArray[np.intp]

# A band is widened by this factor, which is more than sampling a segment can miss of its error.
_SAFETY = 1.01
_SHARES = np.linspace(0, 1, 17)


def band(law: Law, points: Floats) -> tuple[Floats, Floats]:
    """Return the vertices of the polylines below and above a law."""
    (x, segments), vertices = samples(points, law), law(points)
    return enclose(vertices, law(x) - np.interp(x, points, vertices), segments)


def enclose(vertices: Floats, errors: Floats, segments: Segments) -> tuple[Floats, Floats]:
    """Move each vertex down and up by the largest errors of the segments beside it."""
    under, over = np.zeros((2, len(vertices)))
    for vertex in (segments, segments + 1):
        np.minimum.at(under, vertex, _SAFETY * errors)
        np.maximum.at(over, vertex, _SAFETY * errors)
    return vertices + under, vertices + over


def samples(points: Floats, law: Law = Law()) -> tuple[Floats, Segments]:  # noqa: B008
    """Return points all over each segment, its ends and a law's hinges too, and their segments."""
    hinges = np.array([knot for _, knot in law.hinges if points[0] < knot < points[-1]])
    x = points[:-1, None] + _SHARES * np.diff(points)[:, None]
    segments = np.repeat(np.arange(len(points) - 1), len(_SHARES))
    return np.append(x, hinges), np.append(segments, np.searchsorted(points, hinges) - 1)
