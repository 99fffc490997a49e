"""Running a model's text in a worker, which is replaced if it crashes or hangs."""

import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal, Self

from hydro_opt.epanet.describe import describe
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.trace import Trace
from hydro_opt.epanet.trace_recorder import Probe, record, solve_limit
from hydro_opt.epanet.trace_water import WaterProbe
from hydro_opt.epanet.worker import Worker
from hydro_opt.network.graph import Network
from hydro_opt.replay.acceptance import judge, with_fine_step
from hydro_opt.replay.verdict import Verdict
from hydro_opt.study.problem import FINE_STEP, Problem
from hydro_opt.study.schedule import Schedule

# A run is taken to hang after this long, plus the time for its most solves on a slow machine.
_PATIENCE = 10.0
_SECONDS_PER_LINK_AND_SOLVE = 5e-6
_SECONDS_PER_BYTE = 1e-5

# What a replay records only if asked: `Trace.pressures`, and the `peak_flows` of every link.
Extra = Literal["pressures", "peak flows"]


@dataclass(frozen=True)
class Replay:
    """A file and its verdict. With no schedule the file is the model as it stands.

    `fine` is the 1-minute replay where that binds, and `verdict` then answers for both.
    """

    schedule: Schedule | None
    inp: bytes
    verdict: Verdict
    fine: Verdict | None
    seconds: float

    def under(self, problem: Problem) -> Self:
        """Judge the same runs against other limits."""
        fine_trace = self.fine.trace if self.fine else None
        verdict, fine = _verdicts(self.verdict.trace, fine_trace, problem, self.schedule)
        return replace(self, verdict=verdict, fine=fine)


class Replayer:
    """Replays files of one network. It may be given a worker that has already started."""

    def __init__(
        self, problem: Problem, worker: Worker | None = None, extras: Collection[Extra] = ()
    ) -> None:
        self._worker, self._extras = worker, extras
        self.watch(problem)

    def watch(self, problem: Problem) -> None:
        """Replay files of this problem's network from now on."""
        probe = Probe.of(problem.network, problem.scheduled_links)
        self._probe = replace(probe, water=WaterProbe.of(problem))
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
        verdict, fine = _verdicts(trace, fine_trace, problem, schedule)
        return Replay(schedule, inp, verdict, fine, time.monotonic() - started)

    def trace(self, inp: bytes, engine: Engine, step: int | None, deadline: float | None) -> Trace:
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

    def _with_extras(self) -> Probe:
        water, links = self._probe.water, tuple(self._network.link_index)
        if "peak flows" in self._extras:
            water = replace(water, gauged=links, gauged_indices=tuple(range(1, len(links) + 1)))
        return replace(self._probe, water=water, keeps_pressures="pressures" in self._extras)


def _verdicts(
    trace: Trace, fine_trace: Trace | None, problem: Problem, schedule: Schedule | None
) -> tuple[Verdict, Verdict | None]:
    timed = schedule.links if schedule else ()
    verdict = judge(trace, problem, timed)
    if fine_trace is None:
        return verdict, None
    fine = judge(fine_trace, problem, timed)
    return with_fine_step(verdict, fine), fine
