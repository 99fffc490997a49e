"""What running the pumps costs: prices over time, charges on peak power, and starts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True)
class Prices:
    """Prices per kWh. Each holds from its start, in seconds of the horizon, until the next."""

    starts: tuple[int, ...]
    values: tuple[float, ...]

    def at(self, elapsed: ArrayLike) -> NDArray[np.float64]:
        """Return the price in force at each time."""
        return np.asarray(self.values)[np.searchsorted(self.starts, elapsed, side="right") - 1]

    def __add__(self, other: "Prices") -> "Prices":
        starts = sorted({*self.starts, *other.starts})
        return Prices(tuple(starts), tuple((self.at(starts) + other.at(starts)).tolist()))


@dataclass(frozen=True)
class Meter:
    """Pumps whose summed power, in kW, is charged for or capped. An empty name means all pumps.

    The charge is `demand_charge` times what the horizon's peak adds to `peak_so_far`.
    """

    name: str
    pumps: tuple[str, ...]
    demand_charge: float = 0.0
    peak_so_far: float = 0.0
    max_power: float | None = None

    def charge(self, peak: float) -> float:
        """Return the charge for a peak of this many kW."""
        return self.demand_charge * max(0.0, peak - self.peak_so_far)


@dataclass(frozen=True)
class Billing:
    """The whole bill. `prices` has an entry for every pump, scheduled or not.

    `repriced` lists the pumps whose prices are not the model's own, and must be written into it.
    With `source` "none" nobody gave a price or a charge: each price is 1, so the cost is the kWh.
    """

    prices: Mapping[str, Prices]
    source: Literal["model", "tariff", "none"]
    repriced: tuple[str, ...] = ()
    meters: tuple[Meter, ...] = ()
    start_costs: Mapping[str, float] = field(default_factory=dict)
