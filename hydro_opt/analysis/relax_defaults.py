"""Easing default limits, element by element, to what a run does keep."""

from collections.abc import Callable, Collection, Iterable

from hydro_opt.analysis.outcome import LimitRelaxation
from hydro_opt.evaluation.acceptance import BROKEN, Verdict
from hydro_opt.network.graph import Tank
from hydro_opt.problem.constraints.pressure import MIN_PRESSURE
from hydro_opt.problem.constraints.switching import PUMP_MIN_OFF, PUMP_MIN_ON, PUMP_STARTS
from hydro_opt.problem.constraints.tanks import FINAL_LEVEL, LEVEL_TOLERANCE, RESERVE
from hydro_opt.problem.phrases import some
from hydro_opt.problem.problem import NumericLimit, Problem
from hydro_opt.problem.violations import Violation

FINAL, PRESSURE = FINAL_LEVEL.kind, MIN_PRESSURE.kind
_RUN_LIMITS = (PUMP_STARTS.kind, PUMP_MIN_ON.kind, PUMP_MIN_OFF.kind)
TODAY = "today's operation only reaches that"
_NO_BASELINE = "today's operation fails to simulate"
_EMPTIED = "today's operation empties a tank"


def kept(problem: Problem, violation: Violation) -> float:
    """Return the tightest value of a numeric limit that the run which missed it would keep."""
    return _limit(problem, violation.kind).kept(violation, problem)


def missed_defaults(problem: Problem, verdict: Verdict, keys: Collection[str]) -> list[Violation]:
    """Return a run's violations of those limits of some kinds that may be eased."""
    return [
        violation
        for violation in verdict.violations
        if violation.kind in keys and problem.may_ease(violation.kind, violation.element)
    ]


def to_what_is_kept(
    problem: Problem, missed: Iterable[Violation], reason: str
) -> list[LimitRelaxation]:
    """Ease each missed limit just far enough."""
    return [relaxation(problem, v.kind, v.element or "", kept(problem, v), reason) for v in missed]


def before_search(
    problem: Problem, baseline: Verdict, all_pumps_on: Callable[[], Verdict]
) -> list[LimitRelaxation]:
    """Ease the default pressures and reserves that the model as it stands does not keep.

    If that fails to simulate, a reserve is lowered no further than the tank's starting level. For
    the time after the failure, no pressure is lowered below 0, or if `all_pumps_on` keeps it.
    """
    if (broken_from := _broken_from(baseline)) is None:
        missed = missed_defaults(problem, baseline, (PRESSURE, RESERVE.kind))
        return to_what_is_kept(problem, missed, TODAY)
    network, easings = problem.network, []
    missed = missed_defaults(problem, baseline, (PRESSURE,))
    if any(violation.time >= broken_from for violation in missed):
        too = {
            violation.element for violation in missed_defaults(problem, all_pumps_on(), (PRESSURE,))
        }
        missed = [v for v in missed if v.time < broken_from or v.element in too]
    for violation in missed:
        junction, value = violation.element or "", kept(problem, violation)
        highest = baseline.trace.highest_pressure.values[network.node_index[junction]]
        if violation.time >= broken_from and value < 0 <= highest:
            value = 0.0
        easings.append(relaxation(problem, PRESSURE, junction, value, TODAY))
    tolerance = LEVEL_TOLERANCE * network.units.length.size
    return easings + [
        relaxation(problem, RESERVE.kind, tank.id, tank.initial_level, "it starts at that level")
        for tank in network.tanks
        if tank.initial_level < problem.tanks[tank.id].lowest - tolerance
        and problem.may_ease(RESERVE.kind, tank.id)
    ]


def _broken_from(baseline: Verdict) -> int | None:
    """Return from when today's run is no guide to what can be kept, if it ever is none.

    One that had to be mended at an empty tank has a cost, but excuses no more than before that.
    """
    times = [found.time for found in baseline.violations if found.kind in BROKEN]
    times += [each.time for each in baseline.mended if each.kind == "empty tank"]
    return min(times, default=None)


def final_levels(
    problem: Problem, baseline: Verdict, other: Verdict | None, tanks: Collection[str], why: str
) -> list[LimitRelaxation]:
    """Ease some tanks' default final levels to today's, or with a broken baseline to `other`'s."""
    reference = other if baseline.fault else baseline
    if reference is None or reference.fault:
        return []
    missed = [v for v in missed_defaults(problem, reference, (FINAL,)) if v.element in tanks]
    reason = _NO_BASELINE if baseline.fault else TODAY
    return to_what_is_kept(problem, missed, f"{why}, and {reason}")


def _pressures_no_worse_than_today(
    problem: Problem, broken: Verdict, closest: Verdict, reason: str
) -> list[LimitRelaxation]:
    """Ease pressures to what the closest run keeps, but below 0 only as far as today's goes."""
    today = {v.element: kept(problem, v) for v in broken.violations if v.kind == PRESSURE}
    easings = []
    for violation in missed_defaults(problem, closest, (PRESSURE,)):
        junction = violation.element or ""
        floor = min(0.0, today.get(junction, 0.0))
        if floor < problem.min_pressure[junction]:
            value = max(floor, kept(problem, violation))
            easings.append(relaxation(problem, PRESSURE, junction, value, reason))
    return easings


def all_remaining(
    problem: Problem, baseline: Verdict, closest: Verdict | None
) -> list[LimitRelaxation]:
    """Ease every default that the model as it stands does not keep."""
    why = "no schedule was found within the defaults"
    easings = final_levels(problem, baseline, closest, problem.tanks, why)
    missed = missed_defaults(problem, baseline, (*_RUN_LIMITS, PRESSURE))
    easings += to_what_is_kept(problem, missed, f"{why}, and today's operation needs it")
    if _broken_from(baseline) is not None and closest and not closest.fault:
        # The closest schedule is then a better guide to what can be kept than today's run is.
        reason = f"{why}, and {_NO_BASELINE if baseline.fault else _EMPTIED}"
        easings = [easing for easing in easings if easing.key != PRESSURE]
        easings += to_what_is_kept(
            problem, missed_defaults(problem, closest, (RESERVE.kind,)), reason
        )
        easings += _pressures_no_worse_than_today(problem, baseline, closest, reason)
    return easings


def eased(problem: Problem, easings: Iterable[LimitRelaxation]) -> Problem:
    """Return the problem with these limits in place of its own."""
    values: dict[str, dict[str, float]] = {}
    for easing in easings:
        values.setdefault(easing.key, {})[easing.element] = easing.eased
    for key, limits in values.items():
        problem = _limit(problem, key).with_limits(problem, limits)
    return problem


def summaries(problem: Problem, easings: Iterable[LimitRelaxation]) -> list[str]:
    """Say for each kind of limit what was eased, and why at the element where it went furthest."""
    lines = []
    for limit, (furthest, *others) in _by_kind(problem, easings):
        lines.append(
            f"The default {limit.default_name} ({limit.kind}) is eased at {1 + len(others)} "
            f"{limit.noun}s, furthest at {furthest.element}, "
            f"{_change(problem, limit, furthest.element, furthest.default, furthest.eased)}: "
            f"{furthest.reason}. The other{'s are' if others[1:] else ' is'} "
            f"{some(each.element for each in others)}."
            if others
            else furthest.message
        )
    return lines


def in_brief(problem: Problem, easings: Iterable[LimitRelaxation]) -> list[str]:
    """Name each kind of limit that was eased, such as `the final level of tank T1, to 2.1 m`."""
    phrases = []
    for limit, group in _by_kind(problem, easings):
        where = f"{len(group)} {limit.noun}s" if group[1:] else f"{limit.noun} {group[0].element}"
        value = f"to {_show(problem, limit, group[0].eased, 2)}"
        if floors := sum(_is_floor(problem, limit, each.element, each.eased) for each in group):
            value = "to empty" if floors == len(group) else f"{floors} of them to empty"
        elif group[1:] and limit.noun == "tank":  # their levels do not compare
            value = f"by up to {_show(problem, limit, group[0].default - group[0].eased, 2)}"
        elif group[1:]:
            value = f"{'up' if limit.is_upper else 'down'} {value}"
        phrases.append(f"the {limit.default_name} of {where}, {value}")
    return phrases


def relaxation(
    problem: Problem, key: str, element: str, value: float, reason: str
) -> LimitRelaxation:
    """Describe the easing of one element's default limit to a value."""
    limit = _limit(problem, key)
    default = float(limit.limits(problem)[element])
    message = (
        f"The default {limit.default_name} of {limit.noun} {element} is eased "
        f"{_change(problem, limit, element, default, value)}: {reason}."
    )
    return LimitRelaxation(key, element, default, value, message, reason)


def _by_kind(
    problem: Problem, easings: Iterable[LimitRelaxation]
) -> list[tuple[NumericLimit, list[LimitRelaxation]]]:
    """Return the kinds from the most serious down, each with its furthest easing first."""
    groups: dict[str, list[LimitRelaxation]] = {PRESSURE: [], RESERVE.kind: [], FINAL: []}
    for easing in easings:
        groups.setdefault(easing.key, []).append(easing)
    return [
        (_limit(problem, key), sorted(group, key=lambda each: -abs(each.eased - each.default)))
        for key, group in groups.items()
        if group
    ]


def _is_floor(problem: Problem, limit: NumericLimit, element: str, value: float) -> bool:
    if limit.noun != "tank" or not isinstance(tank := problem.network.node(element), Tank):
        return False
    return value <= tank.min_level + LEVEL_TOLERANCE * problem.network.units.length.size


def _change(problem: Problem, limit: NumericLimit, element: str, old: float, new: float) -> str:
    empty = ", where it is empty" * _is_floor(problem, limit, element, new)
    return f"from {_show(problem, limit, old)} to {_show(problem, limit, new)}{empty}"


def _limit(problem: Problem, key: str) -> NumericLimit:
    limit = problem.constraint(key)
    assert isinstance(limit, NumericLimit)
    return limit


def _show(problem: Problem, limit: NumericLimit, value: float, decimals: int = 3) -> str:
    unit = limit.unit(None, problem.network)
    number = round(value / unit.size, decimals) or round(value / unit.size, 3) + 0.0
    return f"{number:g} {unit.name}".strip()
