"""What one EPANET run did, solve by solve, in SI."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Seconds = NDArray[np.int64]
Flags = NDArray[np.bool_]
Ending = Literal["finished", "halted", "chatter"]


@dataclass(frozen=True)
class Extremes:
    """Each junction's most extreme value and when it first had it. Infinite if it never had one."""

    values: Floats
    times: Seconds


@dataclass(frozen=True)
class Trace:
    """A run. Arrays have a row for each hydraulic solve, which holds until the next one.

    Columns follow `Network.tanks`, `Network.pumps`, or `links`: the pumps and then the other
    scheduled links. `commanded` is what a link was told to do, even while EPANET held it shut
    against a full tank or too high a lift. `settings` is NaN for a valve or pipe that has none.

    Junctions keep only their extremes, so that memory is linear in the size of the network.
    Pressures leave out the solves that did not converge and the times when a junction was cut off;
    `cut_off` holds the largest demand at such a time, and `shortfall` the largest share of demand
    that a pressure-driven model left undelivered. `service_pressure` is each solve's lowest
    pressure at any connected junction with demand.
    """

    ending: Ending
    times: Seconds
    codes: NDArray[np.int64]
    converged: Flags
    tank_levels: Floats
    tank_inflows: Floats
    pump_power: Floats
    pump_flows: Floats
    links: tuple[str, ...]
    commanded: Flags
    settings: Floats
    service_pressure: Floats
    lowest_pressure: Extremes
    highest_pressure: Extremes
    cut_off: Extremes
    shortfall: Extremes
    error: str = ""

    @property
    def steps(self) -> Seconds:
        """How long each solve holds. The last one holds for no time."""
        return np.diff(self.times, append=self.times[-1:])
