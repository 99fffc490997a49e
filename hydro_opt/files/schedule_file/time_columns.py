"""Which columns of a schedule hold starts, ends, lengths and dates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.time_units import COUNTER, named_unit
from hydro_opt.files.table.grid import END, LENGTH, START, TIME, Row, Table, words
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.network.operation import HOUR

_DATE = frozenset({"date", "day", "datum", "fecha", "jour", "tag"})
_LASTS = LENGTH | {"runtime"}
TIMING = TIME | START | END | COUNTER | _DATE | _LASTS


@dataclass(frozen=True)
class Edge:
    """A column of times, and the column with their dates if there is one."""

    time: int
    date: int | None = None


def is_length(heading: str) -> bool:
    """Whether a heading, beside one of starts, says how long: `duration`, `hours`, `run time`."""
    said = words(heading)
    counts = bool(named_unit(said)) and not said & (START | END | {"elapsed"})
    return bool(said & _LASTS) or said == {"run", "time"} or counts


def date_columns(table: Table, columns: Sequence[int]) -> list[int]:
    """Return those columns that hold days without times, beside another that holds the times."""

    def side(column: int) -> tuple[bool, bool]:
        said = words(table.headings[column])
        return bool(said & START), bool(said & END)

    def holds_days(column: int) -> bool:
        said, cells = words(table.headings[column]), set(table.column(column)) - {""}
        stamps = [stamp for cell in cells for stamp in parse_times(cell)]
        if any(stamp.seconds or not stamp.dates for stamp in stamps):
            return False
        if said & _DATE:
            return not said & (TIME - _DATE)
        return bool(stamps) and not any(":" in cell for cell in cells)

    days = [column for column in columns if holds_days(column)]
    timed = {side(column) for column in columns if column not in days}
    return [day for day in days if side(day) in timed or (timed and not any(side(day)))]


def split_dates(table: Table, dates: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return the columns that date starts, and those that date ends."""
    ends = [column for column in dates if words(table.headings[column]) & END]
    return [column for column in dates if column not in ends], ends


def dated(table: Table, column: int) -> bool:
    """Whether a column of days tells anything: one word such as `Monday` throughout does not."""
    cells = set(table.column(column)) - {""}
    return len(cells) > 1 or any(map(parse_times, cells))


def sort_columns(table: Table, columns: list[int]) -> tuple[list[Edge], int | None, list[int]]:
    """Return a table's times and their ends, its column of lengths, and its other times."""
    said = [words(heading) for heading in table.headings]
    dates = date_columns(table, columns)
    times = [column for column in columns if column not in dates]
    # Names of periods, a count of them or an unnamed index may stand beside the times.
    times = [c for c in times if not _names_rows(table, c)] or times
    times = [c for c in times if not _counts_rows(table, c)] or times[-1:]
    ends = [column for column in times if said[column] & END and not said[column] & START]
    starts = [column for column in times if column not in ends and not said[column] & _LASTS]
    starts.sort(key=lambda column: not said[column] & START)
    if not starts and (not ends or len(ends) < len(times)):
        raise InputError(f"{table.source} does not say when its rows start. Add a column 'start'.")
    first, last = split_dates(table, [column for column in dates if dated(table, column)])
    chosen = [*starts[:1], *ends[:1]]
    days = [*first[:1], *last[:1]] if first or len(chosen) == 1 else []
    edges = [Edge(time, day) for time, day in zip(chosen, [*days, None, None], strict=False)]
    others = [column for column in times if column not in chosen]
    lengths = [
        column
        for column in others
        if said[column] & _LASTS or (said[chosen[0]] & START and is_length(table.headings[column]))
    ]
    length = lengths[0] if lengths and not ends else None
    return edges, length, [column for column in others if column not in lengths]


def _names_rows(table: Table, column: int) -> bool:
    timed = any(parse_times(cell) or cell[:1].isdecimal() for cell in table.column(column))
    return not timed and not words(table.headings[column]) & (START | END | _LASTS)


def _counts_rows(table: Table, column: int) -> bool:
    said = words(table.headings[column])
    return (not said or bool(said & COUNTER)) and all(map(str.isdecimal, table.column(column)))


def with_whole_times(table: Table) -> Table:
    """Join each column of minutes to the column of whole hours on its left."""
    for column in range(1, len(table.headings)):
        units = [named_unit(words(heading)) for heading in table.headings[column - 1 : column + 1]]
        if units != [HOUR, 60]:
            continue
        times = [f"{row.cell(column - 1)}:{row.cell(column):0>2}" for row in table.rows]
        if all(re.fullmatch(r"\d+:[0-5]\d", time) for time in times):
            rows = tuple(
                Row(row.number, (*row.cells[: column - 1], time, "", *row.cells[column + 1 :]))
                for row, time in zip(table.rows, times, strict=True)
            )
            headings = (*table.headings[:column], "", *table.headings[column + 1 :])
            table = replace(table, rows=rows, headings=headings)
    return table


def note_unused(table: Table, used: set[int | None], notes: list[str]) -> None:
    """Name each filled column that was not read, but for a bare count of the rows."""
    for column, heading in enumerate(table.headings):
        index = column == 0 and not heading and _counts_rows(table, column)
        if column not in used and not index and any(table.column(column)):
            notes.append(f"Column {heading or column + 1!r} of {table.source} is ignored.")
