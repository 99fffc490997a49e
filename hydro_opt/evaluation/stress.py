"""Stress tests: the runs under errors of demand and pump failures, and what they find, in SI."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.recording import (
    FlowRecording,
    OutputRange,
    RecordingRequest,
    first_breach,
    record,
)
from hydro_opt.evaluation.acceptance import judge
from hydro_opt.evaluation.scenarios import ScenarioWriter
from hydro_opt.evaluation.water_balance import balanced_run
from hydro_opt.network.graph import Network, Pump
from hydro_opt.problem.outputs import OutputBound
from hydro_opt.problem.phrases import first_sentence
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import PumpOutage, Scenario
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.problem.violations import Violation, Violations
from hydro_opt.study import baseline_controls


@dataclass(frozen=True)
class MissedLimit:
    """A limit that is missed in `count` of the draws. The rest describes the worst of them."""

    kind: str
    element: str | None
    count: int
    time: int
    amount: float
    message: str


@dataclass(frozen=True)
class DemandDraws:
    """Replays with every demand off by at most the share `error`, drawn from `seed`.

    `weaknesses` has the most frequent first. The costs are of the draws that describe a real
    network, and None if none does.
    """

    error: float
    seed: int
    draws: int
    passed: int
    weaknesses: tuple[MissedLimit, ...]
    lowest_cost: float | None
    mean_cost: float | None
    highest_cost: float | None


@dataclass(frozen=True)
class PumpFailure:
    """A replay with one pump off throughout, and no other change.

    `ran` is whether the pump runs at all without the failure. `holds_until` is the second at which
    a limit is first missed, or None if none is. That limit is the first of `violations`, each of
    which describes its worst miss.
    """

    pump: str
    ran: bool
    violations: tuple[Violation, ...]
    holds_until: int | None


@dataclass(frozen=True)
class Robustness:
    """The stress tests that were asked for. They do not bear on the verdict."""

    demand: DemandDraws | None
    pump_failures: tuple[PumpFailure, ...]


def first_miss(
    inp: bytes,
    engine: Engine,
    trace: SimulationResult,
    problem: Problem,
    violations: Sequence[Violation],
) -> tuple[int, Violation]:
    """Return the second at which the first of a run's violations begins, and that violation.

    It may run `inp` again up to that second, so call it in a worker.
    """
    begun = ((_beginning(found, trace, problem), found) for found in violations)
    time, first = min(begun, key=lambda pair: pair[0])
    bounded = list(_ranges(violations, problem))
    if bounded and (breach := first_breach(inp, engine, [bound for bound, _ in bounded], time)):
        return breach[0], bounded[breach[1]][1]
    return time, first


def _beginning(violation: Violation, run: SimulationResult, problem: Problem) -> int:
    """Return when a violation begins, if the run shows it, or else the violation's own time."""
    constraint = problem.constraint(violation.kind)
    if not constraint.shows_at_each_solve:
        return constraint.began(violation, run, problem)

    def shows_by(last: int) -> bool:
        found = Violations()
        constraint.check(_up_to(run, last), problem, (), found)
        return any(each.element == violation.element for each in found.violations)

    last = bisect_left(range(len(run.times)), True, key=shows_by)
    return int(run.times[max(0, last - 1)])


def _up_to(run: SimulationResult, last: int) -> SimulationResult:
    """Return the flows and power of the steps that end with this solve."""
    rows = slice(last + 1)
    return replace(
        run,
        ending="halted",
        times=run.times[rows],
        converged=run.converged[rows],
        pump_power=run.pump_power[rows],
        node_flows={node: flows[rows] for node, flows in run.node_flows.items()},
    )


def _ranges(
    violations: Sequence[Violation], problem: Problem
) -> Iterator[tuple[OutputRange, Violation]]:
    """Yield the range that each violation leaves, if a run keeps only the extreme of it."""
    bounds = {
        (kind, bound.subject or bound.element): bound
        for kind in {violation.kind for violation in violations}
        for bound in problem.constraint(kind).as_bounds(problem)
    }
    for violation in violations:
        bound = bounds.get((violation.kind, violation.element or ""))
        if bound and (allowed := _in_model_units(bound, problem.network)):
            yield allowed, violation


def _in_model_units(bound: OutputBound, network: Network) -> OutputRange | None:
    low, high, units = bound.low - bound.tolerance, bound.high + bound.tolerance, network.units
    if bound.quantity == "unmet demand":
        return OutputRange("shortfall", network.node_index[bound.element], high=high)
    if bound.quantity == "pressure":
        place = network.node_index[bound.element]
        heads = (
            (end + network.junctions[place].elevation) / units.length.size for end in (low, high)
        )
        return OutputRange("head", place, *heads)
    if bound.quantity in ("velocity", "link flow"):
        most = bound.largest_flow(network, 1.0) / units.flow.size
        return OutputRange("flow", network.link_index[bound.element], -most, most)
    return None


_ENGINE = Engine.SEARCH


@dataclass(frozen=True)
class StressResult:
    """What a run missed. A draw may have a `cost`, and an outage a `holds_until`."""

    violations: tuple[Violation, ...]
    cost: float | None = None
    holds_until: int | None = None


@dataclass(frozen=True)
class StressCases:
    """Runs one file in any scenario. `timed` are the links that follow a schedule in it."""

    inp: bytes
    encoding: str
    problem: Problem
    timed: tuple[str, ...]

    def run(self, scenario: Scenario) -> StressResult:
        """Run a scenario. If a pump is out of service in it, find how long the limits hold."""
        inp, trace = balanced_run(
            self._writer.text(scenario),
            self.problem.network,
            lambda text: record(text, self._request, _ENGINE),
        )
        verdict = judge(trace, self.problem, self.timed)
        if (outage := scenario.change(PumpOutage)) is None:
            return StressResult(verdict.violations, None if verdict.fault else verdict.bill.cost)
        # The advice after a message's first sentence is for a network whose pumps all work.
        missed = [
            replace(found, message=first_sentence(found.message))
            for found in verdict.violations
            if (found.element, self.problem.constraint(found.kind).noun) != (outage.pump, "pump")
        ]
        if not missed:
            return StressResult(())
        time, first = first_miss(inp, _ENGINE, verdict.trace, self.problem, missed)
        return StressResult(
            (first, *(found for found in missed if found is not first)), holds_until=time
        )

    @cached_property
    def _writer(self) -> ScenarioWriter:
        return ScenarioWriter(self.inp, self.encoding)

    @cached_property
    def _request(self) -> RecordingRequest:
        request = RecordingRequest.of(self.problem.network, self.problem.scheduled_links)
        return replace(request, water=FlowRecording.of(self.problem))


def outage_of(pump_id: str, problem: Problem) -> Scenario:
    """Take a pump out of service. Its bypasses are the study's, or else those of its controls."""
    network = problem.network
    bypasses = {decision.link: decision.bypasses for decision in problem.decisions}.get(pump_id)
    if bypasses is None:
        operation = baseline_controls.operation_of(network)
        pump = [pump for pump in network.pumps if pump.id == pump_id]
        links = (network.link(name) for name in operation if name not in problem.scheduled_links)
        bypasses = tuple(
            link.id
            for link in links
            if not isinstance(link, Pump)
            and baseline_controls.pumps_bypassed(link, pump, operation)
        )
    return Scenario((PumpOutage(pump_id, bypasses),))
