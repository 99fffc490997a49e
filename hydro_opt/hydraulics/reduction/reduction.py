"""A reduced network, the way back from it to the full one, and its limits on pressure."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hydro_opt.errors import InputError
from hydro_opt.hydraulics.reduction.shrinking import shrink
from hydro_opt.hydraulics.reduction.states import ReferenceStates, demands_at, reference_states
from hydro_opt.hydraulics.reduction.steps import (
    CollapseStep,
    ParallelStep,
    ReductionStep,
    Values,
    flow_variances,
    gather_demands,
)
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Demand, Junction, Network, Node

Shares = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """`network` stands for `original`. What survives keeps its id, its direction and its order.

    `shares` tells for each original node which one or two reduced nodes took over its demand.
    """

    original: Network
    network: Network
    accuracy: float
    shares: Shares
    steps: tuple[ReductionStep, ...]
    states: ReferenceStates

    @cached_property
    def node_map(self) -> Mapping[str, str]:
        """The reduced node that stands for each original one. A junction's is a junction."""

        def nearest(shares: Mapping[str, float]) -> str:
            is_junction = {node: isinstance(self.network.node(node), Junction) for node in shares}
            return max(shares, key=lambda node: (is_junction[node], shares[node]))

        return {node.id: nearest(self.shares[node.id]) for node in self.original.nodes}

    @cached_property
    def link_map(self) -> Mapping[str, str | None]:
        """The reduced link that each original one is part of, or None if it went into a node."""
        links: dict[str, str | None] = {link.id: link.id for link in self.network.links}
        for step in reversed(self.steps):
            if isinstance(step, CollapseStep):
                links[step.pipe.id] = None
            else:
                links[step.other.id] = links[step.main.id]
        return {link.id: links[link.id] for link in self.original.links}

    def flow_variances(self, times: Sequence[int]) -> Values:
        """Return the variance of the flow at these seconds, in each pipe with demand along it."""
        return flow_variances(self.steps, self._demands(times))

    def expand(
        self, times: Sequence[int], heads: ArrayLike, flows: ArrayLike
    ) -> tuple[Floats, Floats]:
        """Estimate the original's heads and flows from the reduced network's.

        Every array has a row for each of the times, and a column for each node or link.
        """
        known_heads = _by_id(self.network.node_index, np.asarray(heads, dtype=float).T)
        known_flows = _by_id(self.network.link_index, np.asarray(flows, dtype=float).T)
        demands = self._demands(times)
        for step in reversed(self.steps):
            step.undo(known_heads, known_flows, demands, self.original.options)
        return (
            np.column_stack([known_heads[node.id] for node in self.original.nodes]),
            np.column_stack([known_flows[link.id] for link in self.original.links]),
        )

    def _demands(self, times: Sequence[int]) -> Values:
        own = _by_id(self.original.node_index, demands_at(self.original, times))
        return gather_demands(self.steps, own)


def reduce_network(network: Network, accuracy: float, keep: Iterable[str] = ()) -> Reduction:
    """Fold dead ends, merge pipes in parallel and in sequence, and collapse short ones.

    `accuracy` is in metres of head: the most by which any one new pipe may miss the true loss
    between its ends in the reference states. At 0, only exact steps are taken. `keep` names nodes
    and links that must stay. A kept link stays as it is, with both its ends.
    """
    if not 0 <= accuracy < math.inf:
        raise InputError(f"accuracy must be a head of 0 or more, not {accuracy!r}.")
    kept = set(keep)
    if unknown := kept - network.node_index.keys() - network.link_index.keys():
        raise InputError(f"There is no node or link {min(unknown)!r} to keep.")
    states = reference_states(network)
    steps, pipes = shrink(network, states, accuracy, kept)
    gone = {step.pipe.id if isinstance(step, CollapseStep) else step.other.id for step in steps}
    links = tuple(pipes.get(link.id, link) for link in network.links if link.id not in gone)
    shares = _shares(network, steps)
    reduced = replace(network, nodes=_surviving_nodes(network, shares), links=links)
    return Reduction(network, reduced, accuracy, shares, steps, states)


def _by_id(ids: Iterable[str], rows: Floats) -> Values:
    return dict(zip(ids, rows, strict=True))


def _shares(network: Network, steps: tuple[ReductionStep, ...]) -> Shares:
    shares: dict[str, Mapping[str, float]] = {node.id: {node.id: 1.0} for node in network.nodes}
    for step in reversed(steps):
        if not isinstance(step, ParallelStep):
            own: dict[str, float] = defaultdict(float)
            for receiver, share in step.receivers:
                for survivor, part in shares[receiver].items():
                    own[survivor] += share * part
            shares[step.node] = dict(own)
    return shares


def _surviving_nodes(network: Network, shares: Shares) -> tuple[Node, ...]:
    taken: dict[str, list[Demand]] = defaultdict(list)
    for junction in network.junctions:
        if junction.id not in shares[junction.id]:
            for survivor, share in shares[junction.id].items():
                drawn = (demand for demand in junction.demands if demand.base)
                taken[survivor] += (replace(demand, base=demand.base * share) for demand in drawn)
    return tuple(
        replace(node, demands=_summed([*node.demands, *taken[node.id]]))
        if isinstance(node, Junction) and taken[node.id]
        else node
        for node in network.nodes
        if node.id in shares[node.id]
    )


def _summed(demands: Iterable[Demand]) -> tuple[Demand, ...]:
    """Add up by pattern and category. Inflows stay apart, as EPANET's system demand omits them."""
    sums: dict[tuple[str | None, str, bool], Demand] = {}
    for demand in demands:
        key = demand.pattern.id if demand.pattern else None, demand.category, demand.base > 0
        if demand.base:
            sums[key] = replace(demand, base=demand.base + (sums[key].base if key in sums else 0))
    return tuple(sums.values())


def reduced_limits(
    reduction: Reduction,
    min_pressure: Mapping[str, float],
    max_pressure: Mapping[str, float],
    heads: ArrayLike | None = None,
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the least and most pressure at reduced junctions that keep the original's limits.

    A limit moves by the difference in pressure between its junction and the one that stands for
    it, at its worst over `heads`: one row or several of the original's heads, as `expand` gives
    them. At those heads the new limits imply the old, and for one row they are the same. By default
    the rows are the reference states, which are harsher than most schedules.
    """
    original = reduction.original
    rows = reduction.states.heads.T if heads is None else np.atleast_2d(np.asarray(heads, float))
    elevations = np.array([junction.elevation for junction in original.junctions])
    pressures = rows[:, : len(elevations)] - elevations

    def carried(limits: Mapping[str, float], tightest: Callable[..., float]) -> dict[str, float]:
        moved: dict[str, float] = {}
        for junction, limit in limits.items():
            receiver = reduction.node_map[junction]
            there, here = (pressures[:, original.node_index[node]] for node in (receiver, junction))
            needed = limit + tightest((there - here).tolist())
            moved[receiver] = tightest(needed, moved.get(receiver, needed))
        return moved

    return carried(min_pressure, max), carried(max_pressure, min)
