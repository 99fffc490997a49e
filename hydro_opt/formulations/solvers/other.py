"""Any further solver that Pyomo knows, such as Gurobi, CPLEX or CBC."""

import logging
import math
from importlib.util import find_spec
from subprocess import TimeoutExpired
from typing import Any

import pyomo.environ as pyo
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from hydro_opt.errors import InputError
from hydro_opt.formulations.algebra import Pyomo
from hydro_opt.formulations.solvers.request import Ending, Solved, SolverRequest

_ENDINGS: dict[str, Ending] = {
    **dict.fromkeys(("optimal", "locallyOptimal", "globallyOptimal"), "optimal"),
    **dict.fromkeys(("infeasible", "infeasibleOrUnbounded"), "infeasible"),
    **dict.fromkeys(("maxTimeLimit", "maxIterations", "maxEvaluations", "feasible"), "stopped"),
}
# Pyomo's plug-ins for these ignore its own `timelimit`, so each gets the solver's option for it.
# Those for CBC, GLPK and CPLEX's program pass it on, as do all that are named appsi_* or *_v2.
_TIME_OPTIONS = {
    **dict.fromkeys(("gurobi", "gurobi_direct", "gurobi_persistent"), "TimeLimit"),
    **dict.fromkeys(("cplex_direct", "cplex_persistent"), "timelimit"),
    **dict.fromkeys(("xpress", "xpress_direct", "xpress_persistent"), "timelimit"),
    **dict.fromkeys(("mosek", "mosek_direct", "mosek_persistent"), "dparam.optimizer_max_time"),
    "baron": "MaxTime",
    "conopt": "maxftime",
    "cuopt": "time_limit",
    "cyipopt": "max_cpu_time",
    "knitroampl": "maxtime_real",
    "sas": "maxtime",
}
_GUROBI_SEEDS = 2_000_000_000


def installed(name: str) -> bool:
    """Whether Pyomo knows a solver and can run it. An unknown name is never run."""
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    return name in pyo.SolverFactory and bool(
        pyo.SolverFactory(name).available(exception_flag=False)
    )


def solve(model: Pyomo, request: SolverRequest) -> Solved:
    """Solve a model through Pyomo's own interface."""
    if request.duals and model.component("dual") is None:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    name = _interface(request.solver, model)
    try:
        solver = pyo.SolverFactory(name)
        if isinstance(solver, PersistentSolver):
            solver.set_instance(model)
        results = solver.solve(model, load_solutions=False, **arguments(name, request))
    except TimeoutExpired:  # Pyomo ends a program that overstays
        return Solved("stopped", message="maxTimeLimit")
    except Exception as error:  # each solver's package raises errors of its own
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


def arguments(name: str, request: SolverRequest) -> dict[str, Any]:
    """Return the keywords that give one of Pyomo's solvers its limits, in its own terms."""
    limits, keywords = request.limits, dict[str, Any]()
    seconds = request.seconds_left and math.ceil(request.seconds_left)
    options: dict[str, object] = {}
    if name in _TIME_OPTIONS:
        options[_TIME_OPTIONS[name]] = seconds
    elif name == "gams":
        keywords["add_options"] = seconds and [f"option reslim={seconds};"]
    else:
        keywords["timelimit"] = seconds
    if "gurobi" in name:
        seed = limits.seed % _GUROBI_SEEDS
        options |= {"MIPGap": limits.gap, "NodeLimit": limits.nodes, "Seed": seed}
    if name == "gurobi_direct":
        keywords["warmstart"] = request.warm_start
    options = {key: value for key, value in options.items() if value is not None}
    keywords["options"] = options | dict(request.options) or None
    return {key: value for key, value in keywords.items() if value is not None}


def _interface(name: str, model: Pyomo) -> str:
    """Reach Gurobi in memory if it can be. Its usual interface goes no higher than squares."""
    if name != "gurobi" or find_spec("gurobipy") is None:
        return name
    parts = model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
    degrees = (getattr(part, "body", part).polynomial_degree() for part in parts)
    quadratic = all(degree is not None and degree <= 2 for degree in degrees)
    if quadratic or "gurobi_direct_minlp" not in pyo.SolverFactory:
        return "gurobi_direct"
    return "gurobi_direct_minlp"
