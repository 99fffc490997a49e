"""The search for sizes, which runs in a worker.

The cheapest networks are nearly trees, and each way of routing the flows has an optimum of its own.
So the search tries other routes with split pipes, and rounds those that promise to beat the best.
"""

import itertools
import math
from contextlib import closing, suppress
from functools import partial

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import cross_section
from hydro_opt.sizing.descent import exchange, relax, trim
from hydro_opt.sizing.evaluator import (
    SizingEvaluation,
    SizingEvaluator,
    peak_flows,
)
from hydro_opt.sizing.sensitivity import SizeSensitivities
from hydro_opt.sizing.task import Ending, SizingTask
from hydro_opt.workers.deadline import BudgetExhausted
from hydro_opt.workers.worker import Channel

# If running every design takes no more solves than this, that is done.
_FEW_SOLVES = 10_000
# The search ends after this many rounds with no better design, and so many more for each pipe.
_MOST_IDLE, _IDLE_PER_PIPE = 20, 5
# A pipe with less than this share of its loop's resistance is taken to be in none.
_IN_A_LOOP = 1e-4
# A design within this share of the best cost is trimmed, and searched from.
_NEAR = 0.002
# Metres of slack that no tolerance of acceptance makes up.
_BEYOND_TOLERANCE = 0.02

# The range searched for the price of lost power, in powers of ten around a typical one.
_DECADES, _HALVINGS = 5.0, 10


def search(channel: Channel, task: SizingTask) -> Ending:
    """Send each better design, and return how the search ended."""
    with closing(SizingEvaluator(task, partial(channel.send, "design"))) as evaluator:
        with suppress(BudgetExhausted):
            largest = evaluator.run(task.choices.everywhere(task.choices.top))
            _existing_sizes(evaluator)
            if not _cheapest_sizes(evaluator).infeasibility:
                return "cheapest"
            designs = (task.choices.top + 1) ** len(largest.design)
            if designs <= max(1, _FEW_SOLVES // len(largest.times)):
                return _try_all(evaluator)
            SizingSearch(evaluator, largest).run()
            return "settled"
        return "out of budget"


def _try_all(evaluator: SizingEvaluator) -> Ending:
    """Run the designs in order of cost, up to the first that keeps the limits."""
    choices = evaluator.choices
    designs = np.array(list(itertools.product(range(choices.top + 1), repeat=len(choices.names))))
    certain = not evaluator.task.problem.network.options.pressure_driven
    for place in np.argsort(choices.prices(designs * 1.0) @ choices.lengths, kind="stable"):
        run = evaluator.run(designs[place] * 1.0)
        if not run.infeasibility:
            return "cheapest"
        certain &= run.converged and float(run.slacks.min(initial=0.0)) < -_BEYOND_TOLERANCE
    return "all fail" if certain else "settled"


class SizingSearch:
    """`_split` is the best design with split pipes, and `_whole` the whole one to go on from."""

    def __init__(self, evaluator: SizingEvaluator, largest: SizingEvaluation) -> None:
        self._evaluator, self._choices, self._model = (
            evaluator,
            evaluator.choices,
            SizeSensitivities(evaluator),
        )
        self._random = np.random.default_rng(evaluator.task.seed)
        self._largest = self._split = self._whole = largest
        self._count = len(largest.design)

    def run(self) -> None:
        """Search until better designs stop coming."""
        evaluator = self._evaluator
        self._start(spread=0.5 * (evaluator.task.seed[1] > 0))
        self._consider(trim(evaluator, evaluator.run(evaluator.best.design)))
        operators = itertools.cycle(
            (self._restart, self._reroute, self._perturb, self._reroute, self._widen)
        )
        idle = 0
        while idle < _MOST_IDLE + _IDLE_PER_PIPE * self._count:
            before = evaluator.best.rank
            next(operators)()
            idle = 0 if evaluator.best.rank < before else idle + 1

    @property
    def _cutoff(self) -> float:
        return math.inf if self._evaluator.best.infeasibility else self._evaluator.best.cost

    def _restart(self) -> None:
        """Begin anew, with the pipes' losses weighed at random."""
        self._start(spread=self._random.uniform(1.0, 3.0))

    def _start(self, spread: float) -> None:
        weights = self._random.lognormal(0.0, spread, self._count)
        self._descend(_economic_sizes(self._evaluator, self._largest, weights))

    def _reroute(self) -> None:
        """Narrow a pipe in a loop to the least, and let the others follow the diverted flows."""
        evaluator, choices, base = self._evaluator, self._choices, self._split
        looped = np.flatnonzero((self._model.shares(base) > _IN_A_LOOP) & (base.design > 0))
        if not len(looped):
            return
        flows = peak_flows(evaluator, base)
        odds = 1 / (1 + base.design[looped]) ** 2
        cut = self._random.choice(looped, p=odds / odds.sum())
        design, trickle = base.design.copy(), 0.01 * flows[cut] + 1e-9
        for _ in range(4):
            design[cut] = 0.0
            run = evaluator.run(design)
            growth = (peak_flows(evaluator, run) + trickle) / (flows + trickle)
            design = choices.positions(choices.diameters(base.design) * growth.clip(max=9) ** 0.5)
        self._descend(run)

    def _perturb(self) -> None:
        """Move a few pipes at random, and exchange from there."""
        design = self._whole.design.copy()
        pipes = self._random.integers(self._count, size=self._random.integers(1, 5))
        design[pipes] += self._random.choice((-2, -1, 1, 2), len(pipes))
        run = self._evaluator.run(design.clip(0, self._choices.top))
        self._consider(exchange(self._evaluator, self._model, run, self._random, self._cutoff))

    def _widen(self) -> None:
        """Widen a few pipes and trim the others, which needs no model to be right."""
        design = self._whole.design.copy()
        pipes = self._random.integers(self._count, size=self._random.integers(1, 4))
        design[pipes] = np.minimum(design[pipes] + 1, self._choices.top)
        self._consider(trim(self._evaluator, self._evaluator.run(design), pipes))

    def _descend(self, start: SizingEvaluation) -> None:
        evaluator = self._evaluator
        split = relax(evaluator, self._model, start, self._cutoff)
        if _repaired_cost(split) < _repaired_cost(self._split):
            self._split = split
        if split.cost < self._cutoff:
            found = exchange(evaluator, self._model, split, self._random, self._cutoff)
            if found is None or found.infeasibility:
                wider = evaluator.run(np.ceil(split.design))
                found = wider if found is None or wider.rank < found.rank else found
            self._consider(found)

    def _consider(self, run: SizingEvaluation | None) -> None:
        if run is None:
            return
        if run.cost <= self._cutoff:
            run = trim(self._evaluator, run)
        near = not run.infeasibility and run.cost <= (1 + _NEAR) * self._cutoff
        if near or run.rank < self._whole.rank:
            self._whole = run


def _repaired_cost(run: SizingEvaluation) -> float:
    """Return about what a design costs once its small misses are repaired."""
    return run.cost * (1 + 0.01 * run.infeasibility)


def _existing_sizes(evaluator: SizingEvaluator) -> SizingEvaluation:
    """Run the model's own diameters, each raised to a size of the catalogue."""
    choices = evaluator.choices
    own = choices.positions(np.array([pipe.diameter for pipe in choices.pipes]))
    return evaluator.run(np.ceil(own - 1e-6))


def _cheapest_sizes(evaluator: SizingEvaluator) -> SizingEvaluation:
    """Run the cheapest size everywhere."""
    prices = [size.cost for size in evaluator.choices.sizes]
    return evaluator.run(evaluator.choices.everywhere(prices.index(min(prices))))


def _economic_sizes(
    evaluator: SizingEvaluator, first: SizingEvaluation, weights: Floats
) -> SizingEvaluation:
    """Give each pipe the size with the least sum of its cost and the power that it loses.

    The price of that power is bisected to the lowest that keeps the limits, while the flows follow
    the sizes. `weights` multiply it pipe by pipe. Return the best run, which may miss the limits.
    """
    choices, best, last = evaluator.choices, first, first
    sizes = [choices.everywhere(at) for at in range(choices.top + 1)]
    costs = np.array([choices.lengths * choices.prices(size) for size in sizes])
    low, high, typical = -_DECADES, _DECADES, math.nan
    for _ in range(_HALVINGS):
        flows = peak_flows(evaluator, last)
        power = np.array([flows * choices.losses(size, flows) for size in sizes]) * weights
        if math.isnan(typical):
            typical = costs[choices.top // 2].sum() / max(power[choices.top // 2].sum(), 1e-12)
        middle = (low + high) / 2
        sums = (
            costs
            + typical * 10**middle * power
            + np.where(_too_fast(evaluator, flows), np.inf, 0.0)
        )
        run = evaluator.run(sums.argmin(axis=0).astype(float))
        low, high = (low, middle) if run.infeasibility <= first.infeasibility else (middle, high)
        if run.rank < best.rank or (best is first and run.infeasibility <= first.infeasibility):
            best = run
        last = run if run.converged else last
    return best


def _too_fast(evaluator: SizingEvaluator, flows: Floats) -> Floats:
    """Mark, size by pipe, where these flows would pass a limit. The largest is never marked."""
    choices, limits = evaluator.choices, evaluator.task.problem.max_velocity
    most = np.array([limits.get(name, math.inf) for name in choices.names])
    sections = np.array([cross_section(size.diameter) for size in choices.sizes])
    sections[sections.argmax()] = math.inf
    return np.asarray(flows > sections[:, None] * most)
