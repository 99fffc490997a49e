"""From the seconds that each mode runs in each period to a plan."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from hydro_opt.formulations.zone_flow.graph import Graph, Mode
from hydro_opt.formulations.zone_flow.solving import Turns
from hydro_opt.problem.policies.schedule import Span, repeating
from hydro_opt.scheduling.flow.timetable import Plan, Timetable, changes


def greedy(periods: Sequence[Turns], before: Mode | None = None) -> list[Turns]:
    """Order a station's modes within each period, so that it switches little.

    The next mode is always the nearest to the one that runs. So a pump that is on runs on from the
    start of a period, and one that is off starts as late as it can, to run on into the next. With
    no mode `before` it, the horizon repeats, and each mode of the last period is tried as that.
    """

    def ordered(current: Mode) -> list[Turns]:
        result = []
        for turns in periods:
            left, placed = dict(turns), []
            while left:
                current = min((_switches(current, mode), mode) for mode in left)[1]
                placed.append((current, left.pop(current)))
            result.append(placed)
        return result

    def switches(result: list[Turns]) -> int:
        modes = [mode for turns in result for mode, _ in turns]
        return sum(_switches(*pair) for pair in pairwise([modes[-1], *modes]))

    if before is not None:
        return ordered(before)
    return min((ordered(mode) for mode, _ in periods[-1]), key=switches)


def laid_out(timetable: Timetable, graph: Graph, turns: Sequence[Sequence[Turns]]) -> Plan:
    """Return the plan of turns that are in order, by period and station, each switch rounded."""
    plan = np.zeros(timetable.available.shape, np.int64)
    for period, stations in zip(graph.periods, turns, strict=True):
        for links, own in zip(graph.terms.stations, stations, strict=True):
            times = accumulate((seconds for _, seconds in own), initial=float(period.start))
            spans = pairwise(map(timetable.slot_at, times))
            for (mode, _), (first, last) in zip(own, spans, strict=True):
                plan[list(links), first:last] = np.array(mode)[:, None]
    return plan


def joined(timetable: Timetable, plan: Plan) -> Plan:
    """Join each link's runs until it keeps its limits on starts, runs and rests.

    Each time, the change is made that mends a fault and moves least water least far.
    """
    plan = plan.copy()
    for link, row in enumerate(plan):
        while (faults := timetable.faults(link, row > 0)) and (
            rows := _simpler(timetable, link, row)
        ):
            row[:] = min(
                rows, key=lambda new: (timetable.faults(link, new > 0) >= faults, _moved(row, new))
            )
    return plan


def with_a_run_joined(timetable: Timetable, plan: Plan, link: int) -> Iterator[Plan]:
    """Yield the plans with a start fewer for a link that keep its limits, the nearest first."""
    row = plan[link]
    for new in sorted(_simpler(timetable, link, row), key=lambda new: _moved(row, new)):
        if not timetable.faults(link, new > 0):
            yield np.vstack((plan[:link], new, plan[link + 1 :]))


def _switches(before: Mode, after: Mode) -> int:
    return sum((one > 0) != (other > 0) for one, other in zip(before, after, strict=True))


def _moved(before: Plan, after: Plan) -> int:
    """Return the sum over time of the difference in what has been pumped so far."""
    ahead = np.cumsum((after > 0).astype(int) - (before > 0))
    return int(np.abs(ahead).sum() + len(ahead) * abs(ahead[-1]))


def _runs(row: Plan) -> list[Span]:
    edges = [0, *changes(np.sign(row)[None]), len(row)]
    return [(first, last) for first, last in pairwise(edges) if row[first]]


def _simpler(timetable: Timetable, link: int, row: Plan) -> list[Plan]:
    """Return the rows with fewer switches that a link may have."""

    def switches(states: Plan) -> int:
        return int(((states > 0) != timetable.before(link, states > 0)).sum())

    rows = _with_a_stretch_gone(row) if timetable.decisions[link].past else _with_a_run_fewer(row)
    return [
        new for new in rows if switches(new) < switches(row) and timetable.allows(link, new > 0)
    ]


def _with_a_stretch_gone(row: Plan) -> Iterator[Plan]:
    """Yield a row that does not repeat with a run or rest gone, or swapped with the next."""
    edges = [0, *changes(np.sign(row)[None]), len(row)]
    for first, last, end in zip(edges, edges[1:], [*edges[2:], len(row)], strict=False):
        gone, swapped = row.copy(), row.copy()
        gone[first:last] = 0 if row[first] else row[first - 1 if first else last % len(row)]
        swapped[first:end] = np.roll(row[first:end], first - last)
        yield from (gone, swapped)


def _with_a_run_fewer(row: Plan) -> Iterator[Plan]:
    """Yield a row that repeats with a run dropped, a rest filled, or a run moved across a rest."""
    runs = repeating(_runs(row), len(row))
    following = [*runs[1:], *((start + len(row), end + len(row)) for start, end in runs[:1])]
    for (start, stop), (restart, end) in zip(runs, following, strict=True):
        own = np.roll(row, -start)
        stop, restart, end = stop - start, restart - start, end - start
        dropped, filled, later, earlier = (own.copy() for _ in range(4))
        dropped[:stop], filled[stop:restart] = 0, own[0]
        later[:restart] = np.roll(own[:restart], -stop)
        earlier[stop:end] = np.roll(own[stop:end], stop - restart)
        moved = (later, earlier) if len(runs) > 1 else ()
        yield from (np.roll(new, start) for new in (dropped, filled, *moved))
