"""A spanning forest that grows from the fixed heads, and the loops that the other links close.

Given the flows in the links outside the forest, the chords, all other flows follow from the
demands, and all heads from the flows. So a state has one unknown for each loop. Links that lie in
the same loops, such as the pipes and isolation valves along a street, form a chain.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Floats
from hydro_opt.valves.district import District


class Forest:
    """Arrays by node: `parent` (-1 at a root), the `link` to it, and that link's `sign`.

    The sign is 1 if the link points away from the root. `order` lists parents before children.
    `chain` is each link's chain, or -1 if it lies in no loop. `chain_loops` says which loops pass
    along each chain and which way, and `members` which links a chain has and which way they point.
    """

    def __init__(self, district: District) -> None:
        self._district, count = district, len(district.fixed)
        self.order, self.parent, self.link = _grow(district)
        grown = np.flatnonzero(self.parent >= 0)
        self.sign = np.zeros(count)
        self.sign[grown] = np.where(district.end[self.link[grown]] == grown, 1, -1)
        self.chords = np.setdiff1d(np.arange(len(district.start)), self.link[grown])
        self.place, self.sizes = np.argsort(self.order), np.ones(count, dtype=np.intp)
        for node in self.order[::-1][self.parent[self.order[::-1]] >= 0]:
            self.sizes[self.parent[node]] += self.sizes[node]
        roots = self.order[self.parent[self.order] < 0]
        self.root = np.repeat(roots, self.sizes[roots])[self.place]
        # A subtree is a stretch of `order`, so a sum along paths is a running sum of its edges.
        rows = np.concatenate([self.place[grown], self.place[grown] + self.sizes[grown]])
        self._edges = sparse.csr_array(
            (np.append(self.sign[grown], -self.sign[grown]), (rows, np.tile(self.link[grown], 2))),
            shape=(count + 1, len(district.start)),
        )
        self.chain, self.members, self.chain_loops = _chains(self._loops())

    def drops(self, losses: Floats) -> Floats:
        """Return the head lost from its root to each node, for each column of the links' losses."""
        return np.asarray(np.cumsum(self._edges @ losses, axis=0)[self.place])

    def carried(self, demands: Floats) -> Floats:
        """Return the links' flows if the chords carry nothing."""
        below = np.zeros((len(demands) + 1, demands.shape[1]))
        below[:-1] = np.cumsum(demands[self.order[::-1]], axis=0)[::-1]
        return np.asarray(self._edges.T @ below)

    def _loops(self) -> sparse.csr_array:
        """Return the flows that a unit of flow in each chord sends round its loop."""
        district, entries = self._district, []
        parent, link, sign = self.parent.tolist(), self.link.tolist(), self.sign.tolist()
        place = self.place.tolist()
        for loop, chord in enumerate(self.chords.tolist()):
            entries.append((1.0, chord, loop))
            node, other, way = int(district.start[chord]), int(district.end[chord]), 1
            while node != other and max(parent[node], parent[other]) >= 0:
                if parent[node] < 0 or (parent[other] >= 0 and place[other] > place[node]):
                    node, other, way = other, node, -way
                entries.append((way * sign[node], link[node], loop))
                node = parent[node]
        values, rows, columns = np.reshape(entries, (-1, 3)).T
        shape = len(district.start), len(self.chords)
        return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)


def _grow(district: District) -> tuple[Indices, Indices, Indices]:
    """Grow the forest along the paths of least resistance, so that closed links are chords."""
    count, laws = len(district.fixed), district.laws
    steps = np.arange(len(district.times))
    lengths = laws.losses(np.full(district.flows.shape, 0.01), steps)[1].max(axis=1)
    best = {}
    for link in np.argsort(-lengths, kind="stable").tolist():
        ends = int(district.start[link]), int(district.end[link])
        best[min(ends), max(ends)] = link
    pairs = np.array(list(best), dtype=np.int32).reshape(-1, 2).T
    graph = sparse.csr_array((lengths[list(best.values())], tuple(pairs)), shape=(count, count))
    roots = np.flatnonzero(district.fixed)
    found = csgraph.dijkstra(graph, False, roots, return_predecessors=True, min_only=True)[1]
    parent = found.clip(-1).astype(np.intp)
    links = [
        best.get((min(node, up), max(node, up)), -1) for node, up in enumerate(parent.tolist())
    ]
    children = np.arange(count, dtype=np.int32)
    above = np.where(parent < 0, count, parent).astype(np.int32)
    tree = sparse.csr_array((np.ones(count), (above, children)), shape=(count + 1, count + 1))
    order = csgraph.depth_first_order(tree, count, return_predecessors=False)[1:]
    return order.astype(np.intp), parent, np.array(links, dtype=np.intp)


def _chains(loops: sparse.csr_array) -> tuple[Indices, sparse.csr_array, sparse.csr_array]:
    loops.sort_indices()
    looped = np.flatnonzero(np.diff(loops.indptr))
    signs, chain = loops.data[loops.indptr[looped]], np.full(loops.shape[0], -1)
    known: dict[bytes, int] = {}
    for link, sign in zip(looped, signs, strict=True):
        row = slice(loops.indptr[link], loops.indptr[link + 1])
        key = loops.indices[row].tobytes() + (sign * loops.data[row]).tobytes()
        chain[link] = known.setdefault(key, len(known))
    members = sparse.csr_array((signs, (looped, chain[looped])), shape=(len(chain), len(known)))
    firsts = looped[np.unique(chain[looped], return_index=True)[1]]
    return chain, members, sparse.csr_array(members[firsts].T @ loops[firsts])
