"""Pumps in parallel: their symmetry, and the combinations in which they can run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from hydro_opt.formulations.blocks.algebra import Pyomo, binaries, constraints, variables
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.system.components import PumpArc, System
from hydro_opt.problem.switching_history import starts_left

IdenticalPumps = tuple[PumpArc, ...]


@dataclass(frozen=True)
class CurveVertex:
    """A lift, and the most that the running pumps of each kind give together against it."""

    lift: float
    flows: tuple[float, ...]


@dataclass(frozen=True)
class PumpCombination:
    """How many pumps of each kind run, and the corners of their curve."""

    counts: tuple[int, ...]
    corners: tuple[CurveVertex, ...]


def kinds_of(system: System) -> list[IdenticalPumps]:
    """Group the pumps that nothing but their ids and their pasts tell apart."""
    decisions = {decision.link: decision for decision in system.decisions}
    kinds: dict[object, list[PumpArc]] = {}
    for pump in system.pumps:
        meters = tuple(pump.id in meter.pumps for meter in system.meters)
        costs = system.start_costs.get(pump.id), meters
        key = replace(pump, id=""), replace(decisions[pump.id], link="", past=None), costs
        kinds.setdefault(key, []).append(pump)
    return [tuple(kind) for kind in kinds.values()]


def symmetry(network: NetworkVariables) -> None:
    """Order the pumps of a kind that have the same past (Bonvin et al. 2017, equation 10).

        on[k + 1, t] <= on[k, t]

    Under limits on starts, runs or rests, pumps may have to take turns. Then only whole days can
    be exchanged between them, and so

        sum of on[k + 1, t] <= sum of on[k, t]
    """
    block, system, on = network.block("symmetry"), network.system, network.on
    decisions = {decision.link: decision for decision in system.decisions}
    shortest = min(map(system.length, system.periods))
    rules: dict[tuple[str, int], Pyomo] = {}
    identical = (
        [pump for pump in kind if decisions[pump.id].past == past]
        for kind in kinds_of(system)
        for past in dict.fromkeys(decisions[pump.id].past for pump in kind)
    )
    for first, second in (pair for alike in identical for pair in pairwise(alike)):
        limits = decisions[first.id]
        leads = [on[first.id, t] - on[second.id, t] for t in system.periods]
        most, possible = limits.max_starts, (len(leads) + bool(limits.past)) // 2
        few_starts = most is not None and starts_left(most, 0, limits.past) < possible
        if few_starts or max(limits.min_on, limits.min_off) > shortest:
            leads = [sum(leads)]
        rules |= {(second.id, t): lead >= 0 for t, lead in enumerate(leads)}
    block.order = constraints(rules)


def station(
    network: NetworkVariables, combinations: Sequence[PumpCombination], rest: float
) -> None:
    """Choose one combination c for each period, and a point on its curve between corners v.

    This keeps a fraction of a pump from borrowing the head of an idle one, as the big M allows.

        sum of chosen[c] <= 1,  sum of share[c, v] = chosen[c]
        sum of on = sum of count[c] chosen[c], for each kind
        sum of Q <= sum of flow[c, v] share[c, v], for each kind
        H[outlet] <= sum of (H[inlet] + lift[c, v]) share[c, v] + rest (1 - sum of chosen[c])

    `rest` is a head that reaches every tank while no water moves.
    """
    block, system, model = network.block("station"), network.system, network.model
    outlet, inlet = system.pumps[0].end, system.reservoirs[0]
    choices, periods = dict(enumerate(combinations)), system.periods
    corners = {(c, v): each for c in choices for v, each in enumerate(choices[c].corners)}
    kinds = [(k, kind, t) for k, kind in enumerate(kinds_of(system)) for t in periods]
    block.chosen = chosen = binaries((c, t) for c in choices for t in periods)
    block.share = share = variables({(*at, t): (0, 1) for at in corners for t in periods})
    running = [sum(chosen[c, t] for c in choices) for t in periods]
    block.one = constraints({t: running[t] <= 1 for t in periods})
    block.shared = constraints(
        {
            (c, t): sum(share[c, v, t] for v in range(len(choices[c].corners))) == chosen[c, t]
            for c, t in chosen
        }
    )
    block.count = constraints(
        {
            (k, t): sum(network.on[pump.id, t] for pump in kind)
            == sum(each.counts[k] * chosen[c, t] for c, each in choices.items())
            for k, kind, t in kinds
        }
    )
    block.flow = constraints(
        {
            (k, t): sum(model.flow[pump.id, t] for pump in kind)
            <= sum(each.flows[k] * share[*at, t] for at, each in corners.items())
            for k, kind, t in kinds
        }
    )
    block.head = constraints(
        {
            t: model.head[outlet, t] - rest * (1 - running[t])
            <= sum((inlet.head[t] + each.lift) * share[*at, t] for at, each in corners.items())
            for t in periods
        }
    )
