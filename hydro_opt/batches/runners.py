"""Where the jobs of a batch or a comparison run: in local processes, or on a Dask cluster.

A cluster shares no disk with us. Its scheduler sees only bytes and functions sent whole, so it
needs no hydro-opt of its own. Each of its workers runs its jobs as this machine would.
"""

import logging
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from queue import Empty, SimpleQueue
from typing import Any, Generic, Protocol, TypeVar, cast

from hydro_opt.api.arguments import worker_count
from hydro_opt.errors import EngineError, HydroOptError, InputError
from hydro_opt.study.faults import listed
from hydro_opt.study.provenance import versions
from hydro_opt.workers.pool import Heartbeat, OverdueError, PoolClosedError, WorkerPool

logger = logging.getLogger(__name__)

TRIES = 3
_MOST_AT_ONCE = 256
# Seconds: to reach the scheduler, to wait for a cluster with no workers, and between counts.
_TO_CONNECT, _FOR_WORKERS, _BETWEEN_COUNTS = 10.0, 30.0, 2.0
_POLL, _BETWEEN_REPORTS = 0.05, 0.2
# A worker ends the processes of a batch that has sent it nothing for this many seconds.
_IDLE = 30.0
_LOGS = ("distributed", "distributed.client")
# A function that is pickled whole must not refer to ours, or the scheduler would import it.
_THIS_MODULE = __name__
_INSTALL = "Install the same version on every worker."


class BatchStoppedError(HydroOptError):
    """The batch cannot go on, through no fault of a scenario."""


class JobAnswer(Protocol):
    """What a job gives back."""

    @property
    def disturbed(self) -> bool:
        """Whether a process was lost on the way, so that another try may end otherwise."""


T = TypeVar("T")
Answer = TypeVar("Answer", bound=JobAnswer)
Answer_co = TypeVar("Answer_co", bound=JobAnswer, covariant=True)


class RemoteJob(Protocol[Answer_co]):
    """Work that is sent whole to another process."""

    @property
    def name(self) -> str:
        """Its name in the log."""

    @property
    def timeout(self) -> float:
        """The seconds without a sign of life after which its process has hung."""

    @property
    def longest(self) -> float:
        """The seconds after which it is given up, even if it shows signs of life."""

    @property
    def leaves_no_state(self) -> bool:
        """Whether its process may go on to another job."""

    def failure(self, message: str, disturbed: bool = False) -> Answer_co:
        """Return the answer that says why it could not be done."""


# A module-level function that does a job in the job's own process.
Solve = Callable[[Any, Heartbeat], Answer]


class JobRunner(Protocol[Answer]):
    """Runs a job for each thread that calls `run`."""

    def capacity(self) -> int:
        """Return how many jobs may be under way."""

    def run(self, job: RemoteJob[Answer]) -> Answer:
        """Return a job's result, or raise `BatchStoppedError`."""

    def close(self) -> None:
        """Stop all work."""


class LocalRunner(Generic[Answer]):
    """Runs each job in a process of this machine, which then stays warm for the next."""

    def __init__(self, solve: Solve[Answer], capacity: int = 1) -> None:
        self._solve, self._capacity, self._pool = solve, capacity, WorkerPool()

    def capacity(self) -> int:
        """Return how many jobs may be under way at once."""
        return self._capacity

    def run(self, job: RemoteJob[Answer]) -> Answer:
        """Return a job's result. One that a crash or a hang has disturbed is begun again."""
        reuse = job.leaves_no_state
        for attempt in range(1, TRIES + 1):
            try:
                result = self._pool.run(
                    self._solve, job, timeout=job.timeout, time_limit=job.longest, reuse=reuse
                )
            except EngineError as error:
                result = job.failure(f"{error} It was tried {TRIES} times.", disturbed=True)
            except OverdueError as error:
                result = job.failure(str(error))
            except PoolClosedError:
                raise BatchStoppedError from None
            if not result.disturbed:
                break
            logger.warning("Scenario %r lost a process in try %d of %d.", job.name, attempt, TRIES)
        return result

    def close(self) -> None:
        """End the idle processes, and have the calls of `run` end theirs and raise."""
        self._pool.close()


class DaskRunner(Generic[Answer]):
    """Runs each job on some worker of a Dask cluster."""

    def __init__(self, solve: Solve[Answer], address: str, most: int) -> None:
        """Connect, or raise `InputError`. At `most` so many jobs are under way at once."""
        try:
            import distributed
        except ImportError:
            raise InputError(
                "--scheduler needs Dask. Install it with: python -m pip install distributed"
            ) from None
        self._address, self._most, self._batch = address, most, uuid.uuid4().hex
        self._solve = solve
        self._version = dict(versions())["hydro-opt"]
        self._stop = threading.Event()
        self._threads, self._counted, self._had_workers = 0, -_BETWEEN_COUNTS, time.monotonic()
        self._dask: Any = distributed
        # What goes wrong is told in our own words, without Dask's tracebacks.
        self._log_levels = {log: log.level for log in map(logging.getLogger, _LOGS)}
        for log in self._log_levels:
            log.setLevel(logging.CRITICAL)
        try:
            self._client = self._dask.Client(address, timeout=_TO_CONNECT, set_as_default=False)
        except Exception as error:  # each of Dask's transports raises errors of its own
            self._restore_logs()
            raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
        try:
            self._check_workers()
        except BaseException:
            self.close()
            raise

    def capacity(self) -> int:
        """Return how many jobs may be under way: one for each thread that the workers have now."""
        now = time.monotonic()
        if now - self._counted >= _BETWEEN_COUNTS:
            try:
                self._threads, self._counted = sum(self._client.nthreads().values()), now
            except Exception:
                raise self._lost() from None
            if self._threads:
                self._had_workers = now
            elif now - self._had_workers > _FOR_WORKERS:
                raise BatchStoppedError(
                    f"The cluster at {self._address} has had no workers for {_FOR_WORKERS:.0f} s."
                )
        return min(self._threads, self._most)

    def run(self, job: RemoteJob[Answer]) -> Answer:
        """Return a job's result. Dask moves the job of a worker that dies, a few times."""
        arguments = self._version, self._batch, pickle.dumps((self._solve, job))
        try:
            future = self._client.submit(_task(), *arguments, key=f"hydro-opt-{uuid.uuid4().hex}")
            while not future.done():
                if self._stop.wait(_POLL):
                    raise BatchStoppedError
            fault = future.exception() if future.status == "error" else None
            reply = None if fault else future.result()
        except Exception:
            raise self._lost() from None
        if self._stop.is_set() and fault:
            raise BatchStoppedError
        if isinstance(fault, self._dask.KilledWorker):
            return job.failure("Each of the cluster's workers that took it up died.")
        if reply is None:
            return job.failure(f"The cluster's worker raised {fault!r}.")
        if isinstance(reply, str):
            raise BatchStoppedError(
                f"A worker of the cluster has {reply}, not {self._ours}. {_INSTALL}"
            )
        return cast(Answer, pickle.loads(reply))

    def close(self) -> None:
        """Have the calls of `run` raise, end our processes on the workers, and disconnect."""
        if self._stop.is_set():
            return
        self._stop.set()
        with suppress(Exception):
            if self._client.status == "running":
                self._client.run(_clean_up(), self._batch, on_error="ignore", callback_timeout=5)
        with suppress(Exception):
            self._client.close(timeout=_TO_CONNECT)
        self._restore_logs()

    @property
    def _ours(self) -> str:
        return f"hydro-opt {self._version}"

    def _restore_logs(self) -> None:
        for log, level in self._log_levels.items():
            log.setLevel(level)

    def _lost(self) -> BatchStoppedError:
        return BatchStoppedError(
            f"The connection to the Dask scheduler at {self._address} was lost."
        )

    def _check_workers(self) -> None:
        try:
            while not self.capacity():
                time.sleep(_POLL)
        except BatchStoppedError as error:
            raise InputError(str(error)) from None
        replies = self._client.run(_task(), self._version, self._batch, None, on_error="return")
        # A worker that is just going away is no reason to refuse the rest.
        others = [
            f"{worker} has {reply}"
            for worker, reply in replies.items()
            if reply and not isinstance(reply, OSError)
        ]
        if others:
            raise InputError(f"This is {self._ours}, but the worker {listed(others)}. {_INSTALL}")


def jobs_at_once(scheduler: object, workers: object) -> int:
    """Check where jobs are to run, and return the most that may be under way."""
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError(
            f"scheduler must be an address, such as tcp://host:8786, not {scheduler!r}."
        )
    return _MOST_AT_ONCE if scheduler and workers is None else worker_count(workers)


def runner_for(solve: Solve[Answer], scheduler: str | None, at_once: int) -> JobRunner[Answer]:
    """Return a runner on the cluster, if there is one, or else on this machine."""
    return DaskRunner(solve, scheduler, at_once) if scheduler else LocalRunner(solve, at_once)


def run_chains(
    runner: JobRunner[Any],
    chains: Iterable[T],
    step: Callable[[T], T | None],
    report: Callable[[], object],
    in_turns: bool,
) -> None:
    """Take each chain of jobs step by step until it gives None, and then close the runner.

    Steps run in other threads than this, so that Ctrl-C never leaves one half done. Chains go
    `in_turns`, or else those that have begun go first. `report` is called several times a second.
    """
    ready, running = deque(chains), 0
    # Unlike `wait`, this queue holds no lock that Ctrl-C could leave taken.
    ended: SimpleQueue[Future[T | None]] = SimpleQueue()
    threads = ThreadPoolExecutor(_MOST_AT_ONCE)
    try:
        while ready or running:
            report()
            for _ in range(min(len(ready), runner.capacity() - running)):
                threads.submit(step, ready.popleft()).add_done_callback(ended.put)
                running += 1
            with suppress(Empty):
                chain, running = ended.get(timeout=_BETWEEN_REPORTS).result(), running - 1
                if chain is not None:
                    ready.insert(len(ready) if in_turns else 0, chain)
        report()
    finally:
        uninterrupted(runner.close)
        uninterrupted(threads.shutdown)


def uninterrupted(function: Callable[[], T]) -> T:
    """Call a function, and let it finish in spite of Ctrl-C."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(function)
        while not future.done():
            with suppress(KeyboardInterrupt):
                wait([future])
    return future.result()


def _task() -> Callable[[str, str, bytes | None], bytes | str | None]:
    """Return a function that is pickled whole. It gives a result, or names the wrong version."""

    def task(wanted: str, batch: str, job: bytes | None) -> bytes | str | None:
        try:
            from hydro_opt.study.provenance import versions
        except ImportError:
            return "no hydro-opt"
        if (found := dict(versions())["hydro-opt"]) != wanted:
            return f"hydro-opt {found}"
        if job is None:
            return None
        result: bytes = import_module(_THIS_MODULE).run_on_this_worker(batch, job)
        return result

    return task


def _clean_up() -> Callable[[str], None]:
    """Return a function that is pickled whole, and ends a batch's processes on a worker."""

    def clean_up(batch: str) -> None:
        import_module(_THIS_MODULE).end_on_this_worker(batch)

    return clean_up


@dataclass
class _HostedBatch:
    """What a Dask worker keeps for one batch."""

    runner: LocalRunner[Any]
    running: int = 0
    timer: threading.Timer | None = None


_hosted: dict[str, _HostedBatch] = {}
_hosted_lock = threading.Lock()


def run_on_this_worker(batch: str, packed: bytes) -> bytes:
    """Run a job on this Dask worker, in processes that stay warm for the batch's next."""
    solve, job = pickle.loads(packed)
    with _hosted_lock:
        hosted = _hosted.setdefault(batch, _HostedBatch(LocalRunner(solve)))
        hosted.running += 1
        if hosted.timer:
            hosted.timer.cancel()
    try:
        return pickle.dumps(hosted.runner.run(job))
    finally:
        with _hosted_lock:
            hosted.running -= 1
            if not hosted.running and batch in _hosted:
                hosted.timer = threading.Timer(_IDLE, end_on_this_worker, (batch, True))
                hosted.timer.daemon = True
                hosted.timer.start()


def end_on_this_worker(batch: str, only_if_idle: bool = False) -> None:
    """End a batch's processes on this Dask worker."""
    with _hosted_lock:
        hosted = _hosted.get(batch)
        if hosted is None or (only_if_idle and hosted.running):
            return
        del _hosted[batch]
        if hosted.timer:
            hosted.timer.cancel()
    hosted.runner.close()
