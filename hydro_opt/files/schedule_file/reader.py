"""Reading a schedule from a file or a table, in whichever layout it has.

A table with a row for each time and a column for each link is read here, and lists in `lists`.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.link_names import LinkNames, guarded
from hydro_opt.files.schedule_file.lists import (
    LINK_WORDS,
    event_links,
    read_event_list,
    read_run_list,
    read_window_list,
    run_links,
    window_links,
)
from hydro_opt.files.schedule_file.runs import OFF, horizon_of, read_settings, runs_of, with_percent
from hydro_opt.files.table.grid import END, START, TIME, Row, Table, make_table, words
from hydro_opt.files.table.numbers import bare_number
from hydro_opt.files.table.reader import frame_table, read_one
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.files.table.units_row import gives_units, with_units
from hydro_opt.files.table.vocabulary import with_pairs_named
from hydro_opt.files.time_series.bare_numbers import COUNTER
from hydro_opt.files.time_series.columns import TIMING, with_whole_times
from hydro_opt.files.time_series.elapsed import (
    are_ends,
    check_beginning,
    read_row_times,
    row_spans,
    say_meaning,
    twelve_hour,
)
from hydro_opt.files.time_series.intervals import RowInterval
from hydro_opt.files.time_series.windows import one_window_a_row, windows_in
from hydro_opt.network.graph import Pipe, Pump
from hydro_opt.network.operation import HOUR, Action
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.study.faults import listed, nearest

if TYPE_CHECKING:
    import pandas as pd

_MOST_TITLE_ROWS = 30
# The heading given to the times of our own table, in which 1 is a setting and not just "on".
_EXACT_TIME = "elapsed seconds"
_ASIDES = {"price", "tariff", "cost", "total", "note", "notes", "comment", "comments", "remarks"}


def read_schedule(
    source: "str | os.PathLike[str] | pd.DataFrame | Schedule", problem: Problem
) -> tuple[Schedule, tuple[str, ...]]:
    """Return the schedule, with its bypasses, and notes on how it was understood."""
    notes: list[str] = []
    name = "The schedule"
    if isinstance(source, Schedule):
        schedule = source
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        schedule, notes = read_one(Path(source), lambda table: _read(table, problem))
    else:
        schedule, notes = _read(_frame_table(source), problem)
    _check(schedule, name, problem)
    if extra := [link for link in schedule.links if link not in problem.scheduled_links]:
        notes.append(f"The schedule also replaces the controls of {listed(extra)}.")
    return problem.with_bypasses(schedule), tuple(dict.fromkeys(notes))


def _frame_table(frame: object) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        kind = type(frame).__name__
        raise InputError(f"A schedule must be a path, a DataFrame or a Schedule, not a {kind}.")
    exact = frame.attrs.get("time_unit") == "s" and pd.api.types.is_integer_dtype(frame.index)
    heading = _EXACT_TIME if exact and frame.index.name == "time" else frame.index.name or ""
    frame = frame.rename(columns=lambda name: guarded(name) if isinstance(name, str) else name)
    return frame_table(frame, "the schedule table", [heading])


def _read(table: Table, problem: Problem) -> tuple[Schedule, list[str]]:
    notes: list[str] = []
    names = LinkNames(problem.network, problem.scheduled_links)
    rows = table.rows[: _MOST_TITLE_ROWS + 2]
    for number, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        following = rows[min(number + 1, len(rows) - 1)]
        if links := _own_columns(row, following, names):
            body = table.below(number + 1, (row.cells[0], *[""] * len(links)))
            body = replace(body, headings=row.cells + body.headings[len(row.cells) :])
            body = one_window_a_row(body, False) if any(map(windows_in, body.column(0))) else body
            return _read_time_table(body, ([0], links), problem, notes), notes
        first, cells = _headings_at(rows, number, names)
        heading, following = (
            Row(row.number, with_pairs_named(cells)),
            rows[min(first, len(rows) - 1)],
        )
        for find_links, read in (
            (run_links, read_run_list),
            (event_links, read_event_list),
            (window_links, read_window_list),
        ):
            if (link_at := find_links(heading, following, names)) is not None:
                body = table.below(first, heading.cells, partial(_names_a_link, names, link_at))
                return read(with_whole_times(body), link_at, names, problem, notes), notes
    _check_list_headings(table, names)
    if (timed := _time_table(table, names)) and timed.rows:
        timed = replace(timed, headings=with_pairs_named(timed.headings))
        timed = one_window_a_row(with_whole_times(timed), with_rest=False)
        return _read_time_table(timed, _columns(timed, names, notes), problem, notes), notes
    raise InputError(
        f"{table.source} is neither a list of runs, headed start,end,link,setting, nor a table "
        f"with a column of times and one for each link, headed such as time,"
        f"{','.join(problem.scheduled_links[:2]) or 'P1,P2'}."
    )


def _own_columns(row: Row, following: Row, names: LinkNames) -> dict[str, int]:
    """Return each link's column if a row is `time` and their very ids, whatever those look like."""
    links = [names.exact(cell) for cell in row.cells[1:]]
    if row.cells[0] not in ("time", _EXACT_TIME) or not all(links) or len(set(links)) < len(links):
        return {}
    # In `time,1,2,3` above a pump's id, the numbers may be hours.
    across = names.is_scheduled(following.cell(0)) and not all(map(names.is_scheduled, links))
    timed = _is_time(following.cell(0)) and len(following.cells) <= len(row.cells)
    if row.cells[0] != _EXACT_TIME and (across or not timed):
        return {}
    return {link: column for column, link in enumerate(links, start=1)}


def _headings_at(rows: Sequence[Row], number: int, names: LinkNames) -> tuple[int, tuple[str, ...]]:
    """Return where the body under a row begins, and its headings with any units below them."""
    for units in rows[number + 1 : number + 2]:
        ids = [column for column, cell in enumerate(rows[number].cells) if words(cell) & LINK_WORDS]
        blank = any(units.cell(column) in ("", "-") for column in ids)
        remarks = blank and not any(map(_is_time, units.cells)) and len(rows[number].filled) > 2
        if (gives_units(units) or remarks) and not any(map(names.is_scheduled, units.filled)):
            return number + 2, with_units(rows[number], units)
    return number + 1, rows[number].cells


def _names_a_link(names: LinkNames, column: int, row: Row) -> bool:
    return len(row.filled) > 1 and bool(names.exact(row.cell(column)))


def _check_list_headings(table: Table, names: LinkNames) -> None:
    """Refuse rows that each have a link and times, under headings that do not explain those."""
    rows = table.rows[:_MOST_TITLE_ROWS]
    for number, row in enumerate(rows):
        ids = [c for c, cell in enumerate(row.cells) if names.is_scheduled(cell)]
        if not ids:
            continue
        times = [c for c, cell in enumerate(row.cells) if _is_time(cell) and c not in ids]
        clocks = any(parse_times(row.cell(column)) for column in times)
        listing = all(
            names.is_scheduled(each.cell(ids[0])) and any(_is_time(each.cell(c)) for c in times)
            for each in rows[number : number + 2]
        )
        if not listing or not (clocks or (len(times) > 1 and not _is_time(row.cell(ids[0])))):
            return
        if number and any(map(_is_time, rows[number - 1].cells[1:])):
            return  # the times run across the table
        said = [repr(rows[number - 1].cell(column)) for column in times] if number else []
        cause = f"its times stand under {listed(said)}" if said else "it has no headings"
        raise InputError(
            f"{table.source} lists links with times, but {cause}, so it is not known what they "
            "mean. Head the columns such as pump,start,end or pump,start,duration, or "
            "time,pump,status."
        )


def _check(schedule: Schedule, name: str, problem: Problem) -> None:
    """Refuse what no replay could follow."""
    network = problem.network
    for link in dict.fromkeys([*schedule.links, *(run.link for run in schedule.runs)]):
        if link not in network.link_index:
            advice = nearest(str(link), network.link_index)
            raise InputError(f"{name}: the model has no link {link!r}. {advice}")
        if isinstance(pipe := network.link(link), Pipe) and pipe.check_valve:
            raise InputError(f"{name}: pipe {link} has a check valve, which EPANET cannot control.")
        if schedule.links.count(link) != 1:
            raise InputError(f"{name}: {link} must be among its links exactly once.")
        reached = 0
        for run in schedule.runs_of(link):
            if not reached <= run.start < run.end <= problem.duration:
                raise InputError(f"{name}: {run} is empty, overlaps another or leaves the horizon.")
            if run.setting is not None and not 0 <= run.setting < float("inf"):
                raise InputError(f"{name}: {run} has no valid setting.")
            reached = run.end


def _time_table(table: Table, names: LinkNames) -> Table | None:
    """Return the body under the row that names links, or else under one that names times."""
    rows, fallback = table.rows, None
    for number, (row, following) in enumerate(pairwise(rows[:_MOST_TITLE_ROWS])):
        if _heads_times(row, following, names):
            return _transposed(table, number)
        # A row of units may stand between the heading and the body.
        first, cells = _headings_at(rows, number, names)
        first += first == number + 1 and not any(map(_is_time, following.cells))
        if first >= len(rows) or len(row.cells) < 2 or any(map(parse_times, row.cells)):
            continue
        if any(map(names.candidates, row.cells)) and not (fallback and _is_time(row.cells[0])):
            return table.below(first, cells)
        if any(words(cell) & (TIME | START | END) for cell in row.cells):
            fallback = first, cells
    return table.below(*fallback) if fallback else None


def _is_time(cell: str) -> bool:
    return bool(parse_times(cell) or bare_number(cell) or windows_in(cell))


def _heads_times(row: Row, following: Row, names: LinkNames) -> bool:
    """Whether a row has times across it, above a row that begins with a link."""
    first = following.filled[0]
    times = [cell for cell in row.cells[following.cells.index(first) + 1 :] if cell]
    if len(times) < 2 or not all(map(_is_time, times)):
        return False
    if any(map(parse_times, times)) or not _is_time(first):
        return True
    # With numbers both across and down, the scheduled links tell which are ids.
    return names.is_scheduled(first) and not all(map(names.is_scheduled, times))


def _transposed(table: Table, heading: int) -> Table:
    """Turn a table whose times run across, and return the body below its links."""
    rows = table.rows[heading:]
    width = max(len(row.cells) for row in rows)
    columns = [cells for column in range(width) if any(cells := [r.cell(column) for r in rows])]
    if not words(columns[0][0]) & (TIME | COUNTER):
        columns[0][0] = "time"
    turned = make_table(f"{table.source} (its columns read as rows)", enumerate(columns, start=1))
    return turned.below(1, turned.rows[0].cells)


def _read_time_table(
    table: Table, columns: tuple[list[int], dict[str, int]], problem: Problem, notes: list[str]
) -> Schedule:
    """Read a table whose rows each hold until the next. Absent links keep their own controls."""
    time_columns, links = columns
    aside = set(range(len(table.headings))) - set(time_columns)
    period = horizon_of(problem)
    times, found = read_row_times(table, time_columns, aside, period, notes)
    moments = [row[0] for row in times.rows]
    paired = all(len(row) == 2 for row in times.rows)
    ending = not paired and are_ends(table.headings[found.times[0]], moments, period)
    clock = times.clock
    if clock is None:
        first, start_clock = moments[0], period.start_clock
        if ending:
            on_start = start_clock > 0 and moments[-1] == start_clock < max(moments)
        else:
            on_start = first == start_clock > 0 and (min(moments) == 0 or first != HOUR)
        clock = on_start or twelve_hour(table, found)
    if not times.dated and table.headings[0] != _EXACT_TIME:
        say_meaning(table, clock, period, notes)
    if not (paired or ending or clock):
        check_beginning(table, moments)
    spans = row_spans(table, times.rows, ending, clock, period, notes)
    entries = [
        RowInterval(*span, action, row)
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
    unit = table.headings[column].replace(link, "", 1)
    cells = with_percent(unit, table.column(column))
    numbers = [(bare_number(cell) or "").replace(",", ".") for cell in cells]
    digits = [number.rstrip("0").rstrip(".") if "." in number else number for number in numbers]
    if "" in cells and ("0" in digits or any(cell.lower() in {*OFF, "0%"} for cell in cells)):
        raise table.error(table.rows[cells.index("")], f"the cell for {link} is empty.")
    decision = next((one for one in problem.decisions if one.link == link), None)
    is_pump = isinstance(problem.network.link(link), Pump)
    fixed = decision is None or decision.setting_range is None or not is_pump
    if fixed and set(digits) <= {"0", "1", ""} and table.headings[0] != _EXACT_TIME:
        cells = ["on" if digit == "1" else cell for cell, digit in zip(cells, digits, strict=True)]
        if is_pump and decision and decision.setting != 1 and "1" in digits:
            notes.append(
                RoutineNote(
                    f"For {link}, 1 in {table.source} means on, at speed {decision.setting}."
                )
            )
    cells = [cell or "off" for cell in cells]
    return read_settings(table, cells, [link] * len(cells), problem, True, unit)
