"""What the utility pays: for energy, peak power, starts, and the water that it makes or trades."""

from dataclasses import dataclass, replace

from hydro_opt.problem.measures import (
    count_starts,
    drawn,
    metered_power,
    paid_seconds,
    pump_energy,
)
from hydro_opt.problem.outputs import Rates
from hydro_opt.problem.problem import CostTerm, Problem
from hydro_opt.problem.simulation_result import SimulationResult


class EnergyCost(CostTerm):
    """Each step's energy at the price of the step's start, as EPANET sums it."""

    name = "energy_cost"
    title = "energy cost"

    def by_pump(self, run: SimulationResult, problem: Problem) -> dict[str, float]:
        """Return what each pump's energy costs."""
        return {
            pump: float(problem.billing.prices[pump].at(run.times) @ kwh)
            for pump, kwh in pump_energy(run, problem).items()
        }

    def cost(self, run: SimulationResult, problem: Problem) -> float:
        return sum(self.by_pump(run, problem).values(), 0.0)

    def as_rates(self, problem: Problem) -> Rates:
        return Rates(per_kwh=problem.billing.prices)


@dataclass(frozen=True)
class DemandCharge(CostTerm):
    """The charge on each meter's peak power. A long run pays it several `times`."""

    times: float = 1.0

    name = "demand_charge"
    title = "demand charge"

    def cost(self, run: SimulationResult, problem: Problem) -> float:
        meters = self.as_rates(problem).per_peak
        peaks = (float(metered_power(run, problem, meter.pumps).max()) for meter in meters)
        return sum((meter.charge(peak) for meter, peak in zip(meters, peaks, strict=True)), 0.0)

    def as_rates(self, problem: Problem) -> Rates:
        charged = (meter for meter in problem.billing.meters if meter.demand_charge)
        return Rates(
            per_peak=tuple(replace(m, demand_charge=self.times * m.demand_charge) for m in charged)
        )


class StartCost(CostTerm):
    """The wear of each start."""

    name = "start_cost"
    title = "cost of starts"

    def cost(self, run: SimulationResult, problem: Problem) -> float:
        costs = problem.billing.start_costs.items()
        return sum((cost * count_starts(run, problem, link) for link, cost in costs), 0.0)

    def as_rates(self, problem: Problem) -> Rates:
        return Rates(per_start=problem.billing.start_costs)


class ProductionCost(CostTerm):
    """The water that is drawn from the sources."""

    name = "production_cost"
    title = "production cost"

    def volumes(self, run: SimulationResult, problem: Problem) -> dict[str, float]:
        """Return the m3 that each source gives."""
        seconds = paid_seconds(run, problem)
        return {each.reservoir: float(drawn(run, each) @ seconds) for each in problem.sources}

    def cost(self, run: SimulationResult, problem: Problem) -> float:
        volumes = self.volumes(run, problem)
        return sum((each.cost * volumes[each.reservoir] for each in problem.sources), 0.0)

    def as_rates(self, problem: Problem) -> Rates:
        return Rates(per_volume={each.reservoir: each.cost for each in problem.sources})


class DeliveryCost(CostTerm):
    """The water that is bought at the deliveries, less that which is sold."""

    name = "delivery_cost"
    title = "water bought less sold"

    def volumes(self, run: SimulationResult, problem: Problem) -> dict[str, float]:
        """Return the m3 that are sold at each delivery."""
        seconds = paid_seconds(run, problem)
        return {d.node: float(run.node_flows[d.node] @ seconds) for d in problem.deliveries}

    def cost(self, run: SimulationResult, problem: Problem) -> float:
        volumes = self.volumes(run, problem)
        return sum((-each.price * volumes[each.node] for each in problem.deliveries), 0.0)

    def as_rates(self, problem: Problem) -> Rates:
        return Rates(per_volume={each.node: -each.price for each in problem.deliveries})


ENERGY, PRODUCTION, DELIVERIES = EnergyCost(), ProductionCost(), DeliveryCost()
CHARGES: tuple[CostTerm, ...] = (ENERGY, DemandCharge(), StartCost(), PRODUCTION, DELIVERIES)
