"""From the rows of a schedule to runs that fit the horizon and do not overlap."""

from dataclasses import dataclass, replace

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Row, Table
from hydro_opt.network.operation import DAY, Action
from hydro_opt.problem.policies.schedule import Run, Span
from hydro_opt.problem.problem import Problem
from hydro_opt.study.clock import every_day, show_clock

_ADVICE = "Set horizon.duration in the study, or shorten the schedule."


@dataclass(frozen=True)
class Entry:
    """What one row says of one link. An end before the start is past midnight."""

    row: Row
    start: int
    end: int
    action: Action


def runs_of(table: Table, entries: list[Entry], clock: bool, problem: Problem) -> list[Run]:
    """Return the runs, link by link in order of time, with equal neighbours joined."""
    by_link: dict[str, list[tuple[Span, Entry]]] = {}
    for entry in entries:
        spans = _spans(table, entry, clock, problem)
        by_link.setdefault(entry.action.link, []).extend((span, entry) for span in spans)
    runs: list[Run] = []
    for link, placed in by_link.items():
        reached, previous = 0, table.rows[0]
        for (start, end), entry in sorted(placed, key=lambda pair: pair[0]):
            if start < reached:
                at = problem.network.times.clock(start) if clock else show_clock(start)
                raise table.error(entry.row, f"{link} overlaps row {previous.number} at {at}.")
            reached, previous = end, entry.row
            if not entry.action.opens:
                continue
            run = Run(link, start, end, entry.action.setting)
            if runs and runs[-1] == replace(run, start=runs[-1].start, end=start):
                run = replace(runs.pop(), end=end)
            runs.append(run)
    return runs


def _spans(table: Table, entry: Entry, clock: bool, problem: Problem) -> list[Span]:
    start, end, duration = entry.start, entry.end, problem.duration
    if start == end:
        if not entry.action.opens:
            return []
        raise table.error(
            entry.row,
            f"it starts and ends at {show_clock(start)}. Write 0:00 to 24:00 for a whole day, "
            "or leave out a run that does not happen.",
        )
    if clock and end > start + DAY:
        raise table.error(entry.row, "it lasts more than a day. Give dates, or elapsed times.")
    if clock and start <= DAY < end:
        end -= DAY
    spans = [(start, end)] if start < end else [(0, end), (start, DAY)]
    if clock:
        spans = every_day(spans, problem.network.times.start_clock, duration)
        if not spans and entry.action.opens:
            raise table.error(entry.row, f"{show_clock(start)} is outside the horizon. {_ADVICE}")
        return spans
    if end <= start and (start > DAY or duration > DAY):
        if start - end >= DAY or (end and start > DAY):
            raise table.error(entry.row, "it ends before it starts.")
        spans = [(start, end + DAY)]
    if (last := spans[-1][1]) > duration:
        raise past_the_horizon(table, entry.row, last, problem)
    return [(first, last) for first, last in spans if first < last]


def past_the_horizon(table: Table, row: Row, time: int, problem: Problem) -> InputError:
    """Return the error for a row with a time after the end of the horizon."""
    end = show_clock(problem.duration)
    return table.error(row, f"{show_clock(time)} is past the end of the horizon, {end}. {_ADVICE}")
