"""Every law of the operative model with two derivatives, which makes it a nonlinear program."""

import numpy as np
import pyomo.environ as pyo

from hydro_opt.models.blocks.algebra import Pyomo
from hydro_opt.models.formulations.exact import exact
from hydro_opt.models.operative.draft import Draft
from hydro_opt.models.operative.outline import Station
from hydro_opt.models.operative.stations import running_places, station_laws, throughput
from hydro_opt.models.relations import Curve


def smooth(draft: Draft) -> Pyomo:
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
    for station, t in running_places(draft):
        _begin(draft, station, t)
    for sign in draft.signs:
        block.rules.add(sign.effect * sign.cause + sign.slack >= 0)
        sign.slack.value = max(0.0, -pyo.value(sign.effect * sign.cause))
    for rest in draft.rests:
        apart = pyo.sqrt((rest.before - rest.after) ** 2 + rest.corner**2)
        block.rules.add(rest.flow >= rest.share * (rest.before + rest.after - apart) / 2)
    return block


def static_lift(draft: Draft, station: Station, t: int) -> float:
    """Return the lift that a station would face with no flow, by the variables' values."""
    flow = pyo.value(throughput(draft, station, t))
    lift = -pyo.value(draft.graph.drop(station.arc, t))
    return float(lift - station.pumps.friction * flow * abs(flow))


def _begin(draft: Draft, station: Station, t: int) -> None:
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
    for pipe, sense in station.bypasses:
        falling = -static / friction / len(station.bypasses) ** 2
        model.pumps.passing[pipe.id, t].value = sense * np.sign(falling) * abs(falling) ** 0.5
