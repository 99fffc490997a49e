"""Building the graph from what the toolkit holds after it has read a model."""

import math
from ctypes import byref, c_double, c_int, create_string_buffer
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

from hydro_opt.epanet import codes
from hydro_opt.epanet import describe_codes as fixed
from hydro_opt.epanet.describe_operation import read_controls, read_rules, read_times
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project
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
from hydro_opt.network.operation import Pattern
from hydro_opt.network.units import (
    KILOWATTS_PER_HORSEPOWER,
    WATER_VISCOSITY,
    model_units,
    pressure_unit,
)

_TEXT_SIZE = 256
# The toolkit holds levels as heads in feet. Rounding returns the number that the user typed.
_LEVEL_DECIMALS = 9


def describe(inp: bytes, encoding: str) -> Network:
    """Return the network that EPANET 2.3.5 makes of a model's text. Call this in a `Worker`."""
    with Project(inp, Engine.SEARCH) as project:
        try:
            return _Reader(project, encoding).network()
        except ArithmeticError:
            raise InputError("a pump curve or emitter has numbers too extreme to use") from None


class _Reader:
    """Reads one open project, converting to SI."""

    def __init__(self, project: Project, encoding: str) -> None:
        self.project = project
        self.encoding = encoding
        self.options = self._options()
        self.units = model_units(
            fixed.FLOW_UNITS[project.integer("getflowunits")],
            fixed.PRESSURE_UNITS[int(self._option(fixed.PRESS_UNITS))],
            self.options.specific_gravity,
        )
        self.default_pattern = self._option(fixed.DEMANDPATTERN)
        self._counts = {
            "node": project.integer("getcount", codes.NODECOUNT),
            "link": project.integer("getcount", codes.LINKCOUNT),
        }
        self._columns: dict[tuple[str, int], list[float]] = {}
        self._patterns: dict[int, Pattern] = {}

    def network(self) -> Network:
        nodes = tuple(self._node(index) for index in range(1, self._counts["node"] + 1))
        links = tuple(self._link(index, nodes) for index in range(1, self._counts["link"] + 1))
        network = Network(
            self._title(), nodes, links, self.units, read_times(self.project), self.options
        )
        return replace(
            network,
            controls=read_controls(self.project, network),
            rules=read_rules(self.project, network, self.encoding),
        )

    def _option(self, code: int) -> float:
        return self.project.real("getoption", code)

    def _value(self, kind: Literal["node", "link"], index: int, code: int) -> float:
        """Return a property of an element. One call fetches it for all, which is much faster."""
        if (kind, code) not in self._columns:
            values = (c_double * self._counts[kind])()
            self.project.call(f"get{kind}values", code, values)
            self._columns[kind, code] = values[:]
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
        demand_model = c_int()
        pressures = (byref(c_double()) for _ in range(3))
        self.project.call("getdemandmodel", byref(demand_model), *pressures)
        return HydraulicOptions(
            head_loss=get_args(HeadLossLaw)[int(self._option(fixed.HEADLOSSFORM))],
            specific_gravity=self._option(fixed.SP_GRAVITY),
            viscosity=self._option(fixed.SP_VISCOS) * WATER_VISCOSITY,
            demand_multiplier=self._option(fixed.DEMANDMULT),
            emitter_exponent=self._option(fixed.EMITEXPON),
            pressure_driven=bool(demand_model.value),
            accuracy=self._option(codes.ACCURACY),
            trials=int(self._option(codes.TRIALS)),
            demand_charge=self._option(fixed.DEMANDCHARGE),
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
        if kind == fixed.JUNCTION:
            emitter = self._emitter(value(fixed.EMITTER))
            return Junction(node_id, elevation, self._demands(index), emitter, position)
        if kind == fixed.RESERVOIR:  # a tank with no diameter is one too, at its initial level
            head = elevation + height(codes.TANKLEVEL)
            return Reservoir(node_id, head, self._pattern(value(fixed.PATTERN)), position)
        return Tank(
            node_id,
            elevation,
            initial_level=height(codes.TANKLEVEL),
            min_level=height(fixed.MINLEVEL),
            max_level=height(fixed.MAXLEVEL),
            diameter=height(fixed.TANKDIAM),
            volume_curve=self._curve(
                value(fixed.VOLCURVE), self.units.length.size, self.units.volume.size
            ),
            can_overflow=bool(value(fixed.CANOVERFLOW)),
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
        kind, status = self.project.integer("getlinktype", index), value(fixed.INITSTATUS)
        units, is_open = self.units, status != fixed.CLOSED
        if kind == fixed.PUMP:
            speed = value(fixed.INITSETTING)
            efficiency = self._curve(value(fixed.PUMP_ECURVE), units.flow.size, 0.01)
            return Pump(
                *ids,
                curve=self._head_curve(value(fixed.PUMP_HCURVE), value(fixed.PUMP_POWER)),
                efficiency=efficiency or self._option(fixed.GLOBALEFFIC) / 100,
                price=value(fixed.PUMP_ECOST) or self._option(fixed.GLOBALPRICE),
                price_pattern=self._pattern(
                    value(fixed.PUMP_EPAT) or self._option(fixed.GLOBALPATTERN)
                ),
                speed=speed or 1.0,  # a pump that starts closed opens at full speed
                speed_pattern=self._pattern(value(fixed.LINKPATTERN)),
                initially_open=is_open and speed > 0,
            )
        diameter, minor_loss = value(fixed.DIAMETER) * units.diameter.size, value(fixed.MINORLOSS)
        if kind < fixed.PUMP:
            roughness_size = units.length.size / 1000 if self.options.head_loss == "D-W" else 1.0
            return Pipe(
                *ids,
                length=value(fixed.LENGTH) * units.length.size,
                diameter=diameter,
                roughness=value(fixed.ROUGHNESS) * roughness_size,
                minor_loss=minor_loss,
                check_valve=kind == fixed.CVPIPE,
                initially_open=is_open,
                leaks=bool(value(fixed.LEAK_AREA) or value(fixed.LEAK_EXPAN)),
            )
        valve_kind = get_args(ValveKind)[kind - fixed.PUMP - 1]
        setting = value(fixed.INITSETTING) * valve_setting_unit(valve_kind, units).size
        loss_curve = self._curve(value(fixed.GPV_CURVE), units.flow.size, units.length.size)
        return Valve(
            *ids,
            kind=valve_kind,
            diameter=diameter,
            setting=setting if status == fixed.ACTIVE and valve_kind != "GPV" else None,
            minor_loss=minor_loss,
            curve=loss_curve or self._curve(value(fixed.PCV_CURVE), 1.0, 1.0),
            initially_open=is_open,
        )

    def _head_curve(self, curve: float, horsepower: float) -> HeadCurve:
        points = self._curve(curve, self.units.flow.size, self.units.length.size)
        if points:
            return fit_head_curve(points)
        if self.units.metric:  # the solver converts from kW a second time
            horsepower /= KILOWATTS_PER_HORSEPOWER
        return ConstantPower(horsepower * KILOWATTS_PER_HORSEPOWER * 1000)
