"""The public function `batch`: its scenarios side by side, and the days of a chain in turn."""

import datetime
import hashlib
import json
import logging
import os
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from hydro_opt.api.arguments import TariffOptions, check_path
from hydro_opt.api.inputs import PathLike, Prices
from hydro_opt.api.output_folder import REPORT
from hydro_opt.batches.folder import SUMMARY, BatchFolder, claimed
from hydro_opt.batches.job import (
    NOT_RUN,
    ChainStates,
    JobResult,
    ScenarioJob,
    SummaryEntry,
    SummaryFigures,
)
from hydro_opt.batches.planning import BatchPlan, BatchRequest, PlannedScenario, plan
from hydro_opt.batches.result import Batch, commonest_warnings, summarise, summary_csv
from hydro_opt.batches.runners import (
    BatchStoppedError,
    JobRunner,
    jobs_at_once,
    run_chains,
    runner_for,
)
from hydro_opt.batches.table import CellReader, TableFaults, TableRow, is_empty, is_table, read_rows
from hydro_opt.errors import InputError
from hydro_opt.study.schema import Study
from hydro_opt.workers.interrupts import Stoppable, keeps_its_best, stop_if_requested
from hydro_opt.workers.pool import Heartbeat

if TYPE_CHECKING:
    import pandas as pd

BatchProgress = Callable[[int, int], object]

logger = logging.getLogger(__name__)

_REPEATABLE = ("method", "demand_factor")


@keeps_its_best
def batch(
    scenarios: PathLike | Sequence[Mapping[str, object]] | object,
    *,
    network: PathLike | object | None = None,
    study: PathLike | Study | None = None,
    tariff: Prices = None,
    first_day: datetime.date | str | None = None,
    last_day: datetime.date | str | None = None,
    demand_factor: float | Sequence[float | str] | None = None,
    demand_band: float | str | None = None,
    forecast: "PathLike | pd.Series | pd.DataFrame | None" = None,
    method: str | Sequence[str] = "auto",
    seed: int = 0,
    time_limit: float | None = None,
    work_limit: int | None = None,
    consecutive: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: BatchProgress | None = None,
    out: PathLike | None = None,
    reports: bool = False,
    tariff_unit: str | None = None,
    tariff_area: str | None = None,
    tariff_column: str | None = None,
    day_first: bool | None = None,
    strict: bool = False,
) -> Batch:
    """Schedule many scenarios, and total their saving against today.

    `scenarios` is a table (a file, a DataFrame or a list of dicts), or else one network. The
    keywords that are named like its columns fill its empty cells, and several methods or demand
    factors multiply out. A row without a date is run on every day of its price file, from
    `first_day` to `last_day`. Limits are for each scenario. `consecutive` days carry their tank
    levels over. `scheduler` is the address of a Dask cluster. `progress` is called with the
    scenarios done and their number. Ctrl-C returns what is done, and a second call with the same
    folder `out` does only the rest. With `reports`, each scenario there gets a page of its own.
    """
    started, faults = time.monotonic(), TableFaults()
    _check_arguments(progress, out, consecutive=consecutive, reports=reports, strict=strict)
    at_once = jobs_at_once(scheduler, workers)
    options = TariffOptions(
        tariff_unit=tariff_unit,
        tariff_area=tariff_area,
        tariff_column=tariff_column,
        day_first=day_first,
    )
    reader = CellReader(Path(), day_first)
    if is_table(scenarios):
        rows = read_rows(scenarios, day_first, faults)
    elif network is None and not is_empty(scenarios):
        rows, network = [TableRow(0, {})], scenarios
    else:
        raise InputError("Give either a table of scenarios, as .csv or .xlsx, or one network.")
    given = {
        "network": network,
        "study": study,
        "tariff": tariff,
        "forecast": forecast,
        "method": method,
        "demand_factor": demand_factor,
        "demand_band": demand_band,
        "seed": seed,
        "time_limit": time_limit,
        "work_limit": work_limit,
    }
    first, last = _days(first_day, last_day, reader)
    defaults = _defaults(given, reader, faults)
    planned = plan(
        BatchRequest(rows, defaults, first, last, options, consecutive, reports, strict), faults
    )
    if isinstance(scenarios, str | os.PathLike):
        planned = replace(planned, inputs=planned.inputs | {Path(scenarios).absolute()})
    with ExitStack() as stack:
        runner = runner_for(_solve, scheduler, at_once)
        stack.enter_context(closing(runner))
        folder = None if out is None else stack.enter_context(claimed(Path(out), planned.inputs))
        if folder:
            folder.check([each.folder for each in planned.scenarios], reports)
        return _run(planned, runner, folder, progress or (lambda done, total: None), started)


def _check_arguments(progress: object, out: object, **flags: object) -> None:
    check_path("out", out)
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function, not a {type(progress).__name__}.")
    for name, flag in flags.items():
        if not isinstance(flag, bool):
            raise InputError(f"{name} must be True or False, not {flag!r}.")


def _days(first: object, last: object, reader: CellReader) -> list[datetime.date | None]:
    days = []
    for name, day in (("--from", first), ("--to", last)):
        try:
            days.append(None if day is None else reader.date(day))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if days[0] and days[1] and days[0] > days[1]:
        raise InputError(f"--from {days[0]} is after --to {days[1]}.")
    return days


def _defaults(
    given: Mapping[str, object], reader: CellReader, faults: TableFaults
) -> dict[str, list[object]]:
    """Read the arguments as cells are read. One that cannot be is a fault, and is left out."""
    defaults = {}
    for column, value in given.items():
        several = (
            column in _REPEATABLE and isinstance(value, Iterable) and not isinstance(value, str)
        )
        cells = list(value) if several and isinstance(value, Iterable) else [value]
        with faults.caught(None, column):
            values = [reader.read(column, cell) for cell in cells if cell is not None]
            if values:
                defaults[column] = list(dict.fromkeys(values))
    return defaults


def _run(
    planned: BatchPlan,
    runner: JobRunner[JobResult],
    folder: BatchFolder | None,
    progress: BatchProgress,
    started: float,
) -> Batch:
    entries, stopped = _run_all(planned, runner, folder, progress)

    def concluded(place: Callable[[str], str] | None) -> Batch:
        rows, totals = summarise(planned, entries, place)
        return Batch(
            rows,
            totals,
            commonest_warnings(entries),
            planned.consecutive,
            stopped,
            sum(entry.reused for entry in entries),
            time.monotonic() - started,
            _notes=frozenset(note for entry in entries for note in entry.figures.notes),
        )

    if folder is None:
        return concluded(None)

    def write(root: Path, place: Callable[[str], str]) -> Batch:
        from hydro_opt.batches.report import render  # brings in what draws

        record = (result := concluded(place)).to_dict()
        page = render(record).encode(errors="replace")
        files = {SUMMARY: summary_csv(record["scenarios"]), REPORT: page}
        return replace(result, files=folder.write_summary(root, files, record))

    return folder.conclude(write)


@dataclass(frozen=True)
class _Chain:
    """The places of some scenarios, which is to run next, and the states that it begins from."""

    places: Sequence[int]
    turn: int = 0
    states: ChainStates | None = None


def _run_all(
    plan: BatchPlan,
    runner: JobRunner[JobResult],
    folder: BatchFolder | None,
    progress: BatchProgress,
) -> tuple[list[SummaryEntry], str | None]:
    """Return an entry for each scenario, and why the batch stopped early, if it did.

    Files are written by other threads than this, so that Ctrl-C never leaves a folder half done.
    """
    total = len(plan.scenarios)
    if plan.consecutive:
        chains = [_Chain(places, states=ChainStates()) for places in plan.groups.values()]
    else:
        chains = [_Chain([place]) for place in range(total)]
    entries: dict[int, SummaryEntry] = {}

    def step(chain: _Chain) -> _Chain | None:
        place = chain.places[chain.turn]
        entry = _entry(plan.scenarios[place], chain.states, runner, folder)
        figures = entry.figures
        entries[place] = replace(entry, figures=replace(figures, ours=None, todays=None))
        # A day that could not be run is skipped, for today's operation too.
        states = chain.states if figures.ours is None else ChainStates(figures.ours, figures.todays)
        turn = chain.turn + 1
        return _Chain(chain.places, turn, states) if turn < len(chain.places) else None

    logger.info("Scenarios in the batch: %d. Groups: %d.", total, len(plan.groups))

    def report() -> None:
        stop_if_requested()
        progress(len(entries), total)

    try:
        with Stoppable() as block:
            run_chains(runner, chains, step, report, in_turns=True)
        stopped = "The batch was interrupted." if block.stopped else None
    except BatchStoppedError as error:
        stopped = str(error)
    missing = SummaryEntry(SummaryFigures(NOT_RUN, stopped or ""))
    stopped = stopped if len(entries) < total else None
    if stopped:
        logger.warning("%s Scenarios done: %d of %d.", stopped, len(entries), total)
    return [entries.get(place, missing) for place in range(total)], stopped


def _solve(job: ScenarioJob, heartbeat: Heartbeat) -> JobResult:
    from hydro_opt.batches.solving import solve  # only the job's own process loads the search

    return solve(job, heartbeat)


def _entry(
    planned: PlannedScenario,
    states: ChainStates | None,
    runner: JobRunner[JobResult],
    folder: BatchFolder | None,
) -> SummaryEntry:
    job, key, name = planned.job, planned.key, planned.scenario.name
    if states is not None:
        key = hashlib.sha256(json.dumps([key, asdict(states)], sort_keys=True).encode()).hexdigest()
    earlier = folder.finished(planned.folder, key, job.with_report) if folder and job else None
    if earlier is None:
        logger.info("Scenario %r begins.", name)
        began, job = time.monotonic(), job and replace(job, name=name, states=states)
        result = runner.run(job) if job else JobResult.failure(planned.fault)
        ending = f"{result.figures.status}. {result.figures.message}".strip()
        logger.info("Scenario %r ended after %.1f s: %s", name, time.monotonic() - began, ending)
        if folder:
            folder.keep(planned.folder, key, result)
    else:
        logger.info("Scenario %r is taken from an earlier run.", name)
        result = earlier
    figures = result.figures
    unshown = {*figures.restated, *figures.notes}
    warnings = (str(each) for each in result.record.get("warnings", ()) if each not in unshown)
    figures = replace(figures, restated=(), notes=tuple(map(sys.intern, figures.notes)))
    return SummaryEntry(figures, tuple(map(sys.intern, warnings)), reused=earlier is not None)
