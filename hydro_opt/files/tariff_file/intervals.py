"""From a tariff table's cells of dates and times to intervals on the model's clock."""

import datetime
import re
import zoneinfo
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Row, Table
from hydro_opt.files.table.headings import words
from hydro_opt.files.table.numbers import read_numbers
from hydro_opt.files.table.stamps import Stamp, parse_times, readings, serial_stamp
from hydro_opt.files.tariff_file.clock_change import repeated_hour, skipped_hour
from hydro_opt.files.tariff_file.layout import Layout
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.clock import parse_clock
from hydro_opt.study.tables import PriceKeys

_ORDER = "--day-first or --month-first, or tariff.day_first in the study"
_UNIX_EPOCH = datetime.date(1970, 1, 1).toordinal() * DAY


@dataclass(frozen=True)
class Interval:
    """A row's price and its time: seconds from midnight, plus a day's ordinal in a dated file."""

    start: int
    end: int
    price: float | None
    row: Row


def read_intervals(
    layout: Layout,
    prices: list[float | None],
    keys: PriceKeys,
    date: datetime.date | None,
    notes: list[str],
) -> tuple[list[Interval], bool]:
    """Return the rows' intervals in order of time, and whether they have dates."""
    table = layout.table
    column = layout.end if layout.start is None else layout.start
    assert column is not None
    cells = _column(table, column)
    firsts = [stamps[0] for stamps in cells]
    lasts = [stamps[1] for stamps in cells if len(stamps) == 2]
    if layout.end not in (None, column):
        lasts = [stamps[0] for stamps in _column(table, layout.end)]
    if 0 < len(lasts) < len(firsts):
        row = next(row for row, stamps in zip(table.rows, cells, strict=True) if len(stamps) == 1)
        raise table.error(row, "it has no end time, as the other rows do.")
    if layout.date is not None:
        days = _column(table, layout.date, fill_down=True)
        firsts = [
            replace(s, dates=s.dates or d[0].dates) for s, d in zip(firsts, days, strict=True)
        ]
    dated = any(stamp.dates for stamp in firsts)
    day_first = _day_first(table, [*firsts, *lasts], keys.day_first, date, notes)
    starts = [
        _moment(table, *pair, day_first, dated) for pair in zip(table.rows, firsts, strict=True)
    ]
    if lasts:
        ends = [
            _end(start, _moment(table, row, last, day_first, bool(last.dates)), bool(last.dates))
            for row, start, last in zip(table.rows, starts, lasts, strict=True)
        ]
    else:
        starts, ends = _implied(layout, firsts, starts, notes)
    intervals = [Interval(*parts) for parts in zip(starts, ends, prices, table.rows, strict=True)]
    for interval in intervals:
        if interval.end < interval.start:
            raise table.error(interval.row, "it ends before it starts.")
    utc = bool(words(table.headings[column]) & {"utc", "gmt"})
    offsets = [0 if utc and stamp.offset is None else stamp.offset for stamp in firsts]
    if keys.time_zone and dated:
        zone = zoneinfo.ZoneInfo(keys.time_zone)
        intervals = [_local(*pair, zone) for pair in zip(intervals, offsets, strict=True)]
    elif all(offset == 0 for offset in offsets):
        notes.append(
            f"{table.source} is in UTC, and its times are taken as the model's clock. If that "
            'shows local time, give a dated file and tariff.time_zone, such as "Europe/Paris".'
        )
    lasting = (interval for interval in intervals if interval.start < interval.end)
    return sorted(lasting, key=lambda interval: interval.start), dated


def _column(table: Table, column: int, fill_down: bool = False) -> list[tuple[Stamp, ...]]:
    """Read a column of times. Bare numbers are read in the light of the whole column."""
    cells = table.column(column)
    parsed = [parse_times(cell) for cell in cells]
    bare = ["" if stamps else cell for cell, stamps in zip(cells, parsed, strict=True)]
    numbers = read_numbers(table, bare) if any(bare) else []
    known = [number for number in numbers if number is not None]
    written = [cell for cell in bare if cell]
    size = HOUR
    if all(0 <= number <= 1 for number in known) and any(number % 1 for number in known):
        size = DAY
    elif max(known, default=0) in (48, 96) and "hour" not in words(table.headings[column]):
        size = DAY // int(max(known))
    as_clock = all(
        re.fullmatch(r"\d\d?[.,](00|15|30|45)|\d{1,2}(00|15|30|45)|0", c) for c in written
    )
    for index, row in enumerate(table.rows):
        if parsed[index]:
            continue
        cell, number = cells[index], numbers[index] if numbers else None
        if fill_down and index and not cell:
            parsed[index] = parsed[index - 1]
        elif re.fullmatch(r"20\d{6}", cell) and (stamps := parse_times(f"{cell} 0:00")):
            parsed[index] = stamps
        elif number is not None and (serial := serial_stamp(number)):
            parsed[index] = (serial,)
        elif as_clock and cell:
            clock = re.sub(r"[.,]?(\d\d)$", r":\1", cell)
            parsed[index] = (Stamp(parse_clock(clock)),)
        elif number is not None and 0 <= number * size <= 31 * DAY:
            parsed[index] = (Stamp(round(number * size / 60) * 60),)
        else:
            raise table.error(row, f"{cell!r} is not a time such as 07:30 or 15/01/2026 07:30.")
    return parsed


def _day_first(
    table: Table,
    stamps: list[Stamp],
    stated: bool | None,
    wanted: datetime.date | None,
    notes: list[str],
) -> bool:
    if stated is not None:
        return stated
    possible = readings(stamps)
    if len(possible) == 2 and wanted is not None:
        possible = [way for way in possible if any(s.date(way) == wanted for s in stamps)]
        return possible[0] if possible else True
    if len(possible) == 1:
        return possible[0]
    days = {stamp.dates for stamp in stamps if stamp.dates}
    if possible and len(days) == 1:
        first, second = days.pop()
        notes.append(
            f"The date in {table.source} is taken as {first}, not {second}; the prices are the "
            f"same either way. To settle it, give {_ORDER}."
        )
        return True
    raise InputError(f"{table.source} does not show whether day or month is first. Give {_ORDER}.")


def _moment(table: Table, row: Row, stamp: Stamp, day_first: bool, dated: bool) -> int:
    date = stamp.date(day_first)
    if dated and date is None:
        order = "day" if day_first else "month"
        raise table.error(row, f"it has no date that can be read {order} first.")
    return (stamp.seconds or 0) + (date.toordinal() * DAY if date else 0)


def _end(start: int, end: int, dated: bool) -> int:
    """Place an end after its start. `06:59` and `06:59:59` mean up to 07:00."""
    if end % 900 in (840, 899) and end - start not in range(1, 61):
        end += -end % 900
    if not dated and start > 366 * DAY:
        end += start - start % DAY
    if start - HOUR < end <= start and repeated_hour(start):
        return end + HOUR
    return end + DAY if end <= start and not dated else end


def _implied(
    layout: Layout, stamps: list[Stamp], times: list[int], notes: list[str]
) -> tuple[list[int], list[int]]:
    """Give starts and ends to rows that have one time each.

    Evenly spaced rows last one step, so that a missing row shows as a gap. Rows that only list
    the changes of price last until the next.
    """
    clocks = sorted({stamp.seconds or 0 for stamp in stamps})
    step = _even_step(clocks)
    counted = step is not None and clocks[0] == step and clocks[-1] >= DAY
    if layout.start is None or counted:
        notes.append(f"In {layout.table.source} each time is taken as the end of its interval.")
        step = step or _even_step(sorted(set(times)))
        if step is None:
            raise InputError(f"{layout.table.source} has uneven end times, and no start times.")
        times = [time - step for time in times]
    days: dict[int, list[int]] = defaultdict(list)
    for index, (stamp, time) in enumerate(zip(stamps, times, strict=True)):
        # The 25th hour of a long day still belongs to that day.
        days[(time - (stamp.seconds or 0) + HOUR) // DAY if stamp.dates else 0].append(index)
    starts, lengths = list(times), {}
    for day, rows in days.items():
        own = _even_step(sorted({times[index] for index in rows})) or step
        if day and own:
            for index, time in zip(
                rows, _on_the_clock(day, [times[i] for i in rows], own), strict=True
            ):
                starts[index], lengths[index] = time, own
        elif own:
            lengths |= dict.fromkeys(rows, own)
    ordered = sorted(set(starts))
    dated = 0 not in days
    closing = len(ordered) > 1 and not dated and ordered[0] == 0 and ordered[-1] % DAY == 0
    last = ordered[-1] - ordered[-1] % DAY + DAY + (0 if dated else ordered[0])
    following = dict(pairwise([*ordered, last]))
    ends = [s + lengths[i] if i in lengths else following[s] for i, s in enumerate(starts)]
    # A last row at 24:00 only closes the day.
    return starts, [
        s if closing and s == ordered[-1] else e for s, e in zip(starts, ends, strict=True)
    ]


def _even_step(times: list[int]) -> int | None:
    """Return the step of sorted times that are mostly an hour or less apart, and evenly."""
    steps = Counter(later - earlier for earlier, later in pairwise(times))
    if len(times) < 6:
        return None
    step, count = steps.most_common(1)[0]
    return step if step <= HOUR and count >= 0.7 * (len(times) - 1) and step == min(steps) else None


def _on_the_clock(day: int, times: list[int], step: int) -> list[int]:
    """Move to the clock the rows that number the 23 or 25 hours of a day straight through."""
    change = day * DAY + 2 * HOUR
    if len(set(times)) * step == max(times) + step - day * DAY:
        if len(times) * step == 23 * HOUR and skipped_hour(change):
            return [time + HOUR * (time >= change) for time in times]
        if len(times) * step == 25 * HOUR and repeated_hour(change):
            return [time - HOUR * (time >= change + HOUR) for time in times]
    return times


def _local(interval: Interval, offset: int | None, zone: zoneinfo.ZoneInfo) -> Interval:
    if offset is None:
        return interval
    utc = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
    utc += datetime.timedelta(seconds=interval.start - offset - _UNIX_EPOCH)
    shift = int((utc.astimezone(zone).utcoffset() or datetime.timedelta()).total_seconds()) - offset
    return replace(interval, start=interval.start + shift, end=interval.end + shift)
