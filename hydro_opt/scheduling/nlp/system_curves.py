"""The pumps that work in parallel, and the system curve that each such station faces."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from hydro_opt.epanet.outputs import ElementOutputs, OutputRequest
from hydro_opt.epanet.simulator import Simulator
from hydro_opt.epanet.stepping import TIME
from hydro_opt.evaluation.encoding import CLOSED, OPEN
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.formulations import system as parts
from hydro_opt.formulations.smooth.model_data import PumpSet, StationData, station_of
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network, Pipe, Pump
from hydro_opt.network.laws import head_loss
from hydro_opt.problem.constraints.demand import CUT_OFF_PRESSURE

# Pumps are parallel if the pipes between them lose under this share of a pump's lift, at its flow.
_NEAR = 0.02
# The friction that a station faces is between these shares of its lift.
_LEAST_FRICTION, _MOST_FRICTION = 0.002, 20.0
# A station gives at most this many times its usual flow. Under so many m3/s, nothing flows.
_LARGEST_MULTIPLE, _NO_FLOW = 10.0, 1e-5


@dataclass(frozen=True)
class SystemCurve:
    """A link with no flow faces the `static` lift, and `friction` times its squared flow more."""

    static: float
    friction: float
    steady: bool


class SystemCurves:
    """Measures in EPANET what links face, with the tanks half full and one pump a station on.

    The demands are those at `time`, and the links with their own controls are as in `states`.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        inp: bytes,
        system: parts.System,
        time: float,
        states: Mapping[str, float],
    ) -> None:
        problem = evaluator.problem
        self._evaluator, self._system, self._network = evaluator, system, problem.network
        self._graph = _pipe_graph(self._network, problem.scheduled_links)
        self._groups = _groups(self._graph, system)
        # A pump that is neither scheduled nor controlled must be switched here too.
        links = [*evaluator.simulator.links, *(pump.id for pump in self._network.pumps)]
        request = OutputRequest((), (), (), ElementOutputs.everywhere(self._network))
        self._simulator = Simulator(inp, self._network, links, request)
        self._time, self._usual = time, dict(states)
        for decision in system.decisions:
            self._usual |= self._states([decision.link], True)
        for first, *others in self._groups:
            self._usual |= self._states([first.id], True)
            self._usual |= self._states([pump.id for pump in others], False)

    def close(self) -> None:
        """Free EPANET's projects."""
        self._simulator.close()

    def stations(self) -> Iterator[StationData]:
        """Return the stations, each with the arc of its first pump."""
        network, gravity = self._network, self._network.options.specific_gravity
        pipes = list(self._system.pipes)
        for arcs in self._groups:
            names, lead = [arc.id for arc in arcs], arcs[0]
            bypasses = [(p, _sense(self._graph, lead, p)) for p in pipes if p.bypass_of == lead.id]
            valves = [p for p in pipes if p.check_valve and _beside(self._graph, lead, p)]
            bypasses += [(pipe, 1) for pipe in valves]
            pipes = [pipe for pipe in pipes if pipe not in valves]
            curve = self.curve(names, {pipe.id: sense for pipe, sense in bypasses})
            own = [pump for pump in network.pumps if pump.id in names]
            pumps = PumpSet(own, lead.speeds, gravity, curve.friction, curve.static)
            station = station_of(lead, pumps, curve.static, gravity, curve.steady, tuple(bypasses))
            most = min(float(pumps.flows[-1, -1, 0]), _LARGEST_MULTIPLE * station.flow)
            yield replace(station, arc=replace(lead, span=(0.0, most)))

    def curve(self, links: Sequence[str], bypasses: Mapping[str, int]) -> SystemCurve:
        """Return the curve through the two points at which some links are all off and all on."""
        network, lead = self._network, self._network.link(links[0])
        senses = dict.fromkeys(links, 1) | dict(bypasses)
        columns = [network.link_index[link] for link in senses]
        ends = [network.node_index[node] for node in (lead.start, lead.end)]
        points = []
        for on in (False, True):
            heads, flows = self._solve(self._states(links, on))
            flow = float(flows[columns] @ list(senses.values()))
            points.append((flow * abs(flow), float(np.diff(heads[ends])[0])))
        (idle, static), (square, lift) = points
        if abs(square) < _NO_FLOW**2:
            return SystemCurve(lift, _LEAST_FRICTION, False)
        scale = max(abs(lift), 1.0) / abs(square)
        steady = abs(static) > -CUT_OFF_PRESSURE
        measured = np.inf if steady or square == idle else (lift - static) / (square - idle)
        most = _MOST_FRICTION * scale if isinstance(lead, Pump) else 1e3 * scale
        friction = float(np.clip(measured, _LEAST_FRICTION * scale, most))
        return SystemCurve(lift - friction * square, friction, steady)

    def _solve(self, states: Mapping[str, float]) -> tuple[Floats, Floats]:
        """Return every head and every flow, with some links in other states than usual."""
        simulator, tanks = self._simulator, self._evaluator.storage
        columns, states = simulator.columns, {**self._usual, **states}
        row = np.zeros((1, columns.width))
        row[:, TIME], row[:, columns.levels] = self._time, (tanks.bottoms + tanks.tops) / 2
        row[:, columns.states] = [states.get(link, CLOSED) for link in simulator.links]
        (solved,) = np.nan_to_num(simulator.snapshots(row))
        return solved[columns.heads], solved[columns.link_flows]

    def _states(self, links: Sequence[str], on: bool) -> dict[str, float]:
        """Return the states of links that are closed or at their widest, and of their bypasses."""
        evaluator, states = self._evaluator, dict.fromkeys(links, OPEN if on else CLOSED)
        for decision, rules in zip(evaluator.problem.decisions, evaluator.switches, strict=True):
            if decision.link in links:
                widest = rules.range[1] if rules.range else rules.on
                states[decision.link] = widest if on else CLOSED
                states |= dict.fromkeys(decision.bypasses, CLOSED if on else OPEN)
        return states


def _groups(graph: nx.Graph, system: parts.System) -> list[list[parts.PumpArc]]:
    """Gather the pumps that lie side by side, and that every price and limit treats alike."""
    scheduled = {decision.link: decision for decision in system.decisions}

    def terms(pump: parts.PumpArc) -> object:
        alone = pump.id not in scheduled or scheduled[pump.id].bypasses
        meters = [pump.id in meter.pumps for meter in system.meters]
        return pump.id if alone else (pump.price, pump.status, pump.speeds, meters)

    groups: list[list[parts.PumpArc]] = []
    for pump in system.pumps:
        fitting = (g for g in groups if terms(g[0]) == terms(pump) and _beside(graph, pump, g[0]))
        if group := next(fitting, None):
            group.append(pump)
        else:
            groups.append([pump])
    return groups


def _beside(graph: nx.Graph, pump: parts.PumpArc, arc: parts.SystemArc) -> bool:
    """Whether other pipes join each end of an arc to that of a pump, with next to no loss."""
    low, high = pump.nominal_span
    flow = (low + high) / 2 if pump.gain.constant else (low * high) ** 0.5 / 2

    def loss(_start: str, _end: str, edge: Mapping[str, Pipe]) -> float | None:
        pipe = edge["pipe"]
        return None if pipe.id == arc.id else float(head_loss(pipe, flow, graph.graph["options"]))

    reach = _NEAR * float(pump.gain(flow))
    return all(
        theirs in nx.single_source_dijkstra_path_length(graph, ours, reach, loss)
        for ours, theirs in ((pump.start, arc.start), (pump.end, arc.end))
    )


def _pipe_graph(network: Network, without: Collection[str]) -> nx.Graph:
    graph = nx.Graph(options=network.options)
    graph.add_nodes_from(network.node_index)
    for link in network.links:
        if isinstance(link, Pipe) and link.initially_open and link.id not in without:
            graph.add_edge(link.start, link.end, pipe=link)
    return graph


def _sense(graph: nx.Graph, pump: parts.SystemArc, bypass: parts.SystemArc) -> int:
    """Return 1 if a bypass starts on its pump's suction side, and else -1."""
    suction, delivery = (nx.shortest_path_length(graph, end) for end in (pump.start, pump.end))
    far = len(graph)
    along = suction.get(bypass.start, far) + delivery.get(bypass.end, far)
    return 1 if along <= suction.get(bypass.end, far) + delivery.get(bypass.start, far) else -1
