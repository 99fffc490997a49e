"""Running one job, in a process whose working folder is its own.

One of consecutive days also needs runs of the model's own controls, from where the last day ended.
"""

import logging
import pickle
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import cast

from hydro_opt.analysis.outcome import Outcome, Status
from hydro_opt.analysis.saving import saving
from hydro_opt.analysis.shortcomings import missed_in_brief
from hydro_opt.api import plugins
from hydro_opt.api.arguments import Conditions
from hydro_opt.api.functions import schedule
from hydro_opt.api.inputs import read_inputs
from hydro_opt.api.output_folder import REPORT, files_of
from hydro_opt.api.record import record, saving_in_model_units
from hydro_opt.api.result import Result
from hydro_opt.api.strict import with_strict
from hydro_opt.batches.job import ChainStates, JobResult, ScenarioJob, State, SummaryFigures
from hydro_opt.driver.budget import Budget
from hydro_opt.driver.case import Case
from hydro_opt.driver.conclusion import conclude
from hydro_opt.errors import HydroOptError, InputError
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.network.graph import Network, Reservoir
from hydro_opt.network.operation import DAY, Pattern
from hydro_opt.problem.messages import Restatement
from hydro_opt.problem.phrases import some
from hydro_opt.report import wording
from hydro_opt.study.forecast import demand_groups
from hydro_opt.study.provenance import Checksum
from hydro_opt.workers.pool import Heartbeat
from hydro_opt.workers.temporary_folder import lacks_room, temporary_folder_error
from hydro_opt.workers.worker import Worker

logger = logging.getLogger(__name__)


def solve(job: ScenarioJob, heartbeat: Heartbeat) -> JobResult:
    """Return a job's result, whatever goes wrong. `heartbeat` is called several times a second."""
    logger.info("Solving scenario %r.", job.name)
    failures, repeats = Worker.failures, job.search["time_limit"] is None
    try:
        with _unpacked(job):
            result = _scheduled(job, heartbeat)
    except HydroOptError as error:
        result, repeats = JobResult.failure(_as_given(str(error), job)), True
    except Exception as error:
        logger.exception("Scenario %r raised an unexpected error.", job.name)
        cause = f"{type(error).__name__}: {error}".strip().splitlines()[-1]
        result = JobResult.failure(f"This is a fault in hydro-opt. {cause}")
        if isinstance(error, OSError) and lacks_room(error):
            result = JobResult.failure(str(temporary_folder_error(error)))
    # A search goes on after a crash, but not as it would have without one.
    return replace(result, disturbed=repeats and Worker.failures > failures)


@contextmanager
def _unpacked(job: ScenarioJob) -> Iterator[None]:
    try:
        for attachment in job.attachments:
            attachment.path.parent.mkdir(exist_ok=True)
            attachment.path.write_bytes(zlib.decompress(attachment.packed))
        yield
    finally:
        for attachment in job.attachments:
            shutil.rmtree(attachment.path.parent, ignore_errors=True)


def _scheduled(job: ScenarioJob, heartbeat: Heartbeat) -> JobResult:
    if job.plugin:
        _adopt(job.search["method"], job.plugin)
    result = schedule(
        job.model.path,
        job.study,
        workers=1,  # a search's result depends on their number, and the batch's must not
        progress=lambda seconds, cost: heartbeat(),
        state=job.states.ours if job.states else None,
        **job.conditions,
        **job.search,
    )
    outcome = _with_given_names(result.outcome, job)
    if job.states is None:
        figures = _figures(outcome, outcome.baseline, outcome.baseline_fault)
    else:
        figures = _in_a_chain(job, job.states, outcome, heartbeat)
        if "forecast" not in job.conditions:
            warnings = (*_pattern_warnings(outcome.problem.network), *outcome.warnings)
            outcome = replace(outcome, warnings=warnings)
    figures = replace(
        figures,
        unserved_today=figures.unserved_today or outcome.unserved or "",
        restated=tuple(str(each) for each in outcome.warnings if isinstance(each, Restatement)),
        notes=tuple(wording.notes(outcome)),
    )
    files = files_of(outcome)
    if job.with_report:
        from hydro_opt.report.page import render

        files[REPORT] = render(outcome).encode()
    return JobResult(figures, files, record(outcome))


def _in_a_chain(
    job: ScenarioJob, states: ChainStates, ours: Outcome, heartbeat: Heartbeat
) -> SummaryFigures:
    """Compare with today's operation from its own levels, and say where both end.

    With no accepted schedule, the model's own controls take our tanks through the day, and if no
    run gets through, the chain begins anew. Else one bad state would fail every later day too.
    """
    heartbeat()
    today = _own_controls(job, states.todays)
    figures = _figures(ours, today.baseline, today.baseline_fault)
    figures = replace(figures, unserved_today=today.unserved or "")
    if today.baseline:
        figures = replace(figures, baseline_misses=_misses(today.baseline, today))
    heartbeat()
    own, todays = (
        _end_of(ours if ours.accepted else _own_controls(job, states.ours)),
        _end_of(today),
    )
    if own or todays:
        return replace(figures, ours=own or todays, todays=todays or own)
    anew = "The model's own controls break down too, so the next day begins from its own levels."
    return replace(figures, message=f"{figures.message} {anew}".strip(), ours={}, todays={})


def _figures(outcome: Outcome, today: Verdict | None, fault: str | None) -> SummaryFigures:
    if not outcome.accepted:
        return SummaryFigures(outcome.status, _obstacle(outcome))
    ours, network = outcome.verdict, outcome.problem.network
    figures = SummaryFigures(
        "accepted", "", ours.bill.cost, ours.bill.energy_kwh, len(outcome.eased)
    )
    eased = wording.eased_in_brief(outcome)
    figures = replace(figures, peak_kw=ours.bill.peak_power, eased_limits=eased)
    if today is None:
        return replace(figures, message=f"The model as it stands is no baseline. {fault}")
    at_the_end = saving_in_model_units(saving(outcome.problem, today, ours), network)
    head_start = ours.trace.tank_volumes[0].sum() - today.trace.tank_volumes[0].sum()
    stored = at_the_end.stored_water
    return replace(
        figures,
        baseline_cost=today.bill.cost,
        baseline_kwh=today.bill.energy_kwh,
        baseline_accepted=today.accepted,
        baseline_peak_kw=today.bill.peak_power,
        baseline_misses=_misses(today, outcome) if today is outcome.baseline else "",
        stored_water=stored - float(head_start) / network.units.volume.size,
        water_price=at_the_end.water_value / stored if stored else None,
    )


def _misses(today: Verdict, outcome: Outcome) -> str:
    return " ".join(missed_in_brief(today, outcome.problem, "Today's operation"))


def _obstacle(outcome: Outcome) -> str:
    explanation = outcome.explanation
    reasons = (*explanation.proofs, *explanation.obstacles) if explanation else ()
    return reasons[0] if reasons else ""


def _with_given_names(outcome: Outcome, job: ScenarioJob) -> Outcome:
    """Name the user's files in place of their copies."""
    checksums = [replace(each, name=_as_given(each.name, job)) for each in outcome.checksums]
    if job.study_file:
        checksums.insert(1, Checksum("study", job.study_file.shown, job.study_file.sha256))
    return replace(
        outcome,
        model_name=job.model.shown,
        warnings=tuple(type(each)(_as_given(each, job)) for each in outcome.warnings),
        checksums=tuple(checksums),
    )


def _as_given(text: str, job: ScenarioJob) -> str:
    for attachment in job.attachments:
        text = text.replace(str(attachment.path), attachment.shown)
    return text


def _own_controls(job: ScenarioJob, state: State) -> Outcome:
    """Run the model's own controls through a day, with a solver option if they need one.

    So does `schedule` for its baseline, but `validate` judges a model with its own options.
    """
    given = {**job.conditions, "state": state, "demand_band": 0.0}
    tariff = given.pop("tariff", None)
    with Worker() as worker:
        inputs = read_inputs(job.model.path, job.study, tariff, cast(Conditions, given), worker)
        inputs = with_strict(inputs, job.search.get("strict", False))
        with closing(Replayer(inputs.study.problem, worker)) as replayer:
            case = Case(inputs.model, inputs.study, replayer, Budget(time.monotonic()))
            case.baseline = case.balanced(case.baseline)
            case.settle_limits()
            status: Status = "accepted" if case.baseline.verdict.accepted else "rejected"
            return conclude(case, case.baseline, (), command="validate", status=status, method="")


def _end_of(run: Outcome) -> State:
    """Return the state in which a run ends. One that breaks down ends nowhere real."""
    return None if run.verdict.fault else Result(run, ()).final_state


def _pattern_warnings(network: Network) -> list[str]:
    """Warn of patterns that a continuous run would follow past their first day."""
    step, times = network.times.pattern_step, network.times

    def daily(pattern: Pattern) -> bool:
        starts = range(0, len(pattern.multipliers) * step, step)
        return all(pattern.at(t, times) == pattern.at(t + DAY, times) for t in starts)

    patterns = [group.pattern for group in demand_groups(network)]
    patterns += [node.head_pattern for node in network.nodes if isinstance(node, Reservoir)]
    longer = [each.id for each in dict.fromkeys(patterns) if each and not daily(each)]
    warning = (
        f"Every day has the first 24 hours of patterns that do not repeat daily: {some(longer)}. "
        "For demand that changes from day to day, give a forecast with dates."
    )
    return [warning] if longer else []


def _adopt(name: str, pickled: bytes) -> None:
    """Register a packed plug-in in this process."""
    try:
        function = pickle.loads(pickled)
    except Exception as error:
        raise InputError(
            f"The method {name} does not load where the scenario runs ({error}). Install its "
            "package there."
        ) from None
    plugins.register_method(name, function)
