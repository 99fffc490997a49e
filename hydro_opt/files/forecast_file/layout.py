"""Finding a forecast's body, its columns of times, and its values for each pattern or for all."""

from dataclasses import dataclass, replace

from hydro_opt.errors import InputError
from hydro_opt.files.forecast_file.headings import Headings, Meaning
from hydro_opt.files.table.grid import Row, Table, words
from hydro_opt.files.table.numbers import bare_number
from hydro_opt.files.table.stamps import parse_times

_MOST_TITLE_ROWS = 30
_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks"}
_EVERY_PATTERN = ("all", "total", "overall", "*")


@dataclass(frozen=True)
class Column:
    """The rows that hold one forecast, and the places of its times and its values in them."""

    table: Table
    times: tuple[int, ...]
    place: int
    meanings: list[Meaning]

    @property
    def name(self) -> str:
        """The file and the column, for messages."""
        return f"{self.table.source}, column {self.table.headings[self.place]!r}"

    def error(self, row: Row, cause: str) -> InputError:
        """Return the error for a fault in one cell."""
        return _error(self.table, row, self.place, cause)


def find_columns(whole: Table, headings: Headings) -> list[Column]:
    """Return a table's forecasts: one for each column of values, or for each pattern listed."""
    table, top = _body(whole, headings)
    places = [c for c in range(len(table.headings)) if not _is_aside(table, c, headings)]
    times = tuple(c for c in places if _holds_times(table, c, headings))
    ids = next((c for c in places if _holds_ids(table, c, headings)), None)
    places = [c for c in places if c not in times and c != ids]
    if not places:
        raise table.error(top, "no column is headed 'factor', 'demand' or with a pattern's id.")
    if ids is not None:
        if len(places) > 1:
            raise _error(table, top, places[1], "a list of patterns takes one column of values.")
        columns = _by_pattern(Column(table, times, places[0], []), ids, top, headings)
    else:
        columns = []
        for place in places:
            try:
                columns.append(Column(table, times, place, _meanings(table, place, headings)))
            except ValueError as error:
                raise _error(table, top, place, str(error)) from None
    return columns if times else [_untimed(column) for column in columns]


def _error(table: Table, row: Row, place: int, cause: str) -> InputError:
    heading = table.headings[place] or place + 1
    return InputError(f"{table.source}, row {row.number}, column {heading!r}: {cause}")


def _meanings(table: Table, place: int, headings: Headings) -> list[Meaning]:
    if not table.headings[place]:
        raise ValueError("it has no heading. Head it 'factor', 'demand' or with a pattern's id.")
    return headings.meanings(table.headings[place])


def is_value(cell: str) -> bool:
    """Whether a cell is a time, a number or a percentage."""
    return bool(parse_times(cell)) or bare_number(cell.rstrip("% ")) is not None


def _body(whole: Table, headings: Headings) -> tuple[Table, Row]:
    """Return the rows under the headings, and the row of headings."""
    rows = whole.rows[:_MOST_TITLE_ROWS]
    named = [
        number
        for number, row in enumerate(rows[:-1])
        if len(row.filled) > 1
        and not any(map(parse_times, row.cells))
        and any(headings.names_times(cell) or headings.names_patterns(cell) for cell in row.cells)
        and any(any(map(is_value, below.cells)) for below in rows[number + 1 : number + 3])
    ]
    data = (n for n, row in enumerate(rows) if n and all(map(is_value, row.filled[-2:])))
    at = max(named[:1] or [next(data, 1) - 1])
    while at + 1 in named and not any(map(is_value, rows[at + 1].filled[:1])):
        at += 1
    top, first, cells = rows[at], at + 1, rows[at].cells
    if not named and all(is_value(cell) and cell not in headings.used for cell in top.filled[-1:]):
        raise whole.error(top, "a forecast begins with a row of headings, such as time,factor.")
    if named and _gives_units(rows[first], headings):
        cells = tuple(f"{cell} {rows[first].cell(c)}".strip() for c, cell in enumerate(cells))
        first += 1
    table = whole.below(first, cells)
    last = table.rows[-1].number if table.rows else top.number
    for row in whole.rows:
        if row.number > last and row.filled[0] in headings.used:
            raise whole.error(row, f"pattern {row.filled[0]!r} has no value.")
    if not table.rows:
        raise whole.error(top, "there are no rows of values below it.")
    return table, top


def _gives_units(row: Row, headings: Headings) -> bool:
    return not any(is_value(cell) or cell in headings.used for cell in row.cells)


def _is_aside(table: Table, place: int, headings: Headings) -> bool:
    """Whether a column is empty, holds remarks, or numbers the rows beside their times or ids."""
    heading, cells = table.headings[place], table.column(place)
    if heading and heading != "Unnamed: 0":
        return heading.lower() in _REMARKS and heading not in headings.used
    counts = [[str(number) for number in range(first, first + len(cells))] for first in (0, 1)]
    keyed = any(headings.names_times(h) or headings.names_patterns(h) for h in table.headings)
    return not any(cells) or (keyed and place == 0 and cells in counts)


def _holds_times(table: Table, place: int, headings: Headings) -> bool:
    heading, cells = table.headings[place], table.column(place)[:50]
    if headings.names_times(heading):
        return True
    if heading in headings.used or _holds_ids(table, place, headings):
        return False
    unnamed = place == 0 and not heading and all(map(is_value, cells))
    return unnamed or 2 * sum(bool(parse_times(cell)) for cell in cells) > len(cells)


def _holds_ids(table: Table, place: int, headings: Headings) -> bool:
    heading, first = table.headings[place], table.rows[0].cell(place)
    if words(heading) == {"demand", "pattern"} and is_value(first):
        return first in headings.used and place < len(table.headings) - 1
    return headings.names_patterns(heading) or (not heading and bool(first) and not is_value(first))


def _by_pattern(column: Column, ids: int, top: Row, headings: Headings) -> list[Column]:
    """Split a long table into the rows of each pattern."""
    table = column.table
    meaning = headings.meaning(table.headings[column.place], "")
    if meaning is None:
        raise column.error(top, "head it 'value', 'factor', or 'demand' with a unit of flow.")
    rows: dict[str | None, list[Row]] = {}
    for row in table.rows:
        name = row.cell(ids)
        overall = name.lower() in _EVERY_PATTERN and name not in headings.defined
        try:
            rows.setdefault(None if overall else headings.pattern(name), []).append(row)
        except ValueError as error:
            raise _error(table, row, ids, str(error)) from None
    if None in rows and meaning.kind == "multiplier" and column.times:
        raise column.error(rows[None][0], "for every pattern at once, head it 'factor'.")
    return [
        replace(
            column,
            table=replace(table, rows=tuple(own)),
            meanings=[replace(meaning, pattern=pattern)],
        )
        for pattern, own in rows.items()
    ]


def _untimed(column: Column) -> Column:
    """With no times, a pattern's one value is a factor."""
    if len(column.table.rows) > 1:
        cause = "a second value needs a column of times, headed 'time'."
        raise column.error(column.table.rows[1], cause)
    meanings = [replace(m, kind="factor") if m.kind == "multiplier" else m for m in column.meanings]
    return replace(column, meanings=meanings)
