"""The public functions `schedule` and `validate`."""

import time
from collections.abc import Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Unpack

from hydro_opt.api.arguments import (
    Conditions,
    budget_of,
    check_path,
    settings_of,
    stress_tests,
    worker_count,
)
from hydro_opt.api.given_schedule import GivenSchedule
from hydro_opt.api.inputs import PathLike, Prices, read_inputs
from hydro_opt.api.output_folder import check_folder
from hydro_opt.api.result import Result
from hydro_opt.api.running import check_decisions, saved
from hydro_opt.api.set_points import is_of_set_points, validate_set_points
from hydro_opt.api.strict import with_strict
from hydro_opt.driver.budget import Budget, Progress
from hydro_opt.driver.case import Case
from hydro_opt.driver.validation import check
from hydro_opt.errors import InputError
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.scheduling.optimisation import optimise
from hydro_opt.study.schema import Study
from hydro_opt.workers.interrupts import keeps_its_best
from hydro_opt.workers.worker import Worker

if TYPE_CHECKING:
    import pandas as pd


@keeps_its_best
def schedule(
    network: PathLike | object,
    study: PathLike | Study | None = None,
    *,
    tariff: Prices = None,
    method: str = "auto",
    solver: str | None = None,
    options: Mapping[str, object] | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    work_limit: int | None = None,
    warm_start: "PathLike | pd.DataFrame | Result | None" = None,
    progress: Progress | None = None,
    started: float | None = None,
    out: PathLike | None = None,
    strict: bool = False,
    **conditions: Unpack[Conditions],
) -> Result:
    """Find the cheapest pump schedule that EPANET accepts.

    `network` is a path, a catalogue name, a WNTR model or an EPyT object. `tariff` and `forecast`
    are files or pandas objects. `solver` replaces the method's usual one, and `options` are the
    method's own. `time_limit` is in seconds, 50 by default, and counts from `started`, a reading of
    `time.monotonic`, or else from this call.
    `work_limit` counts hydraulic solves instead, so that a run repeats exactly. `warm_start` is a
    previous schedule, or its result or folder. `progress` is called with the seconds spent and the
    best accepted cost, or None. Ctrl-C returns the best so far. `out` is a folder that is checked
    before the search and saved to after it. With `strict`, no default limit is eased: the result
    is not accepted instead.

    To plan from the middle of a day, give `at`, `levels`, `pumps` and `out_of_service`, or all of
    them as a `state`. `forecast`, `demand_factor` and `demand_band` say what demand to plan for.
    """
    budget = budget_of(time_limit, work_limit, started)
    check_path("out", out)
    if is_of_set_points(warm_start):
        raise InputError(
            "--warm-start (warm_start=) takes a schedule, and was given set-points or their result."
        )
    with Worker() as worker:
        settings = settings_of(method, solver, options, seed, workers, progress)
        given = GivenSchedule.of(warm_start, judged=False)
        inputs = read_inputs(network, study, tariff, conditions, worker, schedule=given)
        inputs = with_strict(inputs, strict)
        check_decisions(inputs, settings.choice)
        folder = None if out is None else check_folder(out, inputs.paths)
        with closing(Replayer(inputs.study.problem, worker)) as replayer:
            outcome = optimise(Case(inputs.model, inputs.study, replayer, budget), settings)
    return saved(Result(outcome, inputs.paths), folder)


def validate(
    network: PathLike | object,
    schedule: "PathLike | pd.DataFrame | Result | None" = None,
    study: PathLike | Study | None = None,
    *,
    tariff: Prices = None,
    draws: int = 0,
    demand_error: float | str | None = None,
    pump_failures: bool = False,
    seed: int = 0,
    workers: int | None = None,
    out: PathLike | None = None,
    strict: bool = False,
    **conditions: Unpack[Conditions],
) -> Result:
    """Replay a schedule in EPANET, and check and cost it. With none, the model as it stands.

    `schedule` is a file, or a table such as `Result.schedule`. It is also replayed under so many
    `draws` of demand, each off by at most `demand_error`, and with `pump_failures` without each
    pump in turn; those are reported, and do not bear on the verdict. The rest is as for `schedule`.

    Set-points, as a file, a folder, a table or a result, are replayed as `set_points` replays them.
    """
    budget, workers = Budget(time.monotonic()), worker_count(workers)
    tests = stress_tests(draws, demand_error, pump_failures, seed)
    check_path("out", out)
    if is_of_set_points(schedule):
        asked = {"draws": draws, "demand_error": demand_error, "pump_failures": pump_failures}
        asked = {name: value for name, value in asked.items() if value}
        return validate_set_points(
            network, schedule, study, tariff, conditions, asked, budget, workers, out, strict
        )
    given = GivenSchedule.of(schedule, judged=True)
    file = given.file.absolute() if given and given.file else None
    with Worker() as worker:
        inputs = read_inputs(network, study, tariff, conditions, worker, schedule=given)
        inputs = with_strict(inputs, strict)
        folder = None if out is None else check_folder(out, inputs.paths, file)
        with closing(Replayer(inputs.study.problem, worker)) as replayer:
            outcome = check(Case(inputs.model, inputs.study, replayer, budget), workers, tests)
    return saved(Result(outcome, inputs.paths, file), folder)
