"""The least change of each missed limit that makes a run pass, as lines of TOML."""

from dataclasses import replace

from hydro_opt.evaluation.verdict import Verdict
from hydro_opt.problem.constraints.supply import MAX_CHANGE
from hydro_opt.problem.constraints.switching import PERIODS, divided_periods
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Violation, Violations
from hydro_opt.study.faults import Key, dotted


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
