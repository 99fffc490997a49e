"""A scheduling method under the driver: its task, its starting schedules and its predictions."""

from contextlib import closing
from dataclasses import dataclass, replace

from hydro_opt.analysis.reference_schedules import schedule_in
from hydro_opt.analysis.solver_report import Prediction
from hydro_opt.driver.budget import Progress
from hydro_opt.driver.case import Case
from hydro_opt.driver.loop import Driver, PolicySpace, Proposal, ProposalStream
from hydro_opt.files.inp import patch_for_search
from hydro_opt.files.inp.multiplier import with_demand_multiplier
from hydro_opt.problem.policies.policy import ControlPolicy
from hydro_opt.problem.policies.schedule import Schedule, gaps_between
from hydro_opt.problem.problem import Problem
from hydro_opt.scheduling.method import Candidate, SchedulingTask
from hydro_opt.scheduling.registry import Choice
from hydro_opt.scheduling.relay import too_late
from hydro_opt.workers.deadline import Deadline

# With nothing accepted by these shares of the time, missed final levels are eased, and then all.
_EASE_AT = (0.4, 0.65)
_EASE_A_SLOW_METHOD_AT = (0.8, 0.9)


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


class ScheduleSearch:
    """One method on one case. Its `driver` has the best schedule so far."""

    def __init__(self, case: Case, settings: SearchSettings) -> None:
        self.case, self.settings, self.space = case, settings, PolicySpace(case)
        self.driver = Driver(case, self.space, settings.progress)
        self.predictions: dict[ControlPolicy | None, Prediction] = {}
        self._warm_start: Schedule | None = None

    @property
    def baseline_schedule(self) -> Schedule | None:
        """What the decisions' links do today, if that run reaches its end."""
        return schedule_in(self.case.baseline.verdict.trace, self.case.problem)

    def run(self, deadline: float | None, work_limit: int | None, may_ease: bool) -> None:
        """Search until the method ends."""
        ease_at = _EASE_A_SLOW_METHOD_AT if self.settings.choice.slow else _EASE_AT
        self.driver.run(
            self._proposals, deadline, work_limit, ease_at=ease_at if may_ease else None
        )

    def start_from(self, given: Schedule) -> None:
        """Replay a user's schedule, fitted to the decisions, and have the method begin with it."""
        self._warm_start = _fitted(given, self.baseline_schedule, self.case.problem)
        self.driver.offer(self._warm_start)

    def _proposals(
        self, deadline: float | None, work_limit: int | None
    ) -> ProposalStream[ControlPolicy | None]:
        """Pass on what the method yields, and note what it predicts of each schedule."""
        choice, problem = self.settings.choice, self.case.problem
        if Deadline(deadline).over:
            if choice.slow:
                self.case.warn(too_late(choice.name))
            return
        answer = None
        with closing(choice.method(self._task(deadline, work_limit))) as method:
            while True:
                try:
                    found = method.send(answer)
                except StopIteration:
                    return
                if not isinstance(found, Candidate):
                    answer = yield found
                    continue
                if found.prediction and not problem.band:
                    replayed = problem.with_bypasses(found.schedule)
                    self.predictions.setdefault(replayed, found.prediction)
                answer = yield Proposal[ControlPolicy | None](found.schedule, found.listener)

    def _task(self, deadline: float | None, work_limit: int | None) -> SchedulingTask:
        case, links = self.case, tuple(decision.link for decision in self.case.problem.decisions)
        starts = [
            Schedule(links, tuple(run for run in start.runs if run.link in links))
            for start in self.driver.starts
            if isinstance(start, Schedule)
        ]
        starts += filter(None, (self._warm_start, self.baseline_schedule))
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


def _fitted(given: Schedule, baseline: Schedule | None, problem: Problem) -> Schedule:
    """Return a schedule of just the decisions, closed wherever one is unavailable.

    A link that the given one leaves out does what it does today.
    """
    runs = []
    for decision in problem.decisions:
        source = given if decision.link in given.links or baseline is None else baseline
        runs += [
            replace(run, start=max(run.start, start), end=min(run.end, end))
            for run in source.runs_of(decision.link)
            for start, end in gaps_between(decision.unavailable, problem.duration)
            if max(run.start, start) < min(run.end, end)
        ]
    return Schedule(tuple(decision.link for decision in problem.decisions), tuple(runs))
