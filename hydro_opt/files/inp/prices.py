"""Writing a tariff so that EPANET's own energy report gives our cost.

Each price is written as 1 times a pattern. EPANET takes a pump's price of 0 for "none" and
refuses a negative one, but it uses any multiplier as it is.
"""

from collections import Counter
from collections.abc import Mapping
from itertools import pairwise

from hydro_opt.files.inp.document import InpLine, matches
from hydro_opt.files.inp.editing import Edit, is_ours, remark_of
from hydro_opt.files.inp.patterns import (
    fit_patterns,
    free_names,
    in_lookup_order,
    pattern_rows,
    period_starts,
)
from hydro_opt.network.graph import Network, Reservoir
from hydro_opt.network.operation import Times
from hydro_opt.problem.billing import Billing, Prices

_REMARK = b"price per kWh"


def price_changes(prices: Mapping[str, Prices], duration: int) -> set[int]:
    """Return the times within the horizon at which a price changes."""
    return {
        start
        for each in set(prices.values())
        for start, (before, after) in zip(each.starts[1:], pairwise(each.values), strict=True)
        if before != after and 0 < start < duration
    }


def write_demand_charge(edit: Edit, network: Network, billing: Billing) -> list[str]:
    """Write the charge on the peak power of all pumps, if it is not the model's own."""
    charge = sum(meter.demand_charge for meter in billing.meters if not meter.name)
    old = network.options.demand_charge
    if charge == old:
        return []
    for line in edit.document.lines("ENERGY"):
        if matches(line.tokens[0], b"DEMAN"):
            edit.remove(line)
    edit.add("ENERGY", (b"DEMAND", b"CHARGE", b"%r" % float(charge)))
    return [f"The demand charge in [ENERGY] is {charge:g} per kW in place of {old:g}."]


def write_prices(
    edit: Edit, network: Network, prices: Mapping[str, Prices], times: Times
) -> list[str]:
    """Give these pumps their prices, and fit the other patterns to the step of `times`."""
    if not prices:
        return []
    document = edit.document
    pumps = {pump.encode(document.encoding): each for pump, each in prices.items()}
    everyone = all(pump.id in prices for pump in network.pumps)
    in_use = set()
    for line in document.lines("ENERGY"):
        if matches(line.tokens[0], b"DEMAN") or not matches(line.tokens[-2], b"PRICE", b"PATT"):
            continue
        if everyone if matches(line.tokens[0], b"GLOB") else line.tokens[1] in pumps:
            edit.remove(line)
        else:
            in_use.add(line.tokens[-1])
    patterns = _drop_old_tariffs(edit, network, in_use)
    tariffs = Counter(pumps.values())
    fit_patterns(edit, patterns, len(tariffs), network.times, times, "the tariff")

    names = dict(zip(tariffs, free_names(b"tariff", patterns, document), strict=False))
    for tariff, name in names.items():
        for row in pattern_rows(name, _multipliers(tariff, times)):
            edit.add("PATTERNS", row, _REMARK)
    shared = tariffs.most_common(1)[0][0] if everyone else None
    owners: dict[tuple[bytes, ...], Prices] = {(b"GLOBAL",): shared} if shared else {}
    owners |= {(b"PUMP", pump): tariff for pump, tariff in pumps.items() if tariff != shared}
    for owner, tariff in owners.items():
        edit.add("ENERGY", (*owner, b"PRICE", b"1"))
        edit.add("ENERGY", (*owner, b"PATTERN", names[tariff]))
    listed = ", ".join(name.decode() for name in names.values())
    return [f"The tariff is written into [ENERGY] as a price of 1 times the pattern {listed}."]


def _drop_old_tariffs(edit: Edit, network: Network, in_use: set[bytes]) -> list[InpLine]:
    """Remove the price patterns of an earlier patch that nothing uses now. Return the rest."""
    lines = edit.document.lines("PATTERNS")
    unused = {line.tokens[0] for line in lines if is_ours(line) and remark_of(line) == _REMARK}
    if unused:
        patterns = [
            *(demand.pattern for junction in network.junctions for demand in junction.demands),
            *(node.head_pattern for node in network.nodes if isinstance(node, Reservoir)),
            *(pump.speed_pattern for pump in network.pumps),
        ]
        unused -= in_use | {pattern.id.encode() for pattern in patterns if pattern}
    for line in lines:
        if line.tokens[0] in unused:
            edit.remove(line)
    return [line for line in lines if line.tokens[0] not in unused]


def _multipliers(prices: Prices, times: Times) -> list[bytes]:
    """Return the prices in the order in which EPANET looks them up after the pattern start."""
    step = times.pattern_step
    values = [float(price) for price in prices.at(period_starts(times, times.duration))]
    if times.pattern_start % step and times.duration % step == 0 and values[-1] == values[0]:
        values.pop()  # the horizon's two ends share a period, so the pattern repeats with it
    return in_lookup_order(values, times)
