"""The convex model of a branched network (Bonvin et al. 2017).

It is the planning model with the symmetry and the combinations of a station's pumps, and with
quadratic heads as inequalities, which makes it a convex MIQCP. `convert` makes a relaxed solution
keep every law (propositions 1 and 2).
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import brentq

from hydro_opt.formulations.algebra import Pyomo, binaries, constraints, variables, workspace
from hydro_opt.formulations.bounds import Place, first_bounds
from hydro_opt.formulations.laws import Law, Span
from hydro_opt.formulations.network_variables import Curve, NetworkVariables, Relation, Value
from hydro_opt.formulations.planning import planning_model
from hydro_opt.formulations.solvers import Solved, SolverLimits, solve
from hydro_opt.formulations.system import PumpArc, System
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


def convex(relations: Iterable[Relation]) -> Pyomo:
    """Return a block with each relation relaxed. Heads must be quadratic, and other laws straight.

    loss >= C + A Q + B Q^2      for a pipe or a valve (equation 9')
    gain <= C on + A Q - B Q^2   for a pump (equation 8'', whose big M is the idle drop)
    power = P0 on + P Q
    """
    block = workspace()
    for curve, value in _heads(block, relations):
        terms = (weight * curve.x ** round(exponent) for weight, exponent in value.law.powers)
        block.rules.add(_relaxed(curve, value, value.law.constant * curve.on + sum(terms)))
    return block


def polygonal(relations: Iterable[Relation], tolerance: float, inner: bool) -> Pyomo:
    """Return the same as a linear block, with each parabola a polygon within a tolerance of it.

    With `inner` the sides are chords, and each solution is one of the convex model. Otherwise they
    are tangents, and each solution of the convex model is one of this. A flow is the sum of its
    steps along the sides, so that a side needs no row.
    """
    block = workspace()
    for curve, value in _heads(block, relations):
        flows, heads = _polygon(value.law, curve.span, tolerance, inner)
        steps = [block.shares.add() for _ in flows[1:]]
        block.rules.add(curve.x == _along(flows, curve.on, steps))
        block.rules.add(_relaxed(curve, value, _along(heads, curve.on, steps)))
    return block


def _heads(block: Pyomo, relations: Iterable[Relation]) -> Iterator[tuple[Curve, Value]]:
    """Write each law that is not a head as its chord, and yield the heads."""
    for curve in relations:
        assert isinstance(curve, Curve)
        for value in curve.values:
            if value.quantity == "head":
                yield curve, value
            elif line := value.law.chord(curve.span, math.inf):
                block.rules.add(value.variable == line[0] * curve.on + line[1] * curve.x)


def _relaxed(curve: Curve, value: Value, law: Pyomo) -> Pyomo:
    return value.variable <= law if curve.name[0] == "pump" else value.variable >= law


def _along(corners: list[float], on: Pyomo, steps: list[Pyomo]) -> Pyomo:
    sides = zip(pairwise(corners), steps, strict=True)
    return corners[0] * on + sum((end - start) * step for (start, end), step in sides)


@cache
def _polygon(
    law: Law, span: Span, tolerance: float, inner: bool
) -> tuple[list[float], list[float]]:
    """Return the corners. Two tangents of a parabola meet midway between where they touch."""
    bend, (low, high) = sum(weight for weight, exponent in law.powers if exponent == 2), span
    sides = max(1, math.ceil((high - low) * math.sqrt(abs(bend) / (4 * tolerance))))
    x = np.linspace(low, high, sides + 1)
    if inner:
        return x.tolist(), law(x).tolist()
    middles = (x[1:] + x[:-1]) / 2
    meet = law(x[:-1]) + law.slope(x[:-1]) * (middles - x[:-1])
    return [low, *middles.tolist(), high], [float(law(low)), *meet.tolist(), float(law(high))]


# Whether each pump runs in each period.
Running = Mapping[Place, bool]

# A polygon keeps within this many metres of its parabola.
POLYGONS = 0.03
# The simplex method is several times slower here, as many ways to share a flow cost the same.
_INTERIOR_POINT: dict[str, object] = {"solver": "ipm", "run_crossover": "off"}


def branched_model(
    system: System, combinations: Sequence[PumpCombination], rest: float
) -> NetworkVariables:
    """Return the linear part of the model of a fitted tree. See `station` for the arguments."""
    network = planning_model(system, first_bounds(system))
    symmetry(network)
    if combinations:
        station(network, combinations, rest)
        network.model.priority.update((each, 2) for each in network.model.station.chosen.values())
    return network


def moving_levels(network: NetworkVariables) -> None:
    """Keep each valve's flow as its tank's level L moves within a period (equation 6').

        H[start] - H[end] >= loss + headroom + |L[t + 1] - L[t]| / 2, as H[end] is at the mean level

    A tank that begins full gets nothing in the first period, as EPANET begins with its inlet shut.
    """
    block, model = network.block("moving_levels"), network.model
    loss, level = model.throttles.loss, model.tanks.level
    full = {tank.id for tank in network.system.tanks if (tank.initial or 0.0) >= tank.highest}
    block.shut = constraints(
        {v.id: model.flow[v.id, 0] == 0 for v in network.system.valves if v.end in full}
    )
    block.spare = constraints(
        {
            (v.id, t, sign): network.drop(v, t) - loss[v.id, t] - v.headroom[t]
            >= sign * (level[v.end, t + 1] - level[v.end, t]) / 2
            for v in network.system.valves
            for t in network.system.periods
            for sign in (1, -1)
        }
    )


def running_in(network: NetworkVariables) -> Running:
    """Return which pumps run in the solution that the variables hold."""
    return {place: switch.value > 0.5 for place, switch in network.pump_switches.items()}


def solve_linear(network: NetworkVariables, limits: SolverLimits) -> Solved:
    """Solve a model of polygons, in which a binary variable that is not fixed may be a fraction."""
    binary = [each for each in network.model.component_data_objects(pyo.Var) if each.is_binary()]
    for variable in binary:
        variable.domain = pyo.UnitInterval
    solved = solve(network.model, "highs", limits, options=_INTERIOR_POINT)
    for variable in binary:
        variable.domain = pyo.Binary
    return solved


# What solvers leave over, in m3/s and in metres.
_NO_FLOW, _NO_HEAD = 1e-9, 1e-3


def convert(network: NetworkVariables) -> float | None:
    """Put a solution's pumps on their curves, and its heads on the losses. Return the added cost.

    The flows in the tree stay. The pumps share their sum so that all lift alike, which is no lower
    than before, and the valves throttle what that adds. Pumps of one power slope cost no more.
    The answer is None if that lift pushes a weaker pump under its least flow.
    """
    model, system = network.model, network.system
    before = pyo.value(model.cost)
    for t in system.periods:
        if running := [p for p in system.pumps if pyo.value(network.on[p.id, t]) > 0.5]:
            lift = common_lift(running, sum(model.flow[p.id, t].value for p in running))
            if any(pump.gain(pump.span[0]) < lift - _NO_HEAD for pump in running):
                return None
            for pump in running:
                model.flow[pump.id, t].set_value(_flow(pump, lift), skip_validation=True)
                model.pumps.gain[pump.id, t].set_value(lift, skip_validation=True)
            _set_heads(network, t, system.reservoirs[0].head[t] + lift)
    price(network)
    return float(pyo.value(model.cost) - before)


def price(network: NetworkVariables) -> None:
    """Set each pump's power and each meter's peak from the flows."""
    model, system, power = network.model, network.system, network.model.pumps.power
    pumps = {pump.id: pump for pump in system.pumps}
    for at in power:
        drawn = float(pumps[at[0]].draw(model.flow[at].value)) * round(pyo.value(network.on[at]))
        power[at].set_value(drawn, skip_validation=True)
    for number, meter in enumerate(system.meters):
        peak = max(
            sum(power[pump, t].value for pump in meter.pumps if (pump, t) in power)
            for t in system.periods
        )
        model.electricity.peak[number].set_value(peak, skip_validation=True)
        model.electricity.added[number].set_value(max(0.0, peak - meter.peak_so_far))


def common_lift(pumps: Sequence[PumpArc], flow: float) -> float:
    """Return the lift at which pumps in parallel give a flow. Their gains are falling parabolas."""
    highest = max(float(pump.gain(pump.span[0])) for pump in pumps)
    lowest = min(float(pump.gain(pump.span[1])) for pump in pumps)

    def surplus(lift: float) -> float:
        return sum(_flow(pump, lift) for pump in pumps) - flow

    if surplus(highest) >= -_NO_FLOW:
        return highest
    return lowest if surplus(lowest) <= 0 else float(brentq(surplus, lowest, highest, xtol=1e-12))


def _flow(pump: PumpArc, lift: float) -> float:
    """Return the flow at which a pump adds a lift, or the nearer end of its range."""
    low, high = pump.span
    if pump.gain(low) <= lift:
        return low
    if pump.gain(high) >= lift:
        return high
    return float(brentq(lambda flow: pump.gain(flow) - lift, low, high, xtol=1e-15))


def _set_heads(network: NetworkVariables, t: int, at_outlet: float) -> None:
    """Carry the head down the mains, each of which is listed after the one that feeds it."""
    model, heads = network.model, {network.system.pumps[0].end: at_outlet}
    for pipe in network.system.pipes:
        if pipe.start in heads:
            loss = float(pipe.loss(model.flow[pipe.id, t].value))
            model.pipes.loss[pipe.id, t].set_value(loss, skip_validation=True)
            heads[pipe.end] = heads[pipe.start] - loss
    for node, head in heads.items():
        model.head[node, t].set_value(head, skip_validation=True)
