"""Seeking the cheapest set-points, from today's fortnight to the outcome."""

from dataclasses import replace
from functools import partial

from hydro_opt.analysis import relax_defaults
from hydro_opt.driver.budget import Budget
from hydro_opt.driver.case import Case
from hydro_opt.driver.loop import Driver, PolicySpace
from hydro_opt.errors import InputError
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.files.inp import patch_for_search
from hydro_opt.files.inp.steps import with_longer_step
from hydro_opt.level_control import long_run
from hydro_opt.level_control.encoding import BandLayout
from hydro_opt.level_control.long_run import LongRun
from hydro_opt.level_control.messages import SearchTexts
from hydro_opt.level_control.search import TRAINING_DAYS, SetPointTask, search_set_points
from hydro_opt.network.operation import DAY
from hydro_opt.problem.constraints.switching import PUMP_MIN_OFF, PUMP_MIN_ON, PUMP_STARTS
from hydro_opt.problem.constraints.tanks import RESERVE
from hydro_opt.problem.phrases import some
from hydro_opt.problem.policies.policy import Days
from hydro_opt.problem.problem import Problem
from hydro_opt.workers.worker import Worker

_TIMEOUT = 600.0


def _tanks_fed(problem: Problem, inp: bytes) -> dict[str, str]:
    from hydro_opt.level_control.zone_evaluator import tanks_fed

    return tanks_fed(problem, inp)


def todays_levels(problem: Problem) -> dict[str, tuple[str, float, float]]:
    """Return the tank, and the on and off level as shares of its range, of each link that has them."""
    tanks, found = {tank.id: tank for tank in problem.network.tanks}, {}
    for decision in problem.decisions:
        own = [
            c
            for c in problem.network.controls
            if c.enabled and c.action.link == decision.link and c.node in tanks
        ]
        on = [c for c in own if c.action.opens and c.trigger == "below"]
        if on:
            tank = tanks[on[-1].node or ""]
            off = [
                c.value
                for c in own
                if not c.action.opens and c.trigger == "above" and c.node == tank.id
            ]
            levels = on[-1].value, off[-1] if off else tank.max_level
            low, high = ((x - tank.min_level) / (tank.max_level - tank.min_level) for x in levels)
            found[decision.link] = tank.id, low, high
    return found


def with_tanks(run: LongRun, worker: Worker) -> LongRun:
    """Give each decision its tank. A link that feeds none keeps its controls, with a note."""
    problem = run.problem
    tanks = {link: tank for link, (tank, _, _) in todays_levels(problem).items()}
    tanks |= {each.link: each.tank for each in problem.decisions if each.tank}
    if problem.network.tanks and len(tanks) < len(problem.decisions):
        inp = patch_for_search(run.model, replace(problem, duration=DAY))
        with Worker() as other:
            tanks = other.call(_tanks_fed, problem, inp, timeout=_TIMEOUT) | tanks
    decisions = tuple(replace(d, tank=tanks[d.link]) for d in problem.decisions if d.link in tanks)
    if not decisions:
        cause = "no scheduled link feeds one" if problem.network.tanks else "it has no tanks"
        raise InputError(
            f"{run.model.name}: set-points need a tank whose level switches a pump, and {cause}. "
            "Use schedule, which switches pumps by time."
        )
    notes = run.study.notes
    if left := [each.link for each in problem.decisions if each.link not in tanks]:
        notes += (
            f"These links feed no tank, and keep their own controls: {some(left)}. To switch one "
            "by a tank's level all the same, name that in its key tank.",
        )
    study = replace(run.study, problem=replace(problem, decisions=decisions), notes=notes)
    return replace(run, study=study)


def prototype(run: LongRun, worker: Worker, budget: Budget, seed: int, workers: int):  # type: ignore
    keys = run.study.study.set_points
    run = with_tanks(run, worker)
    days: tuple[Days, ...] = ("weekdays", "weekends") if run.weekends_differ else ("all",)
    if len(days) > 1:
        run = run.with_calendar(worker)
    searched = run.problem
    scenarios = long_run.trial_scenarios(searched, keys.demand_error, seed, long_run.ACCEPTANCE)
    problem = replace(searched, scenarios=tuple(s for s in scenarios if not s.step))
    for limit in (PUMP_MIN_ON, PUMP_MIN_OFF):
        problem = limit.with_limits(
            problem, {k: 0 for k in limit.limits(problem) if (limit.kind, k) not in problem.stated}
        )
    case = Case(run.model, run.with_problem(problem).study, Replayer(problem, worker), budget)
    case.baseline = case.balanced(case.baseline)
    today = case.baseline.verdict
    for v in today.violations[:12]:
        print("today:", v.message)
    ease = relax_defaults.to_what_is_kept(
        problem, relax_defaults.missed_defaults(problem, today, (PUMP_STARTS.kind,)), "today"
    )
    ease += [
        relax_defaults._easing(problem, RESERVE.kind, t.id, t.initial_level, "start")
        for t in problem.network.tanks
        if t.initial_level < problem.tanks[t.id].lowest
    ]
    ease = [e for e in ease if e.key == RESERVE.kind or e.element in todays_levels(problem)]
    case.ease(ease)
    searched = relax_defaults.eased(searched, ease)
    case.problem = replace(case.problem, scenarios=tuple(scenarios))
    searched = replace(searched, scenarios=tuple(scenarios))

    def text(d: int) -> bytes:
        return patch_for_search(case.model, replace(searched, duration=d * DAY))

    texts = SearchTexts(
        text(1),
        with_longer_step(text(TRAINING_DAYS), searched.network.times),
        text(14),
        case.model.encoding,
    )
    layout = BandLayout(keys.max_bands, (), days, run.first_weekday)
    usual = {k: (a, b) for k, (t, a, b) in todays_levels(searched).items()}
    task = SetPointTask(
        searched,
        texts,
        layout,
        keys.demand_error,
        usual,
        seed,
        workers,
        2.5 * case.baseline.seconds,
    )
    driver = Driver(case, PolicySpace(case))
    driver.run(
        partial(search_set_points, task),
        budget.time_limit and budget.started + budget.time_limit,
        budget.work_limit,
    )
    return case, driver
