"""Rounding a step's moves to whole numbers, against the same linear model."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from hydro_opt.network.arrays import Floats

# Rounding minds the limits this many times more than the search does.
_ROUNDING_CARE = 8.0
_MOST_ROUNDING_LEVERS = 48


class Program(Protocol):
    """`room + effects @ moves` is priced below 0, and `gaps @ moves` is at least `least_gaps`.

    The `timed` moves are rounded. Those `held` stay as rounded, and no unused `fresh` one is begun.
    """

    costs: Floats
    lower: Floats
    upper: Floats
    slack: Floats
    effects: Floats
    prices: Floats
    gaps: Floats
    least_gaps: Floats
    timed: NDArray[np.bool_]
    held: NDArray[np.bool_]
    fresh: NDArray[np.bool_]


def rounded(step: Program, moves: Floats) -> Floats:
    """Round times to the grid, then mend the harm with single and paired moves of one unit."""
    loose = np.where(step.timed, np.abs(moves - np.round(moves)), 0.0)
    moves = np.where(step.timed, np.round(moves), moves)
    free = step.timed & ~step.held & (step.upper >= 1)
    free &= ~step.fresh | (moves > 0)
    order = np.argsort(-loose, kind="stable")
    chosen = order[free[order]][:_MOST_ROUNDING_LEVERS]
    if not len(chosen):
        return moves
    effects = np.vstack((step.effects, step.gaps))
    slack = np.concatenate((step.slack, -step.least_gaps)) + effects @ moves
    prices = np.append(_ROUNDING_CARE * step.prices, np.full(len(step.gaps), 1e12))
    near = slack < 3 * np.abs(effects[:, chosen]).max(1, initial=0.0)
    slack, prices = slack[near] + 1e-9, prices[near]
    signs = np.repeat([0.0, 1.0, -1.0], [1, len(chosen), len(chosen)])
    which = np.concatenate(([0], chosen, chosen)).astype(np.int64)
    shifts, costs = (effects[near][:, which] * signs).T, step.costs[which] * signs
    for _ in range(2 * len(chosen)):
        after = moves[which] + signs
        open_ = np.flatnonzero(
            (signs == 0) | (step.lower[which] <= after) & (after <= step.upper[which])
        )
        once = slack + shifts[open_]
        merits = costs[open_] + np.maximum(0.0, -once) @ prices
        picks = [int(merits.argmin())]
        if merits[picks[0]] >= merits[0] - 1e-9:
            twice = np.maximum(0.0, -once[:, None] - shifts[open_]) @ prices
            twice += costs[open_][:, None] + costs[open_]
            np.fill_diagonal(twice, np.inf)
            picks = list(divmod(int(twice.argmin()), len(open_)))
            if twice[picks[0], picks[1]] >= merits[0] - 1e-9:
                break
        for pick in open_[picks]:
            moves[which[pick]] += signs[pick]
            slack = slack + shifts[pick]
    return moves
