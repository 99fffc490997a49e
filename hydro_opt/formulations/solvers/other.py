"""Any further solver that Pyomo knows, such as Gurobi, CPLEX or CBC."""

import logging
import math

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException

from hydro_opt.errors import InputError
from hydro_opt.formulations.algebra import Pyomo
from hydro_opt.formulations.solvers.request import Ending, Solved, SolverRequest

_ENDINGS: dict[str, Ending] = {
    **dict.fromkeys(("optimal", "locallyOptimal", "globallyOptimal"), "optimal"),
    **dict.fromkeys(("infeasible", "infeasibleOrUnbounded"), "infeasible"),
    **dict.fromkeys(("maxTimeLimit", "maxIterations", "maxEvaluations", "feasible"), "stopped"),
}


def installed(name: str) -> bool:
    """Whether Pyomo knows a solver and can run it. An unknown name is never run."""
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    return name in pyo.SolverFactory and bool(
        pyo.SolverFactory(name).available(exception_flag=False)
    )


def solve(model: Pyomo, request: SolverRequest) -> Solved:
    """Solve a model through Pyomo's own interface, which knows of no limit but time."""
    if request.duals and model.component("dual") is None:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    seconds = request.seconds_left and math.ceil(request.seconds_left)
    try:
        results = pyo.SolverFactory(request.solver).solve(
            model, timelimit=seconds, load_solutions=False
        )
    except (ApplicationError, PyomoException, RuntimeError, ValueError) as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"The solver {request.solver} cannot take this model: {cause}") from None
    status = str(results.solver.termination_condition)
    ending, objective, duals = _ENDINGS.get(status, "failed"), None, {}
    if ending in ("optimal", "stopped") and len(results.solution):
        model.solutions.load_from(results)
        objective = pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))
        duals = dict(model.dual.items()) if request.duals else {}
    bound = results.problem.lower_bound
    proven = float(bound) if isinstance(bound, int | float) and math.isfinite(bound) else None
    return Solved(ending, objective, proven, duals, status)
