"""The repair of a schedule: of its starts and run times, and of starts that do not converge.

`encode_periods` turns a model's matrix of periods into an encoded schedule. `repair` makes that
keep the limits on switching, and `run_staggered` evaluates it with its starts apart where needed.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from random import Random

from hydro_opt.epanet.stepping import FAULT, TIME
from hydro_opt.evaluation.encoding import (
    CLOSED,
    OPEN,
    EncodedSchedule,
    LinkSchedule,
    SwitchingRules,
    pieces,
    state_at,
    tidy,
)
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.operation import DAY
from hydro_opt.problem.policies.schedule import Span, gaps_between, join_spans
from hydro_opt.problem.switching_history import day_of, starts_left, stretches
from hydro_opt.scheduling.stations import curve_exponent, swap_with_steeper_pump

_OFF: LinkSchedule = ((0, CLOSED),)
_STAGGERING_ATTEMPTS, _CONVERGENCE_ATTEMPTS = 3, 16


def encode_periods(
    evaluator: Evaluator, edges: Sequence[int], on: Flags, settings: Floats | None = None
) -> EncodedSchedule:
    """Encode a matrix that says, by decision and period, whether a link is open.

    `edges` are the seconds that part the periods, from 0 to the duration, and each moves to the
    nearest time at which links may switch. `settings` have the shape of `on`, are in SI, and count
    only for a link with a range or with listed rates. The result may still need `repair`.
    """
    plan = []
    for decision, rules in enumerate(evaluator.switches):
        states = [rules.on] * (len(edges) - 1)
        if settings is not None and (rules.range or rules.rates):
            size = evaluator.problem.network.setting_unit(rules.link).size
            states = [rules.state_for(value / size) for value in settings[decision].tolist()]
        periods = zip(map(rules.snap, edges[:-1]), on[decision].tolist(), states, strict=True)
        changes = ((time, state if is_open else CLOSED) for time, is_open, state in periods)
        plan.append(tidy(change for change in changes if change[0] < rules.duration))
    return tuple(plan)


def repair(
    evaluator: Evaluator, plan: EncodedSchedule, random: Random | None = None
) -> EncodedSchedule:
    """Return a plan much like this one that keeps every limit on switching."""
    return tuple(
        repair_link(evaluator, decision, link_schedule, random)
        for decision, link_schedule in enumerate(plan)
    )


def repair_link(
    evaluator: Evaluator, decision: int, link_schedule: LinkSchedule, random: Random | None = None
) -> LinkSchedule:
    """Join runs, or rests, until a link keeps its limits, moving as little water as possible.

    The time open is kept wherever it can be. With `random`, the choice of joins varies.
    """
    rules, paid = evaluator.switches[decision], partial(evaluator.prices.paid_until, decision)
    link_schedule = rules.paint(link_schedule, 0, rules.held_until, rules.before(link_schedule))
    for start, end in rules.unavailable:
        link_schedule = rules.paint(link_schedule, start, end, CLOSED)
    while not rules.allows(link_schedule):
        spans, faults = (
            rules.spans(link_schedule),
            rules.faults(link_schedule),
        )
        options = [
            (harm * (random.lognormvariate(0.0, 0.7) if random else 1.0), joined)
            for joined, harm in _joins(rules, spans, _first_faulty_day(rules, link_schedule), paid)
            if all(rules.available(*span) for span in joined)
        ]
        fallback = None
        for _, joined in sorted(options):
            other = _with_spans(rules, link_schedule, joined)
            if rules.faults(other) < faults:
                break
            if fallback is None and len(joined) < len(spans):
                fallback = other
        else:
            other = fallback or rules.paint(_OFF, 0, rules.held_until, rules.before(_OFF))
            if other == link_schedule:
                break  # an outage cuts short the run that is under way
        link_schedule = other
        evaluator.spend_seconds(1e-6 * len(options) * (20 + len(spans)))
    return link_schedule


def _first_faulty_day(rules: SwitchingRules, link_schedule: LinkSchedule) -> Span:
    """Return the first day with too many starts, or else with a run or rest that is too short."""
    spans, past = rules.spans(link_schedule), rules.past
    starts = [day_of(time, past) for time in rules.starts(link_schedule)]
    days = [day for day in starts if starts.count(day) > starts_left(rules.max_starts, day, past)]
    for on, shortest in ((True, rules.min_on), (False, rules.min_off)):
        parts = stretches(spans, rules.duration, past, on)
        days += [day_of(max(0, start), past) for start, end in parts if end - start < shortest]
    start = (days or [0])[0] * DAY - (past.into_day if past else 0)
    return start, start + DAY


def _joins(
    rules: SwitchingRules, spans: list[Span], within: Span, paid: Callable[[int], float]
) -> Iterator[tuple[list[Span], float]]:
    """Yield the ways to repair the runs near a span, each with its harm in seconds of running."""
    rests = gaps_between(spans, rules.duration)
    for sign, parts, shortest in ((1, spans, rules.min_on), (-1, rests, rules.min_off)):
        shortest = -(-shortest // rules.grid) * rules.grid
        for n, (start, end) in enumerate(parts):
            length = end - start
            before = parts[n - 1][1] if n else 0
            after = parts[n + 1][0] if n + 1 < len(parts) else rules.duration
            if after < within[0] or before > within[1]:
                continue
            harms = {(start, start): length * (3.0 if sign > 0 else 1.5)}
            for since, until in (
                (before, rules.snap(before + length)),
                (rules.snap(after - length), after),
            ):
                dearer = sign * (paid(until) - paid(since) - paid(end) + paid(start))
                harms[since, until] = length * abs(since - start) / (DAY / 8) + max(0.0, dearer)
            if length < shortest:
                extra = (shortest - length) * (1.5 if sign > 0 else 3.0)
                harms[start, min(after, rules.ceiling(start + shortest))] = extra
                harms[max(before, rules.floor(end - shortest)), end] = extra
            harms.pop((start, end), None)
            for place, harm in harms.items():
                moved = join_spans([*parts[:n], *[place] * (place[0] < place[1]), *parts[n + 1 :]])
                yield (moved if sign > 0 else gaps_between(moved, rules.duration)), harm


def _with_spans(
    rules: SwitchingRules, link_schedule: LinkSchedule, spans: list[Span]
) -> LinkSchedule:
    """Return a link schedule that is open in these spans, at the setting that was last in use."""
    settings = [change for change in link_schedule if change[1] != CLOSED] or [(0, rules.on)]
    times = [time for time, _ in settings]
    changes = [(0, CLOSED)]
    for start, end in spans:
        first = bisect_right(times, start)
        changes.append((start, settings[max(0, first - 1)][1]))
        changes += settings[first : bisect_left(times, end)]
        changes.append((end, CLOSED))
    return tidy(change for change in changes if change[0] < rules.duration)


def run_staggered(
    evaluator: Evaluator,
    plan: EncodedSchedule,
    random: Random,
    before: EncodedSchedule | None = None,
) -> Evaluation:
    """Evaluate a plan, moving apart by a step of the grid the starts at which it does not converge.

    EPANET starts a pump from no flow, where its curve is flat, and overshoots. With two such pumps
    together the iterations can run out, though each alone converges.

    A tower's outlet that is throttled there is opened fully, so that it takes up the balance.
    Where that does not help, the links that switch there go back to what they did `before`.
    """
    evaluation = evaluator.run(_stations_staggered(evaluator, plan) if evaluator.staggers else plan)
    for attempt in range(_STAGGERING_ATTEMPTS):
        plan = evaluation.plan
        for time in evaluation.rows[
            evaluation.rows[:, FAULT] > evaluator.worst_fault, TIME
        ].tolist():
            starting = [d for d in range(len(plan)) if _start_at(plan, d, int(time))]
            movable = len(starting) > 1 and not evaluator.problem.periods
            if movable and (attempt == 0 or before is None):
                evaluator.staggers = True
                plan = _stations_staggered(evaluator, plan)
                for decision in random.sample(starting, len(starting) // 2):
                    plan = _moved(evaluator, plan, decision, int(time), -evaluator.grid)
            elif attempt < _STAGGERING_ATTEMPTS - 1 and (
                outlets := _throttled_outlets(evaluator, plan, time)
            ):
                plan = _opened_fully(evaluator, plan, random.choice(outlets), time)
                break
            elif before is not None:
                plan = _reverted(evaluator, plan, before, time)
        if plan == evaluation.plan:
            break
        evaluation = min(evaluator.run(plan), evaluation, key=evaluator.merit)
    return evaluation


def run_until_converged(evaluator: Evaluator, plan: EncodedSchedule, random: Random) -> Evaluation:
    """Evaluate a plan that has no better one to go back to, and change it where it fails.

    Starts are staggered first. A pump that still fails to start swaps its runs with another of its
    station. If it fails even then, or the failure is at no start, the last switch there is moved.
    """
    evaluation, failed_to_start = run_staggered(evaluator, plan, random), set[int]()
    for _ in range(0 if evaluator.problem.periods else _CONVERGENCE_ATTEMPTS):
        plan, rows = evaluation.plan, evaluation.rows
        for time in rows[rows[:, FAULT] > evaluator.worst_fault, TIME].astype(int).tolist():
            starting = [d for d in range(len(plan)) if _start_at(plan, d, time)]
            flattest = max(starting, key=partial(curve_exponent, evaluator), default=None)
            if flattest is None or flattest in failed_to_start:
                plan = _last_switch_moved(evaluator, plan, time, random)
            else:
                failed_to_start.add(flattest)
                plan = swap_with_steeper_pump(evaluator, plan, flattest)
        if not evaluator.failures(evaluation):
            break
        other = run_staggered(evaluator, plan, random)
        evaluation = min(other, evaluation, key=evaluator.failures)
    return evaluation


def _last_switch_moved(
    evaluator: Evaluator, plan: EncodedSchedule, time: int, random: Random
) -> EncodedSchedule:
    """Move one of the last switches up to a time by a few steps of the grid."""
    earlier = [
        (at, random.random(), decision, index)
        for decision, link_schedule in enumerate(plan)
        for index, (at, _) in enumerate(link_schedule)
        if 0 < at <= time
    ]
    for *_, decision, index in sorted(earlier, reverse=True):
        rules, steps = evaluator.switches[decision], random.choice((-9, -5, -2, 2, 5, 9))
        moved = rules.shift(plan[decision], index, steps * rules.grid)
        if rules.allows(moved):
            return (*plan[:decision], moved, *plan[decision + 1 :])
    return plan


def _throttled_outlets(evaluator: Evaluator, plan: EncodedSchedule, time: float) -> list[int]:
    return [
        decision
        for decision, rules in enumerate(evaluator.switches)
        if rules.opens_fully and state_at(plan[decision], int(time)) not in (CLOSED, OPEN)
    ]


def _opened_fully(
    evaluator: Evaluator, plan: EncodedSchedule, decision: int, time: float
) -> EncodedSchedule:
    rules, link_schedule = evaluator.switches[decision], plan[decision]
    start, end, _ = [p for p in pieces(rules.cut(link_schedule), rules.duration) if p[0] <= time][
        -1
    ]
    return (*plan[:decision], rules.paint(link_schedule, start, end, OPEN), *plan[decision + 1 :])


def _reverted(
    evaluator: Evaluator, plan: EncodedSchedule, before: EncodedSchedule, time: float
) -> EncodedSchedule:
    """Undo the changes to each station in which a link switches at a time."""
    undone = {
        decision
        for station in evaluator.layout.stations
        if any(at == time for decision in station for at, _ in plan[decision])
        for decision in station
    }
    return tuple(
        (before if decision in undone else plan)[decision] for decision in range(len(plan))
    )


def _start_at(plan: EncodedSchedule, decision: int, time: int) -> int:
    """Return the index of a link's start at this time, or 0 if it has none."""
    link_schedule = plan[decision]
    starts = (
        n
        for n in range(1, len(link_schedule))
        if link_schedule[n - 1][1] == CLOSED and link_schedule[n][0] == time
    )
    return next(starts, 0)


def _moved(
    evaluator: Evaluator, plan: EncodedSchedule, decision: int, time: int, by: int
) -> EncodedSchedule:
    rules, index = evaluator.switches[decision], _start_at(plan, decision, time)
    for step in (by, -by) if index else ():
        link_schedule = rules.shift(plan[decision], index, step)
        if rules.allows(link_schedule):
            return (*plan[:decision], link_schedule, *plan[decision + 1 :])
    return plan


def _stations_staggered(evaluator: Evaluator, plan: EncodedSchedule) -> EncodedSchedule:
    for station in evaluator.layout.stations:
        taken: set[int] = set()
        starts = [
            (time, d) for d in station for time in evaluator.switches[d].starts(plan[d]) if time
        ]
        for time, decision in sorted(starts):
            free = time
            while free in taken:
                free += evaluator.grid
            taken.add(free)
            if free != time:
                plan = _moved(evaluator, plan, decision, time, free - time)
    return plan
