"""The colours of all plots, and the style of those that matplotlib draws."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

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


@contextmanager
def page_style() -> Iterator[None]:
    """Draw in the page's style, whatever the caller's own matplotlib settings are."""
    import matplotlib.style  # slow, and the report does without it

    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")  # the browser has it
        warnings.filterwarnings("ignore", message="Matplotlib currently does not support")
        yield
