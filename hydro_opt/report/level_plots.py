"""The plots of tank levels, the lowest pressure and the flows of sources and deliveries."""

from dataclasses import dataclass

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from hydro_opt.report.drawing import COLOURS, clock_axis, inline_svg
from hydro_opt.report.wording import printable, today
from hydro_opt.scheduling.outcome import Outcome

MOST_TANKS = 48
MOST_FLOWS = 12


@dataclass(frozen=True)
class TankPlot:
    """One tank's plot, and whether the tank misses a limit."""

    tank: str
    svg: Markup
    misses: bool


def tank_plots(outcome: Outcome) -> list[TankPlot]:
    """Draw a small plot for each tank, those that miss a limit first."""
    problem, trace, before = outcome.problem, outcome.verdict.trace, today(outcome)
    tanks, unit = problem.network.tanks, problem.network.units.length
    if not tanks or not problem.duration:
        return []
    missing = {v.element for v in outcome.verdict.violations if v.kind.startswith("tanks.")}
    order = sorted(range(len(tanks)), key=lambda column: tanks[column].id not in missing)

    # Building axes is what takes time, so one pair serves every tank.
    wide = is_wide(outcome)
    figure = Figure(figsize=(5.2 if wide else 3.45, 2.2 if wide else 1.9))
    axes = figure.add_axes((0.11, 0.13, 0.82, 0.83) if wide else (0.15, 0.13, 0.78, 0.83))
    clock_axis(axes, problem, most=8 if wide else 4)
    axes.locator_params(axis="y", nbins=5)
    axes.set_ylabel(f"Level ({unit.name})")
    (walls,) = axes.plot([], [], color=COLOURS["ink"], linewidth=0.7)
    (reserve,) = axes.plot([], [], color=COLOURS["limit"], linewidth=1.1, dashes=(4, 2))
    (earlier,) = axes.plot([], [], color=COLOURS["today"], linewidth=1.0)
    (levels,) = axes.plot([], [], color=COLOURS["ours"], linewidth=1.7)
    (final,) = axes.plot([], [], "<", color=COLOURS["limit"], markersize=6, clip_on=False)

    plots, end = [], problem.duration
    for column in order[:MOST_TANKS]:
        tank = tanks[column]
        limits = problem.tanks[tank.id]
        floor, top = tank.min_level / unit.size, tank.max_level / unit.size
        walls.set_data([0, end, np.nan, 0, end], [floor, floor, np.nan, top, top])
        reserve.set_data([0, end], [limits.lowest / unit.size] * 2)
        final.set_data(
            [end * 1.015], [np.nan if limits.final is None else limits.final / unit.size]
        )
        levels.set_data(trace.times, trace.tank_levels[:, column] / unit.size)
        if before:
            earlier.set_data(before.trace.times, before.trace.tank_levels[:, column] / unit.size)
        margin = 0.05 * (top - floor) or 1.0
        axes.set_ylim(floor - margin, top + margin)
        svg = inline_svg(figure, f"Level of tank {printable(tank.id)} over time")
        plots.append(TankPlot(tank.id, svg, tank.id in missing))
    return plots


def is_wide(outcome: Outcome) -> bool:
    """Whether the tank plots stand two to a row and not three: few tanks, or many days."""
    problem = outcome.problem
    return len(problem.network.tanks) in (1, 2, 4) or problem.duration > 2 * 24 * 3600


def pressure_plot(outcome: Outcome) -> Markup | None:
    """Draw the lowest pressure at any junction with demand, if there is such a junction."""
    problem = outcome.problem
    if not problem.duration or not np.isfinite(outcome.verdict.trace.service_pressure).any():
        return None
    unit = problem.network.units.pressure
    figure = Figure(figsize=(10.6, 1.9))
    axes = figure.add_axes((0.08, 0.14, 0.89, 0.82))
    for verdict, colour, width in ((today(outcome), "today", 1.0), (outcome.verdict, "ours", 1.6)):
        if verdict:
            pressure = verdict.trace.service_pressure / unit.size
            axes.step(verdict.trace.times, pressure, where="post", color=COLOURS[colour], lw=width)
    served = (junction.id for junction in problem.network.junctions if junction.has_demand)
    limits = [problem.min_pressure[node] for node in served if node in problem.min_pressure]
    if limits:
        axes.axhline(min(limits) / unit.size, color=COLOURS["limit"], lw=1.1, dashes=(4, 2))
    clock_axis(axes, problem)
    axes.margins(y=0.12)
    axes.locator_params(axis="y", nbins=5)
    axes.set_ylabel(f"Pressure ({unit.name})")
    return inline_svg(figure, "Lowest pressure at any junction with demand over time")


def flow_plot(outcome: Outcome) -> Markup | None:
    """Draw the flow that enters the network at each source and delivery, one under the other."""
    problem, nodes = outcome.problem, list(outcome.verdict.trace.node_flows)[:MOST_FLOWS]
    if not nodes or not problem.duration:
        return None
    unit, height = problem.network.units.flow, 1.15 * len(nodes) + 0.3
    figure = Figure(figsize=(10.6, height))
    for row, node in enumerate(nodes, start=1):
        axes = figure.add_axes((0.08, 1 - 1.15 * row / height, 0.89, 0.85 / height))
        for run, colour, width in ((today(outcome), "today", 1.0), (outcome.verdict, "ours", 1.6)):
            if run:
                flows = np.round(-run.trace.node_flows[node] / unit.size, 4)
                held = np.append(flows[:-1], flows[-2:][:1])  # the last solve holds for no time
                axes.step(run.trace.times, held, where="post", color=COLOURS[colour], lw=width)
        axes.axhline(0.0, color=COLOURS["ink"], lw=0.7)
        clock_axis(axes, problem, labelled=row == len(nodes))
        axes.margins(y=0.12)
        axes.locator_params(axis="y", nbins=4)
        axes.set_title(printable(node), loc="left", size="medium", pad=3)
        axes.set_ylabel(unit.name)
    return inline_svg(figure, "Flow into the network at each source and delivery over time")
