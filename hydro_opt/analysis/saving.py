"""The saving on today's operation, with the water in the tanks counted, and its factors."""

import math
from collections.abc import Callable, Sequence
from itertools import permutations

import numpy as np

from hydro_opt.analysis.outcome import Factor, Saving, SavingSplit
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.network.graph import Junction, Reservoir
from hydro_opt.network.laws import WATER_WEIGHT, pump_efficiency
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.measures import paid_seconds
from hydro_opt.problem.problem import Problem

# Less than this many cubic metres is too little to take an average over.
_LEAST_VOLUME = 1.0


def saving(problem: Problem, baseline: Verdict, verdict: Verdict) -> Saving:
    """Compare two sound runs, so that draining a tank never looks like a saving.

    The run that ends with less water is charged for making it up. If that is today's, the net
    share is of today's cost with that charge.
    """
    today, volume = baseline.bill.cost, problem.network.units.volume
    stored = float(verdict.trace.tank_volumes[-1].sum() - baseline.trace.tank_volumes[-1].sum())
    whose, price = _mean_cost(_energy_cost, problem, baseline, verdict)
    parts = [f"{whose} energy cost for each {volume.name} pumped into the network"]
    whose, water = _mean_cost(_water_cost, problem, baseline, verdict)
    if water:
        parts = parts if price else []
        parts.append(f"{whose} cost of producing and buying each {volume.name} supplied")
        price += water
    amount = today - verdict.bill.cost
    net = amount + stored * price
    return Saving(
        amount=amount,
        share=amount / today if today > 0 else None,
        stored_water=stored,
        water_value=stored * price,
        net_amount=net,
        net_share=net / (today + max(0.0, stored * price)) if today > 0 else None,
        valuation=(
            f"Stored water is valued at {price * volume.size:.4g} per {volume.name}: "
            f"{', plus '.join(parts)}."
        ),
        split=split_saving(problem, baseline, verdict),
    )


def _mean_cost(
    cost_of: Callable[[Problem, Verdict], float | None],
    problem: Problem,
    baseline: Verdict,
    verdict: Verdict,
) -> tuple[str, float]:
    """Return a cost for each cubic metre, and whose it is: today's, if today has one."""
    today = cost_of(problem, baseline)
    if today is None:
        return "the schedule's", cost_of(problem, verdict) or 0.0
    return "today's", today


def _energy_cost(problem: Problem, verdict: Verdict) -> float | None:
    """Return the energy cost of a cubic metre. Water that passes two pumps counts once."""
    pumped = float(verdict.trace.pump_flows.sum(axis=1) @ paid_seconds(verdict.trace, problem))
    supplied = _supplied(problem, verdict)
    volume = min(pumped, supplied) if supplied >= _LEAST_VOLUME else pumped
    cost = verdict.bill.energy_cost + sum(verdict.bill.further_costs.values())
    return max(0.0, cost) / volume if volume >= _LEAST_VOLUME else None


def _water_cost(problem: Problem, verdict: Verdict) -> float | None:
    """Return what a cubic metre costs to produce or buy. Sales do not make it any cheaper."""
    trace, seconds = verdict.trace, paid_seconds(verdict.trace, problem)
    cost, volume = verdict.bill.production_cost, _supplied(problem, verdict)
    for delivery in problem.deliveries:
        bought = float((-trace.node_flows[delivery.node]).clip(min=0.0) @ seconds)
        cost += delivery.price * bought
        volume += bought * isinstance(problem.network.node(delivery.node), Junction)
    return cost / volume if volume >= _LEAST_VOLUME else None


def _supplied(problem: Problem, verdict: Verdict) -> float:
    """Return the volume that reservoirs give, with nothing off for what is sold or flows back."""
    trace, flows = verdict.trace, verdict.trace.supply
    for node, leaving in trace.node_flows.items():
        if isinstance(problem.network.node(node), Reservoir):
            flows = flows + leaving.clip(min=0.0)
    return float(flows @ paid_seconds(trace, problem))


# Why energy costs less: the factors of Bonvin et al. (2017), section 5.3.2.
#
# Energy cost = mean price x (1 / mean efficiency) x weight of water x mean discharge pressure x
# pumped volume, exactly, with each mean weighted by the product of the factors after it.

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
