"""The kinds of value that a study's keys take, each with a refusal that shows a right one."""

import datetime
import math
import numbers
import os
import re
import zoneinfo
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from hydro_opt.network.operation import DAY
from hydro_opt.study.clock import (
    DASH,
    WEEKDAYS,
    parse_clock,
    parse_duration,
    parse_window,
    show_clock,
)
from hydro_opt.study.faults import nearest
from hydro_opt.study.quantities import find_price_unit, split_quantity

LONGEST_HORIZON = datetime.timedelta(days=31)
_LARGEST = 1e12
_LARGEST_FACTOR = 20
FASTEST = 3.0
ProfileValue = float | tuple[float, ...] | Path


def _refusal(value: object, wanted: str) -> ValueError:
    shown = str(value).lower() if isinstance(value, bool) else repr(value)[:60]
    return ValueError(f"must be {wanted}, not {shown}.")


def _number(value: object, wanted: str = "a number", low: float = -_LARGEST) -> float:
    if isinstance(value, str):
        wanted += ", without quotes"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise _refusal(value, wanted)
    if value < low or not value <= _LARGEST or math.isnan(value):
        raise _refusal(value, wanted)
    return float(value)


def _amount(value: object) -> float:
    return _number(value, "a number from 0 up", low=0)


def read_share(value: object) -> float:
    """Read 0.2, "0.2" or "20 %" as a share below 1, or raise ValueError."""
    wanted = 'a share from 0 to below 1, such as 0.2 or "20 %"'
    if isinstance(value, str) and re.fullmatch(r"(?:±|\+/?-)?\s*[\d.,]+\s*%?", value.strip()):
        number, percent = split_quantity(value.strip().lstrip("±+/-"))
        share = number / 100 if percent else number
    else:
        share = _number(value, wanted)
    if not 0 <= share < 1:
        raise _refusal(value, wanted)
    return share


def _count(value: object) -> int:
    wanted = "a whole number from 0 up"
    if not (number := _number(value, wanted, low=0)).is_integer():
        raise _refusal(value, wanted)
    return int(number)


def _flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise _refusal(value, "true or false, without quotes")
    return value


def _name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise _refusal(value, "a name in quotes")
    return str(value)


def _duration(value: object) -> datetime.timedelta:
    seconds = None
    if isinstance(value, datetime.timedelta):
        seconds = round(value.total_seconds())
    elif isinstance(value, str | int | datetime.time):
        seconds = parse_duration(str(value))
    if seconds is None or seconds < 0:
        raise _refusal(value, 'a length of time with its unit, such as "24h", "90 min" or "1:30"')
    if seconds > LONGEST_HORIZON.total_seconds():
        raise _refusal(value, f"at most {LONGEST_HORIZON.days} days")
    return datetime.timedelta(seconds=seconds)


def _step(value: object) -> datetime.timedelta:
    if not (length := _duration(value)):
        raise _refusal(value, "longer than 0")
    return length


def _date(value: object) -> datetime.date:
    try:
        return datetime.date.fromisoformat(re.sub(r"[ T]00:00:00$", "", str(value).strip()))
    except ValueError:
        raise _refusal(str(value), "a day written year first, such as 2026-01-15") from None


def _instant(value: object) -> datetime.datetime | int:
    """Read a date and time, or else seconds since midnight, on the model's clock."""
    text = str(value).strip()
    if text.lower() == "now":
        return datetime.datetime.now().replace(microsecond=0)
    if not isinstance(value, bool | float) and (seconds := parse_clock(text)) is not None:
        return seconds
    with suppress(ValueError):
        if re.match(r"[12]\d{3}-\d\d-\d\d[ T]\d", text):
            return datetime.datetime.fromisoformat(text).replace(microsecond=0)
    raise _refusal(text, 'a time such as "12:00" or "2026-01-15 12:00"')


def _on(value: object) -> bool:
    """Control systems and tables write 1 and 0."""
    if not isinstance(value, numbers.Real | np.bool_) or value not in (0, 1):
        raise _refusal(value, "true or false, without quotes")
    return bool(value)


def _held(value: object) -> float | str:
    return "open" if str(value).strip().lower() == "open" else _quantity(value)


def _factor(value: object) -> float:
    wanted = "a factor above 0, such as 1.1"
    if not 0 < (factor := _number(value, wanted)) <= _LARGEST_FACTOR:
        raise _refusal(value, f"{wanted}, and at most {_LARGEST_FACTOR}")
    return factor


def _quantity(value: object) -> float | str:
    if isinstance(value, str):
        number, unit = split_quantity(value)
        return value.strip() if unit else number
    return _number(value, 'a number, or one with a unit such as "30 m"')


def _final(value: object) -> float | str:
    words = ("initial", "baseline", "free")
    if isinstance(value, str) and not re.search(r"\d", value):
        if value.strip().lower() in words:
            return value.strip().lower()
        raise ValueError(f"{value!r} is neither a level nor a known word. {nearest(value, words)}")
    return _quantity(value)


def _entries(value: object) -> list[object]:
    """Return the entries of a list, or a lone value as a list of one."""
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        return list(value)
    return [value]


def _setting(value: object) -> tuple[float | str, float | str]:
    ends = [_quantity(end) for end in _entries(value)]
    if len(ends) not in (1, 2):
        raise _refusal(value, "one value, or a range as [low, high]")
    return ends[0], ends[-1]


def _bounds(value: object) -> tuple[object, object]:
    ends = [_optional(_quantity)(end) for end in _entries(value)]
    if len(ends) not in (1, 2):
        raise _refusal(value, 'one value, or a range as [low, high], with "none" for an open end')
    return ends[0], ends[-1]


def _speed(value: object) -> tuple[float, float]:
    wanted = f"a relative speed above 0 and at most {FASTEST:g}, or a range such as [0.7, 1.0]"
    ends = [_number(end, wanted) for end in _entries(value)]
    if len(ends) not in (1, 2) or not 0 < ends[0] <= ends[-1] <= FASTEST:
        raise _refusal(value, wanted)
    return ends[0], ends[-1]


def _window(value: object) -> str:
    if not isinstance(value, str) or parse_window(value) is None:
        raise _refusal(value, 'a window of clock time, such as "08:00-12:00" or "22:00-06:00"')
    return value


def _clock(value: object) -> str:
    text = value.strftime("%H:%M") if isinstance(value, datetime.time) else value
    seconds = parse_clock(text) if isinstance(text, str) else None
    if seconds is None or seconds % 60 or seconds > DAY:
        raise _refusal(value, 'a list of clock times, such as ["07:00", "23:00"]')
    return show_clock(seconds % DAY)


def _band_count(value: object) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not 0 < int(value) <= 24
    ):
        raise _refusal(value, "a whole number from 1 to 24")
    return int(value)


def _days(value: object) -> tuple[str, ...]:
    groups = {"all": "mon-sun", "weekday": "mon-fri", "weekend": "sat-sun"}
    days: list[str] = []
    for entry in _entries(value):
        text = str(entry).strip().lower()
        ends = [end.strip() for end in re.split(DASH, groups.get(text.removesuffix("s"), text))]
        found = [
            number
            for end in ends
            for number, day in enumerate(WEEKDAYS)
            if len(end) > 2 and day.lower().startswith(end)
        ]
        if len(found) != len(ends) or len(ends) > 2:
            raise _refusal(entry, '"all", "weekdays", "weekends", or days such as "mon-thu"')
        count = (found[-1] - found[0]) % 7 + 1
        days += [WEEKDAYS[(found[0] + later) % 7] for later in range(count)]
    return tuple(day for day in WEEKDAYS if day in days)


def _hourly(value: object) -> tuple[float, ...]:
    prices = tuple(_number(price, "a list of numbers") for price in _entries(value))
    if len(prices) != 24:
        raise ValueError(f"needs 24 prices, one for each hour from 00:00, but has {len(prices)}.")
    return prices


def _path(value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or not (text := os.fspath(value)):
        raise _refusal(value, "the path of a file, in quotes")
    if re.search(r"[\0-\x1f]", text):
        raise ValueError("a backslash in double quotes is an escape. Use / or single quotes.")
    return Path(text)


def _profile(value: object) -> ProfileValue:
    wanted = "a number, a list of 24 numbers by the hour from 00:00, or a file"
    if isinstance(value, str | os.PathLike):
        if re.fullmatch(r"[\d.,]+\s*(\S*/\S*h)?", str(value).strip()):
            raise _refusal(value, f"{wanted}. Write a number without quotes, and its unit as unit")
        return _path(value)
    if isinstance(value, numbers.Real):
        return _number(value, wanted)
    if len(hourly := tuple(_number(each, wanted) for each in _entries(value))) != 24:
        raise ValueError(f"needs 24 values, one for each hour from 00:00, but has {len(hourly)}.")
    return hourly


def _price_unit(value: object) -> str:
    wanted = 'a unit such as "kWh", "MWh", "EUR/MWh", "p/kWh" or "cents/kWh"'
    unit = find_price_unit(str(value))
    if not isinstance(value, str) or not (unit.energy or unit.hundredths):
        raise _refusal(value, wanted)
    money = re.sub(r"(?i)(/|per)?\s*[km]wh|currency", "", value).strip()
    if money and not unit.money and not re.fullmatch("[A-Z]{3}", money):
        raise _refusal(value, wanted)
    return value


def _time_zone(value: object) -> str:
    try:
        return zoneinfo.ZoneInfo(str(value)).key
    except (KeyError, ValueError, OSError):
        raise _refusal(value, 'a time zone such as "Europe/Paris"') from None


def _bypass(value: object) -> str | Literal[False]:
    return False if value is False else _name(value)


def _by_id(value: object) -> dict[str, object]:
    if not isinstance(value, Mapping):
        raise _refusal(value, "a table for each element, such as [pumps.id.P1]")
    return {str(name): keys for name, keys in value.items()}


def _named(value: Any) -> dict[str, object]:  # noqa: ANN401
    if not hasattr(value, "items"):  # a pandas Series will do
        raise _refusal(value, "a table of values by id")
    return {str(name): entry for name, entry in value.items()}


def _optional(read: Callable[[object], object]) -> Callable[[object], object]:
    """Let None, or "none" since TOML has no None, stand for no value."""

    def read_optional(value: object) -> object:
        absent = value is None or (isinstance(value, str) and value.strip().lower() == "none")
        return None if absent else read(value)

    return read_optional


def _each(read: Callable[[object], object]) -> Callable[[Any], object]:
    return lambda value: tuple(read(entry) for entry in _entries(value))


def _some(read: Callable[[object], object], wanted: str) -> Callable[[object], object]:
    def read_some(value: object) -> object:
        if not (entries := _each(read)(value)):
            raise _refusal(value, wanted)
        return entries

    return _optional(read_some)


ById = BeforeValidator(_by_id)
Named = BeforeValidator(_named)
Listed = BeforeValidator(_optional(_each(lambda entry: entry)))
Number = Annotated[float, BeforeValidator(_number)]
OptionalNumber = Annotated[float | None, BeforeValidator(_optional(_number))]
Amount = Annotated[float, BeforeValidator(_amount)]
OptionalAmount = Annotated[float | None, BeforeValidator(_optional(_amount))]
Factor = Annotated[float, BeforeValidator(_factor)]
Share = Annotated[float, BeforeValidator(read_share)]
Count = Annotated[int | None, BeforeValidator(_optional(_count))]
Flag = Annotated[bool, BeforeValidator(_flag)]
On = Annotated[bool | None, BeforeValidator(_optional(_on))]
Held = Annotated[float | str | None, BeforeValidator(_optional(_held))]
OptionalFlag = Annotated[bool | None, BeforeValidator(_optional(_flag))]
Name = Annotated[str | None, BeforeValidator(_optional(_name))]
Names = Annotated[tuple[str, ...], BeforeValidator(_each(_name))]
OptionalNames = Annotated[tuple[str, ...] | None, BeforeValidator(_optional(_each(_name)))]
Duration = Annotated[datetime.timedelta, BeforeValidator(_duration)]
Step = Annotated[datetime.timedelta, BeforeValidator(_step)]
OptionalStep = Annotated[datetime.timedelta | None, BeforeValidator(_optional(_step))]
Instant = Annotated[datetime.datetime | int | None, BeforeValidator(_optional(_instant))]
Periods = Annotated[
    tuple[datetime.timedelta, ...] | None,
    BeforeValidator(_some(_step, 'a list of lengths, such as ["7h", "17h"]')),
]
Date = Annotated[datetime.date | None, BeforeValidator(_optional(_date))]
Quantity = Annotated[float | str | None, BeforeValidator(_optional(_quantity))]
Quantities = Annotated[
    tuple[float | str, ...] | None,
    BeforeValidator(_some(_quantity, "a list of numbers, such as [0, 40, 75]")),
]
Ends = tuple[float | str | None, float | str | None]
Bounds = Annotated[Ends | None, BeforeValidator(_optional(_bounds))]
Final = Annotated[float | str, BeforeValidator(_final)]
Setting = Annotated[tuple[float | str, float | str] | None, BeforeValidator(_optional(_setting))]
Speed = Annotated[tuple[float, float] | None, BeforeValidator(_optional(_speed))]
Clocks = Annotated[tuple[str, ...], BeforeValidator(_each(_clock))]
BandCount = Annotated[int, BeforeValidator(_band_count)]
Window = Annotated[str, BeforeValidator(_window)]
Windows = Annotated[tuple[str, ...], BeforeValidator(_each(_window))]
Days = Annotated[tuple[str, ...], BeforeValidator(_days)]
Hourly = Annotated[tuple[float, ...] | None, BeforeValidator(_optional(_hourly))]
Profile = Annotated[ProfileValue | None, BeforeValidator(_optional(_profile))]
File = Annotated[Path | None, BeforeValidator(_optional(_path))]
UnitName = Annotated[str | None, BeforeValidator(_optional(_price_unit))]
TimeZone = Annotated[str | None, BeforeValidator(_optional(_time_zone))]
Bypass = Annotated[str | Literal[False] | None, BeforeValidator(_optional(_bypass))]
