"""The lowest pressure: over time, and at each junction on the map."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hydro_opt.analysis.design import NetworkMap
from hydro_opt.analysis.outcome import Outcome
from hydro_opt.problem.constraints.demand import CUT_OFF, SHORTFALL
from hydro_opt.problem.constraints.pressure import MIN_PRESSURE
from hydro_opt.report.canvas.marks import Panel, fitted_axis, steps
from hydro_opt.report.canvas.plot import Plot
from hydro_opt.report.network_map import draw_maps
from hydro_opt.report.plots.shared import LIMIT, compared, level, require, time_axis

_MOST_RINGS = 150


def pressure_plot(outcome: Outcome) -> Plot:
    """Show the lowest pressure at any junction with demand."""
    problem, clock = outcome.problem, time_axis(outcome, "pressure")
    served = np.isfinite(outcome.verdict.trace.service_pressure).any()
    require(served, outcome, "pressure", "no junction with demand is ever supplied")
    unit = problem.network.units.pressure
    marks = [
        steps(style, run.trace.times, run.trace.service_pressure / unit.size, label)
        for run, style, label in compared(outcome)
    ]
    junctions = (junction.id for junction in problem.network.junctions if junction.has_demand)
    if limits := {problem.min_pressure[j] for j in junctions if j in problem.min_pressure}:
        label = "the lowest of their limits" if len(limits) > 1 else "lowest allowed"
        marks.insert(0, level(LIMIT, min(limits) / unit.size, problem, label))
    panel = Panel("", clock, fitted_axis(f"Pressure ({unit.name})", marks), marks, 130)
    return Plot("Lowest pressure at any junction with demand", [panel], remark=_unreal(outcome))


def pressure_map(outcome: Outcome) -> Plot:
    """Colour each junction by its lowest pressure, and ring those that miss their minimum."""
    network, lowest = outcome.problem.network, outcome.verdict.trace.lowest_pressure
    unit = network.units.pressure
    values = {
        junction.id: pressure / unit.size
        for junction, pressure in zip(network.junctions, lowest.values.tolist(), strict=True)
        if math.isfinite(pressure)
    }
    require(values, outcome, "pressures on a map", "the run has no real pressure at any junction")
    marked, remarks = _rings(outcome, values)
    limits = outcome.problem.min_pressure
    free = (value * unit.size for name, value in values.items() if name not in limits)
    if min(free, default=math.inf) < min(limits.values(), default=-math.inf):
        remarks.append("Junctions with no minimum, such as those before a pump, may be lower.")
    label = f"Lowest pressure ({unit.name})"
    (plot,) = draw_maps(network, (NetworkMap("", values, label, marked_nodes=marked),))
    remark = " ".join(filter(None, (*remarks, _unreal(outcome), plot.remark)))
    return replace(plot, title="Each junction's lowest pressure", remark=remark)


def _rings(outcome: Outcome, values: Mapping[str, float]) -> tuple[dict[str, str], list[str]]:
    """Return the junctions to ring with their labels, and what the rings mean."""
    verdict, unit = outcome.verdict, outcome.problem.network.units.pressure
    found = (
        v.element
        for v in verdict.violations
        if v.kind in (CUT_OFF.kind, SHORTFALL.kind, MIN_PRESSURE.kind)
    )
    missing = list(dict.fromkeys(filter(None, found)))
    marked, remarks = dict.fromkeys(missing[:_MOST_RINGS], ""), []
    if missing:
        which = f"{len(marked)} of the {len(missing)}" if missing[_MOST_RINGS:] else "the"
        remarks.append(f"Rings mark {which} junctions that lack pressure or water.")
    limits = outcome.problem.min_pressure
    spare = {name: values[name] - limits[name] / unit.size for name in limits if name in values}
    if spare and not verdict.fault:
        closest = min(spare, key=spare.__getitem__)
        marked[closest] = f"{closest}: {values[closest]:.2f} {unit.name}"
        remarks = remarks or ["The ring marks the junction that is closest to its minimum."]
    return marked, remarks


def _unreal(outcome: Outcome) -> str:
    served = any(junction.has_demand for junction in outcome.problem.network.junctions)
    gaps = served and np.isnan(outcome.verdict.trace.service_pressure).any()
    return "Steps that cut demand off, or do not converge, are left out." if gaps else ""
