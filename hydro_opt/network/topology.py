"""Which nodes are joined to each other."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hydro_opt.network.graph import Link, Network


def connected_nodes(network: Network, joins: Callable[[Link], bool]) -> tuple[int, ...]:
    """Number the sets of nodes that some links join, and return each node's number.

    What counts as a zone differs from one use to the next, so `joins` says which links count.
    """
    place, count = network.node_index, len(network.nodes)
    ends = [(place[link.start], place[link.end]) for link in filter(joins, network.links)]
    starts, stops = np.array(ends, dtype=np.int32).reshape(-1, 2).T
    graph = coo_array((np.ones(len(ends)), (starts, stops)), shape=(count, count))
    return tuple(connected_components(graph, directed=False)[1].tolist())
