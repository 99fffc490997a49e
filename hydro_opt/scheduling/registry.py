"""The scheduling methods by name. Each is imported only when it is used."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module

from hydro_opt.driver.options import MethodOptions
from hydro_opt.errors import InputError
from hydro_opt.formulations.solvers import Kind, require
from hydro_opt.scheduling.method import Method
from hydro_opt.scheduling.relay import run_in_worker


@dataclass(frozen=True)
class Searching:
    """A method that is a function in a module, and takes neither a solver nor options."""

    module: str
    function: str


@dataclass(frozen=True)
class Modelling:
    """A method that solves models of this kind, in a worker.

    Its package has `options.Options` and `method.run`.
    """

    package: str
    solves: Kind


METHODS: dict[str, Searching | Modelling] = {
    "auto": Searching("hydro_opt.scheduling.auto.search", "auto"),
    "minlp": Modelling("hydro_opt.scheduling.minlp", "MINLP"),
    "hybrid": Modelling("hydro_opt.scheduling.hybrid", "MILP"),
    "benders": Modelling("hydro_opt.scheduling.benders", "MILP"),
    "nlp": Modelling("hydro_opt.scheduling.nlp", "NLP"),
    "convex": Modelling("hydro_opt.scheduling.convex", "MINLP"),
    "flow": Modelling("hydro_opt.scheduling.flow", "MILP"),
}


@dataclass(frozen=True)
class Choice:
    """A method with its solver and options. A `slow` one is late with its first result."""

    name: str
    method: Method
    options: MethodOptions
    solver: str | None = None
    slow: bool = False


def choose(name: str, solver: str | None, options: Mapping[str, object]) -> Choice:
    """Return one of the methods, or raise `InputError` for its solver or its options."""
    entry = METHODS[name]
    if isinstance(entry, Searching):
        if solver is not None:
            raise InputError(f"The method {name} takes no solver. Choose a method that does.")
        method = getattr(import_module(entry.module), entry.function)
        return Choice(name, method, MethodOptions.of(name, options))
    if solver is not None:
        require(solver := solver.lower(), entry.solves)
    checked = import_module(f"{entry.package}.options").Options.of(name, options)
    return Choice(
        name, partial(run_in_worker, name, f"{entry.package}.method"), checked, solver, True
    )
