"""What one EPANET run did, solve by solve, in SI."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.problem.policies.schedule import Run, Schedule

Seconds = NDArray[np.int64]
Ending = Literal["finished", "halted", "chatter"]


@dataclass(frozen=True)
class Extremes:
    """Each element's most extreme value and when it first had it. Infinite if it never had one."""

    values: Floats
    times: Seconds


@dataclass(frozen=True)
class SimulationResult:
    """A run. Arrays have a row for each hydraulic solve, which holds until the next one.

    Columns follow `Network.tanks`, `Network.pumps`, or `links`: the pumps and then the other
    scheduled links. `commanded` is what a link was told to do, even while EPANET held it shut
    against a full tank or too high a lift. `settings` is NaN where a link is simply open.
    `supply` is the flow out of all reservoirs, and `service_pressure` the lowest pressure at any
    junction with demand. That is NaN in a solve that did not converge or that cut demand off.

    Junctions keep only their extremes, so that memory is linear in the size of the network, and
    the extreme pressures leave out those same solves. `cut_off` holds the first demand that had
    no source, and `shortfall` the largest share that a pressure-driven model left undelivered.

    `node_flows` is the flow that leaves the network at each source and delivery, so a source's is
    negative. `peak_flows` is the largest either way in each of the `gauged` links: those with a
    limit on velocity, and the towers' valves. `valve_short` marks the solves in which a valve
    cannot deliver, other than a throttle or a tower's sill. `pressures` has every junction's, if
    it was asked for, and is NaN where `service_pressure` leaves a solve out. `commands` has the
    columns of `commanded` and `settings` by link, and also those of every link that has controls.

    `emitter_inflow` is the m3 that each junction's emitter drew in at negative pressure, and when
    it began. `bottlenecks` has each junction of `cut_off` that did have an open path to a source,
    by its place. It gives the place of the link that then lost most head, that loss, and its flow.
    """

    ending: Ending
    times: Seconds
    codes: NDArray[np.int64]
    converged: Flags
    tank_levels: Floats
    tank_volumes: Floats
    tank_inflows: Floats
    supply: Floats
    pump_power: Floats
    pump_flows: Floats
    pump_states: NDArray[np.int8]
    links: tuple[str, ...]
    commanded: Flags
    settings: Floats
    service_pressure: Floats
    lowest_pressure: Extremes
    highest_pressure: Extremes
    cut_off: Extremes
    shortfall: Extremes
    node_flows: Mapping[str, Floats]
    gauged: tuple[str, ...]
    peak_flows: Extremes
    valve_short: Flags
    error: str = ""
    pressures: Floats | None = None
    commands: Mapping[str, tuple[Flags, Floats]] = field(default_factory=dict)
    emitter_inflow: Extremes | None = None
    bottlenecks: Mapping[int, tuple[int, float, float]] = field(default_factory=dict)

    @property
    def steps(self) -> Seconds:
        """How long each solve holds. The last one holds for no time."""
        return np.diff(self.times, append=self.times[-1:])

    def runs_of(self, link: str) -> tuple[Run, ...]:
        """Return when a link was told to be open, and at what setting, to the second."""
        column = self.links.index(link)
        is_open, settings = self.commanded[:-1, column], self.settings[:-1, column]
        state = np.where(is_open, np.nan_to_num(settings, nan=np.inf), -np.inf)
        edges = [0, *(np.flatnonzero(state[1:] != state[:-1]) + 1), len(state)]
        return tuple(
            Run(
                link,
                int(self.times[first]),
                int(self.times[last]),
                None if np.isnan(settings[first]) else float(settings[first]),
            )
            for first, last in pairwise(edges)
            if first < last and is_open[first]
        )

    def schedule_of(self, links: tuple[str, ...]) -> Schedule:
        """Return what some links did as a schedule."""
        return Schedule(links, tuple(run for link in links for run in self.runs_of(link)))
