"""One link's runs: laying them out from duties, and mending them to keep its limits."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hydro_opt.epanet.trace import Flags, Floats
from hydro_opt.network.operation import DAY
from hydro_opt.scheduling.nlp.timetable import Timetable

# The first slot and the number of slots of a run or a rest. It may pass the end of the horizon.
Stretch = tuple[int, int]

# Running early or late by a second at the worst time counts as this many seconds at the mean price.
_STRAYING = 1.5


def stretches(on: Flags) -> list[Stretch]:
    """Return the runs and rests of a horizon that repeats. There are none if nothing switches."""
    switches = np.flatnonzero(on != np.roll(on, 1)).tolist()
    return [(a, b - a) for a, b in pairwise([*switches, *(len(on) + s for s in switches[:1])])]


class Runs:
    """Works on rows that say in which slots one decision is on."""

    def __init__(self, timetable: Timetable, link: int) -> None:
        self._timetable, self._decision = timetable, timetable.decisions[link]
        self._available, self._lengths = timetable.available[link], timetable.lengths
        self._clock = np.append(0, np.tile(self._lengths, 2).cumsum())
        prices = timetable.problem.billing.prices.get(self._decision.link)
        self._prices = prices.at(timetable.edges[:-1]) if prices else np.zeros(len(self._lengths))

    def laid_out(self, duties: Floats) -> Flags:
        """Run for each period's share of its time, beside the busier of its neighbours."""
        on, owed = np.zeros(len(self._lengths), bool), 0.0
        for t, (first, last) in enumerate(pairwise(self._timetable.cuts.tolist())):
            length = float(self._lengths[first:last].mean())
            owed += duties[t] * (last - first) * length
            count = int(np.clip(round(owed / length), 0, last - first)) * bool(duties[t])
            count = last - first if duties[t] == 1 else count
            before = float(on[first - 1]) if t else duties[-1]
            start = first if before >= duties[(t + 1) % len(duties)] else last - count
            on[start : start + count] = True
            owed -= count * length
        on[~self._available] = False
        return on

    def seconds(self, stretch: Stretch) -> int:
        """Return how long a stretch lasts."""
        return int(self._clock[sum(stretch)] - self._clock[stretch[0]])

    def shortest(self, on: bool) -> int:
        """Return the seconds that a run, or else a rest, must last."""
        return self._decision.min_on if on else self._decision.min_off

    def spare_starts(self, on: Flags) -> Floats:
        """Return for each day how many more starts it may have."""
        timetable, most = self._timetable, self._decision.max_starts
        days = timetable.edges[:-1][on & ~np.roll(on, 1)] // DAY
        starts = np.bincount(days, minlength=-(-timetable.problem.duration // DAY))
        return np.asarray((np.inf if most is None else float(most)) - starts)

    def faults(self, on: Flags) -> int:
        """Count the starts too many, and the runs and rests too short."""
        short = sum(self.seconds(each) < self.shortest(on[each[0]]) for each in stretches(on))
        return short + int(-self.spare_starts(on).clip(max=0).sum())

    def mended(self, wanted: Flags) -> Flags:
        """Join, stretch or drop runs until no fault is left, each time with the least harm."""
        on = wanted
        while faults := self.faults(on):
            changed = (row for row in self._changes(on) if not (row & ~self._available).any())
            ranked = sorted(changed, key=lambda row: self._harm(row, wanted))
            on = next((row for row in ranked if self.faults(row) < faults), np.zeros_like(on))
        return on

    def _changes(self, on: Flags) -> Iterator[Flags]:
        """Yield rows with a stretch lengthened, dropped, or shared among its like neighbours."""
        each = stretches(on)
        for number, (first, count) in enumerate(each):
            state = bool(on[first])
            before, after = each[number - 1][1], each[(number + 1) % len(each)][1]
            gone = flipped(on, first, count, not state)
            yield gone
            if len(each) > 2:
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
