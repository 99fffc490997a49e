"""Easing the default limits that no set-points could keep over a fortnight."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cache

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.outcome import LimitRelaxation
from hydro_opt.driver.case import Case
from hydro_opt.evaluation.acceptance import Verdict, merge_verdicts
from hydro_opt.evaluation.replayer import Replay
from hydro_opt.level_control.long_run import LOW_START
from hydro_opt.network.graph import Tank
from hydro_opt.problem.components import Decision
from hydro_opt.problem.constraints.pressure import MIN_PRESSURE
from hydro_opt.problem.constraints.switching import PUMP_MIN_OFF, PUMP_MIN_ON, PUMP_STARTS
from hydro_opt.problem.constraints.tanks import RESERVE
from hydro_opt.problem.measures import open_spans
from hydro_opt.problem.messages import SeriousWarning
from hydro_opt.problem.phrases import minutes, some
from hydro_opt.problem.policies.set_points import LevelTrigger, SetPoints, TriggerBand
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import StartingLevels
from hydro_opt.problem.switching_history import stretches
from hydro_opt.problem.violations import Violation

# A limit that is eased leaves room for other draws: this share of a tank's range, or these metres.
_LEVEL_ROOM, _PRESSURE_ROOM = 0.01, 0.2
# Links that keep their tanks full switch at these shares of the range.
KEEPING_FULL = 0.75, 0.93


def without_default_durations(problem: Problem) -> Problem:
    """Drop the default limits on a pump's shortest run and rest, which a new band may cut short."""
    for limit in (PUMP_MIN_ON, PUMP_MIN_OFF):
        unstated = (pump for pump in limit.limits(problem) if problem.may_ease(limit.kind, pump))
        problem = limit.with_limits(problem, dict.fromkeys(unstated, 0))
    return problem


def with_strict_durations(problem: Problem) -> Problem:
    """If no default may be eased, have the search keep the shortest run and rest as if stated."""
    if not problem.strict:
        return problem
    limits = (PUMP_MIN_ON, PUMP_MIN_OFF)
    held = {(limit.kind, pump) for limit in limits for pump in limit.limits(problem)}
    return replace(problem, stated=problem.stated | held)


def with_durations_of(original: Problem, problem: Problem) -> Problem:
    """Return a problem with another's limits on the shortest run and rest."""
    for limit in (PUMP_MIN_ON, PUMP_MIN_OFF):
        problem = limit.with_limits(problem, limit.limits(original))
    return problem


def short_stretches(replay: Replay, original: Problem) -> list[LimitRelaxation]:
    """Return what the defaults on the shortest run and rest are eased to by some set-points."""
    easings = []
    for limit, on in ((PUMP_MIN_ON, True), (PUMP_MIN_OFF, False)):
        for pump, least in limit.limits(original).items():
            lengths = [
                end - start
                for verdict in replay.verdicts.values()
                for spans in [open_spans(verdict.trace, original, pump)]
                for start, end in stretches(spans, original.duration, original.past_of(pump), on)
                if start > 0
            ]
            shortest = min(lengths, default=least)
            if shortest < least and original.may_ease(limit.kind, pump):
                short = sum(length < least for length in lengths)
                reason = (
                    f"{short} of its {len(lengths)} {'runs' if on else 'rests'} in the replays are "
                    f"under {minutes(least)}, as a new band can end one. State {limit.kind} to "
                    "prevent that"
                )
                easings.append(
                    relax_defaults.relaxation(original, limit.kind, pump, shortest, reason)
                )
    return easings


def ease_defaults(case: Case, on_levels: Collection[str]) -> None:
    """Ease what today's controls do not keep. `on_levels` are the links that go by level today.

    A reserve is eased only if keeping the tanks full does not keep it either. Where today's run
    breaks down, that way of running says what pressure can be kept.
    """
    today = case.baseline

    @cache
    def kept_full() -> Replay:
        triggers = tuple(_keeping_full(each, case.problem) for each in case.problem.decisions)
        return case.replay(SetPoints(triggers))

    low = relax_defaults.missed_defaults(case.problem, today.verdict, [RESERVE.kind])
    if not all(_starts_so_low(each, case.problem) for each in low):
        _drop_a_start_that_is_too_low(case, kept_full())
        both = [
            _kept(replay.under(case.problem).verdict, RESERVE.kind, case.problem)
            for replay in (today, kept_full())
        ]
        levels = {tank: max(both[0][tank], both[1][tank]) for tank in both[0] if tank in both[1]}
        why = "neither today's controls nor keeping the tanks full hold it higher"
    else:
        levels, why = (
            _kept(today.verdict, RESERVE.kind, case.problem),
            "it starts at about that level",
        )
    problem, easings = case.problem, []
    for tank in (tank for tank in problem.network.tanks if tank.id in levels):
        level = max(
            tank.min_level, levels[tank.id] - _LEVEL_ROOM * (tank.max_level - tank.min_level)
        )
        easings.append(relax_defaults.relaxation(problem, RESERVE.kind, tank.id, level, why))
    sound = {
        scenario: kept_full().verdicts[scenario] if verdict.fault else verdict
        for scenario, verdict in case.baseline.verdicts.items()
    }
    if usable := {scenario: verdict for scenario, verdict in sound.items() if not verdict.fault}:
        why = "today's controls reach little more under the same errors in demand"
        for junction, kept in _kept(merge_verdicts(usable), MIN_PRESSURE.kind, problem).items():
            lowest = kept - _PRESSURE_ROOM if kept < 0 else max(0.0, kept - _PRESSURE_ROOM)
            easings.append(
                relax_defaults.relaxation(problem, MIN_PRESSURE.kind, junction, lowest, why)
            )
    starts = relax_defaults.missed_defaults(problem, today.verdict, [PUMP_STARTS.kind])
    often = (each for each in starts if each.element in on_levels)
    case.ease(
        easings + relax_defaults.to_what_is_kept(problem, often, "today's levels need as many")
    )


def to_todays(problem: Problem, today: Verdict) -> list[LimitRelaxation] | None:
    """Return the easings under which today's controls hold, or None if there are none."""
    kinds = RESERVE.kind, MIN_PRESSURE.kind, PUMP_STARTS.kind
    missed = relax_defaults.missed_defaults(problem, today, kinds)
    if today.fault or len(missed) < len(today.violations):
        return None
    why = "today's controls need it, and no cheaper set-points were found"
    return relax_defaults.to_what_is_kept(problem, missed, why)


def _keeping_full(decision: Decision, problem: Problem) -> LevelTrigger:
    tank = problem.network.node(decision.tank or "")
    assert isinstance(tank, Tank)
    on, off = (tank.min_level + x * (tank.max_level - tank.min_level) for x in KEEPING_FULL)
    setting = decision.setting_range[1] if decision.setting_range else decision.setting
    return LevelTrigger(decision.link, tank.id, (TriggerBand(0, on, off, setting),))


def _kept(verdict: Verdict, kind: str, problem: Problem) -> dict[str, float]:
    """Return what a run keeps at each element whose default limit of some kind it misses."""
    missed = relax_defaults.missed_defaults(problem, verdict, [kind])
    return {each.element or "": relax_defaults.kept(problem, each) for each in missed}


def _starts_so_low(violation: Violation, problem: Problem) -> bool:
    tank = next(tank for tank in problem.network.tanks if tank.id == violation.element)
    lowest = tank.initial_level - 2 * _LEVEL_ROOM * (tank.max_level - tank.min_level)
    starts_low = tank.initial_level < problem.tanks[tank.id].lowest
    return starts_low and relax_defaults.kept(problem, violation) >= lowest


def _drop_a_start_that_is_too_low(case: Case, kept_full: Replay) -> None:
    """Do not ask for a start from which a tank falls through its reserve whatever is done."""

    def low_in(verdicts: Iterable[Verdict]) -> set[str]:
        found = (each for verdict in verdicts for each in verdict.violations)
        return {each.element or "" for each in found if each.kind == RESERVE.kind}

    starts = {s: s.change(StartingLevels) for s in kept_full.verdicts}
    half_full = [s for s, start in starts.items() if start and start.share == LOW_START]
    others = (verdict for s, verdict in kept_full.verdicts.items() if s not in half_full)
    if tanks := low_in(kept_full.verdicts[s] for s in half_full) - low_in(others):
        kept = (s.without(StartingLevels) if s in half_full else s for s in case.problem.scenarios)
        case.set_limits(replace(case.problem, scenarios=tuple(kept)), case.eased)
        warning = (
            f"With {starts[half_full[0]]}, tank {some(sorted(tanks))} falls below its "
            "reserve even with every pump running, so that start is not tested."
        )
        case.warn(SeriousWarning(warning))
