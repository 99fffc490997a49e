"""The public registry, through which a method of the user's own joins ours."""

import re
import time
from collections.abc import Callable, Generator, Mapping
from functools import partial
from importlib.metadata import entry_points
from typing import Any

from hydro_opt.analysis.solver_report import SolverReport
from hydro_opt.api.plugin_types import Bound, Task, Trial
from hydro_opt.driver.options import MethodOptions
from hydro_opt.errors import InputError
from hydro_opt.evaluation.verdict import Verdict
from hydro_opt.files.schedule_file import read_schedule
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.scheduling import method as own
from hydro_opt.scheduling import registry

Plugin = Callable[[Task], Generator[Any, Any, object]]

_ENTRY_POINTS = "hydro_opt.methods"
_registered: dict[str, Plugin] = {}


def register_method(name: str, method: Plugin) -> None:
    """Let `schedule(method=name)` run a generator function of a `Task`.

    It yields schedules, in the form of `Result.schedule`, and is sent a `Trial` of each. It may
    also yield a `Bound`. It runs in the caller's process, and is closed at the first yield after
    the time or the work is spent. Registering a name again replaces its method.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w.-]*", name):
        raise InputError(f"A method's name must be one word, such as night-first, not {name!r}.")
    if name in registry.METHODS:
        raise InputError(f"{name} is one of hydro-opt's own methods. Choose another name.")
    if not callable(method):
        raise InputError(f"A method must be a function, not a {type(method).__name__}.")
    _registered[name] = method


def methods() -> tuple[str, ...]:
    """Return the names that `schedule` takes as its method: ours, and then the plug-ins."""
    installed = sorted(entry_points(group=_ENTRY_POINTS).names)
    return tuple(dict.fromkeys((*registry.METHODS, *_registered, *installed)))


def choose(name: str, solver: str | None, options: Mapping[str, object]) -> registry.Choice:
    """Return the method of this name, or raise `InputError` for it, its solver or its options."""
    if isinstance(name, str) and name in registry.METHODS:
        return registry.choose(name, solver, options)
    if name not in (known := methods()):
        raise InputError(f"There is no method {name!r}. Choose from: {', '.join(known)}.")
    method = partial(_proposals, name, plugin_named(name), dict(options))
    return registry.Choice(name, method, MethodOptions(), solver, slow=True)


def plugin_named(name: str) -> Plugin:
    """Return the function of a method that is registered or installed."""
    if name in _registered:
        return _registered[name]
    entry = entry_points(group=_ENTRY_POINTS)[name]
    try:
        plugin: Plugin = entry.load()
    except Exception as error:
        raise InputError(
            f"The method {name} does not load from {entry.value}: {error!r}"
        ) from error
    return plugin


def _proposals(
    name: str, plugin: Plugin, options: Mapping[str, object], task: own.SchedulingTask
) -> own.Proposals:
    """Stand between a plug-in, which speaks in tables and the model's units, and the loop."""
    steps = _guarded(name, plugin, Task(task, options))
    if not isinstance(steps, Generator):
        raise InputError(f"The method {name} must yield its schedules, not return them.")
    answer, work = None, 0
    try:
        while not _spent(task, work):
            step, answer = _guarded(name, steps.send, answer), None
            if step is _ENDED:
                return
            if isinstance(step, Bound):
                yield SolverReport(lower_bound=step.value, model=step.model)
            elif step is None:
                work += 1
                yield None
            else:
                verdicts: list[Verdict] = []
                missed = yield own.Candidate(_schedule(name, step, task), listener=verdicts.append)
                answer = Trial(verdicts[0] if verdicts else None, missed or (), task.problem)
                work += len(verdicts[0].trace.times) if verdicts else 1
    finally:
        _guarded(name, lambda _: steps.close(), None)


_ENDED = object()


def _guarded(name: str, function: Callable[[Any], object], argument: object) -> object:
    try:
        return function(argument)
    except StopIteration:
        return _ENDED
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The method {name} failed: {error!r}") from error


def _spent(task: own.SchedulingTask, work: int) -> bool:
    late = task.deadline is not None and time.monotonic() >= task.deadline
    return late or (task.work_limit is not None and work >= task.work_limit)


def _schedule(name: str, table: object, task: own.SchedulingTask) -> Schedule:
    """Read a plug-in's table. It decides all of the study's decisions, and nothing else."""
    import pandas as pd

    problem = task.problem
    if not isinstance(table, pd.DataFrame):
        kind = type(table).__name__
        raise InputError(f"The method {name} must yield a DataFrame or a Bound, not a {kind}.")
    links = [decision.link for decision in problem.decisions]
    if not set(links) <= set(table.columns) <= set(problem.scheduled_links):
        raise InputError(
            f"The method {name} must yield a column for each of {', '.join(links)} and no other, "
            f"but has {', '.join(map(str, table.columns)) or 'none'}."
        )
    own_columns = table[links].rename_axis("time")
    own_columns.attrs["time_unit"] = "s"
    try:
        return read_schedule(own_columns, problem)[0]
    except InputError as error:
        raise InputError(f"The method {name} yielded a faulty schedule: {error}") from None
