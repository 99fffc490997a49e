"""From the model's mean flows to the runs and settings of single pumps and valves."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo

from hydro_opt.evaluation.encoding import CLOSED, EncodedSchedule, SwitchingRules
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.formulations.smooth.blocks import ModelBuilder
from hydro_opt.formulations.smooth.model import static_lift
from hydro_opt.formulations.smooth.model_data import StationData
from hydro_opt.formulations.system import PipeArc, ValveArc
from hydro_opt.network.arrays import Floats
from hydro_opt.problem.policies.schedule import Span
from hydro_opt.scheduling.repair import encode_periods
from hydro_opt.scheduling.stations import hand_over_runs

# A duty this close to 0 or 1 is the solver's noise.
_NOISE = 0.02
# Pumps whose flows differ by less than this share may stand in for one another.
_ALIKE = 0.15
# Under these m3/s a valve passes nothing, and under these metres it destroys nothing.
_NO_FLOW, _NO_HEAD = 1e-5, 0.01


def dispatch(
    evaluator: Evaluator, builder: ModelBuilder, gate_frictions: Mapping[str, float]
) -> EncodedSchedule:
    """Return a plan that follows the model's volumes closely. Its runs may still need repair."""
    decisions, edges = evaluator.problem.decisions, builder.graph.system.edges
    numbers = {decision.link: number for number, decision in enumerate(decisions)}
    settings = np.outer(
        [decision.setting or 0.0 for decision in decisions], np.ones(len(edges) - 1)
    )
    duties, alike = np.zeros_like(settings), []
    for station in builder.data.stations:
        if links := [numbers[pump] for pump in station.pumps.pumps if pump in numbers]:
            duties[links], settings[links] = _station_duties(builder, station)
            alike += [(links[one], links[other]) for one, other in _alike_pumps(station)]
    for arc in builder.graph.system.conduits:
        if (link := numbers.get(arc.id)) is None:
            continue
        if isinstance(arc, ValveArc) and arc.throttle:
            low, high = decisions[link].setting_range or (0.0, 0.0)
            duties[link], targets = _throttle_duties(builder, arc)
            settings[link] = np.minimum(low + targets - arc.targets[0], high)
        else:
            duties[link] = _gate_duties(builder, arc, gate_frictions[arc.id])
    duties = np.where(np.abs(duties - duties.round()) < _NOISE, duties.round(), duties)
    plan = list(encode_periods(evaluator, edges, np.ones(duties.shape, dtype=bool), settings))
    for link, rules in enumerate(evaluator.switches):
        for start, end in (*_rests(rules, edges, duties[link].tolist()), *rules.unavailable):
            plan[link] = rules.paint(plan[link], start, end, CLOSED)
    return hand_over_runs(evaluator, tuple(plan), alike)


def _rests(rules: SwitchingRules, edges: Sequence[int], duties: list[float]) -> Iterator[Span]:
    """Yield each period's rest, if the link runs for its duty beside the busier neighbour.

    What rounding to the grid leaves over is carried on to the next period.
    """
    # With a past, the last run is put at the end, where it may be of any length.
    before, later = (float(rules.past.on), 1.0) if rules.past else (duties[-1], duties[0])
    owed = 0.0
    for (start, end), duty, following in zip(
        pairwise(edges), duties, [*duties[1:], later], strict=True
    ):
        length = end - start
        owed += duty * length
        running = duty * length if duty in (0, 1) else min(max(owed, 0.0), length)
        early = before >= following
        rest = (rules.snap(start + running), end) if early else (start, rules.snap(end - running))
        yield rest
        owed -= length - (rest[1] - rest[0])
        before = float(rest[0] == rest[1] or rest[1] < end)


def _station_duties(builder: ModelBuilder, station: StationData) -> tuple[Floats, Floats]:
    """Return each pump's duty by period, and the speeds, at the real operating points."""
    model, name, periods = builder.graph.model, station.arc.id, builder.graph.system.periods
    duties, speeds = np.zeros((len(station.pumps.pumps), len(periods))), np.zeros(len(periods))
    for t in periods:
        found = station.pumps.duties(static_lift(builder, station, t), model.flow[name, t].value)
        duties[:, t], speeds[t] = found.shares, found.speed
        if (name, t) in model.pumps.duty and station.pumps.flows[..., 0].size == 1:
            delivers = model.pumps.running[name, t].value > _NOISE * station.least
            duties[:, t] = model.pumps.duty[name, t].value * delivers
    if station.steady:
        duties = (duties > 0.5).astype(float)
        duties[0] = 1.0
    return duties.clip(0, 1), speeds


def _alike_pumps(station: StationData) -> list[tuple[int, int]]:
    """Return the pairs of a station's pumps that give about the same flow, the busier first."""
    column = int(
        station.pumps.lifts.searchsorted(station.lift).clip(max=len(station.pumps.lifts) - 1)
    )
    flows = np.diff(station.pumps.flows[-1, :, column], prepend=0.0)
    pairs = ((one, other) for one in range(len(flows)) for other in range(len(flows) - 1, one, -1))
    return [(a, b) for a, b in pairs if abs(flows[a] - flows[b]) < _ALIKE * flows[a]]


def _throttle_duties(builder: ModelBuilder, valve: ValveArc) -> tuple[Floats, Floats]:
    """Return a valve's duties, and what it holds. Under its least flow, it is open only in part."""
    model, periods = builder.graph.model, builder.graph.system.periods
    flows = np.array([model.flow[valve.id, t].value for t in periods])
    flows[flows < _NO_FLOW] = 0.0
    if valve.holds == "flow":
        held = np.maximum(flows, valve.targets[0])
        return flows / np.maximum(held, _NO_FLOW), held
    node = valve.start if valve.holds == "upstream" else valve.end
    heads = np.array([model.head[node, t].value for t in periods])
    return np.sign(flows), np.maximum(heads, valve.targets[0])


def _gate_duties(builder: ModelBuilder, arc: PipeArc | ValveArc, friction: float) -> Floats:
    """Return a gate's mean flow over the flow that it would pass without the head it destroys."""
    graph, duties = builder.graph, []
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
