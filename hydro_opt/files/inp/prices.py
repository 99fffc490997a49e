"""Writing a tariff so that EPANET's own energy report gives our cost.

Each price is written as 1 times a pattern. EPANET takes a pump's price of 0 for "none" and
refuses a negative one, but it uses any multiplier as it is.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, pairwise

from hydro_opt.errors import InputError
from hydro_opt.files.inp.document import Line
from hydro_opt.files.inp.editing import Edit, is_ours, remark_of
from hydro_opt.files.inp.timers import hours_and_minutes
from hydro_opt.files.inp.tokens import matches
from hydro_opt.network.graph import Network, Reservoir
from hydro_opt.network.operation import Times
from hydro_opt.study.billing import Billing, Prices

MAX_PATTERN_VALUES = 5_000_000

_VALUES_PER_LINE = 8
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
    _check_length(document.name, patterns, len(tariffs), network.times, times)
    _repeat_values(edit, patterns, network.times.pattern_step // times.pattern_step)

    names = dict(zip(tariffs, _free_names([*patterns, *document.lines("OPTIONS")]), strict=False))
    for tariff, name in names.items():
        for row in _rows(name, [b"%r" % price for price in _multipliers(tariff, times)]):
            edit.add("PATTERNS", row, _REMARK)
    shared = tariffs.most_common(1)[0][0] if everyone else None
    owners: dict[tuple[bytes, ...], Prices] = {(b"GLOBAL",): shared} if shared else {}
    owners |= {(b"PUMP", pump): tariff for pump, tariff in pumps.items() if tariff != shared}
    for owner, tariff in owners.items():
        edit.add("ENERGY", (*owner, b"PRICE", b"1"))
        edit.add("ENERGY", (*owner, b"PATTERN", names[tariff]))
    listed = ", ".join(name.decode() for name in names.values())
    return [f"The tariff is written into [ENERGY] as a price of 1 times the pattern {listed}."]


def _drop_old_tariffs(edit: Edit, network: Network, in_use: set[bytes]) -> list[Line]:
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


def _check_length(
    name: str, patterns: Sequence[Line], tariffs: int, old: Times, new: Times
) -> None:
    repeats = old.pattern_step // new.pattern_step
    repeated = sum(len(line.tokens) - 1 for line in patterns) * repeats if repeats > 1 else 0
    if repeated + tariffs * new.duration // new.pattern_step > MAX_PATTERN_VALUES:
        raise InputError(
            f"{name}: the tariff needs a pattern step of {hours_and_minutes(new.pattern_step)}, "
            f"at which the patterns would hold more than {MAX_PATTERN_VALUES:,} values. "
            f"Let prices change on the model's step of {hours_and_minutes(old.pattern_step)}."
        )


def _repeat_values(edit: Edit, patterns: Sequence[Line], repeats: int) -> None:
    if repeats > 1:
        for line in patterns:
            values = [value for value in line.tokens[1:] for _ in range(repeats)]
            edit.replace(line, *_rows(line.tokens[0], values))


def _rows(name: bytes, values: Sequence[bytes]) -> Iterator[tuple[bytes, ...]]:
    for start in range(0, len(values), _VALUES_PER_LINE):
        yield (name, *values[start : start + _VALUES_PER_LINE])


def _free_names(lines: Sequence[Line]) -> Iterator[bytes]:
    """Yield ids that no pattern has, and that [OPTIONS] does not give as the default pattern."""
    taken = {token.lower() for line in lines for token in line.tokens[:2]}
    names = (b"tariff_%d" % number if number > 1 else b"tariff" for number in count(1))
    return (name for name in names if name not in taken)


def _multipliers(prices: Prices, times: Times) -> list[float]:
    """Return the prices in the order in which EPANET looks them up after the pattern start."""
    step = times.pattern_step
    first, into_period = divmod(times.pattern_start, step)
    starts = [0, *range(step - into_period, times.duration, step)]
    values = [float(price) for price in prices.at(starts)]
    if len(set(values)) == 1:
        return values[:1]
    if into_period and times.duration % step == 0 and values[-1] == values[0]:
        values.pop()  # the horizon's two ends share a period, so the pattern repeats with it
    return [values[(index - first) % len(values)] for index in range(len(values))]
