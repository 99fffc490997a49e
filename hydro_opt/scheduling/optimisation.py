"""Seeking the cheapest schedule under the driver, from the baseline to the outcome."""

import logging
import time
from contextlib import closing, suppress
from copy import copy
from dataclasses import dataclass, replace

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.infeasibility import prove_impossible, without_tank_defaults
from hydro_opt.analysis.outcome import Outcome, Prediction, Safety, SolverReport
from hydro_opt.analysis.reference_schedules import always_open, schedule_in
from hydro_opt.analysis.saving import saving
from hydro_opt.driver.budget import Progress
from hydro_opt.driver.case import Case
from hydro_opt.driver.loop import Driver, PolicySpace, Proposal, ProposalStream
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.replayer import Replay, demand_band
from hydro_opt.files.inp import patch_for_search
from hydro_opt.files.inp.options import with_demand_multiplier
from hydro_opt.problem.policies.policy import ControlPolicy
from hydro_opt.problem.policies.schedule import Schedule, gaps_between
from hydro_opt.problem.problem import Problem
from hydro_opt.scheduling.method import Candidate, SchedulingTask
from hydro_opt.scheduling.method_context import too_late
from hydro_opt.scheduling.registry import Choice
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
                answer = yield Proposal[ControlPolicy | None](
                    found.schedule, found.listener, found.is_start
                )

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


logger = logging.getLogger(__name__)

# Where no schedule can exist, the closest is sought for these seconds or this share of the work.
_SHORT_SEARCH = 5.0
_SHORT_WORK = 0.1
# The share of the time that goes to the search without the band. It needs a third of the solves.
_PLAIN_SHARE = 0.35
_SAME_COST = 1e-7
# A cost this share under a model's bound shows that the bound is of no use.
_UNDER_THE_BOUND = 1e-3


def optimise(case: Case, settings: SearchSettings) -> Outcome:
    """Return the cheapest accepted schedule, or else the closest. Ctrl-C ends the search early."""
    case.baseline = case.balanced(case.baseline)
    case.settle_limits()
    search, safety = ScheduleSearch(case, settings), None
    driver = search.driver
    proofs: list[str] = []
    remarks: list[str] = []  # warnings that are true of the chosen schedule alone
    with driver.interruptible():
        if not case.baseline.verdict.accepted:
            easings = relax_defaults.all_remaining(case.problem, case.baseline.verdict, None)
            loosest = without_tank_defaults(relax_defaults.eased(case.problem, easings))
            proofs = _proofs(loosest)
        _search(search, impossible=bool(proofs))
        remarks += _fall_back_on_baseline(search)
    driver.restore_limits()
    chosen = driver.best or driver.closest or search.space.baseline()
    if _prices_band(search) and driver.best and not driver.interrupted:
        with driver.interruptible():
            safety = _safety_of(case, chosen.replay, settings)
    outcome = driver.conclude(
        chosen,
        command="schedule",
        method=settings.choice.name,
        seed=settings.seed,
        workers=settings.workers,
        proofs=proofs,
    )
    report = _final_report(search, remarks)
    return replace(
        outcome,
        warnings=(*outcome.warnings, *remarks),
        statement=report,
        safety=safety,
        prediction=search.predictions.get(chosen.candidate),
    )


def _prices_band(search: ScheduleSearch) -> bool:
    return search.settings.prices_band and bool(search.case.problem.band)


def _proofs(problem: Problem) -> list[str]:
    """Prove that no schedule exists, if only at the top of the demand band."""
    proofs = [proof.message for proof in prove_impossible(problem)]
    if proofs or not problem.band:
        return proofs
    top = max(problem.band, key=lambda level: level.factor)
    return [f"{top.condition}: {p.message}" for p in prove_impossible(problem.at_highest_demand)]


def _final_report(search: ScheduleSearch, remarks: list[str]) -> SolverReport:
    """Return what the method reported. No bound stands above the cost that it is shown beside."""
    report, best = search.driver.report, search.driver.best
    if search.case.problem.band:  # its model has another demand than the cost has
        model = report.model and f"{report.model}, at the top of the demand band"
        return replace(report, lower_bound=None, model=model)
    if report.lower_bound is None or best is None:
        return replace(report, lower_bound=None)
    cost = best.verdict.bill.cost
    if report.lower_bound - cost > _UNDER_THE_BOUND * abs(cost):
        remarks.append(
            f"In EPANET the schedule costs less than the {report.lower_bound:.2f} that is "
            f"proven of {report.model}. The two differ, so no bound is given."
        )
        return replace(report, lower_bound=None)
    return replace(report, lower_bound=min(report.lower_bound, cost))


def _search(search: ScheduleSearch, impossible: bool) -> None:
    case = search.case
    deadline = case.budget.search_deadline(case.problem, case.baseline)
    work = case.budget.work_limit
    if impossible:
        _offer_all_open(search)
        deadline = deadline and min(deadline, time.monotonic() + _SHORT_SEARCH)
        work = work and max(1, round(_SHORT_WORK * work))
    elif not case.baseline.verdict.accepted:
        _ease_what_is_out_of_reach(search)
    if case.given:
        search.start_from(case.given)
    if not _prices_band(search) or impossible or deadline is None:
        search.run(deadline, work, may_ease=not impossible)
        return
    # Part of the time is kept to find what the band costs, unless there is no schedule by then.
    search.run(deadline - _PLAIN_SHARE * (deadline - time.monotonic()), work, may_ease=False)
    if search.driver.best is None:
        search.run(deadline, work, may_ease=True)


def _ease_what_is_out_of_reach(search: ScheduleSearch) -> None:
    case = search.case
    tanks = {tank for proof in prove_impossible(case.problem) for tank in proof.tanks}
    if not tanks:
        return
    if case.baseline.verdict.fault:
        _offer_all_open(search)
    closest = search.driver.closest.verdict if search.driver.closest else None
    why = "the pumps cannot refill its zone"
    case.ease(relax_defaults.final_levels(case.problem, case.baseline.verdict, closest, tanks, why))
    search.driver.judge_again()


def _offer_all_open(search: ScheduleSearch) -> None:
    problem = search.case.problem
    search.driver.offer(always_open(problem, problem.scheduled_links))


def _fall_back_on_baseline(search: ScheduleSearch) -> list[str]:
    """Where the method found nothing better than today's operation, write that as timers.

    Return what the user is to be told of it.
    """
    case, driver, schedule = search.case, search.driver, search.baseline_schedule
    if driver.best is None:
        if driver.closest is None and schedule is not None:
            driver.offer(schedule)
        return []
    if driver.best.candidate is not None:
        return []
    kept = "Nothing cheaper than today's operation was found, so"
    if not driver.searched:
        kept = "As the search has no result,"
    cost = driver.best.verdict.bill.cost
    with suppress(EngineError):
        timers = search.space.replay(schedule, case.budget.replay_deadline(case.problem))
        if timers.verdict.accepted and timers.verdict.bill.cost <= cost + _SAME_COST * abs(cost):
            driver.best = timers
            return [f"{kept} the schedule is today's runs, written as timers."]
    return [f"{kept} the model keeps its own controls."]


def _safety_of(case: Case, safe: Replay, settings: SearchSettings) -> Safety | None:
    """Compare a schedule that holds under the band with the cheapest found that need not."""
    logger.info("Searching again without the demand band, to find what it costs.")
    deadline = case.budget.search_deadline(case.problem, case.baseline)
    plain = copy(case)
    plain.warnings = []  # they would be of a schedule that the user does not get
    plain.set_limits(case.problem.without_band, case.eased)
    cost, progress, work = safe.verdict.bill.cost, settings.progress, case.budget.work_limit
    settings = replace(settings, progress=progress and (lambda seconds, _: progress(seconds, cost)))
    search = ScheduleSearch(plain, settings)
    search.driver.best = search.space.replayed(safe.under(plain.problem))
    search.run(deadline, work and max(1, round(_PLAIN_SHARE * work)), may_ease=False)
    if not search.driver.searched:
        case.warn(
            "The search without the demand band proposed nothing in its time, so what the band "
            "costs is not known."
        )
        return None
    cheapest = search.driver.best.verdict
    difference = saving(plain.problem, cheapest, safe.own)
    return Safety(
        band=demand_band(case.problem),
        plain_cost=cheapest.bill.cost,
        extra_cost=0.0 - difference.amount,
        extra_share=difference.share and -difference.share,
        stored_water=difference.stored_water,
        net_extra_cost=0.0 - difference.net_amount,
    )
