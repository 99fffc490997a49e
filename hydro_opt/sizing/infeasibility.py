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
from hydro_opt.analysis.infeasibility import may_draw_in
from hydro_opt.analysis.minimum_cut import (
    SOURCE,
    find_bottleneck,
    flow_capacities,
    least_outflows,
    less_tolerances,
    merged_ends,
)
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import (
    Network,
    Pipe,
    Reservoir,
    Valve,
)
from hydro_opt.network.laws import head_loss
from hydro_opt.problem.constraints.pressure import PRESSURE_TOLERANCE
from hydro_opt.problem.phrases import some
from hydro_opt.problem.problem import Problem
from hydro_opt.sizing.task import SizeChoices, resized

_MOST_TIMES = 200


def prove_impossible(problem: Problem, choices: SizeChoices) -> list[str]:
    """Return a sentence for every proof that is found."""
    times = problem.network.times
    # EPANET solves at each pattern step, but with a pattern start only the first solve is sure.
    last = 0 if times.pattern_start else problem.duration
    moments = range(0, last + 1, times.pattern_step)[:_MOST_TIMES]
    outflows = least_outflows(problem, moments)
    peak = int(outflows.sum(axis=1).argmax())
    found = [
        *_too_much_loss(problem, choices, less_tolerances(outflows), moments),
        *_too_narrow(problem, choices, outflows[peak], moments[peak]),
    ]
    # These hold whatever the pumps do, and know nothing of diameters.
    general = infeasibility.prove_impossible(replace(problem, duration=max(problem.duration, 1)))
    return found or [proof.message for proof in general]


def all_fail(choices: SizeChoices, closest: Verdict) -> str:
    """Say that every design was run."""
    count = len(choices.sizes) ** len(choices.names)
    designs = f"each of the {count} designs" if count > 1 else "the only design"
    return (
        f"EPANET ran {designs}, and it misses a limit. The closest: {closest.violations[0].message}"
    )


def _too_much_loss(
    problem: Problem, choices: SizeChoices, demands: Floats, moments: range
) -> Iterator[str]:
    """Without pumps no head is above the sources', less what the only pipes to it must lose."""
    network = problem.network
    lifts = any(isinstance(link, Valve) and link.kind in ("PBV", "GPV") for link in network.links)
    inflows = (demands < 0).any() or any(may_draw_in(j, problem) for j in network.junctions)
    if network.pumps or lifts or inflows:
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
    network: Network, choices: SizeChoices, demands: Floats
) -> dict[int, tuple[Floats, tuple[str, ...]]]:
    """Return what each junction's water must lose in the pipes that it cannot go round."""
    graph = nx.MultiGraph()
    graph.add_node(SOURCE)
    graph.add_edges_from((*merged_ends(link, network), {"link": link}) for link in network.links)
    bridges = {frozenset(ends) for ends in nx.bridges(graph)}
    edges, sized = list(nx.dfs_edges(graph, SOURCE)), set(choices.names)
    beyond = {node: demands[:, node].copy() for _, node in edges} | {SOURCE: demands[:, 0] * 0}
    for parent, node in reversed(edges):
        beyond[parent] += beyond[node]
    losses: dict[int, tuple[Floats, tuple[str, ...]]] = {SOURCE: (np.zeros(len(demands)), ())}
    for parent, node in edges:
        (loss, pipes), link = losses[parent], graph[parent][node][0]["link"]
        if frozenset((parent, node)) in bridges and isinstance(link, Pipe):
            sizes = [resized(link, size) for size in choices.sizes] if link.id in sized else [link]
            least = np.min([head_loss(pipe, beyond[node], network.options) for pipe in sizes], 0)
            loss, pipes = loss + least, (*pipes, link.id)
        losses[node] = loss, pipes
    del losses[SOURCE]
    return losses


def _too_narrow(
    problem: Problem, choices: SizeChoices, outflows: Floats, time: int
) -> Iterator[str]:
    """Look for a bottleneck with the widest size in every pipe that is open to sizing."""
    network, widest = problem.network, max(size.diameter for size in choices.sizes)
    capacities = flow_capacities(problem, dict.fromkeys(choices.names, widest))
    if found := find_bottleneck(problem, outflows, capacities):
        flow, limit = network.units.flow, max(problem.max_velocity[k] for k in found.links)
        noun = "link" if set(found.links) - set(choices.names) else "pipe"
        yield (
            f"At {network.times.clock(time)} at least {flow.show(found.least_flow)} must pass "
            f"through {noun} {some(found.links)}, but in any size no more than "
            f"{flow.show(found.capacity)} can within {network.units.velocity.show(limit)}."
        )
