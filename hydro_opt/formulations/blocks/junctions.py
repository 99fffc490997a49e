"""Junctions."""

from hydro_opt.formulations.blocks.algebra import constraints
from hydro_opt.formulations.blocks.graph import NetworkVariables


def junctions(network: NetworkVariables) -> None:
    """Conserve the flow, and keep the pressure (Verleye 2015, equations 3.1, 3.2 and 3.4).

    inflow = demand
    lowest <= H <= highest
    """
    block, system, head = network.block("junctions"), network.system, network.model.head
    places = [(j, t) for j in system.junctions for t in system.periods]
    block.balance = constraints(
        {(j.id, t): network.inflow(j.id, t) == j.demand[t] for j, t in places}
    )
    block.lowest = constraints(
        {(j.id, t): head[j.id, t] >= j.lowest for j, t in places if head[j.id, t].lb < j.lowest}
    )
    block.highest = constraints(
        {(j.id, t): head[j.id, t] <= j.highest for j, t in places if head[j.id, t].ub > j.highest}
    )
