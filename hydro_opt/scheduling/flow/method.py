"""Plan the whole horizon as a flow, correct the plan against EPANET, and plan again from there."""

from contextlib import closing, suppress
from typing import cast

from hydro_opt.analysis.solver_report import Prediction, SolverReport
from hydro_opt.formulations.zone_flow.graph import Graph
from hydro_opt.formulations.zone_flow.solving import Solution
from hydro_opt.scheduling.flow.correction import correct, thinned
from hydro_opt.scheduling.flow.laboratory import Laboratory, Trial
from hydro_opt.scheduling.flow.options import Options
from hydro_opt.scheduling.flow.placement import greedy, joined, laid_out
from hydro_opt.scheduling.flow.refusals import refuse_what_is_no_flow
from hydro_opt.scheduling.flow.survey import survey
from hydro_opt.scheduling.flow.timetable import Timetable
from hydro_opt.scheduling.flow.workshop import SpentError, Workshop
from hydro_opt.scheduling.relay import MethodContext

_MODELS = {
    "lp": "the linear minimum-cost flow",
    "period": "the minimum-cost flow in whole periods",
    "minute": "the minimum-cost flow with switches on the grid",
}
# Once a schedule is accepted, the method ends after this many plans that lead to no cheaper one.
_PATIENCE = 3
_SHARE_FOR_A_PLAN, _GAP, _NODES = 0.25, 0.005, 60
# A penalty under this share of the cost misses only the room that the model leaves.
_SLIGHT_PENALTY = 1e-3


def run(context: MethodContext) -> None:
    """Propose schedules until new plans stop helping, or the time or the work is spent."""
    task, options = context.task, cast(Options, context.task.options)
    refuse_what_is_no_flow(task.problem)
    timetable = Timetable(task.problem, 60 * options.period, options.variant == "period")
    laboratory = Laboratory(task.inp, timetable, options.switch_cost)
    workshop = Workshop(context, laboratory)
    with closing(laboratory.rig), suppress(SpentError):
        _plan_and_correct(workshop, options)
    workshop.conclude()


def _plan_and_correct(workshop: Workshop, options: Options) -> None:
    laboratory, starts = workshop.laboratory, workshop.context.task.starts
    timetable = laboratory.timetable
    plan = timetable.plan(starts[0]) if starts else timetable.available.astype(int)
    trial, idle = laboratory.run(plan), 0
    for number in range(options.plans):
        before = workshop.best
        planned = _plan(workshop, options, trial, number)
        if planned is None:
            return
        trial = correct(workshop, planned)
        if trial.penalty and (workshop.plan_misses or workshop.best is None):
            workshop.stiffen()
        idle = idle + 1 if before and not workshop.gained_on(before) else 0
        if idle == _PATIENCE:
            return


def _plan(workshop: Workshop, options: Options, around: Trial, number: int) -> Trial | None:
    """Solve the variant's model of the whole horizon, and run the result.

    A MILP starts from the placed runs of the linear flow.
    """
    laboratory, linear = workshop.laboratory, options.variant == "lp"
    timetable = laboratory.timetable
    graph = workshop.graph(survey(laboratory, around, corrected=number > 0))
    limits = workshop.limits(_SHARE_FOR_A_PLAN, _GAP, _NODES)
    solution = workshop.solve(graph, "none", limits)
    if solution is None:
        return None
    pasts = [bool(decision.past and decision.past.on) for decision in timetable.decisions]
    by_station = (
        greedy(turns, None if graph.terms.repeats else tuple(pasts[link] for link in links))
        for links, turns in zip(
            graph.terms.stations, zip(*solution.turns, strict=True), strict=True
        )
    )
    plan = joined(timetable, laid_out(timetable, graph, list(zip(*by_station, strict=True))))
    if linear:
        plan = thinned(workshop, laboratory.run(plan)).plan
    else:
        stations = [list(links) for links in graph.terms.stations]
        guess = [
            [tuple(plan[links, t].tolist()) for links in stations] for t in timetable.cuts[:-1]
        ]
        solution = workshop.solve(graph, "modes", limits, guess=guess)
        if solution is None:
            return None
        plan = joined(timetable, laid_out(timetable, graph, solution.turns))
    workshop.plans += 1
    workshop.prediction = _prediction(laboratory, graph, solution, options.switch_cost)
    workshop.plan_misses = solution.penalty > _SLIGHT_PENALTY * abs(solution.cost)
    if number == 0:
        objective = None if workshop.plan_misses else solution.cost
        details = {"variant": options.variant}
        workshop.context.state(
            SolverReport(objective, model=_MODELS[options.variant], details=details)
        )
    return workshop.attempt(plan)


def _prediction(
    laboratory: Laboratory, graph: Graph, solution: Solution, switch_cost: float
) -> Prediction:
    """Return what a solution expects, less the cost of switches, which is no part of the bill."""
    times = (0, *(period.end for period in graph.periods))
    tanks = (tank.id for tank in laboratory.timetable.problem.network.tanks)
    by_time = (laboratory.storage.levels(volumes) for volumes in solution.volumes)
    levels = dict(zip(tanks, zip(*by_time, strict=True), strict=True))
    return Prediction(solution.cost - 2 * switch_cost * solution.starts, times, levels)
