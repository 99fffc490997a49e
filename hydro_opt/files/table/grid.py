"""A table's cells as text, the words of its headings, and its split into titles and body."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hydro_opt.errors import InputError
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.network.operation import HOUR

# The words by which the heading of a column says what it holds.
START = frozenset(
    {"start", "starts", "starting", "from", "begin", "beginning", "on", "von", "ab", "beginn"}
    | {"de", "début", "debut", "desde", "inicio", "van", "fra", "från"}
)
END = frozenset(
    {"end", "ends", "ending", "to", "until", "till", "stop", "finish", "off", "he", "bis", "ende"}
    | {"à", "fin", "hasta", "tot", "til"}
)
LENGTH = frozenset({"duration", "length"})
TIME = frozenset(
    {"time", "times", "hour", "hours", "hr", "hrs", "h", "t", "clock", "period", "interval", "mtu"}
    | {"date", "datetime", "timestamp", "elapsed", "seconds", "minutes", "zeit", "uhrzeit"}
    | {"stunde", "heure", "hora", "ora", "uur"}
)
PERIOD = frozenset(
    {"period", "periods", "periode", "période", "periodo", "interval", "slot", "mtu", "sp", "isp"}
    | {"ptu", "half", "halfhour", "quarter", "qh"}
)

_MOST_CELLS = 3_000_000
_LONGEST_CELL = 300
_INVISIBLE = re.compile("[\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
_FOOTER = re.compile(
    r"(grand )?(totals?|summe|sum|min(imum)?|max(imum)?|average|avg|mean|source|notes?)\b", re.I
)
_HALF = r"[ap]\.? ?m\.?"
_IDS = {"link", "pump", "valve", "pipe", "id"}


def words(heading: str) -> set[str]:
    """Split a heading such as `startTime (UTC)` or `START_TIME` into words in lower case."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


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


@dataclass(frozen=True)
class Table:
    """Rows that are not empty. `headings` and `titles` are known once `below` has split them off.

    `delimiter` is empty unless the table was delimited text.
    """

    source: str
    rows: tuple[Row, ...]
    delimiter: str = ""
    headings: tuple[str, ...] = ()
    titles: str = ""

    def column(self, column: int) -> list[str]:
        """Return one column's cells."""
        return [row.cell(column) for row in self.rows]

    def error(self, row: Row, cause: str) -> InputError:
        """Return the error for a fault in one row."""
        return InputError(f"{self.source}, row {row.number}: {cause}")

    def below(self, first: int, headings: Sequence[str] | None) -> "Table":
        """Return the body that begins at a row, less comments, footers and repeated headings."""
        above = self.rows[:first]
        repeats = {row.cells for row in above}
        rows = [row for row in self.rows[first:] if row.cells not in repeats and not _remark(row)]
        while rows and _footer(rows[-1], rows[0], headings):
            rows.pop()
        width = max((len(row.cells) for row in rows), default=0)
        if headings is not None and self.delimiter == ",":
            for row in rows:
                if len(row.cells) > len(headings) and row.cells[len(headings)].isdecimal():
                    cause = "it has more cells than the heading. Put decimal commas in quotes."
                    raise self.error(row, cause)
        named = tuple(headings or ())
        titles = " ".join(cell for row in above if row.cells != named for cell in row.filled)
        padded = named + ("",) * (width - len(named))
        cells, padded = _join_halves([row.cells for row in rows], padded)
        body = tuple(Row(row.number, own) for row, own in zip(rows, cells, strict=True))
        return Table(self.source, body, self.delimiter, padded, titles)


def _remark(row: Row) -> bool:
    return row.filled[0].startswith(("# ", "//")) or row.filled == ["#"]


def _footer(row: Row, top: Row, headings: Sequence[str] | None) -> bool:
    """Whether a row is prose or a summary, and not one like `top` with a name such as Minimum."""
    label = row.filled[0]
    if len(row.filled) == 1 and not label[0].isdecimal() and len(headings or "  ") > 1:
        return True
    times = sum(len(parse_times(cell)) for cell in row.cells)
    if _FOOTER.match(label) is None or times >= 2:
        return False
    values = [column for column, cell in enumerate(top.cells) if _is_value(cell)]
    alike = times or (len(values) > 1 and all(_is_value(row.cell(c)) for c in values))
    return row.cells.index(label) in values or not alike


def _is_value(cell: str) -> bool:
    return re.match(r"\W*\d", cell) is not None or bool(parse_times(cell))


def make_table(
    source: str, rows: Iterable[tuple[int, Iterable[object]]], delimiter: str = ""
) -> Table:
    """Make a table from numbered rows of any values."""
    kept, count = [], 0
    for number, values in rows:
        cells = [cell_text(value) for value in values]
        count += len(cells) + 1
        if count > _MOST_CELLS:
            raise InputError(f"{source} has more than the limit of {_MOST_CELLS:,} cells.")
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            kept.append(Row(number, tuple(cells)))
    return Table(source, tuple(kept), delimiter)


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
    return str(value) + "0" * bool(isinstance(value, float) and re.search(r"\.\d{3}$", str(value)))


def close_up_halves(line: str) -> str:
    """Keep the space in `7:00 AM` from parting cells, in a table delimited by spaces."""
    return re.sub(rf"(?i)(?<=\d) +(?={_HALF}(?![^ -]))| +am/pm(?!\S)", "", line)


def _join_halves(
    rows: Sequence[tuple[str, ...]], headings: tuple[str, ...]
) -> tuple[Sequence[tuple[str, ...]], tuple[str, ...]]:
    """Move each column of AM and PM into its column of times. Return the rows and headings."""
    for half, heading in enumerate(headings):
        filled = [cell for row in rows[:200] if (cell := _cell(row, half))]
        halves = sum(re.fullmatch(_HALF, cell, re.IGNORECASE) is not None for cell in filled)
        if 2 * halves <= len(filled) or words(heading) & _IDS:
            continue
        time = _column_of_times(rows[0], headings, half)
        # Beside a 24-hour clock, AM and PM add nothing.
        if time is not None and not any(_past_twelve(_cell(row, time)) for row in rows):
            rows = [_joined(row, time, half) for row in rows]
            headings = (*headings[:half], "", *headings[half + 1 :])
    return rows, headings


def _cell(row: tuple[str, ...], column: int) -> str:
    return row[column] if column < len(row) else ""


def _column_of_times(first: tuple[str, ...], headings: tuple[str, ...], half: int) -> int | None:
    """Return the nearest column of times on the left, or else on the right."""
    for column in (*reversed(range(half)), *range(half + 1, len(headings))):
        if words(headings[column]) & (TIME | START | END) - {"date"} or ":" in _cell(first, column):
            return column
    return half - 1 if half else None


def _past_twelve(cell: str) -> bool:
    return any(stamp.seconds >= 13 * HOUR for stamp in parse_times(f"{cell}h") or parse_times(cell))


def _joined(row: tuple[str, ...], time: int, half: int) -> tuple[str, ...]:
    if max(time, half) >= len(row):
        return row
    cells = list(row)
    cells[time], cells[half] = f"{row[time]} {row[half]}".strip(), ""
    while not cells[-1]:
        cells.pop()
    return tuple(cells)
