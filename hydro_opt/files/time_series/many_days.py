"""Of a table of many days, only those that a horizon needs have their times read.

The rows are sorted into days by the dates that their cells begin with, which costs little. Then the
usual reader is given the first and last days, and those around the horizon.
"""

import datetime
import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.numbers import read_numbers
from hydro_opt.files.table.stamps import Stamp, leading_date, parse_times
from hydro_opt.files.time_series.bare_numbers import numbered_date
from hydro_opt.files.time_series.columns import TimeColumns
from hydro_opt.files.time_series.intervals import TimeSeries, read_series
from hydro_opt.files.time_series.times import RowStamps, SeriesOptions, settle_day_first
from hydro_opt.network.operation import DAY
from hydro_opt.study.tariff import CalendarPeriod

S = TypeVar("S", bound=TimeSeries)
_Integers = NDArray[np.int64]

# A table is read whole unless it has this many rows and days, and about a row for each hour.
_FEWEST_ROWS, _FEWEST_DAYS, _FEWEST_ROWS_A_DAY = 2000, 8, 20
# A row may be written on another day than it holds on, by its time zone or as an end.
_MARGIN = 2
# So many days are read at once, since a batch asks for one after the other.
_DAYS_AT_ONCE = 8
_UNDATED = 0


def read_days(
    table: Table,
    columns: TimeColumns,
    column: int,
    values: NDArray[np.float64],
    options: SeriesOptions,
    date: datetime.date | None,
    partial: bool = False,
) -> TimeSeries:
    """Read a series, whose missing values are NaN. Pass it to `for_horizon` before it is used."""
    found = _dates(table, columns) if len(table.rows) >= _FEWEST_ROWS else None
    if found is not None:
        stamps, places = found
        dated: RowStamps = [(stamp,) for stamp in stamps if stamp]
        count = len({stamp.dates for stamp in stamps if stamp})
        if _FEWEST_DAYS <= count <= len(table.rows) / _FEWEST_ROWS_A_DAY:
            day_first = settle_day_first(table, dated, options, date, [])
            dates = (stamp and stamp.date(day_first) for stamp in stamps)
            days = np.array([each.toordinal() if each else _UNDATED for each in dates])[places]
            settled = replace(options, day_first=day_first)
            reader = _DayReader(table, columns, column, values, settled, partial, days)
            return replace(reader.read(0, 0), around=reader.around)
    return read_series(table, columns, column, _listed(values), options, date, partial)


def for_horizon(series: S, period: CalendarPeriod) -> S:
    """Return a series with all the rows that bear on a horizon."""
    if series.around is None:
        return series
    read, first, last = series.around(period), series.intervals[0].start, series.intervals[-1].start
    intervals = [each for each in read.intervals if first <= each.start <= last]
    notes = tuple(dict.fromkeys([*series.notes, *read.notes]))
    return replace(series, intervals=intervals, notes=notes, around=None)


def _listed(values: NDArray[np.float64]) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


@dataclass
class _DayReader:
    """`days` has the ordinal of the day on which each row is written."""

    table: Table
    columns: TimeColumns
    column: int
    values: NDArray[np.float64]
    options: SeriesOptions
    partial: bool
    days: _Integers
    _latest: dict[tuple[int, int], TimeSeries] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._written = np.unique(self.days[self.days != _UNDATED])
        given = np.unique(self.days[(self.days != _UNDATED) & ~np.isnan(self.values)])
        ends = (self._written[[0, -1]], given[:_MARGIN], given[-_MARGIN:])
        # A row whose date cannot be read may be of any day, so it is always read, and refused.
        self._always = np.isin(self.days, np.concatenate([*ends, [_UNDATED]]))
        self._first = int(given[0] if len(given) else self._written[0])

    def around(self, period: CalendarPeriod) -> TimeSeries:
        """Read the days of a horizon, which begins on the first if it has no date."""
        day = period.date.toordinal() if period.date else self._first
        count = (period.start_clock + period.duration) // DAY + 1 + (period.date is None)
        first, last = map(int, np.searchsorted(self._written, [day, day + count]))
        for (low, high), series in self._latest.items():
            if low <= max(0, first - _MARGIN) and last + _MARGIN <= high:
                return series
        low, high = max(0, first - _MARGIN), last + _MARGIN
        if self._latest:
            with suppress(InputError):  # a fault in the days ahead is none of this horizon's
                self._latest = {(low, high + _DAYS_AT_ONCE): self.read(low, high + _DAYS_AT_ONCE)}
                return self._latest[low, high + _DAYS_AT_ONCE]
        self._latest = {(low, high): self.read(low, high)}
        return self._latest[low, high]

    def read(self, first: int, last: int) -> TimeSeries:
        """Read the table's ends, and its days from one place in their order up to another."""
        days, wanted = self._written[first:last], self._always
        if len(days):
            wanted = wanted | ((days[0] <= self.days) & (self.days <= days[-1]))
        places = np.flatnonzero(wanted)
        table, values = self.table.take(places.tolist()), _listed(self.values[places])
        return read_series(
            table, self.columns, self.column, values, self.options, None, self.partial
        )


def _dates(table: Table, columns: TimeColumns) -> tuple[list[Stamp | None], _Integers] | None:
    """Return the dates that are written, and each row's place among them."""
    for column in (columns.times[0], columns.date):
        if column is None:
            break
        cell = table.rows[0].cell(column)
        if _date_in(leading_date(cell)):
            return _spelled_dates(table.column(column))
        if not parse_times(cell) and numbered_date(cell, read_numbers(table, [cell])[0]):
            return _numbered_dates(table, table.column(column))
    return None


def _date_in(text: str) -> Stamp | None:
    stamps = parse_times(f"{text} 0:00") if text else ()
    return stamps[0] if stamps and stamps[0].dates else None


def _spelled_dates(cells: list[str]) -> tuple[list[Stamp | None], _Integers]:
    """Only a cell that begins otherwise than the one above is looked into. An empty one repeats."""
    texts: dict[str, int] = {}
    starts, places, above, lead = [], [], "", "\0"
    for row, cell in enumerate(cells):
        if cell != above and cell and not cell.startswith(lead):
            text = leading_date(cell)
            above, lead = cell, cell[: len(text) + 1] if text and text != cell else "\0"
            starts.append(row)
            places.append(texts.setdefault(text, len(texts)))
    return list(map(_date_in, texts)), np.repeat(places, np.diff([*starts, len(cells)]))


def _numbered_dates(table: Table, cells: list[str]) -> tuple[list[Stamp | None], _Integers]:
    """Group a spreadsheet's counts of days, or Unix times, by their whole days."""
    try:
        numbers = np.array(cells, float)
    except ValueError:
        numbers = np.array(read_numbers(table, cells), float)
    filled = np.maximum.accumulate(np.arange(len(cells)) * np.array(list(map(bool, cells))))
    numbers = np.nan_to_num(numbers[filled], posinf=0, neginf=0)
    sizes = np.select([numbers > 1e11, numbers > 1e9], [1000 * DAY, DAY], 1)
    _, firsts, places = np.unique(numbers // sizes, return_index=True, return_inverse=True)
    return [numbered_date(cells[filled[row]], float(numbers[row])) for row in firsts], places
