"""A tariff table's prices, in whole currency per kWh."""

import statistics
from dataclasses import replace

from hydro_opt.errors import InputError
from hydro_opt.files.table.headings import words
from hydro_opt.files.table.numbers import read_numbers
from hydro_opt.files.tariff_file.layout import MISSING, Layout
from hydro_opt.study.price_units import PriceUnit, find_price_unit

_SETTLE = "--tariff-unit, or tariff.unit in the study, such as EUR/MWh, p/kWh or kWh"
# With no unit stated, a typical price above the first is worth a warning, and one above the
# second is as likely to be per MWh as per kWh.
_DOUBTFUL_PRICE = 2.0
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
    typical = statistics.median([abs(number) for number in numbers if number is not None] or [0])
    if stated is not None:
        given = find_price_unit(stated)
        given = given if given.money else replace(unit, energy=given.energy)
        if unit.energy and unit.divisor != given.divisor:
            notes.append(f"{table.source} says {unit}, but is read as {given}, as was asked.")
        unit = given
    elif not unit.energy and not unit.hundredths:
        if typical > _AMBIGUOUS_PRICE:
            raise InputError(
                f"{table.source} does not say whether prices such as {typical:g} are per kWh, per "
                f"MWh or in cents. Give {_SETTLE}."
            )
        if typical > _DOUBTFUL_PRICE:
            notes.append(
                f"{table.source} states no unit, so prices such as {typical:g} are taken as whole "
                f"currency per kWh. If they are cents or per MWh, give {_SETTLE}."
            )
    return [None if number is None else number / unit.divisor for number in numbers], unit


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
    if (titled := find_price_unit(table.titles)).energy:
        places.append(titled)
    unit = next((place for place in places if place.money), PriceUnit())
    energy = next((place.energy for place in places if place.energy), "")
    # The exchanges' own layouts are per MWh, whether or not they say so.
    exchange = any(words(name) & {"delivery", "mtu"} for name in table.headings)
    if not energy and exchange and unit.money and not unit.hundredths:
        energy = "MWh"
    return replace(unit, energy=energy)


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
