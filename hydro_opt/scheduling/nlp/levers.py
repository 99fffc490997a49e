"""The small changes that a plan allows, each with its effect as EPANET measures it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from random import Random

import numpy as np

from hydro_opt.epanet.rig_steps import State
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.nlp.bench import Bench
from hydro_opt.scheduling.nlp.runs import Runs, Stretch
from hydro_opt.scheduling.nlp.trial import Trial

# Rates and readings.
Sample = tuple[Floats, Floats]

# At a reach of an hour, a setting may move by this share of its range.
_RANGE_AN_HOUR = 0.3
_MOST_MISSED_STEPS, _MOST_NEW_RUNS = 6, 300
# A tank that takes more than these m3/s is sampled at least these metres under its top.
_SPILLING, _HAIR = 1e-5, 1e-4


@dataclass(frozen=True, eq=False)
class Flip:
    """Puts a link into its other state for up to `most` slots, from the edge `slot` in a `sense`.

    That moves a switch, or with `least` above 0 makes a new run or rest of at least so many slots.
    It begins with `step`. `before` and `after` are what EPANET finds without it and with it.
    """

    link: int
    slot: int
    sense: int
    least: int
    most: int
    seconds: int
    step: int
    before: Sample
    after: Sample

    @property
    def gain(self) -> Floats:
        """What each slot adds to the totals."""
        return (self.after[0] - self.before[0]) * self.seconds


@dataclass(frozen=True, eq=False)
class Turn:
    """Adds up to `change` to a setting in a period, and so `effect` to each of some steps."""

    link: int
    period: int
    change: float
    seconds: Floats
    effect: Sample


def sound(sample: Sample) -> bool:
    """Whether a sample's solve converged, which the first gauge tells."""
    return bool(sample[1][0] < 0)


class Sampler:
    """Solves the steps of one trial again, with something changed."""

    def __init__(self, bench: Bench, trial: Trial) -> None:
        self.bench, self.trial, self.timetable = bench, trial, bench.timetable
        # EPANET may leave a full tank's inlet open in a run, and shut it in a single solve.
        self._full = trial.steps.levels[:-1] >= bench.storage.brims - _HAIR / 100
        self._spills = (self._full & (trial.rates[:, : self._full.shape[1]] > _SPILLING)).any(0)

    def slot_of(self, step: int) -> int:
        """Return the slot in which a step begins."""
        edges = self.timetable.edges[:-1]
        return int(edges.searchsorted(self.trial.steps.times[step], side="right")) - 1

    def commands(self, step: int) -> dict[str, float]:
        """Return what the scheduled links are told in a step."""
        return self.bench.commands(self.trial.plan, self.slot_of(step))

    def solve(self, state: State, commands: dict[str, float]) -> Sample:
        """Return the rates and readings in a state."""
        solve = self.bench.solve(state, commands)
        if not solve.sound.all():  # from fresh flows it may converge
            solve = self.bench.solve(state, commands)
        return self.bench.rates(solve)[0], self.bench.readings(solve)[0]

    def sample(
        self, step: int, told: dict[str, float] | None = None, full: tuple[int, ...] = ()
    ) -> Sample:
        """Return a step's sample, with some links told otherwise, or with some tanks full."""
        key, trial = (step, tuple((told or {}).items()), full), self.trial
        if key not in trial.samples:
            state = trial.state(step)
            spilling = self._spills & self._full[step]
            levels = state.levels - _HAIR * spilling
            levels[list(full)] = self.bench.storage.brims[list(full)]
            commands = self.commands(step) | (told or {})
            rates, _ = trial.samples[key] = self.solve(replace(state, levels=levels), commands)
            rates[: len(levels)][spilling] = rates[: len(levels)][spilling].clip(max=0)
        return trial.samples[key]

    def flips(self, reach: float, new_runs: bool) -> list[Flip]:
        """Return the flips of up to `reach` seconds, sampled in order of time for speed."""
        links = (n for n in range(len(self.timetable.decisions)) if n not in self.timetable.taps)
        places = [place for link in links for place in self._places(link, reach, new_runs)]
        new = [place for place in places if place[3]]
        if len(new) > _MOST_NEW_RUNS:
            random = Random(self.bench.rig.solves)
            places = [place for place in places if not place[3]] + random.sample(
                new, _MOST_NEW_RUNS
            )
        flips = (self._flip(*place) for place in sorted(places, key=lambda p: (p[1], p[2])))
        return [flip for flip in flips if sound(flip.after)]

    def turns(self, reach: float) -> Iterator[Turn]:
        """Yield a turn down and a turn up for each setting that is in use."""
        timetable, plan = self.timetable, self.trial.plan
        slots = [self.slot_of(step) for step in range(len(self.trial.rates))]
        for link, decision in enumerate(timetable.decisions):
            low, high = decision.setting_range or (0.0, 0.0)
            most = (high - low) * _RANGE_AN_HOUR * reach / HOUR
            for period, setting in enumerate(plan.settings[link].tolist() if most else ()):
                seconds = self.trial.overlaps(*timetable.periods[period : period + 2])
                seconds *= plan.on[link, slots]
                step = int(seconds.argmax())
                for other in (max(low, setting - most), min(high, setting + most)):
                    if seconds.any() and other != setting:
                        after = self.sample(step, timetable.commands(link, True, other))
                        before = self.sample(step)
                        effect = after[0] - before[0], after[1] - before[1]
                        if sound(before) and sound(after):
                            yield Turn(link, period, other - setting, seconds, effect)

    def _places(self, link: int, reach: float, new_runs: bool) -> Iterator[tuple[int, ...]]:
        """Yield each flip as its link, slot, sense, and least and most slots."""
        timetable, on = self.timetable, self.trial.plan.on[link]
        spans = (runs := Runs(timetable, link)).stretches(on)
        for number, (slot, count) in enumerate(spans):
            ways = [(slot, 1, count), (slot or len(on), -1, spans[number - 1][1])]
            if runs.past and not slot:
                ways = [] if runs.continues(on, (slot, count)) else ways[:1]
            for edge, sense, room in ways:
                wanted = min(room, self._slots(edge, sense, reach))
                if most := self._extent(link, edge, sense, wanted):
                    yield link, edge, sense, 0, most
        if runs.past:
            yield from self._last_switch(link, runs, spans[-1], reach)
        for slot in self._openings() if new_runs and link not in self.bench.balky else ():
            if runs.may_start(on, slot):
                yield from self._new_run(link, runs, spans, slot, reach)

    def _last_switch(
        self, link: int, runs: Runs, last: Stretch, reach: float
    ) -> Iterator[tuple[int, ...]]:
        """Yield a stop or a start just before the end of a horizon that does not repeat."""
        on, end = self.trial.plan.on[link], sum(last)
        length = int(self.timetable.lengths[last[0]])
        keep = 0 if runs.continues(on, last) else -(-runs.shortest(on[-1]) // length)
        most = self._extent(link, end, -1, min(last[1] - keep, self._slots(end, -1, reach)))
        if most and (on[-1] or (link not in self.bench.balky and runs.may_start(on, end - 1))):
            yield link, end, -1, int(not on[-1]), most

    def _new_run(
        self, link: int, runs: Runs, spans: list[Stretch], slot: int, reach: float
    ) -> Iterator[tuple[int, ...]]:
        on, length = self.trial.plan.on[link], int(self.timetable.lengths[slot])
        least, keep = (
            max(1, -(-runs.shortest(state) // length)) for state in (not on[slot], on[slot])
        )
        behind = ahead = len(on)
        if spans:
            around = min(spans, key=lambda each: (slot - each[0]) % len(on))
            behind = (slot - around[0]) % len(on)
            ahead = around[1] - behind + keep * runs.goes_on(around)
            behind += keep * runs.continues(on, around)
        wanted = min(ahead - keep, max(least, self._slots(slot, 1, reach)))
        if behind >= keep and (most := self._extent(link, slot, 1, wanted)) >= least:
            yield link, slot, 1, least, most

    def _openings(self) -> list[int]:
        """Return where a new run may begin: with a period, or with a step that misses a limit."""
        limits = [not gauge.price for gauge in self.bench.gauges]
        worst = self.trial.readings[:, limits].max(axis=1)
        missed = (
            step for step in np.argsort(-worst)[:_MOST_MISSED_STEPS].tolist() if worst[step] > 0
        )
        return sorted({*self.timetable.cuts[:-1].tolist(), *map(self.slot_of, missed)})

    def _slots(self, edge: int, sense: int, reach: float) -> int:
        """Return the slots within reach of an edge, and within one period."""
        timetable, slot = self.timetable, edge - (sense < 0)
        end = timetable.cuts[timetable.period_of[slot] + (sense > 0)]
        return int(min(abs(end - edge), max(1, reach // timetable.lengths[slot])))

    def _extent(self, link: int, edge: int, sense: int, most: int) -> int:
        """Return how many slots from an edge are of one length, and leave a link free to choose."""
        timetable = self.timetable
        slots = edge - (sense < 0) + sense * np.arange(max(most, 0))
        slots = slots[(slots >= 0) & (slots < len(timetable.lengths))]
        alike = timetable.lengths[slots] == timetable.lengths[slots[:1]]
        free = timetable.available[link, slots] & ~timetable.required[link, slots]
        return int((alike & free).cumprod().sum())

    def _flip(self, link: int, edge: int, sense: int, least: int, most: int) -> Flip:
        timetable, trial, slot = self.timetable, self.trial, edge - (sense < 0)
        start, end = sorted(timetable.edges[[edge, edge + sense * most]].tolist())
        step = int(trial.overlaps(start, end).argmax())
        setting = timetable.setting(trial.plan, link, slot)
        told = timetable.commands(link, not trial.plan.on[link, slot], setting)
        before, after = self.sample(step), self.sample(step, told)
        if not sound(before):
            before = after[0], trial.readings[step]
        first = trial.step_at(int(timetable.edges[edge]))
        return Flip(
            link, edge, sense, least, most, int(timetable.lengths[slot]), first, before, after
        )
