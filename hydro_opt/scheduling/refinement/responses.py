"""The network's responses, sampled from EPANET, from which the linear models are built."""

from collections.abc import Hashable

import numpy as np

from hydro_opt.epanet.stepping import FAULT, NEEDED_EXTRA_TRIALS, TIME
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.operation import HOUR

# Margins beyond this many metres, such as a cut-off junction's, say nothing about slopes.
_LARGEST_MARGIN = 200.0
# Where a solve takes longer than this, a like pair from the last few models stands in for it.
_SLOW_SOLVE = 2e-4
_MODELS_REMEMBERED = 6
_LIKE_TIMES = 3 * HOUR
# A pair that brings a margin under this many metres is always solved afresh.
_CLOSE_MARGIN = -5.0


class ResponseLayout:
    """Where each quantity stands in a response.

    First come those that add up over time, `totals` in all: the tanks' inflows, the cost a second,
    and the draws on sources with cumulative limits. Margins and loads follow.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        tanks = evaluator.storage.count
        zones = evaluator.columns.margins.stop - evaluator.columns.margins.start
        self._evaluator = evaluator
        self.inflows = slice(0, tanks)
        self.cost = tanks
        self.totals = tanks + 1 + len(evaluator.cumulative.columns)
        self.draws = slice(tanks + 1, self.totals)
        self.margins = slice(self.totals, self.totals + zones)
        self.loads = slice(self.margins.stop, self.margins.stop + len(evaluator.prices.caps))

    def of(self, rows: Floats) -> Floats:
        """Return the response in each row."""
        evaluator, columns = self._evaluator, self._evaluator.columns
        margins = rows[..., columns.margins].clip(-_LARGEST_MARGIN, _LARGEST_MARGIN)
        costs = evaluator.prices.cost_rates(rows[..., TIME], rows[..., columns.power])
        costs += rows[..., columns.flows] @ evaluator.flows.prices
        totals = (
            rows[..., columns.inflows],
            costs[..., None],
            rows[..., evaluator.cumulative.columns],
        )
        return np.concatenate((*totals, margins, evaluator.loads(rows)), -1)

    def slopes(self, rows: Floats) -> Floats:
        """Return how each row's response changes with a m3 more in each tank (the last axis)."""
        evaluator, levels = self._evaluator, self._evaluator.columns.levels
        count = evaluator.storage.count
        increments = np.minimum(0.2, 0.05 * (evaluator.storage.tops - evaluator.storage.bottoms))
        starts = np.repeat(rows[:, None], count + 1, axis=1)
        middles = starts[..., levels].clip(
            evaluator.storage.bottoms + 0.6 * increments, evaluator.storage.tops - 0.6 * increments
        )
        # A secant, not a tangent: between tanks at nearly one head, flow follows a square root.
        signs = np.where(
            middles[:, 0] > (evaluator.storage.bottoms + evaluator.storage.tops) / 2, -1.0, 1.0
        )
        middles[:, 1:] += np.eye(count) * (signs * increments)[:, None]
        starts[..., levels] = middles
        solved = evaluator.snapshots(starts.reshape(-1, starts.shape[-1])).reshape(starts.shape)
        volumes = solved[..., evaluator.columns.volumes]
        added = np.diagonal(volumes[:, 1:] - volumes[:, :1], axis1=1, axis2=2)
        responses = self.of(solved)
        converged = solved[..., FAULT] <= NEEDED_EXTRA_TRIALS
        converged &= solved[..., evaluator.columns.margins].min(-1) > -_LARGEST_MARGIN
        usable = converged[:, 1:] & converged[:, :1] & (added != 0)
        scale = np.divide(1.0, added, out=np.zeros_like(added), where=usable)
        slopes: Floats = (responses[:, 1:] - responses[:, :1]) * scale[..., None]
        return slopes.transpose(0, 2, 1)


def damped(slopes: Floats, steps: Floats) -> Floats:
    """Return each step's change in volumes for a m3 more in each tank at its start.

    A tank that its neighbours would level out within the step is taken to level out, and no more.
    """
    count = slopes.shape[-1]
    changes = slopes[:, :count] * steps[:, None, None]
    speeds = np.abs(np.diagonal(changes, axis1=1, axis2=2))
    scaled: Floats = changes / np.maximum(1.0, speeds)[:, None]
    return scaled


class PairedSnapshots:
    """Solves the network without and with a change of one link's state.

    Two such pairs are alike if their station, full tanks and time of day are the same.
    """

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
        keys = [self._key(*pair) for pair in zip(rows, decisions.tolist(), states, strict=True)]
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
