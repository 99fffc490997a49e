"""The saving on today's operation, with the water in the tanks counted."""

from collections.abc import Callable

from hydro_opt.analysis.outcome import Saving
from hydro_opt.analysis.saving_split import split_saving
from hydro_opt.evaluation.verdict import Verdict
from hydro_opt.network.graph import Junction, Reservoir
from hydro_opt.problem.measures import paid_seconds
from hydro_opt.problem.problem import Problem

# Less than this many cubic metres is too little to take an average over.
_LEAST_VOLUME = 1.0


def saving(problem: Problem, baseline: Verdict, verdict: Verdict) -> Saving:
    """Compare two sound runs, so that draining a tank never looks like a saving."""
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
        net_share=net / today if today > 0 else None,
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
