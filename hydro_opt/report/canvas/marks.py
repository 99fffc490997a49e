"""What a panel is made of. Places are in the axes' own numbers, and sizes in CSS pixels."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.problem import Problem

# A box is a hollow square. A ring leaves what it surrounds in sight.
Shape = Literal["line", "area", "dot", "square", "box", "ring"]


@dataclass(frozen=True)
class Style:
    """How a mark looks. `size` is a line's width or a marker's diameter."""

    shape: Shape
    colour: str
    size: float = 1.0
    dashes: tuple[float, ...] = ()
    opacity: float = 1.0


@dataclass(frozen=True)
class Mark:
    """Markers, or lines or areas that are parted by NaN. With a `label` it is in the legend.

    `tips` has a tooltip for each marker, line or area, or is empty.
    """

    style: Style
    x: ArrayLike
    y: ArrayLike
    label: str = ""
    tips: Sequence[str] = ()

    @property
    def points(self) -> Floats:
        """A row of x and y for each point."""
        return np.column_stack([np.asarray(self.x, dtype=float), np.asarray(self.y, dtype=float)])


@dataclass(frozen=True)
class Note:
    """Text beside a point, or else white on top of a bar."""

    x: float
    y: float
    text: str
    on_bar: bool = False


@dataclass(frozen=True)
class Tick:
    """A labelled value. A narrow page leaves out the text of `minor` ones."""

    value: float
    text: str
    minor: bool = False


@dataclass(frozen=True)
class Axis:
    """`low` lies at the left or the bottom, and may be the greater."""

    low: float
    high: float
    ticks: tuple[Tick, ...] = ()
    label: str = ""
    grid: bool = True

    def share(self, values: ArrayLike) -> Floats:
        """Return how far along the axis some values lie, from 0 to 1."""
        return np.asarray((np.asarray(values, dtype=float) - self.low) / (self.high - self.low))


@dataclass(frozen=True)
class Panel:
    """One pair of axes. Later marks lie on top, and `alarm` says in words what is wrong.

    `right` is a second scale, whose ticks have the values of `y`. With no `height` the panel is a
    map: it has no axes, and keeps its proportions.
    """

    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    height: int | None = 150
    notes: Sequence[Note] = ()
    subtitle: str = ""
    alarm: str = ""
    right: Axis | None = None


def pieces(points: Floats) -> Iterator[Floats]:
    """Return the unbroken stretches of finite points."""
    finite = np.isfinite(points).all(axis=1)
    edges = np.flatnonzero(np.diff(finite, prepend=False, append=False))
    return (points[first:last] for first, last in edges.reshape(-1, 2).tolist())


def boxes(style: Style, sides: Iterable[Sequence[float]], label: str = "") -> Mark:
    """Return rectangles, each given by its two x and its two y."""
    x, to_x, y, to_y = np.array(list(sides), dtype=float).reshape(-1, 4).T
    gap = np.full_like(x, np.nan)
    across, up = np.array([[x, to_x, to_x, x, gap], [y, y, to_y, to_y, gap]])
    return Mark(style, across.T.ravel(), up.T.ravel(), label)


def steps(style: Style, times: ArrayLike, values: ArrayLike, label: str = "") -> Mark:
    """Return a line on which each value holds until the next time. The last holds for no time."""
    return Mark(style, np.repeat(times, 2)[1:-1], np.repeat(values, 2)[:-2], label)


def legend(panels: Iterable[Panel]) -> dict[str, Style]:
    """Return the style that goes with each label, leaving out marks that have no point."""
    marks = (mark for panel in panels for mark in panel.marks if mark.label and np.size(mark.x))
    return {mark.label: mark.style for mark in marks}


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
