"""Putting the model together, solving it, and reading which modes run for how long."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyomo.environ as pyo

from hydro_opt.formulations.solvers import Solved, SolverLimits, solve
from hydro_opt.formulations.zone_flow.graph import FlowGraph, ModeDurations, Modes
from hydro_opt.formulations.zone_flow.model import (
    Flows,
    Switches,
    add_instant_limits,
    add_turning_points,
)
from hydro_opt.network.arrays import Floats

# What takes whole numbers: nothing, the modes, or the modes and the grid steps that they last.
Integrality = Literal["none", "modes", "steps"]

_NO_TIME = 1e-3
# Steps by which a switch may move to get onto the grid, and the share that this may well cost.
_LEEWAY, _ROUNDING_GAP = 2, 0.01
# A quick solve that leaves this gap is taken up again, with so many times the nodes.
_WIDE_GAP, _MORE_NODES = 0.08, 5
# These models are solved many times over, and need a good solution soon more than a proof.
_QUICK_HIGHS: dict[str, object] = {
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


@dataclass(frozen=True)
class FlowSolution:
    """`durations[t][s]` has the modes of station s in period t, with their seconds.

    They are in order of time unless no variable was an integer. `penalty` is the part of the
    objective that pays for missed limits, and `cost` is the bill, with `starts` starts in it.
    `volumes` are by the edges of the periods, and by tank.
    """

    durations: list[list[ModeDurations]]
    cost: float
    penalty: float
    starts: float
    volumes: Floats


def solve_graph(
    graph: FlowGraph,
    integrality: Integrality,
    solver: str,
    limits: SolverLimits,
    *,
    guess: Modes | None = None,
    nearby: bool = False,
    thorough: bool = False,
) -> tuple[Solved, FlowSolution | None]:
    """Return how the solve ended, and its solution. It starts from `guess`, if there is one.

    A `nearby` graph holds small changes to a run, and the solve starts from that run.
    A `thorough` solve goes on for longer if a quick one leaves a wide gap.
    """
    flows = Flows(graph)
    switches = None if integrality == "none" else Switches(flows, guess)
    add_instant_limits(flows, switches)
    if switches and nearby:
        add_turning_points(flows, switches)
    model, options = flows.finished(), _QUICK_HIGHS if solver == "highs" else None
    solved = solve(model, solver, limits, warm_start=nearby or bool(guess), options=options)
    if _far_from_proven(solved) and (thorough or solved.objective is None):
        again = solve(model, solver, _longer(limits), warm_start=True)
        solved = solved if again.objective is None else again
    if solved.objective is None:
        return solved, None
    if integrality == "steps" and switches and _require_whole_steps(flows, switches):
        whole = solve(model, solver, _longer(limits), warm_start=True, options=options)
        if whole.objective is not None and _wide(whole.objective, solved.objective, _ROUNDING_GAP):
            for binary in switches.binaries:  # a switch may have to cross into another period
                binary.unfix()
            solve(model, solver, _longer(limits), warm_start=True, options=options)
        solved = solved if whole.objective is None else whole
    durations = [
        [_durations(flows, switches, number, station) for station in range(len(period.arcs))]
        for number, period in enumerate(graph.periods)
    ]
    penalty = pyo.value(sum(flows.penalties))
    starts = pyo.value(sum(switches.starts)) if switches else 0.0
    volumes = np.array([[pyo.value(volume) for volume in row] for row in flows.volumes])
    return solved, FlowSolution(durations, pyo.value(sum(flows.costs)), penalty, starts, volumes)


def _far_from_proven(solved: Solved) -> bool:
    if solved.objective is None or solved.bound is None:
        return solved.ending == "stopped"
    return _wide(solved.objective, solved.bound, _WIDE_GAP)


def _wide(objective: float, bound: float, gap: float) -> bool:
    return objective - bound > gap * abs(objective)


def _longer(limits: SolverLimits) -> SolverLimits:
    return replace(limits, nodes=limits.nodes and _MORE_NODES * limits.nodes)


def _require_whole_steps(flows: Flows, switches: Switches) -> bool:
    """Fix the modes, and put each switch on the grid near where it is. False if it is already."""
    steps = [
        variable
        for period, stations in zip(flows.graph.periods, flows.steps, strict=True)
        for station in stations
        for variable in list(station.values())[1:]
        if period.divisible
    ]
    if all(abs(variable.value - round(variable.value)) < _NO_TIME for variable in steps):
        return False
    for binary in switches.binaries:
        binary.fix()
    for variable in steps:
        nearest = int(variable.value + 0.5)
        variable.domain, variable.value = pyo.Integers, nearest
        variable.bounds = max(0, nearest - _LEEWAY), min(variable.ub, nearest + _LEEWAY)
    return True


def _durations(flows: Flows, switches: Switches | None, period: int, station: int) -> ModeDurations:
    grid = flows.graph.terms.grid
    durations = [(mode, grid * pyo.value(n)) for mode, n in flows.steps[period][station].items()]
    durations = [(mode, seconds) for mode, seconds in durations if seconds > _NO_TIME]
    if switches:
        first = switches.held[period][station]
        durations.sort(key=lambda each: -pyo.value(first.get(each[0], 0)))
    return durations
