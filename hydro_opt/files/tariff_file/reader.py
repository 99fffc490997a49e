"""Reading a tariff file: which column holds its prices, and in which unit."""

import datetime
import re
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Table, words
from hydro_opt.files.time_series.columns import PRICE, find_body, find_time_columns, heads_prices
from hydro_opt.files.time_series.horizon import published, whole_days
from hydro_opt.files.time_series.intervals import TimeSeries
from hydro_opt.files.time_series.many_days import read_days
from hydro_opt.files.time_series.reader import (
    SeriesLayout,
    columns_named,
    label,
    only_column,
    read_file,
    read_steps,
    read_values,
    rows_of_area,
    without_counters,
)
from hydro_opt.files.time_series.times import SeriesOptions
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.study.faults import listed
from hydro_opt.study.quantities import PriceUnit, find_price_unit
from hydro_opt.study.tables import PriceKeys
from hydro_opt.study.tariff import SOURCES, CalendarPeriod, ResolvedTariff

_SETTINGS = {
    "day_first": "--day-first or --month-first, or tariff.day_first in the study",
    "time_zone": "tariff.time_zone",
    "area": "--tariff-area, or with tariff.area in the study",
    "column": "--tariff-column, or with tariff.column in the study",
}
_NO_ROWS = ", such as 07:00,0.14. A bare list of 24 prices goes in the study, as tariff.hourly."
_OTHER = {"export", "outgoing", "sell", "feed", "intraday", "volume", "exc", "excl", "consumption"}
_QUANTITY = re.compile(
    r"demand|load\b|usage|quantity|temperature|carbon|co2|duration|length|\b[km]w\b", re.I
)
_SETTLE = "--tariff-unit, or tariff.unit in the study, such as EUR/MWh, p/kWh or kWh"
# In euros per kWh: a typical price above the first is worth a warning, and so is a highest price
# below the second. With no unit, one above the third is as likely to be per MWh as per kWh.
_DOUBTFULLY_HIGH = 2.0
_DOUBTFULLY_LOW = 0.005
_AMBIGUOUS_PRICE = 30.0
_unit_of_shape = lru_cache(maxsize=256)(find_price_unit)


def read_tariff(path: Path | Table, keys: PriceKeys, period: CalendarPeriod) -> ResolvedTariff:
    """Return a CSV or .xlsx file's prices over a horizon. `keys` settle what it leaves open."""
    return read_steps(path, _parser(keys), period)


def tariff_days(path: Path | Table, keys: PriceKeys) -> list[datetime.date]:
    """Return the days from a file's first whole one to its last. An undated file has none."""
    return read_file(path, _parser(keys), None, lambda found: whole_days(*found))


@dataclass(frozen=True)
class _TariffParser:
    keys: PriceKeys

    def __call__(self, table: Table, date: datetime.date | None) -> list[TimeSeries]:
        keys, notes = self.keys, list[str]()
        options = SeriesOptions("price", "prices", keys.day_first, keys.time_zone, _SETTINGS)
        layout = find_layout(table, keys, options)
        numbers = np.array(read_values(layout.table, layout.column, options), float)
        unit = _price_unit(layout, numbers, keys.unit, notes)
        prices = numbers / unit.divisor
        series = read_days(layout.table, layout.times, layout.column, prices, options, date)
        details = (*layout.choices, f"given in {unit}")
        return [replace(published(series), notes=(*notes, *series.notes), details=details)]


def _parser(keys: PriceKeys) -> _TariffParser:
    """Keep only the keys that say how to read a file, so that equal readings are shared."""
    reading = {name: getattr(keys, name) for name in PriceKeys.model_fields if name not in SOURCES}
    return _TariffParser(PriceKeys.model_construct(**reading))


def find_layout(whole: Table, keys: PriceKeys, options: SeriesOptions) -> SeriesLayout:
    """Find a table's times, the rows of one area and auction, and its one column of prices."""
    table = find_body(whole, options.one, _NO_ROWS)
    times, prices = find_time_columns(table)
    table, area, choices = rows_of_area(table, keys.area, prices, options)
    price = _price_column(table, prices, keys.column or area, options)
    if len(prices) > 1 or keys.column or area:
        choices.append(f"column {label(table, price)!r}")
    table = _rows_of_sequence(table, keys, choices)
    return SeriesLayout(table, times, price, tuple(choices))


def _rows_of_sequence(table: Table, keys: PriceKeys, choices: list[str]) -> Table:
    """Keep the rows of one auction: by default the first, which is the main one."""
    for column, heading in enumerate(table.headings):
        if "sequence" in words(heading):
            numbers = {cell: re.sub(r"\D", "", cell) for cell in set(table.column(column))}
            if not (found := sorted(set(numbers.values()) - {""})):
                break
            wanted = found[0] if keys.sequence is None else str(keys.sequence)
            if wanted not in found:
                raise InputError(f"{table.source} has no sequence {wanted}, only {listed(found)}.")
            if len(found) > 1:
                choices.append(f"sequence {wanted} of {len(found)}, as tariff.sequence chooses")
            kept = {cell for cell, number in numbers.items() if number in ("", wanted)}
            return table.where(column, kept.__contains__)
    return table


def _price_column(
    table: Table, prices: list[int], wanted: str | None, options: SeriesOptions
) -> int:
    if not prices:
        raise InputError(f"{table.source} has no column of prices.")
    if wanted is not None:
        prices = columns_named(table, prices, wanted, options)
    said = [words(heading) for heading in table.headings]
    prices = [c for c in prices if not said[c] & _OTHER] or prices
    if wanted is None and said[prices[0]] & _OTHER:
        for column, heading in enumerate(table.headings):
            if PRICE.search(heading) and not said[column] & _OTHER:
                raise InputError(
                    f"{table.source} has no prices under {heading!r}. To take "
                    f"{table.headings[prices[0]]!r} instead, name it with {_SETTINGS['column']}."
                )
    prices = without_counters(table, prices)
    prices = [c for c in prices if not _measures(table.headings[c])] or prices
    return only_column(table, prices, options)


def _measures(heading: str) -> bool:
    """Whether a heading plainly names something other than money."""
    money = heads_prices(heading) or re.search(r"fee|charge", heading, re.IGNORECASE)
    return not money and _QUANTITY.search(heading) is not None


def _price_unit(
    layout: SeriesLayout, numbers: NDArray[np.float64], stated: str | None, notes: list[str]
) -> PriceUnit:
    """Return the unit that was asked for, or else that which the file states or implies."""
    table = layout.table
    unit = _written_unit(layout, strict=stated is None)
    if stated is not None:
        given = find_price_unit(stated)
        given = given if given.money else replace(unit, energy=given.energy)
        if unit.energy and unit.divisor != given.divisor:
            notes.append(
                RoutineNote(f"{table.source} says {unit}, but is read as {given}, as was asked.")
            )
        unit = given
    elif len(sizes := abs(numbers[abs(numbers) > 0])):
        unit = _likely_unit(table, unit, sizes, notes)
    return unit


def _likely_unit(
    table: Table, unit: PriceUnit, sizes: NDArray[np.float64], notes: list[str]
) -> PriceUnit:
    """Complete the written unit, and warn if the prices are of an unlikely size in it."""
    typical, highest = float(np.median(sizes)), float(sizes.max())
    doubtful = False
    if not unit.energy and not unit.hundredths:
        if unit.money and any(words(name) & {"delivery", "mtu"} for name in table.headings):
            # The exchanges' own layouts are per MWh, whether or not they say so.
            unit = replace(unit, energy="MWh" if highest > _DOUBTFULLY_HIGH * unit.scale else "kWh")
            doubtful = highest <= _AMBIGUOUS_PRICE * unit.scale
        elif typical > _AMBIGUOUS_PRICE:
            raise InputError(
                f"{table.source} does not say whether prices such as {typical:g} are per kWh, per "
                f"MWh or in cents. Give {_SETTLE}."
            )
    high = typical / unit.divisor > _DOUBTFULLY_HIGH * unit.scale
    low = unit.divisor > 1 and highest / unit.divisor < _DOUBTFULLY_LOW
    if doubtful or high or low:
        notes.append(
            f"In {table.source}, prices such as {typical:g} are taken as {unit}, which makes "
            f"{typical / unit.divisor:g} in whole currency per kWh. If they are in another unit, "
            f"give {_SETTLE}."
        )
    return unit


def _written_unit(layout: SeriesLayout, strict: bool) -> PriceUnit:
    """Return the unit that the file states, nearest the prices. If `strict`, only one."""
    table = layout.table
    columns = [layout.column]
    columns += [c for c, name in enumerate(table.headings) if words(name) & {"unit", "currency"}]
    places = [_unit_in_cells(layout, column) for column in columns]
    places.append(find_price_unit(table.headings[layout.column]))
    moneys = {place.hundredths: place.money for place in places if place.money}
    energies = {place.energy for place in places if place.energy}
    if strict and (len(moneys) > 1 or len(energies) > 1):
        both = " and ".join(moneys.values() if len(moneys) > 1 else sorted(energies))
        raise InputError(f"{table.source} states its prices in both {both}. Give {_SETTLE}.")
    places.append(_unit_in_titles(table.titles))
    unit = next((place for place in places if place.money), PriceUnit())
    energy = next((place.energy for place in places if place.energy), "")
    return replace(unit, energy=energy)


def _unit_in_titles(titles: str) -> PriceUnit:
    """Return the unit in a title. `(c)` and an amount such as `45 pence a day` give none."""
    if (unit := find_price_unit(titles)).energy:
        return unit
    unit = find_price_unit(re.sub(r"(?i)\(c\)|(?<![\d.])(?!20\d\d)[\d.]*\d ?[^\W\d]+", "", titles))
    return unit if unit.hundredths else PriceUnit()


def _unit_in_cells(layout: SeriesLayout, column: int) -> PriceUnit:
    """Return the unit written in a column's cells, which must all mean the same."""
    found = PriceUnit()
    cells = layout.table.column(column)
    for cell in dict.fromkeys(cells) if re.search(r"[^-\d.,]", "".join(cells)) else ():
        if (unit := _unit_of_shape(re.sub(r"\d+", "0", cell))) == PriceUnit():
            continue
        if found != PriceUnit() and unit.divisor != found.divisor:
            cause = f"{cell!r} is in another unit than the rows above."
            raise layout.table.error_at(column, cell, cause)
        found = unit
    return found
