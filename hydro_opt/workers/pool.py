"""The one manager of several workers: for searches that report as they go, and for jobs."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Self, TypeVar, cast

from hydro_opt.errors import EngineError, HydroOptError
from hydro_opt.workers.deadline import Deadline
from hydro_opt.workers.worker import Channel, Worker, kept_warm

Job = TypeVar("Job")
Answer = TypeVar("Answer")
Heartbeat = Callable[[], None]

logger = logging.getLogger(__name__)

_POLL = 0.05
# Of a longer gap between two looks at a worker, only so many seconds count towards a timeout: the
# clock runs on while the machine or the whole program is suspended.
_LONGEST_GAP = 1.0
# So many jobs wait at each worker: enough to keep it busy while a slow one is awaited elsewhere.
_QUEUED = 6
# Whatever a library leaks cannot add up over more jobs than this.
_JOBS_FOR_A_WORKER = 100
# Seconds in which a worker whose job is cancelled ends by itself, having ended its own workers.
_GRACE = 2.0


class PoolClosedError(HydroOptError):
    """The pool was closed before a job could end."""


class OverdueError(HydroOptError):
    """A job shows signs of life, but does not end."""


class _Cancelled(BaseException):
    """Unwinds a job. Unlike Ctrl-C, it leaves no result that could pass for a finished one."""


class WorkerMessage(NamedTuple):
    """What a worker has sent. Its last message is of the kind "return", with the result."""

    worker: Worker
    kind: str
    value: Any


class WorkerPool:
    """Workers that are watched together, and ended together when the pool is closed.

    A pool is used in one of three ways:

    - `start` long-running functions, and `receive` or `poll` their messages while it is `running`;
    - `map` a function over many small jobs, to have the answers in order;
    - `run` long jobs from several threads, to have each answer as soon as it is ready.

    A worker that is silent for `timeout` seconds has hung. Once the `deadline` is over the pool is
    no longer `running`, but what has been sent can still be received. `purpose` is as for `Worker`.
    """

    def __init__(
        self, *, timeout: float | None = None, deadline: Deadline | None = None, purpose: str = ""
    ) -> None:
        self._timeout, self._deadline, self._purpose = timeout, deadline or Deadline(), purpose
        self._started = ExitStack()
        # The seconds for which each active worker has been silent, or None if they do not count.
        self._silence: dict[Worker, float | None] = {}
        self._stopwatch = _Stopwatch()
        self._arrivals: SimpleQueue[None] = SimpleQueue()
        # The workers that wait for `run` to give them a job, with the number that each has had.
        self._idle: dict[Worker, int] = {}
        self._lock, self._closed = threading.Lock(), False

    def start(self, function: Callable[..., object], *arguments: object) -> Worker:
        """Start `function(channel, *arguments)` in a new worker."""
        worker = self._started.enter_context(Worker(self._purpose))
        worker.announce_to(self._arrivals)
        self._silence[worker] = 0.0
        worker.start(function, *arguments)
        return worker

    @property
    def active(self) -> tuple[Worker, ...]:
        """The workers that have neither returned nor failed, as far as has been received."""
        return tuple(self._silence)

    @property
    def running(self) -> bool:
        """Whether a worker is active and the deadline is not over."""
        return bool(self._silence) and not self._deadline.over

    def receive(self, wait: float = _POLL) -> WorkerMessage | None:
        """Return the next message of any worker, or None if none comes within `wait` seconds.

        Raise what a worker's function raised, or `EngineError` if a worker crashed or hung. That
        worker is then ended, and the others go on.
        """
        limit = Deadline(time.monotonic() + wait)
        while (message := self._next_message()) is None:
            if limit.over or not self._silence:
                break
            with suppress(Empty):
                self._arrivals.get(timeout=min(limit.seconds_left or 0.0, _LONGEST_GAP))
        return message

    def poll(self, wait: float = _POLL) -> Iterator[WorkerMessage]:
        """Yield all the messages that have come, after waiting for the first as `receive` does.

        This ends only when none is left, so use `receive` if a message takes long to handle.
        """
        while message := self.receive(wait):
            yield message
            wait = 0.0

    def send(self, worker: Worker, kind: str, value: object = None) -> None:
        """Send a message to a worker, unless it is no longer active."""
        if worker in self._silence:
            self._silence[worker] = self._silence[worker] or 0.0
            worker.send(kind, value)

    def broadcast(self, kind: str, value: object = None) -> None:
        """Send a message to every active worker."""
        for worker in self.active:
            self.send(worker, kind, value)

    def suspend_timeout(self, worker: Worker) -> None:
        """Let a worker that waits for a message be silent until it is sent one."""
        self._silence[worker] = None

    @property
    def all_waiting(self) -> bool:
        """Whether the timeout of every active worker is suspended."""
        return all(silence is None for silence in self._silence.values())

    def map(
        self, function: Callable[[Job], Answer], jobs: Iterable[Job], workers: int
    ) -> Iterator[Answer | EngineError]:
        """Yield each job's answer in order, or the error if its worker crashed or hung.

        Such a worker is replaced. `function` travels to each worker once, so it may be a method of
        something large.
        """
        members = [self.start(_answer_jobs, function) for _ in range(workers)]
        sent: deque[tuple[int, Job]] = deque()

        def oldest_answer() -> Answer | EngineError:
            place, _ = sent.popleft()
            try:
                if (message := members[place].receive(self._timeout)) is None:
                    raise members[place].hung(self._timeout or 0.0)
            except EngineError as error:
                self._drop(members[place])
                members[place] = self.start(_answer_jobs, function)
                for job in (job for other, job in sent if other == place):
                    members[place].send("job", job)
                return error
            return cast(Answer, message[1])

        for number, job in enumerate(jobs):
            if len(sent) == _QUEUED * workers:
                yield oldest_answer()
            sent.append((number % workers, job))
            members[number % workers].send("job", job)
        while sent:
            yield oldest_answer()

    def run(
        self,
        function: Callable[[Job, Heartbeat], Answer],
        job: Job,
        *,
        timeout: float,
        time_limit: float,
        reuse: bool = True,
    ) -> Answer:
        """Return `function(job, heartbeat)` from an idle worker, or else from a new one.

        The function must call `heartbeat` at least every `timeout` seconds, and is unwound from
        there if the pool is closed. Raise `EngineError` if it crashes or hangs, `OverdueError`
        after `time_limit` seconds, and `PoolClosedError`. A worker that has answered stays warm for
        the next job, if `reuse` allows it.
        """
        worker, earlier_jobs = self._idle_worker()
        keep = False
        try:
            worker.send("job", (function, job))
            answer = self._await_answer(worker, timeout, time_limit)
            keep = reuse and earlier_jobs + 1 < _JOBS_FOR_A_WORKER
        finally:
            with self._lock:
                if keep := keep and not self._closed:
                    self._idle[worker] = earlier_jobs + 1
            if not keep:
                _end_gracefully(worker)
        return cast(Answer, answer)

    def close(self) -> None:
        """End the workers. Calls of `run` that are under way end their own, and raise."""
        with self._lock:
            self._closed = True
            idle, self._idle = self._idle, {}
        self._silence.clear()
        with self._started:
            for worker in idle:
                _end_gracefully(worker)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _next_message(self) -> WorkerMessage | None:
        """Look once at each worker, beginning with the one that was heard longest ago."""
        passed = self._stopwatch.lap()
        for worker, silence in self._silence.items():
            self._silence[worker] = None if silence is None else silence + passed
        for worker, silence in list(self._silence.items()):
            try:
                message = worker.receive(0)
                if message is None and self._timeout is not None and (silence or 0) > self._timeout:
                    raise worker.hung(silence or 0.0)
            except Exception:
                self._drop(worker)
                raise
            if message:
                del self._silence[worker]
                if message[0] != "return":
                    self._silence[worker] = 0.0
                return WorkerMessage(worker, *message)
        return None

    def _drop(self, worker: Worker) -> None:
        del self._silence[worker]
        worker.close()

    def _idle_worker(self) -> tuple[Worker, int]:
        with self._lock:
            if self._closed:
                raise PoolClosedError
            while self._idle:
                worker, jobs = self._idle.popitem()
                with suppress(EngineError):  # it may have been killed while it waited
                    worker.receive(0)
                    return worker, jobs
            worker = Worker()
            worker.start(_run_jobs)
            return worker, 0

    def _await_answer(self, worker: Worker, timeout: float, time_limit: float) -> object:
        stopwatch, waited, silence = _Stopwatch(), 0.0, 0.0
        while not self._closed:
            try:
                message = worker.receive(2 * _POLL)
            except EngineError as error:
                cause = str(error).replace("The process running the EPANET library", "Its process")
                raise EngineError(cause) from None
            except RuntimeError as error:
                raise EngineError(f"Its process raised {str(error).splitlines()[-1]}.") from None
            if message and message[0] == "answer":
                return message[1]
            passed = stopwatch.lap()
            waited, silence = waited + passed, 0.0 if message else silence + passed
            if silence > timeout:
                logger.warning("%s hung: it was silent for %.0f s.", worker.name, silence)
                raise EngineError(f"Its process gave no sign of life for {timeout:.0f} s.")
            if waited > time_limit:
                logger.warning("%s was given up after %.0f s.", worker.name, waited)
                raise OverdueError(f"It was given up after {time_limit:.0f} s.")
        raise PoolClosedError


class _Stopwatch:
    """Measures the time between looks at a worker, without the time spent suspended."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def lap(self) -> float:
        before, self._last = self._last, time.monotonic()
        return min(self._last - before, _LONGEST_GAP)


def _end_gracefully(worker: Worker) -> None:
    """Let a worker of `run` end its own workers, and then end it."""
    with worker, suppress(EngineError, RuntimeError):
        worker.send("end")
        limit = Deadline(time.monotonic() + _GRACE)
        while (message := worker.receive(limit.seconds_left)) and message[0] != "return":
            pass


def _answer_jobs(channel: Channel, function: Callable[[Job], Answer]) -> None:
    """What a worker of `map` does."""
    while True:
        _, job = channel.inbox.get()
        channel.send("answer", function(job))


def _run_jobs(channel: Channel) -> None:
    """What a worker of `run` does."""

    def heartbeat() -> None:
        if channel.receive(0):
            raise _Cancelled
        channel.send("alive")

    with kept_warm(), suppress(_Cancelled):
        while (message := channel.receive(None)) and message[0] == "job":
            function, job = message[1]
            channel.send("answer", function(job, heartbeat))
