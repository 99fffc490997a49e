"""Every solver behind one call: `solve(model, "highs", Limits(seconds=10))`.

HiGHS, SCIP, Ipopt and Bonmin come with the package. Any other name goes to Pyomo. Solvers print,
crash and overstay, so call them in a worker process only.
"""

import time
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from hydro_opt.errors import InputError
from hydro_opt.formulations.solvers.request import Kind, Solved, SolverLimits, SolverRequest

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel

__all__ = ["Kind", "Solved", "SolverLimits", "proves_bounds", "require", "solve"]

_ALL: tuple[Kind, ...] = ("LP", "MILP", "NLP", "MINLP")
# The module here, the package that holds the solver, and what it solves.
_BUILT_IN: dict[str, tuple[str, str, tuple[Kind, ...]]] = {
    "highs": ("highs", "highspy", ("LP", "MILP")),
    "scip": ("scip", "pyscipopt", _ALL),
    "ipopt": ("coin", "casadi", ("LP", "NLP")),
    "bonmin": ("coin", "casadi", _ALL),
}
_GLOBAL = ("scip", "baron", "couenne", "gurobi")


def require(solver: str, kind: Kind) -> None:
    """Raise `InputError` unless a solver is installed and can solve this kind of model."""
    able = ", ".join(name for name, (*_, kinds) in _BUILT_IN.items() if kind in kinds)
    if solver not in _BUILT_IN:
        if not import_module(f"{__name__}.other").installed(solver):
            raise InputError(
                f"The solver {solver!r} is not installed, or Pyomo cannot find it or its licence. "
                f"These come with hydro-opt and solve this {kind}: {able}."
            )
    elif kind not in _BUILT_IN[solver][2]:
        raise InputError(f"The solver {solver} cannot solve this method's {kind}. Use: {able}.")
    elif find_spec(package := _BUILT_IN[solver][1]) is None:
        raise InputError(f"The solver {solver} is missing. Install it with: pip install {package}")


def proves_bounds(solver: str) -> bool:
    """Whether a solver's bound and its "infeasible" hold for a model that is not convex."""
    return solver.startswith(_GLOBAL)


def solve(
    model: "ConcreteModel",
    solver: str,
    limits: SolverLimits = SolverLimits(),  # noqa: B008
    *,
    warm_start: bool = False,
    duals: bool = False,
    options: dict[str, object] | None = None,
) -> Solved:
    """Minimise a model, and leave the best solution in its variables.

    The local solvers always start from the variables' values, the others with `warm_start`.
    Only HiGHS and Ipopt are sure to give `duals`. `options` are the solver's own.
    """
    started = time.monotonic()
    module = _BUILT_IN[solver][0] if solver in _BUILT_IN else "other"
    request = SolverRequest(solver, limits, started, warm_start, duals, options or {})
    solved: Solved = import_module(f"{__name__}.{module}").solve(model, request)
    if solved.objective is not None:
        import_module(f"{__name__}.flat").fill_in(model)
    return replace(solved, seconds=time.monotonic() - started)
