"""The saving on today's operation, with the water in the tanks counted."""

from hydro_opt.replay.costing import paid_seconds
from hydro_opt.replay.verdict import Verdict
from hydro_opt.scheduling.outcome import Saving
from hydro_opt.study.problem import Problem

# Less than this many cubic metres is no pumping to take an average over.
_LEAST_PUMPED = 1.0


def saving(problem: Problem, baseline: Verdict, verdict: Verdict) -> Saving:
    """Compare two sound runs, so that draining a tank never looks like a saving."""
    today, volume = baseline.bill.cost, problem.network.units.volume
    stored = float(verdict.trace.tank_volumes[-1].sum() - baseline.trace.tank_volumes[-1].sum())
    whose, price = "today's", _water_price(problem, baseline)
    if price is None:
        whose, price = "the schedule's", _water_price(problem, verdict) or 0.0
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
            f"Stored water is valued at {price * volume.size:.4g} per {volume.name}: {whose} "
            f"energy cost for each {volume.name} pumped into the network."
        ),
    )


def _water_price(problem: Problem, verdict: Verdict) -> float | None:
    """Return the energy cost of a cubic metre. Water that passes two pumps counts once."""
    seconds = paid_seconds(verdict.trace, problem)
    pumped = float(verdict.trace.pump_flows.sum(axis=1) @ seconds)
    supplied = float(verdict.trace.supply @ seconds)
    volume = min(pumped, supplied) if supplied >= _LEAST_PUMPED else pumped
    return max(0.0, verdict.bill.energy_cost) / volume if volume >= _LEAST_PUMPED else None
