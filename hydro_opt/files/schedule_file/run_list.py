"""A schedule whose rows each hold runs of one link."""

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file import run_columns as at
from hydro_opt.files.schedule_file.link_names import LinkNames
from hydro_opt.files.schedule_file.list_columns import read_actions, read_links, with_absent
from hydro_opt.files.schedule_file.runs import Entry, runs_of
from hydro_opt.files.schedule_file.time_columns import Edge
from hydro_opt.files.schedule_file.times import (
    clock_differs,
    read_times,
    say_meaning,
    twelve_hour,
    with_lengths,
)
from hydro_opt.files.schedule_file.writer import COLUMNS
from hydro_opt.files.table.grid import Table
from hydro_opt.network.operation import DAY
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.study.faults import listed


def read_run_list(
    table: Table, link_at: int, names: LinkNames, problem: Problem, notes: list[str]
) -> Schedule:
    """Read the runs. A scheduled link that has none stays closed."""
    if problem.decisions and not table.rows:
        raise InputError(f"{table.source} has a heading but no runs.")
    links = read_links(table, link_at, names)
    body, owners = at.one_run_a_row(table, link_at, links, notes)
    actions = read_actions(body, owners, at.STATUS, at.SETTING, problem)
    edges = [
        Edge(time, date if body.headings[date] else None)
        for time, date in ((at.FROM, at.FROM_DATE), (at.UNTIL, at.UNTIL_DATE))
        if body.headings[time]
    ]
    headings = {heading.lower() for heading in table.headings}
    # A spreadsheet may show our own elapsed times with AM and PM, and 24:00 as 0:00.
    ours, own_clocks = headings >= set(COLUMNS[:4]), headings >= set(COLUMNS)
    times = read_times(body, edges, problem, notes, own_clocks)
    if lasts := bool(body.headings[at.LASTS]):
        times = with_lengths(body, times, at.LASTS, problem, notes)
    entries = []
    for row, found, action in zip(body.rows, times.rows, actions, strict=True):
        start, end = found[0], found[-1]
        if ours and start == end == 0 and action.opens and not times.dated:
            end = DAY
        if start != end or not lasts:
            entries.append(Entry(row, start, end, action))
    wraps = [str(entry.row.number) for entry in entries if 0 < entry.end < entry.start]
    if wraps and ours:
        notes.append(f"In {table.source} the run in row {listed(wraps)} is taken to pass 24:00.")
    clock = times.clock
    if clock is None:
        clock = not own_clocks and (bool(wraps) or not ours or twelve_hour(body, edges))
        clock = clock and clock_differs(problem)
    if not own_clocks and not times.dated:
        say_meaning(body, clock, problem, notes)
    runs = runs_of(body, entries, clock, problem)
    return Schedule(with_absent(table, links, problem, notes), tuple(runs))
