"""What a panel is made of. Places are in the axes' own numbers, and sizes in CSS pixels."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hydro_opt.network.arrays import Floats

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
