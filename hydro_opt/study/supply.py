"""Sources, deliveries and towers, and the valves in series with them that set their flows."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from hydro_opt.network.graph import Junction, Link, Network, Pipe, Reservoir, Tank, Valve, ValveKind
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.components import Delivery, Source, Tower
from hydro_opt.study import baseline_controls
from hydro_opt.study.faults import Key, listed
from hydro_opt.study.resolver import Resolver
from hydro_opt.study.schema import Study
from hydro_opt.study.tables import DeliveryKeys, SourceKeys, TowerKeys


@dataclass(frozen=True)
class Passage:
    """A link as it is passed on the way out from a node. `outward` if it points that way."""

    link: Link
    outward: bool

    @property
    def far_node(self) -> str:
        """The node at which the passage ends."""
        return self.link.end if self.outward else self.link.start

    @property
    def is_check_valve(self) -> bool:
        """Whether the link is a pipe with a check valve."""
        return isinstance(self.link, Pipe) and self.link.check_valve

    def valve(self, kind: ValveKind) -> Valve | None:
        """Return the link if it is a valve of this kind."""
        return self.link if isinstance(self.link, Valve) and self.link.kind == kind else None


@dataclass(frozen=True)
class SeriesLinks:
    """Follows the links that leave a node, through junctions where no water leaves or divides."""

    network: Network

    def branches(self, node: str) -> list[list[Passage]]:
        """Return the links in series behind each link of a node."""
        return [list(self._follow(node, link)) for link in self._links_at.get(node, ())]

    def _follow(self, origin: str, link: Link) -> Iterator[Passage]:
        node = origin
        while True:
            passage = Passage(link, link.start == node)
            yield passage
            node = passage.far_node
            onward = [other for other in self._links_at[node] if other is not link]
            if node == origin or len(onward) != 1 or not self._passes_all(node):
                return
            link = onward[0]

    def _passes_all(self, node_id: str) -> bool:
        node = self.network.node(node_id)
        return (
            isinstance(node, Junction)
            and not node.emitter
            and not any(demand.base for demand in node.demands)
        )

    @cached_property
    def _links_at(self) -> dict[str, list[Link]]:
        links = defaultdict(list)
        for link in self.network.links:
            links[link.start].append(link)
            links[link.end].append(link)
        return dict(links)


def past_pipes(branch: Sequence[Passage]) -> Sequence[Passage]:
    """Return a branch from its first valve or pump on."""
    others = (place for place, each in enumerate(branch) if not isinstance(each.link, Pipe))
    return branch[next(others, len(branch)) :]


def sources_of(study: Study, series: SeriesLinks, findings: Resolver) -> tuple[Source, ...]:
    """Return the sources that the study names, and note their valves as throttles."""
    reservoirs = [node.id for node in findings.network.nodes if isinstance(node, Reservoir)]
    sources = []
    for name, keys in findings.by_id("sources", study.sources.id, "reservoir", reservoirs).items():
        source, way = _source(name, keys, findings), _from_the_valve(name, series)
        if way and way[0].outward:
            most = max(source.rates, default=None) if source.capacity is None else source.capacity
            key = ("sources", "id", name, "capacity")
            source = replace(source, valve=_throttle(way[0], most, key, study, findings))
        sources.append(source)
    return tuple(sources)


def deliveries_of(study: Study, series: SeriesLinks, findings: Resolver) -> tuple[Delivery, ...]:
    """Return the deliveries that the study names, and note their valves as throttles."""
    nodes = {n.id: n for n in findings.network.nodes if isinstance(n, Junction | Reservoir)}
    named = findings.by_id("deliveries", study.deliveries.id, "junction or reservoir", nodes)
    deliveries = []
    for name, keys in named.items():
        node, table = nodes[name], ("deliveries", "id", name)
        if name in study.sources.id and isinstance(node, Reservoir):
            findings.refuse(table, f"reservoir {name} is a source too. Keep one of the two tables.")
        delivery = _delivery(node, keys, series, findings)
        # A valve cannot set the flow of a fixed demand. It can only cut it off.
        free = isinstance(node, Reservoir) or node.emitter > 0
        if free and (way := _from_the_valve(name, series)):
            bought = delivery.min_flow and -delivery.min_flow
            most = bought if way[0].outward else delivery.max_flow
            if most is None or most >= 0:
                valve = _throttle(way[0], most, (*table, "flow"), study, findings)
                delivery = replace(delivery, valve=valve)
        elif isinstance(node, Junction) and not free and not any(d.base for d in node.demands):
            findings.notes.append(
                f"Delivery {name} is a junction without demand, so no water is traded there. Give "
                "it a demand, or name a reservoir that stands for the other side."
            )
        deliveries.append(delivery)
    return tuple(deliveries)


def water_prices(
    sources: Sequence[Source], deliveries: Sequence[Delivery], network: Network
) -> Iterator[str]:
    """Describe the prices of water as they were understood."""
    unit = network.units.volume
    for what, prices in (
        ("Production", {source.reservoir: source.cost for source in sources}),
        ("Traded water", {delivery.node: delivery.price for delivery in deliveries}),
    ):
        if any(prices.values()):
            each = ", ".join(f"{price * unit.size:.6g} at {at}" for at, price in prices.items())
            yield f"{what}, per {unit.name}: {each}."


def _source(name: str, keys: SourceKeys, findings: Resolver) -> Source:
    table = ("sources", "id", name)
    findings.state("sources", name, keys, "capacity", "daily_limit", "max_change", "rates")
    capacity = findings.amount((*table, "capacity"), keys.capacity, "flow")
    listed = (findings.amount((*table, "rates"), rate, "flow") for rate in keys.rates or ())
    rates = tuple(sorted({rate for rate in listed if rate is not None}))
    if rates and capacity is not None and rates[-1] > capacity * (1 + 1e-4):
        show = findings.network.units.flow.show
        cause = f"{show(rates[-1])} is above the capacity of {show(capacity)}."
        findings.refuse((*table, "rates"), cause)
    return Source(
        reservoir=name,
        cost=findings.amount((*table, "cost"), keys.cost, "water price") or 0.0,
        capacity=capacity,
        daily_limit=findings.amount((*table, "daily_limit"), keys.daily_limit, "daily volume"),
        max_change=findings.amount((*table, "max_change"), keys.max_change, "flow"),
        rates=rates,
    )


def _delivery(
    node: Junction | Reservoir, keys: DeliveryKeys, series: SeriesLinks, findings: Resolver
) -> Delivery:
    table = ("deliveries", "id", node.id)
    findings.state("deliveries", node.id, keys, "flow", "head")
    price = findings.amount((*table, "price"), keys.price, "water price") or 0.0
    min_flow, max_flow = findings.bounds((*table, "flow"), keys.flow, "flow")
    min_head, max_head = findings.bounds((*table, "head"), keys.head, "length")
    border = node.id if isinstance(node, Junction) else _border(node.id, series)
    if border is None and keys.head is not None:
        findings.refuse(
            (*table, "head"),
            f"reservoir {node.id} is not joined to one junction, so there is no border to hold "
            "this at. Use [pressure.id.ID] at the junctions that you mean.",
        )
    return Delivery(node.id, price, min_flow, max_flow, None, border, min_head, max_head)


def _border(reservoir: str, series: SeriesLinks) -> str | None:
    """Return the junction on our side: behind the valve and its check valve, if there are any."""
    if way := _from_the_valve(reservoir, series):
        ends = {way[1 if way[1:] and way[1].is_check_valve else 0].far_node}
    else:
        ends = {branch[0].far_node for branch in series.branches(reservoir)}
    junctions = [end for end in ends if isinstance(series.network.node(end), Junction)]
    if way and not junctions:
        return way[0].far_node
    return junctions[0] if len(ends) == len(junctions) == 1 else None


def _from_the_valve(node: str, series: SeriesLinks) -> Sequence[Passage]:
    """Return the links in series from the FCV that all of a node's water passes, if one does."""
    branches = series.branches(node)
    rest = past_pipes(branches[0]) if len(branches) == 1 else ()
    return rest if rest and rest[0].valve("FCV") else ()


def _throttle(
    passage: Passage, most: float | None, key: Key, study: Study, findings: Resolver
) -> str | None:
    """Have a valve scheduled up to a flow, or else to today's. Return its id if it is."""
    valve = passage.link
    keys = study.links.id.get(valve.id)
    if not isinstance(valve, Valve) or (keys is not None and keys.keeps_out):
        return None
    if most is None:
        most = baseline_controls.highest_setting(
            valve, baseline_controls.operation_of(findings.network)
        )
        if not most and (keys is None or keys.setting is None):
            findings.refuse(
                key,
                f"is needed as the highest setting of valve {valve.id}, which has none above 0 in "
                f"the model. Or set links.id.{valve.id}.scheduled = false.",
            )
    findings.throttle(valve.id, most)
    return valve.id


Branch = Sequence[Passage]


class NoTowerError(ValueError):
    """A tank is not built as a tower. The message says what it lacks."""


def towers_of(study: Study, series: SeriesLinks, findings: Resolver) -> tuple[Tower, ...]:
    """Return the towers that the study names, and note their valves as throttles."""
    tanks = {tank.id: tank for tank in findings.network.tanks}
    towers = []
    for name, keys in findings.by_id("towers", study.towers.id, "tank", tanks).items():
        try:
            tower = recognise(name, series)
        except NoTowerError as lack:
            cause = f"{lack} docs/production.md has the lines that build a tower."
            findings.refuse(("towers", "id", name), cause)
        else:
            _check_parts(tower, tanks[name], study, findings)
            towers.append(_limited(tower, tanks[name], keys, findings))
    return tuple(towers)


def recognise(tank: str, series: SeriesLinks) -> Tower:
    """Return the tower that a tank is built as, or raise `NoTowerError`."""
    inlets: list[Branch] = []
    outlets: list[Branch] = []
    for branch in series.branches(tank):
        rest = past_pipes(branch)
        if rest and rest[0].valve("FCV"):
            (outlets if rest[0].outward else inlets).append(branch)
    if not inlets:
        raise NoTowerError(
            f"tank {tank} has no inlet: an FCV that points to it, with only pipes in between."
        )
    for name, branches in (("inlets", inlets), ("outlets", outlets)):
        if len(branches) > 1:
            valves = listed([past_pipes(branch)[0].link.id for branch in branches])
            raise NoTowerError(f"tank {tank} has several {name}, {valves}. A tower has one.")
    inlet = past_pipes(inlets[0])
    sill, head = _sill(inlet, series.network)
    return Tower(tank, inlet[0].link.id, sill, head, _outlet(outlets[0]) if outlets else None)


def _sill(inlet: Branch, network: Network) -> tuple[str, float]:
    """Return the valve that stands for the inflow point, and the head of that point."""
    before = past_pipes(inlet[1:])
    valve = before[0].valve("PSV") if before and not before[0].outward else None
    if valve is None:
        raise NoTowerError(
            f"inlet {inlet[0].link.id} has no PSV in series before it, pointing the same way, to "
            "set the height of the inflow point."
        )
    entrance = network.node(valve.start)
    if valve.setting is None or not isinstance(entrance, Junction):
        raise NoTowerError(f"[STATUS] fixes valve {valve.id}, so it sets no inflow point.")
    return valve.id, entrance.elevation + valve.setting


def _outlet(branch: Branch) -> str:
    valve, *beyond = past_pipes(branch)
    pipes = branch[: len(branch) - len(past_pipes(beyond))]
    if not any(each.is_check_valve and each.outward for each in pipes):
        raise NoTowerError(
            f"outlet {valve.link.id} has no check-valve pipe in series, pointing the same way, so "
            "the tank could fill from below."
        )
    return valve.link.id


def _check_parts(tower: Tower, tank: Tank, study: Study, findings: Resolver) -> None:
    for valve in filter(None, (tower.inlet, tower.outlet)):
        if valve in study.links.id and study.links.id[valve].keeps_out:
            cause = f"valve {valve} belongs to tower {tank.id}, whose valves are always scheduled."
            findings.refuse(("links", "id", valve), cause)
    if tower.sill in study.links.id and study.links.id[tower.sill].scheduled:
        cause = f"valve {tower.sill} sets the inflow point of tower {tank.id}, which is fixed."
        findings.refuse(("links", "id", tower.sill, "scheduled"), cause)
    length, top = findings.network.units.length, tank.elevation + tank.max_level
    if round(tower.inlet_head - top, 3) < 0:
        findings.notes.append(
            f"The inflow point of tower {tank.id}, at {length.show(tower.inlet_head)}, is below "
            f"its top of {length.show(top)}. If that is not meant, raise the setting of valve "
            f"{tower.sill}."
        )


def _limited(tower: Tower, tank: Tank, keys: TowerKeys, findings: Resolver) -> Tower:
    table = ("towers", "id", tank.id)
    inflow = findings.amount((*table, "max_inflow"), keys.max_inflow, "flow")
    outflow = findings.amount((*table, "max_outflow"), keys.max_outflow, "flow")
    if tower.outlet is None and outflow is not None:
        cause = f"tank {tank.id} has no outlet: an FCV and a check-valve pipe that point away."
        findings.refuse((*table, "max_outflow"), f"{cause} See docs/production.md.")
    findings.state("towers", tank.id, keys, "max_inflow", "max_outflow")
    whole_tank = (tank.volume(tank.max_level) - tank.volume(0.0)) / HOUR
    for valve, most in ((tower.inlet, inflow), (tower.outlet, outflow)):
        if valve is not None:
            findings.throttle(valve, whole_tank if most is None else most)
    return replace(tower, max_inflow=inflow, max_outflow=outflow)
