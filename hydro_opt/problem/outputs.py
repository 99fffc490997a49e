"""Limits and prices as plain data on EPANET's outputs, from which the search builds its tables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeVar

from hydro_opt.network.graph import Network, Pump, cross_section
from hydro_opt.problem.billing import Meter, Prices

Rate = TypeVar("Rate", float, Prices)
Quantity = Literal[
    "pressure",  # at a junction
    "unmet demand",  # at a junction, as a share
    "level",  # of a tank, at any time
    "final level",  # of a tank
    "velocity",  # in a pipe or valve, either way
    "link flow",  # in a link, either way
    "supply",  # out of a source
    "daily supply",  # the volume out of a source in each 24 hours
    "change of supply",  # between the mean flows out of a source in two periods
    "sale",  # the flow that leaves the network at a delivery
    "power",  # behind a meter
]


@dataclass(frozen=True)
class OutputBound:
    """The range of one quantity at one element, in SI, and how far acceptance lets it be missed.

    If there are `values`, the quantity must have one of them. `subject` is the element that a
    violation names, if that is another.
    """

    quantity: Quantity
    element: str
    low: float = -math.inf
    high: float = math.inf
    tolerance: float = 0.0
    values: tuple[float, ...] = ()
    subject: str | None = None

    def largest_flow(self, network: Network, tolerance_used: float) -> float:
        """Return the m3/s that a bound on a link allows, with a share of its tolerance."""
        most, link = self.high + tolerance_used * self.tolerance, network.link(self.element)
        if self.quantity == "velocity" and not isinstance(link, Pump):
            return most * cross_section(link.diameter)
        return most


@dataclass(frozen=True)
class Rates:
    """What a cost term charges: by pump, by meter, by link, and by source or delivery.

    A delivery's price is for each m3 that leaves the network there, and so is negative for a sale.
    """

    per_kwh: Mapping[str, Prices] = field(default_factory=dict)
    per_peak: tuple[Meter, ...] = ()
    per_start: Mapping[str, float] = field(default_factory=dict)
    per_volume: Mapping[str, float] = field(default_factory=dict)

    def __add__(self, other: "Rates") -> "Rates":
        return Rates(
            _summed(self.per_kwh, other.per_kwh),
            self.per_peak + other.per_peak,
            _summed(self.per_start, other.per_start),
            _summed(self.per_volume, other.per_volume),
        )


def _summed(first: Mapping[str, Rate], second: Mapping[str, Rate]) -> dict[str, Rate]:
    both = {name: first[name] + second[name] for name in first.keys() & second.keys()}
    return {**first, **second, **both}
