"""Dividing the horizon into periods, and taking the mean of what varies within one."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from hydro_opt.formulations.system.components import ByPeriod
from hydro_opt.network.operation import DAY, HOUR, Pattern, Times
from hydro_opt.problem.problem import Decision, Problem
from hydro_opt.problem.switching_history import starts_left

# Prices that change more often than this in a day are averaged, and part no periods.
_MOST_PRICE_CHANGES = 8


def period_edges(problem: Problem, length: int | None = None) -> tuple[int, ...]:
    """Return the study's own periods, or else periods of about `length`: by default an hour.

    They lie on the switching grid, and are also parted where a tariff of few rates changes, and
    where a pump's availability does. A re-plan keeps the periods of the day that is under way.
    """
    duration, grid = problem.duration, problem.switch_every
    if problem.periods:
        return (*problem.periods, duration)
    step = grid * max(1, round((length or HOUR) / grid))
    edges = {0, *range(grid * round(-into_day(problem) % step / grid), duration, step)}
    changes = {
        start
        for prices in problem.billing.prices.values()
        for start, (before, after) in zip(prices.starts[1:], pairwise(prices.values), strict=True)
        if before != after
    }
    if len(changes) <= _MOST_PRICE_CHANGES * max(1, duration / DAY):
        edges |= {grid * round(start / grid) for start in changes}
    for decision in problem.decisions:
        for start, end in decision.unavailable:
            edges |= {start - start % grid, end + -end % grid}
    return (*sorted(edge for edge in edges if edge < duration), duration)


def into_day(problem: Problem) -> int:
    """Return how long before the horizon the day began in which starts are being counted."""
    return max((each.past.into_day for each in problem.decisions if each.past), default=0)


def held_until(decision: Decision) -> int:
    """Return until when a link must stay as it was, to complete a stretch or for lack of starts."""
    if (past := decision.past) is None:
        return 0
    owed = max(0, (decision.min_on if past.on else decision.min_off) - past.seconds)
    spent = decision.max_starts is not None and not starts_left(decision.max_starts, 0, past)
    return max(owed, DAY - past.into_day) if spent and not past.on else owed


def step_means(starts: ArrayLike, values: ArrayLike, edges: Sequence[int]) -> ByPeriod:
    """Return the mean over each period of values that each hold from their start to the next."""
    times = np.append(np.minimum(starts, edges[-1]), edges[-1])
    integral = np.append(0.0, np.cumsum(np.diff(times) * np.asarray(values, float)))
    means = np.diff(np.interp(edges, times, integral)) / np.diff(edges)
    return tuple(means.round(12).tolist())


def pattern_means(pattern: Pattern | None, times: Times, edges: Sequence[int]) -> ByPeriod:
    """Return a pattern's mean multiplier in each period. Without a pattern that is 1."""
    if pattern is None:
        return (1.0,) * (len(edges) - 1)
    return tuple(round(pattern.mean(*span, times), 12) for span in pairwise(edges))
