"""How long each row of a table holds, also on the days when clocks change.

Rows may have a start and an end, or one time each. Evenly spaced rows then last one step, so that
a missing row shows as a gap. Rows that only list the changes of a value last until the next.
"""

import datetime
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Generic, TypeVar

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Row, Table
from hydro_opt.files.table.stamps import Stamp
from hydro_opt.files.time_series.bare_numbers import clock_unit
from hydro_opt.files.time_series.columns import TimeColumns, heads_starts
from hydro_opt.files.time_series.times import (
    FIRST_DATED,
    SeriesOptions,
    date_of,
    has_dates,
    in_seconds,
    read_stamps,
    settle_day_first,
    zone_shifts,
)
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.clock import show_clock
from hydro_opt.study.tariff import CalendarPeriod

V = TypeVar("V")
_FEWEST_EVEN_ROWS = 6
_EVEN_SHARE = 0.7
# In Europe, North America, Australia and New Zealand, clocks change on the Sunday in one of these
# weeks. Each is given by its month and its first day.
_FORWARD = ((3, 25), (3, 8), (10, 1), (9, 24))
_BACK = ((10, 25), (11, 1), (4, 1))


@dataclass(frozen=True)
class RowInterval(Generic[V]):
    """What a row says, and from when to when.

    `implied` says that the row has one time, and its length follows from the other rows.
    """

    start: int
    end: int
    value: V
    row: Row
    implied: bool = False


# A number over a stretch of time. None is a missing one.
ValueInterval = RowInterval[float | None]


@dataclass(frozen=True)
class TimeSeries:
    """A column of numbers on the clock or the calendar, whatever the horizon.

    `values` were read from `column`, in the order of the rows. `intervals` are in order of time.
    `details` say how the column was chosen and read. Of a long table only the first and last days
    have been read, and `around` reads those of a horizon too.
    """

    table: Table
    columns: TimeColumns
    column: int
    options: SeriesOptions
    values: Sequence[float | None]
    intervals: list[ValueInterval]
    dated: bool
    notes: tuple[str, ...] = ()
    details: tuple[str, ...] = ()
    around: "Callable[[CalendarPeriod], TimeSeries] | None" = None


def read_series(
    table: Table,
    columns: TimeColumns,
    column: int,
    values: Sequence[float | None],
    options: SeriesOptions,
    date: datetime.date | None,
    partial: bool = False,
) -> TimeSeries:
    """Give each row's value its stretch of time. A `date` may show whether days come first.

    A `partial` series may cover part of a day, so even a few evenly spaced rows last one step each.
    """
    notes: list[str] = []
    units = [clock_unit(table, each, columns.date is not None) for each in columns.times]
    stamps = read_stamps(table, columns, units)
    single = [row for row, own in zip(table.rows, stamps, strict=True) if len(own) == 1]
    if 0 < len(single) < len(stamps):
        raise table.error(single[0], "it has no end time, as the other rows do.")
    times = in_seconds(table, stamps, settle_day_first(table, stamps, options, date, notes))
    starts, implied = [own[0] for own in times], bool(single)
    if max(starts) == DAY and (not implied or (min(starts) > HOUR and columns.start is not None)):
        starts = [start % DAY for start in starts]
    if implied:
        firsts = [own[0] for own in stamps]
        starts, ends = _implied_spans(table, columns, firsts, starts, options, notes)
    else:
        for row, own in zip(table.rows, stamps, strict=True):
            if own[0].dates and own[0].seconds > 2 * DAY:
                raise table.error(row, f"{show_clock(own[0].seconds)} is not a time of day.")
        rows = zip(starts, times, stamps, strict=True)
        ends = [_end(start, own[-1], bool(stamp[-1].dates)) for start, own, stamp in rows]
    shifts = zone_shifts(table, columns, stamps, starts, options, notes)
    intervals = []
    for start, end, shift, value, row in zip(starts, ends, shifts, values, table.rows, strict=True):
        if end < start:
            raise table.error(row, "it ends before it starts.")
        if start < end:
            intervals.append(RowInterval(start + shift, end + shift, value, row, implied))
    intervals.sort(key=lambda interval: interval.start)
    if partial and implied and intervals:
        last = intervals[-1]
        if step := _exact_step(intervals):
            intervals = [replace(each, end=each.start + step) for each in intervals]
            notes = [note for note in notes if note != _changes_note(table, options)]
        elif last.end - last.start > HOUR:
            held = f"row {last.row.number} holds until {show_clock(last.end % DAY)}"
            notes.append(f"In {table.source} the {options.noun} of {held}.")
    return TimeSeries(
        table, columns, column, options, values, intervals, has_dates(stamps), tuple(notes)
    )


def first_overlap(
    intervals: Iterable[RowInterval[V]],
) -> tuple[RowInterval[V], RowInterval[V]] | None:
    """Return the first two of some sorted intervals that share any time."""
    return next((pair for pair in pairwise(intervals) if pair[1].start < pair[0].end), None)


def steps_between(times: Iterable[int]) -> Counter[int]:
    """Count the steps from each of some times to the next."""
    return Counter(later - earlier for earlier, later in pairwise(times))


def until_next(starts: Sequence[int], last: int) -> list[int]:
    """Return the ends of rows that each hold until the next one starts, and the last to `last`."""
    following = dict(pairwise([*sorted(set(starts)), last]))
    return [following[start] for start in starts]


def since_previous(ends: Sequence[int], first: int) -> list[int]:
    """Return the starts of rows that each hold since the one before, and the first from `first`."""
    previous = {end: start for start, end in pairwise([first, *sorted(set(ends))])}
    return [previous[end] for end in ends]


def ends_note(table: Table) -> str:
    """Return the note that single times were taken to close their rows."""
    return f"In {table.source} each time is taken as the end of its interval."


def _changes_note(table: Table, options: SeriesOptions) -> str:
    return (
        f"{table.source} is taken as a list of changes: each {options.noun} holds until the next "
        "row. If rows are missing, add them."
    )


def _end(start: int, end: int, dated: bool) -> int:
    """Place an end after its start. `06:59` and `06:59:59` mean up to 07:00."""
    if end % 900 in (840, 899) and end - start not in range(1, 61):
        end += -end % 900
    if start - HOUR < end <= start and repeated_hour(start):
        return end + HOUR
    if end > start or dated:
        return end
    return end + DAY * (1 if start < FIRST_DATED else (start - end) // DAY + 1)


def _implied_spans(
    table: Table,
    columns: TimeColumns,
    stamps: list[Stamp],
    times: list[int],
    options: SeriesOptions,
    notes: list[str],
) -> tuple[list[int], list[int]]:
    """Return each row's start and end. A last row that only closes the day is empty."""
    dated = any(stamp.dates for stamp in stamps)
    clocks = sorted({stamp.seconds for stamp in stamps})
    step = _even_step(clocks)
    if step and _lists_changes(clocks, step):
        step = None
        notes.append(_changes_note(table, options))
    from_one = clocks[0] == step and (clocks[-1] >= DAY or _short_day(times, step))
    closed = _midnights_closing(times, step) if step else times
    to_midnight = min(closed) % DAY == step and max(closed) % DAY == 0
    headed_start = columns.start is not None and heads_starts(table.headings[columns.start])
    if to_midnight and closed != times and columns.start is not None:
        # Only the order of the rows hints at end times, and rows may come in any order.
        to_midnight = False
        if not headed_start:
            notes.append(
                f"{table.source} lists 00:00 last. Each time is taken as the start of its "
                "interval. If they are its ends, head them 'end'."
            )
    if columns.start is None or from_one or (to_midnight and not headed_start):
        times = closed if to_midnight else times
        advice = "" if columns.start is None or from_one else " If not, head the times 'start'."
        notes.append(ends_note(table) + advice)
        if step is None and dated:
            raise InputError(f"{table.source} has uneven end times, and no start times.")
        if step is None:
            ends = [time or DAY for time in times]
            starts = [start % DAY for start in since_previous(ends, max(ends))]
            return starts, [e + DAY * (e <= s) for s, e in zip(starts, ends, strict=True)]
        times = [time - step if dated else (time or DAY) - step for time in times]
    starts, lengths = _by_day(stamps, times, step)
    ordered = sorted(set(starts))
    last = (ordered[-1] // DAY + 1) * DAY + (0 if dated else ordered[0])
    rows = zip(starts, lengths, until_next(starts, last), strict=True)
    ends = [start + length if length else following for start, length, following in rows]
    if not dated and ordered[0] == 0 < ordered[-1] and ordered[-1] % DAY == 0:
        ends = [s if s == ordered[-1] else e for s, e in zip(starts, ends, strict=True)]
    elif len(starts) > 2 and table.rows[0].cells == table.rows[-1].cells:
        ends[-1] = starts[-1]
    return starts, ends


def _lists_changes(clocks: list[int], step: int) -> bool:
    """Whether a few rows, though mostly a step apart, are far from being a row for each step."""
    longest = max(steps_between(clocks))
    return len(clocks) * step <= DAY // 2 and longest > 2 * step


def _midnights_closing(times: list[int], step: int) -> list[int]:
    """Read as 24:00 each 00:00 that comes straight after the last step of the same day."""
    return times[:1] + [
        time + DAY * (time % DAY == 0 and before - time == DAY - step)
        for before, time in pairwise(times)
    ]


def _short_day(times: list[int], step: int) -> bool:
    """Whether the rows are just the 23 hours of a day on which clocks go forward."""
    return len(times) * step == 23 * HOUR and skipped_hour(min(times) - step + 2 * HOUR)


def _by_day(
    stamps: list[Stamp], times: list[int], step: int | None
) -> tuple[list[int], list[int | None]]:
    """Return each row's start, and its day's step. Markets have changed step between days."""
    days: dict[int, list[int]] = defaultdict(list)
    for index, (stamp, time) in enumerate(zip(stamps, times, strict=True)):
        # Count from the stamp's own midnight: a 25th hour still belongs to its day.
        midnight = time - stamp.seconds + HOUR if stamp.seconds else time
        days[midnight // DAY if stamp.dates else 0].append(index)
    starts = list(times)
    lengths: list[int | None] = [None] * len(times)
    for day, rows in days.items():
        own = [times[index] for index in rows]
        clocks = sorted(set(own))
        length = _even_step(clocks)
        if length := step if length is None or _lists_changes(clocks, length) else length:
            for index, time in zip(rows, _on_the_clock(day, own, length), strict=True):
                starts[index], lengths[index] = time, length
    return starts, lengths


def _even_step(times: list[int]) -> int | None:
    """Return the step of sorted times that are mostly evenly spaced, an hour or less apart."""
    if len(times) < _FEWEST_EVEN_ROWS:
        return None
    steps = steps_between(times)
    step = min(steps)
    return step if step <= HOUR and steps[step] >= _EVEN_SHARE * steps.total() else None


def _on_the_clock(day: int, times: list[int], step: int) -> list[int]:
    """Move to the clock the rows that number the 23 or 25 hours of a day straight through."""
    change = _change_time(day, step)
    if len(set(times)) * step == len(times) * step == max(times) + step - day * DAY:
        if len(times) * step == 23 * HOUR and skipped_hour(change):
            return [time + HOUR * (time >= change) for time in times]
        if len(times) * step == 25 * HOUR and repeated_hour(change):
            return [time - HOUR * (time >= change + HOUR) for time in times]
    return times


def _exact_step(intervals: list[ValueInterval]) -> int | None:
    """Return the step of rows that are all evenly spaced. They may run through midnight."""
    if len(intervals) < 3:
        return None
    steps = steps_between(each.start for each in intervals)
    if len(steps) == 1:
        return min(steps)
    written = [each.start for each in sorted(intervals, key=lambda each: each.row.number)]
    around = {step % DAY for step in steps_between(written)}
    return min(steps) if intervals[-1].start < DAY and around == {min(steps)} else None


def join_repeated_hour(
    intervals: list[ValueInterval],
) -> tuple[list[ValueInterval], list[tuple[ValueInterval, ValueInterval]]]:
    """Give the rows that come twice as clocks go back their mean. Also return the pairs joined."""
    kept, pairs = intervals[:1], []
    for interval in intervals[1:]:
        before = kept[-1]
        if interval.start == before.start and repeated_hour(interval.start):
            both = [each.value for each in (before, interval) if each.value is not None]
            kept[-1] = replace(before, value=sum(both) / len(both) if both else None)
            pairs.append((before, interval))
        else:
            kept.append(interval)
    return kept, pairs


def skipped_hour(time: int) -> bool:
    """Whether clocks may jump over this time."""
    return _changes(time, _FORWARD)


def repeated_hour(time: int) -> bool:
    """Whether clocks may show this time twice."""
    return _changes(time, _BACK)


def _change_time(day: int, step: int) -> int:
    """Return the time at which clocks change on such a day, in a market with this step."""
    # Europe's half-hourly markets are Britain's and Ireland's, where clocks change at 01:00.
    british = step == HOUR // 2 and _changes(day * DAY + HOUR, (_FORWARD[0], _BACK[0]))
    return day * DAY + (HOUR if british else 2 * HOUR)


def _changes(time: int, weeks: tuple[tuple[int, int], ...]) -> bool:
    if time < FIRST_DATED or not HOUR <= time % DAY < 4 * HOUR:
        return False
    date = date_of(time)
    in_week = any(date.month == month and 0 <= date.day - day < 7 for month, day in weeks)
    return in_week and date.isoweekday() == 7
