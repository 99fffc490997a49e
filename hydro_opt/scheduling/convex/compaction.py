"""The system of a recognised tree, with links in series joined and each tank's consumers as one."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hydro_opt.formulations.system.components import (
    PipeArc,
    PumpArc,
    System,
    SystemJunction,
    ValveArc,
)
from hydro_opt.formulations.system.laws import Law
from hydro_opt.network.arrays import Floats
from hydro_opt.scheduling.convex.recognition import BranchedNetwork, LinksInSeries, refuse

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
