"""Tanks."""

from hydro_opt.formulations.blocks.algebra import binaries, constraints, variables
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.relations import Curve, Value
from hydro_opt.formulations.system.components import SystemTank

_LAST = 3


def tanks(network: NetworkVariables) -> None:
    """Carry water from period to period (Verleye 2015, equations 3.12 to 3.15).

    L[t] is the level at the start of period t, and V the volume over the tank's mean area.

        V[t] = volume(L[t])
        area (V[t + 1] - V[t]) = length[t] (inflow[t] - spill[t])
        H[t] = elevation + (L[t] + L[t + 1]) / 2
        lowest <= L <= highest,  L[0] = initial,  L[last] >= final

    The thesis has no spill. It stands for EPANET shutting a full tank's inlet, so a tank that may
    fill has one, in a period that ends with it full.
    """
    block, system, head = network.block("tanks"), network.system, network.model.head
    last, places = len(system.periods), [(k, t) for k in system.tanks for t in system.periods]
    spans = {
        (k, t): (k.lowest, k.highest) if t or k.initial is None else (k.initial, k.initial)
        for k in system.tanks
        for t in range(last + 1)
    }
    block.level = level = variables({(k.id, t): span for (k, t), span in spans.items()})
    block.volume = volume = variables(
        {(k.id, t): k.volume.value_range(s) for (k, t), s in spans.items()}
    )
    network.relations += [
        Curve(
            ("tank", k.id, t), level[k.id, t], 1, s, (Value(volume[k.id, t], k.volume, "volume"),)
        )
        for (k, t), s in spans.items()
    ]
    most = {(k, t): _most_inflow(network, k, t) for k, t in places if k.spills}
    block.spill = spill = variables({(k.id, t): (0, most.get((k, t), 0)) for k, t in places})
    block.full = full = binaries((k.id, t) for k, t in most)
    block.spills_when_full = constraints(
        {(k.id, t): spill[k.id, t] <= most[k, t] * full[k.id, t] for k, t in most}
    )
    block.ends_full = constraints(
        {
            (k.id, t): level[k.id, t + 1] >= k.lowest + (k.highest - k.lowest) * full[k.id, t]
            for k, t in most
        }
    )
    block.surplus = constraints(
        {
            k.id: sum(system.length(t) / k.area * spill[k.id, t] for t in system.periods[-_LAST:])
            >= k.surplus
            for k in system.tanks
            if k.surplus
        }
    )
    block.balance = constraints(
        {
            (k.id, t): volume[k.id, t + 1] - volume[k.id, t]
            == system.length(t) / k.area * (network.inflow(k.id, t) - spill[k.id, t])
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


def _most_inflow(network: NetworkVariables, tank: SystemTank, t: int) -> float:
    arcs = network.system.incidence[tank.id]
    return max(
        0, sum(max(sign * q for q in network.bounds.any_flow((a.id, t))) for a, sign in arcs)
    )
