"""Axes with round ticks: the clock, and any quantity."""

import math
from collections.abc import Iterable

import numpy as np

from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.problem import Problem
from hydro_opt.report.canvas.marks import Axis, Mark, Tick

_CLOCK_STEPS = (
    *(minutes * 60 for minutes in (1, 5, 10, 15, 30)),
    *(hours * HOUR for hours in (1, 2, 3, 6, 12)),
    *(days * DAY for days in (1, 2, 7, 14, 28)),
)
# An axis that has more ticks than this marks every other one as minor.
_FEW_TICKS = 7
# Values that differ by less than this share of their size are drawn as one.
_FLAT = 1e-4


def clock_axis(problem: Problem, most: int = 14) -> Axis:
    """Return the horizon, read as the time of day. Over several days, midnight names the day."""
    duration, start = problem.duration, problem.network.times.start_clock
    step = next((step for step in _CLOCK_STEPS if duration <= step * most), duration // most)
    times = range(-start % min(step, DAY), duration + 1, step)
    ticks = []
    for time in times:
        day, second = divmod(start + time, DAY)
        text = f"{second // HOUR:02d}:{second % HOUR // 60:02d}"
        minor = len(times) > _FEW_TICKS and (start + time) // step % 2 == 1
        ticks.append(Tick(time, f"day {day + 1}" if duration > DAY and not second else text, minor))
    return Axis(0, duration, tuple(ticks))


def round_values(low: float, high: float, most: int) -> list[float]:
    """Return the multiples of a round step that part a range into at most so many pieces."""
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(n * power for n in (1, 2, 5, 10, 20) if high - low <= most * n * power)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def number(value: float) -> str:
    """Write a round value without its rounding error, and without an exponent."""
    return np.format_float_positional(value + 0.0, 7, fractional=False, trim="-")


def value_axis(label: str, low: float, high: float, most: int = 5) -> Axis:
    """Return an axis over exactly this range."""
    ticks = tuple(Tick(value, number(value)) for value in round_values(low, high, most))
    return Axis(low, high, ticks, label)


def fitted_axis(label: str, marks: Iterable[Mark], from_zero: bool = False, most: int = 7) -> Axis:
    """Return a y axis that holds some marks, with a little room."""
    values = np.concatenate([[0.0] * from_zero, *(mark.points[:, 1] for mark in marks)])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    room = 0.07 * (high - low) if high - low > _FLAT * size else 0.05 * size or 1.0
    return value_axis(label, low - (room / 3 if from_zero else room), high + room, most)
