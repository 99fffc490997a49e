"""Reading a forecast for one horizon, and saying how it was understood.

Its numbers must be of the size that their heading leads one to expect.
"""

import datetime
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from hydro_opt.errors import InputError
from hydro_opt.files.forecast_file.columns import (
    ColumnMeaning,
    ForecastColumn,
    ForecastHeadings,
    find_columns,
    is_value,
)
from hydro_opt.files.inp.demands import write_demands
from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.files.table.frames import is_pandas, series_table
from hydro_opt.files.table.grid import Table, words
from hydro_opt.files.table.numbers import read_numbers
from hydro_opt.files.time_series.bare_numbers import named_unit
from hydro_opt.files.time_series.columns import MISSING, TimeColumns, find_time_columns
from hydro_opt.files.time_series.horizon import horizon_starts, partial_intervals
from hydro_opt.files.time_series.intervals import RowInterval, TimeSeries
from hydro_opt.files.time_series.many_days import for_horizon, read_days
from hydro_opt.files.time_series.reader import read_file, without_counters
from hydro_opt.files.time_series.times import SeriesOptions, between, not_a_time
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.study.faults import listed
from hydro_opt.study.forecast import Forecast, multipliers
from hydro_opt.study.quantities import to_si
from hydro_opt.study.tariff import CalendarPeriod

if TYPE_CHECKING:
    import pandas as pd

# How many times larger or smaller than expected a mean may be. From L/s to m3/h is 3.6 times.
_CLOSE, _USUAL, _SAME_UNIT, _BELIEVABLE = 1.5, 2.0, 3.0, 5.0
_SAMPLE_STEP = 60
_END_ROWS = 60


@dataclass(frozen=True, kw_only=True)
class _DemandSeries(TimeSeries):
    """One column's series. Without times, it has one interval of no length."""

    source: ForecastColumn
    percent: bool


@dataclass(frozen=True)
class _ForecastParser:
    """Reads a table in the light of one model, whose text is `inp`."""

    inp: bytes
    headings: ForecastHeadings = field(compare=False)

    def __call__(self, table: Table, date: datetime.date | None) -> Iterator[_DemandSeries]:
        return (_read_series(column, date) for column in find_columns(table, self.headings))


@dataclass(frozen=True)
class DemandMeans:
    """Means over the time that a forecast covers: its own, and the model's flow and multiplier.

    The flow is what the forecast's demands draw, in the model's unit.
    """

    given: float
    flow: float
    multiplier: float


def with_forecast(
    model: InpFile,
    source: "str | os.PathLike[str] | pd.Series | pd.DataFrame",
    period: CalendarPeriod,
) -> tuple[bytes, list[str]]:
    """Return the model's text with a forecast written in, and what was understood and changed."""
    headings = ForecastHeadings(model)
    if not headings.groups:
        raise InputError(f"{model.name} has no demands to forecast.")
    parse = _ForecastParser(model.inp, headings)
    if isinstance(source, str | os.PathLike):
        forecasts, notes = read_file(
            Path(source), parse, period.date, lambda found: _over_horizon(found, headings, period)
        )
    else:
        columns = parse(_frame_table(source, headings), period.date)
        forecasts, notes = _over_horizon(columns, headings, period)
        notes = [type(note)(note[0].upper() + note[1:]) for note in notes]
    inp, changes = write_demands(model, forecasts, period.duration)
    return inp, [*dict.fromkeys(notes), *changes]


def _frame_table(frame: object, headings: ForecastHeadings) -> Table:
    if not is_pandas(frame):
        raise InputError(f"A forecast must be a path or a DataFrame, not a {type(frame).__name__}.")

    def is_key(name: str) -> bool:
        return headings.names_times(name) or headings.names_patterns(name)

    return series_table(frame, "the forecast table", "factor", is_key)


def _over_horizon(
    columns: Iterable[_DemandSeries], headings: ForecastHeadings, period: CalendarPeriod
) -> tuple[list[Forecast], list[str]]:
    forecasts: dict[str | None, Forecast] = {}
    notes: list[str] = []
    gaps: dict[str, list[str]] = {}
    for series in (for_horizon(each, period) for each in columns):
        column, source = series.source, series.table.source
        laid = Forecast(None, "factor", *_lay_out(series, period, notes))
        forecast, sizes = _settle(column, laid, series.percent, headings, period.duration)
        whose = "the whole network" if forecast.pattern is None else f"pattern {forecast.pattern}"
        if forecast.pattern in forecasts:
            raise InputError(f"{column.name} is a second forecast for {whose}. Keep one.")
        forecasts[forecast.pattern] = forecast
        notes.append(RoutineNote(f"{column.name}: {_understood(forecast, sizes, whose, headings)}"))
        if uncovered := _uncovered(forecast, headings, period.duration):
            gaps.setdefault(uncovered, []).append(whose)
    notes += [
        f"{source} has no forecast for {listed(whose)} {when}, so the model's own stays."
        for when, whose in gaps.items()
    ]
    return list(forecasts.values()), notes


def _read_series(column: ForecastColumn, date: datetime.date | None) -> _DemandSeries:
    """Read a column's values and times. A `date` may show whether days or months come first."""
    values, percent = _read_values(column)
    whole, options = column.table, SeriesOptions()
    if column.times:
        for place in column.times:
            _check_times(column, place)
        # The other forecasts in the table have no bearing on this one's times.
        last = len(column.times)
        shown = {value: f"{value or 0:.4e}" for value in set(values)}
        cells = [*map(whole.column, column.times), list(map(shown.__getitem__, values))]
        headings = (*(whole.headings[place] or "time" for place in column.times), "value")
        table = whole.with_columns(headings, cells)
        times, numeric = find_time_columns(table, [last])
        if (unread := without_counters(table, numeric)[0]) != last:
            raise InputError(
                f"{table.source}, column {headings[unread]!r}: its bare numbers do not go with the "
                "other times. Write them as 07:30 or 2026-01-15, or delete the column."
            )
        series = read_days(table, times, last, np.array(values, float), options, date, partial=True)
        if not series.intervals:
            raise InputError(f"{table.source} has no row that lasts any time.")
    else:
        only = [RowInterval(0, 0, values[0], whole.rows[0])]
        series = TimeSeries(whole, TimeColumns(None), column.place, options, values, only, False)
    return _DemandSeries(**vars(series), source=column, percent=percent)


def _check_times(column: ForecastColumn, place: int) -> None:
    """Refuse a column of times that holds other text, and 3600 that would pass for 36:00."""
    table = column.table
    cells = table.column(place)
    if not all(map(is_value, {*cells[:_END_ROWS], *cells[-_END_ROWS:]})):
        for cell in dict.fromkeys(cells):
            may_be_empty = len(column.times) > 1 and cells[0]
            if not is_value(cell) and (cell or not may_be_empty):
                raise not_a_time(table, table.rows[cells.index(cell)], cell)
    if named_unit(words(table.headings[place])) not in (1, 60):
        for cell in cells:
            if len(cell) == 4 and cell.isdecimal() and cell > "2400":
                raise replace(column, place=place).error_at(
                    cell,
                    f"{cell!r} is not a time such as 07:30. For seconds, head the column 'seconds' "
                    "if they count from midnight, or else 'elapsed seconds'.",
                )


def _lay_out(
    series: _DemandSeries, period: CalendarPeriod, notes: list[str]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return the seconds from which each value holds, and the values: NaN where none is given."""
    column = series.source
    notes += series.notes
    if column.times:
        intervals = partial_intervals(series, period, column.error, notes)
    else:
        intervals = [replace(series.intervals[0], end=period.duration + 1)]
    if not any(each.start < period.duration for each in intervals):
        first, last = series.intervals[0], series.intervals[-1]
        start = horizon_starts(series, period, [])[0] if series.dated else period.start_clock
        raise InputError(
            f"{column.table.source}, rows {first.row.number} to {last.row.number}, column "
            f"{column.table.headings[column.times[0]] or 1!r}: the forecast runs "
            f"{between(first.start, last.end)}, and does not meet the horizon "
            f"{between(start, start + period.duration)}."
        )
    steps: dict[int, float] = {0: np.nan}
    for interval in intervals:
        if interval.value is not None:
            steps[max(0, interval.start)], steps[interval.end] = interval.value, np.nan
        elif interval.start < period.duration:
            raise column.error(interval.row, "the value is missing.")
    starts = sorted(start for start in steps if start <= period.duration)
    return np.array(starts), np.array([steps[start] for start in starts])


def _read_values(column: ForecastColumn) -> tuple[list[float | None], bool]:
    """Return each row's number, or None where it is missing, and whether they were percentages."""
    table, meaning = column.table, column.meanings[0]
    cells = table.column(column.place)
    numbers = read_numbers(table, [cell.rstrip("% ") for cell in cells])
    read = dict(zip(cells, numbers, strict=True))
    for cell, number in read.items():
        if number is None and not MISSING.fullmatch(cell):
            raise column.error_at(cell, f"{cell!r} is not a number.")
    given = {cell: number for cell, number in read.items() if number is not None}
    marked = any(cell.endswith("%") for cell in given)
    percent = meaning.percent or marked
    signed = all(cell[0] in "+-\u2212" or not number for cell, number in given.items())
    change = meaning.change or (percent and signed and any(given.values()))
    for cell, number in given.items():
        if marked and number and not meaning.percent and not cell.endswith("%"):
            raise column.error_at(cell, f"{cell!r} is no percentage, as the other rows are.")
        if change and (not percent or meaning.kind == "multiplier"):
            raise column.error_at(cell, "write a change as +10%, in a column headed 'factor'.")
        if number < (-100 if change else 0):
            raise column.error_at(cell, f"{cell!r} would make the demand negative.")
    if percent and not change and 0 < max(given.values(), default=0) < 100 / _USUAL:
        cell = next(cell for cell, number in given.items() if number)
        cause = f"{cell!r} may be a share or a change. Write it like 110%, +10% or 1.1."
        raise column.error_at(cell, cause)
    scale = 100 if percent else 1
    values = {cell: change + number / scale for cell, number in given.items()}
    return list(map(values.get, cells)), percent


def _measure(forecast: Forecast, headings: ForecastHeadings, duration: int) -> DemandMeans:
    """Return the mean of a forecast beside those of the model."""
    times = np.union1d(np.arange(0, duration, _SAMPLE_STEP), forecast.starts)
    lengths, given = np.diff(times, append=duration), forecast.at(times)
    weights = np.where(np.isnan(given), 0, lengths)
    groups = {group: base for group, base in headings.groups.items() if group.follows(forecast)}
    table = multipliers(headings.network, groups, (), times)
    drawn = (np.array([*groups.values()])[:, None] * table).clip(min=0).sum(axis=0)
    rows = (np.nan_to_num(given), drawn / headings.network.units.flow.size, np.abs(table[0]))
    return DemandMeans(*(float(np.average(row, weights=weights)) for row in rows))


def _settle(
    column: ForecastColumn, laid: Forecast, percent: bool, headings: ForecastHeadings, duration: int
) -> tuple[Forecast, DemandMeans]:
    """Return the forecast in SI, under the one meaning of its heading that its size bears out."""
    network, found, doubts = headings.network, [], []
    for meaning in column.meanings:
        if percent and meaning.kind == "flow":
            meaning = replace(meaning, kind="factor")
        forecast = replace(laid, pattern=meaning.pattern, kind=meaning.kind)
        drawing = any(base > 0 for g, base in headings.groups.items() if g.follows(forecast))
        if meaning.kind == "flow" and not drawing:
            raise InputError(f"{column.name}: the model has no positive demand to scale to it.")
        sizes = _measure(forecast, headings, duration)
        if doubt := None if percent else _doubt(meaning, sizes, network.units.flow.name):
            doubts.append(doubt)
        elif meaning.kind == "flow":
            size = to_si(f"1 {meaning.unit}", "flow", network)
            given = sizes.given * size / network.units.flow.size
            found.append(
                (replace(forecast, values=laid.values * size), replace(sizes, given=given))
            )
        else:
            found.append((forecast, sizes))
    if not found:
        raise column.error(column.table.rows[0], doubts[0])
    if len(found) > 1:
        pattern = column.meanings[-1].pattern
        raise InputError(
            f"{column.name} may be for the whole network or for the pattern of that name. Head it "
            f"'overall factor', 'total ({network.units.flow.name})' or 'pattern {pattern}'."
        )
    return found[0]


def _within(times: float, one: float, other: float) -> bool:
    return other / times <= one <= other * times


def _doubt(meaning: ColumnMeaning, sizes: DemandMeans, unit: str) -> str | None:
    """Say why values of this size are unlikely to be what the heading says."""
    given, flow = sizes.given, sizes.flow
    values, demand = f"values that average {given:.5g}", f"the model's demand of {flow:.5g} {unit}"
    if meaning.kind == "flow":
        like_factors = _within(_USUAL, given, 1) and not _within(_CLOSE, given, flow)
        if meaning.unit or not flow:
            return None
        if like_factors:
            return (
                f"{values} look like factors beside {demand}. Head the column 'factor', or if they "
                f"are flows 'demand ({unit})'."
            )
        if not _within(_SAME_UNIT, given, flow):
            return f"{values} are far from {demand}. State their unit, as in 'demand ({unit})'."
        return None
    if meaning.kind == "multiplier":
        if given <= _BELIEVABLE * max(1.0, sizes.multiplier):
            return None
        return (
            f"{values} are far above the pattern's multipliers, which average "
            f"{sizes.multiplier:.4g}. For flows, head the column '{meaning.pattern} ({unit})'; for "
            f"percentages '{meaning.pattern} (%)'."
        )
    like_flows = not _within(_USUAL, given, 1) and _within(_CLOSE, given, flow)
    if given > _BELIEVABLE or (given and like_flows and meaning.pattern is None):
        return (
            f"{values} look like flows or percentages, and not like factors. Head the column "
            f"'demand ({unit})' or 'factor (%)', or write such factors like 300% or -60%."
        )
    return None


def _understood(
    forecast: Forecast, sizes: DemandMeans, whose: str, headings: ForecastHeadings
) -> str:
    inflows = any(group.inflow and group.follows(forecast) for group in headings.groups)
    if forecast.kind == "multiplier":
        return (
            f"the multipliers of {whose} are replaced, and average {sizes.given:.4g} in place of "
            f"{sizes.multiplier:.4g}."
        )
    if forecast.kind == "flow":
        return (
            f"the demands of {whose} are scaled to add up to it, on average {sizes.given:.5g} "
            f"{headings.network.units.flow.name} in place of {sizes.flow:.5g}."
            + " Negative demands are not counted, and stay as they are."
            * inflows
        )
    low, high = np.nanmin(forecast.values), np.nanmax(forecast.values)
    factors = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
    return f"the demands of {whose}{', negative ones too,' * inflows} are multiplied by {factors}."


def _uncovered(forecast: Forecast, headings: ForecastHeadings, duration: int) -> str:
    clock = headings.network.times.clock
    spans = pairwise([*map(int, forecast.starts), duration])
    return listed(
        [
            f"from {clock(start)} to {clock(end)}"
            for (start, end), value in zip(spans, forecast.values, strict=True)
            if np.isnan(value) and start < end
        ],
        most=3,
    )
