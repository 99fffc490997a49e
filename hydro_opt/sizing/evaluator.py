"""Running designs in EPANET within a budget, the slack that each leaves, and the best so far."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import numpy as np

from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.network_states import DesignSimulator, NetworkStates
from hydro_opt.epanet.recording import FlowRecording, RecordingRequest, record
from hydro_opt.evaluation.acceptance import judge
from hydro_opt.files.pipe_catalogue import roughness_unit
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Junction, Network, Pump, Tank, cross_section
from hydro_opt.problem.constraints.demand import CUT_OFF_PRESSURE
from hydro_opt.problem.constraints.pressure import MIN_PRESSURE
from hydro_opt.problem.outputs import OutputBound
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import FINE_STEP
from hydro_opt.problem.simulation_result import Seconds
from hydro_opt.sizing.task import SizedDesign, SizingTask
from hydro_opt.workers.deadline import BudgetExhausted

# A metre per second of slack counts as this many metres.
METRES_PER_VELOCITY = 10.0
# The share of acceptance's tolerance that a design may use: next to none, unless the limit may be
# just what today's run gives, as an eased pressure or a tank's last level is.
_STRICT, _EASY = 0.01, 0.5
# A linear model keeps a tank this share of its range above its minimum, where it stops supplying.
_FLOOR_MARGIN = 0.02

# The infeasibility, in metres, of a run that fails, and of one that only acceptance refuses.
HYDRAULIC_FAILURE, _REFUSED = 1e6, 1e-3
# Misses beyond this many metres count by their logarithm, as a cut-off junction's are in millions.
_LARGE_MISS = 100.0


class _HeadRow(NamedTuple):
    """A lowest head at a node, or with a `sign` of -1 a highest. It may hold only `at_end`.

    A linear model keeps `margin` metres more than the row asks for.
    """

    node: int
    sign: int
    head: float
    at_end: bool = False
    margin: float = 0.0

    @classmethod
    def of(cls, network: Network, name: str, sign: int, height: float) -> Self:
        """Return the row for a pressure at a junction, or a level of a tank."""
        elevation = cast(Junction | Tank, network.node(name)).elevation
        return cls(network.node_index[name], sign, elevation + height)


class LimitRows:
    """First the rows on the heads of `nodes`, then those on the velocities in `links`.

    `signs` is 1 for a lowest head, and -1 for a highest.
    """

    def __init__(self, problem: Problem, required_pressure: float | None) -> None:
        network = problem.network
        table = np.array(_head_rows(problem, required_pressure)).reshape(-1, len(_HeadRow._fields))
        self.nodes, self.signs = table[:, 0].astype(np.int64), table[:, 1]
        self._heads, self._at_end = table[:, 2], table[:, 3] > 0
        bounds = problem.bounds("velocity")
        self.links = np.array([network.link_index[b.element] for b in bounds], dtype=np.int64)
        self.velocities = np.array([b.high + _STRICT * b.tolerance for b in bounds])
        self.margins = np.append(table[:, 4], np.zeros(len(self.links)))
        self.diameters = np.array(
            [1.0 if isinstance(k, Pump) else k.diameter for k in network.links]
        )

    def slacks(self, run: NetworkStates, diameters: Floats) -> Floats:
        """Return each row's slack at each solve, given the diameter of every link."""
        heads: Floats = self.signs * (run.heads.T[:, self.nodes] - self._heads)
        heads[:-1, self._at_end] = np.inf
        if not len(self.links):
            return heads
        speeds = np.abs(run.flows.T[:, self.links]) / cross_section(diameters[self.links])
        return np.hstack([heads, METRES_PER_VELOCITY * (self.velocities - speeds)])


def _head_rows(problem: Problem, required: float | None) -> list[_HeadRow]:
    """Return the rows of the junctions and tanks, node by node, the lowest head first."""
    network, lowest = problem.network, defaultdict[str, float](lambda: -math.inf)
    rows: list[_HeadRow] = []
    for bound in problem.bounds("unmet demand"):
        lowest[bound.element] = CUT_OFF_PRESSURE if required is None else required
    for bound in problem.bounds("pressure"):
        share = _EASY if problem.may_ease(MIN_PRESSURE.kind, bound.element) else _STRICT
        lowest[bound.element] = max(lowest[bound.element], bound.low - share * bound.tolerance)
        rows.append(_HeadRow.of(network, bound.element, -1, bound.high + _STRICT * bound.tolerance))
    rows += [_HeadRow.of(network, name, 1, pressure) for name, pressure in lowest.items()]
    for bound in problem.bounds("level", "final level"):
        rows += _level_rows(bound, network)
    limited = (row for row in rows if math.isfinite(row.head))
    return sorted(limited, key=lambda row: (row.node, -row.sign, row.at_end))


def _level_rows(bound: OutputBound, network: Network) -> Iterator[_HeadRow]:
    tank, allowance = cast(Tank, network.node(bound.element)), _EASY * bound.tolerance
    at_end, lowest, margin = bound.quantity == "final level", bound.low - allowance, 0.0
    if bound.low <= tank.min_level and not at_end:
        # EPANET stops a tank at its minimum, or a second's flow below it.
        depth = tank.max_level - tank.min_level
        lowest, margin = lowest - _FLOOR_MARGIN * depth, 2 * _FLOOR_MARGIN * depth
    yield _HeadRow.of(network, tank.id, 1, lowest)._replace(at_end=at_end, margin=margin)
    if tank.initial_level < bound.high - allowance:
        yield _HeadRow.of(network, tank.id, -1, bound.high - allowance)


def _has_other_limits(problem: Problem) -> bool:
    """Whether acceptance may refuse a design that keeps every row."""
    if problem.network.tanks or problem.network.pumps or problem.scenarios:
        return True
    quantities = (
        {bound.quantity for bound in constraint.as_bounds(problem)}
        for constraint in problem.constraints
        if constraint.applies(problem) and not constraint.is_fault
    )
    return not all(some and some <= {"pressure", "unmet demand", "velocity"} for some in quantities)


@dataclass(frozen=True, eq=False)
class SizingEvaluation(SizedDesign):
    """A design that has been run. Each table has a row for each solve.

    The columns of `slacks` are the limits, and `statuses` are the toolkit's own. The run has
    `converged` if every solve did and it reached its end.
    """

    converged: bool
    times: Seconds
    heads: Floats
    flows: Floats
    statuses: Floats
    slacks: Floats


class SizingEvaluator:
    """`best` is the best design of whole sizes so far, and `tell` hears of each better one."""

    def __init__(self, task: SizingTask, tell: Callable[[SizedDesign], None]) -> None:
        self.task, self.choices, self._tell = task, task.choices, tell
        problem, largest = task.problem, task.choices.everywhere(task.choices.top)
        step = FINE_STEP if problem.require_fine_step else None
        self._simulator = DesignSimulator(
            task.file_of(largest), problem.network, self.choices.names, step
        )
        self.limits = LimitRows(problem, self._simulator.required_pressure())
        request = RecordingRequest.of(problem.network, problem.scheduled_links)
        self._recording = replace(request, water=FlowRecording.of(problem))
        self._unmodelled = _has_other_limits(problem)
        self.best = SizedDesign(largest, math.inf, math.inf)
        self.solves = 0
        self._refused: set[bytes] = set()

    @property
    def seconds_left(self) -> float:
        """The time to the deadline, or infinity."""
        return math.inf if self.task.deadline is None else self.task.deadline - time.monotonic()

    def run(self, design: Floats) -> SizingEvaluation:
        """Run a design. Raise `BudgetExhausted` instead if the search must end."""
        if self.solves and (
            self.seconds_left <= 0 or self.solves >= (self.task.work_limit or math.inf)
        ):
            raise BudgetExhausted
        choices, network, design = self.choices, self.task.problem.network, design + 0.0
        diameters = choices.diameters(design)
        run = self._simulator.run(
            diameters / network.units.diameter.size,
            choices.roughnesses(design) / roughness_unit(network).size,
        )
        self.solves += len(run.times)
        slacks = self.limits.slacks(run, self.all_diameters(diameters))
        misses = np.maximum(-slacks.min(axis=0), 0.0)
        infeasibility = float(_LARGE_MISS * np.log1p(misses / _LARGE_MISS).sum())
        sized = SizedDesign(
            design, choices.cost(design), infeasibility + HYDRAULIC_FAILURE * (not run.finished)
        )
        if sized.rank < self.best.rank and (design == design.round()).all():
            if sized.infeasibility == 0 and self._unmodelled and not self._passes(design):
                sized = replace(sized, infeasibility=_REFUSED)
            if sized.rank < self.best.rank:
                self.best = sized
                self._tell(sized)
        tables = run.times, run.heads.T, run.flows.T, run.statuses.T, slacks
        return SizingEvaluation(design, sized.cost, sized.infeasibility, run.finished, *tables)

    def all_diameters(self, sized: Floats) -> Floats:
        """Return every link's diameter, given those of the sized pipes."""
        diameters = self.limits.diameters.copy()
        diameters[self.choices.links] = sized
        return diameters

    def close(self) -> None:
        """Free the project."""
        self._simulator.close()

    def _passes(self, design: Floats) -> bool:
        """Put a design through acceptance's own checks."""
        if design.tobytes() in self._refused:
            return False
        problem = replace(self.task.problem, network=self.choices.built(design))
        trace = record(self.task.file_of(design), self._recording, Engine.SEARCH)
        self.solves += len(trace.times)
        if not (accepted := judge(trace, problem).accepted):
            self._refused.add(design.tobytes())
        return accepted


def peak_flows(evaluator: SizingEvaluator, run: SizingEvaluation) -> Floats:
    """Return the largest flow in each sized pipe."""
    return np.asarray(np.abs(run.flows[:, evaluator.choices.links]).max(axis=0))
