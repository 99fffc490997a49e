"""The production and distribution problem, as the list of its blocks."""

import pyomo.environ as pyo

from hydro_opt.formulations.blocks.borders import deliveries, sources
from hydro_opt.formulations.blocks.electricity import electricity
from hydro_opt.formulations.blocks.graph import NetworkVariables, graph
from hydro_opt.formulations.blocks.junctions import junctions
from hydro_opt.formulations.blocks.pipes import pipes
from hydro_opt.formulations.blocks.pumps import pumps
from hydro_opt.formulations.blocks.switching import switching
from hydro_opt.formulations.blocks.tanks import tanks
from hydro_opt.formulations.blocks.valves import regulators, throttles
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
