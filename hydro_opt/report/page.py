"""The report: one HTML page that needs nothing but itself."""

from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from hydro_opt.report import design_parts, level_plots, pump_plot, tables, wording
from hydro_opt.report.drawing import COLOURS, page_style
from hydro_opt.report.network_map import SHADES, draw_maps
from hydro_opt.scheduling.design import Design
from hydro_opt.scheduling.outcome import Outcome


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
    """Return the page for an outcome. Whatever came from the user's files is shown as text."""
    with page_style():
        answer = _design(outcome.design, outcome) if outcome.design else _schedule(outcome)
        tanks = level_plots.tank_plots(outcome)
        pressure = level_plots.pressure_plot(outcome)
        flows = level_plots.flow_plot(outcome)
    template = environment().get_template("design.html" if outcome.design else "page.html")
    return template.render(
        **answer,
        outcome=outcome,
        name=Path(outcome.model_name).name,
        network=outcome.problem.network,
        today=wording.today(outcome),
        saving=wording.proven_saving(outcome),
        say=wording,
        tables=tables,
        colours=COLOURS,
        tank_plots=tanks,
        wide_tanks=level_plots.is_wide(outcome),
        pressure_plot=pressure,
        flow_plot=flows,
        most_flows=level_plots.MOST_FLOWS,
    )


def _schedule(outcome: Outcome) -> dict[str, object]:
    return {
        "pump_plot": pump_plot.pump_plot(outcome),
        "any_idle": pump_plot.any_idle(outcome.verdict.trace),
        "most_rows": pump_plot.MOST_ROWS,
    }


def _design(design: Design, outcome: Outcome) -> dict[str, object]:
    problem = outcome.problem
    charts = design.charts if problem.duration else ()
    return {
        "maps": draw_maps(problem.network, design.maps),
        "shades": SHADES,
        "charts": [(chart.title, design_parts.chart_plot(chart, problem)) for chart in charts],
        "listing_table": design_parts.listing_table,
        "most_rows": design_parts.MOST_ROWS,
    }


def _visible(value: object) -> object:
    if isinstance(value, str) and not isinstance(value, Markup):
        return " ".join(wording.printable(line) for line in value.splitlines())
    return value
