"""Seeking the cheapest schedule, from the baseline to the outcome."""

import logging
import time
from contextlib import suppress
from copy import copy
from dataclasses import replace

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.infeasibility import prove_impossible, without_tank_defaults
from hydro_opt.analysis.outcome import Outcome, Safety
from hydro_opt.analysis.reference_schedules import always_open
from hydro_opt.analysis.saving import saving
from hydro_opt.analysis.solver_report import SolverReport
from hydro_opt.driver.case import Case
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.replayer import Replay, demand_band
from hydro_opt.problem.problem import Problem
from hydro_opt.scheduling.loop import ScheduleSearch, SearchSettings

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
    if not search.driver.has_replayed:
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
