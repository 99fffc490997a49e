"""The columns that lists of runs and of events share: the link, its status and its setting."""

from collections.abc import Sequence

from hydro_opt.files.schedule_file.link_names import LinkNames
from hydro_opt.files.schedule_file.settings import read_settings, with_percent
from hydro_opt.files.table.grid import END, START, Row, Table, words
from hydro_opt.network.operation import Action
from hydro_opt.problem.problem import Problem
from hydro_opt.study.faults import listed

_LINK = {"link", "pump", "valve", "id", "name", "element", "asset", "pumpe", "pompe", "bomba"}
_STATUS = {"status", "state", "action", "event", "command"}
_SETTING = {"setting", "speed", "value"}


def setting_columns(headings: Sequence[str]) -> tuple[list[int], list[int]]:
    """Return the columns that say on or off, and those with a speed or a setting."""
    said = [words(heading) for heading in headings]
    settings = [c for c, own in enumerate(said) if own & _SETTING and not own & (START | END)]
    statuses = [
        column
        for column, own in enumerate(said)
        if column not in settings
        and (own >= {"on", "off"} or (own & _STATUS and not own & {"time", "date", *START, *END}))
    ]
    return statuses, settings


def link_column(row: Row, following: Row, taken: Sequence[int], names: LinkNames) -> int | None:
    """Return the column of ids, if a row is the heading of a list."""
    found = [c for c, cell in enumerate(row.cells) if words(cell) & _LINK and c not in taken]
    link = min(found, key=lambda c: not names.is_scheduled(following.cell(c)), default=None)
    # "Pump 1" above ones and zeros heads a table's column, not a column of ids.
    if link is None or (
        names.candidates(row.cell(link)) and not names.is_scheduled(following.cell(link))
    ):
        return None
    return link


def read_links(table: Table, column: int, names: LinkNames) -> list[str]:
    """Return each row's link. An empty cell repeats the one above."""
    links: list[str] = []
    for row in table.rows:
        try:
            cell = row.cell(column)
            links.append(links[-1] if links and not cell else names.find(cell))
        except ValueError as error:
            raise table.error(row, str(error)) from None
    return links


def read_actions(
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
    by_value = read_settings(table, values, links, problem, zero_closes=False)
    return [
        second if first.opens and value else first
        for first, second, value in zip(by_state, by_value, values, strict=True)
    ]


def with_absent(
    table: Table, links: list[str], problem: Problem, notes: list[str]
) -> tuple[str, ...]:
    """Return a list's links, and after them the scheduled ones that it leaves off."""
    absent = [decision.link for decision in problem.decisions if decision.link not in links]
    if absent:
        notes.append(f"{table.source} has no run for {listed(absent)}: taken as off throughout.")
    return tuple(dict.fromkeys([*links, *absent]))
