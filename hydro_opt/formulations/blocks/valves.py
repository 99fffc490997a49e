"""Valves that hold a flow or a head: throttles at our choice, regulators at a fixed target."""

from hydro_opt.formulations.blocks.algebra import Pyomo, binaries, constraints, variables
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.relations import Curve, Value
from hydro_opt.formulations.system.components import ValveArc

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
