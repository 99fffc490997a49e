"""What a scheduling method is given, and what it gives back."""

from collections.abc import Callable, Generator
from dataclasses import dataclass

from hydro_opt.replay.verdict import Violation
from hydro_opt.study.problem import Problem
from hydro_opt.study.schedule import Schedule


@dataclass(frozen=True)
class Task:
    """A problem, and the means to solve it.

    `inp` is the text that will be replayed, less the timers: a schedule's file is this with its
    timers added at the end of the controls. `starts` are schedules worth trying first, such as
    today's; they need not keep any limit. The method ends at `deadline`, on `time.monotonic`'s
    clock, or once it has spent `work_limit` hydraulic solves. With no deadline it repeats exactly.
    """

    problem: Problem
    inp: bytes
    starts: tuple[Schedule, ...]
    seed: int
    workers: int
    deadline: float | None
    work_limit: int | None = None


@dataclass(frozen=True)
class Candidate:
    """A schedule to replay. It may be only the closest that the method has come to the limits."""

    schedule: Schedule
    lower_bound: float | None = None


# A method yields a candidate and is sent the violations that the replay found, none if it was
# accepted. It yields None, several times a second, while it has nothing new; the loop may then
# close it. It never decides acceptance and never prints.
Proposals = Generator[Candidate | None, tuple[Violation, ...] | None, None]
Method = Callable[[Task], Proposals]
