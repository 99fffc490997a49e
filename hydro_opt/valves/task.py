"""What a method of placing valves is given, and what it hands in."""

from dataclasses import dataclass, field
from typing import Literal

from hydro_opt.analysis.outcome import SolverReport
from hydro_opt.driver.options import MethodOptions
from hydro_opt.errors import InputError
from hydro_opt.problem.problem import Problem
from hydro_opt.study.faults import nearest


class PecciOptions(MethodOptions):
    """The options of the methods that solve the model of Pecci, Abraham and Stoianov (2017)."""

    fit: Literal["absolute", "relative"] = "absolute"
    """The error that the quadratic head loss keeps small."""


_OPTIONS = {"auto": MethodOptions} | dict.fromkeys(("oa", "oa-penalty", "minlp"), PecciOptions)


@dataclass(frozen=True)
class PlacementRequest:
    """How many valves are wanted, and how they are to be found."""

    count: int
    method: str = "auto"
    options: MethodOptions = field(default_factory=MethodOptions)
    solver: str | None = None
    seed: int = 0
    workers: int = 1


@dataclass(frozen=True)
class PlacementTask:
    """A placement to be found in a worker. `inp` is the model with the horizon written in.

    `problem` has the limits that the search keeps, and `binding` those that acceptance checks.
    The `pinned` links get a valve, and the `excluded` ones do not. `deadline` is on
    `time.monotonic`'s clock, and `work_limit` counts the steady states that are optimised.
    """

    problem: Problem
    binding: Problem
    name: str
    inp: bytes
    encoding: str
    request: PlacementRequest
    pinned: tuple[str, ...]
    excluded: frozenset[str]
    deadline: float | None
    work_limit: int | None


@dataclass(frozen=True)
class PlacedValve:
    """A PRV that passes water along `link`. `settings` are (seconds, pressure) as in the file."""

    link: str
    valve: str
    upstream: str
    downstream: str
    forward: bool
    settings: tuple[tuple[int, float], ...]


@dataclass(frozen=True, eq=False)
class ValveDesign:
    """A file to replay, its valves, `notes` on other changes, and the method's own figures."""

    inp: bytes
    valves: tuple[PlacedValve, ...]
    notes: tuple[str, ...] = ()
    report: SolverReport = field(default_factory=SolverReport)


def options_of(method: object, given: dict[str, object]) -> MethodOptions:
    """Read a method's options, or raise `InputError`."""
    if not isinstance(method, str) or method not in _OPTIONS:
        hint = nearest(str(method), _OPTIONS)
        raise InputError(f"There is no method {method!r} for placing valves. {hint}")
    return _OPTIONS[method].of(method, given)
