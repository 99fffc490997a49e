"""From a catalogue to an outcome: the searches propose, and only the replay accepts."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.outcome import Outcome
from hydro_opt.driver.budget import Progress
from hydro_opt.driver.design_case import DesignCase, DesignSpace
from hydro_opt.driver.loop import Driver, Proposal, ProposalStream, Replayed
from hydro_opt.errors import EngineError, InputError
from hydro_opt.files.inp.diameters import with_sizes
from hydro_opt.files.pipe_catalogue import PipeCatalogue
from hydro_opt.problem.constraints.hydraulics import HALTED, UNBALANCED
from hydro_opt.sizing.infeasibility import all_fail, prove_impossible
from hydro_opt.sizing.presentation import present
from hydro_opt.sizing.task import Ending, SizeChoices, SizedDesign, SizingTask
from hydro_opt.sizing.worker import run_search
from hydro_opt.workers.deadline import Deadline
from hydro_opt.workers.pool import WorkerPool

_POLL = 0.02
# After a replay, this many times its length passes before the next, to leave the search the cores.
_REST = 4.0
# Metres within which wider pipes have cured nothing.
_SAME_PRESSURE = 1.0


@dataclass(frozen=True)
class SizingRequest:
    """The pipes that are open to sizing, their catalogue, and how to search."""

    pipes: tuple[str, ...]
    catalogue: PipeCatalogue
    seed: int
    workers: int
    progress: Progress


def find_sizes(case: DesignCase, request: SizingRequest) -> Outcome:
    """Return the cheapest accepted design, or else the closest. Ctrl-C ends the search early."""
    if not request.pipes:
        raise InputError(
            f"{case.model.name}: there is nothing to size: no pipe is open to sizing. "
            "See sizing.pipes and sizing.exclude in the study."
        )
    case.warnings += request.catalogue.notes
    choices = SizeChoices(case.problem.network, request.pipes, request.catalogue.sizes)
    space = _SizeSpace(case, choices)
    largest = _largest_pipes(case, space, choices)
    driver = Driver(case, space, request.progress)
    searches = _ParallelSearches(case, driver, choices, request)
    proofs = [] if largest.verdict.accepted else prove_impossible(case.problem, choices)
    with driver.interruptible():
        driver.keep(largest)
        if not proofs:
            # The model as it stands may not run, and so says little of how long a replay takes.
            deadline = case.search_deadline()
            deadline = deadline and deadline - largest.replay.seconds
            driver.run(searches.start, deadline, case.budget.work_limit)
    if driver.interrupted:
        with suppress(KeyboardInterrupt):
            driver.follow(searches.remaining())
    chosen = driver.best or driver.closest or largest
    if "all fail" in searches.endings and not driver.best:
        proofs = [all_fail(choices, chosen.verdict)]
    remarks = [request.catalogue.echo]
    # The search's cheapest design may have failed its replay, or have had none.
    if "cheapest" in searches.endings and driver.best and chosen.candidate.cost <= searches.least:
        remarks.append("No cheaper design from the catalogue keeps the limits.")
    return driver.conclude(
        chosen,
        command="size-pipes",
        method="auto",
        seed=request.seed,
        workers=request.workers,
        proofs=proofs,
        design=present(choices, chosen, remarks),
    )


class _SizeSpace(DesignSpace[SizedDesign]):
    """Designs of whole sizes, ranked by their price."""

    def __init__(self, case: DesignCase, choices: SizeChoices) -> None:
        super().__init__(case)
        self._choices = choices

    def file_of(self, candidate: SizedDesign) -> bytes:
        sizes = self._choices.chosen(candidate.design)
        return with_sizes(self.case.document(), self.case.problem.network, sizes)

    def objective(self, replayed: Replayed[SizedDesign]) -> float:
        return replayed.candidate.cost

    def improves(self, new: Replayed[SizedDesign], best: Replayed[SizedDesign]) -> bool:
        return _order(new.candidate) < _order(best.candidate)


class _ParallelSearches:
    """Searches with different seeds, each in a worker. Their designs wait here to be replayed.

    `endings` has how each finished search ended, and `least` is the lowest cost at which one has
    kept the limits.
    """

    def __init__(
        self,
        case: DesignCase,
        driver: Driver[SizedDesign],
        choices: SizeChoices,
        request: SizingRequest,
    ) -> None:
        self._case, self._driver, self._choices, self._request = case, driver, choices, request
        self._waiting: list[SizedDesign] = []
        self.endings: set[Ending] = set()
        self.least = math.inf

    def start(self, deadline: float | None, work_limit: int | None) -> ProposalStream[SizedDesign]:
        """Propose the best design that waits, now and then, and at the end all that may gain."""
        problem, document, request = self._case.problem, self._case.document(), self._request
        share, due = work_limit and max(1, work_limit // request.workers), 0.0
        with WorkerPool(deadline=Deadline(deadline)) as pool:
            for number in range(request.workers):
                seed = request.seed, number
                task = SizingTask(problem, document, self._choices, seed, deadline, share)
                pool.start(run_search, task)
            # A search that has run every design that matters ends the others too.
            while pool.running and not self.endings & {"cheapest", "all fail"}:
                self._receive(pool)
                if (now := time.monotonic()) >= due and self._any_waiting():
                    yield from self._best_waiting()
                    due = time.monotonic() + _REST * (time.monotonic() - now)
                else:
                    yield None
            self._receive(pool, wait=0.0)
        yield from self.remaining()

    def remaining(self) -> ProposalStream[SizedDesign]:
        """Propose what waits, the best first, until nothing better is left."""
        while self._any_waiting():
            yield from self._best_waiting()

    def _receive(self, pool: WorkerPool, wait: float = _POLL) -> None:
        """Take in all that has come. A search that fails leaves the others to go on."""
        try:
            for message in pool.poll(wait):
                if message.kind == "return":
                    self.endings.add(message.value)
                    continue
                self._driver.searched = True  # even if the design is not worth a replay
                self._waiting.append(design := message.value)
                if not design.infeasibility:
                    self.least = min(self.least, design.cost)
        except (EngineError, RuntimeError) as error:
            self._case.warn(f"One search ended early: {str(error).strip().splitlines()[-1]}")
            self._receive(pool, wait=0.0)

    def _any_waiting(self) -> bool:
        """Drop the designs that can be no improvement, and say whether any is left."""
        if best := self._driver.best:
            cutoff = _order(best.candidate)
            self._waiting = [d for d in self._waiting if not d.infeasibility and _order(d) < cutoff]
        return bool(self._waiting)

    def _best_waiting(self) -> ProposalStream[SizedDesign]:
        design, *others = sorted(self._waiting, key=lambda d: (d.infeasibility, _order(d)))
        yield Proposal(design)
        # Only now, as Ctrl-C may cut a replay short. If this design misses, the others miss more.
        self._waiting = [] if design.infeasibility else others


def _largest_pipes(
    case: DesignCase, space: _SizeSpace, choices: SizeChoices
) -> Replayed[SizedDesign]:
    """Replay the largest pipes, let the model balance, and settle the limits that will hold."""
    positions = choices.everywhere(choices.top)
    largest = space.replay(SizedDesign(positions, choices.cost(positions), 0.0))
    if any(found.kind in (HALTED.kind, UNBALANCED.kind) for found in largest.verdict.violations):
        case.baseline = case.balanced(case.baseline)
        if case.solver_option:
            largest = space.replay(largest.candidate)
    _ease_defaults(case, largest)
    return largest.under(case.problem)


def _ease_defaults(case: DesignCase, largest: Replayed[SizedDesign]) -> None:
    """Ease the default pressure to today's where the largest pipes miss it too.

    If they still miss it then, ease it wherever today's do, so that those are a design to beat.
    """
    stated, pressures = case.problem, case.baseline.verdict.trace.lowest_pressure.values
    case.settle_limits()
    case.set_limits(replace(case.problem, min_pressure=stated.min_pressure), ())
    # Suction that wider pipes would cure is no limit to design for.
    floors = np.minimum(largest.verdict.trace.lowest_pressure.values - _SAME_PRESSURE, 0.0)
    fit = {
        j.id for j, kept in zip(stated.network.junctions, pressures >= floors, strict=True) if kept
    }

    def missed() -> set[str | None]:
        verdict = largest.under(case.problem).verdict
        return {
            v.element
            for v in relax_defaults.missed_defaults(
                case.problem, verdict, [relax_defaults.PRESSURE]
            )
        }

    case.ease_default_pressures(missed() & fit)
    if missed():
        case.ease_default_pressures(fit)


def _order(sized: SizedDesign) -> tuple[float, list[float]]:
    """Order by cost, and equal costs by their sizes, so that which came first does not matter."""
    return sized.cost, sized.design.tolist()
