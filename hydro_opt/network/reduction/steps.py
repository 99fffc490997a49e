"""The steps of a reduction, as records from which each can be undone."""

from dataclasses import dataclass

from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import HydraulicOptions, Pipe
from hydro_opt.network.head_loss import head_loss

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
