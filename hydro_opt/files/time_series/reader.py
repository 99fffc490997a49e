"""Reading a file of time series for one horizon, and choosing its area and its column of values.

A file of many days is parsed once for all of them.
"""

import datetime
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import PERIOD, TIME, Table, words
from hydro_opt.files.table.numbers import read_numbers
from hydro_opt.files.table.reader import read_one, read_one_of, read_tables
from hydro_opt.files.table.text import file_digest
from hydro_opt.files.time_series.columns import BAND, MISSING, TimeColumns
from hydro_opt.files.time_series.horizon import complete_steps
from hydro_opt.files.time_series.intervals import TimeSeries
from hydro_opt.files.time_series.many_days import for_horizon
from hydro_opt.files.time_series.times import SeriesOptions
from hydro_opt.network.operation import DAY
from hydro_opt.study.faults import listed, nearest
from hydro_opt.study.tariff import CalendarPeriod, ResolvedTariff

S = TypeVar("S", bound=TimeSeries)
T = TypeVar("T")
# Turns a table into its series, given the day that is asked for. Equal parsers must read alike.
Parser = Callable[[Table, datetime.date | None], Iterable[S]]

# In a shorter file, the day that is asked for may settle whether day or month is written first.
_LONG = 7 * DAY
_MOST_BAND_ROWS = 400
_AREA = {"area", "zone", "bzn", "region", "country", "node", "location"}
_BIDDING_ZONE = re.compile(
    r"\b(?:(?:SE|NO|DK) ?[1-5]|DE-LU|GER|AT|BE|BG|CH|CZ|DE|EE|ES|FI|FR|GB|HU|LT|LV|NL|PL|PT|SYS)\b"
)
_COUNTERS = {"id", "no", "nr", "number", "index", "row", "unnamed", "sequence", "year", "month"}


@dataclass(frozen=True)
class SeriesLayout:
    """The rows to use, their times and their column of values. `choices` say what was picked."""

    table: Table
    times: TimeColumns
    column: int
    choices: tuple[str, ...]


def read_file(
    path: Path | Table,
    parse: Parser[S],
    date: datetime.date | None,
    use: Callable[[Iterable[S]], T],
) -> T:
    """Apply `use` to the series in a CSV or .xlsx file, or a table. `parse` must be hashable."""
    if isinstance(path, Table):
        return use(parse(path, date))
    if not (digest := file_digest(path)):
        return read_one(path, lambda table: use(parse(table, date)))
    if series := _long_series(path, digest, parse):
        return use(series)
    return read_one_of(path, _tables(path, digest), lambda table: use(parse(table, date)))


@lru_cache(maxsize=2)
def _tables(path: Path, digest: str) -> list[Table]:
    return read_tables(path)


@lru_cache(maxsize=6)
def _long_series(path: Path, digest: str, parse: Parser[S]) -> list[S]:
    """Return the series of a file's one table, if each has many days."""
    tables = _tables(path, digest)
    try:
        found = read_one_of(path, tables, lambda table: list(parse(table, None)))
    except InputError:
        return []
    long = all(s.dated and s.intervals[-1].start - s.intervals[0].start > _LONG for s in found)
    return found if long else []


def read_steps(
    path: Path | Table, parse: Parser[TimeSeries], period: CalendarPeriod
) -> ResolvedTariff:
    """Return a file's one series over the whole of a horizon, and say where it came from."""

    def resolve(found: Iterable[TimeSeries]) -> ResolvedTariff:
        (series,) = (for_horizon(each, period) for each in found)
        notes = list(series.notes)
        steps, days = complete_steps(series, period, notes)
        name = series.table.source
        if isinstance(path, Path):
            name = path.name + name.removeprefix(str(path))
        return ResolvedTariff(
            steps, f"{name} ({', '.join([*days, *series.details])})", tuple(notes)
        )

    return read_file(path, parse, period.date, resolve)


def read_values(table: Table, column: int, options: SeriesOptions) -> list[float | None]:
    """Return each row's number, or None where it is missing."""
    cells = table.column(column)
    numbers = read_numbers(table, cells)
    if None in numbers:
        unread = (cell for cell, number in zip(cells, numbers, strict=True) if number is None)
        for cell in dict.fromkeys(unread):
            if not MISSING.fullmatch(cell):
                raise table.error_at(column, cell, f"{cell!r} is not {options.one}.")
    return numbers


def rows_of_area(
    table: Table, wanted: str | None, values: list[int], options: SeriesOptions
) -> tuple[Table, str | None, list[str]]:
    """Keep the rows of one area. Hand the area back if it is left to name a column."""
    for column, heading in enumerate(table.headings):
        said = words(heading)
        if column in values or not said & _AREA or "time" in said:
            continue
        areas = [area for area in dict.fromkeys(table.column(column)) if area]
        if said & BAND and not wanted and _names_bands(table, column, values):
            continue
        if len(areas) > 1 or (areas and wanted):
            area = areas[_pick(table, areas, wanted, "areas", options, "area")]
            return table.where(column, area.__eq__), None, [f"area {area!r}"]
    named = wanted and len(values) == 1 and _matches(list(table.headings), wanted)
    return table, None if named else wanted, []


def _names_bands(table: Table, column: int, values: list[int]) -> bool:
    """Whether a column's zones are parts of the day: no two of them have a row for one time."""
    rest = [c for c in range(len(table.headings)) if c != column and c not in values]
    few = len(table.rows) <= _MOST_BAND_ROWS
    return few and len(set(zip(*map(table.column, rest), strict=True))) == len(table.rows)


def columns_named(
    table: Table, columns: list[int], wanted: str, options: SeriesOptions
) -> list[int]:
    """Return those of some columns whose headings have the wanted name. There must be one."""
    labels = [label(table, column) for column in columns]
    kind = f"{options.noun} columns"
    matching = _matches(labels, wanted) or [_pick(table, labels, wanted, kind, options, "column")]
    return [columns[index] for index in matching]


def without_counters(table: Table, columns: list[int]) -> list[int]:
    """Leave out the columns that only number rows or periods, unless that leaves none."""
    said = [words(heading) for heading in table.headings]
    counters = (
        _COUNTERS | TIME | PERIOD | {"settlement"} | ({"day"} if {"month"} in said else set())
    )
    columns = [c for c in columns if not said[c] or said[c] - counters] or columns
    return [c for c in columns if table.headings[c].strip("#")] or columns


def only_column(table: Table, columns: list[int], options: SeriesOptions) -> int:
    """Return the one column that is left to choose from, or ask the user to choose."""
    labels = [label(table, column) for column in columns]
    key = "area" if all(map(_BIDDING_ZONE.search, labels)) else "column"
    return columns[_pick(table, labels, None, f"{options.noun} columns", options, key)]


def label(table: Table, column: int) -> str:
    """Return a column's heading, or its number if it has none."""
    return table.headings[column] or str(column + 1)


def _matches(names: list[str], wanted: str) -> list[int]:
    """Return the names that equal the wanted one, or else those that have it as a whole word."""
    word = re.compile(rf"(?<![^\W_]){re.escape(wanted.strip())}(?![^\W_])", re.IGNORECASE)
    equal = [index for index, name in enumerate(names) if word.fullmatch(name)]
    return equal or [index for index, name in enumerate(names) if word.search(name)]


def _pick(
    table: Table, names: list[str], wanted: str | None, kind: str, options: SeriesOptions, key: str
) -> int:
    matching = list(range(len(names))) if wanted is None else _matches(names, wanted)
    if not matching and wanted is not None:
        advice = nearest(wanted, names)
        raise InputError(f"{table.source} has no {wanted!r} among its {kind}. {advice}")
    if len(matching) > 1:
        setting = options.settings.get(key)
        raise InputError(
            f"{table.source} has several {kind}: {listed([repr(names[i]) for i in matching], 12)}. "
            + (f"Name one with {setting}." if setting else "Keep one.")
        )
    return matching[0]
