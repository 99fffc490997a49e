"""Did the sources, deliveries and towers keep their limits, and the links their velocities?"""

import math
from dataclasses import dataclass

import numpy as np

from hydro_opt.evaluation.costing import drawn, paid_seconds
from hydro_opt.evaluation.findings import Violations, some
from hydro_opt.evaluation.verdict import Margin, amount_unit
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Pump, cross_section
from hydro_opt.network.operation import DAY
from hydro_opt.problem.problem import (
    FLOW_NOISE,
    FLOW_TOLERANCE,
    VELOCITY_TOLERANCE,
    Delivery,
    Problem,
    Source,
)
from hydro_opt.problem.simulation_result import Seconds, SimulationResult


def check_water(trace: SimulationResult, problem: Problem, findings: Violations) -> None:
    """Check every limit on a flow, a volume or a velocity."""
    check = _WaterCheck(trace, problem, findings)
    for source in problem.sources:
        check.capacity(source)
        check.rates(source)
        check.daily_limit(source)
        check.change(source)
        check.warn_of_backflow(source)
    for delivery in problem.deliveries:
        check.delivery(delivery)
    for tower in problem.towers:
        check.tower(tower.tank, "max_inflow", tower.inlet, tower.max_inflow)
        check.tower(tower.tank, "max_outflow", tower.outlet, tower.max_outflow)
    check.velocities()


def flow_tolerance(flow: float | Floats) -> Floats:
    """Return how far a flow of this size may miss its limit."""
    return np.asarray(np.maximum(FLOW_TOLERANCE * np.abs(flow), FLOW_NOISE))


def real_flows(flows: Floats, trace: SimulationResult, problem: Problem) -> tuple[Floats, Seconds]:
    """Return the flows and times of the solves that converged and hold for some time."""
    real = trace.converged & (paid_seconds(trace, problem) > 0)
    return flows[real], trace.times[real]


@dataclass(frozen=True)
class _WaterCheck:
    trace: SimulationResult
    problem: Problem
    findings: Violations

    def capacity(self, source: Source) -> None:
        flows, times = real_flows(drawn(self.trace, source), self.trace, self.problem)
        if source.capacity is None or not len(flows):
            return
        kind, at = "sources.capacity", flows.argmax()
        self._measure(
            Margin(kind, source.reservoir, int(times[at]), source.capacity - float(flows[at])),
            flow_tolerance(source.capacity),
            f"Source {source.reservoir} gives {self._show(kind, flows[at])}, above its capacity of "
            f"{self._show(kind, source.capacity)}, at {self._clock(times[at])}. Draw less then, "
            f"or raise {kind}.",
        )

    def rates(self, source: Source) -> None:
        flows, times = real_flows(drawn(self.trace, source), self.trace, self.problem)
        if not source.rates or not len(flows):
            return
        rates, kind = np.array(source.rates), "sources.rates"
        nearest = rates[np.abs(flows[:, None] - rates).argmin(axis=1)]
        misses, tolerances = np.abs(flows - nearest), flow_tolerance(nearest)
        at = (misses - tolerances).argmax()
        if misses[at] > tolerances[at]:  # a listed rate has no room to spare, and so no margin
            self._measure(
                Margin(kind, source.reservoir, int(times[at]), -float(misses[at])),
                tolerances[at],
                f"Source {source.reservoir} gives {self._show(kind, flows[at])} at "
                f"{self._clock(times[at])}, but its rates are "
                f"{some(self._show(kind, rate) for rate in rates)}. Draw one of them, or add to "
                f"{kind}.",
            )

    def daily_limit(self, source: Source) -> None:
        if source.daily_limit is None:
            return
        edges = np.append(np.arange(0, self.problem.duration, DAY), self.problem.duration)
        volumes, kind = self._volumes(source, edges), "sources.daily_limit"
        day = volumes.argmax()
        end, volume = int(edges[day + 1]), float(volumes[day])
        self._measure(
            Margin(kind, source.reservoir, end, source.daily_limit - volume),
            DAY * flow_tolerance(source.daily_limit / DAY),
            f"Source {source.reservoir} gives {self._show(kind, volume)} in the day that ends at "
            f"{self._clock(end)}, above its limit of {self._show(kind, source.daily_limit)}. Draw "
            f"more from another source, or raise {kind}.",
        )

    def change(self, source: Source) -> None:
        """The change from the last period to the first counts half."""
        edges = np.array([*self.problem.change_periods, self.problem.duration])
        if source.max_change is None or len(edges) < 3 or self.trace.ending != "finished":
            return
        means, kind = self._volumes(source, edges) / np.diff(edges), "sources.max_change"
        later = np.roll(means, -1)
        changes = np.abs(later - means)
        changes[-1] /= 2
        tolerances = flow_tolerance(np.maximum(means, later))
        at = (changes - tolerances).argmax()
        when, allowed = f"at {self._clock(edges[at + 1])}", source.max_change
        if at == len(means) - 1:
            when, allowed = "as the horizon repeats", 2 * allowed
        slack = source.max_change - float(changes[at])
        self._measure(
            Margin(kind, source.reservoir, int(edges[at + 1]), slack),
            tolerances[at],
            f"The mean flow of source {source.reservoir} goes from {self._show(kind, means[at])} "
            f"to {self._show(kind, later[at])} {when}, and may change by "
            f"{self._show(kind, allowed)}. Change it in smaller steps, or raise {kind}.",
        )

    def warn_of_backflow(self, source: Source) -> None:
        back = self.trace.node_flows[source.reservoir]
        rows = self.trace.converged & (back > FLOW_NOISE)
        if volume := float(back[rows] @ paid_seconds(self.trace, self.problem)[rows]):
            self.findings.warnings.append(
                f"{self.problem.network.units.volume.show(volume, 1)} of water flows back into "
                f"source {source.reservoir}, first at {self._clock(self.trace.times[rows][0])}, "
                "and earns nothing. If that cannot happen, give its pipe a check valve."
            )

    def delivery(self, delivery: Delivery) -> None:
        flows, times = real_flows(self.trace.node_flows[delivery.node], self.trace, self.problem)
        kind = "deliveries.flow"
        sides = ((delivery.min_flow, 1, "below its low"), (delivery.max_flow, -1, "above its high"))
        for bound, sign, side in sides:
            if bound is not None and len(flows):
                at = (sign * flows).argmin()
                self._measure(
                    Margin(kind, delivery.node, int(times[at]), sign * float(flows[at] - bound)),
                    flow_tolerance(bound),
                    f"The flow sold at delivery {delivery.node} is {self._show(kind, flows[at])} "
                    f"at {self._clock(times[at])}, {side} end of {self._show(kind, bound)}. Change "
                    f"that flow, or widen {kind}.",
                )

    def tower(self, tank: str, key: str, valve: str | None, limit: float | None) -> None:
        if valve is None or limit is None:
            return
        peaks, at, kind = self.trace.peak_flows, self.trace.gauged.index(valve), f"towers.{key}"
        if math.isfinite(flow := float(peaks.values[at])):
            self._measure(
                Margin(kind, tank, int(peaks.times[at]), limit - flow),
                flow_tolerance(limit),
                f"Valve {valve} of tower {tank} passes {self._show(kind, flow)} at "
                f"{self._clock(peaks.times[at])}, above its limit of {self._show(kind, limit)}. "
                f"Set the valve lower, or raise {kind}.",
            )

    def velocities(self) -> None:
        network, limits, peaks = (
            self.problem.network,
            self.problem.max_velocity,
            self.trace.peak_flows,
        )
        kind, tolerance = "velocity.max", VELOCITY_TOLERANCE * network.units.length.size
        advice = (
            "Spread that flow over more hours, or" if self.problem.decisions else "To allow that,"
        )
        found = []
        for name, flow, time in zip(self.trace.gauged, peaks.values, peaks.times, strict=True):
            link = network.link(name)
            if name in limits and math.isfinite(flow) and not isinstance(link, Pump):
                velocity = float(flow) / cross_section(link.diameter)
                found.append((limits[name] - velocity, name, int(time), velocity))
        for slack, name, time, velocity in sorted(found):
            self._measure(
                Margin(kind, name, time, slack),
                tolerance,
                f"Water moves at {self._show(kind, velocity)} in link {name} at "
                f"{self._clock(time)}, above its limit of {self._show(kind, limits[name])}. "
                f"{advice} raise {kind}.",
            )
            if slack >= 0:
                break

    def _volumes(self, source: Source, edges: Seconds) -> Floats:
        """Return what a source gives between each two edges, which may fall within a step."""
        steps = drawn(self.trace, source) * self.trace.steps
        return np.diff(np.interp(edges, self.trace.times, np.cumsum(steps) - steps))

    def _measure(self, margin: Margin, tolerance: float | Floats, message: str) -> None:
        self.findings.measure(margin, float(tolerance), lambda _: message)

    def _show(self, kind: str, value: float) -> str:
        unit = amount_unit(kind, None, self.problem.network)
        number = round(value / unit.size, max(0, round(math.log10(unit.size)) + 5))
        digits = np.format_float_positional(number + 0.0, 5, fractional=False, trim="-")
        return f"{digits} {unit.name}"

    def _clock(self, time: int) -> str:
        return self.problem.network.times.clock(int(time))
