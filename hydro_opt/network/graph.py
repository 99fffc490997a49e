"""The network as a frozen graph in SI: metres, m3/s, watts and seconds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from hydro_opt.network.curves import HeadCurve, Points
from hydro_opt.network.operation import Control, Pattern, Rule, Times
from hydro_opt.network.units import Unit, Units

HeadLossLaw = Literal["H-W", "D-W", "C-M"]
ValveKind = Literal["PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV"]
Reader = Literal["wntr", "epanet"]
Position = tuple[float, float]
_Size = TypeVar("_Size", float, NDArray[np.float64])


def cross_section(diameter: _Size) -> _Size:
    """Return the area of a round pipe or tank, or the areas of many."""
    return math.pi * diameter**2 / 4


@dataclass(frozen=True)
class Demand:
    """One demand category. `pattern` is the one in force, the model's default included."""

    base: float
    pattern: Pattern | None = None
    category: str = ""


@dataclass(frozen=True)
class Junction:
    """A node where water may be drawn. `emitter` is its emitter's flow at one metre of pressure."""

    id: str
    elevation: float
    demands: tuple[Demand, ...] = ()
    emitter: float = 0.0
    position: Position | None = None

    @property
    def has_demand(self) -> bool:
        """Whether any category draws water here."""
        return any(demand.base > 0 for demand in self.demands)


@dataclass(frozen=True)
class Reservoir:
    """A source whose head does not depend on what is drawn from it."""

    id: str
    head: float
    head_pattern: Pattern | None = None
    position: Position | None = None


@dataclass(frozen=True)
class Tank:
    """Storage. Levels count from `elevation`; `volume_curve` holds (level, volume) points."""

    id: str
    elevation: float
    initial_level: float
    min_level: float
    max_level: float
    diameter: float
    volume_curve: Points | None = None
    can_overflow: bool = False
    position: Position | None = None

    def volume(self, level: float) -> float:
        """Return the volume at a level. Only differences between volumes carry meaning."""
        if self.volume_curve is None:
            return cross_section(self.diameter) * level
        levels, volumes = zip(*self.volume_curve, strict=True)
        return float(np.interp(level, levels, volumes))


@dataclass(frozen=True)
class Pipe:
    """A pipe. Darcy-Weisbach roughness is in metres; the other laws' have no unit.

    It `leaks` if [LEAKAGE] says so. Only EPANET works out how much.
    """

    id: str
    start: str
    end: str
    length: float
    diameter: float
    roughness: float
    minor_loss: float = 0.0
    check_valve: bool = False
    initially_open: bool = True
    leaks: bool = False


@dataclass(frozen=True)
class Pump:
    """A pump, with the model's global energy data filled in where it has none of its own.

    `efficiency` is a fraction, or (flow, fraction) points. `price` is per kWh.
    `speed` is the relative speed at the start, or 1 for a pump that starts closed.
    """

    id: str
    start: str
    end: str
    curve: HeadCurve
    efficiency: float | Points = 0.75
    price: float = 0.0
    price_pattern: Pattern | None = None
    speed: float = 1.0
    speed_pattern: Pattern | None = None
    initially_open: bool = True


@dataclass(frozen=True)
class Valve:
    """A valve. `setting` is None when [STATUS] fixes it open or closed, and for a GPV.

    `curve` holds a GPV's (flow, head loss) or a PCV's (percent open, percent of full flow).
    """

    id: str
    start: str
    end: str
    kind: ValveKind
    diameter: float
    setting: float | None
    minor_loss: float = 0.0
    curve: Points | None = None
    initially_open: bool = True


Node = Junction | Reservoir | Tank
Link = Pipe | Pump | Valve


@dataclass(frozen=True)
class HydraulicOptions:
    """The entries of [OPTIONS] and [ENERGY] that hold for the whole network."""

    head_loss: HeadLossLaw = "H-W"
    specific_gravity: float = 1.0
    viscosity: float = 1.0219e-6
    demand_multiplier: float = 1.0
    emitter_exponent: float = 0.5
    pressure_driven: bool = False
    accuracy: float = 0.001
    trials: int = 200
    demand_charge: float = 0.0


@dataclass(frozen=True)
class Network:
    """A whole model. Nodes and links stand in the toolkit's order."""

    title: str
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    units: Units
    times: Times
    options: HydraulicOptions = HydraulicOptions()
    controls: tuple[Control, ...] = ()
    rules: tuple[Rule, ...] = ()

    @cached_property
    def junctions(self) -> tuple[Junction, ...]:
        """The junctions, which come first among the nodes."""
        return tuple(node for node in self.nodes if isinstance(node, Junction))

    @cached_property
    def tanks(self) -> tuple[Tank, ...]:
        """The tanks, in the order of every per-tank array."""
        return tuple(node for node in self.nodes if isinstance(node, Tank))

    @cached_property
    def pumps(self) -> tuple[Pump, ...]:
        """The pumps, in the order of every per-pump array."""
        return tuple(link for link in self.links if isinstance(link, Pump))

    @cached_property
    def operated(self) -> tuple[str, ...]:
        """The links on which a control or a rule acts."""
        actions = [control.action for control in self.controls]
        actions += [a for rule in self.rules for a in rule.then_actions + rule.else_actions]
        return tuple(dict.fromkeys(action.link for action in actions))

    @cached_property
    def node_index(self) -> Mapping[str, int]:
        """Each node's place in `nodes`: one less than its toolkit index."""
        return {node.id: index for index, node in enumerate(self.nodes)}

    @cached_property
    def link_index(self) -> Mapping[str, int]:
        """Each link's place in `links`: one less than its toolkit index."""
        return {link.id: index for index, link in enumerate(self.links)}

    def node(self, node_id: str) -> Node:
        """Return the node with this id."""
        return self.nodes[self.node_index[node_id]]

    def link(self, link_id: str) -> Link:
        """Return the link with this id."""
        return self.links[self.link_index[link_id]]

    def setting_unit(self, link_id: str) -> Unit:
        """Return the unit in which the model states this link's setting."""
        link = self.link(link_id)
        return valve_setting_unit(link.kind if isinstance(link, Valve) else None, self.units)


def valve_setting_unit(kind: ValveKind | None, units: Units) -> Unit:
    """Return the unit of a valve's setting. Other links' settings are plain numbers."""
    if kind in ("PRV", "PSV", "PBV"):
        return units.pressure
    return units.flow if kind == "FCV" else Unit("", 1.0)
