"""Reading all that a public function was given."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from hydro_opt.api.arguments import Conditions, check_conditions
from hydro_opt.api.given_schedule import GivenSchedule
from hydro_opt.driver.replanning import Previous, Replanner, described
from hydro_opt.errors import InputError
from hydro_opt.files.catalogue import locate
from hydro_opt.files.forecast_file import with_forecast
from hydro_opt.files.inp import InpFile, read_model
from hydro_opt.files.inp.options import with_demand_multiplier
from hydro_opt.files.inp.reading import reread
from hydro_opt.files.state_file import GivenState, read_state
from hydro_opt.files.study_file import DesignLimits, LoadedStudy, load_problem
from hydro_opt.files.table.frames import as_csv, is_pandas, tariff_table
from hydro_opt.files.table.grid import Table
from hydro_opt.network.graph import Network
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.problem.problem import Problem
from hydro_opt.study.initial_conditions import situated
from hydro_opt.study.provenance import Checksum
from hydro_opt.study.schema import Study
from hydro_opt.workers.worker import Worker

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]
Prices: TypeAlias = "PathLike | pd.Series | pd.DataFrame | None"
_STATE_KEYS = {"at": "time"} | {key: key for key in ("ahead", "levels", "pumps", "out_of_service")}


@dataclass(frozen=True)
class Inputs:
    """A model, its study, and the files that they came from."""

    model: InpFile
    study: LoadedStudy
    paths: tuple[Path, ...]


def read_inputs(
    network: object,
    study: PathLike | Study | None,
    tariff: Prices,
    conditions: Conditions,
    worker: Worker,
    design: DesignLimits | None = None,
    schedule: GivenSchedule | None = None,
    days: int | None = None,
) -> Inputs:
    """Read the model and the study, and put both in the state and under the demand given.

    One of our own networks brings a study, used by default. With `days`, the study is read for a
    run of so many.
    """
    check_conditions(conditions)
    prices = _prices(tariff)
    if isinstance(network, str | os.PathLike):
        located = locate(network)
        network, study = located.path, located.study if study is None else study
    model = read_model(network, worker)
    values: Mapping[str, object] = conditions
    apart = {key: values[name] for name, key in _STATE_KEYS.items() if values.get(name) is not None}
    state = read_state(conditions.get("state"), apart)
    state = schedule.completing(state, model.network) if schedule else state
    loaded = load_problem(
        model.network,
        study,
        prices,
        date=conditions.get("date"),
        unit=conditions.get("tariff_unit"),
        area=conditions.get("tariff_area"),
        column=conditions.get("tariff_column"),
        day_first=conditions.get("day_first"),
        demand={"factor": conditions.get("demand_factor"), "band": conditions.get("demand_band")},
        state=state,
        model_name=model.name,
        design=design,
        days=days,
    )
    previous = None
    if schedule:
        previous, notes = schedule.read(model.network, loaded)
        seen = previous.seen_from(loaded.moment)
        loaded = replace(loaded, schedule=seen, notes=(*loaded.notes, *notes))
    if design is None:
        model = _under_demand(model, loaded, conditions.get("forecast"), worker)
        loaded = replace(loaded, problem=_with_band(loaded, model.network))
    if state.state.is_given:
        model, loaded = _in_state(model, loaded, state, previous, worker)
    others = {
        "state": state.file,
        "forecast": conditions.get("forecast"),
        "schedule" if schedule and schedule.judged else "warm start": schedule and schedule.file,
    }
    files = {role: Path(p) for role, p in others.items() if isinstance(p, str | os.PathLike)}
    checksums = (*loaded.checksums, *(Checksum.of_file(*each) for each in files.items()))
    if isinstance(prices, Table):
        checksums += (Checksum.of("tariff", prices.source, as_csv(prices)),)
    # A result that a run goes on from is replaced like any other, if it is in the output folder.
    given = (network, study, tariff, conditions.get("forecast"))
    paths = tuple(Path(path).absolute() for path in given if isinstance(path, str | os.PathLike))
    return Inputs(replace(model, checksums=(*model.checksums, *checksums)), loaded, paths)


def _prices(tariff: Prices) -> PathLike | Table | None:
    if is_pandas(tariff):
        return tariff_table(tariff)
    if tariff is not None and not isinstance(tariff, str | os.PathLike):
        kind = type(tariff).__name__
        raise InputError(f"tariff must be a path, a pandas Series or a DataFrame, not a {kind}.")
    return tariff


def _in_state(
    model: InpFile,
    loaded: LoadedStudy,
    state: GivenState,
    previous: Previous | None,
    worker: Worker,
) -> tuple[InpFile, LoadedStudy]:
    replanner, moment = Replanner(model, loaded.problem, worker), loaded.moment
    situation = replanner.situation(state, moment, previous)
    model = replanner.model_in(situation, moment.duration)
    problem = situated(replace(loaded.problem, network=model.network), situation)
    notes = (*described(situation, moment, problem), *replanner.notes, *loaded.notes)
    return model, replace(loaded, problem=problem, situation=situation, notes=notes)


def _under_demand(model: InpFile, loaded: LoadedStudy, forecast: object, worker: Worker) -> InpFile:
    """Write in the forecast and then the factor. They hold before a re-plan's start too."""
    if forecast is not None:
        period = loaded.moment.whole_period(model.network.times)
        model = reread(model, *with_forecast(model, forecast, period), worker)
    if (factor := loaded.study.demand.factor) != 1:
        multiplier = factor * model.network.options.demand_multiplier
        note = f"All demand is {factor:g} times the model's, through its demand multiplier."
        model = reread(
            model, with_demand_multiplier(model.inp, multiplier), [RoutineNote(note)], worker
        )
    return model


def _with_band(loaded: LoadedStudy, network: Network) -> Problem:
    usual, band = network.options.demand_multiplier, loaded.study.demand.band
    ends = (usual * (1 + band), usual * (1 - band)) if band else ()
    return replace(loaded.problem, network=network).with_band(ends)
