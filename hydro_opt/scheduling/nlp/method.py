"""Plan on the reduced network, dispatch the pumps, and correct on the full one in EPANET."""

import time
from contextlib import closing
from datetime import timedelta
from itertools import cycle, islice
from typing import cast

from hydro_opt.analysis.solver_report import SolverReport
from hydro_opt.epanet.rig_steps import Steps
from hydro_opt.scheduling.nlp.bench import Bench, SpentError
from hydro_opt.scheduling.nlp.correction import Corrector
from hydro_opt.scheduling.nlp.dispatch import dispatch
from hydro_opt.scheduling.nlp.options import Options
from hydro_opt.scheduling.nlp.preparation import Outliner, refuse_what_is_not_smooth
from hydro_opt.scheduling.nlp.solution import Planned, plan
from hydro_opt.scheduling.nlp.staggering import Staggerer
from hydro_opt.scheduling.nlp.timetable import Plan, Timetable
from hydro_opt.scheduling.nlp.trial import Judge
from hydro_opt.scheduling.period_methods.prediction import prediction_of
from hydro_opt.scheduling.relay import MethodContext

# A plan is the last if its schedule costs at most the first share more than the model said, or if
# it lowers the cost by less than the second.
_LOSS, _GAIN = 0.01, 2e-3
# Later plans forbid short runs and rests, which dispatch would have to join.
_SHORT_PERIODS = (None, 2, 1)
_COARSER = "or try --option period=2h or a larger --option accuracy."


def run(context: MethodContext) -> None:
    """Propose schedules until a new plan stops helping, or the time or the work is spent."""
    task, options = context.task, cast(Options, context.task.options)
    refuse_what_is_not_smooth(task.problem)
    timetable = Timetable(task.problem, options.period // timedelta(seconds=1))
    bench = Bench(task.inp, timetable)
    with closing(bench.rig):
        everything = Plan(timetable.available, timetable.usual_settings())
        known = bench.run(task.starts[0] if task.starts else timetable.schedule(everything))
        _Planner(context, bench, options, known).work()


class _Planner:
    def __init__(
        self, context: MethodContext, bench: Bench, options: Options, known: Steps
    ) -> None:
        self._context, self._bench, self._options, self._known = context, bench, options, known
        started = time.monotonic()
        self._outliner = outliner = Outliner(bench, options, known)
        flow = max((station.flow for station in outliner.stations), default=0.1)
        stations = [list(station.pumps.pumps) for station in outliner.stations]
        numbers = {decision.link: n for n, decision in enumerate(bench.problem.decisions)}
        several = [[numbers[pump] for pump in pumps] for pumps in stations if len(pumps) > 1]
        judge, staggerer = Judge(bench, flow), Staggerer(bench, several)
        self._corrector = Corrector(context, judge, staggerer, outliner.water_price)
        self._plans: list[dict[str, object]] = []
        full, reduced = bench.problem.network, outliner.reduced.network
        sizes = {
            "nodes": {"original": len(full.nodes), "reduced": len(reduced.nodes)},
            "links": {"original": len(full.links), "reduced": len(reduced.links)},
            "seconds": round(time.monotonic() - started, 3),
        }
        context.state(SolverReport(details={"network": sizes, "stations": stations}))

    def work(self) -> None:
        """Plan until a schedule is accepted, and again while that may lead to a cheaper one."""
        corrector, given = self._corrector, self._options.short_periods
        try:
            for short in islice(cycle(_SHORT_PERIODS), self._options.plans):
                before = corrector.best
                bill = self._plan_and_correct(short if given is None else given)
                if (best := corrector.best) is None:
                    self._outliner.tighten(corrector.missed)
                elif (bill is not None and best.cost <= bill + _LOSS * abs(best.cost)) or (
                    before and best.cost >= before.cost - _GAIN * abs(before.cost)
                ):
                    return
        except SpentError:
            limit = "time" if self._context.task.deadline else "work"
            cause = f"ran out of {limit} before EPANET accepted a schedule. Raise the {limit} limit"
            cause += f", {_COARSER}"
        else:
            cause = (
                f"made {len(self._plans)} plans and {corrector.steps} corrections, and EPANET "
                "accepted none. That is no proof that no schedule exists. Loosen a limit, or try "
                "the method auto."
            )
        if corrector.best is None:
            self._context.warn(f"The method nlp {cause}")

    def _plan_and_correct(self, short: int | None) -> float | None:
        """Return the model's cost. The first plan is run once, whatever is left of the budget."""
        context, bench, corrector = self._context, self._bench, self._corrector
        if bench.spent():
            raise SpentError
        planned = plan(context, self._outliner.outline(self._known, short), self._options.lp_steps)
        self._plans.append(details := dict(planned.details, objective=planned.bill))
        self._tell(planned)
        graph, bill = planned.draft.graph, planned.bill
        corrector.prediction = None if bill is None else prediction_of(graph, bill)
        started, steps, work = time.monotonic(), corrector.steps, context.task.work_limit
        try:
            trial = corrector.attempt(
                dispatch(planned.draft, bench.timetable, self._outliner.survey)
            )
            bench.spent = lambda: (
                context.out_of_time or (work is not None and bench.rig.solves > work)
            )
            self._known = corrector.corrected(trial).steps
        finally:
            seconds = round(time.monotonic() - started, 3)
            details["correction"] = {"steps": corrector.steps - steps, "seconds": seconds}
            context.state(SolverReport(details={"plans": self._plans}))
        return bill

    def _tell(self, planned: Planned) -> None:
        """State the first plan's objective, and warn if its solve did not end well."""
        context, solved = self._context, planned.solved
        if len(self._plans) > 1:
            return
        model = f"the smooth {planned.draft.graph.system.description}, solved locally"
        context.state(SolverReport(planned.bill, model=model, details={"plans": self._plans}))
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
