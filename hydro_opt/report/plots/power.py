"""The power that all pumps draw, and that of each meter with its cap."""

from collections.abc import Sequence

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.problem.billing import Meter
from hydro_opt.problem.measures import metered_power
from hydro_opt.report.canvas.axes import fitted_axis
from hydro_opt.report.canvas.marks import Axis, Mark, Panel, Style, steps
from hydro_opt.report.canvas.plot import MOST_PANELS, Plot
from hydro_opt.report.drawing import COLOURS
from hydro_opt.report.plots.shared import LIMIT, RING, compared, left_out, level, require, time_axis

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
