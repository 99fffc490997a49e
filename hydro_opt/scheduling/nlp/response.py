"""How the tanks carry a small change through the rest of a run."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.scheduling.nlp.levers import Flip, Sample, Sampler, Turn, sound

# A level is nudged by this share of its range. Within these metres of a level, a tank is at it.
_NUDGE, _AT = 0.015, 1e-4
_AS_GOOD_AS = 0.01
# Slopes are measured for each way of running the links if that takes at most so many solves, and
# otherwise by periods. They are measured anew once this share of the plan has changed.
_MOST_SOLVES, _STALE = 400, 0.04
# A flow under these m3/s, or under this share of its largest, says too little.
_NO_FLOW, _TRICKLE = 1e-7, 0.002
# A tank that is full again within these seconds counts as full all along.
_HOVERING = 600
# A cubic metre more in a tank that meets a limit takes at most this many away from it after.
_MOST_REBOUND = 2.0


@dataclass(frozen=True, eq=False)
class Brim:
    """A tank is full from time number `first` to `last` of a run, or else nearly so at that one.

    It turns `refused` cubic metres away, or has `room` for more. Each one more that it turns away
    takes `shift` from the totals.
    """

    tank: int
    first: int
    last: int
    refused: float
    room: float
    shift: Floats


class Slopes:
    """How the rates and readings change with the tanks' volumes. That is kept between trials."""

    def __init__(self) -> None:
        self._known: dict[object, Sample] = {}
        self._plan: Flags | None = None

    def by_step(self, sampler: Sampler) -> list[Sample]:
        """Return both matrices for each step of a trial."""
        trial, timetable = sampler.trial, sampler.timetable
        slots = [sampler.slot_of(step) for step in range(len(trial.rates))]
        periods = timetable.period_of[slots].tolist()
        keys: Sequence[object] = [
            (period, trial.plan.on[:, slot].tobytes(), *links.values())
            for period, slot, links in zip(periods, slots, trial.steps.links, strict=True)
        ]
        tanks = trial.steps.levels.shape[1]
        if coarse := len(set(keys)) * tanks > _MOST_SOLVES:
            together = -(-(periods[-1] + 1) * tanks // _MOST_SOLVES)
            keys = [period // together for period in periods]
        if self._plan is None or (self._plan != trial.plan.on).mean() > _STALE * (1 + 2 * coarse):
            self._known, self._plan = {}, trial.plan.on
        for step in np.argsort(-trial.steps.seconds, kind="stable").tolist():
            if keys[step] not in self._known:
                self._known[keys[step]] = _measured(sampler, step)
        return [self._known[key] for key in keys]


def _measured(sampler: Sampler, step: int) -> Sample:
    storage, commands = sampler.bench.storage, sampler.commands(step)
    state = sampler.trial.state(step)
    levels = storage.inside(state.levels)
    base = sampler.solve(replace(state, levels=levels), commands)
    rates, readings = (np.zeros((len(part), len(levels))) for part in base)
    for tank, nudge in enumerate(np.diag(_NUDGE * storage.ranges)):
        volume = (storage.volumes(levels + nudge) - storage.volumes(levels))[tank]
        moved = sampler.solve(replace(state, levels=levels + nudge), commands)
        if volume > 0 and sound(base) and sound(moved):
            rates[:, tank] = -_conserving((base[0] - moved[0]) / volume, tank, len(levels))
            readings[:, tank] = (moved[1] - base[1]) / volume
    return rates, readings


def _conserving(loss: Floats, tank: int, tanks: int) -> Floats:
    """Return a loss of water at one tank, scaled so that the others gain no more than that.

    Anything else is noise or a change of status, which would grow without bound along a run.
    """
    own = max(float(loss[tank]), 0.0)
    others = float(np.abs(loss[:tanks]).sum() - abs(loss[tank]))
    scaled = loss * min(1.0, own / others) if others else loss.copy()
    scaled[tank] = own
    return scaled


def brims(sampler: Sampler, reach: float) -> Iterator[Brim]:
    """Yield each time that a tank which may fill does so, or could within a reach in seconds."""
    trial, storage = sampler.trial, sampler.bench.storage
    for tank in np.flatnonzero(storage.may_fill).tolist():
        volumes, inflows = trial.totals[:, tank], trial.rates[:, tank]
        full = trial.steps.levels[:, tank] > storage.max_levels[tank] - _AT
        full[0] = False
        for first, last in _spells(trial.clock, full):
            hovers = not full[first : last + 1].all()
            full[first : last + 1] = True
            steps = slice(first, min(max(first + 1, last), len(inflows)))
            offered = max(inflows[first - 1], 0.0) * trial.steps.seconds[steps]
            spills = first < len(inflows) and inflows[first] > max(inflows[first - 1] / 2, _NO_FLOW)
            shift = (
                np.eye(trial.rates.shape[1])[tank] if spills else _shift(sampler, tank, first - 1)
            )
            shift = shift / shift[tank] if hovers else shift
            refused = (offered - np.diff(volumes)[steps]).clip(min=0).sum() / shift[tank]
            yield Brim(tank, first, last, float(refused), 0.0, shift)
        room, rising = storage.tops[tank] - volumes, np.diff(volumes) > 0
        near = room[1:] < 2 * reach * np.abs(inflows).max()
        peaks = np.append(False, rising & ~np.append(rising[1:], False) & near & ~full[1:])
        for first, last in _spells(trial.clock, peaks):
            time = first + int(np.where(peaks, room, np.inf)[first : last + 1].argmin())
            shift = _shift(sampler, tank, time - 1)
            yield Brim(tank, time, time, 0.0, float(room[time]), shift / shift[tank])


def _spells(clock: Floats, marked: Flags) -> list[tuple[int, int]]:
    """Return the first and last of each group of marked times that follow one another closely."""
    times = np.flatnonzero(marked)
    apart = (np.diff(times) > 1) & (np.diff(clock[times]) > _HOVERING)
    groups = np.split(times, np.flatnonzero(apart) + 1)
    return [(int(group[0]), int(group[-1])) for group in groups if len(group)]


def _shift(sampler: Sampler, tank: int, step: int) -> Floats:
    """Return what the totals lose for each cubic metre by which a tank is full sooner."""
    # A twin that fills with it would take its water only to hand it back.
    storage, (before, after) = sampler.bench.storage, sampler.trial.steps.levels[step : step + 2]
    twins = (
        storage.may_fill & (before < storage.brims - _AT) & (after > storage.brims - _AS_GOOD_AS)
    )
    others = tuple(twin for twin in np.flatnonzero(twins).tolist() if twin != tank)
    samples = sampler.sample(step, full=others), sampler.sample(step, full=(*others, tank))
    (filling, _), (shut, _) = samples
    least = _NO_FLOW + _TRICKLE * np.abs(sampler.trial.rates[:, tank]).max()
    if all(map(sound, samples)) and filling[tank] > least and shut[tank] < filling[tank] / 2:
        tanks = sampler.trial.steps.levels.shape[1]
        shift = _conserving((filling - shut) / filling[tank], tank, tanks)
        return shift * min(1.0, _MOST_REBOUND / float(shift[tank]))
    return np.eye(1, len(filling), tank).ravel()


class Response:
    """Follows a unit of each flip, turn and brim through a trial. Those are the columns, in order.

    A brim's unit is a cubic metre: one more that is turned away, or if the tank is full, one that
    it then lacks. `refused` is what more each full one turns away, and `totals` are at the end.
    """

    def __init__(
        self, sampler: Sampler, flips: Sequence[Flip], turns: Sequence[Turn], brims: Sequence[Brim]
    ) -> None:
        self._sampler, self._trial, self._turns = sampler, sampler.trial, turns
        self._first_turn, first_brim = len(flips), len(flips) + len(turns)
        self._tanks = self._trial.steps.levels.shape[1]
        self.totals = np.zeros((self._trial.rates.shape[1], first_brim + len(brims)))
        self.refused = {brim: np.zeros(self.totals.shape[1]) for brim in brims}
        self._flips: dict[int, list[tuple[int, Flip]]] = defaultdict(list)
        self._brims: dict[int, list[tuple[int, Brim]]] = defaultdict(list)
        for column, flip in enumerate(flips):
            self._flips[flip.step].append((column, flip))
        for column, brim in enumerate(brims, first_brim):
            for time in range(brim.first, brim.last + 1):
                self._brims[time].append((column, brim))

    def walk(self, slopes: Sequence[Sample]) -> Iterator[tuple[int, Floats, Floats]]:
        """Yield each time's number, and how its totals and its step's readings respond."""
        tanks, seconds = self._tanks, self._trial.steps.seconds
        for time in range(len(seconds) + 1):
            self._fill(time)
            seen = self._at_the_switches(time)
            if time == len(seconds):
                yield time, seen, np.zeros((0, seen.shape[1]))
                return
            readings = slopes[time][1] @ seen[:tanks]
            self._trip_controls(time)
            for column, flip in self._flips[time]:
                self.totals[:, column] += flip.gain
            drift = seconds[time] * slopes[time][0]
            # A long step must not make a tank overshoot its balance with the others.
            self.totals += drift / np.maximum(1.0, -np.diag(drift)) @ self.totals[:tanks]
            for column, turn in enumerate(self._turns, self._first_turn):
                if turn.seconds[time]:
                    self.totals[:, column] += turn.seconds[time] * turn.effect[0]
                    readings[:, column] += turn.effect[1]
            yield time, seen, readings

    def _fill(self, time: int) -> None:
        full = [brim.tank for _, brim in self._brims[time] if not brim.room]
        for column, brim in self._brims[time]:
            shift = brim.shift / (1.0 if time == brim.first else brim.shift[brim.tank])
            shift[[tank for tank in full if tank != brim.tank]] = 0.0
            if not brim.room:
                surplus = self.totals[brim.tank].copy()
                self.refused[brim] += surplus
                self.totals -= np.outer(shift, surplus)
            if time == brim.last:
                self.totals[:, column] -= shift

    def _at_the_switches(self, time: int) -> Floats:
        """Return the totals, each tank's taken at the moving switch that matters most to it."""
        seen, tanks = self.totals.copy(), self._tanks
        moves = [(column, flip) for column, flip in self._flips[time] if not flip.least]
        if not moves or not time:
            return seen
        inflows = self._trial.rates[time - 1, :tanks]
        effects = np.abs([flip.gain[:tanks] / flip.seconds for _, flip in moves])
        leaders = np.array([flip.link for _, flip in moves])[effects.argmax(axis=0)]
        for column, flip in moves:
            led = (leaders == flip.link) & (effects.max(axis=0) > 0.1 * np.abs(inflows))
            seen[:tanks, column] += led * inflows * flip.sense * flip.seconds
            seen[tanks:, column] += flip.gain[tanks:] * (flip.sense < 0)
        return seen

    def _trip_controls(self, time: int) -> None:
        """A link that a tank's level switches does so sooner as that tank is ahead."""
        trial, network = self._trial, self._sampler.bench.problem.network
        links, earlier = trial.steps.links[time], trial.steps.links[max(time - 1, 0)]
        if links == earlier:
            return
        for number, tank in enumerate(network.tanks):
            inflow, level = trial.rates[time - 1, number], trial.steps.levels[time, number]
            tripped = (
                links.get(control.action.link) != earlier.get(control.action.link)
                for control in network.controls
                if control.node == tank.id and abs(control.value - level) < _AS_GOOD_AS
            )
            if abs(inflow) > _NO_FLOW and any(tripped):
                jump = trial.rates[time] - trial.rates[time - 1]
                shift = (
                    jump
                    / max(abs(inflow), np.abs(jump[: self._tanks]).max() / 10)
                    * np.sign(inflow)
                )
                self.totals += np.outer(shift, self.totals[number])
                return
