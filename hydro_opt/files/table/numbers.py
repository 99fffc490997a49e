"""Numbers in cells, with either decimal mark, grouped digits and currency signs."""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from hydro_opt.files.table.grid import Table
from hydro_opt.study.quantities import CURRENCY, HUNDREDTHS

_UNIT = re.compile(
    rf"(?:/|per)?\s*[km]wh|(?:us|ca|au|nz|[acr])?\$|{CURRENCY}|{HUNDREDTHS}"
    r"|(?<![a-z])[pc](?![a-z]|[\W_]*\d)"  # 14p is a price, but P1 is a name
)
_PLAIN = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:e[-+]?\d{1,3})?")
_SIMPLE = re.compile(r"-?[0-9]{1,14}(?:[.,][0-9]+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@lru_cache(maxsize=4096)
def bare_number(cell: str) -> str | None:
    """Return a cell's digits, marks and sign without its unit; None if it is no number."""
    text = cell.lower()
    if not _PLAIN.fullmatch(text):
        text = unicodedata.normalize("NFKC", text)
        text = re.sub(r"[\u2010-\u2015\u2212]", "-", _UNIT.sub("", text)).strip().lstrip("'")
        text = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))|(?<=[-(]) +| +(?=[-)])", "", text)
        if negative := re.fullmatch(r"\((.*)\)|(.*\d)-", text):
            text = "-" + (negative[1] or negative[2] or "")
        if not _PLAIN.fullmatch(text):
            return None
    return text if any(_value(text, mark) is not None for mark in ".,") else None


def read_numbers(table: Table, cells: Sequence[str]) -> list[float | None]:
    """Read a cell of each row as a number, or None where it is none.

    In `1,250` the mark may be decimal or not. The other cells settle that, or else the delimiter.
    """
    distinct = set(cells)
    simple = list(filter(_SIMPLE.fullmatch, distinct))
    texts = {cell: bare_number(cell) for cell in distinct.difference(simple)}
    numbers: dict[str, float | None] = {cell: float(cell.replace(",", ".")) for cell in simple}
    either = {cell: text for cell, text in texts.items() if text and _EITHER.fullmatch(text)}
    either |= {cell: cell for cell in simple if cell[-4:-3] in ".," and _EITHER.fullmatch(cell)}
    plain = "".join(cell for cell in simple if cell not in either)
    marks = {mark for mark in ".," if mark in plain}
    for cell, text in texts.items():
        numbers[cell] = None
        if text and cell not in either:
            point, comma = _value(text, "."), _value(text, ",")
            numbers[cell] = comma if point is None else point
            marks |= {m for m, other in ((".", comma), (",", point)) if m in text and other is None}
    unclear = set()
    for cell, text in either.items():
        mark = text[-4]
        if marks == {mark} or (not marks and (mark == "." or table.delimiter == ";")):
            numbers[cell] = float(text.replace(",", "."))
        elif len(marks) == 1:
            numbers[cell] = float(text.replace(mark, ""))
        else:
            unclear.add(cell)
    if unclear:
        place, cell = next(each for each in enumerate(cells) if each[1] in unclear)
        cause = f"the mark in {either[cell]!r} may be decimal or not."
        raise table.error(table.rows[place], f"{cause} Write it with one more decimal.")
    return list(map(numbers.__getitem__, cells))


def _value(text: str, mark: str) -> float | None:
    """Read a number with this decimal mark. The other one may only group thousands."""
    group = "," if mark == "." else "."
    whole = text.partition(mark)[0]
    if group in text and (
        group in text[len(whole) :]
        or not re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{group}\d{{3}})+", whole)
    ):
        return None
    try:
        number = float(text.replace(group, "").replace(mark, "."))
    except ValueError:
        return None
    return number if math.isfinite(number) and abs(number) < 1e15 else None
