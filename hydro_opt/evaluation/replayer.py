"""Running a model's text in a worker, which is replaced if it crashes or hangs."""

import math
import time
from collections import deque
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, Self

from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.network_reader import read_network
from hydro_opt.epanet.plain_loop import solve_limit
from hydro_opt.epanet.recording import FlowRecording, RecordingRequest, record
from hydro_opt.evaluation.acceptance import Verdict, judge, merge_verdicts
from hydro_opt.evaluation.scenarios import ScenarioWriter
from hydro_opt.evaluation.water_balance import balanced_run, run_balanced
from hydro_opt.files.inp.document import Document
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.timers import write_timers
from hydro_opt.network.graph import Network
from hydro_opt.problem.policies.policy import ControlPolicy, Timer
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import NOMINAL, DemandLevel, HydraulicStep, Scenario, StartingLevels
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.workers.worker import Worker

# A run is taken to hang after this long, plus the time for its most solves on a slow machine.
_LEAST_TIMEOUT = 10.0
_SECONDS_PER_LINK_AND_SOLVE = 5e-6
_SECONDS_PER_BYTE = 1e-5
# No replay has more scenarios than this that take long.
_MOST = 6

# What a replay records only if asked: every pressure, and the `peak_flows` of every link.
Extra = Literal["pressures", "peak flows"]


@dataclass(frozen=True)
class Replay:
    """A file and the verdict in each scenario. With no policy the file is the model as it stands.

    The first verdict is that of the file as it is. A scenario with a shorter step has none if the
    run at the model's own step does not reach its end.
    """

    policy: ControlPolicy | None
    inp: bytes
    verdicts: Mapping[Scenario, Verdict]
    seconds: float

    @cached_property
    def verdict(self) -> Verdict:
        """The verdict that answers for all scenarios, with the cost of the file as it is."""
        return merge_verdicts(self.verdicts)

    @cached_property
    def own(self) -> Verdict:
        """The verdict that answers for the scenarios at the model's own demand."""
        return self.at_demand(None)

    def at_demand(self, level: DemandLevel | None) -> Verdict:
        """Return the verdict that answers for the scenarios at one level of demand."""
        return merge_verdicts(
            {
                scenario.without(DemandLevel): verdict
                for scenario, verdict in self.verdicts.items()
                if scenario.change(DemandLevel) == level
            }
        )

    @property
    def timed(self) -> tuple[str, ...]:
        """The links that follow the policy."""
        return self.policy.links if self.policy else ()

    def under(self, problem: Problem) -> "Replay":
        """Judge the same runs against other limits, in those scenarios that the problem has."""
        wanted = (NOMINAL, *problem.scenarios)
        verdicts = {
            scenario: judge(verdict.trace, problem, self.timed, verdict.mended)
            for scenario, verdict in self.verdicts.items()
            if scenario in wanted
        }
        return replace(self, verdicts=verdicts)


def demand_band(problem: Problem) -> float:
    """Return the share by which the highest of the problem's demands is above its own, or 0."""
    return round(max((level.factor for level in problem.band), default=1.0) - 1, 9)


class Replayer:
    """Replays files of one network. It may be given a worker that has already started.

    With several `workers`, it runs so many of a replay's scenarios at once. The model's `encoding`
    matters to a scenario with other starting levels.
    """

    def __init__(
        self,
        problem: Problem,
        worker: Worker | None = None,
        extras: Collection[Extra] = (),
        workers: int = 1,
        encoding: str = "utf-8",
    ) -> None:
        self._worker, self._extras, self.workers = worker, extras, workers
        self._encoding = encoding
        self._others = [Replayer(problem, None, extras) for _ in range(min(workers, _MOST) - 1)]
        self.watch(problem)

    def watch(self, problem: Problem) -> None:
        """Replay files of this problem's network from now on."""
        probe = RecordingRequest.of(problem.network, problem.scheduled_links)
        self._probe = replace(probe, water=FlowRecording.of(problem))
        self._network, self._duration = problem.network, problem.duration
        for other in self._others:
            other.watch(problem)

    def read(self, inp: bytes, encoding: str) -> Network:
        """Return the network that a file of our own making holds."""
        timeout = _LEAST_TIMEOUT + _SECONDS_PER_BYTE * len(inp)
        return self._running().call(read_network, inp, encoding, timeout=timeout)

    def replay(
        self,
        inp: bytes,
        problem: Problem,
        policy: ControlPolicy | None,
        deadline: float | None = None,
    ) -> Replay:
        """Run a file in the acceptance library, in each scenario too, and judge the runs.

        If EPANET loses or makes up water, the tanks are written so that it does not. The replay
        always holds the very bytes that were judged.
        """
        started, writer = time.monotonic(), ScenarioWriter(inp, read=self.read)
        texts = {each: writer.text(each) for each in (NOMINAL, *problem.scenarios)}
        for scenario in texts:
            if policy and (start := scenario.change(StartingLevels)):
                texts[scenario] = self._begun(texts[scenario], policy, start, problem)
        # The check of a model's plausibility looks at today's flow in every pipe.
        run_all = partial(self._traces, deadline=deadline, gauged=policy is None)
        balanced = run_balanced(texts, problem.network, run_all)
        seconds, timed = time.monotonic() - started, policy.links if policy else ()
        verdicts = {
            scenario: judge(run, problem, timed, balanced.mended.get(scenario, ()))
            for scenario, run in balanced.runs.items()
        }
        return Replay(policy, balanced.texts[NOMINAL], verdicts, seconds)

    def trace(
        self, inp: bytes, engine: Engine, step: int | None, deadline: float | None
    ) -> SimulationResult:
        """Run a file that the user does not get, with tanks that lose and make up no water."""
        run = partial(self.trace_as_written, engine=engine, step=step, deadline=deadline)
        return balanced_run(inp, self._network, run)[1]

    def trace_as_written(
        self,
        inp: bytes,
        engine: Engine,
        step: int | None,
        deadline: float | None,
        gauged: bool = False,
    ) -> SimulationResult:
        """Run a file. Raise `EngineError` if the library crashes, hangs or passes the deadline.

        A `gauged` run has the peak flow of every link.
        """
        solves = solve_limit(self._duration, step or self._network.times.hydraulic_step)
        timeout = _LEAST_TIMEOUT + _SECONDS_PER_LINK_AND_SOLVE * solves * len(self._network.links)
        if deadline is not None:
            timeout = max(0.0, min(timeout, deadline - time.monotonic()))
        probe = (
            self._with_extras(gauged) if engine is Engine.REPLAY and step is None else self._probe
        )
        return self._running().call(record, inp, probe, engine, step, timeout=timeout)

    def close(self) -> None:
        """End the workers."""
        if self._worker is not None:
            self._worker.close()
        for other in self._others:
            other.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begun(
        self, inp: bytes, policy: ControlPolicy, start: StartingLevels, problem: Problem
    ) -> bytes:
        """Give links the first states that they would have at other levels. No rule acts at 0."""
        controls = policy.controls(start.applied_to(problem.network), problem.duration, False)
        edit = Edit(Document(inp, "the model", self._encoding))
        write_timers(edit, [each for each in controls if isinstance(each, Timer) and not each.time])
        return edit.apply()

    def _traces(
        self, texts: Mapping[Scenario, bytes], deadline: float | None, gauged: bool
    ) -> dict[Scenario, SimulationResult]:
        made = self._side_by_side(texts, deadline, gauged) if self._others else {}
        runs: dict[Scenario, SimulationResult] = {}
        for scenario, text in texts.items():
            coarse = runs.get(scenario.without(HydraulicStep))
            if coarse is None or coarse.ending == "finished":
                runs[scenario] = made.get(scenario) or self.trace_as_written(
                    text, Engine.REPLAY, scenario.step, deadline, gauged and scenario == NOMINAL
                )
        return runs

    def _side_by_side(
        self, texts: Mapping[Scenario, bytes], deadline: float | None, gauged: bool
    ) -> dict[Scenario, SimulationResult]:
        """Run some scenarios on all workers, those with the shortest steps first."""
        waiting = deque(sorted(texts, key=lambda scenario: scenario.step or math.inf))
        runs: dict[Scenario, SimulationResult] = {}

        def take_turns(replayer: Replayer) -> None:
            with suppress(IndexError):
                while scenario := waiting.popleft():
                    text = texts[scenario]
                    runs[scenario] = replayer.trace_as_written(
                        text, Engine.REPLAY, scenario.step, deadline, gauged and scenario == NOMINAL
                    )

        with ThreadPoolExecutor(len(self._others)) as threads:
            meanwhile = [threads.submit(take_turns, other) for other in self._others]
            try:
                take_turns(self)
                for each in meanwhile:
                    each.result()
            except BaseException:
                waiting.clear()
                self.close()  # the threads end only when their workers do
                raise
        return runs

    def _running(self) -> Worker:
        if self._worker is None or self._worker.closed:
            self._worker = Worker()
        return self._worker

    def _with_extras(self, gauged: bool) -> RecordingRequest:
        water, links = self._probe.water, tuple(self._network.link_index)
        if gauged or "peak flows" in self._extras:
            water = replace(water, gauged=links, gauged_indices=tuple(range(1, len(links) + 1)))
        return replace(self._probe, water=water, keeps_pressures="pressures" in self._extras)
