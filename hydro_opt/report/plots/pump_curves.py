"""Where the pumps work on their curves."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.network.arrays import Floats
from hydro_opt.network.curves import ConstantPower, PiecewiseCurve
from hydro_opt.network.graph import Pump
from hydro_opt.network.laws import pump_efficiency, pump_flow, pump_head
from hydro_opt.problem.measures import FLOW_NOISE, paid_seconds
from hydro_opt.problem.phrases import some
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.report import wording
from hydro_opt.report.canvas.marks import Axis, Mark, Panel, Style, Tick, value_axis
from hydro_opt.report.canvas.plot import MOST_PANELS, Plot
from hydro_opt.report.drawing import COLOURS
from hydro_opt.report.plots.shared import IDLE_KW, left_out, require

_CURVE = Style("line", COLOURS["ink"], 1.4)
_SLOWED = Style("line", COLOURS["ink"], 1.0, dashes=(2, 3))
_EFFICIENCY = Style("line", COLOURS["good"], 1.2, dashes=(6, 3))
_OURS, _TODAY = Style("dot", COLOURS["ours"], 6), Style("dot", "#bcc2ca", 11)
_SAMPLES = 50
# Points that are closer than this share of the largest flow, or of full speed, are drawn as one.
_RESOLUTION = 1 / 200
_MOST_POINTS = 600


@dataclass(frozen=True)
class Duty:
    """The solves in which some pumps of one kind move water: SI, and the kWh of each."""

    flows: Floats
    speeds: Floats
    kwh: Floats


def duty(trace: SimulationResult, columns: Sequence[int], problem: Problem) -> Duty:
    """Collect the operating points of the pumps in some columns."""
    seconds = paid_seconds(trace, problem) if problem.duration else np.ones(len(trace.times))
    flows, power = trace.pump_flows[:, columns], trace.pump_power[:, columns]
    speeds = np.nan_to_num(trace.settings[:, columns], nan=1.0)
    working = (flows > FLOW_NOISE) & (power > IDLE_KW) & (speeds > 0)
    working &= (trace.converged & (seconds > 0))[:, None]
    return Duty(flows[working], speeds[working], (power * seconds[:, None] / 3600)[working])


def mean_efficiency(pump: Pump, points: Duty) -> float | None:
    """Return the share of the energy drawn that reaches the water, if any is drawn."""
    if not len(points.flows):
        return None
    efficiencies = np.empty_like(points.flows)
    for speed in np.unique(points.speeds):
        at = points.speeds == speed
        efficiencies[at] = pump_efficiency(pump, points.flows[at], speed)
    return float(np.average(efficiencies, weights=points.kwh))


def pump_curve_plot(outcome: Outcome) -> Plot:
    """Show a panel for each kind of pump that runs, those that use the most energy first."""
    problem, trace = outcome.problem, outcome.verdict.trace
    pumps = problem.network.pumps
    require(pumps, outcome, "pump curves", "the model has no pump")
    twins = defaultdict(list)
    for column, pump in enumerate(pumps):
        twins[pump.curve, pump.efficiency].append(column)
    kinds = [(columns, duty(trace, columns, problem)) for columns in twins.values()]
    idle = [pumps[n].id for columns, points in kinds if not len(points.flows) for n in columns]
    kinds = sorted((kind for kind in kinds if len(kind[1].flows)), key=lambda k: -k[1].kwh.sum())
    require(kinds, outcome, "pump curves", "no pump moves any water")
    panels = [_panel(columns, ours, outcome) for columns, ours in kinds[:MOST_PANELS]]
    remarks = [
        "Pumps with the same curves share a panel." if len(twins) < len(pumps) else "",
        f"Left out, for moving no water: {some(idle)}." if idle else "",
        left_out(panels, kinds, "kinds of pump"),
    ]
    across = 2 if len(panels) in (1, 2, 4) else 3
    return Plot("Operating points", panels, across, " ".join(filter(None, remarks)))


def _panel(columns: Sequence[int], ours: Duty, outcome: Outcome) -> Panel:
    twins = [outcome.problem.network.pumps[column] for column in columns]
    pump, units = twins[0], outcome.problem.network.units
    points = [(_operating_points(pump, ours), _OURS, wording.subject(outcome))]
    if before := wording.today(outcome):
        today = duty(before.trace, columns, outcome.problem)
        points.insert(0, (_operating_points(pump, today), _TODAY, "today"))
    seen = np.vstack([each for each, _, _ in points])
    low, high = float(ours.speeds.min()), float(ours.speeds.max())
    others = sorted({low, high} - {1.0})
    curves = [(_curve(pump, seen, 1.0), _CURVE, "head at full speed")]
    curves += [(_curve(pump, seen, s), _SLOWED, "at the lowest and highest speed") for s in others]
    reach = np.vstack([seen, *(each for each, _, _ in curves)]).max(axis=0)
    sizes = np.array([units.flow.size, units.length.size])
    widest, top = 1.08 * np.maximum(reach, 1e-6) / sizes
    bottom = min(0.0, 1.2 * float(seen[:, 1].min()) / sizes[1])
    marks = [
        Mark(style, each[:, 0] / sizes[0], each[:, 1] / sizes[1], label)
        for each, style, label in curves + points
    ]
    facts, right = [f"mean efficiency {100 * (mean_efficiency(pump, ours) or 0):.0f} %"], None
    if isinstance(pump.efficiency, tuple):
        flows = np.union1d([0.0, reach[0]], [f for f, _ in pump.efficiency if f < reach[0]])
        shares = top * pump_efficiency(pump, flows)
        marks.insert(0, Mark(_EFFICIENCY, flows / sizes[0], shares, "efficiency at full speed"))
        ticks = tuple(Tick(top * percent / 100, str(percent)) for percent in range(0, 101, 25))
        right = Axis(bottom, top, ticks, "Efficiency (%)")
        facts[0] += f", best {100 * max(share for _, share in pump.efficiency):.0f} %"
    if others:
        facts.append("speed " + " to ".join(dict.fromkeys(f"{s:.3g}" for s in (low, high))))
    if isinstance(pump.curve, ConstantPower):
        facts.append("constant power")
    across = value_axis(f"Flow ({units.flow.name})", 0, widest, 5)
    up = value_axis(f"Head ({units.length.name})", bottom, top, 6)
    title = some((each.id for each in twins), 3)
    return Panel(title, across, up, marks, 170, subtitle="; ".join(facts), right=right)


def _operating_points(pump: Pump, points: Duty) -> Floats:
    """Return the flows that can be told apart, each with its head on the curve of its speed."""
    cells = np.column_stack([points.flows / points.flows.max(initial=FLOW_NOISE), points.speeds])
    resolution = _RESOLUTION
    while True:
        _, kept = np.unique(np.round(cells / resolution) @ (1, 1j), return_index=True)
        if len(kept) <= _MOST_POINTS:
            break
        resolution *= 2
    flows, speeds = points.flows[kept], points.speeds[kept]
    return np.column_stack([flows, speeds**2 * pump_head(pump.curve, flows / speeds)])


def _curve(pump: Pump, seen: Floats, speed: float) -> Floats:
    """Return a head curve. One of constant power has no ends, and is cut around the points."""
    curve = pump.curve
    if isinstance(curve, PiecewiseCurve):
        flows = speed * np.array([flow for flow, _ in curve.points])
    elif isinstance(curve, ConstantPower):
        first = pump_flow(curve, 1.8 * seen[:, 1].max(), speed)
        flows = np.geomspace(first, max(1.8 * seen[:, 0].max(), first), _SAMPLES)
    else:
        flows = np.linspace(0.0, pump_flow(curve, 0.0, speed), _SAMPLES)
    return np.column_stack([flows, pump_head(curve, flows, speed)])
