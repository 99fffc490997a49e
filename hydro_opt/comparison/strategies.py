"""The schedules and set-points that a user gives, read as policies for a long run."""

import datetime
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from hydro_opt.api.given_schedule import GivenSchedule
from hydro_opt.api.output_folder import RESULT, SCHEDULE, read_record
from hydro_opt.api.result import Result
from hydro_opt.driver.replanning import check_cover
from hydro_opt.errors import InputError
from hydro_opt.files.set_points_file import (
    SET_POINTS,
    is_set_points,
    read_set_points,
    set_point_rows,
)
from hydro_opt.network.operation import DAY
from hydro_opt.problem.objective.charges import DemandCharge
from hydro_opt.problem.phrases import some
from hydro_opt.problem.policies.policy import ControlPolicy
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.study.horizon import ReplanTime
from hydro_opt.study.resolve import LoadedStudy
from hydro_opt.study.values import LONGEST_HORIZON

Kind = Literal["own controls", "schedule", "set-points", "re-planning"]
_ONE_OF = "A strategy is a schedule file, a set-points file, a result's folder or a Result."


@dataclass(frozen=True)
class Strategy:
    """One way of operating. With no `policy` it is the model's own controls, or re-planning.

    `label` is its name in a table: as much of the end of a path as tells it from the others.
    """

    name: str
    kind: Kind
    policy: ControlPolicy | None = None
    file: Path | None = None
    notes: tuple[str, ...] = ()
    label: str = ""


TODAY = Strategy("today", "own controls")


def as_list(strategies: object) -> list[object]:
    """Take several strategies, or only one."""
    single = isinstance(strategies, str | os.PathLike) or hasattr(strategies, "columns")
    if isinstance(strategies, Iterable) and not single:
        return list(strategies)
    return [] if strategies is None else [strategies]


def read_strategy(source: object, study: LoadedStudy) -> Strategy:
    """Read one strategy for the study's long run, or raise `InputError`."""
    if isinstance(source, Result):
        return _of_result(source, study)
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "columns"):
            raise InputError(f"{_ONE_OF} It cannot be of the type {type(source).__name__}.")
        return _of_table(source, study)
    name, path = os.fspath(source), Path(source)
    if os.path.isdir(path):
        path = _table_in(path)
        if (read_record(path.with_name(RESULT)) or {}).get("own_controls"):
            return _unchanged(name)
    elif path.suffix.lower() == ".inp":
        raise InputError(f"{name} is a model. {_ONE_OF}")
    return replace(_of_table(path, study), name=name, file=path.absolute())


def with_distinct_names(strategies: Sequence[Strategy]) -> list[Strategy]:
    """Number those that have the name of an earlier one, and give each its label."""
    named: dict[str, Strategy] = {}
    for strategy in strategies:
        name, number = strategy.name, 1
        while name in named:
            number += 1
            name = f"{strategy.name} ({number})"
        named[name] = replace(strategy, name=name)
    return [replace(each, label=_label(name, named)) for name, each in named.items()]


def _label(name: str, names: Iterable[str]) -> str:
    """A result's table is better known by its folder, so that stays in the label."""
    parts, others = Path(name).parts, [Path(other).parts for other in names if other != name]
    for count in range(1 + (Path(name).name in (SCHEDULE, SET_POINTS)), len(parts)):
        if all(other[-count:] != parts[-count:] for other in others):
            return str(Path(*parts[-count:]))
    return name


def _table_in(folder: Path) -> Path:
    found = [folder / name for name in (SET_POINTS, SCHEDULE) if os.path.isfile(folder / name)]
    if not found:
        raise InputError(
            f"{folder} holds neither {SCHEDULE} nor {SET_POINTS}. Name the folder of an accepted "
            "result, or a file."
        )
    if len(found) > 1:
        raise InputError(f"{folder} holds both {SCHEDULE} and {SET_POINTS}. Name one of them.")
    return found[0]


def _unchanged(name: str) -> Strategy:
    note = "That result keeps the model's own controls, so it runs as today's operation does."
    return Strategy(name, "own controls", notes=(note,))


def _of_result(result: Result, study: LoadedStudy) -> Strategy:
    """Go through its table, so that one of another model is refused as a file would be."""
    import pandas as pd

    outcome = result.outcome
    if outcome.design is not None:
        raise InputError(f"The result of {outcome.command} is a design. {_ONE_OF}")
    if outcome.own_controls:
        return _unchanged(outcome.command)
    if outcome.set_points is None:
        return _of_table(result.schedule, study)
    rows = set_point_rows(outcome.set_points, outcome.problem.network)
    return _of_table(pd.DataFrame(rows), study)


def _of_table(source: Any, study: LoadedStudy) -> Strategy:  # noqa: ANN401
    if is_set_points(source):
        set_points = study.problem.with_bypasses(read_set_points(source, study.problem.network))
        return Strategy("set-points", "set-points", set_points)
    schedule, notes = _repeated(GivenSchedule(source, judged=False), study)
    return Strategy("schedule", "schedule", schedule, notes=notes)


def _lasting(study: LoadedStudy, seconds: int) -> LoadedStudy:
    """Return the study with the horizon in which a schedule is to be read."""
    keys = study.study
    horizon = keys.horizon.model_copy(update={"duration": datetime.timedelta(seconds=seconds)})
    keys = keys.model_copy(update={"horizon": horizon})
    return replace(study, study=keys, moment=ReplanTime(0, seconds, None))


def _horizon_of(given: GivenSchedule, study: LoadedStudy) -> tuple[int, tuple[str, ...]]:
    """Return the study's own horizon, or the whole days of a schedule that goes on beyond it."""
    problem = study.problem
    # A long run pays for peak power once in each of the study's own horizons.
    horizons = next(each.times for each in problem.cost_terms if isinstance(each, DemandCharge))
    length = round(problem.duration / horizons)
    try:
        given.read(problem.network, _lasting(study, length))
    except InputError:
        with suppress(InputError):
            longest, _ = given.read(problem.network, _lasting(study, LONGEST_HORIZON.days * DAY))
            last = max((run.end for run in longest.schedule.runs), default=0)
            if length < last < longest.duration:
                days = -(-last // DAY)
                return days * DAY, (f"It is taken to last {days} days, and then to repeat.",)
        raise
    return length, ()


def _repeated(given: GivenSchedule, study: LoadedStudy) -> tuple[Schedule, tuple[str, ...]]:
    """Read a schedule in its own horizon, or else in the study's, and repeat it."""
    problem, (length, lasts) = study.problem, _horizon_of(given, study)
    once = _lasting(study, length)
    previous, notes = given.read(problem.network, once)
    # The reader closes a scheduled link that a file leaves out. Shutting a valve for weeks because
    # the schedule was made for the pumps alone would tell nothing of that schedule.
    running = {run.link for run in previous.schedule.runs}
    running |= {pump.id for pump in problem.network.pumps}
    decisions = tuple(each for each in problem.decisions if each.link in running)
    if decisions != problem.decisions:
        once = replace(once, problem=replace(problem, decisions=decisions))
        without, own_notes = given.read(problem.network, once)
        if left := [link for link in previous.schedule.links if link not in without.schedule.links]:
            note = f"It does not name {some(left)}, so the model's own controls stay there."
            previous, notes = without, (*own_notes, note)
    whole = ReplanTime(0, problem.duration, None)
    check_cover(previous, whole, problem.network, str(given.file or "The schedule"))
    return previous.seen_from(whole), (*lasts, *notes)
