"""Adding breakpoints where a solution draws on the error bands."""

import numpy as np
import pyomo.environ as pyo

from hydro_opt.formulations.approximations.mesh import Mesh
from hydro_opt.formulations.blocks.graph import NetworkVariables
from hydro_opt.formulations.relations import Curve, Relation, SpeedCurves
from hydro_opt.network.arrays import Floats

# Errors under these do not matter: metres of head or level, and the share of a pump's power.
_METRES, _POWER_SHARE = 0.005, 0.002
# Nor do those under this share of the largest, as long as that one is there.
_SHARE_OF_LARGEST = 0.05


def refine(mesh: Mesh, network: NetworkVariables, tangents: bool) -> bool:
    """Cut off each point at which a law is far out. Return whether there was one."""
    errors = {relation: error(relation) for relation in network.relations}
    threshold = max(1.0, _SHARE_OF_LARGEST * max(errors.values(), default=0.0))
    coarse = [relation for relation, size in errors.items() if size > threshold]
    for relation in coarse:
        name = relation.name
        points = mesh.breakpoints(name, relation.span)
        if isinstance(relation, SpeedCurves):
            mesh.points[name].append(relation.flow.value)
            mesh.speed_points[name] += _about(relation.speed.value, mesh.speeds(relation))
        elif not tangents:
            mesh.points[name] += _about(relation.x.value, points)
        elif _on_the_chords_side(relation, points):
            mesh.points[name].append(relation.x.value)
        else:
            mesh.tangent_points[name].append(relation.x.value)
    return bool(coarse)


def _on_the_chords_side(curve: Curve, points: Floats) -> bool:
    """Whether a value errs towards its chord, which only a breakpoint can stop, not a tangent."""
    x = curve.x.value
    return any(
        (value.variable.value - true) * (np.interp(x, points, value.law(points)) - true) > 0
        and _size(value.variable.value, true, value.quantity) > 1
        for value in curve.values
        for true in [float(value.law(x))]
    )


def error(relation: Relation) -> float:
    """Return how far a solution is from a relation, as a multiple of what does not matter."""
    if pyo.value(relation.on) < 0.5:
        return 0.0
    if isinstance(relation, Curve):
        pairs = [(v.variable.value, v.law(relation.x.value), v.quantity) for v in relation.values]
    else:
        pump, speed = relation.pump, relation.speed.value
        nominal = relation.flow.value / speed
        pairs = [
            (relation.gain.value, speed**2 * pump.gain(nominal), "head"),
            (relation.power.value, speed**3 * pump.draw(nominal), "power"),
        ]
    return max((_size(taken, float(true), kind) for taken, true, kind in pairs), default=0.0)


def _size(taken: float, true: float, quantity: str) -> float:
    return abs(taken - true) / (_POWER_SHARE * abs(true) + 1e-3 if quantity == "power" else _METRES)


def _about(x: float, points: Floats) -> list[float]:
    """Return two points that enclose x in a segment a quarter as long as its present one."""
    after = int(np.clip(np.searchsorted(points, x), 1, len(points) - 1))
    reach = float(points[after] - points[after - 1]) / 8
    return [x - reach, x + reach]
