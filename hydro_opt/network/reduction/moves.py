"""What each step would make of the pipes that it touches, and how far they would then be off."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import HydraulicOptions, Pipe
from hydro_opt.network.head_loss import friction_loss, head_loss
from hydro_opt.network.reduction import equivalents
from hydro_opt.network.reduction.steps import (
    CollapseStep,
    ParallelStep,
    ReductionStep,
    SeriesStep,
    far_end,
    towards,
)

# A pipe that has to make up for a collapsed one changes its friction by at most this factor.
_MOST_REFIT = 4.0
# A short pipe is taken to lose at most this multiple of its most in the reference states.
_BEYOND_REFERENCE = 2.0


@dataclass(frozen=True)
class Branch:
    """A pipe of the shrinking network, with a value for each reference state.

    `drop` is the true fall in head between its ends. `bias` is the part of that which the pipe
    misses because its ends have moved, as opposed to the part that a variance term restores.
    """

    pipe: Pipe
    options: HydraulicOptions
    flow: Floats
    drop: Floats
    bias: Floats
    exact: bool = True

    @cached_property
    def error(self) -> float:
        """The most by which the pipe's loss differs from the true one."""
        if self.exact:
            return 0.0
        misses = self.drop - head_loss(self.pipe, self.flow, self.options)
        return max(float(np.abs(misses).max()), np.finfo(float).tiny)

    @cached_property
    def largest_drop(self) -> float:
        """The most head that is lost between the ends."""
        return float(np.abs(self.drop).max())


class CandidateStep(NamedTuple):
    """A step, the branches that it takes out, and those that it puts in."""

    step: ReductionStep
    old: tuple[Branch, ...]
    new: tuple[Branch, ...]

    @property
    def error(self) -> float:
        """The largest error of any pipe that the step makes."""
        return max((branch.error for branch in self.new), default=0.0)


def merge_parallel(first: Branch, second: Branch) -> CandidateStep:
    """Replace two pipes between the same nodes."""
    options = first.options
    main, other = sorted((first, second), key=lambda branch: -branch.pipe.diameter)
    sign = towards(other.pipe, main.pipe.end)
    flow = main.flow + sign * other.flow
    pipe, share = equivalents.in_parallel(main.pipe, other.pipe, _usual(flow), options)
    drop = share * main.drop + (1 - share) * sign * other.drop
    bias = share * main.bias + (1 - share) * sign * other.bias
    exact = equivalents.parallel_is_exact(main.pipe, other.pipe, options)
    merged = Branch(pipe, options, flow, drop, bias, exact and main.exact and other.exact)
    return CandidateStep(ParallelStep(main.pipe, other.pipe, share), (main, other), (merged,))


def merge_series(
    node: str, pair: Sequence[Branch], demand: Floats | None, source: str | None
) -> CandidateStep:
    """Replace the two pipes of a node, and split its demand, if any, between their far ends."""
    main, other = sorted(pair, key=lambda branch: -branch.largest_drop)
    options = main.options
    pipe, share = equivalents.in_sequence(main.pipe, other.pipe, _usual(main.flow), options)
    pipe = _reconnected(pipe, node, far_end(other.pipe, node))
    inward = towards(main.pipe, node)
    sign = -inward * towards(other.pipe, node)
    flow = main.flow if demand is None else main.flow - inward * (1 - share) * demand
    drop, bias = main.drop + sign * other.drop, main.bias + sign * other.bias
    exact = demand is None and equivalents.sequence_is_exact(main.pipe, other.pipe, options)
    merged = Branch(pipe, options, flow, drop, bias, exact and main.exact and other.exact)
    return CandidateStep(
        SeriesStep(node, main.pipe, other.pipe, share, source), (main, other), (merged,)
    )


def collapse(node: str, short: Branch, others: Sequence[Branch]) -> CandidateStep:
    """Merge a node into the far end of one pipe. Its other pipes make up for that one's loss."""
    root = far_end(short.pipe, node)
    fall = short.drop * towards(short.pipe, node)
    moved = []
    for branch in others:
        shift = -towards(branch.pipe, node) * fall
        pipe, bias = _refitted(branch, branch.bias + shift)
        pipe = _reconnected(pipe, node, root)
        moved.append(Branch(pipe, branch.options, branch.flow, branch.drop + shift, bias, False))
    most_loss = _BEYOND_REFERENCE * short.largest_drop if others else np.inf
    step = CollapseStep(node, short.pipe, tuple(branch.pipe for branch in others), most_loss)
    return CandidateStep(step, (short, *others), tuple(moved))


def _refitted(branch: Branch, bias: Floats) -> tuple[Pipe, Floats]:
    """Return the pipe that takes up most of a bias, by least squares, and what is left of it."""
    friction = friction_loss(branch.pipe, branch.flow, branch.options)
    wanted = 1 + float(friction @ bias) / (float(friction @ friction) or 1.0)
    factor = min(max(wanted, 1 / _MOST_REFIT), _MOST_REFIT)
    pipe = equivalents.with_friction_times(branch.pipe, factor, branch.options)
    return pipe, bias - (factor - 1) * friction


def _reconnected(pipe: Pipe, old: str, new: str) -> Pipe:
    return replace(pipe, start=new) if pipe.start == old else replace(pipe, end=new)


def _usual(flow: Floats) -> float:
    return float(np.sqrt(flow @ flow / len(flow)))
