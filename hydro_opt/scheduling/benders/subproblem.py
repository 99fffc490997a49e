"""The subproblem: the heads that go with the master's flows, and the slack that they need."""

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr.visitor import identify_variables

from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.relations import Curve, SpeedCurves
from hydro_opt.formulations.solvers import SolverLimits, solve
from hydro_opt.scheduling.benders.cuts import BendersCut, LinearisedLaw, Point
from hydro_opt.scheduling.benders.sides import constraints_by_side, head_variables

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
        for constraint, variables, period in sides:
            chosen = [variable for variable in variables if variable in self._free]
            flows = [v for v in variables if v.parent_component() is model.flow]
            if period is None and len(chosen) == len(variables):
                continue
            constraint.deactivate()
            if period is not None:
                self._add_elastic(constraint, variables, period, 1.0)
            elif chosen and len(flows) == 1 == len(variables) - len(chosen):
                reach = max(map(abs, network.bounds.any_flow(flows[0].index()))) / _FLOW_AS_HEAD
                stops_a_pump = (
                    constraint.parent_component() is model.most_flow and chosen[0] in pumps
                )
                unit = reach / _NEVER_STOP_A_PUMP if stops_a_pump else reach
                self._add_elastic(constraint, variables, flows[0].index()[1], unit)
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

    def _add_elastic(self, constraint: Pyomo, variables: list[Pyomo], t: int, unit: float) -> None:
        model = self.network.model
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        for sign, bound in ((1, lower), (-1, upper)):
            if bound is not None:
                self._slacks[t].append(slack := model.missed.add())
                body = body + sign * unit * slack
        model.elastic.add((lower, body, upper))
        self._take_as_given(variables, t)

    def _take_as_given(self, variables: list[Pyomo], t: int) -> None:
        for variable in variables:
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
