"""What the shape of a network says about its decisions: zones, stations and identical pumps."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

from hydro_opt.evaluation.encoding import SwitchingRules
from hydro_opt.network.graph import Junction, Link, Network, Pipe, Pump
from hydro_opt.network.topology import connected_nodes
from hydro_opt.problem.problem import Problem

Group = tuple[int, ...]

# The pipework of identical pumps may differ by this many metres of head at 1 m/s in their widest
# pipe.
_ALIKE_LOSS = 0.05


@dataclass(frozen=True)
class NetworkLayout:
    """Groups of decisions, by their places in the problem.

    `zones` gives each node's pressure zone. A station's links join the same two zones. Stations in
    different `districts` meet only in tanks and reservoirs, so at any instant they are independent.
    `identical_pumps` are interchangeable; a link with no like is in a group of its own.
    `neighbours` lists for each decision those that share a zone with it, itself included.
    """

    zones: tuple[int, ...]
    stations: tuple[Group, ...]
    districts: tuple[int, ...]
    identical_pumps: tuple[Group, ...]
    neighbours: tuple[Group, ...]


def layout_of(problem: Problem, switches: Sequence[SwitchingRules]) -> NetworkLayout:
    """Work out the layout of a problem's decisions."""
    network = problem.network
    scheduled = set(problem.scheduled_links)

    def plain(link: Link) -> bool:
        return isinstance(link, Pipe) and link.id not in scheduled

    def between_junctions(link: Link) -> bool:
        return all(isinstance(network.node(end), Junction) for end in (link.start, link.end))

    zones = connected_nodes(network, plain)
    districts = connected_nodes(network, between_junctions)
    links = [network.link(rules.link) for rules in switches]
    ends = [(network.node_index[link.start], network.node_index[link.end]) for link in links]
    sides = [(zones[start], zones[end]) for start, end in ends]
    # Junctions come first among the nodes, so the lesser index is a junction if either is.
    district = [districts[min(pair)] for pair in ends]
    touching: dict[str, list[Link]] = {}
    for link in network.links:
        for end in (link.start, link.end):
            touching.setdefault(end, []).append(link)
    signatures = [
        _pump_signature(problem, rules, touching) or index for index, rules in enumerate(switches)
    ]
    return NetworkLayout(
        zones=zones,
        stations=_groups(list(zip(sides, district, strict=True))),
        districts=tuple(district),
        identical_pumps=_groups(list(zip(sides, district, signatures, strict=True))),
        neighbours=tuple(
            tuple(other for other, theirs in enumerate(sides) if set(theirs) & set(mine))
            for mine in sides
        ),
    )


def _groups(keys: Sequence[Hashable]) -> tuple[Group, ...]:
    members: dict[Hashable, list[int]] = {}
    for index, key in enumerate(keys):
        members.setdefault(key, []).append(index)
    return tuple(map(tuple, members.values()))


def _pump_signature(
    problem: Problem, rules: SwitchingRules, touching: dict[str, list[Link]]
) -> Hashable:
    """Return all that tells a pump from another, or None if the link cannot be identical to any."""
    network, pump = problem.network, problem.network.link(rules.link)
    if not isinstance(pump, Pump) or any(
        decision.bypasses for decision in problem.decisions if decision.link == pump.id
    ):
        return None
    meters = tuple(pump.id in meter.pumps for meter in problem.billing.meters)
    headers = tuple(_header(network, pump, end, touching) for end in (pump.start, pump.end))
    prices = problem.billing.prices[pump.id]
    limited = sorted(
        (problem.max_velocity[link.id], link.diameter)
        for end in (pump.start, pump.end)
        for link in touching[end]
        if link.id in problem.max_velocity and not isinstance(link, Pump)
    )
    pipework = headers, tuple(limited)
    return (pump.curve, pump.efficiency, prices, meters, pipework, replace(rules, link=""))


def _header(network: Network, pump: Pump, node: str, touching: dict[str, list[Link]]) -> str:
    """Follow pipework of next to no loss from a pump's end, and name the least node it reaches."""
    reached, frontier = {node: 0.0}, [node]
    while frontier:
        here = frontier.pop()
        for link in touching[here] if isinstance(network.node(here), Junction) else ():
            there = link.end if link.start == here else link.start
            if isinstance(link, Pipe) and there not in reached:
                loss = reached[here] + (0.02 * link.length / link.diameter + link.minor_loss) / 19.6
                if loss <= _ALIKE_LOSS:
                    reached[there] = loss
                    frontier.append(there)
    return min(reached)
