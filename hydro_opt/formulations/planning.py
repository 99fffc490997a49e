"""The production and distribution problem as the list of its blocks, and its local optimum."""

import pyomo.environ as pyo

from hydro_opt.formulations.approximations.exact import exact
from hydro_opt.formulations.blocks.borders import deliveries, sources
from hydro_opt.formulations.blocks.electricity import electricity, switching
from hydro_opt.formulations.blocks.graph import NetworkVariables, graph
from hydro_opt.formulations.blocks.junctions import junctions
from hydro_opt.formulations.blocks.pipes import pipes, pumps, regulators, throttles
from hydro_opt.formulations.blocks.tanks import tanks
from hydro_opt.formulations.solvers import SolverLimits, solve
from hydro_opt.formulations.system.bounds import Bounds
from hydro_opt.formulations.system.components import System


def planning_model(system: System, bounds: Bounds) -> NetworkVariables:
    """Return the linear part of the model, and its relations, which a formulation must add."""
    network = graph(system, bounds)
    junctions(network)
    tanks(network)
    sources(network)
    deliveries(network)
    pipes(network)
    pumps(network)
    throttles(network)
    regulators(network)
    electricity(network)
    switching(
        network.block("starts"), network.on, system.decisions, system.edges, system.start_costs
    )
    model = network.model
    costs = (model.electricity, model.starts, model.sources, model.deliveries)
    model.cost = pyo.Objective(expr=sum(block.cost for block in costs))
    model.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT, datatype=pyo.Suffix.INT)
    model.priority.update((switch, 1) for switch in network.pump_switches.values())
    return network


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
