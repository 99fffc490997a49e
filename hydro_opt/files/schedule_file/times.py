"""A schedule's times: their unit, and whether they are elapsed or on the clock."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Row, Table
from hydro_opt.files.table.headings import LENGTH, words
from hydro_opt.files.table.numbers import read_numbers
from hydro_opt.files.table.stamps import Stamp, parse_times, readings
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.clock import parse_duration, show_clock
from hydro_opt.study.problem import Problem

_UNIT_WORDS = (
    (1, {"s", "sec", "secs", "second", "seconds"}),
    (60, {"min", "mins", "minute", "minutes"}),
    (HOUR, {"h", "hr", "hrs", "hour", "hours"}),
    (DAY, {"days"}),
)
_UNIT_NAMES = {1: "seconds", 60: "minutes", HOUR: "hours", DAY: "fractions of a day"}


@dataclass(frozen=True)
class Times:
    """Each row's one or two times in seconds, and what their form says of their meaning.

    `clock` is True for times of day, False for elapsed time, and None if the form does not tell.
    Dated times are already elapsed, from the model's start clock on their first day.
    """

    rows: list[tuple[int, ...]]
    clock: bool | None
    dated: bool = False


def read_times(
    table: Table, columns: Sequence[int], problem: Problem, notes: list[str], ours: bool = False
) -> Times:
    """Read one or two columns of times, or one of intervals.

    With `ours` they were written as H:MM:SS, so a bare number is a spreadsheet's count of days.
    """
    said = {word for column in columns for word in words(table.headings[column])}
    cells = [table.column(column) for column in columns]
    numbers = [read_numbers(table, ["" if _stamps(c) else c for c in column]) for column in cells]
    known = [number for column in numbers for number in column if number is not None]
    days = ours and max(known, default=0) * DAY <= problem.duration
    size = DAY if days else _unit(known, said, problem.duration)
    if known and not any(said & names for _, names in _UNIT_WORDS):
        notes.append(f"The times in {table.source} are read as {_UNIT_NAMES[size]}.")
    stamps: list[list[Stamp]] = [[] for _ in table.rows]
    for column, values in zip(cells, numbers, strict=True):
        for row, found, cell, number in zip(table.rows, stamps, column, values, strict=True):
            found += _stamps(cell) or [_counted(table, row, cell, number, size)]
    if not said & LENGTH:
        _add_dates(table, columns, stamps)
    if any(stamp.dates for found in stamps for stamp in found):
        return Times(_from_dates(table, stamps, problem, notes), clock=False, dated=True)
    rows = [tuple(stamp.seconds for stamp in found) for found in stamps]
    clock = None
    if "elapsed" in said or size == 1 or any(time > DAY for row in rows for time in row):
        clock = False
    elif said & {"clock", "clocktime", "uhrzeit"} or {"of", "day"} <= said:
        clock = True
    return Times(rows, clock)


def twelve_hour(table: Table, columns: Sequence[int]) -> bool:
    """Whether any time has AM or PM."""
    cells = (cell for column in columns for cell in table.column(column))
    return any(re.search(r"(?i)[ap]\.?m\.?$", cell) for cell in cells)


def say_meaning(table: Table, clock: bool, problem: Problem, notes: list[str]) -> None:
    """Tell the user how times were taken, where it makes a difference."""
    start = show_clock(problem.network.times.start_clock)
    if problem.network.times.start_clock:
        meaning = (
            f"times of day; the model starts at {start}. If they count from its start, put "
            "'elapsed' in their heading"
            if clock
            else f"elapsed since the model's start at {start}. If they are times of day, put "
            "'clock' in their heading"
        )
        notes.append(f"The times in {table.source} are read as {meaning}.")
    if clock and problem.duration > DAY:
        notes.append(f"The day in {table.source} is repeated over the whole horizon.")


def _stamps(cell: str) -> tuple[Stamp, ...]:
    if stamps := parse_times(cell):
        return stamps
    seconds = parse_duration(cell) if cell != "0" else None
    return () if seconds is None else (Stamp(seconds),)


def _unit(numbers: list[float], said: set[str], duration: int) -> int:
    """Return the seconds in a bare number: by its heading, or else by what fits the horizon."""
    largest = max(numbers, default=0)
    fractions = any(number % 1 for number in numbers)
    for size, names in _UNIT_WORDS:
        if said & names:
            return size
    if numbers and largest * DAY <= max(duration, DAY) and fractions:
        return DAY
    if largest * 60 <= duration / 4 or largest <= 24:
        return HOUR
    return 60 if largest * 60 <= duration else 1


def _counted(table: Table, row: Row, cell: str, number: float | None, size: int) -> Stamp:
    if number is None or number < 0:
        raise table.error(row, f"{cell!r} is not a time such as 7:30.")
    return Stamp(round(number * size))


def _add_dates(table: Table, columns: Sequence[int], stamps: list[list[Stamp]]) -> None:
    """Give each row's first time the date in a column of its own, if the rows' days differ."""
    for column, heading in enumerate(table.headings):
        cells = table.column(column)
        if column in columns or words(heading) not in ({"date"}, {"day"}):
            continue
        if len(set(cells) - {""}) < 2:
            continue
        for row, cell, found in zip(table.rows, cells, stamps, strict=True):
            if not (day := parse_times(cell)) or not day[0].dates:
                raise table.error(row, f"{cell!r} is not a date such as 2026-01-15.")
            found[0] = replace(found[0], dates=day[0].dates)


def _from_dates(
    table: Table, stamps: list[list[Stamp]], problem: Problem, notes: list[str]
) -> list[tuple[int, ...]]:
    possible = readings([stamp for found in stamps for stamp in found])
    if not possible:
        raise InputError(f"{table.source} mixes dates with the day first and the month first.")
    moments = []
    for row, found in zip(table.rows, stamps, strict=True):
        if (first := found[0].date(possible[0])) is None:
            raise table.error(row, "it has no date, as the other rows do.")
        days = [stamp.date(possible[0]) or first for stamp in found]
        times = [d.toordinal() * DAY + s.seconds for d, s in zip(days, found, strict=True)]
        if not found[-1].dates and times[-1] < times[0]:
            times[-1] += DAY
        moments.append(times)
    start_clock = problem.network.times.start_clock
    earliest = min(times[0] for times in moments)
    origin = earliest - (earliest - start_clock) % DAY
    notes.append(
        f"The dated times in {table.source} are read as times of day, counted from the last "
        f"{show_clock(start_clock)}, the model's start, at or before the first of them."
    )
    return [tuple(time - origin for time in times) for times in moments]
