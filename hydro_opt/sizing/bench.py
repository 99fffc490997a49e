"""Running designs in EPANET, within a budget, and keeping the best."""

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
from hydro_opt.problem.problem import FINE_STEP
from hydro_opt.sizing.limits import Limits
from hydro_opt.sizing.task import Find, SizingTask

# The miss, in metres, of a run that fails, and of one that only the full checks refuse.
BROKEN, _REFUSED = 1e6, 1e-3
# Misses beyond this many metres count by their logarithm, as a cut-off junction's are in millions.
_LARGE_MISS = 100.0


class OutOfBudgetError(Exception):
    """The search's time or work is spent."""


@dataclass(frozen=True)
class Run(Find):
    """A design that has been run. `slacks` has a row for each solve and a column for each limit."""

    states: States
    slacks: Floats


class Bench:
    """`best` is the best design of whole sizes so far, and `tell` hears of each better one."""

    def __init__(self, task: SizingTask, tell: Callable[[Find], None]) -> None:
        self.task, self.choices, self._tell = task, task.choices, tell
        problem, largest = task.problem, task.choices.everywhere(task.choices.top)
        step = FINE_STEP if problem.require_fine_step else None
        self._rig = PipeRig(task.file_of(largest), problem.network, self.choices.names, step)
        self.limits = Limits(problem, self._rig.required_pressure())
        probe = RecordingRequest.of(problem.network, problem.scheduled_links)
        self._probe = replace(probe, water=FlowRecording.of(problem))
        # Without these, the rows are all that acceptance checks.
        self._unmodelled = bool(
            problem.network.tanks
            or problem.network.pumps
            or problem.decisions
            or problem.sources
            or problem.deliveries
            or problem.require_fine_step
        )
        self.best = Find(largest, math.inf, math.inf)
        self.solves = 0
        self._refused: set[bytes] = set()

    @property
    def seconds_left(self) -> float:
        """The time to the deadline, or infinity."""
        return math.inf if self.task.deadline is None else self.task.deadline - time.monotonic()

    def run(self, design: Floats) -> Run:
        """Run a design. Raise `OutOfBudgetError` instead if the search must end."""
        if self.solves and (
            self.seconds_left <= 0 or self.solves >= (self.task.work_limit or math.inf)
        ):
            raise OutOfBudgetError
        choices, network, design = self.choices, self.task.problem.network, design + 0.0
        diameters = choices.diameters(design)
        states = self._rig.run(
            diameters / network.units.diameter.size,
            choices.roughnesses(design) / roughness_unit(network).size,
        )
        self.solves += len(states.times)
        slacks = self.limits.slacks(states, self.all_diameters(diameters))
        misses = np.maximum(-slacks.min(axis=0), 0.0)
        miss = float(_LARGE_MISS * np.log1p(misses / _LARGE_MISS).sum())
        find = Find(design, choices.cost(design), miss + BROKEN * (not states.sound))
        if find.rank < self.best.rank and (design == design.round()).all():
            if find.miss == 0 and self._unmodelled and not self._passes(design):
                find = replace(find, miss=_REFUSED)
            if find.rank < self.best.rank:
                self.best = find
                self._tell(find)
        return Run(design, find.cost, find.miss, states, slacks)

    def all_diameters(self, sized: Floats) -> Floats:
        """Return every link's diameter, given those of the sized pipes."""
        diameters = self.limits.diameters.copy()
        diameters[self.choices.links] = sized
        return diameters

    def close(self) -> None:
        """Free the project."""
        self._rig.close()

    def _passes(self, design: Floats) -> bool:
        """Put a design through acceptance's own checks."""
        if design.tobytes() in self._refused:
            return False
        problem = replace(self.task.problem, network=self.choices.built(design))
        trace = record(self.task.file_of(design), self._probe, Engine.SEARCH)
        self.solves += len(trace.times)
        if not (accepted := judge(trace, problem).accepted):
            self._refused.add(design.tobytes())
        return accepted
