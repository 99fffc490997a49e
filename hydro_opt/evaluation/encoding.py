"""Plans: schedules encoded as each link's changes of state, and the rules on their switching."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from hydro_opt.epanet import codes
from hydro_opt.network.graph import Valve
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.components import Decision
from hydro_opt.problem.constraints.switching import LINK_SETTING
from hydro_opt.problem.measures import FLOW_TOLERANCE
from hydro_opt.problem.policies.schedule import Run, Schedule, Span
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.switching_history import SwitchingHistory, excess_starts, stretches

# A link schedule is one link's (time, state) changes. The first is at time 0, and neighbours
# differ. A state is CLOSED, OPEN, or a setting in the model's units.
CLOSED, OPEN = codes.SET_CLOSED, codes.SET_OPEN
LinkSchedule = tuple[tuple[int, float], ...]
EncodedSchedule = tuple[LinkSchedule, ...]


@dataclass(frozen=True)
class SwitchingRules:
    """A decision as the search sees it: its states in the model's units, its times on the grid.

    If the problem has periods, it switches only at their `edges`, which end with the duration. With
    `rates` it has only those settings, and no range. A range is tuned separately between `cuts`.
    A link that `throttles` sets a flow within its range. If it `fades`, it is moreover free to open
    and close at any cut, so that closed is only the setting 0. If it `opens_fully`, the top of its
    range is OPEN.
    """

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
    edges: tuple[int, ...] = ()
    cuts: tuple[int, ...] = ()
    rates: tuple[float, ...] = ()
    throttles: bool = False
    fades: bool = False
    opens_fully: bool = False
    past: SwitchingHistory | None = None

    def snap(self, time: float) -> int:
        """Return the nearest time at which the link may switch."""
        if time >= self.duration:
            return self.duration
        if self.edges:
            return min(self.floor(time), self.ceiling(time), key=lambda edge: abs(edge - time))
        return min(self.duration, max(0, round(time / self.grid)) * self.grid)

    def floor(self, time: float) -> int:
        """Return the last time, up to this one, at which the link may switch. It is at least 0."""
        if self.edges:
            return self.edges[max(0, bisect_right(self.edges, time) - 1)]
        return max(0, int(time // self.grid) * self.grid)

    def ceiling(self, time: float) -> int:
        """Return the first time, from this one, at which the link may switch, or the duration."""
        if self.edges:
            return self.edges[bisect_left(self.edges, min(time, self.duration))]
        return min(self.duration, math.ceil(time / self.grid) * self.grid)

    def setting(self, value: float) -> float:
        """Return the nearest allowed setting that a file states exactly in a few digits."""
        if self.range is None:
            return min(self.rates, key=lambda rate: abs(rate - value), default=self.on)
        low, high = self.range
        # Flows must add up to volumes that graze their limits, and so get a digit more.
        digits = 3 + self.throttles - math.floor(math.log10(high - low))
        setting = min(high, max(low, round(value, digits)))
        return OPEN if self.opens_fully and setting == high else setting

    def amount(self, state: float) -> float:
        """Return a state as a number from 0, for closed, to the top of the range."""
        return min(max(0.0, state), self.range[1] if self.range else self.on)

    def state_for(self, value: float) -> float:
        """Return the nearest allowed setting, or CLOSED where that is the same as 0."""
        setting = self.setting(value)
        return CLOSED if self.fades and setting == 0 else setting

    def cut(self, link_schedule: LinkSchedule) -> LinkSchedule:
        """Return a link schedule with an entry at each cut too. Its neighbours need not differ."""
        if not self.cuts:
            return link_schedule
        return tuple(
            sorted(
                (
                    {at: state_at(link_schedule, at) for at in self.cuts} | dict(link_schedule)
                ).items()
            )
        )

    def spans(self, link_schedule: LinkSchedule) -> list[Span]:
        """Return the unbroken stretches during which the link is open."""
        edges: list[int] = []
        for time, state in link_schedule:
            if (state != CLOSED) != len(edges) % 2:
                edges.append(time)
        edges.append(self.duration)
        return list(zip(edges[::2], edges[1::2], strict=False))

    def before(self, link_schedule: LinkSchedule) -> float:
        """Return the state from which a link schedule begins."""
        if self.past is None:
            return link_schedule[-1][1]
        return (
            CLOSED
            if not self.past.on
            else self.on
            if link_schedule[0][1] == CLOSED
            else link_schedule[0][1]
        )

    def starts(self, link_schedule: LinkSchedule) -> list[int]:
        """Return the times of the starts, with the horizon repeating unless there is a past."""
        before = self.before(link_schedule)
        times = []
        for time, state in link_schedule:
            if before == CLOSED and state != CLOSED:
                times.append(time)
            before = state
        return times

    def excess_starts(self, link_schedule: LinkSchedule) -> int:
        """Count the starts beyond the daily limit."""
        times = self.starts(link_schedule)
        if len(times) + (self.past.starts if self.past else 0) <= self.max_starts:
            return 0
        return excess_starts(times, self.max_starts, self.past)

    def too_short(self, link_schedule: LinkSchedule) -> int:
        """Count the runs and rests that are shorter than allowed."""
        if max(self.min_on, self.min_off) <= 1:
            return 0
        spans = self.spans(link_schedule)
        runs, rests = (stretches(spans, self.duration, self.past, on) for on in (True, False))
        short_runs = sum(end - start < self.min_on for start, end in runs)
        return short_runs + sum(end - start < self.min_off for start, end in rests)

    def faults(self, link_schedule: LinkSchedule) -> int:
        """Count the starts too many, and the runs and rests too short."""
        return self.excess_starts(link_schedule) + self.too_short(link_schedule)

    @property
    def held_until(self) -> int:
        """The first time at which the run or rest that is under way may end."""
        if self.past is None:
            return 0
        left = (self.min_on if self.past.on else self.min_off) - self.past.seconds
        return self.ceiling(left) if left > 0 else 0

    def available(self, start: int, end: int) -> bool:
        """Whether the link may be open all through a span."""
        return not any(start < until and since < end for since, until in self.unavailable)

    def allows(self, link_schedule: LinkSchedule) -> bool:
        """Whether a link schedule keeps every limit on switching."""
        if self.excess_starts(link_schedule) or self.too_short(link_schedule):
            return False
        return not self.unavailable or all(
            self.available(*span) for span in self.spans(link_schedule)
        )

    def paint(
        self, link_schedule: LinkSchedule, start: int, end: int, state: float
    ) -> LinkSchedule:
        """Return the link schedule with one state from `start` to `end`."""
        start, end = max(0, start), min(end, self.duration)
        if start >= end:
            return link_schedule
        changes = [change for change in link_schedule if change[0] < start]
        changes.append((start, state))
        if end < self.duration:
            changes.append((end, state_at(link_schedule, end)))
            changes += [change for change in link_schedule if change[0] > end]
        return tidy(changes)

    def shift(self, link_schedule: LinkSchedule, index: int, by: int) -> LinkSchedule:
        """Move one change in time, over any others in its way. The first moves round the end."""
        time = link_schedule[index][0]
        if by > 0:
            return self.paint(link_schedule, time, time + by, link_schedule[index - 1][1])
        time = time or self.duration
        return self.paint(link_schedule, self.snap(time + by), time, link_schedule[index][1])


def tidy(changes: Iterable[tuple[int, float]]) -> LinkSchedule:
    """Make a link schedule of changes in order of time. Of two at one time, the later holds."""
    link_schedule: list[tuple[int, float]] = []
    for time, state in changes:
        if link_schedule and link_schedule[-1][0] >= time:
            time = link_schedule.pop()[0]
        if not link_schedule or link_schedule[-1][1] != state:
            link_schedule.append((time, state))
    return tuple(link_schedule)


def state_at(link_schedule: LinkSchedule, time: int) -> float:
    """Return the state in force at a time."""
    for since, state in reversed(link_schedule):
        if since <= time:
            return state
    return link_schedule[0][1]


def pieces(link_schedule: LinkSchedule, duration: int) -> list[tuple[int, int, float]]:
    """Return the (start, end, state) of each stretch between changes."""
    ends = [time for time, _ in link_schedule[1:]] + [duration]
    return [(start, end, state) for (start, state), end in zip(link_schedule, ends, strict=True)]


def exchange(
    first: LinkSchedule, second: LinkSchedule, since: int
) -> tuple[LinkSchedule, LinkSchedule]:
    """Let two links swap what they do from a time on."""

    def spliced(head: LinkSchedule, tail: LinkSchedule) -> LinkSchedule:
        before = [change for change in head if change[0] < since]
        return tidy([*before, (since, state_at(tail, since)), *(c for c in tail if c[0] > since)])

    return spliced(first, second), spliced(second, first)


def to_schedule(plan: EncodedSchedule, problem: Problem) -> Schedule:
    """Return a plan as a schedule in SI, bypasses included."""
    runs = []
    for decision, link_schedule in zip(problem.decisions, plan, strict=True):
        size = problem.network.setting_unit(decision.link).size
        runs += [
            Run(decision.link, start, end, None if state == OPEN else state * size)
            for start, end, state in pieces(link_schedule, problem.duration)
            if state != CLOSED
        ]
    links = tuple(decision.link for decision in problem.decisions)
    return problem.with_bypasses(Schedule(links, tuple(runs)))


def from_schedule(
    schedule: Schedule, switches: Sequence[SwitchingRules], problem: Problem
) -> EncodedSchedule:
    """Return the nearest plan on the grid, with its settings unrounded. It may break limits."""
    plan = []
    for rules in switches:
        size = problem.network.setting_unit(rules.link).size
        # Unless the study gives a throttle its settings, it limits only the flow.
        given = (LINK_SETTING.kind, rules.link) in problem.stated
        free = rules.throttles and rules.link in problem.throttles and not given
        wide_open = OPEN if free else rules.on
        changes = [(0, CLOSED)]
        for run in schedule.runs_of(rules.link):
            state = wide_open if run.setting is None else _kept(rules, run.setting / size)
            changes += [(rules.snap(run.start), state), (rules.snap(run.end), CLOSED)]
        plan.append(tidy(change for change in changes if change[0] < problem.duration))
    return tuple(plan)


def stated(value: float) -> float:
    """Return a setting, in the model's units, as a file states it."""
    return float(f"{value:.10g}")


def _kept(rules: SwitchingRules, setting: float) -> float:
    if rules.range:
        return min(rules.range[1], max(rules.range[0], stated(setting)))
    return CLOSED if rules.rates and setting < rules.rates[0] / 2 else rules.setting(setting)


# Where the study sets no limit on starts, more than this many a day only slow the search.
_USEFUL_STARTS = 8
# With periods nothing moves by grid steps, and the grid is only the unit of the search's reach.
_GRID_WITH_PERIODS = 300


def rules_for(decision: Decision, problem: Problem) -> SwitchingRules:
    """Put a decision's limits on the problem's grid, never loosening one."""
    size = problem.network.setting_unit(decision.link).size
    low, high = (stated(value / size) for value in decision.setting_range or (0.0, 0.0))
    on = OPEN if decision.setting is None else stated(decision.setting / size)
    rules = SwitchingRules(
        link=decision.link,
        grid=_GRID_WITH_PERIODS if problem.periods else problem.switch_every,
        duration=problem.duration,
        on=min(high, max(low, on)) if decision.setting_range else on,
        range=(low, high) if low < high else None,
        max_starts=_USEFUL_STARTS,
        min_on=decision.min_on,
        min_off=decision.min_off,
        unavailable=(),
        start_cost=problem.billing.start_costs.get(decision.link, 0.0),
        edges=(*problem.periods, problem.duration) if problem.periods else (),
        past=decision.past,
    )
    outages = [(rules.floor(start), rules.ceiling(end)) for start, end in decision.unavailable]
    rules = _with_cuts(_with_flows(replace(rules, unavailable=tuple(outages)), problem), problem)
    if decision.max_starts is not None:
        return replace(rules, max_starts=decision.max_starts)
    # However a link is opened and closed at its cuts, it must not run out of starts.
    most = max(_USEFUL_STARTS, sum(time < DAY for time in rules.cuts))
    most += decision.past.starts if decision.past else 0
    free = rules.throttles and low == 0 and not (rules.start_cost or outages)
    fades = free and max(rules.min_on, rules.min_off) <= rules.grid
    return replace(rules, max_starts=most, fades=fades)


def _with_flows(rules: SwitchingRules, problem: Problem) -> SwitchingRules:
    """Mark a flow-control valve that has a range, or hold it to its source's listed rates."""
    link = problem.network.link(rules.link)
    if rules.range is None or not isinstance(link, Valve) or link.kind != "FCV":
        return rules
    (low, high), size = rules.range, problem.network.setting_unit(link.id).size
    listed = [rate / size for s in problem.sources if s.valve == link.id for rate in s.rates]
    rates = sorted(
        min(high, max(low, stated(rate)))
        for rate in listed
        if rate > 0 and low * (1 - FLOW_TOLERANCE / 2) <= rate <= high * (1 + FLOW_TOLERANCE / 2)
    )
    if rates:
        return replace(rules, on=rates[-1], range=None, rates=tuple(rates))
    # EPANET often fails to converge while an outlet is set above what its zone takes.
    outlet = any(tower.outlet == link.id and tower.max_outflow is None for tower in problem.towers)
    if outlet and (LINK_SETTING.kind, link.id) not in problem.stated:
        return replace(rules, on=OPEN, throttles=True, opens_fully=True)
    return replace(rules, on=rules.on or high, throttles=True)


def _with_cuts(rules: SwitchingRules, problem: Problem) -> SwitchingRules:
    """Cut at the periods. Without any, cut by the hour where a flow is set or must ramp."""
    if problem.periods:
        return replace(rules, cuts=problem.periods)
    ramps = any(source.max_change is not None for source in problem.sources)
    if not (rules.throttles or (rules.range and ramps)):
        return rules
    times = set(range(0, problem.duration, HOUR))
    times.update(*(prices.starts for prices in problem.billing.prices.values()))
    return replace(rules, cuts=tuple(sorted(set(map(rules.snap, times)) - {problem.duration})))
