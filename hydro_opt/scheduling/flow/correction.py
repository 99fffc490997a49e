"""Correcting a plan: the flow is sampled again around EPANET's run of it, and solved nearby."""

from dataclasses import replace
from itertools import islice

import numpy as np

from hydro_opt.formulations.zone_flow.solving import Integers
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.flow.laboratory import Trial
from hydro_opt.scheduling.flow.placement import joined, laid_out, with_a_run_joined
from hydro_opt.scheduling.flow.vicinity import Reach, vicinity
from hydro_opt.scheduling.flow.workshop import Workshop

_USUAL_REACH = HOUR // 2
_MOST_ROUNDS, _JOINS_TRIED = 25, 6
# Trials are compared at this share of the model's penalty, so that a small miss is no setback.
_LENIENCE = 0.1
# Shares of the cost: a round that gains less shortens the reach, and one that gains more widens it.
_SMALL_GAIN, _LARGE_GAIN = 1e-3, 1e-2
_OVERSHOOTS = (0.1, 0.2, 0.5, 0.5, 1.0, 1.0, 2.0, 4.0)
_MEMORY = 0.6
# From this reach in slots, rounding the switches to the grid is a small part of a move.
_ROUNDED_FROM = 8
_SHARE_FOR_A_ROUND, _GAP, _NODES = 0.1, 1e-3, 10


def correct(workshop: Workshop, trial: Trial) -> Trial:
    """Return the trial that corrections lead to. Each better one on the way is proposed."""
    timetable = workshop.laboratory.timetable
    usual = max(1, round(_USUAL_REACH * timetable.slots / timetable.problem.duration))
    if workshop.best is None:
        trial = _landed(workshop, trial, usual)
    return _landed(workshop, _descended(workshop, trial, usual), usual)


def thinned(workshop: Workshop, trial: Trial) -> Trial:
    """Join runs while that costs less than the start it saves, which a linear flow ignores."""
    laboratory = workshop.laboratory
    for link in np.flatnonzero(laboratory.terms.start_costs).tolist():
        while True:
            plans = with_a_run_joined(laboratory.timetable, trial.plan, link)
            best = min((trial, *map(laboratory.run, islice(plans, _JOINS_TRIED))), key=_merit)
            if best is trial:
                break
            trial = best
    return trial


def _descended(workshop: Workshop, trial: Trial, usual: int) -> Trial:
    """Take corrections while they gain. Their reach grows or shrinks with what they gain."""
    slots = usual
    for _ in range(_MOST_ROUNDS):
        moved = _step(workshop, trial, Reach(slots))[0]
        if moved.cost < _merit(trial) < _merit(moved):
            moved = _step(workshop, moved, Reach(-(-slots // 3)))[0]
        gain = _merit(trial) - _merit(moved)
        if gain <= _SMALL_GAIN * abs(trial.cost):
            slots //= 3
        elif min(gain, trial.cost - moved.cost) > _LARGE_GAIN * abs(trial.cost):
            slots = min(2 * slots, 4 * usual)
        trial = min(trial, moved, key=_merit)
        if not slots:
            break
        best = workshop.best
        if slots < usual and best and _merit(trial) < best.cost - _LARGE_GAIN * abs(best.cost):
            trial = min(trial, _landed(workshop, trial, usual), key=_merit)
    return trial


def _landed(workshop: Workshop, trial: Trial, usual: int) -> Trial:
    """Bring a trial inside the limits by short moves, with ever more room for the model's error."""
    closest, lack = trial, 0 * trial.lack
    reach = Reach(usual if trial.penalty > abs(trial.cost) else -(-usual // 10))
    for overshoot in _OVERSHOOTS:
        if not trial.penalty or (workshop.best and workshop.best.cost < trial.cost):
            break
        # A tank that was missed before keeps some room, or two misses could take turns for ever.
        missed, lack = trial.penalty, np.maximum(trial.lack, _MEMORY * lack)
        aim = replace(reach, overshoot=overshoot)
        trial, expected = _step(workshop, replace(trial, lack=lack), aim)
        closest = min(closest, trial, key=lambda each: each.penalty)
        if min(expected, trial.penalty) > missed / 3:
            reach = Reach(min(3 * reach.slots, 2 * usual), anywhere=reach.slots >= usual)
        elif expected < missed / 10:
            reach = Reach(-(-reach.slots // 2))
    return closest


def _step(workshop: Workshop, trial: Trial, reach: Reach) -> tuple[Trial, float]:
    """Return the next trial, and the penalty that the model expects of it."""
    laboratory = workshop.laboratory
    graph = workshop.graph(vicinity(laboratory, trial, reach))
    integers: Integers = "modes" if reach.slots >= _ROUNDED_FROM else "steps"
    limits = workshop.limits(_SHARE_FOR_A_ROUND, _GAP, _NODES)
    solution = workshop.solve(graph, integers, limits, nearby=True)
    workshop.corrections += 1
    if solution is None:
        return trial, trial.penalty
    plan = joined(laboratory.timetable, laid_out(laboratory.timetable, graph, solution.turns))
    moved = trial if np.array_equal(plan, trial.plan) else workshop.attempt(plan)
    return moved, solution.penalty


def _merit(trial: Trial) -> float:
    return trial.cost + _LENIENCE * trial.penalty
