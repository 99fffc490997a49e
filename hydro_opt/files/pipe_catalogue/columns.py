"""The columns of a pipe catalogue: which holds what, and in which unit.

A unit may be spelled in a heading, in a cell, in a column of its own or in a remark.
"""

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from itertools import pairwise

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Table, words
from hydro_opt.files.table.numbers import bare_number, read_numbers
from hydro_opt.network.units import FOOT, Unit, Units
from hydro_opt.study.quantities import CURRENCY, HUNDREDTHS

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

_LENGTHS = {
    r"[uμ]m|microns?|micromet(?:er|re)s?": Unit("µm", 1e-6),
    r"mm|millimet(?:er|re)s?": Unit("mm", 0.001),
    r"cm|centimet(?:er|re)s?": Unit("cm", 0.01),
    r"km|kilomet(?:er|re)s?": Unit("km", 1000.0),
    r"m|lm|ml|lfm|r?mtrs?|met(?:er|re|ro)s?|mètres?": Unit("m", 1.0),
    r"millif(?:ee|oo)t|mft": Unit("millifeet", FOOT / 1000),
    r"ins?|inch(?:es)?|zoll|polegadas?|pulg(?:adas?)?|pouces?": Unit("in", FOOT / 12),
    r"ft|lf|f(?:ee|oo)t": Unit("ft", FOOT),
    r"yd|yards?": Unit("yd", 3 * FOOT),
    r"mi|miles?": Unit("mile", 5280 * FOOT),
}
_ANY = "|".join(_LENGTHS)
_LENGTH = re.compile(rf"(?<![^\W\d_])(?:{_ANY})(?![^\W_])\.?")
_PER = r"/|(?<![a-z])(?:per|pro|par|por|je)(?![a-z])"
_PER_LENGTH = re.compile(
    rf"(?:{_PER})[\s_]*([1-9]\d*(?:[., ]\d+)?|0[.,]\d*[1-9])?[\s_-]*"
    rf"(?:(?:linear|lineal|lin\.?|running)[\s_])?({_LENGTH.pattern})"
)
_UNIT_AFTER = re.compile(rf"(?:(?:{_PER})\s*\d*\s*(?:linear )?)?{_LENGTH.pattern}$")
_NOT_WHOLE = re.compile(
    rf"thousand|million|10\^|(?<![a-z/])(?:[km](?:{CURRENCY}|eur|usd|gbp)|mio)|{HUNDREDTHS}"
    rf"|(?:{CURRENCY}) ?(?:'?000|(?:[km]|1,?000) ?(?:{_PER}))|\d ?[cp]$"
)
_FRACTION = re.compile(r"(?:(\d+)[ -])?(\d{1,2})/([248]|16)")
_RESPELLED = {
    r"(?<=\d)(?=[¼-¾⅛-⅞])|(?<=[a-z]{2})(?=[A-Z])": " ",
    "\"|''|[\u2033\u201d]": " in",
    rf"(?i)\b(diameter|diam)({_ANY})\b": r"\1 \2",
    rf"(?i)(cost|price)per({_ANY})\b": r"\1 per \2",
    r"(?i)\bl\.f\.?": "lf",
    r"(?i)(?:10\^?-3|1e-3|0\.001) ?f(?:ee)?t\b": "millifeet",
}


@dataclass(frozen=True)
class CatalogueColumn:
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
        in_cells = {unit for text in self.units if (unit := _unit_in(text, per))}
        only = in_cells.pop() if len(in_cells) == 1 else None
        return _unit_in(self.heading, per) or only or self.remarked

    def amounts(self, name: str, usual: Unit, per: bool = False) -> tuple[list[float], list[Unit]]:
        """Return the numbers in SI, as lengths or `per` length, and the units that they had."""
        if per:
            self._refuse_other_prices()
        default = self.stated_unit(per) or usual
        told = _unit_in(self.heading, per) or self.remarked or _unit_in(self.units[0], per)
        if default != usual and not told:
            cause = f"the {name} has no unit, but a later row's has. Give all rows theirs."
            raise self.table.error(self.table.rows[0], cause)
        units = [_unit_in(text, per) or default for text in self.units]
        pairs = zip(self.values(name), units, strict=True)
        amounts = [value / unit.size if per else value * unit.size for value, unit in pairs]
        return amounts, list(dict.fromkeys(units))

    def has_a_unit(self, per: bool = False) -> bool:
        """Whether the file names a unit for any of the numbers."""
        return bool(self.stated_unit(per)) or any(_unit_in(text, per) for text in self.units)

    def _refuse_other_prices(self) -> None:
        heading = _plain(self.heading)
        per_other = re.search(_PER, heading) and not re.search("length|unit", heading)
        others = (words(other) for other in self.table.headings if other != self.heading)
        by_piece = words(heading) & _PIECE or any(said & _STICK for said in others)
        if (
            (per_other and not _unit_in(heading, per=True))
            or (by_piece and not self.has_a_unit(per=True))
            or not all(map(_in_whole_currency, (heading, *self.numbers)))
        ):
            raise InputError(
                f"{self.table.source}: the column {self.heading!r} is not clearly in whole "
                "currency per length. Give it per m, km, ft or mile, and say so in its heading."
            )


def columns_of(whole: Table) -> tuple[Table, list[CatalogueColumn]]:
    """Split off the headings, and return the body and those of its columns that have numbers."""
    whole = replace(whole, rows=tuple(r for r in whole.rows if not _SUM.fullmatch(r.filled[0])))
    first = _first_row(whole)
    table = whole.below(first, _headings(whole, first))
    columns: list[CatalogueColumn] = []
    unit_columns: list[tuple[int, tuple[str, ...]]] = []
    for place, heading in enumerate(table.headings):
        cells = table.column(place)
        parts = [_number_and_unit(cell) for cell in cells]
        numbers, units = tuple(part[0] for part in parts), tuple(part[1] for part in parts)
        if any(bare_number(number) for number in numbers):
            columns.append(CatalogueColumn(table, heading, numbers, units))
        elif all(map(_is_unit, cells)):
            unit_columns.append((len(columns) - 1, tuple(cells)))
    for before, units in unit_columns:
        owner = _owner(columns, before, units[0])
        if owner >= 0 and not any(columns[owner].units):
            columns[owner] = replace(columns[owner], units=tuple(map(_plain, units)))
    return table, columns


def _owner(columns: list[CatalogueColumn], before: int, cell: str) -> int:
    """Return which column a column of units belongs to. A bill puts `LF` or `m` before the rate."""
    unit, costs = _unit_in(cell), [at for at, c in enumerate(columns) if _role(c) == "c"]
    if len(costs) != 1 or unit is None or unit.size < FOOT:
        return before
    if before >= 0 and _plain(cell) in ("m", "ft") and not _unit_in(columns[before].heading):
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
    table: Table, columns: list[CatalogueColumn], units: Units
) -> tuple[CatalogueColumn, CatalogueColumn, CatalogueColumn | None]:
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
        diameters.sort(key=lambda column: _unit_in(column.heading) != units.diameter)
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


def _is_bore(column: CatalogueColumn, diameters: list[CatalogueColumn]) -> bool:
    """Whether a column headed ID holds inner diameters, and not the rows' names."""
    if re.sub(r"\W", "", _plain(column.heading)) != "id" or len(diameters) != 1:
        return False
    pairs = zip(*(read_numbers(c.table, c.numbers) for c in (column, *diameters)), strict=True)
    return all(bore and size and 0.6 < bore / size < 1.25 for bore, size in pairs)


def _three_without_headings(
    table: Table, columns: list[CatalogueColumn]
) -> tuple[CatalogueColumn, CatalogueColumn, CatalogueColumn]:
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


def _role(column: CatalogueColumn) -> str:
    """Return "d" for a diameter, "c" for a cost, "r" for a roughness, or "" for anything else."""
    heading = _plain(column.heading)
    said, length = words(column.heading) | words(heading), _LENGTH.search(heading)
    money = re.search(CURRENCY, f"{heading} {column.numbers[0]}")
    if said & _COST or money or re.match(_PER, heading) or re.search(_PER, column.units[0]):
        return "c"
    if said & _ROUGHNESS and not said & _DIAMETER:
        return "r"
    only_a_unit = length and not words(_LENGTH.sub("", heading)) - {"id", "pipe"}
    return "d" if said & _DIAMETER or only_a_unit or (column.units[0] and not said) else ""


def _same_lengths(one: CatalogueColumn, other: CatalogueColumn, usual: Unit) -> bool:
    pairs = zip(*(column.amounts("diameter", usual)[0] for column in (one, other)), strict=True)
    differ = _unit_in(one.heading) != _unit_in(other.heading)
    return differ and all(math.isclose(a, b, rel_tol=0.03) for a, b in pairs)


def _first_row(table: Table) -> int:
    """Find the first row of two numbers. Rows with one just above it are faulty, not headings."""
    rows = table.rows
    counts = [
        sum(bare_number(_number_and_unit(cell)[0]) is not None for cell in row.filled)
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


def _plain(text: str) -> str:
    """Write a heading or a cell in lower case, with its words apart and its signs spelled out."""
    for pattern, spelling in _RESPELLED.items():
        text = re.sub(pattern, spelling, text)
    return unicodedata.normalize("NFKC", text).replace("\u2044", "/").lower()


def _is_unit(cell: str) -> bool:
    """Whether a cell holds nothing but a unit."""
    text = re.sub(f"{CURRENCY}|{_PER}", " ", _LENGTH.sub(" ", _plain(cell)))
    return bool(cell) and re.search(r"\w", text) is None


def _number_and_unit(cell: str) -> tuple[str, str]:
    """Part a cell such as `DN 300`, `1 1/2"` or `$45/m`."""
    text = re.sub(r"^(?:dn|ø|⌀) ?", "", _plain(cell))
    unit = _UNIT_AFTER.search(text)
    number = text[: unit.start()].strip() if unit else text
    if fraction := _FRACTION.fullmatch(number):
        number = f"{int(fraction[1] or 0) + int(fraction[2]) / int(fraction[3]):.4f}"
    if bare_number(number) is None and not _is_unit(cell):
        return cell, ""
    return number, unit[0] if unit else ""


def _unit_in(text: str, per: bool = False) -> Unit | None:
    """Return the length that a text names, or `per` which it prices."""
    text = _plain(text)
    if per and (priced := _PER_LENGTH.search(text)):
        return _several(priced[1], _unit(priced[2]))
    others = [name for name in _LENGTH.findall(text) if name.rstrip(".") != "in"]
    if others:
        return _unit(others[-1])
    # Before another word, "in" is no inch.
    inch = re.search(r"[(\[]in\b|(?<![^\W\d_])in(?![^\W_]| [^\W\d_])", text)
    return _unit("in") if inch and not per else None


def remarked_unit(remarks: str, per: bool) -> Unit | None:
    """Return the unit that a title or a footnote gives to the diameters, or to the costs."""
    if per:
        pattern = rf"(?:cost|price|rate|{CURRENCY})[^;\n]*?({_PER_LENGTH.pattern})"
    else:
        pattern = rf"(?:diameter|size|dimension)s?(?: are| is| given| in)*[ :(\[]+({_ANY})(?!\w)"
        pattern += r"(?!(?<= in) \w)"
    found = re.search(pattern, _plain(remarks))
    return _unit_in(found[1], per) if found else None


def _in_whole_currency(text: str) -> bool:
    """Whether a heading or a cost speaks neither of cents nor of thousands."""
    return _NOT_WHOLE.search(_plain(text)) is None


def _unit(name: str) -> Unit:
    return next(unit for key, unit in _LENGTHS.items() if re.fullmatch(key, name.rstrip(".")))


def _several(count: str | None, unit: Unit) -> Unit:
    if count is None:
        return unit
    number = float(re.sub(r"[., ](?=000$)| ", "", count).replace(",", "."))
    return Unit(f"{number:g} {unit.name}", number * unit.size)
