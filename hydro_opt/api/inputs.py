"""Reading all that a public function was given."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from hydro_opt.api.arguments import Conditions, check_conditions, check_path
from hydro_opt.assessment.replanning import Previous, Replanner, check_cover, described
from hydro_opt.epanet.worker import Worker
from hydro_opt.files.catalogue import locate
from hydro_opt.files.forecast_file import with_forecast
from hydro_opt.files.inp import Model, read_model
from hydro_opt.files.inp.multiplier import with_demand_multiplier
from hydro_opt.files.inp.reading import reread
from hydro_opt.files.schedule_file import read_schedule
from hydro_opt.files.schedule_file.origin import Origin, origin_of
from hydro_opt.files.state_file import GivenState, read_state
from hydro_opt.files.study_file import DesignLimits, LoadedStudy, load_problem
from hydro_opt.network.graph import Network
from hydro_opt.network.operation import DAY
from hydro_opt.study.clock import show_clock
from hydro_opt.study.moment import seconds_of_day
from hydro_opt.study.problem import Problem
from hydro_opt.study.provenance import Checksum
from hydro_opt.study.schema import Study
from hydro_opt.study.situation import situated
from hydro_opt.study.state import State

PathLike = str | os.PathLike[str]
_STATE_KEYS = {"at": "time"} | {key: key for key in ("ahead", "levels", "pumps", "out_of_service")}


@dataclass(frozen=True)
class Inputs:
    """A model, its study, and the files that they came from."""

    model: Model
    study: LoadedStudy
    paths: tuple[Path, ...]


@dataclass(frozen=True)
class GivenSchedule:
    """A schedule that is to be `judged`, or else only to start a search from."""

    source: object
    judged: bool


def read_inputs(
    network: object,
    study: PathLike | Study | None,
    tariff: PathLike | None,
    conditions: Conditions,
    worker: Worker,
    design: DesignLimits | None = None,
    schedule: GivenSchedule | None = None,
) -> Inputs:
    """Read the model and the study, and put both in the state and under the demand given.

    One of our own networks brings a study, used by default.
    """
    check_conditions(conditions)
    check_path("tariff", tariff)
    if isinstance(network, str | os.PathLike):
        located = locate(network)
        network, study = located.path, located.study if study is None else study
    model = read_model(network, worker)
    origin = origin_of(schedule.source) if schedule else Origin()
    state = _state(conditions, origin if schedule and schedule.judged else Origin(), model.network)
    loaded = load_problem(
        model.network,
        study,
        tariff,
        date=conditions.get("date"),
        unit=conditions.get("tariff_unit"),
        area=conditions.get("tariff_area"),
        column=conditions.get("tariff_column"),
        day_first=conditions.get("day_first"),
        demand={"factor": conditions.get("demand_factor"), "band": conditions.get("demand_band")},
        state=state,
        model_name=model.name,
        design=design,
    )
    previous = None
    if schedule:
        previous, loaded = _previous(schedule, origin, model.network, loaded)
    if design is None:
        model = _under_demand(model, loaded, conditions.get("forecast"), worker)
        loaded = replace(loaded, problem=_with_band(loaded, model.network))
    if state.state.is_given:
        model, loaded = _in_state(model, loaded, state, previous, worker)
    others = {
        "state": state.file,
        "forecast": conditions.get("forecast"),
        "schedule" if schedule and schedule.judged else "warm start": schedule and schedule.source,
    }
    files = {role: Path(p) for role, p in others.items() if isinstance(p, str | os.PathLike)}
    checksums = (*loaded.checksums, *(Checksum.of_file(*each) for each in files.items()))
    # A result that a run goes on from is replaced like any other, if it is in the output folder.
    given = (network, study, tariff, conditions.get("forecast"))
    paths = tuple(Path(path).absolute() for path in given if isinstance(path, str | os.PathLike))
    return Inputs(replace(model, checksums=(*model.checksums, *checksums)), loaded, paths)


def _state(conditions: Conditions, origin: Origin, network: Network) -> GivenState:
    """Return the state given. A schedule that is judged brings its own, for the same time."""
    values: Mapping[str, object] = conditions
    apart = {key: values[name] for name, key in _STATE_KEYS.items() if values.get(name) is not None}
    given = read_state(conditions.get("state"), apart)
    own, time = _own_state(origin, network), given.state.time
    same = time is None or own.time is None or seconds_of_day(time) == own.time
    return replace(given, state=given.state.after(own)) if same else given


def _own_state(origin: Origin, network: Network) -> State:
    keys, clock = dict(origin.state), origin.start_clock
    if clock is not None and clock // 60 != network.times.start_clock // 60:
        keys.setdefault("time", show_clock(clock))
    return State.of(keys, "The state that the schedule was planned from")


def _previous(
    given: GivenSchedule, origin: Origin, network: Network, loaded: LoadedStudy
) -> tuple[Previous, LoadedStudy]:
    """Read a schedule in its own horizon, and give the study the part that falls in this one."""
    moment, own = loaded.moment, _own_state(origin, network)
    elapsed = 0 if own.time is None else seconds_of_day(own.time) - network.times.start_clock
    elapsed = elapsed if elapsed >= 0 else elapsed + DAY
    length = int(loaded.study.horizon.length.total_seconds())
    longest = length if elapsed or moment.elapsed else moment.duration
    if origin.duration and (elapsed or moment.elapsed or not given.judged):
        longest = origin.duration
    later = replace(network, times=network.times.later(elapsed))
    frame = replace(loaded.problem, network=later, duration=longest)
    schedule, notes = read_schedule(given.source, frame)
    if elapsed and not origin.duration:
        longest = max([length - elapsed, *(run.end for run in schedule.runs)])
    state = GivenState(own, "The state that the schedule was planned from")
    lag = None
    if own.is_given and origin.date and moment.date and not given.judged:
        lag = (moment.date - origin.date).days * DAY
        lag += network.times.later(moment.elapsed).start_clock - later.times.start_clock
    previous = Previous(schedule, elapsed, longest, state, lag)
    if given.judged:
        name = given.source if isinstance(given.source, str | os.PathLike) else "The schedule"
        check_cover(previous, moment, network, str(name))
    seen = previous.seen_from(moment)
    return previous, replace(loaded, schedule=seen, notes=(*loaded.notes, *notes))


def _in_state(
    model: Model, loaded: LoadedStudy, state: GivenState, previous: Previous | None, worker: Worker
) -> tuple[Model, LoadedStudy]:
    replanner, moment = Replanner(model, loaded.problem, worker), loaded.moment
    situation = replanner.situation(state, moment, previous)
    model = replanner.model_in(situation, moment.duration)
    problem = situated(replace(loaded.problem, network=model.network), situation)
    notes = (*described(situation, moment, problem), *replanner.notes, *loaded.notes)
    return model, replace(loaded, problem=problem, situation=situation, notes=notes)


def _under_demand(model: Model, loaded: LoadedStudy, forecast: object, worker: Worker) -> Model:
    """Write in the forecast and then the factor. They hold before a re-plan's start too."""
    if forecast is not None:
        period = loaded.moment.whole_period(model.network.times)
        model = reread(model, *with_forecast(model, forecast, period), worker)
    if (factor := loaded.study.demand.factor) != 1:
        multiplier = factor * model.network.options.demand_multiplier
        note = f"All demand is {factor:g} times the model's, through its demand multiplier."
        model = reread(model, with_demand_multiplier(model.inp, multiplier), [note], worker)
    return model


def _with_band(loaded: LoadedStudy, network: Network) -> Problem:
    usual, band = network.options.demand_multiplier, loaded.study.demand.band
    ends = (usual * (1 + band), usual * (1 - band)) if band else ()
    return replace(loaded.problem, network=network, other_demands=ends)
