"""Reading a forecast for one horizon, and saying how it was understood."""

import datetime
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hydro_opt.errors import InputError
from hydro_opt.files.forecast_file.headings import Headings
from hydro_opt.files.forecast_file.layout import find_columns
from hydro_opt.files.forecast_file.timeline import Series, lay_out, read_series
from hydro_opt.files.forecast_file.values import Sizes, settle
from hydro_opt.files.inp.demands import write_demands
from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.reader import frame_table, read_one
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.faults import listed
from hydro_opt.study.forecast import Forecast
from hydro_opt.study.provenance import Checksum
from hydro_opt.study.tariff import CalendarPeriod

if TYPE_CHECKING:
    import pandas as pd

_LONG = 7 * DAY


@dataclass(frozen=True)
class _File:
    """A file's content as one model reads it."""

    path: Path
    content: Checksum
    inp: bytes
    headings: Headings = field(compare=False)


def with_forecast(
    model: InpFile, source: "str | os.PathLike[str] | pd.DataFrame", period: CalendarPeriod
) -> tuple[bytes, list[str]]:
    """Return the model's text with a forecast written in, and what was understood and changed."""
    headings = Headings(model)
    if not headings.groups:
        raise InputError(f"{model.name} has no demands to forecast.")
    if isinstance(source, str | os.PathLike):
        forecasts, notes = _from_file(Path(source), model, headings, period)
    else:
        forecasts, notes = _read(_frame_table(source, headings), headings, period)
        notes = [note[0].upper() + note[1:] for note in notes]
    inp, changes = write_demands(model, forecasts, period.duration)
    return inp, [*dict.fromkeys(notes), *changes]


def _from_file(
    path: Path, model: InpFile, headings: Headings, period: CalendarPeriod
) -> tuple[list[Forecast], list[str]]:
    """A long file is parsed once for all its days. A pipe can be read only once."""
    if os.path.isfile(path) and os.access(path, os.R_OK):
        file = _File(path, Checksum.of_file("forecast", path), model.inp, headings)
        if columns := _long_series(file):
            return _over_horizon(columns, headings, period)
    return read_one(path, lambda table: _read(table, headings, period))


@lru_cache(maxsize=2)
def _long_series(file: _File) -> list[Series]:
    try:
        columns = read_one(file.path, lambda table: list(_series(table, file.headings, None)))
    except InputError:
        return []
    spans = (each.dated * (each.intervals[-1].start - each.intervals[0].start) for each in columns)
    return columns if min(spans) > _LONG else []


def _series(table: Table, headings: Headings, date: datetime.date | None) -> Iterator[Series]:
    return (read_series(column, date) for column in find_columns(table, headings))


def _frame_table(frame: object, headings: Headings) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"A forecast must be a path or a DataFrame, not a {type(frame).__name__}.")
    if frame.empty:
        raise InputError("The forecast table is empty.")
    index = [name or "" for name in frame.index.names]
    whole = pd.api.types.is_integer_dtype(frame.index)
    named = [str(name) for name in frame.columns]
    keyed = any(headings.names_times(name) or headings.names_patterns(name) for name in named)
    if whole and index == [""] and keyed:
        index = []
    elif whole and frame.attrs.get("time_unit") == "s":
        index = ["elapsed seconds"]
    elif index == [""] and isinstance(frame.index, pd.RangeIndex) and frame.index.start == 0:
        index = ["hour"] if list(frame.index) == list(range(DAY // HOUR)) else []
    return frame_table(frame, "the forecast table", index)


def _read(
    table: Table, headings: Headings, period: CalendarPeriod
) -> tuple[list[Forecast], list[str]]:
    return _over_horizon(_series(table, headings, period.date), headings, period)


def _over_horizon(
    columns: Iterable[Series], headings: Headings, period: CalendarPeriod
) -> tuple[list[Forecast], list[str]]:
    forecasts: dict[str | None, Forecast] = {}
    notes: list[str] = []
    gaps: dict[str, list[str]] = {}
    for series in columns:
        column, source = series.column, series.column.table.source
        laid = Forecast(None, "factor", *lay_out(series, period, notes))
        forecast, sizes = settle(column, laid, series.percent, headings, period.duration)
        whose = "the whole network" if forecast.pattern is None else f"pattern {forecast.pattern}"
        if forecast.pattern in forecasts:
            raise InputError(f"{column.name} is a second forecast for {whose}. Keep one.")
        forecasts[forecast.pattern] = forecast
        notes.append(f"{column.name}: {_understood(forecast, sizes, whose, headings)}")
        if uncovered := _uncovered(forecast, headings, period.duration):
            gaps.setdefault(uncovered, []).append(whose)
    notes += [
        f"{source} has no forecast for {listed(whose)} {when}, so the model's own stays."
        for when, whose in gaps.items()
    ]
    return list(forecasts.values()), notes


def _understood(forecast: Forecast, sizes: Sizes, whose: str, headings: Headings) -> str:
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


def _uncovered(forecast: Forecast, headings: Headings, duration: int) -> str:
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
