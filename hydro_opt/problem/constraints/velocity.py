"""The largest flow in a link, either way: as a velocity, or at the valves of a tower."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial

from hydro_opt.network.graph import Network, Pump, cross_section
from hydro_opt.network.units import Unit
from hydro_opt.problem.components import Tower
from hydro_opt.problem.constraints.supply import FlowLimit
from hydro_opt.problem.measures import flow_tolerance
from hydro_opt.problem.outputs import OutputBound
from hydro_opt.problem.phrases import five_digits
from hydro_opt.problem.problem import NumericLimit, Problem
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.violations import Margin, Violation, Violations


class MaxVelocity(NumericLimit):
    """The highest velocity in a pipe or valve."""

    kind = "velocity.max"
    title = "Velocities stay below their maximum"
    noun = "link"
    is_upper = True

    def unit(self, element: str | None, network: Network) -> Unit:
        return network.units.velocity

    def limits(self, problem: Problem) -> Mapping[str, float]:
        return problem.max_velocity

    def with_limits(self, problem: Problem, values: Mapping[str, float]) -> Problem:
        return replace(problem, max_velocity={**problem.max_velocity, **values})

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        network, limits, peaks = problem.network, self.limits(problem), run.peak_flows
        unit = network.units.velocity
        advice = "Spread that flow over more hours, or" if problem.decisions else "To allow that,"

        def describe(name: str, time: int, velocity: float, _: float) -> str:
            return (
                f"Water moves at {five_digits(velocity, unit)} in link {name} at "
                f"{problem.clock(time)}, above its limit of {five_digits(limits[name], unit)}. "
                f"{advice} raise {self.kind}."
            )

        fastest = []
        for name, flow, time in zip(run.gauged, peaks.values, peaks.times, strict=True):
            link = network.link(name)
            if name in limits and math.isfinite(flow) and not isinstance(link, Pump):
                velocity = float(flow) / cross_section(link.diameter)
                fastest.append((limits[name] - velocity, name, int(time), velocity))
        for slack, name, time, velocity in sorted(fastest):
            margin, tolerance = Margin(self.kind, name, time, slack), VELOCITY_TOLERANCE * unit.size
            found.measure(margin, tolerance, partial(describe, name, time, velocity))
            if slack >= 0:
                break

    def severity(self, violation: Violation, problem: Problem) -> float:
        return violation.amount

    def as_bounds(self, problem: Problem) -> Iterator[OutputBound]:
        tolerance = VELOCITY_TOLERANCE * problem.network.units.velocity.size
        for link, most in self.limits(problem).items():
            yield OutputBound("velocity", link, high=most, tolerance=tolerance)


class TowerFlow(FlowLimit):
    """The largest flow into a tower, or out of it."""

    noun = "tower"

    def __init__(self, inwards: bool) -> None:
        self._inwards = inwards
        self.kind = "towers.max_inflow" if inwards else "towers.max_outflow"
        self.title = f"Towers do not {'fill' if inwards else 'drain'} too fast"

    def limits(self, problem: Problem) -> Mapping[str, float]:
        return {tower.tank: most for tower, _, most in self._valves(problem)}

    def with_limits(self, problem: Problem, values: Mapping[str, float]) -> Problem:
        def changed(tower: Tower) -> Tower:
            if self._inwards:
                return replace(tower, max_inflow=values.get(tower.tank, tower.max_inflow))
            return replace(tower, max_outflow=values.get(tower.tank, tower.max_outflow))

        return replace(problem, towers=tuple(map(changed, problem.towers)))

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        for tower, valve, most in self._valves(problem):
            column = run.gauged.index(valve)
            flow, time = float(run.peak_flows.values[column]), int(run.peak_flows.times[column])
            if math.isfinite(flow):
                found.require(
                    Margin(self.kind, tower.tank, time, most - flow),
                    float(flow_tolerance(most)),
                    f"Valve {valve} of tower {tower.tank} passes {self.show(flow, problem)} at "
                    f"{problem.clock(time)}, above its limit of {self.show(most, problem)}. "
                    f"Set the valve lower, or raise {self.kind}.",
                )

    def as_bounds(self, problem: Problem) -> Iterator[OutputBound]:
        for tower, valve, most in self._valves(problem):
            tolerance = float(flow_tolerance(most))
            yield OutputBound("link flow", valve, -most, most, tolerance, subject=tower.tank)

    def _valves(self, problem: Problem) -> Iterator[tuple[Tower, str, float]]:
        for tower in problem.towers:
            valve = tower.inlet if self._inwards else tower.outlet
            most = tower.max_inflow if self._inwards else tower.max_outflow
            if valve is not None and most is not None:
                yield tower, valve, most


MAX_VELOCITY, TOWER_INFLOW, TOWER_OUTFLOW = MaxVelocity(), TowerFlow(True), TowerFlow(False)


VELOCITY_TOLERANCE = 0.001
