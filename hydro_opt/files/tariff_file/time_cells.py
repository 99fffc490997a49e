"""A tariff's columns of times and dates, read in the light of the whole column."""

import datetime
import re

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.numbers import read_numbers
from hydro_opt.files.table.stamps import Stamp, parse_times, readings, serial_stamp
from hydro_opt.files.tariff_file.bare_times import seconds_in_unit
from hydro_opt.network.operation import DAY, HOUR

_ORDER = "--day-first or --month-first, or tariff.day_first in the study"
_NUMERIC_CLOCK = re.compile(r"(\d\d?)[.,]?(00|15|30|45)|0")


def read_column(
    table: Table, column: int, dated: bool = False, fill_down: bool = False
) -> list[tuple[Stamp, ...]]:
    """Return each cell's stamp, or the two of its interval. `dated`: days have their own column."""
    cells = table.column(column)
    parsed = [parse_times(cell) for cell in cells]
    bare = ["" if stamps else cell for cell, stamps in zip(cells, parsed, strict=True)]
    numbers = read_numbers(table, bare)
    size = seconds_in_unit(table, column, [n for n in numbers if n is not None], dated)
    as_clock = size == HOUR and all(_NUMERIC_CLOCK.fullmatch(cell) for cell in bare if cell)
    if size == HOUR and not as_clock:
        _check_decimals(table, bare)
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
