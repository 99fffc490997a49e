"""The report: one HTML page that needs nothing but itself."""

from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from hydro_opt.report import level_plots, pump_plot, tables, wording
from hydro_opt.report.drawing import COLOURS, page_style
from hydro_opt.scheduling.outcome import Outcome


def render(outcome: Outcome) -> str:
    """Return the page for an outcome. Whatever came from the user's files is shown as text."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        finalize=_visible,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    with page_style():
        pumps = pump_plot.pump_plot(outcome)
        tanks = level_plots.tank_plots(outcome)
        pressure = level_plots.pressure_plot(outcome)
        flows = level_plots.flow_plot(outcome)
    return environment.get_template("page.html").render(
        outcome=outcome,
        name=Path(outcome.model_name).name,
        network=outcome.problem.network,
        today=wording.today(outcome),
        saving=wording.proven_saving(outcome),
        say=wording,
        tables=tables,
        colours=COLOURS,
        pump_plot=pumps,
        any_idle=pump_plot.any_idle(outcome.verdict.trace),
        most_rows=pump_plot.MOST_ROWS,
        tank_plots=tanks,
        wide_tanks=level_plots.is_wide(outcome),
        pressure_plot=pressure,
        flow_plot=flows,
        most_flows=level_plots.MOST_FLOWS,
    )


def _visible(value: object) -> object:
    if isinstance(value, str) and not isinstance(value, Markup):
        return " ".join(wording.printable(line) for line in value.splitlines())
    return value
