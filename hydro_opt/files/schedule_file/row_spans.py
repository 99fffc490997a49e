"""The stretch of time for which each row of a table holds."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.runs import past_the_horizon
from hydro_opt.files.schedule_file.time_columns import Edge, note_unused, sort_columns
from hydro_opt.files.schedule_file.times import Times, read_times, with_lengths
from hydro_opt.files.table.grid import END, START, Table, words
from hydro_opt.network.operation import DAY
from hydro_opt.problem.policies.schedule import Span
from hydro_opt.problem.problem import Problem
from hydro_opt.study.clock import show_clock

# From this many evenly spaced rows on, they are a series of intervals and not a few switches.
SERIES = 12


def read_row_times(
    table: Table, columns: list[int], read: Iterable[int | None], problem: Problem, notes: list[str]
) -> tuple[Times, list[Edge]]:
    """Read the columns of times, and note those of the table that neither these nor `read` hold."""
    edges, length, others = sort_columns(table, columns)
    times = read_times(table, edges, problem, notes)
    for column in others:
        again = read_times(table, [Edge(column)], problem, []).rows
        if len({(a[0] - b[0]) % DAY for a, b in zip(times.rows, again, strict=True)}) > 1:
            raise InputError(
                f"{table.source}, column {table.headings[column]!r}: its times do not follow those "
                f"of {table.headings[edges[0].time]!r}. Head it 'end' or 'duration', or delete it."
            )
    if length is not None:
        times = with_lengths(table, times, length, problem, notes)
    used = {column for edge in edges for column in (edge.time, edge.date)}
    note_unused(table, {*read, *used, length}, notes)
    return times, edges


def are_ends(heading: str, times: Sequence[int], problem: Problem) -> bool:
    """Whether single times end their rows' intervals, by their heading or as 1:00 to 24:00 do."""
    said = words(heading)
    if said & (START | END):
        return not said & START
    ordered = sorted(set(times))
    series = len(ordered) >= SERIES and _steps(ordered) == {ordered[0]}
    return series and ordered[-1] in (DAY, problem.duration)


def own_spans(
    table: Table, times: Times, clock: bool, problem: Problem, notes: list[str]
) -> list[Span | None]:
    """Return the stretches of rows that each have a start and an end."""
    spans = [(start, end) for start, end in times.rows]
    covered = sum(end - start + DAY * (end < start) for start, end in spans)
    if covered < min(DAY if clock else problem.duration, problem.duration):
        notes.append(f"Between and after the rows of {table.source}, its links are off.")
    return list(spans)


def spans_until(
    table: Table, ends: list[int], clock: bool, problem: Problem, notes: list[str]
) -> list[Span | None]:
    """Return the stretches of rows that each hold since the one before."""
    notes.append(f"In {table.source} each time is taken as the end of its interval.")
    if max(ends) < DAY and (clock or max(ends) < problem.duration):
        ends = [end or DAY for end in ends]
    ordered = sorted(set(ends) - {0}) or [0]
    steps = _steps(ordered)
    if len(ordered) > 2 and len(steps) == 1 and ordered[0] > min(steps):
        raise _begins_late(table, ends.index(ordered[0]), ordered[0] - min(steps))
    if ordered[-1] < (DAY if clock else problem.duration):
        notes.append(f"After {show_clock(ordered[-1])} the links of {table.source} are off.")
    before = {end: start for start, end in pairwise([0, *ordered])}
    return [(before[end], end) if end else None for end in ends]


def spans_from(
    table: Table, starts: list[int], clock: bool, problem: Problem, notes: list[str]
) -> list[Span | None]:
    """Return the stretches of rows that each hold until the next, or None for a closing row."""
    cycle = DAY if clock else problem.duration
    ordered = sorted(set(starts))
    steps = _steps(ordered)
    series = len(steps) == 1 and len(ordered) >= SERIES
    if series and ordered[-1] + min(steps) < cycle and not clock:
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


def check_beginning(table: Table, starts: list[int]) -> None:
    """Refuse elapsed times that leave the first part of the horizon unsaid."""
    if (first := min(starts)) > 0:
        raise _begins_late(table, starts.index(first), first)


def _begins_late(table: Table, index: int, time: int) -> InputError:
    return table.error(
        table.rows[index],
        f"the table begins at {show_clock(time)}, and does not say what runs before. Add rows "
        "from the model's start, or give times of day a start, no dates, and the heading 'clock'.",
    )


def _steps(ordered: list[int]) -> set[int]:
    return {later - earlier for earlier, later in pairwise(ordered)}
