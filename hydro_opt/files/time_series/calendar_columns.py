"""Columns that say in which months, and on which days of the week, a row without a date holds."""

import re
from dataclasses import replace
from functools import lru_cache

from hydro_opt.files.table.grid import END, START, Table, words
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.files.table.vocabulary import unaccented
from hydro_opt.study.clock import DASH, WEEKDAYS
from hydro_opt.study.tables import Band

ALL_MONTHS = frozenset(range(1, 13))
_KINDS = {
    "months": {"month", "months", "season", "seasons"},
    "days": {"day", "days", "weekday", "weekdays", "dow", "daytype", "tage", "wochentag", "jours"}
    | {"wochentage", "dias", "días", "giorni", "dagen"},
    "years": {"year", "years", "jahr", "année", "año", "ano", "anno", "jaar"},
    "weeks": {"week", "weeks", "woche", "semaine", "semana"},
}
_FIRST, _LAST = START | {"first", "min"}, END | {"last", "max"}
_FILLERS = (
    _FIRST | _LAST | {"of", "the", "type", "no", "nr", "number", "valid", "incl", "inclusive"}
)
# How each month's name begins in English, German, French, Spanish, Portuguese, Italian and Dutch.
_MONTH_NAMES = (
    *("jan|ene|gen", "fe[bv]", "mar|mrz|maa|mrt", "a[pvb]r", "ma[yi]|mag|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aou|ago", "se[pt]", "o[ckut]t", "nov", "de[cz]|dic"),
)
_EVERY_MONTH = re.compile(r"all( (year|months))?|any|year[- ]round|annual|ganzjahrig|alle|todos|\*")
_AND = r"[,;/&+|]|\b(?:and|und|et|y|e|en)\b"


def calendar_kind(table: Table, column: int) -> str:
    """Return "months", "days", "years" or "weeks" if a column is headed so and may hold such."""
    said = words(table.headings[column]) - _FILLERS
    said = said - {"week"} or said
    kind = next((kind for kind, names in _KINDS.items() if said and said <= names), "")
    if not kind:
        return ""
    cells = [cell for row in table.rows[:50] if (cell := row.cell(column))]
    dated = (stamp.dates for cell in cells for stamp in parse_times(cell))
    other = any(re.search(r":|\d{5}|\d\.\d|^0,\d", cell) for cell in cells)
    return "" if other or any(dated) else kind


def with_ranges_joined(table: Table) -> Table:
    """Make one column of ranges from two such as `month_start` and `month_end`."""
    for kind in ("months", "days"):
        columns = [c for c in range(len(table.headings)) if calendar_kind(table, c) == kind]
        firsts = [column for column in columns if words(table.headings[column]) & _FIRST]
        lasts = [column for column in columns if words(table.headings[column]) & _LAST]
        if len(firsts) == len(lasts) == 1 and firsts != lasts:
            pairs = zip(table.column(firsts[0]), table.column(lasts[0]), strict=True)
            table = table.joined(firsts[0], lasts[0], [f"{a}-{b}".strip("-") for a, b in pairs])
            headings = (kind if c == firsts[0] else name for c, name in enumerate(table.headings))
            table = replace(table, headings=tuple(headings))
    return table


def column_of_days(table: Table, columns: list[int]) -> int | None:
    """Return which of some columns says on which days of the week each row holds, if any."""
    for column in columns:
        cells = set(table.column(column)) - {""}
        counts = len(cells) == 1 and min(cells).isdecimal()
        if cells and calendar_kind(table, column) == "days" and not counts:
            return column
        if any(0 < len(days_in(cell)) < len(WEEKDAYS) for cell in cells):
            return column
    return None


def column_of_months(table: Table, columns: list[int]) -> int | None:
    """Return which of some columns says in which months each row holds, if any."""
    headed = []
    for column in columns:
        cells = set(table.column(column)) - {""}
        if calendar_kind(table, column) == "months":
            if cells and all(map(months_in, cells)):
                return column
            if len(cells) > 1:
                headed.append(column)
        elif cells and all(_is_range_of_months(cell) for cell in cells):
            return column
    return next(iter(headed), None)


def _is_range_of_months(cell: str) -> bool:
    return bool(months_in(cell)) and re.fullmatch(rf"\D+{DASH}\D+", cell) is not None


@lru_cache(maxsize=256)
def days_in(cell: str) -> tuple[str, ...]:
    """Return the days that a cell names, as a band of the study would; none if it is not days."""
    text = re.sub(r"^(all ?(days|week)|every ?day|daily|0 ?- ?6|1 ?- ?7)$", "all", cell.lower())
    if not re.match(r"[a-z]{3}", text):
        return ()
    try:
        return Band.model_validate({"price": 0, "days": re.split(r"[,;/&+]| and ", text)}).days
    except ValueError:
        return ()


@lru_cache(maxsize=256)
def months_in(cell: str) -> frozenset[int]:
    """Return the months of `Nov-Mar`, `1-3, 10-12` or `Summer (Jun-Sep)`; none if it is not so."""
    text = unaccented(cell)
    if bracketed := re.fullmatch(r"\D*\((.*)\)", text):
        text = bracketed[1]
    if _EVERY_MONTH.fullmatch(text):
        return ALL_MONTHS
    months: set[int] = set()
    for part in re.split(_AND, text):
        ends = [_month(end.strip(" .")) for end in re.split(rf"{DASH}|\b(?:a|tot|t/m)\b", part)]
        if len(ends) > 2 or not all(ends):
            return frozenset()
        months |= {(ends[0] + n - 1) % 12 + 1 for n in range((ends[-1] - ends[0]) % 12 + 1)}
    return frozenset(months)


def _month(text: str) -> int:
    if text.isdecimal():
        return int(text) if int(text) in ALL_MONTHS else 0
    named = (n for n, name in enumerate(_MONTH_NAMES, 1) if re.fullmatch(f"({name})[a-z]*", text))
    return next(named, 0)
