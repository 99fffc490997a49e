"""Plan the whole horizon as a flow, refine the plan against EPANET, and plan again from there."""

from contextlib import closing, suppress
from dataclasses import replace
from random import Random
from typing import cast

from hydro_opt.analysis.outcome import Prediction, SolverReport
from hydro_opt.errors import InputError
from hydro_opt.evaluation.encoding import (
    EncodedSchedule,
    from_schedule,
    state_at,
    to_schedule,
)
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.formulations.solvers import Solved
from hydro_opt.formulations.zone_flow.graph import FlowGraph, Modes
from hydro_opt.formulations.zone_flow.solving import FlowSolution, Integrality, solve_graph
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Violation
from hydro_opt.scheduling.flow.correction import nearby_graph
from hydro_opt.scheduling.flow.periods import graph_edges, on_time_grid, switch_times
from hydro_opt.scheduling.flow.rounding import encode, in_greedy_order, with_fewer_starts
from hydro_opt.scheduling.flow.sampling import GraphSampler
from hydro_opt.scheduling.method_context import MethodContext
from hydro_opt.scheduling.options import FlowOptions
from hydro_opt.scheduling.refinement import repair_and_refine
from hydro_opt.scheduling.repair import repair
from hydro_opt.workers.deadline import BudgetExhausted

_MODELS = {
    "lp": "the linear minimum-cost flow",
    "period": "the minimum-cost flow in whole periods",
    "minute": "the minimum-cost flow with switches on the grid",
}
# Once a schedule is accepted, the method ends after this many plans that lead to no cheaper one.
_IDLE_PLANS = 3
# The share of the budget, the gap and the nodes at which a solve stops.
_PLAN_LIMITS, _CORRECTION_LIMITS = (0.25, 0.005, 60), (0.1, 1e-3, 10)
# Where a switch can move by fewer steps of the grid than this, rounding it would move much water,
# and the model counts whole steps.
_FEW_STEPS = 8
# A penalty under this share of the cost misses only the slack that the model leaves.
_SLIGHT_PENALTY = 1e-3
# Shares of the cost. A plan that gains less than the first has not improved. A schedule that gains
# the second is proposed at once, in case the time runs out.
_GAIN, _LARGE_GAIN = 1e-3, 1e-2
# A correction moves switches by up to these seconds: the first after a gain, and else the next. It
# gains too if it leaves less than this share of the infeasibility.
_TRUST_RADII, _CLOSER, _MOST_CORRECTIONS = (1800, 3600, 1200, 600, 300), 0.9, 25
# A plan is refined again, under tighter limits, at most this often.
_MOST_REJECTIONS = 4
# With fewer seconds left than this, no round would end in time to say how the method fared.
_SECONDS_TO_CONCLUDE = 0.5


def run(context: MethodContext) -> None:
    """Propose schedules until new plans stop helping, or the time or the work is spent."""
    _refuse_unsupported(context.task.problem)
    planner = FlowPlanner(context)
    with closing(planner.evaluator):
        with suppress(BudgetExhausted):
            planner.plan_and_refine()
        planner.conclude()


def _searched_problem(problem: Problem, options: FlowOptions) -> Problem:
    """Return a problem with the switch times and the cost of switches that the options ask for."""
    billed = problem.billing.start_costs
    costs = {d.link: billed.get(d.link, 0.0) + 2 * options.switch_cost for d in problem.decisions}
    problem = replace(problem, billing=replace(problem.billing, start_costs={**billed, **costs}))
    return on_time_grid(problem, 60 * options.period, options.variant == "period")


class FlowPlanner:
    """One run of the method. `_accepted` is the cheapest evaluation that the replay accepted."""

    def __init__(self, context: MethodContext) -> None:
        task = context.task
        self._context, self._options = context, cast(FlowOptions, task.options)
        problem = _searched_problem(task.problem, self._options)
        self.evaluator = Evaluator(problem, task.inp, lambda: None, soft_tanks=True)
        self._sampler = GraphSampler(
            self.evaluator, graph_edges(problem, 60 * self._options.period)
        )
        self.evaluator.pause = self._pause
        self._random = Random(task.seed)
        self._accepted: Evaluation | None = None
        self._proposed: Evaluation | None = None
        # A plan that seemed feasible, with what the replay found, until the limits are tightened.
        self._rejection: tuple[EncodedSchedule, tuple[Violation, ...]] | None = None
        self._plans = self._corrections = 0
        self._solved: Solved | None = None
        self._prediction: Prediction | None = None
        self._plan_misses = self._exhausted = False

    def plan_and_refine(self) -> None:
        """Plan and refine in turn. Each graph but the first is sampled around the last result."""
        evaluator, starts = self.evaluator, self._context.task.starts
        plan: EncodedSchedule = tuple(((0, link.settings[1]),) for link in self._sampler.links)
        if starts:
            plan = from_schedule(starts[0], evaluator.switches, evaluator.problem)
        evaluation, idle = evaluator.run(repair(evaluator, plan)), 0
        evaluator.best = None  # the method proposes only what comes of its own model
        for number in range(self._options.plans):
            before = self._accepted
            planned = self._plan(self._sampler.graph(evaluation, corrected=number > 0))
            if planned is None:
                return
            evaluation = self._improve(planned)
            if evaluation.infeasibility and (self._plan_misses or self._accepted is None):
                self._sampler.raise_penalties()
            idle = idle + 1 if before and not _gains(self._accepted, before, _GAIN) else 0
            if idle == _IDLE_PLANS:
                return

    def conclude(self) -> None:
        """Propose what is left, and state what was done and why nothing was accepted, if so."""
        self._propose_best()
        warnings = () if self._accepted else (f"The method flow {self._failure()}",)
        self._context.state(SolverReport(details=self._details(), warnings=warnings))

    def _plan(self, graph: FlowGraph) -> EncodedSchedule | None:
        """Solve the variant's model. A MILP starts from the placed runs of the linear flow."""
        evaluator, links = self.evaluator, self._sampler.links
        solution = self._solve(graph, "none")
        if solution is None:
            return None
        plan = encode(evaluator, links, graph, in_greedy_order(graph, solution.durations))
        if self._options.variant != "lp":
            coarse = 60 * self._options.period < _FEW_STEPS * graph.terms.grid
            guess = self._modes_of(repair(evaluator, plan), graph)
            solution = self._solve(graph, "steps" if coarse else "modes", guess)
            if solution is None:
                return None
            plan = encode(evaluator, links, graph, solution.durations)
        self._report(graph, solution)
        return plan

    def _modes_of(self, plan: EncodedSchedule, graph: FlowGraph) -> Modes:
        links = self._sampler.links
        return [
            [
                tuple(links[link].nearest(state_at(plan[link], period.start)) for link in station)
                for station in graph.terms.stations
            ]
            for period in graph.periods
        ]

    def _solve(
        self,
        graph: FlowGraph,
        integrality: Integrality,
        guess: Modes | None = None,
        nearby: bool = False,
    ) -> FlowSolution | None:
        """Solve a graph with the user's solver, or else HiGHS. The first schedule is hurried.

        That is not so where starts cost money, as no correction sets their number well. Each plan
        has its own seed, so that ties fall differently.
        """
        share, gap, nodes = _CORRECTION_LIMITS if nearby else _PLAN_LIMITS
        limits = self._context.limits(share, gap)
        nodes = min(nodes, limits.nodes or nodes)
        limits = replace(limits, nodes=nodes, seed=limits.seed + self._plans)
        solver = self._context.task.solver or "highs"
        thorough = self._accepted is not None or self._plans > 1 or any(graph.terms.start_costs)
        self._solved, solution = solve_graph(
            graph, integrality, solver, limits, guess=guess, nearby=nearby, thorough=thorough
        )
        return solution

    def _report(self, graph: FlowGraph, solution: FlowSolution) -> None:
        """Keep what a solution predicts, and state the objective of the first."""
        evaluator, options = self.evaluator, self._options
        tanks = (tank.id for tank in evaluator.problem.network.tanks)
        levels = evaluator.storage.levels_at(solution.volumes).T.tolist()
        self._prediction = Prediction(
            solution.cost - 2 * options.switch_cost * solution.starts,
            (0, *(period.end for period in graph.periods)),
            dict(zip(tanks, map(tuple, levels), strict=True)),
        )
        self._plan_misses = solution.penalty > _SLIGHT_PENALTY * abs(solution.cost)
        if not self._plans:
            objective = None if self._plan_misses else solution.cost
            model, details = _MODELS[options.variant], {"variant": options.variant}
            self._context.state(SolverReport(objective, model=model, details=details))
        self._plans += 1

    def _improve(self, plan: EncodedSchedule) -> Evaluation:
        """Refine a plan. If tanks fill under it, correct it in a trust region and refine again."""
        evaluator = self.evaluator
        if self._options.variant == "lp":
            # What is tried on the way is not proposed, as its lower bill would hide the result.
            incumbent, evaluator.pause = evaluator.best, self._check_budget
            plan = with_fewer_starts(evaluator, evaluator.run(repair(evaluator, plan))).plan
            evaluator.best, evaluator.pause = incumbent, self._pause
        evaluation = self._refine(plan)
        if evaluation.infeasibility or self._sampler.full(evaluation.rows).any():
            return self._correct(evaluation)
        return evaluation

    def _correct(self, best: Evaluation) -> Evaluation:
        """Solve the flow near a schedule and refine the result, until no trust radius gains."""
        evaluator, sampler = self.evaluator, self._sampler
        steps_a_second = (len(switch_times(evaluator.problem)) - 1) / evaluator.duration
        radii = list(dict.fromkeys(max(1, round(each * steps_a_second)) for each in _TRUST_RADII))
        idle = 0
        for _ in range(_MOST_CORRECTIONS):
            graph = nearby_graph(sampler, best, radii[idle])
            integrality: Integrality = "steps" if radii[idle] < _FEW_STEPS else "modes"
            solution, other = self._solve(graph, integrality, nearby=True), best
            self._corrections += 1
            if solution is not None:
                plan = encode(evaluator, sampler.links, graph, solution.durations)
                other = best if plan == best.plan else self._refine(plan)
            closer = other.infeasibility < _CLOSER * best.infeasibility
            gained = closer or (not other.infeasibility and _gains(other, best, _GAIN))
            best, idle = min(best, other, key=lambda each: each.rank), 0 if gained else idle + 1
            if idle == len(radii):
                break
        return best

    def _refine(self, plan: EncodedSchedule) -> Evaluation:
        """Refine a plan, and again under tighter limits while the replay rejects the result."""
        for _ in range(_MOST_REJECTIONS):
            evaluation = repair_and_refine(self.evaluator, plan, self._random)
            self._propose_best()
            if self._rejection is None:
                break
            (rejected, violations), self._rejection = self._rejection, None
            self.evaluator.tighten(violations, rejected)
            plan = evaluation.plan
        return evaluation

    def _propose_best(self) -> None:
        """Have the best evaluation replayed if it is the cheapest so far, or else the closest."""
        best = self.evaluator.best
        if best is None or best is self._proposed or not self._plans:
            return
        if self._accepted and best.rank >= (0, 0, self._accepted.cost):
            return
        self._proposed = best
        schedule = to_schedule(best.plan, self.evaluator.problem)
        violations = self._context.propose(schedule, self._prediction)
        if not violations:
            self._accepted = best
        elif not best.infeasibility:
            self._rejection = best.plan, violations
        self._context.state(SolverReport(details=self._details()))

    def _pause(self) -> None:
        """Propose a large gain at once, and end the search if the budget is spent."""
        best = self.evaluator.best
        feasible = best is not None and not best.infeasibility
        if feasible and not self._rejection and _gains(best, self._accepted, _LARGE_GAIN):
            self._propose_best()
        self._check_budget()

    def _check_budget(self) -> None:
        """Raise `BudgetExhausted`. Even a small work limit allows one plan and one run of it."""
        best, context = self.evaluator.best, self._context
        left, work = context.seconds_left, context.task.work_limit
        worked_out = work is not None and self._plans and best and self.evaluator.work > work
        self._exhausted = bool(worked_out) or (left is not None and left < _SECONDS_TO_CONCLUDE)
        if self._exhausted:
            raise BudgetExhausted

    def _failure(self) -> str:
        solved = self._solved
        if self._exhausted or (solved and solved.ending == "stopped" and solved.objective is None):
            limit = "time" if self._context.task.deadline else "work"
            return (
                f"ran out of {limit} before EPANET accepted a schedule. Raise the {limit} limit, "
                "or try a longer --option period."
            )
        if solved and solved.ending == "failed":
            return f"ended, as its solver failed: {solved.message}. Try another --solver."
        if self._plan_misses or not self._plans:
            return (
                "found its model infeasible: at the capacities sampled from EPANET, it has no flow "
                "that keeps all limits. That is no proof for the network. Loosen a limit, or try "
                "the method auto."
            )
        return (
            "found no plan or correction that EPANET accepted. Try a shorter --option period, or "
            "the method auto."
        )

    def _details(self) -> dict[str, object]:
        problem, zones = self.evaluator.problem, self.evaluator.layout.zones
        tanks: dict[int, list[str]] = {}
        for tank in problem.network.tanks:
            tanks.setdefault(zones[problem.network.node_index[tank.id]], []).append(tank.id)
        stations = self._sampler.terms.stations
        return {
            "zones": list(tanks.values()),
            "stations": [[problem.decisions[link].link for link in links] for links in stations],
            "plans": self._plans,
            "corrections": self._corrections,
        }


def _gains(new: Evaluation | None, old: Evaluation | None, share: float) -> bool:
    """Whether an evaluation is cheaper than another by a share of its cost, or is the first."""
    return new is not None and (old is None or new.cost < old.cost - share * abs(old.cost))


def _refuse_unsupported(problem: Problem) -> None:
    """Raise `InputError` that names each element which the method cannot represent."""
    faults = [
        f"tower {tower.tank}, whose flows must be set more finely than its three settings of a "
        "valve allow. Use the method hybrid or minlp."
        for tower in problem.towers
    ]
    for source in problem.sources:
        if source.rates and source.valve is None:
            faults.append(
                f"the rates of source {source.reservoir}, as no scheduled flow-control valve sets "
                "them. Schedule one, or give the source a capacity instead."
            )
    if faults:
        raise InputError("\n".join(f"The method flow cannot represent {f}" for f in faults))
