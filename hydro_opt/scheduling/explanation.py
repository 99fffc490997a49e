"""What stands in the way of a rejected schedule, and the study that would let it pass."""

import json
import math
import re
from collections.abc import Sequence

from hydro_opt.network.graph import Tank
from hydro_opt.replay.findings import some
from hydro_opt.replay.verdict import BROKEN, SHORTFALL, Verdict, Violation, amount_unit
from hydro_opt.scheduling.easing import RESERVE, kept
from hydro_opt.scheduling.outcome import Explanation, Status
from hydro_opt.study.problem import Problem

_MOST_OBSTACLES = 10
# How much of each kind of shortfall, in SI, counts as one whole miss. Others count a tenth.
_WHOLE_MISS = {"pressure.min": 10.0, "pressure.max": 10.0, SHORTFALL: 1.0}


def distance(verdict: Verdict, problem: Problem) -> tuple[bool, float]:
    """Return a key by which the run that is closest to acceptance sorts first."""
    return verdict.fault is not None, sum(_weight(v, problem) for v in verdict.violations)


def explain(
    verdict: Verdict, problem: Problem, status: Status, proofs: Sequence[str] = ()
) -> Explanation:
    """Explain a verdict that is not an acceptance."""
    worst_first = sorted(
        verdict.violations, key=lambda v: (v.kind not in BROKEN, -_weight(v, problem))
    )
    lines = study_lines(verdict, problem)
    opening, which = {
        "impossible": ("No schedule can keep these limits.", "The closest one found"),
        "none found in time": (
            "No acceptable schedule was found, though one may exist: a longer search may find it.",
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
    hint = _own_controls(verdict, problem) if status == "none found in time" else ""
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


def study_lines(verdict: Verdict, problem: Problem) -> tuple[str, ...]:
    """Return the least change of each missed limit that makes a run pass, as lines of TOML."""
    if verdict.fault or any(violation.kind == SHORTFALL for violation in verdict.violations):
        return ()
    tables: dict[str, dict[str, str]] = {}
    for violation in verdict.violations:
        table, key = violation.kind.split(".")
        if table != "horizon":
            name = violation.element or ""
            bare = re.fullmatch(r"[A-Za-z0-9_-]+", name)
            table = f"{table}.id.{name if bare else json.dumps(name, ensure_ascii=False)}"
        tables.setdefault(table, {})[key] = _value(violation, verdict, problem)
    return tuple(
        line
        for table, keys in tables.items()
        for line in (f"[{table}]", *(f"{key} = {value}" for key, value in keys.items()))
    )


def _value(violation: Violation, verdict: Verdict, problem: Problem) -> str:
    key, element = violation.kind.split(".")[1], violation.element or ""
    size = amount_unit(violation.kind, element, problem.network).size
    if key == "may_fill":
        return "true"
    if key == "unavailable":
        return "[]"
    if key == "switch_every":
        runs = verdict.trace.schedule_of(problem.scheduled_links).runs
        edges = {edge for run in runs for edge in (run.start, run.end)} - {problem.duration}
        return _duration(math.gcd(problem.switch_every, *edges))
    if key in ("speed", "setting"):
        settings = [run.setting or 1.0 for run in verdict.trace.runs_of(element)]
        decision = next(d for d in problem.decisions if d.link == element)
        settings += decision.setting_range or ()
        return f"[{_down(min(settings) / size)}, {-_down(-max(settings) / size)}]"
    value = kept(problem, violation)
    if key in ("min_on", "min_off"):
        return _duration(round(value))
    if key == "max_starts":
        return str(round(value))
    if violation.kind == RESERVE:
        tank = _tank(problem, element)
        share = (value - tank.min_level) / (tank.max_level - tank.min_level)
        return str(max(0.0, _down(share)))
    return str(-_down(-value / size) if key.startswith("max") else _down(value / size))


def _down(value: float) -> float:
    return math.floor(round(value * 1000, 6)) / 1000


def _duration(seconds: int) -> str:
    return f'"{seconds} s"' if seconds % 60 else f'"{seconds // 60} min"'


def _weight(violation: Violation, problem: Problem) -> float:
    if violation.kind in BROKEN:
        return 2 - violation.time / problem.duration
    if violation.kind in ("tanks.final", RESERVE):
        tank = _tank(problem, violation.element)
        return violation.amount / max(tank.max_level - tank.min_level, violation.amount)
    return violation.amount / _WHOLE_MISS[violation.kind] if violation.kind in _WHOLE_MISS else 0.1


def _tank(problem: Problem, tank_id: str | None) -> Tank:
    return next(tank for tank in problem.network.tanks if tank.id == tank_id)
