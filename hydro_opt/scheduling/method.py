"""What a scheduling method is given, and what it gives back."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field

from hydro_opt.analysis.outcome import Prediction, SolverReport
from hydro_opt.driver.options import MethodOptions
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Violation


@dataclass(frozen=True)
class SchedulingTask:
    """A problem, and the means to solve it.

    `inp` is the text that will be replayed, less the timers: a schedule's file is this with its
    timers added at the end of the controls. `starts` are schedules worth trying first, such as
    today's; they need not keep any limit. The method ends at `deadline`, on `time.monotonic`'s
    clock, or once it has spent `work_limit` hydraulic solves. With no deadline it repeats exactly.
    `options` are of the method's own kind, and `solver` is None unless the user chose one.
    """

    problem: Problem
    inp: bytes
    starts: tuple[Schedule, ...]
    seed: int
    workers: int
    deadline: float | None
    work_limit: int | None = None
    options: MethodOptions = field(default_factory=MethodOptions)
    solver: str | None = None


@dataclass(frozen=True)
class Candidate:
    """A schedule to replay. It may be only the closest that the method has come to the limits.

    A method in the driver's own process may have a `listener` called with the whole verdict.
    One that `is_start` comes before the method has evaluated any schedule of its own.
    """

    schedule: Schedule
    prediction: Prediction | None = None
    listener: Callable[[Verdict], None] | None = None
    is_start: bool = False


# A method yields a candidate and is sent the violations that the replay found, none if it was
# accepted. To a report it is sent None. It yields None, several times a second, while it has
# nothing new; the driver may then close it. It never decides acceptance and never prints.
Proposals = Generator[Candidate | SolverReport | None, tuple[Violation, ...] | None, None]
Method = Callable[[SchedulingTask], Proposals]
