"""The public function `set_points`, and what `validate` does with a table of set-points."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Unpack, cast

from hydro_opt.api.arguments import (
    Conditions,
    SetPointConditions,
    budget_of,
    check_conditions,
    check_path,
    progress_of,
    whole_number,
    worker_count,
)
from hydro_opt.api.inputs import Inputs, PathLike, Prices, read_inputs
from hydro_opt.api.output_folder import CLOSEST, RESULT, check_folder, read_record
from hydro_opt.api.result import Result
from hydro_opt.api.running import saved
from hydro_opt.api.strict import with_strict
from hydro_opt.driver.budget import Budget, Progress
from hydro_opt.errors import InputError
from hydro_opt.files.set_points_file import (
    SET_POINTS,
    is_set_points,
    read_set_points,
    set_points_path,
)
from hydro_opt.level_control.long_run import DAYS, LongRun
from hydro_opt.level_control.optimisation import (
    DEFAULT_TIME_LIMIT,
    SetPointSettings,
    check_set_points,
    find_set_points,
)
from hydro_opt.problem.components import Decision
from hydro_opt.problem.phrases import some
from hydro_opt.problem.policies.set_points import SetPoints
from hydro_opt.study.provenance import Checksum
from hydro_opt.study.resolve import LoadedStudy
from hydro_opt.study.schema import Study
from hydro_opt.workers.interrupts import keeps_its_best
from hydro_opt.workers.worker import Worker

if TYPE_CHECKING:
    import pandas as pd

_ANY_STATE = "they hold from any state, and not for one day"
_OWN_ERROR = "the study's set_points.demand_error says how far demand may be off"
# What holds for one horizon only: each argument's option, and why set-points do without it.
_NOT_FOR_SET_POINTS = {
    **{name: (f"--{name}", _ANY_STATE) for name in ("state", "at", "ahead", "forecast")},
    "levels": ("--level", _ANY_STATE),
    "pumps": ("--running, --stopped or --starts", _ANY_STATE),
    "out_of_service": ("--out-of-service", "the study's pumps.id.ID.unavailable keeps a pump off"),
    "demand_band": ("--demand-band", _OWN_ERROR),
    "demand_error": ("--demand-error", _OWN_ERROR),
    "draws": ("--draws", "they are always replayed under draws, and compare makes more"),
    "pump_failures": ("--pump-failures", "it tests a schedule for one day"),
}


@keeps_its_best
def set_points(
    network: PathLike | object,
    study: PathLike | Study | None = None,
    *,
    tariff: Prices = None,
    time_limit: float | None = None,
    work_limit: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress | None = None,
    started: float | None = None,
    out: PathLike | None = None,
    strict: bool = False,
    **conditions: Unpack[SetPointConditions],
) -> Result:
    """Find the tank levels at which pumps should start and stop, for each band of the day.

    They are replayed in EPANET for 14 days, also with demand off and from other starting levels.
    The result's costs, energies and volumes are per day. `time_limit` is 120 seconds by default.
    The other arguments are as for `schedule`, and Ctrl-C returns the best so far.
    """
    budget = set_point_budget(time_limit, work_limit, started)
    settings = SetPointSettings(
        whole_number("seed", seed, 0), worker_count(workers), progress_of(progress)
    )
    _refuse_unused(conditions)
    check_conditions(conditions, SetPointConditions.__annotations__)
    check_path("out", out)
    with Worker() as worker:
        given = cast(Conditions, conditions)
        inputs = read_inputs(network, study, tariff, given, worker, days=DAYS)
        inputs = with_strict(inputs, strict)
        _check_pumps(inputs)
        folder = None if out is None else check_folder(out, inputs.paths, table=SET_POINTS)
        run = LongRun.of(inputs.model, inputs.study, worker)
        outcome = find_set_points(run, worker, budget, settings)
    return saved(Result(outcome, inputs.paths), folder)


def set_point_budget(time_limit: object, work_limit: object, started: object) -> Budget:
    """Return the limits of a search for set-points, which by default has longer than others."""
    return budget_of(time_limit, work_limit, started, DEFAULT_TIME_LIMIT)


def is_of_set_points(given: object) -> bool:
    """Whether something is a table of set-points, or a result of them even if it has no table."""
    if isinstance(given, Result):
        return given.outcome.is_per_day
    if isinstance(given, str | os.PathLike) and os.path.isdir(given):
        record = read_record(Path(given, RESULT)) or {}
        return "set_points" in record or is_set_points(given)
    return is_set_points(given)


def validate_set_points(
    network: object,
    given: object,
    study: PathLike | Study | None,
    tariff: Prices,
    conditions: Conditions,
    stress_tests: Mapping[str, object],
    budget: Budget,
    workers: int,
    out: PathLike | None,
    strict: bool,
) -> Result:
    """Replay given set-points as found ones are. Any of the `stress_tests` is refused."""
    _refuse_unused({**stress_tests, **conditions})
    source = _table_of(given)
    file = source.absolute() if isinstance(source, Path) else None
    with Worker() as worker:
        inputs = read_inputs(network, study, tariff, conditions, worker, days=DAYS)
        inputs = with_strict(inputs, strict)
        model, table = inputs.model, read_set_points(source, inputs.model.network)
        folder = None if out is None else check_folder(out, inputs.paths, file, SET_POINTS)
        if file:
            checksums = (*model.checksums, Checksum.of_file("set-points", file))
            model = replace(model, checksums=checksums)
        run = LongRun.of(model, _switching(inputs.study, table), worker)
        outcome = check_set_points(run, run.problem.with_bypasses(table), worker, budget, workers)
    return saved(Result(outcome, inputs.paths, file), folder)


def _refuse_unused(arguments: Mapping[str, object]) -> None:
    refusals = [
        f"{option} ({name}=) does not apply to set-points: {reason}."
        for name, (option, reason) in _NOT_FOR_SET_POINTS.items()
        if arguments.get(name) is not None
    ]
    if refusals:
        raise InputError("\n".join(refusals))


def _check_pumps(inputs: Inputs) -> None:
    problem = inputs.study.problem
    if not problem.decisions:
        cause = "the study leaves all its pumps" if problem.network.pumps else "it has no pumps"
        raise InputError(
            f"{inputs.model.name}: there is nothing to switch by level: {cause}"
            f"{' to their own controls' * bool(problem.network.pumps)}. "
            "Use validate to check the model as it stands."
        )


def _table_of(given: object) -> "Path | pd.DataFrame":
    """Return the file or the table that a path or a result stands for."""
    kept = "the model keeps its own controls"
    if isinstance(given, Result):
        if given.outcome.set_points is None:
            raise InputError(f"This result has no set-points: {kept}.")
        return given.set_points
    if not isinstance(given, str | os.PathLike):
        return cast("pd.DataFrame", given)
    path = set_points_path(given)
    if os.path.isdir(given) and not path.exists():
        if (closest := Path(given, CLOSEST)).exists():
            kept = f"none were accepted. To check the closest, name {closest}"
        elif (record := read_record(Path(given, RESULT))) and record.get("set_points"):
            kept = "they were rejected, or the file has been moved"
        raise InputError(f"{os.fspath(given)} has no {SET_POINTS}: {kept}.")
    return path


def _switching(study: LoadedStudy, table: SetPoints) -> LoadedStudy:
    """Return a study that schedules each link of a table, with notes on where the two differ."""
    problem, notes = study.problem, list(study.notes)
    decisions = {each.link: each for each in problem.decisions}
    if extra := [each.link for each in table.triggers if each.link not in decisions]:
        notes.append(
            f"The set-points also replace the controls of {some(extra)}. The study sets no limit "
            "on starts or run times there, as it leaves those controls alone."
        )
    if left := [link for link in decisions if link not in table.links]:
        notes.append(f"The table has no row for {some(left)}, so the model's own controls stay.")
    switched = []
    for trigger in table.triggers:
        decision = decisions.get(trigger.link, Decision(trigger.link, trigger.bands[0].setting))
        usual = (link for link in decision.bypasses if link not in table.links)
        listed = (link for link, pump in table.bypasses if pump == trigger.link)
        switched.append(replace(decision, bypasses=(*listed, *usual)))
    problem = replace(problem, decisions=tuple(switched))
    return replace(study, problem=problem, notes=tuple(notes))
