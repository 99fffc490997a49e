"""What a scheduling method is given, and what it gives back."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Self

from hydro_opt.replay.verdict import Verdict, Violation
from hydro_opt.scheduling.options import MethodOptions
from hydro_opt.study.problem import Problem
from hydro_opt.study.schedule import Schedule


@dataclass(frozen=True)
class Task:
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
class Prediction:
    """What a method's own model expects: a cost, and tanks' levels at `times`, in metres.

    It is the model's solution from which a schedule was made, before any correction in EPANET.
    """

    cost: float
    times: tuple[int, ...]
    levels: Mapping[str, tuple[float, ...]]


@dataclass(frozen=True)
class Candidate:
    """A schedule to replay. It may be only the closest that the method has come to the limits.

    A method in the loop's own process may have a `listener` called with the whole verdict.
    """

    schedule: Schedule
    prediction: Prediction | None = None
    listener: Callable[[Verdict], None] | None = None


@dataclass(frozen=True)
class Statement:
    """What a method has learnt of its model of the problem, with the limits as the user set them.

    `objective` is the model's optimum, or the best found, and `lower_bound` is proven of the model
    that `model` names in a few words. `details` are plain data for `result.json`, and `warnings`
    are sentences for the user.
    """

    objective: float | None = None
    lower_bound: float | None = None
    model: str | None = None
    details: Mapping[str, object] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def then(self, later: Self) -> Self:
        """Return what is known after a later statement: its news, and the higher bound."""
        bounds = [bound for bound in (self.lower_bound, later.lower_bound) if bound is not None]
        return type(self)(
            self.objective if later.objective is None else later.objective,
            max(bounds, default=None),
            later.model or self.model,
            {**self.details, **later.details},
            (*self.warnings, *later.warnings),
        )


# A method yields a candidate and is sent the violations that the replay found, none if it was
# accepted. To a statement it is sent None. It yields None, several times a second, while it has
# nothing new; the loop may then close it. It never decides acceptance and never prints.
Proposals = Generator[Candidate | Statement | None, tuple[Violation, ...] | None, None]
Method = Callable[[Task], Proposals]
