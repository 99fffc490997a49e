"""A table, the words of its headings, and its split into titles and body."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from hydro_opt.errors import InputError
from hydro_opt.files.table.cells import Row, Rows, cell_text, text_rows
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.files.table.vocabulary import in_english
from hydro_opt.network.operation import HOUR

__all__ = ["END", "LENGTH", "PERIOD", "START", "TIME", "Row", "Table", "cell_text", "words"]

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

# `De` heads starts, but says nothing in `Heure de fin`.
_PREPOSITIONS = {"de", "à", "van"}
_FOOTER = re.compile(
    r"(grand )?(totals?|summe|sum|min(imum)?|max(imum)?|average|avg|mean|source|notes?)\b", re.I
)
_HALF = r"[ap]\.? ?m\.?"
_IDS = {"link", "pump", "valve", "pipe", "tank", "bypass", "pattern", "id"}


def words(heading: str) -> set[str]:
    """Split a heading such as `startTime (UTC)` or `Heure de FIN` into words, in English."""
    return set(_words(heading))


@lru_cache(maxsize=4096)
def _words(heading: str) -> frozenset[str]:
    written = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())
    said = {in_english(word) for word in written}
    if said & (START | END) - _PREPOSITIONS:
        said -= _PREPOSITIONS
    return frozenset(said)


@dataclass(frozen=True)
class Table:
    """Rows that are not empty. `headings` and `titles` are known once `below` has split them off.

    `delimiter` is empty unless the table was delimited text.
    """

    source: str
    rows: Sequence[Row]
    delimiter: str = ""
    headings: tuple[str, ...] = ()
    titles: str = ""

    @cached_property
    def _cells(self) -> Rows:
        return Rows.of(self.rows)

    def column(self, column: int) -> list[str]:
        """Return one column's cells."""
        columns = self._cells.columns
        return columns[column].copy() if column < len(columns) else [""] * len(self.rows)

    def take(self, places: Sequence[int]) -> "Table":
        """Return the table of the rows at some places."""
        return replace(self, rows=self._cells.take(places))

    def where(self, column: int, kept: Callable[[str], object]) -> "Table":
        """Return the table of the rows whose cell in a column is to be kept."""
        cells = self.column(column)
        flags = {cell: kept(cell) for cell in set(cells)}
        if all(flags.values()):
            return self
        return replace(self, rows=self._cells.where(list(map(flags.__getitem__, cells))))

    def with_columns(self, headings: Sequence[str], columns: Iterable[list[str]]) -> "Table":
        """Return the same rows with other columns."""
        return replace(self, rows=Rows(self._cells.numbers, columns), headings=tuple(headings))

    def joined(self, column: int, other: int, cells: list[str]) -> "Table":
        """Return the table in which some cells in one column stand for it and another."""
        columns = [self.column(each) for each in range(len(self.headings))]
        columns[column], columns[other] = cells, [""] * len(cells)
        return self.with_columns((*self.headings[:other], "", *self.headings[other + 1 :]), columns)

    def error_at(self, column: int, cell: str, cause: str) -> InputError:
        """Return the error for a fault in the first row that has some cell in a column."""
        return self.error(self.rows[self.column(column).index(cell)], cause)

    def error(self, row: Row, cause: str) -> InputError:
        """Return the error for a fault in one row."""
        return InputError(f"{self.source}, row {row.number}: {cause}")

    def below(
        self,
        first: int,
        headings: Sequence[str] | None,
        is_entry: Callable[[Row], object] = lambda row: False,
    ) -> "Table":
        """Return the body that begins at a row, less comments, footers and repeated headings.

        `is_entry` knows the rows that only look like those, as that of a pump named `Total` does.
        """
        above, named = self.rows[:first], tuple(headings or ())
        rows = self._cells.where(self._in_body(first, headings, is_entry))
        if headings is not None and self.delimiter == ",":
            for cells in rows.columns[len(named) : len(named) + 1]:
                if extra := next(filter(str.isdecimal, cells), None):
                    cause = "it has more cells than the heading. Put decimal commas in quotes."
                    raise self.error(rows[cells.index(extra)], cause)
        titles = " ".join(cell for row in above if row.cells != named for cell in row.filled)
        padded = named + ("",) * (len(rows.columns) - len(named))
        return _join_halves(Table(self.source, rows, self.delimiter, padded, titles))

    def _in_body(
        self, first: int, headings: Sequence[str] | None, is_entry: Callable[[Row], object]
    ) -> list[bool]:
        rows = self.rows
        kept = [False] * first + [True] * (len(rows) - first)
        if first >= len(rows):
            return kept
        repeats = {row.cells for row in rows[:first]}
        lead = rows[first].cells.index(rows[first].filled[0])
        heads = {row.cell(lead) for row in rows[:first]}
        for column in range(lead + 1):
            cells = self._cells.columns[column]
            doubtful = (
                [n for n, cell in enumerate(cells) if cell[:1] in "#/" or cell in heads]
                if column == lead
                else [n for n, cell in enumerate(cells) if cell]
            )
            for place in doubtful:
                row = rows[place]
                if row.cells in repeats or (_remark(row) and not is_entry(row)):
                    kept[place] = False
        top = kept.index(True) if True in kept else len(rows)
        for place in reversed(range(top, len(rows))):
            if kept[place]:
                if not _footer(rows[place], rows[top], headings) or is_entry(rows[place]):
                    break
                kept[place] = False
        return kept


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
    source: str, rows: Iterable[tuple[int, Sequence[object]]], delimiter: str = ""
) -> Table:
    """Make a table from numbered rows of any values."""
    return Table(source, text_rows(source, rows), delimiter)


def close_up_halves(line: str) -> str:
    """Keep the space in `7:00 AM` from parting cells, in a table delimited by spaces."""
    return re.sub(rf"(?i)(?<=\d) +(?={_HALF}(?![^ \n-]))| +am/pm(?!\S)", "", line)


def _join_halves(table: Table) -> Table:
    """Move each column of AM and PM into its column of times."""
    sample = table.rows[:200]
    for half, heading in enumerate(table.headings):
        filled = [cell for row in sample if (cell := row.cell(half))]
        halves = sum(re.fullmatch(_HALF, cell, re.IGNORECASE) is not None for cell in filled)
        if 2 * halves <= len(filled) or words(heading) & _IDS:
            continue
        time = _column_of_times(sample[0], table.headings, half)
        # Beside a 24-hour clock, AM and PM add nothing.
        if time is not None and not any(map(_past_twelve, set(table.column(time)))):
            pairs = zip(table.column(time), table.column(half), strict=True)
            table = table.joined(time, half, [f"{clock} {mark}".strip() for clock, mark in pairs])
    return table


def _column_of_times(first: Row, headings: tuple[str, ...], half: int) -> int | None:
    """Return the nearest column of times on the left, or else on the right."""
    for column in (*reversed(range(half)), *range(half + 1, len(headings))):
        if words(headings[column]) & (TIME | START | END) - {"date"} or ":" in first.cell(column):
            return column
    return half - 1 if half else None


def _past_twelve(cell: str) -> bool:
    return any(stamp.seconds >= 13 * HOUR for stamp in parse_times(f"{cell}h") or parse_times(cell))
