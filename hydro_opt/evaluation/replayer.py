"""Running a model's text in a worker, which is replaced if it crashes or hangs."""

import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal

from hydro_opt.epanet.describe import describe
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.trace_recorder import RecordingRequest, record, solve_limit
from hydro_opt.epanet.trace_water import FlowRecording
from hydro_opt.evaluation.acceptance import judge, merge_verdicts
from hydro_opt.evaluation.verdict import Verdict
from hydro_opt.files.inp.multiplier import with_demand_multiplier
from hydro_opt.network.graph import Network
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import FINE_STEP, Problem
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.workers.worker import Worker

# A run is taken to hang after this long, plus the time for its most solves on a slow machine.
_PATIENCE = 10.0
_SECONDS_PER_LINK_AND_SOLVE = 5e-6
_SECONDS_PER_BYTE = 1e-5

# What a replay records only if asked: every pressure, and the `peak_flows` of every link.
Extra = Literal["pressures", "peak flows"]


@dataclass(frozen=True)
class Replay:
    """A file and its verdict. With no schedule the file is the model as it stands.

    `fine` is the 1-minute replay where that binds, and `own` then answers for both. `ends` are the
    replays at the problem's other demands, and `verdict` answers for those too.
    """

    schedule: Schedule | None
    inp: bytes
    verdict: Verdict
    own: Verdict
    fine: Verdict | None
    ends: tuple["Replay", ...]
    seconds: float

    def under(self, problem: Problem) -> "Replay":
        """Judge the same runs against other limits."""
        traces = self.own.trace, self.fine.trace if self.fine else None
        alone = problem.without_band
        ends = tuple(end.under(alone) for end in self.ends) if problem.other_demands else ()
        return _judged(self.inp, self.schedule, traces, ends, problem, self.seconds)


def demand_factors(problem: Problem) -> list[float]:
    """Return the problem's other demands as factors of its own."""
    usual = problem.network.options.demand_multiplier
    return [round(multiplier / usual, 9) for multiplier in problem.other_demands]


def demand_band(problem: Problem) -> float:
    """Return the share by which the highest of the problem's demands is above its own, or 0."""
    return round(max(demand_factors(problem), default=1.0) - 1, 9)


def demand_name(factor: float) -> str:
    """Name a run at another demand."""
    return f"demand {100 * (factor - 1):+.4g} %"


class Replayer:
    """Replays files of one network. It may be given a worker that has already started."""

    def __init__(
        self, problem: Problem, worker: Worker | None = None, extras: Collection[Extra] = ()
    ) -> None:
        self._worker, self._extras = worker, extras
        self.watch(problem)

    def watch(self, problem: Problem) -> None:
        """Replay files of this problem's network from now on."""
        probe = RecordingRequest.of(problem.network, problem.scheduled_links)
        self._probe = replace(probe, water=FlowRecording.of(problem))
        self._network, self._duration = problem.network, problem.duration

    def read(self, inp: bytes, encoding: str) -> Network:
        """Return the network that a file of our own making holds."""
        timeout = _PATIENCE + _SECONDS_PER_BYTE * len(inp)
        return self._running().call(describe, inp, encoding, timeout=timeout)

    def replay(
        self, inp: bytes, problem: Problem, schedule: Schedule | None, deadline: float | None = None
    ) -> Replay:
        """Run the very bytes in the acceptance library, and judge them."""
        started = time.monotonic()
        trace, fine_trace = self.trace(inp, Engine.REPLAY, None, deadline), None
        if problem.require_fine_step and trace.ending == "finished":
            fine_trace = self.trace(inp, Engine.REPLAY, FINE_STEP, deadline)
        alone = problem.without_band
        ends = tuple(
            self.replay(with_demand_multiplier(inp, multiplier), alone, schedule, deadline)
            for multiplier in problem.other_demands
        )
        seconds = time.monotonic() - started
        return _judged(inp, schedule, (trace, fine_trace), ends, problem, seconds)

    def trace(
        self, inp: bytes, engine: Engine, step: int | None, deadline: float | None
    ) -> SimulationResult:
        """Run a file. Raise `EngineError` if the library crashes, hangs or passes the deadline."""
        solves = solve_limit(self._duration, step or self._network.times.hydraulic_step)
        timeout = _PATIENCE + _SECONDS_PER_LINK_AND_SOLVE * solves * len(self._network.links)
        if deadline is not None:
            timeout = max(0.0, min(timeout, deadline - time.monotonic()))
        probe = self._with_extras() if engine is Engine.REPLAY and step is None else self._probe
        return self._running().call(record, inp, probe, engine, step, timeout=timeout)

    def close(self) -> None:
        """End the worker."""
        if self._worker is not None:
            self._worker.close()

    def _running(self) -> Worker:
        if self._worker is None or self._worker.closed:
            self._worker = Worker()
        return self._worker

    def _with_extras(self) -> RecordingRequest:
        water, links = self._probe.water, tuple(self._network.link_index)
        if "peak flows" in self._extras:
            water = replace(water, gauged=links, gauged_indices=tuple(range(1, len(links) + 1)))
        return replace(self._probe, water=water, keeps_pressures="pressures" in self._extras)


def _judged(
    inp: bytes,
    schedule: Schedule | None,
    traces: tuple[SimulationResult, SimulationResult | None],
    ends: tuple[Replay, ...],
    problem: Problem,
    seconds: float,
) -> Replay:
    timed = schedule.links if schedule else ()
    own, fine = judge(traces[0], problem, timed), None
    if traces[1] is not None:
        fine = judge(traces[1], problem, timed)
        own = merge_verdicts(own, fine, "At a 1-minute step")
    verdict = own
    for factor, end in zip(demand_factors(problem), ends, strict=True):
        verdict = merge_verdicts(verdict, end.verdict, f"With {demand_name(factor)}")
    return Replay(schedule, inp, verdict, own, fine, ends, seconds)
