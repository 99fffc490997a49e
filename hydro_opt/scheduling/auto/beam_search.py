"""The beam search: forward passes in EPANET, each steered by a backward pass over all before it.

A label is one way to have reached a state, with the starts that each link has used. Labels are
ranked by their cost so far plus the cost to go, and the best of them grow the tree.
"""

from dataclasses import dataclass
from random import Random

import numpy as np

from hydro_opt.epanet.compiling import compiled
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.encoding import CLOSED, EncodedSchedule, tidy
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.scheduling.auto.beam_tree import (
    MUST_END_OPEN,
    OPEN,
    CostToGo,
    Layer,
    Patterns,
    Stage,
    canonical_codes,
    costs_to_go,
    first_codes,
    numbered,
    positions,
    successors,
)

# A pass adds about this many nodes to each layer. A tree of more than the second is begun anew.
_NEW_NODES, _MOST_NODES = 100, 40_000
_MOST_LABELS = 3000
# A pass hands back this many plans, or the second if other runs may yet refuse most of them.
_PLANS, _PLANS_FOR_A_FINE_STEP = 4, 24
# How many nodes near a branch may vouch for it. Passes differ, so as not to share blind spots.
_NEIGHBOURS = (1, 2, 3)
# Labels compete only when their storage agrees to one part in this many. The cheapest schedules
# graze their limits, so a coarser grid keeps a label that will just fail for one that just passes.
_CELLS = 1000
_COARSE_CELLS = (32, 16, 10, 6, 3)


@dataclass(frozen=True)
class _Labels:
    branches: Integers
    codes: Integers
    fees: Floats  # the cost of the starts so far
    parents: Integers

    def __getitem__(self, kept: Integers) -> "_Labels":
        return _Labels(self.branches[kept], self.codes[kept], self.fees[kept], self.parents[kept])


class BeamSearch:
    """Passes over one growing tree. The first has no cost to go, and spreads over all levels."""

    def __init__(self, evaluator: Evaluator, stages: list[Stage], random: Random) -> None:
        self._evaluator, self._stages, self._random = evaluator, stages, random
        self._patterns = Patterns(evaluator, stages)
        self._layers: list[Layer] = []

    def next_pass(self) -> list[EncodedSchedule]:
        """Return the best plans of one more pass."""
        evaluator, guides = self._evaluator, None
        if 0 < sum(len(layer.nodes) for layer in self._layers) < _MOST_NODES:
            guides = costs_to_go(
                evaluator, self._layers, self._patterns, self._random.choice(_NEIGHBOURS)
            )
        else:
            self._layers = [Layer(evaluator, stage) for stage in self._stages]
            self._layers[0].grow(
                evaluator.origin[None], np.zeros((1, self._layers[0].added.shape[1]))
            )
        history = self._forward(guides)
        if len(history) < len(self._stages):
            self._layers = []
            return []
        _, firsts = np.unique(history[-1].branches, return_index=True)
        count = _PLANS_FOR_A_FINE_STEP if evaluator.has_scenarios else _PLANS
        return [self._trace_back(history, label) for label in np.sort(firsts)[:count].tolist()]

    def _forward(self, guides: list[CostToGo] | None) -> list[_Labels]:
        evaluator, history = self._evaluator, []
        nodes, fees = np.zeros(1, dtype=np.int64), np.zeros(1)
        codes = first_codes(evaluator)
        for index, layer in enumerate(self._layers):
            parents, codes, new_fees = successors(evaluator, layer.stage, codes)
            if not len(parents):
                break
            branches = nodes[parents] * layer.combinations + layer.combination_of(codes)
            labels = _Labels(branches, codes, fees[parents] + new_fees, parents)
            feasible = layer.totals[branches, scoring.INFEASIBILITY] == 0
            labels = labels[np.flatnonzero(feasible)] if feasible.any() else labels
            merits = self._merits(layer)[labels.branches] + labels.fees
            order = np.argsort(merits, kind="stable")
            labels = labels[order]
            if layer is not self._layers[-1]:
                if guides:
                    labels = self._most_promising(index, labels, merits[order], guides[index])
                else:
                    labels = self._spread_out(layer, labels)
                new = np.unique(labels.branches[layer.children[labels.branches] < 0])
                layer.children[new] = self._layers[index + 1].grow(
                    layer.ends[new], layer.totals[new]
                )
            history.append(labels)
            nodes, codes, fees = layer.children[labels.branches], labels.codes, labels.fees
            evaluator.spend_seconds(5e-7 * len(parents))
        return history

    def _merits(self, layer: Layer) -> Floats:
        """Return each branch's cost so far, less the worth of its water."""
        evaluator, totals = self._evaluator, layer.totals
        merits = (
            totals[:, scoring.RUNNING_COST]
            + 10 * evaluator.penalty * totals[:, scoring.INFEASIBILITY]
        )
        for number, meter in enumerate(evaluator.prices.meters, scoring.FIRST_PEAK):
            merits += meter.demand_charge * np.maximum(0.0, totals[:, number] - meter.peak_so_far)
        return merits - layer.ends[:, evaluator.columns.volumes] @ layer.stage.water_values

    def _undominated(self, layer: Layer, labels: _Labels, cells: int) -> Integers:
        places = positions(self._evaluator, layer.ends) * cells + self._random.random()
        cell = numbered(np.floor(places).astype(np.int64))[labels.branches]
        order = np.argsort(cell, kind="stable")
        codes = canonical_codes(self._evaluator, labels.codes[order])
        return np.sort(order[_not_dominated(cell[order], codes)])

    def _spread_out(self, layer: Layer, labels: _Labels) -> _Labels:
        for cells in _COARSE_CELLS:
            kept = labels[self._undominated(layer, labels, cells)]
            if len(np.unique(kept.branches)) <= _NEW_NODES:
                break
        return _with_few_new(layer, kept, 4 * _NEW_NODES)

    def _most_promising(
        self, index: int, labels: _Labels, merits: Floats, guide: CostToGo
    ) -> _Labels:
        layer = self._layers[index]
        kept = self._undominated(layer, labels, _CELLS)
        labels = labels[kept]
        branches, which = np.unique(labels.branches, return_inverse=True)
        near = guide.nearest(self._evaluator, layer, branches)[which]
        to_go = guide.values[near, self._patterns.after(index, labels.codes)[:, None]].min(1)
        ranked = labels[np.argsort(merits[kept] + to_go, kind="stable")[:_MOST_LABELS]]
        return _with_few_new(layer, ranked, _NEW_NODES)

    def _trace_back(self, history: list[_Labels], label: int) -> EncodedSchedule:
        opened = []
        for labels in reversed(history):
            opened.append((labels.codes[label] & OPEN).tolist())
            label = int(labels.parents[label])
        stages = list(zip(self._stages, reversed(opened), strict=True))
        return tuple(
            tidy((stage.start, rules.on if links[n] else CLOSED) for stage, links in stages)
            for n, rules in enumerate(self._evaluator.switches)
        )


def _with_few_new(layer: Layer, labels: _Labels, most: int) -> _Labels:
    """Cut labels off, in their order, before they need more than so many new nodes."""
    firsts = np.sort(np.unique(labels.branches, return_index=True)[1])
    new = firsts[layer.children[labels.branches[firsts]] < 0]
    return labels[np.arange(new[most])] if len(new) > most else labels


@compiled
def _not_dominated(cells: Integers, codes: Integers) -> Integers:
    """A label dominates a later one in its cell with the same open links and no more starts."""
    kept = np.empty(len(cells), np.int64)
    first = count = 0
    for label in range(len(cells)):
        if label and cells[label] != cells[label - 1]:
            first = count
        for earlier in range(first, count):
            for link in range(codes.shape[1]):
                mine, theirs = codes[label, link], codes[kept[earlier], link]
                if (mine ^ theirs) & OPEN or theirs > mine or theirs & ~mine & MUST_END_OPEN:
                    break
            else:
                break
        else:
            kept[count] = label
            count += 1
    return kept[:count]
