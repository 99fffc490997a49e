"""A schedule's times: their dates, and whether they are elapsed or on the clock."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.time_columns import Edge
from hydro_opt.files.schedule_file.time_units import (
    DAYS,
    SECONDS,
    Unit,
    length_unit,
    named_unit,
    time_unit,
)
from hydro_opt.files.table.grid import Row, Table, words
from hydro_opt.files.table.numbers import read_numbers
from hydro_opt.files.table.stamps import Stamp, parse_times, readings
from hydro_opt.network.operation import DAY
from hydro_opt.problem.problem import Problem
from hydro_opt.study.clock import parse_duration, show_clock


@dataclass(frozen=True)
class Times:
    """Each row's one or two times in seconds, and what their form says of their meaning.

    `clock` is True for times of day, False for elapsed time, and None if the form does not tell.
    `unit` is that of the bare numbers, if there were any.
    """

    rows: list[tuple[int, ...]]
    clock: bool | None
    dated: bool = False
    unit: Unit | None = None


def read_times(
    table: Table, edges: Sequence[Edge], problem: Problem, notes: list[str], ours: bool = False
) -> Times:
    """Read one or two columns of times, or one of intervals.

    With `ours` they were written as H:MM:SS, so a bare number is a spreadsheet's count of days.
    """
    heading = ", ".join(table.headings[edge.time] for edge in edges)
    said = words(heading)
    columns = [_numbered(table, edge.time) for edge in edges]
    bare = [(cell, number) for column in columns for cell, number in column if number is not None]
    if ours and all(number * DAY <= problem.duration for _, number in bare):
        unit = DAYS
    else:
        unit = time_unit(table.source, heading, bare, problem.duration, edges[0].date is not None)
    if bare and (unit.packed or unit.size != named_unit(said)):
        notes.append(f"The times in {table.source} are read as {unit.name}.")
    stamps: list[list[Stamp]] = [[] for _ in table.rows]
    for edge, column in zip(edges, columns, strict=True):
        days = None if edge.date is None else table.column(edge.date)
        for index, (row, (cell, number)) in enumerate(zip(table.rows, column, strict=True)):
            first, *rest = _stamps(cell) or [_counted(table, row, cell, number, unit)]
            # An end without a date of its own follows its start.
            if days and not first.dates and (days[index] or not stamps[index]):
                days[index] = days[index] or days[max(index - 1, 0)]
                first = _on_day(table, row, first, days[index])
            stamps[index] += [first, *rest]
    used = unit if bare else None
    if any(stamp.dates for found in stamps for stamp in found):
        return replace(_from_dates(table, stamps, problem, notes), unit=used)
    rows = [tuple(stamp.seconds for stamp in found) for found in stamps]
    clock = None
    if "elapsed" in said or used == SECONDS or any(time > DAY for row in rows for time in row):
        clock = False
    elif said & {"clock", "clocktime", "uhrzeit"} or {"of", "day"} <= said:
        clock = True
    return Times(rows, clock, unit=used)


def with_lengths(
    table: Table, starts: Times, column: int, problem: Problem, notes: list[str]
) -> Times:
    """Give each start the end that a column of lengths implies."""
    heading, cells = table.headings[column], _numbered(table, column)
    bare = [(cell, number) for cell, number in cells if number is not None]
    unit = length_unit(table.source, heading, bare, problem.duration, starts.unit if bare else None)
    if bare and (unit.packed or unit.size != named_unit(words(heading))):
        notes.append(f"Column {heading!r} of {table.source} is read as {unit.name}.")
    rows: list[tuple[int, ...]] = []
    for row, (cell, number), start in zip(table.rows, cells, starts.rows, strict=True):
        length, *rest = _stamps(cell) or [_counted(table, row, cell, number, unit)]
        if rest or length.dates:
            raise table.error(row, f"{cell!r} is not a length of time such as 1:30.")
        rows.append((start[0], start[0] + length.seconds))
    return replace(starts, rows=rows)


def twelve_hour(table: Table, edges: Sequence[Edge]) -> bool:
    """Whether any time has AM or PM."""
    cells = (cell for edge in edges for cell in table.column(edge.time))
    return any(re.search(r"(?i)[ap]\.?m\.?$", cell) for cell in cells)


def clock_differs(problem: Problem) -> bool:
    """Whether times of day could be read otherwise than as elapsed times."""
    return problem.network.times.start_clock > 0 or problem.duration >= DAY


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


def _numbered(table: Table, column: int) -> list[tuple[str, float | None]]:
    """Return a column's cells, each with its value if it is a bare number."""
    cells = table.column(column)
    numbers = read_numbers(table, ["" if _stamps(cell) else cell for cell in cells])
    return list(zip(cells, numbers, strict=True))


def _counted(table: Table, row: Row, cell: str, number: float | None, unit: Unit) -> Stamp:
    if number is None or number < 0:
        raise table.error(row, f"{cell!r} is not a time such as 7:30.")
    return Stamp(unit.seconds(number))


def _on_day(table: Table, row: Row, stamp: Stamp, cell: str) -> Stamp:
    if not (day := parse_times(cell)) or not day[0].dates:
        raise table.error(row, f"{cell!r} is not a date such as 2026-01-15.")
    return replace(stamp, dates=day[0].dates)


def _from_dates(
    table: Table, stamps: list[list[Stamp]], problem: Problem, notes: list[str]
) -> Times:
    """Count dated times from the model's start, unless they are one day that begins before it."""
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
        if times[-1] < times[0]:
            raise table.error(row, "it ends before it starts. Check the date of its end.")
        moments.append(times)
    start_clock = problem.network.times.start_clock
    start = show_clock(start_clock)
    earliest = min(times[0] for times in moments)
    midnight = earliest - earliest % DAY
    one_day = problem.duration <= DAY and max(times[0] for times in moments) <= midnight + DAY
    if clock := one_day and earliest < midnight + start_clock:
        origin = midnight
        meaning = f"one day that repeats: those before {start}, the model's start, come last"
    else:
        origin = earliest - (earliest - start_clock) % DAY
        meaning = (
            f"times of day, counted from the last {start}, the model's start, at or before the "
            "first of them"
        )
    notes.append(f"The dated times in {table.source} are read as {meaning}.")
    return Times([tuple(time - origin for time in times) for times in moments], clock, dated=True)
