"""A table's cells of times and dates as seconds, and the time zone that it says they are in.

A time counts from midnight. If it has a date, the day's ordinal in seconds is added to it.
"""

import datetime
import re
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Row, Table, words
from hydro_opt.files.table.stamps import Stamp, parse_times, readings
from hydro_opt.files.time_series.bare_numbers import TimeUnit, cell_numbers, numbered_date
from hydro_opt.files.time_series.columns import TimeColumns
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.study.clock import show_clock

# Times from here on have a date.
FIRST_DATED = 366 * DAY
_UNIX_EPOCH = datetime.date(1970, 1, 1).toordinal() * DAY
_SHIFT = r"([-+\u2212]) ?([01]?\d)(?::?(00|30|45))?(?!\d)"
_UTC = re.compile(
    rf"(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[UG])))(?:utc|gmt)(?![a-z])(?: ?{_SHIFT})?", re.I
)
_ZONE_CELL = re.compile(rf"(?:etc/)?(?:utc|gmt)(?: ?{_SHIFT})?|[-+]\d\d:\d\d", re.I)
_LOCAL = {"local", "bst", "cet", "cest", "eet", "eest", "wet", "est", "edt", "cst", "pst", "aest"}

RowStamps = list[tuple[Stamp, ...]]


@dataclass(frozen=True)
class SeriesOptions:
    """What a kind of file calls its values, and what its user has said about its dates.

    `settings` says how the user can give `day_first`, `time_zone`, `unit`, `column` or `area`, as
    in {"time_zone": "tariff.time_zone"}. Messages advise only those that are listed.
    """

    noun: str = "value"
    plural: str = "values"
    day_first: bool | None = None
    time_zone: str | None = None
    settings: Mapping[str, str] = field(default_factory=dict, hash=False)

    @property
    def one(self) -> str:
        """The noun with its article."""
        return f"{'an' if self.noun[0] in 'aeiou' else 'a'} {self.noun}"


def read_stamps(table: Table, columns: TimeColumns, units: Sequence[TimeUnit]) -> RowStamps:
    """Return each row's start and end, or its one time, with the dates of any column of days.

    `units` are those of the bare numbers in each of `columns.times`.
    """
    rows: RowStamps = [()] * len(table.rows)
    for column, date, unit in zip(
        columns.times, (columns.date, columns.end_date), units, strict=False
    ):
        cells = read_column(table, column, unit)
        if date is not None:
            cells = _on_days(table, cells, date, unit, is_end=column != columns.times[0])
        rows = [before + own for before, own in zip(rows, cells, strict=True)]
    return rows


def read_column(table: Table, column: int, unit: TimeUnit) -> RowStamps:
    """Return each cell's stamp, or the two of its interval."""
    rows: RowStamps = []
    for row, number in zip(table.rows, cell_numbers(table, column), strict=True):
        if stamps := parse_times(cell := row.cell(column)):
            rows.append(stamps)
        elif stamp := unit.stamp(cell, number):
            rows.append((stamp,))
        else:
            raise not_a_time(table, row, cell, unit.calendar)
    return rows


def not_a_time(table: Table, row: Row, cell: str, calendar: bool = True) -> InputError:
    """Return the error for a cell that should hold a time."""
    example = "07:30 or 15/01/2026 07:30" if calendar else "7:30"
    return table.error(row, f"{cell!r} is not a time such as {example}.")


def _on_days(
    table: Table, cells: RowStamps, column: int, unit: TimeUnit, is_end: bool
) -> RowStamps:
    """Give times the dates in a column. An empty cell repeats the one above, except for an end."""
    rows: RowStamps = []
    cell, number = "", None
    for row, (first, *rest), own in zip(
        table.rows, cells, cell_numbers(table, column), strict=True
    ):
        if row.cell(column) or is_end:
            cell, number = row.cell(column), own
        if not first.dates and (cell or not is_end):
            day = next(iter(parse_times(cell)), None) or numbered_date(cell, number)
            # Beside times of day, a count such as the day of the month does no harm.
            counted = unit.calendar and (day is not None or (number is not None and number >= 0))
            if day and day.dates:
                first = replace(first, dates=day.dates)
            elif not counted:
                raise table.error(row, f"{cell!r} is not a date such as 2026-01-15.")
        rows.append((first, *rest))
    return rows


def has_dates(rows: RowStamps) -> bool:
    """Whether any time has a date."""
    return any(stamp.dates for stamps in rows for stamp in stamps)


def day_orders(table: Table, rows: RowStamps) -> list[bool]:
    """Return whether the day may be written first: one answer, or both, with True first."""
    if possible := readings([stamp for stamps in rows for stamp in stamps]):
        return possible
    raise InputError(f"{table.source} mixes dates with the day first and the month first.")


def settle_day_first(
    table: Table,
    rows: RowStamps,
    options: SeriesOptions,
    wanted: datetime.date | None,
    notes: list[str],
) -> bool:
    """Return whether dates have the day first: as stated, as they show, or as `wanted` implies."""
    if options.day_first is not None:
        return options.day_first
    possible = day_orders(table, rows)
    if len(possible) == 1:
        return possible[0]
    dated = [stamp for stamps in rows for stamp in stamps if stamp.dates]
    if wanted is not None:
        return next((way for way in possible if any(s.date(way) == wanted for s in dated)), True)
    setting = options.settings.get("day_first")
    if len({stamp.dates for stamp in dated}) > 1:
        advice = f"Give {setting}." if setting else "Write dates as 2026-01-15."
        raise InputError(f"{table.source} does not show whether day or month is first. {advice}")
    if setting:
        first, second = dated[0].dates
        notes.append(
            RoutineNote(
                f"The date in {table.source} is taken as {first}, not {second}; the "
                f"{options.plural} are the same either way. To settle it, give {setting}."
            )
        )
    return True


def in_seconds(table: Table, rows: RowStamps, day_first: bool) -> list[tuple[int, ...]]:
    """Return each row's times. An end with no date of its own is put on the day of its start."""
    if not has_dates(rows):
        return [tuple(stamp.seconds for stamp in stamps) for stamps in rows]
    counted = []
    for row, stamps in zip(table.rows, rows, strict=True):
        if not stamps[0].dates:
            raise table.error(row, "it has no date, as the other rows do.")
        times = []
        for stamp in stamps:
            if (date := (stamp if stamp.dates else stamps[0]).date(day_first)) is None:
                order = "day" if day_first else "month"
                raise table.error(row, f"it has no date that can be read {order} first.")
            times.append(date.toordinal() * DAY + stamp.seconds)
        counted.append(tuple(times))
    return counted


def zone_shifts(
    table: Table,
    columns: TimeColumns,
    rows: RowStamps,
    starts: Sequence[int],
    options: SeriesOptions,
    notes: list[str],
) -> list[int]:
    """Return the seconds to add to each row to bring it to the time zone of the model's clock."""
    offsets = _utc_offsets(table, columns, [stamps[0] for stamps in rows])
    dated, setting = has_dates(rows), options.settings.get("time_zone")
    if options.time_zone and dated and any(offset is not None for offset in offsets):
        zone = zoneinfo.ZoneInfo(options.time_zone)
        return [
            0 if offset is None else _offset_in(zone, start - offset) - offset
            for start, offset in zip(starts, offsets, strict=True)
        ]
    if options.time_zone:
        lack = "does not say that it is in UTC" if dated else "has no dates"
        notes.append(
            f"{setting or 'The time zone'} had no effect: {table.source} {lack}, so its times are "
            "taken as the model's clock. To convert them, give dated times under a heading such as "
            "'time (UTC)'."
        )
    elif all(offset == 0 for offset in offsets):
        advice = f'give a dated file and {setting}, such as "Europe/Paris"'
        notes.append(
            f"{table.source} is in UTC, and its times are taken as the model's clock."
            + (f" If that shows local time, {advice}." if setting else "")
        )
    return [0] * len(rows)


def _offset_in(zone: zoneinfo.ZoneInfo, time: int) -> int:
    """Return the seconds by which a zone is ahead of UTC at a dated time in UTC."""
    utc = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
    utc += datetime.timedelta(seconds=time - _UNIX_EPOCH)
    return int((utc.astimezone(zone).utcoffset() or datetime.timedelta()).total_seconds())


def _utc_offsets(table: Table, columns: TimeColumns, stamps: list[Stamp]) -> list[int | None]:
    """Return each row's seconds ahead of UTC: by its time, a column, a heading or the title."""
    places = [
        table.headings[c] for c in (columns.start, columns.end, columns.date) if c is not None
    ]
    # In a title, `published 12:45 UTC` says nothing of the rows.
    places.append(re.sub(r"(?i):\d\d ?\(?(utc|gmt)", "", table.titles))
    said = next((text for text in places if _UTC.search(text) or words(text) & _LOCAL), "")
    found = _UTC.search(said)
    local = words(said) & _LOCAL and not (found and found[1])
    overall = _shift(found[0]) if found and not local else None
    offsets = []
    for row, stamp in zip(table.rows, stamps, strict=True):
        zone = next(filter(_ZONE_CELL.fullmatch, row.cells), None)
        stated = overall if zone is None else _shift(zone)
        offsets.append(stated if stamp.offset is None else stamp.offset)
    return offsets


def _shift(zone: str) -> int:
    found = re.search(_SHIFT, zone)
    if found is None:
        return 0
    return (1 if found[1] == "+" else -1) * (int(found[2]) * HOUR + int(found[3] or 0) * 60)


def date_of(time: int) -> datetime.date:
    """Return the day of a dated time."""
    return datetime.date.fromordinal(time // DAY)


def show_time(time: int) -> str:
    """Write a time, with its date if it has one."""
    return show_clock(time) if time < FIRST_DATED else f"{date_of(time)} {show_clock(time % DAY)}"


def between(start: int, end: int) -> str:
    """Write a stretch of time."""
    return f"from {show_time(start)} to {show_time(end)}"
