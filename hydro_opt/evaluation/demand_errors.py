"""Seeded errors in a model's demands, each within a band around the model's own.

A demand is multiplied by three factors. With e the band's half-width, and g, p and j uniform
between -1 and 1:

    c = 1 + e g    one for the whole network and horizon
    1 + s p        one for each pattern and hour
    1 + s j        one for each junction

s is as large as the band allows: c (1 + s)^2 = c + e (1 - |g|). So the product stays within
1 - e and 1 + e, and a draw whose common error is near an end of the band stays near that end.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from hydro_opt.files.inp.demands import scale_bases, write_multipliers
from hydro_opt.files.inp.document import Document
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.patterns import in_lookup_order, period_starts
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network
from hydro_opt.network.operation import HOUR, Times
from hydro_opt.problem.simulation_result import Seconds
from hydro_opt.study.forecast import DemandGroup, demand_groups, multipliers


@dataclass(frozen=True)
class DemandErrors:
    """The draws of one seed. `own` has a row of multipliers for each of `groups`.

    `hours` numbers the hour in which each pattern period begins.
    """

    error: float
    seed: int
    times: Times
    junctions: tuple[str, ...]
    groups: tuple[DemandGroup, ...]
    own: Floats
    hours: Seconds

    @classmethod
    def of(cls, network: Network, error: float, seed: int) -> Self:
        """Prepare the draws for the very text that this network was read from."""
        times, groups = network.times, demand_groups(network)
        starts = np.array(period_starts(times, times.duration + 1))
        hours = (starts + times.pattern_start) // HOUR - times.pattern_start // HOUR
        own = multipliers(network, groups, (), starts)
        junctions = tuple(junction.id for junction in network.junctions)
        return cls(error, seed, times, junctions, tuple(groups), own, hours)

    def written(self, document: Document, draw: int) -> bytes:
        """Return the model's text with one draw's demands."""
        random = np.random.default_rng([self.seed, draw])
        shared = random.uniform(-1, 1)
        common, room = 1 + self.error * shared, self.error * (1 - abs(shared))
        spread = math.sqrt(1 + room / common) - 1 if room else 0.0
        hourly = {
            pattern: common * (1 + spread * random.uniform(-1, 1, self.hours[-1] + 1))[self.hours]
            for pattern in dict.fromkeys(group.pattern for group in self.groups)
        }
        local = 1 + spread * random.uniform(-1, 1, len(self.junctions))
        edit = Edit(document)
        new = {
            group: in_lookup_order((own * hourly[group.pattern]).tolist(), self.times)
            for group, own in zip(self.groups, self.own, strict=True)
        }
        write_multipliers(edit, new, self.times, self.times)
        scale_bases(edit, dict(zip(self.junctions, local.tolist(), strict=True)))
        return edit.apply()
