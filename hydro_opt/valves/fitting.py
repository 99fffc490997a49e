"""Fitting a PRV into a link in a way that EPANET allows.

The valve stands at the link's downstream end, and holds the pressure of the junction there. EPANET
lets no PRV end at a reservoir, a tank, or a node of another PRV, PSV or FCV. There the valve stands
halfway along its pipe instead.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from hydro_opt.files.inp.new_valves import Fitting
from hydro_opt.network.graph import Junction, Network, Node, Pipe, Position, Reservoir, Valve
from hydro_opt.valves.controlled_zone import ValveSite, is_reducing

# EPANET's ids have at most 31 characters. This leaves room for a number and "-pipe".
_PLAIN_ID = re.compile(r"[\w.-]{1,18}", re.ASCII)
# Metres of pipe behind a valve in series with another valve, which has no length to share.
_STUB = 0.1


def ends_of(site: ValveSite, network: Network) -> tuple[str, str]:
    """Return the nodes of a site's link: the one upstream, and the one downstream."""
    link = network.link(site.link)
    return (link.start, link.end) if site.sign > 0 else (link.end, link.start)


def fittings_of(sites: Sequence[ValveSite], network: Network) -> list[Fitting]:
    """Return how each valve is built in."""
    taken = {name.upper() for name in (*network.node_index, *network.link_index)}
    barred = {node.id for node in network.nodes if not isinstance(node, Junction)}
    for link in network.links:
        if isinstance(link, Valve) and link.kind in ("PRV", "PSV", "FCV"):
            barred |= {link.start, link.end}
    fittings = []
    for site in sites:
        link, outlet = network.link(site.link), ends_of(site, network)[1]
        assert isinstance(link, Pipe | Valve)
        if isinstance(link, Valve) and is_reducing(link):
            fittings.append(Fitting(link, link))
        else:
            name = _free_name(link.id, taken)
            fittings.append(_fitting(site, link, name, outlet in barred, network))
            taken.add(name.upper())
            barred.add(outlet)
    return fittings


def _fitting(
    site: ValveSite, link: Pipe | Valve, name: str, halfway: bool, network: Network
) -> Fitting:
    upstream, downstream = map(network.node, ends_of(site, network))
    elevation = _elevation(upstream, downstream)
    inlet = Junction(
        f"{name}-in", elevation, position=_between(upstream, downstream, 0.45 if halfway else 0.9)
    )
    changed = replace(link, end=inlet.id) if site.sign > 0 else replace(link, start=inlet.id)
    valve = Valve(name, inlet.id, downstream.id, "PRV", link.diameter, None)
    if not halfway:
        return Fitting(changed, valve, (inlet,))
    outlet = Junction(f"{name}-out", elevation, position=_between(upstream, downstream, 0.55))
    if isinstance(changed, Pipe):
        changed = like = replace(changed, length=changed.length / 2)
    else:
        like = replace(next(k for k in network.links if isinstance(k, Pipe)), length=_STUB)
    tail = Pipe(
        f"{name}-pipe", outlet.id, downstream.id, like.length, link.diameter, like.roughness
    )
    return Fitting(changed, replace(valve, end=outlet.id), (inlet, outlet), tail)


def _free_name(link: str, taken: set[str]) -> str:
    stem = f"PRV-{link}" if _PLAIN_ID.fullmatch(link) else "PRV"
    names = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
    endings = ("", "-IN", "-OUT", "-PIPE")
    return next(name for name in names if not any(name.upper() + end in taken for end in endings))


def _elevation(upstream: Node, downstream: Node) -> float:
    """Return the junction's downstream, or else one below the water at both ends."""
    if isinstance(downstream, Junction):
        return downstream.elevation
    return min(
        node.head * min(node.head_pattern.multipliers if node.head_pattern else (1.0,))
        if isinstance(node, Reservoir)
        else node.elevation
        for node in (upstream, downstream)
    )


def _between(first: Node, last: Node, share: float) -> Position | None:
    if first.position is None or last.position is None:
        return None
    x, y = (a + share * (b - a) for a, b in zip(first.position, last.position, strict=True))
    return x, y
