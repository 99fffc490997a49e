"""What stands in the way of a rejected schedule or design, and the study that would let it pass."""

from collections.abc import Sequence

from hydro_opt.analysis.outcome import Explanation, Status
from hydro_opt.analysis.relax_defaults import RESERVE
from hydro_opt.analysis.study_lines import study_lines
from hydro_opt.evaluation.findings import some
from hydro_opt.evaluation.verdict import (
    BROKEN,
    DAILY_LIMIT,
    FLOW_TABLES,
    SHORTFALL,
    Verdict,
    Violation,
)
from hydro_opt.network.graph import Tank
from hydro_opt.network.operation import DAY
from hydro_opt.problem.problem import Problem

_MOST_OBSTACLES = 10
# How much of each kind of shortfall, in SI, counts as one whole miss. Others count a tenth.
_WHOLE_MISS = {"pressure.min": 10.0, "pressure.max": 10.0, SHORTFALL: 1.0, "velocity.max": 1.0}
# A missed flow counts as its share of all the base demands, or of these m3/s if they are less.
_LEAST_DEMAND = 0.01


def distance(verdict: Verdict, problem: Problem) -> tuple[bool, float]:
    """Return a key by which the run that is closest to acceptance sorts first."""
    return verdict.fault is not None, sum(_weight(v, problem) for v in verdict.violations)


def explain(
    verdict: Verdict,
    problem: Problem,
    status: Status,
    proofs: Sequence[str] = (),
    noun: str = "schedule",
) -> Explanation:
    """Explain a verdict that is not an acceptance. `noun` is what was sought."""
    worst_first = sorted(
        verdict.violations, key=lambda v: (v.kind not in BROKEN, -_weight(v, problem))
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
    tanks = {v.element for v in verdict.violations if v.kind.startswith("tanks.")}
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


def _weight(violation: Violation, problem: Problem) -> float:
    if violation.kind in BROKEN:
        return 2 - violation.time / max(problem.duration, 1)
    if violation.kind in ("tanks.final", RESERVE):
        tank = _tank(problem, violation.element)
        return violation.amount / max(tank.max_level - tank.min_level, violation.amount)
    if violation.kind.startswith(FLOW_TABLES):
        demand = sum(abs(d.base) for node in problem.network.junctions for d in node.demands)
        flow = violation.amount / (DAY if violation.kind == DAILY_LIMIT else 1)
        return flow / max(demand, _LEAST_DEMAND)
    return violation.amount / _WHOLE_MISS[violation.kind] if violation.kind in _WHOLE_MISS else 0.1


def _tank(problem: Problem, tank_id: str | None) -> Tank:
    return next(tank for tank in problem.network.tanks if tank.id == tank_id)
