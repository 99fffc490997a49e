"""The recorders of a replay, which run inside a worker.

`record` keeps a `SimulationResult`, with the flows that a problem prices or limits. That holds only
the worst of some outputs, so `first_breach` runs again to find when one first left its range.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from ctypes import byref, c_int
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hydro_opt.epanet import codes
from hydro_opt.epanet.codes import FLOW_SHORT, PRESSURE_SHORT, VALVE_ACTIVE
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.plain_loop import PlainLoop, SolveOutcome
from hydro_opt.epanet.project import ElementKind, Project
from hydro_opt.network.arrays import Flags, Floats, Integers
from hydro_opt.network.graph import Network, Pipe, Pump, Reservoir, Valve
from hydro_opt.network.units import Units
from hydro_opt.problem.constraints.demand import CUT_OFF_PRESSURE
from hydro_opt.problem.constraints.pressure import PRESSURE_TOLERANCE
from hydro_opt.problem.measures import FLOW_NOISE, FLOW_TOLERANCE
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.simulation_result import Ending, Extremes, SimulationResult

Indices = tuple[int, ...]
# Reads a property of some nodes or links, given "node" or "link", their indices and its code.
ValueReader = Callable[[ElementKind, Indices, int], Floats]


@dataclass(frozen=True)
class FlowRecording:
    """The `nodes` whose flows are recorded, and the `gauged` links whose largest flows are.

    The rest are toolkit indices, and are empty unless the problem has throttles. `other_valves` are
    all but those and the towers' sills.
    """

    nodes: tuple[str, ...] = ()
    node_indices: Indices = ()
    gauged: tuple[str, ...] = ()
    gauged_indices: Indices = ()
    throttles: Indices = ()
    throttle_starts: Indices = ()
    throttle_ends: Indices = ()
    sills: Indices = ()
    sill_starts: Indices = ()
    inlet_heads: tuple[float, ...] = ()
    check_valves: Indices = ()
    other_valves: Indices = ()

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Record what a problem prices or limits."""
        network, towers = problem.network, problem.towers

        def of_nodes(*names: str) -> Indices:
            return tuple(network.node_index[name] + 1 for name in names)

        def of_links(*names: str) -> Indices:
            return tuple(network.link_index[name] + 1 for name in names)

        nodes = (*(s.reservoir for s in problem.sources), *(d.node for d in problem.deliveries))
        tower_valves = (valve for t in towers for valve in (t.inlet, t.outlet) if valve)
        limited = (bound.element for bound in problem.bounds("velocity", "link flow"))
        gauged = tuple(dict.fromkeys((*limited, *tower_valves)))
        throttles, sills = sorted(problem.throttles), [tower.sill for tower in towers]
        links, ours = network.links if throttles else (), {*throttles, *sills}
        return cls(
            nodes=nodes,
            node_indices=of_nodes(*nodes),
            gauged=gauged,
            gauged_indices=of_links(*gauged),
            throttles=of_links(*throttles),
            throttle_starts=of_nodes(*(network.link(valve).start for valve in throttles)),
            throttle_ends=of_nodes(*(network.link(valve).end for valve in throttles)),
            sills=of_links(*sills),
            sill_starts=of_nodes(*(network.link(valve).start for valve in sills)),
            inlet_heads=tuple(tower.inlet_head for tower in towers),
            check_valves=of_links(*(k.id for k in links if isinstance(k, Pipe) and k.check_valve)),
            other_valves=of_links(
                *(k.id for k in links if isinstance(k, Valve) and k.id not in ours)
            ),
        )

    def another_valve_is_short(self, read: ValueReader) -> bool:
        """Whether EPANET's warning that a valve cannot deliver is of any concern.

        A throttle that cannot deliver is simply open, and its flow is costed and checked.
        """
        states = read("link", self.other_valves, codes.PUMP_STATE)
        return not self.throttles or bool(np.isin(states, (FLOW_SHORT, PRESSURE_SHORT)).any())

    def valves_obey(self, read: ValueReader, units: Units) -> bool:
        """Whether flows and heads agree with the statuses, in a solve that had those frozen.

        Throttles whose settings do not add up to the demand can leave EPANET with a check valve
        that runs backwards, or a valve that lifts water, and it calls that converged.
        """

        def flows(links: Indices) -> Floats:
            return read("link", links, codes.FLOW) * units.flow.size

        def heads(nodes: Indices) -> Floats:
            return read("node", nodes, codes.HEAD) * units.length.size

        slack = PRESSURE_TOLERANCE * units.pressure.size
        states = read("link", self.throttles, codes.PUMP_STATE)
        settings = read("link", self.throttles, codes.SETTING) * units.flow.size
        lifting = heads(self.throttle_ends) > heads(self.throttle_starts) + slack
        beyond = flows(self.throttles) > (1 + FLOW_TOLERANCE) * settings + FLOW_NOISE
        too_low = heads(self.sill_starts) + slack < self.inlet_heads
        return not (
            (flows(self.check_valves) < -FLOW_NOISE).any()
            or (lifting & (states == VALVE_ACTIVE) & (settings > 0)).any()
            or (beyond & (states == FLOW_SHORT)).any()
            or (too_low & (flows(self.sills) > FLOW_NOISE)).any()
        )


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
    junction_elevations: Floats
    has_demand: Flags
    tank_indices: tuple[int, ...]
    tank_elevations: Floats
    reservoir_indices: tuple[int, ...]
    links: tuple[RecordedLink, ...]
    operated: tuple[RecordedLink, ...]
    water: FlowRecording = field(default_factory=FlowRecording)
    keeps_pressures: bool = False
    has_emitters: bool = False

    @classmethod
    def of(cls, network: Network, scheduled: tuple[str, ...]) -> Self:
        """Record every pump and the other scheduled links, and apart those that have controls."""

        def recorded(link_id: str) -> RecordedLink:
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
            junction_elevations=np.array([node.elevation for node in network.junctions]),
            has_demand=np.array([node.has_demand for node in network.junctions], dtype=bool),
            tank_indices=tuple(network.node_index[tank.id] + 1 for tank in network.tanks),
            tank_elevations=np.array([tank.elevation for tank in network.tanks]),
            reservoir_indices=tuple(network.node_index[node.id] + 1 for node in reservoirs),
            links=tuple(recorded(link) for link in links),
            operated=tuple(recorded(link) for link in network.operated if link not in links),
            has_emitters=any(node.emitter for node in network.junctions),
        )


def record(
    inp: bytes, request: RecordingRequest, engine: Engine, step: int | None = None
) -> SimulationResult:
    """Run a model from its start, at its own hydraulic step unless a shorter one is given."""
    with Project(inp, engine) as project:
        recorder = _ResultRecorder(project, request)
        return recorder.result(PlainLoop(project, step).run(recorder.read))


class _RunningMaximum:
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


class _EmitterInflow:
    """The water that each junction's emitter has drawn into the network, and when it began."""

    def __init__(self, count: int) -> None:
        self._volumes, self._began = np.zeros(count), np.zeros(count, dtype=np.int64)
        self._time, self._inflows = 0, np.zeros(count)

    def add(self, time: int, outflows: Floats) -> None:
        self._began[self._volumes == 0] = self._time
        self._volumes += self._inflows * (time - self._time)
        self._time, self._inflows = time, np.where(outflows < -FLOW_NOISE, -outflows, 0.0)

    def volumes(self) -> Extremes:
        return Extremes(self._volumes, self._began)


class _ResultRecorder:
    """Keeps what a `SimulationResult` holds of each solve."""

    def __init__(self, project: Project, request: RecordingRequest) -> None:
        self._project, self._request = project, request
        self._previous_version = project.engine is Engine.PREVIOUS
        self._values, self._error = project.values, ""
        self._junctions = count = len(request.junction_elevations)
        self._link_indices = tuple(link.index for link in (*request.links, *request.operated))
        self._pump_indices = tuple(link.index for link in request.links if link.kind == "pump")
        self._rows: defaultdict[str, list[object]] = defaultdict(list)
        self._negated_pressure, self._pressure = _RunningMaximum(count), _RunningMaximum(count)
        self._cut_off, self._shortfall = _RunningMaximum(count), _RunningMaximum(count)
        self._bottlenecks: dict[int, tuple[int, float, float]] = {}
        self._emitters = _EmitterInflow(count)
        self._trials = project.real("getoption", codes.TRIALS)
        self._peak_flows = _RunningMaximum(len(request.water.gauged))
        self._gauged_places = np.array(request.water.gauged_indices, dtype=np.int64) - 1

    def read(self, step: SolveOutcome) -> None:
        time, code, self._error = step.time, step.code, step.error
        converged = step.converged and self._valves_obey()
        water = self._request.water
        if self._request.has_emitters and not self._previous_version:  # 2.2 does not tell
            flows = self._of_junctions(codes.EMITTERFLOW) * self._request.units.flow.size
            self._emitters.add(time, flows if converged else np.zeros_like(flows))
        if water.gauged and converged:
            self._peak_flows.update(np.abs(self._gauged_flows()), time)
        if water.nodes:
            self._rows["node flow"].append(self._values("node", water.node_indices, codes.DEMAND))
        if self._request.keeps_pressures:
            self._rows["pressure"].append(np.full(self._junctions, np.nan))
        tanks, pumps, links = self._request.tank_indices, self._pump_indices, self._link_indices
        row = {
            "time": time,
            "code": code,
            "converged": converged,
            "short": code == codes.VALVE_SHORT and water.another_valve_is_short(self._values),
            "service": self._read_junctions(time) if converged else math.nan,
            "head": self._values("node", tanks, codes.HEAD),
            "volume": self._values("node", tanks, codes.TANKVOLUME),
            "inflow": self._values("node", tanks, codes.DEMAND),
            "supply": -self._values("node", self._request.reservoir_indices, codes.DEMAND).sum(),
            "power": self._values("link", pumps, codes.ENERGY),
            "flow": self._values("link", pumps, codes.FLOW),
            "state": self._values("link", links, codes.PUMP_STATE),
            "setting": self._values("link", links, codes.SETTING),
        }
        for name, value in row.items():
            self._rows[name].append(value)

    def _valves_obey(self) -> bool:
        """Look at the valves only if EPANET no longer did, in the trials beyond the usual ones."""
        water = self._request.water
        return (
            not water.throttles
            or self._project.real("getstatistic", codes.ITERATIONS) <= self._trials
            or water.valves_obey(self._values, self._request.units)
        )

    def _gauged_flows(self) -> Floats:
        if self._previous_version:
            return self._values("link", self._request.water.gauged_indices, codes.FLOW)
        return self._project.all_values("link", codes.FLOW)[self._gauged_places]

    def _read_junctions(self, time: int) -> float:
        request = self._request
        pressures = self._of_junctions(codes.HEAD) * request.units.length.size
        pressures -= request.junction_elevations
        sourceless = ~(pressures >= CUT_OFF_PRESSURE)
        if request.pressure_driven or sourceless.any():
            deficits = self._of_junctions(codes.DEMANDDEFICIT)
            if self._previous_version:
                demands = self._of_junctions(codes.DEMAND) + deficits
            else:
                demands = self._of_junctions(codes.FULLDEMAND)
            drawing = demands > 0
            if request.pressure_driven:
                self._shortfall.update(deficits / np.where(drawing, demands, np.inf), time)
            if (sourceless & drawing).any():
                newly = sourceless & drawing & np.isinf(self._cut_off.values)
                self._cut_off.update(np.where(newly, demands, -np.inf), time)
                if newly.any():
                    self._find_bottlenecks(np.flatnonzero(newly))
                return math.nan
        if request.keeps_pressures:
            self._rows["pressure"][-1] = pressures
        self._negated_pressure.update(-pressures, time)
        self._pressure.update(pressures, time)
        return float(pressures[request.has_demand].min()) if request.has_demand.any() else math.nan

    def _find_bottlenecks(self, junctions: Integers) -> None:
        """Note the link that loses most head, for each junction with an open path to a source."""
        project, units = self._project, self._request.units
        links = np.flatnonzero(project.all_values("link", codes.STATUS) > codes.CLOSED)
        starts, ends = self._link_ends[links].T
        heads = project.all_values("node", codes.HEAD) * units.length.size
        graph = coo_array((np.ones(len(links)), (starts, ends)), shape=(len(heads), len(heads)))
        parts = connected_components(graph, directed=False)[1]
        flows = project.all_values("link", codes.FLOW)[links] * units.flow.size
        losses = np.nan_to_num((heads[starts] - heads[ends]) * np.sign(flows))
        order = np.argsort(losses)
        worst = dict(zip(parts[starts[order]].tolist(), order.tolist(), strict=True))
        for junction in junctions[np.isin(parts[junctions], parts[self._junctions :])].tolist():
            at = worst[parts[junction]]
            self._bottlenecks[junction] = int(links[at]), float(losses[at]), abs(float(flows[at]))

    @cached_property
    def _link_ends(self) -> Integers:
        start, end, ends = c_int(), c_int(), []
        for index in range(1, self._project.counts["link"] + 1):
            self._project.call("getlinknodes", index, byref(start), byref(end))
            ends.append((start.value - 1, end.value - 1))
        return np.array(ends, dtype=np.int64)

    def _of_junctions(self, code: int) -> Floats:
        return self._project.all_values("node", code)[: self._junctions]

    def result(self, ending: Ending) -> SimulationResult:
        request, units = self._request, self._request.units
        rows = {name: np.array(values) for name, values in self._rows.items()}
        # A solve that diverged can leave values that are not numbers.
        for name in ("head", "volume", "inflow", "supply", "power", "flow"):
            rows[name] = np.nan_to_num(rows[name], posinf=0.0, neginf=0.0)
        node_flows = np.nan_to_num(rows.get("node flow", np.empty((0, 0))), posinf=0.0, neginf=0.0)
        recorded, count = (*request.links, *request.operated), len(request.links)
        commanded, settings = _commands(recorded, rows["state"], rows["setting"])
        return SimulationResult(
            ending=ending,
            times=rows["time"].astype(np.int64),
            codes=rows["code"].astype(np.int64),
            converged=rows["converged"],
            tank_levels=rows["head"] * units.length.size - request.tank_elevations,
            tank_volumes=rows["volume"] * units.volume.size,
            tank_inflows=rows["inflow"] * units.flow.size,
            supply=rows["supply"] * units.flow.size,
            pump_power=rows["power"],
            pump_flows=rows["flow"] * units.flow.size,
            pump_states=rows["state"][:, : len(self._pump_indices)].astype(np.int8),
            links=tuple(link.id for link in request.links),
            commanded=commanded[:, :count],
            settings=settings[:, :count],
            service_pressure=rows["service"],
            lowest_pressure=self._negated_pressure.extremes(-1.0),
            highest_pressure=self._pressure.extremes(),
            cut_off=self._cut_off.extremes(units.flow.size),
            shortfall=self._shortfall.extremes(),
            node_flows=dict(zip(request.water.nodes, node_flows.T * units.flow.size, strict=True)),
            gauged=request.water.gauged,
            peak_flows=self._peak_flows.extremes(units.flow.size),
            valve_short=rows["short"],
            error=self._error,
            pressures=rows.get("pressure"),
            emitter_inflow=self._emitters.volumes() if request.has_emitters else None,
            bottlenecks=self._bottlenecks,
            commands={w.id: (commanded[:, n], settings[:, n]) for n, w in enumerate(recorded)},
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


Quantity = Literal["head", "shortfall", "flow"]


@dataclass(frozen=True)
class OutputRange:
    """The range of a node's head or share of demand not met, or of a link's flow.

    `place` is in `Network.nodes` or `Network.links`. The ends are in the model's own units.
    """

    quantity: Quantity
    place: int
    low: float = -np.inf
    high: float = np.inf


def first_breach(
    inp: bytes, engine: Engine, bounds: Sequence[OutputRange], before: int
) -> tuple[int, int] | None:
    """Return the first time before this one at which a bound is passed, and that bound's number."""
    quantities = np.array([bound.quantity for bound in bounds])
    places = np.array([bound.place for bound in bounds])
    low, high = np.array([(bound.low, bound.high) for bound in bounds]).T
    wanted = {bound.quantity for bound in bounds}
    values = np.empty(len(bounds))
    breach: tuple[int, int] | None = None

    def read(step: SolveOutcome) -> bool:
        nonlocal breach
        if step.time >= before or step.error:
            return True
        for quantity in wanted:
            rows = quantities == quantity
            values[rows] = _read(project, quantity)[places[rows]]
        if (passed := (values < low) | (values > high)).any():
            breach = step.time, int(passed.argmax())
        return breach is not None

    with Project(inp, engine) as project:
        PlainLoop(project).run(read)
    return breach


def _read(project: Project, quantity: Quantity) -> Floats:
    if quantity == "flow":
        return project.all_values("link", codes.FLOW)
    if quantity == "head":
        return project.all_values("node", codes.HEAD)
    demands = project.all_values("node", codes.FULLDEMAND)
    return project.all_values("node", codes.DEMANDDEFICIT) / np.where(demands > 0, demands, np.inf)
