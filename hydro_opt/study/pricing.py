"""The bill that a study and a model define together, and its description for the user."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from hydro_opt.problem.billing import Billing, Meter, Prices
from hydro_opt.study.carbon import carbon_term
from hydro_opt.study.faults import Key, listed
from hydro_opt.study.profiles import Profiles, ResolvedTerm
from hydro_opt.study.resolver import Resolver, key_of
from hydro_opt.study.schema import Study
from hydro_opt.study.tables import ChargeKeys, PriceKeys, PumpKeys, PumpTariff
from hydro_opt.study.tariff import (
    SOURCES,
    CalendarPeriod,
    ResolvedTariff,
    describe,
    model_prices,
    written_quote,
)

# Reads the file that some keys name. It raises InputError if it cannot.
FileReader = Callable[[PriceKeys], ResolvedTariff]
_MOST_TARIFFS_SHOWN = 8


def further_terms(study: Study, profiles: Profiles, findings: Resolver) -> list[ResolvedTerm]:
    """Return the cost terms that a study has beyond the utility's own charges."""
    found = [carbon_term(study.carbon, profiles, findings)]
    return [each for each in found if each]


def billing_of(
    study: Study,
    overall: ResolvedTariff | None,
    period: CalendarPeriod,
    read: FileReader,
    water_prices: Sequence[str],
    further: Sequence[ResolvedTerm],
    findings: Resolver,
) -> tuple[Billing, str]:
    """Return the bill, and the tariff as understood. `overall` replaces the study's for all.

    `water_prices` are the lines that describe what water costs, if it costs anything.
    """
    network = findings.network
    own = findings.by_id("tariff", study.tariff.id, "pump", [pump.id for pump in network.pumps])
    overall = overall or _quote(study.tariff, ("tariff",), period, read, findings)
    quotes, repriced = {}, []
    for pump in network.pumps:
        keys = _own_prices(own.get(pump.id, PumpTariff()), study)
        quote = _quote(keys, ("tariff", "id", pump.id), period, read, findings) or overall
        if quote is None:
            quote = ResolvedTariff(
                model_prices(pump, network.times, period.duration), "the model's prices"
            )
        else:
            repriced.append(pump.id)
        quotes[pump.id] = quote
        findings.notes += quote.notes
    meters = tuple(_meters(study, own, findings))
    costs = {name: study.pumps.id.get(name, PumpKeys()).over(study.pumps) for name in quotes}
    start_costs = {name: keys.start_cost for name, keys in costs.items() if keys.start_cost}
    free = [name for name, quote in quotes.items() if not any(quote.prices.values)]
    unpriced = not repriced and len(free) == len(quotes)
    others = ["water"] * bool(water_prices) + [x.term.title for x in further if x.is_priced]
    charged = others or start_costs or any(meter.demand_charge for meter in meters)
    descriptions = [each.description for each in further]
    if unpriced and not charged:
        if quotes:
            findings.notes.append(
                "Neither the model nor the study gives a price, so energy is minimised and each "
                "kWh counts as a cost of 1. Give --tariff, or [tariff] in the study."
            )
        prices = dict.fromkeys(quotes, Prices((0,), (1.0,)))
        billing = Billing(prices, "none", (), meters, start_costs)
        return billing, "\n".join(["No prices: 1 per kWh at all hours.", *descriptions])
    if free and unpriced:
        counted = ", ".join([*others, "demand charges and starts"])
        findings.notes.append(
            "Neither the model nor the study gives a price, so energy costs nothing, as in EPANET, "
            f"and only {counted} count. Give --tariff, or [tariff] in the study."
        )
    elif free:
        findings.notes.append(
            f"Energy costs nothing for {_pumps(free)}. If that is not meant, give a price in the "
            "model's [ENERGY] section, or a tariff."
        )
    prices = {name: quote.prices for name, quote in quotes.items()}
    billing = Billing(
        prices, "tariff" if repriced else "model", tuple(repriced), meters, start_costs
    )
    lines = [*_tariffs(quotes, period, findings), *_charges(billing), *water_prices, *descriptions]
    return billing, "\n".join(lines)


def _own_prices(own: PumpTariff, study: Study) -> PriceKeys:
    """Return a pump's keys on prices, completed from [tariff]. Empty if it has none of its own."""
    if not own.model_fields_set & PriceKeys.model_fields.keys():
        return PriceKeys()
    keys = own.over(study.tariff)
    if any(getattr(own, source) is not None for source in SOURCES):
        return keys.model_copy(update={source: getattr(own, source) for source in SOURCES})
    return keys


def _quote(
    keys: PriceKeys, table: Key, period: CalendarPeriod, read: FileReader, findings: Resolver
) -> ResolvedTariff | None:
    source = next((source for source in SOURCES if getattr(keys, source) is not None), None)
    if source is None:
        return None
    try:
        return read(keys) if source == "file" else written_quote(keys, period)
    except ValueError as error:
        findings.refuse((*table, source), str(error))
        return None


def _meters(study: Study, own: Mapping[str, PumpTariff], findings: Resolver) -> Iterator[Meter]:
    network = findings.network
    pumps = tuple(pump.id for pump in network.pumps)
    overall: ChargeKeys = study.tariff
    if overall.demand_charge is None:
        overall = overall.model_copy(update={"demand_charge": network.options.demand_charge})
    yield from _meter("", pumps, overall, ("tariff",), None, findings)
    for name, station in study.stations.id.items():
        table = ("stations", "id", name)
        if not name or name in pumps:
            findings.refuse(table, "a station needs a name of its own, other than a pump's id.")
        if not station.pumps:
            findings.refuse(table, 'needs its pumps, such as pumps = ["P1", "P2"].')
        members = tuple(
            pump
            for pump in dict.fromkeys(station.pumps)
            if findings.exists((*table, "pumps"), pump, "pump", pumps)
        )
        cap = findings.amount((*table, "max_power"), station.max_power, "power")
        yield from _meter(name, members, station, table, cap, findings)
    for name in pumps:
        keys = study.pumps.id.get(name, PumpKeys())
        key = key_of("pumps", name, keys, "max_power")
        cap = findings.amount(key, keys.over(study.pumps).max_power, "power")
        charge = own.get(name, PumpTariff())
        yield from _meter(name, (name,), charge, ("tariff", "id", name), cap, findings)


def _meter(
    name: str,
    pumps: tuple[str, ...],
    keys: ChargeKeys,
    table: Key,
    cap: float | None,
    findings: Resolver,
) -> Iterator[Meter]:
    """Yield the meter, unless it neither charges nor caps."""
    peak = findings.amount((*table, "peak_so_far"), keys.peak_so_far, "power") or 0.0
    if peak and not keys.demand_charge:
        where = ".".join(map(str, table))
        findings.notes.append(f"{where}.peak_so_far has no effect without a demand_charge.")
    if keys.demand_charge or cap is not None:
        yield Meter(name, pumps, keys.demand_charge or 0.0, peak, cap)


def _pumps(names: list[str]) -> str:
    return f"pump{'s' * (len(names) > 1)} {listed(names)}"


def _tariffs(
    quotes: Mapping[str, ResolvedTariff], period: CalendarPeriod, findings: Resolver
) -> list[str]:
    pumps_of: dict[ResolvedTariff, list[str]] = {}
    for name, quote in quotes.items():
        pumps_of.setdefault(quote, []).append(name)
    lines = [
        f"Tariff{f' of {_pumps(names)}' if len(pumps_of) > 1 else ''}, from {quote.origin}: "
        f"{describe(quote.prices, findings.network.times, period.duration)}."
        for quote, names in pumps_of.items()
    ]
    if len(lines) > _MOST_TARIFFS_SHOWN:
        rest = [price for q in list(pumps_of)[_MOST_TARIFFS_SHOWN:] for price in q.prices.values]
        lines[_MOST_TARIFFS_SHOWN:] = [f"Other pumps: {min(rest):.6g} to {max(rest):.6g} per kWh."]
    return lines


def _charges(billing: Billing) -> list[str]:
    lines = [
        f"Demand charge on {meter.name or 'all pumps together'}: {meter.demand_charge:g} per kW "
        f"of peak{f' above {meter.peak_so_far:g} kW' if meter.peak_so_far else ''}."
        for meter in billing.meters
        if meter.demand_charge
    ]
    if costs := sorted(set(billing.start_costs.values())):
        amount = f"{costs[0]:g}" if len(costs) == 1 else f"{costs[0]:g} to {costs[-1]:g}"
        lines.append(f"Each start of {_pumps(list(billing.start_costs))} costs {amount}.")
    return lines
