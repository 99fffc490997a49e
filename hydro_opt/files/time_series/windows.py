"""Rows that hold for several windows of the day, as the bands of a tariff do.

The windows may be listed in one cell, or stand side by side. Each is given a row of its own.
"""

import re
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache

from hydro_opt.errors import InputError
from hydro_opt.files.table.cells import Rows
from hydro_opt.files.table.grid import END, START, TIME, Row, Table, words
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.files.table.vocabulary import unaccented
from hydro_opt.files.time_series.calendar_columns import calendar_kind
from hydro_opt.network.operation import DAY
from hydro_opt.problem.policies.schedule import Span, gaps_between, join_spans
from hydro_opt.study.clock import parse_window, show_clock

# A longer table is no list of bands.
_MOST_ROWS = 2000
_HOUR_MARK = r"(?:h(?:rs?|s|oras?|ours|eures?)?|uhr|uur|u)\b\.?"
_EDGE = (
    r"(?<![\d:.])(\d{4}|\d\d?(?: ?[:.hu] ?[0-5]\d(?::[0-5]\d)?)?|noon|midnight)(?![\d:])"
    rf"(?: ?([ap])\.? ?m\b\.?| ?{_HOUR_MARK})?"
)
_TO = (
    r"[-~>\u2010-\u2015\u2212\u2192]+|\.\.+|t/m|to|till?|until|bis|a|as|a las|ate|alle|hasta|tot|do"
)
_WINDOW = re.compile(rf"{_EDGE} ?(?:{_TO}) ?{_EDGE}")
_BETWEEN_WINDOWS = re.compile(
    r"(?:[\s,;/|&+()\[\]\u3001\u2022]|\.(?!\d)|\b(?:and|und|sowie|et|y|e|en|og|och|i|oraz|ja|ve"
    r"|from|von|de|das|las|desde|dalle|ore|van|fra|fran|od|kl)\b)*"
)
_ALL_DAY = re.compile(r"all (day|hours|times)|any ?time|always|24 ?(h|hours|/7)|ganztagig|00?-24h")
_THE_REST = re.compile(
    r"(at )?(all |any )?(the )?(other|remaining)( (times?|hours))?|otherwise|else|sonst"
    r"|(the )?(rest|remainder)( of (the )?(day|time))?|(alle )?(ubrigen?|restlichen?) \w+"
    r"|(le )?reste( du temps| de la journee)?|resto( de\w? \w+)?|demais hor\w+|overige uren"
)
_ORDINALS = {"first", "second", "third", "fourth", "st", "nd", "rd", "th", "morning", "evening"}
_ORDINALS |= {"afternoon", "am", "pm"}
_RESTATED = {"utc", "gmt", "local", "intraday", "clock", "elapsed"}


@lru_cache(maxsize=1024)
def windows_in(cell: str) -> tuple[str, ...]:
    """Return the windows that a cell lists, each as in `07:00-10:00`; none if it holds more."""
    text = unaccented(cell)
    if _ALL_DAY.fullmatch(text):
        return ("00:00-24:00",)
    found = list(_WINDOW.finditer(text))
    if not found or not _BETWEEN_WINDOWS.fullmatch(_WINDOW.sub(" ", text)):
        return ()
    windows = tuple(f"{_edge(each[1], each[2])}-{_edge(each[3], each[4])}" for each in found)
    return windows if all(len(parse_times(window)) == 2 for window in windows) else ()


def names_windows(cell: str) -> bool:
    """Whether a cell lists windows, or stands for those that the other rows leave."""
    return bool(windows_in(cell) or _THE_REST.fullmatch(unaccented(cell)))


def _edge(clock: str, half: str | None) -> str:
    if clock.isdecimal() and len(clock) == 4:
        clock = f"{clock[:2]}:{clock[2:]}"
    return re.sub(r" ?[:.hu] ?(?=\d)", ":", clock) + (f"{half}m" if half else "")


def one_window_a_row(table: Table, with_rest: bool = True) -> Table:
    """Repeat each row for each of its windows. The rows keep their numbers.

    Only `with_rest` may a row stand for all other times.
    """
    if len(table.rows) > _MOST_ROWS:
        return table
    table = _with_pairs_joined(table)
    columns = window_columns(table)
    if not columns:
        return table
    first, others = columns[0], [c for c in columns[1:] if _continues(table, c, columns[0])]
    for column in columns[1:]:
        named = words(table.headings[column]) | words(table.headings[first])
        differs = list(map(_spans, table.column(column))) != list(map(_spans, table.column(first)))
        if column not in others and differs and not named & _RESTATED:
            raise InputError(
                f"{table.source} has hours in both {table.headings[first]!r} and "
                f"{table.headings[column]!r}, and does not say when each applies. Keep one, or "
                "give each a row of its own, with a column of months or of days."
            )
    listed = [[row.cell(column) for column in (first, *others)] for row in table.rows]
    dating = [column for column in range(len(table.headings)) if calendar_kind(table, column)]
    covered: dict[tuple[str, ...], list[Span]] = defaultdict(list)
    for row, cells in zip(table.rows, listed, strict=True):
        covered[tuple(map(row.cell, dating))] += [span for cell in cells for span in _spans(cell)]
    rows = []
    for row, cells in zip(table.rows, listed, strict=True):
        windows: list[str] = []
        for cell in dict.fromkeys(cell for cell in cells if cell.strip("-\u2013\u2014")):
            if with_rest and _THE_REST.fullmatch(unaccented(cell)):
                gaps = gaps_between(join_spans(sorted(covered[tuple(map(row.cell, dating))])), DAY)
                windows += [f"{show_clock(start)}-{show_clock(end)}" for start, end in gaps]
            elif len(parse_times(cell)) == 2:
                windows.append(cell)
            else:
                windows += windows_in(cell) or [cell]
        for window in windows or cells[:1]:
            own = {first: window} | dict.fromkeys(others, "")
            width = range(len(table.headings))
            rows.append(Row(row.number, tuple(own.get(c, row.cell(c)) for c in width)))
    return replace(table, rows=Rows.of(rows))


def window_columns(table: Table) -> list[int]:
    """Return the columns that mostly hold windows of the day."""
    found: list[int] = []
    for column, heading in enumerate(table.headings):
        cells = [cell for cell in table.column(column) if cell.strip("-\u2013\u2014")]
        if not any(map(windows_in, cells[:50])) or calendar_kind(table, column):
            continue
        # Under another heading, 1-12 may be a range of anything.
        timed = not heading or words(heading) & TIME or any(":" in cell for cell in cells)
        covers = sum(end - start for cell in cells for start, end in _spans(cell)) >= DAY
        if 2 * sum(map(names_windows, cells)) >= len(cells) and (timed or (covers and not found)):
            found.append(column)
    return found


def _spans(cell: str) -> list[Span]:
    return [span for window in windows_in(cell) for span in parse_window(window) or ()]


def _continues(table: Table, column: int, first: int) -> bool:
    """Whether a column is headed as `hours 2` is beside `hours 1`, or not at all."""
    own, other = (words(table.headings[each]) - _ORDINALS for each in (column, first))
    return not own or own == other


def _with_pairs_joined(table: Table) -> Table:
    """Make windows of the columns `from 1,to 1,from 2,to 2`."""
    said = [words(heading) - _ORDINALS for heading in table.headings]
    starts = [
        column
        for column in range(len(said) - 1)
        if said[column] & START and said[column + 1] & END and said.count(said[column]) > 1
    ]
    if len(starts) < 2:
        return table
    joined = table
    for start in starts:
        pairs = zip(table.column(start), table.column(start + 1), strict=True)
        cells = [f"{first}-{last}".strip("-") for first, last in pairs]
        if not all(map(windows_in, filter(None, cells))):
            return table
        joined = joined.joined(start, start + 1, cells)
    headings = ("hours" if c in starts else name for c, name in enumerate(joined.headings))
    return replace(joined, headings=tuple(headings))
