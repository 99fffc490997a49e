"""From a catalogue to an outcome: the searches propose, and only the replay accepts."""

import math
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

import numpy as np

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.explanation import distance
from hydro_opt.analysis.outcome import Outcome
from hydro_opt.driver.budget import Progress
from hydro_opt.driver.design_case import DesignCase, DesignReplay
from hydro_opt.errors import EngineError, InputError
from hydro_opt.evaluation.replayer import Replay
from hydro_opt.evaluation.verdict import HALTED, UNBALANCED
from hydro_opt.files.pipe_catalogue import PipeCatalogue
from hydro_opt.network.graph import Network
from hydro_opt.sizing.infeasibility import all_fail, prove_impossible
from hydro_opt.sizing.presentation import present
from hydro_opt.sizing.task import Ending, SizeChoices, SizedDesign, SizingTask
from hydro_opt.sizing.team import Team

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


def find_sizes(case: DesignCase, settings: SizingRequest) -> Outcome:
    """Return the cheapest accepted design, or else the closest. Ctrl-C ends the search early."""
    if not settings.pipes:
        raise InputError(
            f"{case.model.name}: there is nothing to size: no pipe is open to sizing. "
            "See sizing.pipes and sizing.exclude in the study."
        )
    case.warnings += settings.catalogue.notes
    designer, interrupted = _Designer(case, settings), False
    proofs = (
        [] if designer.trial.verdict.accepted else prove_impossible(case.problem, designer.choices)
    )
    if not proofs:
        try:
            designer.search()
        except KeyboardInterrupt:
            interrupted = True
        with suppress(KeyboardInterrupt):
            designer.replay_the_last()
    trial, endings = designer.trial, designer.endings
    if "all fail" in endings and not trial.verdict.accepted:
        proofs = [all_fail(designer.choices, trial.verdict)]
    remarks = [settings.catalogue.echo]
    # The search's cheapest design may have failed its replay, or have had none.
    if "cheapest" in endings and trial.verdict.accepted and designer.best.cost <= designer.least:
        remarks.append("No cheaper design from the catalogue keeps the limits.")
    outcome = case.conclude(
        trial,
        present(designer.choices, designer.best.design, trial, remarks),
        command="size-pipes",
        method="auto",
        workers=settings.workers,
        proofs=proofs,
        interrupted=interrupted,
    )
    return replace(outcome, seed=settings.seed, history=tuple(designer.history))


class _Designer:
    """`best` is the best design that has been replayed, in `trial`: at first the largest pipes.

    `least` is the lowest cost at which a search has kept the limits.
    """

    def __init__(self, case: DesignCase, settings: SizingRequest) -> None:
        self._case, self._settings = case, settings
        self.choices = SizeChoices(case.problem.network, settings.pipes, settings.catalogue.sizes)
        self.history: list[tuple[float, float]] = []
        self.endings: list[Ending] = []
        self.least = math.inf
        self._waiting: list[SizedDesign] = []
        largest = self.choices.everywhere(self.choices.top)
        self.best = SizedDesign(largest, self.choices.cost(largest), 0.0)
        self.trial = self._replay(self.best)
        self._settle_limits()
        self._note_progress()

    def search(self) -> None:
        case, settings = self._case, self._settings
        deadline, work = case.search_deadline(), case.budget.work_limit
        # The model as it stands may not run, and so says little of how long a replay takes.
        deadline = deadline and deadline - self.trial.replay.seconds
        share = work and max(1, work // settings.workers)
        tasks = [
            SizingTask(
                case.problem, case.document(), self.choices, (settings.seed, n), deadline, share
            )
            for n in range(settings.workers)
        ]
        with ExitStack() as stack:
            team, due = Team(tasks, stack), 0.0
            self.endings = team.endings
            while not team.finished and (deadline is None or time.monotonic() < deadline):
                self._waiting += team.finds()
                if (now := time.monotonic()) >= due and self._replay_the_best():
                    due = time.monotonic() + _REST * (time.monotonic() - now)
                settings.progress(
                    case.budget.elapsed, self.history[-1][1] if self.history else None
                )
            self._waiting += team.finds()
            case.warnings += team.failures

    def replay_the_last(self) -> None:
        """Replay what is waiting, the best first, until nothing better is left or time is up."""
        while self._replay_the_best():
            pass

    def _replay_the_best(self) -> bool:
        """Replay the best design that waits and could be an improvement. Say if there was one."""
        case = self._case
        self.least = min(
            [self.least, *(find.cost for find in self._waiting if not find.infeasibility)]
        )
        if self.trial.verdict.accepted:
            self._waiting = [
                f for f in self._waiting if not f.infeasibility and _before(f, self.best)
            ]
        if not self._waiting:
            return False
        self._waiting.sort(key=lambda find: (find.rank, find.design.tolist()))
        find = self._waiting[0]
        try:
            trial = self._replay(find, case.budget.replay_deadline(case.problem))
        except EngineError as error:
            case.warnings.append(f"A design was left out, as its replay did not end. {error}")
            self._waiting.clear()
            return False
        self._waiting = [] if find.infeasibility else self._waiting[1:]
        closer = distance(trial.verdict, trial.problem) < distance(
            self.trial.verdict, trial.problem
        )
        if trial.verdict.accepted or closer:
            self.best, self.trial = find, trial
            self._note_progress()
        return True

    def _replay(self, find: SizedDesign, deadline: float | None = None) -> DesignReplay:
        case = self._case
        task = SizingTask(case.problem, case.document(), self.choices, (0, 0), None, None)
        return case.replay_design(task.file_of(find.design), deadline)

    def _settle_limits(self) -> None:
        """Let the model balance, and judge the largest pipes by the limits that will hold."""
        case = self._case
        if any(found.kind in (HALTED, UNBALANCED) for found in self.trial.verdict.violations):
            case.baseline = case.balanced(case.baseline)
            if case.solver_option:
                self.trial = self._replay(self.best)
        _ease_defaults(case, self.trial.replay, self.trial.problem.network)
        problem = replace(case.problem, network=self.trial.problem.network)
        self.trial = DesignReplay(self.trial.replay.under(problem), problem)

    def _note_progress(self) -> None:
        if self.trial.verdict.accepted:
            self.history.append((self._case.budget.elapsed, self.best.cost))


def _ease_defaults(case: DesignCase, largest: Replay, built: Network) -> None:
    """Ease the default pressure to today's where the largest pipes miss it too.

    If they still miss it then, ease it wherever today's do, so that those are a design to beat.
    """
    stated, today = case.problem, case.baseline.verdict.trace.lowest_pressure.values
    case.settle_limits()
    case.set_limits(replace(case.problem, min_pressure=stated.min_pressure), ())
    # Suction that wider pipes would cure is no limit to design for.
    floors = np.minimum(largest.verdict.trace.lowest_pressure.values - _SAME_PRESSURE, 0.0)
    fit = {j.id for j, kept in zip(built.junctions, today >= floors, strict=True) if kept}

    def missed() -> set[str | None]:
        verdict = largest.under(replace(case.problem, network=built)).verdict
        return {
            v.element
            for v in relax_defaults.missed_defaults(
                case.problem, verdict, [relax_defaults.PRESSURE]
            )
        }

    case.ease_default_pressures(sorted(fit & missed()))
    if missed():
        case.ease_default_pressures(sorted(fit))


def _before(one: SizedDesign, other: SizedDesign) -> bool:
    """Order by cost, and equal costs by their sizes, so that which came first does not matter."""
    return (one.cost, one.design.tolist()) < (other.cost, other.design.tolist())
