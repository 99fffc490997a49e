"""The nonlinear relations of a model, which its blocks list and a formulation writes out."""

from dataclasses import dataclass
from typing import Literal

from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.system.components import PumpArc
from hydro_opt.formulations.system.laws import Law, Span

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
