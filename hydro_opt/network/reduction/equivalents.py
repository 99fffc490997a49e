"""The one pipe that stands for two.

Friction is r Q^n, with n = 1.852 for Hazen-Williams and 2 for Chezy-Manning. In sequence the
resistances r add up, and in parallel the conductances r^(-1/n). The new pipe holds the volume of
the old, and its roughness gives it the resistance. Darcy-Weisbach's r depends on the flow, so it
is matched at one flow, by the length: no roughness may exist that does it.
"""

import math
from dataclasses import replace

from hydro_opt.network.graph import HydraulicOptions, Pipe, cross_section
from hydro_opt.network.head_loss import exponent_of, friction_loss, head_loss, minor_loss

_SLOWEST = 0.1  # m/s. Slower flow may be laminar, and says little about a pipe.


def with_friction_times(pipe: Pipe, factor: float, options: HydraulicOptions) -> Pipe:
    """Return a pipe whose friction is a multiple of this one's at every flow."""
    if options.head_loss == "D-W":
        return replace(pipe, length=pipe.length * factor)
    power = (-1 if options.head_loss == "H-W" else 1) / exponent_of(options)
    return replace(pipe, roughness=pipe.roughness * factor**power)


def sequence_is_exact(first: Pipe, second: Pipe, options: HydraulicOptions) -> bool:
    """Whether `in_sequence` loses what the two pipes lose, at every flow."""
    alike = (first.diameter, first.roughness) == (second.diameter, second.roughness)
    return alike or options.head_loss != "D-W"


def parallel_is_exact(first: Pipe, second: Pipe, options: HydraulicOptions) -> bool:
    """Whether `in_parallel` loses what the two pipes lose, at every flow."""
    twins = _dimensions(first) == _dimensions(second)
    plain = options.head_loss == "H-W" and not (first.minor_loss or second.minor_loss)
    return twins or plain or options.head_loss == "C-M"


def in_sequence(
    main: Pipe, other: Pipe, flow: float, options: HydraulicOptions
) -> tuple[Pipe, float]:
    """Return `main` with the loss of both pipes at a flow, and its own share of that loss."""
    flow = _matching_flow(flow, main)
    length, diameter = main.length + other.length, main.diameter
    if options.head_loss != "D-W" and other.diameter != diameter:
        diameter = math.sqrt((_volume(main) + _volume(other)) / length)
    fittings = sum(pipe.minor_loss * (diameter / pipe.diameter) ** 4 for pipe in (main, other))
    shape = replace(main, length=length, diameter=diameter, minor_loss=fittings)
    friction = float(friction_loss(main, flow, options) + friction_loss(other, flow, options))
    whole = friction + float(minor_loss(fittings, diameter, flow))
    share = float(head_loss(main, flow, options)) / whole
    return _with_friction(shape, friction, flow, options), share


def in_parallel(
    main: Pipe, other: Pipe, flow: float, options: HydraulicOptions
) -> tuple[Pipe, float]:
    """Return `main` with the capacity of both pipes at a total flow, and its share of that flow."""
    flow, share = _matching_flow(flow, main), 0.5
    for _ in range(1 if parallel_is_exact(main, other, options) else 4):
        losses = (
            head_loss(main, share * flow, options),
            head_loss(other, flow - share * flow, options),
        )
        odds = share / (1 - share) * float(losses[1] / losses[0]) ** (1 / exponent_of(options))
        share = min(odds / (1 + odds), 1 - 1e-12)
    if options.head_loss == "D-W":  # at the Reynolds number and relative roughness of `main`
        shape = replace(main, diameter=main.diameter / share, roughness=main.roughness / share)
    else:
        length = (main.length + other.length) / 2
        diameter = math.sqrt((_volume(main) + _volume(other)) / length)
        shape = replace(main, length=length, diameter=diameter)
    fittings = main.minor_loss * share**2 * (shape.diameter / main.diameter) ** 4
    friction = float(friction_loss(main, share * flow, options))
    return _with_friction(replace(shape, minor_loss=fittings), friction, flow, options), share


def _with_friction(pipe: Pipe, friction: float, flow: float, options: HydraulicOptions) -> Pipe:
    return with_friction_times(pipe, friction / float(friction_loss(pipe, flow, options)), options)


def _matching_flow(flow: float, pipe: Pipe) -> float:
    return max(flow, _SLOWEST * cross_section(pipe.diameter))


def _volume(pipe: Pipe) -> float:
    """Return a pipe's volume, but for the factor pi / 4."""
    return pipe.length * pipe.diameter**2


def _dimensions(pipe: Pipe) -> tuple[float, ...]:
    return pipe.length, pipe.diameter, pipe.roughness, pipe.minor_loss
