"""The public functions."""

import os
import time
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from hydro_opt.api.arguments import (
    TariffOptions,
    budget_of,
    check_method_arguments,
    check_path,
    whole_number,
    worker_count,
)
from hydro_opt.api.inputs import PathLike, read_inputs
from hydro_opt.api.output_folder import check_folder
from hydro_opt.api.result import Result
from hydro_opt.api.running import reporting, saved
from hydro_opt.epanet.worker import Worker
from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file import read_schedule
from hydro_opt.replay.replayer import Replayer
from hydro_opt.scheduling.budget import Budget
from hydro_opt.scheduling.case import Case
from hydro_opt.scheduling.loop import Progress, Settings
from hydro_opt.scheduling.optimisation import optimise
from hydro_opt.scheduling.registry import choose
from hydro_opt.scheduling.validation import check
from hydro_opt.study.schema import Study

if TYPE_CHECKING:
    import pandas as pd


def schedule(
    network: PathLike | object,
    study: PathLike | Study | None = None,
    *,
    tariff: PathLike | None = None,
    method: str = "auto",
    solver: str | None = None,
    options: Mapping[str, object] | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    workers: int | None = None,
    work_limit: int | None = None,
    progress: Progress | None = None,
    started: float | None = None,
    out: PathLike | None = None,
    **tariff_options: Unpack[TariffOptions],
) -> Result:
    """Find the cheapest pump schedule that EPANET accepts.

    `network` is a path, a catalogue name or a WNTR model. `solver` replaces the method's usual
    one, and `options` are the method's own. `time_limit` is in seconds, 50 by
    default, and counts from `started`, a reading of `time.monotonic`, or else from this call.
    `work_limit` counts hydraulic solves instead, so that a run repeats exactly. `progress` is
    called with the seconds spent and the best accepted cost, or None. Ctrl-C returns the best so
    far. `out` is a folder that is checked before the search and saved to after it.
    """
    budget = budget_of(time_limit, work_limit, started)
    seed, workers = whole_number("seed", seed, 0), worker_count(workers)
    progress = reporting(progress, budget, with_report=out is not None or started is not None)
    check_path("out", out)
    check_method_arguments(solver, options)
    with Worker() as worker:
        choice = choose(method, solver, options or {})
        inputs = read_inputs(network, study, tariff, tariff_options, worker)
        problem = inputs.study.problem
        if not problem.decisions:
            cause = (
                "the study schedules none of its pumps"
                if problem.network.pumps
                else "it has no pumps"
            )
            raise InputError(
                f"{inputs.model.name}: there is nothing to schedule: {cause}. "
                "Use validate to check the model as it stands."
            )
        if out is not None:
            check_folder(out, inputs.paths)
        settings = Settings(choice, seed, workers, progress)
        with closing(Replayer(problem, worker)) as replayer:
            outcome = optimise(Case(inputs.model, inputs.study, replayer, budget), settings)
    return saved(Result(outcome, inputs.paths), out)


def validate(
    network: PathLike | object,
    schedule: "PathLike | pd.DataFrame | None" = None,
    study: PathLike | Study | None = None,
    *,
    tariff: PathLike | None = None,
    workers: int | None = None,
    out: PathLike | None = None,
    **tariff_options: Unpack[TariffOptions],
) -> Result:
    """Replay a schedule in EPANET, and check and cost it. With none, the model as it stands.

    `schedule` is a file, or a table such as `Result.schedule`. The rest is as for `schedule`.
    """
    budget, workers = Budget(time.monotonic()), worker_count(workers)
    check_path("out", out)
    with Worker() as worker:
        inputs = read_inputs(network, study, tariff, tariff_options, worker)
        problem = inputs.study.problem
        given, notes = (None, ()) if schedule is None else read_schedule(schedule, problem)
        file = Path(schedule).absolute() if isinstance(schedule, str | os.PathLike) else None
        if out is not None:
            check_folder(out, inputs.paths, file)
        with closing(Replayer(problem, worker)) as replayer:
            case = Case(inputs.model, inputs.study, replayer, budget)
            case.warnings += notes
            outcome = check(case, given, workers)
    return saved(Result(outcome, inputs.paths, file), out)
