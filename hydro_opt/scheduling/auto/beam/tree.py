"""The states that EPANET has reached, stage by stage. No pass simulates a branch twice."""

from itertools import product

import numpy as np

from hydro_opt.epanet.stepping import TIME
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.encoding import CLOSED
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.beam.stages import OPEN, Stage, numbered, twins_sorted

_RUNS_AT_ONCE = 1000
_SPARE_STEPS = 20


class Layer:
    """The nodes at the start of one stage. Each has a branch for every combination of open links.

    Branch `n * combinations + c` is node `n` under combination `c`. For each branch, `ends` is the
    state after the stage, `added` the stage's score, `totals` the score since the beginning, and
    `children` the node that it has become in the next layer, or -1.
    """

    def __init__(self, evaluator: Evaluator, stage: Stage) -> None:
        self._evaluator, self.stage = evaluator, stage
        every = twins_sorted(
            evaluator, np.array(list(product((0, OPEN), repeat=len(evaluator.switches))))
        )
        self._numbers, firsts = np.unique(numbered(every), return_index=True)
        self._opened = every[firsts]
        self.combinations = len(firsts)
        self.nodes = self.ends = np.empty((0, evaluator.columns.width))
        self.added = self.totals = np.empty((0, scoring.FIRST_PEAK + len(evaluator.prices.caps)))
        self.children = np.empty(0, dtype=np.int64)

    def combination_of(self, codes: Integers) -> Integers:
        """Return the number of the combination that each row of codes has open."""
        return self._numbers.searchsorted(numbered(twins_sorted(self._evaluator, codes & OPEN)))

    def grow(self, rows: Floats, scores: Floats) -> Integers:
        """Add nodes, with their scores so far, and run their branches. Return their numbers."""
        evaluator, stage, count = self._evaluator, self.stage, len(rows)
        # Like combinations come together, so that each solve starts from flows near its own.
        ends = np.tile(rows, (self.combinations, 1))
        for decision, rules in enumerate(evaluator.switches):
            states = np.where(self._opened[:, decision], rules.on, CLOSED)
            evaluator.put(ends, decision, states.repeat(count))
        most_rows = (
            3 * (stage.end - stage.start) // evaluator.simulator.hydraulic_step + _SPARE_STEPS
        )
        added = np.empty((len(ends), scores.shape[1]))
        for first in range(0, len(ends), _RUNS_AT_ONCE):
            part = slice(first, first + _RUNS_AT_ONCE)
            steps, lasts = evaluator.simulator.advance(ends[part], stage.end, most_rows)
            ends[part], added[part] = np.nan_to_num(steps[lasts - 1]), evaluator.score(steps, lasts)
            evaluator.pause()
        if evaluator.problem.require_fine_step:
            # A fine step also sees the last minute of a stage, when the levels are at their worst.
            ends[:, TIME] = stage.end - 1
            added[:, scoring.INFEASIBILITY] += (
                evaluator.infeasibility_rates(evaluator.snapshots(ends)) * HOUR / 4
            )
        ends[:, TIME] = stage.end
        by_node = np.arange(len(ends)).reshape(self.combinations, count).T.ravel()
        ends, added, before = ends[by_node], added[by_node], scores.repeat(self.combinations, 0)
        totals = before + added
        totals[:, scoring.FIRST_PEAK :] = np.maximum(before, added)[:, scoring.FIRST_PEAK :]
        self.nodes, self.ends = np.vstack((self.nodes, rows)), np.vstack((self.ends, ends))
        self.added, self.totals = np.vstack((self.added, added)), np.vstack((self.totals, totals))
        self.children = np.append(self.children, np.full(len(ends), -1))
        return np.arange(len(self.nodes) - count, len(self.nodes))
