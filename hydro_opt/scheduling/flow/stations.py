"""The stations that a problem's decisions form."""

from collections.abc import Callable, Sequence
from itertools import combinations
from math import prod

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.problem.problem import Problem

_MOST_MODES = 16
# Links whose effects add up to within the first share are kept apart, and to within the second
# they may form only a small station.
_ADDITIVE, _CLOSE = 0.05, 0.3
# A reading that is off by the first counts as a whole effect. Under the second it does not matter.
_WHOLE_READING, _SAFE_READING = 10.0, -5.0


def stations_of(
    problem: Problem,
    zones: Sequence[int],
    states: Sequence[int],
    without: Callable[[tuple[int, ...]], tuple[Floats, Floats]],
) -> list[tuple[int, ...]]:
    """Group the decisions that hinder or need one another, the most strongly coupled first.

    `zones` has each node's zone, and `states` each decision's number of states. `without` gives
    the totals and readings with all links open but some.
    """
    links = [problem.network.link(decision.link) for decision in problem.decisions]
    place = problem.network.node_index
    sides = [{zones[place[link.start]], zones[place[link.end]]} for link in links]
    everything, singles = without(()), [without((link,)) for link in range(len(links))]
    couplings = {
        (one, other): _coupling(everything, singles[one], singles[other], without((one, other)))
        for one, other in combinations(range(len(links)), 2)
        if sides[one] & sides[other]
    }
    groups: list[tuple[int, ...]] = [(link,) for link in range(len(links))]
    for one, other in sorted(couplings, key=lambda pair: -couplings[pair]):
        joined = tuple(sorted({*groups[one], *groups[other]}))
        most = _MOST_MODES if couplings[one, other] > _CLOSE else _MOST_MODES // 2
        if couplings[one, other] > _ADDITIVE and prod(states[link] for link in joined) <= most:
            for link in joined:
                groups[link] = joined
    return sorted(set(groups))


def _coupling(*samples: tuple[Floats, Floats]) -> float:
    """Return how far two links' effects are from adding up, given both, each, and neither."""
    (both, one, other, neither), readings = zip(*samples, strict=True)
    surplus = np.abs(both - one - other + neither)
    effect = np.maximum(np.abs(one - neither), np.abs(other - neither)) + surplus + 1e-9
    water, cost = surplus[:-1].sum() / (effect[:-1].sum() + 1e-9), surplus[-1] / effect[-1]
    both, one, other, neither = np.maximum(readings, _SAFE_READING)
    return float(max(water, cost, np.abs(both - one - other + neither).max() / _WHOLE_READING))
