"""What a cell of a table of scenarios means, or the argument that stands in for it."""

import datetime
import math
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from hydro_opt.batches.scenario import FILE_COLUMNS, InputSource
from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import cell_text
from hydro_opt.files.table.numbers import bare_number
from hydro_opt.files.table.stamps import Stamp, parse_times, serial_stamp
from hydro_opt.study.faults import StudyError
from hydro_opt.study.schema import Study

_LARGEST = 2**62


class CellReader:
    """Reads cells whose paths are relative to `folder`. A fault raises `InputError`."""

    def __init__(self, folder: Path, day_first: bool | None = None) -> None:
        self._folder, self._day_first = folder, day_first
        self._objects: dict[tuple[str, int], InputSource] = {}

    def settle_dates(self, cells: Iterable[object]) -> None:
        """Take the order of day and month from a column, if some date there shows it."""
        stamps = [stamp for cell in cells if not is_empty(cell) and (stamp := _stamp(cell))]
        orders = [way for way in (True, False) if all(stamp.date(way) for stamp in stamps)]
        if len(orders) == 1:
            self._day_first = orders[0]

    def read(self, column: str, cell: object) -> object:
        """Return the value of a cell that is not empty."""
        if column in FILE_COLUMNS:
            return self._source(column, cell)
        if column == "date":
            return self.date(cell)
        text = cell_text(cell)
        if column in ("name", "method"):
            return text if isinstance(cell, str) else str(cell)
        if column in ("seed", "work_limit"):
            return _whole(text, lowest=int(column == "work_limit"))
        if column == "time_limit":
            return _seconds(text)
        return _demand(column.removeprefix("demand_"), text)

    def date(self, cell: object) -> datetime.date:
        """Return the day that a cell names."""
        stamp, text = _stamp(cell), cell_text(cell)
        dates = set(filter(None, stamp.dates)) if stamp else set()
        if stamp and self._day_first is not None and (date := stamp.date(self._day_first)):
            return date
        if len(dates) == 1:
            return dates.pop()
        if dates:
            raise InputError(
                f"{text!r} may have the day or the month first. Write it as YYYY-MM-DD, or give "
                "--day-first or --month-first."
            )
        raise InputError(f"{text!r} is not a date, such as 2026-01-31.")

    def _source(self, column: str, cell: object) -> InputSource:
        if isinstance(cell, str | os.PathLike):
            text = os.fspath(cell)
            if "\0" in text:
                raise InputError(f"{text!r} is not a path.")
            path = self._folder / os.path.expanduser(text)
            if not os.path.exists(path):
                path = self._folder / text.replace("\\", "/")
            named = column == "network" and re.fullmatch(r"[\w-]+", text)
            return InputSource.of_path(text, text if named and not os.path.isfile(path) else path)
        if column != "network" and not (column == "study" and isinstance(cell, Study)):
            raise InputError(f"it must be a path, not a {type(cell).__name__}.")
        number = 1 + sum(kind == column for kind, _ in self._objects)
        source = InputSource(f"object {id(cell)}", f"{column} {number}", cell)
        return self._objects.setdefault((column, id(cell)), source)


def is_empty(cell: object) -> bool:
    """Whether a cell is blank, or holds what pandas puts in a blank one."""
    if isinstance(cell, str):
        return not cell.strip()
    missing = type(cell).__name__ in ("NoneType", "NAType", "NaTType")
    return missing or (isinstance(cell, float) and math.isnan(cell))


def _stamp(cell: object) -> Stamp | None:
    text = cell_text(cell)
    with suppress(ValueError):
        return Stamp(0, (datetime.date.fromisoformat(text),) * 2)
    stamps = (serial_stamp(int(text)),) if text.isdecimal() else parse_times(text)
    stamp = stamps[0] if len(stamps) == 1 else None
    return stamp if stamp and stamp.dates and not stamp.seconds else None


def number_in(text: str, may_be_thousands: bool = False) -> float:
    """Return a number with either decimal mark, or NaN."""
    digits = bare_number(text) or ""
    if may_be_thousands and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
        raise InputError(f"the mark in {text!r} may be decimal or not. Write it without the mark.")
    try:
        return float(digits.replace(",", "."))
    except ValueError:
        return math.nan


def _whole(text: str, lowest: int) -> int:
    number = int(text) if text.isdecimal() else number_in(text, may_be_thousands=True)
    if not lowest <= number <= _LARGEST or number % 1:
        raise InputError(f"{text!r} is not a whole number from {lowest} up.")
    return int(number)


def _seconds(text: str) -> float:
    seconds = number_in(text.removesuffix("s").strip(), may_be_thousands=True)
    if not seconds > 0:
        raise InputError(f"{text!r} is not a number of seconds above 0.")
    return seconds


def _demand(key: str, text: str) -> float:
    """Return the factor or the band, checked as the study's key is."""
    number = number_in(text.removesuffix("%").strip())
    number = round(number / 100, 12) if text.endswith("%") else number
    # As a factor, +10% would be read as a tenth of the demand.
    unclear = math.isnan(number) or (key == "factor" and text.startswith("+"))
    if unclear:
        example = "1.1" if key == "factor" else "0.1 for 10 %"
        raise InputError(f"{text!r} is not a {key}, such as {example}.")
    try:
        Study(demand={key: number})
    except StudyError as error:
        raise InputError(f"it {error.faults[0].cause}") from None
    return number
