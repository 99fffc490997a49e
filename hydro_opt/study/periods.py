"""Periods of unequal length, at whose edges alone links may switch."""

import math
from collections.abc import Iterator
from datetime import timedelta
from itertools import accumulate, cycle, takewhile

from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.faults import StudyFault
from hydro_opt.study.replan_time import MARK, ReplanTime
from hydro_opt.study.tables import Horizon
from hydro_opt.study.values import LONGEST_HORIZON


def period_starts(horizon: Horizon, moment: ReplanTime) -> tuple[int, ...]:
    """Return the seconds at which the listed periods begin, repeated to fill the horizon.

    A horizon that begins between two points of a coarse grid has that grid's steps as its periods.
    """
    grid, lengths = _seconds(horizon.switch_every), horizon.periods
    if lengths is None and grid > MARK and moment.elapsed % grid:
        lengths = (horizon.switch_every,)
    if lengths is None:
        return ()
    starts = accumulate(cycle(map(_seconds, lengths)), initial=-moment.elapsed)
    within = takewhile(lambda start: start < moment.duration, starts)
    return (0, *(start for start in within if start > 0))


def switching_grid(horizon: Horizon, moment: ReplanTime) -> int:
    """Return the study's grid, or with periods the coarsest one that has all their edges."""
    grid = _seconds(horizon.switch_every)
    if horizon.periods and not horizon.gives("switch_every"):
        grid = math.gcd(*map(_seconds, horizon.periods))
    return min(math.gcd(grid, *period_starts(horizon, moment)), moment.duration)


def horizon_faults(horizon: Horizon) -> Iterator[StudyFault]:
    """Yield the ways in which the duration, the periods and the grid contradict each other."""
    total, duration = sum(map(_seconds, horizon.periods or ())), _seconds(horizon.length)
    added_up = f"add up to {total / HOUR:g} h"
    if total > _seconds(LONGEST_HORIZON):
        yield StudyFault(("horizon", "periods"), f"{added_up}, over {LONGEST_HORIZON.days} days.")
    elif total not in (0, duration) and not total == DAY < duration:
        yield StudyFault(
            ("horizon", "periods"),
            f"{added_up}, but the duration is {duration / HOUR:g} h. They must add up to it, or "
            "to a day that repeats within it.",
        )
    elif horizon.gives("switch_every"):
        grid = _seconds(horizon.switch_every)
        if grid > duration:
            yield StudyFault(("horizon", "switch_every"), "is longer than the horizon.")
        elif missed := [
            s for s in period_starts(horizon, ReplanTime(0, duration, None)) if s % grid
        ]:
            yield StudyFault(
                ("horizon", "switch_every"),
                f"misses the period that begins after {missed[0] / HOUR:g} h. Remove it: with "
                "periods, links switch at their edges.",
            )


def _seconds(length: timedelta) -> int:
    return int(length.total_seconds())
