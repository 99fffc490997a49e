"""Laying a tariff's intervals over the horizon, with no gap and no overlap."""

import datetime
from bisect import bisect_right
from dataclasses import replace
from itertools import pairwise

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Table
from hydro_opt.files.tariff_file.clock_change import repeated_hour, skipped_hour
from hydro_opt.files.tariff_file.intervals import Interval
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.billing import Prices
from hydro_opt.study.clock import show_clock
from hydro_opt.study.tariff import CalendarPeriod, Steps, merged

_GAP_ADVICE = (
    " Add the missing rows or, if a price holds longer, give each row its end in a column "
    "headed 'to'."
)


def undated_steps(table: Table, intervals: list[Interval]) -> tuple[Steps, int]:
    """Return the steps of a day, or of a few days if hours count past 24, and their length."""
    last = intervals[-1]
    cycle = (last.start // DAY + 1) * DAY
    if cycle > DAY and any(interval.end - interval.start > HOUR for interval in intervals):
        raise table.error(last.row, f"{show_clock(last.start)} is not a time of day.")
    spilled = [replace(i, start=0, end=i.end - cycle) for i in intervals if i.end > cycle]
    within = [replace(interval, end=min(interval.end, cycle)) for interval in intervals]
    ordered = sorted(spilled + within, key=lambda interval: interval.start)
    return _steps(table, ordered, 0, cycle), cycle


def published(intervals: list[Interval]) -> list[Interval]:
    """Drop the days at either end whose prices are not yet published."""
    priced = [i.start // DAY for i in intervals if i.price is not None]
    return [i for i in intervals if priced[0] <= i.start // DAY <= priced[-1]]


def whole_days(intervals: list[Interval]) -> list[datetime.date]:
    """Return the days from the first whole one to the last, whatever gaps lie between."""
    priced = [interval for interval in intervals if interval.price is not None]
    first, last = priced[0].start, max(interval.end for interval in priced)
    return [_date(day * DAY) for day in range(-(-first // DAY), last // DAY)]


def dated_prices(
    table: Table, intervals: list[Interval], period: CalendarPeriod, notes: list[str]
) -> tuple[Prices, datetime.date]:
    """Return the prices of the horizon, and its first day. Days repeat where the file runs out."""
    first, last = intervals[0].start, max(interval.end for interval in intervals)
    midnight = _first_day(table, first, last, period) * DAY
    start = midnight + period.start_clock
    end = start + period.duration
    origin = min(max(first, midnight), last - DAY)
    if origin < first and not first <= start < end <= last:
        lacking = (midnight, first) if first > midnight else (last, first + DAY)
        raise InputError(f"{table.source} has no price {_between(*lacking)}.")
    low, high = (
        max(first, min(origin, start) if end > last else midnight),
        min(last, end + -end % DAY),
    )
    high = max(high, min(last, origin + DAY)) if start < first else high
    used = [interval for interval in intervals if interval.end > low and interval.start < high]
    steps = _steps(table, _across_clock_changes(table, used, notes), low, high)
    starts = [time for time, _ in steps]
    cycle = (high - origin) // DAY * DAY
    laid, time = [], start
    while time < end:
        covered = first <= time < last
        source = time if covered else origin + (time - origin) % cycle
        index = bisect_right(starts, source)
        laid.append((time - start, steps[index - 1][1]))
        limit = min([*starts[index : index + 1], high if covered else origin + cycle])
        time = min(time + limit - source, first if time < first else end)
    if start < first or end > last:
        repeats = "day repeats" if cycle == DAY else f"{cycle // DAY} days repeat"
        notes.append(
            f"{table.source} has prices {_between(first, last)}, and the horizon runs "
            f"{_between(start, end)}. Its {repeats} to fill the rest."
        )
    return merged(laid), _date(midnight)


def _first_day(table: Table, first: int, last: int, period: CalendarPeriod) -> int:
    """Return the ordinal of the day on which the horizon begins."""
    touched = range(first // DAY, (last - 1) // DAY + 1)
    # A file in UTC, or one that runs from 23:00, only touches its first or last day.
    days = range((first + DAY // 2 - 1) // DAY, (last - DAY // 2) // DAY + 1) or touched
    extent = f"{_date(days[0] * DAY)}" + (f" to {_date(days[-1] * DAY)}" if len(days) > 1 else "")
    if period.date is not None:
        day = period.date.toordinal()
        if day in days or first <= day * DAY + period.start_clock < last - DAY // 2:
            return day
        raise InputError(f"{table.source} has no prices for {period.date}, only for {extent}.")
    if len(days) > -(-(period.start_clock + period.duration) // DAY):
        raise InputError(
            f"{table.source} covers {extent}. Say on which day the horizon begins, with --date or "
            "with horizon.date in the study."
        )
    return touched[0] if first % DAY == period.start_clock else days[0]


def _across_clock_changes(
    table: Table, intervals: list[Interval], notes: list[str]
) -> list[Interval]:
    """Fit a day of 23 or 25 hours to the model's clock, which never changes."""
    fitted: list[Interval] = []
    for interval in intervals:
        if interval.price is not None or not skipped_hour(interval.start):
            fitted.append(interval)
    twice = [
        (one, other)
        for one, other in pairwise(fitted)
        if (one.start, one.end) == (other.start, other.end) and repeated_hour(one.start)
    ]
    if sum(one.end - one.start for one, _ in twice) == HOUR:
        for one, other in twice:
            if one.price is not None and other.price is not None:
                fitted[fitted.index(one)] = replace(one, price=(one.price + other.price) / 2)
                fitted.remove(other)
        notes.append(
            f"In {table.source} clocks go back at {_moment(twice[-1][0].end)}. The hour that "
            "comes twice is given the mean of its prices."
        )
    for index, (one, other) in enumerate(pairwise(fitted)):
        if other.start - one.end == HOUR and skipped_hour(one.end):
            fitted[index] = replace(one, end=other.start)
            notes.append(
                f"In {table.source} clocks go forward at {_moment(one.end)}. The skipped hour is "
                "given the price before it."
            )
    return fitted


def _steps(table: Table, intervals: list[Interval], start: int, end: int) -> Steps:
    """Return the steps of sorted intervals, which must cover a stretch exactly once."""
    steps: Steps = []
    reached, previous = start, None
    advice = _GAP_ADVICE if any(interval.implied for interval in intervals) else ""
    for interval in intervals:
        if interval.start > reached:
            gap = _between(reached, interval.start)
            raise table.error(
                interval.row, f"there is a gap before it, with no price {gap}.{advice}"
            )
        if previous is not None and interval.start < reached:
            shared = _between(interval.start, min(reached, interval.end))
            raise table.error(interval.row, f"it overlaps row {previous.number} {shared}.")
        if interval.price is None:
            gap = _between(interval.start, interval.end)
            raise table.error(interval.row, f"there is a gap, with no price {gap}.")
        steps.append((interval.start, interval.price))
        reached, previous = interval.end, interval.row
    if reached < end:
        raise InputError(
            f"{table.source} has a gap, with no price {_between(reached, end)}.{advice}"
        )
    return steps


def _date(time: int) -> datetime.date:
    return datetime.date.fromordinal(time // DAY)


def _moment(time: int) -> str:
    return show_clock(time) if time < 366 * DAY else f"{_date(time)} {show_clock(time % DAY)}"


def _between(start: int, end: int) -> str:
    return f"from {_moment(start)} to {_moment(end)}"
