"""What each of the search's workers runs: a search that exchanges incumbents with the others."""

import time
from contextlib import closing, suppress
from math import inf

from hydro_opt.evaluation.encoding import from_schedule
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.scheduling.auto.incumbents import Incumbent, IncumbentUpdate
from hydro_opt.scheduling.auto.operators import Searcher
from hydro_opt.scheduling.method import SchedulingTask
from hydro_opt.scheduling.stations import balance_running_hours
from hydro_opt.workers.deadline import BudgetExhausted
from hydro_opt.workers.worker import Channel

_SECONDS_BETWEEN_REPORTS = 0.1
_SYNCHRONISATIONS = 20
# Identical pumps whose pipework differs a little may share their hours at this share of the cost.
_PRICE_OF_SHARING = 1e-6


def take_part(channel: Channel, task: SchedulingTask, role: int) -> None:
    """Search as one of `task.workers` workers, and report until the time or the work is spent."""
    process = _SearchProcess(channel, task, role)
    with closing(process.evaluator), suppress(BudgetExhausted):
        process.searcher.run()


class _SearchProcess:
    """With no deadline, workers synchronise after set amounts of work, whatever the clock says."""

    def __init__(self, channel: Channel, task: SchedulingTask, role: int) -> None:
        self._channel, self._task = channel, task
        self.evaluator = Evaluator(task.problem, task.inp, self._pause)
        starts = [
            from_schedule(start, self.evaluator.switches, task.problem) for start in task.starts
        ]
        work = (task.work_limit or inf) / task.workers
        if task.deadline is not None:
            work = min(work, (task.deadline - time.monotonic()) / self.evaluator.seconds_a_solve)
        self.searcher = Searcher(self.evaluator, starts, task.seed, role, work)
        self._reporting = 0.0  # the longest that a report has taken
        self._reported: Evaluation | None = None
        self._searched = False
        self._due, self._synchronisations, self._pausing = 0.0, 0, False

    def _pause(self) -> None:
        if self._pausing:  # reporting runs evaluations of its own
            return
        self._pausing = True
        task, now = self._task, time.monotonic()
        share = (task.work_limit or inf) / task.workers
        if task.deadline is None:
            self._synchronise(share / _SYNCHRONISATIONS)
            if now >= self._due:
                self._channel.send("alive")
                self._due = now + _SECONDS_BETWEEN_REPORTS
        elif now + self._reporting >= task.deadline or self.evaluator.work >= share:
            self._report()
            raise BudgetExhausted
        elif now >= self._due:
            self._report()
            while message := self._channel.receive(0):
                self._receive(message[1])
            taken = time.monotonic() - now
            self._reporting = max(self._reporting, taken)
            self._due = now + max(_SECONDS_BETWEEN_REPORTS, 8 * taken)
        self._pausing = False

    def _synchronise(self, work_between: float) -> None:
        while self.evaluator.work >= work_between * (self._synchronisations + 1):
            self._synchronisations += 1
            self._report()
            if self._synchronisations == _SYNCHRONISATIONS:
                raise BudgetExhausted
            self._channel.send("waiting")
            if message := self._channel.receive(None):
                self._receive(message[1])

    def _report(self) -> None:
        evaluator, best = self.evaluator, self.evaluator.best
        if self.searcher.has_searched and not self._searched:
            self._searched = True
            self._channel.send("searched")
        if best is None or best is self._reported:
            self._channel.send("alive")
            return
        plan = balance_running_hours(evaluator, best.plan) if best.infeasibility == 0 else best.plan
        if plan != best.plan:
            even = evaluator.run(plan)
            if even.infeasibility == 0 and even.cost <= best.cost + _PRICE_OF_SHARING * abs(
                best.cost
            ):
                best = even
        self._reported = evaluator.best
        self._channel.send("find", Incumbent(best.rank, best.plan, best.infeasibility == 0))

    def _receive(self, update: IncumbentUpdate) -> None:
        evaluator = self.evaluator
        if not evaluator.refused.issuperset(update.refused):
            evaluator.refused.update(update.refused)
            self._reported = None  # the pool has dropped its best, and needs ours again
        if (
            evaluator.best
            and evaluator.best.infeasibility == 0
            and evaluator.best.plan in evaluator.refused
        ):
            plan, evaluator.best = evaluator.best.plan, None
            evaluator.run(plan)
        if update.best and (evaluator.best is None or update.best.rank < evaluator.best.rank):
            self.searcher.inbox[:] = [update.best.plan]
