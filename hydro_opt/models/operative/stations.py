"""The block of the stations, and their laws."""

import pyomo.environ as pyo

from hydro_opt.models.blocks.algebra import Pyomo, constraints, variables
from hydro_opt.models.operative.draft import HEAD_UNIT, Draft, Rest
from hydro_opt.models.operative.outline import Station
from hydro_opt.models.system.laws import Law

_DUTIES = {True: (1.0, 1.0), None: (0.0, 1.0)}
# A station's least mean flow in a period is taken as this share of its first pump's.
_LEAST_DUTY = 0.5
# Corners are rounded over this share of a station's flow.
_CORNER = 0.02


def stations(draft: Draft) -> None:
    """Give each station a duty, and a flow and a lift while it runs. `station_laws` ties them.

    A station that does not run may be off its curves by any `misfit`: misfit duty = 0. A
    check valve that bypasses it holds a head back only while nothing passes: held passing = 0.
    """
    block, system = draft.graph.block("pumps"), draft.graph.system
    places = running_places(draft)
    block.duty = variables({(s.arc.id, t): _DUTIES[s.arc.status[t]] for s, t in places})
    block.running = variables({(s.arc.id, t): (0, s.arc.span[1]) for s, t in places})
    block.lift = variables({(s.arc.id, t): (0, None) for s, t in places})
    block.power = variables({(s.arc.id, t): (0, None) for s, t in places})
    block.misfit = variables({(s.arc.id, t, k): (0, None) for s, t in places for k in (1, -1)})
    bypasses = [
        (s, p, t) for s in draft.outline.stations for p, _ in s.bypasses for t in system.periods
    ]
    block.passing = variables(
        {(p.id, t): (0 if p.check_valve else None, None) for _, p, t in bypasses}
    )
    block.held = variables({(p.id, t): (0, None if p.check_valve else 0) for _, p, t in bypasses})
    for station, pipe, t in (each for each in bypasses if each[1].check_valve):
        held, passing = block.held[pipe.id, t] / HEAD_UNIT, block.passing[pipe.id, t] / station.flow
        draft.agree(-held, passing, draft.flow_penalty(station.flow, t), late=True)
    for station, t in places:
        at = station.arc.id, t
        misfit = (block.misfit[*at, 1] + block.misfit[*at, -1]) / HEAD_UNIT
        draft.agree(-misfit, block.duty[at], draft.flow_penalty(station.flow, t), late=True)
        draft.penalties.append(1e-4 * draft.flow_penalty(station.flow, t) * misfit)


def running_places(draft: Draft) -> list[tuple[Station, int]]:
    """Return each station with each period in which it may run."""
    graph = draft.graph
    pairs = ((s, t) for s in draft.outline.stations for t in graph.system.periods)
    return [(station, t) for station, t in pairs if graph.passable(station.arc, t)]


def throughput(draft: Draft, station: Station, t: int) -> Pyomo:
    """Return the mean flow through a station and its bypasses."""
    flow = draft.graph.model.flow
    return flow[station.arc.id, t] + sum(sense * flow[p.id, t] for p, sense in station.bypasses)


def station_laws(draft: Draft, rules: Pyomo, station: Station, t: int) -> None:
    """Add the laws of a station that runs for a share u of a period, at flow q and lift h.

    The network carries the mean flow Q, so it lacks the friction R of the true one:

        Q = u q,  h = H[end] - H[start] + R (q^2 - Q^2) + misfit
        weakest(q) <= h <= strongest(q)
        power = u weight q h / efficiency(q)

    While it rests, a bypass carries p in the same way, and Q includes its (1 - u) p.
    """
    graph, at = draft.graph, (station.arc.id, t)
    block, flow, friction = graph.model.pumps, graph.model.flow, station.pumps.friction
    duty = block.duty[at] if graph.passable(station.arc, t) else 0.0

    def square(x: Pyomo) -> Pyomo:
        return x * (x**2 + (_CORNER * station.flow) ** 2) ** 0.5 if station.bypasses else x**2

    felt = friction * square(throughput(draft, station, t))
    passed = sum(sense * block.passing[p.id, t] for p, sense in station.bypasses)
    for pipe, sense in station.bypasses:
        passing = block.passing[pipe.id, t]
        loss = (
            draft.outline.losses[pipe.id, t](passing) if (pipe.id, t) in draft.outline.losses else 0
        )
        rules.add(flow[pipe.id, t] == (1 - duty) * passing)
        rules.add(
            graph.drop(pipe, t)
            == loss + sense * (friction * square(passed) - felt) - block.held[pipe.id, t]
        )
    if at not in block.duty:
        return
    running, lift = block.running[at], block.lift[at]
    misfit = block.misfit[*at, 1] - block.misfit[*at, -1]
    rules.add(flow[at] == duty * running)
    rules.add(lift == misfit - graph.drop(station.arc, t) + friction * square(running) - felt)
    if station.pumps.flows[..., 0].size == 1:
        rules.add(lift == _polynomial(station.strongest, running))
    else:
        rules.add(lift <= _polynomial(station.strongest, running))
        rules.add(lift >= _polynomial(station.weakest, running))
    efficiency = station.efficiency(running, pyo.exp)
    rules.add(block.power[at] == station.weight * flow[at] * lift / efficiency)


def ramps(draft: Draft) -> None:
    """Limit how fast each station's mean flow changes: |Q[t] - Q[t - 1]| <= ramp usual flow."""
    graph, ramp = draft.graph, draft.outline.ramp
    flow, rules = graph.model.flow, dict[tuple[str, int, int], Pyomo]()
    for station in draft.outline.stations if ramp is not None else ():
        for t in graph.system.periods[1:]:
            change = flow[station.arc.id, t] - flow[station.arc.id, t - 1]
            most = (ramp or 0.0) * station.flow + draft.slack(draft.flow_penalty(1.0, t))
            rules |= {(station.arc.id, t, sign): sign * change <= most for sign in (1, -1)}
    graph.block("ramps").change = constraints(rules)


def up_and_down_times(draft: Draft) -> None:
    """Forbid runs and rests of one or two periods, on a horizon that repeats.

    With A the ratio of a station's greatest flow to its least, over K = 1 or 2 periods:

        Q[t + 1] + ... + Q[t + K] <= K A (Q[t] + Q[t + K + 1])
        Q[t + i] >= min(Q[t], Q[t + K + 1]) / A,  for i = 1 ... K

    The first is the paper's bound on curvature at its tightest parameter, and is linear.
    """
    graph, rules = draft.graph, {}
    count = len(graph.system.periods)
    for station in draft.outline.stations:
        name, ratio = station.arc.id, station.flow / (_LEAST_DUTY * station.least)
        runs, rests = draft.outline.short.get(name, (0, 0))
        for length in range(1, min(max(runs, rests), count - 2) + 1):
            for t in range(count):
                window = [(t + step) % count for step in range(length + 2)]
                before, *inner, after = (graph.model.flow[name, s] for s in window)
                if length <= runs:
                    rules[name, length, t] = sum(inner) <= length * ratio * (before + after)
                if length <= rests and all(graph.passable(station.arc, s) for s in window):
                    corner = _CORNER * station.flow
                    draft.rests += [Rest(flow, before, after, 1 / ratio, corner) for flow in inner]
    graph.block("up_times").no_short_run = constraints(rules)


def _polynomial(law: Law, x: Pyomo) -> Pyomo:
    return law.constant + sum(weight * x ** int(power) for weight, power in law.powers)
