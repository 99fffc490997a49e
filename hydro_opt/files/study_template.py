"""A commented study for one network. Comments begin with `# `, and examples with `#` alone."""

import textwrap
from contextlib import suppress

from hydro_opt.network.graph import Network, Pipe, Reservoir, Valve
from hydro_opt.network.operation import DAY
from hydro_opt.problem.components import Tower
from hydro_opt.study.baseline_controls import operation_of, pumps_bypassed
from hydro_opt.study.clock import show_clock
from hydro_opt.study.faults import dotted, listed
from hydro_opt.study.supply import NoTowerError, SeriesLinks, recognise
from hydro_opt.study.tariff import describe, model_prices

_MOST_LISTED = 100
_THREE_RATES = ", ".join(["0.06"] * 7 + ["0.14"] * 9 + ["0.28"] * 4 + ["0.14"] * 3 + ["0.06"])


def study_template(network: Network, name: str) -> str:
    """Return a study that sets nothing, and shows how to set each key for this network."""
    units = network.units
    introduction = _comment(
        f"Study for {listed([name])}. Remove the # before a key to set it. A limit that you set "
        "is never eased; a default may be, where the model as it stands does not keep it either.",
        f"Numbers are in the model's units: levels in {units.length.name}, pressure in "
        f'{units.pressure.name}, flow in {units.flow.name}. Or give a unit, as in "30 m".',
    )
    parts = [_horizon, _tariff, _carbon, _pumps, _links, _tanks, _pressure, _demand, _set_points]
    parts += [_sources, _deliveries, _towers, _velocity, _sizing, _valves]
    replay = [
        "[replay]",
        *_comment("Whether the limits must also hold in the replay at a 1-minute step."),
        "#require_fine_step = false",
    ]
    sections = [introduction, *(part(network) for part in parts), replay]
    return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def _comment(*paragraphs: str) -> list[str]:
    return [
        f"# {line}"
        for paragraph in paragraphs
        for line in textwrap.wrap(paragraph, 96, break_on_hyphens=False)
    ]


def _table(kind: str, element: str) -> str:
    return f"[{dotted((kind, 'id', element))}]"


def _horizon(network: Network) -> list[str]:
    start = show_clock(network.times.start_clock)
    return [
        "[horizon]",
        *_comment(f"It begins at the model's start clock, {start}, and may last up to 31 days."),
        '#duration = "24h"',
        '#switch_every = "5min"',
        *_comment("Periods of unequal length. Links then switch only at their edges."),
        '#periods = ["7h", "9h", "4h", "4h"]',
        *_comment("The day to take from a dated tariff, and for weekday and weekend bands."),
        "#date = 2026-01-15",
    ]


def _tariff(network: Network) -> list[str]:
    own = {model_prices(pump, network.times, DAY) for pump in network.pumps if pump.price}
    if not own:
        today = "The model has no prices, so without a tariff energy is minimised."
    elif len(own) == 1:
        today = f"The model's own prices are {describe(own.pop(), network.times, DAY)}."
    else:
        today = "The model's own prices differ from pump to pump."
    return [
        "[tariff]",
        *_comment(today, "To replace them, give 24 prices per kWh by clock hour, from 00:00."),
        f"#hourly = [{_THREE_RATES}]",
        *_comment(
            'In place of hourly you may give a flat price = 0.14, a file = "prices.csv", or '
            'bands = [{hours = "07:00-23:00", days = "weekdays", price = 0.14}, ...]. A pump\'s '
            "own tariff goes under [tariff.id.ID].",
            "A charge on each kW of peak power, above the peak already reached this month.",
        ),
        f"#demand_charge = {network.options.demand_charge:g}",
        "#peak_so_far = 0",
    ]


def _carbon(network: Network) -> list[str]:
    return [
        "[carbon]",
        *_comment("The kg of carbon for each kWh: a number, 24 values by the hour, or a file."),
        "#intensity = 0.2",
        *_comment("The price of a tonne. Without one, carbon is reported and not minimised."),
        "#price = 80",
    ]


def _pumps(network: Network) -> list[str]:
    pumps = [pump.id for pump in network.pumps]
    if not pumps:
        return _comment("The model has no pumps.")
    return [
        "[pumps]",
        *_comment(f"Pumps: {listed(pumps, _MOST_LISTED)}."),
        "#max_starts = 4          # per pump per day",
        '#min_on = "30min"',
        '#min_off = "30min"',
        "#start_cost = 0",
        "",
        *_comment("Any of those keys, and these, may be set for one pump."),
        _table("pumps", pumps[0]),
        "#scheduled = true        # false leaves it to its own controls",
        "#speed = [0.8, 1.0]      # a variable-speed drive",
        '#unavailable = ["08:00-12:00"]',
        *_switching_tank(network),
        "",
        *_comment(
            "For pumps behind one meter, add a table [stations.id.NAME] under a name of your "
            "choice. List its pumps = [...], and give it a demand_charge, or a max_power in kW."
        ),
    ]


def _switching_tank(network: Network) -> list[str]:
    remark = "for set-points: the tank whose level switches it"
    return [_example(f"tank = {_quoted(tank.id)}", remark) for tank in network.tanks[:1]]


def _quoted(element: str) -> str:
    key = dotted((element,))
    return key if key.startswith('"') else f'"{key}"'


def _links(network: Network) -> list[str]:
    operation = operation_of(network)
    links = [
        link
        for link in network.links
        if isinstance(link, Valve)
        or (isinstance(link, Pipe) and not link.check_valve and link.id in operation)
    ]
    bypasses = [link.id for link in links if pumps_bypassed(link, network.pumps, operation)]
    sills = [tower.sill for tower in _built_as_towers(network)]
    others = [link.id for link in links if link.id not in (*bypasses, *sills)]
    others.sort(key=lambda link: link not in operation)
    lines = []
    if bypasses:
        lines += _comment(f"Open today exactly while a pump is off: {listed(bypasses)}.")
        lines += [_table("links", bypasses[0]), "#bypass_of = false       # keeps its own controls"]
    if others:
        lines += _comment(
            f"Valves and controlled pipes: {listed(others, 20)}. Each keeps its own controls "
            "unless it is scheduled. A valve may also take setting = [low, high]."
        )
        lines += [_table("links", others[0]), "#scheduled = true", *_switching_tank(network)]
    return lines


def _tanks(network: Network) -> list[str]:
    if not network.tanks:
        return _comment("The model has no tanks.")
    length, first = network.units.length, network.tanks[0]
    levels = (
        f"Tank {listed([tank.id])}: {length.show(tank.min_level)} to "
        f"{length.show(tank.max_level)}, starting at {length.show(tank.initial_level)}."
        for tank in network.tanks[:_MOST_LISTED]
    )
    return [
        "[tanks]",
        *_comment(*levels),
        '#final = "initial"       # lowest last level: "initial", "baseline", "free" or a level',
        "#reserve = 0.1           # share of the level range kept above the minimum",
        "#may_fill = true         # whether a tank may reach its top",
        "",
        _table("tanks", first.id),
        f"#final = {round(first.initial_level / length.size, 3)}",
    ]


def _pressure(network: Network) -> list[str]:
    unit = network.units.pressure
    served = [junction.id for junction in network.junctions if junction.has_demand]
    lines = [
        "[pressure]",
        *_comment(f"At each of the {len(served)} junctions with demand, in {unit.name}."),
        f"#min = {20 / unit.size:.3g}",
        f"#max = {round(150 / unit.size)}",
    ]
    if served:
        lines += ["", _table("pressure", served[0]), f"#min = {30 / unit.size:.3g}"]
    return lines


def _demand(network: Network) -> list[str]:
    multiplier = network.options.demand_multiplier
    return [
        "[demand]",
        _example("factor = 1.0", f"on all demand, beside the model's multiplier of {multiplier:g}"),
        _example("band = 0.1", "the limits must also hold with demand 10 % higher and lower"),
    ]


def _set_points(network: Network) -> list[str]:
    if not network.tanks:
        return []
    return [
        "[set_points]",
        *_comment(
            "For set-points: the most bands in a day, or else the times at which they begin."
        ),
        _example("max_bands = 6", "1 gives the same levels all day"),
        '#bands = ["07:00", "16:00", "23:00"]',
        _example("demand_error = 0.1", "the limits must hold with a day's demand 10 % off"),
    ]


def _sources(network: Network) -> list[str]:
    reservoirs = [node.id for node in network.nodes if isinstance(node, Reservoir)]
    if not reservoirs:
        return []
    flow, volume = network.units.flow, network.units.volume
    half, full = (f"{rate / flow.size:.3g}" for rate in (0.05, 0.1))
    return [
        *_comment(
            f"Reservoirs whose water is paid for or limited: any of {listed(reservoirs, 20)}. An "
            "FCV that all of a source's water passes is then scheduled."
        ),
        f"#{_table('sources', reservoirs[0])}",
        _example(f"cost = {0.2 * volume.size:.2g}", f"per {volume.name}"),
        _example(f"capacity = {full}", flow.name),
        _example(f"daily_limit = {round(6000 / volume.size, -3):.0f}", volume.name),
        _example(f"max_change = {half}", "of the mean flow, between periods or else hours"),
        _example(f"rates = [0, {half}, {full}]", "the only flows allowed"),
    ]


def _deliveries(network: Network) -> list[str]:
    served = [junction for junction in network.junctions if junction.has_demand]
    if not served:
        return []
    units, border = network.units, served[-1]
    low, high = (round((border.elevation + above) / units.length.size) for above in (20, 80))
    return [
        *_comment(
            "Borders where water is sold or bought: a junction, whose demand is the flow, or a "
            "reservoir that stands for the other side."
        ),
        f"#{_table('deliveries', border.id)}",
        _example(f"price = {0.5 * units.volume.size:.2g}", f"per {units.volume.name}"),
        _example(f"flow = [0, {0.1 / units.flow.size:.3g}]", "positive is sold, negative bought"),
        *_comment(
            f"head = [{low}, {high}] bounds the piezometric head at the border, in "
            f"{units.length.name}, in place of its limits on pressure."
        ),
    ]


def _towers(network: Network) -> list[str]:
    towers, flow = _built_as_towers(network), network.units.flow
    what = "Towers are filled from above and drained from below, through scheduled valves."
    if not towers:
        how = "docs/production.md shows how to build a tank as one. Then name it: [towers.id.ID]."
        return _comment(f"{what} {how}") if network.tanks else []
    keys = ("max_inflow", "max_outflow") if towers[0].outlet else ("max_inflow",)
    return [
        *_comment(f"{what} Built as one: {listed([tower.tank for tower in towers], 20)}."),
        f"#{_table('towers', towers[0].tank)}",
        *(_example(f"{key} = {0.1 / flow.size:.3g}", flow.name) for key in keys),
    ]


def _built_as_towers(network: Network) -> list[Tower]:
    series, towers = SeriesLinks(network), []
    for tank in network.tanks:
        with suppress(NoTowerError):
            towers.append(recognise(tank.id, series))
    return towers


def _velocity(network: Network) -> list[str]:
    unit = network.units.velocity
    return [
        "[velocity]",
        *_comment(f"In each pipe and valve, in {unit.name}. For one alone, use [velocity.id.ID]."),
        f"#max = {3 / unit.size:.2g}",
    ]


def _sizing(network: Network) -> list[str]:
    pipes = [_quoted(link.id) for link in network.links if isinstance(link, Pipe)][:2]
    return [
        "[sizing]",
        *_comment("For size-pipes: the pipes that are open to sizing, by default all, or not."),
        f"#pipes = [{', '.join(pipes)}]",
        "#exclude = []",
    ]


def _valves(network: Network) -> list[str]:
    pipes = [_quoted(link.id) for link in network.links if isinstance(link, Pipe)][:1]
    return [
        "[valves]",
        *_comment("For place-valves: the links that must get a valve, and those that must not."),
        "#sites = []",
        f"#exclude = [{', '.join(pipes)}]",
        _example("leakage_exponent = 1.0", "for the estimate of the drop in leakage"),
    ]


def _example(line: str, remark: str) -> str:
    return f"#{line:<23} # {remark}"
