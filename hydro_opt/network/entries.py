"""What a reader finds in a model, in the model's own units, and the one builder of the graph."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from hydro_opt.network.curves import ConstantPower, HeadCurve, Points, fit_head_curve
from hydro_opt.network.graph import (
    Demand,
    HydraulicOptions,
    Junction,
    Link,
    Network,
    Node,
    Pipe,
    Position,
    Pump,
    Reservoir,
    Tank,
    Valve,
    ValveKind,
    valve_setting_unit,
)
from hydro_opt.network.operation import Action, Control, Pattern, Rule, Times
from hydro_opt.network.units import KILOWATTS_PER_HORSEPOWER, Units, pressure_unit

Trigger = Literal["below", "above", "time", "clock"]


class DemandEntry(NamedTuple):
    """One demand category. Here, as in all entries, a pattern is named by its id."""

    base: float
    pattern: str | None
    category: str = ""


class JunctionEntry(NamedTuple):
    """A junction. Its emitter's coefficient refers to metres or psi, whatever the pressure unit."""

    id: str
    elevation: float
    demands: tuple[DemandEntry, ...]
    emitter: float


class ReservoirEntry(NamedTuple):
    """A reservoir. A tank with no diameter is one too, whose head is at its `level`."""

    id: str
    elevation: float
    level: float
    pattern: str | None


class TankEntry(NamedTuple):
    """A tank."""

    id: str
    elevation: float
    initial_level: float
    minimum_level: float
    maximum_level: float
    diameter: float
    volume_curve: Points | None
    overflow: bool


class PipeEntry(NamedTuple):
    """A pipe."""

    id: str
    start: str
    end: str
    length: float
    diameter: float
    roughness: float
    minor_loss: float
    check_valve: bool
    open_status: bool
    leakage: bool = False


class PumpEntry(NamedTuple):
    """A pump, with a head curve or else a power in kW or horsepower. A closed one has speed 0."""

    id: str
    start: str
    end: str
    head_curve: Points | None
    power: float
    speed: float
    pattern: str | None


class ValveEntry(NamedTuple):
    """A valve. `setting` and `curve` are as for `Valve`."""

    id: str
    start: str
    end: str
    kind: ValveKind
    diameter: float
    setting: float | None
    minor_loss: float
    curve: Points | None
    open_status: bool


NodeEntry = JunctionEntry | ReservoirEntry | TankEntry
LinkEntry = PipeEntry | PumpEntry | ValveEntry


class EnergyEntry(NamedTuple):
    """A pump's efficiency in percent and price per kWh: its own, or else the global ones."""

    efficiency: float | Points
    price: float
    price_pattern: str | None


class ActionEntry(NamedTuple):
    """A link, and the status or setting that it is given."""

    link: str
    state: Literal["OPEN", "CLOSED"] | float


class ControlEntry(NamedTuple):
    """A simple control. `value` is seconds, or the level or pressure at `node`."""

    action: ActionEntry
    trigger: Trigger
    value: float
    node: str | None = None
    enabled: bool = True


class PremiseEntry(NamedTuple):
    """A rule's condition, in the words of [RULES]. Times are in seconds; the system has no id."""

    conjunction: str
    subject: str
    id: str
    variable: str
    relation: str
    value: float | str


class RuleEntry(NamedTuple):
    """A rule, less any action `STATUS IS ACTIVE`, which does nothing."""

    id: str
    premises: tuple[PremiseEntry, ...]
    then_actions: tuple[ActionEntry, ...]
    else_actions: tuple[ActionEntry, ...]
    priority: float
    enabled: bool = True


@dataclass(frozen=True)
class ModelEntries:
    """A whole model. `patterns` has those in use, and `energy` an entry for each pump."""

    units: Units
    options: HydraulicOptions
    nodes: tuple[NodeEntry, ...]
    links: tuple[LinkEntry, ...]
    patterns: Mapping[str, tuple[float, ...]]
    times: Times
    energy: Mapping[str, EnergyEntry]
    controls: tuple[ControlEntry, ...]
    rules: tuple[RuleEntry, ...]
    title: str = ""
    positions: Mapping[str, Position] = field(default_factory=dict)


def build_network(data: ModelEntries) -> Network:
    """Return the graph in SI. Numbers too extreme to use raise `ArithmeticError`."""
    builder = _GraphBuilder(data)
    nodes, links = tuple(map(builder.node, data.nodes)), tuple(map(builder.link, data.links))
    network = Network(data.title, nodes, links, data.units, data.times, data.options)
    rules = (
        Rule(
            rule.id,
            tuple(_action(network, action) for action in rule.then_actions),
            tuple(_action(network, action) for action in rule.else_actions),
            rule.enabled,
        )
        for rule in data.rules
    )
    controls = tuple(_control(network, control) for control in data.controls)
    return replace(network, controls=controls, rules=tuple(rules))


class _GraphBuilder:
    """Converts nodes and links."""

    def __init__(self, data: ModelEntries) -> None:
        self._data, self._units = data, data.units
        self._patterns: dict[str | None, Pattern] = {
            name: Pattern(name, values) for name, values in data.patterns.items()
        }

    def node(self, entry: NodeEntry) -> Node:
        units, position = self._units, self._data.positions.get(entry.id)
        length = units.length.size
        elevation = entry.elevation * length
        if isinstance(entry, JunctionEntry):
            demands = tuple(
                Demand(base * units.flow.size, self._patterns.get(pattern), category)
                for base, pattern, category in entry.demands
            )
            return Junction(entry.id, elevation, demands, self._emitter(entry.emitter), position)
        if isinstance(entry, ReservoirEntry):
            head = elevation + entry.level * length
            return Reservoir(entry.id, head, self._patterns.get(entry.pattern), position)
        return Tank(
            entry.id,
            elevation,
            initial_level=entry.initial_level * length,
            min_level=entry.minimum_level * length,
            max_level=entry.maximum_level * length,
            diameter=entry.diameter * length,
            volume_curve=entry.volume_curve
            and _scaled(entry.volume_curve, length, units.volume.size),
            can_overflow=entry.overflow,
            position=position,
        )

    def link(self, entry: LinkEntry) -> Link:
        units, ids = self._units, (entry.id, entry.start, entry.end)
        if isinstance(entry, PumpEntry):
            efficiency, price, price_pattern = self._data.energy[entry.id]
            return Pump(
                *ids,
                curve=self._head_curve(entry),
                efficiency=_scaled(efficiency, units.flow.size, 0.01)
                if isinstance(efficiency, tuple)
                else efficiency / 100,
                price=price,
                price_pattern=self._patterns.get(price_pattern),
                speed=entry.speed or 1.0,  # a pump that starts closed opens at full speed
                speed_pattern=self._patterns.get(entry.pattern),
                initially_open=entry.speed > 0,
            )
        diameter = entry.diameter * units.diameter.size
        if isinstance(entry, PipeEntry):
            rough = units.length.size / 1000 if self._data.options.head_loss == "D-W" else 1.0
            return Pipe(
                *ids,
                length=entry.length * units.length.size,
                diameter=diameter,
                roughness=entry.roughness * rough,
                minor_loss=entry.minor_loss,
                check_valve=entry.check_valve,
                initially_open=entry.open_status,
                leaks=entry.leakage,
            )
        sizes = (units.flow.size, units.length.size) if entry.kind == "GPV" else (1.0, 1.0)
        return Valve(
            *ids,
            kind=entry.kind,
            diameter=diameter,
            setting=entry.setting and entry.setting * valve_setting_unit(entry.kind, units).size,
            minor_loss=entry.minor_loss,
            curve=entry.curve and _scaled(entry.curve, *sizes),
            initially_open=entry.open_status,
        )

    def _emitter(self, coefficient: float) -> float:
        if not coefficient:
            return 0.0
        options = self._data.options
        unit = pressure_unit("m" if self._units.metric else "psi", options.specific_gravity)
        return coefficient * self._units.flow.size * math.pow(unit.size, -options.emitter_exponent)

    def _head_curve(self, pump: PumpEntry) -> HeadCurve:
        units = self._units
        if pump.head_curve:
            return fit_head_curve(_scaled(pump.head_curve, units.flow.size, units.length.size))
        horsepower = pump.power / KILOWATTS_PER_HORSEPOWER if units.metric else pump.power
        return ConstantPower(horsepower * KILOWATTS_PER_HORSEPOWER * 1000)


def _scaled(points: Points, x_size: float, y_size: float) -> Points:
    return tuple((x * x_size, y * y_size) for x, y in points)


def _control(network: Network, entry: ControlEntry) -> Control:
    action = _action(network, entry.action)
    if entry.node is None:
        return Control(action, entry.trigger, entry.value, enabled=entry.enabled)
    at_junction = isinstance(network.node(entry.node), Junction)
    unit = network.units.pressure if at_junction else network.units.length
    return Control(action, entry.trigger, entry.value * unit.size, entry.node, entry.enabled)


def _action(network: Network, entry: ActionEntry) -> Action:
    link_id, state = entry
    if isinstance(state, str):
        return Action(link_id, opens=state == "OPEN")
    link = network.link(link_id)
    if not isinstance(link, Valve) and state == 0:
        return Action(link_id, opens=False)
    if isinstance(link, Pipe):
        return Action(link_id, opens=True)
    return Action(link_id, opens=True, setting=state * network.setting_unit(link_id).size)
