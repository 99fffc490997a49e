"""The settings under which EPANET's valves take out the planned heads."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hydro_opt.files.inp import Timer
from hydro_opt.files.inp.new_valves import Fitting
from hydro_opt.network.arrays import Flags
from hydro_opt.network.graph import Junction, Network
from hydro_opt.network.head_loss import head_loss
from hydro_opt.valves.district import District, Site
from hydro_opt.valves.fitting import ends_of
from hydro_opt.valves.job import PlacedValve
from hydro_opt.valves.setting_optimisation import STILL, States

# A valve that is to be wide open or shut is set so many metres from where it would just begin to
# act. At that very point EPANET may never settle on its status.
_CLEAR = 0.2
_WIDE_OPEN = 1e-4


def placed_valves(
    sites: Sequence[Site],
    fittings: Sequence[Fitting],
    states: States,
    district: District,
    network: Network,
) -> tuple[PlacedValve, ...]:
    """Return the valves with their settings. There is a state for each time step."""
    shut = _shut(states, district)
    offsets = np.select([shut, states.throttles < _WIDE_OPEN], [-_CLEAR, _CLEAR])
    flows, valves = states.speeds * district.laws.areas[states.links], []
    for column, (site, fitting) in enumerate(zip(sites, fittings, strict=True)):
        heads = states.outlet_heads[:, column] + offsets[:, column]
        if fitting.tail:
            heads += head_loss(fitting.tail, flows[:, column], network.options)
        held = fitting.junctions[-1] if fitting.tail else network.node(fitting.valve.end)
        assert isinstance(held, Junction)
        settings = ((heads - held.elevation).clip(0) / network.units.pressure.size).round(4)
        changes = np.diff(settings, prepend=np.nan) != 0
        timed = zip(district.times[changes].tolist(), settings[changes].tolist(), strict=True)
        ends = ends_of(site, network)
        valves.append(PlacedValve(site.link, fitting.valve.id, *ends, site.sign > 0, tuple(timed)))
    return tuple(valves)


def timers_for(valves: Sequence[PlacedValve]) -> list[Timer]:
    """Return a timer for each setting."""
    return [Timer(v.valve, time, True, setting) for v in valves for time, setting in v.settings]


def _shut(states: States, district: District) -> Flags:
    """Mark the valves that pass no water, unless they alone hold the head of a still zone."""
    shut, count = states.speeds < STILL, len(district.fixed)
    outlets = np.where(states.signs > 0, district.end[states.links], district.start[states.links])
    for step in np.flatnonzero(shut.any(axis=1)):
        passing = ~district.laws.closed[:, step]
        passing[states.links[step, shut[step]]] = False
        ends = district.start[passing], district.end[passing]
        graph = sparse.coo_array((np.ones(passing.sum()), ends), shape=(count, count))
        zones = connected_components(graph, directed=False)[1]
        shut[step] &= np.isin(zones[outlets[step]], zones[district.fixed])
    return shut
