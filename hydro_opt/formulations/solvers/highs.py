"""Linear and mixed-integer linear models on HiGHS."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from hydro_opt.formulations.algebra import Pyomo
from hydro_opt.formulations.solvers.flat import FlatModel, flatten
from hydro_opt.formulations.solvers.request import Ending, Solved, SolverRequest
from hydro_opt.network.arrays import Floats

_Status = highspy.HighsModelStatus
_ENDINGS: dict[object, Ending] = {
    _Status.kOptimal: "optimal",
    _Status.kModelEmpty: "optimal",
    _Status.kInfeasible: "infeasible",
    _Status.kUnboundedOrInfeasible: "infeasible",
    _Status.kTimeLimit: "stopped",
    _Status.kSolutionLimit: "stopped",
    _Status.kIterationLimit: "stopped",
    _Status.kInterrupt: "stopped",
}
# A bound that a solution has come this close to, as a share of its span, is not worth a solve.
_REACHED = 0.01


def solve(model: Pyomo, request: SolverRequest) -> Solved:
    """Solve a linear model."""
    flat, limits = flatten(model), request.limits
    if flat.contradicted:
        return Solved("infeasible")
    integer = bool(flat.integer.any())
    units = flat.units if integer else np.ones(len(flat.variables))
    highs = _loaded(flat, units if integer else None)
    options = {
        "time_limit": request.seconds_left,
        "mip_max_nodes": limits.nodes,
        "mip_rel_gap": limits.gap,
        "mip_feasibility_tolerance": 1e-7,
        "random_seed": limits.seed % 2**31,
    }
    for name, value in {**options, **request.options}.items():
        if value is not None:
            highs.setOptionValue(name, value)
    if request.warm_start and integer:
        known = np.flatnonzero(~np.isnan(flat.values))
        highs.setSolution(len(known), known.astype(np.int32), (flat.values / units)[known])
    if integer and limits.enough_seconds is not None:
        _stop_with_a_solution(highs, request.started + limits.enough_seconds)
    highs.run()
    status, info, found = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    ending, objective, bound = _ENDINGS.get(status, "failed"), None, None
    if not flat.variables:
        objective = flat.offset
    elif info.primal_solution_status == highspy.kSolutionStatusFeasible:
        flat.load(units * found.col_value)
        objective = info.objective_function_value
    if not integer:
        bound = objective if ending == "optimal" else None
    elif ending in ("optimal", "stopped") and np.isfinite(info.mip_dual_bound):
        bound = info.mip_dual_bound
    duals = (
        dict(zip(flat.constraints, found.row_dual, strict=False))
        if request.duals and not integer
        else {}
    )
    count = info.mip_node_count if integer else info.simplex_iteration_count
    return Solved(ending, objective, bound, duals, highs.modelStatusToString(status), count)


class LinearRelaxation:
    """A model's linear relaxation, of which many questions are asked, each from the last answer."""

    def __init__(self, model: Pyomo) -> None:
        self._flat = flat = flatten(model)
        self._highs = highs = _loaded(flat, None)
        self._columns = {id(variable): column for column, variable in enumerate(flat.variables)}
        self._seen = self._nothing_seen()
        everything = np.arange(len(flat.variables), dtype=np.int32)
        highs.changeColsCost(len(everything), everything, np.zeros(len(everything)))
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("simplex_strategy", 4)  # primal, as mostly the objective changes

    def feasible(self) -> bool:
        """Whether the relaxation has a solution."""
        self._highs.run()
        return not self._flat.contradicted and self._highs.getModelStatus() != _Status.kInfeasible

    def extremes(self, variable: Pyomo) -> tuple[float, float]:
        """Return a variable's least and greatest value, or its own bounds where HiGHS fails."""
        ends, column = list(variable.bounds), self._columns.get(id(variable))
        if column is None:
            return ends[0], ends[1]
        for end, sign in enumerate((1.0, -1.0)):
            if sign * (self._seen[end][column] - ends[end]) <= _REACHED * (ends[1] - ends[0]):
                continue
            self._highs.changeColCost(column, sign)
            self._highs.run()
            if self._highs.getModelStatus() == _Status.kOptimal:
                point = np.array(self._highs.getSolution().col_value)
                self._seen = np.minimum(self._seen[0], point), np.maximum(self._seen[1], point)
                ends[end] = float(point[column])
            self._highs.changeColCost(column, 0.0)
        return ends[0], ends[1]

    @contextmanager
    def given(self, variable: Pyomo, value: float) -> Iterator[None]:
        """Hold one of the model's variables at a value."""
        if (column := self._columns.get(id(variable))) is None:  # it is in no constraint
            yield
            return
        self._highs.changeColBounds(column, value, value)
        seen, self._seen = self._seen, self._nothing_seen()
        yield
        self._highs.changeColBounds(column, *variable.bounds)
        self._seen = np.minimum(self._seen[0], seen[0]), np.maximum(self._seen[1], seen[1])

    def _nothing_seen(self) -> tuple[Floats, Floats]:
        return np.full(len(self._columns), np.inf), np.full(len(self._columns), -np.inf)


def _loaded(flat: FlatModel, units: Floats | None) -> Any:  # noqa: ANN401
    """Hand over the linear relaxation, or with `units` the integer model, scaled to them.

    HiGHS does not scale for its cuts. On rows of small numbers they can cut off the optimum.
    """
    if flat.nonlinear:
        raise ValueError("HiGHS solves linear models only.")
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    program, matrix = highspy.HighsLp(), flat.matrix.copy()
    program.num_row_, program.num_col_ = matrix.shape
    across, down = np.ones(matrix.shape[1]), np.ones(matrix.shape[0])
    if units is not None:
        program.integrality_ = [highspy.HighsVarType(int(whole)) for whole in flat.integer]
        across, matrix = units, matrix @ sparse.diags_array(units)
        largest = abs(matrix).max(axis=1).toarray().ravel()
        down = 2.0 ** -np.log2(largest.clip(1e-6, 1)).round()
        matrix = sparse.csr_array(sparse.diags_array(down) @ matrix)
    program.col_cost_, program.offset_ = flat.costs * across, flat.offset
    program.col_lower_, program.col_upper_ = (bound / across for bound in flat.bounds)
    program.row_lower_, program.row_upper_ = flat.low * down, flat.high * down
    program.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    program.a_matrix_.start_, program.a_matrix_.index_ = matrix.indptr, matrix.indices
    program.a_matrix_.value_ = matrix.data
    highs.passModel(program)
    return highs


def _stop_with_a_solution(highs: Any, after: float) -> None:  # noqa: ANN401
    found: list[object] = []
    highs.cbMipImprovingSolution.subscribe(lambda _: found.append(True))
    highs.cbMipInterrupt.subscribe(lambda e: e.interrupt(bool(found) and time.monotonic() >= after))
