"""The method `auto`: it starts the peers, passes their finds round, and proposes the best."""

import time
from contextlib import ExitStack

from hydro_opt.errors import EngineError
from hydro_opt.evaluation.encoding import EncodedSchedule, to_schedule
from hydro_opt.scheduling.auto.news import Incumbent, IncumbentUpdate
from hydro_opt.scheduling.auto.opening import opened
from hydro_opt.scheduling.method import Candidate, Proposals, SchedulingTask
from hydro_opt.workers.worker import Channel, Worker

_POLL = 0.03
# Replays may take about this share of the time, since they compete with the search for the cores.
_REPLAY_SHARE = 0.1
# A peer that says nothing for this many seconds, and one more for so many nodes, has hung.
_PATIENCE, _NODES_A_SECOND = 90.0, 25
# After the deadline, a peer has this many seconds to hand in its last find.
_GRACE = 0.15


def auto(task: SchedulingTask) -> Proposals:
    """Propose ever cheaper schedules until the time or the work is spent."""
    task = yield from opened(task)
    with ExitStack() as stack:
        team = _Team(task, [stack.enter_context(Worker("auto")) for _ in range(task.workers)])
        proposed: Incumbent | None = None
        due, replays = 0.0, []
        while team.active:
            try:
                team.listen()
            except EngineError:
                if team.best and team.best is not proposed:
                    yield _candidate(team.best, task)
                raise
            first = proposed and team.best and team.best.feasible and not proposed.feasible
            settled = team.met if task.deadline is None else first or time.monotonic() >= due
            if team.best and team.best is not proposed and settled:
                proposed, began = team.best, time.monotonic()
                if (yield _candidate(proposed, task)) and proposed.feasible:
                    team.refuse(proposed.plan)
                replays.append(time.monotonic() - began)
                due = began + min(replays[-3:]) / _REPLAY_SHARE
            else:
                yield None
            team.answer()
    if team.best and team.best is not proposed:
        yield _candidate(team.best, task)


def _candidate(find: Incumbent, task: SchedulingTask) -> Candidate:
    return Candidate(to_schedule(find.plan, task.problem))


def _take_part(channel: Channel, task: SchedulingTask, role: int) -> None:
    # Only the peers load the compiler and the EPANET library.
    from hydro_opt.scheduling.auto.peer import take_part

    try:
        take_part(channel, task, role)
    except (ArithmeticError, LookupError, ValueError) as error:
        # A model can make EPANET return numbers that nothing is ready for. The best so far stands.
        raise EngineError(f"The search failed on EPANET's results ({error!r}).") from error


class _Team:
    """The peers, and the best that they have reported."""

    def __init__(self, task: SchedulingTask, workers: list[Worker]) -> None:
        self.active = dict.fromkeys(workers, time.monotonic())
        self.best: Incumbent | None = None
        self._task, self._told = task, IncumbentUpdate(None, ())
        self._refused: tuple[EncodedSchedule, ...] = ()
        self._waiting: set[Worker] = set()
        self._patience = _PATIENCE + len(task.problem.network.nodes) / _NODES_A_SECOND
        for role, worker in enumerate(workers):
            worker.converse(_take_part, task, role)

    @property
    def met(self) -> bool:
        """Whether every peer has done its share of work and waits for news."""
        return len(self._waiting) == len(self.active)

    def listen(self) -> None:
        """Take in what the peers have said, waiting briefly if they have said nothing."""
        for worker in [worker for worker in self.active if worker not in self._waiting]:
            wait, kind = _POLL, ""
            while message := worker.receive(wait):
                (kind, find), wait, self.active[worker] = message, 0.0, time.monotonic()
                if kind == "find" and find.plan not in self._refused:
                    finds = [find, self.best] if self.best else [find]
                    self.best = min(finds, key=lambda find: (find.rank, find.plan))
                elif kind == "waiting":
                    self._waiting.add(worker)
            silence = time.monotonic() - self.active[worker]
            if silence > self._patience:
                raise worker.hung(silence)
            if kind == "return":
                del self.active[worker]
        if self._task.deadline is not None and time.monotonic() > self._task.deadline + _GRACE:
            self.active.clear()

    def refuse(self, plan: EncodedSchedule) -> None:
        """Take back a plan that kept the limits in the search but not in the replay."""
        self._refused += (plan,)
        self.best = None

    def answer(self) -> None:
        """Tell the peers what is new, or with no deadline, let them go on once all have met."""
        news = IncumbentUpdate(self.best, self._refused)
        if self.met if self._task.deadline is None else news != self._told:
            self._told = news
            for worker in self.active:
                worker.send("news", news)
            self.active.update(dict.fromkeys(self._waiting, time.monotonic()))
            self._waiting.clear()
