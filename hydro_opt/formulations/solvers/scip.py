"""Any model on SCIP, which solves even those that are not convex to a proven gap."""

from typing import Any

import numpy as np
import pyscipopt

from hydro_opt.formulations.algebra import Pyomo
from hydro_opt.formulations.solvers.flat import FlatModel, Symbol, flatten
from hydro_opt.formulations.solvers.request import Ending, Solved, SolverRequest

_FUNCTIONS: dict[str, Any] = {"abs": abs} | {
    name: getattr(pyscipopt, name) for name in ("sqrt", "exp", "log")
}
_ENDINGS: dict[str, Ending] = {
    **dict.fromkeys(("optimal", "gaplimit"), "optimal"),
    **dict.fromkeys(("infeasible", "inforunbd"), "infeasible"),
    **dict.fromkeys(("timelimit", "nodelimit", "totalnodelimit", "stallnodelimit"), "stopped"),
    **dict.fromkeys(("userinterrupt", "sollimit", "bestsollimit", "memlimit"), "stopped"),
}
# On networks these can take minutes at the root, and find nothing.
_SETTINGS = dict.fromkeys(
    (
        *(f"heuristics/{name}/freq" for name in ("mpec", "multistart", "rens")),
        "propagating/obbt/freq",
    ),
    -1,
)
# Once the pumps are fixed, propagation closes in on the one steady state. Unless it leaves this
# much slack, rounding then makes that state seem impossible, and SCIP proves a false bound.
_BOUND_RELAXATION = {
    "constraints/nonlinear/varboundrelax": "b",
    "constraints/nonlinear/varboundrelaxamount": 1e-4,
}


def solve(model: Pyomo, request: SolverRequest) -> Solved:
    """Solve a model globally. A suffix named `priority` says which variables to branch on first."""
    flat, limits = flatten(model), request.limits
    if flat.contradicted:
        return Solved("infeasible")
    scip, symbols = _loaded(flat, model.component("priority") or ())
    options = {
        "limits/time": request.seconds_left,
        "limits/totalnodes": limits.nodes,
        "limits/gap": limits.gap,
        "randomization/randomseedshift": limits.seed % 2**31,
    }
    for name, value in {**_SETTINGS, **_BOUND_RELAXATION, **options, **request.options}.items():
        if value is not None:
            scip.setParam(name, value)
    if request.warm_start:
        start = scip.createPartialSol() if np.isnan(flat.values).any() else scip.createSol()
        for symbol, value in zip(symbols, flat.values / flat.units, strict=True):
            if not np.isnan(value):
                scip.setSolVal(start, symbol, value)
        scip.addSol(start)
    try:
        if limits.enough_seconds is not None:
            scip.setParam("limits/time", limits.enough_seconds)
            scip.optimizeNogil()
            scip.setParam("limits/time", scip.getSolvingTime() + (request.seconds_left or 0.0))
            scip.setParam("limits/bestsol", 1)
        if limits.enough_seconds is None or (scip.getStatus(), scip.getNSols()) == ("timelimit", 0):
            scip.optimizeNogil()
    except Exception as error:  # PySCIPOpt raises no narrower kind for numerical trouble
        return Solved("failed", message=str(error))
    status, bound = scip.getStatus(), scip.getDualbound()
    objective = _load_best(scip, flat, symbols) if scip.getNSols() else None
    proven = None if scip.isInfinity(abs(bound)) else bound
    ending = _ENDINGS.get(status, "failed")
    return Solved(ending, objective, proven, message=status, iterations=scip.getNTotalNodes())


def _loaded(flat: FlatModel, priorities: Pyomo) -> tuple[Any, list[Symbol]]:
    scip = pyscipopt.Model()
    scip.setParam("display/verblevel", 0)
    units, (lower, upper) = flat.units, flat.bounds
    columns = zip(flat.integer, lower / units, upper / units, flat.costs * units, strict=True)
    symbols = [
        scip.addVar(vtype="I" if whole else "C", lb=_finite(low), ub=_finite(high), obj=cost)
        for whole, low, high, cost in columns
    ]
    scip.addObjoffset(flat.offset)
    for variable, symbol in zip(flat.variables, symbols, strict=True):
        if variable in priorities:
            scip.chgVarBranchPriority(symbol, priorities[variable])
    scaled = [s if unit == 1 else unit * s for s, unit in zip(symbols, units.tolist(), strict=True)]
    terms, matrix = flat.translate(scaled, _FUNCTIONS), flat.matrix
    for row, (low, high) in enumerate(zip(flat.low, flat.high, strict=True)):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        pairs = zip(matrix.data[entries].tolist(), matrix.indices[entries], strict=True)
        body = pyscipopt.quicksum(weight * scaled[column] for weight, column in pairs)
        body = body + terms[row] if row in terms else body
        scip.addCons(pyscipopt.ExprCons(body, lhs=_finite(low), rhs=_finite(high)))
    if -1 in terms:
        scip.addCons(terms[-1] <= scip.addVar(lb=None, obj=1.0))
    return scip, symbols


def _finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def _load_best(scip: Any, flat: FlatModel, symbols: list[Symbol]) -> float:  # noqa: ANN401
    best = scip.getBestSol()
    flat.load(flat.units * [scip.getSolVal(best, symbol) for symbol in symbols])
    return float(scip.getSolObjVal(best))
