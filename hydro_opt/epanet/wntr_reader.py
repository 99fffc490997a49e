"""Reading what a WNTR model holds, and building the graph from it where the toolkit agrees."""

import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

from hydro_opt.epanet.network_reader import graph_of, read_entries
from hydro_opt.epanet.wntr_import import wntr_for_reading
from hydro_opt.network.curves import Points
from hydro_opt.network.differences import differences, merged
from hydro_opt.network.entries import (
    ActionEntry,
    ControlEntry,
    DemandEntry,
    EnergyEntry,
    JunctionEntry,
    LinkEntry,
    ModelEntries,
    NodeEntry,
    PipeEntry,
    PremiseEntry,
    PumpEntry,
    ReservoirEntry,
    RuleEntry,
    TankEntry,
    ValveEntry,
)
from hydro_opt.network.graph import HydraulicOptions, Network, Reader
from hydro_opt.network.operation import DAY, Times
from hydro_opt.network.units import model_units

logger = logging.getLogger(__name__)

# WNTR's classes have no types, and are not imported where they are not needed.
WntrObject: TypeAlias = Any

JOULES_PER_KWH = 3.6e6
_PRESSURE_UNITS = {"PSI": "psi", "KPA": "kPa", "MET": "m", "BAR": "bar", "FEE": "ft"}
_RELATIONS = {"eq": "=", "ne": "<>", "le": "<=", "ge": ">=", "lt": "<", "gt": ">"}
_CLOSED, _OPEN, _ACTIVE = range(3)
_DEFAULT_EFFICIENCY = 75.0


class WntrText(NamedTuple):
    """A model as text for WNTR. `operation` has the times, energy data, controls and rules."""

    elements: str
    operation: str


class WntrReading(NamedTuple):
    """What WNTR holds of a model, if it could read it, and whether that includes its operation."""

    entries: ModelEntries | None = None
    with_operation: bool = True


class GraphReading(NamedTuple):
    """A graph, the reader that gave it its elements, and all that WNTR reads otherwise."""

    network: Network
    reader: Reader
    differences: tuple[str, ...]
    wntr: WntrReading


def read_graph(inp: bytes, encoding: str, wntr: WntrText | WntrReading) -> GraphReading:
    """Build the graph from WNTR's model, or else from the toolkit's. Call this in a `Worker`.

    `wntr` is the same model, as text that WNTR is to read or as it has read it.
    """
    entries = read_entries(inp, encoding)
    if isinstance(wntr, WntrText):
        wntr = _read_text(wntr)
    found = tuple(differences(wntr.entries, entries, wntr.with_operation)) if wntr.entries else ()
    if wntr.entries is None or found:
        return GraphReading(graph_of(entries), "epanet", found, wntr)
    return GraphReading(graph_of(merged(wntr.entries, entries)), "wntr", (), wntr)


def _read_text(text: WntrText) -> WntrReading:
    for whole in (True, False):
        try:
            wntr = wntr_for_reading()
            model = parse(text.elements + text.operation * whole, wntr)
            return WntrReading(wntr_entries(model, wntr), whole)
        except Exception as error:  # WNTR refuses a file with errors of any kind
            part = "whole model" if whole else "model's elements alone"
            logger.info("WNTR cannot read the %s: %r", part, error.__cause__ or error)
    return WntrReading()


def parse(text: str, wntr: ModuleType) -> WntrObject:
    """Return the `WaterNetworkModel` that WNTR makes of a text."""
    with tempfile.TemporaryDirectory(prefix="hydro-opt-") as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are of unused curves and the like
        path = Path(folder, "model.inp")
        path.write_bytes(text.encode())
        return wntr.epanet.InpFile().read(str(path), wntr.network.WaterNetworkModel())


def wntr_entries(model: WntrObject, wntr: ModuleType) -> ModelEntries:
    """Return what a `WaterNetworkModel` holds, in the units of its file."""
    return _WntrReader(model, wntr).data()


class _WntrReader:
    """Reads one model. It goes back from SI by WNTR's own factors, which differ from EPANET's."""

    def __init__(self, model: WntrObject, wntr: ModuleType) -> None:
        self._model, self._controls = model, wntr.network.controls
        options, util = model.options.hydraulic, wntr.epanet.util
        flow = util.FlowUnits[options.inpfile_units.upper()]
        pressure = _PRESSURE_UNITS.get((options.inpfile_pressure_units or "")[:3].upper())
        self._units = model_units(flow.name, pressure or ("m" if flow.is_metric else "psi"))
        self._sizes = {
            name: float(util.to_si(flow, 1.0, kind, darcy_weisbach=options.headloss == "D-W"))
            for name, kind in util.HydParam.__members__.items()
        } | {"Pressure": self._units.pressure.size, "": 1.0}
        self._patterns: dict[str, tuple[float, ...]] = {}

    def data(self) -> ModelEntries:
        model, options = self._model, self._model.options.hydraulic
        operating = [control for _, control in model.controls()]
        is_simple = [each.epanet_control_type.name != "rule" for each in operating]
        both = list(zip(operating, is_simple, strict=True))
        return ModelEntries(
            units=self._units,
            options=HydraulicOptions(
                head_loss=options.headloss,
                specific_gravity=options.specific_gravity,
                demand_multiplier=options.demand_multiplier,
                emitter_exponent=options.emitter_exponent,
                pressure_driven=options.demand_model in ("PDA", "PDD"),
                demand_charge=model.options.energy.demand_charge or 0.0,
            ),
            nodes=tuple(self._node(node) for _, node in model.nodes()),
            links=tuple(self._link(link) for _, link in model.links()),
            patterns=self._patterns,
            times=self._times(),
            energy={name: self._energy(pump) for name, pump in model.pumps()},
            controls=tuple(self._control(each) for each, simple in both if simple),
            rules=tuple(self._rule(each) for each, simple in both if not simple),
        )

    def _in(self, kind: str, value: float | None) -> float:
        return float(value or 0.0) / self._sizes[kind]

    def _pattern(self, name: str | None) -> str | None:
        if name and name not in self._patterns and (pattern := self._model.get_pattern(name)):
            self._patterns[name] = tuple(map(float, pattern.multipliers)) or (1.0,)
        return name if name in self._patterns else None

    def _curve(self, name: str | None, x_kind: str, y_kind: str) -> Points | None:
        points = self._model.get_curve(name).points if name else ()
        return tuple((self._in(x_kind, x), self._in(y_kind, y)) for x, y in points) or None

    def _node(self, node: WntrObject) -> NodeEntry:
        if node.node_type == "Reservoir":
            head = self._in("Length", node.base_head)
            return ReservoirEntry(node.name, head, 0.0, self._pattern(node.head_pattern_name))
        elevation = self._in("Length", node.elevation)
        if node.node_type == "Junction":
            default = self._model.options.hydraulic.pattern
            demands = tuple(
                DemandEntry(
                    self._in("Demand", demand.base_value),
                    self._pattern(demand.pattern_name or default),
                    (demand.category or "").strip(),
                )
                for demand in node.demand_timeseries_list
            )
            emitter = self._in("EmitterCoeff", node.emitter_coefficient)
            return JunctionEntry(node.name, elevation, demands, emitter)
        return TankEntry(
            node.name,
            elevation,
            initial_level=self._in("Length", node.init_level),
            minimum_level=self._in("Length", node.min_level),
            maximum_level=self._in("Length", node.max_level),
            diameter=self._in("Length", node.diameter),
            volume_curve=self._curve(node.vol_curve_name, "Length", "Volume"),
            overflow=bool(node.overflow),
        )

    def _link(self, link: WntrObject) -> LinkEntry:
        ids = link.name, link.start_node_name, link.end_node_name
        status = int(link.initial_status)
        if link.link_type == "Pump":
            by_head = link.pump_type == "HEAD"
            speed = link.base_speed if link.initial_setting is None else link.initial_setting
            return PumpEntry(
                *ids,
                head_curve=self._curve(link.pump_curve_name, "Flow", "Length") if by_head else None,
                power=0.0 if by_head else self._in("Power", link.power),
                speed=0.0 if status == _CLOSED else float(speed),
                pattern=self._pattern(link.speed_pattern_name),
            )
        diameter, minor_loss = self._in("PipeDiameter", link.diameter), float(link.minor_loss)
        if link.link_type == "Pipe":
            return PipeEntry(
                *ids,
                length=self._in("Length", link.length),
                diameter=diameter,
                roughness=self._in("RoughnessCoeff", link.roughness),
                minor_loss=minor_loss,
                check_valve=bool(link.check_valve),
                open_status=status != _CLOSED,
            )
        by_curve = link.valve_type == "GPV"
        is_set = status == _ACTIVE and not by_curve
        return ValveEntry(
            *ids,
            kind=link.valve_type,
            diameter=diameter,
            setting=self._value(link, "setting", link.initial_setting) if is_set else None,
            minor_loss=minor_loss,
            curve=self._curve(link.headloss_curve_name, "Flow", "Length") if by_curve else None,
            open_status=status != _CLOSED,
        )

    def _value(self, element: WntrObject, attribute: str, value: float) -> float:
        """Convert a value of one of an element's attributes."""
        kinds = {"demand": "Demand", "flow": "Flow", "pressure": "Pressure"}
        kinds |= {"head": "Length", "level": "Length"}
        settings = {"PRV": "Pressure", "PSV": "Pressure", "PBV": "Pressure", "FCV": "Flow"}
        kinds["setting"] = settings.get(getattr(element, "valve_type", ""), "")
        return self._in(kinds.get(attribute, ""), value)

    def _times(self) -> Times:
        """Return the times, with the caps that EPANET puts on them when WNTR runs it."""
        times = self._model.options.time
        pattern = int(times.pattern_timestep)
        report = int(times.report_timestep) or pattern
        hydraulic = min(int(times.hydraulic_timestep), pattern, report)
        return Times(
            duration=int(times.duration),
            hydraulic_step=hydraulic,
            pattern_step=pattern,
            pattern_start=int(times.pattern_start),
            report_step=report,
            rule_step=min(int(times.rule_timestep), hydraulic),
            start_clock=int(times.start_clocktime),
        )

    def _energy(self, pump: WntrObject) -> EnergyEntry:
        overall = self._model.options.energy
        curve = self._curve(pump.efficiency_curve_name, "Flow", "")
        return EnergyEntry(
            curve or overall.global_efficiency or _DEFAULT_EFFICIENCY,
            (pump.energy_price or overall.global_price or 0.0) * JOULES_PER_KWH,
            self._pattern(pump.energy_pattern or overall.global_pattern),
        )

    def _actions(self, actions: list[WntrObject]) -> Iterator[ActionEntry]:
        for action in actions:
            (link, attribute), value = action.target(), action._value
            if attribute != "status":
                yield ActionEntry(link.name, self._value(link, attribute, value))
            elif int(value) != _ACTIVE:
                yield ActionEntry(link.name, "OPEN" if int(value) == _OPEN else "CLOSED")

    def _control(self, control: WntrObject) -> ControlEntry:
        (action,), (premise,) = self._actions(control.actions()), self._premises(control.condition)
        value = float(premise.value)
        if premise.subject == "SYSTEM":
            is_daily = premise.variable == "CLOCKTIME"
            return ControlEntry(action, *(("clock", value % DAY) if is_daily else ("time", value)))
        return ControlEntry(
            action, "below" if "<" in premise.relation else "above", value, premise.id
        )

    def _rule(self, rule: WntrObject) -> RuleEntry:
        return RuleEntry(
            rule.name,
            tuple(self._premises(rule.condition)),
            tuple(self._actions(rule._then_actions)),
            tuple(self._actions(rule._else_actions)),
            float(rule.priority),
        )

    def _premises(self, condition: WntrObject, conjunction: str = "IF") -> Iterator[PremiseEntry]:
        """Yield the parts of a condition in order. WNTR holds None for one that it drops."""
        kinds = self._controls
        if isinstance(condition, kinds.AndCondition | kinds.OrCondition):
            between = "OR" if isinstance(condition, kinds.OrCondition) else "AND"
            yield from self._premises(condition._condition_1, conjunction)
            yield from self._premises(condition._condition_2, between)
        elif isinstance(condition, kinds.SimTimeCondition | kinds.TimeOfDayCondition):
            variable = "TIME" if isinstance(condition, kinds.SimTimeCondition) else "CLOCKTIME"
            relation, time = _RELATIONS[condition._relation.name], float(condition._threshold)
            yield PremiseEntry(conjunction, "SYSTEM", "", variable, relation, time)
        elif condition is not None:
            element, attribute = condition._source_obj, condition._source_attr
            value: float | str = self._value(element, attribute, condition._threshold)
            if attribute == "status":
                value = ("CLOSED", "OPEN", "ACTIVE")[int(value)]
            subject = "LINK" if hasattr(element, "link_type") else "NODE"
            relation = _RELATIONS[condition._relation.name]
            yield PremiseEntry(
                conjunction, subject, element.name, attribute.upper(), relation, value
            )
