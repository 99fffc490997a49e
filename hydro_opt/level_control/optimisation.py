"""Seeking the cheapest set-points, or judging given ones, from today's fortnight to the outcome."""

import logging
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.analysis.relax_defaults import summaries
from hydro_opt.driver.budget import Budget, Progress
from hydro_opt.driver.case import Case
from hydro_opt.driver.conclusion import conclude
from hydro_opt.driver.loop import (
    Driver,
    PolicySpace,
    ProposalStream,
    Replayed,
    stoppable_side_replays,
)
from hydro_opt.errors import EngineError, InputError
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.evaluation.replayer import Replay, Replayer
from hydro_opt.files.inp import patch_for_search
from hydro_opt.files.inp.steps import with_longer_step
from hydro_opt.level_control import limits, long_run
from hydro_opt.level_control.encoding import BandLayout
from hydro_opt.level_control.long_run import LongRun
from hydro_opt.level_control.messages import SearchTexts
from hydro_opt.network.operation import DAY
from hydro_opt.problem.messages import Restatement
from hydro_opt.problem.phrases import some
from hydro_opt.problem.policies.policy import ControlPolicy, Days
from hydro_opt.problem.policies.set_points import SetPoints
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import NOMINAL
from hydro_opt.study.clock import parse_clock
from hydro_opt.workers.interrupts import Stoppable
from hydro_opt.workers.worker import Worker

if TYPE_CHECKING:
    from hydro_opt.level_control.search import SetPointTask

logger = logging.getLogger(__name__)

METHOD = "evolution strategy"
DEFAULT_TIME_LIMIT = 120.0
# With nothing accepted by this share of the time, all defaults that today misses are eased.
_EASE_AT = (0.6, 0.6)
# Seconds in which a worker must have compiled its loop and found the tanks that links feed.
_TIMEOUT = 600.0
# A solve at a short step begins near its solution, and takes about this share of the time.
_LATER_SOLVES = 0.55


@dataclass(frozen=True)
class SetPointSettings:
    """How to search. `progress` is called with the seconds spent and the best cost of a day."""

    seed: int
    workers: int
    progress: Progress | None = None


@dataclass(frozen=True)
class UsualLevels:
    """The tank that switches a link today, and its on and off level as shares of its range."""

    tank: str
    on: float
    off: float


class _FortnightCase(Case):
    """A case whose scenarios include shorter steps, so that no 1-minute replay stands beside it."""

    has_fine_side_replay = False

    @property
    def baseline_verdict(self) -> Verdict:
        """Today's run at the model's own demand. It is a baseline even if it fails at others."""
        return self.baseline.verdicts[NOMINAL]


class _SetPointSpace(PolicySpace):
    """Set-points, ranked by the cost of a day. Today's controls are weighed against them last."""

    noun = "table of set-points"
    dropped = "Some proposed set-points could not be replayed, and were dropped."

    def objective(self, replayed: Replayed[ControlPolicy | None]) -> float:
        return replayed.verdict.bill.cost * DAY / replayed.problem.duration

    def baseline(self) -> None:  # type: ignore[override]
        return None


def find_set_points(
    run: LongRun, worker: Worker, budget: Budget, settings: SetPointSettings
) -> Outcome:
    """Return the cheapest accepted set-points, or else the closest. Ctrl-C ends the search."""
    # It brings in scipy.stats, which would add a second to the start of every other command.
    from hydro_opt.level_control.search import search_set_points

    run = _with_tanks(run)
    days: tuple[Days, ...] = ("weekdays", "weekends") if run.weekends_differ else ("all",)
    if len(days) > 1:
        run = run.with_calendar(worker)
    keys = run.study.study.set_points
    starts = sorted({parse_clock(text) or 0 for text in keys.bands})
    layout = BandLayout(keys.max_bands, tuple(starts), days, run.first_weekday)
    with Replayer(run.problem, worker, (), settings.workers, run.model.encoding) as replayer:
        case = _case_of(run, replayer, budget)
        space = _SetPointSpace(case)
        driver = Driver(case, space, settings.progress)

        def start(deadline: float | None, work: int | None) -> ProposalStream[ControlPolicy | None]:
            return search_set_points(_task(case, run, layout, settings), deadline, work)

        with driver.interruptible():
            driver.run(start, _search_deadline(case), budget.work_limit, ease_at=_EASE_AT)
            _weigh_baseline(driver)
        driver.restore_limits()
        chosen = driver.best or driver.closest or space.replayed(case.baseline)
        outcome = driver.conclude(
            chosen,
            command="set-points",
            method=METHOD,
            seed=settings.seed,
            workers=settings.workers,
        )
    return _by_the_day(outcome, chosen.replay, run)


def check_set_points(
    run: LongRun, set_points: SetPoints, worker: Worker, budget: Budget, workers: int
) -> Outcome:
    """Replay given set-points as found ones are. Links that they leave out keep their controls."""
    tanks = {trigger.link: trigger.tank for trigger in set_points.triggers}
    decisions = (replace(d, tank=tanks[d.link]) for d in run.problem.decisions if d.link in tanks)
    run = run.with_problem(replace(run.problem, decisions=tuple(decisions)))
    if set_points.has_weekends:
        run = run.with_calendar(worker)
    with Replayer(run.problem, worker, (), workers, run.model.encoding) as replayer:
        case = _case_of(run, replayer, budget)
        replay = case.balanced(case.replay(set_points))
        outcome = conclude(
            case,
            replay,
            stoppable_side_replays(case, replay, workers, Stoppable(always=False)),
            command="validate",
            status="accepted" if replay.verdict.accepted else "rejected",
            method="given set-points",
        )
    return _by_the_day(outcome, replay, run)


def usual_levels(problem: Problem) -> dict[str, UsualLevels]:
    """Return the levels of each decision's link that simple controls on a tank open today."""
    tanks, found = {tank.id: tank for tank in problem.network.tanks}, {}
    on_levels = [each for each in problem.network.controls if each.enabled and each.node in tanks]
    for decision in problem.decisions:
        own = [each for each in on_levels if each.action.link == decision.link]
        if opening := [each for each in own if each.action.opens and each.trigger == "below"]:
            tank = tanks[opening[-1].node or ""]
            closing = [c.value for c in own if c.node == tank.id and c.trigger == "above"]
            levels = opening[-1].value, closing[-1] if closing else tank.max_level
            on, off = ((x - tank.min_level) / (tank.max_level - tank.min_level) for x in levels)
            found[decision.link] = UsualLevels(tank.id, on, off)
    return found


def _with_tanks(run: LongRun) -> LongRun:
    """Give each decision its tank. A link that feeds none keeps its controls, with a note."""
    problem, notes = run.problem, run.study.notes
    tanks = {link: levels.tank for link, levels in usual_levels(problem).items()}
    tanks |= {each.link: each.tank for each in problem.decisions if each.tank}
    if problem.network.tanks and len(tanks) < len(problem.decisions):
        inp = patch_for_search(run.model, replace(problem, duration=DAY))
        with Worker() as worker:
            tanks = worker.call(_tanks_fed, problem, inp, timeout=_TIMEOUT) | tanks
    decisions = tuple(replace(d, tank=tanks[d.link]) for d in problem.decisions if d.link in tanks)
    if not decisions:
        cause = "no scheduled link feeds one" if problem.network.tanks else "it has no tanks"
        raise InputError(
            f"{run.model.name}: set-points need a tank whose level switches a pump, and {cause}. "
            "Use schedule, which switches pumps by time."
        )
    if left := [each.link for each in problem.decisions if each.link not in tanks]:
        subject = f"Link {left[0]} feeds no tank, and keeps its"
        if len(left) > 1:
            subject = f"Links {some(left)} feed no tank, and keep their"
        notes += (f"{subject} own controls. To switch a pump by a level, set pumps.id.ID.tank.",)
    logger.info("The links and their tanks are %s.", tanks)
    problem = replace(problem, decisions=decisions)
    return replace(run, study=replace(run.study, problem=problem, notes=notes))


def _tanks_fed(problem: Problem, inp: bytes) -> dict[str, str]:
    # Only a worker loads the compiler and the EPANET library.
    from hydro_opt.level_control.zone_evaluator import tanks_fed

    return tanks_fed(problem, inp)


def _case_of(run: LongRun, replayer: Replayer, budget: Budget) -> Case:
    """Replay today's controls, at the model's own step, and settle the limits and scenarios.

    The draws do not depend on the search's seed, so that `validate` makes the same replays.
    """
    problem, error = (
        limits.with_strict_durations(run.problem),
        run.study.study.set_points.demand_error,
    )
    trials = long_run.trial_scenarios(problem, error, 0, long_run.ACCEPTANCE)
    scenarios = (*trials, *problem.scenarios)
    coarse = tuple(scenario for scenario in scenarios if not scenario.step)
    problem = limits.without_default_durations(replace(problem, scenarios=coarse))
    case = _FortnightCase(run.model, run.with_problem(problem).study, replayer, budget)
    case.baseline = case.balanced(case.baseline)
    if (fault := case.baseline.verdict.fault) and not case.baseline_verdict.fault:
        case.warn(f"Today's controls do not bear the errors in demand. {fault.message}")
    limits.ease_defaults(case, usual_levels(problem))
    fine = (scenario for scenario in scenarios if scenario.step)
    case.problem = replace(case.problem, scenarios=(*case.problem.scenarios, *fine))
    return case


def _task(
    case: Case, run: LongRun, layout: BandLayout, settings: SetPointSettings
) -> "SetPointTask":
    from hydro_opt.level_control.search import TRAINING_DAYS, SetPointTask

    def text(days: int) -> bytes:
        return patch_for_search(case.model, replace(case.problem, duration=days * DAY))

    problem = limits.with_durations_of(run.problem, case.problem).with_one_energy_price
    training = with_longer_step(text(TRAINING_DAYS), problem.network.times)
    tanks = {decision.link: decision.tank for decision in problem.decisions}
    return SetPointTask(
        problem=problem,
        texts=SearchTexts(text(1), training, text(long_run.DAYS), case.model.encoding),
        layout=layout,
        error=run.study.study.set_points.demand_error,
        usual={k: (x.on, x.off) for k, x in usual_levels(problem).items() if x.tank == tanks[k]},
        seed=settings.seed,
        workers=settings.workers,
        replay_seconds=_replay_seconds(case, settings.workers),
    )


def _seconds_a_solve(case: Case) -> float:
    verdicts = case.baseline.verdicts.values()
    at_once = min(case.replayer.workers, len(verdicts))
    return at_once * case.baseline.seconds / sum(len(each.trace.times) for each in verdicts)


def _replay_seconds(case: Case, workers: int) -> float:
    """Estimate the time of a replay in all scenarios, from that of today's at the model's step."""
    problem = case.problem
    switches = 8 * len(problem.decisions) * problem.duration / DAY
    steps = (
        each.step or problem.network.times.hydraulic_step for each in (NOMINAL, *problem.scenarios)
    )
    solves = [switches + problem.duration / step for step in steps]
    return _LATER_SOLVES * _seconds_a_solve(case) * max(max(solves), sum(solves) / workers)


def _search_deadline(case: Case) -> float | None:
    """Return when the last replay must end, to leave time for EPANET 2.2's and for the report."""
    budget = case.budget
    if budget.time_limit is None:
        return None
    previous = 1.0 + 2 * _seconds_a_solve(case) * len(case.baseline.verdict.trace.times)
    return budget.started + budget.time_limit - min(previous, 0.08 * budget.time_limit) - 0.5


def _weigh_baseline(driver: Driver[ControlPolicy | None]) -> None:
    """Keep today's controls if nothing cheaper holds, and they miss nothing but defaults."""
    case, best = driver.case, driver.best
    today = case.baseline.verdict
    if best and best.verdict.bill.cost < today.bill.cost:
        return
    if limits.to_todays(case.problem, today) is None:
        return
    try:
        replayed = driver.space.replay(None, case.budget.replay_deadline(case.problem))
    except EngineError:
        logger.info("Today's controls could not be replayed in time at the shorter steps.")
        return
    if (easings := limits.to_todays(case.problem, replayed.verdict)) is None:
        return
    case.ease(easings)
    driver.keep(replayed.under(case.problem))
    if driver.best and driver.best.candidate is None:
        case.warn(
            "No cheaper set-points were found, so the model keeps its own controls."
            if driver.searched
            else "As the search has no result, the model keeps its own controls."
        )
        if best and easings:
            cost = driver.space.objective(best)
            case.warn(
                f"Set-points that keep the default limits cost {cost:.2f} per day. To get those, "
                "state the limits in the study."
            )


def _by_the_day(outcome: Outcome, replay: Replay, run: LongRun) -> Outcome:
    """Return an outcome with its set-points, and with the costs of a day."""
    set_points = replay.policy if isinstance(replay.policy, SetPoints) else None
    eased = limits.short_stretches(replay, run.problem) if set_points else []
    return replace(
        outcome.per_day(),
        set_points=set_points,
        eased=(*outcome.eased, *eased),
        warnings=(*outcome.warnings, *map(Restatement, summaries(run.problem, eased))),
    )
