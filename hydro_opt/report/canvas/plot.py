"""A whole plot, which the page and `Result`'s methods both draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from markupsafe import Markup

from hydro_opt.report.canvas.marks import Panel, legend
from hydro_opt.report.canvas.svg import legend_markup, panels_markup

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A plot has no more panels than this, which bounds the page's size.
MOST_PANELS = 64
_UNFOLDED = 12
_FOLD = Markup(
    '<details class="more"><summary>{} more</summary></details><div class="folded">{}</div>'
)


@dataclass(frozen=True)
class Plot:
    """Panels in so many columns, with one legend. `remark` says what the reader might miss."""

    title: str
    panels: Sequence[Panel]
    columns: int = 1
    remark: str = ""

    @property
    def svg(self) -> Markup:
        """The legend and the panels, for the page. On a screen, all but the first are folded."""
        shown, rest = self.panels[:_UNFOLDED], self.panels[_UNFOLDED:]
        markup = legend_markup(legend(self.panels)) + panels_markup(shown, self.columns)
        if rest:
            markup += _FOLD.format(len(rest), panels_markup(rest, self.columns))
        return markup

    def figure(self) -> "Figure":
        """Draw a new figure that pyplot knows nothing of."""
        from hydro_opt.report.canvas.figure import draw  # brings in matplotlib

        return draw(self.title, self.panels, self.columns, self.remark)
