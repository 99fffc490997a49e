"""Building the graph from what the toolkit holds after it has read a model."""

import math
from ctypes import byref, c_double, c_int, create_string_buffer
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import ElementKind, Project
from hydro_opt.errors import InputError
from hydro_opt.network.curves import ConstantPower, HeadCurve, Points, fit_head_curve
from hydro_opt.network.graph import (
    Demand,
    HeadLossLaw,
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
from hydro_opt.network.units import (
    KILOWATTS_PER_HORSEPOWER,
    WATER_VISCOSITY,
    model_units,
    pressure_unit,
)

_TEXT_SIZE = 256
# The toolkit holds levels as heads in feet. Rounding returns the number that the user typed.
_LEVEL_DECIMALS = 9


def read_network(inp: bytes, encoding: str) -> Network:
    """Return the network that EPANET 2.3.5 makes of a model's text. Call this in a `Worker`."""
    with Project(inp, Engine.SEARCH) as project:
        try:
            return _NetworkReader(project, encoding).network()
        except ArithmeticError:
            raise InputError("a pump curve or emitter has numbers too extreme to use") from None


class _NetworkReader:
    """Reads one open project, converting to SI."""

    def __init__(self, project: Project, encoding: str) -> None:
        self.project = project
        self.encoding = encoding
        self.options = self._options()
        self.units = model_units(
            codes.FLOW_UNITS[project.integer("getflowunits")],
            codes.PRESSURE_UNITS[int(self._option(codes.PRESS_UNITS))],
            self.options.specific_gravity,
        )
        self.default_pattern = self._option(codes.DEMANDPATTERN)
        self._columns: dict[tuple[str, int], list[float]] = {}
        self._patterns: dict[int, Pattern] = {}

    def network(self) -> Network:
        counts = self.project.counts
        nodes = tuple(self._node(index) for index in range(1, counts["node"] + 1))
        links = tuple(self._link(index, nodes) for index in range(1, counts["link"] + 1))
        network = Network(
            self._title(), nodes, links, self.units, _times(self.project), self.options
        )
        return replace(
            network,
            controls=_controls(self.project, network),
            rules=_rules(self.project, network, self.encoding),
        )

    def _option(self, code: int) -> float:
        return self.project.real("getoption", code)

    def _value(self, kind: ElementKind, index: int, code: int) -> float:
        """Return a property of an element. One call fetches it for all, which is much faster."""
        if (kind, code) not in self._columns:
            self._columns[kind, code] = self.project.all_values(kind, code).tolist()
        return self._finite(self._columns[kind, code][index - 1], kind, index)

    def _finite(self, value: float, kind: str, index: int) -> float:
        if not math.isfinite(value):
            owner = f"{kind} {self._text(f'get{kind}id', index)!r}"
            raise InputError(f"{owner} has a value that is not finite, or too extreme to use")
        return value

    def _text(self, function: str, *arguments: int) -> str:
        text = create_string_buffer(_TEXT_SIZE)
        self.project.call(function, *arguments, text)
        return text.value.decode(self.encoding, errors="replace")

    def _title(self) -> str:
        buffers = [create_string_buffer(_TEXT_SIZE) for _ in range(3)]
        self.project.call("gettitle", *buffers)
        lines = (line.value.decode(self.encoding, errors="ignore").strip() for line in buffers)
        return "\n".join(line for line in lines if line)

    def _options(self) -> HydraulicOptions:
        return HydraulicOptions(
            head_loss=get_args(HeadLossLaw)[int(self._option(codes.HEADLOSSFORM))],
            specific_gravity=self._option(codes.SP_GRAVITY),
            viscosity=self._option(codes.SP_VISCOS) * WATER_VISCOSITY,
            demand_multiplier=self._option(codes.DEMANDMULT),
            emitter_exponent=self._option(codes.EMITEXPON),
            pressure_driven=self.project.required_pressure() is not None,
            accuracy=self._option(codes.ACCURACY),
            trials=int(self._option(codes.TRIALS)),
            demand_charge=self._option(codes.DEMANDCHARGE),
        )

    def _pattern(self, number: float) -> Pattern | None:
        index = int(number)
        if index and index not in self._patterns:
            periods = range(1, self.project.integer("getpatternlen", index) + 1)
            values = tuple(self.project.real("getpatternvalue", index, at) for at in periods)
            self._patterns[index] = Pattern(self._text("getpatternid", index), values)
        return self._patterns.get(index)

    def _curve(self, number: float, x_size: float, y_size: float) -> Points | None:
        index = int(number)
        if not index:
            return None
        count = self.project.integer("getcurvelen", index)
        xs, ys = (c_double * count)(), (c_double * count)()
        name = create_string_buffer(_TEXT_SIZE)
        self.project.call("getcurve", index, name, byref(c_int()), xs, ys)
        return tuple((x * x_size, y * y_size) for x, y in zip(xs, ys, strict=True))

    def _position(self, index: int) -> Position | None:
        x, y = c_double(), c_double()
        missing = self.project.library.EN_getcoord(self.project.handle, index, byref(x), byref(y))
        return None if missing or not math.isfinite(x.value + y.value) else (x.value, y.value)

    def _node(self, index: int) -> Node:
        value = partial(self._value, "node", index)

        def height(code: int) -> float:
            return round(value(code), _LEVEL_DECIMALS) * self.units.length.size

        node_id, position = self._text("getnodeid", index), self._position(index)
        kind = self.project.integer("getnodetype", index)
        elevation = height(codes.ELEVATION)
        if kind == codes.JUNCTION:
            emitter = self._emitter(value(codes.EMITTER))
            return Junction(node_id, elevation, self._demands(index), emitter, position)
        if kind == codes.RESERVOIR:  # a tank with no diameter is one too, at its initial level
            head = elevation + height(codes.TANKLEVEL)
            return Reservoir(node_id, head, self._pattern(value(codes.PATTERN)), position)
        return Tank(
            node_id,
            elevation,
            initial_level=height(codes.TANKLEVEL),
            min_level=height(codes.MINLEVEL),
            max_level=height(codes.MAXLEVEL),
            diameter=height(codes.TANKDIAM),
            volume_curve=self._curve(
                value(codes.VOLCURVE), self.units.length.size, self.units.volume.size
            ),
            can_overflow=bool(value(codes.CANOVERFLOW)),
            position=position,
        )

    def _emitter(self, coefficient: float) -> float:
        """Convert a coefficient, which refers to metres or psi whatever the pressure unit."""
        if not coefficient:
            return 0.0
        unit = pressure_unit("m" if self.units.metric else "psi", self.options.specific_gravity)
        per_metre = math.pow(unit.size, -self.options.emitter_exponent)
        return coefficient * self.units.flow.size * per_metre

    def _demands(self, index: int) -> tuple[Demand, ...]:
        project = self.project
        return tuple(
            Demand(
                self._finite(project.real("getbasedemand", index, at), "node", index)
                * self.units.flow.size,
                self._pattern(
                    project.integer("getdemandpattern", index, at) or self.default_pattern
                ),
                self._text("getdemandname", index, at).strip(),
            )
            for at in range(1, project.integer("getnumdemands", index) + 1)
        )

    def _link(self, index: int, nodes: tuple[Node, ...]) -> Link:
        value = partial(self._value, "link", index)
        start, end = c_int(), c_int()
        self.project.call("getlinknodes", index, byref(start), byref(end))
        ids = self._text("getlinkid", index), nodes[start.value - 1].id, nodes[end.value - 1].id
        kind, status = self.project.integer("getlinktype", index), value(codes.INITSTATUS)
        units, is_open = self.units, status != codes.CLOSED
        if kind == codes.PUMP:
            speed = value(codes.INITSETTING)
            efficiency = self._curve(value(codes.PUMP_ECURVE), units.flow.size, 0.01)
            return Pump(
                *ids,
                curve=self._head_curve(value(codes.PUMP_HCURVE), value(codes.PUMP_POWER)),
                efficiency=efficiency or self._option(codes.GLOBALEFFIC) / 100,
                price=value(codes.PUMP_ECOST) or self._option(codes.GLOBALPRICE),
                price_pattern=self._pattern(
                    value(codes.PUMP_EPAT) or self._option(codes.GLOBALPATTERN)
                ),
                speed=speed or 1.0,  # a pump that starts closed opens at full speed
                speed_pattern=self._pattern(value(codes.LINKPATTERN)),
                initially_open=is_open and speed > 0,
            )
        diameter, minor_loss = value(codes.DIAMETER) * units.diameter.size, value(codes.MINORLOSS)
        if kind < codes.PUMP:
            roughness_size = units.length.size / 1000 if self.options.head_loss == "D-W" else 1.0
            return Pipe(
                *ids,
                length=value(codes.LENGTH) * units.length.size,
                diameter=diameter,
                roughness=value(codes.ROUGHNESS) * roughness_size,
                minor_loss=minor_loss,
                check_valve=kind == codes.CVPIPE,
                initially_open=is_open,
                leaks=bool(value(codes.LEAK_AREA) or value(codes.LEAK_EXPAN)),
            )
        valve_kind = get_args(ValveKind)[kind - codes.PUMP - 1]
        setting = value(codes.INITSETTING) * valve_setting_unit(valve_kind, units).size
        loss_curve = self._curve(value(codes.GPV_CURVE), units.flow.size, units.length.size)
        return Valve(
            *ids,
            kind=valve_kind,
            diameter=diameter,
            setting=setting if status == codes.ACTIVE and valve_kind != "GPV" else None,
            minor_loss=minor_loss,
            curve=loss_curve or self._curve(value(codes.PCV_CURVE), 1.0, 1.0),
            initially_open=is_open,
        )

    def _head_curve(self, curve: float, horsepower: float) -> HeadCurve:
        points = self._curve(curve, self.units.flow.size, self.units.length.size)
        if points:
            return fit_head_curve(points)
        if self.units.metric:  # the solver converts from kW a second time
            horsepower /= KILOWATTS_PER_HORSEPOWER
        return ConstantPower(horsepower * KILOWATTS_PER_HORSEPOWER * 1000)


_TRIGGERS: tuple[Literal["below", "above", "time", "clock"], ...]
_TRIGGERS = ("below", "above", "time", "clock")


def _times(project: Project) -> Times:
    """Return the times, with EPANET's defaults and caps applied."""

    def seconds(code: int) -> int:
        return project.seconds("gettimeparam", code)

    return Times(
        duration=seconds(codes.DURATION),
        hydraulic_step=seconds(codes.HYDSTEP),
        pattern_step=seconds(codes.PATTERNSTEP),
        pattern_start=seconds(codes.PATTERNSTART),
        report_step=seconds(codes.REPORTSTEP),
        rule_step=seconds(codes.RULESTEP),
        start_clock=seconds(codes.STARTTIME),
    )


def _controls(project: Project, network: Network) -> tuple[Control, ...]:
    """Return the simple controls. The toolkit does not tell whether one opens or closes a GPV."""
    count = project.integer("getcount", codes.CONTROLCOUNT)
    return tuple(_control(project, network, index) for index in range(1, count + 1))


def _rules(project: Project, network: Network, encoding: str) -> tuple[Rule, ...]:
    """Return the rules."""
    rules = []
    for index in range(1, project.integer("getcount", codes.RULECOUNT) + 1):
        name = create_string_buffer(_TEXT_SIZE)
        project.call("getruleID", index, name)
        thens, elses = c_int(), c_int()
        counts = byref(c_int()), byref(thens), byref(elses)
        project.call("getrule", index, *counts, byref(c_double()))
        rules.append(
            Rule(
                name.value.decode(encoding, errors="replace"),
                _rule_actions(project, network, "getthenaction", index, thens.value),
                _rule_actions(project, network, "getelseaction", index, elses.value),
                enabled=bool(project.integer("getruleenabled", index)),
            )
        )
    return tuple(rules)


def _control(project: Project, network: Network, index: int) -> Control:
    kind, link_index, node_index = c_int(), c_int(), c_int()
    setting, level = c_double(), c_double()
    results = byref(kind), byref(link_index), byref(setting), byref(node_index), byref(level)
    project.call("getcontrol", index, *results)
    link = network.links[link_index.value - 1]
    if setting.value in (codes.SET_OPEN, codes.SET_CLOSED):
        action = Action(link.id, opens=setting.value == codes.SET_OPEN)
    elif isinstance(link, Pump) and setting.value == 1:  # how the toolkit holds OPEN
        action = Action(link.id, opens=True)
    else:
        action = _numeric_action(network, link.id, setting.value)
    trigger, enabled = _TRIGGERS[kind.value], bool(project.integer("getcontrolenabled", index))
    if not node_index.value:
        return Control(action, trigger, level.value, enabled=enabled)
    node = network.nodes[node_index.value - 1]
    unit = network.units.pressure if isinstance(node, Junction) else network.units.length
    return Control(action, trigger, round(level.value, 9) * unit.size, node.id, enabled)


def _rule_actions(
    project: Project, network: Network, function: str, rule: int, count: int
) -> tuple[Action, ...]:
    """Return a rule's THEN or ELSE actions, less any `STATUS IS ACTIVE`, which does nothing."""
    actions = []
    for index in range(1, count + 1):
        link_index, status, setting = c_int(), c_int(), c_double()
        project.call(function, rule, index, byref(link_index), byref(status), byref(setting))
        link_id = network.links[link_index.value - 1].id
        if status.value in (codes.R_IS_OPEN, codes.R_IS_CLOSED):
            actions.append(Action(link_id, opens=status.value == codes.R_IS_OPEN))
        elif status.value != codes.R_IS_ACTIVE:
            actions.append(_numeric_action(network, link_id, setting.value))
    return tuple(actions)


def _numeric_action(network: Network, link_id: str, setting: float) -> Action:
    link = network.link(link_id)
    if not isinstance(link, Valve) and setting == 0:
        return Action(link_id, opens=False)
    if isinstance(link, Pipe):
        return Action(link_id, opens=True)
    return Action(link_id, opens=True, setting=setting * network.setting_unit(link_id).size)
