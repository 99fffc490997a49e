"""The linear part of the model: the arcs, and the water that they carry."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo

from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.zone_flow.graph import Graph, Mode, Period
from hydro_opt.network.operation import DAY

# Coefficients below this are the noise of the sampling.
_NOISE = 1e-8
# Water that a tank may turn away costs this share of the penalty, so that it is a last resort.
_OVERFLOW_SHARE = 0.02


def weighted(weights: Iterable[float], terms: Iterable[Pyomo]) -> Pyomo:
    """Return a weighted sum, without the terms whose weights are noise."""
    pairs = zip(map(float, weights), terms, strict=True)
    return sum(weight * term for weight, term in pairs if abs(weight) > _NOISE)


class Flows:
    """The minimum-cost flow. `steps[t][s][m]` is how many grid steps station s runs mode m.

    For each tank and period t, with e the volumes' deviation from those that were sampled:

        volume[t+1] = volume[t] + totals[t] + sum of rates * seconds + slopes[t] e[t]
                      + overflows[t] overflow[t] + shortage[t]
        floors[t] - deficit[t] <= volume[t+1] <= ceilings[t]

    Shortage and deficit are penalised, so there is always a solution, which shows what it lacks.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, self.model = graph, pyo.ConcreteModel()
        self.model.variables, self.model.rows = pyo.VarList(), pyo.ConstraintList()
        self.costs: list[Pyomo] = []
        self.penalties: list[Pyomo] = []
        self._waste: list[Pyomo] = []
        self.steps = [self._arcs(period) for period in graph.periods]
        self.deviations: list[list[Pyomo]] = []
        self.volumes: list[list[Pyomo]] = [graph.periods[0].volumes.tolist()]
        self._store()

    def variable(self, low: float | None = 0.0, high: float | None = None) -> Pyomo:
        """Return a new continuous variable."""
        variable = self.model.variables.add()
        variable.setlb(low)
        variable.setub(high)
        return variable

    def slack(self, price: float) -> Pyomo:
        """Return a new variable by which a limit may be missed, at a price."""
        variable = self.variable()
        self.penalties.append(price * variable)
        return variable

    def require(self, relation: Pyomo) -> None:
        """Add a constraint, unless it has no variable and holds."""
        if relation is not True:
            self.model.rows.add(relation)

    def finished(self) -> Pyomo:
        """Return the Pyomo model with its objective."""
        self.model.objective = pyo.Objective(expr=sum([*self.costs, *self.penalties, *self._waste]))
        return self.model

    def _arcs(self, period: Period) -> list[dict[Mode, Pyomo]]:
        grid, stations = self.graph.terms.grid, []
        for arcs in period.arcs:
            if len(arcs) == 1:
                stations.append({arcs[0].mode: period.seconds / grid})
            else:
                stations.append({arc.mode: self.variable(0.0, arc.capacity / grid) for arc in arcs})
                self.require(sum(stations[-1].values()) == period.seconds / grid)
        return stations

    def _store(self) -> None:
        terms, periods = self.graph.terms, self.graph.periods
        tanks = len(terms.bottoms)
        drawn: dict[tuple[int, int], Pyomo] = defaultdict(float)
        for period, steps in zip(periods, self.steps, strict=True):
            volumes = self.volumes[-1]
            deviations = [a - b for a, b in zip(volumes, period.volumes.tolist(), strict=True)]
            self.deviations.append(deviations)
            *water, cost = self._totals(period, steps, deviations)
            self.costs.append(cost)
            self.volumes.append(
                [self._carry(period, k, volumes[k] + water[k]) for k in range(tanks)]
            )
            for source, draw in enumerate(water[tanks:]):
                drawn[source, period.start // DAY] += draw
        for (source, _), draw in drawn.items():
            self.require(draw - self.slack(terms.water_penalty) <= terms.daily_limits[source])

    def _totals(
        self, period: Period, steps: list[dict[Mode, Pyomo]], deviations: list[Pyomo]
    ) -> list[Pyomo]:
        terms = self.graph.terms
        overflows = [self._overflow(may_fill) for may_fill in terms.may_fill]
        rates = [arc.rates * terms.grid for arcs in period.arcs for arc in arcs]
        weights = np.column_stack((*rates, period.slopes, period.overflows))
        causes = [
            *(step for station in steps for step in station.values()),
            *deviations,
            *overflows,
        ]
        return [
            total + weighted(row, causes)
            for total, row in zip(period.totals.tolist(), weights.tolist(), strict=True)
        ]

    def _overflow(self, may_fill: bool) -> Pyomo:
        penalty = self.graph.terms.water_penalty
        if not may_fill:
            return self.slack(penalty)
        overflow = self.variable()
        self._waste.append(_OVERFLOW_SHARE * penalty * overflow)
        return overflow

    def _carry(self, period: Period, tank: int, water: Pyomo) -> Pyomo:
        """Return the storage arc that takes a tank's water into the next period."""
        terms = self.graph.terms
        volume = self.variable(float(terms.bottoms[tank]), float(period.ceilings[tank]))
        self.require(volume == water + self.slack(terms.water_penalty))
        self.require(volume + self.slack(terms.water_penalty) >= float(period.floors[tank]))
        return volume
