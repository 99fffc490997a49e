"""A quick guess at which pumps should run: the station alone, filling all tanks as one."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from hydro_opt.formulations.approximations.convex import polygonal
from hydro_opt.formulations.blocks.algebra import constraints, variables
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.blocks.station import PumpCombination
from hydro_opt.formulations.solvers import SolverLimits, solve
from hydro_opt.formulations.system.components import System, SystemReservoir
from hydro_opt.network.arrays import Floats
from hydro_opt.scheduling.convex.compaction import demand_on
from hydro_opt.scheduling.convex.model import Running, branched_model, running_in

_NODES, _GAP = 50, 3e-3


def initial_pumps(
    system: System, rated: Sequence[PumpCombination], limits: SolverLimits
) -> Running | None:
    """Return the cheapest way to fill all tanks as one, with each combination at its rating."""
    inlet, outlet = system.reservoirs[0], system.pumps[0].end
    pumps = {pump.id for pump in system.pumps}
    alone = replace(
        system,
        reservoirs=(inlet, SystemReservoir(outlet, inlet.head)),
        decisions=tuple(decision for decision in system.decisions if decision.link in pumps),
        junctions=(),
        tanks=(),
        pipes=(),
        valves=(),
    )
    network = branched_model(alone, rated, max(inlet.head))
    network.model.station.head.deactivate()
    network.model.laws = polygonal(network.relations, np.inf, inner=True)
    _aggregate_tank(network, *_volumes(system))
    solved = solve(network.model, "highs", replace(limits, nodes=_NODES, gap=_GAP))
    return None if solved.objective is None else running_in(network)


def _volumes(system: System) -> tuple[Floats, Floats]:
    """Return the least and the most that it is of use to have pumped by the end of each period."""
    least, most = np.zeros((2, len(system.periods)))
    for tank in system.tanks:
        drawn = np.cumsum(demand_on(system, tank.id) * np.diff(system.edges))
        floors = np.full(len(drawn), tank.lowest)
        floors[-1] = max(tank.lowest, tank.final or tank.lowest)
        held = tank.volume(tank.lowest if tank.initial is None else tank.initial)
        needed = np.maximum.accumulate((drawn + tank.area * (tank.volume(floors) - held)).clip(0))
        least += needed
        most += np.minimum(drawn + tank.area * (tank.volume(tank.highest) - held), needed[-1])
    return least, np.maximum(least, most)


def _aggregate_tank(network: NetworkVariables, least: Floats, most: Floats) -> None:
    block, system = network.block("aggregate_tank"), network.system
    block.used = used = variables(dict.fromkeys(system.periods, (0, None)))
    block.pumped = constraints(
        {t: used[t] <= system.length(t) * network.inflow(system.pumps[0].end, t) for t in used}
    )
    so_far = list(accumulate(used.values()))
    block.stored = constraints({t: (float(least[t]), so_far[t], float(most[t])) for t in used})
