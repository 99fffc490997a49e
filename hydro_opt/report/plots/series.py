"""Tank levels, power and flows over time, against their limits and against today."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hydro_opt.analysis.design import Chart
from hydro_opt.analysis.outcome import Outcome
from hydro_opt.problem.billing import Meter
from hydro_opt.problem.measures import metered_power
from hydro_opt.problem.problem import Problem
from hydro_opt.report import wording
from hydro_opt.report.canvas.marks import Axis, Mark, Panel, Style, clock_axis, fitted_axis, steps
from hydro_opt.report.canvas.plot import MOST_PANELS, Plot
from hydro_opt.report.drawing import COLOURS
from hydro_opt.report.plots.shared import (
    BAND,
    LIMIT,
    OURS,
    RING,
    SERIES,
    WALL,
    columns_for,
    compared,
    left_out,
    level,
    require,
    time_axis,
)

_FINAL = replace(RING, colour=COLOURS["limit"])
_MODEL = Style("line", COLOURS["model"], 1.8, dashes=(3, 2))


def tank_plot(outcome: Outcome) -> Plot:
    """Show each tank's level, those that miss a limit first."""
    problem = outcome.problem
    tanks, unit = problem.network.tanks, problem.network.units.length
    require(tanks, outcome, "tank levels", "the model has no tank")
    columns = columns_for(len(tanks), problem)
    clock = time_axis(outcome, "tank levels", columns)
    missed, problem = outcome.verdict.violations, outcome.problem
    missing = {v.element for v in missed if problem.constraint(v.kind).noun == "tank"}
    panels = []
    for column in sorted(range(len(tanks)), key=lambda n: tanks[n].id not in missing)[:MOST_PANELS]:
        tank, limits = tanks[column], problem.tanks[tanks[column].id]
        marks = [
            *_envelope(outcome, column),
            *_walls(outcome, column),
            level(LIMIT, limits.lowest / unit.size, problem, "lowest allowed"),
            *(
                Mark(style, run.trace.times, run.trace.tank_levels[:, column] / unit.size, label)
                for run, style, label in compared(outcome)
            ),
        ]
        if limits.final is not None:
            final = [limits.final / unit.size]
            marks.append(Mark(_FINAL, [problem.duration], final, "lowest allowed at the end"))
        levels, alarm = fitted_axis(f"Level ({unit.name})", marks), "misses a limit"
        panels.append(Panel(tank.id, clock, levels, marks, alarm=alarm * (tank.id in missing)))
    return Plot("Tank levels", panels, columns, left_out(panels, tanks, "tanks"))


def model_plot(outcome: Outcome) -> Plot:
    """Show each tank's level in the method's model and in EPANET, the farthest apart first."""
    problem, trace, prediction = outcome.problem, outcome.verdict.trace, outcome.prediction
    errors, unit = level_errors(outcome), problem.network.units.length
    reason = "its model has no tank" if prediction else "no model predicted this run"
    require(errors, outcome, "a model against EPANET", reason)
    assert prediction is not None
    columns = columns_for(len(errors), problem)
    clock, panels = time_axis(outcome, "a model against EPANET", columns), []
    tanks = [tank.id for tank in problem.network.tanks]
    for tank in sorted(errors, key=lambda name: -errors[name])[:MOST_PANELS]:
        column, expected = tanks.index(tank), np.divide(prediction.levels[tank], unit.size)
        marks = [
            *_walls(outcome, column),
            Mark(OURS, trace.times, trace.tank_levels[:, column] / unit.size, "EPANET's replay"),
            Mark(_MODEL, prediction.times, expected, "the method's model"),
        ]
        levels = fitted_axis(f"Level ({unit.name})", marks)
        apart = f"up to {unit.show(errors[tank])} apart"
        panels.append(Panel(tank, clock, levels, marks, subtitle=apart))
    return Plot("Model against EPANET", panels, columns, left_out(panels, list(errors), "tanks"))


def level_errors(outcome: Outcome) -> dict[str, float]:
    """Return the most that each predicted level differs from the replay's, at the model's times."""
    trace, prediction = outcome.verdict.trace, outcome.prediction
    if prediction is None:
        return {}
    times = np.array(prediction.times)
    reached = times <= trace.times[-1]
    return {
        tank.id: float(
            np.abs(np.interp(times, trace.times, levels) - prediction.levels[tank.id])[
                reached
            ].max()
        )
        for tank, levels in zip(outcome.problem.network.tanks, trace.tank_levels.T, strict=True)
        if len(prediction.levels.get(tank.id, ())) == len(times) and reached.any()
    }


def _walls(outcome: Outcome, column: int) -> Sequence[Mark]:
    network = outcome.problem.network
    tank, size = network.tanks[column], network.units.length.size
    ends = (tank.min_level, tank.max_level)
    return [level(WALL, end / size, outcome.problem, "floor and top") for end in ends]


def _envelope(outcome: Outcome, column: int) -> Iterator[Mark]:
    """Fill between the lowest and the highest level of the replays at a demand band's ends."""
    ends = [side for side in wording.band_ends(outcome) if side.verdict]
    if not ends:
        return
    traces = [outcome.verdict.trace, *(side.verdict.trace for side in ends if side.verdict)]
    times = np.unique(np.concatenate([trace.times for trace in traces]))
    times = times[times <= min(trace.times[-1] for trace in traces)]
    levels = np.array([np.interp(times, t.times, t.tank_levels[:, column]) for t in traces])
    levels /= outcome.problem.network.units.length.size
    outline = np.concatenate([levels.min(axis=0), levels.max(axis=0)[::-1]])
    shares = " to ".join(wording.signed_percent(side.demand_factor - 1) for side in ends)
    yield Mark(BAND, np.concatenate([times, times[::-1]]), outline, f"with demand {shares}")


_PAID_FOR = Style("line", COLOURS["price"], 1.4, dashes=(2, 2))
_MOST_STACKED = 3


def power_plot(outcome: Outcome) -> Plot:
    """Show the summed power against today's, and each meter that is capped or charged for."""
    problem = outcome.problem
    pumps = tuple(pump.id for pump in problem.network.pumps)
    require(pumps, outcome, "power", "the model has no pump")
    whole = [meter for meter in problem.billing.meters if len(meter.pumps) == len(pumps)]
    parts = [meter for meter in problem.billing.meters if meter not in whole]
    columns = 1 if len(parts) < _MOST_STACKED else 2
    clock = time_axis(outcome, "power", columns)
    shown = parts[: MOST_PANELS - 1]
    panels = [
        _panel("All pumps", pumps, whole, clock, outcome),
        *(_panel(meter.name, meter.pumps, [meter], clock, outcome) for meter in shown),
    ]
    return Plot("Power", panels, columns, left_out(shown, parts, "meters"))


def _panel(
    title: str, pumps: Sequence[str], meters: Sequence[Meter], clock: Axis, outcome: Outcome
) -> Panel:
    problem, marks, peaks = outcome.problem, [], []
    for run, style, label in compared(outcome):
        power = metered_power(run.trace, problem, pumps)
        marks.append(steps(style, run.trace.times, power, label))
        peaks.append((int(run.trace.times[power.argmax()]), float(power.max())))
    time, peak = peaks.pop()
    facts = [f"peak {peak:.1f} kW at {problem.network.times.clock(time)}"]
    facts += [f"today's {before:.1f} kW" for _, before in peaks]
    marks.append(Mark(RING, [time], [peak], "peak"))
    for meter in meters:
        if meter.max_power is not None:
            marks.append(level(LIMIT, meter.max_power, problem, "cap"))
            facts.append(f"cap {meter.max_power:g} kW")
        if meter.demand_charge and meter.peak_so_far:
            marks.append(level(_PAID_FOR, meter.peak_so_far, problem, "peak already paid for"))
        if meter.demand_charge:
            facts.append(f"charged at {meter.demand_charge:g} per kW")
    over = {v.element for v in outcome.verdict.violations if v.kind.endswith(".max_power")}
    alarm = "passes its cap" if any(meter.name in over for meter in meters) else ""
    kilowatts = fitted_axis("Power (kW)", marks, from_zero=True)
    return Panel(title, clock, kilowatts, marks, 130, subtitle="; ".join(facts), alarm=alarm)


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
