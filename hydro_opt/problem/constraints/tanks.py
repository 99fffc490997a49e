"""Each tank must keep its levels, and give only the water that it has.

Between two solves a level moves one way, so the solves hold its extremes.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network, Tank
from hydro_opt.network.units import Unit
from hydro_opt.problem.constraints.hydraulics import VOLUME_NOISE, SoundRun, unaccounted_water
from hydro_opt.problem.outputs import OutputBound
from hydro_opt.problem.phrases import rounded_down
from hydro_opt.problem.problem import NumericLimit, Problem, StudyValue
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.violations import Margin, Violation, Violations

# A level this many metres from the top is the top, but for rounding.
_AT_THE_TOP = 1e-6
# A search whose tank touched its top or floor in the replay keeps this share of the range from it.
_CLEARANCE = 0.005


class LevelLimit(NumericLimit):
    """A limit on the level of each tank."""

    noun = "tank"

    def unit(self, element: str | None, network: Network) -> Unit:
        return network.units.length

    def severity(self, violation: Violation, problem: Problem) -> float:
        return violation.amount / max(_depth(_tank(violation, problem)), violation.amount)


class Reserve(LevelLimit):
    """The lowest level at any time."""

    kind = "tanks.reserve"
    title = "Tanks keep their reserve"
    default_name = "reserve level"

    def limits(self, problem: Problem) -> Mapping[str, float]:
        return {tank: limits.lowest for tank, limits in problem.tanks.items()}

    def with_limits(self, problem: Problem, values: Mapping[str, float]) -> Problem:
        changed = {tank: replace(problem.tanks[tank], lowest=x) for tank, x in values.items()}
        return replace(problem, tanks={**problem.tanks, **changed})

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        length, empty = problem.network.units.length, empty_tanks(run, problem)
        floors = {tank.id: tank.min_level + _tolerance(problem) for tank in problem.network.tanks}

        def describe(tank: str, time: int, amount: float) -> str:
            if tank in empty:
                return f"Tank {tank} runs empty at {problem.clock(time)}. Pump more before then."
            if not time and amount >= problem.tanks[tank].lowest - floors[tank]:
                return (
                    f"Tank {tank} starts empty, below its reserve level of "
                    f"{length.show(problem.tanks[tank].lowest)}. Raise its initial level, or "
                    f"lower {self.kind}."
                )
            advice = "Pump more before then, or lower" if time else "It starts there, so lower"
            return (
                f"Tank {tank} falls {length.show(amount, 3)} below its reserve level of "
                f"{length.show(problem.tanks[tank].lowest)} at {problem.clock(time)}. "
                f"{advice} {self.kind}."
            )

        for tank, levels in _levels(run, problem):
            time = empty.get(tank.id, int(run.times[levels.argmin()]))
            slack = float(levels.min()) - problem.tanks[tank.id].lowest
            margin = Margin(self.kind, tank.id, time, slack)
            found.measure(margin, _tolerance(problem), partial(describe, tank.id, time))

    def in_brief(self, violation: Violation, run: SimulationResult, problem: Problem) -> str:
        when = problem.clock(violation.time)
        if violation.element in empty_tanks(run, problem):
            return f"lets tank {violation.element} run empty at {when}"
        depth = _short_length(violation.amount, problem)
        return f"has tank {violation.element} {depth} below its reserve at {when}"

    def began(self, violation: Violation, run: SimulationResult, problem: Problem) -> int:
        """Return when the tank falls through its reserve. Within a step its outflow is constant."""
        tank = _tank(violation, problem)
        column, lowest = problem.network.tanks.index(tank), problem.tanks[tank.id].lowest
        levels = run.tank_levels[:, column]
        below = int((levels < lowest - _tolerance(problem)).argmax())
        if not below:
            return 0
        spare = max(0.0, tank.volume(levels[below - 1]) - tank.volume(lowest))
        outflow, step = -run.tank_inflows[below - 1, column], run.steps[below - 1]
        return int(run.times[below - 1] + (spare / outflow if spare < outflow * step else step))

    def tightest(self, element: str, problem: Problem) -> float:
        return next(tank.initial_level for tank in problem.network.tanks if tank.id == element)

    def as_bounds(self, problem: Problem) -> Iterator[OutputBound]:
        for tank, lowest in self.limits(problem).items():
            yield OutputBound("level", tank, low=lowest, tolerance=_tolerance(problem))

    def in_toml(self, value: float, element: str, problem: Problem) -> str:
        tank = next(tank for tank in problem.network.tanks if tank.id == element)
        return str(max(0.0, rounded_down((value - tank.min_level) / _depth(tank))))


class FinalLevel(LevelLimit):
    """The lowest level at the end of the horizon."""

    kind = "tanks.final"
    title = "Tanks end full enough"
    default_name = "final level"

    def limits(self, problem: Problem) -> Mapping[str, float]:
        return {tank: own.final for tank, own in problem.tanks.items() if own.final is not None}

    def with_limits(self, problem: Problem, values: Mapping[str, float]) -> Problem:
        changed = {tank: replace(problem.tanks[tank], final=x) for tank, x in values.items()}
        return replace(problem, tanks={**problem.tanks, **changed})

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        length, finals = problem.network.units.length, self.limits(problem)

        def describe(tank: Tank, amount: float) -> str:
            is_empty = finals[tank.id] - amount <= tank.min_level + _tolerance(problem)
            how = "empty," if is_empty else length.show(amount, 3)
            return (
                f"Tank {tank.id} ends {how} below its final level of "
                f"{length.show(finals[tank.id])} at {problem.clock(problem.duration)}. "
                f"Pump for longer, or lower {self.kind}."
            )

        for tank, levels in _levels(run, problem):
            if run.ending == "finished" and tank.id in finals:
                slack = float(levels[-1]) - finals[tank.id]
                margin = Margin(self.kind, tank.id, problem.duration, slack)
                found.measure(margin, _tolerance(problem), partial(describe, tank))

    def in_brief(self, violation: Violation, run: SimulationResult, problem: Problem) -> str:
        return f"ends with tank {violation.element} {_short_length(violation.amount, problem)} low"

    def tightest(self, element: str, problem: Problem) -> float:
        return MAY_FILL.highest(problem)[element] - 2 * _tolerance(problem)

    def as_bounds(self, problem: Problem) -> Iterator[OutputBound]:
        for tank, final in self.limits(problem).items():
            yield OutputBound("final level", tank, low=final, tolerance=_tolerance(problem))


class MayFill(LevelLimit):
    """A tank that may not fill stays below its top, where EPANET would shut its inlet."""

    kind = "tanks.may_fill"
    title = "Tanks stay below their top"
    is_upper = True

    def highest(self, problem: Problem) -> dict[str, float]:
        """Return the level under which a search keeps each tank."""
        tanks = problem.network.tanks
        return {tank.id: tank.max_level - problem.tanks[tank.id].freeboard for tank in tanks}

    def limits(self, problem: Problem) -> Mapping[str, float]:
        tops = self.highest(problem)
        return {tank: tops[tank] for tank, own in problem.tanks.items() if not own.may_fill}

    def with_limits(self, problem: Problem, values: Mapping[str, float]) -> Problem:
        changed = {
            tank.id: replace(problem.tanks[tank.id], freeboard=tank.max_level - values[tank.id])
            for tank in problem.network.tanks
            if tank.id in values
        }
        return replace(problem, tanks={**problem.tanks, **changed})

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        for tank, levels in _levels(run, problem):
            if problem.tanks[tank.id].may_fill or len(levels) < 2:
                continue
            slack = tank.max_level - levels[1:]
            time = int(run.times[1 + slack.clip(min=_AT_THE_TOP).argmin()])
            found.note(Margin(self.kind, tank.id, time, float(slack.min())))
            if slack.min() <= _AT_THE_TOP:
                message = (
                    f"Tank {tank.id} reaches its top of "
                    f"{problem.network.units.length.show(tank.max_level)} at "
                    f"{problem.clock(time)}. Stop its pumps sooner, or set {self.kind} = true."
                )
                found.violate(Violation(self.kind, tank.id, time, 0.0, message))

    def in_brief(self, violation: Violation, run: SimulationResult, problem: Problem) -> str:
        return f"fills tank {violation.element} to its top at {problem.clock(violation.time)}"

    def severity(self, violation: Violation, problem: Problem) -> float:
        return self.usual_severity  # a level cannot pass the top, so a miss has no size

    def tightened_by(self, violation: Violation, problem: Problem) -> Problem:
        clearance = _CLEARANCE * _depth(_tank(violation, problem))
        return super().tightened_by(replace(violation, amount=clearance), problem)

    def tightest(self, element: str, problem: Problem) -> float:
        tank, own = problem.network.node(element), problem.tanks[element]
        assert isinstance(tank, Tank)
        return max(tank.initial_level, own.final or 0.0) + 2 * _tolerance(problem)

    def as_bounds(self, problem: Problem) -> Iterator[OutputBound]:
        for tank, highest in self.limits(problem).items():
            yield OutputBound("level", tank, high=highest, tolerance=_tolerance(problem))

    def study_values(
        self,
        violation: Violation,
        missed: Sequence[Violation],
        run: SimulationResult,
        problem: Problem,
    ) -> Iterator[StudyValue]:
        yield self.study_key(violation), "true"


class DryTank(SoundRun):
    """An empty tank that rounding has left a hair above its floor goes on supplying in EPANET."""

    kind = "tanks.dry"
    title = "No water comes from an empty tank"
    noun = "tank"

    def applies(self, problem: Problem) -> bool:
        return bool(problem.network.tanks and problem.duration)

    def unit(self, element: str | None, network: Network) -> Unit:
        return network.units.volume

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        for tank, time, volume in _unaccounted(run, problem, 1):
            message = (
                f"Tank {tank.id} runs empty at {problem.clock(time)}, yet supplies "
                f"{problem.network.units.volume.show(volume)} that it does not have. "
                "Pump more before then."
            )
            found.violate(Violation(self.kind, tank.id, time, volume, message))

    def tightened_by(self, violation: Violation, problem: Problem) -> Problem:
        clearance = _CLEARANCE * _depth(_tank(violation, problem))
        return RESERVE.tightened_by(replace(violation, amount=clearance), problem)


RESERVE, FINAL_LEVEL, MAY_FILL, DRY_TANK = Reserve(), FinalLevel(), MayFill(), DryTank()


def empty_tanks(run: SimulationResult, problem: Problem) -> dict[str, int]:
    """Return the second at which each tank first falls to its floor, for those that do."""
    floors = np.array([tank.min_level for tank in problem.network.tanks]) + _tolerance(problem)
    empty = run.tank_levels <= floors
    falls = empty[1:] & ~empty[:-1]
    return {
        problem.network.tanks[column].id: int(run.times[1 + falls[:, column].argmax()])
        for column in np.flatnonzero(falls.any(axis=0))
    }


def spills(run: SimulationResult, problem: Problem) -> Iterator[tuple[Tank, int, float]]:
    """Yield each tank that loses water at its top, when it first does, and the m3 lost."""
    return _unaccounted(run, problem, -1)


def _unaccounted(
    run: SimulationResult, problem: Problem, sign: int
) -> Iterator[tuple[Tank, int, float]]:
    """Yield each tank that makes up water or, at -1, loses it, when it first does, and the m3."""
    network = problem.network
    for tank, volumes in zip(network.tanks, unaccounted_water(run, network, sign).T, strict=True):
        if volumes.sum() > VOLUME_NOISE:
            first = (volumes.cumsum() > VOLUME_NOISE).argmax()
            yield tank, int(run.times[first]), float(volumes.sum())


def _levels(run: SimulationResult, problem: Problem) -> Iterator[tuple[Tank, Floats]]:
    for tank, column in zip(problem.network.tanks, run.tank_levels.T, strict=True):
        # EPANET lets a tank pass its floor by up to a second of flow.
        yield tank, column.clip(tank.min_level, tank.max_level)


def _tank(violation: Violation, problem: Problem) -> Tank:
    return next(tank for tank in problem.network.tanks if tank.id == violation.element)


def _short_length(metres: float, problem: Problem) -> str:
    length = problem.network.units.length
    return length.show(metres, 2 if metres >= 0.01 * length.size else 3)


def _depth(tank: Tank) -> float:
    return tank.max_level - tank.min_level


def _tolerance(problem: Problem) -> float:
    return LEVEL_TOLERANCE * problem.network.units.length.size


LEVEL_TOLERANCE = 0.001
