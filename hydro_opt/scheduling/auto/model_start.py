"""A start from a model, where the search is known to do badly alone."""

import time
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import replace

from hydro_opt.errors import EngineError, InputError
from hydro_opt.network.graph import Valve
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Violation
from hydro_opt.scheduling.method import Candidate, SchedulingTask
from hydro_opt.scheduling.registry import Choice, choose

_TIME_SHARE = 0.6
# A model of more links times periods than this would not be solved in time.
_MOST_LINK_PERIODS = 2500
_ITERATIONS = 100
_GAP = 0.05


def with_model_start(
    task: SchedulingTask,
) -> Generator[Candidate | None, tuple[Violation, ...] | None, SchedulingTask]:
    """Pass on a model's schedules. Return the task with the last of them as its first start."""
    if (choice := _model_for(task.problem)) is None:
        return task
    now, last, answer = time.monotonic(), None, None
    deadline = task.deadline and now + _TIME_SHARE * (task.deadline - now)
    own = replace(task, deadline=deadline, options=choice.options)
    with suppress(InputError, EngineError, StopIteration), closing(choice.method(own)) as proposals:
        while True:
            proposal = proposals.send(answer)
            candidate = proposal if isinstance(proposal, Candidate) else None
            answer, last = (yield candidate), candidate or last
    return replace(task, starts=(last.schedule, *task.starts)) if last else task


def _model_for(problem: Problem) -> Choice | None:
    """Where every tank is throttled the feasible flows are a thin set, and a search is slow."""
    network = problem.network
    if len(network.links) * len(problem.change_periods) > _MOST_LINK_PERIODS:
        return None
    if problem.towers:
        return choose("benders", None, {"iterations": _ITERATIONS})
    ranged = (network.link(each.link) for each in problem.decisions if each.setting_range)
    throttles = sum(isinstance(link, Valve) and link.kind == "FCV" for link in ranged)
    if throttles >= len(network.tanks) > 1:
        return choose("convex", None, {"gap": _GAP})
    return None
