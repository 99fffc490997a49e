"""Folding dead-end trees into the nodes from which they hang. This is exact."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hydro_opt.valves.district import District
from hydro_opt.valves.forest import Forest


def folded(district: District, forest: Forest, kept_links: Collection[str]) -> District:
    """Return the district without the trees that hold none of these links and no regulator.

    A tree's flows do not depend on any valve, so its heads lie a known way below its root's. The
    root takes over its demand, its weight and its tightest limits.
    """
    needed = np.array([link.id in kept_links for link in district.laws.links], dtype=bool)
    needed |= district.laws.regulating
    needed[forest.chords] = True
    stays = forest.parent < 0
    stays[district.start[needed]] = stays[district.end[needed]] = True
    for node in forest.order[::-1]:
        stays[forest.parent[node]] |= stays[node] and forest.parent[node] >= 0
    anchor = np.arange(len(stays))
    for node in forest.order[~stays[forest.order]]:
        anchor[node] = anchor[forest.parent[node]]

    steps, number = np.arange(len(district.times)), np.cumsum(stays) - 1
    drops = forest.drops(district.laws.losses(forest.carried(district.demands), steps)[0])
    below, into, shape = drops - drops[anchor], number[anchor], (int(stays.sum()), len(steps))
    demands, lowest, highest = np.zeros(shape), np.full(shape, -np.inf), np.full(shape, np.inf)
    np.add.at(demands, into, district.demands)
    np.maximum.at(lowest, into, district.lowest + below)
    np.minimum.at(highest, into, district.highest + below)
    fixed = district.fixed[stays]
    lowest[fixed], highest[fixed] = -np.inf, np.inf
    core = district.with_links(np.flatnonzero(stays[district.start] & stays[district.end]))
    return replace(
        core,
        fixed=fixed,
        heads=district.heads[stays],
        demands=demands,
        lowest=lowest,
        highest=highest,
        weights=np.bincount(into, district.weights).astype(float),
        constant=district.constant - district.weights @ below,
        start=number[core.start],
        end=number[core.end],
    )
