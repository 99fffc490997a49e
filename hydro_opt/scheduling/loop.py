"""The loop: a method proposes, EPANET replays, and the violations go back to the method."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.explanation import distance
from hydro_opt.analysis.outcome import LimitRelaxation
from hydro_opt.analysis.solver_report import Prediction, SolverReport
from hydro_opt.driver.budget import Progress
from hydro_opt.driver.case import Case
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.replayer import Replay
from hydro_opt.evaluation.verdict import HALTED, Verdict, Violation
from hydro_opt.files.inp import patch_for_search
from hydro_opt.files.inp.multiplier import with_demand_multiplier
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.scheduling.method import Candidate, SchedulingTask
from hydro_opt.scheduling.registry import Choice
from hydro_opt.scheduling.relay import too_late
from hydro_opt.scheduling.warm_start import fitted

# With nothing accepted by these shares of the time, missed final levels are eased, and then all.
_EASE_AT = (0.4, 0.65)
_EASE_A_SLOW_METHOD_AT = (0.8, 0.9)
# Each waits up to this share more, while the closest schedule is younger than it.
_CLOSING_IN = 0.2
# A method cannot say how much work it has spent, so each further start gets this share anew.
_WORK_FOR_A_RESTART = 0.3
_RESTARTS_AFTER_A_CRASH = 2


@dataclass(frozen=True)
class SearchSettings:
    """How to search. `progress` is called with the seconds spent and the best accepted cost.

    If it `prices_band`, a second search finds what a demand band costs.
    """

    choice: Choice
    seed: int
    workers: int
    progress: Progress | None = None
    prices_band: bool = True


class Search:
    """The cheapest accepted replay so far, or else the closest, is always at hand."""

    def __init__(self, case: Case, settings: SearchSettings) -> None:
        self.case, self.settings = case, settings
        self.best: Replay | None = None
        self.closest: Replay | None = None
        self.history: list[tuple[float, float]] = []
        self.statement = SolverReport()
        self.remarks: list[str] = []  # warnings that are true of the best schedule alone
        self.predictions: dict[Schedule | None, Prediction] = {}
        self._warm_start: Schedule | None = None
        self._came_closer = 0.0
        self._outdated: list[str] = []
        self._closest_under_earlier_limits: list[Replay] = []
        self._answers: dict[Schedule, tuple[Violation, ...]] = {}
        self._stages: list[tuple[float, Callable[[], list[LimitRelaxation]]]] = []

    @property
    def has_replayed(self) -> bool:
        """Whether any schedule has been offered under the present limits."""
        return bool(self._answers)

    def run(self, deadline: float | None, work_limit: int | None, may_ease: bool) -> None:
        """Search until the method ends, restarting it if limits are eased or a worker crashes."""
        if may_ease:
            first, second = _EASE_A_SLOW_METHOD_AT if self.settings.choice.slow else _EASE_AT
            self._stages = [(first, self._missed_final_levels), (second, self._all_remaining)]
        self._keep_baseline()
        crashes, work = 0, work_limit
        while True:
            try:
                if deadline is None or time.monotonic() < deadline:
                    self._converse(self._task(deadline, work))
                elif self.settings.choice.slow:
                    self.case.warnings.append(too_late(self.settings.choice.name))
            except EngineError as error:
                crashes += 1
                again = crashes <= _RESTARTS_AFTER_A_CRASH
                what = "went on in fresh processes" if again else "ended there"
                self.case.warnings.append(f"{error} The search {what}, with its best result kept.")
            else:
                again = False
            if not again and not self._ease():
                break
            work = work_limit and max(1, round(_WORK_FOR_A_RESTART * work_limit))
        if may_ease:
            # The closest schedule may have become sound only after the last stage.
            self._stages = [(0.0, self._all_remaining)]
            self._ease()

    def offer(
        self,
        schedule: Schedule,
        deadline: float | None,
        listener: Callable[[Verdict], None] | None = None,
    ) -> tuple[Violation, ...]:
        """Replay a schedule, keep it if it is the best or closest, and return what it misses."""
        if listener or schedule not in self._answers:
            try:
                replay = self.case.replay(schedule, deadline)
            except EngineError as error:
                late = deadline is not None and time.monotonic() >= deadline
                cause = "The time limit came first." if late else str(error)
                message = f"A proposed schedule could not be replayed, and was dropped. {cause}"
                self.case.warnings.append(message)
                return (Violation(HALTED, None, 0, self.case.problem.duration, message),)
            self._keep(replay)
            if listener:
                listener(replay.verdict)
            self._answers[schedule] = replay.verdict.violations
        return self._answers[schedule]

    def start_from(self, given: Schedule) -> None:
        """Replay a user's schedule, fitted to the decisions, and have the method begin with it."""
        case = self.case
        self._warm_start = fitted(given, case.todays_schedule(), case.problem)
        self.offer(self._warm_start, case.budget.replay_deadline(case.problem))

    def judge_again(self) -> None:
        """Take up the case's new limits."""
        if self.closest:
            self._closest_under_earlier_limits.append(self.closest)
        self._outdated += self.statement.warnings
        self.closest, self.statement, self._answers = None, SolverReport(), {}
        self._keep_baseline()
        for replay in self._closest_under_earlier_limits:
            self._keep(replay.under(self.case.problem))

    def _task(self, deadline: float | None, work_limit: int | None) -> SchedulingTask:
        case, links = self.case, tuple(decision.link for decision in self.case.problem.decisions)
        starts = [
            Schedule(links, tuple(run for run in replay.schedule.runs if run.link in links))
            for replay in (self.best, self.closest, *self._closest_under_earlier_limits[-1:])
            if replay and replay.schedule
        ]
        starts += filter(None, (self._warm_start, case.todays_schedule()))
        problem = case.problem.at_highest_demand.with_one_energy_price
        inp = patch_for_search(case.model, case.problem)
        if problem.band:
            inp = with_demand_multiplier(inp, problem.network.options.demand_multiplier)
        return SchedulingTask(
            problem=problem,
            inp=inp,
            starts=tuple(dict.fromkeys(starts)),
            seed=self.settings.seed,
            workers=self.settings.workers,
            deadline=deadline,
            work_limit=work_limit,
            options=self.settings.choice.options,
            solver=self.settings.choice.solver,
        )

    def _converse(self, task: SchedulingTask) -> None:
        """Answer the method until it ends, overstays, or limits are due to be eased."""
        last_call = self.case.budget.replay_deadline(task.problem)
        answer = None
        with closing(self.settings.choice.method(task)) as proposals:
            while True:
                self._tell()
                try:
                    proposal = proposals.send(answer)
                except StopIteration:
                    return
                answer = self._answer(proposal, last_call) if proposal else None
                if last_call is not None and time.monotonic() >= last_call:
                    return
                due = (plan for share, plan in self._stages if self._due(share))
                if self.best is None and any(plan() for plan in due):
                    return

    def _due(self, share: float) -> bool:
        """Whether a stage's time has come. A search that is still closing in gets a little more."""
        budget = self.case.budget
        closing_in = budget.elapsed - self._came_closer < _CLOSING_IN * (budget.time_limit or 0.0)
        return budget.spent(share + _CLOSING_IN * closing_in)

    def _answer(
        self, proposal: Candidate | SolverReport, deadline: float | None
    ) -> tuple[Violation, ...] | None:
        if isinstance(proposal, Candidate):
            if proposal.prediction and not self.case.problem.band:
                replayed = self.case.problem.with_bypasses(proposal.schedule)
                self.predictions.setdefault(replayed, proposal.prediction)
            violations = self.offer(proposal.schedule, deadline, proposal.listener)
            while self._outdated and not violations:  # said of limits that have since been eased
                self.case.warnings.remove(self._outdated.pop())
            return violations
        self.statement = self.statement.then(proposal)
        self.case.warnings += proposal.warnings
        return None

    def _keep_baseline(self) -> None:
        if self.case.baseline.verdict.accepted:
            self._keep(self.case.baseline)

    def _keep(self, replay: Replay) -> None:
        verdict, problem = replay.verdict, self.case.problem
        if not verdict.accepted:
            closest = self.closest
            if closest is None or distance(verdict, problem) < distance(closest.verdict, problem):
                self.closest, self._came_closer = replay, self.case.budget.elapsed
            elif distance(verdict, problem) == distance(closest.verdict, problem):
                # A tank that starts too low is missed alike by all, and the user may run this one.
                self.closest = min(closest, replay, key=lambda each: each.verdict.bill.cost)
        elif self.best is None or verdict.bill.cost < self.best.verdict.bill.cost:
            self.best = replay
            self.history.append((self.case.budget.elapsed, verdict.bill.cost))
            self._tell()

    def _tell(self) -> None:
        if self.settings.progress is not None:
            cost = self.best.verdict.bill.cost if self.best else None
            self.settings.progress(self.case.budget.elapsed, cost)

    def _ease(self) -> bool:
        """Apply the next stage that eases anything, unless a schedule has been accepted."""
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
        tanks = [
            v.element or ""
            for v in relax_defaults.missed_defaults(problem, closest, [relax_defaults.FINAL])
        ]
        why = "no schedule was found that refills it"
        return relax_defaults.final_levels(problem, self.case.baseline.verdict, closest, tanks, why)

    def _all_remaining(self) -> list[LimitRelaxation]:
        closest = self.closest.verdict if self.closest else None
        return relax_defaults.all_remaining(self.case.problem, self.case.baseline.verdict, closest)
