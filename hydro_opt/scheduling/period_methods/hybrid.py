"""The method `hybrid`: the MILP with gradient repair of Verleye (2015), chapter 4.

It solves the relaxation and repairs its solution. Until that keeps the limits, it adds breakpoints
where the solution draws on the error bands.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np
import pyomo.environ as pyo

from hydro_opt.analysis.outcome import SolverReport
from hydro_opt.formulations.network_variables import Curve, NetworkVariables, Relation, SpeedCurves
from hydro_opt.formulations.piecewise import ENCODINGS, Mesh, Piecewise
from hydro_opt.formulations.planning import planning_model, schedule_of
from hydro_opt.formulations.solvers import Solved, solve
from hydro_opt.formulations.system import System
from hydro_opt.network.arrays import Floats
from hydro_opt.scheduling.method_context import MethodContext
from hydro_opt.scheduling.options import HybridOptions
from hydro_opt.scheduling.period_methods.correction import (
    BoundedSystem,
    SolutionCorrector,
    prepare,
    why_no_solution,
)
from hydro_opt.scheduling.period_methods.repair import Repairer, RepairViolation

# The shares of the time left for a solve with all pumps free, for one with some held, and for
# refining. A first solve may take nearly all of it while it has no solution.
_FREE, _HELD, _REFINING, _FIRST_SOLUTION = 0.25, 0.05, 0.4, 0.8
_MOST_ATTEMPTS, _MOST_ROUNDS = 3, 10
# Where the first solve was stopped early, later ones only have to correct its solution.
_HELD_GAP = 0.01
# How many periods' pumps are set free in turn, and the share by which holding all may cost more.
_WINDOWS, _STILL_GOOD = (6, 12), 0.005
# A solution is refined while its true cost is off by the first share, and is proven by the second.
_COST_ERROR, _CLOSE_ENOUGH = 0.01, 1e-3
_LISTED_SPEEDS = 10


def run(context: MethodContext) -> None:
    """Run the hybrid algorithm, and correct its solution until EPANET accepts it.

    While a gap remains, the time left goes to another attempt, on the finer mesh.
    """
    options = cast(HybridOptions, context.task.options)
    if (bounded := prepare(context, "hybrid", options)) is None:
        return
    hybrid = Hybrid(context, bounded, options)
    corrector = SolutionCorrector(context, bounded, hybrid.solve_again)
    for _ in context.rounds(_MOST_ATTEMPTS):
        if (first := hybrid.first_solution()) is None:
            break
        # A finer mesh will be slower still, so make sure of a schedule before refining.
        if correct_first := not (hybrid.finished or corrector.accepted):
            corrector.correct(first, hybrid.rough)
        if (refined := hybrid.refined(first)) is not first or not correct_first:
            corrector.correct(refined, hybrid.rough)
        if hybrid.proven:
            break
    corrector.conclude()
    if corrector.exact_objective < hybrid.best:
        context.state(SolverReport(corrector.exact_objective))


class Hybrid:
    """Algorithm 2 of Verleye (2015). The mesh only ever grows finer."""

    def __init__(
        self, context: MethodContext, bounded: BoundedSystem, options: HybridOptions
    ) -> None:
        self.context, self.bounded, self.options = context, bounded, options
        self.solver = context.task.solver or "highs"
        listed = options.speeds == "reformulation"
        self.mesh = Mesh(options.segments, _LISTED_SPEEDS if listed else 4 * options.segments)
        self.repairer = Repairer(context.task.problem, bounded.system)
        self.finished = self.rough = False
        self.misses: list[RepairViolation] = []
        self._relaxes = not listed or all(p.speeds[0] == p.speeds[1] for p in bounded.system.pumps)
        self._rounds: list[dict[str, object]] = []
        self.best, self._bound = math.inf, -math.inf

    @property
    def proven(self) -> bool:
        """Whether the best solution whose repair passed is as cheap as the relaxation allows."""
        return (
            self.best - self._bound
            <= max(self.options.gap, _CLOSE_ENOUGH) * abs(self._bound)
            < math.inf
        )

    def first_solution(self) -> NetworkVariables | None:
        """Solve the relaxation on the present mesh, with every pump free, and repair it."""
        network, again = self._model(self.bounded.system), bool(self._rounds)
        solved = self._solve(network, _FREE, self.options.gap, _FIRST_SOLUTION)
        if solved.objective is None:
            if not again:
                self.context.warn(why_no_solution(self.bounded, self.solver, solved))
            return None
        self.finished = solved.ending == "optimal"
        self._repair(network, solved, free=True)
        return network

    def refined(self, network: NetworkVariables) -> NetworkVariables:
        """Return the first solution whose repair keeps its limits and cost, or else the last."""
        deadline = self.context.timer(_REFINING)
        for _ in range(_MOST_ROUNDS - len(self._rounds)):
            if not self.rough or deadline.over or not self._refine(network):
                break
            time = min((miss.time for miss in self.misses), default=0)
            found = self._near(self.bounded.system, network, time)
            if found is None:
                break
            network = found[0]
            self._repair(*found)
        return network

    def solve_again(
        self, system: System, last: NetworkVariables, time: int
    ) -> NetworkVariables | None:
        """Return a solution under tighter limits."""
        found = self._near(system, last, time)
        return found[0] if found else None

    def _near(
        self, system: System, last: NetworkVariables, time: int
    ) -> tuple[NetworkVariables, Solved, bool] | None:
        """Solve again, and say whether all pumps were free.

        While solves finish, pumps are held only if that costs next to nothing. After that, as many
        are held as leaves a solution.
        """
        network, solves_finish, cost = (
            self._model(system),
            self.finished,
            pyo.value(last.model.cost),
        )
        gap = self.options.gap if solves_finish else max(self.options.gap, _HELD_GAP)
        dearest = cost + _STILL_GOOD * abs(cost) if solves_finish else math.inf
        widths = [0] * self.bounded.has_settings + ([] if solves_finish else list(_WINDOWS))
        if self.options.refine == "adaptive" or not solves_finish:
            for _ in held_pumps(network, last, time, widths):
                solved = self._solve(network, _FREE if solves_finish else _HELD, gap, _FREE)
                if solved.objective is not None and solved.objective <= dearest:
                    return network, solved, False
        solved = self._solve(network, _FREE if solves_finish else _HELD, gap, 2 * _FREE)
        self.finished &= solved.ending != "stopped"
        return None if solved.objective is None else (network, solved, True)

    def _model(self, system: System) -> NetworkVariables:
        options, network = self.options, planning_model(system, self.bounded.bounds)
        encoding = ENCODINGS[options.formulation]
        piecewise = Piecewise(self.mesh, encoding, options.speeds, options.tangents)
        network.model.laws = piecewise.block(network.relations)
        return network

    def _solve(self, network: NetworkVariables, share: float, gap: float, longer: float) -> Solved:
        return solve(network.model, self.solver, self.context.limits(share, gap, longer))

    def _refine(self, network: NetworkVariables) -> bool:
        if self.options.refine == "adaptive":
            return refine(self.mesh, network, self.options.tangents)
        self.mesh.double()
        return True

    def _repair(self, network: NetworkVariables, solved: Solved, free: bool) -> None:
        """Check a solution. State the lowest true cost that has passed, or else the latest."""
        schedule, objective = schedule_of(network), cast(float, solved.objective)
        repaired = self.repairer.repair(schedule)
        self.misses, cost = self.repairer.misses(schedule, repaired), objective
        if not self.misses:
            energy = self.repairer.energy_cost(schedule, repaired)
            cost += energy - pyo.value(network.model.electricity.energy)
            self.best = min(self.best, cost)
        self.rough = bool(self.misses) or cost - objective > _COST_ERROR * abs(cost)
        passed = not self.misses
        self._rounds.append({"objective": objective, "seconds": solved.seconds, "passed": passed})
        best = objective if self.best == math.inf else self.best
        if free and solved.bound is not None:
            self._bound = max(self._bound, solved.bound)
        bound = solved.bound if free and self._relaxes else None
        details = {"solver": self.solver, "rounds": list(self._rounds)}
        self.context.state(SolverReport(best, bound, self.bounded.description, details))


# Errors under these do not matter: metres of head or level, and the share of a pump's power.
_METRES, _POWER_SHARE = 0.005, 0.002
# Nor do those under this share of the largest, as long as that one is there.
_SHARE_OF_LARGEST = 0.05


def refine(mesh: Mesh, network: NetworkVariables, tangents: bool) -> bool:
    """Cut off each point at which a law is far out. Return whether there was one."""
    errors = {relation: error(relation) for relation in network.relations}
    threshold = max(1.0, _SHARE_OF_LARGEST * max(errors.values(), default=0.0))
    coarse = [relation for relation, size in errors.items() if size > threshold]
    for relation in coarse:
        name = relation.name
        points = mesh.breakpoints(name, relation.span)
        if isinstance(relation, SpeedCurves):
            mesh.points[name].append(relation.flow.value)
            mesh.speed_points[name] += _about(relation.speed.value, mesh.speeds(relation))
        elif not tangents:
            mesh.points[name] += _about(relation.x.value, points)
        elif _on_the_chords_side(relation, points):
            mesh.points[name].append(relation.x.value)
        else:
            mesh.tangent_points[name].append(relation.x.value)
    return bool(coarse)


def _on_the_chords_side(curve: Curve, points: Floats) -> bool:
    """Whether a value errs towards its chord, which only a breakpoint can stop, not a tangent."""
    x = curve.x.value
    return any(
        (value.variable.value - true) * (np.interp(x, points, value.law(points)) - true) > 0
        and _size(value.variable.value, true, value.quantity) > 1
        for value in curve.values
        for true in [float(value.law(x))]
    )


def error(relation: Relation) -> float:
    """Return how far a solution is from a relation, as a multiple of what does not matter."""
    if pyo.value(relation.on) < 0.5:
        return 0.0
    if isinstance(relation, Curve):
        pairs = [(v.variable.value, v.law(relation.x.value), v.quantity) for v in relation.values]
    else:
        pump, speed = relation.pump, relation.speed.value
        nominal = relation.flow.value / speed
        pairs = [
            (relation.gain.value, speed**2 * pump.gain(nominal), "head"),
            (relation.power.value, speed**3 * pump.draw(nominal), "power"),
        ]
    return max((_size(taken, float(true), kind) for taken, true, kind in pairs), default=0.0)


def _size(taken: float, true: float, quantity: str) -> float:
    return abs(taken - true) / (_POWER_SHARE * abs(true) + 1e-3 if quantity == "power" else _METRES)


def _about(x: float, points: Floats) -> list[float]:
    """Return two points that enclose x in a segment a quarter as long as its present one."""
    after = int(np.clip(np.searchsorted(points, x), 1, len(points) - 1))
    reach = float(points[after] - points[after - 1]) / 8
    return [x - reach, x + reach]


def held_pumps(
    network: NetworkVariables, last: NetworkVariables, time: int, widths: Iterable[int]
) -> Iterator[None]:
    """Hold the pumps as they last were, but for so many periods up to a time. Then free all."""
    count = len(network.system.periods)
    until = min(bisect_right(network.system.edges, time), count)
    for width in (width for width in widths if width < count):
        since = max(0, until - width)
        for (pump, t), switch in network.pump_switches.items():
            switch.fix(last.model.on[pump, t].value)
            switch.fixed = not since <= t < since + width
        yield
    network.model.on.unfix()
