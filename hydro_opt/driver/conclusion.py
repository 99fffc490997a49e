"""From the chosen replay to the outcome that the user gets.

The side replays stand beside its verdict: the ends of a demand band, a 1-minute step, EPANET 2.2.
"""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from hydro_opt.analysis.design import Design
from hydro_opt.analysis.explanation import explain
from hydro_opt.analysis.outcome import Command, Outcome, SideReplay, Status
from hydro_opt.analysis.relax_defaults import summaries
from hydro_opt.analysis.saving import saving
from hydro_opt.analysis.shortcomings import emptied, unserved_demand
from hydro_opt.driver.case import Case, in_brief
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import RefusedError
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.acceptance import Verdict, judge
from hydro_opt.evaluation.replayer import Replay, Replayer
from hydro_opt.files.inp import patch_notes
from hydro_opt.problem.messages import Restatement, RoutineNote, SeriousWarning
from hydro_opt.problem.phrases import some
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import AT_FINE_STEP, FINE_STEP, NOMINAL
from hydro_opt.workers.deadline import Deadline

logger = logging.getLogger(__name__)

FINE, PREVIOUS = str(AT_FINE_STEP), "EPANET 2.2"
_NO_TIME = "Skipped, to keep within the time limit. Run validate to see it."


def conclude(
    case: Case,
    replay: Replay,
    sides: tuple[SideReplay, ...],
    *,
    command: Command,
    status: Status,
    method: str,
    proofs: Sequence[str] = (),
    design: Design | None = None,
) -> Outcome:
    """Gather the verdict, the comparison with today, and all that the user should be told."""
    problem, verdict, baseline = case.problem, replay.verdict, case.baseline_verdict
    as_it_stands = command == "validate" and replay.policy is None
    fault = baseline.fault.message if baseline.fault else None
    saving_sought = design is None and not as_it_stands
    compared = saving_sought and verdict.accepted and fault is None
    # A price to build does not compare with today's bill.
    has_baseline = fault is None and (design is None or design.cost is None)
    runs = verdict.trace.schedule_of(() if design else problem.scheduled_links)
    noun = "design" if design else "table of set-points" if command == "set-points" else "schedule"
    unserved = _unserved_today(case, command)
    restated = [unserved] if unserved else []
    if fault and saving_sought:
        restated.append(f"The model as it stands is no baseline, so no saving is shown. {fault}")
    warnings = (
        *map(Restatement, (*restated, *summaries(problem, case.eased))),
        *_emptied(verdict, problem, unserved or ""),
        *case.warnings,
        *verdict.warnings,
        *_spills_at_the_ends(sides, problem),
        *case.model.notes,
        *map(RoutineNote, patch_notes(case.model, problem, scheduled=replay.policy is not None)),
    )
    for side in sides:
        found = in_brief(side.verdict) if side.verdict else side.note
        logger.debug("Side replay, %s: %s", side.name, found)
    for proof in proofs:
        logger.info("Proven impossible. %s", proof)
    logger.info("The outcome of %s after %.1f s: %s.", command, case.budget.elapsed, status)
    return Outcome(
        command=command,
        status=status,
        model_name=case.model.name,
        method=method,
        problem=problem,
        schedule=replay.policy if isinstance(replay.policy, Schedule) else runs,
        own_controls=replay.policy is None,
        inp=replay.inp,
        verdict=verdict,
        baseline=baseline if has_baseline else None,
        baseline_fault=fault,
        saving=saving(problem, baseline, verdict) if compared else None,
        side_replays=sides,
        eased=case.eased,
        warnings=warnings,
        explanation=None if verdict.accepted else explain(verdict, problem, status, proofs, noun),
        tariff_echo=case.tariff_echo,
        seconds=case.budget.elapsed,
        solver_option=case.solver_option,
        design=design,
        date=case.date,
        situation=case.situation,
        checksums=case.model.checksums,
        unserved=unserved,
        reader=case.model.reader,
    )


def _unserved_today(case: Case, command: Command) -> str | None:
    if command == "size-pipes" and not case.eased:
        return None  # the diameters to be sized are often mere placeholders
    where = unserved_demand(case.baseline.verdicts[NOMINAL], case.baseline_problem)
    return where and f"Today's operation does not serve its demand: {where}."


def _emptied(verdict: Verdict, problem: Problem, said: str) -> Iterator[str]:
    """Warn of empty tanks in a run that is accepted, as it is if they have no reserve."""
    if verdict.accepted and (tanks := emptied(verdict, problem)) not in said:
        yield SeriousWarning(f"In the replay, {tanks}. No reserve forbids that.")


def _spills_at_the_ends(sides: Sequence[SideReplay], problem: Problem) -> Iterator[str]:
    for side in sides:
        if side.demand_factor != 1 and side.verdict and (lost := side.verdict.spilled):
            volume = problem.network.units.volume.show(sum(lost.values()), 1)
            yield f"With {side.name}, {volume} of water is lost at the top of {some(lost)}."


def side_replays(case: Case, replay: Replay, workers: int) -> tuple[SideReplay, ...]:
    """Run both side replays, at the same time if two workers are allowed."""
    if replay.verdict.trace.ending != "finished":
        return skipped(case, replay, "Skipped: the run itself does not reach its end.")
    if not _has_fine(case):
        return *_binding(case, replay), _previous(case, replay, case.replayer)
    with ThreadPoolExecutor(1) as pool, closing(Replayer(case.problem)) as second:
        if workers == 1:
            previous = _previous(case, replay, case.replayer)
            return *_ends(case, replay), _fine(case, replay), previous
        meanwhile = pool.submit(_previous, case, replay, second)
        return *_ends(case, replay), _fine(case, replay), meanwhile.result()


def skipped(case: Case, replay: Replay, note: str) -> tuple[SideReplay, ...]:
    """Return the side replays without running any. One that binds has been run already."""
    verdict = replay.verdicts.get(AT_FINE_STEP)
    fine = SideReplay(FINE, case.problem.require_fine_step, verdict, "" if verdict else note)
    previous = SideReplay(PREVIOUS, False, None, note)
    if _has_fine(case):
        return *_ends(case, replay), fine, previous
    return *_binding(case, replay), previous


def _has_fine(case: Case) -> bool:
    return case.has_fine_side_replay and case.problem.duration > 0  # a steady state has no step


def _binding(case: Case, replay: Replay) -> list[SideReplay]:
    """Return the replay in each scenario of a case that has no other side replay of them."""
    scenarios = () if case.has_fine_side_replay else case.problem.scenarios
    verdicts = {each: replay.verdicts.get(each) for each in scenarios}
    return [SideReplay(str(s), True, v, "" if v else "Not run.") for s, v in verdicts.items()]


def _ends(case: Case, replay: Replay) -> list[SideReplay]:
    return [
        SideReplay(str(level), True, replay.at_demand(level), demand_factor=level.factor)
        for level in case.problem.band
    ]


def _fine(case: Case, replay: Replay) -> SideReplay:
    if AT_FINE_STEP in replay.verdicts:
        return SideReplay(FINE, True, replay.verdicts[AT_FINE_STEP])
    return _run(FINE, case, replay, case.replayer, replay.inp)


def _previous(case: Case, replay: Replay, replayer: Replayer) -> SideReplay:
    return _run(PREVIOUS, case, replay, replayer, replay.inp)


def _run(name: str, case: Case, replay: Replay, replayer: Replayer, inp: bytes) -> SideReplay:
    engine, step = (Engine.SEARCH, FINE_STEP) if name == FINE else (Engine.PREVIOUS, None)
    deadline = case.budget.replay_deadline(case.problem)
    if Deadline(deadline).over:
        return SideReplay(name, False, None, _NO_TIME)
    try:
        trace = replayer.trace_as_written(inp, engine, step, deadline)
    except RefusedError:
        return SideReplay(name, False, None, "This version does not read the file.")
    except EngineError as error:
        late = Deadline(deadline).over
        return SideReplay(name, False, None, _NO_TIME if late else str(error))
    return SideReplay(name, False, judge(trace, case.problem, replay.timed))
