"""Sharing runs among the pumps of a station, without changing how many run at any time."""

from collections.abc import Iterable
from functools import partial
from itertools import combinations

from hydro_opt.evaluation.encoding import (
    CLOSED,
    EncodedSchedule,
    LinkSchedule,
    SwitchingRules,
    exchange,
    pieces,
    tidy,
)
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.curves import PowerLawCurve
from hydro_opt.network.graph import Pump
from hydro_opt.network.operation import DAY, HOUR

# One more start is worth it if it brings two pumps this much closer, in running time.
_WORTH_A_START = 3 * HOUR

_Pair = tuple[LinkSchedule, LinkSchedule]


def balance_running_hours(
    evaluator: Evaluator, plan: EncodedSchedule, may_add_starts: bool = True
) -> EncodedSchedule:
    """Let identical pumps swap their duties wherever that evens their hours or saves starts."""
    link_schedules = list(plan)
    # A hand-over where EPANET ends a step anyway leaves the hydraulics as they were.
    stride = evaluator.simulator.report_step
    regular = [t for t in range(0, evaluator.duration, stride) if t % evaluator.grid == 0]
    regular = list(evaluator.problem.periods) or regular[:: max(1, HOUR // stride)]
    for identical_pumps in evaluator.layout.identical_pumps:
        rules, improved = evaluator.switches[identical_pumps[0]], len(identical_pumps) > 1
        hands_over = may_add_starts and not rules.start_cost
        extra = regular if hands_over else [0]
        unevenness = partial(_unevenness, rules, _WORTH_A_START**2 / 2 if hands_over else DAY**3)
        while improved:
            improved = False
            for first, second in combinations(identical_pumps, 2):
                pair = link_schedules[first], link_schedules[second]
                cuts = sorted(
                    {*extra, *(time for link_schedule in pair for time, _ in link_schedule)}
                )
                options = [pair, *(exchange(*pair, cut) for cut in cuts[1:])]
                # A run over the end of the horizon may be too short unless it stays in one piece.
                back = max(link_schedule[-1][0] for link_schedule in pair)
                if back and any(
                    CLOSED not in (link_schedule[0][1], link_schedule[-1][1])
                    for link_schedule in pair
                ):
                    options += [exchange(*both, back) for both in options[1:]]
                ranked = sorted(options, key=unevenness)
                best = next((both for both in ranked if all(map(rules.allows, both))), pair)
                if unevenness(best) < unevenness(pair):
                    (link_schedules[first], link_schedules[second]), improved = best, True
    return tuple(link_schedules)


def _unevenness(rules: SwitchingRules, for_a_start: float, pair: _Pair) -> float:
    """Return a sum over the two link schedules, so that every swap that lowers it is progress."""
    times = [
        sum(end - start for start, end in rules.spans(link_schedule)) for link_schedule in pair
    ]
    return sum(t**2 for t in times) + for_a_start * sum(len(rules.starts(t)) for t in pair)


def hand_over_runs(
    evaluator: Evaluator, plan: EncodedSchedule, pairs: Iterable[tuple[int, int]]
) -> EncodedSchedule:
    """In each pair of decisions, let the second take runs from the first to repair its limits.

    The pumps need only be alike. If their pasts differ, they swap all their runs where that suits.
    """
    link_schedules = list(plan)
    for first, second in pairs:
        both = evaluator.switches[first], evaluator.switches[second]
        pair = link_schedules[first], link_schedules[second]
        if both[0].past != both[1].past:
            swapped = _at_own_setting(both[0], pair[1]), _at_own_setting(both[1], pair[0])
            pair = min(pair, swapped, key=partial(_faults_and_starts, both))
        link_schedules[first], link_schedules[second] = _handed_over(*both, *pair)
    return tuple(link_schedules)


def _at_own_setting(rules: SwitchingRules, other: LinkSchedule) -> LinkSchedule:
    """Return another link's schedule with the nearest settings that this one has."""
    return tidy((at, state if state == CLOSED else rules.setting(state)) for at, state in other)


def _faults_and_starts(both: tuple[SwitchingRules, SwitchingRules], pair: _Pair) -> tuple[int, int]:
    links = list(zip(both, pair, strict=True))
    faults = sum(rules.faults(own) for rules, own in links)
    return faults, sum(len(rules.starts(own)) for rules, own in links)


def _handed_over(
    busy: SwitchingRules, idle: SwitchingRules, ours: LinkSchedule, theirs: LinkSchedule
) -> _Pair:
    """Hand over runs, the shortest first, while that removes a fault and makes none."""
    runs = [[span] for span in busy.spans(ours)]
    if len(runs) > 1 and not busy.past and CLOSED not in (ours[0][1], ours[-1][1]):
        runs[0] += runs.pop()  # one run goes over the end of the horizon
    for run in sorted(runs, key=lambda spans: sum(end - start for start, end in spans)):
        if any(a < d and c < b for a, b in run for c, d in idle.spans(theirs)):
            continue
        given, taken = ours, theirs
        for start, end, state in pieces(_at_own_setting(idle, ours), busy.duration):
            if any(since <= start < until for since, until in run):
                given = busy.paint(given, start, end, CLOSED)
                taken = idle.paint(taken, start, end, state)
        if busy.faults(given) < busy.faults(ours) and idle.allows(taken):
            ours, theirs = given, taken
    return ours, theirs


def curve_exponent(evaluator: Evaluator, decision: int) -> float:
    """Return how flat a pump's curve is at no flow. The flatter, the worse EPANET starts it."""
    link = evaluator.problem.network.link(evaluator.switches[decision].link)
    curve = link.curve if isinstance(link, Pump) else None
    return curve.exponent if isinstance(curve, PowerLawCurve) else 1.0


def swap_with_steeper_pump(
    evaluator: Evaluator, plan: EncodedSchedule, decision: int
) -> EncodedSchedule:
    """Swap a pump's runs for those of the least busy one in its station that starts better."""
    station = next(group for group in evaluator.layout.stations if decision in group)
    pumps, every = {pump.id for pump in evaluator.problem.network.pumps}, evaluator.switches

    def seconds(link: int) -> int:
        return sum(end - start for start, end in every[link].spans(plan[link]))

    for other in sorted(station, key=seconds):
        steeper = curve_exponent(evaluator, other) < curve_exponent(evaluator, decision)
        swapped = {
            decision: _at_own_setting(every[decision], plan[other]),
            other: _at_own_setting(every[other], plan[decision]),
        }
        allowed = all(every[link].allows(own) for link, own in swapped.items())
        if steeper and allowed and every[other].link in pumps:
            return tuple(swapped.get(link, own) for link, own in enumerate(plan))
    return plan
