"""AM and PM that stand apart from their times."""

import re
from collections.abc import Sequence

from hydro_opt.files.table.headings import END, START, TIME, words
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.network.operation import HOUR

_HALF = r"[ap]\.? ?m\.?"
_IDS = {"link", "pump", "valve", "pipe", "id"}


def close_up_halves(line: str) -> str:
    """Keep the space in `7:00 AM` from parting cells, in a table delimited by spaces."""
    return re.sub(rf"(?i)(?<=\d) +(?={_HALF}(?![^ -]))| +am/pm(?!\S)", "", line)


def join_halves(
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
