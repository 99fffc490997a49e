"""The study's horizon: where a re-plan stands within it, and its periods and grid."""

import datetime
import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from itertools import accumulate, cycle, takewhile

from hydro_opt.network.operation import DAY, HOUR, Times
from hydro_opt.study.clock import show_clock
from hydro_opt.study.faults import StudyError, StudyFault
from hydro_opt.study.state import ReportedState
from hydro_opt.study.tables import Horizon
from hydro_opt.study.tariff import CalendarPeriod
from hydro_opt.study.values import LONGEST_HORIZON

# EPANET keeps to its patterns after a later start only with a step that divides the delay.
MARK = 300


@dataclass(frozen=True)
class ReplanTime:
    """A horizon of `duration` that begins `elapsed` after the model's start, on `date` if known.

    That is the first mark from the time that was given, which was `early` seconds before it.
    """

    elapsed: int
    duration: int
    date: datetime.date | None
    early: int = 0

    def period(self, times: Times) -> CalendarPeriod:
        """Place the horizon on the calendar."""
        return CalendarPeriod(self.date, times.later(self.elapsed).start_clock, self.duration)

    def whole_period(self, times: Times) -> CalendarPeriod:
        """Place it there together with all that went before it, since the model's start."""
        days = datetime.timedelta((times.start_clock + self.elapsed) // DAY)
        return CalendarPeriod(
            self.date and self.date - days, times.start_clock, self.elapsed + self.duration
        )


def seconds_of_day(instant: datetime.datetime | int) -> int:
    """Return a time as seconds since midnight."""
    if isinstance(instant, int):
        return instant
    return (instant.hour * 60 + instant.minute) * 60 + instant.second


def moment_of(state: ReportedState, horizon: Horizon, times: Times) -> ReplanTime:
    """Return where a state stands, or raise `StudyError` if that is outside the horizon."""
    length, first_day = int(horizon.length.total_seconds()), horizon.date
    clock = times.start_clock if state.time is None else seconds_of_day(state.time)
    exact = clock - times.start_clock if clock >= DAY else (clock - times.start_clock) % DAY
    if isinstance(state.time, datetime.datetime):
        today = state.time.date()
        first_day = first_day or today - datetime.timedelta(clock < times.start_clock)
        exact = (today - first_day).days * DAY + clock - times.start_clock
    elapsed = -(-exact // MARK) * MARK
    if exact < 0 or (elapsed and elapsed >= length and state.ahead is None):
        start = f"{show_clock(times.start_clock)}{f' on {first_day}' if first_day else ''}"
        cause = (
            f"is before the horizon, which begins at {start}. Leave out the date, or correct it."
            if exact < 0
            else f"leaves nothing to plan: the horizon is {length / 3600:g} h from {start}. Say "
            "how far to plan, as in --ahead 24h."
        )
        raise StudyError([StudyFault(("time",), cause)])
    duration = int(state.ahead.total_seconds()) if state.ahead else length - elapsed
    date = first_day and first_day + datetime.timedelta((times.start_clock + elapsed) // DAY)
    # Beyond the study's horizon, each day is the model's first again.
    return ReplanTime(
        elapsed if elapsed < length else elapsed % DAY, duration, date, elapsed - exact
    )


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
