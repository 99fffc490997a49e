"""The tanks' limits at a switch inside a period, where a level turns."""

import numpy as np

from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.zone_flow.flows import Flows
from hydro_opt.formulations.zone_flow.graph import Arc
from hydro_opt.formulations.zone_flow.switches import Switches

# A limit is left out if it is further away than this many times what the arc can move.
_NEAR = 3.0


def add_turning_points(flows: Flows, switches: Switches) -> None:
    """Bound the volumes where a mode gives way to the sampled one, or takes over from it.

        volume[t] + inflow[m] * seconds[t, m]      if the period begins in mode m
        volume[t+1] - inflow[m] * seconds[t, m]    if it ends in it

    The inflow is that with all other stations as sampled, so this suits small changes to a run.
    """
    for number, period in enumerate(flows.graph.periods[:-1]):
        for station, arcs in enumerate(period.arcs if period.divisible else ()):
            for arc in arcs[1:]:
                for side, held in enumerate(switches.ends(number, station)):
                    seconds = flows.graph.terms.grid * flows.steps[number][station][arc.mode]
                    _bound(flows, number, side, arc, seconds, held.get(arc.mode, 0))


def _bound(flows: Flows, number: int, side: int, arc: Arc, seconds: Pyomo, held: Pyomo) -> None:
    terms, periods = flows.graph.terms, flows.graph.periods
    period, before, tanks = periods[number], periods[max(0, number - 1)], len(terms.bottoms)
    usual = period.totals[:tanks] / period.seconds
    inflows = usual + arc.rates[:tanks]
    for tank in np.flatnonzero(usual * inflows < 0).tolist():
        rate, sampled = float(inflows[tank]) * (1 - 2 * side), periods[number + side].volumes[tank]
        if rate > 0:
            room = max(period.ceilings[tank], before.ceilings[tank]) - sampled
        else:
            room = sampled - min(period.floors[tank], before.floors[tank])
        most = abs(rate) * arc.capacity
        if room < _NEAR * most and (rate < 0 or not terms.may_fill[tank]):
            rise = np.sign(rate).item() * (flows.deviations[number + side][tank] + rate * seconds)
            allowed = float(room) + most * (1 - held) + flows.slack(terms.water_penalty)
            flows.require(rise <= allowed)
