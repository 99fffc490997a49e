"""The verdict on a run: every check, in order of gravity, and the bill."""

from collections.abc import Collection
from dataclasses import replace

from hydro_opt.evaluation.costing import bill
from hydro_opt.evaluation.findings import Violations
from hydro_opt.evaluation.junction_checks import check_demands, check_pressures
from hydro_opt.evaluation.link_checks import check_links, check_power
from hydro_opt.evaluation.run_checks import check_run
from hydro_opt.evaluation.tank_checks import check_levels, check_water_balance
from hydro_opt.evaluation.verdict import Verdict
from hydro_opt.evaluation.water_checks import check_water
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.simulation_result import SimulationResult


def judge(trace: SimulationResult, problem: Problem, timed: Collection[str] = ()) -> Verdict:
    """Check and cost a run. `timed` links follow a schedule, and the rest their own controls."""
    findings = Violations()
    check_run(trace, problem, findings)
    spilled = check_water_balance(trace, problem, findings)
    check_demands(trace, problem, findings)
    check_levels(trace, problem, findings)
    check_pressures(trace, problem, findings)
    check_water(trace, problem, findings)
    check_links(trace, problem, timed, findings)
    check_power(trace, problem, findings)
    warnings = tuple(findings.warnings)
    costs = bill(trace, problem)
    return Verdict(findings.violations, findings.margins, warnings, costs, spilled, trace)


def merge_verdicts(verdict: Verdict, other: Verdict, how: str) -> Verdict:
    """Make a verdict answer for what a run made in another way found. Costs stay its own."""
    findings = Violations()
    for violation in verdict.violations:
        findings.violate(violation)
    for violation in other.violations:
        findings.violate(replace(violation, message=f"{how}: {violation.message}"))
    for margin in (*verdict.margins, *other.margins):
        findings.note(margin)
    return replace(verdict, violations=findings.violations, margins=findings.margins)
