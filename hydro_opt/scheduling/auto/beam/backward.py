"""The cost still to come after each branch of the tree, for each pattern of starts used."""

from dataclasses import dataclass
from math import comb, prod

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.scheduling.auto.beam.stages import (
    OPEN,
    Stage,
    first_codes,
    numbered,
    positions,
    successors,
    twins_sorted,
)
from hydro_opt.scheduling.auto.beam.tree import Layer

# With more patterns than this, the cost to go leaves the limits on starts out.
_MOST_PATTERNS = 1500


class Patterns:
    """The codes that the links can have before each stage, and the choices that join them."""

    def __init__(self, evaluator: Evaluator, stages: list[Stage]) -> None:
        self._evaluator = evaluator
        counts = (
            comb(
                3 * evaluator.switches[identical_pumps[0]].max_starts + 1 + len(identical_pumps),
                len(identical_pumps),
            )
            for identical_pumps in evaluator.layout.identical_pumps
        )
        self._mask = -1 if prod(counts) <= _MOST_PATTERNS else OPEN
        codes = first_codes(evaluator)
        self.numbers = [numbered(codes)]
        self.choices: list[tuple[Integers, Integers, Floats]] = []
        for stage in stages:
            self.choices.append(successors(evaluator, stage, codes))
            reached = twins_sorted(evaluator, self.choices[-1][1] & self._mask)
            numbers, firsts = np.unique(numbered(reached), return_index=True)
            self.numbers.append(numbers)
            codes = reached[firsts]

    def after(self, stage: int, codes: Integers) -> Integers:
        """Return the place of each row of codes among the patterns after a stage."""
        numbers = numbered(twins_sorted(self._evaluator, codes & self._mask))
        return self.numbers[stage + 1].searchsorted(numbers)


@dataclass(frozen=True)
class CostToGo:
    """The cost from each node of a layer by pattern, with the node's water counted in."""

    places: KDTree
    values: NDArray[np.float32]
    neighbours: int

    def nearest(self, evaluator: Evaluator, layer: Layer, branches: Integers) -> Integers:
        """Return the nodes whose best value stands for each of the last layer's branches.

        A branch that has become a node has its own. Any other has the best of a few near it, which
        errs towards exploring it.
        """
        count = range(1, 1 + min(self.neighbours, len(self.values)))
        near: Integers = self.places.query(positions(evaluator, layer.ends[branches]), list(count))[
            1
        ]
        own = layer.children[branches, None]
        return np.where((own >= 0) & (own < len(self.values)), own, near)


def costs_to_go(
    evaluator: Evaluator, layers: list[Layer], patterns: Patterns, neighbours: int
) -> list[CostToGo]:
    """Value the nodes of every layer but the first, from the last back."""
    found: list[CostToGo] = []
    volumes = evaluator.columns.volumes
    for index in range(len(layers) - 1, 0, -1):
        layer = layers[index]
        parents, after, fees = patterns.choices[index]
        count, width = len(layer.nodes), len(patterns.numbers[index + 1])
        costs = (
            layer.added[:, scoring.RUNNING_COST]
            + evaluator.penalty * layer.added[:, scoring.INFEASIBILITY]
        )
        costs -= layer.ends[:, volumes] @ layer.stage.water_values
        costs += (layer.nodes[:, volumes] @ layers[index - 1].stage.water_values).repeat(
            layer.combinations
        )
        totals = np.zeros((len(costs), width), dtype=np.float32)
        if found:
            near = found[-1].nearest(evaluator, layer, np.arange(len(costs)))
            totals = found[-1].values[near[:, 0]]
            for others in near.T[1:]:
                np.minimum(totals, found[-1].values[others], out=totals)
        totals += costs[:, None].astype(np.float32)
        columns = layer.combination_of(after) * width + patterns.after(index, after)
        options = np.ascontiguousarray(totals.reshape(count, -1).T)
        values = np.full((len(patterns.numbers[index]), count), np.inf, dtype=np.float32)
        turns = np.arange(len(parents)) - parents.searchsorted(parents)
        for turn in range(turns.max() + 1):
            mine = turns == turn
            offered = options[columns[mine]] + fees[mine, None].astype(np.float32)
            values[parents[mine]] = np.minimum(values[parents[mine]], offered)
        places = KDTree(positions(evaluator, layer.nodes))
        found.append(CostToGo(places, np.ascontiguousarray(values.T), neighbours))
        evaluator.spend_seconds(4e-9 * count * len(parents) + 2e-6 * len(costs))
    return found[::-1]
