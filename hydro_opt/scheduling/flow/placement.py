"""Joining the runs of a plan in matrix form until it keeps the limits on switching."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hydro_opt.problem.policies.schedule import Span, repeating
from hydro_opt.scheduling.flow.timetable import Plan, Timetable, changes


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
