"""The method `auto`: it starts the workers, shares their incumbent, and proposes it."""

import logging
import time

from hydro_opt.errors import EngineError
from hydro_opt.evaluation.encoding import EncodedSchedule, to_schedule
from hydro_opt.scheduling.auto.incumbents import Incumbent, IncumbentUpdate
from hydro_opt.scheduling.auto.model_start import with_model_start
from hydro_opt.scheduling.method import Candidate, Proposals, SchedulingTask
from hydro_opt.workers.deadline import Deadline
from hydro_opt.workers.pool import WorkerPool
from hydro_opt.workers.worker import Channel

logger = logging.getLogger(__name__)

# Replays may take about this share of the time, since they compete with the search for the cores.
_REPLAY_SHARE = 0.1
# A worker that says nothing for this many seconds, and one more for so many nodes, has hung.
_TIMEOUT, _NODES_A_SECOND = 90.0, 25
# After the deadline, a worker has this many seconds to hand in its last incumbent.
_GRACE = 0.15


def auto(task: SchedulingTask) -> Proposals:
    """Propose ever cheaper schedules until the time or the work is spent.

    With no deadline the workers are synchronised: they wait for each other after set amounts of
    work, and only then is anything proposed, so that the clock plays no part in the result.
    """
    task = yield from with_model_start(task)
    synchronised = task.deadline is None
    timeout = _TIMEOUT + len(task.problem.network.nodes) / _NODES_A_SECOND
    deadline = Deadline(task.deadline).extended(_GRACE)
    with WorkerPool(timeout=timeout, deadline=deadline, purpose="auto") as pool:
        for role in range(task.workers):
            pool.start(_take_part, task, role)
        shared = _SharedIncumbent(pool)
        proposed: Incumbent | None = None
        due, replays, running, searched = 0.0, [], True, False
        while running:
            try:
                shared.collect()
            except EngineError:
                if shared.best and shared.best is not proposed:
                    yield _candidate(shared.best, task, shared.searched)
                raise
            # Asked before the replay, so that what is sent during the last one is still collected.
            running, best = pool.running, shared.best
            first = proposed and best and best.feasible and not proposed.feasible
            ready = pool.all_waiting if synchronised else first or time.monotonic() >= due
            if best and best is not proposed and ready:
                proposed, began, searched = best, time.monotonic(), shared.searched
                if (yield _candidate(proposed, task, searched)) and proposed.feasible:
                    shared.refuse(proposed.plan)
                replays.append(time.monotonic() - began)
                due = began + min(replays[-3:]) / _REPLAY_SHARE
            elif proposed and shared.searched and not searched:
                searched = True  # the start is now the result of a search, and needs no new replay
                yield Candidate(to_schedule(proposed.plan, task.problem))
            else:
                yield None
            shared.share(synchronised)
    if shared.best and shared.best is not proposed:
        yield _candidate(shared.best, task, shared.searched)


def _candidate(incumbent: Incumbent, task: SchedulingTask, searched: bool) -> Candidate:
    logger.info("Proposing the incumbent, %s.", _described(incumbent))
    return Candidate(to_schedule(incumbent.plan, task.problem), is_start=not searched)


def _described(incumbent: Incumbent) -> str:
    keeps = "keeps" if incumbent.feasible else "misses"
    return f"which costs {incumbent.rank[-1]:.2f} and {keeps} the limits"


def _take_part(channel: Channel, task: SchedulingTask, role: int) -> None:
    # Only the workers load the compiler and the EPANET library.
    from hydro_opt.scheduling.auto.search_process import take_part

    try:
        take_part(channel, task, role)
    except (ArithmeticError, LookupError, ValueError) as error:
        # A model can make EPANET return numbers that nothing is ready for. The best so far stands.
        raise EngineError(f"The search failed on EPANET's results ({error!r}).") from error


class _SharedIncumbent:
    """The best that the workers have reported, and the plans that the replay has refused.

    `searched` is whether any worker has evaluated more than its starts.
    """

    def __init__(self, pool: WorkerPool) -> None:
        self.best: Incumbent | None = None
        self.searched = False
        self._pool, self._sent = pool, IncumbentUpdate(None, ())
        self._refused: tuple[EncodedSchedule, ...] = ()

    def collect(self) -> None:
        """Take in what the workers have sent, waiting briefly if they have sent nothing."""
        for worker, kind, found in self._pool.poll():
            if kind == "waiting":
                self._pool.suspend_timeout(worker)
            elif kind == "searched":
                self.searched = True
            elif kind == "find" and found.plan not in self._refused and self._improves(found):
                self.best = found
                logger.debug("New incumbent from %s, %s.", worker.name, _described(found))

    def refuse(self, plan: EncodedSchedule) -> None:
        """Take back a plan that kept the limits in the search but not in the replay."""
        logger.info("The replay refused the incumbent, so the search goes on without it.")
        self._refused += (plan,)
        self.best = None

    def share(self, synchronised: bool) -> None:
        """Tell the workers what is new, or if `synchronised`, let them go on once all wait."""
        update = IncumbentUpdate(self.best, self._refused)
        if self._pool.all_waiting if synchronised else update != self._sent:
            self._sent = update
            self._pool.broadcast("news", update)

    def _improves(self, found: Incumbent) -> bool:
        """Ties are broken by the plan, so that the order of arrival does not matter."""
        return self.best is None or (found.rank, found.plan) <= (self.best.rank, self.best.plan)
