"""Panels as a matplotlib figure."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from hydro_opt.report.canvas.marks import Axis, Mark, Note, Panel, Style, legend, pieces
from hydro_opt.report.drawing import COLOURS, page_style
from hydro_opt.report.wording import printable

_PIXELS_PER_INCH, _POINTS_PER_PIXEL = 80, 0.75
# Inches: the figure's width, the text around a panel, the title and the legend, and a map.
_WIDTH, _AROUND_PANEL, _AROUND_ALL, _MAP = 10.0, 0.6, 0.9, 5.5
_MARKERS = {"dot": "o", "ring": "o", "square": "s", "box": "s"}
_LETTERS_ACROSS = 130


class ShownFigure(Figure):
    """A figure that shows in a notebook even where pyplot has never been used."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        with page_style():
            self.savefig(image, format="png")
        return image.getvalue()


def draw(title: str, panels: Sequence[Panel], columns: int, remark: str) -> Figure:
    """Draw panels in so many columns, under a title and over their legend."""
    rows = math.ceil(len(panels) / columns)
    heights = [p.height / _PIXELS_PER_INCH if p.height else _MAP for p in panels[::columns]]
    size = (_WIDTH, sum(heights) + _AROUND_PANEL * rows + _AROUND_ALL)
    with page_style():
        figure = ShownFigure(figsize=size, layout="constrained")
        grid = figure.add_gridspec(rows, columns, height_ratios=heights)
        for place, panel in enumerate(panels):
            _draw_panel(figure.add_subplot(grid[divmod(place, columns)]), panel, columns)
        lines = [title, *textwrap.wrap(printable(remark), _LETTERS_ACROSS)]
        figure.suptitle("\n".join(lines), x=0.01, ha="left", size=10)
        if entries := legend(panels):
            handles = [_sample(style) for style in entries.values()]
            across = max(1, _LETTERS_ACROSS // (max(map(len, entries)) + 8))
            labels = [printable(label) for label in entries]
            figure.legend(handles, labels, loc="outside lower center", ncols=across)
    return figure


def _draw_panel(axes: Axes, panel: Panel, columns: int) -> None:
    for order, mark in enumerate(panel.marks, start=2):
        _draw_mark(axes, mark, order)
    for note in panel.notes:
        _draw_note(axes, note, panel)
    parts = (" ".join(filter(None, (panel.title, panel.alarm))), panel.subtitle)
    width = _LETTERS_ACROSS // columns - 3
    heading = "\n".join(line for part in parts for line in textwrap.wrap(printable(part), width))
    axes.set_title(heading, loc="left", size=9, color=COLOURS["limit" if panel.alarm else "ink"])
    for side, axis in ((axes.xaxis, panel.x), (axes.yaxis, panel.y)):
        side.set_ticks(*_ticks(axis))
        side.set_label_text(axis.label)
        side.grid(axis.grid)
    axes.set(xlim=(panel.x.low, panel.x.high), ylim=(panel.y.low, panel.y.high))
    if panel.right:
        second = axes.secondary_yaxis("right")
        second.set_ticks(*_ticks(panel.right))
        second.set_ylabel(panel.right.label)
    if panel.height is None:
        axes.set_aspect("equal")
        axes.set_axis_off()


def _ticks(axis: Axis) -> tuple[list[float], list[str]]:
    return [tick.value for tick in axis.ticks], [printable(tick.text) for tick in axis.ticks]


def _draw_mark(axes: Axes, mark: Mark, order: int) -> None:
    style, points = mark.style, mark.points
    if style.shape == "area":
        areas = PolyCollection(list(pieces(points)), facecolors=style.colour, linewidths=0)
        areas.set(alpha=style.opacity, zorder=order, label=mark.label)
        axes.add_collection(areas, autolim=False)
    else:
        line = Line2D(*points.T, **_look(style), zorder=order, label=mark.label)
        line.set_clip_on(style.shape != "ring")
        axes.add_line(line)


def _draw_note(axes: Axes, note: Note, panel: Panel) -> None:
    text, side = printable(note.text), -1 if panel.x.share(note.x) > 0.5 else 1
    if note.on_bar:
        drawn = axes.text(note.x, note.y, text, color="white", size=7, ha="center", va="center")
    else:
        drawn = axes.annotate(text, (note.x, note.y), (10 * side, 5), textcoords="offset points")
        halo = withStroke(linewidth=3, foreground="white")
        drawn.set(ha="right" if side < 0 else "left", weight="bold", path_effects=[halo])
    drawn.set_zorder(len(panel.marks) + 2)


def _sample(style: Style) -> Line2D | Patch:
    if style.shape == "area":
        return Patch(facecolor=style.colour, alpha=style.opacity)
    sample = Line2D([], [], **_look(style))
    sample.set_markersize(7)
    return sample


def _look(style: Style) -> dict[str, Any]:
    size, look = style.size * _POINTS_PER_PIXEL, {"color": style.colour, "alpha": style.opacity}
    if style.shape == "line":
        dashes = (0, tuple(dash / style.size for dash in style.dashes)) if style.dashes else "-"
        return look | {"linewidth": size, "linestyle": dashes}
    face = {"ring": "none", "box": "white"}.get(style.shape)
    return look | {
        "linestyle": "none",
        "marker": _MARKERS[style.shape],
        "markersize": size,
        "markerfacecolor": face or style.colour,
        "markeredgewidth": 1.3 if face else 0,
    }
