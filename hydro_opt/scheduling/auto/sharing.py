"""Sharing the running hours among identical pumps, without changing how many run at any time."""

from functools import partial
from itertools import combinations

from hydro_opt.evaluation.encoding import (
    CLOSED,
    EncodedSchedule,
    LinkSchedule,
    SwitchingRules,
    exchange,
)
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.operation import DAY, HOUR

# One more start is worth it if it brings two pumps this much closer, in running time.
_WORTH_A_START = 3 * HOUR


def shared(
    evaluator: Evaluator, plan: EncodedSchedule, may_add_starts: bool = True
) -> EncodedSchedule:
    """Let twins swap their duties wherever that evens their hours or saves starts."""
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


def _unevenness(
    rules: SwitchingRules, for_a_start: float, pair: tuple[LinkSchedule, LinkSchedule]
) -> float:
    """Return a sum over the two link schedules, so that every swap that lowers it is progress."""
    times = [
        sum(end - start for start, end in rules.spans(link_schedule)) for link_schedule in pair
    ]
    return sum(t**2 for t in times) + for_a_start * sum(len(rules.starts(t)) for t in pair)
