"""Stepping a model through EPANET and recording a `SimulationResult`. This runs inside a worker."""

import ctypes
import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from hydro_opt.epanet import codes
from hydro_opt.epanet.codes import FLOW_SHORT, VALVE_ACTIVE
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project
from hydro_opt.epanet.trace_water import FlowRecording
from hydro_opt.errors import EngineError
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Network, Pump, Reservoir, Valve
from hydro_opt.network.operation import DAY
from hydro_opt.network.units import Units
from hydro_opt.problem.problem import CUT_OFF_PRESSURE
from hydro_opt.problem.simulation_result import Ending, Extremes, SimulationResult

# Beyond three times its regular solves, a run may take this many a day before it is chatter.
_EXTRA_SOLVES_PER_DAY = 5000


def solve_limit(duration: int, step: int) -> int:
    """Return the number of solves at which a run is stopped as chatter."""
    return 3 * (duration // step) + _EXTRA_SOLVES_PER_DAY * max(1, math.ceil(duration / DAY))


@dataclass(frozen=True)
class RecordedLink:
    """A link whose state is recorded. `kind` is "pump", "pipe" or a kind of valve."""

    id: str
    index: int
    kind: str
    setting_size: float


@dataclass(frozen=True)
class RecordingRequest:
    """The little that recording needs of a network, so that the whole need not travel."""

    units: Units
    pressure_driven: bool
    node_count: int
    junction_elevations: Floats
    has_demand: Flags
    tank_indices: tuple[int, ...]
    tank_elevations: Floats
    reservoir_indices: tuple[int, ...]
    links: tuple[RecordedLink, ...]
    operated: tuple[RecordedLink, ...]
    water: FlowRecording = field(default_factory=FlowRecording)
    keeps_pressures: bool = False

    @classmethod
    def of(cls, network: Network, scheduled: tuple[str, ...]) -> Self:
        """Watch every pump and the other scheduled links, and apart those that have controls."""

        def watch(link_id: str) -> RecordedLink:
            link = network.link(link_id)
            plain = "pump" if isinstance(link, Pump) else "pipe"
            kind = link.kind if isinstance(link, Valve) else plain
            size = network.setting_unit(link_id).size
            return RecordedLink(link_id, network.link_index[link_id] + 1, kind, size)

        links = dict.fromkeys((*(pump.id for pump in network.pumps), *scheduled))
        reservoirs = (node for node in network.nodes if isinstance(node, Reservoir))
        return cls(
            units=network.units,
            pressure_driven=network.options.pressure_driven,
            node_count=len(network.nodes),
            junction_elevations=np.array([node.elevation for node in network.junctions]),
            has_demand=np.array([node.has_demand for node in network.junctions], dtype=bool),
            tank_indices=tuple(network.node_index[tank.id] + 1 for tank in network.tanks),
            tank_elevations=np.array([tank.elevation for tank in network.tanks]),
            reservoir_indices=tuple(network.node_index[node.id] + 1 for node in reservoirs),
            links=tuple(watch(link) for link in links),
            operated=tuple(watch(link) for link in network.operated if link not in links),
        )


def record(
    inp: bytes, probe: RecordingRequest, engine: Engine, step: int | None = None
) -> SimulationResult:
    """Run a model from its start, at its own hydraulic step unless a shorter one is given."""
    with Project(inp, engine) as project:
        if step is not None and step < project.seconds("gettimeparam", codes.HYDSTEP):
            project.set_time(codes.HYDSTEP, step)
        duration = project.seconds("gettimeparam", codes.DURATION)
        limit = solve_limit(duration, project.seconds("gettimeparam", codes.HYDSTEP))
        recorder = _Recorder(project, probe, engine)
        project.call("initH", codes.KEEP_FLOWS)
        time = ctypes.c_long()
        for _ in range(limit):
            try:
                code = project.call("runH", ctypes.byref(time))
            except EngineError as error:
                recorder.read(time.value, codes.NOT_CONVERGED)
                return recorder.trace("halted", str(error))
            recorder.read(time.value, code)
            if project.seconds("nextH") == 0:
                return recorder.trace("finished" if time.value >= duration else "halted")
        return recorder.trace("chatter")


class _Largest:
    """Each element's largest value so far."""

    def __init__(self, count: int) -> None:
        self.values = np.full(count, -np.inf)
        self.times = np.zeros(count, dtype=np.int64)

    def update(self, values: Floats, time: int) -> None:
        larger = values > self.values
        self.values[larger] = values[larger]
        self.times[larger] = time

    def extremes(self, scale: float = 1.0) -> Extremes:
        return Extremes(self.values * scale, self.times)


class _Recorder:
    """Reads each solve before `nextH` moves the tanks and fires the rules."""

    def __init__(self, project: Project, probe: RecordingRequest, engine: Engine) -> None:
        self._project, self._probe = project, probe
        self._previous_version = engine is Engine.PREVIOUS
        self._accuracy = project.real("getoption", codes.ACCURACY)
        self._junctions = count = len(probe.junction_elevations)
        self._link_indices = tuple(link.index for link in (*probe.links, *probe.operated))
        self._pump_indices = tuple(link.index for link in probe.links if link.kind == "pump")
        self._rows: defaultdict[str, list[object]] = defaultdict(list)
        self._suction, self._pressure = _Largest(count), _Largest(count)
        self._cut_off, self._shortfall = _Largest(count), _Largest(count)
        self._trials = project.real("getoption", codes.TRIALS)
        self._peak_flows = _Largest(len(probe.water.gauged))
        self._gauged_places = np.array(probe.water.gauged_indices, dtype=np.int64) - 1
        self._flows = np.empty(project.integer("getcount", codes.LINKCOUNT))

    def read(self, time: int, code: int) -> None:
        error = self._project.real("getstatistic", codes.RELATIVEERROR)
        converged = code != codes.NOT_CONVERGED and error <= self._accuracy and self._valves_obey()
        water = self._probe.water
        if water.gauged and converged:
            self._peak_flows.update(np.abs(self._gauged_flows()), time)
        if water.nodes:
            self._rows["node flow"].append(self._values("node", water.node_indices, codes.DEMAND))
        if self._probe.keeps_pressures:
            self._rows["pressure"].append(np.full(self._junctions, np.nan))
        tanks, pumps, links = self._probe.tank_indices, self._pump_indices, self._link_indices
        row = {
            "time": time,
            "code": code,
            "converged": converged,
            "short": code == codes.VALVE_SHORT and water.another_valve_is_short(self._values),
            "service": self._read_junctions(time) if converged else math.nan,
            "head": self._values("node", tanks, codes.HEAD),
            "volume": self._values("node", tanks, codes.TANKVOLUME),
            "inflow": self._values("node", tanks, codes.DEMAND),
            "supply": -self._values("node", self._probe.reservoir_indices, codes.DEMAND).sum(),
            "power": self._values("link", pumps, codes.ENERGY),
            "flow": self._values("link", pumps, codes.FLOW),
            "state": self._values("link", links, codes.PUMP_STATE),
            "setting": self._values("link", links, codes.SETTING),
        }
        for name, value in row.items():
            self._rows[name].append(value)

    def _valves_obey(self) -> bool:
        """Look at the valves only if EPANET no longer did, in the trials beyond the usual ones."""
        water = self._probe.water
        return (
            not water.throttles
            or self._project.real("getstatistic", codes.ITERATIONS) <= self._trials
            or water.valves_obey(self._values, self._probe.units)
        )

    def _gauged_flows(self) -> Floats:
        if self._previous_version:
            return self._values("link", self._probe.water.gauged_indices, codes.FLOW)
        self._project.call("getlinkvalues", codes.FLOW, ctypes.c_void_p(self._flows.ctypes.data))
        return self._flows[self._gauged_places]

    def _read_junctions(self, time: int) -> float:
        probe = self._probe
        pressures = self._of_junctions(codes.HEAD) * probe.units.length.size
        pressures -= probe.junction_elevations
        sourceless = ~(pressures >= CUT_OFF_PRESSURE)
        if probe.pressure_driven or sourceless.any():
            deficits = self._of_junctions(codes.DEMANDDEFICIT)
            if self._previous_version:
                demands = self._of_junctions(codes.DEMAND) + deficits
            else:
                demands = self._of_junctions(codes.FULLDEMAND)
            drawing = demands > 0
            if probe.pressure_driven:
                self._shortfall.update(deficits / np.where(drawing, demands, np.inf), time)
            if (sourceless & drawing).any():
                newly = sourceless & drawing & np.isinf(self._cut_off.values)
                self._cut_off.update(np.where(newly, demands, -np.inf), time)
                return math.nan
        if probe.keeps_pressures:
            self._rows["pressure"][-1] = pressures
        self._suction.update(-pressures, time)
        self._pressure.update(pressures, time)
        return float(pressures[probe.has_demand].min()) if probe.has_demand.any() else math.nan

    def _of_junctions(self, code: int) -> Floats:
        if self._previous_version:
            return self._values("node", range(1, self._junctions + 1), code)
        values = np.empty(self._probe.node_count)
        self._project.call("getnodevalues", code, ctypes.c_void_p(values.ctypes.data))
        return values[: self._junctions]

    def _values(self, element: str, indices: tuple[int, ...] | range, code: int) -> Floats:
        # Called for each element of each solve, so it goes without `Project.call`'s conversions.
        get = getattr(self._project.library, f"EN_get{element}value")
        value, handle = ctypes.c_double(), self._project.handle
        pointer, values = ctypes.byref(value), []
        for index in indices:
            get(handle, index, code, pointer)
            values.append(value.value)
        return np.array(values)

    def trace(self, ending: Ending, error: str = "") -> SimulationResult:
        probe, units = self._probe, self._probe.units
        rows = {name: np.array(values) for name, values in self._rows.items()}
        # A solve that diverged can leave values that are not numbers.
        for name in ("head", "volume", "inflow", "supply", "power", "flow"):
            rows[name] = np.nan_to_num(rows[name], posinf=0.0, neginf=0.0)
        node_flows = np.nan_to_num(rows.get("node flow", np.empty((0, 0))), posinf=0.0, neginf=0.0)
        watched, count = (*probe.links, *probe.operated), len(probe.links)
        commanded, settings = _commands(watched, rows["state"], rows["setting"])
        return SimulationResult(
            ending=ending,
            times=rows["time"].astype(np.int64),
            codes=rows["code"].astype(np.int64),
            converged=rows["converged"],
            tank_levels=rows["head"] * units.length.size - probe.tank_elevations,
            tank_volumes=rows["volume"] * units.volume.size,
            tank_inflows=rows["inflow"] * units.flow.size,
            supply=rows["supply"] * units.flow.size,
            pump_power=rows["power"],
            pump_flows=rows["flow"] * units.flow.size,
            pump_states=rows["state"][:, : len(self._pump_indices)].astype(np.int8),
            links=tuple(link.id for link in probe.links),
            commanded=commanded[:, :count],
            settings=settings[:, :count],
            service_pressure=rows["service"],
            lowest_pressure=self._suction.extremes(-1.0),
            highest_pressure=self._pressure.extremes(),
            cut_off=self._cut_off.extremes(units.flow.size),
            shortfall=self._shortfall.extremes(),
            node_flows=dict(zip(probe.water.nodes, node_flows.T * units.flow.size, strict=True)),
            gauged=probe.water.gauged,
            peak_flows=self._peak_flows.extremes(units.flow.size),
            valve_short=rows["short"],
            error=error,
            pressures=rows.get("pressure"),
            commands={w.id: (commanded[:, n], settings[:, n]) for n, w in enumerate(watched)},
        )


def _commands(links: tuple[RecordedLink, ...], states: Floats, raw: Floats) -> tuple[Flags, Floats]:
    """Tell what each link was told to do from the toolkit's states and settings."""
    commanded = states != codes.STATE_CLOSED
    settings = np.full(raw.shape, np.nan)
    for column, link in enumerate(links):
        setting = raw[:, column]
        if link.kind == "pump":
            commanded[:, column] &= setting > 0
            settings[:, column] = np.where(setting == 1, np.nan, setting)
        elif link.kind not in ("pipe", "GPV"):  # theirs are a roughness and a curve
            # A valve that is fixed open reads as set to 0, so an FCV's state must tell them apart.
            at_zero = link.kind == "FCV" and np.isin(states[:, column], (VALVE_ACTIVE, FLOW_SHORT))
            is_set = (setting > 0) | at_zero
            settings[:, column] = np.where(is_set, setting * link.setting_size, np.nan)
            if link.kind in ("PRV", "PSV"):  # these close themselves while they regulate
                commanded[:, column] |= setting > 0
    return commanded, settings
