"""Every check that the replay made, in plain words, with where it is tightest."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.network.units import MINUTE
from hydro_opt.problem.constraints.hydraulics import CHATTER, HALTED, UNBALANCED
from hydro_opt.problem.constraints.switching import MaxStarts
from hydro_opt.problem.constraints.tanks import FINAL_LEVEL
from hydro_opt.problem.phrases import minutes
from hydro_opt.problem.problem import Constraint, Problem
from hydro_opt.problem.violations import Margin, Violation
from hydro_opt.report import wording
from hydro_opt.report.canvas.marks import number

# "none" is for a run that broke down or was not made, and "unknown" for one not judged by itself.
Grade = Literal["pass", "fail", "none", "unknown"]


@dataclass(frozen=True)
class Check:
    """One row of the page's checks, as text."""

    mark: Grade
    title: str
    margin: str = ""
    limit: str = ""
    place: str = ""
    time: str = ""


def checks(outcome: Outcome) -> list[Check]:
    """List the checks, those that fail first. Each binding side replay is one more."""
    verdict, problem = outcome.verdict, outcome.problem
    margins = {margin.kind: margin for margin in verdict.margins}
    missed: dict[str, list[Violation]] = {}
    for violation in verdict.violations:
        missed.setdefault(problem.constraint(violation.kind).title, []).append(violation)
    timed = not outcome.own_controls and bool(outcome.schedule.links)
    made: dict[str, Constraint] = {}  # those with one title share a row
    for each in problem.constraints:
        if (each.applies(problem) and (timed or not each.for_timers_only)) or each.title in missed:
            made.setdefault(each.title, each)
    # Of those that pass, the study's limits are of more interest than the soundness of the run.
    order = sorted(made.values(), key=lambda each: each.in_study == (each.title in missed))
    rows = [_check(c, margins.get(c.kind), missed.get(c.title, []), outcome) for c in order]
    return sorted([*rows, *_binding_replays(outcome)], key=lambda row: row.mark != "fail")


def _check(
    constraint: Constraint, margin: Margin | None, missed: list[Violation], outcome: Outcome
) -> Check:
    title, run, problem = constraint.title, outcome.verdict.trace, outcome.problem
    found: Margin | Violation
    if missed:
        found = max(missed, key=lambda each: (each.kind == missed[0].kind, each.amount))
        constraint = problem.constraint(found.kind)
        amount = _amount(constraint, found.element, found.amount, problem)
        words = f"missed by {amount}" if found.element and found.amount else "missed"
    elif (
        constraint.kind == UNBALANCED.kind and not run.converged.all()
    ):  # the solve at which it halted
        return Check("fail", title, "missed", time=problem.clock(run.times[-1]))
    elif _unproven(constraint, outcome.verdict):
        return Check("none", title)
    elif margin is None:
        counted = constraint.kind == UNBALANCED.kind and len(run.times) > 1
        return Check("pass", title, f"at all {len(run.times)} steps" if counted else "")
    else:
        found = margin
        amount = _amount(constraint, margin.element, max(margin.amount, 0.0), problem)
        words = "at the limit" if amount.split()[0] == "0" else f"{amount} to spare"
    limit = constraint.limits(problem).get(found.element or "")
    time = "the end" if constraint.kind == FINAL_LEVEL.kind else problem.clock(found.time)
    place = "" if found.element is None else f"{constraint.noun} {found.element}"
    shown = "" if limit is None else _amount(constraint, found.element, limit, problem)
    if isinstance(constraint, MaxStarts) and outcome.is_per_day:
        on_the_mean = constraint.is_on_the_mean(found.element or "", problem)
        shown, time = f"{shown} per day", "on average" if on_the_mean else time
    if any((each.key, each.element) == (found.kind, found.element) for each in outcome.eased):
        shown += " (eased)"
    others = len({each.element for each in missed}) - 1
    return Check(
        "fail" if missed else "pass",
        title,
        words,
        shown,
        place + (f" and {others} more" if others > 0 else ""),
        time + _replay_of(constraint, margin, outcome),
    )


def _unproven(constraint: Constraint, verdict: Verdict) -> bool:
    """Whether the run broke down, so that finding nothing wrong of this kind proves nothing."""
    if constraint.title == HALTED.title:
        return False
    if constraint.kind == UNBALANCED.kind:
        return any(found.kind in (HALTED.kind, CHATTER.kind) for found in verdict.violations)
    return verdict.fault is not None


def _replay_of(constraint: Constraint, margin: Margin | None, outcome: Outcome) -> str:
    """Name the binding side replay that a margin comes from, unless it is the same in any run."""
    on_timers = not outcome.own_controls and not outcome.set_points
    if margin is None or not margin.time or (constraint.on_commands and on_timers):
        return ""
    sides = (side for side in outcome.side_replays if side.binding)
    return next((f" ({s.name})" for s in sides if s.verdict and margin in s.verdict.margins), "")


def _binding_replays(outcome: Outcome) -> Iterator[Check]:
    for side in outcome.side_replays:
        title = f"Every limit holds in the replay: {side.name}"
        if side.binding and side.verdict is None:
            yield Check("none", title)
        elif side.binding and side.verdict:
            missed = wording.counted(len(side.verdict.violations), "limit")
            passes = side.verdict.accepted
            yield Check("pass", title) if passes else Check("fail", title, f"misses {missed}")


def _amount(constraint: Constraint, element: str | None, amount: float, problem: Problem) -> str:
    unit = constraint.unit(element, problem.network)
    if unit == MINUTE:
        return minutes(amount)
    value = amount / unit.size
    if constraint.counts:
        return wording.counted(round(value), constraint.counts)
    return f"{number(round(value, 3 if abs(value) < 1 else 2))} {unit.name}".strip()
