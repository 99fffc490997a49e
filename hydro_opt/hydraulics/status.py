"""Which equation each arc obeys, and when that changes.

One rule serves pumps, check valves, FCVs and the links of full and empty tanks: a flow that
passes a bound is fixed there, until the heads drive it back inside. For a pump at zero flow the
drive is its shut-off head less the lift, so this is the check in Verleye's (2015) algorithm 2.
"""

import numpy as np
from numpy.typing import NDArray

from hydro_opt.hydraulics.arcs import LEAST_SLOPE, Arcs
from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Floats

Statuses = NDArray[np.int8]
# The arc follows its loss; its flow is at a bound; a PRV or PSV holds its head.
FREE, AT_LOWER, AT_UPPER, HOLDING = np.arange(4, dtype=np.int8)

FLOW_TOLERANCE = 1e-9
_HEAD_TOLERANCE = 1e-6
_MOST_STALLS = 3


def spare_head(arcs: Arcs, heads: Floats, flows: Floats) -> Floats:
    """Return how far a PRV's end is below its setting or a PSV's start above; else infinity."""
    above = np.where(arcs.sustains, heads[arcs.start] - arcs.held_head, np.inf)
    return np.where(arcs.reduces, arcs.held_head - heads[arcs.end], above) - LEAST_SLOPE * flows


def statuses_of(arcs: Arcs, heads: Floats, flows: Floats) -> Statuses:
    """Return the statuses that some heads and flows show."""
    statuses = np.where(spare_head(arcs, heads, flows) < _HEAD_TOLERANCE, HOLDING, FREE)
    statuses[flows >= arcs.upper] = AT_UPPER
    statuses[flows <= arcs.lower] = AT_LOWER
    return statuses


def reviewed(
    arcs: Arcs, statuses: Statuses, heads: Floats, flows: Floats
) -> tuple[Statuses, Floats]:
    """Return the statuses that the heads and flows call for, and the head driving each change."""
    drive = heads[arcs.start] - heads[arcs.end] - arcs.losses(flows)[0]
    spare = spare_head(arcs, heads, flows)
    holding, beyond_setting = statuses == HOLDING, spare < -_HEAD_TOLERANCE
    opens = (statuses == AT_LOWER) & (np.minimum(drive, spare) > _HEAD_TOLERANCE)
    wanted = statuses.copy()
    wanted[opens] = np.where(spare < drive, HOLDING, FREE)[opens]
    wanted[(statuses == AT_UPPER) & (drive < -_HEAD_TOLERANCE)] = FREE
    wanted[(statuses == FREE) & beyond_setting] = HOLDING
    wanted[holding & (drive < spare - _HEAD_TOLERANCE)] = FREE
    wanted[flows > arcs.upper + FLOW_TOLERANCE] = AT_UPPER
    wanted[(flows < arcs.lower - FLOW_TOLERANCE) | (holding & beyond_setting)] = AT_LOWER
    wanted[arcs.lower == arcs.upper] = AT_LOWER
    return wanted, np.abs(drive) * (wanted != statuses)


class CycleGuard:
    """Lets all statuses change at once while that leaves fewer wrong, and otherwise only one."""

    def __init__(self) -> None:
        self._fewest = np.inf
        self._tries = 0
        self._visits: dict[bytes, int] = {}

    def changes(self, statuses: Statuses, wrong: Indices, ready: Indices) -> Indices:
        """Return the arcs to change. On each return to the same statuses, it is another one."""
        self._tries = 0 if len(wrong) < self._fewest else self._tries + 1
        self._fewest = min(self._fewest, len(wrong))
        if self._tries <= _MOST_STALLS:
            return ready
        visits = self._visits.get(statuses.tobytes(), 0)
        self._visits[statuses.tobytes()] = visits + 1
        return np.roll(wrong, -visits - np.searchsorted(wrong, ready[0]))[:1]
