"""Reading a tariff file for one horizon."""

from pathlib import Path

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.reader import read_one
from hydro_opt.files.tariff_file.intervals import read_intervals
from hydro_opt.files.tariff_file.layout import find_layout
from hydro_opt.files.tariff_file.prices import read_prices
from hydro_opt.files.tariff_file.timeline import dated_prices, undated_steps
from hydro_opt.files.tariff_file.weekdays import column_of_days, weekly_prices
from hydro_opt.study.tables import PriceKeys
from hydro_opt.study.tariff import Period, Quote, repeated


def read_tariff(path: Path, keys: PriceKeys, period: Period) -> Quote:
    """Return a CSV or .xlsx file's prices over a horizon. `keys` settle what it leaves open."""
    return read_one(path, lambda table: _quote(table, path, keys, period))


def _quote(table: Table, path: Path, keys: PriceKeys, period: Period) -> Quote:
    notes: list[str] = []
    layout = find_layout(table, keys)
    row_prices, unit = read_prices(layout, keys.unit, notes)
    intervals, dated = read_intervals(layout, row_prices, keys, period.date, notes)
    if all(interval.price is None for interval in intervals):
        raise InputError(f"{table.source} has no prices.")
    details = [*layout.choices, f"given in {unit}"]
    if dated:
        prices, date = dated_prices(layout.table, intervals, period, notes)
        details.insert(0, str(date))
    elif (days := column_of_days(layout)) is not None:
        prices = weekly_prices(layout, days, row_prices, keys, period, notes)
        if period.date:
            details.insert(0, f"by day of the week from {period.date}")
    else:
        prices = repeated(*undated_steps(layout.table, intervals), period)
    name = path.name + table.source.removeprefix(str(path))
    return Quote(prices, f"{name} ({', '.join(details)})", tuple(notes))
