"""A tariff's columns of times and dates, read in the light of the whole column."""

import datetime
import re

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.headings import words
from hydro_opt.files.table.numbers import read_numbers
from hydro_opt.files.table.stamps import Stamp, parse_times, readings, serial_stamp
from hydro_opt.network.operation import DAY, HOUR

_ORDER = "--day-first or --month-first, or tariff.day_first in the study"
_NUMERIC_CLOCK = re.compile(r"(\d\d?)[.,]?(00|15|30|45)|0")


def read_column(table: Table, column: int, fill_down: bool = False) -> list[tuple[Stamp, ...]]:
    """Return each cell's stamp, or the two of its interval."""
    cells = table.column(column)
    parsed = [parse_times(cell) for cell in cells]
    bare = ["" if stamps else cell for cell, stamps in zip(cells, parsed, strict=True)]
    numbers = read_numbers(table, bare)
    size = _unit([number for number in numbers if number is not None], table.headings[column])
    as_clock = size == HOUR and all(_NUMERIC_CLOCK.fullmatch(cell) for cell in bare if cell)
    for index, (row, cell, number) in enumerate(zip(table.rows, cells, numbers, strict=True)):
        if parsed[index]:
            continue
        if fill_down and index and not cell:
            parsed[index] = parsed[index - 1]
        elif re.fullmatch(r"20\d{6}", cell) and (stamps := parse_times(f"{cell} 0:00")):
            parsed[index] = stamps
        elif number is not None and size > 1 and (serial := serial_stamp(number)):
            parsed[index] = (serial,)
        elif as_clock and (clock := _NUMERIC_CLOCK.fullmatch(cell)):
            parsed[index] = (Stamp(int(clock[1] or 0) * HOUR + int(clock[2] or 0) * 60),)
        elif number is not None and 0 <= number * size <= 31 * DAY:
            parsed[index] = (Stamp(round(number * size / 60) * 60),)
        else:
            raise table.error(row, f"{cell!r} is not a time such as 07:30 or 15/01/2026 07:30.")
    return parsed


def _unit(numbers: list[float], heading: str) -> int:
    """Return the seconds in a bare number: an hour, unless the heading or the numbers say not."""
    said, largest = words(heading), max(numbers, default=0)
    if said & {"s", "sec", "seconds"} and largest <= 31 * DAY:
        return 1
    if said & {"min", "minute", "minutes"}:
        return 60
    if largest <= 1 and any(number % 1 for number in numbers):
        return DAY
    if largest in (48, 96) and not said & {"hour", "hours"}:
        return DAY // int(largest)
    return HOUR


def settle_day_first(
    table: Table,
    stamps: list[Stamp],
    stated: bool | None,
    wanted: datetime.date | None,
    notes: list[str],
) -> bool:
    """Return whether dates have the day first: as stated, as they show, or as `wanted` implies."""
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
