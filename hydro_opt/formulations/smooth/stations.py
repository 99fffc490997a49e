"""The block of the stations, and their laws."""

import pyomo.environ as pyo

from hydro_opt.formulations.blocks.algebra import Pyomo, constraints, variables
from hydro_opt.formulations.smooth.builder import ModelBuilder, Rest
from hydro_opt.formulations.smooth.model_data import StationData
from hydro_opt.formulations.system.laws import Law

_DUTIES = {True: (1.0, 1.0), None: (0.0, 1.0)}
# A station's least mean flow in a period is taken as this share of its first pump's.
_LEAST_DUTY = 0.5
# Corners are rounded over this share of a station's flow.
_CORNER = 0.02


def stations(draft: ModelBuilder) -> None:
    """Give each station a duty, and a flow and a lift while it runs. `station_laws` ties them."""
    block, system = draft.graph.block("pumps"), draft.graph.system
    places = [((s.arc.id, t), s.arc.status[t]) for s, t in running_places(draft)]
    block.duty = variables({at: _DUTIES[status] for at, status in places})
    block.running = variables({at: (None, None) for at, _ in places})
    block.lift = variables({at: (None, None) for at, _ in places})
    block.power = variables({at: (None, None) for at, _ in places})
    bypasses = [pipe for station in draft.outline.stations for pipe, _ in station.bypasses]
    block.passing = variables({(p.id, t): (None, None) for p in bypasses for t in system.periods})


def running_places(draft: ModelBuilder) -> list[tuple[StationData, int]]:
    """Return each station with each period in which it may run."""
    graph = draft.graph
    pairs = ((s, t) for s in draft.outline.stations for t in graph.system.periods)
    return [(station, t) for station, t in pairs if graph.passable(station.arc, t)]


def throughput(draft: ModelBuilder, station: StationData, t: int) -> Pyomo:
    """Return the mean flow through a station and its bypasses."""
    flow = draft.graph.model.flow
    return flow[station.arc.id, t] + sum(sense * flow[p.id, t] for p, sense in station.bypasses)


def station_laws(draft: ModelBuilder, rules: Pyomo, station: StationData, t: int) -> None:
    """Add the laws of a station that runs for a share u of a period, at flow q and lift h.

    The network carries the mean flow Q, so it lacks the friction R of the true one:

        Q = u q,  h = H[end] - H[start] + R (q^2 - Q^2)
        weakest(q) <= h <= strongest(q)
        power = u weight q |h| / efficiency(q)

    `running` is q, and below 0 stands for a lift above shut-off, at which nothing flows. While the
    station rests, a bypass carries p in the same way, and Q includes its (1 - u) p.
    """
    graph, at = draft.graph, (station.arc.id, t)
    block, flow, friction = graph.model.pumps, graph.model.flow, station.pumps.friction
    duty = block.duty[at] if graph.passable(station.arc, t) else 0.0
    corner = _CORNER * station.least

    def forward(x: Pyomo) -> Pyomo:
        return (x + (x**2 + corner**2) ** 0.5) / 2

    def square(x: Pyomo) -> Pyomo:
        return x * (x**2 + corner**2) ** 0.5

    def held_back(x: Pyomo) -> Pyomo:
        return max(station.lift, 1.0) / station.least * forward(-x)

    felt = friction * square(throughput(draft, station, t))
    free = {p.id: block.passing[p.id, t] for p, _ in station.bypasses}
    passing = {
        p.id: forward(free[p.id]) if p.check_valve else free[p.id] for p, _ in station.bypasses
    }
    passed = sum(sense * passing[pipe.id] for pipe, sense in station.bypasses)
    for pipe, sense in station.bypasses:
        law = draft.outline.losses.get((pipe.id, t))
        loss = (law(passing[pipe.id]) if law else 0) - (
            held_back(free[pipe.id]) if pipe.check_valve else 0
        )
        flow[pipe.id, t].setlb(None)
        rules.add(flow[pipe.id, t] == (1 - duty) * passing[pipe.id])
        rules.add(graph.drop(pipe, t) == loss + sense * (friction * square(passed) - felt))
    if at not in block.duty:
        return
    running, lift = forward(block.running[at]), block.lift[at]
    flow[at].bounds = (None, None)
    rules.add(flow[at] == duty * running)
    rules.add(lift == friction * square(running) - felt - graph.drop(station.arc, t))
    given = lift - held_back(block.running[at])
    if station.pumps.flows[..., 0].size == 1:
        rules.add(given == _polynomial(station.strongest, running))
    else:
        rules.add(given <= _polynomial(station.strongest, running))
        rules.add(given >= _polynomial(station.weakest, running) - _CORNER * station.lift)
    size = (lift**2 + (_CORNER * station.lift) ** 2) ** 0.5
    rules.add(
        block.power[at] == station.weight * flow[at] * size / station.efficiency(running, pyo.exp)
    )


def ramps(draft: ModelBuilder) -> None:
    """Limit how fast each station's mean flow changes: |Q[t] - Q[t - 1]| <= ramp usual flow."""
    graph, ramp = draft.graph, draft.outline.ramp
    flow, rules = graph.model.flow, dict[tuple[str, int, int], Pyomo]()
    for station in draft.outline.stations if ramp is not None else ():
        for t in graph.system.periods[1:]:
            change = flow[station.arc.id, t] - flow[station.arc.id, t - 1]
            most = (ramp or 0.0) * station.flow + draft.slack(draft.flow_penalty(1.0, t))
            rules |= {(station.arc.id, t, sign): sign * change <= most for sign in (1, -1)}
    graph.block("ramps").change = constraints(rules)


def up_and_down_times(draft: ModelBuilder) -> None:
    """Forbid runs and rests of one or two periods.

    With A the ratio of a station's greatest flow to its least, over K = 1 or 2 periods:

        Q[t + 1] + ... + Q[t + K] <= K A (Q[t] + Q[t + K + 1])
        Q[t + i] >= min(Q[t], Q[t + K + 1]) / A,  for i = 1 ... K

    The first is the paper's bound on curvature at its tightest parameter, and is linear. Before the
    first period comes the last, or else the usual flow of those pumps that were running.
    """
    graph, rules = draft.graph, {}
    count = len(graph.system.periods)
    for station in draft.outline.stations:
        name, ratio = station.arc.id, station.flow / (_LEAST_DUTY * station.least)
        runs, rests = draft.outline.short.get(name, (0, 0))
        flows = {t: graph.model.flow[name, t] for t in graph.system.periods}
        pasts = [d.past for d in graph.system.decisions if d.past and d.link in station.pumps.pumps]
        flows[-1] = station.flow * sum(past.on for past in pasts) / len(station.pumps.pumps)
        for length in range(1, min(max(runs, rests), count - 2) + 1):
            for t in range(-1, count - length - 1) if pasts else range(count):
                window = [s % count if s > 0 else s for s in range(t, t + length + 2)]
                before, *inner, after = (flows[s] for s in window)
                if length <= runs:
                    rules[name, length, t] = sum(inner) <= length * ratio * (before + after)
                if length <= rests and all(s < 0 or graph.passable(station.arc, s) for s in window):
                    corner = _CORNER * station.flow
                    draft.rests += [Rest(flow, before, after, 1 / ratio, corner) for flow in inner]
    graph.block("up_times").no_short_run = constraints(rules)


def _polynomial(law: Law, x: Pyomo) -> Pyomo:
    return law.constant + sum(weight * x ** int(power) for weight, power in law.powers)
