"""A table's cells as text. They are kept by column, so that a million rows cost little."""

import datetime
import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, islice, zip_longest
from typing import overload

from hydro_opt.errors import InputError

_MOST_CELLS = 6_000_000
_LONGEST_CELL = 300
# With more, the rows in hand set off the garbage collector, which then walks every column.
_ROWS_AT_ONCE = 160
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\ufeff]")


@dataclass(frozen=True)
class Row:
    """A row's cells, without empty ones at the end, and its number as an editor shows it."""

    number: int
    cells: tuple[str, ...]

    def cell(self, column: int) -> str:
        """Return a cell, which is empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]


class Rows(Sequence[Row]):
    """Rows, as their numbers and their columns. A `Row` is only made when it is asked for."""

    def __init__(self, numbers: Sequence[int], columns: Iterable[list[str]]) -> None:
        self.numbers, self.columns = numbers, list(columns)
        while len(self.columns) > 1 and not any(self.columns[-1]):
            self.columns.pop()
        self._made: tuple[Row, ...] = ()

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Rows":
        """Return any rows in this form."""
        if isinstance(rows, Rows):
            return rows
        columns = zip_longest(*(row.cells for row in rows), fillvalue="")
        return cls([row.number for row in rows], map(list, columns))

    def take(self, places: Sequence[int]) -> "Rows":
        """Return the rows at some places."""
        numbers = array("q", map(self.numbers.__getitem__, places))
        return Rows(numbers, (list(map(cells.__getitem__, places)) for cells in self.columns))

    def where(self, kept: Sequence[object]) -> "Rows":
        """Return the rows whose flags are true."""
        numbers = array("q", compress(self.numbers, kept))
        return Rows(numbers, (list(compress(cells, kept)) for cells in self.columns))

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Row]:
        if not self._made:
            cells = map(list, zip(*self.columns, strict=True))
            self._made = tuple(map(_row, self.numbers, cells))
        return iter(self._made)

    @overload
    def __getitem__(self, place: int) -> Row: ...

    @overload
    def __getitem__(self, place: slice) -> tuple[Row, ...]: ...

    def __getitem__(self, place: int | slice) -> Row | tuple[Row, ...]:
        if self._made:
            return self._made[place]
        if isinstance(place, slice):
            return tuple(self[each] for each in range(len(self))[place])
        return _row(self.numbers[place], [cells[place] for cells in self.columns])


def _row(number: int, cells: list[str]) -> Row:
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, tuple(cells))


def text_rows(source: str, rows: Iterable[tuple[int, Sequence[object]]]) -> Rows:
    """Write numbered rows of any values as text, and leave out the empty ones."""
    numbers, rows = array("q"), iter(rows)
    columns: list[list[str]] = []
    count = 0
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        own, values = zip(*batch, strict=True)
        count += len(batch) + sum(map(len, values))
        texts = [_texts(column) for column in zip_longest(*values, fillvalue="")]
        while texts and not any(texts[-1]):
            texts.pop()
        width = max(len(texts), len(columns))
        if count > _MOST_CELLS or width * (len(numbers) + len(own)) > 5 * _MOST_CELLS:
            raise InputError(f"{source} has more than the limit of {_MOST_CELLS:,} cells.")
        if not texts:
            continue
        if "" in texts[0]:
            kept = list(map(any, zip(*texts, strict=True)))
            own = tuple(compress(own, kept))
            texts = [list(compress(cells, kept)) for cells in texts]
        columns += [[""] * len(numbers) for _ in range(width - len(columns))]
        for place, column in enumerate(columns):
            column += texts[place] if place < len(texts) else [""] * len(own)
        numbers.extend(own)
    return Rows(numbers, columns)


def _texts(values: Sequence[object]) -> Sequence[str]:
    """Write a part of a column as text. Equal cells share one string if there are many."""
    cells: Sequence[str] = values  # type: ignore[assignment]
    try:
        joined = f"|{'|'.join(cells)}|"
    except TypeError:
        return [cell_text(value) for value in values]
    spaced = "  " in joined or "| " in joined or " |" in joined
    plain = joined.isascii() and joined.isprintable() and not spaced and '"' not in joined
    repeating = 2 * len(set(cells[:32])) <= 32
    if plain and not repeating and max(map(len, cells)) <= _LONGEST_CELL:
        return cells
    return list(map({cell: cell_text(cell) for cell in set(cells)}.__getitem__, cells))


def cell_text(value: object) -> str:
    """Write a cell as the text that a person would have typed."""
    if isinstance(value, str):
        text = value[:_LONGEST_CELL]
        if not text.isascii():
            text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
        text = " ".join(text.split())
        quoted = re.fullmatch(r'=?"([^"]*)"', text) if text.endswith('"') else None
        return quoted[1].strip() if quoted else text
    if value is None or value != value:
        return ""
    if isinstance(value, datetime.timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    # A fourth decimal keeps the point of 1.234 from being taken to group thousands.
    text = str(value)
    return text + "0" * (isinstance(value, float) and text[-4:-3] == "." and text[-3:].isdecimal())
