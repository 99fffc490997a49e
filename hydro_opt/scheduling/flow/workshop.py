"""What planning and correcting share: the budget, the solver, and the best trial so far."""

from collections.abc import Iterable
from dataclasses import replace

from hydro_opt.analysis.solver_report import Prediction, SolverReport
from hydro_opt.formulations.solvers import Solved, SolverLimits
from hydro_opt.formulations.zone_flow.graph import Graph, Modes, Period
from hydro_opt.formulations.zone_flow.solving import Integers, Solution, solve_graph
from hydro_opt.scheduling.flow.laboratory import Laboratory, Trial
from hydro_opt.scheduling.flow.timetable import Plan
from hydro_opt.scheduling.relay import MethodContext

# A cost that falls by less than this share has not improved.
_GAIN = 1e-3
# With fewer seconds left than this, no round would end in time to say how the method fared.
_LAST_WORD = 0.5
# The factor by which penalties rise, until a cubic metre costs so many times its price.
_STIFFER, _STIFFEST = 10.0, 1e4


class SpentError(Exception):
    """The time or the work is spent."""


class Workshop:
    """`best` is the cheapest trial that the replay accepted.

    `plan_misses` and `prediction` are of the last plan.
    """

    def __init__(self, context: MethodContext, laboratory: Laboratory) -> None:
        self.context, self.laboratory = context, laboratory
        self.best: Trial | None = None
        self.plans, self.corrections, self.plan_misses = 0, 0, False
        self.prediction: Prediction | None = None
        self._least_penalty = float("inf")
        self._solved: Solved | None = None
        self._spent = False

    def graph(self, periods: Iterable[Period]) -> Graph:
        """Take the samples of a graph, or raise `SpentError`."""
        taken, work = [], self.context.task.work_limit
        for period in periods:
            taken.append(period)
            left = self.context.seconds_left
            worked_out = work is not None and self.plans and self.laboratory.rig.solves > work
            self._spent = bool(worked_out) or (left is not None and left < _LAST_WORD)
            if self._spent:
                raise SpentError
        return Graph(self.laboratory.terms, taken)

    def limits(self, share: float, gap: float, nodes: int) -> SolverLimits:
        """Return the limits of a solve. Each has its own seed, so that ties fall differently."""
        limits = self.context.limits(share, gap)
        return replace(
            limits, nodes=min(nodes, limits.nodes or nodes), seed=limits.seed + self.plans
        )

    def solve(
        self,
        graph: Graph,
        integers: Integers,
        limits: SolverLimits,
        nearby: bool = False,
        guess: Modes | None = None,
    ) -> Solution | None:
        """Solve a graph with the user's solver, or else HiGHS. The first schedule is hurried.

        That is not so where starts cost money, as no correction mends their number well.
        """
        solver = self.context.task.solver or "highs"
        thorough = self.best is not None or self.plans > 1 or any(graph.terms.start_costs)
        self._solved, solution = solve_graph(
            graph, integers, solver, limits, guess=guess, nearby=nearby, thorough=thorough
        )
        return solution

    def attempt(self, plan: Plan) -> Trial:
        """Run a plan, and have it replayed if it is the cheapest so far, or the closest."""
        trial = self.laboratory.run(plan)
        cheapest = not trial.penalty and (self.best is None or trial.cost < self.best.cost)
        if cheapest or trial.penalty < self._least_penalty:
            self._least_penalty = trial.penalty
            violations = self.context.propose(
                self.laboratory.timetable.schedule(plan), self.prediction
            )
            if not violations:
                self.best, trial = trial, replace(trial, penalty=0.0)
                self._least_penalty = 0.0
            elif cheapest:
                self.laboratory.learn(violations)
                trial = self.laboratory.weigh(plan, trial.steps)
            self.context.state(SolverReport(details=self._details()))
        return trial

    def stiffen(self) -> None:
        """Raise the penalties, in case missing a limit was simply cheaper than keeping it."""
        terms = self.laboratory.terms
        if terms.water_penalty < _STIFFEST * self.laboratory.water_price:
            self._least_penalty *= _STIFFER
            self.laboratory.terms = replace(
                terms,
                water_penalty=_STIFFER * terms.water_penalty,
                gauge_penalty=_STIFFER * terms.gauge_penalty,
            )

    def gained_on(self, earlier: Trial) -> bool:
        """Whether the best trial is now clearly cheaper than an earlier one."""
        return self.best is not None and self.best.cost < earlier.cost - _GAIN * abs(earlier.cost)

    def conclude(self) -> None:
        """State what was done, and why no schedule was accepted if none was."""
        warnings = () if self.best else (f"The method flow {self._failure()}",)
        self.context.state(SolverReport(details=self._details(), warnings=warnings))

    def _failure(self) -> str:
        solved = self._solved
        if self._spent or (solved and solved.ending == "stopped" and solved.objective is None):
            limit = "time" if self.context.task.deadline else "work"
            return (
                f"ran out of {limit} before EPANET accepted a schedule. Raise the {limit} limit, "
                "or try a longer --option period."
            )
        if solved and solved.ending == "failed":
            return f"ended, as its solver failed: {solved.message}. Try another --solver."
        if self.plan_misses or not self.plans:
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
        laboratory = self.laboratory
        problem, zones = laboratory.timetable.problem, laboratory.zones
        tanks: dict[int, list[str]] = {}
        for tank in problem.network.tanks:
            tanks.setdefault(zones[tank.id], []).append(tank.id)
        stations = laboratory.terms.stations
        return {
            "zones": list(tanks.values()),
            "stations": [[problem.decisions[link].link for link in links] for links in stations],
            "plans": self.plans,
            "corrections": self.corrections,
        }
