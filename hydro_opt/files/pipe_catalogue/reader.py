"""A catalogue of pipes, read from a table of diameters and costs as people type it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from hydro_opt.errors import InputError
from hydro_opt.files.pipe_catalogue.columns import (
    CatalogueColumn,
    choose_columns,
    columns_of,
    remarked_unit,
    remarks_of,
)
from hydro_opt.files.table.grid import Table, words
from hydro_opt.files.table.reader import read_one
from hydro_opt.network.graph import Network
from hydro_opt.network.units import Unit, Units

MOST_SIZES = 200
# In metres. Outside these a unit has been left out or misread.
_NARROWEST, _WIDEST = 0.005, 6.0
# Bare diameters are likely in another unit if all are small, if all are large, or if one is huge.
_SMALL, _LARGE, _HUGE = 0.075, 1.25, 3.1
_METRIC = ("mm", "cm", "m")
_OUTER = {"od", "outer", "outside", "external", "außendurchmesser", "exterior", "extérieur"}
_SAY_THE_UNIT = "give its unit in the heading, as in 'diameter (mm)' or 'diameter (in)'."
_ROUGHNESS = {"H-W": (20.0, 200.0), "D-W": (1e-9, 0.03), "C-M": (0.005, 0.1)}
_OTHER_LAWS = {"H-W": "hazen|h-?w", "D-W": "darcy|d-?w|colebrook", "C-M": "manning"}


@dataclass(frozen=True)
class Size:
    """An inner diameter and its cost per metre. With no `roughness` a pipe keeps its own."""

    diameter: float
    cost: float
    roughness: float | None = None


@dataclass(frozen=True)
class PipeCatalogue:
    """The sizes from narrow to wide, a sentence on how the file was read, and any warnings."""

    sizes: tuple[Size, ...]
    echo: str
    notes: tuple[str, ...]


def read_catalogue(path: Path, network: Network) -> PipeCatalogue:
    """Read a CSV or .xlsx file, or raise `InputError`. Bare numbers are in the model's units."""
    return read_one(path, lambda table: _catalogue(table, network))


def roughness_unit(network: Network) -> Unit:
    """Return the unit in which a model states its pipes' roughness."""
    if network.options.head_loss != "D-W":
        return Unit("", 1.0)
    return Unit("mm" if network.units.metric else "millifeet", network.units.length.size / 1000)


def _catalogue(whole: Table, network: Network) -> PipeCatalogue:
    table, columns = columns_of(whole)
    if len(table.rows) > MOST_SIZES:
        raise InputError(f"{table.source} has more than the limit of {MOST_SIZES} sizes.")
    diameter, cost, roughness = choose_columns(table, columns, network.units)
    remarks = remarks_of(whole, table)
    used = {column.heading for column in (diameter, cost, roughness) if column}
    unused = [repr(c.heading) for c in columns if c.heading and c.heading not in used]
    diameter = replace(diameter, remarked=diameter.remarked or remarked_unit(remarks, per=False))
    cost = replace(cost, remarked=remarked_unit(remarks, per=True))
    widths, width_units = diameter.amounts("diameter", network.units.diameter)
    prices, price_units = cost.amounts("cost", network.units.length, per=True)
    walls = _roughnesses(roughness, network) if roughness else [None] * len(widths)
    ordered = _checked(table, list(map(Size, widths, prices, walls)))
    notes = [*_unit_doubts(diameter, cost, ordered, network.units), *_doubts(ordered, network)]
    shown = [f"{ordered[end].diameter / width_units[0].size:.6g}" for end in (0, -1)]
    echo = (
        f"The catalogue is read as {len(ordered)} size{'s' * (len(ordered) > 1)} from {shown[0]} "
        f"to {shown[1]} {width_units[0].name}, with costs per "
        f"{' or '.join(unit.name for unit in price_units)}"
        f"{' and a roughness for each' if roughness else ''}."
    )
    if unused:
        echo += f" Not used: {', '.join(unused)}."
    return PipeCatalogue(ordered, echo, tuple(notes))


def _checked(table: Table, rows: list[Size]) -> tuple[Size, ...]:
    sizes: dict[tuple[float, float | None], Size] = {}
    for row, size in zip(table.rows, rows, strict=True):
        if not _NARROWEST <= size.diameter <= _WIDEST:
            raise table.error(
                row,
                f"no pipe has a diameter of {size.diameter * 1000:g} mm. Check the number, and "
                + _SAY_THE_UNIT,
            )
        if size.cost < 0:
            raise table.error(row, "a cost cannot be negative.")
        if sizes.setdefault((round(size.diameter, 9), size.roughness), size).cost != size.cost:
            raise table.error(row, "an earlier row gives this diameter another cost. Keep one.")
    if not any(size.cost for size in rows):
        raise InputError(f"{table.source}: every cost is 0.")
    return tuple(sorted(sizes.values(), key=lambda size: (size.diameter, size.cost)))


def _roughnesses(column: CatalogueColumn, network: Network) -> list[float | None]:
    law, unit = network.options.head_loss, roughness_unit(network)
    named = [
        name
        for name, words in _OTHER_LAWS.items()
        if re.search(rf"(?<![a-z])(?:{words})(?![a-z])", column.heading.lower())
    ]
    if named and law not in named:
        raise InputError(
            f"{column.table.source}: the column {column.heading!r} is for {named[0]}, but the "
            f"model's head loss is {law}. Remove or convert it."
        )
    values, _ = (column if unit.name else replace(column, heading="")).amounts("roughness", unit)
    low, high = _ROUGHNESS[law]
    for row, value in zip(column.table.rows, values, strict=True):
        if not low <= value <= high:
            shown = f"{value / unit.size:g} {unit.name}".strip()
            cause = f"{shown} is no roughness for {law}, which is the model's head loss."
            raise column.table.error(row, cause)
    return list(values)


def _unit_doubts(
    diameter: CatalogueColumn, cost: CatalogueColumn, sizes: tuple[Size, ...], units: Units
) -> Iterator[str]:
    """Question what the file leaves unsaid, and refuse what is all but surely misread."""
    narrowest, widest = sizes[0].diameter, sizes[-1].diameter
    extent = f"{narrowest / units.diameter.size:.6g} to {widest / units.diameter.size:.6g}"
    doubt = (
        f"the diameters have no unit, and the model's makes them {extent} {units.diameter.name}. "
        f"Check that column, and {_SAY_THE_UNIT}"
    )
    if not diameter.has_a_unit():
        if narrowest > _LARGE and not units.metric:
            raise InputError(f"{diameter.table.source}: {doubt}")
        if not _SMALL <= widest <= _HUGE:
            yield f"In the catalogue, {doubt}"
    stated = diameter.stated_unit()
    if stated and (stated.name in _METRIC) != units.metric and not cost.has_a_unit(per=True):
        yield (
            f"The catalogue's diameters have a unit ({stated.name}), but its costs have none, and "
            f"are taken per {units.length.name} as in the model. If not, say so in their heading."
        )
    if words(diameter.heading) & _OUTER:
        yield (
            f"The catalogue's column {diameter.heading!r} is used as the inner diameter. If it is "
            "the outer one, the pipes will lose more head than is reported."
        )


def _doubts(sizes: tuple[Size, ...], network: Network) -> list[str]:
    unit = network.units.diameter

    def show(size: Size) -> str:
        return f"{size.diameter / unit.size:.6g} {unit.name}"

    notes = [
        f"In the catalogue, {show(wide)} costs less than {show(narrow)}. Check those two rows."
        for narrow, wide in pairwise(sizes)
        if wide.cost < narrow.cost and wide.roughness == narrow.roughness
    ]
    notes += [f"In the catalogue, {show(size)} costs nothing." for size in sizes if not size.cost]
    return notes
