"""Linear and mixed-integer linear models on HiGHS."""

from collections.abc import Iterator, Sequence
from typing import Any

import highspy
import numpy as np

from hydro_opt.models.blocks.algebra import Pyomo
from hydro_opt.models.solvers.flat import Flat, flatten
from hydro_opt.models.solvers.request import Ending, Listener, Request, Solved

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


def solve(model: Pyomo, request: Request) -> Solved:
    """Solve a linear model."""
    flat, limits = flatten(model), request.limits
    if flat.contradicted:
        return Solved("infeasible")
    highs, integer = _loaded(flat, flat.integer), bool(flat.integer.any())
    options = {
        "time_limit": request.seconds_left,
        "mip_max_nodes": limits.nodes,
        "mip_rel_gap": limits.gap,
        "random_seed": limits.seed % 2**31,
    }
    for name, value in {**options, **request.options}.items():
        if value is not None:
            highs.setOptionValue(name, value)
    if request.warm_start and integer:
        known = np.flatnonzero(~np.isnan(flat.values))
        highs.setSolution(len(known), known.astype(np.int32), flat.values[known])
    if request.on_solution and integer:
        _listen(highs, flat, request.on_solution)
    highs.run()
    status, info, found = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    ending, objective, bound = _ENDINGS.get(status, "failed"), None, None
    if not flat.variables:
        objective = flat.offset
    elif info.primal_solution_status == highspy.kSolutionStatusFeasible:
        flat.load(found.col_value)
        objective = info.objective_function_value
    if not integer:
        bound = objective if ending == "optimal" else None
    elif ending in ("optimal", "stopped") and np.isfinite(info.mip_dual_bound):
        bound = info.mip_dual_bound
    duals = dict(zip(flat.constraints, found.row_dual, strict=False)) if request.duals else {}
    count = info.mip_node_count if integer else info.simplex_iteration_count
    return Solved(ending, objective, bound, duals, highs.modelStatusToString(status), count)


def extremes(model: Pyomo, variables: Sequence[Pyomo]) -> Iterator[tuple[float, float] | None]:
    """Yield each variable's least and greatest value in the linear relaxation of a model.

    None says that the relaxation has no solution. Each solve starts from the one before.
    """
    flat = flatten(model)
    highs = _loaded(flat, np.zeros(len(flat.variables), bool))
    columns = {id(variable): column for column, variable in enumerate(flat.variables)}
    everything = np.arange(len(flat.variables), dtype=np.int32)
    highs.changeColsCost(len(everything), everything, np.zeros(len(everything)))
    highs.setOptionValue("simplex_strategy", 4)  # primal, as only the objective changes
    for variable in variables:
        ends = list(variable.bounds) if not variable.fixed else [variable.value] * 2
        column = columns.get(id(variable))
        for end, sign in enumerate((1.0, -1.0) if column is not None else ()):
            highs.changeColCost(column, sign)
            highs.run()
            if flat.contradicted or highs.getModelStatus() == _Status.kInfeasible:
                yield None
                return
            if highs.getModelStatus() == _Status.kOptimal:
                ends[end] = highs.getSolution().col_value[column]
            highs.changeColCost(column, 0.0)
        yield ends[0], ends[1]


def _loaded(flat: Flat, integer: Any) -> Any:  # noqa: ANN401
    if flat.nonlinear:
        raise ValueError("HiGHS solves linear models only.")
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    program, (rows, columns) = highspy.HighsLp(), flat.matrix.shape
    program.num_row_, program.num_col_ = rows, columns
    program.col_cost_, program.offset_ = flat.costs, flat.offset
    program.col_lower_, program.col_upper_ = flat.bounds
    program.row_lower_, program.row_upper_ = flat.low, flat.high
    program.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    program.a_matrix_.start_, program.a_matrix_.index_ = flat.matrix.indptr, flat.matrix.indices
    program.a_matrix_.value_ = flat.matrix.data
    if integer.any():
        program.integrality_ = [highspy.HighsVarType(int(whole)) for whole in integer]
    highs.passModel(program)
    return highs


def _listen(highs: Any, flat: Flat, listener: Listener) -> None:  # noqa: ANN401
    stop = False

    def tell(event: Any) -> None:  # noqa: ANN401
        nonlocal stop
        flat.load(event.data_out.mip_solution)
        stop = stop or bool(listener(event.data_out.objective_function_value))

    highs.cbMipImprovingSolution.subscribe(tell)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(stop))
