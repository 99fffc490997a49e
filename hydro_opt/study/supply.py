"""Where water is produced, bought and sold, and the valves that set those flows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from hydro_opt.network.graph import Junction, Network, Reservoir, Valve
from hydro_opt.problem.components import Delivery, Source
from hydro_opt.study import baseline_controls
from hydro_opt.study.faults import Key
from hydro_opt.study.resolver import Resolver
from hydro_opt.study.schema import Study
from hydro_opt.study.series_links import Passage, SeriesLinks, past_pipes
from hydro_opt.study.water_tables import DeliveryKeys, SourceKeys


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
