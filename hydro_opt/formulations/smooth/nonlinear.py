"""Every law of the operative model with two derivatives, which makes it a nonlinear program."""

from functools import reduce
from itertools import product

import numpy as np
import pyomo.environ as pyo

from hydro_opt.formulations.approximations.exact import exact
from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.relations import Curve
from hydro_opt.formulations.smooth.builder import ModelBuilder
from hydro_opt.formulations.smooth.model_data import StationData
from hydro_opt.formulations.smooth.stations import running_places, station_laws, throughput
from hydro_opt.network.operation import HOUR

# The solver's units of head and of level in metres, and its least of velocity in m/s.
_HEAD_UNIT, _LEVEL_UNIT, _VELOCITY_UNIT = 50.0, 5.0, 1.0
# A condition on signs may miss by this much for free, which rounds the corner of its quadrants.
_LEEWAY = 3e-3
# A valve's own states are rounded over this much, and it may leak this share of its usual flow.
_ROUNDING, _LEAK = 0.02, 2e-3


def smooth(draft: ModelBuilder) -> Pyomo:
    """Return a block with the laws, and start their variables where the heads and flows are."""
    graph, losses = draft.graph, draft.outline.losses
    curves = [relation for relation in graph.relations if isinstance(relation, Curve)]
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
    for station in draft.outline.stations:
        for t in graph.system.periods:
            station_laws(draft, block.rules, station, t)
    for station in draft.outline.stations:
        for (pipe, sense), t in product(station.bypasses, graph.system.periods):
            passing = station.passing(pipe, sense, static_lift(draft, station, t))
            graph.model.pumps.passing[pipe.id, t].value = passing
    for station, t in running_places(draft):
        _begin(draft, station, t)
    for sign in draft.signs:
        block.rules.add(sign.effect * sign.cause + sign.slack >= -_LEEWAY)
        sign.slack.value = max(0.0, -pyo.value(sign.effect * sign.cause))
    for either in draft.eithers:
        amount, reason = either.amount + _LEAK, reduce(_rounded_max, either.reasons)
        block.rules.add(amount + reason == pyo.sqrt(amount**2 + reason**2 + _ROUNDING**2))
    for rest in draft.rests:
        apart = pyo.sqrt((rest.before - rest.after) ** 2 + rest.corner**2)
        block.rules.add(rest.flow >= rest.share * (rest.before + rest.after - apart) / 2)
    _scale(draft)
    return block


def _rounded_max(one: Pyomo, other: Pyomo) -> Pyomo:
    return (one + other + pyo.sqrt((one - other) ** 2 + _ROUNDING**2)) / 2


def _scale(draft: ModelBuilder) -> None:
    """Give each variable a unit in which it is near 1, as a solver damps all its steps alike."""
    model, system = draft.graph.model, draft.graph.system
    model.scaling_factor = factors = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    pumps, valves = model.pumps, model.valves
    heads = [model.head, model.pipes.loss, valves.loss, valves.destroyed, pumps.lift]
    levels = [model.tanks.level, model.tanks.volume]
    for parts, unit in ((heads, _HEAD_UNIT), (levels, _LEVEL_UNIT)):
        factors.update((variable, 1 / unit) for part in parts for variable in part.values())
    units = {station.arc.id: station.flow for station in draft.outline.stations}
    largest = max(units.values(), default=1.0)
    for arc in system.conduits:
        own = (abs(model.flow[arc.id, t].value) for t in system.periods)
        units[arc.id] = max(min(_VELOCITY_UNIT * arc.area, largest), *own)
    for part in (model.flow, pumps.passing, pumps.running):
        factors.update((variable, 1 / units[arc]) for (arc, _), variable in part.items())
    for station, t in running_places(draft):
        factors[pumps.power[station.arc.id, t]] = 1 / (station.energy * station.flow * HOUR)


def static_lift(draft: ModelBuilder, station: StationData, t: int) -> float:
    """Return the lift that a station would face with no flow, by the variables' values."""
    flow = pyo.value(throughput(draft, station, t))
    lift = -pyo.value(draft.graph.drop(station.arc, t))
    return float(lift - station.pumps.friction * flow * abs(flow))


def _begin(draft: ModelBuilder, station: StationData, t: int) -> None:
    model, at = draft.graph.model, (station.arc.id, t)
    static, mean, friction = (
        static_lift(draft, station, t),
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
