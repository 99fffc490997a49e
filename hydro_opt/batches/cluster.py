"""Running scenarios on a Dask cluster that shares no disk with us.

The scheduler sees only bytes and functions sent whole, so it needs no hydro-opt of its own.
"""

import logging
import pickle
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from hydro_opt.batches.crew import Crew, StoppedError
from hydro_opt.batches.job import Answer, Job
from hydro_opt.errors import InputError
from hydro_opt.study.faults import listed
from hydro_opt.study.provenance import versions

# Seconds: to reach the scheduler, to wait for a cluster with no workers, and between counts.
_TO_CONNECT, _FOR_WORKERS, _BETWEEN_COUNTS = 10.0, 30.0, 2.0
_POLL = 0.05
# A worker ends the processes of a batch that has sent it nothing for this many seconds.
_IDLE = 30.0
_LOGS = ("distributed", "distributed.client")
_INSTALL = "Install the same version on every worker."


class Cluster:
    """Runs a job on some worker for each thread that calls `run`."""

    def __init__(self, address: str, most: int) -> None:
        """Connect, or raise `InputError`. At `most` so many jobs are under way at once."""
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'hydro-opt[cluster]'") from None
        self._address, self._most, self._batch = address, most, uuid.uuid4().hex
        self._version = dict(versions())["hydro-opt"]
        self._stop = threading.Event()
        self._threads, self._counted, self._manned = 0, -_BETWEEN_COUNTS, time.monotonic()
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
                self._manned = now
            elif now - self._manned > _FOR_WORKERS:
                raise StoppedError(
                    f"The cluster at {self._address} has had no workers for {_FOR_WORKERS:.0f} s."
                )
        return min(self._threads, self._most)

    def run(self, job: Job) -> Answer:
        """Return a job's answer. Dask moves the job of a worker that dies, a few times."""
        arguments = self._version, self._batch, pickle.dumps(job)
        try:
            future = self._client.submit(_task(), *arguments, key=f"hydro-opt-{uuid.uuid4().hex}")
            while not future.done():
                if self._stop.wait(_POLL):
                    raise StoppedError
            fault = future.exception() if future.status == "error" else None
            reply = None if fault else future.result()
        except Exception:
            raise self._lost() from None
        if self._stop.is_set() and fault:
            raise StoppedError
        if isinstance(fault, self._dask.KilledWorker):
            return Answer.failure("Each of the cluster's workers that took it up died.")
        if reply is None:
            return Answer.failure(f"The cluster's worker raised {fault!r}.")
        if isinstance(reply, str):
            raise StoppedError(f"A worker of the cluster has {reply}, not {self._ours}. {_INSTALL}")
        answer: Answer = pickle.loads(reply)
        return answer

    def close(self) -> None:
        """Have the calls of `run` raise, end our processes on the workers, and disconnect."""
        if self._stop.is_set():
            return
        self._stop.set()
        with suppress(Exception):
            if self._client.status == "running":
                self._client.run(_dismissal(), self._batch, on_error="ignore", callback_timeout=5)
        with suppress(Exception):
            self._client.close(timeout=_TO_CONNECT)
        self._restore_logs()

    @property
    def _ours(self) -> str:
        return f"hydro-opt {self._version}"

    def _restore_logs(self) -> None:
        for log, level in self._log_levels.items():
            log.setLevel(level)

    def _lost(self) -> StoppedError:
        return StoppedError(f"The connection to the Dask scheduler at {self._address} was lost.")

    def _check_workers(self) -> None:
        try:
            while not self.capacity():
                time.sleep(_POLL)
        except StoppedError as error:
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


def _task() -> Callable[[str, str, bytes | None], bytes | str | None]:
    """Return a function that is pickled whole. It gives an answer, or names the wrong version."""

    def task(wanted: str, batch: str, job: bytes | None) -> bytes | str | None:
        try:
            from hydro_opt.study.provenance import versions
        except ImportError:
            return "no hydro-opt"
        if (found := dict(versions())["hydro-opt"]) != wanted:
            return f"hydro-opt {found}"
        if job is None:
            return None
        from hydro_opt.batches.cluster import work

        return work(batch, job)

    return task


def _dismissal() -> Callable[[str], None]:
    def dismissal(batch: str) -> None:
        from hydro_opt.batches.cluster import dismiss

        dismiss(batch)

    return dismissal


@dataclass
class _Shift:
    """What a Dask worker keeps for one batch."""

    crew: Crew = field(default_factory=Crew)
    running: int = 0
    timer: threading.Timer | None = None


_shifts: dict[str, _Shift] = {}
_shifts_lock = threading.Lock()


def work(batch: str, job: bytes) -> bytes:
    """Run a job on this Dask worker, in processes that stay warm for the batch's next."""
    with _shifts_lock:
        shift = _shifts.setdefault(batch, _Shift())
        shift.running += 1
        if shift.timer:
            shift.timer.cancel()
    try:
        return pickle.dumps(shift.crew.run(pickle.loads(job)))
    finally:
        with _shifts_lock:
            shift.running -= 1
            if not shift.running and batch in _shifts:
                shift.timer = threading.Timer(_IDLE, dismiss, (batch, True))
                shift.timer.daemon = True
                shift.timer.start()


def dismiss(batch: str, only_if_idle: bool = False) -> None:
    """End a batch's processes on this Dask worker."""
    with _shifts_lock:
        shift = _shifts.get(batch)
        if shift is None or (only_if_idle and shift.running):
            return
        del _shifts[batch]
        if shift.timer:
            shift.timer.cancel()
    shift.crew.close()
