"""Any model on SCIP, which solves even those that are not convex to a proven gap."""

from typing import Any

import numpy as np
import pyscipopt

from hydro_opt.models.blocks.algebra import Pyomo
from hydro_opt.models.solvers.flat import Flat, Symbol, flatten
from hydro_opt.models.solvers.request import Ending, Listener, Request, Solved

_FUNCTIONS: dict[str, Any] = {"abs": abs} | {
    name: getattr(pyscipopt, name) for name in ("sqrt", "exp", "log")
}
_ENDINGS: dict[str, Ending] = {
    **dict.fromkeys(("optimal", "gaplimit"), "optimal"),
    **dict.fromkeys(("infeasible", "inforunbd"), "infeasible"),
    **dict.fromkeys(("timelimit", "nodelimit", "totalnodelimit", "stallnodelimit"), "stopped"),
    **dict.fromkeys(("userinterrupt", "sollimit", "bestsollimit", "memlimit"), "stopped"),
}


def solve(model: Pyomo, request: Request) -> Solved:
    """Solve a model globally."""
    flat, limits = flatten(model), request.limits
    if flat.contradicted:
        return Solved("infeasible")
    scip, symbols = _loaded(flat)
    options = {
        "limits/time": request.seconds_left,
        "limits/totalnodes": limits.nodes,
        "limits/gap": limits.gap,
        "randomization/randomseedshift": limits.seed % 2**31,
    }
    for name, value in {**options, **request.options}.items():
        if value is not None:
            scip.setParam(name, value)
    if request.warm_start:
        start = scip.createPartialSol()
        for symbol, value in zip(symbols, flat.values, strict=True):
            if not np.isnan(value):
                scip.setSolVal(start, symbol, value)
        scip.addSol(start)
    if request.on_solution:
        _listen(scip, flat, symbols, request.on_solution)
    try:
        scip.optimizeNogil()
    except Exception as error:  # PySCIPOpt raises no narrower kind for numerical trouble
        return Solved("failed", message=str(error))
    status, bound = scip.getStatus(), scip.getDualbound()
    objective = _load_best(scip, flat, symbols) if scip.getNSols() else None
    proven = None if scip.isInfinity(abs(bound)) else bound
    ending = _ENDINGS.get(status, "failed")
    return Solved(ending, objective, proven, message=status, iterations=scip.getNTotalNodes())


def _loaded(flat: Flat) -> tuple[Any, list[Symbol]]:
    scip = pyscipopt.Model()
    scip.hideOutput()
    symbols = [
        scip.addVar(vtype="I" if whole else "C", lb=_finite(low), ub=_finite(high), obj=cost)
        for whole, low, high, cost in zip(flat.integer, *flat.bounds, flat.costs, strict=True)
    ]
    scip.addObjoffset(flat.offset)
    terms, matrix = flat.translate(symbols, _FUNCTIONS), flat.matrix
    for row, (low, high) in enumerate(zip(flat.low, flat.high, strict=True)):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        pairs = zip(matrix.data[entries].tolist(), matrix.indices[entries], strict=True)
        body = pyscipopt.quicksum(weight * symbols[column] for weight, column in pairs)
        body = body + terms[row] if row in terms else body
        scip.addCons(pyscipopt.ExprCons(body, lhs=_finite(low), rhs=_finite(high)))
    if -1 in terms:
        scip.addCons(terms[-1] <= scip.addVar(lb=None, obj=1.0))
    return scip, symbols


def _finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def _load_best(scip: Any, flat: Flat, symbols: list[Symbol]) -> float:  # noqa: ANN401
    best = scip.getBestSol()
    flat.load(scip.getSolVal(best, symbol) for symbol in symbols)
    return float(scip.getSolObjVal(best))


def _listen(scip: Any, flat: Flat, symbols: list[Symbol], listener: Listener) -> None:  # noqa: ANN401
    def tell(*_: object) -> None:
        if listener(_load_best(scip, flat, symbols)):
            scip.interruptSolve()

    scip.attachEventHandlerCallback(tell, [pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND])
