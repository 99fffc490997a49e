"""Reading a schedule from a file or a table, in whichever layout it has."""

import os
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.event_list import event_links, read_event_list
from hydro_opt.files.schedule_file.link_names import LinkNames
from hydro_opt.files.schedule_file.run_columns import run_links
from hydro_opt.files.schedule_file.run_list import read_run_list
from hydro_opt.files.schedule_file.time_columns import with_whole_times
from hydro_opt.files.schedule_file.time_table import EXACT_TIME, read_time_table
from hydro_opt.files.schedule_file.time_units import COUNTER
from hydro_opt.files.table.grid import END, START, TIME, Row, Table, make_table, words
from hydro_opt.files.table.numbers import bare_number
from hydro_opt.files.table.reader import frame_table, read_one
from hydro_opt.files.table.stamps import parse_times
from hydro_opt.network.graph import Pipe
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.study.faults import listed, nearest

if TYPE_CHECKING:
    import pandas as pd

_MOST_TITLE_ROWS = 30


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
    heading = EXACT_TIME if exact and frame.index.name == "time" else frame.index.name or ""
    return frame_table(frame, "the schedule table", [heading])


def _read(table: Table, problem: Problem) -> tuple[Schedule, list[str]]:
    notes: list[str] = []
    names = LinkNames(problem.network, problem.scheduled_links)
    for number, row in enumerate(table.rows[:_MOST_TITLE_ROWS]):
        following = table.rows[min(number + 1, len(table.rows) - 1)]
        for find_links, read in ((run_links, read_run_list), (event_links, read_event_list)):
            if (link_at := find_links(row, following, names)) is not None:
                body = with_whole_times(table.below(number + 1, row.cells))
                return read(body, link_at, names, problem, notes), notes
    if (timed := _time_table(table, names)) and timed.rows:
        return read_time_table(with_whole_times(timed), names, problem, notes), notes
    raise InputError(
        f"{table.source} is neither a list of runs, headed start,end,link,setting, nor a table "
        f"with a column of times and one for each link, headed such as time,"
        f"{','.join(problem.scheduled_links[:2]) or 'P1,P2'}."
    )


def _time_table(table: Table, names: LinkNames) -> Table | None:
    """Return the body under the row that names links, or else under one that names times."""
    rows, fallback = table.rows, None
    for number, (row, following) in enumerate(pairwise(rows[:_MOST_TITLE_ROWS])):
        if _heads_times(row, following, names):
            return _transposed(table, number)
        # A row of units may stand between the heading and the body.
        first = number + 1 if any(map(_is_time, following.cells)) else number + 2
        if first == len(rows) or len(row.cells) < 2 or any(map(parse_times, row.cells)):
            continue
        if any(map(names.candidates, row.cells)) and not (fallback and _is_time(row.cells[0])):
            return table.below(first, row.cells)
        if any(words(cell) & (TIME | START | END) for cell in row.cells):
            fallback = first, row.cells
    return table.below(*fallback) if fallback else None


def _is_time(cell: str) -> bool:
    return bool(parse_times(cell) or bare_number(cell))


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
