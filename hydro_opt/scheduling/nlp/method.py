"""Solve the smooth model on the reduced network, dispatch the pumps, and refine in EPANET."""

import time
from contextlib import closing
from itertools import cycle, islice
from typing import cast

from hydro_opt.analysis.outcome import SolverReport
from hydro_opt.evaluation.encoding import from_schedule
from hydro_opt.scheduling.method_context import MethodContext
from hydro_opt.scheduling.nlp.dispatch import dispatch
from hydro_opt.scheduling.nlp.preparation import (
    ModelPreparation,
    ReferenceRun,
    refuse_what_is_not_smooth,
)
from hydro_opt.scheduling.nlp.proposals import ReplayedRefinement
from hydro_opt.scheduling.nlp.solution import ModelSolution, solve_model
from hydro_opt.scheduling.options import NlpOptions
from hydro_opt.scheduling.period_methods.correction import prediction_of
from hydro_opt.workers.deadline import BudgetExhausted

# A plan is the last if its schedule costs at most the first share more than the model said, or if
# it lowers the cost by less than the second.
_LOSS, _GAIN = 0.01, 2e-3
# Later plans forbid short runs and rests, which the repair would have to join.
_SHORT_PERIODS = (None, 2, 1)
_COARSER = "or try --option period=2h or a larger --option accuracy."


def run(context: MethodContext) -> None:
    """Propose schedules until a new plan stops helping, or the time or the work is spent."""
    refuse_what_is_not_smooth(context.task.problem)
    with closing(ReplayedRefinement(context)) as refinement:
        _PlanSequence(context, refinement).run()


class _PlanSequence:
    """Each plan is a solution of the model, built about the last schedule, and then refined."""

    def __init__(self, context: MethodContext, refinement: ReplayedRefinement) -> None:
        task, evaluator = context.task, refinement.evaluator
        self._context, self._refinement = context, refinement
        self._options = cast(NlpOptions, task.options)
        first = evaluator.all_pumps_on
        if task.starts:
            first = from_schedule(task.starts[0], evaluator.switches, task.problem)
        self._known = ReferenceRun.of(task.problem, task.inp, first)
        started = time.monotonic()
        self._preparation = ModelPreparation(evaluator, task.inp, self._options, self._known)
        self._plans: list[dict[str, object]] = []
        full, reduced = task.problem.network, self._preparation.reduced.network
        sizes = {
            "nodes": {"original": len(full.nodes), "reduced": len(reduced.nodes)},
            "links": {"original": len(full.links), "reduced": len(reduced.links)},
            "seconds": round(time.monotonic() - started, 3),
        }
        stations = [list(station.pumps.pumps) for station in self._preparation.stations]
        context.state(SolverReport(details={"network": sizes, "stations": stations}))

    def run(self) -> None:
        """Plan until a schedule is accepted, and again while that may lead to a cheaper one."""
        refinement, given = self._refinement, self._options.short_periods
        try:
            for short in islice(cycle(_SHORT_PERIODS), self._options.plans):
                before = refinement.accepted_cost
                bill = self._plan_and_refine(short if given is None else given)
                if (cost := refinement.accepted_cost) is None:
                    self._preparation.tighten(refinement.missed)
                elif (bill is not None and cost <= bill + _LOSS * abs(cost)) or (
                    before is not None and cost >= before - _GAIN * abs(before)
                ):
                    return
        except BudgetExhausted:
            limit = "time" if self._context.task.deadline else "work"
            cause = f"ran out of {limit} before EPANET accepted a schedule. Raise the {limit} limit"
            cause += f", {_COARSER}"
        else:
            cause = (
                f"made {len(self._plans)} plans and {refinement.steps} corrections, and EPANET "
                "accepted none. That is no proof that no schedule exists. Loosen a limit, or try "
                "the method auto."
            )
        if refinement.accepted_cost is None:
            self._context.warn(f"The method nlp {cause}")

    def _plan_and_refine(self, short: int | None) -> float | None:
        """Return the model's cost. The first plan is run once, whatever is left of the budget."""
        context, refinement, preparation = self._context, self._refinement, self._preparation
        if refinement.latest:
            refinement.check_budget()
            self._known = ReferenceRun.of(context.task.problem, context.task.inp, refinement.latest)
        data = preparation.build_model_data(self._known, short)
        solution = solve_model(context, data, self._options.lp_steps)
        self._plans.append(details := dict(solution.details, objective=solution.bill))
        self._report(solution)
        builder, bill = solution.builder, solution.bill
        started, steps = time.monotonic(), refinement.steps
        try:
            plan = dispatch(refinement.evaluator, builder, preparation.gate_frictions)
            refinement.refine(plan, None if bill is None else prediction_of(builder.graph, bill))
        finally:
            seconds = round(time.monotonic() - started, 3)
            details["correction"] = {"steps": refinement.steps - steps, "seconds": seconds}
            context.state(SolverReport(details={"plans": self._plans}))
        return bill

    def _report(self, solution: ModelSolution) -> None:
        """State the first plan's objective, and warn if its solve did not end well."""
        context, solved = self._context, solution.solved
        if len(self._plans) > 1:
            return
        model = f"the smooth {solution.builder.graph.system.description}, solved locally"
        context.state(SolverReport(solution.bill, model=model, details={"plans": self._plans}))
        solver = context.task.solver or "ipopt"
        sequel = "The best point at hand was dispatched and corrected."
        if solved.ending == "stopped":
            context.warn(
                f"The solver {solver} reached its limit before the model of nlp converged. "
                f"{sequel} Raise the time limit, {_COARSER}"
            )
        elif solved.ending != "optimal":
            context.warn(
                f"The solver {solver} failed on the model of nlp: {solved.message}. {sequel}"
            )
