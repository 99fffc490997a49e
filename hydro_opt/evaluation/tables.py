"""The limits on tanks and pressures, as the tables that the search works with."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from hydro_opt.epanet.outputs import PressureBound
from hydro_opt.evaluation import scoring
from hydro_opt.network.arrays import Floats
from hydro_opt.problem.outputs import Quantity
from hydro_opt.problem.problem import CUT_OFF_PRESSURE, Problem

_MOST_ZONES = 24
# The search uses this share of the replay's tolerances, and leaves the rest to rounding.
TOLERANCE_USED = 0.1
_CLEARANCE = 1.1


class TankTable:
    """The tanks: their extreme levels, the volumes there, and `limits` as `scoring` reads them."""

    def __init__(self, problem: Problem, initial_volumes: Floats) -> None:
        self._tanks = tanks = problem.network.tanks
        self.count = len(tanks)
        self._offsets = initial_volumes - [tank.volume(tank.initial_level) for tank in tanks]
        self.bottoms = np.array([tank.min_level for tank in tanks])
        self.tops = np.array([tank.max_level for tank in tanks])
        self.empty, self.full = self._volumes_at(self.bottoms), self._volumes_at(self.tops)
        self.capacities = np.maximum(self.full - self.empty, 1e-6)
        self.areas = self.capacities / np.maximum(self.tops - self.bottoms, 1e-6)
        lowest, highest = _searched(problem, "level")
        finals, _ = _searched(problem, "final level")
        self.may_fill = np.array([tank.id not in highest for tank in tanks], dtype=bool)
        self.limits = table = np.empty((self.count, 5))
        table[:, scoring.FLOOR] = self.empty
        table[:, scoring.LOWEST] = self._volumes_at(self._each(lowest)) - 1e-9 * self.capacities
        below_top = self._volumes_at(self._each(highest))
        table[:, scoring.HIGHEST] = np.where(self.may_fill, np.inf, below_top)
        last = self._each(finals)
        table[:, scoring.FINAL] = np.where(last > self.bottoms, self._volumes_at(last), -np.inf)
        # A m3 means more to a small tank, and may be dearer to get there.
        table[:, scoring.WEIGHT] = (self.capacities.max(initial=0.0) / self.capacities) ** 0.25

    def inside(self, levels: Floats, share: float) -> Floats:
        """Keep levels a share of their range from the top and floor, where links would shut."""
        inset = share * (self.tops - self.bottoms)
        return levels.clip(self.bottoms + inset, self.tops - inset)

    def levels_at(self, volumes: Floats) -> Floats:
        """Return the levels for some rows of volumes."""
        ladder = np.linspace(self.bottoms, self.tops, 21)
        filled = np.array([self._volumes_at(levels) for levels in ladder])
        columns = [np.interp(*tank) for tank in zip(volumes.T, filled.T, ladder.T, strict=True)]
        return np.array(columns).T.reshape(volumes.shape)

    def _each(self, levels: Mapping[str, float]) -> Floats:
        return np.array([levels.get(tank.id, tank.min_level) for tank in self._tanks])

    def _volumes_at(self, levels: Floats) -> Floats:
        tanks = zip(self._tanks, levels.tolist(), strict=True)
        volumes: Floats = self._offsets + [tank.volume(level) for tank, level in tanks]
        return volumes


def _searched(problem: Problem, quantity: Quantity) -> tuple[dict[str, float], dict[str, float]]:
    """Return the lowest and the highest that the search allows, at the elements that have them."""
    lowest: dict[str, float] = {}
    highest: dict[str, float] = {}
    for bound in problem.bounds(quantity):
        slack = TOLERANCE_USED * bound.tolerance
        if bound.low > -np.inf:
            lowest[bound.element] = max(bound.low - slack, lowest.get(bound.element, -np.inf))
        if bound.high < np.inf:
            # A level stays clear of its limit, which may be the top, where EPANET shuts the inlet.
            high = bound.high + (-_CLEARANCE * bound.tolerance if quantity == "level" else slack)
            highest[bound.element] = min(high, highest.get(bound.element, np.inf))
    return lowest, highest


def gauges_of(problem: Problem, zones: tuple[int, ...]) -> list[PressureBound]:
    """Return a gauge for each junction with demand or a limit. The smallest zones share one."""
    network = problem.network
    lowest, highest = _searched(problem, "pressure")
    limited = lowest.keys() | highest.keys()
    watched = [
        (junction.id, zone)
        for junction, zone in zip(network.junctions, zones, strict=False)
        if junction.has_demand or junction.id in limited
    ]
    by_size = Counter(zone for _, zone in watched).most_common()
    number = {zone: min(rank, _MOST_ZONES - 1) for rank, (zone, _) in enumerate(by_size)}
    return [
        PressureBound(
            junction,
            number[zone],
            max(CUT_OFF_PRESSURE + 1, lowest.get(junction, -np.inf)),
            highest.get(junction, np.inf),
        )
        for junction, zone in watched
    ]
