"""How long each price holds in a tariff whose rows have one time each.

Evenly spaced rows last one step, so that a missing row shows as a gap. Rows that only list the
changes of price last until the next.
"""

from collections import Counter, defaultdict
from itertools import pairwise

from hydro_opt.errors import InputError
from hydro_opt.files.table.grid import START, words
from hydro_opt.files.table.stamps import Stamp
from hydro_opt.files.tariff_file.clock_change import change_time, repeated_hour, skipped_hour
from hydro_opt.files.tariff_file.layout import Layout
from hydro_opt.network.operation import DAY, HOUR

_FEWEST_EVEN_ROWS = 6
_EVEN_SHARE = 0.7


def implied_spans(
    layout: Layout, stamps: list[Stamp], times: list[int], notes: list[str]
) -> tuple[list[int], list[int]]:
    """Return each row's start and end. A last row that only closes the day is empty."""
    dated = any(stamp.dates for stamp in stamps)
    clocks = sorted({stamp.seconds for stamp in stamps})
    step = _even_step(clocks)
    if step and _lists_changes(clocks, step):
        step = None
        notes.append(
            f"{layout.table.source} is taken as a list of changes: each price holds until the "
            "next row. If rows are missing, add them."
        )
    from_one = clocks[0] == step and (clocks[-1] >= DAY or _short_day(times, step))
    closed = _midnights_closing(times, step) if step else times
    to_midnight = min(closed) % DAY == step and max(closed) % DAY == 0
    headed_start = layout.start is not None and words(layout.table.headings[layout.start]) & START
    if to_midnight and closed != times and layout.start is not None:
        # Only the order of the rows hints at end times, and rows may come in any order.
        to_midnight = False
        if not headed_start:
            notes.append(
                f"{layout.table.source} lists 00:00 last. Each time is taken as the start of its "
                "interval. If they are its ends, head them 'end'."
            )
    if layout.start is None or from_one or (to_midnight and not headed_start):
        times = closed if to_midnight else times
        advice = "" if layout.start is None or from_one else " If not, head the times 'start'."
        notes.append(
            f"In {layout.table.source} each time is taken as the end of its interval.{advice}"
        )
        if step is None and dated:
            raise InputError(f"{layout.table.source} has uneven end times, and no start times.")
        if step is None:
            ends = [time or DAY for time in times]
            previous = {end: start for start, end in pairwise([max(ends), *sorted(ends)])}
            starts = [previous[end] % DAY for end in ends]
            return starts, [e + DAY * (e <= s) for s, e in zip(starts, ends, strict=True)]
        times = [time - step if dated else (time or DAY) - step for time in times]
    starts, lengths = _by_day(stamps, times, step)
    ordered = sorted(set(starts))
    last = (ordered[-1] // DAY + 1) * DAY + (0 if dated else ordered[0])
    following = dict(pairwise([*ordered, last]))
    ends = [s + own if own else following[s] for s, own in zip(starts, lengths, strict=True)]
    if not dated and ordered[0] == 0 < ordered[-1] and ordered[-1] % DAY == 0:
        ends = [s if s == ordered[-1] else e for s, e in zip(starts, ends, strict=True)]
    elif len(starts) > 2 and layout.table.rows[0].cells == layout.table.rows[-1].cells:
        ends[-1] = starts[-1]
    return starts, ends


def _lists_changes(clocks: list[int], step: int) -> bool:
    """Whether a few rows, though mostly a step apart, are far from being a row for each step."""
    longest = max(later - earlier for earlier, later in pairwise(clocks))
    return len(clocks) * step <= DAY // 2 and longest > 2 * step


def _midnights_closing(times: list[int], step: int) -> list[int]:
    """Read as 24:00 each 00:00 that comes straight after the last step of the same day."""
    return times[:1] + [
        time + DAY * (time % DAY == 0 and before - time == DAY - step)
        for before, time in pairwise(times)
    ]


def _short_day(times: list[int], step: int) -> bool:
    """Whether the rows are just the 23 hours of a day on which clocks go forward."""
    return len(times) * step == 23 * HOUR and skipped_hour(min(times) - step + 2 * HOUR)


def _by_day(
    stamps: list[Stamp], times: list[int], step: int | None
) -> tuple[list[int], list[int | None]]:
    """Return each row's start, and its day's step. Markets have changed step between days."""
    days: dict[int, list[int]] = defaultdict(list)
    for index, (stamp, time) in enumerate(zip(stamps, times, strict=True)):
        # Count from the stamp's own midnight: a 25th hour still belongs to its day.
        midnight = time - stamp.seconds + HOUR if stamp.seconds else time
        days[midnight // DAY if stamp.dates else 0].append(index)
    starts = list(times)
    lengths: list[int | None] = [None] * len(times)
    for day, rows in days.items():
        own = [times[index] for index in rows]
        clocks = sorted(set(own))
        length = _even_step(clocks)
        if length := step if length is None or _lists_changes(clocks, length) else length:
            for index, time in zip(rows, _on_the_clock(day, own, length), strict=True):
                starts[index], lengths[index] = time, length
    return starts, lengths


def _even_step(times: list[int]) -> int | None:
    """Return the step of sorted times that are mostly evenly spaced, an hour or less apart."""
    if len(times) < _FEWEST_EVEN_ROWS:
        return None
    steps = Counter(later - earlier for earlier, later in pairwise(times))
    step = min(steps)
    return step if step <= HOUR and steps[step] >= _EVEN_SHARE * steps.total() else None


def _on_the_clock(day: int, times: list[int], step: int) -> list[int]:
    """Move to the clock the rows that number the 23 or 25 hours of a day straight through."""
    change = change_time(day, step)
    if len(set(times)) * step == len(times) * step == max(times) + step - day * DAY:
        if len(times) * step == 23 * HOUR and skipped_hour(change):
            return [time + HOUR * (time >= change) for time in times]
        if len(times) * step == 25 * HOUR and repeated_hour(change):
            return [time - HOUR * (time >= change + HOUR) for time in times]
    return times
