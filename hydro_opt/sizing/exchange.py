"""Descents among whole sizes: many pipes at once by an integer program, and then one by one."""

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.sizing.bench import Bench, Run
from hydro_opt.sizing.choices import Indices
from hydro_opt.sizing.opening import peak_flows
from hydro_opt.sizing.programs import in_shares, in_whole
from hydro_opt.sizing.relaxation import penalty_of
from hydro_opt.sizing.response import Linearisation, Response

_MOST_STEPS, _MOST_SETBACKS = 12, 4
# The moves left open to the integer program, beyond those that the linear one splits.
_CORE = 30
# A descent ends once its linear program cannot come within this share of the cost to beat.
_HOPE = 0.003


def exchange(
    bench: Bench, model: Linearisation, run: Run, random: np.random.Generator, to_beat: float
) -> Run | None:
    """Round a run's design, and move pipes up and down a size together while that pays.

    A step that misses the limits is mended from where it ends. Return the best run, if any.
    """
    best = run if (run.design == run.design.round()).all() else None
    failed, setbacks = [run.design] if best and run.miss else [], 0
    for _ in range(_MOST_STEPS):
        design = _step(bench, model, run, random, failed, to_beat)
        if design is None or (best and not best.miss and bench.choices.cost(design) >= best.cost):
            break
        run = bench.run(design)
        if run.miss:
            failed.append(design)
        if best is None or run.rank < best.rank:
            best = run
        elif (setbacks := setbacks + 1) == _MOST_SETBACKS:
            break
    return best


def trim(bench: Bench, run: Run, held: Indices | None = None) -> Run:
    """Make pipes cheaper while the limits hold: in batches, the likeliest first, down to one.

    `held` pipes wait until others have changed.
    """
    choices, stuck = bench.choices, np.zeros(len(run.design), dtype=bool)
    if held is not None:
        stuck[held] = True
    prices = choices.prices(np.arange(choices.top + 1.0))
    cheaper = np.array([_next_cheaper(prices, at) for at in range(len(prices))])
    batch, changed = max(1, len(stuck) // 50), False
    while not run.miss:
        targets, flows = cheaper[run.design.astype(int)], peak_flows(bench, run)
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
        trial = bench.run(design)
        if trial.miss:
            stuck[pipes[0]], batch = len(pipes) == 1, max(1, len(pipes) // 4)
        else:
            run, batch, changed = trial, 2 * batch, True
    return run


def _next_cheaper(prices: Floats, at: int) -> float:
    """Return the position of the dearest size that costs less than one, or else its own."""
    below = np.where(prices < prices[at], prices, -np.inf)
    return float(len(prices) - 1 - below[::-1].argmax() if np.isfinite(below).any() else at)


def _step(
    bench: Bench,
    model: Linearisation,
    run: Run,
    random: np.random.Generator,
    failed: list[Floats],
    to_beat: float,
) -> Floats | None:
    """Return the cheapest design within a size of the nearest whole one, by the linear model."""
    choices, nearest = bench.choices, run.design.round()
    pipes, targets = np.tile(np.arange(len(nearest)), 2), np.append(nearest - 1, nearest + 1)
    within = (targets >= 0) & (targets <= choices.top)
    pipes, targets = pipes[within], targets[within]
    response = _from_nearest(model, run, pipes, targets)
    costs = choices.lengths[pipes] * (choices.prices(targets) - choices.prices(nearest[pipes]))
    plan = in_shares(response, costs, pipes, penalty_of(run))
    if plan is None or choices.cost(nearest) + costs @ plan.shares > (1 + _HOPE) * to_beat:
        return None
    split = np.abs(plan.shares - 0.5) < 0.5 - 1e-6
    doubt = np.abs(plan.reduced_costs) * random.lognormal(0.0, 0.7, len(costs))
    core = np.argsort(np.where(split, -1.0, doubt), kind="stable")[: split.sum() + _CORE]
    taken = plan.shares > 0.5
    taken[core] = False
    core = core[~np.isin(pipes[core], pipes[taken])]
    design = nearest.copy()
    design[pipes[taken]] = targets[taken]
    rest = Response(response.slacks + response.effects @ taken, response.effects[:, core])
    barred = [
        (other[pipes[core]] == targets[core]) * 1.0
        for other in failed
        if np.array_equal(other, _moved(design, pipes[core], targets[core], other))
    ]
    shares = in_whole(
        rest, costs[core], pipes[core], penalty_of(run), plan.rows, barred, bench.seconds_left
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


def _from_nearest(model: Linearisation, run: Run, pipes: Indices, targets: Floats) -> Response:
    """Return the response to some moves once each split pipe has taken its nearest size."""
    nearest = run.design.round()
    split = np.flatnonzero(nearest != run.design)
    both = model.response(run, np.append(pipes, split), np.append(targets, nearest[split]), True)
    effects, rounding = both.effects[:, : len(pipes)], both.effects[:, len(pipes) :]
    own = np.isin(pipes, split)
    effects[:, own] -= rounding[:, np.searchsorted(split, pipes[own])]
    return Response(both.slacks + rounding.sum(axis=1), effects)
