"""Smooth models on Ipopt and Bonmin, the local solvers inside CasADi."""

import sys
from contextlib import chdir
from functools import cache
from pathlib import Path

import casadi
import numpy as np
from scipy import sparse

from hydro_opt.formulations.algebra import Pyomo
from hydro_opt.formulations.solvers.flat import FlatModel, Symbol, flatten
from hydro_opt.formulations.solvers.request import Ending, Solved, SolverRequest
from hydro_opt.network.arrays import Floats

_FUNCTIONS = {"abs": casadi.fabs, "sqrt": casadi.sqrt, "exp": casadi.exp, "log": casadi.log}
_ENDINGS: dict[str, Ending] = {
    **dict.fromkeys(("Solve_Succeeded", "Solved_To_Acceptable_Level", "SUCCESS"), "optimal"),
    **dict.fromkeys(("Infeasible_Problem_Detected", "INFEASIBLE"), "infeasible"),
    **dict.fromkeys(("Maximum_Iterations_Exceeded", "Maximum_WallTime_Exceeded"), "stopped"),
    "LIMIT_EXCEEDED": "stopped",
}
# The last point of a solve that did not converge is a solution if it misses nothing by more.
_FEASIBLE = 1e-4


def solve(model: Pyomo, request: SolverRequest) -> Solved:
    """Solve a model locally. Ipopt leaves its last point in the variables, solution or not.

    The solver sees each variable times its entry in the model's `scaling_factor`, if it has one.
    """
    flat = flatten(model)
    if flat.contradicted:
        return Solved("infeasible")
    scaling = getattr(model, "scaling_factor", {})
    factors = np.array(
        [scaling.get(variable, 1.0) if scaling else 1.0 for variable in flat.variables]
    )
    (lower, upper), program = np.multiply(flat.bounds, factors), _program(flat, factors)
    _load(request.solver)
    solver = casadi.nlpsol("model", request.solver, program, _options(flat, request))
    start = np.nan_to_num(flat.values * factors).clip(lower, upper)
    try:
        found = solver(x0=start, lbx=lower, ubx=upper, lbg=flat.low, ubg=flat.high)
    except RuntimeError as error:
        return Solved("failed", message=str(error).splitlines()[-1])
    statistics, point = solver.stats(), found["x"].full().ravel()
    status = str(statistics["return_status"])
    ending = _ENDINGS.get(status, "failed")
    evaluate = casadi.Function("evaluate", [program["x"]], [program["f"], program["g"]])
    objective, rows = (part.full().ravel() for part in evaluate(point))
    misses = [flat.low - rows, rows - flat.high, np.abs(point - point.round())[flat.integer]]
    feasible = ending == "optimal" or bool((np.concatenate(misses) <= _FEASIBLE).all())
    if np.isfinite(point).all() and (feasible or request.solver == "ipopt"):
        flat.load(point.clip(lower, upper) / factors)
    multipliers = -found["lam_g"].full().ravel()
    duals = dict(zip(flat.constraints, multipliers, strict=True)) if request.duals else {}
    value = float(objective[0]) if feasible else None
    return Solved(ending, value, None, duals, status, statistics.get("iter_count", 0))


@cache
def _load(solver: str) -> None:
    """On Windows, CasADi cannot find a solver by a path that is not ASCII, but can from inside."""
    if sys.platform == "win32":
        with chdir(Path(casadi.__file__).parent):
            casadi.has_nlpsol(solver)


def _program(flat: FlatModel, factors: Floats) -> dict[str, Symbol]:
    scaled = casadi.SX.sym("x", len(flat.variables))
    x = scaled * casadi.DM(1 / factors)
    terms = flat.translate(casadi.vertsplit(x), _FUNCTIONS)
    nonlinear = casadi.vertcat(*(terms.get(row, 0.0) for row in range(len(flat.constraints))))
    matrix = sparse.csc_matrix(flat.matrix)
    matrix.sort_indices()
    rows = casadi.mtimes(casadi.DM(matrix), x) + nonlinear
    objective = casadi.dot(casadi.DM(flat.costs), x) + flat.offset + terms.get(-1, 0.0)
    return {"x": scaled, "f": objective, "g": casadi.densify(rows)}


def _options(flat: FlatModel, request: SolverRequest) -> dict[str, object]:
    limits, whole = request.limits, {}
    own: dict[str, object] = {"print_level": 0, "sb": "yes"}
    if request.solver == "ipopt":
        own |= {"max_wall_time": request.seconds_left}
    else:
        whole = {"discrete": flat.integer.tolist()}
        own |= {
            "algorithm": "B-BB",
            "time_limit": request.seconds_left,
            "node_limit": limits.nodes,
            "allowable_fraction_gap": limits.gap,
            "bb_log_level": 0,
            "nlp_log_level": 0,
        }
    own = {name: value for name, value in {**own, **request.options}.items() if value is not None}
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    return {**quiet, **whole, request.solver: own}
