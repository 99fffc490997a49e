"""The carbon that is emitted for the energy bought, and its price."""

from dataclasses import dataclass

import numpy as np

from hydro_opt.problem.billing import Prices
from hydro_opt.problem.measures import pump_energy
from hydro_opt.problem.outputs import Rates
from hydro_opt.problem.problem import CostTerm, Measure, Problem
from hydro_opt.problem.simulation_result import SimulationResult

CARBON = Measure("carbon_kg", "Carbon", "kg")


@dataclass(frozen=True)
class CarbonCost(CostTerm):
    """`intensity` is in kg per kWh, and `price` per kg. At a price of 0 it is only reported."""

    intensity: Prices
    price: float

    name = "carbon_cost"
    title = "carbon cost"
    measure = CARBON

    def amount(self, run: SimulationResult, problem: Problem) -> float:
        """Return the kg. An intensity may change within a step, as EPANET is not told of it."""
        edges = [*self.intensity.starts, max(self.intensity.starts[-1], run.times[-1]) + 1]
        summed = np.append(0.0, np.cumsum(np.diff(edges) * self.intensity.values))
        means = np.diff(np.interp(run.times, edges, summed), append=0.0) / run.steps.clip(min=1)
        return sum((float(means @ kwh) for kwh in pump_energy(run, problem).values()), 0.0)

    def cost(self, run: SimulationResult, problem: Problem) -> float:
        return self.price * self.amount(run, problem)

    def as_rates(self, problem: Problem) -> Rates:
        rate = Prices(self.intensity.starts, tuple(self.price * kg for kg in self.intensity.values))
        return Rates(per_kwh={pump.id: rate for pump in problem.network.pumps if self.price})
