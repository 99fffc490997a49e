"""The network solved without and with a change of one link's state."""

from collections.abc import Hashable

import numpy as np

from hydro_opt.epanet.stepping import FAULT, NEEDED_EXTRA_TRIALS, TIME
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.operation import HOUR

# Where a solve takes longer than this, a like flip from the last few models stands in for it.
_SLOW_SOLVE = 2e-4
_MODELS_REMEMBERED = 6
_LIKE_TIMES = 3 * HOUR
# A flip that brings a margin under this many metres is too close a call to remember.
_CLOSE_MARGIN = -5.0


class Flips:
    """Solves flips. Two are alike if their station, full tanks and time of day are the same."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._station = {d: list(station) for station in evaluator.layout.stations for d in station}
        self._known: dict[Hashable, tuple[int, Floats]] = {}
        self._models = 0

    def solve(self, rows: Floats, decisions: Integers, states: Floats) -> Floats:
        """Return each row solved as it is, and solved with its decision in the other state."""
        evaluator, inflows = self._evaluator, self._evaluator.columns.inflows.start
        if evaluator.seconds_a_solve < _SLOW_SOLVE:
            return self._afresh(rows, decisions, states)
        self._models += 1
        oldest = self._models - _MODELS_REMEMBERED
        self._known = {key: known for key, known in self._known.items() if known[0] > oldest}
        keys = [self._key(*flip) for flip in zip(rows, decisions.tolist(), states, strict=True)]
        new = [number for number, key in enumerate(keys) if key not in self._known]
        solved = np.stack((rows, rows))
        for number, key in enumerate(keys):
            if key in self._known:
                solved[1, number, inflows:] += self._known[key][1]
        solved[:, new] = fresh = self._afresh(rows[new], decisions[new], states[new])
        plain = (fresh[..., FAULT] <= NEEDED_EXTRA_TRIALS) & (
            fresh[..., evaluator.columns.margins].min(-1) > _CLOSE_MARGIN
        )
        for place in np.flatnonzero(plain.all(0)).tolist():
            self._known[keys[new[place]]] = (
                self._models,
                (fresh[1, place] - fresh[0, place])[inflows:],
            )
        return solved

    def _key(self, row: Floats, decision: int, state: float) -> Hashable:
        columns, storage = self._evaluator.columns, self._evaluator.storage
        station = row[columns.states][self._station[decision]]
        shut = (row[columns.levels] >= storage.tops) | (row[columns.levels] <= storage.bottoms)
        return decision, state, row[TIME] // _LIKE_TIMES, station.tobytes(), shut.tobytes()

    def _afresh(self, rows: Floats, decisions: Integers, states: Floats) -> Floats:
        evaluator, given = (
            self._evaluator,
            slice(self._evaluator.columns.levels.start, self._evaluator.columns.states.stop),
        )
        asked = np.zeros((2, *rows.shape))
        asked[..., TIME] = evaluator.simulator.period_start(rows[:, TIME])
        asked[..., given] = rows[:, given]
        for decision in np.unique(decisions).tolist():
            part = asked[1, decisions == decision]
            evaluator.put(part, decision, states[decisions == decision])
            asked[1, decisions == decision] = part
        # Equal rows are solved once, and in order of time, so that each starts from like flows.
        flat = asked.reshape(-1, rows.shape[1])
        _, firsts, answers = np.unique(flat[:, : given.stop], True, True, axis=0)
        solved = evaluator.snapshots(flat[firsts])[answers].reshape(asked.shape)
        solved[..., TIME] = rows[:, TIME]
        return solved
