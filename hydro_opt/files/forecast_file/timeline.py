"""Laying the rows of a forecast over the horizon. Its times are read as a tariff's are."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hydro_opt.errors import InputError
from hydro_opt.files.forecast_file.layout import Column, is_value
from hydro_opt.files.forecast_file.values import read_values
from hydro_opt.files.table.grid import Row, words
from hydro_opt.files.tariff_file.clock_change import repeated_hour
from hydro_opt.files.tariff_file.intervals import Interval, read_intervals
from hydro_opt.files.tariff_file.layout import find_layout
from hydro_opt.files.tariff_file.time_cells import read_column
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.clock import show_clock
from hydro_opt.study.tables import PriceKeys
from hydro_opt.study.tariff import CalendarPeriod

# A last sentence that advises a setting of the tariff, which does nothing for a forecast.
_TARIFF_ADVICE = re.compile(r" (If that shows|Give --day-first).*")
_END_ROWS = 60


@dataclass(frozen=True)
class Series:
    """What a column says, whatever the horizon. Without times, it has one interval of no length."""

    column: Column
    percent: bool
    intervals: list[Interval]
    dated: bool = False
    notes: tuple[str, ...] = ()


def read_series(column: Column, date: datetime.date | None) -> Series:
    """Read a column's values and times. A `date` may show whether days or months come first."""
    values, percent = read_values(column)
    if not column.times:
        return Series(column, percent, [Interval(0, 0, values[0], column.table.rows[0], False)])
    notes: list[str] = []
    intervals, dated = _intervals(column, values, date, notes)
    return Series(column, percent, intervals, dated, tuple(notes))


def lay_out(
    series: Series, period: CalendarPeriod, notes: list[str]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return the seconds from which each value holds, and the values: NaN where none is given."""
    column = series.column
    notes += series.notes
    if not column.times:
        intervals = [replace(series.intervals[0], end=period.duration + 1)]
    else:
        intervals = _in_horizon(column, series.intervals, series.dated, period, notes)
    steps: dict[int, float] = {0: np.nan}
    for interval in intervals:
        if interval.price is not None:
            steps[max(0, interval.start)], steps[interval.end] = interval.price, np.nan
        elif interval.start < period.duration:
            raise column.error(interval.row, "the value is missing.")
    starts = sorted(start for start in steps if start <= period.duration)
    return np.array(starts), np.array([steps[start] for start in starts])


def _intervals(
    column: Column, values: Sequence[float | None], date: datetime.date | None, notes: list[str]
) -> tuple[list[Interval], bool]:
    """Return the rows' intervals, and whether they have dates."""
    table, said = column.table, list[str]()
    for place in column.times:
        _check_times(column, place)
    top = Row(-1, (*(table.headings[place] or "time" for place in column.times), "price"))
    rows = (
        Row(row.number, (*(row.cell(place) for place in column.times), f"{value or 0:.4e}"))
        for row, value in zip(table.rows, values, strict=True)
    )
    found = find_layout(replace(table, rows=(top, *rows)), PriceKeys())
    layout = replace(found, table=replace(found.table, titles=table.titles))
    by_row = {row.number: value for row, value in zip(table.rows, values, strict=True)}
    kept = [by_row[row.number] for row in layout.table.rows]
    try:
        intervals, dated = read_intervals(layout, kept, PriceKeys(), date, said)
    except InputError as error:
        raise InputError(_TARIFF_ADVICE.sub(" Write dates as 2026-01-15.", str(error))) from None
    if not intervals:
        raise InputError(f"{table.source} has no row that lasts any time.")
    last = intervals[-1]
    if step := _even_step(intervals):  # unlike a tariff, a forecast may cover part of a day
        intervals = [replace(each, end=each.start + step) for each in intervals]
        said = [note for note in said if "list of changes" not in note]
    elif last.implied and last.end - last.start > HOUR:
        until = show_clock(last.end % DAY)
        said.append(f"In {table.source} the value of row {last.row.number} holds until {until}.")
    worded = (_TARIFF_ADVICE.sub("", note).replace("each price", "each value") for note in said)
    notes += [note for note in worded if "--day-first" not in note]
    return _without_overlaps(column, intervals), dated


def _check_times(column: Column, place: int) -> None:
    """Refuse what would pass for a title, a footer, or 36:00 written as 3600."""
    table = column.table
    ends = (row.cell(place) for row in (*table.rows[:_END_ROWS], *table.rows[-_END_ROWS:]))
    if not all(map(is_value, ends)):
        read_column(table, place, dated=len(column.times) > 1, fill_down=len(column.times) > 1)
    if not words(table.headings[place]) & {"s", "seconds", "min", "minute", "minutes"}:
        for row in table.rows:
            if re.fullmatch(r"\d{4}", cell := row.cell(place)) and cell > "2400":
                raise replace(column, place=place).error(
                    row,
                    f"{cell!r} is not a time such as 07:30. For seconds, head the column 'seconds' "
                    "if they count from midnight, or else 'elapsed seconds'.",
                )


def _even_step(intervals: list[Interval]) -> int | None:
    """Return the step of evenly spaced rows with one time each. They may run through midnight."""
    if len(intervals) < 3 or not intervals[0].implied:
        return None
    starts = [each.start for each in intervals]
    steps = {later - earlier for earlier, later in pairwise(starts)}
    if len(steps) == 1:
        return min(steps)
    written = [each.start for each in sorted(intervals, key=lambda each: each.row.number)]
    around = {(later - earlier) % DAY for earlier, later in pairwise(written)}
    return min(steps) if starts[-1] < DAY and around == {min(steps)} else None


def _without_overlaps(column: Column, intervals: list[Interval]) -> list[Interval]:
    """Refuse two values for one time, but for the hour that comes twice as clocks go back."""
    kept = intervals[:1]
    for interval in intervals[1:]:
        before = kept[-1]
        if interval.start >= before.end:
            kept.append(interval)
        elif interval.start == before.start and repeated_hour(interval.start):
            both = [each.price for each in (before, interval) if each.price is not None]
            kept[-1] = replace(before, price=sum(both) / len(both) if both else None)
        else:
            when = show_clock(interval.start % DAY)
            raise column.error(interval.row, f"row {before.row.number} has a value for {when} too.")
    return kept


def _in_horizon(
    column: Column, intervals: list[Interval], dated: bool, period: CalendarPeriod, notes: list[str]
) -> list[Interval]:
    """Count the intervals from the horizon's start, and keep those that meet it."""
    source, first, last = column.table.source, intervals[0], intervals[-1]
    if dated:
        day = period.date.toordinal() if period.date else _first_day(column, intervals, period)
        origins = [day * DAY + period.start_clock]
        if period.date is None:
            notes.append(f"The horizon is taken to begin on {_date(day * DAY)} of {source}.")
    elif any("elapsed" in words(column.table.headings[place]) for place in column.times):
        origins = [0]
        notes.append(f"The times in {source} count from {show_clock(period.start_clock)}.")
    elif last.start >= DAY:
        origins = [period.start_clock]
        notes.append(f"The times in {source} count from midnight on the horizon's first day.")
    else:
        origins = [*range(period.start_clock + DAY, -period.duration - 1, -DAY)]
        if period.start_clock:
            begins = show_clock(period.start_clock)
            notes.append(f"The times in {source} are on the clock. The horizon begins at {begins}.")
    laid = [
        replace(each, start=each.start - origin, end=each.end - origin)
        for origin in origins
        for each in intervals
        if each.end > origin and each.start <= origin + period.duration
    ]
    for before, each in pairwise(laid):
        if each.start < before.end:
            raise column.error(each.row, f"its time overlaps that of row {before.row.number}.")
    if not any(each.start < period.duration for each in laid):
        start = origins[0] if dated else period.start_clock
        raise InputError(
            f"{source}, rows {first.row.number} to {last.row.number}, column "
            f"{column.table.headings[column.times[0]] or 1!r}: the forecast runs "
            f"{_between(first.start, last.end, dated)}, and does not meet the horizon "
            f"{_between(start, start + period.duration, dated)}."
        )
    return laid


def _first_day(column: Column, intervals: list[Interval], period: CalendarPeriod) -> int:
    """Return the one day of the forecast from which it covers the most of the horizon."""
    first, last = intervals[0].start, intervals[-1].end
    starts = {day: day * DAY + period.start_clock for day in range(first // DAY, -(-last // DAY))}
    covered = {day: min(last, at + period.duration) - max(first, at) for day, at in starts.items()}
    most = max(covered.values())
    best = [day for day, seconds in covered.items() if seconds == most]
    if len(best) > 1:
        raise InputError(
            f"{column.table.source} runs {_between(first, last, True)}. Say on which day the "
            "horizon begins, with --date or with horizon.date in the study."
        )
    return best[0]


def _date(time: int) -> datetime.date:
    return datetime.date.fromordinal(time // DAY)


def _between(start: int, end: int, dated: bool) -> str:
    ends = (f"{_date(t)} {show_clock(t % DAY)}" if dated else show_clock(t) for t in (start, end))
    return "from {} to {}".format(*ends)
