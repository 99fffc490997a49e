"""Trying plans again where EPANET does not converge, above all with pumps' starts kept apart.

EPANET starts a pump from no flow, where its curve is flat, and overshoots. With two such pumps
together the iterations can run out, though each alone converges.
"""

from random import Random

from hydro_opt.epanet.stepping import FAULT, TIME
from hydro_opt.evaluation.encoding import CLOSED, OPEN, EncodedSchedule, pieces, state_at
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator

_ATTEMPTS = 3


def run_staggered(
    evaluator: Evaluator,
    plan: EncodedSchedule,
    random: Random,
    before: EncodedSchedule | None = None,
) -> Evaluation:
    """Try a plan, moving apart by a step of the grid the starts at which it does not converge.

    A tower's outlet that is throttled there is opened fully, so that it takes up the balance.
    Where that does not help, the links that switch there go back to what they did `before`.
    """
    evaluation = evaluator.run(_stations_staggered(evaluator, plan) if evaluator.staggers else plan)
    for attempt in range(_ATTEMPTS):
        plan = evaluation.plan
        for time in evaluation.rows[
            evaluation.rows[:, FAULT] > evaluator.worst_fault, TIME
        ].tolist():
            starting = [d for d in range(len(plan)) if _start_at(plan, d, int(time))]
            movable = len(starting) > 1 and not evaluator.problem.periods
            if movable and (attempt == 0 or before is None):
                evaluator.staggers = True
                plan = _stations_staggered(evaluator, plan)
                for decision in random.sample(starting, len(starting) // 2):
                    plan = _moved(evaluator, plan, decision, int(time), -evaluator.grid)
            elif attempt < _ATTEMPTS - 1 and (outlets := _throttled_outlets(evaluator, plan, time)):
                plan = _opened_fully(evaluator, plan, random.choice(outlets), time)
                break
            elif before is not None:
                plan = _taken_back(evaluator, plan, before, time)
        if plan == evaluation.plan:
            break
        evaluation = min(evaluator.run(plan), evaluation, key=evaluator.merit)
    return evaluation


def _throttled_outlets(evaluator: Evaluator, plan: EncodedSchedule, time: float) -> list[int]:
    return [
        decision
        for decision, switch in enumerate(evaluator.switches)
        if switch.opens_fully and state_at(plan[decision], int(time)) not in (CLOSED, OPEN)
    ]


def _opened_fully(
    evaluator: Evaluator, plan: EncodedSchedule, decision: int, time: float
) -> EncodedSchedule:
    switch, track = evaluator.switches[decision], plan[decision]
    start, end, _ = [p for p in pieces(switch.cut(track), switch.duration) if p[0] <= time][-1]
    return (*plan[:decision], switch.paint(track, start, end, OPEN), *plan[decision + 1 :])


def _taken_back(
    evaluator: Evaluator, plan: EncodedSchedule, before: EncodedSchedule, time: float
) -> EncodedSchedule:
    """Undo the changes to each station in which a link switches at a time."""
    undone = {
        decision
        for station in evaluator.layout.stations
        if any(at == time for decision in station for at, _ in plan[decision])
        for decision in station
    }
    return tuple(
        (before if decision in undone else plan)[decision] for decision in range(len(plan))
    )


def _start_at(plan: EncodedSchedule, decision: int, time: int) -> int:
    """Return the index of a link's start at this time, or 0 if it has none."""
    track = plan[decision]
    starts = (n for n in range(1, len(track)) if track[n - 1][1] == CLOSED and track[n][0] == time)
    return next(starts, 0)


def _moved(
    evaluator: Evaluator, plan: EncodedSchedule, decision: int, time: int, by: int
) -> EncodedSchedule:
    switch, index = evaluator.switches[decision], _start_at(plan, decision, time)
    for step in (by, -by) if index else ():
        track = switch.shift(plan[decision], index, step)
        if switch.allows(track):
            return (*plan[:decision], track, *plan[decision + 1 :])
    return plan


def _stations_staggered(evaluator: Evaluator, plan: EncodedSchedule) -> EncodedSchedule:
    for station in evaluator.layout.stations:
        taken: set[int] = set()
        starts = [
            (time, d) for d in station for time in evaluator.switches[d].starts(plan[d]) if time
        ]
        for time, decision in sorted(starts):
            free = time
            while free in taken:
                free += evaluator.grid
            taken.add(free)
            if free != time:
                plan = _moved(evaluator, plan, decision, time, free - time)
    return plan
