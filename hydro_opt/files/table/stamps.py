"""Dates, times and intervals in cells."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.clock import DASH, parse_clock, with_both_halves

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR = r"(\d{4}|\d\d(?![:\d]))"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(20\d\d)(\d\d)(\d\d)(?!\d)")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?{_YEAR}")
_DAY_AND_NAME = re.compile(rf"(\d\d?)(?:st|nd|rd|th|\.)?[- ]?{_MONTH}[-, ]*{_YEAR}")
_NAME_AND_DAY = re.compile(rf"{_MONTH} (\d\d?)(?:st|nd|rd|th)?,? {_YEAR}")
_ANY_DATE = re.compile(
    r"'?(?:[a-z]{3,9}\.?,? )??(?:"
    + "|".join(each.pattern for each in (_YEAR_FIRST, _DAY_AND_NAME, _NAME_AND_DAY))
    + rf"|\d\d?[-/.] ?\d\d?[-/.] ?{_YEAR})",
    re.IGNORECASE,
)
_ZONE = re.compile(r" ?\(?(?:(z|utc|gmt)|[cew]es?t|bst|[ecmp][sd]t|ae[sd]t)\)?$")
_OFFSET = re.compile(r"(?<=:\d\d)(?:\.\d+)? ?(?:utc|gmt)?([-+])([01]\d):?(00|30|45)?$")
_DAYS_IN = re.compile(r"(\d{1,2}) days?,? \+?")
_PACKED = r"([01]\d|2[0-4])([0-5]\d)"
_PACKED_INTERVAL = re.compile(rf"^{_PACKED} ?{DASH} ?{_PACKED}$")
# Most long files spell their times so. Reading them in one step only saves time.
_USUAL = re.compile(
    r"(\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4})[ T](\d\d?):([0-5]\d)(?::([0-5]\d))?(Z)?"
)
# Spreadsheets count days from here, and so show 25:00 as a time on a day of 1900.
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)


@dataclass(frozen=True)
class Stamp:
    """A time, with its date if it has one. `offset` is the seconds ahead of UTC, if the cell says.

    `dates` is the day read day first and month first, with None for a reading that is no date.
    It is empty if the cell has no date.
    """

    seconds: int
    dates: tuple[datetime.date | None, ...] = ()
    offset: int | None = None

    def date(self, day_first: bool) -> datetime.date | None:
        """Return the date under one of the two readings."""
        return self.dates[not day_first] if self.dates else None


@lru_cache(maxsize=16_384)
def parse_times(cell: str) -> tuple[Stamp, ...]:
    """Return a cell's one stamp, or the two of an interval, or none. A bare number is none."""
    if usual := _USUAL.fullmatch(cell):
        dates, rest = _dates(usual[1])
        if not rest and any(dates) and all(date.year > 1900 for date in dates if date):
            hours, minutes, seconds = (int(part or 0) for part in usual.groups()[1:4])
            return (Stamp(hours * HOUR + minutes * 60 + seconds, dates, 0 if usual[5] else None),)
    text = with_both_halves(cell).lower().lstrip("'")
    if len(text) > 90 or re.fullmatch(r"[-+]?[\d]*[.,]?\d*", text):
        return ()
    text = _PACKED_INTERVAL.sub(r"\1:\2-\3:\4", text)
    if stamp := _stamp(text, offsets=False):
        return (stamp,)
    dashes = list(re.finditer(rf"{DASH}|/(?=\d{{4}}-)", text))
    # In 2026-01-15T07:00-05:00 the last part is an offset, but in 15/01/2026 07:00-08:00 an end.
    iso = re.match(r"\d{4}-\d\d-\d\d(t\d\d:\d\d| \d\d:\d\d:\d\d)", text)
    if (iso or "+" in text) and (stamp := _stamp(text)):
        return (stamp,)
    for dash in dashes:
        first, last = _stamp(text[: dash.start()].strip()), _stamp(text[dash.end() :].strip())
        if first and last:
            return first, last
    return ()


def _stamp(text: str, offsets: bool = True) -> Stamp | None:
    dates, text = _dates(_WEEKDAY.sub("", text))
    if dates and not any(dates):
        return None
    text = text or ("0:00" if dates else "")
    offset = None
    if zone := _ZONE.search(text):
        text, offset = text[: zone.start()], 0 if zone[1] else None
    elif dates and offsets and (shift := _OFFSET.search(text)):
        text = text[: shift.start()]
        offset = int(f"{shift[1]}1") * (int(shift[2]) * HOUR + int(shift[3] or 0) * 60)
    days = _DAYS_IN.match(text)
    seconds = parse_clock(text[days.end() :] if days else text)
    if seconds is None:
        return None
    seconds += int(days[1]) * DAY if days else 0
    early = next((date for date in dates if date and date.year <= 1900), None)
    if early is not None:
        day = min(date for date in dates if date) - datetime.date(1899, 12, 31)
        return Stamp(seconds + max(0, day.days) * DAY)
    return Stamp(seconds, dates, offset)


def leading_date(cell: str) -> str:
    """Return the beginning of a cell that spells a date, or else nothing."""
    found = _ANY_DATE.match(cell)
    return found[0] if found else ""


@lru_cache(maxsize=1024)
def _dates(text: str) -> tuple[tuple[datetime.date | None, ...], str]:
    """Split the date off the front of a text, under both readings."""
    if found := _YEAR_FIRST.match(text):
        dates = (_date(*(part for part in found.groups() if part)),) * 2
    elif (found := _YEAR_LAST.match(text)) and not re.fullmatch(r"\d\d?\.\d\d\.00", text):
        first, mark, second, year = found.groups()
        day_first = _date(year, second, first)
        dates = (day_first, day_first if mark == "." and day_first else _date(year, first, second))
    elif found := _DAY_AND_NAME.match(text):
        dates = (_date(found[3], str(_MONTHS.index(found[2]) + 1), found[1]),) * 2
    elif found := _NAME_AND_DAY.match(text):
        dates = (_date(found[3], str(_MONTHS.index(found[1]) + 1), found[2]),) * 2
    else:
        return (), text
    return dates, re.sub(r"^(t|,? (at |- )?)", "", text[found.end() :])


def _date(year: str, month: str, day: str) -> datetime.date | None:
    if (year, int(month), int(day)) == ("1900", 1, 0):
        return datetime.date(1899, 12, 31)
    try:
        date = datetime.date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
    except ValueError:
        return None
    return date if 1899 <= date.year < 2200 else None


def readings(stamps: Sequence[Stamp]) -> list[bool]:
    """Return the values of `day_first` that make sense of some stamps, without duplicates.

    Of two readings that are both dates, one that spans fewer days wins.
    """
    dated = {stamp.dates for stamp in stamps if stamp.dates}
    if all(first == second and first for first, second in dated):
        return [True]
    spans = {}
    for day_first in (True, False):
        dates = [date for pair in dated if (date := pair[not day_first])]
        if len(dates) == len(dated):
            spans[day_first] = max(dates) - min(dates)
    return [day_first for day_first, span in spans.items() if span == min(spans.values())]


def serial_stamp(number: float) -> Stamp | None:
    """Read a spreadsheet's count of days, or Unix time, as a date and time."""
    if 30_000 < number < 80_000:
        days, seconds = divmod(round(number * DAY / 60) * 60, DAY)
        return Stamp(seconds, (_SPREADSHEET_EPOCH + datetime.timedelta(days),) * 2)
    if 1e9 < (unix := number / 1000 if number > 1e11 else number) < 5e9:
        days, seconds = divmod(round(unix), DAY)
        return Stamp(seconds, (datetime.date(1970, 1, 1) + datetime.timedelta(days),) * 2, 0)
    return None
