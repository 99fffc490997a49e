"""The steps of a reduction: the pipe that stands for two, and records to undo each step from.

Friction is r Q^n, with n = 1.852 for Hazen-Williams and 2 for Chezy-Manning. In sequence the
resistances r add up, and in parallel the conductances r^(-1/n). The new pipe holds the volume of
the old, and its roughness gives it the resistance. Darcy-Weisbach's r depends on the flow, so it
is matched at one flow, by the length: no roughness may exist that does it.

Demand along a sequence of pipes adds a loss that one pipe cannot hold.
With Q the mean of the flow along it and V its variance, both weighted by resistance, the friction
is r (Q^2 + (n - 1) V)^(n/2): exactly for n = 2, and else to the second order in the demands.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import HydraulicOptions, Pipe, cross_section
from hydro_opt.network.laws import exponent_of, friction_loss, head_loss, minor_loss

Values = dict[str, Floats]


def far_end(pipe: Pipe, node: str) -> str:
    """Return the end of a pipe that is not this node."""
    return pipe.end if pipe.start == node else pipe.start


def towards(pipe: Pipe, node: str) -> int:
    """Return 1 if a pipe's flow counts towards this end of it, and -1 if away."""
    return 1 if pipe.end == node else -1


@dataclass(frozen=True)
class ParallelStep:
    """`other` joins `main`, which carried `share` of their flow, and keeps its id."""

    main: Pipe
    other: Pipe
    share: float

    def undo(
        self, heads: Values, flows: Values, demands: Values, options: HydraulicOptions
    ) -> None:
        """Share the flow out again."""
        total = flows[self.main.id]
        flows[self.main.id] = self.share * total
        flows[self.other.id] = (1 - self.share) * total * towards(self.other, self.main.end)


@dataclass(frozen=True)
class SeriesStep:
    """`node` goes from between two pipes. `main` had `share` of their loss, and keeps its id.

    `source` is the tank or reservoir at one of the far ends, if there is one.
    """

    node: str
    main: Pipe
    other: Pipe
    share: float
    source: str | None

    @property
    def receivers(self) -> tuple[tuple[str, float], ...]:
        """The nodes that take over the demand, and their shares: the nearer takes more."""
        near, far = far_end(self.main, self.node), far_end(self.other, self.node)
        return (near, 1 - self.share), (far, self.share)

    def undo(
        self, heads: Values, flows: Values, demands: Values, options: HydraulicOptions
    ) -> None:
        """Find both flows, and the head as seen from either end."""
        through = flows[self.main.id] * towards(self.main, self.node)
        estimates = []
        for pipe, (end, share), sign in zip(
            (self.main, self.other), self.receivers, (1, -1), strict=True
        ):
            inflow = sign * through + share * demands[self.node]
            flows[pipe.id] = inflow * towards(pipe, self.node)
            if end != self.source:  # a full or empty tank shuts the pipe at its own end
                estimates.append(heads[end] - head_loss(pipe, inflow, options))
        heads[self.node] = (1 - self.share) * estimates[0] + self.share * estimates[-1]


@dataclass(frozen=True)
class CollapseStep:
    """`node` merges into the far end of `pipe`, and takes its other pipes along, if it has any.

    `most_loss` caps the estimate of the pipe's loss. A small error in the flows of the moved
    pipes may be a huge flow for a thin one.
    """

    node: str
    pipe: Pipe
    moved: tuple[Pipe, ...]
    most_loss: float

    @property
    def receivers(self) -> tuple[tuple[str, float], ...]:
        """The node that takes over all of the demand."""
        return ((far_end(self.pipe, self.node), 1.0),)

    def undo(
        self, heads: Values, flows: Values, demands: Values, options: HydraulicOptions
    ) -> None:
        """Find the pipe's flow from the node's balance, and the head from that flow."""
        inflow = demands[self.node]
        for pipe in self.moved:
            inflow = inflow - flows[pipe.id] * towards(pipe, self.node)
        flows[self.pipe.id] = inflow * towards(self.pipe, self.node)
        loss = head_loss(self.pipe, inflow, options).clip(-self.most_loss, self.most_loss)
        heads[self.node] = heads[far_end(self.pipe, self.node)] - loss


ReductionStep = ParallelStep | SeriesStep | CollapseStep


def gather_demands(steps: tuple[ReductionStep, ...], demands: Values) -> Values:
    """Return each node's demand with all that it had taken over when it went, or at the end."""
    gathered = dict(demands)
    for step in steps:
        if not isinstance(step, ParallelStep):
            for receiver, share in step.receivers:
                gathered[receiver] = gathered[receiver] + share * gathered[step.node]
    return gathered


def flow_variances(steps: tuple[ReductionStep, ...], demands: Values) -> Values:
    """Return V by pipe and time, given each node's demand when it went.

    In parallel, each branch's extra loss counts by its share of the flow: right to first order.
    """
    variances: Values = {}
    for step in steps:
        if isinstance(step, CollapseStep):
            variances.pop(step.pipe.id, None)
            continue
        pipe, share = step.main.id, step.share
        main, other = variances.get(pipe, 0.0), variances.pop(step.other.id, 0.0)
        if isinstance(step, SeriesStep):
            variances[pipe] = share * main + (1 - share) * (other + share * demands[step.node] ** 2)
        elif np.ndim(merged := main / share + other / (1 - share)):
            variances[pipe] = np.asarray(merged)
    return {pipe: variance for pipe, variance in variances.items() if variance.any()}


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
