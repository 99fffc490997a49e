"""Was every demand met, within its pressure limits?"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from hydro_opt.evaluation.findings import Violations, some
from hydro_opt.evaluation.verdict import CUT_OFF, SHORTFALL, Margin, Violation
from hydro_opt.problem.problem import DEMAND_TOLERANCE, PRESSURE_TOLERANCE, Problem
from hydro_opt.problem.simulation_result import Extremes, SimulationResult


def check_demands(trace: SimulationResult, problem: Problem, findings: Violations) -> None:
    """Refuse demand that EPANET serves through closed links, or cuts for lack of pressure."""
    network = problem.network
    for index in _worst_first(trace.cut_off, 0.0):
        junction, time = network.junctions[index].id, int(trace.cut_off.times[index])
        demand = float(trace.cut_off.values[index])
        message = (
            f"Junction {junction} is cut off from every source at {network.times.clock(time)}, "
            f"with a demand of {demand / network.units.flow.size:.4g} {network.units.flow.name}. "
            "Keep the tank that feeds it from emptying, or a pump to it running."
        )
        findings.violate(Violation(CUT_OFF, junction, time, demand, message))
    for index in _worst_first(trace.shortfall, DEMAND_TOLERANCE):
        junction, time = network.junctions[index].id, int(trace.shortfall.times[index])
        share = float(trace.shortfall.values[index])
        message = (
            f"Junction {junction} goes without {100 * share:.1f} % of its demand at "
            f"{network.times.clock(time)}, for lack of pressure. Pump more before then, or check "
            "the model's REQUIRED PRESSURE."
        )
        findings.violate(Violation(SHORTFALL, junction, time, share, message))


def check_pressures(trace: SimulationResult, problem: Problem, findings: Violations) -> None:
    """Hold each junction's extreme pressures against its limits."""
    _check_side("pressure.min", problem.min_pressure, trace.lowest_pressure, problem, findings)
    _check_side("pressure.max", problem.max_pressure, trace.highest_pressure, problem, findings)


def _check_side(
    kind: str,
    limits: Mapping[str, float],
    extremes: Extremes,
    problem: Problem,
    findings: Violations,
) -> None:
    if not limits:
        return
    network = problem.network
    unit, junctions = network.units.pressure, list(limits)
    indices = [network.node_index[junction] for junction in junctions]
    sign, side, remedy, verb = (
        (1, "below its minimum", "Keep its tank higher or a pump running then", "lower")
        if kind == "pressure.min"
        else (-1, "above its maximum", "Run fewer pumps then", "raise")
    )
    advice = f"{remedy}, or {verb}" if problem.decisions else f"To allow that, {verb}"
    slacks = sign * (extremes.values[indices] - np.array(list(limits.values())))

    def describe(junction: str, time: int, amount: float) -> str:
        if deliveries := problem.bounding_head(kind, junction):
            show = network.units.length.show
            head = limits[junction] + network.junctions[network.node_index[junction]].elevation
            return (
                f"The head at junction {junction}, the border of delivery "
                f"{some(each.node for each in deliveries)}, is {show(amount)} {side} of "
                f"{show(head)} at {network.times.clock(time)}. Change the flows then, or widen "
                "deliveries.head."
            )
        return (
            f"Pressure at junction {junction} is {unit.show(amount)} {side} of "
            f"{unit.show(limits[junction])} at {network.times.clock(time)}. {advice} {kind}."
        )

    for place in np.argsort(slacks, kind="stable")[: max(1, int((slacks < 0).sum()))]:
        if np.isfinite(slacks[place]):
            junction, time = junctions[place], int(extremes.times[indices[place]])
            findings.measure(
                Margin(kind, junction, time, float(slacks[place])),
                PRESSURE_TOLERANCE * unit.size,
                partial(describe, junction, time),
            )


def _worst_first(extremes: Extremes, threshold: float) -> list[int]:
    beyond = np.flatnonzero(extremes.values > threshold)
    return [int(index) for index in beyond[np.argsort(-extremes.values[beyond], kind="stable")]]
