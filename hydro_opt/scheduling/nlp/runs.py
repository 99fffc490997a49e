"""One link's runs: laying them out from duties, and mending them to keep its limits."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.problem.switching_history import day_of, starts_left
from hydro_opt.scheduling.nlp.timetable import Timetable

# The first slot and the number of slots of a run or a rest. It may wrap round the horizon.
Stretch = tuple[int, int]

# Running early or late by a second at the worst time counts as this many seconds at the mean price.
_STRAYING = 1.5


class Runs:
    """Works on rows that say in which slots one decision is on."""

    def __init__(self, timetable: Timetable, link: int) -> None:
        self._timetable, self._link, self._decision = timetable, link, timetable.decisions[link]
        self.past, self._lengths = self._decision.past, timetable.lengths
        self._clock = np.append(0, np.tile(self._lengths, 2).cumsum())
        prices = timetable.problem.billing.prices.get(self._decision.link)
        self._prices = prices.at(timetable.edges[:-1]) if prices else np.zeros(len(self._lengths))

    def stretches(self, on: Flags) -> list[Stretch]:
        """Return the runs and rests. A horizon that repeats has none if nothing switches."""
        switches = np.flatnonzero(on != np.roll(on, 1)).tolist()
        if self.past:
            edges = sorted({0, *switches, len(on)})
        else:
            edges = [*switches, *(len(on) + first for first in switches[:1])]
        return [(first, end - first) for first, end in pairwise(edges)]

    def continues(self, on: Flags, stretch: Stretch) -> bool:
        """Whether a stretch began before the horizon."""
        return self.past is not None and stretch[0] == 0 and bool(on[0]) == self.past.on

    def goes_on(self, stretch: Stretch) -> bool:
        """Whether a stretch goes on beyond the horizon."""
        return self.past is not None and sum(stretch) == len(self._lengths)

    def laid_out(self, duties: Floats) -> Flags:
        """Run for each period's share of its time, beside the busier of its neighbours."""
        on, owed = np.zeros(len(self._lengths), bool), 0.0
        # With a past, the last run is put at the end, where it may be of any length.
        earlier, later = (self.past.on, 1.0) if self.past else (duties[-1], duties[0])
        following = [*duties[1:], later]
        for t, (first, last) in enumerate(pairwise(self._timetable.cuts.tolist())):
            length = float(self._lengths[first:last].mean())
            owed += duties[t] * (last - first) * length
            count = int(np.clip(round(owed / length), 0, last - first)) * bool(duties[t])
            count = last - first if duties[t] == 1 else count
            before = float(on[first - 1] if t else earlier)
            start = first if before >= following[t] else last - count
            on[start : start + count] = True
            owed -= count * length
        return np.asarray(on & self._timetable.available[self._link])

    def seconds(self, stretch: Stretch) -> int:
        """Return how long a stretch lasts."""
        return int(self._clock[sum(stretch)] - self._clock[stretch[0]])

    def shortest(self, on: bool) -> int:
        """Return the seconds that a run, or else a rest, must last."""
        return self._decision.min_on if on else self._decision.min_off

    def starts(self, on: Flags) -> list[int]:
        """Return the times of the starts."""
        starting = on & ~self._timetable.before(self._link, on)
        return list(self._timetable.edges[:-1][starting].tolist())

    def may_start(self, on: Flags, slot: int) -> bool:
        """Whether the day of a slot has a start to spare."""
        if (most := self._decision.max_starts) is None:
            return True
        day = day_of(int(self._timetable.edges[slot]), self.past)
        made = sum(day_of(time, self.past) == day for time in self.starts(on))
        return made < starts_left(most, day, self.past)

    def faults(self, on: Flags) -> int:
        """Count the starts too many, and the runs and rests too short."""
        return self._timetable.faults(self._link, on)

    def mended(self, wanted: Flags) -> Flags:
        """Join, stretch or drop runs until no fault is left, each time with the least harm."""
        timetable = self._timetable
        on: Flags = wanted & timetable.available[self._link] | timetable.required[self._link]
        while faults := self.faults(on):
            changed = (row for row in self._changes(on) if timetable.allows(self._link, row))
            ranked = sorted(changed, key=lambda row: self._harm(row, wanted))
            if (better := next((row for row in ranked if self.faults(row) < faults), None)) is None:
                return np.array(timetable.required[self._link])
            on = better
        return on

    def _changes(self, on: Flags) -> Iterator[Flags]:
        """Yield rows with a stretch lengthened, dropped, or shared among its like neighbours."""
        each = self.stretches(on)
        for number, (first, count) in enumerate(each):
            state = bool(on[first])
            before, after = each[number - 1][1], each[(number + 1) % len(each)][1]
            if self.past:
                before, after = before * bool(first), after * (first + count < len(on))
            gone = flipped(on, first, count, not state)
            yield gone
            if len(each) > (1 if self.past else 2):
                for early in {0, count * after // (before + after), count}:
                    row = flipped(gone, first - before, early, state)
                    yield flipped(
                        row, first + count + after - (count - early), count - early, state
                    )
            lacking = self.shortest(state) - self.seconds((first, count))
            if lacking > 0:
                more = -(-lacking // int(self._lengths[first]))
                yield from (flipped(on, first - n, count + more, state) for n in (0, more))

    def _harm(self, on: Flags, wanted: Flags) -> float:
        """Return what a row adds to the bill, and by how much it strays, both in seconds."""
        surplus = (on.astype(float) - wanted) * self._lengths
        ahead, mean = surplus.cumsum(), float(np.abs(self._prices).mean())
        dearer = float(surplus @ self._prices) / mean - ahead[-1] if mean else 0.0
        straying = np.abs(ahead).max() + np.abs(ahead).mean() + abs(ahead[-1])
        return float(dearer + _STRAYING * straying / 2)


def flipped(on: Flags, first: int, count: int, state: bool) -> Flags:
    """Return a row with some slots in a state. They may pass either end of the horizon."""
    row = on.copy()
    row[np.arange(first, first + count) % len(on)] = state
    return row
