"""Reading what the toolkit holds after it has opened a model."""

import math
import tempfile
from ctypes import byref, c_double, c_int, create_string_buffer
from functools import partial
from pathlib import Path
from typing import get_args

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import ElementKind, Project
from hydro_opt.errors import InputError
from hydro_opt.network.curves import Points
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
    Trigger,
    ValveEntry,
    build_network,
)
from hydro_opt.network.graph import HeadLossLaw, HydraulicOptions, Network, Position, ValveKind
from hydro_opt.network.operation import Times
from hydro_opt.network.units import WATER_VISCOSITY, model_units

_PATIENCE, _PATIENCE_PER_MEGABYTE = 30.0, 10.0
_TEXT_SIZE = 256
# The toolkit holds levels as heads in feet. Rounding returns the number that the user typed.
_LEVEL_DECIMALS = 9
# The words of a rule's premise, by their codes.
_OR = 3
_SUBJECTS = {6: "NODE", 7: "LINK", 8: "SYSTEM"}
_VARIABLES = ("DEMAND", "HEAD", "HEAD", "LEVEL", "PRESSURE", "FLOW", "STATUS", "SETTING", "POWER")
_TIME_VARIABLES = ("TIME", "CLOCKTIME", "FILLTIME", "DRAINTIME")
_RELATIONS = ("=", "<>", "<=", ">=", "<", ">")
_STATUSES = {codes.R_IS_OPEN: "OPEN", codes.R_IS_CLOSED: "CLOSED", codes.R_IS_ACTIVE: "ACTIVE"}


def reading_timeout(inp: bytes) -> float:
    """Return how long EPANET may take to read a model before it counts as hung."""
    return _PATIENCE + _PATIENCE_PER_MEGABYTE * len(inp) / 1e6


def read_network(inp: bytes, encoding: str) -> Network:
    """Return the network that EPANET 2.3.5 makes of a model's text. Call this in a `Worker`."""
    return graph_of(read_entries(inp, encoding))


def read_entries(inp: bytes, encoding: str) -> ModelEntries:
    """Return what EPANET 2.3.5 finds in a model's text. Call this in a `Worker`."""
    with Project(inp, Engine.SEARCH) as project:
        return _ToolkitReader(project, encoding).data()


def saved_text(inp: bytes) -> bytes:
    """Return what EPyT's build saves of a model's text. Call this in a `Worker`."""
    with Project(inp, Engine.REPLAY) as project, tempfile.TemporaryDirectory(dir=".") as folder:
        path = Path(Path(folder).name, "saved.inp")  # a short name, which any system can open
        project.call("saveinpfile", bytes(path))
        return path.read_bytes()


def graph_of(data: ModelEntries) -> Network:
    """Build the graph, or raise `InputError`."""
    try:
        return build_network(data)
    except ArithmeticError:
        raise InputError("a pump curve or emitter has numbers too extreme to use") from None


class _ToolkitReader:
    """Reads one open project."""

    def __init__(self, project: Project, encoding: str) -> None:
        self.project = project
        self.encoding = encoding
        self.default_pattern = self._option(codes.DEMANDPATTERN)
        self._columns: dict[tuple[str, int], list[float]] = {}
        self._pattern_ids: dict[int, str] = {}
        self._patterns: dict[str, tuple[float, ...]] = {}
        self._energy: dict[str, EnergyEntry] = {}
        self._nodes = tuple(map(self._node, range(1, project.counts["node"] + 1)))
        self._links = tuple(map(self._link, range(1, project.counts["link"] + 1)))

    def data(self) -> ModelEntries:
        project, options = self.project, self._options()
        controls, rules = (
            range(1, project.integer("getcount", code) + 1)
            for code in (codes.CONTROLCOUNT, codes.RULECOUNT)
        )
        places = ((node.id, self._position(index)) for index, node in enumerate(self._nodes, 1))
        return ModelEntries(
            units=model_units(
                codes.FLOW_UNITS[project.integer("getflowunits")],
                codes.PRESSURE_UNITS[int(self._option(codes.PRESS_UNITS))],
                options.specific_gravity,
            ),
            options=options,
            nodes=self._nodes,
            links=self._links,
            patterns=self._patterns,
            times=self._times(),
            energy=self._energy,
            controls=tuple(map(self._control, controls)),
            rules=tuple(map(self._rule, rules)),
            title=self._title(),
            positions={node: position for node, position in places if position},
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

    def _times(self) -> Times:
        """Return the times, with EPANET's defaults and caps applied."""
        seconds = partial(self.project.seconds, "gettimeparam")
        return Times(
            duration=seconds(codes.DURATION),
            hydraulic_step=seconds(codes.HYDSTEP),
            pattern_step=seconds(codes.PATTERNSTEP),
            pattern_start=seconds(codes.PATTERNSTART),
            report_step=seconds(codes.REPORTSTEP),
            rule_step=seconds(codes.RULESTEP),
            start_clock=seconds(codes.STARTTIME),
        )

    def _pattern(self, number: float) -> str | None:
        index = int(number)
        if index and index not in self._pattern_ids:
            name = self._pattern_ids[index] = self._text("getpatternid", index)
            periods = range(1, self.project.integer("getpatternlen", index) + 1)
            value = partial(self.project.real, "getpatternvalue", index)
            self._patterns[name] = tuple(map(value, periods))
        return self._pattern_ids.get(index)

    def _curve(self, number: float) -> Points | None:
        index = int(number)
        if not index:
            return None
        count = self.project.integer("getcurvelen", index)
        xs, ys = (c_double * count)(), (c_double * count)()
        name = create_string_buffer(_TEXT_SIZE)
        self.project.call("getcurve", index, name, byref(c_int()), xs, ys)
        return tuple(zip(xs, ys, strict=True))

    def _position(self, index: int) -> Position | None:
        x, y = c_double(), c_double()
        missing = self.project.library.EN_getcoord(self.project.handle, index, byref(x), byref(y))
        return None if missing or not math.isfinite(x.value + y.value) else (x.value, y.value)

    def _node(self, index: int) -> NodeEntry:
        value = partial(self._value, "node", index)

        def height(code: int) -> float:
            return round(value(code), _LEVEL_DECIMALS)

        node_id, kind = self._text("getnodeid", index), self.project.integer("getnodetype", index)
        elevation = height(codes.ELEVATION)
        if kind == codes.JUNCTION:
            return JunctionEntry(node_id, elevation, self._demands(index), value(codes.EMITTER))
        level = height(codes.TANKLEVEL)
        if kind == codes.RESERVOIR:
            return ReservoirEntry(node_id, elevation, level, self._pattern(value(codes.PATTERN)))
        return TankEntry(
            node_id,
            elevation,
            initial_level=level,
            minimum_level=height(codes.MINLEVEL),
            maximum_level=height(codes.MAXLEVEL),
            diameter=height(codes.TANKDIAM),
            volume_curve=self._curve(value(codes.VOLCURVE)),
            overflow=bool(value(codes.CANOVERFLOW)),
        )

    def _demands(self, index: int) -> tuple[DemandEntry, ...]:
        project = self.project
        return tuple(
            DemandEntry(
                self._finite(project.real("getbasedemand", index, at), "node", index),
                self._pattern(
                    project.integer("getdemandpattern", index, at) or self.default_pattern
                ),
                self._text("getdemandname", index, at).strip(),
            )
            for at in range(1, project.integer("getnumdemands", index) + 1)
        )

    def _link(self, index: int) -> LinkEntry:
        value, nodes = partial(self._value, "link", index), self._nodes
        start, end = c_int(), c_int()
        self.project.call("getlinknodes", index, byref(start), byref(end))
        ids = self._text("getlinkid", index), nodes[start.value - 1].id, nodes[end.value - 1].id
        kind, status = self.project.integer("getlinktype", index), value(codes.INITSTATUS)
        is_open = status != codes.CLOSED
        if kind == codes.PUMP:
            self._energy[ids[0]] = EnergyEntry(
                self._curve(value(codes.PUMP_ECURVE)) or self._option(codes.GLOBALEFFIC),
                value(codes.PUMP_ECOST) or self._option(codes.GLOBALPRICE),
                self._pattern(value(codes.PUMP_EPAT) or self._option(codes.GLOBALPATTERN)),
            )
            curve, power = self._curve(value(codes.PUMP_HCURVE)), value(codes.PUMP_POWER)
            speed, pattern = value(codes.INITSETTING), self._pattern(value(codes.LINKPATTERN))
            return PumpEntry(*ids, curve, 0.0 if curve else power, speed * is_open, pattern)
        diameter, minor_loss = value(codes.DIAMETER), value(codes.MINORLOSS)
        if kind < codes.PUMP:
            return PipeEntry(
                *ids,
                length=value(codes.LENGTH),
                diameter=diameter,
                roughness=value(codes.ROUGHNESS),
                minor_loss=minor_loss,
                check_valve=kind == codes.CVPIPE,
                open_status=is_open,
                leakage=bool(value(codes.LEAK_AREA) or value(codes.LEAK_EXPAN)),
            )
        valve_kind, setting = get_args(ValveKind)[kind - codes.PUMP - 1], value(codes.INITSETTING)
        return ValveEntry(
            *ids,
            kind=valve_kind,
            diameter=diameter,
            setting=setting if status == codes.ACTIVE and valve_kind != "GPV" else None,
            minor_loss=minor_loss,
            curve=self._curve(value(codes.GPV_CURVE) or value(codes.PCV_CURVE)),
            open_status=is_open,
        )

    def _control(self, index: int) -> ControlEntry:
        """Return a simple control. The toolkit does not tell whether one opens or closes a GPV."""
        kind, link_index, node_index = c_int(), c_int(), c_int()
        setting, level = c_double(), c_double()
        results = byref(kind), byref(link_index), byref(setting), byref(node_index), byref(level)
        self.project.call("getcontrol", index, *results)
        link = self._links[link_index.value - 1]
        is_pump = isinstance(link, PumpEntry)  # the toolkit holds its status as a speed
        action = ActionEntry(link.id, setting.value)
        if setting.value == codes.SET_CLOSED or (is_pump and setting.value == 0):
            action = ActionEntry(link.id, "CLOSED")
        elif setting.value == codes.SET_OPEN or (is_pump and setting.value == 1):
            action = ActionEntry(link.id, "OPEN")
        node = self._nodes[node_index.value - 1].id if node_index.value else None
        enabled = bool(self.project.integer("getcontrolenabled", index))
        value = round(level.value, _LEVEL_DECIMALS)
        return ControlEntry(action, get_args(Trigger)[kind.value], value, node, enabled)

    def _rule(self, index: int) -> RuleEntry:
        premises, thens, elses, priority = c_int(), c_int(), c_int(), c_double()
        self.project.call("getrule", index, *map(byref, (premises, thens, elses)), byref(priority))
        return RuleEntry(
            self._text("getruleID", index),
            tuple(self._premise(index, at) for at in range(1, premises.value + 1)),
            self._actions("getthenaction", index, thens.value),
            self._actions("getelseaction", index, elses.value),
            priority.value,
            enabled=bool(self.project.integer("getruleenabled", index)),
        )

    def _premise(self, rule: int, index: int) -> PremiseEntry:
        numbers, value = [c_int() for _ in range(6)], c_double()
        self.project.call("getpremise", rule, index, *map(byref, numbers), byref(value))
        conjunction, kind, element, variable, relation, status = (each.value for each in numbers)
        subject = _SUBJECTS[kind]
        elements = self._nodes if subject == "NODE" else self._links
        return PremiseEntry(
            "IF" if index == 1 else "OR" if conjunction == _OR else "AND",
            subject,
            "" if subject == "SYSTEM" else elements[element - 1].id,
            (*_VARIABLES, *_TIME_VARIABLES)[variable],
            _RELATIONS[relation],
            _STATUSES.get(status, value.value),
        )

    def _actions(self, function: str, rule: int, count: int) -> tuple[ActionEntry, ...]:
        actions = []
        for index in range(1, count + 1):
            link, status, setting = c_int(), c_int(), c_double()
            self.project.call(function, rule, index, byref(link), byref(status), byref(setting))
            link_id = self._links[link.value - 1].id
            if status.value in (codes.R_IS_OPEN, codes.R_IS_CLOSED):
                opens = status.value == codes.R_IS_OPEN
                actions.append(ActionEntry(link_id, "OPEN" if opens else "CLOSED"))
            elif status.value != codes.R_IS_ACTIVE:
                actions.append(ActionEntry(link_id, setting.value))
        return tuple(actions)
