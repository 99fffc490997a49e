"""Checking the arguments of the public functions."""

import datetime
import math
import numbers
import os
import time
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, TypedDict

from hydro_opt.api.plugins import choose
from hydro_opt.driver.budget import DEFAULT_TIME_LIMIT, Budget, Progress, default_time_limit
from hydro_opt.driver.validation import StressTests
from hydro_opt.errors import InputError
from hydro_opt.scheduling.optimisation import SearchSettings
from hydro_opt.study.faults import nearest
from hydro_opt.study.values import read_share

if TYPE_CHECKING:
    import pandas as pd

_DEFAULT_WORKERS = 4
_MOST_WORKERS = 256
_USUAL_DRAWS, _MOST_DRAWS = 100, 1_000_000


class TariffOptions(TypedDict, total=False):
    """What a tariff file may leave open: the day, unit, bidding area, price column, date order."""

    date: datetime.date | str | None
    tariff_unit: str | None
    tariff_area: str | None
    tariff_column: str | None
    day_first: bool | None


class SetPointConditions(TariffOptions, total=False):
    """What holds over many days."""

    demand_factor: float | None


class Conditions(SetPointConditions, total=False):
    """What holds on the day. `at` is the state's `time`; it and the four after it beat `state`."""

    state: str | os.PathLike[str] | Mapping[str, object] | None
    at: datetime.datetime | datetime.time | str | None
    ahead: datetime.timedelta | str | None
    levels: Mapping[str, float | str] | None
    pumps: Mapping[str, bool | Mapping[str, object]] | None
    out_of_service: Collection[str] | None
    forecast: "str | os.PathLike[str] | pd.Series | pd.DataFrame | None"
    demand_band: float | str | None


def check_conditions(
    conditions: Mapping[str, object], known: Collection[str] = tuple(Conditions.__annotations__)
) -> None:
    """Refuse a keyword that is none of the known conditions."""
    for name in conditions:
        if name not in known:
            raise InputError(f"There is no argument {name!r}. {nearest(name, known)}")


def check_path(name: str, value: object) -> None:
    """Refuse what is neither a path nor None."""
    if value is not None and not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path, not a {type(value).__name__}.")


def settings_of(
    method: str,
    solver: str | None,
    options: Mapping[str, object] | None,
    seed: object,
    workers: object,
    progress: Progress | None,
) -> SearchSettings:
    """Return how to search."""
    seed, workers = whole_number("seed", seed, 0), worker_count(workers)
    check_method_arguments(solver, options)
    return SearchSettings(
        choose(method, solver, options or {}), seed, workers, progress_of(progress)
    )


def progress_of(progress: Progress | None) -> Progress:
    """Return the function to which a search reports."""
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function, not a {type(progress).__name__}.")
    return progress or (lambda seconds, cost: None)


def check_method_arguments(solver: object, options: object) -> None:
    """Refuse a solver that is no name, and options that are not values by name."""
    if solver is not None and not isinstance(solver, str):
        raise InputError(f"solver must be a name, not a {type(solver).__name__}.")
    named = isinstance(options, Mapping) and all(isinstance(name, str) for name in options)
    if options is not None and not named:
        raise InputError(f"options must be a dict of values by name, not {options!r}.")


def stress_tests(draws: object, error: object, pump_failures: object, seed: object) -> StressTests:
    """Return the stress tests that are asked for. An error alone asks for the usual draws."""
    if not isinstance(pump_failures, bool):
        raise InputError(f"pump_failures must be True or False, not {pump_failures!r}.")
    try:
        share = None if error is None else read_share(error)
    except ValueError as cause:
        raise InputError(f"--demand-error {cause}") from None
    count = whole_number("draws", draws, 0, _MOST_DRAWS) or _USUAL_DRAWS * (share is not None)
    return StressTests(count, share, pump_failures, whole_number("seed", seed, 0))


def whole_number(name: str, value: object, lowest: int, highest: int = 2**62) -> int:
    """Return an argument that must be a whole number within a range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < lowest:
        raise InputError(f"{name} must be a whole number from {lowest} up, not {value!r}.")
    if int(value) > highest:
        raise InputError(f"{name} must be at most {highest}, not {value!r}.")
    return int(value)


def worker_count(workers: object) -> int:
    """Return the number asked for, or by default the cores that we may use, up to four."""
    if workers is not None:
        return whole_number("workers", workers, 1, _MOST_WORKERS)
    return min(usable_cores(), _DEFAULT_WORKERS)


def usable_cores() -> int:
    """Return the number of cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def budget_of(
    time_limit: object, work_limit: object, started: object, usual: float = DEFAULT_TIME_LIMIT
) -> Budget:
    """Return the limits of a search. The time limit has a default only without a work limit."""
    now = time.monotonic()
    if started is not None and not (isinstance(started, float) and 0 <= started <= now):
        raise InputError(f"started must be an earlier reading of time.monotonic, not {started!r}.")
    work = None if work_limit is None else whole_number("work_limit", work_limit, 1)
    if time_limit is None:
        return Budget(started or now, None if work else default_time_limit(started, usual), work)
    is_number = isinstance(time_limit, numbers.Real) and not isinstance(time_limit, bool)
    seconds = float(time_limit) if is_number else math.nan  # type: ignore[arg-type]
    if not 0 < seconds < math.inf:
        raise InputError(f"time_limit must be a number of seconds above 0, not {time_limit!r}.")
    return Budget(started or now, seconds, work)
