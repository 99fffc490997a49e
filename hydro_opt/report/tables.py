"""The page's tables, as text in the model's own units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from hydro_opt.analysis.design import Listing
from hydro_opt.analysis.outcome import Outcome, SavingSplit
from hydro_opt.files.set_points_file import OFF, set_point_rows
from hydro_opt.network.graph import Network, Pump
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.measures import count_starts, paid_seconds
from hydro_opt.problem.objective.bill import Bill
from hydro_opt.problem.policies.schedule import Run
from hydro_opt.problem.policies.set_points import LevelTrigger, SetPoints
from hydro_opt.report.checks import Grade
from hydro_opt.report.plots.pump_curves import duty, mean_efficiency
from hydro_opt.report.wording import (
    cost_parts,
    days_averaged,
    measures,
    money,
    per_day,
    shown_setting,
    today,
)

_MOST_RUNS = 170
_MOST_JUNCTIONS = 5
_MOST_COLUMNS = 8


@dataclass(frozen=True)
class ReportTable:
    """Headings and rows. The first `text_columns` hold words, and the others numbers.

    `marks` says of each row whether it passes, or is empty.
    """

    headings: list[str]
    rows: list[list[str]]
    text_columns: int = 1
    marks: Sequence[Grade] = ()


def bill_table(outcome: Outcome) -> ReportTable:
    """Set the parts of the bill beside today's."""
    before = today(outcome)
    bills: list[Bill] = [outcome.verdict.bill, *([before.bill] if before else [])]
    named = [cost_parts(bill, outcome) for bill in bills]
    parts = {name: [each[name] for each in named] for name in named[0]}
    rows = [
        [name.capitalize(), *(money(amount, outcome) for amount in amounts)]
        for name, amounts in parts.items()
        if any(amounts) and outcome.problem.billing.source != "none"
    ]
    if len(rows) > 1:
        rows.append(["Cost in all", *(money(bill.cost, outcome) for bill in bills)])
    rows.append(["Energy (kWh)", *(f"{bill.energy_kwh:.1f}" for bill in bills)])
    rows.append(["Peak power (kW)", *(f"{bill.peak_power:.1f}" for bill in bills)])
    for measure in measures(outcome):
        amounts = (f"{bill.amounts[measure.name]:.1f}" for bill in bills)
        rows.append([f"{measure.title} ({measure.unit})", *amounts])
    return ReportTable([_basis(outcome), "This run", *(["Today"] if before else [])], rows)


def _basis(outcome: Outcome) -> str:
    """Return the heading that says so if a table's amounts are those of a mean day."""
    return per_day(outcome).strip().capitalize()


def split_table(split: SavingSplit, outcome: Outcome) -> ReportTable:
    """List the factors of the energy cost, and what the change of each saves."""
    pressure, volume = outcome.problem.network.units.pressure, outcome.problem.network.units.volume
    factors = (
        (f"Mean discharge pressure ({pressure.name})", split.discharge_pressure, pressure.size, 2),
        ("Mean pump efficiency (%)", split.pump_efficiency, 0.01, 1),
        ("Mean price per kWh", split.mean_price, 1.0, 4),
        (f"Pumped volume ({volume.name})", split.pumped_volume, volume.size, 0),
    )
    rows = [
        [
            name,
            *(f"{value / size:.{decimals}f}" for value in (factor.ours, factor.today)),
            money(factor.saving, outcome),
        ]
        for name, factor, size, decimals in factors
    ]
    rows.append(["Energy cost", "", "", money(split.amount, outcome)])
    return ReportTable([_basis(outcome), "This run", "Today", "Saves"], rows)


def water_table(outcome: Outcome) -> ReportTable:
    """List each source's and delivery's volume and cost. Water that is sold counts as negative."""
    problem, before = outcome.problem, today(outcome)
    bills, unit = (
        [run.bill for run in (outcome.verdict, before) if run],
        problem.network.units.volume,
    )
    entering = [
        (s.reservoir, "source", s.cost, [bill.source_volumes[s.reservoir] for bill in bills])
        for s in problem.sources
    ] + [
        (d.node, "delivery", d.price, [-bill.delivery_volumes[d.node] for bill in bills])
        for d in problem.deliveries
    ]
    rows = []
    for node, kind, price, volumes in entering:
        rows.append([node, kind, f"{price * unit.size:.4g}"])
        for volume in volumes:
            rows[-1] += [str(round(volume / unit.size)), f"{round(price * volume, 2) + 0.0:.2f}"]
    amounts = [
        f"Taken in ({unit.name})",
        "Cost",
        *["Today's volume", "Today's cost"] * bool(before),
    ]
    headings = ["Node", "Kind", f"Price per {unit.name}"]
    return ReportTable(headings + [each + per_day(outcome) for each in amounts], rows, 2)


def pump_table(outcome: Outcome) -> ReportTable:
    """List each pump's hours, starts, efficiency, energy and cost."""
    verdict, problem, before = outcome.verdict, outcome.problem, today(outcome)
    scheduled = () if outcome.own_controls else outcome.schedule.links
    policy, days = "set-points" if outcome.set_points else "schedule", days_averaged(outcome)
    daily, rows = per_day(outcome), []
    for column, pump in enumerate(problem.network.pumps):
        seconds = verdict.trace.commanded[:, column] @ paid_seconds(verdict.trace, problem)
        starts = count_starts(verdict.trace, problem, pump.id) / days
        efficiency = mean_efficiency(pump, duty(verdict.trace, [column], problem))
        rows.append(
            [
                pump.id,
                policy if pump.id in scheduled else "own controls",
                f"{seconds / HOUR / days:.2f}",
                f"{starts:.1f}" if daily else f"{starts:.0f}",
                "" if efficiency is None else f"{100 * efficiency:.0f} %",
                f"{verdict.bill.pump_kwh[pump.id]:.1f}",
                *(money(run.bill.pump_costs[pump.id], outcome) for run in (verdict, before) if run),
            ]
        )
    headings = ["Pump", "Follows", f"Hours on{daily}", f"Starts{daily}", "Efficiency"]
    headings += [f"kWh{daily}", f"Energy cost{daily}", *["Today"] * bool(before)]
    return ReportTable(headings, rows, text_columns=2)


def trigger_table(trigger: LevelTrigger, network: Network) -> ReportTable:
    """List one link's bands, with the very figures of set-points.csv."""
    length, rows = network.units.length.name, []
    own = set_point_rows(SetPoints((trigger,)), network)
    is_pump = isinstance(network.link(trigger.link), Pump)
    has_setting = any(row["setting"] not in (None, "open", is_pump or None) for row in own)
    for row in own:
        cells = [str(row["days"])] * bool(trigger.weekend_bands)
        cells.append(f"{row['from']} to {row['to']}")
        for side in ("on", "off"):
            level, percent = row[f"{side}_level_{length}"], row[f"{side}_percent"]
            cells += (
                ["never" if side == "on" else "always", ""]
                if level is None
                else [_figure(level), f"{percent:.1f}"]
            )
        setting = "" if row["mode"] == OFF else _figure(row["setting"] or float(is_pump))
        rows.append(cells + [setting] * has_setting)
    headings = [*["Days"] * bool(trigger.weekend_bands), "Band"]
    words, unit = len(headings), network.setting_unit(trigger.link).name
    headings += [f"On ({length})", "%", f"Off ({length})", "%"]
    setting = "Speed" if is_pump else f"Setting ({unit})".removesuffix(" ()")
    return ReportTable(headings + [setting] * has_setting, rows, words)


def _figure(value: str | float) -> str:
    """Write a level or a setting with two decimals, or up to four if it has them."""
    return value if isinstance(value, str) else f"{value:.4f}".removesuffix("0").removesuffix("0")


def run_table(outcome: Outcome) -> ReportTable:
    """List each link's runs by the clock, as an operator would enter them."""
    network, schedule = outcome.problem.network, outcome.schedule
    rows = []
    for link in schedule.links:
        runs, texts = schedule.runs_of(link), []
        speed = "speed " if isinstance(network.link(link), Pump) else ""
        for run in runs[:_MOST_RUNS]:
            value, unit = shown_setting(run, network), network.setting_unit(link).name
            setting = "" if value is None else f" at {speed}{value:.6g} {unit}".rstrip()
            texts.append(f"{_clock_span(run, outcome)}{setting}".replace(" ", "\u00a0"))
        if len(runs) > _MOST_RUNS:
            texts.append(f"and {len(runs) - _MOST_RUNS} more")
        rows.append([link, ", ".join(texts) or "never"])
    return ReportTable(["Link", "On or open"], rows, text_columns=2)


def _clock_span(run: Run, outcome: Outcome) -> str:
    """Write a run's times of day. Over several days, each run names the day on which it begins."""
    times = outcome.problem.network.times
    start, end = (times.clock(edge)[:5] for edge in (run.start, run.end))
    end = "24:00" if (times.start_clock + run.end) % DAY == 0 else end
    if run.end - run.start >= outcome.problem.duration:
        return "throughout"
    if outcome.problem.duration <= DAY:
        return f"{start} to {end}"
    first, last = ((times.start_clock + edge) // DAY + 1 for edge in (run.start, run.end - 1))
    return f"day {first} {start} to {f'day {last} ' * (last > first)}{end}"


def tank_table(outcome: Outcome) -> ReportTable:
    """List each tank's first, lowest and last level beside its limits."""
    problem, before = outcome.problem, today(outcome)
    unit = problem.network.units.length
    rows = []
    for column, tank in enumerate(problem.network.tanks):
        levels, limits = outcome.verdict.trace.tank_levels[:, column], problem.tanks[tank.id]
        values = [levels[0], levels.min(), limits.lowest, levels[-1], limits.final]
        if before:
            values.append(before.trace.tank_levels[-1, column])
        rows.append([tank.id, *("none" if v is None else f"{v / unit.size:z.2f}" for v in values)])
    headings = ["Tank", f"First ({unit.name})", "Lowest", "Limit", "Last", "Limit"]
    return ReportTable(headings + (["Today's last"] if before else []), rows)


def tank_range_table(outcome: Outcome) -> ReportTable:
    """List the levels between which each tank moves over many days, beside today's."""
    problem, before = outcome.problem, today(outcome)
    unit, rows = problem.network.units.length, []
    for column, tank in enumerate(problem.network.tanks):
        values = [problem.tanks[tank.id].lowest]
        for run in filter(None, (outcome.verdict, before)):
            values += [end(run.trace.tank_levels[:, column]) for end in (min, max)]
        rows.append([tank.id, *(f"{value / unit.size:z.2f}" for value in values)])
    headings = ["Tank", f"Lowest allowed ({unit.name})", "Lowest", "Highest"]
    return ReportTable(headings + ["Today's lowest", "Today's highest"] * bool(before), rows)


def pressure_table(outcome: Outcome) -> ReportTable:
    """List the junctions that come closest to their minimum, or fall farthest below it."""
    network, lowest = outcome.problem.network, outcome.verdict.trace.lowest_pressure
    unit, found = network.units.pressure, []
    for junction, limit in outcome.problem.min_pressure.items():
        index = network.node_index[junction]
        if math.isfinite(pressure := float(lowest.values[index])):
            found.append((pressure - limit, junction, int(lowest.times[index]), pressure, limit))
    rows = [
        [junction, network.times.clock(time), *(f"{x / unit.size:z.2f}" for x in (*values, spare))]
        for spare, junction, time, *values in sorted(found)[:_MOST_JUNCTIONS]
    ]
    return ReportTable(["Junction", "Time", f"Lowest ({unit.name})", "Limit", "To spare"], rows, 2)


def listing_tables(listing: Listing) -> list[ReportTable]:
    """Write a design's listing as text, in parts that fit on paper and share its first column."""
    columns = listing.columns
    rows = [
        ["" if x is None else format(x, c.format) for x, c in zip(row, columns, strict=True)]
        for row in listing.rows
    ]
    words = sum(isinstance(cell, str) for cell in listing.rows[0]) if rows else 1
    parts = []
    for first in range(1, max(len(columns), 2), _MOST_COLUMNS):
        headings, *cut = (
            [row[0], *row[first : first + _MOST_COLUMNS]]
            for row in ([column.heading for column in columns], *rows)
        )
        parts.append(ReportTable(headings, cut, max(words - first + 1, min(words, 1))))
    return parts
