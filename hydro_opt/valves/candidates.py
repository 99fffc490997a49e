"""Which links may get a valve, and which of those are worth a look."""

from collections.abc import Collection

import numpy as np

from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Pipe
from hydro_opt.valves.district import District
from hydro_opt.valves.forest import Forest

_SAME_SLACK = 1e-3


def candidate_links(district: District, excluded: Collection[str]) -> list[str]:
    """Return the pipes that are always open, and have no check valve."""
    return [
        link.id
        for link, closed in zip(district.laws.links, district.laws.closed, strict=True)
        if isinstance(link, Pipe) and not (link.check_valve or closed.any() or link.id in excluded)
    ]


def screened(district: District, forest: Forest, links: Collection[str], most: int) -> list[str]:
    """Return the links that lie in loops, and the `most` promising of the others.

    A valve on a link in no loop lowers all that lies beyond by the least slack there. It gains
    nothing over one further up the same branch that meets the same slack.
    """
    allowed = np.array([link.id in links for link in district.laws.links], dtype=bool)
    kept = allowed & (forest.chain >= 0)
    slack = (district.heads - district.lowest).clip(max=1e6)
    weight, least = district.weights.copy(), slack.copy()
    grown = forest.order[forest.parent[forest.order] >= 0]
    for node in grown[::-1]:
        parent = forest.parent[node]
        weight[parent] += weight[node]
        least[parent] = np.minimum(least[parent], least[node])
    drop, drop_above = least @ district.shares, np.full(len(weight), -np.inf)
    gains = {}
    for node in grown:
        link = forest.link[node]
        if forest.chain[link] < 0:
            drop_above[node] = drop_above[forest.parent[node]]
            if allowed[link]:
                is_new = drop[node] > drop_above[node] + _SAME_SLACK
                gains[link], drop_above[node] = (is_new, weight[node] * drop[node]), drop[node]
    kept[sorted(gains, key=lambda link: gains[link], reverse=True)[:most]] = True
    return [district.laws.links[link].id for link in np.flatnonzero(kept)]


def thinned(
    allowed: Flags, chain: Indices, flows: Floats, most: int, random: np.random.Generator
) -> Indices:
    """Draw at most so many links: those in no loop first, and then a few from each chain.

    Valves along one chain act much alike, and one where little flows can do little.
    """
    links = np.flatnonzero(allowed)
    if len(links) <= most:
        return links
    links = random.permutation(links)
    links = links[np.argsort(chain[links], kind="stable")]
    rank = np.arange(len(links)) - np.searchsorted(chain[links], chain[links])
    urgency = (
        np.abs(flows[links]).mean(axis=1) ** 0.5 / (1 + rank) * random.uniform(1, 2, len(links))
    )
    urgency[chain[links] < 0] = np.inf
    return np.sort(links[np.argsort(-urgency, kind="stable")[:most]])
