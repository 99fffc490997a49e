"""What one strategy did in one draw, and whether it passes beside today's run in that draw."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hydro_opt.analysis.saving import saving
from hydro_opt.analysis.shortcomings import breakdown, emptied, unserved_demand
from hydro_opt.evaluation.acceptance import BROKEN, Verdict, judge
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.constraints.demand import SHORTFALL
from hydro_opt.problem.constraints.hydraulics import HALTED, UNBALANCED
from hydro_opt.problem.constraints.idling import NO_FLOW
from hydro_opt.problem.constraints.pressure import MAX_PRESSURE, MIN_PRESSURE
from hydro_opt.problem.constraints.switching import PUMP_STARTS
from hydro_opt.problem.constraints.tanks import DRY_TANK, LEVEL_TOLERANCE, RESERVE, empty_tanks
from hydro_opt.problem.measures import open_spans
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.switching_history import SwitchingHistory
from hydro_opt.problem.violations import Violation

# A tank may be this share of its range under its reserve, and a pressure this many metres or psi
# beyond its limit.
_LEVEL_ALLOWANCE, _PRESSURE_ALLOWANCE = 0.01, 0.5
# The limits that a study has without stating them.
_DEFAULTS = RESERVE.kind, MIN_PRESSURE.kind, PUMP_STARTS.kind, NO_FLOW.kind
UNSOLVED = HALTED.kind, UNBALANCED.kind
# Levels are sampled at this many seconds.
_SAMPLE = 60


@dataclass(frozen=True)
class RunFigures:
    """A run's figures in SI. `empty` has the time at which each tank first runs empty.

    `failures` count against it. The `excused` are of default limits that today's run misses by as
    much. `cost` is the bill of a mean day, if EPANET solves the whole run. `flaw` says why that
    bill cannot be compared with today's, and `unserved` where demand goes without water.
    `net_cost` counts the water that is stored at the end, beyond today's. `lowest_levels` has a
    row for each hour. `solver_option` is one that this run alone needed to balance.
    """

    failures: tuple[Violation, ...]
    excused: tuple[Violation, ...] = ()
    empty: Mapping[str, int] = field(default_factory=dict)
    flaw: str | None = None
    unserved: str | None = None
    cost: float | None = None
    net_cost: float | None = None
    hours_under_reserve: float | None = None
    starts: Mapping[str, float] = field(default_factory=dict)
    peak_power: float | None = None
    lowest_levels: Floats | None = None
    solver_option: str | None = None

    @property
    def passed(self) -> bool:
        """Whether no tank runs empty and no miss counts against it."""
        return not self.failures and not self.empty


def judged(trace: SimulationResult, problem: Problem, timed: tuple[str, ...]) -> Verdict:
    """Judge a long run. A link that is open at its first moment has not started then."""
    first = dict(zip(trace.links, trace.commanded[0].tolist(), strict=True))
    decisions = (replace(d, past=SwitchingHistory(first[d.link])) for d in problem.decisions)
    return judge(trace, replace(problem, decisions=tuple(decisions)), timed)


def is_solved(verdict: Verdict) -> bool:
    """Whether EPANET balances a run from its start to its end."""
    finished = verdict.trace.ending == "finished"
    return finished and all(each.kind not in UNSOLVED for each in verdict.violations)


def assess(verdict: Verdict, today: Verdict | None, problem: Problem) -> RunFigures:
    """Return a run's figures. `today` is today's run in the same draw, and may be this one."""
    trace, days = verdict.trace, problem.duration / DAY
    missed = [
        each
        for each in verdict.violations
        if each.amount > _allowance(each, problem) or not _allowance(each, problem)
    ]
    excused = dict.fromkeys(_no_worse(missed, verdict, today, problem) if today else ())
    sound = today if today and not today.fault else None
    flaw = breakdown(verdict, problem) or _serves_less(verdict, sound, problem)
    finished = trace.ending == "finished"
    solved = is_solved(verdict)
    cost, net_cost = verdict.bill.cost / days, None
    if sound and not flaw:
        net_cost = cost - saving(problem, sound, verdict).water_value / days
    times = np.arange(_SAMPLE / 2, problem.duration, _SAMPLE)
    levels = np.empty((len(times), len(problem.network.tanks)))
    for column, own in enumerate(trace.tank_levels.T):
        levels[:, column] = np.interp(times, trace.times, own, right=np.nan)
    reserves = np.array([problem.tanks[tank.id].lowest for tank in problem.network.tanks])
    under = (levels < reserves - LEVEL_TOLERANCE * problem.network.units.length.size).any(axis=1)
    return RunFigures(
        failures=tuple(each for each in missed if each not in excused),
        excused=tuple(excused),
        empty=_emptied(verdict, problem),
        flaw=flaw,
        unserved=unserved_demand(verdict, problem),
        cost=cost if solved else None,
        net_cost=net_cost,
        hours_under_reserve=float(under.sum()) * _SAMPLE / HOUR if finished else None,
        starts={
            p.id: _starts(trace, problem, p.id) / days for p in problem.network.pumps if finished
        },
        peak_power=verdict.bill.peak_power if solved else None,
        lowest_levels=levels.reshape(problem.duration // HOUR, HOUR // _SAMPLE, -1).min(axis=1)
        if levels.size
        else None,
    )


def _allowance(violation: Violation, problem: Problem) -> float:
    """Return by how much a limit may be missed."""
    network = problem.network
    if violation.kind == RESERVE.kind:
        tank = next(tank for tank in network.tanks if tank.id == violation.element)
        return _LEVEL_ALLOWANCE * (tank.max_level - tank.min_level)
    if violation.kind in (MIN_PRESSURE.kind, MAX_PRESSURE.kind):
        unit = network.units.pressure
        return _PRESSURE_ALLOWANCE * (unit.size if unit.name == "psi" else 1.0)
    return 0.0


def _no_worse(
    missed: list[Violation], verdict: Verdict, today: Verdict, problem: Problem
) -> Iterator[Violation]:
    """Yield the misses of default limits that are no worse than today's."""
    todays = {(each.kind, each.element): each for each in today.violations}
    for each in missed:
        key = each.kind, each.element or ""
        if each.kind not in _DEFAULTS or not problem.may_ease(*key) or key not in todays:
            continue
        if each.kind == PUMP_STARTS.kind:
            ours, theirs = (_starts(run.trace, problem, key[1]) for run in (verdict, today))
            if ours <= theirs:
                yield each
        elif each.amount <= _excusable(todays[key], today, problem) + _allowance(each, problem):
            yield each


def _excusable(miss: Violation, today: Verdict, problem: Problem) -> float:
    """Once today's run has broken down, it excuses only a tank's start, and no suction."""
    broken = [each.time for each in today.violations if each.kind in BROKEN]
    if not broken or miss.time < min(broken):
        return miss.amount
    element = miss.element or ""
    if miss.kind == RESERVE.kind:
        tank = next(tank for tank in problem.network.tanks if tank.id == element)
        return max(0.0, problem.tanks[element].lowest - tank.initial_level)
    if miss.kind == MIN_PRESSURE.kind:
        return min(miss.amount, max(0.0, problem.min_pressure[element]))
    return 0.0


def _serves_less(verdict: Verdict, today: Verdict | None, problem: Problem) -> str | None:
    """Say so if a run empties a tank, or leaves a demand short, that today's does not."""

    def short(run: Verdict | None) -> set[str | None]:
        return {v.element for v in run.violations if v.kind == SHORTFALL.kind} if run else set()

    if _emptied(verdict, problem).keys() - (_emptied(today, problem) if today else ()):
        return emptied(verdict, problem)
    return unserved_demand(verdict, problem) if short(verdict) - short(today) else None


def _emptied(verdict: Verdict, problem: Problem) -> dict[str, int]:
    """Return when tanks first reach their floors, the earliest first. One may start there."""
    times = {v.element or "": v.time for v in verdict.violations if v.kind == DRY_TANK.kind}
    for tank, time in empty_tanks(verdict.trace, problem).items():
        times[tank] = min(time, times.get(tank, time))
    return dict(sorted(times.items(), key=lambda item: item[1]))


def _starts(trace: SimulationResult, problem: Problem, pump: str) -> int:
    return sum(start > 0 for start, _ in open_spans(trace, problem, pump))
