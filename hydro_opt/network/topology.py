"""Which nodes are joined to each other."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hydro_opt.network.graph import Link, Network


def connected_nodes(network: Network, joins: Callable[[Link], bool]) -> tuple[int, ...]:
    """Number the sets of nodes that some links join, and return each node's number.

    What counts as a zone differs from one use to the next, so `joins` says which links count.
    """
    ends = ((link.start, link.end) for link in network.links if joins(link))
    return tuple(zone_numbers(network.node_index, ends).values())


def zone_numbers(nodes: Iterable[str], joined: Iterable[tuple[str, str]]) -> dict[str, int]:
    """Number the sets of nodes that some pairs join, and return the numbers in the nodes' order."""
    place = {node: index for index, node in enumerate(nodes)}
    ends = [(place[start], place[end]) for start, end in joined]
    starts, stops = np.array(ends, dtype=np.int32).reshape(-1, 2).T
    graph = coo_array((np.ones(len(ends)), (starts, stops)), shape=(len(place), len(place)))
    return dict(zip(place, connected_components(graph, directed=False)[1].tolist(), strict=True))
