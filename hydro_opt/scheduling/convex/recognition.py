"""Finding the station, the tree and the towers in a network, and compacting them.

`recognise` names the element that puts a network outside the class. `compacted` joins the links in
series, and makes one junction of each tank's consumers.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import networkx as nx
import numpy as np

from hydro_opt.errors import InputError
from hydro_opt.formulations.laws import Law
from hydro_opt.formulations.system import (
    PipeArc,
    PumpArc,
    System,
    SystemJunction,
    ValveArc,
)
from hydro_opt.network.arrays import Floats
from hydro_opt.network.curves import ConstantPower
from hydro_opt.network.graph import Junction, Link, Pipe, Pump, Reservoir, Tank, Valve
from hydro_opt.network.topology import zone_numbers
from hydro_opt.problem.problem import Problem
from hydro_opt.study.baseline_controls import highest_setting, operation_of


@dataclass(frozen=True)
class LinksInSeries:
    """Links in series, in the order in which water passes them on its way from `start` to `end`."""

    start: str
    end: str
    links: tuple[str, ...]


@dataclass(frozen=True)
class BranchedNetwork:
    """A network of the class.

    Each of `pumps` has a pump with the links that carry its water alone, and `suction` the links
    that carry all water to the station. `mains` lead from the `station` node to the forks, each
    after the one that feeds it. Each of `inlets` ends at a tank, and holds its one of `valves`.
    `consumers` are the junctions that each tank supplies.
    """

    reservoir: str
    station: str
    suction: tuple[str, ...]
    pumps: dict[str, tuple[str, ...]]
    mains: tuple[LinksInSeries, ...]
    inlets: tuple[LinksInSeries, ...]
    consumers: dict[str, tuple[str, ...]]
    valves: tuple[str, ...]

    def arc_of(self, link: str) -> str | None:
        """Return the arc of the compacted system that carries a link's flow, if one does."""
        series = (self.suction, *(main.links for main in self.mains))
        arcs = {links[0]: links for links in series if links} | self.pumps
        arcs |= {valve: inlet.links for valve, inlet in zip(self.valves, self.inlets, strict=True)}
        return next((arc for arc, links in arcs.items() if link in links), None)


def refuse(cause: str) -> NoReturn:
    """Raise `InputError` for an element that puts a network outside the class."""
    raise InputError(
        f"The method convex cannot take this model: {cause}\nIt needs one station that fills tanks "
        "through a tree, with a flow-control valve before each. The method auto takes any model."
    )


def recognise(problem: Problem) -> BranchedNetwork:
    """Return the tree, or raise `InputError` with the element that breaks the class."""
    recogniser = _TreeRecogniser(problem)
    tree = recogniser.tree()
    recogniser.require_scheduled_valves(tree)
    return tree


def _named(link: Link) -> str:
    return f"{type(link).__name__.lower()} {link.id}"


def _regulates(link: Link) -> bool:
    """Whether a link is a valve that does more than lose head as a fitting does."""
    if not isinstance(link, Valve) or link.kind in ("TCV", "PCV"):
        return False
    return link.kind == "GPV" or link.setting is not None


class _TreeRecogniser:
    """The links that can ever be open, less the pumps, as a graph that is cut at the tanks."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.network = problem, problem.network
        self.operation = operation_of(self.network)
        self.decisions = {decision.link: decision for decision in problem.decisions}
        self.switched = {*problem.scheduled_links, *self.operation}
        live = [k for k in self.network.links if k.initially_open or k.id in self.switched]
        self.pumps = [link for link in live if isinstance(link, Pump)]
        self.graph = nx.MultiGraph()
        self.graph.add_nodes_from(node.id for node in self.network.nodes)
        self.graph.add_edges_from((k.start, k.end, k.id) for k in live if not isinstance(k, Pump))

    def tree(self) -> BranchedNetwork:
        reservoir = self._reservoir()
        self._check_pumps()
        intake = self._routes(reservoir)
        if tank := self._first(intake, Tank):
            refuse(f"water reaches tank {tank} from reservoir {reservoir} without a pump.")
        for pump in self.pumps:
            if pump.start not in intake or pump.end in intake:
                refuse(f"pump {pump.id} does not lift from reservoir {reservoir} into the tree.")
        station, outlets = self._station()
        routes = self._routes(station)
        if stray := next((k for k in self.network.tanks if k.id not in routes), None):
            refuse(f"tank {stray.id} is not filled by the station.")
        routes_to_tanks = [routes[tank.id] for tank in self.network.tanks]
        own = {pump.id: (*intake[pump.start], *outlets[pump.id]) for pump in self.pumps}
        users = Counter(link for links in own.values() for link in links)
        self._check_junctions([*intake, *routes])
        self._check_links(reservoir, (intake[pump.start] for pump in self.pumps))
        self._check_links(station, routes_to_tanks)
        for pump in self.pumps:
            self._check_links(pump.end, [outlets[pump.id]])
        mains, inlets = self._series(station, routes_to_tanks)
        return BranchedNetwork(
            reservoir=reservoir,
            station=station,
            suction=tuple(link for link, count in users.items() if count == len(own) > 1),
            pumps={p: tuple(k for k in links if users[k] == 1) for p, links in own.items()},
            mains=mains,
            inlets=inlets,
            valves=tuple(inlet.links[self._valve_place(inlet.links)] for inlet in inlets),
            consumers={k.id: self._consumers(k.id, routes[k.id][-1]) for k in self.network.tanks},
        )

    def _first(self, nodes: Iterable[str], kind: type) -> str | None:
        return next((node for node in nodes if isinstance(self.network.node(node), kind)), None)

    def _reservoir(self) -> str:
        reservoirs = [node.id for node in self.network.nodes if isinstance(node, Reservoir)]
        if not (self.pumps and reservoirs and self.network.tanks):
            refuse(
                f"it has no {'tank' if reservoirs else 'reservoir'}."
                if self.pumps
                else "it has no pump."
            )
        if len(reservoirs) > 1:
            refuse(f"reservoir {reservoirs[1]} is a second one, beside {reservoirs[0]}.")
        if self.problem.deliveries:
            refuse(f"water is traded at {self.problem.deliveries[0].node}.")
        return reservoirs[0]

    def _check_pumps(self) -> None:
        for pump in self.pumps:
            if pump.id not in self.decisions:
                refuse(f"pump {pump.id} is not scheduled. Set pumps.id.{pump.id}.scheduled = true.")
            if self.decisions[pump.id].setting_range:
                refuse(f"pump {pump.id} has a range of speeds. Give it one speed.")
            if isinstance(pump.curve, ConstantPower):
                refuse(f"pump {pump.id} has a constant power. Give it a head curve.")

    def _routes(self, root: str) -> dict[str, tuple[str, ...]]:
        """Return the links from a node to each node that it reaches without passing a tank."""
        routes: dict[str, tuple[str, ...]] = {root: ()}
        reached = [root]
        for node in reached:
            if node != root and isinstance(self.network.node(node), Tank):
                continue
            for _, other, link in self.graph.edges(node, keys=True):
                if link in routes[node][-1:]:
                    continue
                if other in routes:
                    refuse(f"{_named(self.network.link(link))} closes a loop.")
                routes[other] = (*routes[node], link)
                reached.append(other)
        return routes

    def _station(self) -> tuple[str, dict[str, tuple[str, ...]]]:
        """Return the node where the water of all pumps has met, and each pump's links to it."""
        first = self.pumps[0]
        for pump in self.pumps:
            if isinstance(self.network.node(pump.end), Tank):
                refuse(f"tank {pump.end} has no flow-control valve before it.")
        routes = {pump.id: self._routes(pump.end) for pump in self.pumps}
        tank = self._first(routes[first.id], Tank)
        if tank is None:
            refuse(f"pump {first.id} fills no tank.")
        for pump in self.pumps:
            if pump.end not in routes[first.id]:
                refuse(f"pump {pump.id} does not deliver into the same main as pump {first.id}.")
        shared = set.intersection(*(set(own[tank]) for own in routes.values()))
        outlets = {p: tuple(k for k in own[tank] if k not in shared) for p, own in routes.items()}
        station = next(n for n, links in routes[first.id].items() if links == outlets[first.id])
        manifold = {link for links in outlets.values() for link in links}
        for node, links in self._routes(station).items():
            if isinstance(self.network.node(node), Tank) and manifold & set(links):
                refuse(f"the branch to tank {node} leaves from between the pumps.")
        return station, outlets

    def _check_junctions(self, nodes: Iterable[str]) -> None:
        """Refuse limits on pressure too: while the station rests, EPANET gives the tree none."""
        for node in map(self.network.node, nodes):
            if isinstance(node, Junction) and any(demand.base for demand in node.demands):
                refuse(f"junction {node.id} has a demand, and lies before the tanks.")
            if node.id in self.problem.min_pressure or node.id in self.problem.max_pressure:
                refuse(f"junction {node.id} has a limit on pressure, and lies before the tanks.")

    def _valve_place(self, route: tuple[str, ...]) -> int:
        """Return the place of the last flow-control valve in a route, or else its length."""
        links = enumerate(map(self.network.link, route))
        places = [n for n, link in links if isinstance(link, Valve) and link.kind == "FCV"]
        return places[-1] if places else len(route)

    def _walk(self, start: str, route: tuple[str, ...]) -> Iterator[tuple[str, Link, str]]:
        for link in map(self.network.link, route):
            end = link.end if link.start == start else link.start
            yield start, link, end
            start = end

    def _check_links(self, root: str, routes: Iterable[tuple[str, ...]]) -> None:
        sills = {tower.sill for tower in self.problem.towers}
        for route in routes:
            steps = list(self._walk(root, route))
            fills = bool(steps) and isinstance(self.network.node(steps[-1][2]), Tank)
            inlet = self._valve_place(route) if fills else None
            if inlet == len(route):
                refuse(f"tank {steps[-1][2]} has no flow-control valve before it.")
            for place, (start, link, _) in enumerate(steps):
                one_way = place == inlet or (isinstance(link, Pipe) and link.check_valve)
                if one_way and link.start != start:
                    refuse(f"{_named(link)} points against the flow.")
                if place != inlet and link.id in self.switched:
                    refuse(f"{_named(link)} is switched, and is not the valve of a tank.")
                if place != inlet and _regulates(link) and link.id not in sills:
                    refuse(f"{_named(link)} regulates, and is not the valve of a tank.")

    def _series(
        self, station: str, routes: list[tuple[str, ...]]
    ) -> tuple[tuple[LinksInSeries, ...], tuple[LinksInSeries, ...]]:
        """Part the routes to the tanks at forks, and at the valves that stand for inflow points."""
        users = Counter(link for route in routes for link in route)
        sills = {tower.sill for tower in self.problem.towers}
        mains: dict[LinksInSeries, None] = {}
        inlets = []
        for route in routes:
            if users[valve := route[self._valve_place(route)]] > 1:
                refuse(f"valve {valve} serves more than one tank.")
            start, links = station, list[str]()
            for (_, link, end), after in zip(self._walk(station, route), route[1:], strict=False):
                links.append(link.id)
                if users[after] < users[link.id] or after in sills:
                    mains[LinksInSeries(start, end, tuple(links))] = None
                    start, links = end, []
            *_, (_, _, tank) = self._walk(station, route)
            inlets.append(LinksInSeries(start, tank, (*links, route[-1])))
        return tuple(mains), tuple(inlets)

    def _consumers(self, tank: str, inlet: str) -> tuple[str, ...]:
        ends = ((start, end) for start, end, link in self.graph.edges(keys=True) if link != inlet)
        numbers = zone_numbers(self.network.node_index, ends)
        zone = {node for node, number in numbers.items() if number == numbers[tank]}
        for node in self.network.tanks:
            if node.id in zone and node.id != tank:
                refuse(f"tanks {tank} and {node.id} are joined behind their valves.")
        return tuple(junction.id for junction in self.network.junctions if junction.id in zone)

    def require_scheduled_valves(self, tree: BranchedNetwork) -> None:
        valves = tree.valves
        for link in self.problem.scheduled_links:
            if link not in valves and link not in tree.pumps:
                refuse(f"{_named(self.network.link(link))} is scheduled, and fills no tank.")
        for link in self.operation:
            if link not in valves and link not in tree.pumps:
                refuse(f"{_named(self.network.link(link))} has controls, and fills no tank.")
        lines = []
        for valve in map(self.network.link, valves):
            assert isinstance(valve, Valve)
            decision = self.decisions.get(valve.id)
            if decision and decision.setting_range and decision.setting_range[0] == 0:
                continue
            most = highest_setting(valve, self.operation) / self.network.units.flow.size
            top = f"{most:g}" if most else "HIGHEST_FLOW"
            lines.append(f'"{valve.id}" = {{ scheduled = true, setting = [0, {top}] }}')
        if lines:
            raise InputError(
                "The method convex chooses the flow of each tank's valve, from zero up. Give the "
                "study these lines, in which today's settings are the highest flows. Higher ones "
                "leave more to save.\n[links.id]\n" + "\n".join(lines)
            )


# A tank is a cylinder if its volume, in metres of level, keeps this close to a straight line.
_CYLINDRICAL = 1e-4


def compacted(system: System, tree: BranchedNetwork) -> System:
    """Return the paper's graph: pumps from the reservoir to one node, mains, valves and tanks.

    A pump's gain is less what its own connectors lose. The suction main is moved behind the pumps,
    which changes no head in the tree. Every valve is on throughout, and shut at a flow of zero.
    """
    _require_cylinders(system)
    parts = _SeriesJoiner(system)
    suction = [LinksInSeries(f"{tree.reservoir} outlet", tree.station, tree.suction)] * bool(
        tree.suction
    )
    mains = [*suction, *tree.mains]
    outlet = mains[0].start if suction else tree.station
    junctions = {junction.id: junction for junction in system.junctions}
    forks = [junctions[node] for node in (tree.station, *(main.end for main in tree.mains))]
    header = [replace(forks[0], id=outlet)] * bool(suction)
    supplied = {tank: nodes for tank, nodes in tree.consumers.items() if nodes}
    consumers = [
        _consumer_node(tank, [junctions[node] for node in nodes])
        for tank, nodes in supplied.items()
    ]
    feeders = (parts.feeder(tank) for tank in supplied)
    pumps = (parts.pump(pump, tree.pumps[pump.id]) for pump in system.pumps)
    return replace(
        system,
        junctions=(*header, *forks, *consumers),
        tanks=tuple(replace(tank, spills=False) for tank in system.tanks),
        pipes=(*map(parts.main, mains), *feeders),
        pumps=tuple(replace(pump, start=tree.reservoir, end=outlet) for pump in pumps),
        valves=tuple(map(parts.inlet, tree.inlets)),
    )


def consumer_node_of(tank: str) -> str:
    """Return the id of the junction that stands for a tank's consumers."""
    return f"{tank} consumers"


def demand_on(system: System, tank: str) -> Floats:
    """Return what a tank's consumers draw in each period, in a compacted system."""
    demands = [
        junction.demand for junction in system.junctions if junction.id == consumer_node_of(tank)
    ]
    return np.array(demands[0]) if demands else np.zeros(len(system.periods))


def behind(system: System, at_valves: Mapping[str, float]) -> dict[str, float]:
    """Return for each main and valve the sum of a quantity over the valves that it feeds."""
    feeding = {pipe.end: pipe for pipe in system.pipes}
    sums = dict(at_valves)
    for valve in system.valves:
        node = valve.start
        while main := feeding.get(node):
            sums[main.id], node = sums.get(main.id, 0.0) + at_valves[valve.id], main.start
    return sums


def mean_flows(system: System) -> dict[str, float]:
    """Return the mean demand behind each main and valve."""
    lengths = np.diff(system.edges)
    means = {v.id: np.average(demand_on(system, v.end), weights=lengths) for v in system.valves}
    return behind(system, {valve: max(0.0, float(mean)) for valve, mean in means.items()})


def _require_cylinders(system: System) -> None:
    for tank in system.tanks:
        lowest = min(tank.lowest, tank.initial or tank.lowest)
        if tank.volume.chord((lowest, tank.highest), _CYLINDRICAL) is None:
            refuse(f"tank {tank.id} has a volume curve that is not straight. Give it a diameter.")


def _consumer_node(tank: str, junctions: Sequence[SystemJunction]) -> SystemJunction:
    """Join a tank's consumers. Their losses are left out, and so their highest heads are too."""
    demand = np.sum([junction.demand for junction in junctions], axis=0)
    lowest = max(junction.lowest for junction in junctions)
    ground = min(junction.elevation for junction in junctions)
    return SystemJunction(consumer_node_of(tank), ground, tuple(demand.tolist()), lowest, math.inf)


class _SeriesJoiner:
    """Joins the links of one system."""

    def __init__(self, system: System) -> None:
        self.conduits = {arc.id: arc for arc in system.conduits}
        self.always = (True,) * len(system.periods)

    def _series(self, links: Iterable[str]) -> tuple[Law, float]:
        """Return the loss along some links, and the most flow that all of them may carry."""
        arcs = [self.conduits[link] for link in links]
        most = min((arc.span[1] for arc in arcs), default=math.inf)
        return sum((arc.loss for arc in arcs), Law()), most

    def main(self, series: LinksInSeries) -> PipeArc:
        loss, most = self._series(series.links)
        first = self.conduits[series.links[0]]
        return PipeArc(
            id=first.id,
            start=series.start,
            end=series.end,
            span=(0.0, most),
            status=self.always,
            loss=loss,
            area=first.area,
        )

    def feeder(self, tank: str) -> PipeArc:
        node, span = consumer_node_of(tank), (-math.inf, math.inf)
        return PipeArc(
            id=node, start=tank, end=node, span=span, status=self.always, loss=Law(), area=1.0
        )

    def inlet(self, series: LinksInSeries) -> ValveArc:
        loss, most = self._series(series.links)
        arcs = (self.conduits[link] for link in series.links)
        valve = next(arc for arc in arcs if isinstance(arc, ValveArc) and arc.throttle)
        return replace(
            valve,
            start=series.start,
            end=series.end,
            span=(0.0, most),
            status=self.always,
            loss=loss,
        )

    def pump(self, pump: PumpArc, connectors: Iterable[str]) -> PumpArc:
        """Return a pump whose nominal speed is the one at which it runs."""
        (loss, most), speed = self._series(connectors), pump.speeds[0]
        span = (pump.span[0], min(pump.span[1], most))
        return replace(
            pump,
            gain=pump.gain.scaled(speed, speed**2) + loss.scaled(1.0, -1.0),
            draw=pump.draw.scaled(speed, speed**3),
            span=span,
            nominal_span=span,
            speeds=(1.0, 1.0),
        )
