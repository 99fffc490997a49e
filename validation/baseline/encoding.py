"""A schedule as genes between 0 and 1: each link's first state, and its switch times."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hydro_opt.problem.policies.schedule import Run, Schedule, join_spans
from hydro_opt.problem.problem import Problem

Genes = NDArray[np.float64]

_RUNS_WITHOUT_LIMIT = 4


class SwitchTimes:
    """Two switch times for each start that a link is allowed, so that no schedule has too many.

    Switches that meet on the grid cancel, which gives fewer starts. The benchmarks have no
    shortest runs, outages or ranges of speed, and neither has this encoding.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        starts = [decision.max_starts or _RUNS_WITHOUT_LIMIT for decision in problem.decisions]
        edges = np.cumsum([0, *(1 + 2 * count for count in starts)]).tolist()
        self._places = [(first, slice(first + 1, end)) for first, end in pairwise(edges)]
        self.length: int = edges[-1]
        self.most_timers = (1 + 2 * max(starts)) * len(problem.scheduled_links)

    def in_order(self, population: Genes) -> Genes:
        """Sort each link's times, so that crossover mixes genes that mean the same."""
        ordered = population.copy()
        for _, times in self._places:
            ordered[:, times].sort(axis=1)
        return ordered

    def always_on(self) -> Genes:
        """Return the genes of every link open throughout."""
        return np.ones(self.length)

    def schedule(self, genes: Genes) -> Schedule:
        """Return the schedule of some genes that are in order, bypasses included."""
        problem = self._problem
        grid, duration = problem.switch_every, problem.duration
        seconds = np.minimum(np.rint(genes * duration / grid) * grid, duration).astype(int).tolist()
        runs = []
        for decision, (first, times) in zip(problem.decisions, self._places, strict=True):
            edges = [0, *seconds[times], duration] if genes[first] >= 0.5 else seconds[times]
            spans = [
                span for span in zip(edges[::2], edges[1::2], strict=True) if span[0] < span[1]
            ]
            runs += [Run(decision.link, *span, decision.setting) for span in join_spans(spans)]
        links = tuple(decision.link for decision in problem.decisions)
        return problem.with_bypasses(Schedule(links, tuple(runs)))
