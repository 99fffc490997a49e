"""The page's tables, as text in the model's own units."""

from dataclasses import dataclass

from hydro_opt.replay.verdict import Bill, amount_unit
from hydro_opt.report.pump_plot import spans_where
from hydro_opt.report.wording import cost_parts, money, shown_setting, today
from hydro_opt.scheduling.outcome import Outcome, SavingSplit
from hydro_opt.study.schedule import repeating


@dataclass(frozen=True)
class Table:
    """Headings and rows. The first `text_columns` hold words, and the others numbers."""

    headings: list[str]
    rows: list[list[str]]
    text_columns: int = 1


def bill_table(outcome: Outcome) -> Table:
    """Set the parts of the bill beside today's."""
    before = today(outcome)
    bills: list[Bill] = [outcome.verdict.bill, *([before.bill] if before else [])]
    parts = {name: [cost_parts(bill)[name] for bill in bills] for name in cost_parts(bills[0])}
    rows = [
        [name.capitalize(), *(money(amount, outcome) for amount in amounts)]
        for name, amounts in parts.items()
        if any(amounts)
    ]
    rows.append(["Energy (kWh)", *(f"{bill.energy_kwh:.1f}" for bill in bills)])
    rows.append(["Peak power (kW)", *(f"{bill.peak_power:.1f}" for bill in bills)])
    return Table(["", "This run", *(["Today"] if before else [])], rows)


def split_table(split: SavingSplit, outcome: Outcome) -> Table:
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
    return Table(["", "This run", "Today", "Saves"], rows)


def water_table(outcome: Outcome) -> Table:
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
    headings = ["Node", "Kind", f"Price per {unit.name}", f"Taken in ({unit.name})", "Cost"]
    return Table(headings + (["Today's volume", "Today's cost"] if before else []), rows, 2)


def pump_table(outcome: Outcome) -> Table:
    """List each pump's hours, starts, energy and cost."""
    verdict, before = outcome.verdict, today(outcome)
    scheduled = () if outcome.own_controls else outcome.schedule.links
    rows = []
    for column, pump in enumerate(outcome.problem.network.pumps):
        spans = spans_where(verdict.trace.commanded[:, column], verdict.trace)
        rows.append(
            [
                pump.id,
                "schedule" if pump.id in scheduled else "own controls",
                f"{sum(end - start for start, end in spans) / 3600:.2f}",
                str(len(repeating(spans, outcome.problem.duration))),
                f"{verdict.bill.pump_kwh[pump.id]:.1f}",
                *(money(run.bill.pump_costs[pump.id], outcome) for run in (verdict, before) if run),
            ]
        )
    headings = ["Pump", "Follows", "Hours on", "Starts", "kWh", "Energy cost"]
    return Table(headings + (["Today"] if before else []), rows, text_columns=2)


def run_table(outcome: Outcome) -> Table:
    """List the runs by the clock, as an operator would enter them."""
    network, schedule = outcome.problem.network, outcome.schedule
    rows = []
    for link in schedule.links:
        unit = network.setting_unit(link)
        for run in schedule.runs_of(link):
            value = shown_setting(run, network)
            setting = "on" if value is None else f"{value:.6g} {unit.name}".strip()
            times = [network.times.clock(edge) for edge in (run.start, run.end)]
            rows.append([link, *times, setting])
    return Table(["Link", "From", "To", "Setting"], rows, text_columns=3)


def tank_table(outcome: Outcome) -> Table:
    """List each tank's first, lowest and last level beside its limits."""
    problem, before = outcome.problem, today(outcome)
    unit = problem.network.units.length
    rows = []
    for column, tank in enumerate(problem.network.tanks):
        levels, limits = outcome.verdict.trace.tank_levels[:, column], problem.tanks[tank.id]
        values = [levels[0], levels.min(), limits.lowest, levels[-1], limits.final]
        if before:
            values.append(before.trace.tank_levels[-1, column])
        rows.append([tank.id, *("none" if v is None else f"{v / unit.size:.2f}" for v in values)])
    headings = [f"Tank (levels in {unit.name})", "First", "Lowest", "Limit", "Last", "Limit"]
    return Table(headings + (["Today's last"] if before else []), rows)


def margin_table(outcome: Outcome) -> Table:
    """List where each kind of limit came closest to being missed."""
    network = outcome.problem.network
    rows = []
    for margin in outcome.verdict.margins:
        unit = amount_unit(margin.kind, margin.element, network)
        amount = round(margin.amount / unit.size, 3) + 0.0
        when = network.times.clock(margin.time)
        rows.append([margin.kind, margin.element or "", when, f"{amount:g} {unit.name}".strip()])
    return Table(["Limit", "Element", "Time", "To spare"], rows, text_columns=3)
