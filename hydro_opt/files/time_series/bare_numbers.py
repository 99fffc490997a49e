"""What bare numbers mean as times and as lengths of time.

`clock_unit` serves a series on the clock or the calendar, such as a tariff, which reads the same
for any horizon. `elapsed_unit` and `length_unit` serve times that must fit one horizon, such as a
schedule's, and let its length decide what the heading leaves open.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import PERIOD, TIME, Table, words
from hydro_opt.files.table.numbers import read_numbers
from hydro_opt.files.table.stamps import Stamp, parse_times, serial_stamp
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.clock import parse_duration

COUNTER = frozenset({"period", "step", "timestep", "interval", "slot"})
_SECOND_WORDS = {"s", "sec", "secs", "second", "seconds"}
_MINUTE_WORDS = {"min", "mins", "minute", "minutes"}
_HOUR_WORDS = {"h", "hr", "hrs", "hour", "hours"}
_UNIT_WORDS = (
    (1, _SECOND_WORDS),
    (60, _MINUTE_WORDS),
    (HOUR, _HOUR_WORDS),
    (DAY, {"days"}),
)
_HOUR_OF_DAY = _HOUR_WORDS | {"he", "stunde", "heure", "hora", "ora", "uur"}
# The length of a period, by how many there are in a day of 23, 24 or 25 hours.
_PERIODS = {
    hours * HOUR // length: length
    for length in (HOUR, 1800, 900, 600, 300)
    for hours in (23, 24, 25)
}
_NUMERIC_CLOCK = re.compile(r"(\d\d?)[.,]?(00|15|30|45)|0")
_LATEST = 31 * DAY

Numbers = Sequence[tuple[str, float]]


@dataclass(frozen=True)
class TimeUnit:
    """The seconds in 1, counted from `first`. With `packed`, the last two digits are minutes.

    With `calendar` times are rounded to the minute, and a large number is a date. Without it, a
    cell may spell out a length of time, such as `90 min`.
    """

    name: str
    size: int
    first: int = 0
    packed: bool = False
    calendar: bool = False

    def stamp(self, cell: str, number: float | None) -> Stamp | None:
        """Return the time in a cell that has no time of day. `number` is its value, if any."""
        if number is None:
            seconds = None if self.calendar else parse_duration(cell)
            return None if seconds is None else Stamp(seconds)
        if self.calendar and (date := numbered_date(cell, number if self.size > 1 else None)):
            return date
        if number < 0 or (self.calendar and number * self.size > _LATEST):
            return None
        if self.packed:
            # On the calendar, 7.30 and 0730 may stand in one column.
            size = _H_MM.size if self.calendar and not cell.isdecimal() else self.size
            hours, minutes = divmod(round(number * size / 60), 100)
            return Stamp(hours * HOUR + minutes * 60)
        precision = 60 if self.calendar else 1
        return Stamp(round((number - self.first) * self.size / precision) * precision)


SECONDS = TimeUnit("seconds", 1)
DAYS = TimeUnit("fractions of a day", DAY)
_MINUTES = TimeUnit("minutes", 60)
_HOURS = TimeUnit("hours", HOUR)
_HHMM = TimeUnit("hours and minutes, HHMM", 60, packed=True)
_H_MM = TimeUnit("hours and minutes, H.MM", 6000, packed=True)
_BY_SIZE = {unit.size: unit for unit in (SECONDS, _MINUTES, _HOURS, DAYS)}


def named_unit(said: set[str]) -> int | None:
    """Return the seconds in the unit that the words of a heading name."""
    return next((size for size, names in _UNIT_WORDS if said & names), None)


def cell_numbers(table: Table, column: int) -> list[float | None]:
    """Return the value of each cell of a column that is a bare number."""
    return read_numbers(table, ["" if parse_times(cell) else cell for cell in table.column(column)])


def bare_cells(table: Table, columns: Iterable[int]) -> Numbers:
    """Return those cells of some columns that are bare numbers, with their values."""
    return [
        (cell, number)
        for column in columns
        for cell, number in zip(table.column(column), cell_numbers(table, column), strict=True)
        if number is not None
    ]


def numbered_date(cell: str, number: float | None) -> Stamp | None:
    """Read `20260115`, a spreadsheet's count of days or Unix time as a date."""
    if re.fullmatch(r"20\d{6}", cell) and (stamps := parse_times(f"{cell} 0:00")):
        return stamps[0]
    return None if number is None else serial_stamp(number)


def clock_unit(table: Table, column: int, dated: bool) -> TimeUnit:
    """Return the unit of times on the clock. `dated` says that another column has their days."""
    size = _clock_size(table, column, [number for _, number in bare_cells(table, [column])], dated)
    if size == HOUR:
        bare = ["" if parse_times(cell) else cell for cell in table.column(column)]
        if all(_NUMERIC_CLOCK.fullmatch(cell) for cell in bare if cell):
            return replace(_HHMM, calendar=True)
        _check_decimals(table, bare)
    return replace(_BY_SIZE.get(size) or _period_unit(size, 0), calendar=True)


def _clock_size(table: Table, column: int, numbers: list[float], dated: bool) -> int:
    """Return the seconds in a bare number. It counts hours unless something says otherwise."""
    said, largest = words(table.headings[column]), max(numbers, default=0)
    fractions = any(number % 1 for number in numbers)
    if said & _SECOND_WORDS and largest <= _LATEST:
        return 1
    if stated := re.search(r"(\d+)[ -]?min", table.headings[column].lower()):
        # Under `time (15 min)`, numbers that go up by one count such periods.
        size, count = 60 * int(stated[1]), len(set(numbers))
        if count * size == DAY and largest in (count - 1, count):
            return size
    if (said & _MINUTE_WORDS or said - TIME == {"m"}) and not said & PERIOD:
        return 60
    if (largest <= 1 and fractions) or (fractions and said - TIME in ({"d"}, {"days"})):
        return DAY
    if not numbers or fractions or largest > max(_PERIODS):
        return 60 if said & _MINUTE_WORDS else HOUR
    in_hours = bool(said & _HOUR_OF_DAY) and not said & {"half", "quarter"}
    in_periods = bool(said & PERIOD) and not in_hours
    count = int(largest) + (min(numbers) == 0)
    length = _PERIODS.get(count) or _PERIODS.get(int(largest))
    # A few numbers, such as 0, 7 and 48, do not number the periods of a day.
    if length == HOUR or 2 * len(set(numbers)) < count:
        length = HOUR if largest <= 25 and length else None
    if length and (length == HOUR or in_periods or (dated and not in_hours)):
        return length
    if in_periods or (length and (dated or not in_hours)):
        raise InputError(
            f"{table.source}: the numbers {min(numbers):g} to {largest:g} in column "
            f"{table.headings[column] or column + 1!r} may be hours or shorter periods. Head it "
            "'hour' for hours, or 'period' for all the periods of a day, or write times "
            "such as 07:30."
        )
    return HOUR


def _check_decimals(table: Table, cells: list[str]) -> None:
    """Refuse times such as 6.50, unless the other rows show that they are decimal hours."""
    found = [re.fullmatch(r"\d\d?(?:[.,]([0-5]\d))?", cell or "0") for cell in cells]
    parts = [(match[1] or "00") if match else "" for match in found]
    half_hourly = len(cells) >= 48 and set(parts) == {"00", "50"}
    if all(parts) and not half_hourly:
        for row, cell, part in zip(table.rows, cells, parts, strict=True):
            if part != "00":
                cause = f"{cell!r} may be hours and minutes, or decimal hours. Write it like 7:30."
                raise table.error(row, cause)


def elapsed_unit(source: str, heading: str, cells: Numbers, horizon: int, dated: bool) -> TimeUnit:
    """Return the unit of times: by their form, their heading, or else what fits the horizon."""
    said, numbers = words(heading), [number for _, number in cells]
    named, largest = named_unit(said), max(numbers, default=0)
    if periods := _periods(source, heading, numbers, DAY if dated else horizon):
        return periods
    if written := _by_form(said, cells):
        return written
    if largest * HOUR > horizon > HOUR and largest >= 100 and _may_be_hhmm(numbers):
        round_hhmm = all(number % 100 % 15 == 0 for number in numbers)
        if named is None and largest * 60 > horizon:
            return _HHMM
        if named is None and round_hhmm == all(number % 15 == 0 for number in numbers):
            raise _unclear(source, heading, largest, "minutes or HHMM")
        if named in (None, HOUR):
            return _HHMM if round_hhmm else _BY_SIZE[named or 60]
    if named:
        return _BY_SIZE[named]
    if largest * DAY <= max(horizon, DAY) and any(number % 1 for number in numbers):
        return DAYS
    if largest * 60 <= horizon / 4 or largest <= 24:
        return _HOURS
    return _MINUTES if largest * 60 <= horizon else SECONDS


def length_unit(
    source: str, heading: str, cells: Numbers, horizon: int, starts: TimeUnit | None
) -> TimeUnit:
    """Return the unit of lengths. `starts` is that of the starts, if they are bare numbers too."""
    said, numbers = words(heading), [number for _, number in cells]
    largest = max(numbers, default=0)
    if written := _by_form(said, cells):
        return written
    if named := named_unit(said):
        return _BY_SIZE[named]
    if starts in (SECONDS, _MINUTES, DAYS) and largest * starts.size <= max(horizon, DAY):
        return starts
    if starts and starts not in (*_BY_SIZE.values(), _HHMM, _H_MM):
        raise _unclear(source, heading, largest, "periods, hours or minutes")
    if starts == _HHMM and largest >= 100 and _may_be_hhmm(numbers):
        raise _unclear(source, heading, largest, "minutes or HHMM")
    if largest < 1 and any(round(number, 3) != number for number in numbers):
        raise _unclear(source, heading, largest, "hours or a fraction of a day")
    if largest <= 24:
        return _HOURS
    if largest * HOUR <= horizon:
        raise _unclear(source, heading, largest, "hours or minutes")
    return _MINUTES if largest * 60 <= horizon else SECONDS


def _by_form(said: set[str], cells: Numbers) -> TimeUnit | None:
    """Return the unit of `0630` or `6.30`, which nobody writes for a count."""
    named, numbers = named_unit(said), [number for _, number in cells]
    padded = any(re.fullmatch(r"0\d{3}", cell) for cell, _ in cells)
    if (padded or "hhmm" in said) and named in (None, HOUR) and _may_be_hhmm(numbers):
        return _HHMM
    quarters = all(re.fullmatch(r"\d\d?([.,](00|15|30|45))?", cell) for cell, _ in cells)
    return _H_MM if quarters and not named and any(number % 1 for number in numbers) else None


def _may_be_hhmm(numbers: list[float]) -> bool:
    return all(number % 1 == 0 and number % 100 < 60 and number <= 2400 for number in numbers)


def _periods(source: str, heading: str, numbers: list[float], span: int) -> TimeUnit | None:
    """Return the unit of numbered periods: the length in their heading, or parts of a span."""
    said, counts = words(heading), sorted(set(numbers))
    if not said & COUNTER or len(counts) < 2 or counts[0] not in (0, 1):
        return None
    first, count = int(counts[0]), len(counts)
    stated = re.search(r"\d[\d.]* ?(min|h)", heading.lower().replace("-", " "))
    if counts != list(range(first, first + count)) or (named_unit(said) and not stated):
        return None
    # A count from 0 may have one more row, which closes the span.
    parts = [part for part in (count, count - (first == 0)) if span % (part * 60) == 0]
    if stated:
        size = parse_duration(stated[0])
    elif 24 in (count, counts[-1]):
        size = HOUR
    else:
        size = span // parts[0] if parts and span <= parts[0] * HOUR else None
    if not size:
        raise InputError(
            f"{source}, column {heading!r}: the length of its {count} periods is not plain. "
            "Put it in the heading, such as 'period (30 min)', or write times such as 7:30."
        )
    return _period_unit(size, first)


def _period_unit(size: int, first: int) -> TimeUnit:
    return TimeUnit(f"periods of {size / 60:g} minutes", size, first)


def _unclear(source: str, heading: str, number: float, meanings: str) -> InputError:
    return InputError(
        f"{source}, column {heading!r}: {number:g} may be {meanings}. "
        "Put the unit in the heading, such as '(min)', or write times such as 7:30."
    )
