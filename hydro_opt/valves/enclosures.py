"""Two or three links that together cut a zone off from the sources.

A valve on one of them gains little, as the water goes round it, so adding valves one by one does
not find them. Links form such a cut exactly if each loop passes through an even number of them.
"""

from itertools import combinations

import numpy as np

from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.valves.district import District, Site
from hydro_opt.valves.forest import Forest

_MOST_CUTS, _MOST_CHAINS = 2000, 1000
_NUMBERS_AT_ONCE = 1_000_000


class Enclosures:
    """A draw of a district's cuts through the `allowed` links."""

    def __init__(
        self, district: District, forest: Forest, allowed: Flags, random: np.random.Generator
    ) -> None:
        self._district, self._forest = district, forest
        links = random.permutation(np.flatnonzero(allowed & (forest.chain >= 0)))
        members: dict[int, list[int]] = {}
        for link in links.tolist():
            members.setdefault(int(forest.chain[link]), []).append(link)
        pairs = [pair for chain in members.values() for pair in combinations(chain[:12], 2)]
        closing = _closing_triples(forest, list(members)[:_MOST_CHAINS], random)
        triples = {
            tuple(members[chain][random.integers(len(members[chain]))] for chain in chains)
            for chains in closing
            for _ in range(1 + _MOST_CUTS // len(closing))
        }
        self._cuts = {
            size: random.permutation(np.array(sorted(cuts), np.intp).reshape(-1, size))[:_MOST_CUTS]
            for size, cuts in ((2, set(pairs)), (3, triples))
        }

    def best(self, size: int, slack: Floats, free: Flags, most: int) -> list[list[Site]]:
        """Return the valves into the zones with the most weight times least slack, best first."""
        district, cuts = self._district, self._cuts[size]
        cuts = cuts[free[cuts].all(axis=1)]
        if not len(cuts):
            return []
        gains = []
        for batch in np.array_split(cuts, 1 + len(cuts) * len(free) // _NUMBERS_AT_ONCE):
            zones = self._zones(batch)
            gains.append(
                district.weights @ zones * np.where(zones, slack[:, None], 1e6).min(axis=0)
            )
        cuts = cuts[np.argsort(-np.concatenate(gains), kind="stable")[:most]]
        return [
            [Site(district.laws.links[k].id, 1 if zone[district.end[k]] else -1) for k in cut]
            for cut, zone in zip(cuts, self._zones(cuts).T, strict=True)
        ]

    def _zones(self, cuts: Indices) -> Flags:
        """Mark, by node and cut, the nodes behind it: their path crosses it once or thrice."""
        crossed = np.zeros((len(self._district.start), len(cuts)))
        crossed[cuts, np.arange(len(cuts))[:, None]] = 1.0
        return np.asarray(self._forest.drops(crossed).astype(int) & 1, dtype=bool)


def _closing_triples(
    forest: Forest, chains: list[int], random: np.random.Generator
) -> list[tuple[int, int, int]]:
    """Return the triples of chains in which each loop is twice or not at all."""
    loops = forest.chain_loops
    keys = random.integers(2**62, size=loops.shape[1])
    marks = [
        int(np.bitwise_xor.reduce(keys[loops.indices[loops.indptr[at] : loops.indptr[at + 1]]]))
        for at in chains
    ]
    by_mark = dict(zip(marks, chains, strict=True))
    return [
        (by_mark[one], by_mark[other], by_mark[one ^ other])
        for one, other in combinations(sorted(marks), 2)
        if one ^ other > other and one ^ other in by_mark
    ]
