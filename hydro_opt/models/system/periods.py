"""Dividing the horizon into periods, and taking the mean of what varies within one."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from hydro_opt.models.system.components import ByPeriod
from hydro_opt.network.operation import DAY, HOUR, Pattern, Times
from hydro_opt.study.problem import Problem

# Prices that change more often than this in a day are averaged, and part no periods.
_MOST_PRICE_CHANGES = 8


def period_edges(problem: Problem, length: int | None = None) -> tuple[int, ...]:
    """Return the study's own periods, or else periods of about `length`: by default an hour.

    They lie on the switching grid, and are also parted where a tariff of few rates changes, and
    where a pump's availability does.
    """
    duration, grid = problem.duration, problem.switch_every
    if problem.periods:
        return (*problem.periods, duration)
    edges = set(range(0, duration, grid * max(1, round((length or HOUR) / grid))))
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
    step = times.pattern_step
    starts = [0, *range(step - times.pattern_start % step, edges[-1], step)]
    return step_means(starts, [pattern.at(start, times) for start in starts], edges)
