"""The cheapest design with split pipes, by a sequence of linear programs around EPANET's runs."""

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.sizing.bench import BROKEN, Bench, Run
from hydro_opt.sizing.programs import in_shares
from hydro_opt.sizing.response import Linearisation

_MOST_STEPS = 40
# It ends once a step promises less than this share of the cost.
_SETTLED = 1e-4
# This share of the time that is left stays for rounding.
_TIME_TO_KEEP = 0.45
_SNAP = 0.01
# A step is taken back if it adds more than this many metres to the miss of the worst limit.
_SETBACK = 30.0


def penalty_of(run: Run) -> float:
    """Return what a metre of missed limit counts for: far more than it can save."""
    return run.cost + 1.0


def relax(bench: Bench, model: Linearisation, run: Run, to_beat: float = np.inf) -> Run:
    """Descend to a local optimum, or until the steps are too small to reach the cost `to_beat`.

    Each pipe moves at most to the next size, and half as far as before once it turns back.
    """
    choices = bench.choices
    reach, last = choices.everywhere(1), choices.everywhere(0)
    reserve = _TIME_TO_KEEP * bench.seconds_left
    for _ in range(_MOST_STEPS):
        if bench.seconds_left < reserve:
            break
        design = run.design
        lower = np.maximum(design - reach, np.ceil(design) - 1).clip(0, choices.top)
        upper = np.minimum(design + reach, np.floor(design) + 1).clip(0, choices.top)
        pipes, targets = np.tile(np.arange(len(design)), 2), np.append(lower, upper)
        moving = targets != design[pipes]
        pipes, targets = pipes[moving], targets[moving]
        costs = choices.lengths[pipes] * (choices.prices(targets) - choices.prices(design[pipes]))
        plan = in_shares(model.response(run, pipes, targets, False), costs, pipes, penalty_of(run))
        if plan is None:
            break
        step = np.zeros(len(design))
        np.add.at(step, pipes, plan.shares * (targets - design[pipes]))
        gain = abs(plan.objective)
        if gain < _SETTLED * run.cost or not step.any() or run.cost - 5 * gain > to_beat:
            break
        reach = np.where(step * last < 0, np.minimum(reach, np.abs(step)) / 2, reach * 1.2)
        trial = bench.run(_snapped(design + step))
        if trial.miss >= BROKEN > run.miss or _worst(trial) > _worst(run) + _SETBACK:
            reach = np.minimum(reach, 1.0) / 3
        else:
            run, last = trial, step
        reach = reach.clip(2 * _SNAP, 1.0)
    return run


def _worst(run: Run) -> float:
    return float(-run.slacks.min(initial=0.0))


def _snapped(design: Floats) -> Floats:
    return np.where(np.abs(design - design.round()) < _SNAP / 10, design.round(), design)
