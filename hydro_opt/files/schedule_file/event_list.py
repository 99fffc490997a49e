"""A schedule with one switch of one link in each row."""

from dataclasses import replace

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.link_names import LinkNames
from hydro_opt.files.schedule_file.list_columns import (
    link_column,
    read_actions,
    read_links,
    setting_columns,
    with_absent,
)
from hydro_opt.files.schedule_file.row_spans import (
    SERIES,
    are_ends,
    own_spans,
    read_row_times,
    spans_from,
    spans_until,
)
from hydro_opt.files.schedule_file.runs import Entry, runs_of
from hydro_opt.files.schedule_file.time_columns import TIMING
from hydro_opt.files.schedule_file.times import clock_differs, say_meaning
from hydro_opt.files.table.grid import END, Row, Table, words
from hydro_opt.network.operation import Action
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem


def event_links(row: Row, following: Row, names: LinkNames) -> int | None:
    """Return the column of ids, if a row is the heading of a list of events."""
    statuses, settings = setting_columns(row.cells)
    link = link_column(row, following, [*statuses, *settings], names)
    timed = link is not None and _time_columns(row.cells, {link, *statuses, *settings})
    return link if timed and (statuses or settings) else None


def read_event_list(
    table: Table, link_at: int, names: LinkNames, problem: Problem, notes: list[str]
) -> Schedule:
    """Read events that each hold until their link's next. A link that has none stays closed."""
    if not table.rows:
        raise InputError(f"{table.source} has a heading but no events.")
    links = read_links(table, link_at, names)
    statuses, settings = setting_columns(table.headings)
    status, setting = next(iter(statuses), None), next(iter(settings), None)
    for row, link in zip(table.rows, links, strict=True):
        if not any(row.cell(column) for column in (status, setting) if column is not None):
            raise table.error(row, f"it does not say what {link} does. Write on, off or a setting.")
    actions = read_actions(table, links, status, setting, problem)
    columns = _time_columns(table.headings, {link_at, *statuses, *settings})
    times, edges = read_row_times(table, columns, {link_at, status, setting}, problem, notes)
    clock = clock_differs(problem) if times.clock is None else times.clock
    if not times.dated:
        say_meaning(table, clock, problem, notes)
    heading = table.headings[edges[0].time]
    by_link: dict[str, list[int]] = {}
    for index, link in enumerate(links):
        by_link.setdefault(link, []).append(index)
    entries = []
    for own in by_link.values():
        part = replace(table, rows=tuple(table.rows[index] for index in own))
        rows, done = [times.rows[index] for index in own], [actions[index] for index in own]
        moments = [row[0] for row in rows]
        if all(len(row) == 2 for row in rows):
            spans = own_spans(part, replace(times, rows=rows), clock, problem, notes)
        elif (len(own) >= SERIES or words(heading) & END) and are_ends(heading, moments, problem):
            spans = spans_until(part, moments, clock, problem, notes)
        else:
            _check_before(part, moments, done, clock, problem)
            spans = spans_from(part, moments, clock, problem, notes)
        placed = zip(part.rows, spans, done, strict=True)
        entries += [Entry(row, *span, action) for row, span, action in placed if span]
    runs = runs_of(table, entries, clock, problem)
    return Schedule(with_absent(table, links, problem, notes), tuple(runs))


def _time_columns(headings: tuple[str, ...], taken: set[int]) -> list[int]:
    return [c for c, heading in enumerate(headings) if words(heading) & TIMING and c not in taken]


def _check_before(
    table: Table, moments: list[int], actions: list[Action], clock: bool, problem: Problem
) -> None:
    """Refuse a link's events unless it is plain what it does before the first of them.

    It is off before it starts, and on the clock the day's last event holds overnight.
    """
    first, last = moments.index(min(moments)), moments.index(max(moments))
    if moments[first] == 0 or (clock and problem.network.times.start_clock in moments):
        return
    if actions[first] == actions[last] if clock else not actions[first].opens:
        cause = f"it is not said what {actions[first].link} does before this row."
        raise table.error(table.rows[first], f"{cause} Add a row for the model's start.")
