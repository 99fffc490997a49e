"""A few time steps that stand for all."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Floats
from hydro_opt.valves.district import District


class Sample(NamedTuple):
    """Time steps in rising order, and the share of the horizon for which each stands.

    `nearest` is, for each of the district's steps, the place of the one that stands for it.
    """

    steps: Indices
    shares: Floats
    nearest: Indices


def hardest_steps(district: District) -> list[int]:
    """Return the step that comes closest to each kind of limit, the minimum pressure first."""
    nearness = (
        (district.lowest - district.heads).max(axis=0),
        (district.heads - district.highest).max(axis=0),
        (np.abs(district.flows) / district.most_flow[:, None].clip(1e-12)).max(axis=0),
    )
    return [int(near.argmax()) for near in nearness if np.ptp(near.clip(-1e9)) > 0]


def sample_of(district: District, count: int, needed: Collection[int]) -> Sample:
    """Return steps at `count` quantiles of the demand, and the needed ones."""
    if len(district.times) <= count + len(needed):
        every = np.arange(len(district.times))
        return Sample(every, district.shares, every)
    order = np.argsort(district.demands[~district.fixed].sum(axis=0), kind="stable")
    passed = np.cumsum(district.shares[order])
    picked = order[np.searchsorted(passed, (np.arange(count) + 0.5) / count)]
    steps = np.unique([*picked, *needed])
    rank = np.argsort(order)
    nearest = np.abs(rank[:, None] - rank[steps]).argmin(axis=1)
    return Sample(steps, np.bincount(nearest, district.shares, len(steps)).astype(float), nearest)
