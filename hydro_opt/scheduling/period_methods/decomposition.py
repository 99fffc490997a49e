"""The master problem, the subproblem, and the cuts that pass between them.

The master has the flows and storage of all periods. The subproblem has the heads that go with those
flows, and the slack that they need. A cut is its Lagrangian, with each law replaced by a line.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr.visitor import identify_variables

from hydro_opt.formulations.algebra import Pyomo, variables
from hydro_opt.formulations.laws import Law, Span
from hydro_opt.formulations.network_variables import Curve, NetworkVariables, Relation, SpeedCurves
from hydro_opt.formulations.piecewise import Mesh, Piecewise, convex_hull, incremental
from hydro_opt.formulations.solvers import Solved, SolverLimits, solve


def head_variables(network: NetworkVariables) -> Pyomo:
    """Return the period of each variable of the subproblem: heads at junctions, and their drops."""
    model, junctions = network.model, {junction.id for junction in network.system.junctions}
    periods = ComponentMap((v, t) for (node, t), v in model.head.items() if node in junctions)
    for drops in (model.idle_drop, model.regulators.destroyed):
        periods.update((variable, t) for (_, t), variable in drops.items())
    for relation in network.relations:
        if isinstance(relation, Curve):
            values = [value.variable for value in relation.values if value.quantity == "head"]
        else:
            values = [relation.gain]
        periods.update((variable, relation.name[2]) for variable in values)
    return periods


def constraints_by_side(
    network: NetworkVariables,
) -> Iterator[tuple[Pyomo, list[Pyomo], int | None]]:
    """Yield each constraint, its variables, and its period if it is about head."""
    periods = head_variables(network)
    for constraint in list(network.model.component_data_objects(pyo.Constraint, active=True)):
        used = list(identify_variables(constraint.body))
        yield constraint, used, next((periods[v] for v in used if v in periods), None)


# The master's variables, or their values, by name.
Point = Mapping[str, Pyomo]


@dataclass
class LinearisedLaw:
    """What stands for `weight (law(x) - law(anchor))` in a cut, while the arc is on.

    `x` and `on` name variables of the master. An arc without `on` is always on.
    """

    x: str
    on: str | None
    span: Span
    law: Law
    weight: float
    anchor: float
    slope: float

    def at(self, point: Point) -> Pyomo:
        """Return its value."""
        on = 1 if self.on is None else point[self.on]
        return self.weight * self.slope * (point[self.x] - self.anchor * on)

    def lower_to(self, point: Point) -> None:
        """Turn the line about its anchor until it is no higher than the law at a point."""
        x = point[self.x]
        if self.span[0] <= x <= self.span[1] and abs(x - self.anchor) > 1e-9:
            secant = float(self.law(x) - self.law(self.anchor)) / (x - self.anchor)
            if self.weight * (self.slope - secant) * (x - self.anchor) > 0:
                self.slope = secant


@dataclass
class BendersCut:
    """The slack that a period is expected to need: `constant + slopes . y + lines`."""

    period: int
    constant: float
    slopes: dict[str, float]
    lines: list[LinearisedLaw]

    def at(self, point: Point) -> Pyomo:
        """Return the expected slack at some values, or as an expression in the variables."""
        linear = sum(slope * point[name] for name, slope in self.slopes.items())
        return self.constant + linear + sum(line.at(point) for line in self.lines)

    def lower_to(self, point: Point, slack: float) -> None:
        """Expect no more slack at a point than it was found to need.

        The Lagrangian is not convex in the flows, so that its tangent may cut good points off.
        """
        for line in self.lines:
            line.lower_to(point)
        self.constant -= max(0.0, self.at(point) - slack)


_SEGMENTS = 2
_NO_SLACK = 1e-6


class BendersMaster:
    """The reduced master problem (Verleye 2015, 5.2.2 and 5.2.3):

        minimise    cost + penalty (sum of slack[t])
        subject to  each constraint that is not about head
                    slack[t] >= each cut of period t

    Unless `integer`, its binary variables are relaxed, and its cuts are read at those that the
    subproblem last chose, but for idle pumps, which it may start.
    It adds what it learns to `cuts`.
    """

    def __init__(
        self, network: NetworkVariables, integer: bool, solver: str, cuts: list[BendersCut]
    ) -> None:
        self.network, self.solver, self._cuts = network, solver, cuts
        self._choices: Point = {}
        model = network.model
        self._variables = {v.name: v for v in model.component_data_objects(pyo.Var)}
        for constraint, _, period in constraints_by_side(network):
            if period is not None:
                constraint.deactivate()
        laws = Piecewise(Mesh(_SEGMENTS, 2 * _SEGMENTS), incremental if integer else convex_hull)
        model.laws = laws.block(map(_without_head, network.relations))
        for variable in model.component_data_objects(pyo.Var):
            if variable.is_binary() and not integer:
                variable.domain = pyo.UnitInterval
        model.expected = variables(dict.fromkeys(network.system.periods, (0, None)))
        model.penalty = pyo.Param(mutable=True, initialize=0.0)
        model.cost.deactivate()
        model.total = pyo.Objective(expr=model.cost.expr + model.penalty * sum(model.expected[:]))

    @property
    def values(self) -> dict[str, float]:
        """The last solution, by the names of the variables."""
        return {
            name: min(max(0.0, v.lb or 0.0), v.ub or 0.0) if v.value is None else v.value
            for name, v in self._variables.items()
        }

    @property
    def expected_slack(self) -> float:
        """The slack that the cuts expect at the last solution."""
        return float(sum(slack.value or 0.0 for slack in self.network.model.expected.values()))

    def learn(self, cuts: list[BendersCut], heads: Point, choices: Point) -> float:
        """Take in the subproblem's answer, lower the cuts that overshoot, and return the slack."""
        for name, value in {**heads, **choices}.items():
            self._variables[name].set_value(value, skip_validation=True)
        idle = {switch.name for switch in self.network.pump_switches.values() if not switch.value}
        self._choices = {name: value for name, value in choices.items() if name not in idle}
        point = self.values
        slack = {cut.period: cut.at(point) for cut in cuts}
        for cut in self._cuts:
            cut.lower_to(point, slack[cut.period])
        self._cuts += [cut for cut in cuts if slack[cut.period] > _NO_SLACK]
        return float(sum(slack.values()))

    def solve(self, penalty: float, limits: SolverLimits) -> Solved:
        """Solve it with the cuts so far."""
        model = self.network.model
        model.penalty = penalty
        model.del_component("cuts")
        model.cuts = pyo.ConstraintList()
        point = {**self._variables, **self._choices}
        for cut in self._cuts:
            model.cuts.add(model.expected[cut.period] >= cut.at(point))
        return solve(model, self.solver, limits, warm_start=bool(self._cuts))


def _without_head(relation: Relation) -> Relation:
    if isinstance(relation, Curve):
        return replace(relation, values=tuple(v for v in relation.values if v.quantity != "head"))
    return relation


# A flow outside its arc's range by the whole of that range counts as this many metres of slack.
_FLOW_AS_HEAD = 100.0
# Flow through a pump that is off counts this many times more, so that the choices settle.
_NEVER_STOP_A_PUMP = 100.0
_NO_SLOPE = 1e-8


class BendersSubproblem:
    """For the master's y, at which each law is a number (Verleye 2015, 5.13 to 5.21):

        minimise    sum of s + e
        subject to  each constraint on head, missed by s - e
                    each loss or gain = law(the master's flow) on
                    y = the master's y

    The duals of the last two kinds of row make the cut. If `integer`, the binary variables are no
    part of y: they are chosen here, and then held in the same way to find the duals.
    That begins once `continuous` is set to false. Until then it takes the master's fractions.
    """

    def __init__(self, network: NetworkVariables, integer: bool, solver: str) -> None:
        self.network, self.solver, self.continuous = network, solver, integer
        model, self._own = network.model, head_variables(network)
        self._slacks: dict[int, list[Pyomo]] = {t: [] for t in network.system.periods}
        self._given = ComponentMap()
        everything = model.component_data_objects(pyo.Var)
        self._choices = [variable for variable in everything if integer and variable.is_binary()]
        counted = [*model.starts.start.values(), *model.starts.stop.values()] * integer
        self._free = ComponentSet([*self._choices, *counted])
        pumps = ComponentSet(network.pump_switches.values())
        sides = list(constraints_by_side(network))
        model.cost.deactivate()
        model.missed, model.elastic = pyo.VarList(bounds=(0, None)), pyo.ConstraintList()
        for constraint, used, period in sides:
            chosen = [variable for variable in used if variable in self._free]
            flows = [v for v in used if v.parent_component() is model.flow]
            if period is None and len(chosen) == len(used):
                continue
            constraint.deactivate()
            if period is not None:
                self._add_elastic(constraint, used, period, 1.0)
            elif chosen and len(flows) == 1 == len(used) - len(chosen):
                reach = max(map(abs, network.bounds.any_flow(flows[0].index()))) / _FLOW_AS_HEAD
                stops_a_pump = (
                    constraint.parent_component() is model.most_flow and chosen[0] in pumps
                )
                unit = reach / _NEVER_STOP_A_PUMP if stops_a_pump else reach
                self._add_elastic(constraint, used, flows[0].index()[1], unit)
        model.total = pyo.Objective(expr=sum(model.missed.values()))

    @property
    def heads(self) -> Point:
        """The last solution's heads and drops, by the names of the variables."""
        return {variable.name: variable.value for variable in self._own}

    @property
    def choices(self) -> Point:
        """The binary variables that were last chosen here, by name."""
        chosen = [] if self.continuous else self._choices
        return {variable.name: round(variable.value or 0) for variable in chosen}

    def cuts(self, master: Point, limits: SolverLimits) -> list[BendersCut] | None:
        """Return each period's cut at the master's values, or None if the solver gives none."""
        model, lines = self.network.model, []
        for name in ("laws", "pins"):
            model.del_component(name)
        model.laws, model.pins = pyo.ConstraintList(), pyo.ConstraintList()
        for relation in self.network.relations:
            if isinstance(relation, Curve):
                lines += self._add_law(relation, master)
            else:
                self._add_tangent_plane(relation, master)
        pins = [self._pin(variable, master[variable.name]) for variable in self._given]
        if self._choices and not self.continuous:
            for variable in self._choices:
                variable.domain = pyo.Binary
            if solve(model, self.solver, limits).objective is None:
                return None
        point = {**master, **self.choices}
        for variable in self._choices:
            variable.domain = pyo.Reals
            pins.append(self._pin(variable, point[variable.name]))
        solved = solve(model, "highs", limits, duals=True)  # not every solver gives duals
        if solved.ending != "optimal":
            return None
        duals = solved.duals
        cuts = {t: BendersCut(t, 0.0, {}, []) for t in self._slacks}
        for name, t, pin in pins:
            if abs(slope := duals.get(pin, 0.0)) > _NO_SLOPE:
                cuts[t].slopes[name] = slope
        for line, t, row in lines:
            line.weight = duals.get(row, 0.0)
            if abs(line.weight) > _NO_SLOPE:
                cuts[t].lines.append(line)
        for t, cut in cuts.items():
            cut.constant = sum(slack.value for slack in self._slacks[t]) - cut.at(point)
        return list(cuts.values())

    def _pin(self, variable: Pyomo, value: float) -> tuple[str, int, Pyomo]:
        period = self._given[variable] if variable in self._given else variable.index()[1]
        return variable.name, period, self.network.model.pins.add(variable == value)

    def _add_elastic(self, constraint: Pyomo, used: list[Pyomo], t: int, unit: float) -> None:
        model = self.network.model
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        for sign, bound in ((1, lower), (-1, upper)):
            if bound is not None:
                self._slacks[t].append(slack := model.missed.add())
                body = body + sign * unit * slack
        model.elastic.add((lower, body, upper))
        self._take_as_given(used, t)

    def _take_as_given(self, used: list[Pyomo], t: int) -> None:
        for variable in used:
            if variable not in self._own and variable not in self._free:
                variable.domain, variable.bounds = pyo.Reals, (None, None)
                self._given[variable] = t

    def _add_law(self, curve: Curve, master: Point) -> list[tuple[LinearisedLaw, int, Pyomo]]:
        """Hold a loss or gain at its law's value. Return its tangent, its period and its row."""
        (low, high), t, found = curve.span, curve.name[2], []
        anchor, switched = min(max(master[curve.x.name], low), high), not isinstance(curve.on, int)
        for value in (value for value in curve.values if value.quantity == "head"):
            value.variable.bounds, law = (None, None), value.law
            row = self.network.model.laws.add(value.variable - float(law(anchor)) * curve.on == 0)
            self._take_as_given([curve.on] * switched, t)
            on = curve.on.name if switched else None
            line = LinearisedLaw(
                curve.x.name, on, curve.span, law, 0.0, anchor, float(law.slope(anchor))
            )
            found.append((line, t, row))
        return found

    def _add_tangent_plane(self, curves: SpeedCurves, master: Point) -> None:
        """Write the gain s^2 g(Q / s) as its tangent at the master's flow and speed."""
        pump, on, (low, high) = curves.pump, curves.on, curves.span
        s = min(max(master[curves.speed.name], pump.speeds[0]), pump.speeds[1])
        q = min(max(master[curves.flow.name], low, s * pump.nominal_span[0]), high)
        gain, slope = float(pump.gain(q / s)), float(pump.gain.slope(q / s))
        tangent = s**2 * gain * on + s * slope * (curves.flow - q * on)
        tangent += (2 * s * gain - q * slope) * (curves.speed - s * on)
        curves.gain.bounds = (None, None)
        self.network.model.laws.add(curves.gain == tangent)
        self._take_as_given(list(identify_variables(tangent)), curves.name[2])
