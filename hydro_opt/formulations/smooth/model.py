"""The smooth model as the list of its blocks."""

import math
from dataclasses import replace

import pyomo.environ as pyo

from hydro_opt.formulations.blocks.algebra import constraints
from hydro_opt.formulations.blocks.borders import deliveries, sources
from hydro_opt.formulations.blocks.electricity import electricity
from hydro_opt.formulations.blocks.graph import graph
from hydro_opt.formulations.blocks.junctions import junctions
from hydro_opt.formulations.blocks.pipes import pipes
from hydro_opt.formulations.blocks.tanks import tanks
from hydro_opt.formulations.smooth.builder import HEAD_UNIT, PENALTY, ModelBuilder
from hydro_opt.formulations.smooth.model_data import ModelData
from hydro_opt.formulations.smooth.stations import ramps, stations, up_and_down_times
from hydro_opt.formulations.smooth.valves import is_plain, valves
from hydro_opt.formulations.system.bounds import Bounds
from hydro_opt.formulations.system.components import System

# Only to keep the iterates within reason: heads stay within this many metres of those in the
# known run, flows under this many times the largest, and levels this many depths from a limit.
_HEAD_ROOM, _SURGE, _DEPTHS = 300.0, 10.0, 5.0


def operative_model(outline: ModelData) -> ModelBuilder:
    """Return the linear part of the model, at the known run's heads and flows.

    `model.bill` is the cost without the penalties. A formulation must add the laws.
    """
    system = _without_limits(outline.system)
    plan = graph(system, _wide_bounds(outline))
    model, draft = plan.model, ModelBuilder(outline, plan)
    model.slacks = pyo.VarList(bounds=(0, None))
    junctions(plan)
    tanks(plan)
    sources(plan)
    deliveries(plan)
    plain = tuple(pipe for pipe in system.pipes if is_plain(pipe, outline))
    pipes(replace(plan, system=replace(system, pipes=plain)))
    valves(draft)
    stations(draft)
    ramps(draft)
    up_and_down_times(draft)
    electricity(plan)
    _least_peaks(draft)
    _pressure_limits(draft)
    _level_limits(draft)
    model.bill = pyo.Expression(
        expr=sum(block.cost for block in (model.electricity, model.sources, model.deliveries))
    )
    model.penalty = pyo.Expression(expr=sum(draft.penalties))
    model.cost = pyo.Objective(expr=model.bill + model.penalty)
    _begin_at_the_known_run(draft)
    return draft


def _least_peaks(draft: ModelBuilder) -> None:
    """A peak is one of means, so keep it from falling below what the smallest pump draws."""
    for number, meter in enumerate(draft.outline.system.meters):
        powers = (s.least_power for s in draft.outline.stations if s.arc.id in meter.pumps)
        if meter.max_power is None:
            draft.graph.model.electricity.peak[number].setlb(max(0.0, min(powers, default=0.0)))


def _pressure_limits(draft: ModelBuilder) -> None:
    """lowest - slack <= H <= highest + slack, at the watched junctions."""
    outline, head, rules = draft.outline, draft.graph.model.head, {}
    flow = max((station.flow for station in outline.stations), default=1.0)
    for junction in (j for j in outline.system.junctions if j.id in outline.watched):
        for sign, limit in ((-1, junction.lowest), (1, junction.highest)):
            for t in outline.system.periods if math.isfinite(limit) else ():
                slack = draft.slack(draft.flow_penalty(flow, t) / HEAD_UNIT)
                rules[junction.id, t, sign] = sign * (head[junction.id, t] - limit) <= slack
    draft.graph.block("pressures").kept = constraints(rules)


def _level_limits(draft: ModelBuilder) -> None:
    """lowest - slack <= L <= highest + slack, and L[last] >= final - slack."""
    outline, level, rules = draft.outline, draft.graph.model.tanks.level, {}
    last = len(outline.system.periods)
    for tank in outline.system.tanks:
        price = PENALTY * outline.water_price * tank.area
        for t in range(1, last + 1):
            lowest = max(tank.lowest, tank.final or 0.0) if t == last else tank.lowest
            slack = draft.slack(price)
            rules[tank.id, t, -1] = level[tank.id, t] >= lowest - slack
            rules[tank.id, t, 1] = level[tank.id, t] <= tank.highest + slack
    draft.graph.block("levels").kept = constraints(rules)


def _without_limits(system: System) -> System:
    """Take from the shared blocks the limits that this model penalises, and the bypasses."""
    free = (replace(j, lowest=-math.inf, highest=math.inf) for j in system.junctions)
    deep = (
        replace(k, lowest=k.lowest - room, highest=k.highest + room, final=None)
        for k in system.tanks
        for room in [_DEPTHS * max(k.highest, 1.0)]
    )
    unbound = (replace(pipe, bypass_of=None) for pipe in system.pipes)
    return replace(system, junctions=tuple(free), tanks=tuple(deep), pipes=tuple(unbound))


def _wide_bounds(outline: ModelData) -> Bounds:
    system, bounds = outline.system, Bounds({}, {}, {})
    heads = min(outline.heads.values()) - _HEAD_ROOM, max(outline.heads.values()) + _HEAD_ROOM
    known = [*map(abs, outline.flows.values()), *(station.flow for station in outline.stations)]
    most = _SURGE * max(*known, 0.1)
    for t in system.periods:
        bounds.head.update(((node.id, t), heads) for node in system.nodes)
        bounds.head.update(((r.id, t), (r.head[t], r.head[t])) for r in system.reservoirs)
        for arc in system.arcs:
            if arc.status[t] is not False:
                bounds.flow[arc.id, t] = max(min(arc.span[0], 0.0), -most), min(arc.span[1], most)
    return bounds


def _begin_at_the_known_run(draft: ModelBuilder) -> None:
    outline, model = draft.outline, draft.graph.model
    for known, variables in ((outline.heads, model.head), (outline.flows, model.flow)):
        for place, variable in variables.items():
            low, high = (
                draft.graph.bounds.any_flow(place) if variables is model.flow else variable.bounds
            )
            variable.value = min(max(known[place], low), high)
    for tank in outline.system.tanks:
        for t in range(len(outline.system.edges)):
            level = outline.heads[tank.id, t - 1] - tank.elevation if t else tank.initial
            model.tanks.level[tank.id, t].set_value(level, skip_validation=True)
