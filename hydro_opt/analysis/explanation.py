"""What stands in the way of a rejected schedule or design, and the study that would let it pass."""

from collections.abc import Sequence
from dataclasses import replace

from hydro_opt.analysis.outcome import Explanation, Status
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.problem.constraints.supply import MAX_CHANGE
from hydro_opt.problem.constraints.switching import PERIODS, divided_periods
from hydro_opt.problem.phrases import some
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Violation, Violations
from hydro_opt.study.faults import Key, dotted

_MOST_OBSTACLES = 10


def distance(verdict: Verdict, problem: Problem) -> tuple[bool, float]:
    """Return a key by which the run that is closest to acceptance sorts first."""
    return verdict.fault is not None, sum(_severity(v, problem) for v in verdict.violations)


def explain(
    verdict: Verdict,
    problem: Problem,
    status: Status,
    proofs: Sequence[str] = (),
    noun: str = "schedule",
) -> Explanation:
    """Explain a verdict that is not an acceptance. `noun` is what was sought."""
    worst_first = sorted(
        verdict.violations,
        key=lambda v: (not problem.constraint(v.kind).is_fault, -_severity(v, problem)),
    )
    lines = study_lines(verdict, problem)
    opening, which = {
        "impossible": (f"No {noun} can keep these limits.", "The closest one found"),
        "none found in time": (
            f"No acceptable {noun} was found, though one may exist: a longer search may find it.",
            "The closest one",
        ),
        "rejected": ("The replay does not keep the limits.", "It"),
    }[status]
    remedy = (
        "passes once the study has the lines given."
        if lines
        else "fails in a way that no limit in the study can excuse."
    )
    obstacles = tuple(violation.message for violation in worst_first[:_MOST_OBSTACLES])
    scheduling = (status, noun) == ("none found in time", "schedule")
    hint = _own_controls(verdict, problem) if scheduling else ""
    return Explanation(f"{opening} {which} {remedy}{hint}", tuple(proofs), obstacles, lines)


def _own_controls(verdict: Verdict, problem: Problem) -> str:
    """Name the links that a tank which misses a limit still switches by its own level."""
    tanks = {v.element for v in verdict.violations if problem.constraint(v.kind).noun == "tank"}
    links = dict.fromkeys(
        control.action.link
        for control in problem.network.controls
        if control.node in tanks and control.action.link not in problem.scheduled_links
    )
    if not links:
        return ""
    return (
        f" Link {some(links)} keeps its own controls on a tank that misses a limit: "
        "scheduled = true for it in the study may admit a schedule."
    )


def _severity(violation: Violation, problem: Problem) -> float:
    return problem.constraint(violation.kind).severity(violation, problem)


def study_lines(verdict: Verdict, problem: Problem) -> tuple[str, ...]:
    """Return the lines, or none if no limit in a study can excuse the run."""
    if not all(problem.constraint(violation.kind).in_study for violation in verdict.violations):
        return ()
    missed = _under_new_periods(verdict, problem)
    values = dict(
        value
        for each in missed
        for value in problem.constraint(each.kind).study_values(
            each, missed, verdict.trace, problem
        )
    )
    tables: dict[Key, list[str]] = {}
    for place, value in values.items():
        tables.setdefault(place[:-1], []).append(f"{place[-1]} = {value}")
    return tuple(line for table, keys in tables.items() for line in (f"[{dotted(table)}]", *keys))


def _under_new_periods(verdict: Verdict, problem: Problem) -> tuple[Violation, ...]:
    """Return the violations, with those that come of dividing the periods at every switch."""
    found = Violations(verdict.violations)
    if any(violation.kind == PERIODS.kind for violation in verdict.violations):
        divided = replace(problem, periods=divided_periods(verdict.trace, problem))
        MAX_CHANGE.check(verdict.trace, divided, (), found)
    return found.violations
