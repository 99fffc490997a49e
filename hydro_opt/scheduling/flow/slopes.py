"""How a period's totals and readings depend on the water in each tank."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hydro_opt.epanet.rig_steps import State
from hydro_opt.scheduling.flow.laboratory import Laboratory, Sample

# A reading that moves by more than this for a metre of level has jumped, and has no slope.
_STEEPEST_READING = 3.0


def slopes_of(
    laboratory: Laboratory,
    state: State,
    base: Sample,
    sample: Callable[[State], Sample],
    share: float,
    steepest: float = np.inf,
) -> Sample:
    """Move each tank towards its middle by a share of its range, and return the changes per m3.

    If more than `steepest` cubic metres move for each, or the cost of as many, some link has
    switched. A tenth of the move is then tried, and after that the tank is given no slope.
    """
    storage, tanks = laboratory.storage, len(state.levels)
    slopes, reading_slopes = (np.zeros((len(part), tanks)) for part in base)
    middles = (storage.min_levels + storage.max_levels) / 2
    for tank, nudges in enumerate(np.diag(np.where(state.levels > middles, -share, share))):
        for levels in (state.levels + part * nudges * storage.ranges for part in (1.0, 0.1)):
            added = (storage.volumes(levels) - storage.volumes(state.levels))[tank]
            totals, readings = sample(replace(state, levels=levels))
            change, moved = totals - base[0], readings - base[1]
            water = max(np.abs(change[:tanks]).sum(), abs(change[-1]) / laboratory.water_price)
            # The first gauge tells of solves that are not sound.
            if added and not moved[0] and water <= steepest * abs(added):
                smooth = np.abs(moved) <= _STEEPEST_READING * abs(levels - state.levels)[tank]
                slopes[:, tank], reading_slopes[:, tank] = change / added, smooth * moved / added
                break
    return slopes, reading_slopes
