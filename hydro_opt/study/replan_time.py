"""Placing the time of a re-plan within the study's horizon."""

import datetime
from dataclasses import dataclass

from hydro_opt.network.operation import DAY, Times
from hydro_opt.study.clock import show_clock
from hydro_opt.study.faults import StudyError, StudyFault
from hydro_opt.study.state import ReportedState
from hydro_opt.study.tables import Horizon
from hydro_opt.study.tariff import CalendarPeriod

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
