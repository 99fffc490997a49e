"""Easing default limits, element by element, to what a run does keep."""

from collections.abc import Callable, Collection, Iterable

from hydro_opt.analysis.outcome import LimitRelaxation
from hydro_opt.evaluation.acceptance import BROKEN, Verdict
from hydro_opt.problem.constraints.pressure import MIN_PRESSURE
from hydro_opt.problem.constraints.switching import PUMP_MIN_OFF, PUMP_MIN_ON, PUMP_STARTS
from hydro_opt.problem.constraints.tanks import FINAL_LEVEL, LEVEL_TOLERANCE, RESERVE
from hydro_opt.problem.phrases import some
from hydro_opt.problem.problem import NumericLimit, Problem
from hydro_opt.problem.violations import Violation

FINAL, PRESSURE = FINAL_LEVEL.kind, MIN_PRESSURE.kind
_RUN_LIMITS = (PUMP_STARTS.kind, PUMP_MIN_ON.kind, PUMP_MIN_OFF.kind)
TODAY = "the model as it stands keeps no more"
_NO_BASELINE = "the model as it stands has no usable run"


def kept(problem: Problem, violation: Violation) -> float:
    """Return the tightest value of a numeric limit that the run which missed it would keep."""
    return _limit(problem, violation.kind).kept(violation, problem)


def missed_defaults(problem: Problem, verdict: Verdict, keys: Collection[str]) -> list[Violation]:
    """Return a run's violations of those limits of some kinds that the user did not set."""
    return [
        violation
        for violation in verdict.violations
        if violation.kind in keys and (violation.kind, violation.element) not in problem.stated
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

    A broken baseline may have drained its tanks. It excuses only a tank that starts too low. Once
    it is broken it excuses no negative pressure, and none that is kept with `all_pumps_on`.
    """
    if baseline.fault is None:
        missed = missed_defaults(problem, baseline, (PRESSURE, RESERVE.kind))
        return to_what_is_kept(problem, missed, TODAY)
    network, easings = problem.network, []
    broken_from = min(found.time for found in baseline.violations if found.kind in BROKEN)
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
        and (RESERVE.kind, tank.id) not in problem.stated
    ]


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
    if baseline.fault and closest and not closest.fault:
        # The closest schedule is then a better guide to what can be kept than today's run is.
        reason = f"{why}, and {_NO_BASELINE}"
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


def summaries(problem: Problem, easings: Collection[LimitRelaxation]) -> list[str]:
    """Say in one sentence for each kind of limit what was eased."""
    lines = []
    for key in dict.fromkeys(easing.key for easing in easings):
        name, element = _limit(problem, key).default_name, _limit(problem, key).noun
        group = [easing for easing in easings if easing.key == key]
        group.sort(key=lambda easing: -abs(easing.eased - easing.default))
        if len(group) > 1:
            lines.append(
                f"The default {name} ({key}) is eased at {len(group)} {element}s, furthest at "
                f"{group[0].element}, to {_show(problem, key, group[0].eased)}: "
                f"{some(easing.element for easing in group)}."
            )
        elif group:
            lines.append(group[0].message)
    return lines


def relaxation(
    problem: Problem, key: str, element: str, value: float, reason: str
) -> LimitRelaxation:
    """Describe the easing of one element's default limit to a value."""
    limit = _limit(problem, key)
    default, name, kind = float(limit.limits(problem)[element]), limit.default_name, limit.noun
    message = (
        f"The default {name} of {kind} {element} is eased from {_show(problem, key, default)} to "
        f"{_show(problem, key, value)}: {reason}."
    )
    return LimitRelaxation(key, element, default, value, message)


def _limit(problem: Problem, key: str) -> NumericLimit:
    limit = problem.constraint(key)
    assert isinstance(limit, NumericLimit)
    return limit


def _show(problem: Problem, key: str, value: float) -> str:
    unit = problem.constraint(key).unit(None, problem.network)
    return f"{round(value / unit.size, 3):g} {unit.name}".strip()
