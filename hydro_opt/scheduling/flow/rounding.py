"""From the seconds that each mode runs in each period to an encoded schedule."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from hydro_opt.evaluation.encoding import (
    CLOSED,
    EncodedSchedule,
    LinkSchedule,
    SwitchingRules,
    state_at,
    tidy,
)
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.formulations.zone_flow.graph import FlowGraph, Mode, ModeDurations
from hydro_opt.network.arrays import Floats
from hydro_opt.problem.policies.schedule import gaps_between
from hydro_opt.scheduling.flow.periods import LinkStates

# For each start that is saved, this many ways to save it are run.
_JOINS_TRIED = 6


def greedy(periods: Sequence[ModeDurations], before: Mode | None = None) -> list[ModeDurations]:
    """Order a station's modes within each period, so that it switches little.

    The next mode is always the nearest to the one that runs. So a pump that is on runs on from the
    start of a period, and one that is off starts as late as it can, to run on into the next. With
    no mode `before` it, the horizon repeats, and each mode of the last period is tried as that.
    """

    def ordered(current: Mode) -> list[ModeDurations]:
        result = []
        for durations in periods:
            left, placed = dict(durations), []
            while left:
                current = min((_switches(current, mode), mode) for mode in left)[1]
                placed.append((current, left.pop(current)))
            result.append(placed)
        return result

    def switches(result: list[ModeDurations]) -> int:
        modes = [mode for durations in result for mode, _ in durations]
        return sum(_switches(*pair) for pair in pairwise([modes[-1], *modes]))

    if before is not None:
        return ordered(before)
    return min((ordered(mode) for mode, _ in periods[-1]), key=switches)


def _switches(before: Mode, after: Mode) -> int:
    return sum((one > 0) != (other > 0) for one, other in zip(before, after, strict=True))


def in_greedy_order(
    graph: FlowGraph, durations: Sequence[Sequence[ModeDurations]]
) -> list[Sequence[ModeDurations]]:
    """Order the modes of every station. Durations are by period and station."""
    terms = graph.terms
    was_on = [bool(decision.past and decision.past.on) for decision in terms.decisions]
    by_station = (
        greedy(own, None if terms.repeats else tuple(was_on[link] for link in links))
        for links, own in zip(terms.stations, zip(*durations, strict=True), strict=True)
    )
    return list(zip(*by_station, strict=True))


def encode(
    evaluator: Evaluator,
    links: Sequence[LinkStates],
    graph: FlowGraph,
    durations: Sequence[Sequence[ModeDurations]],
) -> EncodedSchedule:
    """Encode modes that are in order, with each switch rounded. The result may need repair."""
    changes: list[list[tuple[int, float]]] = [[] for _ in links]
    for period, stations in zip(graph.periods, durations, strict=True):
        for station, own in zip(graph.terms.stations, stations, strict=True):
            time = float(period.start)
            for mode, seconds in own:
                for link, state in zip(station, mode, strict=True):
                    since = evaluator.switches[link].snap(time)
                    changes[link].append((since, links[link].settings[state]))
                time += seconds
    return tuple(
        tidy(change for change in own if change[0] < evaluator.duration) for own in changes
    )


def with_fewer_starts(evaluator: Evaluator, evaluation: Evaluation) -> Evaluation:
    """Join runs while that costs less than the start it saves, which a linear flow ignores."""
    for link, rules in enumerate(evaluator.switches):
        while rules.start_cost:
            plan = evaluation.plan
            others = _with_a_start_fewer(rules, plan[link])[:_JOINS_TRIED]
            runs = (evaluator.run((*plan[:link], other, *plan[link + 1 :])) for other in others)
            best = min((evaluation, *runs), key=evaluator.merit)
            if best is evaluation:
                break
            evaluation = best
    return evaluation


def _with_a_start_fewer(rules: SwitchingRules, own: LinkSchedule) -> list[LinkSchedule]:
    """Return a link's allowed schedules with fewer starts, those that move least water first."""
    times = np.append(np.arange(0, rules.duration, rules.grid), rules.duration)

    def seconds_open(link_schedule: LinkSchedule) -> Floats:
        spans = np.reshape(rules.spans(link_schedule), (-1, 2))
        seconds: Floats = (times[:, None].clip(spans[:, 0], spans[:, 1]) - spans[:, 0]).sum(axis=1)
        return seconds

    def water_moved(link_schedule: LinkSchedule) -> float:
        ahead = np.abs(seconds_open(link_schedule) - seconds_open(own))
        return float(ahead.mean() + ahead[-1])

    starts = len(rules.starts(own))
    fewer = (new for new in _joins(rules, own) if len(rules.starts(new)) < starts)
    return sorted(filter(rules.allows, dict.fromkeys(fewer)), key=water_moved)


def _joins(rules: SwitchingRules, own: LinkSchedule) -> Iterator[LinkSchedule]:
    """Yield a link's schedule with a rest filled, a run dropped, or a run moved across a rest."""
    runs = rules.spans(own)
    rests = gaps_between(runs, rules.duration)
    for start, end in rests:
        yield rules.paint(own, start, end, state_at(own, start - 1) if start else rules.on)
    for start, end in runs:
        dropped, setting = rules.paint(own, start, end, CLOSED), state_at(own, start)
        yield dropped
        for since, until in gaps_between(rules.spans(dropped), rules.duration):
            yield rules.paint(dropped, since, rules.snap(since + end - start), setting)
            yield rules.paint(dropped, rules.snap(until - end + start), until, setting)
