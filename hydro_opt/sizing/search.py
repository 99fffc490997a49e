"""The search for sizes, which runs in a worker.

The cheapest networks are nearly trees, and each way of routing the flows has an optimum of its own.
So the search tries other routes with split pipes, and rounds those that promise to beat the best.
"""

import itertools
import math
from contextlib import closing, suppress
from functools import partial

import numpy as np

from hydro_opt.sizing import opening
from hydro_opt.sizing.bench import Bench, OutOfBudgetError, Run
from hydro_opt.sizing.exchange import exchange, trim
from hydro_opt.sizing.relaxation import relax
from hydro_opt.sizing.response import Linearisation
from hydro_opt.sizing.task import Ending, SizingTask
from hydro_opt.workers.worker import Channel

# If running every design takes no more solves than this, that is done.
_FEW_SOLVES = 10_000
# The search ends after this many rounds with no better design, and so many more for each pipe.
_PATIENCE, _PATIENCE_PER_PIPE = 20, 5
# A pipe with less than this share of its loop's resistance is taken to be in none.
_IN_A_LOOP = 1e-4
# A design within this share of the best cost is trimmed, and searched from.
_NEAR = 0.002
# Metres of slack that no tolerance of acceptance makes up.
_BEYOND_TOLERANCE = 0.02


def search(channel: Channel, task: SizingTask) -> Ending:
    """Send each better design as a "find", and return how the search ended."""
    with closing(Bench(task, partial(channel.send, "find"))) as bench:
        with suppress(OutOfBudgetError):
            largest = bench.run(task.choices.everywhere(task.choices.top))
            opening.as_it_stands(bench)
            if not opening.cheapest(bench).miss:
                return "cheapest"
            designs = (task.choices.top + 1) ** len(largest.design)
            if designs <= max(1, _FEW_SOLVES // len(largest.states.times)):
                return _try_all(bench)
            Search(bench, largest).run()
            return "settled"
        return "out of budget"


def _try_all(bench: Bench) -> Ending:
    """Run the designs in order of cost, up to the first that keeps the limits."""
    choices = bench.choices
    designs = np.array(list(itertools.product(range(choices.top + 1), repeat=len(choices.names))))
    certain = not bench.task.problem.network.options.pressure_driven
    for place in np.argsort(choices.prices(designs * 1.0) @ choices.lengths, kind="stable"):
        run = bench.run(designs[place] * 1.0)
        if not run.miss:
            return "cheapest"
        certain &= run.states.sound and run.slacks.min(initial=0.0) < -_BEYOND_TOLERANCE
    return "all fail" if certain else "settled"


class Search:
    """`_split` is the best design with split pipes, and `_whole` the whole one to go on from."""

    def __init__(self, bench: Bench, largest: Run) -> None:
        self._bench, self._choices, self._model = bench, bench.choices, Linearisation(bench)
        self._random = np.random.default_rng(bench.task.seed)
        self._largest = self._split = self._whole = largest
        self._count = len(largest.design)

    def run(self) -> None:
        """Search until better designs stop coming."""
        bench = self._bench
        self._start(spread=0.5 * (bench.task.seed[1] > 0))
        self._consider(trim(bench, bench.run(bench.best.design)))
        tactics = itertools.cycle(
            (self._restart, self._reroute, self._jolt, self._reroute, self._widen)
        )
        idle = 0
        while idle < _PATIENCE + _PATIENCE_PER_PIPE * self._count:
            before = bench.best.rank
            next(tactics)()
            idle = 0 if bench.best.rank < before else idle + 1

    @property
    def _to_beat(self) -> float:
        return math.inf if self._bench.best.miss else self._bench.best.cost

    def _restart(self) -> None:
        """Begin anew, with the pipes' losses weighed at random."""
        self._start(spread=self._random.uniform(1.0, 3.0))

    def _start(self, spread: float) -> None:
        weights = self._random.lognormal(0.0, spread, self._count)
        self._descend(opening.economic(self._bench, self._largest, weights))

    def _reroute(self) -> None:
        """Narrow a pipe in a loop to the least, and let the others follow the diverted flows."""
        bench, choices, base = self._bench, self._choices, self._split
        looped = np.flatnonzero((self._model.shares(base) > _IN_A_LOOP) & (base.design > 0))
        if not len(looped):
            return
        flows = opening.peak_flows(bench, base)
        odds = 1 / (1 + base.design[looped]) ** 2
        cut = self._random.choice(looped, p=odds / odds.sum())
        design, trickle = base.design.copy(), 0.01 * flows[cut] + 1e-9
        for _ in range(4):
            design[cut] = 0.0
            run = bench.run(design)
            growth = (opening.peak_flows(bench, run) + trickle) / (flows + trickle)
            design = choices.positions(choices.diameters(base.design) * growth.clip(max=9) ** 0.5)
        self._descend(run)

    def _jolt(self) -> None:
        """Move a few pipes at random, and exchange from there."""
        design = self._whole.design.copy()
        pipes = self._random.integers(self._count, size=self._random.integers(1, 5))
        design[pipes] += self._random.choice((-2, -1, 1, 2), len(pipes))
        run = self._bench.run(design.clip(0, self._choices.top))
        self._consider(exchange(self._bench, self._model, run, self._random, self._to_beat))

    def _widen(self) -> None:
        """Widen a few pipes and trim the others, which needs no model to be right."""
        design = self._whole.design.copy()
        pipes = self._random.integers(self._count, size=self._random.integers(1, 4))
        design[pipes] = np.minimum(design[pipes] + 1, self._choices.top)
        self._consider(trim(self._bench, self._bench.run(design), pipes))

    def _descend(self, start: Run) -> None:
        bench = self._bench
        split = relax(bench, self._model, start, self._to_beat)
        if _outlook(split) < _outlook(self._split):
            self._split = split
        if split.cost < self._to_beat:
            found = exchange(bench, self._model, split, self._random, self._to_beat)
            if found is None or found.miss:
                wider = bench.run(np.ceil(split.design))
                found = wider if found is None or wider.rank < found.rank else found
            self._consider(found)

    def _consider(self, run: Run | None) -> None:
        if run is None:
            return
        if run.cost <= self._to_beat:
            run = trim(self._bench, run)
        near = not run.miss and run.cost <= (1 + _NEAR) * self._to_beat
        if near or run.rank < self._whole.rank:
            self._whole = run


def _outlook(run: Run) -> float:
    """Return about what a design costs once its small misses are mended."""
    return run.cost * (1 + 0.01 * run.miss)
