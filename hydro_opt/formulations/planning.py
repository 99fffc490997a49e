"""The production and distribution problem, as the list of its blocks.

With it come its exact optimum near a solution, the schedule that a solution stands for, and the
narrowing of each period's bounds to what its own relaxation allows.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import pyomo.environ as pyo

from hydro_opt.formulations.algebra import Pyomo
from hydro_opt.formulations.blocks import (
    deliveries,
    electricity,
    junctions,
    pipes,
    pumps,
    regulators,
    sources,
    switching,
    tanks,
    throttles,
)
from hydro_opt.formulations.bounds import Bounds, Place, balance_flows, intersection
from hydro_opt.formulations.exact import exact
from hydro_opt.formulations.laws import Span
from hydro_opt.formulations.network_variables import NetworkVariables, network_variables
from hydro_opt.formulations.piecewise import Mesh, Piecewise, convex_hull
from hydro_opt.formulations.solvers import SolverLimits, solve
from hydro_opt.formulations.solvers.highs import LinearRelaxation
from hydro_opt.formulations.system import PumpArc, System, SystemArc, SystemJunction, ValveArc
from hydro_opt.network.topology import zone_numbers
from hydro_opt.problem.components import Decision
from hydro_opt.problem.policies.schedule import Run, Schedule
from hydro_opt.workers.deadline import Deadline


def planning_model(system: System, bounds: Bounds) -> NetworkVariables:
    """Return the linear part of the model, and its relations, which a formulation must add."""
    network = network_variables(system, bounds)
    junctions(network)
    tanks(network)
    sources(network)
    deliveries(network)
    pipes(network)
    pumps(network)
    throttles(network)
    regulators(network)
    electricity(network)
    switching(
        network.block("starts"), network.on, system.decisions, system.edges, system.start_costs
    )
    model = network.model
    costs = (model.electricity, model.starts, model.sources, model.deliveries)
    model.cost = pyo.Objective(expr=sum(block.cost for block in costs))
    model.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT, datatype=pyo.Suffix.INT)
    model.priority.update((switch, 1) for switch in network.pump_switches.values())
    return network


_IPOPT: dict[str, object] = {"max_iter": 400, "mu_strategy": "adaptive", "tol": 1e-7}


def polished(
    near: NetworkVariables, system: System, bounds: Bounds, limits: SolverLimits
) -> NetworkVariables | None:
    """Return a solved model of a system with exact laws, or None if Ipopt finds no solution."""
    network = planning_model(system, bounds)
    network.take_values(near)
    for variable in network.model.component_data_objects(pyo.Var):
        if variable.is_binary():
            variable.fix(round(variable.value or 0))
    network.model.laws, network.exact = exact(network.relations, smooth=True), True
    solved = solve(network.model, "ipopt", limits, options=_IPOPT)
    return None if solved.objective is None else network


# A throttle that passes less than this many m3/s is shut.
_NO_FLOW = 1e-6


def schedule_of(network: NetworkVariables) -> Schedule:
    """Return what the decisions' links do in the solution that the variables hold."""
    system, runs = network.system, list[Run]()
    arcs = {arc.id: arc for arc in system.arcs}
    anchors = [_anchors(network, t) for t in system.periods]
    for decision in system.decisions:
        arc = arcs[decision.link]
        for t in system.periods:
            if _is_on(network, arc, t) and not (_idle(network, arc, t) and _may_shut(decision)):
                setting = _setting(network, decision, arc, t, anchors[t])
                run = Run(arc.id, system.edges[t], system.edges[t + 1], setting)
                if runs and runs[-1] == Run(arc.id, runs[-1].start, run.start, setting):
                    run = Run(arc.id, runs.pop().start, run.end, setting)
                runs.append(run)
    return Schedule(tuple(decision.link for decision in system.decisions), tuple(runs))


def _is_on(network: NetworkVariables, arc: SystemArc, t: int) -> bool:
    return bool(pyo.value(network.on[arc.id, t]) > 0.5)


def _idle(network: NetworkVariables, arc: SystemArc, t: int) -> bool:
    throttle = isinstance(arc, ValveArc) and arc.throttle
    return throttle and network.model.flow[arc.id, t].value < _NO_FLOW


def _may_shut(decision: Decision) -> bool:
    return decision.max_starts is None and not decision.min_on and not decision.min_off


def _setting(
    network: NetworkVariables, decision: Decision, arc: SystemArc, t: int, anchors: set[str]
) -> float | None:
    if decision.setting_range is None:
        return decision.setting
    model, (low, high) = network.model, decision.setting_range
    if isinstance(arc, PumpArc):
        setting = model.pumps.speed[arc.id, t].value
    elif isinstance(arc, ValveArc) and arc.holds != "flow":
        held = model.head[arc.start if arc.holds == "upstream" else arc.end, t]
        setting = low + held.value - arc.targets[0]
    elif arc.id in anchors:
        return None
    else:
        setting = model.flow[arc.id, t].value
    return min(max(float(f"{setting:.8g}"), low), high)


def _anchors(network: NetworkVariables, t: int) -> set[str]:
    """Return the flow throttles to open fully: one in each zone that such throttles alone feed.

    With all its flows set, that zone would have no head. The throttle with the least head to
    spare gives it one, and by continuity still passes its planned flow.
    """
    system, head = network.system, network.model.head
    passing = [a for a in system.arcs if _is_on(network, a, t) and not _idle(network, a, t)]
    throttles = [a for a in passing if isinstance(a, ValveArc) and a.throttle and a.holds == "flow"]
    joined = ((arc.start, arc.end) for arc in passing if arc not in throttles)
    zones = zone_numbers((node.id for node in system.nodes), joined)
    with_head = {zones[node.id] for node in system.nodes if not isinstance(node, SystemJunction)}
    anchors = set()
    for zone in {zones[arc.end] for arc in throttles} - with_head:
        if feeds := [arc for arc in throttles if zones[arc.end] == zone != zones[arc.start]]:
            anchors.add(min(feeds, key=lambda a: head[a.start, t].value - head[a.end, t].value).id)
    return anchors


# A table of bounds, a place in it, the variable that it bounds, and the allowance for rounding.
BoundQuery = tuple[dict[Place, Span], Place, Pyomo, float]

_MOST_ROUNDS = 4
# Another round follows if some flow's span has shrunk by this share.
_WORTH_A_ROUND = 0.2
# A pipe whose loss keeps within so many metres of a line is left to the flow balances.
_STRAIGHT = 1e-3
# What is added to each end for the solver's tolerance, in m3/s and in metres.
_FLOW_ALLOWANCE, _HEAD_ALLOWANCE = 1e-6, 1e-3


@dataclass(frozen=True)
class InfeasiblePeriod:
    """A period in which no state keeps the limits, whatever the tanks hold."""

    period: int


def tightened(system: System, bounds: Bounds, seconds: float | None) -> Bounds | InfeasiblePeriod:
    """Return narrower bounds that every solution still keeps, within about so many seconds.

    Each flow is minimised and maximised over the linear relaxation of its period alone, with its
    arc on, and each idle drop with its arc off. Narrower spans make a tighter relaxation, so this
    is repeated. Periods with the same data share the work.
    """
    deadline = Deadline(None if seconds is None else time.monotonic() + seconds)
    alone = [system.alone(t) for t in system.periods]
    first = [alone.index(each) for each in alone]
    found = {t: bounds.of_period(t, 0) for t in dict.fromkeys(first)}
    shrinking = list(found)
    for _ in range(_MOST_ROUNDS):
        for t in list(shrinking):
            if deadline.over:
                break
            if (narrower := _narrowed(alone[t], found[t], deadline)) is None:
                return InfeasiblePeriod(t)
            if not _shrunk(found[t], narrower):
                shrinking.remove(t)
            found[t] = narrower
    return Bounds.joined([found[same].of_period(0, t) for t, same in enumerate(first)])


def _narrowed(system: System, bounds: Bounds, deadline: Deadline) -> Bounds | None:
    network, narrower = planning_model(system, bounds), bounds.of_period(0, 0)
    network.model.laws = Piecewise(Mesh(4, 4), convex_hull).block(network.relations)
    relaxation = LinearRelaxation(network.model)
    if not relaxation.feasible():
        return None
    for table, place, variable, allowance in _queries(network, narrower, relaxation):
        if deadline.over:
            break
        if table[place][1] - table[place][0] > 4 * allowance:
            low, high = relaxation.extremes(variable)
            found = intersection(table[place], (low - allowance, high + allowance))
            table[place] = found or table[place]
    balance_flows(system, 0, narrower)
    return narrower


def _queries(
    network: NetworkVariables, bounds: Bounds, relaxation: LinearRelaxation
) -> Iterator[BoundQuery]:
    """Yield each variable to bound, with its arc held on or off. Drop the states that cannot be."""
    model = network.model

    def while_on(place: Place) -> Iterator[BoundQuery]:
        yield bounds.flow, place, model.flow[place], _FLOW_ALLOWANCE
        if place in bounds.lift:
            yield bounds.lift, place, model.pumps.gain[place], _HEAD_ALLOWANCE

    straight = {
        (pipe.id, 0)
        for pipe in network.system.pipes
        if (pipe.id, 0) in bounds.flow and pipe.loss.chord(bounds.flow[pipe.id, 0], _STRAIGHT)
    }
    for place in [place for place in bounds.flow if place in model.on or place not in straight]:
        if place not in model.on:
            yield from while_on(place)
            continue
        with relaxation.given(model.on[place], 1):
            if relaxation.feasible():
                yield from while_on(place)
            else:
                del bounds.flow[place]
                continue
        with relaxation.given(model.on[place], 0):
            if relaxation.feasible():
                yield bounds.idle_drop, place, model.idle_drop[place], _HEAD_ALLOWANCE
            else:
                del bounds.idle_drop[place]
    for node in dict.fromkeys(
        n for v in network.system.valves if v.holds != "flow" or v.sill for n in (v.start, v.end)
    ):
        yield bounds.head, (node, 0), model.head[node, 0], _HEAD_ALLOWANCE


def _shrunk(before: Bounds, after: Bounds) -> bool:
    def width(bounds: Bounds, place: Place) -> float:
        low, high = bounds.flow.get(place, (0.0, 0.0))
        return high - low + 10 * _FLOW_ALLOWANCE

    return len(after.idle_drop) < len(before.idle_drop) or any(
        width(after, place) < (1 - _WORTH_A_ROUND) * width(before, place) for place in before.flow
    )
