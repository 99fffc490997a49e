"""A table of scenarios: its columns, what each cell means, and all that is wrong with it.

A table comes from a file, a DataFrame or a list of dicts. The arguments of `batch` stand in for its
empty cells, and are read as cells are.
"""

import datetime
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from itertools import starmap
from pathlib import Path
from typing import Any, Self

from hydro_opt.errors import InputError
from hydro_opt.files.table.frames import is_pandas, tariff_table
from hydro_opt.files.table.grid import Row, Table, cell_text
from hydro_opt.files.table.numbers import bare_number
from hydro_opt.files.table.reader import read_one
from hydro_opt.files.table.stamps import Stamp, parse_times, serial_stamp
from hydro_opt.files.table.units_row import gives_units, with_units
from hydro_opt.study.faults import StudyError, nearest
from hydro_opt.study.schema import Study


@dataclass(frozen=True)
class InputSource:
    """A file, a catalogue name or an object, with its `label` as the user wrote it."""

    identity: str
    label: str = field(compare=False)
    value: object = field(compare=False)

    @classmethod
    def of_path(cls, label: str, path: str | os.PathLike[str]) -> Self:
        """Name a file or one of the catalogue's networks."""
        return cls(os.path.abspath(path), label, path)

    def __str__(self) -> str:
        return self.label


@dataclass(frozen=True)
class ScenarioSettings:
    """The fields are the columns of a table of scenarios. None leaves a setting to the study."""

    name: str
    network: InputSource
    study: InputSource | None = None
    tariff: InputSource | None = None
    date: datetime.date | None = None
    demand_factor: float | None = None
    demand_band: float | None = None
    forecast: InputSource | None = None
    method: str = "auto"
    seed: int = 0
    time_limit: float | None = None
    work_limit: int | None = None


COLUMNS = tuple(each.name for each in fields(ScenarioSettings))
FILE_COLUMNS = ("network", "study", "tariff", "forecast")


_LARGEST = 2**62
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls")
_HEADINGS = {column.replace("_", ""): column for column in COLUMNS}
_HEADINGS |= {"scenario": "name", "model": "network", "day": "date"}
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks", "description")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe):?", re.IGNORECASE)
_MOST_TITLE_ROWS = 20
_MOST_LISTED = 40

_Cells = tuple[int, dict[str, object]]


class CellReader:
    """Reads cells whose paths are relative to `folder`. A fault raises `InputError`."""

    def __init__(self, folder: Path, day_first: bool | None = None) -> None:
        self._folder, self._day_first = folder, day_first
        self._objects: dict[tuple[str, int], InputSource] = {}

    def settle_dates(self, cells: Iterable[object]) -> None:
        """Take the order of day and month from a column, if some date there shows it."""
        stamps = [stamp for cell in cells if not is_empty(cell) and (stamp := _stamp(cell))]
        orders = [way for way in (True, False) if all(stamp.date(way) for stamp in stamps)]
        if len(orders) == 1:
            self._day_first = orders[0]

    def read(self, column: str, cell: object) -> object:
        """Return the value of a cell that is not empty."""
        if column in FILE_COLUMNS:
            return self._source(column, cell)
        if column == "date":
            return self.date(cell)
        text = cell_text(cell)
        if column in ("name", "method"):
            return text if isinstance(cell, str) else str(cell)
        if column in ("seed", "work_limit"):
            return _whole(text, lowest=int(column == "work_limit"))
        if column == "time_limit":
            return _seconds(text)
        return _demand(column.removeprefix("demand_"), text)

    def date(self, cell: object) -> datetime.date:
        """Return the day that a cell names."""
        stamp, text = _stamp(cell), cell_text(cell)
        dates = set(filter(None, stamp.dates)) if stamp else set()
        if stamp and self._day_first is not None and (date := stamp.date(self._day_first)):
            return date
        if len(dates) == 1:
            return dates.pop()
        if dates:
            raise InputError(
                f"{text!r} may have the day or the month first. Write it as YYYY-MM-DD, or give "
                "--day-first or --month-first."
            )
        raise InputError(f"{text!r} is not a date, such as 2026-01-31.")

    def _source(self, column: str, cell: object) -> InputSource:
        if isinstance(cell, str | os.PathLike):
            text = os.fspath(cell)
            if "\0" in text:
                raise InputError(f"{text!r} is not a path.")
            path = self._folder / os.path.expanduser(text)
            if not os.path.exists(path):
                path = self._folder / text.replace("\\", "/")
            named = column == "network" and re.fullmatch(r"[\w-]+", text)
            return InputSource.of_path(text, text if named and not os.path.isfile(path) else path)
        takes = {"network": True, "study": isinstance(cell, Study)}
        if not takes.get(column, is_pandas(cell)):
            raise InputError(f"it must be a path, not a {type(cell).__name__}.")
        number = 1 + sum(kind == column for kind, _ in self._objects)
        source = InputSource(f"object {id(cell)}", f"{column} {number}", cell)
        if column == "tariff" and (column, id(cell)) not in self._objects:
            source = replace(source, value=tariff_table(cell))
        return self._objects.setdefault((column, id(cell)), source)


def is_empty(cell: object) -> bool:
    """Whether a cell is blank, or holds what pandas puts in a blank one."""
    if isinstance(cell, str):
        return not cell.strip()
    missing = type(cell).__name__ in ("NoneType", "NAType", "NaTType")
    return missing or (isinstance(cell, float) and math.isnan(cell))


def _stamp(cell: object) -> Stamp | None:
    text = cell_text(cell)
    with suppress(ValueError):
        return Stamp(0, (datetime.date.fromisoformat(text),) * 2)
    stamps = (serial_stamp(int(text)),) if text.isdecimal() else parse_times(text)
    stamp = stamps[0] if len(stamps) == 1 else None
    return stamp if stamp and stamp.dates and not stamp.seconds else None


def _number_in(text: str, may_be_thousands: bool = False) -> float:
    """Return a number with either decimal mark, or NaN."""
    digits = bare_number(text) or ""
    if may_be_thousands and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
        raise InputError(f"the mark in {text!r} may be decimal or not. Write it without the mark.")
    try:
        return float(digits.replace(",", "."))
    except ValueError:
        return math.nan


def _whole(text: str, lowest: int) -> int:
    number = int(text) if text.isdecimal() else _number_in(text, may_be_thousands=True)
    if not lowest <= number <= _LARGEST or number % 1:
        raise InputError(f"{text!r} is not a whole number from {lowest} up.")
    return int(number)


def _seconds(text: str) -> float:
    seconds = _number_in(text.removesuffix("s").strip(), may_be_thousands=True)
    if not seconds > 0:
        raise InputError(f"{text!r} is not a number of seconds above 0.")
    return seconds


def _demand(key: str, text: str) -> float:
    """Return the factor or the band, checked as the study's key is."""
    number = _number_in(text.removesuffix("%").strip())
    number = round(number / 100, 12) if text.endswith("%") else number
    # As a factor, +10% would be read as a tenth of the demand.
    unclear = math.isnan(number) or (key == "factor" and text.startswith("+"))
    if unclear:
        example = "1.1" if key == "factor" else "0.1 for 10 %"
        raise InputError(f"{text!r} is not a {key}, such as {example}.")
    try:
        Study(demand={key: number})
    except StudyError as error:
        raise InputError(f"it {error.faults[0].cause}") from None
    return number


@dataclass(frozen=True)
class TableRow:
    """A row's number, the values of its cells by column, and the columns that are `unread`."""

    number: int
    values: Mapping[str, Any]
    unread: frozenset[str] = frozenset()


@dataclass
class TableFaults:
    """All that is wrong with a table and the arguments beside it. Each cause is told once."""

    source: str = "The table"
    count: int = 0
    _places: dict[str, list[tuple[int, str]]] = field(default_factory=dict)

    def add(self, row: TableRow | None, column: str, cause: str) -> None:
        """Note a fault in a cell, or in the argument that stands in for it."""
        place = (row.number, column) if row and column in row.values else (0, column)
        self.add_at(*place, cause)

    def add_at(self, row: int, column: str, cause: str) -> None:
        """Note a fault in a row, or with row 0, in an argument."""
        self.count += 1
        places = self._places.setdefault(cause, [])
        if (row, column) not in places[-1:]:
            places.append((row, column))

    @contextmanager
    def caught(self, row: TableRow | None, column: str) -> Iterator[None]:
        """Note an `InputError` as the fault of a cell, and go on."""
        try:
            yield
        except InputError as error:
            self.add(row, column, str(error))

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


def read_rows(table: object, day_first: bool | None, faults: TableFaults) -> list[TableRow]:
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
    table_rows = []
    for number, cells in rows:
        values, filled = {}, {name: cell for name, cell in cells.items() if not is_empty(cell)}
        for column, cell in filled.items():
            with faults.caught(TableRow(number, filled), column):
                values[column] = reader.read(column, cell)
        table_rows.append(TableRow(number, values, frozenset(filled.keys() - values.keys())))
    return table_rows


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
    if len(body) > 1 and len(body[0].filled) > 1 and gives_units(body[0]):
        top, body = _in_units(top, body[0], body[1:])
    if len(body) > 1 and _adds_up(body[-1], body[:-1]):
        body.pop()
    return replace(table, rows=(top, *body))


def _in_units(top: Row, units: Row, body: Sequence[Row]) -> tuple[Row, list[Row]]:
    """Move a row of units into the headings, and a % to the numbers below it."""

    def marked(place: int, cell: str) -> str:
        return f"{cell}%" if "%" in units.cell(place) and bare_number(cell) else cell

    rows = [Row(row.number, tuple(starmap(marked, enumerate(row.cells)))) for row in body]
    return Row(top.number, with_units(top, units)), rows


def _adds_up(last: Row, above: Sequence[Row]) -> bool:
    """Whether a row is a spreadsheet's total, and not a scenario of that name."""
    label, *filled = (place for place, cell in enumerate(last.cells) if cell)
    if not _TOTAL.fullmatch(last.cell(label)):
        return False
    for place in filled:
        *parts, total = (_number_in(row.cell(place).rstrip("% ") or "0") for row in (*above, last))
        if not math.isclose(sum(parts), total, rel_tol=0.01):
            return False
    return True


def _file_rows(table: Table, faults: TableFaults) -> list[_Cells]:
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


def _given_rows(table: Any, faults: TableFaults) -> list[_Cells]:  # noqa: ANN401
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


def _columns(headings: Sequence[object], row: int, faults: TableFaults) -> dict[int, str]:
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
