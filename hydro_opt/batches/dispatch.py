"""Keeping the processes busy: scenarios side by side, and the days of a chain one after another."""

import hashlib
import json
import logging
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from queue import Empty, SimpleQueue
from typing import TypeVar

from hydro_opt.batches.crew import Runner, StoppedError
from hydro_opt.batches.folder import Folder
from hydro_opt.batches.job import NOT_RUN, Answer, Figures, Job, States
from hydro_opt.batches.planning import Plan, Planned

T = TypeVar("T")
BatchProgress = Callable[[int, int], object]

logger = logging.getLogger(__name__)

MOST_AT_ONCE = 256
_POLL = 0.2


@dataclass(frozen=True)
class Entry:
    """What is kept in memory of a scenario. It is `reused` if an earlier run did the work."""

    figures: Figures
    warnings: tuple[str, ...] = ()
    reused: bool = False


@dataclass(frozen=True)
class _Chain:
    """The places of some scenarios, which is to run next, and the states that it begins from."""

    places: Sequence[int]
    turn: int = 0
    states: States | None = None


def run_all(
    plan: Plan, runner: Runner, folder: Folder | None, progress: BatchProgress
) -> tuple[list[Entry], str | None]:
    """Return an entry for each scenario, and why the batch stopped early, if it did.

    Files are written by other threads than this, so that Ctrl-C never leaves a folder half done.
    """
    total, stopped = len(plan.scenarios), None
    if plan.consecutive:
        ready = deque(_Chain(places, states=States()) for places in plan.groups.values())
    else:
        ready = deque(_Chain([place]) for place in range(total))
    entries: dict[int, Entry] = {}
    # Unlike `wait`, this queue holds no lock that Ctrl-C could leave taken.
    ended: SimpleQueue[Future[_Chain]] = SimpleQueue()
    running = 0

    def step(chain: _Chain) -> _Chain:
        place = chain.places[chain.turn]
        entry = _entry(plan.scenarios[place], chain.states, runner, folder)
        figures = entry.figures
        entries[place] = replace(entry, figures=replace(figures, ours=None, todays=None))
        # A day that could not be run is skipped, for today's operation too.
        states = chain.states if figures.ours is None else States(figures.ours, figures.todays)
        return _Chain(chain.places, chain.turn + 1, states)

    logger.info("Scenarios in the batch: %d. Groups: %d.", total, len(plan.groups))
    threads = ThreadPoolExecutor(MOST_AT_ONCE)
    try:
        while ready or running:
            progress(len(entries), total)
            for _ in range(min(len(ready), runner.capacity() - running)):
                threads.submit(step, ready.popleft()).add_done_callback(ended.put)
                running += 1
            with suppress(Empty):
                chain, running = ended.get(timeout=_POLL).result(), running - 1
                if chain.turn < len(chain.places):
                    ready.append(chain)
        progress(total, total)
    except KeyboardInterrupt:
        stopped = "The batch was interrupted."
    except StoppedError as error:
        stopped = str(error)
    finally:
        uninterrupted(runner.close)
        uninterrupted(threads.shutdown)
    missing = Entry(Figures(NOT_RUN, stopped or ""))
    stopped = stopped if len(entries) < total else None
    if stopped:
        logger.warning("%s Scenarios done: %d of %d.", stopped, len(entries), total)
    return [entries.get(place, missing) for place in range(total)], stopped


def uninterrupted(function: Callable[[], T]) -> T:
    """Call a function, and let it finish in spite of Ctrl-C."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(function)
        while not future.done():
            with suppress(KeyboardInterrupt):
                wait([future])
    return future.result()


def _entry(planned: Planned, states: States | None, runner: Runner, folder: Folder | None) -> Entry:
    job, key, name = planned.job, planned.key, planned.scenario.name
    if states is not None:
        key = hashlib.sha256(json.dumps([key, asdict(states)], sort_keys=True).encode()).hexdigest()
    earlier = folder.finished(planned.folder, key, job.with_report) if folder and job else None
    if earlier is None:
        logger.info("Scenario %r begins.", name)
        began, job = time.monotonic(), job and replace(job, name=name, states=states)
        answer = runner.run(job) if job else Answer.failure(planned.fault)
        ending = f"{answer.figures.status}. {answer.figures.message}".strip()
        logger.info("Scenario %r ended after %.1f s: %s", name, time.monotonic() - began, ending)
        if folder:
            folder.keep(planned.folder, key, answer)
    else:
        logger.info("Scenario %r is taken from an earlier run.", name)
        answer = earlier
    warnings = tuple(map(sys.intern, answer.record.get("warnings", ())))
    return Entry(answer.figures, warnings, reused=earlier is not None)
