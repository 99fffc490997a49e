"""Laying a series on the clock or the calendar over a horizon.

`complete_steps` needs a value at all times, as for a tariff: a gap is an error, and days repeat
where the file runs out. `partial_intervals` keeps what the rows cover, as for a forecast.
"""

import datetime
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import pairwise

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Row, words
from hydro_opt.files.time_series.calendar_columns import (
    ALL_MONTHS,
    column_of_days,
    column_of_months,
    days_in,
    months_in,
)
from hydro_opt.files.time_series.intervals import (
    TimeSeries,
    ValueInterval,
    first_overlap,
    join_repeated_hour,
    read_series,
    skipped_hour,
)
from hydro_opt.files.time_series.times import between, date_of, show_time
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.billing import Prices
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.study.clock import MONTHS, WEEKDAYS, show_clock
from hydro_opt.study.tariff import CalendarPeriod, Steps, merged, repeated

_DATE_OPTIONS = "with --date or with horizon.date in the study"
_SAY_THE_DAY = f"Say on which day the horizon begins, {_DATE_OPTIONS}."


def complete_steps(
    series: TimeSeries, period: CalendarPeriod, notes: list[str]
) -> tuple[Prices, list[str]]:
    """Return the values over the whole horizon, and words on which days they were taken from."""
    if series.dated:
        steps, date = _dated_steps(series, period, notes)
        return steps, [str(date)]
    table = series.table
    spare = [
        c for c in range(len(table.headings)) if c not in (*series.columns.times, series.column)
    ]
    days, months = column_of_days(table, spare), column_of_months(table, spare)
    if days is not None or months is not None:
        return _calendar_steps(series, days, months, period, notes)
    return repeated(*_undated_steps(series), period), []


def published(series: TimeSeries) -> TimeSeries:
    """Drop the days at either end whose values are not yet published. Some must have values."""
    days = [each.start // DAY for each in series.intervals if each.value is not None]
    if not days:
        raise InputError(f"{series.table.source} has no {series.options.plural}.")
    if not series.dated:
        return series
    kept = [each for each in series.intervals if days[0] <= each.start // DAY <= days[-1]]
    return replace(series, intervals=kept)


def whole_days(series: TimeSeries) -> list[datetime.date]:
    """Return the days from the first whole one to the last, whatever gaps lie between."""
    if not series.dated:
        return []
    given = [interval for interval in series.intervals if interval.value is not None]
    first, last = given[0].start, max(interval.end for interval in given)
    return [date_of(day * DAY) for day in range(-(-first // DAY), last // DAY)]


def _undated_steps(series: TimeSeries) -> tuple[Steps, int]:
    """Return the steps of a day, or of a few days if hours count past 24, and their length."""
    table, intervals = series.table, series.intervals
    last = intervals[-1]
    cycle = (last.start // DAY + 1) * DAY
    if cycle > DAY and any(interval.end - interval.start > HOUR for interval in intervals):
        raise table.error(last.row, f"{show_clock(last.start)} is not a time of day.")
    spilled = [replace(i, start=0, end=i.end - cycle) for i in intervals if i.end > cycle]
    within = [replace(interval, end=min(interval.end, cycle)) for interval in intervals]
    ordered = sorted(spilled + within, key=lambda interval: interval.start)
    return _steps(series, ordered, 0, cycle), cycle


def _dated_steps(
    series: TimeSeries, period: CalendarPeriod, notes: list[str]
) -> tuple[Prices, datetime.date]:
    """Return the values of the horizon, and its first day. Days repeat where the file runs out."""
    table, intervals, options = series.table, series.intervals, series.options
    first, last = intervals[0].start, max(interval.end for interval in intervals)
    midnight = _first_whole_day(series, first, last, period) * DAY
    start = midnight + period.start_clock
    end = start + period.duration
    origin = min(max(first, midnight), last - DAY)
    if origin < first and not first <= start < end <= last:
        lacking = (midnight, first) if first > midnight else (last, first + DAY)
        raise InputError(f"{table.source} has no {options.noun} {between(*lacking)}.")
    low, high = (
        max(first, min(origin, start) if end > last else midnight),
        min(last, end + -end % DAY),
    )
    high = max(high, min(last, origin + DAY)) if start < first else high
    used = [interval for interval in intervals if interval.end > low and interval.start < high]
    steps = _steps(series, _across_clock_changes(series, used, notes), low, high)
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
            f"{table.source} has {options.plural} {between(first, last)}, and the horizon runs "
            f"{between(start, end)}. Its {repeats} to fill the rest."
        )
    return merged(laid), date_of(midnight)


def _first_whole_day(series: TimeSeries, first: int, last: int, period: CalendarPeriod) -> int:
    """Return the ordinal of the day on which the horizon begins."""
    source, plural = series.table.source, series.options.plural
    touched = range(first // DAY, (last - 1) // DAY + 1)
    # A file in UTC, or one that runs from 23:00, only touches its first or last day.
    days = range((first + DAY // 2 - 1) // DAY, (last - DAY // 2) // DAY + 1) or touched
    extent = f"{date_of(days[0] * DAY)}" + (
        f" to {date_of(days[-1] * DAY)}" if len(days) > 1 else ""
    )
    if period.date is not None:
        day = period.date.toordinal()
        if day in days or first <= day * DAY + period.start_clock < last - DAY // 2:
            return day
        raise InputError(f"{source} has no {plural} for {period.date}, only for {extent}.")
    if len(days) > -(-(period.start_clock + period.duration) // DAY):
        raise InputError(f"{source} covers {extent}. {_SAY_THE_DAY}")
    return touched[0] if first % DAY == period.start_clock else days[0]


def _across_clock_changes(
    series: TimeSeries, intervals: list[ValueInterval], notes: list[str]
) -> list[ValueInterval]:
    """Fit a day of 23 or 25 hours to the model's clock, which never changes."""
    source, options = series.table.source, series.options
    fitted = [each for each in intervals if each.value is not None or not skipped_hour(each.start)]
    joined, pairs = join_repeated_hour(fitted)
    alike = all(
        one.end == other.end and None not in (one.value, other.value) for one, other in pairs
    )
    lengths = {one.start: one.end - one.start for one, _ in pairs}
    # Anything but exactly one hour that comes twice is left to be refused as an overlap.
    if alike and len(lengths) == len(pairs) and sum(lengths.values()) == HOUR:
        fitted = joined
        notes.append(
            RoutineNote(
                f"In {source} clocks go back at {show_time(pairs[-1][0].end)}. The hour that comes "
                f"twice is given the mean of its {options.plural}."
            )
        )
    for index, (one, other) in enumerate(pairwise(fitted)):
        if other.start - one.end == HOUR and skipped_hour(one.end):
            fitted[index] = replace(one, end=other.start)
            notes.append(
                RoutineNote(
                    f"In {source} clocks go forward at {show_time(one.end)}. The skipped hour is "
                    f"given the {options.noun} before it."
                )
            )
    return fitted


def _steps(series: TimeSeries, intervals: list[ValueInterval], start: int, end: int) -> Steps:
    """Return the steps of sorted intervals, which must cover a stretch exactly once."""
    table, noun, advice = series.table, series.options.noun, ""
    if any(interval.implied for interval in intervals):
        advice = (
            f" Add the missing rows or, if {series.options.one} holds longer, give each row its "
            "end in a column headed 'to'."
        )
    overlap = first_overlap(intervals)
    steps: Steps = []
    reached = start
    for interval in intervals:
        if interval.start > reached:
            gap = between(reached, interval.start)
            raise table.error(
                interval.row, f"there is a gap before it, with no {noun} {gap}.{advice}"
            )
        if overlap and interval is overlap[1]:
            shared = between(interval.start, min(reached, interval.end))
            raise table.error(interval.row, f"it overlaps row {overlap[0].row.number} {shared}.")
        if interval.value is None:
            gap = between(interval.start, interval.end)
            raise table.error(interval.row, f"there is a gap, with no {noun} {gap}.")
        steps.append((interval.start, interval.value))
        reached = interval.end
    if reached < end:
        raise InputError(
            f"{table.source} has a gap, with no {noun} {between(reached, end)}.{advice}"
        )
    return steps


def _calendar_steps(
    series: TimeSeries,
    days: int | None,
    months: int | None,
    period: CalendarPeriod,
    notes: list[str],
) -> tuple[Prices, list[str]]:
    """Return each day's values from the rows that name it, in the columns of days and months."""
    table, options = series.table, series.options
    weekdays = [WEEKDAYS if days is None else days_in(row.cell(days)) for row in table.rows]
    seasons = [ALL_MONTHS if months is None else months_in(row.cell(months)) for row in table.rows]
    for column, found, what in (
        (days, weekdays, "days of the week, such as Mon-Fri, weekends or all"),
        (months, seasons, "months, such as Nov-Mar, 6-9 or all"),
    ):
        for row, own in zip(table.rows, found, strict=True):
            if column is not None and not own:
                cause = f"{row.cell(column)!r} is not {what}."
                if column == days and row.cell(column)[:1].isdecimal():
                    cause += " Numbers may count from Monday or from Sunday, so write names."
                raise table.error(row, cause)
    weekly, seasonal = set(weekdays) != {WEEKDAYS}, len(set(seasons)) > 1
    known = period.date is not None and not period.weekday_only
    if (weekly and period.date is None) or (seasonal and not known):
        by, place = ("month", months) if seasonal else ("day of the week", days)
        heading = table.headings[place or 0] or (place or 0) + 1
        raise InputError(
            f"{table.source} has {options.plural} by {by}, in column {heading!r}. {_SAY_THE_DAY}"
        )

    @cache
    def steps_on(day: str, month: int | None) -> Steps:
        own = [
            index
            for index, (its_days, its_months) in enumerate(zip(weekdays, seasons, strict=True))
            if day in its_days and (month is None or month in its_months)
        ]
        when = [day] * weekly + [MONTHS[month - 1]] if month else [day] * weekly
        if not own:
            raise InputError(
                f"{table.source} has no {options.plural} for {' in '.join(when)}. Add rows for it, "
                f"or begin the horizon on another day {_DATE_OPTIONS}."
            )
        part, values = table.take(own), [series.values[index] for index in own]
        daily = read_series(part, series.columns, series.column, values, options, None)
        notes.extend(note for note in daily.notes if note not in notes)
        named = replace(part, source=f"{table.source} ({' in '.join(when)})") if when else part
        steps, cycle = _undated_steps(replace(daily, table=named))
        if cycle > DAY:
            raise table.error(daily.intervals[-1].row, "its time is not a time of day.")
        return steps

    if period.date is None:
        return repeated(steps_on(WEEKDAYS[0], None), DAY, period), []
    by_month = known and set(seasons) != {ALL_MONTHS}
    count = -(-(period.start_clock + period.duration) // DAY)
    dates = (period.date + datetime.timedelta(days=later) for later in range(count))
    steps = [
        (later * DAY + start, value)
        for later, date in enumerate(dates)
        for start, value in steps_on(WEEKDAYS[date.weekday()], date.month if by_month else None)
    ]
    kinds = ["month"] * by_month + ["day of the week"] * (days is not None)
    said = [f"by {' and '.join(kinds)} from {period.date}"] if kinds else []
    return repeated(steps, count * DAY, period), said


def partial_intervals(
    series: TimeSeries,
    period: CalendarPeriod,
    error: Callable[[Row, str], InputError],
    notes: list[str],
) -> list[ValueInterval]:
    """Count the intervals from the horizon's start, and keep those that meet it.

    `error` makes the error for a fault in a row.
    """
    intervals, _ = join_repeated_hour(series.intervals)
    if overlap := first_overlap(intervals):
        before, each = overlap
        when = show_clock(each.start % DAY)
        raise error(each.row, f"row {before.row.number} has {series.options.one} for {when} too.")
    laid = [
        replace(each, start=each.start - origin, end=each.end - origin)
        for origin in horizon_starts(series, period, notes)
        for each in intervals
        if each.end > origin and each.start <= origin + period.duration
    ]
    if overlap := first_overlap(laid):
        raise error(overlap[1].row, f"its time overlaps that of row {overlap[0].row.number}.")
    return laid


def horizon_starts(series: TimeSeries, period: CalendarPeriod, notes: list[str]) -> list[int]:
    """Return when the horizon starts in a partial series' own time, once for each repeat."""
    source, begins = series.table.source, show_clock(period.start_clock)
    if series.dated:
        day = period.date.toordinal() if period.date else _best_covered_day(series, period)
        if period.date is None:
            notes.append(f"The horizon is taken to begin on {date_of(day * DAY)} of {source}.")
        return [day * DAY + period.start_clock]
    if any("elapsed" in words(heading) for heading in series.table.headings):
        notes.append(RoutineNote(f"The times in {source} count from {begins}."))
        return [0]
    if series.intervals[-1].start >= DAY:
        notes.append(
            RoutineNote(f"The times in {source} count from midnight on the horizon's first day.")
        )
        return [period.start_clock]
    if period.start_clock:
        notes.append(
            RoutineNote(f"The times in {source} are on the clock. The horizon begins at {begins}.")
        )
    return [*range(period.start_clock + DAY, -period.duration - 1, -DAY)]


def _best_covered_day(series: TimeSeries, period: CalendarPeriod) -> int:
    """Return the one day of a series from which it covers the most of the horizon."""
    first, last = series.intervals[0].start, series.intervals[-1].end
    starts = {day: day * DAY + period.start_clock for day in range(first // DAY, -(-last // DAY))}
    covered = {day: min(last, at + period.duration) - max(first, at) for day, at in starts.items()}
    most = max(covered.values())
    best = [day for day, seconds in covered.items() if seconds == most]
    if len(best) > 1:
        raise InputError(f"{series.table.source} runs {between(first, last)}. {_SAY_THE_DAY}")
    return best[0]
