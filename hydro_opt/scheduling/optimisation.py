"""Seeking the cheapest schedule, from the baseline to the outcome."""

import time
from contextlib import suppress
from dataclasses import replace

from hydro_opt.analysis import relax_defaults
from hydro_opt.analysis.infeasibility import prove_impossible, without_tank_defaults
from hydro_opt.analysis.outcome import LimitRelaxation, Outcome, Status
from hydro_opt.analysis.solver_report import SolverReport
from hydro_opt.analysis.study_lines import study_lines
from hydro_opt.driver.case import Case
from hydro_opt.driver.conclusion import conclude
from hydro_opt.driver.side_replays import side_replays, skipped
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.replayer import Replay
from hydro_opt.problem.problem import Problem
from hydro_opt.scheduling.loop import Search, SearchSettings
from hydro_opt.scheduling.safety import PLAIN_SHARE, safety_of

# Where no schedule can exist, the closest is sought for these seconds or this share of the work.
_SHORT_SEARCH = 5.0
_SHORT_WORK = 0.1
_SAME_COST = 1e-7
# A cost this share under a model's bound shows that the bound is of no use.
_UNDER_THE_BOUND = 1e-3


def optimise(case: Case, settings: SearchSettings) -> Outcome:
    """Return the cheapest accepted schedule, or else the closest. Ctrl-C ends the search early."""
    case.baseline = case.balanced(case.baseline)
    case.settle_limits()
    first_limits = case.problem, case.eased
    search, interrupted = Search(case, settings), False
    proofs: list[str] = []
    try:
        if not case.baseline.verdict.accepted:
            easings = relax_defaults.all_remaining(case.problem, case.baseline.verdict, None)
            loosest = without_tank_defaults(relax_defaults.eased(case.problem, easings))
            proofs = _proofs(loosest)
        _search(search, impossible=bool(proofs))
        _fall_back_on_today(search)
    except KeyboardInterrupt:
        interrupted = True
    replay = _under_first_limits(search, *first_limits)
    safety = None
    if _prices_band(search) and search.best and not interrupted:
        try:
            deadline = case.budget.search_deadline(case.problem, case.baseline)
            safety = safety_of(case, replay, settings, deadline)
        except KeyboardInterrupt:
            interrupted = True
    sides = skipped(case, replay, "Skipped, as the run was interrupted.")
    if interrupted:
        case.warnings.append("The search was interrupted, so this is only its best so far.")
    else:
        with suppress(KeyboardInterrupt):
            sides = side_replays(case, replay, settings.workers)
    statement = _statement_for(search, replay)
    failure: Status = "impossible" if proofs else "none found in time"
    status: Status = "accepted" if search.best else failure
    method = settings.choice.name
    outcome = conclude(
        case, replay, sides, command="schedule", status=status, method=method, proofs=proofs
    )
    return replace(
        outcome,
        warnings=(*outcome.warnings, *search.remarks),
        statement=statement,
        safety=safety,
        prediction=search.predictions.get(replay.schedule),
        history=tuple(search.history),
        seed=settings.seed,
        interrupted=interrupted,
    )


def _prices_band(search: Search) -> bool:
    return search.settings.prices_band and bool(search.case.problem.band)


def _proofs(problem: Problem) -> list[str]:
    """Prove that no schedule exists, if only at the top of the demand band."""
    proofs = [proof.message for proof in prove_impossible(problem)]
    if proofs or not problem.band:
        return proofs
    top = max(problem.band, key=lambda level: level.factor)
    return [f"{top.condition}: {p.message}" for p in prove_impossible(problem.at_highest_demand)]


def _statement_for(search: Search, replay: Replay) -> SolverReport:
    """Return what the method stated. No bound stands above the cost that it is shown beside."""
    statement, cost = search.statement, replay.verdict.bill.cost
    if search.case.problem.band:  # its model has another demand than the cost has
        model = statement.model and f"{statement.model}, at the top of the demand band"
        return replace(statement, lower_bound=None, model=model)
    if statement.lower_bound is None or search.best is None:
        return replace(statement, lower_bound=None)
    if statement.lower_bound - cost > _UNDER_THE_BOUND * abs(cost):
        search.remarks.append(
            f"In EPANET the schedule costs less than the {statement.lower_bound:.2f} that is "
            f"proven of {statement.model}. The two differ, so no bound is given."
        )
        return replace(statement, lower_bound=None)
    return replace(statement, lower_bound=min(statement.lower_bound, cost))


def _under_first_limits(
    search: Search, problem: Problem, eased: tuple[LimitRelaxation, ...]
) -> Replay:
    """Return the chosen replay, and take back what was eased in the search but is not needed."""
    case = search.case
    later = [each for each in case.eased if each not in eased]
    case.set_limits(problem, eased)
    if search.best is None:
        search.judge_again()
        return search.closest or case.baseline
    verdict = search.best.under(problem).verdict
    missed = {(violation.kind, violation.element) for violation in verdict.violations}
    case.ease([each for each in later if (each.key, each.element) in missed])
    if missed:
        case.warnings.append(
            "Some defaults were eased during the search. For validate to accept this schedule, "
            f"give the study these lines: {' '.join(study_lines(verdict, problem))}"
        )
    return search.best.under(case.problem)


def _search(search: Search, impossible: bool) -> None:
    case = search.case
    deadline, work = (
        case.budget.search_deadline(case.problem, case.baseline),
        case.budget.work_limit,
    )
    if impossible:
        _offer_flat_out(search)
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
    search.run(deadline - PLAIN_SHARE * (deadline - time.monotonic()), work, may_ease=False)
    if search.best is None:
        search.run(deadline, work, may_ease=True)


def _ease_what_is_out_of_reach(search: Search) -> None:
    case = search.case
    tanks = {tank for proof in prove_impossible(case.problem) for tank in proof.tanks}
    if not tanks:
        return
    if case.baseline.verdict.fault:
        _offer_flat_out(search)
    closest = search.closest.verdict if search.closest else None
    why = "the pumps cannot refill its zone"
    case.ease(relax_defaults.final_levels(case.problem, case.baseline.verdict, closest, tanks, why))
    search.judge_again()


def _offer_flat_out(search: Search) -> None:
    case = search.case
    schedule = case.flat_out(case.problem.scheduled_links)
    search.offer(schedule, case.budget.replay_deadline(case.problem))


def _fall_back_on_today(search: Search) -> None:
    """Where the method found nothing better than today's operation, write that as timers."""
    case = search.case
    today, deadline = case.todays_schedule(), case.budget.replay_deadline(case.problem)
    if search.best is None:
        if search.closest is None and today is not None:
            search.offer(today, deadline)
    elif search.best.schedule is None:
        kept = "Nothing cheaper than today's operation was found, so"
        timers: Replay | None = None
        with suppress(EngineError):
            timers = case.replay(today, deadline)
        cost = search.best.verdict.bill.cost
        highest = cost + _SAME_COST * abs(cost)
        if timers and timers.verdict.accepted and timers.verdict.bill.cost <= highest:
            search.best = timers
            search.remarks.append(f"{kept} the schedule is today's runs, written as timers.")
        else:
            search.remarks.append(f"{kept} the model keeps its own controls.")
