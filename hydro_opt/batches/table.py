"""Reading a table of scenarios, from a file, a DataFrame or a list of dicts."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hydro_opt.batches.cells import CellReader, is_empty, number_in
from hydro_opt.batches.scenario import COLUMNS
from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Row, Table
from hydro_opt.files.table.reader import read_one
from hydro_opt.study.faults import nearest

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls")
_HEADINGS = {column.replace("_", ""): column for column in COLUMNS}
_HEADINGS |= {"scenario": "name", "model": "network", "day": "date"}
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe):?", re.IGNORECASE)
_MOST_TITLE_ROWS = 20
_MOST_LISTED = 40

_Cells = tuple[int, dict[str, object]]


@dataclass(frozen=True)
class Line:
    """A row's number, the values of its cells by column, and the columns that are `unread`."""

    number: int
    values: Mapping[str, Any]
    unread: frozenset[str] = frozenset()


@dataclass
class Faults:
    """All that is wrong with a table and the arguments beside it. Each cause is told once."""

    source: str = "The table"
    count: int = 0
    _places: dict[str, list[tuple[int, str]]] = field(default_factory=dict)

    def add(self, line: Line | None, column: str, cause: str) -> None:
        """Note a fault in a cell, or in the argument that stands in for it."""
        place = (line.number, column) if line and column in line.values else (0, column)
        self.add_at(*place, cause)

    def add_at(self, row: int, column: str, cause: str) -> None:
        """Note a fault in a row, or with row 0, in an argument."""
        self.count += 1
        places = self._places.setdefault(cause, [])
        if (row, column) not in places[-1:]:
            places.append((row, column))

    @contextmanager
    def caught(self, line: Line | None, column: str) -> Iterator[None]:
        """Note an `InputError` as the fault of a cell, and go on."""
        try:
            yield
        except InputError as error:
            self.add(line, column, str(error))

    def check(self) -> None:
        """Raise `InputError` if there is any fault."""
        found = sorted(self._places.items(), key=lambda fault: fault[1][0][0])
        lines = [self._where(places) + cause for cause, places in found]
        if len(lines) > _MOST_LISTED:
            lines[_MOST_LISTED:] = [f"and {len(lines) - _MOST_LISTED} more"]
        if len(lines) > 1:
            raise InputError("\n  ".join([f"The batch has {len(found)} faults:", *lines]))
        if lines:
            raise InputError(lines[0])

    def _where(self, places: list[tuple[int, str]]) -> str:
        row, column = places[0]
        if not row:
            return "" if column == "network" else f"--{column.replace('_', '-')}: "
        rows = [str(number) for number in dict.fromkeys(number for number, _ in places) if number]
        shown = ", ".join(rows[:8]) + (f" and {len(rows) - 8} more" if rows[8:] else "")
        where = f"{self.source}, row{'s' * (len(rows) > 1)} {shown}"
        return f"{where}, column {column}: " if column else f"{where}: "


def is_table(given: object) -> bool:
    """Whether `batch` was given a table, and not a network."""
    if isinstance(given, str | os.PathLike):
        return Path(given).suffix.lower() in _SUFFIXES
    return isinstance(given, Iterable)


def read_lines(table: object, day_first: bool | None, faults: Faults) -> list[Line]:
    """Return a table's rows. Paths are relative to its file, if it is one."""
    folder = Path()
    if isinstance(table, str | os.PathLike):
        faults.source, folder = os.fspath(table), Path(table).parent
        rows = _file_rows(read_one(Path(table), _from_the_headings), faults)
    else:
        rows = _given_rows(table, faults)
    if not rows:
        faults.check()
        raise InputError(f"{faults.source} has no scenarios.")
    reader = CellReader(folder, day_first)
    reader.settle_dates(cells.get("date") for _, cells in rows)
    lines = []
    for number, cells in rows:
        values, filled = {}, {name: cell for name, cell in cells.items() if not is_empty(cell)}
        for column, cell in filled.items():
            with faults.caught(Line(number, filled), column):
                values[column] = reader.read(column, cell)
        lines.append(Line(number, values, frozenset(filled.keys() - values.keys())))
    return lines


def _plain(heading: object) -> str:
    """Drop case, spaces and a unit in brackets, as in `Time limit (s)`."""
    return re.sub(r"\((s|sec|seconds)\)|[\W_]", "", str(heading).lower())


def _from_the_headings(table: Table) -> Table:
    """Return the rows from the headings on, less comments and repeats of the headings."""
    rows = [row for row in table.rows if not re.match(r"#( |$)|// |```", row.filled[0])]
    if table.delimiter == " " and any(_plain(row.cells) in _HEADINGS for row in rows[:3]):
        rows = [Row(row.number, (" ".join(row.cells),)) for row in rows]  # one column, with spaces
    known = [sum(_plain(cell) in _HEADINGS for cell in r.cells) for r in rows[:_MOST_TITLE_ROWS]]
    if not any(known):
        raise InputError(f"{table.source} has no row of headings, from: {', '.join(COLUMNS)}.")
    top, *body = rows[known.index(max(known)) :]
    body = [row for row in body if row.cells != top.cells]
    if len(body) > 1 and _adds_up(body[-1], body[:-1]):
        body.pop()
    return replace(table, rows=(top, *body))


def _adds_up(last: Row, above: Sequence[Row]) -> bool:
    """Whether a row is a spreadsheet's total, and not a scenario of that name."""
    label, *filled = (place for place, cell in enumerate(last.cells) if cell)
    if not _TOTAL.fullmatch(last.cell(label)):
        return False
    for place in filled:
        *parts, total = (number_in(row.cell(place).rstrip("% ") or "0") for row in (*above, last))
        if not math.isclose(sum(parts), total, rel_tol=0.01):
            return False
    return True


def _file_rows(table: Table, faults: Faults) -> list[_Cells]:
    top, *body = table.rows
    faults.source = table.source
    columns = _columns(top.cells, top.number, faults)
    # pandas writes its index first, under no heading.
    numbered = all(row.cell(0).isdecimal() for row in body)
    for row in body:
        stray = [
            c for n, c in enumerate(row.cells) if c and not top.cell(n) and (n or not numbered)
        ]
        if stray:
            advice = " Put decimal commas in quotes." * (table.delimiter == ",")
            faults.add_at(row.number, "", f"{stray[0]!r} stands under no heading.{advice}")
    return [(row.number, {name: row.cell(n) for n, name in columns.items()}) for row in body]


def _given_rows(table: Any, faults: Faults) -> list[_Cells]:  # noqa: ANN401
    if hasattr(table, "itertuples"):
        frame = table.reset_index() if _plain(table.index.name) in _HEADINGS else table
        columns = _columns(list(frame.columns), 1, faults)
        rows = enumerate(frame.itertuples(index=False, name=None), start=1)
        return [(number, {name: row[n] for n, name in columns.items()}) for number, row in rows]
    dicts = [table] if isinstance(table, Mapping) else list(table)
    if isinstance(table, Mapping) or not all(isinstance(row, Mapping) for row in dicts):
        raise InputError(
            "The table must be a path, a DataFrame, or a list with a dict for each row."
        )
    found = []
    for number, row in enumerate(dicts, start=1):
        cells, columns = list(row.values()), _columns(list(row), number, faults)
        found.append((number, {name: cells[n] for n, name in columns.items()}))
    return found


def _columns(headings: Sequence[object], row: int, faults: Faults) -> dict[int, str]:
    """Return the columns that are known, by their places."""
    columns: dict[int, str] = {}
    for place, heading in enumerate(headings):
        column = _HEADINGS.get(_plain(heading))
        if column in columns.values():
            faults.add_at(row, "", f"there are two columns for {column}.")
        elif column:
            columns[place] = column
        elif heading != "" and _plain(heading) not in _REMARKS:
            advice = nearest(str(heading), (*COLUMNS, "notes"))
            faults.add_at(row, "", f"there is no column {heading!r}. {advice}")
    return columns
