"""The times at which links may switch, their states, and the schedule that a plan stands for.

A *plan* has a row for each decision and a column for each slot. An entry is a state: 0 for closed,
or the number of one of the link's settings.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hydro_opt.formulations.system.periods import held_until, into_day
from hydro_opt.network.operation import DAY
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.problem.problem import Decision, Problem
from hydro_opt.scheduling.testbed.slots import Slots, grid_of

Plan = NDArray[np.int64]

_SETTINGS_IN_A_RANGE = 3


class Timetable(Slots):
    """`cuts` are the slots that begin periods.

    With `whole_periods` each period is one slot. Otherwise the last slot of each day is a period of
    its own, so that a start is counted on the right day.
    """

    def __init__(self, problem: Problem, period: int, whole_periods: bool) -> None:
        self.grid, duration = grid_of(problem), problem.duration
        super().__init__(problem, [*(problem.periods or range(0, duration, self.grid)), duration])
        self.cuts = list(range(len(self.edges))) if problem.periods else self._cuts(period)
        if whole_periods:
            super().__init__(problem, self.edges[self.cuts])
            self.cuts = list(range(len(self.cuts)))
        midnights = range(DAY - into_day(problem), duration, DAY)
        days = self.edges.searchsorted([*range(DAY, duration, DAY), *midnights, duration])
        self.cuts = sorted({*self.cuts, *days.tolist(), *(days - 1).tolist()})
        self.slots = len(self.lengths)
        self.settings = [_settings(decision, problem) for decision in problem.decisions]
        self._commands = [
            [self._commands_of(link, state) for state in range(len(settings) + 1)]
            for link, settings in enumerate(self.settings)
        ]

    def states_in(self, first: int, last: int) -> list[range]:
        """Return the states that each link may be in throughout some slots."""
        must, may = (each[:, first:last] for each in (self.required, self.available))
        links = zip(self.settings, map(all, must), map(all, may), strict=True)
        return [range(required, 1 + len(settings) * free) for settings, required, free in links]

    def slot_at(self, time: float) -> int:
        """Return the slot that begins nearest to a time."""
        return int(np.interp(time, self.edges, np.arange(len(self.edges))) + 0.5 + 1e-6)

    def schedule(self, plan: Plan) -> Schedule:
        """Return the schedule that a plan stands for, without the bypasses."""
        runs = []
        for decision, settings, row in zip(
            self.problem.decisions, self.settings, plan, strict=True
        ):
            for first, last in pairwise([0, *changes(row[None]), self.slots]):
                if row[first]:
                    start, end = self.edges[[first, last]].tolist()
                    runs.append(Run(decision.link, start, end, settings[row[first] - 1]))
        return Schedule(tuple(decision.link for decision in self.problem.decisions), tuple(runs))

    def plan(self, schedule: Schedule) -> Plan:
        """Return the plan that is nearest to a schedule."""
        plan = np.zeros(self.available.shape, np.int64)
        for row, decision, settings in zip(
            plan, self.problem.decisions, self.settings, strict=True
        ):
            for run in schedule.runs_of(decision.link):
                gaps = [abs((setting or 1.0) - (run.setting or 1.0)) for setting in settings]
                row[self.slot_at(run.start) : self.slot_at(run.end)] = 1 + np.argmin(gaps)
        return np.maximum(plan * self.available, self.required)

    def commands(self, states: Sequence[int]) -> dict[str, float]:
        """Return what the rig must be told for each decision to be in a state."""
        pairs = zip(self._commands, states, strict=True)
        return {link: value for own, state in pairs for link, value in own[state].items()}

    def _commands_of(self, number: int, state: int) -> dict[str, float]:
        link, duration = self.problem.decisions[number].link, self.problem.duration
        runs = (Run(link, 0, duration, self.settings[number][state - 1]),) if state else ()
        return {link: command for link, _, command in self.timers(Schedule((link,), runs))}

    def _cuts(self, period: int) -> list[int]:
        """Cut where prices or availability change, and at each multiple of `period` in the day."""
        problem = self.problem
        times = {start for prices in problem.billing.prices.values() for start in prices.starts}
        times.update((*range(0, problem.duration, DAY), problem.duration))
        cuts = set(map(self.slot_at, times))
        for decision in problem.decisions:
            for start, end in decision.unavailable:
                cuts.update((start // self.grid, int(self.edges.searchsorted(end))))
            cuts.add(int(self.edges[:-1].searchsorted(held_until(decision))))
        for first, last in pairwise(sorted(cuts)):
            start, end = self.edges[[first, last]].tolist()
            following = start + period - (start + into_day(problem)) % period
            cuts.update(map(self.slot_at, range(following, end, period)))
        return sorted(cuts)


def changes(plan: Plan) -> list[int]:
    """Return the slots in which any row of a plan differs from the slot before."""
    return [int(slot) + 1 for slot in np.flatnonzero((plan[:, 1:] != plan[:, :-1]).any(axis=0))]


def _settings(decision: Decision, problem: Problem) -> tuple[float | None, ...]:
    """Return the settings at which a link is sampled, the usual or the highest last."""
    if decision.setting_range is None:
        return (decision.setting,)
    low, high = decision.setting_range
    for source in problem.sources:
        rates = {rate for rate in source.rates if rate and low <= rate <= high}
        if source.valve == decision.link and rates:
            return tuple(sorted(rates))
    for delivery in problem.deliveries:
        if delivery.valve == decision.link:
            least = max(delivery.min_flow or 0.0, -(delivery.max_flow or 0.0))
            low = min(max(low, least), high)
    settings = np.unique(np.linspace(low, high, _SETTINGS_IN_A_RANGE + (low == 0)))
    return tuple(filter(None, settings.tolist()))
