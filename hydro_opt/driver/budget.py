"""Sharing the time limit between the search and what must follow it."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from hydro_opt.epanet.library import has_optimised_build
from hydro_opt.evaluation.replayer import Replay
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import AT_FINE_STEP, FINE_STEP

# It is called with the seconds spent, and the best accepted figure so far.
Progress = Callable[[float, float | None], object]

DEFAULT_TIME_LIMIT = 50.0
# Each second of loading beyond the usual ones adds so many to a default limit, up to the most.
_USUAL_LOADING, _EXTRA_A_SECOND, _MOST_EXTRA = 2.0, 12.0, 60.0

# The limit may be passed by 10 %. Half of that is for replays that run late, half for surprises.
_OVERRUN = 1.05
# Side replays that would take more than this share of the limit are not worth the search they cost.
_MOST_FOR_SIDE_REPLAYS = 0.12
# Measured seconds: to start a worker, to write a report and exit, to draw a tank or a pump, to
# report on each node, and to lay out each node of a map that has no coordinates.
_WORKER_START = 0.25
_REPORT = 0.4
_REPORT_PER_ELEMENT = 0.003
_REPORT_PER_NODE = 3e-5
_LAYOUT_PER_NODE = 2e-5
# A solve of a 1-minute replay against one of acceptance, on each of the search's builds.
_FINE_SOLVE, _FINE_SOLVE_ON_EPYT = 0.4, 0.8


@dataclass(frozen=True)
class Budget:
    """Limits on seconds, counted from `started` on `time.monotonic`'s clock, and on solves."""

    started: float
    time_limit: float | None = None
    work_limit: int | None = None

    @property
    def elapsed(self) -> float:
        """The seconds spent so far."""
        return time.monotonic() - self.started

    def spent(self, share: float) -> bool:
        """Whether this share of the time limit has gone. Never, if there is no such limit."""
        return self.time_limit is not None and self.elapsed >= share * self.time_limit

    def search_deadline(self, problem: Problem, baseline: Replay) -> float | None:
        """Return when the method must end, to leave time for its last replay and the rest."""
        if self.time_limit is None:
            return None
        solves = len(baseline.verdict.trace.times)
        regular = problem.duration / problem.network.times.hydraulic_step
        if AT_FINE_STEP not in baseline.verdicts:
            runs = 1 + len(problem.band)
            per_solve = baseline.seconds / solves / runs
            # A baseline that chatters says nothing of how many solves a schedule takes.
            replay = per_solve * min(solves, regular + 20 * len(problem.network.pumps))
            fine = per_solve * problem.duration / FINE_STEP + replay
            fine *= _FINE_SOLVE if has_optimised_build() else _FINE_SOLVE_ON_EPYT
            replay *= runs
        else:
            replay, fine = baseline.seconds, 0.0
        affordable = _MOST_FOR_SIDE_REPLAYS * self.time_limit
        side = max((t for t in (fine, _WORKER_START + replay) if t <= affordable), default=0.0)
        return self.started + self.time_limit - replay - side - _report_seconds(problem)

    def replay_deadline(self, problem: Problem) -> float | None:
        """Return when a replay must be given up, for the report to be written in time."""
        if self.time_limit is None:
            return None
        return self.started + _OVERRUN * self.time_limit - _report_seconds(problem)


def default_time_limit(started: float | None, usual: float) -> float:
    """Return the limit for a user who gave none. It is longer if the program was slow to load.

    Where loading takes long, each worker takes several times as long again to load and compile, and
    the usual limit could end before the search has begun.
    """
    loading = time.monotonic() - started if started else 0.0
    return usual + min(_MOST_EXTRA, round(_EXTRA_A_SECOND * max(0.0, loading - _USUAL_LOADING)))


def _report_seconds(problem: Problem) -> float:
    network = problem.network
    drawing = _REPORT_PER_ELEMENT * (len(network.tanks) + len(problem.decisions))
    drawing += _REPORT_PER_NODE * len(network.nodes)
    return _REPORT + drawing + _LAYOUT_PER_NODE * sum(not node.position for node in network.nodes)
