"""From the chosen replay to the outcome that the user gets."""

from collections.abc import Sequence
from typing import Literal

from hydro_opt.files.inp import patch_notes
from hydro_opt.replay.replayer import Replay
from hydro_opt.scheduling.case import Case
from hydro_opt.scheduling.easing import summaries
from hydro_opt.scheduling.explanation import explain
from hydro_opt.scheduling.outcome import Outcome, SideReplay, Status
from hydro_opt.scheduling.saving import saving


def conclude(
    case: Case,
    replay: Replay,
    sides: tuple[SideReplay, ...],
    *,
    command: Literal["schedule", "validate"],
    status: Status,
    method: str,
    proofs: Sequence[str] = (),
) -> Outcome:
    """Gather the verdict, the comparison with today, and all that the user should be told."""
    problem, verdict, today = case.problem, replay.verdict, case.baseline.verdict
    as_it_stands = command == "validate" and replay.schedule is None
    fault = today.fault.message if today.fault else None
    compared = verdict.accepted and fault is None and not as_it_stands
    warnings = [
        *case.model.notes,
        *patch_notes(case.model, problem, scheduled=replay.schedule is not None),
        *case.warnings,
        *summaries(problem, case.eased),
        *verdict.warnings,
    ]
    if fault and not as_it_stands:
        warnings.append(f"The model as it stands is no baseline, so no saving is shown. {fault}")
    return Outcome(
        command=command,
        status=status,
        model_name=case.model.name,
        method=method,
        problem=problem,
        schedule=replay.schedule or verdict.trace.schedule_of(problem.scheduled_links),
        own_controls=replay.schedule is None,
        inp=replay.inp,
        verdict=verdict,
        baseline=None if fault else today,
        baseline_fault=fault,
        saving=saving(problem, today, verdict) if compared else None,
        side_replays=sides,
        eased=case.eased,
        warnings=tuple(dict.fromkeys(warnings)),
        explanation=None if verdict.accepted else explain(verdict, problem, status, proofs),
        tariff_echo=case.tariff_echo,
        seconds=case.budget.elapsed,
        solver_option=case.solver_option,
    )
