"""Lengths of time and times of day, as people write them."""

import re

from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.policies.schedule import Span, join_spans

DASH = r"(?:[-~\u2010-\u2015\u2212]|\bto\b|\bbis\b|\buntil\b)"
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July", "August", "September"),
    *("October", "November", "December"),
)

_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), HOUR),
    **dict.fromkeys(("d", "day", "days"), DAY),
    **dict.fromkeys(("w", "week", "weeks"), 7 * DAY),
}
_TERM = r"(\d{1,9}(?:[.,]\d{1,9})?)\s*([a-z]+),?\s*"
_CLOCK = re.compile(
    r"(\d{1,4})(?:[:.h]([0-5]\d)(?:[:.]([0-5]\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?\s?m\.?|h|uhr)?"
)
_SHARED_HALF = re.compile(rf"([1-9][\d:.]*)\s*{DASH}\s*([\d:.]+)\s*([ap])\.?m\.?")


def parse_clock(text: str) -> int | None:
    """Read `7:30`, `07:30:00`, `7h30`, `7 PM` or `36:00` as seconds; None if it is no time."""
    text = text.strip().lower()
    match = _CLOCK.fullmatch({"noon": "12:00", "midnight": "0:00"}.get(text, text))
    if match is None:
        return None
    hours, minutes, seconds, half = match.groups()
    if half and int(hours) > 12:
        return None
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    return hour * HOUR + int(minutes or 0) * 60 + round(float((seconds or "0").replace(",", ".")))


def parse_duration(text: str) -> int | None:
    """Read `24h`, `90 min`, `1h30`, `1d 12h` or `1:30` as seconds; None if it is no length."""
    text = text.strip().lower()
    if re.fullmatch(r"\d+(:\d\d){1,2}|\d+h\d\d|0", text):
        return parse_clock(text)
    terms = re.findall(_TERM, text)
    if not terms or re.sub(_TERM, "", text) or any(unit not in _SECONDS for _, unit in terms):
        return None
    return round(sum(float(count.replace(",", ".")) * _SECONDS[unit] for count, unit in terms))


def parse_window(text: str) -> list[Span] | None:
    """Read `22:00-06:00` as the parts of a day that it covers; None if it is no window."""
    edges = [parse_clock(edge) for edge in re.split(DASH, with_both_halves(text))]
    if len(edges) != 2 or edges[0] is None or edges[1] is None:
        return None
    start, end = edges[0], edges[1] or DAY
    if max(start, end) > DAY or start == end:
        return None
    spans = [(start, end)] if start < end else [(0, end), (start, DAY)]
    return [(first, last) for first, last in spans if first < last]


def with_both_halves(window: str) -> str:
    """Write `4-8pm` as `4pm-8pm`, and `11-2pm` as `11am-2pm`. Other text stays as it is."""
    found = _SHARED_HALF.fullmatch(window.strip().lower())
    if found is None:
        return window
    start, end, half = found.groups()
    first, last = (parse_clock(f"{edge}am") for edge in (start, end))
    if first is None or last is None:
        return window
    other = "a" if half == "p" else "p"
    return f"{start}{half if first < last else other}m-{end}{half}m"


def every_day(spans: list[Span], start_clock: int, duration: int) -> list[Span]:
    """Turn parts of each day into stretches of a horizon that begins at `start_clock`."""
    shifted = sorted(
        (max(0, midnight + start), min(duration, midnight + end))
        for midnight in range(-start_clock, duration, DAY)
        for start, end in spans
    )
    return join_spans([(start, end) for start, end in shifted if start < end])


def show_clock(seconds: int) -> str:
    """Write seconds since midnight as `07:30`, with the seconds only if there are any."""
    text = f"{seconds // HOUR:02d}:{seconds // 60 % 60:02d}"
    return f"{text}:{seconds % 60:02d}" if seconds % 60 else text
