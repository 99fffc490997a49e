"""Narrowing the bounds of each period to what its own relaxation allows."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from hydro_opt.formulations.approximations.encodings import convex_hull
from hydro_opt.formulations.approximations.mesh import Mesh
from hydro_opt.formulations.approximations.piecewise import Piecewise
from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.planning import planning_model
from hydro_opt.formulations.solvers.highs import LinearRelaxation
from hydro_opt.formulations.system.bounds import Bounds, Place, balance_flows, intersection
from hydro_opt.formulations.system.components import System
from hydro_opt.formulations.system.laws import Span
from hydro_opt.workers.deadline import Deadline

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
