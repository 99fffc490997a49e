"""What a solver is asked, and what it answers."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

Kind = Literal["LP", "MILP", "NLP", "MINLP"]
Ending = Literal["optimal", "stopped", "infeasible", "failed"]


@dataclass(frozen=True)
class SolverLimits:
    """When to stop: after some seconds, some branch-and-bound nodes, or at a relative gap.

    HiGHS and SCIP also stop after `enough_seconds`, as soon as they have any solution.
    """

    seconds: float | None = None
    nodes: int | None = None
    gap: float = 1e-4
    seed: int = 0
    enough_seconds: float | None = None


@dataclass(frozen=True)
class SolverRequest:
    """The arguments of one solve, which began at `started` on `time.monotonic`'s clock."""

    solver: str
    limits: SolverLimits
    started: float
    warm_start: bool
    duals: bool
    options: Mapping[str, object]

    @property
    def seconds_left(self) -> float | None:
        """What handing the model over has left of the time limit."""
        seconds = self.limits.seconds
        return None if seconds is None else max(0.01, self.started + seconds - time.monotonic())


@dataclass(frozen=True)
class Solved:
    """How a solve ended. `objective` is None unless the variables now hold a solution.

    "optimal" is within the gap, and from a local solver only locally so. "stopped" is at a limit,
    with or without a solution. A constraint's dual is what raising its binding bound by one adds to
    the objective. `message` is the solver's own word for the ending.
    """

    ending: Ending
    objective: float | None = None
    bound: float | None = None
    duals: Mapping[Any, float] = field(default_factory=dict)
    message: str = ""
    iterations: int = 0
    seconds: float = 0.0
