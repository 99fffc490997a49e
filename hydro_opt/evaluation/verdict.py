"""What a replay found."""

from collections.abc import Mapping
from dataclasses import dataclass

from hydro_opt.network.graph import Network
from hydro_opt.network.units import Unit
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.study.quantities import velocity_unit

# Kinds of violation after which a run describes no real network. Every other kind is the study
# key of the limit, such as "tanks.reserve", "pressure.min" or "pumps.max_starts".
HALTED = "run.halted"
OVERRAN = "run.overran"
UNBALANCED = "run.unbalanced"
CHATTER = "run.chatter"
CUT_OFF = "demand.cut_off"
DRY_TANK = "tanks.dry"
BROKEN = frozenset({HALTED, OVERRAN, UNBALANCED, CHATTER, CUT_OFF, DRY_TANK})
SHORTFALL = "demand.shortfall"
DAILY_LIMIT = "sources.daily_limit"
# The kinds that begin so are limits on a flow, all but DAILY_LIMIT.
FLOW_TABLES = ("sources.", "deliveries.", "towers.")


@dataclass(frozen=True)
class Violation:
    """A limit that a run does not keep, at its worst. `amount` is in SI, `time` in seconds."""

    kind: str
    element: str | None
    time: int
    amount: float
    message: str


@dataclass(frozen=True)
class Margin:
    """How close a kind of limit came to being missed, in SI. Negative if it was missed."""

    kind: str
    element: str | None
    time: int
    amount: float


@dataclass(frozen=True)
class Bill:
    """What a run costs over the horizon. `peak_power` is in kW.

    `delivery_cost` is what is bought less what is sold, and `delivery_volumes` the reverse.
    """

    energy_cost: float
    demand_charge: float
    start_cost: float
    production_cost: float
    delivery_cost: float
    energy_kwh: float
    peak_power: float
    pump_costs: Mapping[str, float]
    pump_kwh: Mapping[str, float]
    source_volumes: Mapping[str, float]
    delivery_volumes: Mapping[str, float]

    @property
    def cost(self) -> float:
        """The whole bill."""
        pumping = self.energy_cost + self.demand_charge + self.start_cost
        return pumping + self.production_cost + self.delivery_cost


@dataclass(frozen=True)
class Verdict:
    """A run, checked and costed. `spilled` is the volume lost at each tank that lost any."""

    violations: tuple[Violation, ...]
    margins: tuple[Margin, ...]
    warnings: tuple[str, ...]
    bill: Bill
    spilled: Mapping[str, float]
    trace: SimulationResult

    @property
    def accepted(self) -> bool:
        """Whether the run keeps every limit."""
        return not self.violations

    @property
    def fault(self) -> Violation | None:
        """The first reason why the run's figures describe no real network, if there is one."""
        return next((found for found in self.violations if found.kind in BROKEN), None)


def amount_unit(kind: str, element: str | None, network: Network) -> Unit:
    """Return the unit in which the model's owner reads an amount or limit of this kind."""
    units = network.units
    if kind == "links.setting" and element is not None:
        return network.setting_unit(element)
    if kind in (DRY_TANK, DAILY_LIMIT):
        return units.volume
    if kind == CUT_OFF or kind.startswith(FLOW_TABLES):
        return units.flow
    if kind.startswith("velocity."):
        return velocity_unit(network)
    if kind == SHORTFALL:
        return Unit("%", 0.01)
    if kind.startswith("tanks."):
        return units.length
    if kind.startswith("pressure."):
        return units.pressure
    if kind.endswith(".max_power"):
        return Unit("kW", 1.0)
    if kind in (HALTED, OVERRAN) or kind.endswith(
        ("_on", "_off", "unavailable", "switch_every", "periods")
    ):
        return Unit("min", 60.0)
    return Unit("", 1.0)
