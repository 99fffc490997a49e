"""Where a batch's jobs run: in this machine's processes, or on a Dask cluster.

A cluster shares no disk with us. Its scheduler sees only bytes and functions sent whole, so it
needs no hydro-opt of its own. Each of its workers runs its jobs as this machine would.
"""

import logging
from typing import Protocol

from hydro_opt.batches.job import Answer, Job
from hydro_opt.errors import EngineError, HydroOptError
from hydro_opt.workers.pool import Heartbeat, OverdueError, PoolClosedError, WorkerPool

logger = logging.getLogger(__name__)

TRIES = 3


class StoppedError(HydroOptError):
    """The batch cannot go on, through no fault of a scenario."""


class Runner(Protocol):
    """Runs a job for each thread that calls `run`."""

    def capacity(self) -> int:
        """Return how many jobs may be under way."""

    def run(self, job: Job) -> Answer:
        """Return a job's result, or raise `StoppedError`."""

    def close(self) -> None:
        """Stop all work."""


class Crew:
    """Runs each job in a process of this machine, which then stays warm for the next."""

    def __init__(self, capacity: int = 1) -> None:
        self._capacity, self._pool = capacity, WorkerPool()

    def capacity(self) -> int:
        """Return how many jobs may be under way at once."""
        return self._capacity

    def run(self, job: Job) -> Answer:
        """Return a job's result. One that a crash or a hang has disturbed is begun again."""
        # A plug-in runs in the process itself, and may leave anything behind.
        reuse = not job.plugin
        for attempt in range(1, TRIES + 1):
            try:
                answer = self._pool.run(
                    _solve, job, timeout=job.timeout, time_limit=job.longest, reuse=reuse
                )
            except EngineError as error:
                answer = Answer.failure(f"{error} It was tried {TRIES} times.", disturbed=True)
            except OverdueError as error:
                answer = Answer.failure(str(error))
            except PoolClosedError:
                raise StoppedError from None
            if not answer.disturbed:
                break
            logger.warning("Scenario %r lost a process in try %d of %d.", job.name, attempt, TRIES)
        return answer

    def close(self) -> None:
        """End the idle processes, and have the calls of `run` end theirs and raise."""
        self._pool.close()


def _solve(job: Job, heartbeat: Heartbeat) -> Answer:
    from hydro_opt.batches.solving import solve  # only the job's own process loads the search

    return solve(job, heartbeat)
