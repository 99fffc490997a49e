"""From a study file, a tariff file and the options that go with them, to a problem."""

import datetime
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from hydro_opt.errors import InputError
from hydro_opt.files.state_file import GivenState
from hydro_opt.files.study_toml import located, parse_toml, read_text
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.text import file_digest
from hydro_opt.files.tariff_file import read_tariff, tariff_days
from hydro_opt.files.time_series import read_quantity
from hydro_opt.network.graph import Network
from hydro_opt.network.operation import Times
from hydro_opt.study.faults import StudyError, StudyFault
from hydro_opt.study.horizon import ReplanTime, moment_of
from hydro_opt.study.long_horizon import for_days, over_days
from hydro_opt.study.profiles import ProfileKeys, SeriesQuantity
from hydro_opt.study.provenance import Checksum
from hydro_opt.study.quantities import Dimension, to_si
from hydro_opt.study.resolve import LoadedStudy, resolve, with_model_horizon
from hydro_opt.study.schema import Study, sift
from hydro_opt.study.tables import PriceKeys
from hydro_opt.study.tariff import SOURCES, CalendarPeriod, ResolvedTariff, from_then_on

__all__ = ["DesignLimits", "LoadedStudy", "load_problem", "named_file", "reading_keys"]

_PeriodReader = Callable[[CalendarPeriod], ResolvedTariff]
_A_MONDAY = datetime.date(2024, 1, 1)
_FLAGS = {"date": "--date", "unit": "--tariff-unit", "area": "--tariff-area"}
_FLAGS |= {"factor": "--demand-factor", "band": "--demand-band"}


@dataclass(frozen=True)
class DesignLimits:
    """The limits that a design command is given apart from its study, as the study writes them."""

    min_pressure: float | str | None = None
    max_velocity: float | str | None = None


def load_problem(
    network: Network,
    study: str | os.PathLike[str] | Study | None = None,
    tariff: str | os.PathLike[str] | Table | None = None,
    *,
    date: datetime.date | str | None = None,
    unit: str | None = None,
    area: str | None = None,
    column: str | None = None,
    day_first: bool | None = None,
    demand: Mapping[str, object] | None = None,
    state: GivenState | None = None,
    model_name: str = "the model",
    design: DesignLimits | None = None,
    days: int | None = None,
) -> LoadedStudy:
    """Resolve a study against a network, or raise `InputError` with all that is wrong.

    `tariff` replaces the study's prices for all pumps, though not a pump's own. The keywords
    settle what a tariff file leaves open, and beat the study's keys of the same names, as `demand`
    does. `state` says when the horizon begins. With `design` the study is read for a design
    command, with those limits in place of its own. With `days` it is read for a run of so many,
    which has no final levels. It begins on the prices' first day, or else on a Monday.
    """
    if tariff is not None and not isinstance(tariff, Table):
        tariff = Path(tariff)
    reading = {"unit": unit, "area": area, "column": column, "day_first": day_first}
    options = _options(horizon={"date": date}, tariff=reading, demand=demand or {})
    faults: list[StudyFault] = []
    files: dict[Path, str] = {}
    text, folder, source = "", Path(), "The study"
    if isinstance(study, str | os.PathLike):
        keys, text = parse_toml(Path(study), read_text(Path(study)))
        files[Path(study)] = "study"
        folder, source = Path(study).parent, os.fspath(study)
        study, faults = sift(keys)
    elif study is None:
        study = Study()
    elif not isinstance(study, Study):
        raise InputError(f"The study must be a path or a Study, not a {type(study).__name__}.")
    horizon, demands = options.horizon.over(study.horizon), options.demand.over(study.demand)
    study = study.model_copy(update={"horizon": horizon, "demand": demands})
    if design is not None:
        study = with_model_horizon(_with_limits(study, design, network), network)
    day_length, notes, assumed = study.horizon.length, list[str](), False
    if days is not None:
        first = study.horizon.date or _first_day(study, options, tariff, folder)
        study, assumed = for_days(study, days, first or _A_MONDAY, notes), first is None
    state = state or GivenState()
    with state.blamed(model_name):
        moment = moment_of(state.state, study.horizon, network.times)

    time_zone = study.tariff.time_zone

    def over_horizon(read: _PeriodReader) -> ResolvedTariff:
        if assumed:
            return _from_an_assumed_day(read, moment.period(network.times))
        return _over_horizon(read, moment, network.times)

    def read(keys: PriceKeys, path: Path | Table | None = None) -> ResolvedTariff:
        path = path or named_file(keys.file, folder)
        if isinstance(path, Path):
            files[path] = "tariff"
        return over_horizon(partial(read_tariff, path, keys))

    def read_profile(name: Path, quantity: SeriesQuantity, keys: ProfileKeys) -> ResolvedTariff:
        path = named_file(name, folder)
        files.setdefault(path, quantity.noun)
        reading = {key: getattr(keys, key) for key in ProfileKeys.model_fields}
        reader = partial(read_quantity, path, quantity, time_zone=time_zone, **reading)
        return over_horizon(reader)

    overall, tariff_error = None, None
    if tariff is None:
        study = study.model_copy(update={"tariff": options.tariff.over(study.tariff)})
    else:
        try:
            overall = read(reading_keys(options, study), tariff)
        except InputError as error:
            tariff_error = error
    try:
        loaded = resolve(study, network, moment, overall, read, read_profile, design is not None)
    except StudyError as error:
        faults += error.faults
    if faults:
        refusal = StudyError(located(faults, text, model_name), source)
        raise InputError(f"{refusal}\n{tariff_error}") if tariff_error else refusal
    if tariff_error:
        raise tariff_error
    if tariff is None and (unused := _unused(study)):
        loaded = replace(loaded, notes=(*loaded.notes, unused))
    if days is not None:
        loaded = over_days(loaded, day_length, assumed, notes)
    checksums = tuple(Checksum(role, str(path), file_digest(path)) for path, role in files.items())
    return replace(loaded, checksums=checksums)


def _over_horizon(read: _PeriodReader, moment: ReplanTime, times: Times) -> ResolvedTariff:
    """Read a re-plan's file as the whole plan's is read, unless the file has only the rest."""
    if moment.elapsed:
        with suppress(InputError):
            whole = read(moment.whole_period(times))
            return replace(whole, prices=from_then_on(whole.prices, moment.elapsed))
    return read(moment.period(times))


def _from_an_assumed_day(read: _PeriodReader, period: CalendarPeriod) -> ResolvedTariff:
    """Read a file from the day that we assume, unless it has days of its own."""
    with suppress(InputError):
        return read(replace(period, weekday_only=True))
    return read(replace(period, date=None))


def _first_day(
    study: Study, options: Study, tariff: Path | Table | None, folder: Path
) -> datetime.date | None:
    """Return the first whole day of the prices for all pumps, or else for one, if it has dates."""
    overall = options.tariff.over(study.tariff)
    own = (keys.over(overall) for keys in study.tariff.id.values() if keys.file)
    files: list[tuple[Path | Table, PriceKeys]] = [
        (named_file(keys.file, folder), keys) for keys in (overall, *own) if keys.file
    ]
    if tariff is not None:
        files[: bool(overall.file)] = [(tariff, reading_keys(options, study))]
    for path, keys in files:
        with suppress(InputError):  # it is raised again when the prices are read
            if days := tariff_days(path, keys):
                return days[0]
    return None


def _options(**tables: Mapping[str, object]) -> Study:
    """Check the keyword options as the study's keys are checked."""
    try:
        return Study(
            **{
                table: {key: value for key, value in keys.items() if value is not None}
                for table, keys in tables.items()
            }
        )
    except StudyError as error:
        names = [str(fault.key[-1]) for fault in error.faults]
        causes = (
            f"{_FLAGS.get(name, name)} {fault.cause}"
            for name, fault in zip(names, error.faults, strict=True)
        )
        raise InputError("\n".join(causes)) from None


def _with_limits(study: Study, limits: DesignLimits, network: Network) -> Study:
    """State the limits for all elements. Those that the study gives single ones stay."""
    given: tuple[tuple[Dimension, str, float | str | None], ...] = (
        ("pressure", "min", limits.min_pressure),
        ("velocity", "max", limits.max_velocity),
    )
    for table, key, value in given:
        if value is None:
            continue
        try:
            value = getattr(getattr(Study(**{table: {key: value}}), table), key)
            amount = None if value is None else to_si(value, table, network)
            if table == "velocity" and amount is not None and amount <= 0:
                raise ValueError("must be above 0.")
        except ValueError as error:
            cause = error.faults[0].cause if isinstance(error, StudyError) else error
            raise InputError(f"--{key}-{table}: {cause}") from None
        keys = getattr(study, table).model_copy(update={key: value})
        study = study.model_copy(update={table: keys})
    return study


def named_file(name: Path | None, folder: Path) -> Path:
    """Return the file that a study in a folder names, if need be with its backslashes turned."""
    path = folder / os.path.expanduser(name or "")
    return path if os.path.exists(path) else Path(str(path).replace("\\", "/"))


def reading_keys(options: Study, study: Study) -> PriceKeys:
    """Return the keys for a tariff file given apart from the study.

    A study with prices of its own describes those with its unit and area, and not this file.
    """
    if any(getattr(study.tariff, source) is not None for source in SOURCES):
        return options.tariff.over(PriceKeys(time_zone=study.tariff.time_zone))
    return options.tariff.over(study.tariff)


def _unused(study: Study) -> str | None:
    """Name the keys on reading prices that have no prices to apply to."""
    tariffs = [study.tariff, *study.tariff.id.values()]
    if any(keys.file for keys in tariffs):
        return None
    priced = any(getattr(keys, source) is not None for keys in tariffs for source in SOURCES)
    used = (*SOURCES, "unit") if priced else ()
    keys = [
        key
        for key in PriceKeys.model_fields
        if key not in used and getattr(study.tariff, key) is not None
    ]
    lack = "no tariff file is given" if priced else "no tariff is given"
    return f"The tariff's {' and '.join(keys)} had no effect: {lack}." if keys else None
