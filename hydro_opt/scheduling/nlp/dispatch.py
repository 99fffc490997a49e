"""From the model's mean flows to the runs and settings of single pumps and valves."""

from functools import partial

import numpy as np
import pyomo.environ as pyo

from hydro_opt.formulations.smooth.blocks import ModelBuilder
from hydro_opt.formulations.smooth.model import static_lift
from hydro_opt.formulations.smooth.model_data import StationData
from hydro_opt.formulations.system.components import PipeArc, ValveArc
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.scheduling.nlp.runs import Runs, flipped
from hydro_opt.scheduling.nlp.system_curves import Survey
from hydro_opt.scheduling.nlp.timetable import Plan, Timetable

# A duty this close to 0 or 1 is the solver's noise.
_NOISE = 0.02
# Pumps whose flows differ by less than this share may stand in for one another.
_ALIKE = 0.15
# Under these m3/s a valve passes nothing, and under these metres it destroys nothing.
_NO_FLOW, _NO_HEAD = 1e-5, 0.01


def dispatch(draft: ModelBuilder, timetable: Timetable, survey: Survey) -> Plan:
    """Return a plan that keeps the limits on runs, and follows the model's volumes closely."""
    numbers = {decision.link: number for number, decision in enumerate(timetable.decisions)}
    settings = timetable.usual_settings()
    duties, twins = np.zeros_like(settings), []
    for station in draft.outline.stations:
        if links := [numbers[pump] for pump in station.pumps.pumps if pump in numbers]:
            duties[links], speeds = _station_duties(draft, station)
            settings[links] = speeds if timetable.decisions[links[0]].setting_range else 0.0
            twins += [(links[one], links[other]) for one, other in _twins(station)]
    for arc in draft.graph.system.conduits:
        if (link := numbers.get(arc.id)) is None:
            continue
        if isinstance(arc, ValveArc) and arc.throttle:
            low, high = timetable.decisions[link].setting_range or (0.0, 0.0)
            duties[link], targets = _throttle_duties(draft, arc)
            settings[link] = np.minimum(low + targets - arc.targets[0], high)
        else:
            duties[link] = _gate_duties(draft, arc, survey.curve([arc.id], {}).friction)
    duties[list(timetable.taps)] = 1.0
    duties = np.where(np.abs(duties - duties.round()) < _NOISE, duties.round(), duties)
    runs = [Runs(timetable, link) for link in range(len(duties))]
    rows = [each.laid_out(row) for each, row in zip(runs, duties, strict=True)]
    for one, other in twins:
        if runs[one].past != runs[other].past:
            kept, swapped = (rows[one], rows[other]), (rows[other], rows[one])
            rows[one], rows[other] = min(
                kept, swapped, key=partial(_strain, (runs[one], runs[other]))
            )
        rows[one], rows[other] = _shared(runs[one], rows[one], runs[other], rows[other])
    return Plan(
        np.array([each.mended(row) for each, row in zip(runs, rows, strict=True)]), settings
    )


def _station_duties(draft: ModelBuilder, station: StationData) -> tuple[Floats, Floats]:
    """Return each pump's duty by period, and the speeds, at the real operating points."""
    model, name, periods = draft.graph.model, station.arc.id, draft.graph.system.periods
    duties, speeds = np.zeros((len(station.pumps.pumps), len(periods))), np.zeros(len(periods))
    for t in periods:
        found = station.pumps.duties(static_lift(draft, station, t), model.flow[name, t].value)
        duties[:, t], speeds[t] = found.shares, found.speed
        if (name, t) in model.pumps.duty and station.pumps.flows[..., 0].size == 1:
            delivers = model.pumps.running[name, t].value > _NOISE * station.least
            duties[:, t] = model.pumps.duty[name, t].value * delivers
    if station.steady:
        duties = (duties > 0.5).astype(float)
        duties[0] = 1.0
    return duties.clip(0, 1), speeds


def _twins(station: StationData) -> list[tuple[int, int]]:
    """Return the pairs of a station's pumps that give about the same flow, the busier first."""
    column = int(
        station.pumps.lifts.searchsorted(station.lift).clip(max=len(station.pumps.lifts) - 1)
    )
    flows = np.diff(station.pumps.flows[-1, :, column], prepend=0.0)
    pairs = ((one, other) for one in range(len(flows)) for other in range(len(flows) - 1, one, -1))
    return [(a, b) for a, b in pairs if abs(flows[a] - flows[b]) < _ALIKE * flows[a]]


def _strain(twins: tuple[Runs, Runs], rows: tuple[Flags, Flags]) -> tuple[int, int]:
    """Count the faults, and the starts, that two pumps have with a row each."""
    pairs = list(zip(twins, rows, strict=True))
    return sum(own.faults(row) for own, row in pairs), sum(
        len(own.starts(row)) for own, row in pairs
    )


def _shared(busy: Runs, ours: Flags, twin: Runs, theirs: Flags) -> tuple[Flags, Flags]:
    """Hand runs to a resting twin, the shortest first, while that mends a fault and makes none."""
    for first, count in sorted(busy.stretches(ours), key=busy.seconds):
        given, taken = flipped(ours, first, count, False), flipped(theirs, first, count, True)
        resting = taken.sum() - theirs.sum() == count
        if resting and busy.faults(given) < busy.faults(ours) and not twin.faults(taken):
            ours, theirs = given, taken
    return ours, theirs


def _throttle_duties(draft: ModelBuilder, valve: ValveArc) -> tuple[Floats, Floats]:
    """Return a valve's duties, and what it holds. Under its least flow, it is open only in part."""
    model, periods = draft.graph.model, draft.graph.system.periods
    flows = np.array([model.flow[valve.id, t].value for t in periods])
    flows[flows < _NO_FLOW] = 0.0
    if valve.holds == "flow":
        held = np.maximum(flows, valve.targets[0])
        return flows / np.maximum(held, _NO_FLOW), held
    node = valve.start if valve.holds == "upstream" else valve.end
    heads = np.array([model.head[node, t].value for t in periods])
    return np.sign(flows), np.maximum(heads, valve.targets[0])


def _gate_duties(draft: ModelBuilder, arc: PipeArc | ValveArc, friction: float) -> Floats:
    """Return a gate's mean flow over the flow that it would pass without the head it destroys."""
    graph, duties = draft.graph, []
    for t in graph.system.periods:
        flow = abs(graph.model.flow[arc.id, t].value)
        destroyed = abs(pyo.value(graph.drop(arc, t) - graph.model.valves.loss[arc.id, t]))
        opened = (flow**2 + destroyed / friction) ** 0.5
        duty = 1.0 if destroyed < _NO_HEAD else flow / opened
        if isinstance(arc, ValveArc):  # it destroys head while it is open too
            duty = (
                flow / min(opened + _NO_FLOW, arc.span[1])
                if arc.holds == "flow"
                else flow > _NO_FLOW
            )
        duties.append(min(float(duty), 1.0))
    return np.array(duties)
