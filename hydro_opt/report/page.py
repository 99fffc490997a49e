"""The report: one HTML page that needs nothing but itself."""

import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined, Template
from markupsafe import Markup

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.errors import InputError
from hydro_opt.report import evidence, headline, tables, wording
from hydro_opt.report.canvas.plot import Plot
from hydro_opt.report.checks import checks
from hydro_opt.report.drawing import COLOURS
from hydro_opt.report.network_map import draw_maps
from hydro_opt.report.plots import PLOTS
from hydro_opt.report.plots.bands import band_plot
from hydro_opt.report.plots.series import chart_plot


def environment() -> Environment:
    """Return a new environment that finds this folder's templates, and shows values as text."""
    return Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        finalize=_visible,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(outcome: Outcome) -> str:
    """Return the page for an outcome, or else a notice: a fault here must not lose the result."""
    try:
        return _page(outcome)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        warnings.warn(f"The report could not be drawn. {cause}", RuntimeWarning, stacklevel=2)
        return _template("notice.html").render(_opening(outcome), cause=cause, colours=COLOURS)


def _page(outcome: Outcome) -> str:
    """Whatever came from the user's files is shown as text."""
    problem, design = outcome.problem, outcome.design
    charts = design.charts if design and problem.duration else ()
    return _template("page.html").render(
        _opening(outcome),
        file_name=lambda path: Path(path).name,
        network=problem.network,
        checks=checks(outcome),
        cautions=list(headline.cautions(outcome)),
        plot=lambda name: _if_any(PLOTS[name], outcome),
        bands=_if_any(band_plot, outcome),
        maps=draw_maps(problem.network, design.maps if design else ()),
        charts=[chart_plot(chart, problem) for chart in charts],
        tables=tables,
        evidence=evidence,
        colours=COLOURS,
    )


def card(outcome: Outcome) -> str:
    """Return the verdict and the first figures as a piece of HTML, for a notebook."""
    return _template("card.html").render(_opening(outcome))


def _opening(outcome: Outcome) -> dict[str, object]:
    name = Path(outcome.model_name).name
    return {"outcome": outcome, "name": name, "say": wording, "headline": headline}


@cache
def _template(name: str) -> Template:
    return environment().get_template(name)


def _if_any(plot: Callable[[Outcome], Plot], outcome: Outcome) -> Plot | None:
    try:
        return plot(outcome)
    except InputError:
        return None


def _visible(value: object) -> object:
    if isinstance(value, str) and not isinstance(value, Markup):
        return " ".join(wording.printable(line) for line in value.splitlines())
    return value
