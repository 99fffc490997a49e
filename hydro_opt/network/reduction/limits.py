"""Carrying the pressure limits of removed junctions over to those that stay."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from hydro_opt.network.reduction.reduction import Reduction


def reduced_limits(
    reduction: Reduction,
    min_pressure: Mapping[str, float],
    max_pressure: Mapping[str, float],
    heads: ArrayLike | None = None,
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the least and most pressure at reduced junctions that keep the original's limits.

    A limit moves by the difference in pressure between its junction and the one that stands for
    it, at its worst over `heads`: one row or several of the original's heads, as `expand` gives
    them. At those heads the new limits imply the old, and for one row they are the same. By default
    the rows are the reference states, which are harsher than most schedules.
    """
    original = reduction.original
    rows = reduction.states.heads.T if heads is None else np.atleast_2d(np.asarray(heads, float))
    elevations = np.array([junction.elevation for junction in original.junctions])
    pressures = rows[:, : len(elevations)] - elevations

    def carried(limits: Mapping[str, float], tightest: Callable[..., float]) -> dict[str, float]:
        moved: dict[str, float] = {}
        for junction, limit in limits.items():
            receiver = reduction.node_map[junction]
            there, here = (pressures[:, original.node_index[node]] for node in (receiver, junction))
            needed = limit + tightest((there - here).tolist())
            moved[receiver] = tightest(needed, moved.get(receiver, needed))
        return moved

    return carried(min_pressure, max), carried(max_pressure, min)
