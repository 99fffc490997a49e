"""Prices by clock time, laid out over a horizon and described in words."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from hydro_opt.network.graph import Pump
from hydro_opt.network.operation import DAY, HOUR, Times
from hydro_opt.problem.billing import Prices
from hydro_opt.problem.policies.schedule import gaps_between, join_spans
from hydro_opt.study.clock import WEEKDAYS, parse_window, show_clock
from hydro_opt.study.faults import listed
from hydro_opt.study.quantities import find_price_unit
from hydro_opt.study.tables import Band, PriceKeys

SOURCES = ("price", "hourly", "bands", "file")
Steps = list[tuple[int, float]]
_MOST_STEPS_SHOWN = 8


@dataclass(frozen=True)
class CalendarPeriod:
    """A horizon on the calendar: its first day if known, its start clock and its length.

    With `weekday_only`, the date was assumed for its day of the week, and its month means nothing.
    """

    date: datetime.date | None
    start_clock: int
    duration: int
    weekday_only: bool = field(default=False, repr=False)


@dataclass(frozen=True)
class ResolvedTariff:
    """Prices over a horizon, where they came from, and what was assumed in reading them."""

    prices: Prices
    origin: str
    notes: tuple[str, ...] = ()


def merged(steps: Iterable[tuple[int, float]]) -> Prices:
    """Make prices from (start, price) steps in order of time, joining equal neighbours."""
    kept = [next(equal) for _, equal in groupby(steps, key=lambda step: step[1])]
    return Prices(tuple(start for start, _ in kept), tuple(price for _, price in kept))


def from_then_on(prices: Prices, elapsed: int) -> Prices:
    """Return the prices of a horizon that begins so much later."""
    later = (
        (start - elapsed, price) for start, price in zip(prices.starts, prices.values, strict=True)
    )
    return merged([(0, float(prices.at(elapsed))), *(step for step in later if step[0] > 0)])


def repeated(steps: Steps, cycle: int, period: CalendarPeriod) -> Prices:
    """Lay over a horizon the sorted steps of a cycle that begins at the first day's midnight."""
    laid = [
        (origin + start, price)
        for origin in range(-period.start_clock - cycle, period.duration, cycle)
        for start, price in steps
    ]
    first = [price for start, price in laid if start <= 0][-1]
    return merged([(0, first), *(step for step in laid if 0 < step[0] < period.duration)])


def model_prices(pump: Pump, times: Times, duration: int) -> Prices:
    """Return the prices that the model's [ENERGY] section gives a pump."""
    if pump.price_pattern is None:
        return Prices((0,), (pump.price,))
    first_change = times.pattern_step - times.pattern_start % times.pattern_step
    starts = (0, *range(first_change, duration, times.pattern_step))
    return merged((start, pump.price * pump.price_pattern.at(start, times)) for start in starts)


def written_quote(keys: PriceKeys, period: CalendarPeriod) -> ResolvedTariff:
    """Return the prices written in the study. ValueError if they need a date that is not given."""
    unit = find_price_unit(keys.unit or "kWh")
    if keys.bands is not None:
        days, origin = [_day_of(keys.bands, day) for day in WEEKDAYS], "the study's bands"
    elif keys.hourly is not None:
        days = [[(hour * HOUR, price) for hour, price in enumerate(keys.hourly)]]
        origin = "the study's hourly prices"
    else:
        days, origin = [[(0, keys.price or 0.0)]], "the study's flat price"
    if any(day != days[0] for day in days):
        if period.date is None:
            raise ValueError("the bands differ from day to day. Give horizon.date or --date.")
        first = period.date.weekday()
        days = days[first:] + days[:first]
        origin += f" from {WEEKDAYS[first]} {period.date}"
    steps = [
        (number * DAY + start, price / unit.divisor)
        for number, day in enumerate(days)
        for start, price in day
    ]
    if keys.unit:
        origin += f", given in {unit}"
    return ResolvedTariff(repeated(steps, len(days) * DAY, period), origin)


def band_faults(bands: Sequence[Band]) -> list[str]:
    """Name each stretch of the week that has no price, or two."""
    days_of: dict[str, list[str]] = {}
    for day in WEEKDAYS:
        spans = [(start, end) for start, end, _ in _bands_on(bands, day)]
        found = [("no band covers", gap) for gap in gaps_between(join_spans(spans), DAY)]
        reached = 0
        for start, end in spans:
            if start < reached:
                found.append(("two bands cover", (start, min(end, reached))))
            reached = max(reached, end)
        for cause, (start, end) in dict.fromkeys(found):
            days_of.setdefault(f"{cause} {show_clock(start)}-{show_clock(end)}", []).append(day)
    return [
        f"{cause}." if len(days) == len(WEEKDAYS) else f"{cause} on {listed(days)}."
        for cause, days in days_of.items()
    ]


def _bands_on(bands: Sequence[Band], day: str) -> list[tuple[int, int, float]]:
    return sorted(
        (start, end, band.price)
        for band in bands
        if day in band.days
        for start, end in parse_window(band.hours) or ()
    )


def _day_of(bands: Sequence[Band], day: str) -> Steps:
    return [(start, price) for start, _, price in _bands_on(bands, day)]


def describe(prices: Prices, times: Times, duration: int, unit: str = "per kWh") -> str:
    """Say what some prices are: their range, their unit and their hours."""
    low, high = min(prices.values), max(prices.values)
    if low == high:
        return f"{low:.6g} {unit} at all hours"
    steps = list(zip(prices.starts, prices.values, strict=True))
    day = [(start, price) for start, price in steps if start < DAY]
    daily = duration > DAY and repeated(day, DAY, CalendarPeriod(None, 0, duration)) == prices
    shown = day if daily else steps
    if len(shown) <= _MOST_STEPS_SHOWN:
        hours = ", ".join(f"{price:.6g} from {times.clock(start)}" for start, price in shown)
    else:
        cheapest, dearest = (prices.starts[prices.values.index(price)] for price in (low, high))
        least, most = ("cheapest", "dearest") if unit == "per kWh" else ("lowest", "highest")
        hours = (
            f"{len(shown)} steps from {times.clock(0)}, {least} at {times.clock(cheapest)}, "
            f"{most} at {times.clock(dearest)}"
        )
    return f"{low:.6g} to {high:.6g} {unit} ({hours}{', every day' if daily else ''})"
