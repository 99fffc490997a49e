"""The shared refinement of each dispatched plan, with every better schedule sent to the replay."""

from contextlib import suppress
from random import Random

from hydro_opt.analysis.outcome import Prediction
from hydro_opt.evaluation.encoding import EncodedSchedule, to_schedule
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.problem.violations import Violation
from hydro_opt.scheduling.method_context import MethodContext
from hydro_opt.scheduling.refinement import repair_and_refine
from hydro_opt.workers.deadline import BudgetExhausted

_ITERATIONS_A_SOLVE = 3
_MOST_REJECTIONS, _RESTARTS = 8, 48
# While none is accepted, a schedule is proposed if it has under this share of the infeasibility.
_CLOSER = 0.8


class _RejectedError(Exception):
    """The replay has found a limit missed that the evaluator saw kept."""


class ReplayedRefinement:
    """Refines plans on an evaluator with soft tanks, and proposes schedules on the way.

    `accepted_cost` is the least that the replay has accepted, and `missed` what it last found.
    `latest` is the best plan that the last refinement reached.
    """

    def __init__(self, context: MethodContext) -> None:
        task = context.task
        self._context, self._random = context, Random(task.seed)
        self.evaluator = Evaluator(task.problem, task.inp, self._pause, soft_tanks=True)
        self.accepted_cost: float | None = None
        self.missed: tuple[Violation, ...] = ()
        self.latest: EncodedSchedule | None = None
        self._proposed: Evaluation | None = None
        self._prediction: Prediction | None = None

    @property
    def steps(self) -> int:
        """The number of schedules evaluated so far."""
        return self.evaluator.trials

    def refine(self, plan: EncodedSchedule, prediction: Prediction | None) -> None:
        """Repair and refine a plan. After a rejection, go on with the missed limits tightened."""
        evaluator, self._prediction = self.evaluator, prediction
        evaluator.best = None
        for _ in range(_MOST_REJECTIONS):
            with suppress(_RejectedError):
                self.latest = repair_and_refine(evaluator, plan, self._random, _RESTARTS).plan
                return
            assert self._proposed is not None
            self.latest = plan = self._proposed.plan
            evaluator.best = None
            evaluator.tighten(self.missed, plan)

    def check_budget(self) -> None:
        """Raise `BudgetExhausted` if the time has passed, or EPANET's solves are spent."""
        limit = self._context.task.work_limit
        solves = self.evaluator.simulator.iterations / _ITERATIONS_A_SOLVE
        if self._context.out_of_time or (limit is not None and solves > limit):
            raise BudgetExhausted

    def close(self) -> None:
        """Free EPANET's projects."""
        self.evaluator.close()

    def _pause(self) -> None:
        if (best := self.evaluator.best) is None:
            return  # no budget ends the method before it has run a schedule
        if best is not self._proposed and self._is_worth_proposing(best):
            schedule = to_schedule(best.plan, self._context.task.problem)
            self._proposed, self.missed = best, self._context.propose(schedule, self._prediction)
            if not self.missed:
                self.accepted_cost = best.cost
            elif best.infeasibility == 0:
                raise _RejectedError
        self.check_budget()

    def _is_worth_proposing(self, evaluation: Evaluation) -> bool:
        if self.accepted_cost is not None:
            return evaluation.infeasibility == 0 and evaluation.cost < self.accepted_cost
        last = self._proposed
        return last is None or evaluation.infeasibility <= _CLOSER * last.infeasibility
