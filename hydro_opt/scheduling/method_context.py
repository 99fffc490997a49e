"""Running a method in a worker, where its solver may block, print or crash without harm."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import cast

from hydro_opt.analysis.outcome import Prediction, SolverReport
from hydro_opt.errors import EngineError
from hydro_opt.formulations.solvers import SolverLimits
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.violations import Violation
from hydro_opt.scheduling.method import Candidate, Proposals, SchedulingTask
from hydro_opt.workers.deadline import Deadline
from hydro_opt.workers.pool import WorkerPool
from hydro_opt.workers.worker import Channel

# After the deadline, a method has this many seconds to hand in what it has.
_GRACE = 0.3
# Under a work limit, a branch-and-bound node counts as this many hydraulic solves.
_SOLVES_A_NODE = 20


@dataclass(frozen=True)
class MethodContext:
    """A method's task and its line to the driver. It may be used from a solver's callback."""

    task: SchedulingTask
    channel: Channel

    def propose(
        self, schedule: Schedule, prediction: Prediction | None = None
    ) -> tuple[Violation, ...]:
        """Have a schedule replayed, and return the limits that it misses."""
        self.channel.send("propose", Candidate(schedule, prediction))
        return cast(tuple[Violation, ...], self.channel.inbox.get()[1])

    def state(self, report: SolverReport) -> None:
        """Tell what is now known of the model."""
        self.channel.send("state", report)

    def warn(self, sentence: str) -> None:
        """Tell the user something."""
        self.state(SolverReport(warnings=(sentence,)))

    @property
    def seconds_left(self) -> float | None:
        """The time until the deadline, or None under a work limit."""
        return Deadline(self.task.deadline).seconds_left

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
        """Return the deadline for a share of the time left. Under a work limit it never comes."""
        return Deadline(self.task.deadline).share(share)

    def rounds(self, most: int) -> Iterator[int]:
        """Count up to `most` rounds, while there is time."""
        return (number for number in range(most) if not self.out_of_time)


def run_in_worker(name: str, module: str, task: SchedulingTask) -> Proposals:
    """Run `run(context)` of a module in a worker, and pass on what it proposes and states."""
    with WorkerPool(deadline=Deadline(task.deadline).extended(_GRACE)) as pool:
        worker, answered = pool.start(_run, module, task), False
        while pool.running:
            try:
                _, kind, value = pool.receive() or (worker, "", None)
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
