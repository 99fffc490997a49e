"""A Pyomo model as one sparse matrix and a list of nonlinear terms, which any solver can take."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.core.expr import numeric_expr as expr
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn
from scipy import sparse

from hydro_opt.formulations.algebra import Pyomo
from hydro_opt.network.arrays import Floats

Symbol = Any

# A constraint whose variables are all fixed may be missed by this much.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class FlatModel:
    """Minimise `costs x + offset + nonlinear[-1]` with `low <= matrix x + nonlinear <= high`.

    Fixed variables count as numbers. `contradicted` says that they alone break a constraint.
    """

    variables: list[Pyomo]
    constraints: list[Pyomo]
    costs: Floats
    offset: float
    matrix: sparse.csr_array
    low: Floats
    high: Floats
    nonlinear: dict[int, Pyomo]
    contradicted: bool

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The lower and the upper bounds of the variables."""
        ends = np.array([variable.bounds for variable in self.variables], float).reshape(-1, 2)
        lower, upper = ends.T
        return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)

    @property
    def integer(self) -> NDArray[np.bool_]:
        """Which variables take whole numbers only."""
        return np.array([variable.is_integer() for variable in self.variables], bool)

    @property
    def values(self) -> Floats:
        """The variables' present values, NaN where they have none."""
        return np.array([variable.value for variable in self.variables], float)

    @property
    def units(self) -> Floats:
        """For each variable, the power of two that brings small bounds up to about 32, or 1.

        A solver's tolerances are absolute, and too coarse for the square of a flow in m3/s.
        """
        size = np.abs(self.bounds).max(axis=0, initial=0.0)
        small = ~self.integer & (size > 0) & (size < 1)
        return np.where(small, 2.0 ** np.ceil(np.log2(size.clip(1e-4, 1)) - 5), 1.0)

    def load(self, values: Iterable[float]) -> None:
        """Put a solution into the model's variables."""
        for variable, value in zip(self.variables, values, strict=True):
            exact = round(value) if variable.is_integer() else float(value)
            variable.set_value(exact, skip_validation=True)

    def translate(
        self, symbols: Sequence[Symbol], functions: Mapping[str, Callable[[Symbol], Symbol]]
    ) -> dict[int, Symbol]:
        """Return the nonlinear terms in a solver's own symbols and functions, such as "abs"."""
        symbol_of = {id(v): symbol for v, symbol in zip(self.variables, symbols, strict=True)}

        def convert(node: Pyomo) -> Symbol:
            if isinstance(node, int | float) or not node.is_potentially_variable():
                return pyo.value(node)
            if node.is_variable_type():
                return node.value if node.fixed else symbol_of[id(node)]
            parts = [convert(part) for part in node.args]
            if node.is_named_expression_type():
                return parts[0]
            if all(isinstance(part, int | float) for part in parts):
                return pyo.value(node)
            if isinstance(node, expr.SumExpression):
                return sum(parts[1:], parts[0])
            if isinstance(node, expr.UnaryFunctionExpression):
                return functions[node.getname()](parts[0])
            return node._apply_operation(parts)

        return {row: convert(term) for row, term in self.nonlinear.items()}


def flatten(model: Pyomo) -> FlatModel:
    """Split the active objective and constraints into their linear and nonlinear parts."""
    variables: list[Pyomo] = []
    places: dict[int, int] = {}
    nonlinear: dict[int, Pyomo] = {}

    def place(variable: Pyomo) -> int:
        if id(variable) not in places:
            places[id(variable)] = len(variables)
            variables.append(variable)
        return places[id(variable)]

    def split(body: Pyomo, row: int) -> Pyomo:
        parts = generate_standard_repn(body, quadratic=False)
        if parts.nonlinear_expr is not None:
            nonlinear[row] = parts.nonlinear_expr
            for variable in identify_variables(parts.nonlinear_expr, include_fixed=False):
                place(variable)
        return parts

    constraints: list[Pyomo] = []
    columns, weights, starts, low, high, contradicted = [], [], [0], [], [], False
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        parts = split(body, len(constraints))
        lower = -np.inf if lower is None else lower - parts.constant
        upper = np.inf if upper is None else upper - parts.constant
        if parts.is_constant():
            contradicted |= lower > _ROUNDING or upper < -_ROUNDING
            continue
        constraints.append(constraint)
        columns += [place(variable) for variable in parts.linear_vars]
        weights += parts.linear_coefs
        starts.append(len(columns))
        low.append(lower)
        high.append(upper)
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    parts = split(objective.expr, -1)
    priced = [place(variable) for variable in parts.linear_vars]
    costs = np.zeros(len(variables))
    costs[priced] = parts.linear_coefs
    shape = (len(constraints), len(variables))
    matrix = sparse.csr_array((np.array(weights, float), np.array(columns, int), starts), shape)
    rows = np.array(low, float), np.array(high, float)
    offset = float(parts.constant)
    return FlatModel(variables, constraints, costs, offset, matrix, *rows, nonlinear, contradicted)


def fill_in(model: Pyomo) -> None:
    """Give each variable that is in no constraint, and so has no value, the one nearest zero."""
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is None:
            low, high = variable.bounds
            variable.set_value(max(low or 0, 0) + min(high or 0, 0))
