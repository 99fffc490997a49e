"""The conditions, other than the model's own, under which a candidate is run."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeVar

from hydro_opt.network.graph import Network, Tank
from hydro_opt.problem.phrases import some

FINE_STEP = 60


@dataclass(frozen=True)
class DemandLevel:
    """The model's demand multiplier is `multiplier`, which is `factor` times its own."""

    multiplier: float
    factor: float

    def __str__(self) -> str:
        return f"demand {100 * (self.factor - 1):+.4g} %"

    @property
    def condition(self) -> str:
        """The words that open a message of such a run."""
        return f"With {self}"


@dataclass(frozen=True)
class HydraulicStep:
    """EPANET solves the network at least this often."""

    seconds: int

    def __str__(self) -> str:
        return f"{self.seconds / 60:g}-minute step"

    @property
    def condition(self) -> str:
        """The words that open a message of such a run."""
        return f"At a {self}"


@dataclass(frozen=True)
class DemandDraw:
    """Each demand is off at random by at most the share `error`. This is one draw of a seed."""

    error: float
    seed: int
    number: int

    def __str__(self) -> str:
        return f"demand draw {self.number + 1}"

    @property
    def condition(self) -> str:
        """The words that open a message of such a run."""
        return f"In {self}"


@dataclass(frozen=True)
class DailyDemand:
    """Each day's demand is the model's times one of `factors`, in turn. `name` says what they are.

    Each hour's is off by at most the share `hourly_error` more, at random from `seed`. All
    patterns begin `first_day` days into their cycles.
    """

    name: str
    factors: tuple[float, ...]
    hourly_error: float = 0.0
    seed: tuple[int, ...] = (0,)
    first_day: int = 0

    def __str__(self) -> str:
        return self.name

    @property
    def condition(self) -> str:
        """The words that open a message of such a run."""
        return f"With {self}"


@dataclass(frozen=True)
class StartingLevels:
    """Each tank begins at this share of its range, or at its level in `floors` if higher."""

    share: float
    floors: tuple[float, ...] = ()

    def applied_to(self, network: Network) -> Network:
        """Return a network whose tanks begin so."""
        floors = dict(zip((tank.id for tank in network.tanks), self.floors, strict=False))

        def begun(tank: Tank) -> Tank:
            level = tank.min_level + self.share * (tank.max_level - tank.min_level)
            return replace(tank, initial_level=max(level, floors.get(tank.id, 0.0)))

        nodes = (begun(node) if isinstance(node, Tank) else node for node in network.nodes)
        return replace(network, nodes=tuple(nodes))

    def __str__(self) -> str:
        return f"tanks starting {100 * self.share:g} % full"

    @property
    def condition(self) -> str:
        """The words that open a message of such a run."""
        return f"With {self}"


@dataclass(frozen=True)
class PumpOutage:
    """A pump is off throughout, and its bypasses are open."""

    pump: str
    bypasses: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"pump {self.pump} out of service"

    @property
    def condition(self) -> str:
        """The words that open a message of such a run."""
        return f"With {self}"


ModelChange = DemandLevel | HydraulicStep | DemandDraw | DailyDemand | StartingLevels | PumpOutage
Change = TypeVar("Change", bound=ModelChange)


@dataclass(frozen=True)
class Scenario:
    """Some changes to the model. With none, it is the model as it is."""

    changes: tuple[ModelChange, ...] = ()

    def __str__(self) -> str:
        return ", ".join(map(str, self.changes)) or "the model as it is"

    def change(self, kind: type[Change]) -> Change | None:
        """Return the change of some kind, if there is one."""
        return next((change for change in self.changes if isinstance(change, kind)), None)

    def without(self, kind: type[ModelChange]) -> "Scenario":
        """Return the scenario less its changes of some kind."""
        return Scenario(tuple(change for change in self.changes if not isinstance(change, kind)))

    @property
    def step(self) -> int | None:
        """The longest hydraulic step, unless that is the model's own."""
        step = self.change(HydraulicStep)
        return step.seconds if step else None

    def reporting(self, message: str) -> str:
        """Return a message of a run in this scenario, opened by what is different in it."""
        if not self.changes:
            return message
        first, *others = self.changes
        if not others:
            return f"{first.condition}: {message}"
        named = (f"a {each}" if isinstance(each, HydraulicStep) else str(each) for each in others)
        return f"{some([first.condition, *named])}: {message}"


NOMINAL = Scenario()
AT_FINE_STEP = Scenario((HydraulicStep(FINE_STEP),))


def at_demands(
    scenarios: Iterable[Scenario], usual: float, multipliers: Iterable[float]
) -> tuple[Scenario, ...]:
    """Return some scenarios at the usual demand, and then they and the model at each other one."""
    plain = tuple(scenarios)
    levels = (DemandLevel(each, round(each / usual, 9)) for each in multipliers)
    others = (Scenario((level, *each.changes)) for level in levels for each in (NOMINAL, *plain))
    return (*plain, *others)
