"""The paper's model, from the shared blocks."""

from collections.abc import Mapping, Sequence

import pyomo.environ as pyo

from hydro_opt.formulations.blocks.algebra import constraints
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.blocks.station import PumpCombination, station, symmetry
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
    system: System, combinations: Sequence[PumpCombination], rest: float
) -> NetworkVariables:
    """Return the linear part of the model of a fitted tree. See `station` for the arguments."""
    network = planning_model(system, first_bounds(system))
    symmetry(network)
    if combinations:
        station(network, combinations, rest)
        network.model.priority.update((each, 2) for each in network.model.station.chosen.values())
    return network


def moving_levels(network: NetworkVariables) -> None:
    """Keep each valve's flow as its tank's level L moves within a period (equation 6').

        H[start] - H[end] >= loss + headroom + |L[t + 1] - L[t]| / 2, as H[end] is at the mean level

    A tank that begins full gets nothing in the first period, as EPANET begins with its inlet shut.
    """
    block, model = network.block("moving_levels"), network.model
    loss, level = model.throttles.loss, model.tanks.level
    full = {tank.id for tank in network.system.tanks if (tank.initial or 0.0) >= tank.highest}
    block.shut = constraints(
        {v.id: model.flow[v.id, 0] == 0 for v in network.system.valves if v.end in full}
    )
    block.spare = constraints(
        {
            (v.id, t, sign): network.drop(v, t) - loss[v.id, t] - v.headroom[t]
            >= sign * (level[v.end, t + 1] - level[v.end, t]) / 2
            for v in network.system.valves
            for t in network.system.periods
            for sign in (1, -1)
        }
    )


def running_in(network: NetworkVariables) -> Running:
    """Return which pumps run in the solution that the variables hold."""
    return {place: switch.value > 0.5 for place, switch in network.pump_switches.items()}


def solve_linear(network: NetworkVariables, limits: SolverLimits) -> Solved:
    """Solve a model of polygons, in which a binary variable that is not fixed may be a fraction."""
    binary = [each for each in network.model.component_data_objects(pyo.Var) if each.is_binary()]
    for variable in binary:
        variable.domain = pyo.UnitInterval
    solved = solve(network.model, "highs", limits, options=_INTERIOR_POINT)
    for variable in binary:
        variable.domain = pyo.Binary
    return solved
