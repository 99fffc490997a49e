"""Every check that the replay made, in plain words, with where it is tightest."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.evaluation import verdict as kinds
from hydro_opt.evaluation.findings import minutes
from hydro_opt.evaluation.link_checks import study_table
from hydro_opt.evaluation.verdict import Margin, Verdict, Violation, amount_unit
from hydro_opt.problem.problem import Problem
from hydro_opt.report import wording
from hydro_opt.report.canvas.axes import number

# "none" is for a run that broke down or was not made, and "unknown" for one not judged by itself.
Grade = Literal["pass", "fail", "none", "unknown"]

_FINISHES, _DEMAND = kinds.HALTED, kinds.CUT_OFF
# Kinds of violation that are listed under another's check.
_UNDER = {kinds.OVERRAN: _FINISHES, kinds.CHATTER: _FINISHES, kinds.SHORTFALL: _DEMAND}
_TITLES = {
    "pressure.min": "Pressures stay above their minimum",
    "pressure.max": "Pressures stay below their maximum",
    "tanks.reserve": "Tanks keep their reserve",
    "tanks.final": "Tanks end full enough",
    "tanks.may_fill": "Tanks stay below their top",
    "pumps.max_starts": "Pumps do not start too often",
    "pumps.min_on": "Pump runs are long enough",
    "pumps.min_off": "Pump rests are long enough",
    "pumps.unavailable": "Pumps are off while unavailable",
    "pumps.speed": "Pump speeds stay in their range",
    "pumps.max_power": "Pumps stay under their power cap",
    "stations.max_power": "Stations stay under their power cap",
    "links.max_starts": "Valves and pipes do not open too often",
    "links.min_on": "Valves and pipes stay open long enough",
    "links.min_off": "Valves and pipes stay shut long enough",
    "links.unavailable": "Valves and pipes are shut while unavailable",
    "links.setting": "Valve settings stay in their range",
    "horizon.switch_every": "Switches fall on the time grid",
    "horizon.periods": "Switches fall between periods",
    "sources.capacity": "Sources stay within their capacity",
    "sources.rates": "Sources run at their listed rates",
    kinds.DAILY_LIMIT: "Sources stay within their daily volume",
    "sources.max_change": "Sources change their flow gently",
    "deliveries.flow": "Deliveries stay in their range of flow",
    "towers.max_inflow": "Towers do not fill too fast",
    "towers.max_outflow": "Towers do not drain too fast",
    "velocity.max": "Velocities stay below their maximum",
    _DEMAND: "Every demand is met",
    kinds.DRY_TANK: "No water comes from an empty tank",
    kinds.UNBALANCED: "The hydraulics converge at every step",
    _FINISHES: "The run reaches its end",
}
_OF_THE_SCHEDULE = ("max_starts", "min_on", "min_off", "speed", "setting")
_NOUNS = {
    "pressure": "junction",
    "demand": "junction",
    "deliveries": "delivery",
    "horizon": "link",
    "velocity": "link",
}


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
    verdict = outcome.verdict
    margins = {margin.kind: margin for margin in verdict.margins}
    missed: dict[str, list[Violation]] = {}
    for violation in verdict.violations:
        missed.setdefault(_UNDER.get(violation.kind, violation.kind), []).append(violation)
    made = dict.fromkeys([*_made(outcome), *margins, *missed])
    order = [kind for kind in _TITLES | made if kind in made]
    order.sort(key=lambda kind: kind not in kinds.BROKEN or kind not in missed)
    rows = [_check(kind, margins.get(kind), missed.get(kind, []), outcome) for kind in order]
    return sorted([*rows, *_binding_replays(outcome)], key=lambda row: row.mark != "fail")


def _made(outcome: Outcome) -> Iterator[str]:
    """Name the checks that may leave no margin behind when they pass."""
    problem = outcome.problem
    yield from (_FINISHES, kinds.UNBALANCED, _DEMAND)
    timed = not outcome.own_controls and outcome.schedule.links
    asked = {
        kinds.DRY_TANK: problem.network.tanks and problem.duration,
        "tanks.final": any(limits.final is not None for limits in problem.tanks.values()),
        "pressure.min": problem.min_pressure,
        "pressure.max": problem.max_pressure,
        "sources.rates": any(source.rates for source in problem.sources),
        "horizon.switch_every": timed and ("horizon.switch_every", "") in problem.stated,
        "horizon.periods": timed and problem.periods,
    }
    yield from (kind for kind, wanted in asked.items() if wanted)
    for decision in problem.decisions:
        table = study_table(decision.link, problem.network)
        keys = ("min_on", "min_off", "unavailable")
        yield from (f"{table}.{key}" for key in keys if getattr(decision, key))
        yield from [f"{table}.max_starts"] * (decision.max_starts is not None)


def _check(kind: str, margin: Margin | None, missed: list[Violation], outcome: Outcome) -> Check:
    title, trace, problem = _TITLES.get(kind, kind), outcome.verdict.trace, outcome.problem
    found: Margin | Violation
    if missed:
        found = max(missed, key=lambda each: (each.kind == missed[0].kind, each.amount))
        amount = _amount(found.kind, found.element, found.amount, problem)
        counts = kind in (_FINISHES, kinds.UNBALANCED) or not found.amount
        words = "missed" if counts else f"missed by {amount}"
    elif kind == kinds.UNBALANCED and not trace.converged.all():  # the solve at which it halted
        return Check("fail", title, "missed", time=problem.network.times.clock(trace.times[-1]))
    elif _unproven(kind, outcome.verdict):
        return Check("none", title)
    elif margin is None:
        counted = kind == kinds.UNBALANCED and len(trace.times) > 1
        return Check("pass", title, f"at all {len(trace.times)} steps" if counted else "")
    else:
        found, amount = margin, _amount(kind, margin.element, max(margin.amount, 0.0), problem)
        words = "at the limit" if amount.split()[0] == "0" else f"{amount} to spare"
    limit = _limit(kind, found.element or "", problem)
    time = "the end" if kind == "tanks.final" else problem.network.times.clock(found.time)
    others = len({each.element for each in missed}) - 1
    return Check(
        "fail" if missed else "pass",
        title,
        words,
        "" if limit is None else _amount(kind, found.element, limit, problem),
        _place(found.kind, found.element) + (f" and {others} more" if others > 0 else ""),
        time + _replay_of(margin, outcome),
    )


def _unproven(kind: str, verdict: Verdict) -> bool:
    """Whether the run broke down, so that finding nothing wrong of this kind proves nothing."""
    broken = {found.kind for found in verdict.violations} & kinds.BROKEN
    if kind == _FINISHES:
        return False
    if kind == kinds.UNBALANCED:
        return bool(broken & {kinds.HALTED, kinds.CHATTER})
    return bool(broken)


def _replay_of(margin: Margin | None, outcome: Outcome) -> str:
    """Name the binding side replay that a margin comes from, unless it is the same in any run."""
    if margin is None or not margin.time:
        return ""
    if margin.kind.endswith(_OF_THE_SCHEDULE) and not outcome.own_controls:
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


def _place(kind: str, element: str | None) -> str:
    """Name an element with what it is, such as `tank T1`."""
    table = kind.partition(".")[0]
    return "" if element is None else f"{_NOUNS.get(table, table.removesuffix('s'))} {element}"


def _amount(kind: str, element: str | None, amount: float, problem: Problem) -> str:
    unit = amount_unit(kind, element, problem.network)
    if unit.name == "min":
        return minutes(amount)
    value = amount / unit.size
    value = round(value, 3 if abs(value) < 1 else 2)
    if kind.endswith(".max_starts"):
        return wording.counted(round(value), "start")
    return f"{number(value)} {unit.name}".strip()


def _limit(kind: str, element: str, problem: Problem) -> float | None:
    """Return an element's limit of some kind, where that is one number."""
    table, _, key = kind.partition(".")
    by_element = {
        "pressure.min": problem.min_pressure,
        "pressure.max": problem.max_pressure,
        "velocity.max": problem.max_velocity,
        "tanks.reserve": {tank: limits.lowest for tank, limits in problem.tanks.items()},
        "tanks.final": {tank: limits.final for tank, limits in problem.tanks.items()},
        "tanks.may_fill": {tank.id: tank.max_level for tank in problem.network.tanks},
    }
    if kind in by_element:
        return by_element[kind].get(element)
    holders: dict[str, object] = {
        **{each.link: each for each in problem.decisions if key != "max_power"},
        **{each.name: each for each in problem.billing.meters if key == "max_power"},
        **{each.reservoir: each for each in problem.sources if table == "sources"},
        **{each.tank: each for each in problem.towers if table == "towers"},
    }
    limit = None if key == "setting" else getattr(holders.get(element), key, None)
    return limit if isinstance(limit, int | float) else None
