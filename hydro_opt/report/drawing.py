"""What all plots share: their style, their clock axis, and their way into the page."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib.style
from markupsafe import Markup, escape
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.study.problem import Problem

# The page's legends use these too.
COLOURS = {
    "ours": "#1668b0",
    "held": "#a5c8e8",
    "today": "#7b8490",
    "limit": "#c23b31",
    "price": "#d98a00",
    "ink": "#39424e",
    "grid": "#e3e7ec",
}
_STYLE = {
    "svg.fonttype": "none",  # text stays text, in the reader's own fonts
    "svg.hashsalt": "hydro-opt",
    "text.parse_math": False,  # a $ in an id is only a $
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans"],
    "text.color": COLOURS["ink"],
    "axes.labelcolor": COLOURS["ink"],
    "axes.edgecolor": "#aab2bd",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "grid.color": COLOURS["grid"],
    "xtick.color": COLOURS["ink"],
    "ytick.color": COLOURS["ink"],
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "legend.frameon": False,
}
_TICK_STEPS = (900, 1800, *(hours * HOUR for hours in (1, 2, 3, 6, 12, 24, 48, 168, 672)))
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


@contextmanager
def page_style() -> Iterator[None]:
    """Draw in the page's style, whatever the caller's own matplotlib settings are."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")  # the browser has it
        warnings.filterwarnings("ignore", message="Matplotlib currently does not support")
        yield


def clock_ticks(problem: Problem, most: int) -> tuple[list[int], list[str]]:
    """Return round times of day as elapsed seconds, and their labels."""
    duration, start = problem.duration, problem.network.times.start_clock
    step = next((step for step in _TICK_STEPS if duration <= step * most), duration)
    ticks = list(range(-start % min(step, DAY), duration + 1, step))
    labels = []
    for tick in ticks:
        day, second = divmod(start + tick, DAY)
        if duration > DAY and second == 0:
            labels.append(f"day {day + 1}")
        else:
            labels.append(f"{second // HOUR:02d}:{second % HOUR // 60:02d}")
    return ticks, labels


def clock_axis(axes: Axes, problem: Problem, most: int = 14, labelled: bool = True) -> None:
    """Make the x axis the horizon, read as the time of day."""
    ticks, labels = clock_ticks(problem, most)
    axes.set_xticks(ticks, labels)
    axes.set_xlim(0, problem.duration)
    axes.tick_params(labelbottom=labelled)
    axes.grid(True)


def inline_svg(figure: Figure, description: str) -> Markup:
    """Return a figure as an element that scales with the page and refers to nothing outside it."""
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", metadata=_NO_METADATA, transparent=True)
    text = buffer.getvalue()
    body = text[text.index(">", text.index("<svg")) + 1 :]
    body = re.sub(r'<g id="[^"]*"', "<g", body)  # the same ids would recur in every figure
    body = re.sub(r"<style .*?</style>", "", body, count=1)  # it would reach the whole page
    width, height = figure.get_size_inches() * 72
    label = escape(description)
    return Markup(f'<svg viewBox="0 0 {width:g} {height:g}" role="img" aria-label="{label}">{body}')
