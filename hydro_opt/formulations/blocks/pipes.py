"""Links: pipes, pumps, and the valves that hold a flow or a head."""

from hydro_opt.formulations.blocks.algebra import Pyomo, binaries, constraints, variables
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.relations import Curve, SpeedCurves, Value
from hydro_opt.formulations.system.components import PumpArc, ValveArc
from hydro_opt.formulations.system.laws import Law, Span


def pipes(network: NetworkVariables) -> None:
    """Lose head along each open pipe (Verleye 2015, equations 3.16, 3.17, 3.26 and 3.27).

        H[start] - H[end] = loss(Q) + D

    The idle drop D is zero in an open pipe, free across a closed gate, and at most zero across a
    closed check valve. The limit on velocity is in the bounds of Q.
    """
    block, system, flow = network.block("pipes"), network.system, network.model.flow
    places = [(p, t) for p in system.pipes for t in system.periods if network.passable(p, t)]
    block.loss = loss = network.losses(places)
    block.energy = constraints({(p.id, t): network.drop(p, t) == loss[p.id, t] for p, t in places})
    block.held_back = constraints(
        {
            (p.id, t): network.drop(p, t) <= 0
            for p in system.pipes
            for t in system.periods
            if p.check_valve and not network.passable(p, t)
        }
    )
    for pipe, t in places:
        at = pipe.id, t
        values = (Value(loss[at], pipe.loss, "head"),)
        curve = Curve(("pipe", *at), flow[at], network.on[at], network.bounds.flow[at], values)
        network.relations.append(curve)


def pumps(network: NetworkVariables) -> None:
    """Add head and draw power (Verleye 2015, equations 3.18 to 3.25).

    With g and p the head and power at nominal speed, a pump at relative speed s has

        H[end] - H[start] = gain - D
        gain = s^2 g(Q / s),  power = s^3 p(Q / s)
        smin on <= s <= smax on
        s qmin <= Q <= s qmax, the range of its curve
    """
    block, system, flow, on = network.block("pumps"), network.system, network.model.flow, network.on
    places = [(p, t) for p in system.pumps for t in system.periods if network.passable(p, t)]
    varying = [(p, t) for p, t in places if p.speeds[0] < p.speeds[1]]
    block.gain = gain = variables(
        {(p.id, t): _value_range(network, p, t, p.gain, 2) for p, t in places}
    )
    block.power = power = variables(
        {(p.id, t): _value_range(network, p, t, p.draw, 3) for p, t in places}
    )
    block.speed = speed = variables({(p.id, t): (0, p.speeds[1]) for p, t in varying})
    block.energy = constraints({(p.id, t): -network.drop(p, t) == gain[p.id, t] for p, t in places})
    block.slowest = constraints(
        {(p.id, t): speed[p.id, t] >= p.speeds[0] * on[p.id, t] for p, t in varying}
    )
    block.fastest = constraints(
        {(p.id, t): speed[p.id, t] <= p.speeds[1] * on[p.id, t] for p, t in varying}
    )
    block.least_flow = constraints(
        {(p.id, t): flow[p.id, t] >= p.nominal_span[0] * speed[p.id, t] for p, t in varying}
    )
    block.most_flow = constraints(
        {(p.id, t): flow[p.id, t] <= p.nominal_span[1] * speed[p.id, t] for p, t in varying}
    )
    lift = network.bounds.lift
    block.least_gain = constraints(
        {(p.id, t): gain[p.id, t] >= lift[p.id, t][0] * on[p.id, t] for p, t in varying}
    )
    block.most_gain = constraints(
        {(p.id, t): gain[p.id, t] <= lift[p.id, t][1] * on[p.id, t] for p, t in varying}
    )
    for pump, t in places:
        at, s = (pump.id, t), pump.speeds[0]
        name, span = ("pump", *at), network.bounds.flow[at]
        if at in speed:
            parts = flow[at], speed[at], on[at], span, lift[at], gain[at], power[at], pump
            network.relations.append(SpeedCurves(name, *parts))
        else:
            head = Value(gain[at], pump.gain.scaled(s, s**2), "head")
            drawn = Value(power[at], pump.draw.scaled(s, s**3), "power")
            network.relations.append(Curve(name, flow[at], on[at], span, (head, drawn)))


def _value_range(network: NetworkVariables, pump: PumpArc, t: int, law: Law, degree: int) -> Span:
    slowest, fastest = pump.speeds
    if slowest == fastest:
        return network.value_range(law.scaled(fastest, fastest**degree), (pump.id, t))
    low, high = law.value_range(pump.nominal_span)
    return fastest**degree * min(low, 0), fastest**degree * max(high, 0)


_STATES = ("holding", "open", "satisfied", "reversed")


def throttles(network: NetworkVariables) -> None:
    """Pass any flow that the head allows. A tower is filled and drained through two of these.

    These are Verleye's (2015) equations 3.5 to 3.8. While it is on,

        H[start] - H[end] >= loss(Q) + headroom
        H[start] >= sill + headroom, at an inlet above the water
        the head that it holds, if any, lies within its targets
    """
    block, system, head, on = (
        network.block("throttles"),
        network.system,
        network.model.head,
        network.on,
    )
    valves = [valve for valve in system.valves if valve.throttle]
    places = [(v, t) for v in valves for t in system.periods if network.passable(v, t)]
    block.loss = loss = network.losses(places)
    _relate(network, places, loss)
    block.energy = constraints(
        {
            (v.id, t): network.drop(v, t) >= loss[v.id, t] + v.headroom[t] * on[v.id, t]
            for v, t in places
        }
    )
    block.one_state = constraints(
        {
            (v.id, t): network.drop(v, t) <= max(0, network.bounds.drop(v, t)[1]) * on[v.id, t]
            for v, t in places
        }
    )
    block.sill = constraints(
        {
            (v.id, t): _at_least(head[v.start, t], v.sill + v.headroom[t], on[v.id, t])
            for v, t in places
            if v.sill is not None
        }
    )
    by_head = [(v, t, _held(network, v, t)) for v, t in places if v.holds != "flow"]
    block.lowest = constraints(
        {(v.id, t): _at_least(held, v.targets[0], on[v.id, t]) for v, t, held in by_head}
    )
    block.highest = constraints(
        {(v.id, t): _at_most(held, v.targets[1], on[v.id, t]) for v, t, held in by_head}
    )


def regulators(network: NetworkVariables) -> None:
    """Keep a flow or a downstream head from passing a target, or an upstream head from sinking.

    While it is on, a regulator is in one of four states. X is the head that it destroys.

        H[start] - H[end] = loss(Q) + X
        holding:    what it holds is at the target, and X >= 0
        open:       what it holds has not reached the target, and X = 0
        satisfied:  what it holds is beyond the target, and Q = 0
        reversed:   X <= 0, and Q = 0

    A flow-control valve has only the first two.
    """
    block, system, flow, on = (
        network.block("regulators"),
        network.system,
        network.model.flow,
        network.on,
    )
    valves = [valve for valve in system.valves if not valve.throttle]
    places = [(v, t) for v in valves for t in system.periods if network.passable(v, t)]
    drops = {(v.id, t): network.bounds.drop(v, t) for v, t in places}
    block.loss = loss = network.losses(places)
    _relate(network, places, loss)
    block.destroyed = variables({at: (min(d[0], 0), max(d[1], 0)) for at, d in drops.items()})
    block.state = binaries((v.id, t, state) for v, t in places for state in _STATES)
    rules: dict[tuple[str, int, str], Pyomo] = {}
    for valve, t in places:
        at, held, target = (valve.id, t), _held(network, valve, t), valve.targets[0]
        holding, opened, satisfied, backward = (block.state[(*at, state)] for state in _STATES)
        short_of, beyond = (
            (_at_least, _at_most) if valve.holds == "upstream" else (_at_most, _at_least)
        )
        destroyed = block.destroyed[at]
        rules |= {
            (*at, "energy"): network.drop(valve, t) == loss[at] + destroyed,
            (*at, "one state"): holding + opened + satisfied + backward == on[at],
            (*at, "short of target"): short_of(held, target, holding + opened),
            (*at, "beyond target"): beyond(held, target, holding + satisfied),
            (*at, "no gain"): _at_least(destroyed, 0, 1 - satisfied - backward),
            (*at, "no loss"): _at_most(destroyed, 0, 1 - satisfied - holding),
            (*at, "shut"): satisfied + backward == 0
            if valve.holds == "flow"
            else _at_most(flow[at], 0, satisfied + backward),
        }
    block.rules = constraints(rules)


def _held(network: NetworkVariables, valve: ValveArc, t: int) -> Pyomo:
    if valve.holds == "flow":
        return network.model.flow[valve.id, t]
    return network.model.head[valve.start if valve.holds == "upstream" else valve.end, t]


def _relate(network: NetworkVariables, places: list[tuple[ValveArc, int]], loss: Pyomo) -> None:
    for valve, t in places:
        at = valve.id, t
        values = (Value(loss[at], valve.loss, "head"),)
        curve = Curve(
            ("valve", *at), network.model.flow[at], network.on[at], network.bounds.flow[at], values
        )
        network.relations.append(curve)


def _at_least(variable: Pyomo, limit: float, binding: Pyomo) -> Pyomo:
    """Return `variable >= limit` while `binding` is 1, which eases to its own bound at 0."""
    return variable.lb >= limit or variable >= variable.lb + (limit - variable.lb) * binding


def _at_most(variable: Pyomo, limit: float, binding: Pyomo) -> Pyomo:
    return variable.ub <= limit or variable <= variable.ub + (limit - variable.ub) * binding
