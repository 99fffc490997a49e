"""Running a method in a worker, where its solver may block, print or crash without harm."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import cast

from hydro_opt.analysis.solver_report import Prediction, SolverReport
from hydro_opt.errors import EngineError
from hydro_opt.evaluation.verdict import Violation
from hydro_opt.formulations.solvers import SolverLimits
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.scheduling.method import Candidate, Proposals, SchedulingTask
from hydro_opt.workers.worker import Channel, Worker

_POLL = 0.05
# After the deadline, a method has this many seconds to hand in what it has.
_GRACE = 0.3
# Under a work limit, a branch-and-bound node counts as this many hydraulic solves.
_SOLVES_A_NODE = 20


@dataclass(frozen=True)
class Deadline:
    """A time on `time.monotonic`'s clock."""

    until: float

    @property
    def over(self) -> bool:
        """Whether that time has come."""
        return time.monotonic() >= self.until


@dataclass(frozen=True)
class MethodContext:
    """A relayed method's line to the loop. It may be used from within a solver's callback."""

    task: SchedulingTask
    channel: Channel

    def propose(
        self, schedule: Schedule, prediction: Prediction | None = None
    ) -> tuple[Violation, ...]:
        """Have a schedule replayed, and return the limits that it misses."""
        self.channel.send("propose", Candidate(schedule, prediction))
        return cast(tuple[Violation, ...], self.channel.inbox.get()[1])

    def state(self, statement: SolverReport) -> None:
        """Tell what is now known of the model."""
        self.channel.send("state", statement)

    def warn(self, sentence: str) -> None:
        """Tell the user something."""
        self.state(SolverReport(warnings=(sentence,)))

    @property
    def seconds_left(self) -> float | None:
        """The time until the deadline, or None under a work limit."""
        deadline = self.task.deadline
        return None if deadline is None else max(0.0, deadline - time.monotonic())

    @property
    def out_of_time(self) -> bool:
        """Whether the deadline has passed."""
        return self.seconds_left == 0

    def limits(self, share: float, gap: float = 1e-4, longer: float | None = None) -> SolverLimits:
        """Return the limits of a solve that may take a share of the time left, or of the work.

        While it has no solution, it may go on to the `longer` share of the time.
        """
        seconds, work = self.seconds_left, self.task.work_limit
        nodes = work and max(1, round(share * work / _SOLVES_A_NODE))
        most, enough = (seconds and part * seconds for part in (longer or share, share))
        return SolverLimits(most, nodes, gap, self.task.seed, enough if longer else None)

    def timer(self, share: float) -> Deadline:
        """Return a timer for a share of the time left. Under a work limit it never runs out."""
        seconds = self.seconds_left
        return Deadline(math.inf if seconds is None else time.monotonic() + share * seconds)

    def rounds(self, most: int) -> Iterator[int]:
        """Count up to `most` rounds, while there is time."""
        return (number for number in range(most) if not self.out_of_time)


def run_in_worker(name: str, module: str, task: SchedulingTask) -> Proposals:
    """Run `run(desk)` of a module in a worker, and pass on what it proposes and states."""
    with Worker() as worker:
        worker.converse(_run, module, task)
        answered = False
        while task.deadline is None or time.monotonic() < task.deadline + _GRACE:
            try:
                kind, value = worker.receive(_POLL) or ("", None)
            except EngineError as error:
                cause = str(error).replace("the EPANET library", f"the method {name}")
                raise EngineError(cause) from None
            if kind == "return":
                return
            answer = yield value
            if kind == "propose":
                answered = True
                worker.send("answer", answer)
        if not answered:
            yield SolverReport(warnings=(too_late(name),))


def too_late(name: str) -> str:
    """Say that a method's time ran out before it had anything to propose."""
    return f"The method {name} found no solution in the time allowed. Raise the time limit."


def _run(channel: Channel, module: str, task: SchedulingTask) -> None:
    import_module(module).run(MethodContext(task, channel))
