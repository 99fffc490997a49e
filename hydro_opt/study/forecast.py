"""A forecast of demand over a horizon, and the multipliers that it gives a network's demands."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hydro_opt.network.graph import Network
from hydro_opt.network.operation import Pattern

# Multipliers take the place of a pattern's own, a flow in m3/s is what the demands add up to, and
# a factor multiplies them.
Kind = Literal["multiplier", "flow", "factor"]


@dataclass(frozen=True)
class Forecast:
    """Values for one pattern's demands, or for all, each from its start until the next.

    The first start is 0. A value is NaN where the forecast says nothing.
    """

    pattern: str | None
    kind: Kind
    starts: NDArray[np.int64]
    values: NDArray[np.float64]

    def at(self, times: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the value in force at each time."""
        return self.values[np.searchsorted(self.starts, times, side="right") - 1]

    def changes(self, duration: int) -> list[int]:
        """Return the times within a horizon at which the value changes."""
        same = np.isclose(self.values[1:], self.values[:-1], rtol=0, atol=0, equal_nan=True)
        return [int(time) for time in self.starts[1:][~same] if time < duration]


@dataclass(frozen=True)
class DemandGroup:
    """The demands that share a pattern and a sign. An inflow has a negative base."""

    pattern: Pattern | None
    inflow: bool

    def follows(self, forecast: Forecast) -> bool:
        """Whether a forecast is for these demands."""
        return forecast.pattern in (None, self.pattern and self.pattern.id)


def demand_groups(network: Network) -> dict[DemandGroup, float]:
    """Return each group's flow at a multiplier of 1, the model's demand multiplier included."""
    patterns: dict[str | None, Pattern | None] = {}
    bases: dict[tuple[str | None, bool], float] = defaultdict(float)
    for demand in (d for junction in network.junctions for d in junction.demands if d.base):
        name = demand.pattern.id if demand.pattern else None
        patterns[name] = demand.pattern
        bases[name, demand.base < 0] += demand.base * network.options.demand_multiplier
    return {DemandGroup(patterns[name], inflow): base for (name, inflow), base in bases.items()}


def multipliers(
    network: Network,
    groups: Mapping[DemandGroup, float],
    forecasts: Sequence[Forecast],
    times: NDArray[np.int64],
) -> NDArray[np.float64]:
    """Return each group's multiplier at each time. Forecasts for one pattern are applied first."""
    periods = (times + network.times.pattern_start) // network.times.pattern_step
    own = (group.pattern.multipliers if group.pattern else (1.0,) for group in groups)
    table = np.array([np.take(values, periods % len(values)) for values in own])
    bases = np.array([*groups.values()])[:, None]
    for forecast in sorted(forecasts, key=lambda each: each.pattern is None):
        rows, values = [group.follows(forecast) for group in groups], forecast.at(times)
        if forecast.kind == "flow":
            changed = _scaled_to(values, table[rows], bases[rows])
        else:
            changed = values * (table[rows] if forecast.kind == "factor" else 1.0)
        table[rows] = np.where(np.isnan(values), table[rows], changed)
    return table


def _scaled_to(
    flows: NDArray[np.float64], table: NDArray[np.float64], bases: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Scale what is drawn so that it adds up to the flows. Water that enters stays as it is."""
    idle = ~(bases * table > 0).any(axis=0)
    table = np.where(idle & (bases > 0), 1.0, table)  # with no shares to keep, go by the bases
    drawn = (bases * table).clip(min=0)
    return np.where(drawn > 0, table * flows / drawn.sum(axis=0), table)
