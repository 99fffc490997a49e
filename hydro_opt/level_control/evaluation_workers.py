"""The workers that evaluate set-points for the search, and the budget that they spend."""

import time
from collections import deque
from collections.abc import Generator, Sequence
from typing import Any, TypeVar

from hydro_opt.level_control.messages import EvaluationJob, SearchTexts, ZoneScores
from hydro_opt.problem.problem import Problem
from hydro_opt.workers.deadline import Deadline
from hydro_opt.workers.pool import WorkerPool
from hydro_opt.workers.worker import Channel, Worker

T = TypeVar("T")
# A step of the search. It yields None now and then, so that the driver stays in charge.
Waiting = Generator[None, Any, T]


def serve(channel: Channel, problem: Problem, texts: SearchTexts) -> None:
    """Answer calls to the evaluator's methods, in a worker."""
    # Only the workers load the compiler and the EPANET library.
    from hydro_opt.level_control.zone_evaluator import ZoneEvaluator

    evaluator = ZoneEvaluator(problem, texts)
    while True:
        _, (number, method, arguments) = channel.inbox.get()
        channel.send("answer", (number, getattr(evaluator, method)(*arguments)))


class EvaluationWorkers:
    """The workers, and the budget that they spend. Answers do not depend on who gives them."""

    def __init__(
        self,
        pool: WorkerPool,
        workers: Sequence[Worker],
        deadline: Deadline,
        work_limit: int | None,
    ) -> None:
        self._pool, self.deadline, self._work_limit = pool, deadline, work_limit
        self._began, self.solves, self._number = time.monotonic(), 0.0, 0
        self._workers = workers
        self._queued = dict.fromkeys(self._workers, 0)

    @property
    def spent(self) -> float:
        """The share of the budget that has gone."""
        shares = [self.solves / self._work_limit if self._work_limit else 0.0]
        if self.deadline.until is not None:
            whole = max(self.deadline.until - self._began, 1e-9)
            shares.append((time.monotonic() - self._began) / whole)
        return max(shares)

    def affordable(self, solves: float, seconds_a_solve: float) -> float:
        """Estimate how many runs of so many solves the whole budget allows."""
        counts = [self._work_limit / solves] if self._work_limit else []
        if self.deadline.until is not None:
            seconds = (self.deadline.until - self._began) * len(self._workers)
            counts.append(seconds / seconds_a_solve / solves)
        return min(counts)

    def one(self, method: str, *arguments: object) -> Waiting[Any]:
        """Call one of the evaluator's methods in a worker."""
        return (yield from self._call([(method, arguments)]))[0]

    def of(self, jobs: Sequence[EvaluationJob]) -> Waiting[list[ZoneScores]]:
        """Evaluate some jobs, or raise `BudgetExhausted` at the deadline."""
        scores: list[ZoneScores] = yield from self._call([("evaluate", (job,)) for job in jobs])
        self.solves += sum(each.solves for each in scores)
        return scores

    def _call(self, calls: Sequence[tuple[str, tuple[object, ...]]]) -> Waiting[list[Any]]:
        first, self._number = self._number, self._number + len(calls)
        waiting, answers = deque(enumerate(calls, first)), dict[int, Any]()
        heard = time.monotonic()
        while len(answers) < len(calls):
            self.deadline.check()
            while waiting and (worker := self._free(len(waiting))):
                number, call = waiting.popleft()
                self._queued[worker] += 1
                self._pool.send(worker, "call", (number, *call))
            if message := self._pool.receive():
                self._queued[message.worker] -= 1
                if not self._queued[message.worker]:
                    self._pool.suspend_timeout(message.worker)
                if message.value[0] >= first:
                    answers[message.value[0]] = message.value[1]
            if time.monotonic() > heard + 0.1:
                yield None
                heard = time.monotonic()
        return [answers[number] for number in sorted(answers)]

    def _free(self, waiting: int) -> Worker | None:
        """Return a worker to send a job to. Each has a second one queued, but for the last few."""
        worker = min(self._workers, key=self._queued.__getitem__)
        return worker if self._queued[worker] < 1 + (waiting > len(self._workers)) else None
