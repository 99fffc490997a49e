"""Choosing the cheapest moves that keep a linear response's limits, in shares or whole.

    minimise    sum of cost[m] x[m] + penalty * sum of miss[r]
    subject to  slack[r] + sum of effect[r, m] x[m] + miss[r] >= 0      for each limit r
                the x[m] of one pipe add up to at most 1

Few limits bind, so they are added as they are missed.
"""

from dataclasses import dataclass

import highspy
import numpy as np

from hydro_opt.formulations.linear import LinearProgram, LinearSolution
from hydro_opt.network.arrays import Floats
from hydro_opt.sizing.choices import Indices
from hydro_opt.sizing.response import Response

_MOST_ROUNDS, _NEW_ROWS = 12, 40
# A limit with less than these metres of slack is there from the start.
_TIGHT = 0.1
# Metres: effects too small to keep, a miss too small to mend, and the most that is taken as real.
_NO_EFFECT, _NO_MISS, _HUGE = 1e-5, 1e-4, 1e4
# These programs are small and many, so plain branching pays better than HiGHS's heuristics.
_QUICK = {
    "mip_max_nodes": 500,
    "mip_rel_gap": 0.0,
    "mip_pscost_minreliable": 0,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_detect_symmetry": False,
    **{
        f"mip_heuristic_run_{name}": False
        for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
    },
}


@dataclass(frozen=True)
class Plan:
    """The share taken of each move, its reduced cost, and the rows of the limits that were used."""

    shares: Floats
    objective: float
    reduced_costs: Floats
    rows: Indices


class _Program(LinearProgram):
    """Moves and their limits. With `seconds` the moves are whole, and the search is cut short."""

    def __init__(self, costs: Floats, pipes: Indices, seconds: float | None = None) -> None:
        super().__init__(presolve=seconds is not None)
        self.moves = self.add_columns(costs, 0.0, 1.0)
        order = np.argsort(pipes, kind="stable")
        pairs = np.column_stack([order[:-1], order[1:]])[pipes[order[:-1]] == pipes[order[1:]]]
        self.pairs = pairs
        self.add_rows(pairs, 1.0, -np.inf, 1.0)
        self._whole = seconds is not None
        if seconds is not None:
            kinds = np.full(len(costs), highspy.HighsVarType.kInteger)
            self._highs.changeColsIntegrality(len(costs), self.moves.astype(np.int32), kinds)
            for option, value in {**_QUICK, "time_limit": max(seconds, 0.01)}.items():
                self._highs.setOptionValue(option, value)

    def add_limits(self, response: Response, rows: Indices, penalty: float) -> None:
        misses = self.add_columns(np.full(len(rows), penalty), 0.0, np.inf)
        effects = response.effects[rows].clip(-_HUGE, _HUGE)
        effects[np.abs(effects) < _NO_EFFECT] = 0.0
        columns = np.column_stack([np.tile(self.moves, (len(rows), 1)), misses])
        weights = np.column_stack([effects, np.ones(len(rows))])
        self.add_rows(columns, weights, -response.slacks[rows].clip(-_HUGE, _HUGE), np.inf)

    def solve(self) -> LinearSolution | None:
        solution = super().solve()
        found = self._highs.getSolution()
        if solution is None and self._whole and found.value_valid:
            return LinearSolution(
                self._highs.getObjectiveValue(), np.array(found.col_value), np.empty(0)
            )
        return solution


def in_shares(response: Response, costs: Floats, pipes: Indices, penalty: float) -> Plan | None:
    """Solve the linear program. A pipe has at most two moves."""
    program, tight = _Program(costs, pipes), _missed(response.slacks - _TIGHT, pipes[:0])
    solution, rows = _solve(program, response, tight, penalty)
    if solution is None:
        return None
    count = len(program.pairs)
    reduced = costs - solution.duals[count:] @ response.effects[rows].clip(-_HUGE, _HUGE)
    np.subtract.at(reduced, program.pairs, solution.duals[:count, None])
    return Plan(solution.values[program.moves], solution.objective, reduced, rows)


def in_whole(
    response: Response,
    costs: Floats,
    pipes: Indices,
    penalty: float,
    rows: Indices,
    barred: list[Floats],
    seconds: float,
) -> Floats | None:
    """Take each move whole or not at all, beginning with some `rows`, and in no `barred` way."""
    program = _Program(costs, pipes, seconds)
    for shares in barred:
        program.add_rows(program.moves, 1 - 2 * shares, 1 - shares.sum(), np.inf)
    solution, _ = _solve(program, response, rows, penalty)
    return None if solution is None else solution.values[program.moves].round()


def _solve(
    program: _Program, response: Response, first: Indices, penalty: float
) -> tuple[LinearSolution | None, Indices]:
    rows, new, solution = first[:0], first, None
    for _ in range(_MOST_ROUNDS):
        program.add_limits(response, new, penalty)
        rows, solution = np.append(rows, new), program.solve()
        if solution is None:
            break
        new = _missed(response.slacks + response.effects @ solution.values[program.moves], rows)
        if not len(new):
            break
    return solution, rows


def _missed(slacks: Floats, known: Indices) -> Indices:
    missed = np.setdiff1d(np.flatnonzero(slacks < -_NO_MISS), known)
    return missed[np.argsort(slacks[missed], kind="stable")[: max(_NEW_ROWS, len(known))]]
