"""Outer approximation with equality relaxation (Pecci, Abraham and Stoianov 2017, algorithm 1).

Nonlinear programs with the valves given alternate with a mixed-integer linear master. The master
holds the tangents of the energy equations at each solution, each relaxed to the side that its
multiplier indicates. With a penalty, a tangent may be passed at 1000 times that multiplier.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo

from hydro_opt.formulations.algebra import Pyomo
from hydro_opt.formulations.solvers import SolverLimits, solve
from hydro_opt.formulations.valve_placement import (
    DemandPeriods,
    Place,
    energy,
    free_valves,
    given_valves,
    network_model,
    spent_head,
)
from hydro_opt.network.arrays import Floats

_PENALTY = 1e3
# A multiplier below this is zero, and an objective must fall by more than that to be better.
_ZERO, _BETTER = 1e-9, 1e-6


@dataclass(frozen=True)
class ModelPlacement:
    """The best valves so far, their objective, and the number of masters solved to find them."""

    places: tuple[Place, ...]
    objective: float
    iterations: int


@dataclass(frozen=True)
class StartingPoint:
    """The heads and flows with no valves, from which each nonlinear program starts."""

    heads: Floats
    flows: Floats

    def load(self, model: Pyomo) -> None:
        """Put them into a model's variables."""
        for variable, values in ((model.head, self.heads), (model.flow, self.flows)):
            for at, entry in variable.items():
                if not entry.fixed:
                    entry.set_value(values.item(at), skip_validation=True)


def incumbents(
    data: DemandPeriods,
    start: StartingPoint,
    penalised: bool,
    solver: str,
    limits: Callable[[], SolverLimits | None],
) -> Iterator[ModelPlacement]:
    """Yield each better set of valves, until one is no better or `limits` gives None."""
    master, best = _PlacementMaster(data, penalised), np.inf
    if first := _operate(data, (), start, limits()) or _operate(
        _unlimited(data), (), start, limits()
    ):
        master.add_tangents(*first[1:])
    for iteration in range(1, 2**31):
        if (allowed := limits()) is None or solve(master.model, solver, allowed).objective is None:
            return
        places = chosen_places(master.model)
        master.forbid(places)
        if found := _operate(data, places, start, limits() or SolverLimits()):
            if found[0] > best - _BETTER:
                return
            best = found[0]
            yield ModelPlacement(places, best, iteration)
            master.add_tangents(*found[1:])


def chosen_places(model: Pyomo) -> tuple[Place, ...]:
    """Return where a solved model has its valves."""
    return tuple(place for place, valve in model.valve.items() if valve.value > 0.5)


def _operate(
    data: DemandPeriods,
    places: tuple[Place, ...],
    start: StartingPoint,
    limits: SolverLimits | None,
) -> tuple[float, dict[Place, float], dict[Place, float]] | None:
    """Return the objective, flows and multipliers with these valves, or None if there are none."""
    model = network_model(data)
    energy(model, data)
    given_valves(model, data, dict(places))
    start.load(model)
    solved = solve(model, "ipopt", limits or SolverLimits(0.01), duals=True)
    if solved.objective is None:
        return None
    flows = {at: flow.value for at, flow in model.flow.items()}
    return solved.objective, flows, {at: -solved.duals[row] for at, row in model.energy.items()}


def _unlimited(data: DemandPeriods) -> DemandPeriods:
    """Lift the limits, to give the master its first tangents where only valves can keep them."""
    margin = np.where(data.fixed, 0.0, 1e3)[:, None]
    return replace(
        data,
        lowest=data.lowest - margin,
        highest=data.highest + margin,
        least_flow=100 * data.least_flow,
        most_flow=100 * data.most_flow,
    )


class _PlacementMaster:
    """The problems M and R of the paper. The objective is linear, and so its own tangent."""

    def __init__(self, data: DemandPeriods, penalised: bool) -> None:
        self._data, self._penalised = data, penalised
        self.model = model = network_model(data)
        free_valves(model, data)
        model.cuts, model.slacks = pyo.ConstraintList(), pyo.VarList(domain=pyo.NonNegativeReals)

    def forbid(self, places: tuple[Place, ...]) -> None:
        """Cut off one set of valves (equation 3)."""
        self.model.cuts.add(sum(self.model.valve[place] for place in places) <= len(places) - 1)

    def add_tangents(self, flows: dict[Place, float], multipliers: dict[Place, float]) -> None:
        """Add the energy equations, linearised at some flows."""
        model, data, penalties = self.model, self._data, []
        for at, multiplier in multipliers.items():
            if abs(multiplier) > _ZERO:
                slope = 2 * data.quadratic.item(at) * abs(flows[at]) + data.linear.item(at[0])
                loss = data.loss(*at, flows[at]) + slope * (model.flow[at] - flows[at])
                slack = model.slacks.add() if self._penalised else 0.0
                side = 1 if multiplier > 0 else -1
                model.cuts.add(side * (loss - spent_head(model, data, *at)) <= slack)
                penalties.append(_PENALTY * abs(multiplier) * slack)
        model.objective.expr += sum(penalties)
