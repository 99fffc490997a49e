"""The tanks as volumes, and the margins that keep a plan inside their limits."""

from collections.abc import Iterable

import numpy as np

from hydro_opt.epanet.rig_steps import Steps
from hydro_opt.evaluation.verdict import DRY_TANK, Violation
from hydro_opt.hydraulics.curves import level_at
from hydro_opt.network.arrays import Floats
from hydro_opt.problem.problem import LEVEL_TOLERANCE, Problem

# Metres: the least room that the model leaves, and that a trial leaves under a forbidden top.
_ROOM, _UNDER_THE_TOP = 0.002, 1e-4
# Shares of a tank's range: samples for a plan keep this far from its ends.
_INSIDE = 0.02
_VOLUME_NOISE = 1e-3


class Storage:
    """Each array is by tank. Levels are in metres, and volumes count from the lowest level."""

    def __init__(self, problem: Problem) -> None:
        self._tanks, self._duration = problem.network.tanks, problem.duration
        limits = [problem.tanks[tank.id] for tank in self._tanks]
        self.initial_levels, self.min_levels, self.max_levels = (
            np.array([getattr(tank, name) for tank in self._tanks])
            for name in ("initial_level", "min_level", "max_level")
        )
        self.may_fill = np.array([limit.may_fill for limit in limits], bool)
        self.bottoms, self.tops = self.volumes(self.min_levels), self.volumes(self.max_levels)
        self.ranges = np.maximum(self.max_levels - self.min_levels, _ROOM)
        # A tank that must not fill is sampled as if it were higher, to see how far it would rise.
        highest = [t.volume_curve[-1][0] if t.volume_curve else np.inf for t in self._tanks]
        higher = np.minimum(self.max_levels + self.ranges, highest)
        self.brims = np.where(self.may_fill, self.max_levels, higher)
        self.areas = np.maximum(self.tops - self.bottoms, _VOLUME_NOISE) / self.ranges
        allowance = LEVEL_TOLERANCE * problem.network.units.length.size / 2
        self._lowest = np.array([limit.lowest for limit in limits]) - allowance
        finals = [-np.inf if limit.final is None else limit.final for limit in limits]
        self._finals = np.array(finals) - allowance
        self._highest = np.where(self.may_fill, np.inf, self.max_levels - _UNDER_THE_TOP)

    def volumes(self, levels: Floats) -> Floats:
        """Return the volumes at some levels."""
        pairs = zip(self._tanks, levels, strict=True)
        return np.array([tank.volume(level) - tank.volume(tank.min_level) for tank, level in pairs])

    def levels(self, volumes: Iterable[float]) -> list[float]:
        """Return the levels at some volumes."""
        pairs = zip(self._tanks, volumes, strict=True)
        return [level_at(tank, volume + tank.volume(tank.min_level))[0] for tank, volume in pairs]

    def inside(self, levels: Floats) -> Floats:
        """Return the nearest levels at which no tank is full or empty."""
        room = _INSIDE * self.ranges
        return levels.clip(self.min_levels + room, self.max_levels - room)

    def full(self, steps: Steps) -> Floats:
        """Return which tanks shut their inlets in a run."""
        reached: Floats = steps.levels.max(axis=0) > self.brims - _UNDER_THE_TOP
        return reached

    def bounds(self, end: int, room: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Return the least and the most volumes to plan for at a time, with more metres of room."""
        lowest = np.maximum(self._lowest, self._finals) if end == self._duration else self._lowest
        highest = np.minimum(self._highest - _ROOM - room, self.max_levels)
        highest = np.maximum(highest, self.min_levels)
        return self.volumes(np.minimum(lowest + _ROOM + room, highest)), self.volumes(highest)

    def lack(self, part: Steps, inflows: Floats) -> Floats:
        """Return the cubic metres by which a period of a run misses each tank's limits."""
        invented = np.diff(part.volumes, axis=0) - inflows * part.seconds[:, None]
        invented[invented <= 1.001 * np.abs(inflows) + _VOLUME_NOISE] = 0.0
        levels = part.levels[1:].clip(self.min_levels, self.brims)
        highest = levels.max(axis=0) + _INSIDE * self.ranges * self.full(part)
        missed = np.maximum(self._lowest - levels.min(axis=0), highest - self._highest)
        if part.times[-1] + part.seconds[-1] >= self._duration:
            missed = np.maximum(missed, self._finals - levels[-1])
        lack: Floats = missed.clip(min=0.0) * self.areas + invented.sum(axis=0)
        return lack

    def learn(self, violation: Violation) -> None:
        """Tighten a limit that the replay finds missed."""
        for number, tank in enumerate(self._tanks):
            if tank.id != violation.element:
                continue
            if violation.kind == "tanks.final":
                raised = self._finals[number] + violation.amount + _ROOM
                self._finals[number] = min(raised, tank.max_level - _UNDER_THE_TOP)
            elif violation.kind == "tanks.reserve":
                self._lowest[number] += violation.amount + _ROOM
            elif violation.kind == DRY_TANK:
                self._lowest[number] += _INSIDE * self.ranges[number]
            elif violation.kind == "tanks.may_fill":
                self._highest[number] -= _INSIDE * self.ranges[number]
