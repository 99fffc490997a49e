"""Reading a tariff file for one horizon. A file of many days is parsed once for all of them."""

import datetime
import hashlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.reader import read_one
from hydro_opt.files.tariff_file.intervals import Interval, read_intervals
from hydro_opt.files.tariff_file.layout import Layout, find_layout
from hydro_opt.files.tariff_file.prices import read_prices
from hydro_opt.files.tariff_file.timeline import dated_prices, published, undated_steps, whole_days
from hydro_opt.files.tariff_file.weekdays import column_of_days, weekly_prices
from hydro_opt.network.operation import DAY
from hydro_opt.study.price_units import PriceUnit
from hydro_opt.study.tables import PriceKeys
from hydro_opt.study.tariff import SOURCES, CalendarPeriod, ResolvedTariff, repeated

# In a shorter file, the day that is asked for may settle whether day or month is written first.
_LONG = 7 * DAY


@dataclass(frozen=True)
class _Sheet:
    """What a table says, whatever the horizon."""

    layout: Layout
    row_prices: list[float | None]
    unit: PriceUnit
    intervals: list[Interval]
    dated: bool
    notes: tuple[str, ...]


def read_tariff(path: Path, keys: PriceKeys, period: CalendarPeriod) -> ResolvedTariff:
    """Return a CSV or .xlsx file's prices over a horizon. `keys` settle what it leaves open."""
    if sheet := _long_sheet(path, keys):
        return _quote(sheet, path, keys, period)
    return read_one(
        path, lambda table: _quote(_sheet(table, keys, period.date), path, keys, period)
    )


def tariff_days(path: Path, keys: PriceKeys) -> list[datetime.date]:
    """Return the days from a file's first whole one to its last. An undated file has none."""
    sheet = _long_sheet(path, keys) or read_one(path, lambda table: _sheet(table, keys, None))
    return whole_days(sheet.intervals) if sheet.dated else []


def _long_sheet(path: Path, keys: PriceKeys) -> _Sheet | None:
    """Return a file's one table of many days, if it has that. A pipe can be read only once."""
    reading = {name: getattr(keys, name) for name in PriceKeys.model_fields if name not in SOURCES}
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").digest()
    except (OSError, ValueError):
        return None
    return _remembered(path, digest, PriceKeys.model_construct(**reading))


@lru_cache(maxsize=4)
def _remembered(path: Path, digest: bytes, keys: PriceKeys) -> _Sheet | None:
    try:
        sheet = read_one(path, lambda table: _sheet(table, keys, None))
    except InputError:
        return None
    long = sheet.dated and sheet.intervals[-1].start - sheet.intervals[0].start > _LONG
    return sheet if long else None


def _sheet(table: Table, keys: PriceKeys, date: datetime.date | None) -> _Sheet:
    notes: list[str] = []
    layout = find_layout(table, keys)
    row_prices, unit = read_prices(layout, keys.unit, notes)
    intervals, dated = read_intervals(layout, row_prices, keys, date, notes)
    if all(interval.price is None for interval in intervals):
        raise InputError(f"{table.source} has no prices.")
    intervals = published(intervals) if dated else intervals
    return _Sheet(layout, row_prices, unit, intervals, dated, tuple(notes))


def _quote(sheet: _Sheet, path: Path, keys: PriceKeys, period: CalendarPeriod) -> ResolvedTariff:
    layout, notes = sheet.layout, list(sheet.notes)
    details = [*layout.choices, f"given in {sheet.unit}"]
    if sheet.dated:
        prices, date = dated_prices(layout.table, sheet.intervals, period, notes)
        details.insert(0, str(date))
    elif (days := column_of_days(layout)) is not None:
        prices = weekly_prices(layout, days, sheet.row_prices, keys, period, notes)
        if period.date:
            details.insert(0, f"by day of the week from {period.date}")
    else:
        prices = repeated(*undated_steps(layout.table, sheet.intervals), period)
    name = path.name + layout.table.source.removeprefix(str(path))
    return ResolvedTariff(prices, f"{name} ({', '.join(details)})", tuple(notes))
