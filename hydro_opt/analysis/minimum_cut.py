"""The proof that some links cannot pass the water behind them within their limits on velocity.

All that a set of junctions draws must come through the links that lead into it, whatever the
valves, the pumps and the other pipes do. A minimum cut finds the set that is worst off. Each thing
that depends on pressure is taken at the least outflow that an accepted design can have:

- Pressure-driven demand counts in full, as acceptance refuses a shortfall.
- A leak counts as nothing, as it never lets water in.
- An emitter counts with its flow at the junction's minimum pressure. With no such minimum it may
  be under suction, where EPANET lets water in, so it counts as a source.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import networkx as nx
import numpy as np

from hydro_opt.analysis.infeasibility import least_pressure, may_draw_in
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Junction, Link, Network, Pump, cross_section
from hydro_opt.problem.constraints.demand import DEMAND_TOLERANCE
from hydro_opt.problem.constraints.velocity import VELOCITY_TOLERANCE
from hydro_opt.problem.problem import Problem

# The nodes that stand for all reservoirs and tanks, and for all that draws water.
SOURCE, _SINK = -1, -2
# Outflows are taken this share too low, for the shortfall allowed and for the solver's accuracy.
_SAFETY = 2 * DEMAND_TOLERANCE
# Flows are counted in whole units of so many m3/s, in which a cut is exact.
_FLOW_UNIT = 1e-9


@dataclass(frozen=True)
class Bottleneck:
    """Links that can pass only `capacity`, to junctions that draw `outflow`. Both are in m3/s.

    `least_flow` is that outflow less all tolerances, and is still above the capacity.
    """

    links: tuple[str, ...]
    capacity: float
    outflow: float
    least_flow: float


def least_outflows(problem: Problem, times: Iterable[int]) -> Floats:
    """Return, by time and junction, the demand and the least that the emitter loses."""
    network = problem.network
    demands = [[_demand(j, time, network) for j in network.junctions] for time in times]
    pressures = np.array([least_pressure(j, problem) for j in network.junctions]).clip(0)
    emitters = np.array([junction.emitter for junction in network.junctions])
    return np.asarray(demands + emitters * pressures**network.options.emitter_exponent)


def less_tolerances(outflows: Floats) -> Floats:
    """Return outflows that no accepted run falls below."""
    return outflows - _SAFETY * np.abs(outflows)


def flow_capacities(problem: Problem, diameters: Mapping[str, float] | None = None) -> Floats:
    """Return the most that each link may pass. `diameters` take the place of the model's."""
    network, capacities = problem.network, np.full(len(problem.network.links), np.inf)
    tolerance = VELOCITY_TOLERANCE * network.units.velocity.size
    for row, link in enumerate(network.links):
        if link.id in problem.max_velocity and not isinstance(link, Pump):
            section = cross_section((diameters or {}).get(link.id, link.diameter))
            capacities[row] = (problem.max_velocity[link.id] + tolerance) * section
    return capacities


def find_bottleneck(problem: Problem, outflows: Floats, capacities: Floats) -> Bottleneck | None:
    """Return the links whose capacity falls furthest below the outflows behind them, if any do."""
    network, least = problem.network, less_tolerances(outflows)
    if np.isinf(capacities).all():
        return None
    graph, unlimited = nx.Graph(), 2 * np.abs(least).sum() + _FLOW_UNIT
    graph.add_nodes_from((SOURCE, _SINK))

    def join(one: int, other: int, flow: float) -> None:
        earlier = graph.get_edge_data(one, other, {"capacity": 0})["capacity"]
        graph.add_edge(one, other, capacity=earlier + math.ceil(min(flow, unlimited) / _FLOW_UNIT))

    ends = [merged_ends(link, network) for link in network.links]
    for (start, end), capacity in zip(ends, capacities.tolist(), strict=True):
        join(start, end, capacity)
    for index, (junction, flow) in enumerate(zip(network.junctions, least.tolist(), strict=True)):
        join(index, _SINK if flow > 0 else SOURCE, abs(flow))
        if may_draw_in(junction, problem):
            join(index, SOURCE, unlimited)
    behind = nx.minimum_cut(graph, SOURCE, _SINK)[1][1] - {_SINK}
    cut = [row for row, (start, end) in enumerate(ends) if (start in behind) != (end in behind)]
    found = Bottleneck(
        tuple(network.links[row].id for row in cut),
        float(capacities[cut].sum()),
        float(outflows[sorted(behind)].sum()),
        float(least[sorted(behind)].sum()),
    )
    return found if cut and found.least_flow > found.capacity else None


def merged_ends(link: Link, network: Network) -> tuple[int, int]:
    """Return the places of a link's nodes, with `SOURCE` for any reservoir or tank."""
    start, end = network.node_index[link.start], network.node_index[link.end]
    count = len(network.junctions)
    return start if start < count else SOURCE, end if end < count else SOURCE


def _demand(junction: Junction, time: int, network: Network) -> float:
    factors = (d.pattern.at(time, network.times) if d.pattern else 1.0 for d in junction.demands)
    total = sum(d.base * factor for d, factor in zip(junction.demands, factors, strict=True))
    return total * network.options.demand_multiplier
