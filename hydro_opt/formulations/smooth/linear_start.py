"""Linear programs that each approximate the smooth model, and lead to a start for it."""

import numpy as np
import pyomo.environ as pyo

from hydro_opt.formulations.algebra import Pyomo, workspace
from hydro_opt.formulations.network_variables import Curve
from hydro_opt.formulations.smooth.blocks import (
    HEAD_UNIT,
    Complementarity,
    ModelBuilder,
    SignCondition,
)
from hydro_opt.formulations.smooth.model import static_lift
from hydro_opt.formulations.smooth.model_data import StationData
from hydro_opt.formulations.solvers import Solved, SolverLimits, solve

# An estimate keeps this share of itself at each step.
_MEMORY = 0.6
# No estimate of a pipe's flow is under this share of its largest in the known run, or this m3/s.
_LEAST_SHARE, _LEAST_FLOW = 0.2, 1e-4
# Moving a station's lift from its estimate costs this share of what missing a limit does.
_INERTIA = 0.01
_ZERO = 1e-7


class SequentialStart:
    """Holds the estimates of the flows' sizes, the lifts, and the directions of the valves."""

    def __init__(self, builder: ModelBuilder) -> None:
        self._builder, graph = builder, builder.graph
        self._curves = [relation for relation in graph.relations if isinstance(relation, Curve)]
        largest: dict[tuple[str, str], float] = {}
        for curve in self._curves:
            largest[curve.name[:2]] = max(abs(curve.x.value), largest.get(curve.name[:2], 0.0))
        floors = (max(_LEAST_SHARE * largest[c.name[:2]], _LEAST_FLOW) for c in self._curves)
        self._sizes = np.maximum(self._present_sizes(), list(floors))
        self._places = [(s, t) for s in builder.data.stations for t in graph.system.periods]
        self._lifts = self._present_lifts()
        self._states = [_state(pair, None) for pair in builder.complementarities]
        self._directions = [
            1 if pyo.value(sign.cause) >= -_ZERO else -1 for sign in self._builder.signs
        ]

    def step(self, limits: SolverLimits) -> Solved:
        """Solve one linear program, leave its solution in the variables, and learn from it."""
        model = self._builder.graph.model
        model.laws = block = workspace()
        block.slacks, self._costs = pyo.VarList(bounds=(0, None)), list[Pyomo]()
        self._losses(block)
        for (station, t), (static, lift) in zip(self._places, self._lifts.tolist(), strict=True):
            self._station(block, station, t, static, lift)
        pairs = zip(self._builder.signs, self._directions, strict=True)
        bounds = [self._quadrant(block, sign, direction) for sign, direction in pairs]
        for pair, state in zip(self._builder.complementarities, self._states, strict=True):
            self._complementarity(block, pair, state)
        block.cost = pyo.Objective(expr=model.cost.expr + sum(self._costs))
        model.cost.deactivate()
        solved = solve(model, "highs", limits, duals=True)
        if solved.ending == "optimal":
            self._learn([[abs(solved.duals.get(row, 0.0)) for row in rows] for rows in bounds])
        model.cost.activate()
        model.del_component(block)
        return solved

    def _losses(self, block: Pyomo) -> None:
        """Replace |Q| by its estimate in each loss. A tank's volume takes its tangent."""
        losses = self._builder.data.losses
        for curve, size in zip(self._curves, self._sizes.tolist(), strict=True):
            variable, law, x = curve.values[0].variable, curve.values[0].law, curve.x
            if curve.name[0] == "tank":
                line = float(law(x.value)) + float(law.slope(x.value)) * (x - x.value)
            elif curve.name[1:] in losses:
                variable.bounds = (None, None)
                line = losses[curve.name[1:]].resistance(size) * x
            else:
                line = float(law(0.0)) + float(law(size) - law(0.0)) / size * x
            block.rules.add(variable == line)

    def _station(
        self, block: Pyomo, station: StationData, t: int, static: float, lift: float
    ) -> None:
        """Share the period among the configurations, so that power is convex in the flow."""
        builder, at = self._builder, (station.arc.id, t)
        model, price = builder.graph.model, builder.flow_penalty(1.0, t)
        resting = 1.0
        if at in model.pumps.power:
            flows, powers = (table.ravel().tolist() for table in station.pumps.points(static))
            shares = [block.shares.add() for _ in flows]
            resting = 1 - sum(shares)
            block.rules.add(resting == 0 if station.arc.status[t] else resting >= 0)
            given = sum(flow * share for flow, share in zip(flows, shares, strict=True))
            drawn = sum(power * share for power, share in zip(powers, shares, strict=True))
            block.rules.add(model.flow[at] == given + self._miss(block, price))
            block.rules.add(model.pumps.power[at] == drawn)
        for pipe, sense in station.bypasses:
            passing = station.passing(pipe, sense, static)
            block.rules.add(model.flow[pipe.id, t] == passing * resting + self._miss(block, price))
        if station.steady or station.bypasses:
            moved = self._miss(block, _INERTIA * price * station.flow / HEAD_UNIT)
            block.rules.add(-builder.graph.drop(station.arc, t) == lift + moved)

    def _quadrant(self, block: Pyomo, sign: SignCondition, direction: int) -> list[Pyomo]:
        terms = (direction * term for term in (sign.effect, sign.cause))
        return [block.rules.add(term + self._slack(block, sign.price) >= 0) for term in terms]

    def _complementarity(
        self, block: Pyomo, pair: Complementarity, state: tuple[bool, int]
    ) -> None:
        shut, largest = state
        reason = pair.reasons[largest]
        zero, free = (pair.amount, reason) if shut else (reason, pair.amount)
        block.rules.add(zero == self._miss(block, pair.price))
        others = () if shut else (-each for each in pair.reasons if each is not reason)
        for term in (free, *others):
            block.rules.add(term + self._slack(block, pair.price / 2) >= 0)

    def _slack(self, block: Pyomo, price: float) -> Pyomo:
        self._costs.append(price * (slack := block.slacks.add()))
        return slack

    def _miss(self, block: Pyomo, price: float) -> Pyomo:
        return self._slack(block, price) - self._slack(block, price)

    def _learn(self, duals: list[list[float]]) -> None:
        """Move the estimates. Turn a valve that is pushed to where its two quadrants meet."""
        self._sizes = _MEMORY * self._sizes + (1 - _MEMORY) * self._present_sizes()
        self._lifts = _MEMORY * self._lifts + (1 - _MEMORY) * self._present_lifts()
        pairs = zip(self._builder.complementarities, self._states, strict=True)
        self._states = [_state(pair, shut) for pair, (shut, _) in pairs]
        for number, (sign, pushes) in enumerate(zip(self._builder.signs, duals, strict=True)):
            inside = self._directions[number] * pyo.value(sign.effect + sign.cause)
            if inside < _ZERO and max(pushes) > _ZERO:
                self._directions[number] *= -1

    def _present_sizes(self) -> Pyomo:
        return np.abs([curve.x.value for curve in self._curves])

    def _present_lifts(self) -> Pyomo:
        builder = self._builder
        return np.array(
            [
                (static_lift(builder, station, t), -pyo.value(builder.graph.drop(station.arc, t)))
                for station, t in self._places
            ]
        )


def _state(pair: Complementarity, was_shut: bool | None) -> tuple[bool, int]:
    """Return whether the amount is the one at zero, and the largest reason. A tie is a change."""
    reasons, amount = [pyo.value(reason) for reason in pair.reasons], pyo.value(pair.amount)
    shut = not was_shut if abs(amount - max(reasons)) < _ZERO else amount < max(reasons)
    return shut, int(np.argmax(reasons))
