"""Keeping starts apart where EPANET does not converge on several at one instant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hydro_opt.epanet.rig_steps import Steps
from hydro_opt.network.arrays import Flags
from hydro_opt.network.curves import PowerLawCurve
from hydro_opt.network.graph import Link, Pump
from hydro_opt.scheduling.nlp.bench import Bench
from hydro_opt.scheduling.nlp.runs import Runs, flipped
from hydro_opt.scheduling.nlp.timetable import Plan

_RETRIES = 4
# Starts are moved only on a grid of at most these seconds.
_LONGEST_SLOT = 900


class Staggerer:
    """Once a run has failed at a start, the links of each of `stations` start one after another.

    EPANET starts a pump from no flow, and overshoots the more, the flatter its curve is there.
    """

    def __init__(self, bench: Bench, stations: Sequence[Sequence[int]]) -> None:
        self._bench, self._stations, self._needed = bench, stations, False
        problem = bench.problem
        self._runs = [Runs(bench.timetable, link) for link in range(len(problem.decisions))]
        self._flatness = [_flatness(problem.network.link(d.link)) for d in problem.decisions]

    def run(self, plan: Plan) -> tuple[Plan, Steps]:
        """Run a plan. While it fails at a start, move the flattest pump's, or let a twin run."""
        timetable, tried = self._bench.timetable, list[tuple[Plan, Steps]]()
        on, blamed = self._apart(plan.on) if self._needed else plan.on, None
        for _ in range(1 + _RETRIES):
            steps = self._bench.run(timetable.schedule(plan := replace(plan, on=on)))
            tried.append((plan, steps))
            failed = steps.times[steps.sound.argmin()]
            slot = int(timetable.edges[:-1].searchsorted(failed, side="right")) - 1
            starting = np.flatnonzero(
                timetable.starts(on)[:, slot] & (failed == timetable.edges[slot])
            )
            if steps.sound.all() or not len(starting) or timetable.lengths[slot] > _LONGEST_SLOT:
                break
            link = max(starting.tolist(), key=self._flatness.__getitem__)
            on, self._needed = self._apart(on), True
            if link == blamed or len(starting) == 1:
                self._relieve(on, link, slot)
            elif timetable.starts(on)[starting, slot].all():
                self._delay(on, link, slot)
            on, blamed = self._apart(on), link
        return max(tried, key=lambda pair: _soundness(pair[1]))

    def _relieve(self, on: Flags, link: int, slot: int) -> None:
        """Swap a pump's runs for those of the least busy one of its station that starts better."""
        station = next((each for each in self._stations if link in each), ())
        twins = [
            twin
            for twin in station
            if self._flatness[twin] < self._flatness[link]
            and not self._runs[twin].faults(on[link])
            and not self._runs[link].faults(on[twin])
        ]
        if twins:
            twin = min(twins, key=lambda each: on[each].sum())
            on[[link, twin]] = on[[twin, link]]
            self._bench.balky.add(link)
        else:
            self._delay(on, link, slot)

    def _apart(self, on: Flags) -> Flags:
        on = on.copy()
        for station in self._stations:
            taken: set[int] = set()
            starts = np.argwhere(self._bench.timetable.starts(on)[list(station)].T).tolist()
            for slot, number in (start for start in starts if start[0]):
                while slot in taken and self._delay(on, station[number], slot):
                    slot += 1
                taken.add(slot)
        return on

    def _delay(self, on: Flags, link: int, slot: int) -> bool:
        """Move a start, and if its run is then too short, its stop too. Say if that is allowed."""
        later = flipped(on[link], slot, 1, False)
        stop = slot + int(np.roll(on[link], -slot).argmin())
        for row in (later, flipped(later, stop, 1, True)):
            if not self._runs[link].faults(row) and self._bench.timetable.allows(link, row):
                on[link] = row
                return slot + 1 < len(row) and bool(row[slot + 1])
        return False


def _flatness(link: Link) -> float:
    curve = link.curve if isinstance(link, Pump) else None
    return curve.exponent if isinstance(curve, PowerLawCurve) else 1.0


def _soundness(steps: Steps) -> float:
    """Return until when a run converges."""
    return np.inf if steps.sound.all() else float(steps.times[steps.sound.argmin()])
