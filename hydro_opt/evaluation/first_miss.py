"""When a run first misses a limit. A violation's own time is often that of the worst miss."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hydro_opt.epanet.breaches import OutputRange, first_breach
from hydro_opt.epanet.library import Engine
from hydro_opt.evaluation.findings import Violations
from hydro_opt.evaluation.link_checks import check_power
from hydro_opt.evaluation.verdict import DAILY_LIMIT, SHORTFALL, Violation
from hydro_opt.evaluation.water_checks import check_water, flow_tolerance
from hydro_opt.network.graph import Pump, Tank, cross_section
from hydro_opt.problem.problem import (
    DEMAND_TOLERANCE,
    LEVEL_TOLERANCE,
    PRESSURE_TOLERANCE,
    VELOCITY_TOLERANCE,
    Problem,
)
from hydro_opt.problem.simulation_result import SimulationResult

# The limits on what a trace has for every solve, other than tank levels.
_TRACED = ("sources.capacity", "sources.rates", DAILY_LIMIT, "deliveries.flow", ".max_power")


def first_miss(
    inp: bytes,
    engine: Engine,
    trace: SimulationResult,
    problem: Problem,
    violations: Sequence[Violation],
) -> tuple[int, Violation]:
    """Return the second at which the first of a run's violations begins, and that violation.

    It may run `inp` again up to that second, so call it in a worker.
    """
    begun = ((_beginning(found, trace, problem), found) for found in violations)
    time, first = min(begun, key=lambda pair: pair[0])
    bounded = [(bound, found) for found in violations if (bound := _bound(found, problem))]
    if bounded and (breach := first_breach(inp, engine, [bound for bound, _ in bounded], time)):
        return breach[0], bounded[breach[1]][1]
    return time, first


def _beginning(violation: Violation, trace: SimulationResult, problem: Problem) -> int:
    """Return when a violation begins, if the trace shows it, or else the violation's own time."""
    if violation.kind == "tanks.reserve":
        column = [tank.id for tank in problem.network.tanks].index(violation.element or "")
        return _crossing(problem.network.tanks[column], column, trace, problem)
    if violation.kind.endswith(_TRACED):
        solves = range(len(trace.times))
        last = bisect_left(solves, True, key=lambda end: _shows(violation, trace, end, problem))
        return int(trace.times[max(0, last - 1)])
    return violation.time


def _crossing(tank: Tank, column: int, trace: SimulationResult, problem: Problem) -> int:
    """Return when a tank falls through its reserve. Within a step its outflow is constant."""
    lowest, levels = problem.tanks[tank.id].lowest, trace.tank_levels[:, column]
    below = int((levels < lowest - LEVEL_TOLERANCE * problem.network.units.length.size).argmax())
    if not below:
        return 0
    spare = max(0.0, tank.volume(levels[below - 1]) - tank.volume(lowest))
    outflow, step = -trace.tank_inflows[below - 1, column], trace.steps[below - 1]
    return int(trace.times[below - 1] + (spare / outflow if spare < outflow * step else step))


def _shows(violation: Violation, trace: SimulationResult, last: int, problem: Problem) -> bool:
    """Whether a violation is found in the steps that end with this solve."""
    rows = slice(last + 1)
    part = replace(
        trace,
        ending="halted",
        times=trace.times[rows],
        converged=trace.converged[rows],
        pump_power=trace.pump_power[rows],
        node_flows={node: flows[rows] for node, flows in trace.node_flows.items()},
    )
    findings = Violations()
    check_water(part, problem, findings)
    check_power(part, problem, findings)
    wanted = violation.kind, violation.element
    return any((found.kind, found.element) == wanted for found in findings.violations)


def _bound(violation: Violation, problem: Problem) -> OutputRange | None:
    """Return what was passed, tolerance included, if a trace keeps only the extreme of it."""
    network, kind, element = problem.network, violation.kind, violation.element or ""
    units = network.units
    if kind == SHORTFALL:
        return OutputRange("shortfall", network.node_index[element], high=DEMAND_TOLERANCE)
    if kind in ("pressure.min", "pressure.max"):
        place, slack = network.node_index[element], PRESSURE_TOLERANCE * units.pressure.size
        ends = (
            problem.min_pressure.get(element, -np.inf) - slack,
            problem.max_pressure.get(element, np.inf) + slack,
        )
        low, high = ((end + network.junctions[place].elevation) / units.length.size for end in ends)
        return (
            OutputRange("head", place, low=low)
            if "min" in kind
            else OutputRange("head", place, high=high)
        )
    link, most = None, None
    if kind == "velocity.max" and not isinstance(pipe := network.link(element), Pump):
        fastest = problem.max_velocity[element] + VELOCITY_TOLERANCE * units.length.size
        link, most = element, fastest * cross_section(pipe.diameter)
    elif kind.startswith("towers."):
        tower = next(tower for tower in problem.towers if tower.tank == element)
        inlet = kind == "towers.max_inflow"
        link, most = (tower.inlet, tower.max_inflow) if inlet else (tower.outlet, tower.max_outflow)
        most = None if most is None else most + float(flow_tolerance(most))
    if link is None or most is None:
        return None
    return OutputRange(
        "flow", network.link_index[link], -most / units.flow.size, most / units.flow.size
    )
