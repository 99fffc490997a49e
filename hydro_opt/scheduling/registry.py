"""The scheduling methods by name. Each is imported only when it is used."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module

from hydro_opt.driver.options import MethodOptions
from hydro_opt.errors import InputError
from hydro_opt.formulations.solvers import Kind, require
from hydro_opt.problem.constraints import power, switching, tanks, velocity
from hydro_opt.problem.constraints.pressure import MAX_PRESSURE, MIN_PRESSURE
from hydro_opt.problem.constraints.supply import (
    CAPACITY,
    DAILY_LIMIT,
    DELIVERY_FLOW,
    MAX_CHANGE,
    RATES,
)
from hydro_opt.problem.objective.charges import CHARGES
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.support import Support
from hydro_opt.scheduling.method import Method
from hydro_opt.scheduling.method_context import run_in_worker
from hydro_opt.scheduling.options import (
    BendersOptions,
    ConvexOptions,
    FlowOptions,
    HybridOptions,
    MinlpOptions,
    NlpOptions,
)


@dataclass(frozen=True)
class Searching:
    """A method that is a function in a module, and takes neither a solver nor options."""

    module: str
    function: str


@dataclass(frozen=True)
class Modelling:
    """A method that solves models of this kind, in a worker.

    Its module has a function `run`.
    """

    module: str
    options: type[MethodOptions]
    solves: Kind
    support: Support


# The published methods are not extended for each new limit or cost, so this list does not grow
# with `CONSTRAINTS`. What they cannot take of a network itself, each says as it builds its model.
_PUBLISHED = Support(
    frozenset(
        each.kind
        for each in (
            *(tanks.RESERVE, tanks.MAY_FILL, tanks.FINAL_LEVEL, MIN_PRESSURE, MAX_PRESSURE),
            *(CAPACITY, RATES, DAILY_LIMIT, MAX_CHANGE, DELIVERY_FLOW),
            *(velocity.MAX_VELOCITY, velocity.TOWER_INFLOW, velocity.TOWER_OUTFLOW),
            *(*switching.ON_PUMPS, *switching.ON_LINKS, switching.SWITCH_GRID, switching.PERIODS),
            *(power.PUMP_POWER, power.STATION_POWER),
        )
    ),
    frozenset(term.name for term in CHARGES),
)

METHODS: dict[str, Searching | Modelling] = {
    "auto": Searching("hydro_opt.scheduling.auto.search", "auto"),
    "minlp": Modelling(
        "hydro_opt.scheduling.period_methods.minlp", MinlpOptions, "MINLP", _PUBLISHED
    ),
    "hybrid": Modelling(
        "hydro_opt.scheduling.period_methods.hybrid", HybridOptions, "MILP", _PUBLISHED
    ),
    "benders": Modelling(
        "hydro_opt.scheduling.period_methods.benders", BendersOptions, "MILP", _PUBLISHED
    ),
    "nlp": Modelling(
        "hydro_opt.scheduling.nlp.method", NlpOptions, "NLP", _PUBLISHED.without(RATES)
    ),
    "convex": Modelling("hydro_opt.scheduling.convex.method", ConvexOptions, "MINLP", _PUBLISHED),
    "flow": Modelling(
        "hydro_opt.scheduling.flow.method", FlowOptions, "MILP", _PUBLISHED.without(MAX_CHANGE)
    ),
}


@dataclass(frozen=True)
class Choice:
    """A method with its solver and options. A `slow` one is late with its first result."""

    name: str
    method: Method
    options: MethodOptions
    solver: str | None = None
    slow: bool = False
    support: Support = field(default_factory=Support)

    def check(self, problem: Problem) -> None:
        """Raise `InputError` that names each limit and cost which the method cannot take."""
        others = [
            name
            for name, entry in METHODS.items()
            if not any(
                (entry.support if isinstance(entry, Modelling) else Support()).lacks(problem)
            )
        ]
        advice = f"Use the method {' or '.join(others)}." if others else "No method can."
        self.support.check(problem, self.name, advice)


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
    checked = entry.options.of(name, options)
    return Choice(
        name,
        partial(run_in_worker, name, entry.module),
        checked,
        solver,
        True,
        entry.support,
    )
