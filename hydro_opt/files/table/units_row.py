"""A row of units or formats, such as `hh:mm` and `EUR/MWh`, between the headings and the body."""

import re
from itertools import zip_longest

from hydro_opt.files.table.grid import END, START, Row, words
from hydro_opt.files.table.vocabulary import in_english
from hydro_opt.study.quantities import CURRENCY, HUNDREDTHS

# These say how a cell is written, or that it has no unit. They add nothing to a heading.
_FORMAT = re.compile(
    r"[-\u2010-\u2015\u2212_=*/. ]*|n/?a|none|text|string|id|name|number|int|integer|float|bool"
    r"|boolean|rel\.?|relative|ratio|fraction|dimensionless|unitless|p\.?u\.|0 ?(?:[-/|]|\.\.+) ?1"
    r"|1 ?[/|] ?0|[01] ?= ?\w+(?:[,;/ ]+[01] ?= ?\w+)?|24 ?h|am/pm|iso(?: ?8601)?"
    r"|(?:(?:[dmyjta]{1,4}[-./]){2}[dmyjta]{1,4}[ t]?|yyyymmdd ?)?(?:[hu]{1,2}[:.h]mm(?::ss)?)?"
    r"|hh?:min|std:min|hh:mm ?- ?hh:mm|open/closed|true/false|yes/no",
    re.IGNORECASE,
)
_SYMBOL = re.compile(
    rf"{CURRENCY}|{HUNDREDTHS}|%|percent|pct|per|[pc]|ct|[kmg]?wh?|[kmc]?m[23³]?|ft[3³]?|in|inch"
    r"|inches|l|ml|[kmg]?g|t|lb|g?co2e?q?|s|secs?|seconds|mins?|minutes|h|hrs?|hours?|hhmm|hh|d"
    r"|days|uhr|std|sek|hz|rpm|bar|psi|kpa|mca|mwc|cfs|gpm|i?mgd|afd|lp[sm]|mld|cm[hds]|1"
    r"|utc|gmt|[cew]es?t|bst|local",
    re.IGNORECASE,
)


def gives_units(row: Row) -> bool:
    """Whether a row holds nothing but units and formats, after a label such as `Unit`."""
    cells = row.filled[1:] if _is_label(row.filled[0]) else row.filled
    return bool(cells) and all(map(_is_unit, cells))


def with_units(headings: Row, units: Row) -> tuple[str, ...]:
    """Return the headings, each with its unit in brackets."""
    joined = []
    for heading, cell in zip_longest(headings.cells, units.cells, fillvalue=""):
        unit = "" if _is_label(cell) or _is_format(_bare(cell)) else _bare(cell)
        if heading and words(unit) & (START | END):
            unit = "%" * ("%" in unit)  # `relative to nominal` must not make its column one of ends
        joined.append(f"{heading} ({unit})" if heading and unit else heading or unit)
    return tuple(joined)


def _is_label(cell: str) -> bool:
    return words(cell) in ({"unit"}, {"units"}, {"format"}, {"unit", "format"})


def _bare(cell: str) -> str:
    bracketed = re.fullmatch(r"\(.*\)|\[.*\]|<.*>", cell)
    return (cell[1:-1].strip() if bracketed else cell).removeprefix("in ")


def _is_format(text: str) -> bool:
    states = {in_english(word) for word in re.split(r" ?/ ?", text.lower())}
    return states == {"on", "off"} or _FORMAT.fullmatch(text) is not None


def _is_unit(cell: str) -> bool:
    text = _bare(cell)
    if _is_format(text):
        return True
    if re.fullmatch(r"[-+]?[\d.,]+ ?\S{0,4}", text) and not text.startswith("1/"):
        return False  # a number, such as 1 or (0.05)
    parts = filter(None, re.split(r"[/ .]+", text))
    known = all(_SYMBOL.fullmatch(p) or _SYMBOL.fullmatch(in_english(p.lower())) for p in parts)
    return known or (cell[0] in "([<" and not re.search(r"\d", text))
