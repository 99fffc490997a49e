"""Limits and charges that hold at every instant: pressures, power, flows and velocities."""

from collections.abc import Iterator, Sequence

import numpy as np

from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.zone_flow.flows import Flows, weighted
from hydro_opt.formulations.zone_flow.graph import Arc
from hydro_opt.formulations.zone_flow.switches import Switches

# A station whose modes differ by less than this in a reading is taken not to move it.
_SLIGHT = 1e-3


def add_gauges(flows: Flows, switches: Switches | None) -> None:
    """Keep each reading under 0, or under a peak that is paid for.

    With switches, each station counts with the worse of its two modes in the period, as all of
    those may coincide. Without, the modes are not yet in order. Then the period's mean counts,
    and a mode that passes a limit by itself is penalised.
    """
    terms = flows.graph.terms
    peaks = {int(gauge): flows.variable() for gauge in np.flatnonzero(terms.peak_prices)}
    flows.costs += [float(terms.peak_prices[gauge]) * peak for gauge, peak in peaks.items()]
    for number, period in enumerate(flows.graph.periods):
        for gauge in _within_reach(flows, number):
            reading = float(period.readings[gauge])
            reading += weighted(period.reading_slopes[gauge], flows.deviations[number])
            for station, arcs in enumerate(period.arcs):
                if max(abs(arc.readings[gauge]) for arc in arcs) < _SLIGHT:
                    continue
                if switches:
                    reading += _worst(flows, switches.ends(number, station), arcs, gauge)
                else:
                    reading += _mean(flows, number, station, gauge)
            allowed = peaks[gauge] if gauge in peaks else flows.slack(terms.gauge_penalty)
            flows.require(reading <= allowed)


def _within_reach(flows: Flows, number: int) -> Iterator[int]:
    """Yield the gauges that could read above 0 in a period."""
    period = flows.graph.periods[number]
    room = (flows.graph.terms.bottoms - period.volumes, period.ceilings - period.volumes)
    highest = period.readings + np.maximum(*(period.reading_slopes * way for way in room)).sum(1)
    for arcs in period.arcs:
        highest += np.max([arc.readings for arc in arcs], axis=0)
    yield from np.flatnonzero(highest > 0).tolist()


def _worst(flows: Flows, ends: Sequence[Pyomo], arcs: Sequence[Arc], gauge: int) -> Pyomo:
    readings = {arc.mode: float(arc.readings[gauge]) for arc in arcs}
    least, worst = min(readings.values()), flows.variable(None)
    for held in ends:  # a mode with no arc lasts no time here
        flows.require(worst >= weighted([readings.get(m, least) for m in held], held.values()))
    return worst


def _mean(flows: Flows, number: int, station: int, gauge: int) -> Pyomo:
    terms, period = flows.graph.terms, flows.graph.periods[number]
    readings = np.array([arc.readings[gauge] for arc in period.arcs[station]])
    steps, share = flows.steps[number][station].values(), terms.grid / period.seconds
    if not terms.peak_prices[gauge]:
        excess = (period.readings[gauge] + readings).clip(min=0.0)
        flows.penalties.append(
            weighted(terms.gauge_penalty * share * (excess - excess.min()), steps)
        )
    return weighted(share * readings, steps)
