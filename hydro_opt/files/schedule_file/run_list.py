"""A schedule with one run in each row."""

from dataclasses import dataclass, replace

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.link_names import LinkNames
from hydro_opt.files.schedule_file.runs import Entry, runs_of
from hydro_opt.files.schedule_file.settings import OFF, read_settings
from hydro_opt.files.schedule_file.times import read_times, say_meaning, twelve_hour
from hydro_opt.files.schedule_file.writer import COLUMNS
from hydro_opt.files.table.grid import Row, Table
from hydro_opt.files.table.headings import END, LENGTH, START, words
from hydro_opt.network.operation import DAY
from hydro_opt.study.faults import listed
from hydro_opt.study.problem import Problem
from hydro_opt.study.schedule import Schedule

_LINK = {"link", "pump", "valve", "id", "name", "element", "asset", "pumpe", "pompe", "bomba"}
_SETTING = {"setting", "speed", "status", "state", "value"}


@dataclass(frozen=True)
class RunColumns:
    """Which columns hold what. With `lasts`, `end` holds each run's length."""

    link: int
    start: int
    end: int
    setting: int | None
    lasts: bool


def run_columns(row: Row, following: Row, names: LinkNames) -> RunColumns | None:
    """Return the columns, if a row is the heading of a list of runs."""
    said = [words(cell) for cell in row.cells]

    def find(wanted: set[str] | frozenset[str], *taken: int | None) -> int | None:
        found = [column for column, own in enumerate(said) if own & wanted and column not in taken]
        return min(found, key=lambda column: "clock" in said[column], default=None)

    start = find(START)
    end = find(END, start)
    lasts = find(LENGTH, start) if end is None else None
    setting = find(_SETTING, start, end)
    link = find(_LINK, start, end, setting)
    last = lasts if end is None else end
    if start is None or last is None or link is None:
        return None
    # "Pump 1" above ones and zeros heads a table's column, not a column of ids.
    if names.candidates(row.cell(link)) and not names.is_scheduled(following.cell(link)):
        return None
    return RunColumns(link, start, last, setting, end is None)


def read_run_list(
    table: Table, columns: RunColumns, names: LinkNames, problem: Problem, notes: list[str]
) -> Schedule:
    """Read the runs. A scheduled link that has none stays closed."""
    if problem.decisions and not table.rows:
        raise InputError(f"{table.source} has a heading but no runs.")
    links: list[str] = []
    for row in table.rows:
        try:
            cell = row.cell(columns.link)
            links.append(links[-1] if links and not cell else names.find(cell))
        except ValueError as error:
            raise table.error(row, str(error)) from None
    timed = [(r, link) for r, link in zip(table.rows, links, strict=True) if not _idle(r, columns)]
    body = replace(table, rows=tuple(row for row, _ in timed))
    cells = [""] * len(timed) if columns.setting is None else body.column(columns.setting)
    actions = read_settings(body, cells, [link for _, link in timed], problem, zero_closes=False)
    time_columns = [columns.start] if columns.lasts else [columns.start, columns.end]
    headings = {heading.lower() for heading in table.headings}
    # A spreadsheet may show our own elapsed times with AM and PM, and 24:00 as 0:00.
    ours, own_clocks = headings >= set(COLUMNS[:4]), headings >= set(COLUMNS)
    times = read_times(body, time_columns, problem, notes, own_clocks)
    spans = [(found[0], found[-1]) for found in times.rows]
    if columns.lasts:
        lengths = read_times(body, [columns.end], problem, notes).rows
        spans = [
            (span[0], span[0] + length[0]) for span, length in zip(spans, lengths, strict=True)
        ]
    wraps = [
        str(r.number) for r, span in zip(body.rows, spans, strict=True) if 0 < span[1] < span[0]
    ]
    if wraps and ours:
        notes.append(f"In {table.source} the run in row {listed(wraps)} is taken to pass 24:00.")
    clock = times.clock
    if clock is None:
        clock = not own_clocks and (bool(wraps) or not ours or twelve_hour(body, time_columns))
        clock = clock and (problem.network.times.start_clock > 0 or problem.duration >= DAY)
    if not own_clocks and not times.dated:
        say_meaning(body, clock, problem, notes)
    entries = [Entry(r, *s, a) for r, s, a in zip(body.rows, spans, actions, strict=True)]
    absent = [decision.link for decision in problem.decisions if decision.link not in links]
    if absent:
        notes.append(f"{table.source} has no run for {listed(absent)}: taken as off throughout.")
    runs = runs_of(body, entries, clock, problem)
    return Schedule(tuple(dict.fromkeys([*links, *absent])), tuple(runs))


def _idle(row: Row, columns: RunColumns) -> bool:
    """Whether a row only says that its link never runs."""
    setting = "" if columns.setting is None else row.cell(columns.setting).lower()
    untimed = not row.cell(columns.start) and not row.cell(columns.end)
    return untimed and (not setting or setting in OFF or setting == "0")
