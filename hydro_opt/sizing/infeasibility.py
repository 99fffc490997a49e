"""Proofs that no design can keep the limits. Finding none proves nothing.

The largest pipes everywhere prove nothing by themselves: in a loop, or between two sources, a
narrower pipe can raise a pressure elsewhere.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import networkx as nx
import numpy as np

from hydro_opt.analysis import infeasibility
from hydro_opt.evaluation.findings import some
from hydro_opt.evaluation.verdict import Verdict
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import (
    Junction,
    Link,
    Network,
    Pipe,
    Pump,
    Reservoir,
    Valve,
    cross_section,
)
from hydro_opt.network.head_loss import head_loss
from hydro_opt.problem.problem import PRESSURE_TOLERANCE, VELOCITY_TOLERANCE, Problem
from hydro_opt.sizing.choices import Choices, resized
from hydro_opt.study.quantities import velocity_unit

# Flows are taken this share too low, which covers the solver's accuracy and the tolerances.
_SAFETY = 0.002
_SOURCES, _USERS = -1, -2
_MOST_TIMES = 200
# Flows are counted in whole units of these m3/s, in which a cut is exact.
_DROP = 1e-9


def prove_impossible(problem: Problem, choices: Choices) -> list[str]:
    """Return a sentence for every proof that is found."""
    network, times = problem.network, problem.network.times
    # EPANET solves at each pattern step, but with a pattern start only the first solve is sure.
    last = 0 if times.pattern_start else problem.duration
    moments = range(0, last + 1, times.pattern_step)[:_MOST_TIMES]
    demands = np.array([[_demand(j, at, network) for j in network.junctions] for at in moments])
    peak = int(demands.sum(axis=1).argmax())
    found = [
        *_too_much_loss(problem, choices, demands, moments),
        *_too_narrow(problem, choices, demands[peak], moments[peak]),
    ]
    # These hold whatever the pumps do, and know nothing of diameters.
    general = infeasibility.prove_impossible(replace(problem, duration=max(problem.duration, 1)))
    return found or [proof.message for proof in general]


def all_fail(choices: Choices, closest: Verdict) -> str:
    """Say that every design was run."""
    count = len(choices.sizes) ** len(choices.names)
    designs = f"each of the {count} designs" if count > 1 else "the only design"
    return (
        f"EPANET ran {designs}, and it misses a limit. The closest: {closest.violations[0].message}"
    )


def _demand(junction: Junction, time: int, network: Network) -> float:
    factors = (d.pattern.at(time, network.times) if d.pattern else 1.0 for d in junction.demands)
    total = sum(d.base * factor for d, factor in zip(junction.demands, factors, strict=True))
    return total * network.options.demand_multiplier * (1 - math.copysign(_SAFETY, total))


def _ends(link: Link, network: Network) -> tuple[int, int]:
    """Return a link's nodes, with all reservoirs and tanks as one."""
    start, end = network.node_index[link.start], network.node_index[link.end]
    count = len(network.junctions)
    return start if start < count else _SOURCES, end if end < count else _SOURCES


def _too_much_loss(
    problem: Problem, choices: Choices, demands: Floats, moments: range
) -> Iterator[str]:
    """Without pumps no head is above the sources', less what the only pipes to it must lose."""
    network = problem.network
    lifts = any(isinstance(link, Valve) and link.kind in ("PBV", "GPV") for link in network.links)
    if network.pumps or lifts or (demands < 0).any() or any(j.emitter for j in network.junctions):
        return
    top = np.array([_highest_source(network, at) for at in moments])
    unit, short = network.units.pressure, []
    for index, (loss, pipes) in _least_losses(network, choices, demands).items():
        junction = network.junctions[index]
        most = top - loss - junction.elevation
        lack = problem.min_pressure.get(junction.id, -math.inf) - most.min()
        if lack > 2 * PRESSURE_TOLERANCE * unit.size:
            short.append((-lack, junction.id, most.min(), moments[int(most.argmin())], pipes))
    if short:
        (_, name, most, time, pipes), *others = sorted(short)
        cause = f", less what pipe {some(pipes)} must lose in any size," if pipes else ""
        also = f" The same holds at {some(other[1] for other in others)}." if others else ""
        yield (
            f"Junction {name} needs a pressure of {unit.show(problem.min_pressure[name])}, but at "
            f"{network.times.clock(time)} the highest source{cause} gives it at most "
            f"{unit.show(most)}.{also}"
        )


def _highest_source(network: Network, time: int) -> float:
    heads = [tank.elevation + tank.max_level for tank in network.tanks]
    for node in network.nodes:
        if isinstance(node, Reservoir):
            pattern = node.head_pattern
            heads.append(node.head * (pattern.at(time, network.times) if pattern else 1.0))
    return max(heads)


def _least_losses(
    network: Network, choices: Choices, demands: Floats
) -> dict[int, tuple[Floats, tuple[str, ...]]]:
    """Return what each junction's water must lose in the pipes that it cannot go round."""
    graph = nx.MultiGraph()
    graph.add_node(_SOURCES)
    graph.add_edges_from((*_ends(link, network), {"link": link}) for link in network.links)
    bridges = {frozenset(ends) for ends in nx.bridges(graph)}
    edges, sized = list(nx.dfs_edges(graph, _SOURCES)), set(choices.names)
    beyond = {node: demands[:, node].copy() for _, node in edges} | {_SOURCES: demands[:, 0] * 0}
    for parent, node in reversed(edges):
        beyond[parent] += beyond[node]
    losses: dict[int, tuple[Floats, tuple[str, ...]]] = {_SOURCES: (np.zeros(len(demands)), ())}
    for parent, node in edges:
        (loss, pipes), link = losses[parent], graph[parent][node][0]["link"]
        if frozenset((parent, node)) in bridges and isinstance(link, Pipe):
            sizes = [resized(link, size) for size in choices.sizes] if link.id in sized else [link]
            least = np.min([head_loss(pipe, beyond[node], network.options) for pipe in sizes], 0)
            loss, pipes = loss + least, (*pipes, link.id)
        losses[node] = loss, pipes
    del losses[_SOURCES]
    return losses


def _too_narrow(problem: Problem, choices: Choices, demands: Floats, time: int) -> Iterator[str]:
    """Find a set of links that cannot pass the demand behind them within their velocities."""
    network, sized = problem.network, set(choices.names)
    if not problem.max_velocity:
        return
    widest = max(size.diameter for size in choices.sizes)
    tolerance = VELOCITY_TOLERANCE * network.units.length.size
    plenty = round(2 * np.abs(demands).sum() / _DROP) + 1
    graph, capacities = nx.Graph(), {}
    graph.add_nodes_from((_SOURCES, _USERS))

    def join(one: int, other: int, capacity: int) -> None:
        earlier = graph.get_edge_data(one, other, {"capacity": 0})["capacity"]
        graph.add_edge(one, other, capacity=earlier + capacity)

    for link in network.links:
        capacities[link.id] = plenty
        if link.id in problem.max_velocity and not isinstance(link, Pump):
            section = cross_section(widest if link.id in sized else link.diameter)
            flow = (problem.max_velocity[link.id] + tolerance) * section
            capacities[link.id] = math.ceil(flow / _DROP)
        join(*_ends(link, network), capacities[link.id])
    drops = [math.floor(demand / _DROP) for demand in demands]
    for index, (junction, drawn) in enumerate(zip(network.junctions, drops, strict=True)):
        join(index, _USERS if drawn > 0 else _SOURCES, abs(drawn))
        if junction.emitter:  # it lets water in under suction
            join(index, _SOURCES, plenty)
    _, (_, starved) = nx.minimum_cut(graph, _SOURCES, _USERS)
    cut = [k.id for k in network.links if sum(end in starved for end in _ends(k, network)) == 1]
    needed = sum(drops[node] for node in starved if node >= 0)
    passed = sum(capacities[link] for link in cut)
    if cut and needed > passed and not any(network.junctions[n].emitter for n in starved if n >= 0):
        flow_unit, limit = network.units.flow, max(problem.max_velocity[link] for link in cut)
        yield (
            f"At {network.times.clock(time)} at least {flow_unit.show(needed * _DROP)} must pass "
            f"through {'link' if set(cut) - sized else 'pipe'} {some(cut)}, but in any size no "
            f"more than {flow_unit.show(passed * _DROP)} can within "
            f"{velocity_unit(network).show(limit)}."
        )
