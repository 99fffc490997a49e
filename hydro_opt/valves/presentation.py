"""A placement as the user sees it, in the model's own units."""

from collections.abc import Sequence

import numpy as np

from hydro_opt.analysis.design import Chart, Design, Figure, Listing, ListingColumn, NetworkMap
from hydro_opt.driver.loop import Replayed
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.files.inp.timers import hours_and_minutes
from hydro_opt.network.graph import Network
from hydro_opt.network.units import Unit
from hydro_opt.problem.constraints.demand import CUT_OFF_PRESSURE
from hydro_opt.problem.phrases import some
from hydro_opt.valves.task import PlacedValve, ValveDesign
from hydro_opt.valves.zone_pressure import ZonePressures

VALVES_FILE, SETTINGS_FILE = "valves.csv", "settings.csv"


def design_of(
    network: Network, baseline: Verdict, chosen: Replayed[ValveDesign], exponent: float
) -> Design:
    """Return the figures, tables, maps and charts. `network` is the model's as it stands."""
    unit, valves = network.units.pressure, chosen.candidate.valves
    before = None if baseline.fault else ZonePressures.of(network, network, baseline.trace)
    after = None
    if valves and not chosen.verdict.fault:
        after = ZonePressures.of(network, chosen.problem.network, chosen.verdict.trace)
    drop = None
    if before and after and before.leakage(exponent) > 0:
        drop = 1 - after.leakage(exponent) / before.leakage(exponent)
    runs = {name: run for name, run in (("Today", before), ("With the valves", after)) if run}
    return Design(
        figures=_figures(before, after, valves, drop, exponent, unit),
        data={
            "average_zone_pressure": after and after.mean / unit.size,
            "baseline_average_zone_pressure": before and before.mean / unit.size,
            "leakage": {"exponent": exponent, "reduction": drop},
            "valves": [_record(valve) for valve in valves],
        },
        listings={"valves": _sites(valves, unit), "valve_settings": _settings(valves, unit)},
        maps=_maps(runs, valves, network),
        charts=_charts(runs, valves, unit, chosen.problem.duration),
        remarks=_remarks(chosen.candidate, network),
    )


def _figures(
    before: ZonePressures | None,
    after: ZonePressures | None,
    valves: Sequence[PlacedValve],
    drop: float | None,
    exponent: float,
    unit: Unit,
) -> tuple[Figure, ...]:
    if before is None:
        return ()
    if after is None:
        return (Figure("Zone pressure", unit.show(before.mean), "on average, with no new valve"),)
    figures = [
        Figure(
            "Zone pressure", unit.show(after.mean), f"on average; today {unit.show(before.mean)}"
        ),
        Figure("Valves", str(len(valves)), f"on {some(valve.link for valve in valves)}"),
    ]
    if drop is not None:
        change = f"{100 * abs(drop):.1f} % {'less' if drop >= 0 else 'more'}"
        law = f"if leaks are spread evenly and go with pressure to the power {exponent:g}"
        figures.append(Figure("Leakage", change, law))
    return tuple(figures)


def _remarks(design: ValveDesign, network: Network) -> tuple[str, ...]:
    remarks, report = [], design.report
    if report.objective is not None:
        remarks.append(
            f"Under {report.model}, these sites give {report.objective:.2f} "
            f"{network.units.pressure.name}. The settings are for the true head loss."
        )
    if reset := [valve.link for valve in design.valves if valve.valve == valve.link]:
        remarks.append(f"PRV {some(reset)} is there already. Its settings replace its controls.")
    return tuple(remarks)


def _record(valve: PlacedValve) -> dict[str, object]:
    return {
        "link": valve.link,
        "valve": valve.valve,
        "direction": _direction(valve),
        "from": valve.upstream,
        "to": valve.downstream,
        "settings": [{"time": time, "setting": setting} for time, setting in valve.settings],
    }


def _direction(valve: PlacedValve) -> str:
    return "forward" if valve.forward else "reverse"


def _sites(valves: Sequence[PlacedValve], unit: Unit) -> Listing:
    columns = (
        *(
            ListingColumn(key, key.capitalize())
            for key in ("link", "valve", "direction", "from", "to")
        ),
        ListingColumn("lowest_setting", f"Lowest setting, {unit.name}", ".2f"),
        ListingColumn("highest_setting", f"Highest setting, {unit.name}", ".2f"),
    )
    rows = tuple(
        (v.link, v.valve, _direction(v), v.upstream, v.downstream, min(settings), max(settings))
        for v in valves
        for settings in [[setting for _, setting in v.settings]]
    )
    return Listing("Valves", columns, rows, VALVES_FILE)


def _settings(valves: Sequence[PlacedValve], unit: Unit) -> Listing:
    times = sorted({time for valve in valves for time, _ in valve.settings})
    in_force = []
    for valve in valves:
        changes, settings = zip(*valve.settings, strict=True)
        in_force.append([settings[at - 1] for at in np.searchsorted(changes, times, side="right")])
    columns = (
        ListingColumn("time", "From"),
        *(ListingColumn(v.valve, v.valve, ".2f") for v in valves),
    )
    rows = tuple(zip(map(hours_and_minutes, times), *in_force, strict=True))
    return Listing(f"Settings, {unit.name}", columns, rows, SETTINGS_FILE)


def _maps(
    runs: dict[str, ZonePressures], valves: Sequence[PlacedValve], network: Network
) -> tuple[NetworkMap, ...]:
    unit = network.units.pressure
    means = {
        title: {
            junction.id: mean / unit.size
            for junction, mean in zip(network.junctions, run.by_junction.tolist(), strict=True)
            if mean > CUT_OFF_PRESSURE
        }
        for title, run in runs.items()
    }
    every = [mean for values in means.values() for mean in values.values()]
    marks: tuple[dict[str, str], ...] = ({}, {valve.valve: valve.link for valve in valves})
    scale = min(every, default=0.0), max(every, default=1.0)
    return tuple(
        NetworkMap(title, values, f"Mean pressure, {unit.name}", scale, marked_links=marked)
        for (title, values), marked in zip(means.items(), marks, strict=False)
    )


def _charts(
    runs: dict[str, ZonePressures], valves: Sequence[PlacedValve], unit: Unit, duration: int
) -> tuple[Chart, ...]:
    if not valves:
        return ()
    held = {valve.valve: (*valve.settings, (duration, valve.settings[-1][1])) for valve in valves}
    settings = {
        name: ([t for t, _ in pairs], [x for _, x in pairs]) for name, pairs in held.items()
    }
    averages = {
        title: (run.times.tolist(), (run.by_time / unit.size).tolist())
        for title, run in runs.items()
    }
    return (
        Chart("Valve settings", f"Pressure behind the valve, {unit.name}", settings),
        Chart("Average zone pressure", f"Pressure, {unit.name}", averages),
    )
