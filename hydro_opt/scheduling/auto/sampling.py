"""Responses of the network, sampled from EPANET, from which the linear models are built."""

import numpy as np

from hydro_opt.epanet.stepping import FAULT, NEEDED_EXTRA_TRIALS, TIME
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats

# Margins beyond this many metres, such as a cut-off junction's, say nothing about slopes.
_TELLING_MARGIN = 200.0


class Responses:
    """Where each quantity stands in a response.

    First come those that add up over time, `totals` in all: the tanks' inflows, the cost a second,
    and the draws on sources with quotas. Margins and loads follow.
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
        margins = rows[..., columns.margins].clip(-_TELLING_MARGIN, _TELLING_MARGIN)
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
        nudges = np.minimum(0.2, 0.05 * (evaluator.storage.tops - evaluator.storage.bottoms))
        starts = np.repeat(rows[:, None], count + 1, axis=1)
        middles = starts[..., levels].clip(
            evaluator.storage.bottoms + 0.6 * nudges, evaluator.storage.tops - 0.6 * nudges
        )
        # A secant, not a tangent: between tanks at nearly one head, flow follows a square root.
        signs = np.where(
            middles[:, 0] > (evaluator.storage.bottoms + evaluator.storage.tops) / 2, -1.0, 1.0
        )
        middles[:, 1:] += np.eye(count) * (signs * nudges)[:, None]
        starts[..., levels] = middles
        solved = evaluator.snapshots(starts.reshape(-1, starts.shape[-1])).reshape(starts.shape)
        volumes = solved[..., evaluator.columns.volumes]
        added = np.diagonal(volumes[:, 1:] - volumes[:, :1], axis1=1, axis2=2)
        responses = self.of(solved)
        sound = solved[..., FAULT] <= NEEDED_EXTRA_TRIALS
        sound &= solved[..., evaluator.columns.margins].min(-1) > -_TELLING_MARGIN
        usable = sound[:, 1:] & sound[:, :1] & (added != 0)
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
