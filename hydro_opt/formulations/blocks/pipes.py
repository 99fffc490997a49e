"""Pipes, gate valves and check valves."""

from hydro_opt.formulations.blocks.algebra import constraints
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.relations import Curve, Value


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
