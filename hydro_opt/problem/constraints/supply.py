"""What the sources give, and what is bought and sold at the deliveries."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network
from hydro_opt.network.operation import DAY
from hydro_opt.network.units import Unit
from hydro_opt.problem.components import Source
from hydro_opt.problem.measures import drawn, flow_tolerance, paid_seconds
from hydro_opt.problem.outputs import OutputBound, Quantity
from hydro_opt.problem.phrases import NO_LIMIT, five_digits, some, toml_range
from hydro_opt.problem.problem import Constraint, NumericLimit, Problem, StudyValue
from hydro_opt.problem.simulation_result import Seconds, SimulationResult
from hydro_opt.problem.violations import Margin, Violation, Violations

# A missed flow counts as its share of all the base demands, or of these m3/s if they are less.
_LEAST_DEMAND = 0.01
_MOST_RATES = 12


class FlowConstraint(Constraint):
    """A constraint whose amounts are flows."""

    def unit(self, element: str | None, network: Network) -> Unit:
        return network.units.flow

    def severity(self, violation: Violation, problem: Problem) -> float:
        demand = sum(abs(d.base) for node in problem.network.junctions for d in node.demands)
        return violation.amount / max(demand, _LEAST_DEMAND)

    def show(self, value: float, problem: Problem) -> str:
        """Write an amount for a message."""
        return five_digits(value, self.unit(None, problem.network))


class FlowLimit(FlowConstraint, NumericLimit):
    """The most that may flow."""

    is_upper = True


class SourceLimit(FlowLimit):
    """A number that a `Source` holds under the limit's own key."""

    noun = "source"
    quantity: Quantity

    def limits(self, problem: Problem) -> Mapping[str, float]:
        return {source.reservoir: most for source, most in self._limited(problem)}

    def with_limits(self, problem: Problem, values: Mapping[str, float]) -> Problem:
        changes: dict[str, Any] = {node: {self.key: most} for node, most in values.items()}
        sources = (replace(each, **changes.get(each.reservoir, {})) for each in problem.sources)
        return replace(problem, sources=tuple(sources))

    def as_bounds(self, problem: Problem) -> Iterator[OutputBound]:
        for source, most in self._limited(problem):
            tolerance = self._tolerance(most)
            yield OutputBound(self.quantity, source.reservoir, high=most, tolerance=tolerance)

    def _tolerance(self, most: float) -> float:
        return float(flow_tolerance(most))

    def _limited(self, problem: Problem) -> Iterator[tuple[Source, float]]:
        for source in problem.sources:
            if (most := getattr(source, self.key)) is not None:
                yield source, most


class Capacity(SourceLimit):
    """The largest flow out of a source."""

    kind = "sources.capacity"
    title = "Sources stay within their capacity"
    quantity = "supply"
    shows_at_each_solve = True

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        for source, capacity in self._limited(problem):
            flows, times = _real(drawn(run, source), run, problem)
            if len(flows):
                flow, time = float(flows.max()), int(times[flows.argmax()])
                found.require(
                    Margin(self.kind, source.reservoir, time, capacity - flow),
                    self._tolerance(capacity),
                    f"Source {source.reservoir} gives {self.show(flow, problem)}, above its "
                    f"capacity of {self.show(capacity, problem)}, at {problem.clock(time)}. "
                    f"Draw less then, or raise {self.kind}.",
                )


class DailyLimit(SourceLimit):
    """The most that a source gives in each 24 hours."""

    kind = "sources.daily_limit"
    title = "Sources stay within their daily volume"
    quantity = "daily supply"
    shows_at_each_solve = True

    def unit(self, element: str | None, network: Network) -> Unit:
        return network.units.volume

    def severity(self, violation: Violation, problem: Problem) -> float:
        return super().severity(replace(violation, amount=violation.amount / DAY), problem)

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        for source, most in self._limited(problem):
            edges = np.append(np.arange(0, problem.duration, DAY), problem.duration)
            volumes = _volumes(source, edges, run)
            end, volume = int(edges[volumes.argmax() + 1]), float(volumes.max())
            found.require(
                Margin(self.kind, source.reservoir, end, most - volume),
                self._tolerance(most),
                f"Source {source.reservoir} gives {self.show(volume, problem)} in the day that "
                f"ends at {problem.clock(end)}, above its limit of {self.show(most, problem)}. "
                f"Draw more from another source, or raise {self.kind}.",
            )

    def _tolerance(self, most: float) -> float:
        return float(DAY * flow_tolerance(most / DAY))


class MaxChange(SourceLimit):
    """The change of a source's mean flow between periods. From last to first it counts half."""

    kind = "sources.max_change"
    title = "Sources change their flow gently"
    quantity = "change of supply"

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        edges = np.array([*problem.change_periods, problem.duration])
        if len(edges) < 3 or run.ending != "finished":
            return
        for source, most in self._limited(problem):
            means = _volumes(source, edges, run) / np.diff(edges)
            later = np.roll(means, -1)
            changes = np.abs(later - means)
            changes[-1] /= 2
            tolerances = flow_tolerance(np.maximum(means, later))
            at = (changes - tolerances).argmax()
            when, allowed = f"at {problem.clock(edges[at + 1])}", most
            if at == len(means) - 1:
                when, allowed = "as the horizon repeats", 2 * most
            found.require(
                Margin(self.kind, source.reservoir, int(edges[at + 1]), most - float(changes[at])),
                float(tolerances[at]),
                f"The mean flow of source {source.reservoir} goes from "
                f"{self.show(means[at], problem)} to {self.show(later[at], problem)} {when}, and "
                f"may change by {self.show(allowed, problem)}. Change it in smaller steps, or "
                f"raise {self.kind}.",
            )


class ListedRates(FlowConstraint):
    """A source's flow is one of its rates. A listed rate has nothing to spare, and so no margin."""

    kind = "sources.rates"
    title = "Sources run at their listed rates"
    noun = "source"
    shows_at_each_solve = True

    def applies(self, problem: Problem) -> bool:
        return any(source.rates for source in problem.sources)

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        for source in problem.sources:
            flows, times = _real(drawn(run, source), run, problem)
            if not source.rates or not len(flows):
                continue
            rates = np.array(source.rates)
            nearest = rates[np.abs(flows[:, None] - rates).argmin(axis=1)]
            misses, tolerances = np.abs(flows - nearest), flow_tolerance(nearest)
            at = (misses - tolerances).argmax()
            if misses[at] > tolerances[at]:
                found.require(
                    Margin(self.kind, source.reservoir, int(times[at]), -float(misses[at])),
                    float(tolerances[at]),
                    f"Source {source.reservoir} gives {self.show(flows[at], problem)} at "
                    f"{problem.clock(times[at])}, but its rates are "
                    f"{some(self.show(rate, problem) for rate in rates)}. Draw one of them, or "
                    f"add to {self.kind}.",
                )

    def as_bounds(self, problem: Problem) -> Iterator[OutputBound]:
        for source in problem.sources:
            if source.rates:
                yield OutputBound("supply", source.reservoir, values=source.rates)

    def study_values(
        self,
        violation: Violation,
        missed: Sequence[Violation],
        run: SimulationResult,
        problem: Problem,
    ) -> Iterator[StudyValue]:
        """Add the flows of the run to the source's rates, or drop the list if they are many."""
        source = next(each for each in problem.sources if each.reservoir == violation.element)
        raised = any((v.kind, v.element) == (CAPACITY.kind, source.reservoir) for v in missed)
        most = math.inf if source.capacity is None or raised else source.capacity
        rates, longest = list(source.rates), max(_MOST_RATES, len(source.rates))
        for flow in _real(drawn(run, source), run, problem)[0]:
            if all(abs(flow - rate) > flow_tolerance(rate) for rate in rates):
                rates.append(min(most, flow) if flow > flow_tolerance(0.0) else 0.0)
            if len(rates) > longest:
                break
        size = problem.network.units.flow.size
        listed = f"[{', '.join(f'{rate / size:.6g}' for rate in sorted(rates))}]"
        # With no new rate, it is a run in another scenario that has other flows.
        helps = len(source.rates) < len(rates) <= longest
        yield self.study_key(violation), listed if helps else NO_LIMIT


class DeliveryFlow(FlowConstraint):
    """The range of the flow that is sold at a delivery."""

    kind = "deliveries.flow"
    title = "Deliveries stay in their range of flow"
    noun = "delivery"
    shows_at_each_solve = True

    def applies(self, problem: Problem) -> bool:
        return any((each.min_flow, each.max_flow) != (None, None) for each in problem.deliveries)

    def check(
        self, run: SimulationResult, problem: Problem, timed: Collection[str], found: Violations
    ) -> None:
        for each in problem.deliveries:
            flows, times = _real(run.node_flows[each.node], run, problem)
            sides = ((each.min_flow, 1, "below its low"), (each.max_flow, -1, "above its high"))
            for bound, sign, side in sides:
                if bound is not None and len(flows):
                    at = (sign * flows).argmin()
                    slack = sign * float(flows[at] - bound)
                    found.require(
                        Margin(self.kind, each.node, int(times[at]), slack),
                        float(flow_tolerance(bound)),
                        f"The flow sold at delivery {each.node} is {self.show(flows[at], problem)} "
                        f"at {problem.clock(times[at])}, {side} end of "
                        f"{self.show(bound, problem)}. Change that flow, or widen {self.kind}.",
                    )

    def tightened_by(self, violation: Violation, problem: Problem) -> Problem:
        """Narrow the range at both ends, as far as its middle. A violation names neither end."""
        each = next(each for each in problem.deliveries if each.node == violation.element)
        low, high, inset = each.min_flow, each.max_flow, self.overshoot * violation.amount
        if low is not None and high is not None:
            inset = min(inset, (high - low) / 2)
        # A flow of 0 is what a shut valve gives, and must stay possible.
        narrowed = replace(each, min_flow=low and low + inset, max_flow=high and high - inset)
        deliveries = (narrowed if other is each else other for other in problem.deliveries)
        return replace(problem, deliveries=tuple(deliveries))

    def as_bounds(self, problem: Problem) -> Iterator[OutputBound]:
        for each in problem.deliveries:
            low = -math.inf if each.min_flow is None else each.min_flow
            high = math.inf if each.max_flow is None else each.max_flow
            yield OutputBound("sale", each.node, low, high)

    def study_values(
        self,
        violation: Violation,
        missed: Sequence[Violation],
        run: SimulationResult,
        problem: Problem,
    ) -> Iterator[StudyValue]:
        """Widen the range to the flows of the run."""
        delivery = next(each for each in problem.deliveries if each.node == violation.element)
        flows, _ = _real(run.node_flows[delivery.node], run, problem)
        low, high = delivery.min_flow, delivery.max_flow
        below = -math.inf if low is None else low - flows.min()
        above = -math.inf if high is None else flows.max() - high
        # Another scenario may miss by more, most likely on the side where this run is tighter.
        below, above = (violation.amount, above) if below > above else (below, violation.amount)
        low = low if low is None or below <= flow_tolerance(low) else low - below
        high = high if high is None or above <= flow_tolerance(high) else high + above
        yield self.study_key(violation), toml_range(low, high, problem.network.units.flow)


CAPACITY, DAILY_LIMIT, MAX_CHANGE = Capacity(), DailyLimit(), MaxChange()
RATES, DELIVERY_FLOW = ListedRates(), DeliveryFlow()


def _real(flows: Floats, run: SimulationResult, problem: Problem) -> tuple[Floats, Seconds]:
    """Return the flows and times of the solves that converged and hold for some time."""
    real = run.converged & (paid_seconds(run, problem) > 0)
    return flows[real], run.times[real]


def _volumes(source: Source, edges: Seconds, run: SimulationResult) -> Floats:
    """Return what a source gives between each two edges, which may fall within a step."""
    steps = drawn(run, source) * run.steps
    return np.diff(np.interp(edges, run.times, np.cumsum(steps) - steps))
