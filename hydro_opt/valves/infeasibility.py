"""Limits that no valves can keep, wherever they stand."""

import networkx as nx
import numpy as np

from hydro_opt.evaluation.findings import some
from hydro_opt.hydraulics.state import conditions_at
from hydro_opt.network.graph import Pump, Valve, cross_section
from hydro_opt.problem.problem import PRESSURE_TOLERANCE, VELOCITY_TOLERANCE
from hydro_opt.study.quantities import velocity_unit
from hydro_opt.valves.district import elevations_of, link_ends
from hydro_opt.valves.workshop import Workshop

_SUPPLY, _DEMAND = -1, -2
# Flows are whole numbers of this many m3/s, so that the least cut is exact.
_GRAIN = 1e-9


def impossibilities(shop: Workshop) -> list[str]:
    """Return a sentence on each kind of limit that is proven out of reach."""
    return [*_heads_too_low(shop), *_pipes_too_narrow(shop)]


def _heads_too_low(shop: Workshop) -> list[str]:
    """Without a pump or an inflow, no head is above that of the highest source."""
    problem, run = shop.job.problem, shop.baseline
    network, junctions = problem.network, len(problem.network.junctions)
    lifts = any(isinstance(k, Valve) and k.kind == "PBV" for k in network.links) or network.pumps
    inflows = any(
        demand.base * factor < 0
        for junction in network.junctions
        for demand in junction.demands
        for factor in ((min(demand.pattern.multipliers), 1) if demand.pattern else (1,))
    )
    if lifts or inflows or not problem.min_pressure:
        return []
    tops = run.heads[junctions:].max(axis=0)
    elevations, step = elevations_of(network), int(tops.argmin())
    most = {
        name: tops[step] - elevations[network.node_index[name]] for name in problem.min_pressure
    }
    worst = max(most, key=lambda name: problem.min_pressure[name] - most[name])
    unit = network.units.pressure
    if most[worst] >= problem.min_pressure[worst] - PRESSURE_TOLERANCE * unit.size:
        return []
    return [
        f"Junction {worst} needs {unit.show(problem.min_pressure[worst])}, but at "
        f"{network.times.clock(int(run.times[step]))} even the highest source gives it only "
        f"{unit.show(most[worst])}, and a valve cannot add pressure."
    ]


def _pipes_too_narrow(shop: Workshop) -> list[str]:
    """The demands must pass every cut between them and the sources."""
    problem, run = shop.job.problem, shop.baseline
    network, unit = problem.network, velocity_unit(problem.network)
    capacities = np.array(
        [
            np.inf
            if isinstance(link, Pump) or link.id not in problem.max_velocity
            else (problem.max_velocity[link.id] + VELOCITY_TOLERANCE * unit.size)
            * cross_section(link.diameter)
            for link in network.links
        ]
    )
    loads = (np.abs(run.flows) / capacities[:, None]).max(axis=0)
    if loads.max() <= 1 or network.options.pressure_driven:
        return []
    time = int(run.times[loads.argmax()])
    demands, (start, end) = conditions_at(network, time).demands, link_ends(network)
    graph, plenty = nx.Graph(), 2 * np.abs(demands).sum()
    edges = [*zip(start.tolist(), end.tolist(), np.minimum(capacities, plenty), strict=True)]
    edges += [(_SUPPLY, node, plenty) for node in range(len(network.junctions), len(demands))]
    edges += [(_DEMAND if d > 0 else _SUPPLY, node, abs(d)) for node, d in enumerate(demands)]
    graph.add_nodes_from((_SUPPLY, _DEMAND))
    for one, other, capacity in edges:
        before = graph.get_edge_data(one, other, {"capacity": 0})["capacity"]
        graph.add_edge(one, other, capacity=before + int(capacity / _GRAIN))
    beyond = list(nx.minimum_cut(graph, _SUPPLY, _DEMAND)[1][1] - {_DEMAND})
    cut = np.flatnonzero(np.isin(start, beyond) != np.isin(end, beyond))
    needed, passed, flow = demands[beyond].sum(), capacities[cut].sum(), network.units.flow
    if not cut.size or needed <= passed:
        return []
    return [
        f"At {network.times.clock(time)} the junctions behind pipe "
        f"{some(network.links[link].id for link in cut)} draw {needed / flow.size:.4g} "
        f"{flow.name}, but within the limit on velocity only {passed / flow.size:.4g} can pass."
    ]
