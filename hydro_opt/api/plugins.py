"""Methods of the user's own: what they are given and may give back, and their registry."""

import math
import numbers
import re
import time
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from functools import partial
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any

from hydro_opt.analysis.outcome import SolverReport
from hydro_opt.api.record import in_model_units
from hydro_opt.driver.options import MethodOptions
from hydro_opt.errors import InputError
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.files.schedule_file import read_schedule, schedule_table
from hydro_opt.network.graph import Network, Valve
from hydro_opt.problem.components import Decision
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Violation
from hydro_opt.scheduling import method as own
from hydro_opt.scheduling import registry
from hydro_opt.study.faults import nearest

if TYPE_CHECKING:
    import pandas as pd


class Task:
    """The problem that a method is to solve. Times are seconds from the start of the horizon."""

    def __init__(self, task: own.SchedulingTask, options: Mapping[str, object]) -> None:
        self._task, self._problem, self._options = task, task.problem, options

    @property
    def inp(self) -> bytes:
        """The model with its horizon and tariff, and with no controls on the scheduled links."""
        return self._task.inp

    @property
    def duration(self) -> int:
        """The length of the horizon."""
        return self._problem.duration

    @property
    def times(self) -> tuple[int, ...]:
        """The times at which links may switch."""
        return self._problem.periods or tuple(range(0, self.duration, self._problem.switch_every))

    @property
    def links(self) -> "pd.DataFrame":
        """The links to schedule, by id, with their settings, their limits and their pasts."""
        import pandas as pd

        rows = {each.link: _link(each, self._problem.network) for each in self._problem.decisions}
        return pd.DataFrame.from_dict(rows, orient="index")

    @property
    def tanks(self) -> "pd.DataFrame":
        """Each tank's `initial`, `lowest`, `final` and `top` level, and whether it `may_fill`."""
        import pandas as pd

        size, rows = self._problem.network.units.length.size, {}
        for tank in self._problem.network.tanks:
            limits = self._problem.tanks[tank.id]
            final = math.nan if limits.final is None else limits.final
            levels = (tank.initial_level, limits.lowest, final, tank.max_level)
            rows[tank.id] = (*(level / size for level in levels), limits.may_fill)
        columns = ["initial", "lowest", "final", "top", "may_fill"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    @property
    def pressures(self) -> "pd.DataFrame":
        """The `min` and `max` of each junction that has a limit."""
        import pandas as pd

        limits = {"min": dict(self._problem.min_pressure), "max": dict(self._problem.max_pressure)}
        return pd.DataFrame(limits, dtype=float) / self._problem.network.units.pressure.size

    @property
    def prices(self) -> "pd.DataFrame":
        """Each pump's price per kWh from each of `times`, and 0 for other scheduled links."""
        import pandas as pd

        columns = {pump: each.at(self.times) for pump, each in self._problem.billing.prices.items()}
        free = {each.link: 0.0 for each in self._problem.decisions if each.link not in columns}
        return pd.DataFrame({**columns, **free}, pd.Index(self.times, name="time"))

    @property
    def known(self) -> "tuple[pd.DataFrame, ...]":
        """Schedules to begin from, such as a warm start and today's. They may miss limits."""
        network = self._problem.network
        return tuple(schedule_table(each, network, self.duration) for each in self._task.starts)

    @property
    def seconds_left(self) -> float | None:
        """The time until the method is closed, or None under a work limit alone."""
        deadline = self._task.deadline
        return None if deadline is None else max(0.0, deadline - time.monotonic())

    @property
    def seed(self) -> int:
        """The seed for the method's random choices."""
        return self._task.seed

    @property
    def solver(self) -> str | None:
        """The solver that the user named, if any."""
        return self._task.solver

    @property
    def options(self) -> dict[str, object]:
        """The user's options, unchecked. From the command line their values are text."""
        return dict(self._options)


class Trial:
    """What EPANET made of a schedule that a method yielded."""

    def __init__(
        self, verdict: Verdict | None, missed: tuple[Violation, ...], problem: Problem
    ) -> None:
        self._verdict, self._missed, self._problem = verdict, missed, problem

    @property
    def accepted(self) -> bool:
        """Whether the schedule keeps every limit."""
        return not self._missed

    @property
    def cost(self) -> float:
        """The bill, or infinity if the run describes no real network."""
        verdict = self._verdict
        return verdict.bill.cost if verdict and not verdict.fault else math.inf

    @property
    def violations(self) -> tuple[Violation, ...]:
        """The limits that are not kept, as in `Result.violations`."""
        return tuple(in_model_units(each, self._problem) for each in self._missed)

    @property
    def tank_levels(self) -> "pd.DataFrame":
        """Each tank's level at every hydraulic solve."""
        import pandas as pd

        network = self._problem.network
        tanks, size = [tank.id for tank in network.tanks], network.units.length.size
        if self._verdict is None:
            return pd.DataFrame(columns=tanks)
        trace = self._verdict.trace
        return pd.DataFrame(trace.tank_levels / size, pd.Index(trace.times, name="time"), tanks)


@dataclass(frozen=True)
class Bound:
    """A cost that a method has proven no schedule can beat in its `model`, named in a few words."""

    value: float
    model: str

    def __post_init__(self) -> None:
        if not isinstance(self.value, numbers.Real) or not math.isfinite(self.value):
            raise InputError(f"A bound must be a finite number, not {self.value!r}.")
        if not isinstance(self.model, str) or not self.model.strip():
            raise InputError("A bound needs the name of the model of which it is proven.")
        object.__setattr__(self, "value", float(self.value))


def _link(decision: Decision, network: Network) -> dict[str, object]:
    size, past = network.setting_unit(decision.link).size, decision.past
    wide_open = math.inf if isinstance(network.link(decision.link), Valve) else 1.0
    setting = wide_open if decision.setting is None else decision.setting / size
    ends = [end / size for end in decision.setting_range or ()] or [setting, setting]
    return {
        "setting": setting,
        "min_setting": ends[0],
        "max_setting": ends[1],
        "max_starts": math.inf if decision.max_starts is None else decision.max_starts,
        "min_on": decision.min_on,
        "min_off": decision.min_off,
        "unavailable": decision.unavailable,
        "was_on": past and past.on,
        "held_for": past and past.seconds,
        "starts_so_far": past.starts if past else 0,
    }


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
        raise InputError(f"There is no method {name!r}. {nearest(str(name), known)}")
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
