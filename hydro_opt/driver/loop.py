"""The loop of every search: a method proposes, EPANET replays, and the best is kept.

The driver knows nothing of what is proposed. A `SearchSpace` says how a candidate is replayed and
what it is worth, and a method is any generator of proposals.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, Self, TypeVar

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.design import Design
from hydro_opt.analysis.explanation import distance, study_lines
from hydro_opt.analysis.outcome import (
    Command,
    LimitRelaxation,
    Outcome,
    SideReplay,
    SolverReport,
    Status,
)
from hydro_opt.driver.budget import Progress
from hydro_opt.driver.case import Case, in_brief
from hydro_opt.driver.conclusion import conclude, side_replays, skipped
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.evaluation.replayer import Replay
from hydro_opt.problem.constraints.hydraulics import HALTED
from hydro_opt.problem.messages import RoutineNote
from hydro_opt.problem.policies.policy import ControlPolicy
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Violation
from hydro_opt.workers.deadline import Deadline
from hydro_opt.workers.interrupts import Stoppable, stop_if_requested
from hydro_opt.workers.temporary_folder import lacks_room, temporary_folder_error

logger = logging.getLogger(__name__)

# A candidate. It must be hashable.
C = TypeVar("C")

# A stage of easing waits up to this share of the time more, while the closest is younger than that.
_CLOSING_IN = 0.2
# A method cannot say how much work it has spent, so each further start gets this share anew.
_WORK_FOR_A_RESTART = 0.3
RESTARTS_AFTER_A_CRASH = 2
_NOT_REPLAYED = "Skipped, as the run was interrupted."


@dataclass(frozen=True)
class Proposal(Generic[C]):
    """A candidate to replay. A `listener` is called with its whole verdict.

    One that `is_start` is what the method began from, before it had evaluated any of its own.
    """

    candidate: C
    listener: Callable[[Verdict], None] | None = None
    is_start: bool = False


# A method yields a proposal and is sent the violations that the replay found, none if it was
# accepted. To a report it is sent None. It yields None, several times a second, while it has
# nothing new, and the driver may then close it.
ProposalStream = Generator[Proposal[C] | SolverReport | None, tuple[Violation, ...] | None, None]


@dataclass(frozen=True)
class Replayed(Generic[C]):
    """A candidate and its replay. `problem` has the limits, on the network that its file holds."""

    candidate: C
    replay: Replay
    problem: Problem

    @property
    def verdict(self) -> Verdict:
        """What the replay found."""
        return self.replay.verdict

    def under(self, limits: Problem) -> Self:
        """Judge the same runs against other limits."""
        problem = replace(limits, network=self.problem.network)
        return replace(self, replay=self.replay.under(problem), problem=problem)


class SearchSpace(ABC, Generic[C]):
    """What the driver must know of one kind of candidate.

    `noun` names a candidate to the user, and `dropped` tells that one could not be replayed.
    """

    noun: ClassVar[str]
    dropped: ClassVar[str]

    @abstractmethod
    def replay(self, candidate: C, deadline: float | None = None) -> Replayed[C]:
        """Write a candidate's file and replay it, or raise `EngineError`."""

    @abstractmethod
    def objective(self, replayed: Replayed[C]) -> float:
        """Return the figure that is minimised, as the user is to see it."""

    def improves(self, new: Replayed[C], best: Replayed[C]) -> bool:
        """Whether one accepted candidate takes the place of another."""
        return self.objective(new) < self.objective(best)

    def baseline(self) -> Replayed[C] | None:
        """Return the model as it stands, if that could be the answer."""
        return None

    def adopt(self, chosen: Replayed[C]) -> None:
        """Make the case ready to conclude from a candidate."""


class PolicySpace(SearchSpace[ControlPolicy | None]):
    """Ways of operating the links, ranked by their bill. None is the model's own controls."""

    noun = "schedule"
    dropped = "A proposed schedule could not be replayed, and was dropped."

    def __init__(self, case: Case) -> None:
        self._case = case

    def replay(
        self, candidate: ControlPolicy | None, deadline: float | None = None
    ) -> Replayed[ControlPolicy | None]:
        """Write a policy into the model and replay it, or raise `EngineError`."""
        return self.replayed(self._case.replay(candidate, deadline))

    def objective(self, replayed: Replayed[ControlPolicy | None]) -> float:
        """Return the bill."""
        return replayed.verdict.bill.cost

    def baseline(self) -> Replayed[ControlPolicy | None]:
        """Return the model as it stands."""
        return self.replayed(self._case.baseline)

    def replayed(self, replay: Replay) -> Replayed[ControlPolicy | None]:
        """Take a replay that has been judged by the case's limits."""
        return Replayed(replay.policy, replay, self._case.problem)


class Driver(Generic[C]):
    """The `best` accepted candidate so far, or else the `closest`, is always at hand.

    `history` has the seconds and the objective of each improvement, and `report` what the method
    has said of its own model under the present limits. `searched` is whether the method has
    evaluated any candidate of its own. Until then, nothing is known of better ones.
    """

    def __init__(self, case: Case, space: SearchSpace[C], progress: Progress | None = None) -> None:
        self.case, self.space, self._progress = case, space, progress
        self.best: Replayed[C] | None = None
        self.closest: Replayed[C] | None = None
        self.history: list[tuple[float, float]] = []
        self.report = SolverReport()
        self.interrupted = False
        self.searched, self._has_run = False, False
        self._first_limits = case.problem, case.eased
        self._came_closer = 0.0
        self._outdated: list[str] = []
        self._closest_under_earlier_limits: list[Replayed[C]] = []
        self._answers: dict[C, tuple[Violation, ...]] = {}
        self._stages: list[tuple[float, Callable[[], list[LimitRelaxation]]]] = []

    @property
    def starts(self) -> list[C]:
        """The candidates from which a method should start, the most promising first."""
        known = (self.best, self.closest, *self._closest_under_earlier_limits[-1:])
        return [replayed.candidate for replayed in known if replayed]

    def interruptible(self) -> Stoppable:
        """Let Ctrl-C end a block, and note that it did. After the block it ends nothing."""
        return Stoppable(self._note_interruption)

    def run(
        self,
        start: Callable[[float | None, int | None], ProposalStream[C]],
        deadline: float | None,
        work_limit: int | None,
        *,
        ease_at: tuple[float, float] | None = None,
        restarts: int = RESTARTS_AFTER_A_CRASH,
    ) -> None:
        """Search until the method ends, restarting it if limits are eased or a worker crashes.

        `start` starts the method with a deadline and a work limit. With nothing accepted by the
        two shares of the time in `ease_at`, missed final levels are eased, and then all defaults.
        """
        plans = self._missed_final_levels, self._all_remaining
        self._stages = list(zip(ease_at, plans, strict=True)) if ease_at else []
        self._keep_baseline()
        crashes, work, self._has_run = 0, work_limit, True
        while True:
            left = Deadline(deadline).seconds_left
            limit = f"a work limit of {work}" if left is None else f"{left:.1f} s"
            logger.info("The method starts, with %s.", limit)
            try:
                self.follow(start(deadline, work))
            except (EngineError, OSError, MemoryError) as error:
                if not isinstance(error, EngineError) and self.best is None:
                    raise
                stop_if_requested()  # a service manager signals our workers too
                crashes += 1
                again = crashes <= restarts
                what = "went on in fresh processes" if again else "ended there"
                self.case.warn(f"{_cause(error)} The search {what}, with its best result kept.")
            else:
                again = False
            if not again and not self._ease():
                break
            work = work_limit and max(1, round(_WORK_FOR_A_RESTART * work_limit))
        if ease_at:
            # The closest candidate may have begun to run to its end only after the last stage.
            self._stages = [(0.0, self._all_remaining)]
            self._ease()

    def follow(self, proposals: ProposalStream[C]) -> None:
        """Answer a method until it ends, overstays, or limits are due to be eased."""
        last_call = Deadline(self.case.budget.replay_deadline(self.case.problem))
        answer = None
        with closing(proposals):
            while True:
                self._tell()
                try:
                    proposal = proposals.send(answer)
                except StopIteration:
                    logger.debug("The method has ended.")
                    return
                answer = self._answer(proposal) if proposal else None
                if last_call.over:
                    logger.info("The method is closed, as the time limit has come.")
                    return
                due = (plan for share, plan in self._stages if self._due(share))
                if self.best is None and any(plan() for plan in due):
                    logger.info("The method is closed, as nothing is accepted yet.")
                    return

    def offer(
        self, candidate: C, listener: Callable[[Verdict], None] | None = None
    ) -> tuple[Violation, ...]:
        """Replay a candidate, keep it if it is the best or closest, and return what it misses."""
        if not listener and candidate in self._answers:
            logger.debug("A %s was proposed again, and is not replayed.", self.space.noun)
            return self._answers[candidate]
        deadline = self.case.budget.replay_deadline(self.case.problem)
        try:
            replayed = self.space.replay(candidate, deadline)
        except EngineError as error:
            cause = "The time limit came first." if Deadline(deadline).over else str(error)
            self.case.warn(message := f"{self.space.dropped} {cause}")
            return (Violation(HALTED.kind, None, 0, self.case.problem.duration, message),)
        logger.info(
            "Replayed a %s in %.2f s: objective %.8g, %s.",
            self.space.noun,
            replayed.replay.seconds,
            self.space.objective(replayed),
            in_brief(replayed.verdict),
        )
        for violation in replayed.verdict.violations:
            logger.debug("%s", violation.message)
        self.keep(replayed)
        if listener:
            listener(replayed.verdict)
        self._answers[candidate] = replayed.verdict.violations
        return self._answers[candidate]

    def keep(self, new: Replayed[C]) -> None:
        """Keep a replayed candidate if it is the best or the closest so far."""
        elapsed, closest = self.case.budget.elapsed, self.closest
        if new.verdict.accepted:
            if self.best is None or self.space.improves(new, self.best):
                self.best = new
                self.history.append((elapsed, self.space.objective(new)))
                logger.debug("After %.1f s the best objective is %.8g.", *self.history[-1])
                self._tell()
        elif closest is None or self._distance(new) < self._distance(closest):
            self.closest, self._came_closer = new, elapsed
            logger.debug("After %.1f s a %s comes closer.", elapsed, self.space.noun)
        elif self._distance(new) == self._distance(closest):
            # A tank that starts too low is missed alike by all, and the user may run this one.
            self.closest = min(closest, new, key=self.space.objective)

    def judge_again(self) -> None:
        """Take up the case's new limits."""
        if self.closest:
            self._closest_under_earlier_limits.append(self.closest)
        self._outdated += self.report.warnings
        self.closest, self.report, self._answers = None, SolverReport(), {}
        self._keep_baseline()
        for replayed in self._closest_under_earlier_limits:
            self.keep(replayed.under(self.case.problem))

    def restore_limits(self) -> None:
        """Take back all that was eased during the search, but for what the best candidate needs."""
        case, (problem, eased) = self.case, self._first_limits
        at_first = set(eased)
        later = [each for each in case.eased if each not in at_first]
        if later:
            case.set_limits(problem, eased)
        if self.best is None:
            self.judge_again()
            return
        if not later:
            return
        verdict = self.best.under(problem).verdict
        missed = {(violation.kind, violation.element) for violation in verdict.violations}
        case.ease([each for each in later if (each.key, each.element) in missed])
        if missed:
            advice = (
                f"For validate to accept this {self.space.noun} with the defaults that were eased "
                "during the search, give the study these lines: "
                f"{' '.join(study_lines(verdict, problem))}"
            )
            case.warn(RoutineNote(advice))
        self.best = self.best.under(case.problem)

    def conclude(
        self,
        chosen: Replayed[C],
        *,
        command: Command,
        method: str,
        seed: int,
        workers: int,
        proofs: Sequence[str] = (),
        design: Design | None = None,
    ) -> Outcome:
        """Run the side replays and return the outcome. Only `proofs` make it "impossible"."""
        case, replay = self.case, chosen.replay
        self.space.adopt(chosen)
        if self._has_run and not self.searched and not proofs:
            case.warn(
                f"The search evaluated no {self.space.noun} of its own, so it is not known whether "
                "a better one exists. Unless another warning gives the cause, allow more time."
            )
        if self.interrupted:
            case.warn("The search was interrupted, so this is only its best so far.")
            sides = skipped(case, replay, _NOT_REPLAYED)
        else:
            sides = stoppable_side_replays(case, replay, workers, Stoppable())
        failure: Status = "impossible" if proofs else "none found in time"
        status: Status = "accepted" if replay.verdict.accepted else failure
        outcome = conclude(
            case,
            replay,
            sides,
            command=command,
            status=status,
            method=method,
            proofs=proofs,
            design=design,
        )
        history = tuple(self.history)
        return replace(outcome, history=history, seed=seed, interrupted=self.interrupted)

    def _answer(self, proposal: Proposal[C] | SolverReport) -> tuple[Violation, ...] | None:
        if isinstance(proposal, SolverReport):
            logger.debug("The method reports %s.", proposal)
            self.report = self.report.then(proposal)
            for warning in proposal.warnings:
                self.case.warn(warning)
            return None
        violations = self.offer(proposal.candidate, proposal.listener)
        self.searched |= proposal.candidate in self._answers and not proposal.is_start
        while self._outdated and not violations:  # said of limits that have since been eased
            self.case.warnings.remove(self._outdated.pop())
        return violations

    def _distance(self, replayed: Replayed[C]) -> tuple[bool, float]:
        return distance(replayed.verdict, self.case.problem)

    def _keep_baseline(self) -> None:
        if (baseline := self.space.baseline()) and baseline.verdict.accepted:
            self.keep(baseline)

    def _note_interruption(self) -> None:
        logger.info("The search was interrupted.")
        self.interrupted = True

    def _tell(self) -> None:
        if self.interrupted:
            return
        stop_if_requested()
        if self._progress is not None:
            self._progress(self.case.budget.elapsed, self.history[-1][1] if self.history else None)

    def _due(self, share: float) -> bool:
        """Whether a stage's time has come. A search that is still closing in gets a little more."""
        budget = self.case.budget
        closing_in = budget.elapsed - self._came_closer < _CLOSING_IN * (budget.time_limit or 0.0)
        return budget.spent(share + _CLOSING_IN * closing_in)

    def _ease(self) -> bool:
        """Apply the next stage that eases anything, unless a candidate has been accepted."""
        while self.best is None and self._stages:
            if easings := self._stages.pop(0)[1]():
                self.case.ease(easings)
                self.judge_again()
                return True
        return False

    def _missed_final_levels(self) -> list[LimitRelaxation]:
        if self.closest is None:
            return []
        problem, closest = self.case.problem, self.closest.verdict
        missed = relax_defaults.missed_defaults(problem, closest, [relax_defaults.FINAL])
        tanks = [violation.element or "" for violation in missed]
        why = f"no {self.space.noun} was found that refills it"
        return relax_defaults.final_levels(problem, self.case.baseline.verdict, closest, tanks, why)

    def _all_remaining(self) -> list[LimitRelaxation]:
        closest = self.closest.verdict if self.closest else None
        return relax_defaults.all_remaining(self.case.problem, self.case.baseline.verdict, closest)


def stoppable_side_replays(
    case: Case, replay: Replay, workers: int, block: Stoppable
) -> tuple[SideReplay, ...]:
    """Run the side replays. Neither Ctrl-C nor a failure of the machine costs the verdict."""
    sides = skipped(case, replay, _NOT_REPLAYED)
    with block:
        stop_if_requested()
        try:
            sides = side_replays(case, replay, workers)
        except (EngineError, OSError) as error:
            sides = skipped(case, replay, f"Skipped. {_cause(error)}")
    return sides


def _cause(error: Exception) -> str:
    """Say in a sentence why the machine, and not the method, has failed."""
    if isinstance(error, MemoryError):
        return "The memory ran out."
    if isinstance(error, OSError) and lacks_room(error):
        return str(temporary_folder_error(error))
    return str(error) if isinstance(error, EngineError) else f"The system reported: {error}."
