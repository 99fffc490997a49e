"""A schedule with a row for each time and a column for each link."""

from itertools import pairwise

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.link_names import LinkNames
from hydro_opt.files.schedule_file.runs import Entry, past_the_horizon, runs_of
from hydro_opt.files.schedule_file.settings import OFF, read_settings
from hydro_opt.files.schedule_file.times import Times, read_times, say_meaning, twelve_hour
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.headings import END, START, TIME, words
from hydro_opt.files.table.numbers import bare_number
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.network.graph import Pump
from hydro_opt.network.operation import DAY, HOUR, Action
from hydro_opt.study.clock import show_clock
from hydro_opt.study.faults import listed
from hydro_opt.study.problem import Problem
from hydro_opt.study.schedule import Schedule, Span

# The heading given to the times of our own table, in which 1 is a setting and not just "on".
EXACT_TIME = "elapsed seconds"
_ASIDES = {"price", "tariff", "cost", "total", "note", "notes", "comment", "comments", "remarks"}


def read_time_table(table: Table, names: LinkNames, problem: Problem, notes: list[str]) -> Schedule:
    """Read a table whose rows each hold until the next. Absent links keep their own controls."""
    time_columns, links = _columns(table, names, notes)
    times = read_times(table, time_columns, problem, notes)
    clock = times.clock
    if clock is None:
        first, start_clock = times.rows[0][0], problem.network.times.start_clock
        from_zero = min(row[0] for row in times.rows) == 0
        on_start = start_clock > 0 and first == start_clock and (from_zero or first != HOUR)
        clock = on_start or twelve_hour(table, time_columns)
    if not times.dated and table.headings[0] != EXACT_TIME:
        say_meaning(table, clock, problem, notes)
    spans = _spans(table, times, clock, problem, notes)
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
    """Return the one or two columns of times, and each link's column."""
    times: list[int] = []
    links: dict[str, int] = {}
    for column, heading in enumerate(table.headings):
        cells, said = table.column(column), words(heading)
        if not heading and not any(cells):
            continue
        if not names.candidates(heading):
            if (
                said & (TIME | START | END | {"day"})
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
    # An unnamed counter, or a column of days alone, may stand beside the times.
    times = [column for column in times if table.headings[column]] or times
    times = [column for column in times if words(table.headings[column]) - {"date", "day"}] or times
    ends = [column for column in times[1:] if words(table.headings[column]) & END]
    return [times[0], *ends[:1]], links


def _spans(
    table: Table, times: Times, clock: bool, problem: Problem, notes: list[str]
) -> list[Span | None]:
    """Return the stretch of each row, or None for a last row that only closes the horizon."""
    cycle = DAY if clock else problem.duration
    if all(len(row) == 2 for row in times.rows):
        covered = sum((end - start) % DAY or DAY for start, end in times.rows)
        if covered < min(cycle, problem.duration):
            notes.append(f"Between and after the rows of {table.source}, its links are off.")
        return [(start, end) for start, end in times.rows]
    starts = [row[0] for row in times.rows]
    ordered = sorted(set(starts))
    steps = {later - earlier for earlier, later in pairwise(ordered)}
    if steps == {ordered[0]} and ordered[-1] in (DAY, cycle):
        notes.append(f"In {table.source} each time is taken as the end of its interval.")
        return [(start - ordered[0], start) for start in starts]
    if ordered[0] > 0 and not clock:
        raise table.error(
            table.rows[starts.index(ordered[0])],
            f"the table begins at {show_clock(ordered[0])}, and does not say what runs before. "
            "Add a row for 0:00, or put 'clock' in the heading if these are times of day.",
        )
    if len(steps) == 1 and len(ordered) > 11 and ordered[-1] + min(steps) < cycle and not clock:
        notes.append(
            f"{table.source} stops at {show_clock(ordered[-1])}; that row holds to the end of the "
            "horizon. To repeat a day instead, put 'clock' in the heading of its times."
        )
    last = ordered[0] + DAY if clock else cycle
    following = dict(pairwise([*ordered, last]))
    for row, start in zip(table.rows, starts, strict=True):
        if start > last:
            raise past_the_horizon(table, row, start, problem)
    spans = [None if start == last else (start, following[start]) for start in starts]
    if len(starts) > 2 and starts[-1] == starts[0] != starts[-2]:
        spans[-1] = None
    return spans


def _actions(
    table: Table, link: str, column: int, problem: Problem, notes: list[str]
) -> list[Action]:
    """Read a link's column. Empty cells mean off, unless the column has another mark for that."""
    cells = table.column(column)
    numbers = [(bare_number(cell) or "").replace(",", ".") for cell in cells]
    digits = [number.rstrip("0").rstrip(".") if "." in number else number for number in numbers]
    if "" in cells and ("0" in digits or any(cell.lower() in OFF for cell in cells)):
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
