"""Rows whose times may count from the model's start or be times of day, as a schedule's may.

Unlike a tariff's, such rows are written for one horizon. Their dates only put them in order, and
a row that leaves the horizon is an error.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Row, Table, words
from hydro_opt.files.time_series.bare_numbers import (
    DAYS,
    SECONDS,
    TimeUnit,
    bare_cells,
    elapsed_unit,
    length_unit,
    named_unit,
)
from hydro_opt.files.time_series.columns import (
    TimeColumns,
    heads_ends,
    heads_starts,
    note_unused,
    sort_time_columns,
)
from hydro_opt.files.time_series.intervals import (
    ends_note,
    since_previous,
    steps_between,
    until_next,
)
from hydro_opt.files.time_series.times import (
    RowStamps,
    day_orders,
    has_dates,
    in_seconds,
    read_column,
    read_stamps,
)
from hydro_opt.network.operation import DAY
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.problem.policies.schedule import Span
from hydro_opt.study.clock import every_day, show_clock
from hydro_opt.study.tariff import CalendarPeriod

# From this many evenly spaced rows on, they are a series of intervals and not a few switches.
FEWEST_SERIES_ROWS = 12
_ADVICE = "Set horizon.duration in the study, or shorten the schedule."


@dataclass(frozen=True)
class RowTimes:
    """Each row's one or two times in seconds, and what their form says of their meaning.

    `clock` is True for times of day, False for elapsed time, and None if the form does not tell.
    `unit` is that of the bare numbers, if there were any.
    """

    rows: list[tuple[int, ...]]
    clock: bool | None
    dated: bool = False
    unit: TimeUnit | None = None


def read_row_times(
    table: Table,
    columns: list[int],
    read: Iterable[int | None],
    period: CalendarPeriod,
    notes: list[str],
) -> tuple[RowTimes, TimeColumns]:
    """Read the columns of times, and note those of the table that neither these nor `read` hold."""
    found, others = sort_time_columns(table, columns)
    times = read_times(table, found, period, notes)
    for column in others:
        again = read_times(table, TimeColumns(column), period, []).rows
        if len({(a[0] - b[0]) % DAY for a, b in zip(times.rows, again, strict=True)}) > 1:
            raise InputError(
                f"{table.source}, column {table.headings[column]!r}: its times do not follow those "
                f"of {table.headings[found.times[0]]!r}. Head it 'end' or 'duration', or delete it."
            )
    note_unused(table, {*read, *found.times, found.date, found.end_date, found.length}, notes)
    return times, found


def read_times(
    table: Table, columns: TimeColumns, period: CalendarPeriod, notes: list[str], ours: bool = False
) -> RowTimes:
    """Read each row's one time, or its start and its end.

    With `ours` they were written as H:MM:SS, so a bare number is a spreadsheet's count of days.
    """
    heading = ", ".join(table.headings[column] for column in columns.times)
    said, bare = words(heading), bare_cells(table, columns.times)
    if ours and all(number * DAY <= period.duration for _, number in bare):
        unit = DAYS
    else:
        unit = elapsed_unit(table.source, heading, bare, period.duration, columns.date is not None)
    if bare and (unit.packed or unit.size != named_unit(said)):
        notes.append(f"The times in {table.source} are read as {unit.name}.")
    stamps, used = read_stamps(table, columns, [unit, unit]), unit if bare else None
    rows = in_seconds(table, stamps, day_orders(table, stamps)[0])
    if has_dates(stamps):
        times = replace(_from_dates(table, stamps, rows, period, notes), unit=used)
    else:
        clock = None
        if "elapsed" in said or used == SECONDS or any(time > DAY for row in rows for time in row):
            clock = False
        elif said & {"clock", "clocktime", "uhrzeit"} or {"of", "day"} <= said:
            clock = True
        times = RowTimes(rows, clock, unit=used)
    if columns.length is None:
        return times
    return _with_lengths(table, times, columns.length, period, notes)


def _with_lengths(
    table: Table, starts: RowTimes, column: int, period: CalendarPeriod, notes: list[str]
) -> RowTimes:
    """Give each start the end that a column of lengths implies."""
    heading, bare = table.headings[column], bare_cells(table, [column])
    unit = length_unit(table.source, heading, bare, period.duration, starts.unit if bare else None)
    if bare and (unit.packed or unit.size != named_unit(words(heading))):
        notes.append(f"Column {heading!r} of {table.source} is read as {unit.name}.")
    rows: list[tuple[int, ...]] = []
    lengths = read_column(table, column, unit)
    for row, (length, *rest), start in zip(table.rows, lengths, starts.rows, strict=True):
        if rest or length.dates:
            raise table.error(row, f"{row.cell(column)!r} is not a length of time such as 1:30.")
        rows.append((start[0], start[0] + length.seconds))
    return replace(starts, rows=rows)


def _from_dates(
    table: Table,
    stamps: RowStamps,
    rows: list[tuple[int, ...]],
    period: CalendarPeriod,
    notes: list[str],
) -> RowTimes:
    """Count dated times from the model's start, unless they are one day that begins before it."""
    moments = []
    for row, found, (*times,) in zip(table.rows, stamps, rows, strict=True):
        if not found[-1].dates and times[-1] < times[0]:
            times[-1] += DAY
        if times[-1] < times[0]:
            raise table.error(row, "it ends before it starts. Check the date of its end.")
        moments.append(times)
    start_clock = period.start_clock
    start = show_clock(start_clock)
    earliest = min(times[0] for times in moments)
    midnight = earliest - earliest % DAY
    one_day = period.duration <= DAY and max(times[0] for times in moments) <= midnight + DAY
    if clock := one_day and earliest < midnight + start_clock:
        origin = midnight
        meaning = f"one day that repeats: those before {start}, the model's start, come last"
    else:
        origin = earliest - (earliest - start_clock) % DAY
        meaning = (
            f"times of day, counted from the last {start}, the model's start, at or before the "
            "first of them"
        )
    notes.append(RoutineNote(f"The dated times in {table.source} are read as {meaning}."))
    return RowTimes(
        [tuple(time - origin for time in times) for times in moments], clock, dated=True
    )


def twelve_hour(table: Table, columns: TimeColumns) -> bool:
    """Whether any time has AM or PM."""
    cells = (cell for column in columns.times for cell in table.column(column))
    return any(re.search(r"(?i)[ap]\.?m\.?$", cell) for cell in cells)


def clock_differs(period: CalendarPeriod) -> bool:
    """Whether times of day could be read otherwise than as elapsed times."""
    return period.start_clock > 0 or period.duration >= DAY


def say_meaning(table: Table, clock: bool, period: CalendarPeriod, notes: list[str]) -> None:
    """Tell the user how times were taken, where it makes a difference."""
    start = show_clock(period.start_clock)
    if period.start_clock:
        meaning = (
            f"times of day; the model starts at {start}. If they count from its start, put "
            "'elapsed' in their heading"
            if clock
            else f"elapsed since the model's start at {start}. If they are times of day, put "
            "'clock' in their heading"
        )
        notes.append(f"The times in {table.source} are read as {meaning}.")
    if clock and period.duration > DAY:
        notes.append(RoutineNote(f"The day in {table.source} is repeated over the whole horizon."))


def are_ends(heading: str, times: Sequence[int], period: CalendarPeriod) -> bool:
    """Whether single times end their rows' intervals, by their heading or as 1:00 to 24:00 do."""
    if heads_starts(heading) or heads_ends(heading):
        return heads_ends(heading)
    ordered = sorted(set(times))
    series = len(ordered) >= FEWEST_SERIES_ROWS and set(steps_between(ordered)) == {ordered[0]}
    return series and ordered[-1] in (DAY, period.duration)


def row_spans(
    table: Table,
    rows: list[tuple[int, ...]],
    ending: bool,
    clock: bool,
    period: CalendarPeriod,
    notes: list[str],
) -> list[Span | None]:
    """Return the stretch of each row, or None for one that only closes the one before.

    Rows with one time hold until the next or, if their times are `ending`, since the one before.
    """
    if any(len(row) != 2 for row in rows):
        lay = _spans_until if ending else _spans_from
        return lay(table, [row[0] for row in rows], clock, period, notes)
    covered = sum(end - start + DAY * (end < start) for start, end in rows)
    if covered < min(DAY if clock else period.duration, period.duration):
        notes.append(
            RoutineNote(f"Between and after the rows of {table.source}, its links are off.")
        )
    return [(start, end) for start, end in rows]


def _spans_until(
    table: Table, ends: list[int], clock: bool, period: CalendarPeriod, notes: list[str]
) -> list[Span | None]:
    """Return the stretches of rows that each hold since the one before."""
    notes.append(ends_note(table))
    if max(ends) < DAY and (clock or max(ends) < period.duration):
        ends = [end or DAY for end in ends]
    ordered = sorted(set(ends) - {0}) or [0]
    steps = steps_between(ordered)
    if len(ordered) > 2 and len(steps) == 1 and ordered[0] > min(steps):
        raise _begins_late(table, ends.index(ordered[0]), ordered[0] - min(steps))
    if ordered[-1] < (DAY if clock else period.duration):
        notes.append(
            RoutineNote(f"After {show_clock(ordered[-1])} the links of {table.source} are off.")
        )
    spans = zip(since_previous(ends, 0), ends, strict=True)
    return [(start, end) if end else None for start, end in spans]


def _spans_from(
    table: Table, starts: list[int], clock: bool, period: CalendarPeriod, notes: list[str]
) -> list[Span | None]:
    """Return the stretches of rows that each hold until the next, or None for a closing row."""
    cycle = DAY if clock else period.duration
    ordered = sorted(set(starts))
    steps = steps_between(ordered)
    series = len(steps) == 1 and len(ordered) >= FEWEST_SERIES_ROWS
    if series and ordered[-1] + min(steps) < cycle and not clock:
        notes.append(
            f"{table.source} stops at {show_clock(ordered[-1])}; that row holds to the end of the "
            "horizon. To repeat a day instead, put 'clock' in the heading of its times."
        )
    last = ordered[0] + DAY if clock else cycle
    for row, start in zip(table.rows, starts, strict=True):
        if start > last:
            raise _past_the_horizon(table, row, start, period)
    pairs = zip(starts, until_next(starts, last), strict=True)
    spans = [None if start == last else (start, end) for start, end in pairs]
    if len(starts) > 2 and starts[-1] == starts[0] != starts[-2]:
        spans[-1] = None
    return spans


def check_beginning(table: Table, starts: list[int]) -> None:
    """Refuse elapsed times that leave the first part of the horizon unsaid."""
    if (first := min(starts)) > 0:
        raise _begins_late(table, starts.index(first), first)


def _begins_late(table: Table, index: int, time: int) -> InputError:
    return table.error(
        table.rows[index],
        f"the table begins at {show_clock(time)}, and does not say what runs before. Add rows "
        "from the model's start, or give times of day a start, no dates, and the heading 'clock'.",
    )


def spans_in_horizon(
    table: Table, row: Row, span: Span, clock: bool, needed: bool, period: CalendarPeriod
) -> list[Span]:
    """Return the parts of the horizon that a row covers. An end before the start is past midnight.

    RowTimes on the `clock` repeat every day. A row that is `needed` must cover some time.
    """
    (start, end), duration = span, period.duration
    if start == end:
        if not needed:
            return []
        raise table.error(
            row,
            f"it starts and ends at {show_clock(start)}. Write 0:00 to 24:00 for a whole day, "
            "or leave out a run that does not happen.",
        )
    if clock and end > start + DAY:
        raise table.error(row, "it lasts more than a day. Give dates, or elapsed times.")
    if clock and start <= DAY < end:
        end -= DAY
    spans = [(start, end)] if start < end else [(0, end), (start, DAY)]
    if clock:
        spans = every_day(spans, period.start_clock, duration)
        if not spans and needed:
            raise table.error(row, f"{show_clock(start)} is outside the horizon. {_ADVICE}")
        return spans
    if end <= start and (start > DAY or duration > DAY):
        if start - end >= DAY or (end and start > DAY):
            raise table.error(row, "it ends before it starts.")
        spans = [(start, end + DAY)]
    if (last := spans[-1][1]) > duration:
        raise _past_the_horizon(table, row, last, period)
    return [(first, last) for first, last in spans if first < last]


def _past_the_horizon(table: Table, row: Row, time: int, period: CalendarPeriod) -> InputError:
    """Return the error for a row with a time after the end of the horizon."""
    end = show_clock(period.duration)
    return table.error(row, f"{show_clock(time)} is past the end of the horizon, {end}. {_ADVICE}")
