"""Descents from a design: with split pipes, among whole sizes, and one pipe at a time.

The first two choose, again and again, the cheapest moves that keep a linear response's limits:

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
from hydro_opt.sizing.evaluator import (
    HYDRAULIC_FAILURE,
    SizingEvaluation,
    SizingEvaluator,
    peak_flows,
)
from hydro_opt.sizing.sensitivity import LinearResponse, SizeSensitivities
from hydro_opt.sizing.task import Indices

_MOST_RELAXED_STEPS = 40
# It ends once a step promises less than this share of the cost.
_CONVERGED = 1e-4
# This share of the time that is left stays for rounding.
_TIME_TO_KEEP = 0.45
_SNAP = 0.01
# A step is taken back if it adds more than this many metres to the miss of the worst limit.
_SETBACK = 30.0

_MOST_EXCHANGES, _MOST_SETBACKS = 12, 4
# The moves left open to the integer program, beyond those that the linear one splits.
_CORE = 30
# A descent ends once its linear program cannot come within this share of the cost to beat.
_MOST_GAP = 0.003

_MOST_ROUNDS, _NEW_ROWS = 12, 40
# A limit with less than these metres of slack is there from the start.
_TIGHT = 0.1
# Metres: effects too small to keep, a miss too small to repair, and the most that is taken as real.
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


def _penalty_of(run: SizingEvaluation) -> float:
    """Return what a metre of missed limit counts for: far more than it can save."""
    return run.cost + 1.0


def relax(
    evaluator: SizingEvaluator,
    model: SizeSensitivities,
    run: SizingEvaluation,
    cutoff: float = np.inf,
) -> SizingEvaluation:
    """Descend with split pipes to a local optimum, or until the `cutoff` is out of reach.

    Each pipe moves at most to the next size, and half as far as before once it turns back.
    """
    choices = evaluator.choices
    trust_radius, last = choices.everywhere(1), choices.everywhere(0)
    reserve = _TIME_TO_KEEP * evaluator.seconds_left
    for _ in range(_MOST_RELAXED_STEPS):
        if evaluator.seconds_left < reserve:
            break
        design = run.design
        lower = np.maximum(design - trust_radius, np.ceil(design) - 1).clip(0, choices.top)
        upper = np.minimum(design + trust_radius, np.floor(design) + 1).clip(0, choices.top)
        pipes, targets = np.tile(np.arange(len(design)), 2), np.append(lower, upper)
        moving = targets != design[pipes]
        pipes, targets = pipes[moving], targets[moving]
        costs = choices.lengths[pipes] * (choices.prices(targets) - choices.prices(design[pipes]))
        moves = _in_shares(
            model.response(run, pipes, targets, False), costs, pipes, _penalty_of(run)
        )
        if moves is None:
            break
        step = np.zeros(len(design))
        np.add.at(step, pipes, moves.shares * (targets - design[pipes]))
        gain = abs(moves.objective)
        if gain < _CONVERGED * run.cost or not step.any() or run.cost - 5 * gain > cutoff:
            break
        trust_radius = np.where(
            step * last < 0, np.minimum(trust_radius, np.abs(step)) / 2, trust_radius * 1.2
        )
        moved = evaluator.run(_snapped(design + step))
        if (
            moved.infeasibility >= HYDRAULIC_FAILURE > run.infeasibility
            or _worst(moved) > _worst(run) + _SETBACK
        ):
            trust_radius = np.minimum(trust_radius, 1.0) / 3
        else:
            run, last = moved, step
        trust_radius = trust_radius.clip(2 * _SNAP, 1.0)
    return run


def _worst(run: SizingEvaluation) -> float:
    return float(-run.slacks.min(initial=0.0))


def _snapped(design: Floats) -> Floats:
    return np.where(np.abs(design - design.round()) < _SNAP / 10, design.round(), design)


def exchange(
    evaluator: SizingEvaluator,
    model: SizeSensitivities,
    run: SizingEvaluation,
    random: np.random.Generator,
    cutoff: float,
) -> SizingEvaluation | None:
    """Round a run's design, and move pipes up and down a size together while that pays.

    A step that misses the limits is repaired from where it ends. Return the best run, if any.
    """
    best = run if (run.design == run.design.round()).all() else None
    failed, setbacks = [run.design] if best and run.infeasibility else [], 0
    for _ in range(_MOST_EXCHANGES):
        design = _step(evaluator, model, run, random, failed, cutoff)
        if design is None or (
            best and not best.infeasibility and evaluator.choices.cost(design) >= best.cost
        ):
            break
        run = evaluator.run(design)
        if run.infeasibility:
            failed.append(design)
        if best is None or run.rank < best.rank:
            best = run
        elif (setbacks := setbacks + 1) == _MOST_SETBACKS:
            break
    return best


def trim(
    evaluator: SizingEvaluator, run: SizingEvaluation, held: Indices | None = None
) -> SizingEvaluation:
    """Make pipes cheaper while the limits hold: in batches, the likeliest first, down to one.

    `held` pipes wait until others have changed.
    """
    choices, stuck = evaluator.choices, np.zeros(len(run.design), dtype=bool)
    if held is not None:
        stuck[held] = True
    prices = choices.prices(np.arange(choices.top + 1.0))
    cheaper = np.array([_next_cheaper(prices, at) for at in range(len(prices))])
    batch, changed = max(1, len(stuck) // 50), False
    while not run.infeasibility:
        targets, flows = cheaper[run.design.astype(int)], peak_flows(evaluator, run)
        pipes = np.flatnonzero((targets != run.design) & ~stuck)
        if not len(pipes):
            if not changed:
                break
            stuck[:], changed = False, False
            continue
        added = np.abs(choices.losses(targets, flows) - choices.losses(run.design, flows))
        saved = choices.lengths * (choices.prices(run.design) - choices.prices(targets))
        pipes = pipes[np.argsort((added * flows)[pipes] / saved[pipes], kind="stable")][:batch]
        design = run.design.copy()
        design[pipes] = targets[pipes]
        moved = evaluator.run(design)
        if moved.infeasibility:
            stuck[pipes[0]], batch = len(pipes) == 1, max(1, len(pipes) // 4)
        else:
            run, batch, changed = moved, 2 * batch, True
    return run


def _next_cheaper(prices: Floats, at: int) -> float:
    """Return the position of the dearest size that costs less than one, or else its own."""
    below = np.where(prices < prices[at], prices, -np.inf)
    return float(len(prices) - 1 - below[::-1].argmax() if np.isfinite(below).any() else at)


def _step(
    evaluator: SizingEvaluator,
    model: SizeSensitivities,
    run: SizingEvaluation,
    random: np.random.Generator,
    failed: list[Floats],
    cutoff: float,
) -> Floats | None:
    """Return the cheapest design within a size of the nearest whole one, by the linear model."""
    choices, nearest = evaluator.choices, run.design.round()
    pipes, targets = np.tile(np.arange(len(nearest)), 2), np.append(nearest - 1, nearest + 1)
    within = (targets >= 0) & (targets <= choices.top)
    pipes, targets = pipes[within], targets[within]
    response = _from_nearest(model, run, pipes, targets)
    costs = choices.lengths[pipes] * (choices.prices(targets) - choices.prices(nearest[pipes]))
    moves = _in_shares(response, costs, pipes, _penalty_of(run))
    if moves is None or choices.cost(nearest) + costs @ moves.shares > (1 + _MOST_GAP) * cutoff:
        return None
    split = np.abs(moves.shares - 0.5) < 0.5 - 1e-6
    doubt = np.abs(moves.reduced_costs) * random.lognormal(0.0, 0.7, len(costs))
    core = np.argsort(np.where(split, -1.0, doubt), kind="stable")[: split.sum() + _CORE]
    taken = moves.shares > 0.5
    taken[core] = False
    core = core[~np.isin(pipes[core], pipes[taken])]
    design = nearest.copy()
    design[pipes[taken]] = targets[taken]
    rest = LinearResponse(response.slacks + response.effects @ taken, response.effects[:, core])
    barred = [
        (other[pipes[core]] == targets[core]) * 1.0
        for other in failed
        if np.array_equal(other, _moved(design, pipes[core], targets[core], other))
    ]
    shares = _in_whole(
        rest, costs[core], pipes[core], _penalty_of(run), moves.rows, barred, evaluator.seconds_left
    )
    if shares is None:
        return None
    design[pipes[core][shares > 0]] = targets[core][shares > 0]
    return design


def _moved(design: Floats, pipes: Indices, targets: Floats, towards: Floats) -> Floats:
    """Return a design with those of some moves that lead to another."""
    design, leading = design.copy(), towards[pipes] == targets
    design[pipes[leading]] = targets[leading]
    return design


def _from_nearest(
    model: SizeSensitivities, run: SizingEvaluation, pipes: Indices, targets: Floats
) -> LinearResponse:
    """Return the response to some moves once each split pipe has taken its nearest size."""
    nearest = run.design.round()
    split = np.flatnonzero(nearest != run.design)
    both = model.response(run, np.append(pipes, split), np.append(targets, nearest[split]), True)
    effects, rounding = both.effects[:, : len(pipes)], both.effects[:, len(pipes) :]
    own = np.isin(pipes, split)
    effects[:, own] -= rounding[:, np.searchsorted(split, pipes[own])]
    return LinearResponse(both.slacks + rounding.sum(axis=1), effects)


@dataclass(frozen=True)
class MoveShares:
    """The share taken of each move, its reduced cost, and the rows of the limits that were used."""

    shares: Floats
    objective: float
    reduced_costs: Floats
    rows: Indices


class _MoveProgram(LinearProgram):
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

    def add_limits(self, response: LinearResponse, rows: Indices, penalty: float) -> None:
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


def _in_shares(
    response: LinearResponse, costs: Floats, pipes: Indices, penalty: float
) -> MoveShares | None:
    """Solve the linear program. A pipe has at most two moves."""
    program, tight = _MoveProgram(costs, pipes), _missed(response.slacks - _TIGHT, pipes[:0])
    solution, rows = _solve(program, response, tight, penalty)
    if solution is None:
        return None
    count = len(program.pairs)
    reduced = costs - solution.duals[count:] @ response.effects[rows].clip(-_HUGE, _HUGE)
    np.subtract.at(reduced, program.pairs, solution.duals[:count, None])
    return MoveShares(solution.values[program.moves], solution.objective, reduced, rows)


def _in_whole(
    response: LinearResponse,
    costs: Floats,
    pipes: Indices,
    penalty: float,
    rows: Indices,
    barred: list[Floats],
    seconds: float,
) -> Floats | None:
    """Take each move whole or not at all, beginning with some `rows`, and in no `barred` way."""
    program = _MoveProgram(costs, pipes, seconds)
    for shares in barred:
        program.add_rows(program.moves, 1 - 2 * shares, 1 - shares.sum(), np.inf)
    solution, _ = _solve(program, response, rows, penalty)
    return None if solution is None else solution.values[program.moves].round()


def _solve(
    program: _MoveProgram, response: LinearResponse, first: Indices, penalty: float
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
