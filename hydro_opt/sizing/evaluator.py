"""Running designs in EPANET within a budget, the slack that each leaves, and the best so far."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.pipe_rig import PipeRig, States
from hydro_opt.epanet.trace_recorder import RecordingRequest, record
from hydro_opt.epanet.trace_water import FlowRecording
from hydro_opt.evaluation.acceptance import judge
from hydro_opt.files.pipe_catalogue import roughness_unit
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Pump, cross_section
from hydro_opt.problem.problem import (
    CUT_OFF_PRESSURE,
    FINE_STEP,
    LEVEL_TOLERANCE,
    PRESSURE_TOLERANCE,
    VELOCITY_TOLERANCE,
    Problem,
)
from hydro_opt.sizing.task import SizedDesign, SizingTask

# A metre per second of slack counts as this many metres.
METRES_PER_VELOCITY = 10.0
# The share of acceptance's tolerance that a design may use: next to none, unless the limit may be
# just what today's run gives, as an eased pressure or a tank's last level is.
_STRICT, _EASY = 0.01, 0.5
# A linear model keeps a tank this share of its range off the floor, where its supply stops dead.
_FLOOR_MARGIN = 0.02

# The miss, in metres, of a run that fails, and of one that only the full checks refuse.
HYDRAULIC_FAILURE, _REFUSED = 1e6, 1e-3
# Misses beyond this many metres count by their logarithm, as a cut-off junction's are in millions.
_LARGE_MISS = 100.0


class LimitRows:
    """First the rows on the heads of `nodes`, then those on the velocities in `links`.

    `signs` is 1 for a lowest head, and -1 for a highest.
    """

    def __init__(self, problem: Problem, required_pressure: float | None) -> None:
        network = problem.network
        rows = [*_pressure_rows(problem, required_pressure), *_tank_rows(problem)]
        table = np.array(rows).reshape(-1, 5)
        self.nodes, self.signs = table[:, 0].astype(np.int64), table[:, 1]
        self._heads, self._at_end = table[:, 2], table[:, 3] > 0
        self.links = np.array([network.link_index[k] for k in problem.max_velocity], dtype=np.int64)
        allowance = _STRICT * VELOCITY_TOLERANCE * network.units.length.size
        self.velocities = np.array(list(problem.max_velocity.values())) + allowance
        self.margins = np.append(table[:, 4], np.zeros(len(self.links)))
        self.diameters = np.array(
            [1.0 if isinstance(k, Pump) else k.diameter for k in network.links]
        )

    def slacks(self, states: States, diameters: Floats) -> Floats:
        """Return each row's slack at each solve, given the diameter of every link."""
        heads: Floats = self.signs * (states.heads[:, self.nodes] - self._heads)
        heads[:-1, self._at_end] = np.inf
        if not len(self.links):
            return heads
        speeds = np.abs(states.flows[:, self.links]) / cross_section(diameters[self.links])
        return np.hstack([heads, METRES_PER_VELOCITY * (self.velocities - speeds)])


def _pressure_rows(problem: Problem, required: float | None) -> list[tuple[float, ...]]:
    network = problem.network
    rows: list[tuple[float, ...]] = []
    tolerance = PRESSURE_TOLERANCE * network.units.pressure.size
    for index, junction in enumerate(network.junctions):
        share = _STRICT if ("pressure.min", junction.id) in problem.stated else _EASY
        lowest = problem.min_pressure.get(junction.id, -math.inf) - share * tolerance
        if junction.has_demand:
            lowest = max(lowest, CUT_OFF_PRESSURE if required is None else required)
        highest = problem.max_pressure.get(junction.id, math.inf) + _STRICT * tolerance
        rows += [
            (index, sign, junction.elevation + pressure, False, 0.0)
            for sign, pressure in ((1, lowest), (-1, highest))
            if math.isfinite(pressure)
        ]
    return rows


def _tank_rows(problem: Problem) -> list[tuple[float, ...]]:
    network = problem.network
    rows: list[tuple[float, ...]] = []
    allowance = _EASY * LEVEL_TOLERANCE * network.units.length.size
    for tank in network.tanks:
        index, limits = network.node_index[tank.id], problem.tanks[tank.id]
        lowest, margin = limits.lowest - allowance, 0.0
        if limits.lowest <= tank.min_level:
            # EPANET stops a tank at its floor, or a second's flow below it.
            depth = tank.max_level - tank.min_level
            lowest, margin = lowest - _FLOOR_MARGIN * depth, 2 * _FLOOR_MARGIN * depth
        rows.append((index, 1, tank.elevation + lowest, False, margin))
        if limits.final is not None:
            rows.append((index, 1, tank.elevation + limits.final - allowance, True, 0.0))
        if not limits.may_fill and tank.initial_level < tank.max_level - allowance:
            rows.append((index, -1, tank.elevation + tank.max_level - allowance, False, 0.0))
    return rows


class OutOfBudgetError(Exception):
    """The search's time or work is spent."""


@dataclass(frozen=True)
class SizingEvaluation(SizedDesign):
    """A design that has been run. `slacks` has a row for each solve and a column for each limit."""

    states: States
    slacks: Floats


class SizingEvaluator:
    """`best` is the best design of whole sizes so far, and `tell` hears of each better one."""

    def __init__(self, task: SizingTask, tell: Callable[[SizedDesign], None]) -> None:
        self.task, self.choices, self._tell = task, task.choices, tell
        problem, largest = task.problem, task.choices.everywhere(task.choices.top)
        step = FINE_STEP if problem.require_fine_step else None
        self._simulator = PipeRig(task.file_of(largest), problem.network, self.choices.names, step)
        self.limits = LimitRows(problem, self._simulator.required_pressure())
        request = RecordingRequest.of(problem.network, problem.scheduled_links)
        self._recording = replace(request, water=FlowRecording.of(problem))
        # Without these, the rows are all that acceptance checks.
        self._unmodelled = bool(
            problem.network.tanks
            or problem.network.pumps
            or problem.decisions
            or problem.sources
            or problem.deliveries
            or problem.require_fine_step
        )
        self.best = SizedDesign(largest, math.inf, math.inf)
        self.solves = 0
        self._refused: set[bytes] = set()

    @property
    def seconds_left(self) -> float:
        """The time to the deadline, or infinity."""
        return math.inf if self.task.deadline is None else self.task.deadline - time.monotonic()

    def run(self, design: Floats) -> SizingEvaluation:
        """Run a design. Raise `OutOfBudgetError` instead if the search must end."""
        if self.solves and (
            self.seconds_left <= 0 or self.solves >= (self.task.work_limit or math.inf)
        ):
            raise OutOfBudgetError
        choices, network, design = self.choices, self.task.problem.network, design + 0.0
        diameters = choices.diameters(design)
        states = self._simulator.run(
            diameters / network.units.diameter.size,
            choices.roughnesses(design) / roughness_unit(network).size,
        )
        self.solves += len(states.times)
        slacks = self.limits.slacks(states, self.all_diameters(diameters))
        misses = np.maximum(-slacks.min(axis=0), 0.0)
        infeasibility = float(_LARGE_MISS * np.log1p(misses / _LARGE_MISS).sum())
        sized = SizedDesign(
            design, choices.cost(design), infeasibility + HYDRAULIC_FAILURE * (not states.sound)
        )
        if sized.rank < self.best.rank and (design == design.round()).all():
            if sized.infeasibility == 0 and self._unmodelled and not self._passes(design):
                sized = replace(sized, infeasibility=_REFUSED)
            if sized.rank < self.best.rank:
                self.best = sized
                self._tell(sized)
        return SizingEvaluation(design, sized.cost, sized.infeasibility, states, slacks)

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
    return np.asarray(np.abs(run.states.flows[:, evaluator.choices.links]).max(axis=0))
