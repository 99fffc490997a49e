"""The columns of a forecast: its times, and whose demand each holds, as what and in which unit."""

import re
from dataclasses import dataclass, replace
from itertools import takewhile

from hydro_opt.errors import InputError
from hydro_opt.files.inp.inp_file import InpFile
from hydro_opt.files.table.grid import END, PERIOD, START, TIME, Row, Table, words
from hydro_opt.files.table.numbers import bare_number
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.files.table.units_row import gives_units, with_units
from hydro_opt.files.time_series.windows import names_windows, one_window_a_row
from hydro_opt.study.faults import nearest
from hydro_opt.study.forecast import Kind, demand_groups
from hydro_opt.study.quantities import to_si

_MOST_TITLE_ROWS = 30
_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks"}
_EVERY_PATTERN = ("all", "total", "overall", "*")
_PERCENT = {"percent", "percentage", "pct"}
_CHANGE = {"change", "increase", "delta"}
_FACTOR = {"factor", "factors", "scale", "scaling", "ratio", "faktor", "facteur"} | _CHANGE
_MULTIPLIER = {"multiplier", "multipliers", "mult", "coefficient"}
_FLOW = {"demand", "demands", "total", "flow", "consumption", "usage", "use"}
_FILLER = {"forecast", "forecasted", "predicted", "expected", "pattern", "value", "values", "water"}
_FILLER |= {"network", "system", "overall", "global", "all", "of", "in"}
_KNOWN = _PERCENT | _FACTOR | _MULTIPLIER | _FLOW | _FILLER
_TIMES = TIME | START | END | PERIOD | {"minute"}
_WITH_TIMES = {"of", "day", "the", "utc", "gmt", "local", "hh", "mm", "ss", "min", "s"}
_WITH_TIMES |= {"mins", "sec", "secs", "hhmm", "band"}
_WITH_TIMES |= {"stamp", "range", "forecast", "valid", "am", "pm"}
_PATTERN_COLUMN = {"pattern", "patterns", "id", "name", "demand"}
_UNIT = re.compile(
    r"(?i)(?<![^\W_])(?:(?P<code>cfs|gpm|i?mgd|afd|lp[sm]|mld|cm[hds])"
    r"|(?P<volume>m\^?[3³]|ft\^?[3³]|ml|l)(?:[ _]per[ _]| ?/ ?|_|)(?P<per>min|[shd])"
    r"(?:ec|r|our|ay|econd|ute)?)(?![^\W_])"
)


@dataclass(frozen=True)
class ColumnMeaning:
    """What a column of values holds. `unit` is a flow's, if stated; `change` counts from 100 %."""

    pattern: str | None
    kind: Kind
    unit: str = ""
    percent: bool = False
    change: bool = False


class ForecastHeadings:
    """Reads headings in the light of a model's pattern ids."""

    def __init__(self, model: InpFile) -> None:
        self.network, self._name = model.network, model.name
        self.groups = demand_groups(model.network)
        self.used = sorted({group.pattern.id for group in self.groups if group.pattern})
        lines = model.document.lines("PATTERNS")
        self.defined = {line.tokens[0].decode(model.encoding, errors="replace") for line in lines}

    def names_times(self, heading: str) -> bool:
        """Whether a heading is that of a column of dates or times."""
        said = words(heading)
        an_id = heading in self.used or re.search(r"[^\W\d]\d", heading)
        return not an_id and bool(said & _TIMES) and said <= _TIMES | _WITH_TIMES

    def names_patterns(self, heading: str) -> bool:
        """Whether a heading is that of a column of pattern ids."""
        said = words(heading)
        an_id = heading in self.used or re.search(r"\d", heading)
        return not an_id and bool(said - {"demand"}) and said <= _PATTERN_COLUMN

    def pattern(self, name: str) -> str:
        """Return the demand pattern of this name. Raise ValueError if there is none."""
        alike = [each for each in self.defined if each.casefold() == name.casefold()]
        found = alike[0] if len(alike) == 1 else name
        if found in self.used:
            return found
        advice = nearest(name, self.used) if self.used else "Its demands have no patterns."
        if found in self.defined:
            raise ValueError(f"no demand in {self._name} uses the pattern {found!r}. {advice}")
        raise ValueError(f"{self._name} has no pattern {name!r}. {advice}")

    def meanings(self, heading: str) -> list[ColumnMeaning]:
        """Return what a heading may mean: two things if a pattern has a name such as `demand`."""
        overall = self.meaning(heading, None)
        found = [overall] if overall else []
        for name in sorted(self.defined, key=lambda each: (each != heading, -len(each), each)):
            whole = re.compile(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", re.IGNORECASE)
            rest, count = whole.subn(" ", heading, count=1)
            if not count or not (own := self.meaning(rest, name)):
                continue
            if name in self.used and "pattern" in words(rest):
                return [own]
            if not overall or (name in self.used and not rest.strip()):
                self.pattern(name)
                return [*found, own]
        if not found:
            advice = nearest(heading, ["factor", "demand", *self.used, "time"])
            raise ValueError(
                "that is neither a time, a factor, a demand with a unit of flow such as "
                f"'demand (L/s)', nor a demand pattern of {self._name}. {advice}"
            )
        return found

    def meaning(self, heading: str, pattern: str | None) -> ColumnMeaning | None:
        """Read the words beside a pattern's id. None if some are unknown, or they say nothing."""
        unit = ""
        if found := _UNIT.search(heading):
            unit = found["code"] or f"{found['volume']}/{found['per']}"
            heading = heading.replace(found[0], " ", 1)
        said = words(heading)
        percent = "%" in heading or bool(said & _PERCENT)
        if said - _KNOWN or re.search(r"\d", heading):
            return None
        if unit:
            plain = not percent and not said & (_FACTOR | _MULTIPLIER)
            return ColumnMeaning(pattern, "flow", unit) if plain and self._is_flow(unit) else None
        multiplies = said & _MULTIPLIER or percent
        if said & _FACTOR or (multiplies and pattern is None):
            return ColumnMeaning(pattern, "factor", percent=percent, change=bool(said & _CHANGE))
        if said & _FLOW and not multiplies and "pattern" not in said:
            return ColumnMeaning(pattern, "flow")
        return None if pattern is None else ColumnMeaning(pattern, "multiplier", percent=percent)

    def _is_flow(self, unit: str) -> bool:
        try:
            return to_si(f"1 {unit}", "flow", self.network) > 0
        except ValueError:
            return False


@dataclass(frozen=True)
class ForecastColumn:
    """The rows that hold one forecast, and the places of its times and its values in them."""

    table: Table
    times: tuple[int, ...]
    place: int
    meanings: list[ColumnMeaning]

    @property
    def name(self) -> str:
        """The file and the column, for messages."""
        return f"{self.table.source}, column {self.table.headings[self.place]!r}"

    def error(self, row: Row, cause: str) -> InputError:
        """Return the error for a fault in one cell."""
        return _error(self.table, row, self.place, cause)

    def error_at(self, cell: str, cause: str) -> InputError:
        """Return the error for a fault in the first cell that has some text."""
        return self.error(self.table.rows[self.table.column(self.place).index(cell)], cause)


def find_columns(whole: Table, headings: ForecastHeadings) -> list[ForecastColumn]:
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
        columns = _by_pattern(ForecastColumn(table, times, places[0], []), ids, top, headings)
    else:
        columns = []
        for place in places:
            try:
                columns.append(
                    ForecastColumn(table, times, place, _meanings(table, place, headings))
                )
            except ValueError as error:
                raise _error(table, top, place, str(error)) from None
    return columns if times else [_untimed(column) for column in columns]


def _error(table: Table, row: Row, place: int, cause: str) -> InputError:
    heading = table.headings[place] or place + 1
    return InputError(f"{table.source}, row {row.number}, column {heading!r}: {cause}")


def _meanings(table: Table, place: int, headings: ForecastHeadings) -> list[ColumnMeaning]:
    if not table.headings[place]:
        raise ValueError("it has no heading. Head it 'factor', 'demand' or with a pattern's id.")
    return headings.meanings(table.headings[place])


def is_value(cell: str) -> bool:
    """Whether a cell is a time, a number or a percentage."""
    return (
        bool(parse_times(cell) or names_windows(cell)) or bare_number(cell.rstrip("% ")) is not None
    )


def _body(whole: Table, headings: ForecastHeadings) -> tuple[Table, Row]:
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
    while at + 1 in named and not (is_value(rows[at + 1].filled[0]) or gives_units(rows[at + 1])):
        at += 1
    if not named and at and gives_units(rows[at]) and len(rows[at - 1].cells) > 1:
        at -= 1
    top, first, cells = rows[at], at + 1, rows[at].cells
    if not named and all(is_value(cell) and cell not in headings.used for cell in top.filled[-1:]):
        raise whole.error(top, "a forecast begins with a row of headings, such as time,factor.")
    if first < len(rows) and _gives_units(rows[first], headings, bool(named)):
        cells = with_units(top, rows[first])
        first += 1
    table = one_window_a_row(whole.below(first, cells))
    last = table.rows[-1].number if table.rows else top.number
    for row in takewhile(lambda row: row.number > last, reversed(whole.rows)):
        if row.filled[0] in headings.used:
            raise whole.error(row, f"pattern {row.filled[0]!r} has no value.")
    if not table.rows:
        raise whole.error(top, "there are no rows of values below it.")
    return table, top


def _gives_units(row: Row, headings: ForecastHeadings, under_known_headings: bool) -> bool:
    if any(cell in headings.used for cell in row.cells):
        return False
    return gives_units(row) or (under_known_headings and not any(map(is_value, row.cells)))


def _is_aside(table: Table, place: int, headings: ForecastHeadings) -> bool:
    """Whether a column is empty, holds remarks, or numbers the rows beside their times or ids."""
    heading, cells = table.headings[place], table.column(place)
    if heading and heading != "Unnamed: 0":
        return heading.lower() in _REMARKS and heading not in headings.used
    counts = (list(map(str, range(first, first + len(cells)))) for first in (0, 1))
    keyed = any(headings.names_times(h) or headings.names_patterns(h) for h in table.headings)
    return not any(cells) or (keyed and place == 0 and cells in counts)


def _holds_times(table: Table, place: int, headings: ForecastHeadings) -> bool:
    heading, cells = table.headings[place], table.column(place)[:50]
    if headings.names_times(heading):
        return True
    if heading in headings.used or _holds_ids(table, place, headings):
        return False
    unnamed = place == 0 and not heading and all(map(is_value, cells))
    return unnamed or 2 * sum(bool(parse_times(cell)) for cell in cells) > len(cells)


def _holds_ids(table: Table, place: int, headings: ForecastHeadings) -> bool:
    heading, first = table.headings[place], table.rows[0].cell(place)
    if words(heading) == {"demand", "pattern"} and is_value(first):
        return first in headings.used and place < len(table.headings) - 1
    return headings.names_patterns(heading) or (not heading and bool(first) and not is_value(first))


def _by_pattern(
    column: ForecastColumn, ids: int, top: Row, headings: ForecastHeadings
) -> list[ForecastColumn]:
    """Split a long table into the rows of each pattern."""
    table = column.table
    meaning = headings.meaning(table.headings[column.place], "")
    if meaning is None:
        raise column.error(top, "head it 'value', 'factor', or 'demand' with a unit of flow.")
    cells = table.column(ids)
    rows: dict[str | None, list[int]] = {}
    places: dict[str, list[int]] = {}
    for name in dict.fromkeys(cells):
        overall = name.lower() in _EVERY_PATTERN and name not in headings.defined
        try:
            places[name] = rows.setdefault(None if overall else headings.pattern(name), [])
        except ValueError as error:
            raise _error(table, table.rows[cells.index(name)], ids, str(error)) from None
    for place, name in enumerate(cells):
        places[name].append(place)
    if None in rows and meaning.kind == "multiplier" and column.times:
        cause = "for every pattern at once, head it 'factor'."
        raise column.error(table.rows[rows[None][0]], cause)
    return [
        replace(column, table=table.take(own), meanings=[replace(meaning, pattern=pattern)])
        for pattern, own in rows.items()
    ]


def _untimed(column: ForecastColumn) -> ForecastColumn:
    """With no times, a pattern's one value is a factor."""
    if len(column.table.rows) > 1:
        cause = "a second value needs a column of times, headed 'time'."
        raise column.error(column.table.rows[1], cause)
    meanings = [replace(m, kind="factor") if m.kind == "multiplier" else m for m in column.meanings]
    return replace(column, meanings=meanings)
