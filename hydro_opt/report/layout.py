"""Where a map puts each node: at its coordinates, or else by its distances along the links."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from hydro_opt.network.graph import Network

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Points = NDArray[np.float64]

_PIVOTS = 40
# Up to this many nodes, every pair's distance is also evened out.
_MOST_REFINED = 300
_SWEEPS = 120


def positions(network: Network) -> tuple[Points, bool]:
    """Return an (x, y) for each node, and whether they come from the model's coordinates."""
    given = np.array([node.position or (np.nan, np.nan) for node in network.nodes], dtype=float)
    known = np.isfinite(given).all(axis=1)
    if 2 * known.sum() > len(given) and np.ptp(given[known], axis=0).any():
        return given if known.all() else _filled_in(given, known, _adjacency(network)), True
    return _laid_out(_adjacency(network)), False


def _adjacency(network: Network) -> "csr_array":
    from scipy.sparse import coo_array  # takes longer to load than the page takes to draw

    ends = np.array([[network.node_index[n] for n in (k.start, k.end)] for k in network.links])
    ends = np.vstack([ends, ends[:, ::-1]])
    return coo_array((np.ones(len(ends)), ends.T), shape=(len(network.nodes),) * 2).tocsr()


def _filled_in(given: Points, known: NDArray[np.bool_], graph: "csr_array") -> Points:
    """Put each node without coordinates among its neighbours, or failing those in the middle."""
    points, known = np.where(known[:, None], given, 0.0), known.copy()
    while (new := ~known & ((neighbours := graph @ known.astype(float)) > 0)).any():
        points[new] = (graph @ points)[new] / neighbours[new, None]
        known |= new
    points[~known] = points[known].mean(axis=0)
    return points


def _laid_out(graph: "csr_array") -> Points:
    """Scale the distances from a few far-apart pivots into the plane (Brandes and Pich 2006)."""
    count = graph.shape[0]
    rows = [_hops(graph, [0])[0]]
    while len(rows) < min(_PIVOTS, count):
        rows.append(_hops(graph, [int(np.min(rows, axis=0).argmax())])[0])
    squares = np.array(rows).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    axes, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    points: Points = axes[:, :2] * np.sqrt(sizes[:2])
    return _refined(points, _hops(graph, list(range(count)))) if count <= _MOST_REFINED else points


def _refined(points: Points, distances: Points) -> Points:
    """Lower the stress, which parts the branches that scaling lays on top of each other."""
    points = points * distances.max() / np.ptp(points, axis=0).max()
    points += np.random.default_rng(0).normal(0.0, 0.1, points.shape)
    weights = np.where(distances > 0, 1 / np.maximum(distances, 1) ** 2, 0.0)
    for _ in range(_SWEEPS):
        across, up = (points[:, None, axis] - points[:, axis] for axis in (0, 1))
        pull = weights * distances / np.maximum(np.hypot(across, up), 1e-9)
        pushed = np.column_stack([(pull * across).sum(axis=1), (pull * up).sum(axis=1)])
        points = (points + (weights @ points + pushed) / weights.sum(axis=1)[:, None]) / 2
    return np.asarray(points)


def _hops(graph: "csr_array", sources: list[int]) -> Points:
    """Count the links from some nodes to all. Separate parts lie just beyond the farthest."""
    from scipy.sparse.csgraph import shortest_path

    hops = shortest_path(graph, unweighted=True, indices=sources)
    return np.asarray(np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 2))
