"""Taking steps until none is left that the accuracy allows."""

from collections import deque
from collections.abc import Iterator, Set
from itertools import combinations

import numpy as np

from hydro_opt.network.graph import Junction, Network, Pipe
from hydro_opt.network.head_loss import head_loss
from hydro_opt.network.reduction import moves
from hydro_opt.network.reduction.moves import Branch, CandidateStep
from hydro_opt.network.reduction.states import ReferenceStates
from hydro_opt.network.reduction.steps import ParallelStep, ReductionStep, far_end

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
            merges = (moves.merge_parallel(*pair) for pair in combinations(pipes.values(), 2))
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
            yield moves.merge_series(node, branches, demand, source)
        if len(ends) == 1:
            if junctions and (ends[0] in self._held or len(self._pipes_at[ends[0]]) > 1):
                yield moves.collapse(node, branches[0], ())
            return
        for short in sorted(branches, key=lambda branch: branch.largest_drop):
            root = far_end(short.pipe, node)
            if short.largest_drop < allowance and junctions.count(root) == 1:
                yield moves.collapse(node, short, [one for one in branches if one is not short])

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
