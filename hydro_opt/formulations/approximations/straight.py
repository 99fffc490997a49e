"""Laws that are straight over their span, which every formulation writes as one equation."""

from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.relations import Curve, Value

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
