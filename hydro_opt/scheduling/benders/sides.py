"""Which variables and constraints of the planning model are about flow, and which about head."""

from collections.abc import Iterator

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.visitor import identify_variables

from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.relations import Curve


def head_variables(network: NetworkVariables) -> Pyomo:
    """Return the period of each variable of the subproblem: heads at junctions, and their drops."""
    model, junctions = network.model, {junction.id for junction in network.system.junctions}
    periods = ComponentMap((v, t) for (node, t), v in model.head.items() if node in junctions)
    for drops in (model.idle_drop, model.regulators.destroyed):
        periods.update((variable, t) for (_, t), variable in drops.items())
    for relation in network.relations:
        if isinstance(relation, Curve):
            values = [value.variable for value in relation.values if value.quantity == "head"]
        else:
            values = [relation.gain]
        periods.update((variable, relation.name[2]) for variable in values)
    return periods


def constraints_by_side(
    network: NetworkVariables,
) -> Iterator[tuple[Pyomo, list[Pyomo], int | None]]:
    """Yield each constraint, its variables, and its period if it is about head."""
    periods = head_variables(network)
    for constraint in list(network.model.component_data_objects(pyo.Constraint, active=True)):
        variables = list(identify_variables(constraint.body))
        yield constraint, variables, next((periods[v] for v in variables if v in periods), None)
