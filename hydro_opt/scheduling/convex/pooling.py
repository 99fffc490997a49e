"""A quick guess at which pumps should run: the station alone, filling all tanks as one."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from hydro_opt.formulations.approximations.convex import polygonal
from hydro_opt.formulations.blocks.algebra import constraints, variables
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.blocks.station import Combination
from hydro_opt.formulations.solvers import SolverLimits, solve
from hydro_opt.formulations.system.components import System, SystemReservoir
from hydro_opt.network.arrays import Floats
from hydro_opt.scheduling.convex.compaction import demand_on
from hydro_opt.scheduling.convex.model import Running, branched_model, running_in

_NODES, _GAP = 50, 3e-3


def guess(system: System, rated: Sequence[Combination], limits: SolverLimits) -> Running | None:
    """Return the cheapest way to fill the pool, if each combination gives its rated flow."""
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
    graph = branched_model(alone, rated, max(inlet.head))
    graph.model.station.head.deactivate()
    graph.model.laws = polygonal(graph.relations, np.inf, inner=True)
    _pool(graph, *_volumes(system))
    solved = solve(graph.model, "highs", replace(limits, nodes=_NODES, gap=_GAP))
    return None if solved.objective is None else running_in(graph)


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


def _pool(graph: NetworkVariables, least: Floats, most: Floats) -> None:
    block, system = graph.block("pool"), graph.system
    block.used = used = variables(dict.fromkeys(system.periods, (0, None)))
    block.pumped = constraints(
        {t: used[t] <= system.length(t) * graph.inflow(system.pumps[0].end, t) for t in used}
    )
    so_far = list(accumulate(used.values()))
    block.stored = constraints({t: (float(least[t]), so_far[t], float(most[t])) for t in used})
