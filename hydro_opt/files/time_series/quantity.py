"""Reading one quantity that changes over time, given a description of its headings and units."""

import datetime
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Table, words
from hydro_opt.files.time_series.columns import PRICE, find_body, find_time_columns
from hydro_opt.files.time_series.horizon import published
from hydro_opt.files.time_series.intervals import TimeSeries
from hydro_opt.files.time_series.many_days import read_days
from hydro_opt.files.time_series.reader import (
    SeriesLayout,
    columns_named,
    label,
    only_column,
    read_steps,
    read_values,
    rows_of_area,
    without_counters,
)
from hydro_opt.files.time_series.times import SeriesOptions
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.study.faults import listed
from hydro_opt.study.profiles import SeriesQuantity, plain_words
from hydro_opt.study.quantities import PriceUnit, find_price_unit
from hydro_opt.study.tariff import CalendarPeriod, ResolvedTariff

_ANY_VALUE = {"value", "values", "actual", "forecast", "average", "mean"}
_ANY_UNIT = re.compile(r"[/%]|(?<![a-z])per(?![a-z])|(?<![a-z])[kmg] ?w ?h")


def read_quantity(
    path: Path,
    quantity: SeriesQuantity,
    period: CalendarPeriod,
    *,
    unit: str | None = None,
    column: str | None = None,
    area: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
) -> ResolvedTariff:
    """Return a quantity in a CSV or .xlsx file as steps over a horizon, in its base unit.

    The times may be in any layout that a tariff may have, and the keyword arguments settle what
    the file leaves open, as a tariff's keys do. Raise `InputError` if the file cannot be read.

        carbon = SeriesQuantity(
            noun="carbon intensity",
            words=("carbon", "co2", "intensity", "emission"),
            units={"kg/kWh": 1.0, "g/kWh": 1e-3, "kg/MWh": 1e-3, "lb/MWh": 0.45359237e-3},
            largest=2.0,
            settings={"unit": "carbon.unit in the study"},
        )
        found = read_quantity(Path("grid.csv"), carbon, CalendarPeriod(None, 0, 24 * 3600))
        found.prices.at(7 * 3600)  # kg per kWh at 07:00

    `found.origin` names the file, the day, the column and the unit, and `found.notes` say what was
    assumed.
    """
    asked = None if unit is None else quantity.find_unit(unit)
    if unit is not None and asked is None:
        raise InputError(
            f"{path}: {unit!r} is not a unit of {quantity.noun}. "
            f"Use one of {listed(list(quantity.units), 12)}."
        )
    noun = quantity.noun
    options = SeriesOptions(noun, f"{noun} values", day_first, time_zone, quantity.settings)
    return read_steps(path, _QuantityParser(quantity, options, asked, column, area), period)


@dataclass(frozen=True)
class _QuantityParser:
    quantity: SeriesQuantity
    options: SeriesOptions
    unit: str | None
    column: str | None
    area: str | None

    def __call__(self, whole: Table, date: datetime.date | None) -> list[TimeSeries]:
        layout, notes = self._layout(whole), list[str]()
        table, column = layout.table, layout.column
        given = read_values(table, column, self.options)
        for cell, number in dict(zip(table.column(column), given, strict=True)).items():
            # Money and `/MWh` in a cell are no part of a number of this kind.
            with_unit = number is not None and cell.strip("0123456789.,-") != ""
            with_unit = with_unit and find_price_unit(cell) != PriceUnit()
            if with_unit or (number and number < 0 and not self.quantity.signed):
                cause = "Write only the number." if with_unit else "It cannot be negative."
                raise table.error_at(column, cell, f"{cell!r} is not {self.options.one}. {cause}")
        numbers = np.array(given, float)
        unit = self._unit(layout, numbers, notes)
        values = numbers * self.quantity.units[unit]
        series = published(read_days(table, layout.times, column, values, self.options, date))
        details = (*layout.choices, f"given in {unit}")
        return [replace(series, notes=(*notes, *series.notes), details=details)]

    def _layout(self, whole: Table) -> SeriesLayout:
        quantity, options = self.quantity, self.options
        table = find_body(whole, options.one, ".")
        marks = [self._marks(heading) for heading in table.headings]
        times, numeric = find_time_columns(table, [c for c, own in enumerate(marks) if own])
        table, area, choices = rows_of_area(table, self.area, numeric, options)
        found = numeric
        if numeric and (wanted := self.column or area):
            found = columns_named(table, numeric, wanted, options)
        best = max((marks[column] for column in found), default=0)
        found = without_counters(table, [column for column in found if marks[column] == best])
        if not best and not self.column and not area:
            # With no heading to go by, only a column that claims to be nothing else will do.
            found = [c for c in found if words(table.headings[c]) <= _ANY_VALUE and not any(marks)]
        if not found:
            raise InputError(
                f"{table.source} has no column of numbers for the {quantity.noun}. Head one such "
                f"as '{quantity.noun} ({quantity.base_unit})'."
            )
        column = only_column(table, found, options)
        if len(numeric) > 1 or self.column or area:
            choices.append(f"column {label(table, column)!r}")
        return SeriesLayout(table, times, column, tuple(choices))

    def _marks(self, heading: str) -> int:
        """Rank a heading: 2 if it has one of the units, 1 if it has only one of the words."""
        if self.quantity.find_unit(heading):
            return 2
        # A rate may be one of emission, but a price or a cost is money.
        money = find_price_unit(heading).money or PRICE.search(re.sub("(?i)rate", "", heading))
        return int(self.quantity.is_named_in(heading) and not money)

    def _unit(self, layout: SeriesLayout, numbers: NDArray[np.float64], notes: list[str]) -> str:
        """Return the unit that was asked for, or else is written, or else fits the values."""
        table, quantity = layout.table, self.quantity
        setting = quantity.settings.get("unit")
        advice = f"State one of {listed(list(quantity.units), 12)} in the heading" + (
            f", or give {setting}." if setting else "."
        )
        written = self._written_unit(layout, advice)
        if self.unit and written and quantity.units[written] != quantity.units[self.unit]:
            notes.append(
                RoutineNote(
                    f"{table.source} says {written}, but is read as {self.unit}, as was asked."
                )
            )
        stated = self.unit or written
        unit = stated or quantity.base_unit
        sizes = np.nan_to_num(abs(numbers))
        size, row = sizes.max(), table.rows[-1 - int(sizes[::-1].argmax())]
        if size * quantity.units[unit] > quantity.largest:
            cause = f"{row.cell(layout.column)} is too large for {self.options.one} in {unit}"
            if not stated:
                raise table.error(row, f"{cause}, and the file states no unit. {advice}")
            notes.append(f"In {table.source}, row {row.number}, {cause}. Check the unit.")
        return unit

    def _written_unit(self, layout: SeriesLayout, advice: str) -> str | None:
        """Return the unit in the heading or in a column of units, or else that in the title."""
        table, quantity = layout.table, self.quantity
        heading = table.headings[layout.column]
        places = {heading: quantity.find_unit(heading)}
        if not places[heading] and not _ANY_UNIT.search(plain_words(heading)):
            places.clear()
        for column, name in enumerate(table.headings):
            if words(name) in ({"unit"}, {"units"}):
                cells = [c for c in dict.fromkeys(table.column(column)) if c]
                own = [cell for cell in cells if not find_price_unit(cell).money]
                places |= {cell: quantity.find_unit(cell) for cell in own}
        known = [unit for unit in places.values() if unit]
        if self.unit is None:
            for text, unit in places.items():
                if unit is None:
                    cause = f"the unit in {text!r} is not one of {quantity.noun}"
                    raise InputError(f"{table.source}: {cause}. {advice}")
            if len({quantity.units[unit] for unit in known}) > 1:
                units = listed(list(dict.fromkeys(known)))
                raise InputError(f"{table.source} states several units: {units}. Keep one.")
        return known[0] if known else quantity.find_unit(table.titles)
