"""What a run costs, term by term."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hydro_opt.problem.measures import metered_power, pump_energy
from hydro_opt.problem.objective.carbon import CARBON
from hydro_opt.problem.objective.charges import CHARGES, DELIVERIES, ENERGY, PRODUCTION
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.simulation_result import SimulationResult

# The keys of a result that are None unless the problem has the cost term that measures them.
MEASURES = (CARBON.name,)


@dataclass(frozen=True)
class Bill:
    """What a run costs over the horizon. `peak_power` is in kW.

    `delivery_cost` is what is bought less what is sold, and `delivery_volumes` the reverse.
    `further_costs` are those of the other cost terms, and `amounts` what they measure, by name.
    """

    energy_cost: float
    demand_charge: float
    start_cost: float
    production_cost: float
    delivery_cost: float
    energy_kwh: float
    peak_power: float
    pump_costs: Mapping[str, float]
    pump_kwh: Mapping[str, float]
    source_volumes: Mapping[str, float]
    delivery_volumes: Mapping[str, float]
    further_costs: Mapping[str, float] = field(default_factory=dict)
    amounts: Mapping[str, float] = field(default_factory=dict)

    @property
    def costs(self) -> dict[str, float]:
        """The cost of each term, by its name."""
        return {**{term.name: getattr(self, term.name) for term in CHARGES}, **self.further_costs}

    @property
    def cost(self) -> float:
        """The whole bill."""
        return sum(self.costs.values())

    def times(self, share: float) -> "Bill":
        """Return the bill of a share of the horizon. The peak power stays."""
        parts: dict[str, Any] = {
            name: {key: share * x for key, x in value.items()}
            if isinstance(value, Mapping)
            else share * value
            for name, value in vars(self).items()
        }
        return replace(Bill(**parts), peak_power=self.peak_power)

    @property
    def carbon_kg(self) -> float | None:
        """The carbon that is emitted for the energy, or None if the study gives no intensity."""
        return self.amounts.get(CARBON.name)


def bill_of(run: SimulationResult, problem: Problem) -> Bill:
    """Add up the problem's cost terms over a run."""
    costs = {term.name: term.cost(run, problem) for term in problem.cost_terms}
    kwh = {pump: float(steps.sum()) for pump, steps in pump_energy(run, problem).items()}
    return Bill(
        **{term.name: costs.pop(term.name, 0.0) for term in CHARGES},
        energy_kwh=sum(kwh.values(), 0.0),
        peak_power=float(metered_power(run, problem, kwh).max()),
        pump_costs=ENERGY.by_pump(run, problem),
        pump_kwh=kwh,
        source_volumes=PRODUCTION.volumes(run, problem),
        delivery_volumes=DELIVERIES.volumes(run, problem),
        further_costs=costs,
        amounts={
            term.measure.name: term.amount(run, problem)
            for term in problem.cost_terms
            if term.measure
        },
    )
