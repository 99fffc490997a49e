"""What runs in each of the search's processes: a searcher that reports its finds and hears others'."""

import time
from dataclasses import dataclass
from math import inf

from hydro_opt.epanet.worker import Channel
from hydro_opt.scheduling.auto.bench import Bench, Trial
from hydro_opt.scheduling.auto.news import Find, News
from hydro_opt.scheduling.auto.plan import from_schedule
from hydro_opt.scheduling.auto.sharing import shared
from hydro_opt.scheduling.auto.tactics import Searcher
from hydro_opt.scheduling.method import Task

_SECONDS_BETWEEN_REPORTS = 0.1
_MEETINGS = 20
# Twins whose pipework differs a little may share their hours at this share of the cost.
_PRICE_OF_SHARING = 1e-6


class _FinishedError(Exception):
    """The time or the work is spent."""


def take_part(channel: Channel, task: Task, role: int) -> None:
    """Search as one of `task.workers` peers, and report until the time or the work is spent."""
    peer = _Peer(channel, task)
    bench = Bench(task.problem, task.inp, peer.pause)
    starts = [from_schedule(start, bench.switches, task.problem) for start in task.starts]
    searcher = Searcher(bench, starts, task.seed, role)
    peer.join(bench, searcher)
    try:
        searcher.run()
    except _FinishedError:
        pass
    finally:
        bench.simulator.close()


@dataclass
class _Peer:
    """Under a work limit, peers meet after set amounts of work, and the clock plays no part."""

    channel: Channel
    task: Task
    due: float = 0.0
    reported: Trial | None = None
    busy: bool = False

    def join(self, bench: Bench, searcher: Searcher) -> None:
        self.bench, self.searcher = bench, searcher
        self.meetings = 0

    def pause(self) -> None:
        if self.busy:
            return
        task, now = self.task, time.monotonic()
        late = task.deadline is not None and now >= task.deadline
        if task.work_limit is None:
            if late or now >= self.due:
                self._report()
                self.due = time.monotonic() + _SECONDS_BETWEEN_REPORTS
                while message := self.channel.receive(0):
                    self._hear(message[1])
        else:
            share = task.work_limit / task.workers / _MEETINGS
            while self.meetings < _MEETINGS and (
                late or self.bench.work >= share * (self.meetings + 1)
            ):
                self.meetings += 1
                self._report()
                if late:
                    break
                self.channel.send("waiting")
                if message := self.channel.receive(None):
                    self._hear(message[1])
            late = late or self.meetings == _MEETINGS
        if late:
            raise _FinishedError

    def _report(self) -> None:
        bench, best = self.bench, self.bench.best
        if best is None or best is self.reported:
            self.channel.send("alive")
            return
        plan = shared(bench, best.plan) if best.shortfall == 0 else best.plan
        if plan != best.plan:
            self.busy = True
            even = bench.run(plan)
            self.busy = False
            if even.shortfall == 0 and even.cost <= best.cost + _PRICE_OF_SHARING * abs(best.cost):
                best = even
        self.reported = bench.best
        self.channel.send("find", Find(best.shortfall, best.cost, best.plan))

    def _hear(self, news: News) -> None:
        bench = self.bench
        bench.refused.update(news.refused)
        if bench.best and bench.best.plan in bench.refused:
            bench.best = None
            self.busy = True
            bench.run(news.refused[-1])
            self.busy = False
        if news.best and news.best.rank < (bench.best.rank if bench.best else (inf, inf)):
            self.searcher.inbox[:] = [news.best.plan]
