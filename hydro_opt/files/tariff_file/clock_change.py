"""The hours at which clocks change in Europe, North America, Australia and New Zealand.

A time is a day's ordinal in seconds, plus the seconds since its midnight.
"""

import datetime

from hydro_opt.network.operation import DAY, HOUR

# The Sunday of a change is in one of these weeks, each given by its month and its first day.
_FORWARD = ((3, 25), (3, 8), (10, 1), (9, 24))
_BACK = ((10, 25), (11, 1), (4, 1))


def skipped_hour(time: int) -> bool:
    """Whether clocks may jump over this time."""
    return _changes(time, _FORWARD)


def repeated_hour(time: int) -> bool:
    """Whether clocks may show this time twice."""
    return _changes(time, _BACK)


def change_time(day: int, step: int) -> int:
    """Return the time at which clocks change on such a day, in a market with this step."""
    # Europe's half-hourly markets are Britain's and Ireland's, where clocks change at 01:00.
    british = step == HOUR // 2 and _changes(day * DAY + HOUR, (_FORWARD[0], _BACK[0]))
    return day * DAY + (HOUR if british else 2 * HOUR)


def _changes(time: int, weeks: tuple[tuple[int, int], ...]) -> bool:
    if time < 366 * DAY or not HOUR <= time % DAY < 4 * HOUR:
        return False
    date = datetime.date.fromordinal(time // DAY)
    in_week = any(date.month == month and 0 <= date.day - day < 7 for month, day in weeks)
    return in_week and date.isoweekday() == 7
