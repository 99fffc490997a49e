"""The smooth model: its linear part as a list of blocks, and then its nonlinear laws."""

import math
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import pyomo.environ as pyo

from hydro_opt.formulations.algebra import Pyomo, constraints
from hydro_opt.formulations.blocks import (
    deliveries,
    electricity,
    junctions,
    pipes,
    sources,
    tanks,
)
from hydro_opt.formulations.bounds import Bounds
from hydro_opt.formulations.exact import exact
from hydro_opt.formulations.network_variables import Curve, network_variables
from hydro_opt.formulations.smooth.blocks import (
    HEAD_UNIT,
    PENALTY,
    ModelBuilder,
    is_plain,
    ramps,
    running_places,
    station_laws,
    stations,
    throughput,
    up_and_down_times,
    valves,
)
from hydro_opt.formulations.smooth.model_data import ModelData, StationData
from hydro_opt.formulations.system import System
from hydro_opt.network.operation import HOUR

# Only to keep the iterates within reason: heads stay within this many metres of those in the
# known run, flows under this many times the largest, and levels this many depths from a limit.
_HEAD_ROOM, _LARGEST_MULTIPLE, _DEPTHS = 300.0, 10.0, 5.0
# The solver's units of head and of level in metres, and its least of velocity in m/s.
_HEAD_SCALE, _LEVEL_SCALE, _VELOCITY_SCALE = 50.0, 5.0, 1.0
# A condition on signs may miss by this much for free, which rounds the corner of its quadrants.
_SIGN_TOLERANCE = 3e-3
# A valve's own states are rounded over this much, and it may leak this share of its usual flow.
_ROUNDING, _LEAK = 0.02, 2e-3


def linear_part(data: ModelData) -> ModelBuilder:
    """Return the linear part of the model, at the known run's heads and flows.

    `model.bill` is the cost without the penalties. A formulation must add the laws.
    """
    system = _without_limits(data.system)
    variables = network_variables(system, _wide_bounds(data))
    model, builder = variables.model, ModelBuilder(data, variables)
    model.slacks = pyo.VarList(bounds=(0, None))
    junctions(variables)
    tanks(variables)
    sources(variables)
    deliveries(variables)
    plain = tuple(pipe for pipe in system.pipes if is_plain(pipe, data))
    pipes(replace(variables, system=replace(system, pipes=plain)))
    valves(builder)
    stations(builder)
    ramps(builder)
    up_and_down_times(builder)
    electricity(variables)
    _least_peaks(builder)
    _pressure_limits(builder)
    _level_limits(builder)
    model.bill = pyo.Expression(
        expr=sum(block.cost for block in (model.electricity, model.sources, model.deliveries))
    )
    model.penalty = pyo.Expression(expr=sum(builder.penalties))
    model.cost = pyo.Objective(expr=model.bill + model.penalty)
    _begin_at_the_known_run(builder)
    return builder


def _least_peaks(builder: ModelBuilder) -> None:
    """A peak is one of means, so keep it from falling below what the smallest pump draws."""
    for number, meter in enumerate(builder.data.system.meters):
        powers = (s.least_power for s in builder.data.stations if s.arc.id in meter.pumps)
        if meter.max_power is None:
            builder.graph.model.electricity.peak[number].setlb(max(0.0, min(powers, default=0.0)))


def _pressure_limits(builder: ModelBuilder) -> None:
    """lowest - slack <= H <= highest + slack, at the limited junctions."""
    data, head, rules = builder.data, builder.graph.model.head, {}
    flow = max((station.flow for station in data.stations), default=1.0)
    for junction in (j for j in data.system.junctions if j.id in data.limited):
        for sign, limit in ((-1, junction.lowest), (1, junction.highest)):
            for t in data.system.periods if math.isfinite(limit) else ():
                slack = builder.slack(builder.flow_penalty(flow, t) / HEAD_UNIT)
                rules[junction.id, t, sign] = sign * (head[junction.id, t] - limit) <= slack
    builder.graph.block("pressures").kept = constraints(rules)


def _level_limits(builder: ModelBuilder) -> None:
    """lowest - slack <= L <= highest + slack, and L[last] >= final - slack."""
    data, level, rules = builder.data, builder.graph.model.tanks.level, {}
    last = len(data.system.periods)
    for tank in data.system.tanks:
        price = PENALTY * data.water_price * tank.area
        for t in range(1, last + 1):
            lowest = max(tank.lowest, tank.final or 0.0) if t == last else tank.lowest
            slack = builder.slack(price)
            rules[tank.id, t, -1] = level[tank.id, t] >= lowest - slack
            rules[tank.id, t, 1] = level[tank.id, t] <= tank.highest + slack
    builder.graph.block("levels").kept = constraints(rules)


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


def _wide_bounds(data: ModelData) -> Bounds:
    system, bounds = data.system, Bounds({}, {}, {})
    heads = min(data.heads.values()) - _HEAD_ROOM, max(data.heads.values()) + _HEAD_ROOM
    known = [*map(abs, data.flows.values()), *(station.flow for station in data.stations)]
    most = _LARGEST_MULTIPLE * max(*known, 0.1)
    for t in system.periods:
        bounds.head.update(((node.id, t), heads) for node in system.nodes)
        bounds.head.update(((r.id, t), (r.head[t], r.head[t])) for r in system.reservoirs)
        for arc in system.arcs:
            if arc.status[t] is not False:
                bounds.flow[arc.id, t] = max(min(arc.span[0], 0.0), -most), min(arc.span[1], most)
    return bounds


def _begin_at_the_known_run(builder: ModelBuilder) -> None:
    data, model = builder.data, builder.graph.model
    for known, variables in ((data.heads, model.head), (data.flows, model.flow)):
        for place, variable in variables.items():
            low, high = (
                builder.graph.bounds.any_flow(place) if variables is model.flow else variable.bounds
            )
            variable.value = min(max(known[place], low), high)
    for tank in data.system.tanks:
        for t in range(len(data.system.edges)):
            level = data.heads[tank.id, t - 1] - tank.elevation if t else tank.initial
            model.tanks.level[tank.id, t].set_value(level, skip_validation=True)


def nonlinear_laws(builder: ModelBuilder) -> Pyomo:
    """Return a block with the laws, and start their variables where the heads and flows are."""
    network_variables, losses = builder.graph, builder.data.losses
    curves = [relation for relation in network_variables.relations if isinstance(relation, Curve)]
    frictions = {
        c: losses[c.name[1:]] for c in curves if c.name[0] != "tank" and c.name[1:] in losses
    }
    for curve in curves:
        (value,) = curve.values
        value.variable.bounds = (None, None) if curve in frictions else value.variable.bounds
        law = frictions.get(curve, value.law)
        value.variable.set_value(float(law(curve.x.value)), skip_validation=True)
    block = exact((curve for curve in curves if curve not in frictions), smooth=True)
    for curve, loss in frictions.items():
        block.rules.add(curve.values[0].variable == loss(curve.x))
    for station in builder.data.stations:
        for t in network_variables.system.periods:
            station_laws(builder, block.rules, station, t)
    for station in builder.data.stations:
        for (pipe, sense), t in product(station.bypasses, network_variables.system.periods):
            passing = station.passing(pipe, sense, static_lift(builder, station, t))
            network_variables.model.pumps.passing[pipe.id, t].value = passing
    for station, t in running_places(builder):
        _begin(builder, station, t)
    for sign in builder.signs:
        block.rules.add(sign.effect * sign.cause + sign.slack >= -_SIGN_TOLERANCE)
        sign.slack.value = max(0.0, -pyo.value(sign.effect * sign.cause))
    for pair in builder.complementarities:
        amount, reason = pair.amount + _LEAK, reduce(_rounded_max, pair.reasons)
        block.rules.add(amount + reason == pyo.sqrt(amount**2 + reason**2 + _ROUNDING**2))
    for rest in builder.rests:
        apart = pyo.sqrt((rest.before - rest.after) ** 2 + rest.corner**2)
        block.rules.add(rest.flow >= rest.share * (rest.before + rest.after - apart) / 2)
    _scale(builder)
    return block


def _rounded_max(one: Pyomo, other: Pyomo) -> Pyomo:
    return (one + other + pyo.sqrt((one - other) ** 2 + _ROUNDING**2)) / 2


def _scale(builder: ModelBuilder) -> None:
    """Give each variable a unit in which it is near 1, as a solver damps all its steps alike."""
    model, system = builder.graph.model, builder.graph.system
    model.scaling_factor = factors = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    pumps, valves = model.pumps, model.valves
    heads = [model.head, model.pipes.loss, valves.loss, valves.destroyed, pumps.lift]
    levels = [model.tanks.level, model.tanks.volume]
    for parts, unit in ((heads, _HEAD_SCALE), (levels, _LEVEL_SCALE)):
        factors.update((variable, 1 / unit) for part in parts for variable in part.values())
    units = {station.arc.id: station.flow for station in builder.data.stations}
    largest = max(units.values(), default=1.0)
    for arc in system.conduits:
        own = (abs(model.flow[arc.id, t].value) for t in system.periods)
        units[arc.id] = max(min(_VELOCITY_SCALE * arc.area, largest), *own)
    for part in (model.flow, pumps.passing, pumps.running):
        factors.update((variable, 1 / units[arc]) for (arc, _), variable in part.items())
    for station, t in running_places(builder):
        factors[pumps.power[station.arc.id, t]] = 1 / (station.energy * station.flow * HOUR)


def static_lift(builder: ModelBuilder, station: StationData, t: int) -> float:
    """Return the lift that a station would face with no flow, by the variables' values."""
    flow = pyo.value(throughput(builder, station, t))
    lift = -pyo.value(builder.graph.drop(station.arc, t))
    return float(lift - station.pumps.friction * flow * abs(flow))


def _begin(builder: ModelBuilder, station: StationData, t: int) -> None:
    model, at = builder.graph.model, (station.arc.id, t)
    static, mean, friction = (
        static_lift(builder, station, t),
        model.flow[at].value,
        station.pumps.friction,
    )
    flows = station.pumps.points(static)[0]
    running = float(np.clip(mean, max(flows[0, 0], 0.1 * station.least), station.arc.span[1]))
    lift = max(0.0, static + friction * running**2)
    values = {
        "running": running,
        "duty": min(1.0, mean / running),
        "lift": lift,
        "power": station.weight * mean * lift / float(station.efficiency(running)),
    }
    for name, value in values.items():
        model.pumps.component(name)[at].set_value(value, skip_validation=True)
