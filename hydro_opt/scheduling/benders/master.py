"""The master problem: flows and storage over all periods, without heads."""

from dataclasses import replace

import pyomo.environ as pyo

from hydro_opt.formulations.approximations.encodings import convex_hull, incremental
from hydro_opt.formulations.approximations.mesh import Mesh
from hydro_opt.formulations.approximations.piecewise import Piecewise
from hydro_opt.formulations.blocks.algebra import variables
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.relations import Curve, Relation
from hydro_opt.formulations.solvers import Solved, SolverLimits, solve
from hydro_opt.scheduling.benders.cuts import BendersCut, Point
from hydro_opt.scheduling.benders.sides import constraints_by_side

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
