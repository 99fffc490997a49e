"""The bill of a run, summed over every hydraulic step as EPANET sums it."""

from collections.abc import Iterable

import numpy as np

from hydro_opt.evaluation.verdict import Bill
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.policies.schedule import join_spans
from hydro_opt.problem.problem import Problem, Source
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.switching_history import start_times


def paid_seconds(trace: SimulationResult, problem: Problem) -> Floats:
    """Return how long each solve holds within the horizon."""
    return np.minimum(trace.steps, problem.duration - trace.times).clip(min=0).astype(float)


def metered_power(trace: SimulationResult, problem: Problem, pumps: Iterable[str]) -> Floats:
    """Return some pumps' summed kW at each solve. A solve that holds for no time draws none."""
    columns = [trace.links.index(pump) for pump in pumps]
    return np.where(paid_seconds(trace, problem) > 0, trace.pump_power[:, columns].sum(axis=1), 0.0)


def drawn(trace: SimulationResult, source: Source) -> Floats:
    """Return a source's outflow at each solve. Water that flows back counts for nothing."""
    return (-trace.node_flows[source.reservoir]).clip(min=0.0)


def bill(trace: SimulationResult, problem: Problem) -> Bill:
    """Price each step's energy at the step's start, and add peaks, starts and water."""
    billing, pumps = problem.billing, [pump.id for pump in problem.network.pumps]
    seconds = paid_seconds(trace, problem)
    produced = {each.reservoir: float(drawn(trace, each) @ seconds) for each in problem.sources}
    sold = {each.node: float(trace.node_flows[each.node] @ seconds) for each in problem.deliveries}
    energy = trace.pump_power * seconds[:, None] / HOUR
    kwh = {pump: float(column.sum()) for pump, column in zip(pumps, energy.T, strict=True)}
    costs = {
        pump: float(billing.prices[pump].at(trace.times) @ column)
        for pump, column in zip(pumps, energy.T, strict=True)
    }
    peaks = {
        meter.name: float(metered_power(trace, problem, meter.pumps).max())
        for meter in billing.meters
    }
    start_costs = (
        cost * count_starts(trace, problem, link) for link, cost in billing.start_costs.items()
    )
    return Bill(
        energy_cost=sum(costs.values(), 0.0),
        demand_charge=sum((meter.charge(peaks[meter.name]) for meter in billing.meters), 0.0),
        start_cost=sum(start_costs, 0.0),
        production_cost=sum((s.cost * produced[s.reservoir] for s in problem.sources), 0.0),
        delivery_cost=sum((-d.price * sold[d.node] for d in problem.deliveries), 0.0),
        energy_kwh=sum(kwh.values(), 0.0),
        peak_power=float(metered_power(trace, problem, pumps).max()),
        pump_costs=costs,
        pump_kwh=kwh,
        source_volumes=produced,
        delivery_volumes=sold,
    )


def count_starts(trace: SimulationResult, problem: Problem, link: str) -> int:
    """Count a link's starts within the horizon."""
    spans = join_spans([(run.start, min(run.end, problem.duration)) for run in trace.runs_of(link)])
    return len(start_times(spans, problem.duration, problem.past_of(link)))
