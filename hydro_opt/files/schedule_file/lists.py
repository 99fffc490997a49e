"""Schedules that name a link in each row: lists of runs, and lists of events.

A row of a list of runs has a start and an end or a length, and may hold several runs side by side.
A row of a list of events switches its link, which stays so until its next row.
"""

from collections.abc import Sequence
from dataclasses import replace

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.link_names import LinkNames
from hydro_opt.files.schedule_file.runs import OFF, horizon_of, read_settings, runs_of, with_percent
from hydro_opt.files.schedule_file.writer import COLUMNS
from hydro_opt.files.table.grid import END, START, Row, Table, words
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.files.time_series.columns import (
    TIMING,
    TimeColumns,
    date_columns,
    is_length,
    note_unused,
    split_dates,
    tells_days,
)
from hydro_opt.files.time_series.elapsed import (
    FEWEST_SERIES_ROWS,
    are_ends,
    clock_differs,
    read_row_times,
    read_times,
    row_spans,
    say_meaning,
    twelve_hour,
)
from hydro_opt.files.time_series.intervals import RowInterval
from hydro_opt.files.time_series.windows import one_window_a_row, window_columns, windows_in
from hydro_opt.network.operation import DAY, Action
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.study.clock import with_both_halves
from hydro_opt.study.faults import listed

LINK_WORDS = {"link", "pump", "valve", "id", "name", "element", "asset"}
_STATUS_WORDS = {"status", "state", "action", "event", "command"}
_SETTING_WORDS = {"setting", "speed", "value"}
# The columns of the table that `_one_run_a_row` returns. Those that the file lacks have no heading.
_FROM, _UNTIL, _LASTS, _FROM_DATE, _UNTIL_DATE, _STATUS, _SETTING = range(7)
_ORDINALS = {"first", "second", "third", "fourth", "st", "nd", "rd", "th", "a", "b", "c", "d"}
_ORDINALS |= {"morning", "afternoon", "evening", "night", "day", "am", "pm"}
_RESTATED = {"clock", "utc", "gmt", "local", "elapsed"}


def run_links(row: Row, following: Row, names: LinkNames) -> int | None:
    """Return the column of ids, if a row is the heading of a list of runs."""
    if row.cells == COLUMNS:
        return COLUMNS.index("link")
    statuses, settings = _setting_columns(row.cells)
    free = [column for column in range(len(row.cells)) if column not in (*statuses, *settings)]
    starts, ends, lengths = _edges(row.cells, free)
    if not starts or not (ends or lengths):
        return None
    taken = [*starts, *ends, *lengths, *statuses, *settings]
    link = _link_column(row, following, taken, names)
    return _column_of_ids(row, following, taken, names) if link is None else link


def _column_of_ids(row: Row, following: Row, taken: Sequence[int], names: LinkNames) -> int | None:
    """Return the one column that begins with a scheduled link, whatever heads it."""
    if any(map(names.candidates, row.filled)):
        return None
    found = [c for c, cell in enumerate(following.cells) if names.is_scheduled(cell)]
    found = [column for column in found if column not in taken]
    return found[0] if len(found) == 1 and found[0] <= min(taken, default=0) else None


def window_links(row: Row, following: Row, names: LinkNames) -> int | None:
    """Return the column of ids, if a row heads a list that gives each link's hours in one cell."""
    hours = [c for c, cell in enumerate(following.cells) if windows_in(cell)]
    hours = [column for column in hours if not names.exact(following.cell(column))]
    if not hours or any(parse_times(cell) or names.candidates(cell) for cell in row.filled):
        return None
    link = _link_column(row, following, hours, names)
    if link is None or not names.candidates(following.cell(link)):
        return _column_of_ids(row, following, hours, names)
    return link


def read_window_list(
    table: Table, link_at: int, names: LinkNames, problem: Problem, notes: list[str]
) -> Schedule:
    """Read rows such as `P1,"00:00-06:30, 13:00-16:15"` as the runs that they list."""
    table = one_window_a_row(table, with_rest=False)
    hours = next(iter(window_columns(table)), None)
    if hours is None:
        raise InputError(f"{table.source} has no column of hours such as 22:00-06:00.")
    edges = []
    for row in table.rows:
        cell = row.cell(hours)
        if len(windows := windows_in(cell)) != 1 and cell.lower() not in {"", *OFF}:
            raise table.error(row, f"{cell!r} is not hours such as 00:00-06:30, 13:00-16:15.")
        edges.append(with_both_halves(windows[0]).split("-") if windows else ["", ""])
    kept = [column for column in range(len(table.headings)) if column != hours]
    headings = [*(table.headings[column] for column in kept), "from", "to"]
    columns = [*map(table.column, kept), *([edge[side] for edge in edges] for side in (0, 1))]
    runs = table.with_columns(headings, columns)
    return read_run_list(runs, kept.index(link_at), names, problem, notes)


def read_run_list(
    table: Table, link_at: int, names: LinkNames, problem: Problem, notes: list[str]
) -> Schedule:
    """Read the runs. A scheduled link that has none stays closed."""
    if problem.decisions and not table.rows:
        raise InputError(f"{table.source} has a heading but no runs.")
    links = _read_links(table, link_at, names)
    body, owners = _one_run_a_row(table, link_at, links, notes)
    actions = _read_actions(body, owners, _STATUS, _SETTING, problem)
    present = (_UNTIL, _FROM_DATE, _UNTIL_DATE, _LASTS)
    columns = TimeColumns(_FROM, *(column if body.headings[column] else None for column in present))
    period = horizon_of(problem)
    headings = {heading.lower() for heading in table.headings}
    # A spreadsheet may show our own elapsed times with AM and PM, and 24:00 as 0:00.
    ours, own_clocks = headings >= set(COLUMNS[:4]), headings >= set(COLUMNS)
    times = read_times(body, columns, period, notes, own_clocks)
    entries = []
    for row, found, action in zip(body.rows, times.rows, actions, strict=True):
        start, end = found[0], found[-1]
        if ours and start == end == 0 and action.opens and not times.dated:
            end = DAY
        if start != end or columns.length is None:
            entries.append(RowInterval(start, end, action, row))
    wraps = [str(entry.row.number) for entry in entries if 0 < entry.end < entry.start]
    if wraps and ours:
        notes.append(
            RoutineNote(f"In {table.source} the run in row {listed(wraps)} is taken to pass 24:00.")
        )
    clock = times.clock
    if clock is None:
        clock = not own_clocks and (bool(wraps) or not ours or twelve_hour(body, columns))
        clock = clock and clock_differs(period)
    if not own_clocks and not times.dated:
        say_meaning(body, clock, period, notes)
    runs = runs_of(body, entries, clock, problem)
    return Schedule(_with_absent(table, links, problem, notes), tuple(runs))


def _one_run_a_row(
    table: Table, link_at: int, links: list[str], notes: list[str]
) -> tuple[Table, list[str]]:
    """Return the runs below one another, with their links. Idle rows and slots are left out."""
    groups = _groups(table, link_at)
    clocks = [c for c, heading in enumerate(table.headings) if heading.lower() in COLUMNS[4:]]
    note_unused(table, {link_at, *clocks, *(column for group in groups for column in group)}, notes)
    rows, owners = [], []
    for row, link in zip(table.rows, links, strict=True):
        slots = [tuple("" if c is None else row.cell(c) for c in group) for group in groups]
        timed = [cells for cells in slots if set(cells[:_FROM_DATE]) - {"", "-"}]
        said = {cell.lower() for cell in slots[0][_STATUS:]} - {""}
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
    """Return the columns of each run of a row, in the order of _FROM to _SETTING."""
    statuses, settings = _setting_columns(table.headings)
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
    days = split_dates(table, [column for column in dates if tells_days(table, column)])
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


def event_links(row: Row, following: Row, names: LinkNames) -> int | None:
    """Return the column of ids, if a row is the heading of a list of events."""
    statuses, settings = _setting_columns(row.cells)
    link = _link_column(row, following, [*statuses, *settings], names)
    timed = link is not None and _time_columns(row.cells, {link, *statuses, *settings})
    return link if timed and (statuses or settings) else None


def read_event_list(
    table: Table, link_at: int, names: LinkNames, problem: Problem, notes: list[str]
) -> Schedule:
    """Read events that each hold until their link's next. A link that has none stays closed."""
    if not table.rows:
        raise InputError(f"{table.source} has a heading but no events.")
    table = one_window_a_row(table, with_rest=False)
    links = _read_links(table, link_at, names)
    statuses, settings = _setting_columns(table.headings)
    status, setting = next(iter(statuses), None), next(iter(settings), None)
    for row, link in zip(table.rows, links, strict=True):
        if not any(row.cell(column) for column in (status, setting) if column is not None):
            raise table.error(row, f"it does not say what {link} does. Write on, off or a setting.")
    actions = _read_actions(table, links, status, setting, problem)
    columns = _time_columns(table.headings, {link_at, *statuses, *settings})
    period = horizon_of(problem)
    times, found = read_row_times(table, columns, {link_at, status, setting}, period, notes)
    clock = clock_differs(period) if times.clock is None else times.clock
    if not times.dated:
        say_meaning(table, clock, period, notes)
    heading = table.headings[found.times[0]]
    by_link: dict[str, list[int]] = {}
    for index, link in enumerate(links):
        by_link.setdefault(link, []).append(index)
    entries = []
    for own in by_link.values():
        part = replace(table, rows=tuple(table.rows[index] for index in own))
        rows, done = [times.rows[index] for index in own], [actions[index] for index in own]
        moments = [row[0] for row in rows]
        may_end = len(own) >= FEWEST_SERIES_ROWS or bool(words(heading) & END)
        ending = may_end and are_ends(heading, moments, period)
        if not ending and any(len(row) != 2 for row in rows):
            _check_before(part, moments, done, clock, problem)
        spans = row_spans(part, rows, ending, clock, period, notes)
        placed = zip(part.rows, spans, done, strict=True)
        entries += [RowInterval(*span, action, row) for row, span, action in placed if span]
    runs = runs_of(table, entries, clock, problem)
    return Schedule(_with_absent(table, links, problem, notes), tuple(runs))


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


def _setting_columns(headings: Sequence[str]) -> tuple[list[int], list[int]]:
    """Return the columns that say on or off, and those with a speed or a setting."""
    said = [words(heading) for heading in headings]
    settings = [c for c, own in enumerate(said) if own & _SETTING_WORDS and not own & (START | END)]
    statuses = [
        column
        for column, own in enumerate(said)
        if column not in settings
        and (
            own >= {"on", "off"}
            or (own & _STATUS_WORDS and not own & {"time", "date", *START, *END})
        )
    ]
    return statuses, settings


def _link_column(row: Row, following: Row, taken: Sequence[int], names: LinkNames) -> int | None:
    """Return the column of ids, if a row is the heading of a list."""
    found = [c for c, cell in enumerate(row.cells) if words(cell) & LINK_WORDS and c not in taken]
    link = min(found, key=lambda c: not names.is_scheduled(following.cell(c)), default=None)
    # "Pump 1" above ones and zeros heads a table's column, not a column of ids.
    if link is None or (
        names.candidates(row.cell(link)) and not names.is_scheduled(following.cell(link))
    ):
        return None
    return link


def _read_links(table: Table, column: int, names: LinkNames) -> list[str]:
    """Return each row's link. An empty cell repeats the one above."""
    links: list[str] = []
    for row in table.rows:
        cell = row.cell(column)
        if not cell and not links:
            raise table.error(row, "it names no link.")
        try:
            links.append(names.find(cell) if cell else links[-1])
        except ValueError as error:
            raise table.error(row, str(error)) from None
    return links


def _read_actions(
    table: Table, links: list[str], status: int | None, setting: int | None, problem: Problem
) -> list[Action]:
    """Return what each row does: its setting, unless that is empty or its status is off."""
    blank = [""] * len(links)
    states = blank if status is None else table.column(status)
    values = blank
    if setting is not None:
        values = with_percent(table.headings[setting], table.column(setting))
    if status is not None:
        states = with_percent(table.headings[status], states)
    if set(states) <= {"0", "1", ""}:
        states = ["on" if cell == "1" else cell for cell in states]
    values = [
        "" if state and value == "-" else value for state, value in zip(states, values, strict=True)
    ]
    by_state = read_settings(table, states, links, problem, zero_closes=True)
    unit = "" if setting is None else table.headings[setting]
    by_value = read_settings(table, values, links, problem, False, unit)
    return [
        second if first.opens and value else first
        for first, second, value in zip(by_state, by_value, values, strict=True)
    ]


def _with_absent(
    table: Table, links: list[str], problem: Problem, notes: list[str]
) -> tuple[str, ...]:
    """Return a list's links, and after them the scheduled ones that it leaves off."""
    absent = [decision.link for decision in problem.decisions if decision.link not in links]
    if absent:
        notes.append(f"{table.source} has no run for {listed(absent)}: taken as off throughout.")
    return tuple(dict.fromkeys([*links, *absent]))
