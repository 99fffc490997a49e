"""Head loss in pipes and fittings, in metres at a flow in m3/s, with EPANET's own constants.

EPANET states its laws in feet and rounds their coefficients, so they are evaluated in feet here.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hydro_opt.network.graph import Options, Pipe
from hydro_opt.network.units import CUBIC_FOOT, FOOT

_GRAVITY = 32.2  # ft/s2
_LAMINAR_UNTIL = 2000.0
_TURBULENT_FROM = 4000.0


def head_loss(pipe: Pipe, flow: ArrayLike, options: Options) -> NDArray[np.float64]:
    """Return the fall in head from an open pipe's start to its end. It has the flow's sign."""
    return friction_loss(pipe, flow, options) + minor_loss(pipe.minor_loss, pipe.diameter, flow)


def minor_loss(coefficient: float, diameter: float, flow: ArrayLike) -> NDArray[np.float64]:
    """Return the loss K v^2 / 2g of a fitting or an open valve."""
    cfs = np.asarray(flow, dtype=float) / CUBIC_FOOT
    return np.asarray(FOOT * 0.02517 * coefficient * cfs * np.abs(cfs) / (diameter / FOOT) ** 4)


def friction_loss(pipe: Pipe, flow: ArrayLike, options: Options) -> NDArray[np.float64]:
    """Return the loss along a pipe's wall, by the model's law."""
    signed = np.asarray(flow, dtype=float)
    cfs, diameter = np.abs(signed) / CUBIC_FOOT, pipe.diameter / FOOT
    velocity = cfs / (math.pi * diameter**2 / 4)
    if options.head_loss == "H-W":
        slope = 4.727 * (cfs / pipe.roughness) ** 1.852 / diameter**4.871
    elif options.head_loss == "C-M":
        slope = (pipe.roughness * velocity / 1.49) ** 2 * (diameter / 4) ** -1.333
    else:
        reynolds = velocity * FOOT * pipe.diameter / options.viscosity
        factor = friction_factor(reynolds, pipe.roughness / pipe.diameter)
        slope = factor * velocity**2 / (2 * _GRAVITY * diameter)
    return np.asarray(np.sign(signed) * slope * pipe.length)


def friction_factor(reynolds: ArrayLike, relative_roughness: float) -> NDArray[np.float64]:
    """Return Darcy's factor: 64/Re when laminar, Swamee-Jain when turbulent, a cubic between."""
    number = np.maximum(np.asarray(reynolds, dtype=float), 1e-30)

    def swamee_jain_argument(at: ArrayLike) -> NDArray[np.float64]:
        return np.asarray(relative_roughness / 3.7 + 5.74 / np.power(at, 0.9))

    turbulent = 0.25 / np.log10(swamee_jain_argument(np.maximum(number, _TURBULENT_FROM))) ** 2
    # The cubic meets both laws in value and slope. Slopes are per width of the transition.
    argument = float(swamee_jain_argument(_TURBULENT_FROM))
    start, end = 64 / _LAMINAR_UNTIL, 0.25 / math.log10(argument) ** 2
    end_slope = 0.9 * end * (1 - relative_roughness / 3.7 / argument) / math.log(argument)
    share = np.clip(number / _LAMINAR_UNTIL - 1, 0, 1)
    rest = 1 - share
    between = rest**2 * start * (1 + share) + share**2 * (end * (1 + 2 * rest) - end_slope * rest)
    beyond_laminar = np.where(number < _TURBULENT_FROM, between, turbulent)
    return np.asarray(np.where(number <= _LAMINAR_UNTIL, 64 / number, beyond_laminar))
