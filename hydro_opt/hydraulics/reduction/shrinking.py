"""Choosing the steps of a reduction.

Each candidate step says what it would make of the pipes that it touches, and how far they would
then be off in the reference states. `shrink` takes steps until the accuracy allows no more.
"""

from collections import deque
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hydro_opt.hydraulics.reduction.states import ReferenceStates
from hydro_opt.hydraulics.reduction.steps import (
    CollapseStep,
    ParallelStep,
    ReductionStep,
    SeriesStep,
    far_end,
    in_parallel,
    in_sequence,
    parallel_is_exact,
    sequence_is_exact,
    towards,
    with_friction_times,
)
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import HydraulicOptions, Junction, Network, Pipe
from hydro_opt.network.laws import friction_loss, head_loss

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
    pipe, share = in_parallel(main.pipe, other.pipe, _usual(flow), options)
    drop = share * main.drop + (1 - share) * sign * other.drop
    bias = share * main.bias + (1 - share) * sign * other.bias
    exact = parallel_is_exact(main.pipe, other.pipe, options)
    merged = Branch(pipe, options, flow, drop, bias, exact and main.exact and other.exact)
    return CandidateStep(ParallelStep(main.pipe, other.pipe, share), (main, other), (merged,))


def merge_series(
    node: str, pair: Sequence[Branch], demand: Floats | None, source: str | None
) -> CandidateStep:
    """Replace the two pipes of a node, and split its demand, if any, between their far ends."""
    main, other = sorted(pair, key=lambda branch: -branch.largest_drop)
    options = main.options
    pipe, share = in_sequence(main.pipe, other.pipe, _usual(main.flow), options)
    pipe = _reconnected(pipe, node, far_end(other.pipe, node))
    inward = towards(main.pipe, node)
    sign = -inward * towards(other.pipe, node)
    flow = main.flow if demand is None else main.flow - inward * (1 - share) * demand
    drop, bias = main.drop + sign * other.drop, main.bias + sign * other.bias
    exact = demand is None and sequence_is_exact(main.pipe, other.pipe, options)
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
    pipe = with_friction_times(branch.pipe, factor, branch.options)
    return pipe, bias - (factor - 1) * friction


def _reconnected(pipe: Pipe, old: str, new: str) -> Pipe:
    return replace(pipe, start=new) if pipe.start == old else replace(pipe, end=new)


def _usual(flow: Floats) -> float:
    return float(np.sqrt(flow @ flow / len(flow)))


# The allowance rises in stages, so that the most harmless steps come first.
_STAGES = (0.0, 1 / 16, 1 / 4, 1 / 2, 1.0)
# A node with more pipes than this stays, and its neighbours merge into it. That bounds the work.
_MOST_MOVED = 8


def shrink(
    network: Network, states: ReferenceStates, accuracy: float, keep: Set[str]
) -> tuple[tuple[ReductionStep, ...], dict[str, Pipe]]:
    """Return the steps taken, and by id what is left of the pipes that steps may change."""
    graph = _ShrinkingNetwork(network, states, keep)
    for allowance in sorted({stage * accuracy for stage in _STAGES}):
        graph.take_steps(allowance)
    return tuple(graph.steps), {name: branch.pipe for name, branch in graph.branches.items()}


class _ShrinkingNetwork:
    """The pipes that may change, and the junctions that may go."""

    def __init__(self, network: Network, states: ReferenceStates, keep: Set[str]) -> None:
        self.steps: list[ReductionStep] = []
        self.branches: dict[str, Branch] = {}
        self._pipes_at: dict[str, dict[str, Branch]] = {node.id: {} for node in network.nodes}
        self._between: dict[frozenset[str], dict[str, Branch]] = {}
        self._junctions = {junction.id for junction in network.junctions}
        self._demands = {
            junction.id: demand
            for junction, demand in zip(network.junctions, states.demands, strict=False)
            if any(category.base for category in junction.demands)
        }
        self._held: set[str | None] = set()
        held_links = {*network.operated, *keep}
        for link, flow in zip(network.links, states.flows, strict=True):
            always_open = link.initially_open and link.id not in held_links
            if isinstance(link, Pipe) and always_open and not (link.check_valve or link.leaks):
                drop = head_loss(link, flow, network.options)
                self._add(Branch(link, network.options, flow, drop, np.zeros_like(flow)))
            else:
                self._held |= {link.start, link.end}
        named = {control.node for control in network.controls} | self._held | keep
        self._removable = {
            junction.id: None
            for junction in network.junctions
            if junction.id not in named and not self._follows_pressure(junction, network)
        }

    def take_steps(self, allowance: float) -> None:
        """Take steps until none is left whose error is within the allowance."""
        for ends in list(self._between):
            self._merge_between(ends, allowance)
        waiting = deque(self._removable)
        queued = set(waiting)
        while waiting:
            node = waiting.popleft()
            queued.remove(node)
            allowed = (move for move in self._moves(node, allowance) if move.error <= allowance)
            if (move := next(allowed, None)) is None:
                continue
            self._apply(move)
            for branch in move.new:
                self._merge_between(_ends(branch), allowance)
            for branch in move.old:
                neighbour = far_end(branch.pipe, node)
                if neighbour in self._removable and neighbour not in queued:
                    waiting.append(neighbour)
                    queued.add(neighbour)

    def _follows_pressure(self, junction: Junction, network: Network) -> bool:
        driven = network.options.pressure_driven and junction.id in self._demands
        return driven or junction.emitter > 0

    def _merge_between(self, ends: frozenset[str], allowance: float) -> None:
        pipes = self._between[ends]
        while len(pipes) > 1:
            merges = (merge_parallel(*pair) for pair in combinations(pipes.values(), 2))
            if (move := next((one for one in merges if one.error <= allowance), None)) is None:
                return
            self._apply(move)

    def _moves(self, node: str, allowance: float) -> Iterator[CandidateStep]:
        """Yield the ways to remove a node, the most faithful first."""
        if len(self._pipes_at[node]) > _MOST_MOVED:
            return
        branches = list(self._pipes_at[node].values())
        ends = [far_end(branch.pipe, node) for branch in branches]
        junctions = [end for end in ends if end in self._junctions]
        demand = self._demands.get(node)
        # Only junctions can take demand, and a pipe between two tanks would lose a way to shut.
        if len(ends) == len(set(ends)) == 2 and len(junctions) >= (1 if demand is None else 2):
            source = next((end for end in ends if end not in junctions), None)
            yield merge_series(node, branches, demand, source)
        if len(ends) == 1:
            if junctions and (ends[0] in self._held or len(self._pipes_at[ends[0]]) > 1):
                yield collapse(node, branches[0], ())
            return
        for short in sorted(branches, key=lambda branch: branch.largest_drop):
            root = far_end(short.pipe, node)
            if short.largest_drop < allowance and junctions.count(root) == 1:
                yield collapse(node, short, [one for one in branches if one is not short])

    def _apply(self, move: CandidateStep) -> None:
        for branch in move.old:
            pipe = branch.pipe
            for pipes in self._tables_of(branch):
                del pipes[pipe.id]
        for branch in move.new:
            self._add(branch)
        step = move.step
        self.steps.append(step)
        if isinstance(step, ParallelStep):
            return
        del self._removable[step.node]
        if step.node in self._demands:
            for receiver, share in step.receivers:
                self._demands[receiver] = (
                    self._demands.get(receiver, 0) + share * self._demands[step.node]
                )

    def _add(self, branch: Branch) -> None:
        for pipes in self._tables_of(branch):
            pipes[branch.pipe.id] = branch

    def _tables_of(self, branch: Branch) -> tuple[dict[str, Branch], ...]:
        between = self._between.setdefault(_ends(branch), {})
        at_start, at_end = self._pipes_at[branch.pipe.start], self._pipes_at[branch.pipe.end]
        return self.branches, between, at_start, at_end


def _ends(branch: Branch) -> frozenset[str]:
    return frozenset((branch.pipe.start, branch.pipe.end))
