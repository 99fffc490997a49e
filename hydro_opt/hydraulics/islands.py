"""Parts of the network whose heads no source fixes, as every flow into them is fixed.

EPANET lets closed links leak a little, which spoils both the balance of water and the matrix.
Here an island is solved on its own, and only then set at a level.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from hydro_opt.hydraulics.arcs import Arcs
from hydro_opt.hydraulics.state import Indices
from hydro_opt.hydraulics.status import FLOW_TOLERANCE
from hydro_opt.network.arrays import Flags, Floats

# Metres by which an island falls as its deficit grows, far enough to open any way in.
_DEEPEST = 1e7


class Islands:
    """The islands that some statuses leave. `anchors` holds one node of each."""

    def __init__(self, arcs: Arcs, free: Flags, reducing: Flags, sustaining: Flags) -> None:
        held = np.concatenate([arcs.end[reducing], arcs.start[sustaining]])
        feeding = np.concatenate([arcs.start[reducing], arcs.end[sustaining]])
        is_held = np.zeros(arcs.datum + 1, dtype=bool)
        is_held[held] = True
        # Water added at a node runs off along its free arcs, or only through a valve that holds it.
        tails = np.concatenate([arcs.start[free], arcs.end[free]])
        tips = np.concatenate([arcs.end[free], arcs.start[free]])
        runs = ~is_held[tails] & (tails != arcs.datum)
        self._island = _sink_components(
            np.concatenate([tails[runs], held]), np.concatenate([tips[runs], feeding]), arcs.datum
        )
        self.count = int(self._island.max())
        unheld_first = np.argsort(is_held, kind="stable")
        self.anchors = unheld_first[np.unique(self._island[unheld_first], return_index=True)[1][1:]]
        crossing = np.flatnonzero(self._island[arcs.start] != self._island[arcs.end])
        self._boundary_arcs = np.tile(crossing, 2)
        self._near_ends = np.concatenate([arcs.start[crossing], arcs.end[crossing]])
        self._far_ends = np.concatenate([arcs.end[crossing], arcs.start[crossing]])
        leaks = np.zeros((self.count + 1, self.count + 1))
        np.add.at(leaks, (self._island[self._near_ends], self._island[self._near_ends]), 1.0)
        np.add.at(leaks, (self._island[self._near_ends], self._island[self._far_ends]), -1.0)
        self._rise = np.zeros_like(leaks)
        self._rise[1:, 1:] = np.linalg.inv(leaks[1:, 1:] + 1e-12 * np.eye(self.count))

    def cut_off(self, demands: Floats, outflows: Floats) -> Floats:
        """Return each island's deficit, shared among its nodes as their demands are."""
        if not self.count:
            return np.zeros_like(demands)
        deficit = self._deficit(demands, outflows)
        weights = self._weights(demands, deficit)
        return np.asarray(weights * (deficit / np.bincount(self._island, weights))[self._island])

    def levelled(self, heads: Floats, demands: Floats, outflows: Floats) -> Floats:
        """Return the heads with each island at its neighbours' mean, or far below if it lacks."""
        if not self.count:
            return heads
        steps = heads[self._far_ends] - heads[self._near_ends]
        pull = np.bincount(self._island[self._near_ends], steps, self.count + 1)
        deficit = self._deficit(demands, outflows)
        # By the share that is lacking, so that water would run the way that `cut_off` shares it.
        demand = np.bincount(self._island, self._weights(demands, deficit))
        rise = self._rise @ pull - _DEEPEST * deficit / (np.abs(deficit) + demand)
        return np.asarray(heads + rise[self._island])

    def waiting(self, drives: Floats) -> Indices:
        """Return the arcs that should not change yet, as another at their island is driven more.

        An island that rises or falls stops at the first arc that gives way.
        """
        if not self.count:
            return self._boundary_arcs
        islands, drives = self._island[self._near_ends], drives[self._boundary_arcs]
        most = np.zeros(self.count + 1)
        np.maximum.at(most, islands, drives)
        first = self._boundary_arcs[(islands > 0) & (drives == most[islands])]
        return np.setdiff1d(self._boundary_arcs[drives > 0], first)

    def _weights(self, demands: Floats, deficit: Floats) -> Floats:
        return np.asarray(np.maximum(np.sign(deficit)[self._island] * demands, 1e-30))

    def _deficit(self, demands: Floats, outflows: Floats) -> Floats:
        deficit = np.bincount(self._island, demands + outflows)
        deficit[0] = 0.0
        return np.where(np.abs(deficit) > FLOW_TOLERANCE, deficit, 0.0)


def _sink_components(tails: Indices, tips: Indices, datum: int) -> Indices:
    """Give a number from 1 to each set of nodes that no edge leaves, and 0 to all other nodes."""
    edges = tails.astype(np.int32), tips.astype(np.int32)
    graph = csr_array((np.ones(len(tails)), edges), shape=(datum + 1, datum + 1))
    count, part = connected_components(graph, connection="strong")
    is_sink = np.ones(count, dtype=bool)
    is_sink[part[tails][part[tails] != part[tips]]] = False
    is_sink[part[datum]] = False
    return np.asarray((np.cumsum(is_sink) * is_sink)[part])
