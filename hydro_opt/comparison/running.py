"""The public function `compare`: from its arguments, through the draws, to the result."""

import datetime
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Unpack, cast

import numpy as np

from hydro_opt.analysis import relax_defaults
from hydro_opt.api.arguments import (
    Conditions,
    SetPointConditions,
    budget_of,
    check_conditions,
    check_path,
    usable_cores,
    whole_number,
)
from hydro_opt.api.inputs import Inputs, PathLike, Prices, read_inputs
from hydro_opt.api.output_folder import REPORT, RESULT, OutputFolder, check_files, read_record
from hydro_opt.api.record import FORMAT, GENERATOR
from hydro_opt.api.running import check_decisions
from hydro_opt.api.strict import with_strict
from hydro_opt.batches.runners import jobs_at_once, runner_for
from hydro_opt.comparison.draws import Experiment, simulate
from hydro_opt.comparison.predictive_control import AHEAD, PredictiveController
from hydro_opt.comparison.result import StrategyComparison, summary
from hydro_opt.comparison.series import DrawProgress, DrawSeries
from hydro_opt.comparison.strategies import (
    TODAY,
    Strategy,
    as_list,
    read_strategy,
    with_distinct_names,
)
from hydro_opt.driver.budget import Budget
from hydro_opt.driver.case import Case
from hydro_opt.errors import InputError
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.level_control.limits import without_default_durations
from hydro_opt.level_control.long_run import DAYS, LongRun, at_short_step
from hydro_opt.network.graph import Network
from hydro_opt.problem.constraints.tanks import FINAL_LEVEL
from hydro_opt.problem.messages import RoutineNote, most_serious_first
from hydro_opt.problem.phrases import counted, minutes
from hydro_opt.problem.policies.set_points import SetPoints
from hydro_opt.problem.scenario import Scenario
from hydro_opt.scheduling.registry import choose
from hydro_opt.study.clock import parse_duration, show_clock
from hydro_opt.study.horizon import MARK
from hydro_opt.study.provenance import Checksum, versions
from hydro_opt.study.quantities import to_si
from hydro_opt.study.schema import Study
from hydro_opt.study.values import LONGEST_HORIZON, read_share
from hydro_opt.workers.interrupts import keeps_its_best
from hydro_opt.workers.worker import Worker

logger = logging.getLogger(__name__)

_MOST_DRAWS = 10_000
# Stored water that is worth more than this share of today's bill gets a warning.
_MUCH_WATER = 0.2


@keeps_its_best
def compare(
    network: PathLike | object,
    strategies: Sequence[object] | object = (),
    study: PathLike | Study | None = None,
    *,
    tariff: Prices = None,
    days: int = DAYS,
    draws: int = 10,
    demand_error: float | str = 0.1,
    level_error: float | str = 0,
    replan_every: datetime.timedelta | str | None = None,
    strict: bool = False,
    time_limit: float | None = None,
    work_limit: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: DrawProgress | None = None,
    announce: Callable[[str], object] | None = None,
    started: float | None = None,
    out: PathLike | None = None,
    **options: Unpack[SetPointConditions],
) -> StrategyComparison:
    """Run today's controls and some strategies for `days`, under the same `draws` of demand.

    A strategy is a schedule, whose horizon repeats, or set-points: a file, a table, a result or
    its folder. Each day's demand is off by up to `demand_error`. Each tank's meter is off by up
    to `level_error`, a length or a share of its range such as "2 %". `replan_every`, such as "1h",
    adds re-planning from the simulated readings, with `work_limit` solves for each plan.
    With `strict`, a default limit fails a draw even if today's operation misses it too.

    `time_limit` is for the whole call, and none by default: re-plans do less work to keep it, and
    draws that are unfinished by then are left out. `scheduler` is the address of a Dask cluster.
    `progress` is called with the draws done and their number, and `announce` with a sentence on
    how long re-planning will take. Ctrl-C returns the draws that are finished.
    """
    limits = budget_of(time_limit, work_limit, started)
    budget = replace(limits, time_limit=None if time_limit is None else limits.time_limit)
    days = whole_number("days", days, 1, LONGEST_HORIZON.days)
    draws, seed = whole_number("draws", draws, 1, _MOST_DRAWS), whole_number("seed", seed, 0)
    error, every = _share("--demand-error", demand_error), _interval(replan_every)
    workers = usable_cores() if workers is None and scheduler is None else workers
    at_once = jobs_at_once(scheduler, workers)
    _check_arguments(out, options, progress=progress, announce=announce)
    with Worker() as worker:
        inputs = read_inputs(network, study, tariff, cast(Conditions, options), worker, days=days)
        inputs = with_strict(inputs, strict)
        level_errors = _level_errors(level_error, inputs.model.network)
        given = [TODAY, *(read_strategy(each, inputs.study) for each in as_list(strategies))]
        read = (*inputs.paths, *(each.file for each in given if each.file))
        if every:
            check_decisions(inputs, choose("auto", None, {}))
        folder = None if out is None else _check_folder(Path(out), read)
        case = _case_of(inputs, given, worker, budget)
    controller = None
    if every:
        controller = _controller(case, inputs, every, error, level_errors)
    steps = [Scenario(at_short_step(case.problem)), *inputs.study.problem.scenarios]
    step = min(filter(None, (each.step for each in steps)), default=None)
    policies = tuple(each.policy for each in given)
    experiment = Experiment(
        case.model, case.problem, policies, controller, error, level_errors, step, seed
    )
    with closing(runner_for(simulate, scheduler, at_once)) as runner:
        series = DrawSeries(experiment, draws, runner, budget)
        series.run(progress or (lambda *_: None), announce or logger.info)
    if every and series.has_replanning:
        given.append(Strategy(f"re-plan every {_length(every)}", "re-planning"))
    result = _comparison(series, with_distinct_names(given), case, read)
    return replace(result, files=folder.save(result.save)) if folder else result


def _check_arguments(out: object, options: SetPointConditions, **functions: object) -> None:
    check_path("out", out)
    check_conditions(options, SetPointConditions.__annotations__)
    for name, function in functions.items():
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function, not a {type(function).__name__}.")


def _check_folder(folder: Path, read: Sequence[Path]) -> OutputFolder:
    """A comparison must not take the place of a result that it compares."""
    listed = (read_record(folder / RESULT) or {}).get("files", ())
    for path in read:
        if path.name in listed and path.parent.resolve() == folder.resolve():
            raise InputError(
                f"{folder} holds the result that {path.name} belongs to, whose report would be "
                "overwritten. Choose another output folder."
            )
    return check_files(folder, [REPORT], RESULT, read)


def _share(flag: str, value: object) -> float:
    try:
        return read_share(value)
    except ValueError as cause:
        raise InputError(f"{flag} {cause}") from None


def _interval(value: object) -> int | None:
    if value is None:
        return None
    seconds = parse_duration(value) if isinstance(value, str) else None
    if isinstance(value, datetime.timedelta):
        seconds = round(value.total_seconds())
    if not seconds or seconds % MARK or not 0 < seconds <= AHEAD:
        raise InputError(
            "--replan-every must be a multiple of 5 minutes, up to 24 hours, with its unit, such "
            f'as "1h" or "30min", not {value!r}.'
        )
    return seconds


def _length(seconds: int) -> str:
    return "hour" if seconds == 3600 else minutes(seconds)


def _level_errors(value: object, network: Network) -> dict[str, float]:
    """Return the largest bias of each tank's meter, in metres."""
    ranges = {tank.id: tank.max_level - tank.min_level for tank in network.tanks}
    if isinstance(value, str) and value.strip().endswith("%"):
        share = _share("--level-error", value)
        return {tank: share * depth for tank, depth in ranges.items()}
    try:
        is_length = isinstance(value, str | int | float) and not isinstance(value, bool)
        length = to_si(cast(str | float, value), "length", network) if is_length else math.nan
    except ValueError:
        length = math.nan
    if not 0 <= length < math.inf:
        raise InputError(
            '--level-error must be a length from 0 up, such as 0.05 or "5 cm", or a share of each '
            f'tank\'s range, such as "2%", not {value!r}.'
        )
    if ranges and length >= max(ranges.values()) > 0:
        raise InputError(
            f"--level-error is {network.units.length.show(length)}, which is more than any tank's "
            'range of levels. For a share of the range, write it as in "2%".'
        )
    return dict.fromkeys(ranges, length)


def _case_of(
    inputs: Inputs, strategies: Sequence[Strategy], worker: Worker, budget: Budget
) -> Case:
    """Replay each strategy at the model's own demand, with a solver option if one needs it."""
    run = LongRun.of(inputs.model, inputs.study, worker)
    policies = [each.policy for each in strategies if each.policy]
    if any(isinstance(each, SetPoints) and each.has_weekends for each in policies):
        run = run.with_calendar(worker)
    run = run.with_problem(without_default_durations(replace(run.problem, scenarios=())))
    with Replayer(run.problem, worker) as replayer:
        case = Case(run.model, run.study, replayer, budget)
        case.baseline = case.balanced(case.baseline)
        for policy in policies:
            case.balanced(case.replay(policy))
    return case


def _controller(
    case: Case, inputs: Inputs, every: int, error: float, level_errors: dict[str, float]
) -> PredictiveController:
    """Plan under the limits of `schedule`, with the defaults eased that today does not keep."""
    today, problem = case.baseline.verdict, inputs.study.problem
    problem = replace(problem, network=case.problem.network, scenarios=())
    problem = relax_defaults.eased(
        problem, relax_defaults.before_search(problem, today, lambda: today)
    )
    study = replace(inputs.study, problem=problem)
    return PredictiveController.of(study, today, every, case.budget.work_limit, error, level_errors)


def _comparison(
    series: DrawSeries, strategies: Sequence[Strategy], case: Case, read: tuple[Path, ...]
) -> StrategyComparison:
    experiment, problem = series.experiment, case.problem
    answers, units = series.runs, problem.network.units
    runs = [{draw: each[n] for draw, each in answers.items()} for n in range(len(strategies))]
    rows = [
        summary(each, own, runs[0], problem) for each, own in zip(strategies, runs, strict=True)
    ]
    files = (Checksum.of_file("strategy", each.file) for each in strategies if each.file)
    warnings = _warnings(series, strategies, case, rows)
    date = case.date and case.date.isoformat()
    record = {
        "format": FORMAT,
        "generator": GENERATOR,
        "command": "compare",
        "model": case.model.name,
        "reader": case.model.reader,
        "strategies": rows,
        "days": experiment.days,
        "draws": len(answers),
        "draws_asked": series.draws,
        "demand_error": experiment.demand_error,
        "level_errors": {k: x / units.length.size for k, x in experiment.level_errors.items()},
        "drawn": [_drawn(experiment, draw) for draw in answers],
        "strict": problem.strict,
        "hydraulic_step": experiment.step or problem.network.times.hydraulic_step,
        "replanning": _replanning(series),
        "stopped": series.stopped,
        "interrupted": series.stopped is not None,
        "warnings": [str(each) for each in warnings if not isinstance(each, RoutineNote)],
        "notes": [str(each) for each in warnings if isinstance(each, RoutineNote)],
        "solver_option": case.solver_option,
        "tariff": case.tariff_echo,
        "priced": problem.billing.source != "none",
        "units": {name: getattr(units, name).name for name in ("length", "pressure", "volume")},
        "date": date,
        "start_clock": show_clock(problem.network.times.start_clock),
        "seed": experiment.seed,
        "versions": dict(versions()),
        "inputs": [asdict(checksum) for checksum in (*case.model.checksums, *files)],
        "seconds": round(series.budget.elapsed, 3),
    }
    levels = (
        [x.lowest_levels for x in own.values() if x.lowest_levels is not None] for own in runs
    )
    return StrategyComparison(
        record, problem, [np.fmin.reduce(x) if x else None for x in levels], read
    )


def _drawn(experiment: Experiment, draw: int) -> dict[str, Any]:
    size = experiment.problem.network.units.length.size
    return {
        "draw": draw,
        "demand_factors": list(experiment.demand(draw).factors),
        "meter_biases": {tank: x / size + 0.0 for tank, x in experiment.biases(draw).items()},
    }


def _replanning(series: DrawSeries) -> dict[str, Any] | None:
    if (controller := series.experiment.controller) is None or not series.has_replanning:
        return None
    states = [series.states[draw] for draw in series.runs]
    return {
        "every": controller.every,
        "ahead": AHEAD,
        "work_limit": controller.work,
        "least_work": series.least_work,
        "plans": sum(each.plans for each in states),
        "recovery_plans": sum(each.recovery_plans for each in states),
    }


def _warnings(
    series: DrawSeries, strategies: Sequence[Strategy], case: Case, rows: list[dict[str, Any]]
) -> tuple[str, ...]:
    today = rows[0]
    lines = [*map(RoutineNote, case.model.notes), *case.warnings]
    lines += [
        note if note.startswith(each.name) else type(note)(f"{each.label}: {note}")
        for each in strategies
        for note in each.notes
    ]
    lines += [f"Draw {draw} could not be run. {why}" for draw, why in sorted(series.lost.items())]
    lines += [
        f"{row['label']}: EPANET balances {counted(len(options), 'draw')} only with a solver "
        f"option, such as {options[0]}, which changes how it iterates and not its equations."
        for row in rows
        if (options := [run["solver_option"] for run in row["runs"] if run["solver_option"]])
    ]
    if 0 < today["costed_draws"] < today["draws"]:
        lines.append(
            f"Costs are means over {today['costed_draws']} of {today['draws']} draws, because "
            "today's run breaks down in the others."
        )
    lines += [
        f"{row['label']}: It ends with a very different amount of water than today, so its saving "
        "rests on the value put on that water. Run more days."
        for row in rows
        if row["net_cost_per_day"] is not None
        and abs(row["net_cost_per_day"] - row["cost_per_day"])
        > _MUCH_WATER * abs(today["cost_per_day"])
    ]
    controller = series.experiment.controller
    if controller and series.has_replanning:
        also = f" Only the plans of re-planning aim for {FINAL_LEVEL.kind}."
        lines = [type(line)(line + also * (FINAL_LEVEL.kind in line)) for line in lines]
        if series.least_work < controller.work:
            lines.append(
                f"To keep the time limit, re-plans had as few as {series.least_work} solves in "
                f"place of {controller.work}. Their figures may be worse for it, and do not "
                "repeat exactly."
            )
    return most_serious_first(lines)
