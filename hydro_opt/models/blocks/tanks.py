"""Tanks."""

from hydro_opt.models.blocks.algebra import constraints, variables
from hydro_opt.models.blocks.graph import Graph
from hydro_opt.models.relations import Curve, Value


def tanks(graph: Graph) -> None:
    """Carry water from period to period (Verleye 2015, equations 3.12 to 3.15).

    L[t] is the level at the start of period t, and V the volume over the tank's mean area.

        V[t] = volume(L[t])
        area (V[t + 1] - V[t]) = length[t] inflow[t]
        H[t] = elevation + (L[t] + L[t + 1]) / 2
        lowest <= L <= highest,  L[0] = initial,  L[last] >= final
    """
    block, system, head = graph.block("tanks"), graph.system, graph.model.head
    last, places = len(system.periods), [(k, t) for k in system.tanks for t in system.periods]
    spans = {
        (k, t): (k.lowest, k.highest) if t or k.initial is None else (k.initial, k.initial)
        for k in system.tanks
        for t in range(last + 1)
    }
    block.level = level = variables({(k.id, t): span for (k, t), span in spans.items()})
    block.volume = volume = variables({(k.id, t): k.volume.reach(s) for (k, t), s in spans.items()})
    graph.relations += [
        Curve(
            ("tank", k.id, t), level[k.id, t], 1, s, (Value(volume[k.id, t], k.volume, "volume"),)
        )
        for (k, t), s in spans.items()
    ]
    block.balance = constraints(
        {
            (k.id, t): volume[k.id, t + 1] - volume[k.id, t]
            == system.length(t) / k.area * graph.inflow(k.id, t)
            for k, t in places
        }
    )
    block.mean_head = constraints(
        {
            (k.id, t): head[k.id, t] == k.elevation + (level[k.id, t] + level[k.id, t + 1]) / 2
            for k, t in places
        }
    )
    block.final = constraints(
        {k.id: level[k.id, last] >= k.final for k in system.tanks if k.final is not None}
    )
