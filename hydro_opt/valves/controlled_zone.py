"""The part of a network that valves can act on, and its average pressure."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import networkx as nx
import numpy as np

from hydro_opt.epanet.network_states import NetworkStates
from hydro_opt.hydraulics.loop_flows import LinkLaws, SteadyStates
from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Junction, Link, Network, Pipe, Valve
from hydro_opt.problem.constraints.demand import CUT_OFF_PRESSURE
from hydro_opt.problem.constraints.pressure import PRESSURE_TOLERANCE
from hydro_opt.problem.problem import Problem
from hydro_opt.valves.zone_pressure import pressure_weights, time_shares

_DATUM = -1


class ValveSite(NamedTuple):
    """A valve on a link. `sign` is 1 if it passes water from the link's start to its end, or -1."""

    link: str
    sign: int


@dataclass(frozen=True)
class ControlledZone(SteadyStates):
    """The steady states of a run, with the limits and the objective of a placement.

    `nodes` are the places of the zone's nodes in the network. A step's average zone pressure is
    `weights @ heads + constant`, and its part in that of the horizon is `shares`. `lowest` and
    `highest` are the limits on head.
    """

    nodes: Indices
    shares: Floats
    lowest: Floats
    highest: Floats
    weights: Floats
    constant: Floats
    most_flow: Floats

    @classmethod
    def of(cls, problem: Problem, simulated: NetworkStates, opened: Collection[str] = ()) -> Self:
        """Set the limits of a problem against the demands, levels and statuses of a run.

        The `opened` valves get new settings, so it does not matter what they did in that run.
        """
        network, laws = problem.network, LinkLaws.of(problem.network, simulated, opened)
        start, end = link_ends(network)
        elevations, weights = elevations_of(network), pressure_weights(network)
        trunk = trunk_links(network, np.asarray(laws.closed.all(axis=1)))
        fixed = np.array([not isinstance(node, Junction) for node in network.nodes])
        fixed[start[trunk]] = fixed[end[trunk]] = True
        lowest, highest = _head_limits(problem, simulated, elevations)
        velocities = [problem.max_velocity.get(link.id, np.inf) for link in network.links]
        whole = cls(
            times=simulated.times,
            nodes=np.arange(len(fixed)),
            shares=time_shares(simulated.times),
            fixed=fixed,
            heads=simulated.heads,
            demands=simulated.demands,
            lowest=np.where(fixed[:, None], -np.inf, lowest),
            highest=np.where(fixed[:, None], np.inf, highest),
            weights=weights,
            constant=np.full(len(simulated.times), -weights @ elevations),
            start=start,
            end=end,
            laws=laws,
            flows=simulated.flows,
            most_flow=laws.areas * velocities,
        )
        return whole.with_links(np.flatnonzero(~trunk))

    def with_links(self, kept: Indices) -> Self:
        """Return the zone with only some of its links."""
        return replace(
            self,
            start=self.start[kept],
            end=self.end[kept],
            laws=self.laws.of_links(kept),
            flows=self.flows[kept],
            most_flow=self.most_flow[kept],
        )


def is_reducing(link: Link) -> bool:
    """Whether a link is a PRV already."""
    return isinstance(link, Valve) and link.kind == "PRV"


def is_one_way(link: Link) -> bool:
    """Whether a link is a PRV or has a check valve, so that its valve can only face forwards."""
    return is_reducing(link) or (isinstance(link, Pipe) and link.check_valve)


def elevations_of(network: Network) -> Floats:
    """Return the junctions' elevations, and zero for the other nodes."""
    return np.array([n.elevation if isinstance(n, Junction) else 0.0 for n in network.nodes])


def link_ends(network: Network) -> tuple[Indices, Indices]:
    """Return the places of the links' start nodes and of their end nodes."""
    index = network.node_index
    start, end = np.array([(index[link.start], index[link.end]) for link in network.links]).T
    return start, end


def trunk_links(network: Network, closed: Flags) -> Flags:
    """Mark the links on any path between two sources, where they are connected to a tank.

    A valve there could change how the tank fills. A valve elsewhere leaves their flows alone.
    """
    ends = np.column_stack(link_ends(network))
    graph = nx.Graph(ends[~closed].tolist())
    for tank in network.tanks:
        if (place := network.node_index[tank.id]) in graph and not graph.has_edge(_DATUM, place):
            reached = nx.node_connected_component(graph, place)
            graph.add_edges_from((_DATUM, n) for n in reached if n >= len(network.junctions))
    trunk = [
        node for block in nx.biconnected_components(graph) if _DATUM in block for node in block
    ]
    return np.asarray(np.isin(ends, trunk).all(axis=1))


def _head_limits(
    problem: Problem, simulated: NetworkStates, elevations: Floats
) -> tuple[Floats, Floats]:
    """Return the limits on head. Where there is no minimum, valves must not cause suction."""
    nodes, ground, heads = problem.network.nodes, elevations[:, None], simulated.heads
    least = np.array([[problem.min_pressure.get(node.id, np.nan)] for node in nodes]) + ground
    if problem.network.options.pressure_driven:
        served = [isinstance(node, Junction) and node.has_demand for node in nodes]
        least[served] = np.fmax(least, ground + simulated.required_pressure)[served]
    most = np.array([[problem.max_pressure.get(node.id, np.inf)] for node in nodes]) + ground
    near = 0.5 * PRESSURE_TOLERANCE * problem.network.units.pressure.size
    gives_way = np.isnan(least) | (heads > least - near)
    lowest = np.where(gives_way, np.minimum(np.where(np.isnan(least), ground, least), heads), least)
    lowest[np.isnan(least) & (heads < ground + CUT_OFF_PRESSURE)] = -np.inf
    return lowest, np.where(heads < most + near, np.maximum(most, heads), most)
