"""The graph for correcting a plan: its own run, and the changes to it that are within reach.

Periods are also cut where the plan switches. Each sample is a run over the period, so it has in it
all that EPANET does there: tanks that fill, controls and rules that act, and its own time steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from scipy.ndimage import maximum_filter1d

from hydro_opt.epanet.rig_steps import State
from hydro_opt.formulations.zone_flow.graph import Arc, Mode, Period
from hydro_opt.network.arrays import Floats
from hydro_opt.scheduling.flow.laboratory import Laboratory, Sample, Trial
from hydro_opt.scheduling.flow.slopes import slopes_of
from hydro_opt.scheduling.flow.timetable import Plan, changes

# Shares of a tank's range: over which slopes are taken, and that is kept clear under its top.
_NUDGE, _CLEAR = 0.01, 0.002
# A cubic metre that one tank passes on to another changes two totals by one each.
_STEEPEST = 2.5
# Each move risks the model's error, so it must gain this share of the cost that it moves: the
# second while the aim is to get inside the limits.
_FRICTION = (0.003, 0.1)


@dataclass(frozen=True)
class Reach:
    """How far a correction may go: by `slots` for each switch, and as long for any new run or rest.

    Those are allowed where a gauge is above its limit, and with `anywhere` in all periods. The
    model aims to pass each limit that is missed by `overshoot` times the miss.
    """

    slots: int
    anywhere: bool = False
    overshoot: float = 0.0


def vicinity(laboratory: Laboratory, trial: Trial, reach: Reach) -> Iterator[Period]:
    """Sample each period of a trial's run."""
    timetable, width = laboratory.timetable, 2 * reach.slots + 1
    # At the ends of a horizon that does not repeat, every state is near.
    beyond = "wrap" if laboratory.terms.repeats else "constant"
    near = [
        maximum_filter1d(row == np.arange(1 + highest)[:, None], width, mode=beyond, cval=1)
        for row, highest in zip(trial.plan, laboratory.flat_out, strict=True)
    ]
    cuts = sorted({*timetable.cuts, *changes(trial.plan)})
    stretches = [_Stretch(laboratory, trial, reach, *slots) for slots in pairwise(cuts)]
    for stretch, following in zip(stretches, [*stretches[1:], None], strict=True):
        period = stretch.period([states[:, stretch.first : stretch.last] for states in near])
        least = following.least_volumes() if following else 0.0
        yield replace(period, floors=np.maximum(period.floors, least))


class _Stretch:
    """A period in which the plan holds every link in one state."""

    def __init__(
        self, laboratory: Laboratory, trial: Trial, reach: Reach, first: int, last: int
    ) -> None:
        self.laboratory, self.trial, self.reach = laboratory, trial, reach
        self.first, self.last, self.states = first, last, trial.plan[:, first]
        self.edges = laboratory.timetable.edges[first : last + 1].tolist()
        self.start, self.end = self.edges[0], self.edges[-1]
        self.run = laboratory.part(trial.steps, self.start, self.end)
        self.usual = laboratory.timetable.commands(self.states.tolist())
        self.base = self._as_planned(self.run.origin)

    def period(self, near: list[Plan]) -> Period:
        laboratory, storage = self.laboratory, self.laboratory.storage
        totals, readings = laboratory.sample(self.run, still=False)
        missed = (readings > 0) & (laboratory.terms.peak_prices == 0)
        anywhere = self.reach.anywhere or bool(missed.any())
        slopes, reading_slopes = slopes_of(
            laboratory, self.run.origin, self.base, self._as_planned, _NUDGE, _STEEPEST
        )
        return Period(
            self.start,
            self.end,
            self.last - self.first > 1,
            [list(self._arcs(links, near, anywhere)) for links in laboratory.terms.stations],
            storage.volumes(self.run.levels[0]),
            totals,
            slopes,
            readings + self.reach.overshoot * readings * missed,
            reading_slopes,
            -np.eye(*slopes.shape),
            *self._bounds(),
            *(frozenset() if anywhere else self._far_from(way) for way in (1, -1)),
        )

    def _far_from(self, way: int) -> frozenset[int]:
        """Return the links that have no start (1), or no stop (-1), within reach of the period."""
        slots = np.arange(self.first - self.reach.slots - 1, self.last + self.reach.slots + 1)
        at_an_end = slots[0] < 0 or slots[-1] >= self.laboratory.timetable.slots
        if at_an_end and not self.laboratory.terms.repeats:
            return frozenset()
        switches = np.diff(np.sign(self.trial.plan.take(slots, axis=1, mode="wrap")))
        return frozenset(np.flatnonzero(~(switches == way).any(axis=1)).tolist())

    def _as_planned(self, state: State) -> Sample:
        steps = self.laboratory.rig.stretch(state, [(self.end, self.usual)])
        return self.laboratory.sample(steps, still=False)

    def _bounds(self) -> tuple[Floats, Floats]:
        """Return the floors and ceilings, with room for what the levels do within the period."""
        storage, levels = self.laboratory.storage, self.run.levels
        room = self.reach.overshoot * self.trial.lack / storage.areas
        floors, ceilings = storage.bounds(self.end, np.minimum(room, 0.1 * storage.ranges))
        ends = levels[[0, -1]]
        sag = (ends.min(axis=0) - levels.min(axis=0)) * storage.areas
        floors = np.maximum(floors, storage.bounds(self.start)[0] + sag)
        # A tank that may stand empty, and does, need not be lifted off its floor.
        resting = (levels[-1] <= storage.min_levels + 1e-6) & (self.trial.lack == 0)
        # Filling shuts an inlet, which no sample of a tank that does not fill can foresee.
        clear = (levels.max(axis=0) - ends.max(axis=0) + _CLEAR * storage.ranges) * storage.areas
        ending = np.minimum(storage.volumes(levels[-1]), ceilings)
        ceilings = np.where(
            storage.may_fill, np.maximum(ending, ceilings - clear), ceilings - clear
        )
        return np.where(resting, storage.bottoms, floors), np.maximum(ceilings, floors)

    def least_volumes(self) -> Floats:
        """Return the least that each tank may begin with, for one that fills to fill still."""
        storage, run = self.laboratory.storage, self.run
        gains = np.diff(run.volumes, axis=0)
        fastest = (gains / run.seconds[:, None].clip(min=1.0)).max(axis=0)
        refused = fastest * (self.end - self.start) - gains.clip(min=0.0).sum(axis=0)
        spare = np.maximum(refused, _NUDGE * storage.tops)
        fills = storage.full(run) & (fastest > 0) & storage.may_fill
        return np.where(fills, storage.volumes(run.levels[0]) - spare, 0.0)

    def _arcs(self, links: tuple[int, ...], near: list[Plan], anywhere: bool) -> Iterator[Arc]:
        usual, (totals, readings) = tuple(self.states[list(links)].tolist()), self.base
        yield Arc(usual, self.end - self.start, 0 * totals, 0 * readings)
        for mode, slots, at_start in self._moves(links, near, anywhere):
            states = self.states.copy()
            states[list(links)] = mode
            commands = self.laboratory.timetable.commands(states.tolist())
            if at_start:
                seconds = self.edges[slots] - self.start
                legs = [(self.start + seconds, commands), (self.end, self.usual)]
            else:
                seconds = self.end - self.edges[-1 - slots]
                legs = [(self.end - seconds, self.usual), (self.end, commands)]
            steps = self.laboratory.rig.stretch(self.run.origin, legs)
            sample = self.laboratory.sample(steps, still=False)
            if steps.sound.all():
                rates = (sample[0] - totals) / seconds
                rates[-1] += _FRICTION[self.reach.overshoot > 0] * abs(rates[-1])
                yield Arc(mode, seconds, rates, sample[1] - readings)

    def _moves(
        self, links: tuple[int, ...], near: list[Plan], anywhere: bool
    ) -> Iterator[tuple[Mode, int, bool]]:
        """Yield each other mode within reach, its most slots, and whether they come first."""
        usual = self.states[list(links)]
        choices = self.laboratory.timetable.states_in(self.first, self.last)
        for mode in product(*(choices[link] for link in links)):
            changed = np.flatnonzero(usual != mode)
            within = np.array([near[link][s] for link, s in zip(links, mode, strict=True)]).min(0)
            if len(changed) and within.any():
                yield mode, int(within.sum()), bool(within[0])
            elif len(changed) == 1 and (anywhere or (usual[changed[0]] and mode[changed[0]])):
                yield mode, min(self.reach.slots, len(within)), True
