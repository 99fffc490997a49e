"""Sampling EPANET for the start's program, around a guess that each solution improves."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hydro_opt.epanet.stepping import TIME
from hydro_opt.evaluation.encoding import CLOSED
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.evaluation.layout import Group
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.start.menu import Combination, Menu
from hydro_opt.scheduling.auto.start.program import Option, Sample, Shares
from hydro_opt.scheduling.refinement.responses import ResponseLayout

# The share of its range within which a tank counts as full, and may shut its inlet.
_NEARLY_FULL = 0.08


class Sampler:
    """Holds a reference row for the middle of each period: guessed levels and link states."""

    def __init__(self, evaluator: Evaluator, rows: Floats) -> None:
        """Take the first guess from the rows of any run, drawn halfway to the initial levels."""
        self._evaluator, self._menu = evaluator, Menu(evaluator)
        self._edges = _period_edges(evaluator)
        self._references = self._at_middles(rows)
        levels = self._references[:, evaluator.columns.levels]
        levels[:] = (levels + evaluator.origin[evaluator.columns.levels]) / 2
        for (
            identical_pumps
        ) in evaluator.layout.identical_pumps:  # the menu runs the first twins first
            states = self._references[:, evaluator.columns.states][:, identical_pumps]
            for decision, column in zip(identical_pumps, -np.sort(-states, axis=1).T, strict=True):
                evaluator.put(self._references, decision, column)
        self._may_shut = np.ones_like(levels, dtype=bool)

    def sample(self) -> Sample:
        """Sample every option around the references."""
        evaluator, references, levels = (
            self._evaluator,
            self._references,
            self._evaluator.columns.levels,
        )
        references[:, levels] = evaluator.storage.inside(references[:, levels], 0.01)
        found = [pair for period in range(len(references)) for pair in self._options_in(period)]
        return Sample(
            edges=self._edges,
            groups=self._menu.groups,
            options=[option for option, _ in found],
            references=evaluator.snapshots(references),
            rows=evaluator.snapshots(np.array([row for _, row in found])),
            slopes=ResponseLayout(evaluator).slopes(references),
        )

    def move_to(self, shares: Shares, rows: Floats) -> None:
        """Make a solution the next guess. Links with controls of their own do as in some rows."""
        storage, columns, references = (
            self._evaluator.storage,
            self._evaluator.columns,
            self._references,
        )
        before, after = shares.volumes[:-1], shares.volumes[1:]
        references[:, columns.levels] = storage.levels_at((before + after) / 2)
        self._may_shut = (
            storage.full - np.maximum(before, after) < _NEARLY_FULL * storage.capacities
        )
        references[:, columns.states] = self._at_middles(rows)[:, columns.states]
        for row, period in zip(references, shares.shares, strict=True):
            for group, mix in zip(shares.groups, period, strict=True):
                row[:] = self._with(row, group, max(mix, key=mix.__getitem__))

    def _at_middles(self, rows: Floats) -> Floats:
        middles = [(start + end) // 2 for start, end in pairwise(self._edges)]
        picked = rows[rows[:, TIME].searchsorted(middles, side="right") - 1]
        picked[:, TIME] = middles
        return picked

    def _with(self, row: Floats, group: Group, combination: Combination) -> Floats:
        row = row.copy()
        for decision, state in zip(group, combination, strict=True):
            self._evaluator.put(row, decision, state)
        return row

    def _options_in(self, period: int) -> Iterator[tuple[Option, Floats]]:
        evaluator, reference = self._evaluator, self._references[period]
        span = self._edges[period], self._edges[period + 1]
        for number, group in enumerate(self._menu.groups):
            barred = [
                n for n, link in enumerate(group) if not evaluator.switches[link].available(*span)
            ]
            current = tuple(reference[evaluator.columns.states][list(group)].tolist())
            for combination in self._menu.combinations(group, current):
                if all(combination[n] == CLOSED for n in barred):
                    row = self._with(reference, group, combination)
                    yield Option(period, number, combination), row
        for tank in np.flatnonzero(self._may_shut[period] & evaluator.storage.may_fill).tolist():
            row = reference.copy()
            row[evaluator.columns.levels.start + tank] = evaluator.storage.tops[tank] + 1.0
            yield Option(period, None, ()), row


def _period_edges(evaluator: Evaluator) -> list[int]:
    """Cut the horizon at changes of price and availability, and into periods of about an hour."""
    # Prices and demands change within the problem's own periods too.
    snap = replace(evaluator.switches[0], edges=()).snap
    cuts = {0, evaluator.duration, *map(snap, evaluator.prices.starts), *evaluator.problem.periods}
    cuts.update(edge for rules in evaluator.switches for span in rules.unavailable for edge in span)
    for start, end in pairwise(sorted(cuts)):
        parts = max(1, round((end - start) / HOUR))
        cuts.update(snap(start + (end - start) * part / parts) for part in range(1, parts))
    return sorted(cuts)
