"""Running one job. This happens in a process whose working folder is its own."""

import logging
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.analysis.saving import saving
from hydro_opt.api.functions import schedule
from hydro_opt.api.output_folder import REPORT, files_of
from hydro_opt.api.record import record, saving_in_model_units
from hydro_opt.batches.chain import end_of, own_controls, pattern_warnings
from hydro_opt.batches.job import Answer, Figures, Job, States
from hydro_opt.batches.plugins import adopt
from hydro_opt.errors import HydroOptError
from hydro_opt.evaluation.verdict import Verdict
from hydro_opt.study.provenance import Checksum
from hydro_opt.workers.pool import Heartbeat
from hydro_opt.workers.worker import Worker

logger = logging.getLogger(__name__)


def solve(job: Job, heartbeat: Heartbeat) -> Answer:
    """Return a job's answer, whatever goes wrong. `heartbeat` is called several times a second."""
    logger.info("Solving scenario %r.", job.name)
    mishaps, repeats = Worker.mishaps, job.search["time_limit"] is None
    try:
        with _unpacked(job):
            answer = _answer(job, heartbeat)
    except HydroOptError as error:
        answer, repeats = Answer.failure(_as_given(str(error), job)), True
    except Exception as error:
        logger.exception("Scenario %r raised an unexpected error.", job.name)
        cause = f"{type(error).__name__}: {error}".strip().splitlines()[-1]
        answer = Answer.failure(f"This is a fault in hydro-opt. {cause}")
    # A search goes on after a crash, but not as it would have without one.
    return replace(answer, disturbed=repeats and Worker.mishaps > mishaps)


@contextmanager
def _unpacked(job: Job) -> Iterator[None]:
    try:
        for attachment in job.attachments:
            attachment.path.parent.mkdir(exist_ok=True)
            attachment.path.write_bytes(zlib.decompress(attachment.packed))
        yield
    finally:
        for attachment in job.attachments:
            shutil.rmtree(attachment.path.parent, ignore_errors=True)


def _answer(job: Job, heartbeat: Heartbeat) -> Answer:
    if job.plugin:
        adopt(job.search["method"], job.plugin)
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
            warnings = (*pattern_warnings(outcome.problem.network), *outcome.warnings)
            outcome = replace(outcome, warnings=warnings)
    files = files_of(outcome)
    if job.with_report:
        from hydro_opt.report.page import render

        files[REPORT] = render(outcome).encode()
    return Answer(figures, files, record(outcome))


def _in_a_chain(job: Job, states: States, ours: Outcome, heartbeat: Heartbeat) -> Figures:
    """Compare with today's operation from its own levels, and say where both end.

    With no accepted schedule, the model's own controls take our tanks through the day, and if no
    run gets through, the chain begins anew. Else one bad state would fail every later day too.
    """
    heartbeat()
    today = own_controls(job, states.todays)
    figures = _figures(ours, today.baseline, today.baseline_fault)
    heartbeat()
    own, todays = end_of(ours if ours.accepted else own_controls(job, states.ours)), end_of(today)
    if own or todays:
        return replace(figures, ours=own or todays, todays=todays or own)
    anew = "The model's own controls break down too, so the next day begins from its own levels."
    return replace(figures, message=f"{figures.message} {anew}".strip(), ours={}, todays={})


def _figures(outcome: Outcome, today: Verdict | None, fault: str | None) -> Figures:
    if not outcome.accepted:
        return Figures(outcome.status, _obstacle(outcome))
    ours, network = outcome.verdict, outcome.problem.network
    figures = Figures("accepted", "", ours.bill.cost, ours.bill.energy_kwh, len(outcome.eased))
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
        stored_water=stored - float(head_start) / network.units.volume.size,
        water_price=at_the_end.water_value / stored if stored else None,
    )


def _obstacle(outcome: Outcome) -> str:
    explanation = outcome.explanation
    reasons = (*explanation.proofs, *explanation.obstacles) if explanation else ()
    return reasons[0] if reasons else ""


def _with_given_names(outcome: Outcome, job: Job) -> Outcome:
    """Name the user's files in place of their copies."""
    checksums = [replace(each, name=_as_given(each.name, job)) for each in outcome.checksums]
    if job.study_file:
        checksums.insert(1, Checksum("study", job.study_file.shown, job.study_file.sha256))
    return replace(
        outcome,
        model_name=job.model.shown,
        warnings=tuple(_as_given(warning, job) for warning in outcome.warnings),
        checksums=tuple(checksums),
    )


def _as_given(text: str, job: Job) -> str:
    for attachment in job.attachments:
        text = text.replace(str(attachment.path), attachment.shown)
    return text
