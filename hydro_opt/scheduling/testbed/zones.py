"""The zones of a network."""

import networkx as nx

from hydro_opt.network.graph import Pipe
from hydro_opt.problem.problem import Problem


def zones_of(problem: Problem) -> dict[str, int]:
    """Number the sets of nodes that pipes join. Pumps, valves and scheduled pipes lie between."""
    network, graph, scheduled = problem.network, nx.Graph(), set(problem.scheduled_links)
    graph.add_nodes_from(network.node_index)
    pipes = (link for link in network.links if isinstance(link, Pipe) and link.id not in scheduled)
    graph.add_edges_from((pipe.start, pipe.end) for pipe in pipes)
    zones = nx.connected_components(graph)
    return {node: number for number, nodes in enumerate(zones) for node in nodes}
