"""A start from a model, where the search is known to do badly alone."""

import time
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import replace

from hydro_opt.errors import EngineError, InputError
from hydro_opt.replay.verdict import Violation
from hydro_opt.scheduling.method import Candidate, Task
from hydro_opt.scheduling.registry import Choice, choose
from hydro_opt.study.problem import Problem

_TIME_SHARE = 0.6
# A model of more links times periods than this would not be solved in time.
_MOST_LINK_PERIODS = 1500
_ITERATIONS = 100


def opened(task: Task) -> Generator[Candidate | None, tuple[Violation, ...] | None, Task]:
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
    """Throttled towers leave a thin set of feasible flows, which a search finds slowly."""
    size = len(problem.network.links) * len(problem.change_periods)
    if problem.towers and size <= _MOST_LINK_PERIODS:
        return choose("benders", None, {"iterations": _ITERATIONS})
    return None
