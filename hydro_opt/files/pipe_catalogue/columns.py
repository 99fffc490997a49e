"""The columns of a pipe catalogue: which holds what, and in which unit."""

import math
import re
from dataclasses import dataclass, replace
from itertools import pairwise

from hydro_opt.errors import InputError
from hydro_opt.files.pipe_catalogue.units import (
    LENGTH,
    PER,
    in_whole_currency,
    is_unit,
    number_and_unit,
    plain,
    unit_in,
)
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.headings import words
from hydro_opt.files.table.numbers import bare_number, read_numbers
from hydro_opt.network.units import FOOT, Unit, Units
from hydro_opt.study.price_units import CURRENCY

_SUM = re.compile(r"(?i)((grand |sub)?totals?|sum(me)?|average|mean|min(imum)?|max(imum)?):?")

_INNER = {"inner", "internal", "inside", "bore", "innendurchmesser", "interior", "intérieur", "di"}
_DIAMETER = _INNER | {"diameter", "diameters", "diam", "dia", "d", "dn", "od", "size", "ø", "nps"}
_DIAMETER |= {"durchmesser", "nennweite", "diamètre", "diametre", "diámetro", "diametro", "nominal"}
_COST = {"cost", "costs", "price", "prices", "rate", "preis", "kosten", "prix", "coût", "cout"}
_COST |= {"costo", "coste", "precio", "custo", "preço", "prezzo", "prijs", "unitcost"}
_ROUGHNESS = {"roughness", "rough", "c", "hw", "chw", "hazen", "k", "ks", "manning", "epsilon"}
_ROUGHNESS |= {"rauheit", "rauigkeit", "rugosité", "rugosidad", "rugosidade", "scabrezza"}
_ROUGHNESS |= {"eps", "ε"}
_PIECE = {"each", "ea", "piece", "stick"}
_STICK = {"length", "länge", "longueur", "longitud"}
_NEITHER = _STICK | {"radius", "weight", "mass", "kg", "lb", "thickness", "wall", "quantity", "qty"}


@dataclass(frozen=True)
class Column:
    """A column with numbers: its heading, and each row's number and unit as text.

    `remarked` is the unit that a title or a footnote gives it.
    """

    table: Table
    heading: str
    numbers: tuple[str, ...]
    units: tuple[str, ...]
    remarked: Unit | None = None

    def values(self, name: str) -> list[float]:
        """Return the numbers as written. `name` is what they are, for messages."""
        values = read_numbers(self.table, self.numbers)
        for row, text, value in zip(self.table.rows, self.numbers, values, strict=True):
            if value is None:
                fault = f"{text!r} is not a number." if text else "is missing."
                raise self.table.error(row, f"the {name} {fault}")
        return [value or 0.0 for value in values]

    def stated_unit(self, per: bool = False) -> Unit | None:
        """Return the unit of the rows that have none of their own, if the file gives one."""
        in_cells = {unit for text in self.units if (unit := unit_in(text, per))}
        only = in_cells.pop() if len(in_cells) == 1 else None
        return unit_in(self.heading, per) or only or self.remarked

    def amounts(self, name: str, usual: Unit, per: bool = False) -> tuple[list[float], list[Unit]]:
        """Return the numbers in SI, as lengths or `per` length, and the units that they had."""
        if per:
            self._refuse_other_prices()
        default = self.stated_unit(per) or usual
        told = unit_in(self.heading, per) or self.remarked or unit_in(self.units[0], per)
        if default != usual and not told:
            cause = f"the {name} has no unit, but a later row's has. Give all rows theirs."
            raise self.table.error(self.table.rows[0], cause)
        units = [unit_in(text, per) or default for text in self.units]
        pairs = zip(self.values(name), units, strict=True)
        amounts = [value / unit.size if per else value * unit.size for value, unit in pairs]
        return amounts, list(dict.fromkeys(units))

    def has_a_unit(self, per: bool = False) -> bool:
        """Whether the file names a unit for any of the numbers."""
        return bool(self.stated_unit(per)) or any(unit_in(text, per) for text in self.units)

    def _refuse_other_prices(self) -> None:
        heading = plain(self.heading)
        per_other = re.search(PER, heading) and not re.search("length|unit", heading)
        others = (words(other) for other in self.table.headings if other != self.heading)
        by_piece = words(heading) & _PIECE or any(said & _STICK for said in others)
        if (
            (per_other and not unit_in(heading, per=True))
            or (by_piece and not self.has_a_unit(per=True))
            or not all(map(in_whole_currency, (heading, *self.numbers)))
        ):
            raise InputError(
                f"{self.table.source}: the column {self.heading!r} is not clearly in whole "
                "currency per length. Give it per m, km, ft or mile, and say so in its heading."
            )


def columns_of(whole: Table) -> tuple[Table, list[Column]]:
    """Split off the headings, and return the body and those of its columns that have numbers."""
    whole = replace(whole, rows=tuple(r for r in whole.rows if not _SUM.fullmatch(r.filled[0])))
    first = _first_row(whole)
    table = whole.below(first, _headings(whole, first))
    columns: list[Column] = []
    unit_columns: list[tuple[int, tuple[str, ...]]] = []
    for place, heading in enumerate(table.headings):
        cells = table.column(place)
        parts = [number_and_unit(cell) for cell in cells]
        numbers, units = tuple(part[0] for part in parts), tuple(part[1] for part in parts)
        if any(bare_number(number) for number in numbers):
            columns.append(Column(table, heading, numbers, units))
        elif all(map(is_unit, cells)):
            unit_columns.append((len(columns) - 1, tuple(cells)))
    for before, units in unit_columns:
        owner = _owner(columns, before, units[0])
        if owner >= 0 and not any(columns[owner].units):
            columns[owner] = replace(columns[owner], units=tuple(map(plain, units)))
    return table, columns


def _owner(columns: list[Column], before: int, cell: str) -> int:
    """Return which column a column of units belongs to. A bill puts `LF` or `m` before the rate."""
    unit, costs = unit_in(cell), [at for at, c in enumerate(columns) if _role(c) == "c"]
    if len(costs) != 1 or unit is None or unit.size < FOOT:
        return before
    if before >= 0 and plain(cell) in ("m", "ft") and not unit_in(columns[before].heading):
        below_one = any(re.match(r"0?[.,]", number) for number in columns[before].numbers)
        if below_one or words(columns[before].heading) & _STICK:
            return before
    return costs[0]


def remarks_of(whole: Table, body: Table) -> str:
    """Return the titles, comments and footnotes, one to a line."""
    used, headings = {row.number for row in body.rows}, " ".join(body.headings)
    return "\n".join(
        " ".join(row.filled)
        for row in whole.rows
        if row.number not in used and not all(cell in headings for cell in row.filled)
    )


def choose_columns(
    table: Table, columns: list[Column], units: Units
) -> tuple[Column, Column, Column | None]:
    """Return the columns of the diameter, the cost and, if there is one, the roughness."""
    roles = {role: [c for c in columns if _role(c) == role] for role in ("d", "c", "r", "")}
    rest = [column for column in roles[""] if not words(column.heading) & _NEITHER]
    if len(columns) == 3 and len(rest) == 3 and not any(c.heading for c in columns):
        return _three_without_headings(table, columns)
    if len(rest) == (not roles["d"]) + (not roles["c"]):
        roles["d"] = roles["d"] or [rest.pop(0)]
        roles["c"] = roles["c"] or [rest.pop(0)]
    inner = [c for c in roles["d"] if words(c.heading) & (_INNER | {"id"})]
    diameters = inner or [c for c in rest if _is_bore(c, roles["d"])] or roles["d"]
    if len(diameters) == 2 and _same_lengths(diameters[0], diameters[1], units.diameter):
        diameters.sort(key=lambda column: unit_in(column.heading) != units.diameter)
        del diameters[1]
    for name, found in (("diameter", diameters), ("cost", roles["c"]), ("roughness", roles["r"])):
        if len(found) > 1:
            named = " and ".join(repr(column.heading) for column in found)
            raise InputError(f"{table.source}: {named} could each be the {name}. Keep one.")
        if not found and name != "roughness":
            raise InputError(
                f"{table.source}: no column of numbers is clearly the {name}. Put a heading such "
                "as 'diameter (mm),cost per m' above them, and decimal commas in quotes."
            )
    diameter = diameters[0]
    if not diameter.has_a_unit() and diameter in rest:
        diameter = replace(diameter, remarked=roles["d"][0].stated_unit())
    return diameter, roles["c"][0], next(iter(roles["r"]), None)


def _is_bore(column: Column, diameters: list[Column]) -> bool:
    """Whether a column headed ID holds inner diameters, and not the rows' names."""
    if re.sub(r"\W", "", plain(column.heading)) != "id" or len(diameters) != 1:
        return False
    pairs = zip(*(read_numbers(c.table, c.numbers) for c in (column, *diameters)), strict=True)
    return all(bore and size and 0.6 < bore / size < 1.25 for bore, size in pairs)


def _three_without_headings(table: Table, columns: list[Column]) -> tuple[Column, Column, Column]:
    """After the diameter, the cost rises with it and the roughness hardly changes."""
    diameter, *others = columns
    widths = diameter.values("diameter")
    for cost, roughness in (others, others[::-1]):
        prices = [price for _, price in sorted(zip(widths, cost.values("cost"), strict=True))]
        walls = roughness.values("roughness")
        rising = all(low < high for low, high in pairwise(prices)) and prices[-1] > 1.5 * prices[0]
        if rising and max(walls) <= 1.5 * min(walls):
            return diameter, cost, roughness
    raise InputError(
        f"{table.source}: with three columns it is not clear which is which. Put a heading such as "
        "'diameter (mm),cost per m,roughness' above them, and decimal commas in quotes."
    )


def _role(column: Column) -> str:
    """Return "d" for a diameter, "c" for a cost, "r" for a roughness, or "" for anything else."""
    heading = plain(column.heading)
    said, length = words(column.heading) | words(heading), LENGTH.search(heading)
    money = re.search(CURRENCY, f"{heading} {column.numbers[0]}")
    if said & _COST or money or re.match(PER, heading) or re.search(PER, column.units[0]):
        return "c"
    if said & _ROUGHNESS and not said & _DIAMETER:
        return "r"
    only_a_unit = length and not words(LENGTH.sub("", heading)) - {"id", "pipe"}
    return "d" if said & _DIAMETER or only_a_unit or (column.units[0] and not said) else ""


def _same_lengths(one: Column, other: Column, usual: Unit) -> bool:
    pairs = zip(*(column.amounts("diameter", usual)[0] for column in (one, other)), strict=True)
    differ = unit_in(one.heading) != unit_in(other.heading)
    return differ and all(math.isclose(a, b, rel_tol=0.03) for a, b in pairs)


def _first_row(table: Table) -> int:
    """Find the first row of two numbers. Rows with one just above it are faulty, not headings."""
    rows = table.rows
    counts = [
        sum(bare_number(number_and_unit(cell)[0]) is not None for cell in row.filled)
        * (not row.filled[0].startswith(("# ", "//")))
        for row in rows
    ]
    first = next((at for at, count in enumerate(counts) if count > 1), None)
    if first is None:
        raise InputError(
            f"{table.source} has no row with a diameter and a cost. Write one size to a row, "
            "under a heading such as 'diameter (mm),cost per m'."
        )
    width = len(rows[first].cells)
    while first and counts[first - 1] and len(rows[first - 1].cells) <= width:
        first -= 1
    return first


def _headings(table: Table, first: int) -> list[str] | None:
    """Return the row above the body. One of units alone is joined to the row above it."""
    above = [list(row.cells) for row in table.rows[max(0, first - 2) : first]]
    if not above:
        return None
    last = above[-1]
    if table.delimiter == " ":
        return re.split(r" (?![(\[/]|per )(?<!per )", " ".join(last).lstrip("# "))
    if len(above) == 2 and len(above[0]) >= len(last) and all(map(is_unit, filter(None, last))):
        padded = last + [""] * len(above[0])
        return [f"{name} {unit}".strip() for name, unit in zip(above[0], padded, strict=False)]
    return last if len(last) > 1 else None
