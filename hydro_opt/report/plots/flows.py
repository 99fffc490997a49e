"""The flows of the sources and deliveries, and a design's own series."""

import numpy as np

from hydro_opt.analysis.design import Chart
from hydro_opt.analysis.outcome import Outcome
from hydro_opt.problem.problem import Problem
from hydro_opt.report.canvas.axes import clock_axis, fitted_axis
from hydro_opt.report.canvas.marks import Panel, steps
from hydro_opt.report.canvas.plot import MOST_PANELS, Plot
from hydro_opt.report.plots.shared import (
    LIMIT,
    SERIES,
    compared,
    left_out,
    level,
    require,
    time_axis,
)


def flow_plot(outcome: Outcome) -> Plot:
    """Show the flow that enters the network at each source and delivery, within its limits."""
    problem, every = outcome.problem, list(outcome.verdict.trace.node_flows)
    require(every, outcome, "flows", "the study names no source and no delivery")
    unit, columns = problem.network.units.flow, min(len(every), 2)
    clock, panels = time_axis(outcome, "flows", columns), []
    limits = {source.reservoir: [source.capacity] for source in problem.sources}
    kinds = dict.fromkeys(limits, "source")
    for each in problem.deliveries:
        limits[each.node] = [end and -end for end in (each.min_flow, each.max_flow)]
    for node in every[:MOST_PANELS]:
        ends = (end for end in limits.get(node, ()) if end is not None)
        marks = [level(LIMIT, end / unit.size, problem, "limit") for end in ends]
        for run, style, label in compared(outcome):
            flows = np.round(-run.trace.node_flows[node] / unit.size, 4)
            marks.append(steps(style, run.trace.times, flows, label))
        axis = fitted_axis(f"Flow ({unit.name})", marks, from_zero=True)
        panels.append(Panel(node, clock, axis, marks, 110, subtitle=kinds.get(node, "delivery")))
    remark = "Flows count into the network, so water that is sold is negative."
    remark = f"{remark * bool(problem.deliveries)} {left_out(panels, every, 'flows')}".strip()
    return Plot("Sources and deliveries", panels, columns, remark)


def chart_plot(chart: Chart, problem: Problem) -> Plot:
    """Show as many of a design's series as can be told apart."""
    marks = [
        steps(style, times, values, name)
        for (name, (times, values)), style in zip(chart.series.items(), SERIES, strict=False)
    ]
    panel = Panel("", clock_axis(problem), fitted_axis(chart.label, marks), marks, 190)
    return Plot(chart.title, [panel], remark=left_out(marks, list(chart.series), "series"))
