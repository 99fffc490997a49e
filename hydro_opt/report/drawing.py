"""The colours of all plots, and the style of those that matplotlib draws."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from markupsafe import Markup, escape

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The style sheet uses these too.
COLOURS = {
    "ours": "#1668b0",
    "held": "#a5c8e8",
    "today": "#7b8490",
    "limit": "#c23b31",
    "price": "#d98a00",
    "model": "#7a4fb0",
    "good": "#23824a",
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
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


@contextmanager
def page_style() -> Iterator[None]:
    """Draw in the page's style, whatever the caller's own matplotlib settings are."""
    import matplotlib.style  # slow, and the report does without it

    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")  # the browser has it
        warnings.filterwarnings("ignore", message="Matplotlib currently does not support")
        yield


def inline_svg(figure: "Figure", description: str) -> Markup:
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
