"""What a method of placing valves is given, and what it hands in."""

from dataclasses import dataclass, field
from importlib import import_module
from typing import Literal

from hydro_opt.analysis.solver_report import SolverReport
from hydro_opt.driver.options import MethodOptions
from hydro_opt.errors import InputError
from hydro_opt.problem.problem import Problem
from hydro_opt.study.faults import nearest
from hydro_opt.workers.worker import Channel


class PaperOptions(MethodOptions):
    """The options of the methods that solve the model of Pecci, Abraham and Stoianov (2017)."""

    fit: Literal["absolute", "relative"] = "absolute"
    """The error that the quadratic head loss keeps small."""


_OPTIONS = {"auto": MethodOptions} | dict.fromkeys(("oa", "oa-penalty", "minlp"), PaperOptions)


@dataclass(frozen=True)
class Choices:
    """How many valves are wanted, and how they are to be found."""

    count: int
    method: str = "auto"
    options: MethodOptions = field(default_factory=MethodOptions)
    solver: str | None = None
    seed: int = 0
    workers: int = 1


@dataclass(frozen=True)
class Job:
    """A placement to be found in a worker. `inp` is the model with the horizon written in.

    The `pinned` links get a valve, and the `excluded` ones do not. `deadline` is on
    `time.monotonic`'s clock, and `work_limit` counts the steady states that are optimised.
    """

    problem: Problem
    name: str
    inp: bytes
    encoding: str
    choices: Choices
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


@dataclass(frozen=True)
class Proposal:
    """A file to replay, its valves, `notes` on other changes, and the method's own figures."""

    inp: bytes
    valves: tuple[PlacedValve, ...]
    notes: tuple[str, ...] = ()
    statement: SolverReport = field(default_factory=SolverReport)


def options_of(method: object, given: dict[str, object]) -> MethodOptions:
    """Read a method's options, or raise `InputError`."""
    if not isinstance(method, str) or method not in _OPTIONS:
        hint = nearest(str(method), _OPTIONS)
        raise InputError(f"There is no method {method!r} for placing valves. {hint}")
    return _OPTIONS[method].of(method, given)


def work(channel: Channel, job: Job) -> None:
    """Run a job in a worker. Its solvers are imported here, and so never in the caller."""
    shop = import_module("hydro_opt.valves.workshop").Workshop(channel, job)
    if proofs := import_module("hydro_opt.valves.infeasibility").impossibilities(shop):
        shop.send(proofs)
    else:
        module = "auto" if job.choices.method == "auto" else "pecci"
        import_module(f"hydro_opt.valves.{module}").run(shop)
