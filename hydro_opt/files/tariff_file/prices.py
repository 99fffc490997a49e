"""A tariff table's prices, in whole currency per kWh."""

import re
import statistics
from dataclasses import replace

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Table, words
from hydro_opt.files.table.numbers import read_numbers
from hydro_opt.files.tariff_file.layout import MISSING, Layout
from hydro_opt.study.price_units import PriceUnit, find_price_unit

_SETTLE = "--tariff-unit, or tariff.unit in the study, such as EUR/MWh, p/kWh or kWh"
# In euros per kWh: a typical price above the first is worth a warning, and so is a highest price
# below the second. With no unit, one above the third is as likely to be per MWh as per kWh.
_DOUBTFULLY_HIGH = 2.0
_DOUBTFULLY_LOW = 0.005
_AMBIGUOUS_PRICE = 30.0


def read_prices(
    layout: Layout, stated: str | None, notes: list[str]
) -> tuple[list[float | None], PriceUnit]:
    """Return each row's price, or None where it is missing, and the unit in which they stood."""
    table = layout.table
    cells = table.column(layout.price)
    numbers = read_numbers(table, cells)
    for row, cell, number in zip(table.rows, cells, numbers, strict=True):
        if number is None and not MISSING.fullmatch(cell):
            raise table.error(row, f"{cell!r} is not a price.")
    unit = _written_unit(layout, strict=stated is None)
    if stated is not None:
        given = find_price_unit(stated)
        given = given if given.money else replace(unit, energy=given.energy)
        if unit.energy and unit.divisor != given.divisor:
            notes.append(f"{table.source} says {unit}, but is read as {given}, as was asked.")
        unit = given
    elif sizes := [abs(number) for number in numbers if number]:
        unit = _likely_unit(table, unit, sizes, notes)
    return [None if number is None else number / unit.divisor for number in numbers], unit


def _likely_unit(table: Table, unit: PriceUnit, sizes: list[float], notes: list[str]) -> PriceUnit:
    """Complete the written unit, and warn if the prices are of an unlikely size in it."""
    typical, highest = statistics.median(sizes), max(sizes)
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


def _written_unit(layout: Layout, strict: bool) -> PriceUnit:
    """Return the unit that the file states, nearest the prices. If `strict`, only one."""
    table = layout.table
    columns = [layout.price]
    columns += [c for c, name in enumerate(table.headings) if words(name) & {"unit", "currency"}]
    places = [_unit_in_cells(layout, column) for column in columns]
    places.append(find_price_unit(table.headings[layout.price]))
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


def _unit_in_cells(layout: Layout, column: int) -> PriceUnit:
    """Return the unit written in a column's cells, which must all mean the same."""
    found = PriceUnit()
    for row in layout.table.rows:
        cell = row.cell(column)
        unit = find_price_unit(cell) if cell.strip("0123456789.,-") else PriceUnit()
        if unit == PriceUnit():
            continue
        if found != PriceUnit() and unit.divisor != found.divisor:
            raise layout.table.error(row, f"{cell!r} is in another unit than the rows above.")
        found = unit
    return found
