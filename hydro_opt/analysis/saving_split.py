"""Why energy costs less: the factors of Bonvin et al. (2017), section 5.3.2.

Energy cost = mean price x (1 / mean efficiency) x weight of water x mean discharge pressure x
pumped volume, exactly, with each mean weighted by the product of the factors after it.
"""

import math
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from hydro_opt.analysis.outcome import Factor, SavingSplit
from hydro_opt.evaluation.verdict import Verdict
from hydro_opt.network.operation import HOUR
from hydro_opt.network.pumping import WATER_WEIGHT, pump_efficiency
from hydro_opt.problem.measures import paid_seconds
from hydro_opt.problem.problem import Problem

# Less than this many kWh is no pumping to take means over.
_LEAST_ENERGY = 1e-6


def split_saving(problem: Problem, baseline: Verdict, verdict: Verdict) -> SavingSplit | None:
    """Share the saving on energy cost among its factors, unless neither run pumps."""
    weight = WATER_WEIGHT * problem.network.options.specific_gravity / (1000 * HOUR)
    today, ours = (_means(problem, run, weight) for run in (baseline, verdict))
    # A run that pumps nothing has no means of its own, so the whole change is one of volume.
    if today is None:
        if ours is None:
            return None
        today = (*ours[:-1], 0.0)
    ours = ours or (*today[:-1], 0.0)
    before, after = (
        (weight * head, 1 / efficiency, price, volume)
        for head, efficiency, price, volume in (today, ours)
    )
    factors = map(Factor, today, ours, _shares(before, after))
    return SavingSplit(baseline.bill.energy_cost - verdict.bill.energy_cost, *factors)


def _means(problem: Problem, verdict: Verdict, weight: float) -> tuple[float, ...] | None:
    """Return the head, efficiency, price and volume. `weight` is the kWh that lift 1 m3 by 1 m."""
    trace, bill, seconds = verdict.trace, verdict.bill, paid_seconds(verdict.trace, problem)
    volume = float(np.abs(trace.pump_flows).sum(axis=1) @ seconds)
    if bill.energy_kwh < _LEAST_ENERGY or volume == 0:
        return None
    hydraulic = 0.0
    for column, pump in enumerate(problem.network.pumps):
        flows, speeds = np.abs(trace.pump_flows[:, column]), trace.settings[:, column]
        speeds = np.where(speeds > 0, speeds, 1.0)
        kwh = trace.pump_power[:, column] * seconds / HOUR
        for speed in np.unique(speeds):
            rows = speeds == speed
            hydraulic += float(kwh[rows] @ pump_efficiency(pump, flows[rows], speed))
    head, efficiency = hydraulic / (weight * volume), hydraulic / bill.energy_kwh
    return head, efficiency, bill.energy_cost / bill.energy_kwh, volume


def _shares(before: Sequence[float], after: Sequence[float]) -> list[float]:
    """Return each factor's Shapley share of the fall in their product.

    It is the fall when that factor changes, averaged over every order of changing them. Unlike a
    split by logarithms, this holds for prices of zero or below.
    """
    shares, orders = [0.0] * len(before), list(permutations(range(len(before))))
    for order in orders:
        factors = list(before)
        for place in order:
            product = math.prod(factors)
            factors[place] = after[place]
            shares[place] += (product - math.prod(factors)) / len(orders)
    return shares
