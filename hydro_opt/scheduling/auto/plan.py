"""Plans: schedules in the form that the search changes, and the limits on their switching."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hydro_opt.epanet import codes
from hydro_opt.network.operation import DAY
from hydro_opt.study.problem import Decision, Problem
from hydro_opt.study.schedule import Run, Schedule, Span, gaps_between, repeating

# A track is one link's (time, state) changes. The first is at time 0, and neighbours differ.
# A state is CLOSED, OPEN, or a setting in the model's units.
CLOSED, OPEN = codes.SET_CLOSED, codes.SET_OPEN
Track = tuple[tuple[int, float], ...]
Plan = tuple[Track, ...]

# Where the study sets no limit on starts, more than this many a day only slow the search.
_USEFUL_STARTS = 8


@dataclass(frozen=True)
class Switch:
    """A decision as the search sees it: its states in the model's units, its times on the grid."""

    link: str
    grid: int
    duration: int
    on: float
    range: tuple[float, float] | None
    max_starts: int
    min_on: int
    min_off: int
    unavailable: tuple[Span, ...]
    start_cost: float

    def snap(self, time: float) -> int:
        """Return the nearest time at which the link may switch."""
        if time >= self.duration:
            return self.duration
        return min(self.duration, max(0, round(time / self.grid)) * self.grid)

    def setting(self, value: float) -> float:
        """Return the nearest allowed setting that a file states exactly in a few digits."""
        if self.range is None:
            return self.on
        low, high = self.range
        return min(high, max(low, round(value, 3 - math.floor(math.log10(high - low)))))

    def spans(self, track: Track) -> list[Span]:
        """Return the unbroken stretches during which the link is open."""
        edges: list[int] = []
        for time, state in track:
            if (state != CLOSED) != len(edges) % 2:
                edges.append(time)
        edges.append(self.duration)
        return list(zip(edges[::2], edges[1::2], strict=False))

    def starts(self, track: Track) -> list[int]:
        """Return the times of the starts, with the horizon repeating."""
        before = track[-1][1]
        times = []
        for time, state in track:
            if before == CLOSED and state != CLOSED:
                times.append(time)
            before = state
        return times

    def excess_starts(self, track: Track) -> int:
        """Count the starts beyond the daily limit."""
        times = self.starts(track)
        if len(times) <= self.max_starts:
            return 0
        days = [time // DAY for time in times]
        return sum(max(0, days.count(day) - self.max_starts) for day in set(days))

    def too_short(self, track: Track) -> int:
        """Count the runs and rests that are shorter than allowed."""
        if max(self.min_on, self.min_off) <= 1:
            return 0
        spans = self.spans(track)
        runs = repeating(spans, self.duration)
        rests = repeating(gaps_between(spans, self.duration), self.duration)
        short_runs = sum(end - start < self.min_on for start, end in runs)
        return short_runs + sum(end - start < self.min_off for start, end in rests)

    def available(self, start: int, end: int) -> bool:
        """Whether the link may be open all through a span."""
        return not any(start < until and since < end for since, until in self.unavailable)

    def allows(self, track: Track) -> bool:
        """Whether a track keeps every limit on switching."""
        if self.excess_starts(track) or self.too_short(track):
            return False
        return not self.unavailable or all(self.available(*span) for span in self.spans(track))

    def paint(self, track: Track, start: int, end: int, state: float) -> Track:
        """Return the track with one state from `start` to `end`."""
        start, end = max(0, start), min(end, self.duration)
        if start >= end:
            return track
        changes = [change for change in track if change[0] < start]
        changes.append((start, state))
        if end < self.duration:
            changes.append((end, state_at(track, end)))
            changes += [change for change in track if change[0] > end]
        return tidy(changes)

    def shift(self, track: Track, index: int, by: int) -> Track:
        """Move one change in time, over any others in its way. The first moves round the end."""
        time = track[index][0]
        if by > 0:
            return self.paint(track, time, time + by, track[index - 1][1])
        time = time or self.duration
        return self.paint(track, self.snap(time + by), time, track[index][1])


def switch_for(decision: Decision, problem: Problem) -> Switch:
    """Put a decision's limits on the problem's grid, never loosening one."""
    grid, size = problem.switch_every, problem.network.setting_unit(decision.link).size

    def stated(value: float) -> float:
        return float(f"{value / size:.10g}")

    low, high = map(stated, decision.setting_range or (0.0, 0.0))
    on = OPEN if decision.setting is None else stated(decision.setting)
    return Switch(
        link=decision.link,
        grid=grid,
        duration=problem.duration,
        on=min(high, max(low, on)) if decision.setting_range else on,
        range=(low, high) if low < high else None,
        max_starts=_USEFUL_STARTS if decision.max_starts is None else decision.max_starts,
        min_on=decision.min_on,
        min_off=decision.min_off,
        unavailable=tuple(
            (start // grid * grid, min(problem.duration, -(-end // grid) * grid))
            for start, end in decision.unavailable
        ),
        start_cost=problem.billing.start_costs.get(decision.link, 0.0),
    )


def tidy(changes: Iterable[tuple[int, float]]) -> Track:
    """Make a track of changes in order of time. Of two at one time, the later holds."""
    track: list[tuple[int, float]] = []
    for time, state in changes:
        if track and track[-1][0] >= time:
            time = track.pop()[0]
        if not track or track[-1][1] != state:
            track.append((time, state))
    return tuple(track)


def state_at(track: Track, time: int) -> float:
    """Return the state in force at a time."""
    for since, state in reversed(track):
        if since <= time:
            return state
    return track[0][1]


def pieces(track: Track, duration: int) -> list[tuple[int, int, float]]:
    """Return the (start, end, state) of each stretch between changes."""
    ends = [time for time, _ in track[1:]] + [duration]
    return [(start, end, state) for (start, state), end in zip(track, ends, strict=True)]


def exchange(first: Track, second: Track, since: int) -> tuple[Track, Track]:
    """Let two links swap what they do from a time on."""

    def spliced(head: Track, tail: Track) -> Track:
        before = [change for change in head if change[0] < since]
        return tidy([*before, (since, state_at(tail, since)), *(c for c in tail if c[0] > since)])

    return spliced(first, second), spliced(second, first)


def to_schedule(plan: Plan, problem: Problem) -> Schedule:
    """Return a plan as a schedule in SI, bypasses included."""
    runs = []
    for decision, track in zip(problem.decisions, plan, strict=True):
        size = problem.network.setting_unit(decision.link).size
        runs += [
            Run(decision.link, start, end, None if state == OPEN else state * size)
            for start, end, state in pieces(track, problem.duration)
            if state != CLOSED
        ]
    links = tuple(decision.link for decision in problem.decisions)
    return problem.with_bypasses(Schedule(links, tuple(runs)))


def from_schedule(schedule: Schedule, switches: Sequence[Switch], problem: Problem) -> Plan:
    """Return the nearest plan on the grid. It may break the limits on switching."""
    plan = []
    for switch in switches:
        size = problem.network.setting_unit(switch.link).size
        changes = [(0, CLOSED)]
        for run in schedule.runs_of(switch.link):
            state = switch.on if run.setting is None else switch.setting(run.setting / size)
            changes += [(switch.snap(run.start), state), (switch.snap(run.end), CLOSED)]
        plan.append(tidy(change for change in changes if change[0] < problem.duration))
    return tuple(plan)
