"""The public function `batch`."""

import datetime
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from hydro_opt.api.arguments import TariffOptions, check_path, worker_count
from hydro_opt.api.inputs import PathLike
from hydro_opt.api.output_folder import REPORT
from hydro_opt.batches.cells import CellReader, is_empty
from hydro_opt.batches.cluster import Cluster
from hydro_opt.batches.crew import Crew, Runner
from hydro_opt.batches.dispatch import MOST_AT_ONCE, BatchProgress, run_all, uninterrupted
from hydro_opt.batches.folder import SUMMARY, Folder, claimed
from hydro_opt.batches.planning import Plan, Request, plan
from hydro_opt.batches.result import Batch
from hydro_opt.batches.summary import commonest_warnings, summarise, summary_csv
from hydro_opt.batches.table import Faults, Line, is_table, read_lines
from hydro_opt.errors import InputError
from hydro_opt.study.schema import Study

_REPEATABLE = ("method", "demand_factor")


def batch(
    scenarios: PathLike | Sequence[Mapping[str, object]] | object,
    *,
    network: PathLike | object | None = None,
    study: PathLike | Study | None = None,
    tariff: PathLike | None = None,
    first_day: datetime.date | str | None = None,
    last_day: datetime.date | str | None = None,
    demand_factor: float | Sequence[float | str] | None = None,
    demand_band: float | str | None = None,
    forecast: PathLike | None = None,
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
    started, faults = time.monotonic(), Faults()
    _check_arguments(scheduler, progress, out, consecutive=consecutive, reports=reports)
    at_once = MOST_AT_ONCE if scheduler and workers is None else worker_count(workers)
    options = TariffOptions(
        tariff_unit=tariff_unit,
        tariff_area=tariff_area,
        tariff_column=tariff_column,
        day_first=day_first,
    )
    reader = CellReader(Path(), day_first)
    if is_table(scenarios):
        lines = read_lines(scenarios, day_first, faults)
    elif network is None and not is_empty(scenarios):
        lines, network = [Line(0, {})], scenarios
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
    planned = plan(Request(lines, defaults, first, last, options, consecutive, reports), faults)
    if isinstance(scenarios, str | os.PathLike):
        planned = replace(planned, inputs=planned.inputs | {Path(scenarios).absolute()})
    with ExitStack() as stack:
        runner: Runner = Cluster(scheduler, at_once) if scheduler else Crew(at_once)
        stack.enter_context(closing(runner))
        folder = None if out is None else stack.enter_context(claimed(Path(out), planned.inputs))
        if folder:
            folder.check([each.folder for each in planned.scenarios], reports)
        return _run(planned, runner, folder, progress or (lambda done, total: None), started)


def _run(
    planned: Plan, runner: Runner, folder: Folder | None, progress: BatchProgress, started: float
) -> Batch:
    entries, stopped = run_all(planned, runner, folder, progress)

    def conclude() -> Batch:
        rows, totals = summarise(planned, entries, saved=folder is not None)
        result = Batch(
            rows,
            totals,
            commonest_warnings(entries),
            planned.consecutive,
            stopped,
            sum(entry.reused for entry in entries),
            time.monotonic() - started,
        )
        if folder is None:
            return result
        from hydro_opt.batches.page import render  # brings in what draws

        record = result.to_dict()
        files = {SUMMARY: summary_csv(rows), REPORT: render(record).encode(errors="replace")}
        return replace(result, files=folder.conclude(files, record))

    return uninterrupted(conclude)


def _check_arguments(scheduler: object, progress: object, out: object, **flags: object) -> None:
    check_path("out", out)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(
            f"scheduler must be an address, such as tcp://host:8786, not {scheduler!r}."
        )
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
    given: Mapping[str, object], reader: CellReader, faults: Faults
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
