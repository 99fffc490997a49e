"""A schedule with a row for each time and a column for each link."""

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.link_names import LinkNames
from hydro_opt.files.schedule_file.row_spans import (
    are_ends,
    check_beginning,
    own_spans,
    read_row_times,
    spans_from,
    spans_until,
)
from hydro_opt.files.schedule_file.runs import Entry, runs_of
from hydro_opt.files.schedule_file.settings import OFF, read_settings, with_percent
from hydro_opt.files.schedule_file.time_columns import TIMING
from hydro_opt.files.schedule_file.times import say_meaning, twelve_hour
from hydro_opt.files.table.grid import Table, words
from hydro_opt.files.table.numbers import bare_number
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.network.graph import Pump
from hydro_opt.network.operation import HOUR, Action
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.study.faults import listed

# The heading given to the times of our own table, in which 1 is a setting and not just "on".
EXACT_TIME = "elapsed seconds"
_ASIDES = {"price", "tariff", "cost", "total", "note", "notes", "comment", "comments", "remarks"}


def read_time_table(table: Table, names: LinkNames, problem: Problem, notes: list[str]) -> Schedule:
    """Read a table whose rows each hold until the next. Absent links keep their own controls."""
    time_columns, links = _columns(table, names, notes)
    aside = set(range(len(table.headings))) - set(time_columns)
    times, edges = read_row_times(table, time_columns, aside, problem, notes)
    moments = [row[0] for row in times.rows]
    paired = all(len(row) == 2 for row in times.rows)
    ending = not paired and are_ends(table.headings[edges[0].time], moments, problem)
    clock = times.clock
    if clock is None:
        first, start_clock = moments[0], problem.network.times.start_clock
        if ending:
            on_start = start_clock > 0 and moments[-1] == start_clock < max(moments)
        else:
            on_start = first == start_clock > 0 and (min(moments) == 0 or first != HOUR)
        clock = on_start or twelve_hour(table, edges)
    if not times.dated and table.headings[0] != EXACT_TIME:
        say_meaning(table, clock, problem, notes)
    if paired:
        spans = own_spans(table, times, clock, problem, notes)
    elif ending:
        spans = spans_until(table, moments, clock, problem, notes)
    else:
        if not clock:
            check_beginning(table, moments)
        spans = spans_from(table, moments, clock, problem, notes)
    entries = [
        Entry(row, *span, action)
        for link, column in links.items()
        for row, span, action in zip(
            table.rows, spans, _actions(table, link, column, problem, notes), strict=True
        )
        if span is not None
    ]
    if absent := [decision.link for decision in problem.decisions if decision.link not in links]:
        notes.append(f"{table.source} has no column for {listed(absent)}: left to own controls.")
    return Schedule(tuple(links), tuple(runs_of(table, entries, clock, problem)))


def _columns(table: Table, names: LinkNames, notes: list[str]) -> tuple[list[int], dict[str, int]]:
    """Return the columns of times, and each link's column."""
    times: list[int] = []
    links: dict[str, int] = {}
    for column, heading in enumerate(table.headings):
        cells, said = table.column(column), words(heading)
        if not heading and not any(cells):
            continue
        if not names.candidates(heading):
            if (
                (said & TIMING and not said & _ASIDES)
                or parse_times(cells[0])
                or not (links or times)
            ):
                times.append(column)
                continue
            if said & _ASIDES or not any(cells):
                notes.append(f"Column {heading!r} of {table.source} names no link, and is ignored.")
                continue
        try:
            link = names.find(heading)
        except ValueError as error:
            raise InputError(f"{table.source}, column {column + 1}: {error}") from None
        if links.setdefault(link, column) != column:
            raise InputError(f"{table.source} has two columns for {link}.")
    if not times or not links:
        raise InputError(f"{table.source} needs a column of times, and one for each pump.")
    return times, links


def _actions(
    table: Table, link: str, column: int, problem: Problem, notes: list[str]
) -> list[Action]:
    """Read a link's column. Empty cells mean off, unless the column has another mark for that."""
    cells = with_percent(table.headings[column], table.column(column))
    numbers = [(bare_number(cell) or "").replace(",", ".") for cell in cells]
    digits = [number.rstrip("0").rstrip(".") if "." in number else number for number in numbers]
    if "" in cells and ("0" in digits or any(cell.lower() in {*OFF, "0%"} for cell in cells)):
        raise table.error(table.rows[cells.index("")], f"the cell for {link} is empty.")
    decision = next((one for one in problem.decisions if one.link == link), None)
    is_pump = isinstance(problem.network.link(link), Pump)
    fixed = decision is None or decision.setting_range is None or not is_pump
    if fixed and set(digits) <= {"0", "1", ""} and table.headings[0] != EXACT_TIME:
        cells = ["on" if digit == "1" else cell for cell, digit in zip(cells, digits, strict=True)]
        if is_pump and decision and decision.setting != 1 and "1" in digits:
            notes.append(f"For {link}, 1 in {table.source} means on, at speed {decision.setting}.")
    cells = [cell or "off" for cell in cells]
    return read_settings(table, cells, [link] * len(cells), problem, zero_closes=True)
