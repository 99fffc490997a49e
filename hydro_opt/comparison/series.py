"""Sharing out the draws of an experiment, keeping its time limit, and keeping what is done."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

from hydro_opt.batches.runners import BatchStoppedError, JobRunner, run_chains
from hydro_opt.comparison.assessment import RunFigures
from hydro_opt.comparison.draws import DrawAnswer, DrawJob, Experiment
from hydro_opt.comparison.predictive_control import LEAST_WORK, ControlState, PredictiveController
from hydro_opt.driver.budget import Budget
from hydro_opt.errors import EngineError
from hydro_opt.network.operation import DAY
from hydro_opt.problem.phrases import counted, minutes
from hydro_opt.workers.interrupts import Stoppable, stop_if_requested

logger = logging.getLogger(__name__)

# It is called with the draws done, which may be a fraction, and their number.
DrawProgress = Callable[[float, int], object]

# Re-plans may take this share of the time that is left. The rest is for the replays.
_FOR_PLANS = 0.85
# The seconds that are kept for ending the processes and writing the report.
_FOR_THE_REPORT = 0.7


class _TimeIsUpError(Exception):
    """The time limit has come, and there is a draw to show."""


class DrawSeries:
    """The draws of an experiment. The given strategies go first, as re-planning takes far longer.

    `states` has how far re-planning has come in each draw, and `lost` the error that ended a draw.
    `stopped` says why some draws are missing. Under a time limit, `work` is what a re-plan can
    afford, and `least_work` the least that one has had.
    """

    def __init__(
        self, experiment: Experiment, draws: int, runner: JobRunner[DrawAnswer], budget: Budget
    ) -> None:
        self.experiment, self.draws, self.budget = experiment, draws, budget
        self._runner, self._at_once = runner, 1
        self._replayed: dict[int, tuple[RunFigures, ...]] = {}
        self._replanned: dict[int, RunFigures] = {}
        controller = experiment.controller
        self.states = dict.fromkeys(range(1, draws + 1), ControlState()) if controller else {}
        self.work = self.least_work = controller.work if controller else 0
        self.lost: dict[int, str] = {}
        self.stopped: str | None = None

    @property
    def has_replanning(self) -> bool:
        """Whether re-planning is among the `runs`."""
        return bool(self._replanned.keys() & self._replayed.keys())

    @property
    def runs(self) -> dict[int, tuple[RunFigures, ...]]:
        """Each strategy's run, in the draws that all have finished.

        If re-planning has finished no draw, it is left out, and the other strategies are kept.
        """
        runs = dict(sorted(self._replayed.items()))
        if not self.has_replanning:
            return runs
        last = self._replanned
        return {draw: (*own, last[draw]) for draw, own in runs.items() if draw in last}

    def run(self, progress: DrawProgress, announce: Callable[[str], object]) -> None:
        """Run the draws until all are done or it is stopped. Raise if none is finished."""
        self._at_once = max(1, min(self._runner.capacity(), self.draws))
        if controller := self.experiment.controller:
            self._fit_work(controller.work, controller.expected_seconds(controller.work))
            announce(self._estimate(controller))

        def report() -> None:
            stop_if_requested()
            progress(self._done(), self.draws)
            limit = self.budget.time_limit
            if self._replayed and limit and self.budget.elapsed > limit - _FOR_THE_REPORT:
                raise _TimeIsUpError

        jobs = [DrawJob(self.experiment, draw) for draw in range(1, self.draws + 1)]
        jobs += [DrawJob(self.experiment, *each) for each in self.states.items()]
        cause = "Some draws could not be run."
        stop: BaseException | None = None
        try:
            with Stoppable() as block:
                run_chains(self._runner, jobs, self._step, report, in_turns=False)
            if block.stopped:
                cause, stop = "The comparison was interrupted.", KeyboardInterrupt()
        except _TimeIsUpError:
            cause = "The time limit came."
        except BatchStoppedError as error:
            cause, stop = str(error), error
        if not self._replayed:
            raise stop or EngineError(f"No draw could be run. {next(iter(self.lost.values()))}")
        missing = []
        if controller and not self.has_replanning:
            missing.append("Re-planning finished no draw, and is left out.")
        if (count := len(self.runs)) < self.draws:
            missing.append(f"The figures are of {count} of {self.draws} draws.")
        self.stopped = " ".join([cause, *missing]) if missing else None

    def _step(self, job: DrawJob) -> DrawJob | None:
        job = job.with_work(work := self.work)
        answer = self._runner.run(job)
        if answer.error:
            self.lost[job.draw] = answer.error
        elif answer.state is None:
            self._replayed[job.draw] = answer.runs
        elif answer.runs:
            (self._replanned[job.draw],) = answer.runs
        else:
            state = self.states[job.draw] = answer.state
            logger.info(
                "Draw %d has had %d plans, lately in %.2f s each.",
                *(job.draw, state.plans, state.seconds),
            )
            self.least_work = min(self.least_work, work)
            self._fit_work(work, state.seconds)
            return replace(job, state=state)
        return None

    def _days_to_replan(self) -> list[int]:
        """Return the days that are left of each draw that re-planning has yet to finish."""
        return [
            self.experiment.days - state.elapsed // DAY
            for draw, state in self.states.items()
            if draw not in self._replanned and draw not in self.lost
        ]

    def _done(self) -> float:
        if not self.experiment.controller:
            return len(self._replayed) + len(self.lost)
        # The last replay of a draw counts as a tenth of a day.
        left = sum(days + 0.1 for days in self._days_to_replan()) / (self.experiment.days + 0.1)
        return math.floor(10 * (self.draws - left) + 1e-6) / 10

    def _fit_work(self, work: int, seconds: float) -> None:
        """Share out the time that is left, given that a plan with so much work takes so long."""
        controller, limit = self.experiment.controller, self.budget.time_limit
        if controller and limit is not None and any(days := self._days_to_replan()):
            # The draws that are left go in rounds, and the last round may leave cores idle.
            rounds = -(-len(days) // self._at_once)
            longest = max(sum(days) * rounds / len(days), *days)
            plans = longest * controller.plans / self.experiment.days
            affordable = work * _FOR_PLANS * (limit - self.budget.elapsed) / (plans * seconds)
            self.work = min(controller.work, max(LEAST_WORK, int(affordable)))

    def _estimate(self, controller: PredictiveController) -> str:
        rounds = -(-self.draws // self._at_once)
        seconds = rounds * controller.plans * controller.expected_seconds(self.work)
        length = f"{seconds:.0f} s" if seconds < 90 else minutes(60 * round(seconds / 60))
        plans = counted(self.draws * controller.plans, "plan")
        text = f"Re-planning makes {plans}, {self._at_once} at a time. That takes roughly {length}"
        if seconds > (self.budget.time_limit or math.inf):
            return f"{text}, so it may not end in time. Give more time, or fewer days or draws."
        return f"{text}."
