"""The processes that run scenarios on this machine. They stay warm, and are replaced if lost."""

import threading
import time
from contextlib import suppress
from typing import cast

from hydro_opt.batches.job import Answer, Job
from hydro_opt.errors import EngineError, HydroOptError
from hydro_opt.workers.worker import Channel, Worker, kept_warm

TRIES = 3
_POLL = 0.1
# Seconds in which a process that is told to end does so by itself, having ended its own workers.
_GRACE = 2.0
# Whatever a library leaks cannot add up over more scenarios than this.
_JOBS_FOR_A_PROCESS = 100


class StoppedError(HydroOptError):
    """The batch cannot go on, through no fault of a scenario."""


class _OverdueError(HydroOptError):
    """A scenario shows signs of life, but does not end."""


class _Dismissed(BaseException):
    """Unwinds a search. Unlike Ctrl-C, it leaves no result that could pass for a finished one."""


class Crew:
    """Runs a job for each thread that calls `run`, with a process for each."""

    def __init__(self, capacity: int = 1) -> None:
        self._capacity = capacity
        self._idle: list[_Hand] = []
        self._lock, self._stop = threading.Lock(), threading.Event()

    def capacity(self) -> int:
        """Return how many jobs may be under way at once."""
        return self._capacity

    def run(self, job: Job) -> Answer:
        """Return a job's answer. One that a crash or a hang has disturbed is begun again."""
        for _ in range(TRIES):
            hand = self._take()
            try:
                answer = hand.run(job, self._stop)
            except EngineError as error:
                answer = Answer.failure(f"{error} It was tried {TRIES} times.", disturbed=True)
            except _OverdueError as error:
                answer = Answer.failure(str(error))
            finally:
                self._release(hand)
            if not answer.disturbed:
                break
        return answer

    def close(self) -> None:
        """End the idle processes, and have the calls of `run` end theirs and raise."""
        with self._lock:
            self._stop.set()
            hands, self._idle = self._idle, []
        for hand in hands:
            hand.close()

    def _take(self) -> "_Hand":
        with self._lock:
            if self._stop.is_set():
                raise StoppedError
            while self._idle:
                if (hand := self._idle.pop()).alive():
                    return hand
            return _Hand()

    def _release(self, hand: "_Hand") -> None:
        with self._lock:
            if hand.fit and not self._stop.is_set():
                self._idle.append(hand)
                return
        hand.close()


class _Hand:
    """One process, which is `fit` for another job only if it has answered the last."""

    def __init__(self) -> None:
        self._worker, self._jobs, self.fit = Worker(), 0, True
        self._worker.converse(_serve)

    def run(self, job: Job, stop: threading.Event) -> Answer:
        self._jobs, self.fit = self._jobs + 1, False
        self._worker.send("job", job)
        # Polls are counted, since a clock runs on while the machine or the batch is suspended.
        waited = silent = 0.0
        while not stop.is_set():
            message, took = self._next()
            waited, silent = waited + took, 0.0 if message else silent + took
            if message and message[0] == "answer":
                # A plug-in runs in the process itself, and may leave anything behind.
                self.fit = self._jobs < _JOBS_FOR_A_PROCESS and not job.plugin
                return cast(Answer, message[1])
            if silent > job.patience:
                raise EngineError(f"Its process gave no sign of life for {job.patience:.0f} s.")
            if waited > job.longest:
                raise _OverdueError(f"It was given up after {job.longest:.0f} s.")
        raise StoppedError

    def alive(self) -> bool:
        with suppress(EngineError):
            self._worker.receive(0)
        return not self._worker.closed

    def close(self) -> None:
        with self._worker, suppress(EngineError, RuntimeError):
            self._worker.send("end")
            until = time.monotonic() + _GRACE
            while (message := self._worker.receive(max(0.0, until - time.monotonic()))) is not None:
                if message[0] == "return":
                    break

    def _next(self) -> tuple[tuple[str, object] | None, float]:
        began = time.monotonic()
        try:
            message = self._worker.receive(_POLL)
        except EngineError as error:
            cause = str(error).replace("The process running the EPANET library", "Its process")
            raise EngineError(cause) from None
        except RuntimeError as error:
            raise EngineError(f"Its process raised {str(error).splitlines()[-1]}.") from None
        return message, min(time.monotonic() - began, 2 * _POLL)


def _serve(channel: Channel) -> None:
    from hydro_opt.batches.solving import solve

    def still_here() -> None:
        if channel.receive(0):
            raise _Dismissed
        channel.send("alive")

    with kept_warm(), suppress(_Dismissed):
        while (message := channel.receive(None)) and message[0] == "job":
            channel.send("answer", solve(message[1], still_here))
