"""Pipes, gate valves and check valves."""

from hydro_opt.formulations.blocks.algebra import constraints
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.relations import Curve, Value


def pipes(graph: NetworkVariables) -> None:
    """Lose head along each open pipe (Verleye 2015, equations 3.16, 3.17, 3.26 and 3.27).

        H[start] - H[end] = loss(Q) + D

    The idle drop D is zero in an open pipe, free across a closed gate, and at most zero across a
    closed check valve. The limit on velocity is in the bounds of Q.
    """
    block, system, flow = graph.block("pipes"), graph.system, graph.model.flow
    places = [(p, t) for p in system.pipes for t in system.periods if graph.passable(p, t)]
    block.loss = loss = graph.losses(places)
    block.energy = constraints({(p.id, t): graph.drop(p, t) == loss[p.id, t] for p, t in places})
    block.held_back = constraints(
        {
            (p.id, t): graph.drop(p, t) <= 0
            for p in system.pipes
            for t in system.periods
            if p.check_valve and not graph.passable(p, t)
        }
    )
    for pipe, t in places:
        at = pipe.id, t
        values = (Value(loss[at], pipe.loss, "head"),)
        curve = Curve(("pipe", *at), flow[at], graph.on[at], graph.bounds.flow[at], values)
        graph.relations.append(curve)
