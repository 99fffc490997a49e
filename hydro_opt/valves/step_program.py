"""The linear programs of many states, side by side in one solve.

    minimise  c'd + PENALTY s    subject to    slack + A d + s >= 0,    low <= d <= high

A state has a few unknowns d and thousands of limits, so only those are added that turn out to bind.
"""

import numpy as np

from hydro_opt.formulations.linear import LinearProgram
from hydro_opt.network.arrays import Floats

# Metres of average zone pressure that it is worth to miss the limits by one metre less.
PENALTY = 200.0
_MOST_ROUNDS = 40
_NOISE = 1e-6
# HiGHS refuses numbers that are far larger.
_LARGEST = 1e9


def best_moves(costs: Floats, limits: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return d, and by how much it misses the limits. Arrays are by state and then by unknown.

    `limits` are by limit and by state: the slack, and then its change with each unknown.
    """
    states, count = costs.shape
    by_state = np.ascontiguousarray(limits.swapaxes(0, 1))
    program, every = LinearProgram(presolve=False), np.arange(states)
    columns = np.column_stack(
        [
            program.add_columns(costs, low, high),
            program.add_columns(np.full(states, PENALTY), 0.0, np.inf),
        ]
    )
    moves, allowed = np.zeros((states, count)), np.zeros(states)
    # To begin with, the first limit that each unknown meets as it grows.
    falls = by_state[:, :, 1:] / (by_state[:, :, :1].clip(0) + 1e-3)
    pairs = np.unique(every[:, None] * len(limits) + falls.argmin(axis=1))
    state, limit = np.divmod(pairs, len(limits))
    for _ in range(_MOST_ROUNDS):
        rows = by_state[state, limit].clip(-_LARGEST, _LARGEST)
        weights = np.column_stack([rows[:, 1:], np.ones(len(rows))])
        program.add_rows(columns[state], weights, -rows[:, 0], np.inf)
        if solution := program.solve():
            moves, allowed = solution.values[columns[:, :-1]], solution.values[columns[:, -1]]
        slacks = (by_state @ np.column_stack([np.ones(states), moves])[:, :, None])[:, :, 0]
        tightest = slacks.argmin(axis=1)
        missed = -slacks[every, tightest]
        new = ~np.isin(every * len(limits) + tightest, pairs)
        state = np.flatnonzero(new & (missed > allowed + _NOISE))
        if solution is None or not state.size:
            break
        limit = tightest[state]
        pairs = np.append(pairs, state * len(limits) + limit)
    return moves, missed.clip(0)
