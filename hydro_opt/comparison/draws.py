"""The draws that all strategies meet, and the jobs that simulate them in another process.

One job replays today's controls and the given strategies in a draw. Re-planning takes a job for
each day of the draw, and a last one that replays what it carried out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hydro_opt.comparison.assessment import UNSOLVED, RunFigures, assess, is_solved, judged
from hydro_opt.comparison.predictive_control import ClosedLoop, ControlState, PredictiveController
from hydro_opt.driver.case import SOLVER_OPTIONS
from hydro_opt.epanet.library import Engine
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.acceptance import BROKEN, Verdict
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.evaluation.scenarios import ScenarioWriter
from hydro_opt.files.inp import InpFile, patch, with_solver_option
from hydro_opt.files.inp.document import matches
from hydro_opt.files.inp.editing import Edit
from hydro_opt.files.inp.reading import reread
from hydro_opt.level_control.long_run import COMPARISON, drawn_days
from hydro_opt.network.operation import DAY
from hydro_opt.problem.constraints.hydraulics import HALTED
from hydro_opt.problem.policies.policy import ControlPolicy
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import DailyDemand, Scenario
from hydro_opt.problem.violations import Violation
from hydro_opt.workers.pool import Heartbeat
from hydro_opt.workers.worker import Worker

# A process has hung after so many silent seconds, and one more for so many bytes and days.
_TIMEOUT, _BYTE_DAYS_A_SECOND = 300.0, 5000
_LONGEST = 7.0 * DAY
# The last number of the seeds, after the draw's own. `drawn_days` uses 0 and 1.
_METERS, _SEARCH = 2, 3
# The places in LINK id OPEN IF NODE tank BELOW x, and in IF TANK tank LEVEL BELOW x.
_CONTROL_LEVEL, _RULE_LEVEL = 7, 5


@dataclass(frozen=True)
class Experiment:
    """A model, its limits, and the `policies` to run, of which the first is None for today's.

    `level_errors` has the largest bias of each tank's meter, in metres. `step` is the longest
    hydraulic step, unless that is the model's own.
    """

    model: InpFile
    problem: Problem
    policies: tuple[ControlPolicy | None, ...]
    controller: PredictiveController | None
    demand_error: float
    level_errors: Mapping[str, float]
    step: int | None
    seed: int

    @property
    def days(self) -> int:
        """The length of each run."""
        return self.problem.duration // DAY

    def demand(self, draw: int) -> DailyDemand:
        """Return the demand of a draw. They are numbered from 1."""
        seed = self.seed, COMPARISON, draw
        return drawn_days(self.demand_error, seed, f"demand draw {draw}", self.days)

    def biases(self, draw: int) -> dict[str, float]:
        """Return by how much each tank's meter reads too high throughout a draw."""
        shares = self._random(draw, _METERS).uniform(-1, 1, len(self.level_errors)).tolist()
        return {k: x * most for (k, most), x in zip(self.level_errors.items(), shares, strict=True)}

    def search_seed(self, draw: int) -> int:
        """Return the seed of a draw's first plan."""
        return int(self._random(draw, _SEARCH).integers(2**31))

    def text(self, policy: ControlPolicy | None, draw: int, replayer: Replayer) -> bytes:
        """Return the file that is run for a policy in a draw."""
        inp = patch(self.model, self.problem, policy)
        inp = with_meter_biases(replace(self.model, inp=inp), self.biases(draw))
        writer = ScenarioWriter(inp, self.model.encoding, replayer.read)
        return writer.text(Scenario((self.demand(draw),)))

    def _random(self, draw: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, COMPARISON, draw, purpose])


def with_meter_biases(model: InpFile, biases: Mapping[str, float]) -> bytes:
    """Return a model whose controls and rules act on levels that read so many metres too high."""
    edit, units = Edit(model.document), model.network.units
    by_id = {tank.encode(model.encoding): bias for tank, bias in biases.items() if bias}
    for section, at in (("CONTROLS", _CONTROL_LEVEL), ("RULES", _RULE_LEVEL)):
        for line in edit.document.lines(section):
            words, unit = line.tokens, units.length
            if len(words) <= at:
                continue
            if section == "CONTROLS":
                tank, is_level = words[5], matches(words[6], b"ABOVE", b"BELOW")
            else:
                tank, unit = words[2], units.pressure if matches(words[3], b"PRES") else unit
                is_level = matches(words[1], b"TANK", b"NODE", b"JUNC", b"RESER")
                is_level &= matches(words[3], b"LEVEL", b"HEAD", b"GRADE", b"PRES")
            if is_level and tank in by_id:
                level = b"%.10g" % (float(words[at]) - by_id[tank] / unit.size)
                edit.replace(line, (*words[:at], level, *words[at + 1 :]))
    return edit.apply()


@dataclass(frozen=True)
class DrawAnswer:
    """How far re-planning has come, and the runs that the job replayed. Or an `error`."""

    state: ControlState | None
    runs: tuple[RunFigures, ...] = ()
    error: str = ""
    disturbed: bool = False


@dataclass(frozen=True)
class DrawJob:
    """A draw's replay of the given strategies, or with a `state` the next part of re-planning."""

    experiment: Experiment
    draw: int
    state: ControlState | None = None

    longest = _LONGEST
    leaves_no_state = True

    @property
    def name(self) -> str:
        """Its name in the log."""
        return f"draw {self.draw}"

    @property
    def timeout(self) -> float:
        """The seconds without a sign of life after which its process has hung."""
        return (
            _TIMEOUT + len(self.experiment.model.inp) * self.experiment.days / _BYTE_DAYS_A_SECOND
        )

    def failure(self, message: str, disturbed: bool = False) -> DrawAnswer:
        """Return the answer that says why it could not be done."""
        return DrawAnswer(self.state, error=message, disturbed=disturbed)

    def with_work(self, work: int) -> Self:
        """Return the job with another work limit for each re-plan."""
        controller = self.experiment.controller
        controller = controller and replace(controller, work=work)
        return replace(self, experiment=replace(self.experiment, controller=controller))


def simulate(job: DrawJob, heartbeat: Heartbeat) -> DrawAnswer:
    """Replay the given strategies, or re-plan through one more day, or replay all those days."""
    experiment, state, failures = job.experiment, job.state, Worker.failures
    controller, runs = experiment.controller, tuple[RunFigures, ...]()
    if controller is None or state is None:
        runs = _replayed(job, experiment.policies, heartbeat)
    elif state.elapsed >= experiment.problem.duration:
        runs = _replayed(job, (None, controller.realised(state)), heartbeat)[1:]
    else:
        try:
            state = _replanned_day(job, controller, state, heartbeat)
        except EngineError as error:
            return job.failure(str(error), disturbed=True)
    return DrawAnswer(state, runs, disturbed=Worker.failures > failures)


def _replayed(
    job: DrawJob, policies: tuple[ControlPolicy | None, ...], heartbeat: Heartbeat
) -> tuple[RunFigures, ...]:
    """Run policies from start to end. The first is today's, beside which the rest are judged."""
    problem, runs = job.experiment.problem, list[RunFigures]()
    today: Verdict | None = None
    with Replayer(problem) as replayer:
        for policy in policies:
            try:
                verdict, option = _solved(job, policy, replayer, heartbeat)
            except EngineError as error:
                halted = Violation(HALTED.kind, None, 0, problem.duration, str(error))
                runs.append(RunFigures((halted,), flaw="EPANET could not run it"))
                continue
            today = today if runs else verdict
            runs.append(replace(assess(verdict, today, problem), solver_option=option))
    return tuple(runs)


def _solved(
    job: DrawJob, policy: ControlPolicy | None, replayer: Replayer, heartbeat: Heartbeat
) -> tuple[Verdict, str | None]:
    """Run a policy, and return the solver option that it needed to balance in this draw, if any."""

    def run(model: InpFile) -> Verdict:
        heartbeat()
        inp = replace(job.experiment, model=model).text(policy, job.draw, replayer)
        trace = replayer.trace(inp, Engine.REPLAY, job.experiment.step, None)
        return judged(trace, job.experiment.problem, policy.links if policy else ())

    first = run(job.experiment.model)
    faults = (each for each in first.violations if each.kind in BROKEN)
    earliest = min(faults, key=lambda each: each.time, default=None)
    if earliest and earliest.kind in UNSOLVED:
        for name, value in SOLVER_OPTIONS:
            again = run(with_solver_option(job.experiment.model, name, value))
            if is_solved(again):
                return again, f"{name} {value}"
    return first, None


def _replanned_day(
    job: DrawJob, controller: PredictiveController, state: ControlState, heartbeat: Heartbeat
) -> ControlState:
    experiment, draw = job.experiment, job.draw
    with Worker() as worker:
        inp = experiment.text(None, draw, Replayer(experiment.problem, worker))
        actual = reread(experiment.model, inp, (), worker)
    biases, seed = experiment.biases(draw), experiment.search_seed(draw)
    loop = ClosedLoop(
        controller, experiment.model, actual, biases, experiment.step, seed, heartbeat
    )
    return loop.run(state, min(state.elapsed + DAY, experiment.problem.duration))
