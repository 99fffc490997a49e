"""What all components share: heads, flows, whether an arc is on, and the nonlinear relations.

The blocks list those relations, and a formulation writes them out.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import pyomo.environ as pyo

from hydro_opt.formulations.algebra import Pyomo, binaries, constraints, variables
from hydro_opt.formulations.bounds import Bounds, Place
from hydro_opt.formulations.laws import Law, Span
from hydro_opt.formulations.system import PipeArc, PumpArc, System, SystemArc, ValveArc

Quantity = Literal["head", "power", "volume"]
Name = tuple[str, str, int]


@dataclass(frozen=True, eq=False)
class Value:
    """A variable that a law gives."""

    variable: Pyomo
    law: Law
    quantity: Quantity


@dataclass(frozen=True, eq=False)
class Curve:
    """While `on`, x lies in `span` and each value is its law at x. While off, all are zero.

    `on` is 1 or a binary variable. `name` is the kind of component, its id and the period.
    """

    name: Name
    x: Pyomo
    on: Pyomo
    span: Span
    values: tuple[Value, ...]


@dataclass(frozen=True, eq=False)
class SpeedCurves:
    """While `on`, gain = s^2 g(q / s) and power = s^3 p(q / s) at speed s. While off, all are zero.

    The flow q lies in `span`, and the gain in `lift`. g and p are the pump's laws at nominal speed.
    """

    name: Name
    flow: Pyomo
    speed: Pyomo
    on: Pyomo
    span: Span
    lift: Span
    gain: Pyomo
    power: Pyomo
    pump: PumpArc


Relation = Curve | SpeedCurves


# A law that keeps this close to its chord, in metres or kW, is the chord.
_STRAIGHT = 1e-4


def curved_values(rules: Pyomo, curve: Curve) -> list[Value]:
    """Add each straight law of a curve to a list of constraints, and return the others."""
    curved = []
    for value in curve.values:
        if line := value.law.chord(curve.span, _STRAIGHT):
            low, high = value.variable.bounds
            value.variable.bounds = (low - _STRAIGHT, high + _STRAIGHT)
            rules.add(value.variable == line[0] * curve.on + line[1] * curve.x)
        else:
            curved.append(value)
    return curved


@dataclass
class NetworkVariables:
    """A model under construction. `on` holds 1, 0 or a binary variable for each arc and period.

    `exact` says that its relations have been written out exactly.
    """

    system: System
    bounds: Bounds
    model: Pyomo
    on: dict[Place, Pyomo]
    relations: list[Relation] = field(default_factory=list)
    exact: bool = False

    @property
    def pump_switches(self) -> dict[Place, Pyomo]:
        """The binary variables that say whether a pump runs."""
        places = ((pump.id, t) for pump in self.system.pumps for t in self.system.periods)
        return {place: self.model.on[place] for place in places if place in self.model.on}

    def take_values(self, other: "NetworkVariables") -> None:
        """Start each variable of the blocks at its value in another model of the same system."""
        for theirs in other.model.component_objects(pyo.Var):
            ours = self.model.find_component(theirs.name)
            for index in (
                theirs if ours is not None and theirs.parent_block().name != "laws" else ()
            ):
                if index in ours:
                    ours[index].set_value(theirs[index].value, skip_validation=True)

    def block(self, name: str) -> Pyomo:
        """Add an empty block to the model."""
        self.model.add_component(name, block := pyo.Block())
        return block

    def inflow(self, node: str, t: int) -> Pyomo:
        """Return the flow into a node less the flow out of it."""
        return sum(sign * self.model.flow[arc.id, t] for arc, sign in self.system.incidence[node])

    def drop(self, arc: SystemArc, t: int) -> Pyomo:
        """Return the fall in head along an arc while it is on, and zero while it is off."""
        fall = self.model.head[arc.start, t] - self.model.head[arc.end, t]
        idle = self.model.idle_drop
        return fall - idle[arc.id, t] if (arc.id, t) in idle else fall

    def passable(self, arc: SystemArc, t: int) -> bool:
        """Whether an arc can be on in a period."""
        return (arc.id, t) in self.bounds.flow

    def value_range(self, law: Law, place: Place) -> Span:
        """Return the bounds of a law of an arc's flow, which is zero while the arc is off."""
        low, high = law.value_range(self.bounds.flow[place])
        return (min(low, 0), max(high, 0)) if place in self.bounds.idle_drop else (low, high)

    def losses(self, arcs: Iterable[tuple[PipeArc | ValveArc, int]]) -> Pyomo:
        """Return a variable for each arc's head loss."""
        return variables({(a.id, t): self.value_range(a.loss, (a.id, t)) for a, t in arcs})


def network_variables(system: System, bounds: Bounds) -> NetworkVariables:
    """Begin a model with the head H of each node, and the flow Q and state of each arc.

    An arc that is off carries nothing, and its ends may differ by any idle drop D:

        Qmin on <= Q <= Qmax on
        Dmin (1 - on) <= D <= Dmax (1 - on)
        on = 1 - on of its pump, for a bypass
    """
    model, flow, idle = pyo.ConcreteModel(), bounds.flow, bounds.idle_drop
    places = [(arc.id, t) for arc in system.arcs for t in system.periods]
    switched = [place for place in places if place in flow and place in idle]
    model.head = variables(bounds.head)
    model.flow = variables({place: bounds.any_flow(place) for place in places})
    model.on = binaries(switched)
    on = {p: model.on[p] if p in model.on else int(p in flow) for p in places}
    model.idle_drop = variables({p: (min(idle[p][0], 0), max(idle[p][1], 0)) for p in switched})
    model.least_flow = constraints({p: model.flow[p] >= flow[p][0] * on[p] for p in switched})
    model.most_flow = constraints({p: model.flow[p] <= flow[p][1] * on[p] for p in switched})
    model.within_span = constraints(
        {
            (arc.id, t): (min(arc.span[0], 0), model.flow[arc.id, t], arc.span[1])
            for arc in system.arcs
            for t in system.periods
            if model.flow[arc.id, t].ub > arc.span[1]
            or model.flow[arc.id, t].lb < min(arc.span[0], 0)
        }
    )
    model.least_idle_drop = constraints(
        {p: model.idle_drop[p] >= idle[p][0] * (1 - on[p]) for p in switched}
    )
    model.most_idle_drop = constraints(
        {p: model.idle_drop[p] <= idle[p][1] * (1 - on[p]) for p in switched}
    )
    model.bypass = constraints(
        {
            (arc.id, t): on[arc.id, t] + on[arc.bypass_of, t] == 1
            for arc in system.arcs
            if arc.bypass_of
            for t in system.periods
        }
    )
    return NetworkVariables(system, bounds, model, on)
