"""What bare numbers mean as times and as lengths of time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import words
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.clock import parse_duration

COUNTER = frozenset({"period", "step", "timestep", "interval", "slot"})
_UNIT_WORDS = (
    (1, {"s", "sec", "secs", "second", "seconds"}),
    (60, {"min", "mins", "minute", "minutes"}),
    (HOUR, {"h", "hr", "hrs", "hour", "hours"}),
    (DAY, {"days"}),
)


@dataclass(frozen=True)
class Unit:
    """The seconds in 1, counted from `first`. With `packed`, the last two digits are minutes."""

    name: str
    size: int
    first: int = 0
    packed: bool = False

    def seconds(self, number: float) -> int:
        """Return the time that a number stands for."""
        if self.packed:
            hours, minutes = divmod(round(number * self.size / 60), 100)
            return hours * HOUR + minutes * 60
        return round((number - self.first) * self.size)


SECONDS = Unit("seconds", 1)
DAYS = Unit("fractions of a day", DAY)
_MINUTES = Unit("minutes", 60)
_HOURS = Unit("hours", HOUR)
_HHMM = Unit("hours and minutes, HHMM", 60, packed=True)
_H_MM = Unit("hours and minutes, H.MM", 6000, packed=True)
_BY_SIZE = {unit.size: unit for unit in (SECONDS, _MINUTES, _HOURS, DAYS)}

Numbers = Sequence[tuple[str, float]]


def named_unit(said: set[str]) -> int | None:
    """Return the seconds in the unit that the words of a heading name."""
    return next((size for size, names in _UNIT_WORDS if said & names), None)


def time_unit(source: str, heading: str, cells: Numbers, horizon: int, dated: bool) -> Unit:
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
    source: str, heading: str, cells: Numbers, horizon: int, starts: Unit | None
) -> Unit:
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


def _by_form(said: set[str], cells: Numbers) -> Unit | None:
    """Return the unit of `0630` or `6.30`, which nobody writes for a count."""
    named, numbers = named_unit(said), [number for _, number in cells]
    padded = any(re.fullmatch(r"0\d{3}", cell) for cell, _ in cells)
    if (padded or "hhmm" in said) and named in (None, HOUR) and _may_be_hhmm(numbers):
        return _HHMM
    quarters = all(re.fullmatch(r"\d\d?([.,](00|15|30|45))?", cell) for cell, _ in cells)
    return _H_MM if quarters and not named and any(number % 1 for number in numbers) else None


def _may_be_hhmm(numbers: list[float]) -> bool:
    return all(number % 1 == 0 and number % 100 < 60 and number <= 2400 for number in numbers)


def _periods(source: str, heading: str, numbers: list[float], span: int) -> Unit | None:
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
    return Unit(f"periods of {size / 60:g} minutes", size, first)


def _unclear(source: str, heading: str, number: float, meanings: str) -> InputError:
    return InputError(
        f"{source}, column {heading!r}: {number:g} may be {meanings}. "
        "Put the unit in the heading, such as '(min)', or write times such as 7:30."
    )
