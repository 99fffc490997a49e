"""Pressures at junctions. A delivery's bounds on head are among them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hydro_opt.network.graph import Network
from hydro_opt.network.units import Unit
from hydro_opt.problem.components import Delivery
from hydro_opt.problem.outputs import OutputBound
from hydro_opt.problem.phrases import some, toml_range
from hydro_opt.problem.problem import NumericLimit, Problem, StudyValue
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.violations import Margin, Violation, Violations

# A pressure that is missed by this many metres counts as one whole miss.
_WHOLE_MISS = 10.0


class PressureLimit(NumericLimit):
    """Each junction's extreme pressure, on one side."""

    noun = "junction"
    bounds_only = "pressure"

    def unit(self, element: str | None, network: Network) -> Unit:
        return network.units.pressure

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        limits, network = self.limits(problem), problem.network
        extremes = run.highest_pressure if self.is_upper else run.lowest_pressure
        junctions = list(limits)
        indices = [network.node_index[junction] for junction in junctions]
        above = extremes.values[indices] - np.array(list(limits.values()))
        slacks = -above if self.is_upper else above
        for place in np.argsort(slacks, kind="stable")[: max(1, int((slacks < 0).sum()))]:
            if np.isfinite(slacks[place]):
                junction, time = junctions[place], int(extremes.times[indices[place]])
                found.measure(
                    Margin(self.kind, junction, time, float(slacks[place])),
                    _tolerance(problem),
                    partial(self._message, problem, junction, time),
                )

    def in_brief(self, violation: Violation, run: SimulationResult, problem: Problem) -> str:
        if self.bounded_deliveries(violation.element, problem):
            return ""
        show, limit = problem.network.units.pressure.show, self.limits(problem)
        reaches, side = ("reaches", "maximum") if self.is_upper else ("only reaches", "minimum")
        return (
            f"{reaches} {show(self.kept(violation, problem))} at junction {violation.element} at "
            f"{problem.clock(violation.time)}, where the {side} is "
            f"{show(limit[violation.element or ''])}"
        )

    def severity(self, violation: Violation, problem: Problem) -> float:
        return violation.amount / _WHOLE_MISS

    def as_bounds(self, problem: Problem) -> Iterator[OutputBound]:
        tolerance = _tolerance(problem)
        for junction, limit in self.limits(problem).items():
            low, high = (-np.inf, limit) if self.is_upper else (limit, np.inf)
            yield OutputBound("pressure", junction, low, high, tolerance)

    def study_values(
        self,
        violation: Violation,
        missed: Sequence[Violation],
        run: SimulationResult,
        problem: Problem,
    ) -> Iterator[StudyValue]:
        deliveries = self.bounded_deliveries(violation.element, problem)
        if not deliveries:
            yield from super().study_values(violation, missed, run, problem)
        for delivery in deliveries:
            low = MIN_PRESSURE._head_kept(delivery, missed, problem)
            high = MAX_PRESSURE._head_kept(delivery, missed, problem)
            heads = toml_range(low, high, problem.network.units.length)
            yield ("deliveries", "id", delivery.node, "head"), heads

    def bounded_deliveries(self, junction: str | None, problem: Problem) -> list[Delivery]:
        """Return the deliveries whose bounds on head set this limit at a junction."""
        bordering = (each for each in problem.deliveries if each.border == junction)
        return [each for each in bordering if self._head(each) is not None]

    def _head(self, delivery: Delivery) -> float | None:
        return delivery.max_head if self.is_upper else delivery.min_head

    def _head_kept(
        self, delivery: Delivery, missed: Sequence[Violation], problem: Problem
    ) -> float | None:
        """Return a delivery's bound on head, widened to the pressure that a run keeps there."""
        if (head := self._head(delivery)) is None:
            return None
        own = (v for v in missed if (v.kind, v.element) == (self.kind, delivery.border))
        heads = [head, *(self.kept(v, problem) + _elevation(v.element, problem) for v in own)]
        return max(heads) if self.is_upper else min(heads)

    def _message(self, problem: Problem, junction: str, time: int, amount: float) -> str:
        units, limit = problem.network.units, self.limits(problem)[junction]
        side, remedy, verb = (
            ("above its maximum", "Run fewer pumps then", "raise")
            if self.is_upper
            else ("below its minimum", "Keep its tank higher or a pump running then", "lower")
        )
        if deliveries := self.bounded_deliveries(junction, problem):
            return (
                f"The head at junction {junction}, the border of delivery "
                f"{some(each.node for each in deliveries)}, is {units.length.show(amount)} {side} "
                f"of {units.length.show(limit + _elevation(junction, problem))} at "
                f"{problem.clock(time)}. Change the flows then, or widen deliveries.head."
            )
        advice = f"{remedy}, or {verb}" if problem.decisions else f"To allow that, {verb}"
        return (
            f"Pressure at junction {junction} is {units.pressure.show(amount)} {side} of "
            f"{units.pressure.show(limit)} at {problem.clock(time)}. {advice} {self.kind}."
        )


class MinPressure(PressureLimit):
    """The lowest pressure. By default, junctions with demand have one."""

    kind = "pressure.min"
    title = "Pressures stay above their minimum"
    default_name = "minimum pressure"

    def limits(self, problem: Problem) -> Mapping[str, float]:
        return problem.min_pressure

    def with_limits(self, problem: Problem, values: Mapping[str, float]) -> Problem:
        return replace(problem, min_pressure={**problem.min_pressure, **values})


class MaxPressure(PressureLimit):
    """The highest pressure."""

    kind = "pressure.max"
    title = "Pressures stay below their maximum"
    is_upper = True

    def limits(self, problem: Problem) -> Mapping[str, float]:
        return problem.max_pressure

    def with_limits(self, problem: Problem, values: Mapping[str, float]) -> Problem:
        return replace(problem, max_pressure={**problem.max_pressure, **values})


MIN_PRESSURE, MAX_PRESSURE = MinPressure(), MaxPressure()


def _tolerance(problem: Problem) -> float:
    return PRESSURE_TOLERANCE * problem.network.units.pressure.size


def _elevation(junction: str | None, problem: Problem) -> float:
    return problem.network.junctions[problem.network.node_index[junction or ""]].elevation


# Acceptance allows a limit to be missed by this much, in the model's own units.
PRESSURE_TOLERANCE = 0.01
