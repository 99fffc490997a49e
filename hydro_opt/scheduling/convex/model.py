"""The paper's model, from the shared blocks."""

from collections.abc import Mapping, Sequence

import pyomo.environ as pyo

from hydro_opt.formulations.blocks.algebra import constraints
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.blocks.station import Combination, station, symmetry
from hydro_opt.formulations.planning import planning_model
from hydro_opt.formulations.solvers import Solved, SolverLimits, solve
from hydro_opt.formulations.system.bounds import Place, first_bounds
from hydro_opt.formulations.system.components import System

# Whether each pump runs in each period.
Running = Mapping[Place, bool]

# A polygon keeps within this many metres of its parabola.
POLYGONS = 0.03
# The simplex method is several times slower here, as many ways to share a flow cost the same.
_INTERIOR_POINT: dict[str, object] = {"solver": "ipm", "run_crossover": "off"}


def branched_model(
    system: System, combinations: Sequence[Combination], rest: float
) -> NetworkVariables:
    """Return the linear part of the model of a fitted tree. See `station` for the arguments."""
    graph = planning_model(system, first_bounds(system))
    symmetry(graph)
    if combinations:
        station(graph, combinations, rest)
        graph.model.priority.update((each, 2) for each in graph.model.station.chosen.values())
    return graph


def moving_levels(graph: NetworkVariables) -> None:
    """Keep each valve's flow as its tank's level L moves within a period (equation 6').

        H[start] - H[end] >= loss + headroom + |L[t + 1] - L[t]| / 2, as H[end] is at the mean level

    A tank that begins full gets nothing in the first period, as EPANET begins with its inlet shut.
    """
    block, model = graph.block("moving_levels"), graph.model
    loss, level = model.throttles.loss, model.tanks.level
    full = {tank.id for tank in graph.system.tanks if (tank.initial or 0.0) >= tank.highest}
    block.shut = constraints(
        {v.id: model.flow[v.id, 0] == 0 for v in graph.system.valves if v.end in full}
    )
    block.spare = constraints(
        {
            (v.id, t, sign): graph.drop(v, t) - loss[v.id, t] - v.headroom[t]
            >= sign * (level[v.end, t + 1] - level[v.end, t]) / 2
            for v in graph.system.valves
            for t in graph.system.periods
            for sign in (1, -1)
        }
    )


def running_in(graph: NetworkVariables) -> Running:
    """Return which pumps run in the solution that the variables hold."""
    return {place: switch.value > 0.5 for place, switch in graph.pump_switches.items()}


def solve_linear(graph: NetworkVariables, limits: SolverLimits) -> Solved:
    """Solve a model of polygons, in which a binary variable that is not fixed may be a fraction."""
    binary = [each for each in graph.model.component_data_objects(pyo.Var) if each.is_binary()]
    for variable in binary:
        variable.domain = pyo.UnitInterval
    solved = solve(graph.model, "highs", limits, options=_INTERIOR_POINT)
    for variable in binary:
        variable.domain = pyo.Binary
    return solved
