"""The columns of a list of runs, which may have several runs side by side."""

from dataclasses import replace

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.link_names import LinkNames
from hydro_opt.files.schedule_file.list_columns import link_column, setting_columns
from hydro_opt.files.schedule_file.settings import OFF
from hydro_opt.files.schedule_file.time_columns import (
    TIMING,
    date_columns,
    dated,
    is_length,
    note_unused,
    split_dates,
)
from hydro_opt.files.schedule_file.writer import COLUMNS
from hydro_opt.files.table.grid import END, START, Row, Table, words
from hydro_opt.files.table.stamps import parse_times

# The columns of the table that `one_run_a_row` returns. Those that the file lacks have no heading.
FROM, UNTIL, LASTS, FROM_DATE, UNTIL_DATE, STATUS, SETTING = range(7)
_ORDINALS = {"first", "second", "third", "fourth", "st", "nd", "rd", "th", "a", "b", "c", "d"}
_ORDINALS |= {"morning", "afternoon", "evening", "night", "day", "am", "pm"}
_RESTATED = {"clock", "utc", "gmt", "local", "elapsed"}


def run_links(row: Row, following: Row, names: LinkNames) -> int | None:
    """Return the column of ids, if a row is the heading of a list of runs."""
    statuses, settings = setting_columns(row.cells)
    free = [column for column in range(len(row.cells)) if column not in (*statuses, *settings)]
    starts, ends, lengths = _edges(row.cells, free)
    if not starts or not (ends or lengths):
        return None
    return link_column(row, following, [*starts, *ends, *lengths, *statuses, *settings], names)


def one_run_a_row(
    table: Table, link_at: int, links: list[str], notes: list[str]
) -> tuple[Table, list[str]]:
    """Return the runs below one another, with their links. Idle rows and slots are left out."""
    groups = _groups(table, link_at)
    clocks = [c for c, heading in enumerate(table.headings) if heading.lower() in COLUMNS[4:]]
    note_unused(table, {link_at, *clocks, *(column for group in groups for column in group)}, notes)
    rows, owners = [], []
    for row, link in zip(table.rows, links, strict=True):
        slots = [tuple("" if c is None else row.cell(c) for c in group) for group in groups]
        timed = [cells for cells in slots if set(cells[:FROM_DATE]) - {"", "-"}]
        said = {cell.lower() for cell in slots[0][STATUS:]} - {""}
        # A link that is said to run, but has no times, is kept so as to be refused.
        for cells in timed or (slots[:1] if said and not said & {*OFF, "0"} else []):
            rows.append(Row(row.number, cells))
            owners.append(link)
    headings = tuple("" if column is None else table.headings[column] for column in groups[0])
    return replace(table, rows=tuple(rows), headings=headings), owners


def _edges(headings: tuple[str, ...], free: list[int]) -> tuple[list[int], list[int], list[int]]:
    """Return the columns headed as starts, as ends and as lengths."""
    starts = [column for column in free if words(headings[column]) & START]
    rest = [column for column in free if column not in starts]
    ends = [column for column in rest if words(headings[column]) & END]
    return starts, ends, [c for c in rest if c not in ends and is_length(headings[c])]


def _groups(table: Table, link_at: int) -> list[list[int | None]]:
    """Return the columns of each run of a row, in the order of FROM to SETTING."""
    statuses, settings = setting_columns(table.headings)
    free = [c for c in range(len(table.headings)) if c not in (link_at, *statuses, *settings)]
    dates = date_columns(table, [c for c in free if words(table.headings[c]) & TIMING])
    starts, ends, lengths = _edges(table.headings, [c for c in free if c not in dates])
    firsts, lasts = _alike(table, starts), _alike(table, ends or lengths)
    unpaired = [
        column
        for column in starts
        if column not in firsts
        and not words(table.headings[column]) & _RESTATED
        and any(map(parse_times, table.column(column)))
    ]
    if unpaired or len(firsts) != len(lasts) or not firsts:
        raise InputError(
            f"{table.source}: its columns of starts and ends do not pair up. Head them such as "
            "start 1,end 1,start 2,end 2, or give each run a row of its own."
        )
    days = split_dates(table, [column for column in dates if dated(table, column)])
    kinds = [firsts, *((lasts, []) if ends else ([], lasts)), *days, statuses, settings]
    return [
        [kind[run] if len(kind) == len(firsts) else next(iter(kind), None) for kind in kinds]
        for run in range(len(firsts))
    ]


def _alike(table: Table, columns: list[int]) -> list[int]:
    """Return the columns whose headings differ from the plainest only as `start 2` does."""
    said = {column: words(table.headings[column]) - _ORDINALS - {"time"} for column in columns}
    plainest = min(said.values(), key=lambda own: (len(own - TIMING), "clock" in own), default=None)
    return [column for column in columns if said[column] == plainest]
