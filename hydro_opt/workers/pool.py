"""Many independent jobs, shared among workers that are replaced if they crash or hang."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing
from typing import Generic, TypeVar, cast

from hydro_opt.errors import EngineError
from hydro_opt.workers.worker import Channel, Worker

Job = TypeVar("Job")
Answer = TypeVar("Answer")

# So many jobs wait at each worker: enough to keep it busy while a slow one is awaited elsewhere.
_QUEUED = 6


def in_order(
    function: Callable[[Job], Answer], jobs: Iterable[Job], workers: int, timeout: float
) -> Generator[Answer | EngineError, None, None]:
    """Yield each job's answer, or the error if its worker crashed or hung.

    `function` travels to each worker once, so it may be a method of something large. Close the
    iterator to end the workers early.
    """
    with ExitStack() as stack:
        lanes = [stack.enter_context(closing(_Lane(function))) for _ in range(workers)]
        waiting: deque[_Lane[Job, Answer]] = deque()
        for number, job in enumerate(jobs):
            if len(waiting) == _QUEUED * workers:
                yield waiting.popleft().take(timeout)
            waiting.append(lanes[number % workers])
            waiting[-1].give(job)
        while waiting:
            yield waiting.popleft().take(timeout)


class _Lane(Generic[Job, Answer]):
    """One worker, and the jobs that it has yet to answer."""

    def __init__(self, function: Callable[[Job], Answer]) -> None:
        self._function = function
        self._jobs: deque[Job] = deque()
        self._start()

    def give(self, job: Job) -> None:
        self._jobs.append(job)
        self._worker.send("job", job)

    def take(self, timeout: float) -> Answer | EngineError:
        self._jobs.popleft()
        try:
            if (message := self._worker.receive(timeout)) is None:
                raise self._worker.hung(timeout)
        except EngineError as error:
            self.close()
            self._start()
            return error
        return cast(Answer, message[1])

    def close(self) -> None:
        self._worker.close()

    def _start(self) -> None:
        self._worker = Worker()
        try:
            self._worker.converse(_answer, self._function)
        except BaseException:  # Ctrl-C, while the child is still starting and nobody holds the lane
            self.close()
            raise
        for job in self._jobs:
            self._worker.send("job", job)


def _answer(channel: Channel, function: Callable[[Job], Answer]) -> None:
    while True:
        _, job = channel.inbox.get()
        channel.send("answer", function(job))
