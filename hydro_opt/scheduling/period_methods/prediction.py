"""What a solved model expects of its schedule."""

import pyomo.environ as pyo

from hydro_opt.analysis.solver_report import Prediction
from hydro_opt.formulations.blocks.graph import NetworkVariables


def prediction_of(network: NetworkVariables, cost: float | None = None) -> Prediction:
    """Return the levels that the variables hold, with a cost: by default the objective."""
    system, model = network.system, network.model
    levels = {
        tank.id: tuple(float(model.tanks.level[tank.id, t].value) for t in range(len(system.edges)))
        for tank in system.tanks
    }
    return Prediction(float(pyo.value(model.cost)) if cost is None else cost, system.edges, levels)
