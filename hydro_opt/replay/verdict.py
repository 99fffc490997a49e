"""What a replay found."""

from collections.abc import Mapping
from dataclasses import dataclass

from hydro_opt.epanet.trace import Trace
from hydro_opt.network.graph import Network
from hydro_opt.network.units import Unit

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
    """What a run costs over the horizon. Peaks are in kW; `meter_peaks` is by meter name."""

    energy_cost: float
    demand_charge: float
    start_cost: float
    energy_kwh: float
    peak_power: float
    pump_costs: Mapping[str, float]
    pump_kwh: Mapping[str, float]
    meter_peaks: Mapping[str, float]

    @property
    def cost(self) -> float:
        """The whole bill."""
        return self.energy_cost + self.demand_charge + self.start_cost


@dataclass(frozen=True)
class Verdict:
    """A run, checked and costed. `spilled` is the volume lost at each tank that lost any."""

    violations: tuple[Violation, ...]
    margins: tuple[Margin, ...]
    warnings: tuple[str, ...]
    bill: Bill
    spilled: Mapping[str, float]
    trace: Trace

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
    if kind == DRY_TANK:
        return units.volume
    if kind == CUT_OFF:
        return units.flow
    if kind == SHORTFALL:
        return Unit("%", 0.01)
    if kind.startswith("tanks."):
        return units.length
    if kind.startswith("pressure."):
        return units.pressure
    if kind.endswith(".max_power"):
        return Unit("kW", 1.0)
    if kind in (HALTED, OVERRAN) or kind.endswith(("_on", "_off", "unavailable", "switch_every")):
        return Unit("min", 60.0)
    return Unit("", 1.0)
