"""Making a placement smaller: fewer nodes, fewer candidate links and fewer time steps."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydro_opt.hydraulics.loop_flows import SpanningForest
from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Pipe
from hydro_opt.valves.controlled_zone import ControlledZone

_SAME_SLACK = 1e-3


def eliminate_trees(
    zone: ControlledZone, forest: SpanningForest, kept_links: Collection[str]
) -> ControlledZone:
    """Return the zone without the trees that hold none of these links and no regulator.

    A tree's flows do not depend on any valve, so its heads lie a known way below its root's. The
    root takes over its demand, its weight and its tightest limits. This is exact.
    """
    needed = np.array([link.id in kept_links for link in zone.laws.links], dtype=bool)
    needed |= zone.laws.regulating
    needed[forest.chords] = True
    stays = forest.parent < 0
    stays[zone.start[needed]] = stays[zone.end[needed]] = True
    for node in forest.order[::-1]:
        stays[forest.parent[node]] |= stays[node] and forest.parent[node] >= 0
    anchor = np.arange(len(stays))
    for node in forest.order[~stays[forest.order]]:
        anchor[node] = anchor[forest.parent[node]]

    steps, number = np.arange(len(zone.times)), np.cumsum(stays) - 1
    drops = forest.drops(zone.laws.losses(forest.carried(zone.demands), steps)[0])
    below, into, shape = drops - drops[anchor], number[anchor], (int(stays.sum()), len(steps))
    demands, lowest, highest = np.zeros(shape), np.full(shape, -np.inf), np.full(shape, np.inf)
    np.add.at(demands, into, zone.demands)
    np.maximum.at(lowest, into, zone.lowest + below)
    np.minimum.at(highest, into, zone.highest + below)
    fixed = zone.fixed[stays]
    lowest[fixed], highest[fixed] = -np.inf, np.inf
    core = zone.with_links(np.flatnonzero(stays[zone.start] & stays[zone.end]))
    return replace(
        core,
        nodes=zone.nodes[stays],
        fixed=fixed,
        heads=zone.heads[stays],
        demands=demands,
        lowest=lowest,
        highest=highest,
        weights=np.bincount(into, zone.weights).astype(float),
        constant=zone.constant - zone.weights @ below,
        start=number[core.start],
        end=number[core.end],
    )


def candidate_links(zone: ControlledZone, excluded: Collection[str]) -> list[str]:
    """Return the pipes that are always open, and have no check valve."""
    return [
        link.id
        for link, closed in zip(zone.laws.links, zone.laws.closed, strict=True)
        if isinstance(link, Pipe) and not (link.check_valve or closed.any() or link.id in excluded)
    ]


def screened(
    zone: ControlledZone, forest: SpanningForest, links: Collection[str], most: int
) -> list[str]:
    """Return the links that lie in loops, and the `most` promising of the others.

    A valve on a link in no loop lowers all that lies beyond by the least slack there. It gains
    nothing over one further up the same branch that meets the same slack.
    """
    allowed = np.array([link.id in links for link in zone.laws.links], dtype=bool)
    kept = allowed & (forest.chain >= 0)
    slack = (zone.heads - zone.lowest).clip(max=1e6)
    weight, least = zone.weights.copy(), slack.copy()
    grown = forest.order[forest.parent[forest.order] >= 0]
    for node in grown[::-1]:
        parent = forest.parent[node]
        weight[parent] += weight[node]
        least[parent] = np.minimum(least[parent], least[node])
    drop, drop_above = least @ zone.shares, np.full(len(weight), -np.inf)
    gains = {}
    for node in grown:
        link = forest.link[node]
        if forest.chain[link] < 0:
            drop_above[node] = drop_above[forest.parent[node]]
            if allowed[link]:
                is_new = drop[node] > drop_above[node] + _SAME_SLACK
                gains[link], drop_above[node] = (is_new, weight[node] * drop[node]), drop[node]
    kept[sorted(gains, key=lambda link: gains[link], reverse=True)[:most]] = True
    return [zone.laws.links[link].id for link in np.flatnonzero(kept)]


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


class StepSample(NamedTuple):
    """Time steps in rising order, and the share of the horizon for which each stands.

    `nearest` is, for each of the zone's steps, the place of the one that stands for it.
    """

    steps: Indices
    shares: Floats
    nearest: Indices


def hardest_steps(zone: ControlledZone) -> list[int]:
    """Return the step that comes closest to each kind of limit, the minimum pressure first."""
    nearness = (
        (zone.lowest - zone.heads).max(axis=0),
        (zone.heads - zone.highest).max(axis=0),
        (np.abs(zone.flows) / zone.most_flow[:, None].clip(1e-12)).max(axis=0),
    )
    return [int(near.argmax()) for near in nearness if np.ptp(near.clip(-1e9)) > 0]


def sample_of(zone: ControlledZone, count: int, needed: Collection[int]) -> StepSample:
    """Return steps at `count` quantiles of the demand, and the needed ones."""
    if len(zone.times) <= count + len(needed):
        every = np.arange(len(zone.times))
        return StepSample(every, zone.shares, every)
    order = np.argsort(zone.demands[~zone.fixed].sum(axis=0), kind="stable")
    passed = np.cumsum(zone.shares[order])
    picked = order[np.searchsorted(passed, (np.arange(count) + 0.5) / count)]
    steps = np.unique([*picked, *needed])
    rank = np.argsort(order)
    nearest = np.abs(rank[:, None] - rank[steps]).argmin(axis=1)
    return StepSample(steps, np.bincount(nearest, zone.shares, len(steps)).astype(float), nearest)
