"""From the chosen replay to the outcome that the user gets."""

from collections.abc import Iterator, Sequence

from hydro_opt.analysis.design import Design
from hydro_opt.analysis.explanation import explain
from hydro_opt.analysis.outcome import Command, Outcome, SideReplay, Status
from hydro_opt.analysis.relax_defaults import summaries
from hydro_opt.analysis.saving import saving
from hydro_opt.driver.case import Case
from hydro_opt.evaluation.findings import some
from hydro_opt.evaluation.replayer import Replay
from hydro_opt.files.inp import patch_notes
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem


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
    problem, verdict, today = case.problem, replay.verdict, case.baseline.own
    as_it_stands = command == "validate" and replay.schedule is None
    fault = today.fault.message if today.fault else None
    saving_sought = design is None and not as_it_stands
    compared = saving_sought and verdict.accepted and fault is None
    # A price to build does not compare with today's bill.
    has_baseline = fault is None and (design is None or design.cost is None)
    runs = Schedule((), ()) if design else verdict.trace.schedule_of(problem.scheduled_links)
    noun = "design" if design else "schedule"
    warnings = [
        *case.model.notes,
        *patch_notes(case.model, problem, scheduled=replay.schedule is not None),
        *case.warnings,
        *summaries(problem, case.eased),
        *verdict.warnings,
        *_spills_at_the_ends(sides, problem),
    ]
    if fault and saving_sought:
        warnings.append(f"The model as it stands is no baseline, so no saving is shown. {fault}")
    return Outcome(
        command=command,
        status=status,
        model_name=case.model.name,
        method=method,
        problem=problem,
        schedule=replay.schedule or runs,
        own_controls=replay.schedule is None,
        inp=replay.inp,
        verdict=verdict,
        baseline=today if has_baseline else None,
        baseline_fault=fault,
        saving=saving(problem, today, verdict) if compared else None,
        side_replays=sides,
        eased=case.eased,
        warnings=tuple(dict.fromkeys(warnings)),
        explanation=None if verdict.accepted else explain(verdict, problem, status, proofs, noun),
        tariff_echo=case.tariff_echo,
        seconds=case.budget.elapsed,
        solver_option=case.solver_option,
        design=design,
        date=case.date,
        situation=case.situation,
        checksums=case.model.checksums,
    )


def _spills_at_the_ends(sides: Sequence[SideReplay], problem: Problem) -> Iterator[str]:
    for side in sides:
        if side.demand_factor != 1 and side.verdict and (lost := side.verdict.spilled):
            volume = problem.network.units.volume.show(sum(lost.values()), 1)
            yield f"With {side.name}, {volume} of water is lost at the top of {some(lost)}."
