"""The columns of a pipe catalogue: which holds what, and in which unit."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from itertools import pairwise

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.headings import words
from hydro_opt.files.table.numbers import bare_number, read_numbers
from hydro_opt.network.units import FOOT, Unit, Units
from hydro_opt.study.price_units import CURRENCY, HUNDREDTHS

_LENGTHS = {
    r"mm|millimet(?:er|re)s?": Unit("mm", 0.001),
    r"cm|centimet(?:er|re)s?": Unit("cm", 0.01),
    r"km|kilomet(?:er|re)s?": Unit("km", 1000.0),
    r"m|lm|ml|lfm|met(?:er|re|ro)s?|mètres?": Unit("m", 1.0),
    r"millif(?:ee|oo)t|mft": Unit("millifeet", FOOT / 1000),
    r"in|inch(?:es)?|zoll|pulg(?:adas?)?|pouces?": Unit("in", FOOT / 12),
    r"ft|lf|f(?:ee|oo)t": Unit("ft", FOOT),
    r"yd|yards?": Unit("yd", 3 * FOOT),
    r"mi|miles?": Unit("mile", 5280 * FOOT),
}
_LENGTH = re.compile(rf"(?<![^\W\d_])(?:{'|'.join(_LENGTHS)})(?![^\W_])\.?")
_PER = r"/|(?<![a-z])(?:per|pro|par|por|je)(?![a-z])"
_UNIT_AFTER = re.compile(rf"(?:(?:{_PER})\s*\d*\s*(?:linear )?)?{_LENGTH.pattern}$")
_SCALED = re.compile(rf"thousand|million|(?<![a-z])k(?:{CURRENCY})|(?:{CURRENCY}) ?'?000|10\^")
_SUM = re.compile(r"(?i)((grand |sub)?totals?|sum(me)?|average|mean|min(imum)?|max(imum)?):?")
_FRACTION = re.compile(r"(?:(\d+)[ -])?(\d{1,2})/([248]|16)")

_INNER = {"inner", "internal", "inside", "bore", "innendurchmesser", "interior", "intérieur", "di"}
_DIAMETER = _INNER | {"diameter", "diameters", "diam", "dia", "d", "dn", "od", "size", "ø", "nps"}
_DIAMETER |= {"durchmesser", "nennweite", "diamètre", "diametre", "diámetro", "diametro", "nominal"}
_COST = {"cost", "costs", "price", "prices", "rate", "preis", "kosten", "prix", "coût", "cout"}
_COST |= {"costo", "coste", "precio", "custo", "preço", "prezzo", "prijs", "unitcost"}
_ROUGHNESS = {"roughness", "rough", "c", "hw", "chw", "hazen", "k", "ks", "manning", "epsilon"}
_ROUGHNESS |= {"rauheit", "rauigkeit", "rugosité", "rugosidad", "rugosidade", "scabrezza"}


@dataclass(frozen=True)
class Column:
    """A column with numbers: its heading, and each row's number and unit as text."""

    table: Table
    heading: str
    numbers: tuple[str, ...]
    units: tuple[str, ...]

    def values(self, name: str) -> list[float]:
        """Return the numbers as written. `name` is what they are, for messages."""
        values = read_numbers(self.table, self.numbers)
        for row, text, value in zip(self.table.rows, self.numbers, values, strict=True):
            if value is None:
                fault = f"{text!r} is not a number." if text else "is missing."
                raise self.table.error(row, f"the {name} {fault}")
        return [value or 0.0 for value in values]

    def amounts(self, name: str, usual: Unit, per: bool = False) -> tuple[list[float], list[Unit]]:
        """Return the numbers in SI, as lengths or `per` length, and the units that they had."""
        own = [_unit_in(text, per) for text in self.units]
        stated = {unit for unit in own if unit}
        if per:
            self._refuse_other_prices()
        default = _unit_in(self.heading, per) or (stated.pop() if len(stated) == 1 else usual)
        units = [unit or default for unit in own]
        pairs = zip(self.values(name), units, strict=True)
        amounts = [value / unit.size if per else value * unit.size for value, unit in pairs]
        return amounts, list(dict.fromkeys(units))

    def _refuse_other_prices(self) -> None:
        heading = _plain(self.heading)
        per_other = re.search(_PER, heading) and not re.search("length|unit", heading)
        if (per_other and not _unit_in(heading, True)) or re.search(
            f"{_SCALED.pattern}|{HUNDREDTHS}", heading
        ):
            raise InputError(
                f"{self.table.source}: the column {self.heading!r} is not in whole currency per "
                "length. Give the cost per m, km, ft or mile."
            )


def columns_of(whole: Table) -> tuple[Table, list[Column]]:
    """Split off the headings, and return the body and those of its columns that have numbers."""
    whole = replace(whole, rows=tuple(r for r in whole.rows if not _SUM.fullmatch(r.filled[0])))
    first = _first_row(whole)
    table = whole.below(first, _headings(whole, first))
    columns: list[Column] = []
    for place, heading in enumerate(table.headings):
        cells = table.column(place)
        parts = [_split(cell) for cell in cells]
        numbers, units = tuple(part[0] for part in parts), tuple(part[1] for part in parts)
        if any(bare_number(number) for number in numbers):
            columns.append(Column(table, heading, numbers, units))
        elif columns and all(map(_is_unit, cells)) and not any(columns[-1].units):
            columns[-1] = replace(columns[-1], units=units)
    return table, columns


def choose_columns(
    table: Table, columns: list[Column], units: Units
) -> tuple[Column, Column, Column | None]:
    """Return the columns of the diameter, the cost and, if there is one, the roughness."""
    roles = {role: [c for c in columns if _role(c) == role] for role in ("d", "c", "r", "")}
    rest = roles[""]
    if len(columns) == 3 and len(rest) == 3 and not any(c.heading for c in columns):
        return _three_without_headings(table, columns)
    if len(rest) == (not roles["d"]) + (not roles["c"]):
        roles["d"] = roles["d"] or [rest.pop(0)]
        roles["c"] = roles["c"] or [rest.pop(0)]
    diameters = [c for c in roles["d"] if words(c.heading) & (_INNER | {"id"})] or roles["d"]
    if len(diameters) == 2 and _same_lengths(diameters[0], diameters[1], units.diameter):
        diameters.sort(key=lambda column: _unit_in(column.heading, False) != units.diameter)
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
    return diameters[0], roles["c"][0], next(iter(roles["r"]), None)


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
    heading = _plain(column.heading)
    said, length = words(column.heading), _LENGTH.search(heading)
    money = re.search(CURRENCY, f"{heading} {column.numbers[0]}")
    if said & _COST or money or re.match(_PER, heading) or re.search(_PER, column.units[0]):
        return "c"
    if said & _ROUGHNESS and not said & _DIAMETER:
        return "r"
    only_a_unit = length and not words(_LENGTH.sub("", heading)) - {"id", "pipe"}
    return "d" if said & _DIAMETER or only_a_unit or (column.units[0] and not said) else ""


def _same_lengths(one: Column, other: Column, usual: Unit) -> bool:
    pairs = zip(*(column.amounts("diameter", usual)[0] for column in (one, other)), strict=True)
    differ = _unit_in(one.heading, False) != _unit_in(other.heading, False)
    return differ and all(math.isclose(a, b, rel_tol=0.03) for a, b in pairs)


def _first_row(table: Table) -> int:
    """Find the first row of two numbers. Rows with one just above it are faulty, not headings."""
    rows = table.rows
    counts = [
        sum(bare_number(_split(cell)[0]) is not None for cell in row.filled)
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
    if len(above) == 2 and len(above[0]) >= len(last) and all(map(_is_unit, filter(None, last))):
        padded = last + [""] * len(above[0])
        return [f"{name} {unit}".strip() for name, unit in zip(above[0], padded, strict=False)]
    return last if len(last) > 1 else None


def _is_unit(cell: str) -> bool:
    text = re.sub(f"{CURRENCY}|{_PER}", " ", _LENGTH.sub(" ", _plain(cell)))
    return bool(cell) and re.search(r"\w", text) is None


def _split(cell: str) -> tuple[str, str]:
    """Part a cell such as `DN 300`, `1 1/2"` or `$45/m` into its number and its unit."""
    text = re.sub(r"^(?:dn|ø|⌀) ?", "", _plain(cell))
    unit = _UNIT_AFTER.search(text)
    number = text[: unit.start()].strip() if unit else text
    if fraction := _FRACTION.fullmatch(number):
        number = f"{int(fraction[1] or 0) + int(fraction[2]) / int(fraction[3]):.4f}"
    if bare_number(number) is None and not _is_unit(cell):
        return cell, ""
    return number, unit[0] if unit else ""


def _plain(text: str) -> str:
    """Write a heading or a cell in lower case, with the signs for inches and halves spelled out."""
    text = re.sub(r"(?<=\d)(?=[¼-¾⅛-⅞])", " ", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text))
    text = re.sub("\"|''|[\u2033\u201d]", " in", text)
    return unicodedata.normalize("NFKC", text).replace("\u2044", "/").lower()


def _unit_in(text: str, per: bool) -> Unit | None:
    """Return the length that a text names last: `in` may also stand before a unit."""
    text = _plain(text)
    found = list(_LENGTH.finditer(text))
    if per:
        found = [match for match in found if match[0].rstrip(".") != "in"]
    if not found:
        return None
    unit = next(u for key, u in _LENGTHS.items() if re.fullmatch(key, found[-1][0].rstrip(".")))
    many = re.search(rf"(?:{_PER})[\s_]*([1-9][\d,]*)[\s_]*$", text[: found[-1].start()])
    if per and many:
        return Unit(f"{many[1]} {unit.name}", int(many[1].replace(",", "")) * unit.size)
    return unit
