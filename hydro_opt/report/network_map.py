"""A map of the network: nodes in classes of colour, and links as wide as their weights."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from hydro_opt.analysis.design import NetworkMap
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Link, Network, Reservoir, Tank
from hydro_opt.report.canvas.marks import Axis, Mark, Note, Panel, Style, number, round_values
from hydro_opt.report.canvas.plot import Plot
from hydro_opt.report.drawing import COLOURS

if TYPE_CHECKING:
    from scipy.sparse import csr_array


# From low to high. Lightness falls steadily, so the order survives grey print and colour blindness.
_SHADES = ("#f6c945", "#b5cf4a", "#6cc06b", "#35a884", "#228c8d", "#2f6d8e", "#3f4b8a", "#46206e")
# These percentiles end the scale, so that a few odd nodes do not take all its colours.
_ENDS = (2, 98)
# Up to this many nodes, each element has a tooltip.
_MOST_TOOLTIPS = 200
_MOST_LABELS = 30
# The lowest class is the palest, and would be lost among thousands of small dots.
_LOWEST_DOT = 6.0
# As shares of the network's longer side: the room around it, and the least of its shorter side.
_MARGIN, _THINNEST = 0.04, 0.2
_NO_COORDINATES = "The model lacks coordinates, so the layout shows only what joins what."


def draw_maps(network: Network, maps: tuple[NetworkMap, ...]) -> list[Plot]:
    """Draw some maps of one network."""
    if not maps:
        return []
    sheet = _Projection(network)
    return [sheet.draw(content) for content in maps]


class _Projection:
    def __init__(self, network: Network) -> None:
        points, self._to_scale = positions(network)
        points = points - (points.min(axis=0) + points.max(axis=0)) / 2
        self._points: Floats = points / (np.ptp(points, axis=0).max() or 1.0)
        self._network = network
        self._dot = min(13.0, max(3.5, 170 / math.sqrt(len(points))))
        self._tipped = len(points) <= _MOST_TOOLTIPS

    def draw(self, content: NetworkMap) -> Plot:
        known = self._network.node_index
        values = {n: v for n, v in content.values.items() if n in known and math.isfinite(v)}
        spots = self._spots(content)
        ring = Style("ring", COLOURS["limit"], max(14, self._dot + 8))
        marks = [
            *self._links(content),
            *self._nodes(values, content),
            *self._stores(),
            Mark(ring, [spot.x for spot in spots], [spot.y for spot in spots]),
        ]
        halves = np.maximum(np.ptp(self._points, axis=0), _THINNEST) / 2 + _MARGIN
        across, up = (Axis(-half, half) for half in halves.tolist())
        notes = [spot for spot in spots if spot.text][:_MOST_LABELS]
        panel = Panel("", across, up, marks, None, notes)
        remark = "" if self._to_scale else _NO_COORDINATES
        return Plot(content.title, [panel], remark=remark)

    def _links(self, content: NetworkMap) -> Iterator[Mark]:
        weights = content.weights
        low, high = min(weights.values(), default=0.0), max(weights.values(), default=0.0)
        alike: dict[float | None, list[Link]] = defaultdict(list)
        for link in self._network.links:
            alike[weights.get(link.id)].append(link)
        for weight, links in sorted(alike.items(), key=lambda item: item[0] or 0.0):
            style, label = Style("line", "#aab2bd", max(0.7, 0.14 * self._dot)), ""
            if weight is not None:
                share = (weight - low) / (high - low) if high > low else 0.5
                style = Style("line", COLOURS["today"], (0.12 + 0.55 * share) * self._dot)
                label = {high: f"to {high:.5g}", low: f"{content.weight_label}: {low:.5g}"}.get(
                    weight, ""
                )
            lines = np.full((len(links), 3, 2), np.nan)
            lines[:, 0] = self._at([link.start for link in links])
            lines[:, 1] = self._at([link.end for link in links])
            size = "" if weight is None else f": {weight:.5g}"
            tips = [f"Link {link.id}{size}" for link in links] if self._tipped else []
            yield Mark(style, lines[:, :, 0].ravel(), lines[:, :, 1].ravel(), label, tips)

    def _nodes(self, values: Mapping[str, float], content: NetworkMap) -> Iterator[Mark]:
        if not values:
            return
        low, high = content.scale or np.percentile(list(values.values()), _ENDS).tolist()
        edges = round_values(low, high, len(_SHADES) - 1) if high - low > 1e-6 else [round(low, 2)]
        edges = edges[: len(_SHADES) - 1]
        between = (f"{number(start)} to {number(end)}" for start, end in pairwise(edges))
        labels = [f"under {number(edges[0])}", *between, f"{number(edges[-1])} and over"]
        classes = defaultdict(list)
        for node, value in values.items():
            classes[bisect_right(edges, value)].append(node)
        labels[max(classes)] = f"{content.value_label}: {labels[max(classes)]}"
        for place, nodes in sorted(classes.items(), reverse=True):  # the lowest on top
            shade = _SHADES[round(place * (len(_SHADES) - 1) / len(edges))]
            tips = [f"Node {node}: {values[node]:.5g}" for node in nodes] if self._tipped else []
            size = max(self._dot, _LOWEST_DOT) if place == 0 else self._dot
            yield self._markers(Style("dot", shade, size), nodes, labels[place], tips)

    def _stores(self) -> Iterator[Mark]:
        size = max(8.0, self._dot)
        for kind, style in (
            (Reservoir, Style("square", COLOURS["ink"], size)),
            (Tank, Style("box", COLOURS["ink"], size)),
        ):
            nodes = [node.id for node in self._network.nodes if isinstance(node, kind)]
            tips = [f"{kind.__name__} {node}" for node in nodes]
            yield self._markers(style, nodes, kind.__name__.lower(), tips)

    def _spots(self, content: NetworkMap) -> list[Note]:
        network = self._network
        places = [
            ([n], text) for n, text in content.marked_nodes.items() if n in network.node_index
        ]
        for name, text in content.marked_links.items():
            if name in network.link_index:
                places.append(([network.link(name).start, network.link(name).end], text))
        middles = [(self._at(nodes).mean(axis=0).tolist(), text) for nodes, text in places]
        return [Note(x, y, text) for (x, y), text in middles]

    def _markers(self, style: Style, nodes: list[str], label: str, tips: list[str]) -> Mark:
        points = self._at(nodes)
        return Mark(style, points[:, 0], points[:, 1], label, tips)

    def _at(self, nodes: Sequence[str]) -> Floats:
        return self._points.take(np.array([self._network.node_index[n] for n in nodes], int), 0)


Points = NDArray[np.float64]

_PIVOTS = 40
# Beyond this many nodes the dots merge, and fewer pivots draw as good a map sooner.
_MANY_NODES, _FEW_PIVOTS = 10_000, 12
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

    index = network.node_index
    ends = np.array(
        [[index[k.start] for k in network.links], [index[k.end] for k in network.links]]
    ).T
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
    nearest = rows[0]
    while len(rows) < (_FEW_PIVOTS if count > _MANY_NODES else min(_PIVOTS, count)):
        rows.append(_hops(graph, [int(nearest.argmax())])[0])
        nearest = np.minimum(nearest, rows[-1])
    squares = np.array(rows).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    # The pivots' small Gram matrix has the same axes as the tall one, and their sizes squared.
    axes, squared_sizes, _ = np.linalg.svd(centred.T @ centred)
    points: Points = centred @ axes[:, :2] / np.maximum(squared_sizes[:2], 1e-12) ** 0.25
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
