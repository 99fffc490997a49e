"""The exact optimum near a solution, with its binary variables held."""

import pyomo.environ as pyo

from hydro_opt.formulations.approximations.exact import exact
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.planning import planning_model
from hydro_opt.formulations.solvers import SolverLimits, solve
from hydro_opt.formulations.system.bounds import Bounds
from hydro_opt.formulations.system.components import System

_IPOPT: dict[str, object] = {"max_iter": 400, "mu_strategy": "adaptive", "tol": 1e-7}


def polished(
    near: NetworkVariables, system: System, bounds: Bounds, limits: SolverLimits
) -> NetworkVariables | None:
    """Return a solved model of a system with exact laws, or None if Ipopt finds no solution."""
    network = planning_model(system, bounds)
    network.take_values(near)
    for variable in network.model.component_data_objects(pyo.Var):
        if variable.is_binary():
            variable.fix(round(variable.value or 0))
    network.model.laws, network.exact = exact(network.relations, smooth=True), True
    solved = solve(network.model, "ipopt", limits, options=_IPOPT)
    return None if solved.objective is None else network
