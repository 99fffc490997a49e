"""From a tariff table's cells of dates and times to intervals on the model's clock."""

import datetime
import zoneinfo
from dataclasses import dataclass, replace

from hydro_opt.files.table.grid import Row, Table
from hydro_opt.files.table.stamps import Stamp
from hydro_opt.files.tariff_file.clock_change import repeated_hour
from hydro_opt.files.tariff_file.layout import Layout
from hydro_opt.files.tariff_file.spacing import implied_spans
from hydro_opt.files.tariff_file.time_cells import read_column, settle_day_first
from hydro_opt.files.tariff_file.zones import utc_offsets
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.tables import PriceKeys

_UNIX_EPOCH = datetime.date(1970, 1, 1).toordinal() * DAY


@dataclass(frozen=True)
class Interval:
    """A row's price and its time: seconds from midnight, plus a day's ordinal in a dated file.

    `implied` says that the row has one time, and its length follows from the other rows.
    """

    start: int
    end: int
    price: float | None
    row: Row
    implied: bool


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
    cells = read_column(table, column, dated=layout.date is not None)
    firsts = [stamps[0] for stamps in cells]
    lasts = [stamps[1] for stamps in cells if len(stamps) == 2]
    if layout.end not in (None, column):
        lasts = [stamps[0] for stamps in read_column(table, layout.end, layout.date is not None)]
    if 0 < len(lasts) < len(firsts):
        row = next(row for row, stamps in zip(table.rows, cells, strict=True) if len(stamps) == 1)
        raise table.error(row, "it has no end time, as the other rows do.")
    if layout.date is not None:
        days = read_column(table, layout.date, fill_down=True)
        firsts = [
            replace(s, dates=s.dates or d[0].dates) for s, d in zip(firsts, days, strict=True)
        ]
    dated = any(stamp.dates for stamp in firsts)
    day_first = settle_day_first(table, [*firsts, *lasts], keys.day_first, date, notes)
    starts = [
        _moment(table, *pair, day_first, dated) for pair in zip(table.rows, firsts, strict=True)
    ]
    if max(starts) == DAY and (lasts or (min(starts) > HOUR and layout.start is not None)):
        starts = [start % DAY for start in starts]
    if lasts:
        ends = [
            _end(start, _moment(table, row, last, day_first, bool(last.dates)), bool(last.dates))
            for row, start, last in zip(table.rows, starts, lasts, strict=True)
        ]
    else:
        starts, ends = implied_spans(layout, firsts, starts, notes)
    intervals = [
        Interval(*parts, implied=not lasts)
        for parts in zip(starts, ends, prices, table.rows, strict=True)
    ]
    for interval in intervals:
        if interval.end < interval.start:
            raise table.error(interval.row, "it ends before it starts.")
    offsets = utc_offsets(layout, firsts)
    if keys.time_zone and dated and any(offset is not None for offset in offsets):
        zone = zoneinfo.ZoneInfo(keys.time_zone)
        intervals = [_local(*pair, zone) for pair in zip(intervals, offsets, strict=True)]
    elif keys.time_zone:
        lack = "does not say that it is in UTC" if dated else "has no dates"
        notes.append(
            f"tariff.time_zone had no effect: {table.source} {lack}, so its times are taken as "
            "the model's clock. To convert them, give dated times under a heading such as "
            "'time (UTC)'."
        )
    elif all(offset == 0 for offset in offsets):
        notes.append(
            f"{table.source} is in UTC, and its times are taken as the model's clock. If that "
            'shows local time, give a dated file and tariff.time_zone, such as "Europe/Paris".'
        )
    lasting = (interval for interval in intervals if interval.start < interval.end)
    return sorted(lasting, key=lambda interval: interval.start), dated


def _moment(table: Table, row: Row, stamp: Stamp, day_first: bool, dated: bool) -> int:
    date = stamp.date(day_first)
    if dated and date is None:
        order = "day" if day_first else "month"
        raise table.error(row, f"it has no date that can be read {order} first.")
    return stamp.seconds + (date.toordinal() * DAY if date else 0)


def _end(start: int, end: int, dated: bool) -> int:
    """Place an end after its start. `06:59` and `06:59:59` mean up to 07:00."""
    if end % 900 in (840, 899) and end - start not in range(1, 61):
        end += -end % 900
    if not dated and start > 366 * DAY:
        end += start - start % DAY
    if start - HOUR < end <= start and repeated_hour(start):
        return end + HOUR
    return end + DAY if end <= start and not dated else end


def _local(interval: Interval, offset: int | None, zone: zoneinfo.ZoneInfo) -> Interval:
    if offset is None:
        return interval
    utc = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
    utc += datetime.timedelta(seconds=interval.start - offset - _UNIX_EPOCH)
    shift = int((utc.astimezone(zone).utcoffset() or datetime.timedelta()).total_seconds()) - offset
    return replace(interval, start=interval.start + shift, end=interval.end + shift)
