"""Demands over time, and the reference states against which a reduction is judged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from hydro_opt.hydraulics.gradient import GradientSolver
from hydro_opt.hydraulics.state import BoundaryConditions, Command
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network, Pipe, Pump, Reservoir, Tank, Valve
from hydro_opt.network.operation import Pattern

# The share of the pumps that run in each state. The first states have every demand at its peak.
_RUNNING = (1.0, 0.0, 0.5, 0.5, 0.25, 0.75, 0.5, 0.25, 0.75, 0.5, 0.25, 0.75)
_AT_PEAK = 3


@dataclass(frozen=True)
class ReferenceStates:
    """Steady states. Each array has a row for each element and a column for each state.

    `demands` leaves out what is cut off from every source in a state.
    """

    demands: Floats
    heads: Floats
    flows: Floats


def demands_at(network: Network, times: Sequence[int]) -> Floats:
    """Return what each node is asked for, node by time."""

    def multipliers(pattern: Pattern) -> list[float]:
        return [pattern.at(time, network.times) for time in times]

    return _demands(network, multipliers, len(times))


def reference_states(network: Network) -> ReferenceStates:
    """Return states that span what any schedule may ask of the pipes. They never vary by run."""
    random = np.random.default_rng(0)
    periods = random.integers(2**31, size=len(_RUNNING) - _AT_PEAK)

    def multipliers(pattern: Pattern) -> list[float]:
        values = pattern.multipliers
        return [max(values, key=abs)] * _AT_PEAK + [values[at % len(values)] for at in periods]

    demands = _demands(network, multipliers, len(_RUNNING))
    switched = set(network.operated)
    is_pump = np.array([isinstance(link, Pump) for link in network.links])
    is_switched = np.array([link.id in switched for link in network.links])
    starts_open = np.array([link.initially_open for link in network.links])
    solver, count = GradientSolver(_demand_driven(network)), len(network.junctions)
    sources = [node for node in network.nodes if isinstance(node, Reservoir | Tank)]
    states = []
    for column, running in enumerate(_RUNNING):
        draws = random.random(len(network.links))
        is_open = np.where(
            is_pump, draws < running, np.where(is_switched, draws < 0.5, starts_open)
        )
        commands = {
            link.id: Command(bool(opens), link.setting if isinstance(link, Valve) else None)
            for link, opens, may_change in zip(
                network.links, is_open, is_pump | is_switched, strict=True
            )
            if may_change
        }
        heads = np.append(np.zeros(count), [_head(node, random) for node in sources])
        states.append(solver.solve(BoundaryConditions(demands[:, column], heads, commands)))
    return ReferenceStates(
        demands - np.column_stack([state.cut_off for state in states]),
        np.column_stack([state.heads for state in states]),
        np.column_stack([state.flows for state in states]),
    )


def _demand_driven(network: Network) -> Network:
    """Return a network that meets its demands in full, and whose pipes do not leak."""
    links = (
        replace(link, leaks=False) if isinstance(link, Pipe) and link.leaks else link
        for link in network.links
    )
    options = replace(network.options, pressure_driven=False)
    return replace(network, links=tuple(links), options=options)


def _head(source: Reservoir | Tank, random: np.random.Generator) -> float:
    if isinstance(source, Tank):
        level = random.uniform(source.min_level, source.max_level)
        return source.elevation + (source.initial_level + level) / 2
    pattern = source.head_pattern
    return source.head * (float(random.choice(pattern.multipliers)) if pattern else 1.0)


def _demands(network: Network, multipliers: Callable[[Pattern], list[float]], count: int) -> Floats:
    used = (demand.pattern for node in network.junctions for demand in node.demands)
    patterns = {pattern.id: pattern for pattern in used if pattern}

    @cache
    def row(pattern_id: str) -> Floats:
        return np.array(multipliers(patterns[pattern_id]))

    demands = np.zeros((len(network.nodes), count))
    for index, junction in enumerate(network.junctions):
        for demand in junction.demands:
            demands[index] += demand.base * (row(demand.pattern.id) if demand.pattern else 1.0)
    return demands * network.options.demand_multiplier
