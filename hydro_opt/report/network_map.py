"""A map of the network: nodes in classes of colour, and links as wide as their weights."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from hydro_opt.analysis.design import NetworkMap
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Link, Network, Reservoir, Tank
from hydro_opt.report.canvas.axes import number, round_values
from hydro_opt.report.canvas.marks import Axis, Mark, Note, Panel, Style
from hydro_opt.report.canvas.plot import Plot
from hydro_opt.report.drawing import COLOURS
from hydro_opt.report.layout import positions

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
