"""A map of the network, written straight as SVG: elements that look alike share one path."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup, escape

from hydro_opt.network.graph import Junction, Network, Tank
from hydro_opt.report.drawing import COLOURS
from hydro_opt.report.layout import positions
from hydro_opt.report.wording import printable
from hydro_opt.scheduling.design import NetworkMap

# From low to high. Lightness falls steadily, so the order survives grey print and colour blindness.
SHADES = ("#f6c945", "#b5cf4a", "#6cc06b", "#35a884", "#228c8d", "#2f6d8e", "#3f4b8a", "#46206e")
_WIDTH, _MOST_HEIGHT, _MARGIN = 2000, 1300, 50
# Up to this many nodes, each element has a tooltip.
_MOST_TOOLTIPS = 200
_MOST_LABELS = 30


@dataclass(frozen=True)
class DrawnMap:
    """A map, the ends of its scales as text, and whether it has the model's own coordinates."""

    content: NetworkMap
    svg: Markup
    value_range: str
    weight_range: str
    to_scale: bool


def draw_maps(network: Network, maps: tuple[NetworkMap, ...]) -> list[DrawnMap]:
    """Draw some maps of one network."""
    if not maps:
        return []
    sheet = _Sheet(network, beside_another=len(maps) > 1)
    return [sheet.draw(content) for content in maps]


class _Sheet:
    def __init__(self, network: Network, beside_another: bool) -> None:
        points, self._to_scale = positions(network)
        extent = np.maximum(np.ptp(points, axis=0), 1e-12)
        zoom = min((np.array([_WIDTH, _MOST_HEIGHT]) - 2 * _MARGIN) / extent)
        self._height = round(extent[1] * zoom + 2 * _MARGIN)
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        places = (points - middle) * (zoom, -zoom) + (_WIDTH / 2, self._height / 2)
        self._at = dict(zip(network.node_index, places.round().astype(int).tolist(), strict=True))
        self._network, self._large = network, 1.6 if beside_another else 1.0
        self._dot = min(26.0, max(6.0, 330 / math.sqrt(len(points)))) * self._large**0.5

    def draw(self, content: NetworkMap) -> DrawnMap:
        values = {n: v for n, v in content.values.items() if n in self._at and math.isfinite(v)}
        scale = content.scale or _ends(values)
        parts = [
            *self._links(content),
            *self._nodes(values, scale),
            *self._stores(),
            *self._marks(content),
        ]
        svg = Markup(
            f'<svg viewBox="0 0 {_WIDTH} {self._height}" role="img" fill="none" '
            f'stroke-linecap="round" aria-label="{_safe(content.title)}">{"".join(parts)}</svg>'
        )
        ranges = [
            f"{ends[0]:.4g} to {ends[1]:.4g}" if shown else ""
            for ends, shown in ((scale, values), (_ends(content.weights), content.weights))
        ]
        return DrawnMap(content, svg, ranges[0], ranges[1], self._to_scale)

    def _links(self, content: NetworkMap) -> Iterator[str]:
        low, high = _ends(content.weights)
        strokes = []
        for link in self._network.links:
            weight, width, colour = content.weights.get(link.id), 0.16, "#aab2bd"
            if weight is not None:
                width, colour = 0.13 + 0.62 * _share(weight, low, high), COLOURS["today"]
            (x, y), (to_x, to_y) = self._at[link.start], self._at[link.end]
            style = f'stroke="{colour}" stroke-width="{round(2 * width * self._dot) / 2:g}"'
            tip = f"Link {link.id}" + ("" if weight is None else f": {weight:.5g}")
            strokes.append((style, f"M{x} {y}l{to_x - x} {to_y - y}", tip))
        return self._paths(strokes)

    def _nodes(self, values: Mapping[str, float], scale: tuple[float, float]) -> Iterator[str]:
        strokes = []
        for node, value in sorted(values.items(), key=lambda item: -item[1]):  # the lowest on top
            shade = SHADES[min(int(len(SHADES) * _share(value, *scale)), len(SHADES) - 1)]
            style = f'stroke="{shade}" stroke-width="{self._dot:.0f}"'
            strokes.append((style, "M{} {}h0".format(*self._at[node]), f"Node {node}: {value:.5g}"))
        return self._paths(strokes)

    def _paths(self, strokes: list[tuple[str, str, str]]) -> Iterator[str]:
        if len(self._at) <= _MOST_TOOLTIPS:
            for style, path, tip in strokes:
                yield f'<path {style} d="{path}"><title>{_safe(tip)}</title></path>'
            return
        alike = defaultdict(list)
        for style, path, _ in strokes:
            alike[style].append(path)
        yield from (f'<path {style} d="{"".join(paths)}"/>' for style, paths in alike.items())

    def _stores(self) -> Iterator[str]:
        side = round(max(16 * self._large, 1.1 * self._dot))
        for node in self._network.nodes:
            if not isinstance(node, Junction):
                x, y = (each - side // 2 for each in self._at[node.id])
                fill = "#fff" if isinstance(node, Tank) else COLOURS["ink"]
                yield (
                    f'<rect x="{x}" y="{y}" width="{side}" height="{side}" fill="{fill}" '
                    f'stroke="{COLOURS["ink"]}" stroke-width="4">'
                    f"<title>{type(node).__name__} {_safe(node.id)}</title></rect>"
                )

    def _marks(self, content: NetworkMap) -> Iterator[str]:
        at, network = self._at, self._network
        spots = [(at[n][0], at[n][1], text) for n, text in content.marked_nodes.items() if n in at]
        for name, text in content.marked_links.items():
            if name in network.link_index:
                (x, y), (to_x, to_y) = at[network.link(name).start], at[network.link(name).end]
                spots.append(((x + to_x) // 2, (y + to_y) // 2, text))
        radius, colour = round(max(15 * self._large, 0.9 * self._dot)), COLOURS["limit"]
        for x, y, _ in spots:
            yield f'<circle cx="{x}" cy="{y}" r="{radius}" stroke="{colour}" stroke-width="6"/>'
        for x, y, text in spots[:_MOST_LABELS]:
            side, anchor = (1, "start") if x < 0.8 * _WIDTH else (-1, "end")
            yield (
                f'<text x="{x + side * (radius + 8)}" y="{y - 8}" text-anchor="{anchor}" '
                f'font-size="{28 * self._large:.0f}" font-weight="600" fill="{colour}" '
                f'stroke="#fff" stroke-width="8" paint-order="stroke">{_safe(text)}</text>'
            )


def _ends(values: Mapping[str, float]) -> tuple[float, float]:
    return min(values.values(), default=0.0), max(values.values(), default=0.0)


def _share(value: float, low: float, high: float) -> float:
    return min(1.0, max(0.0, (value - low) / (high - low))) if high > low else 0.5


def _safe(text: str) -> str:
    return str(escape(printable(text)))
