"""What a link did before the horizon, and how that counts towards its limits."""

from collections.abc import Sequence
from dataclasses import dataclass

from hydro_opt.network.operation import DAY
from hydro_opt.problem.policies.schedule import Span, gaps_between, repeating

# A stretch that began this long ago meets any limit on its length.
LONG_AGO = 366 * DAY


@dataclass(frozen=True)
class SwitchingHistory:
    """A link has been open, or closed, for `seconds` when the horizon begins.

    The 24 hours in which starts are counted began `into_day` seconds ago, and have seen `starts`.
    A link with a past has a horizon that does not repeat: its last stretch goes on beyond the end.
    """

    on: bool
    seconds: int = LONG_AGO
    starts: int = 0
    into_day: int = 0


def start_times(spans: Sequence[Span], duration: int, past: SwitchingHistory | None) -> list[int]:
    """Return the times of the starts within the horizon."""
    if past is None:
        return [start for start, _ in repeating(spans, duration)]
    return [start for start, _ in spans if start or not past.on]


def day_of(time: int, past: SwitchingHistory | None) -> int:
    """Return the number of the 24 hours to which a start counts, from 0."""
    return (time + (past.into_day if past else 0)) // DAY


def starts_left(most: int, day: int, past: SwitchingHistory | None) -> int:
    """Return how many starts the horizon may have on a day."""
    return max(0, most - past.starts) if past and day == 0 else most


def excess_starts(times: Sequence[int], most: int | None, past: SwitchingHistory | None) -> int:
    """Count those of some starts that are beyond the daily limit."""
    if most is None:
        return 0
    days = [day_of(time, past) for time in times]
    return sum(max(0, days.count(day) - starts_left(most, day, past)) for day in set(days))


def busiest_day(times: Sequence[int], past: SwitchingHistory | None) -> int:
    """Return the most starts in any day, with those before the horizon."""
    days = [0] * (past.starts if past else 0) + [day_of(time, past) for time in times]
    return max(map(days.count, set(days)), default=0)


def stretches(
    spans: Sequence[Span], duration: int, past: SwitchingHistory | None, on: bool
) -> list[Span]:
    """Return the whole runs, or rests, that end in the horizon. The first may begin before 0."""
    parts = list(spans) if on else gaps_between(spans, duration)
    if past is None:
        return repeating(parts, duration)
    if past.on == on:
        end = parts.pop(0)[1] if parts and parts[0][0] == 0 else 0
        parts.insert(0, (-past.seconds, end))
    return [(start, end) for start, end in parts if end < duration]
