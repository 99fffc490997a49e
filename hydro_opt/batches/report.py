"""A batch's record in words, for the terminal, and as one HTML page that needs nothing else."""

import datetime
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hydro_opt.batches import headline
from hydro_opt.batches.job import NOT_RUN
from hydro_opt.report.canvas.marks import (
    Axis,
    Mark,
    Panel,
    Style,
    Tick,
    boxes,
    fitted_axis,
    round_values,
    value_axis,
)
from hydro_opt.report.canvas.plot import Plot
from hydro_opt.report.drawing import COLOURS
from hydro_opt.report.page import environment
from hydro_opt.report.plots.shared import OURS
from hydro_opt.report.tables import ReportTable
from hydro_opt.report.wording import counted, percent

Data = Mapping[str, Any]

_MOST_ROWS = 1000
_MOST_PLOTS = 12
_SUMS = ["Today's cost", "Cost", "Saving", "Stored water", "Saving, water counted"]

_BAR = Style("area", COLOURS["ours"], opacity=0.55)
_MISSING = Style("dot", COLOURS["limit"], 7)
_MOST_GROUPS, _MOST_TICKS, _LONGEST_LABEL, _BAR_HEIGHT = 30, 8, 36, 24


def _money(amount: float, total: Data) -> str:
    """Write a cost. Models name no currency; where there are no prices, the cost is energy."""
    return f"{round(amount, 2) + 0.0:.2f}{'' if total['priced'] else ' kWh'}"


def _with_share(amount: float, share: float | None, total: Data) -> str:
    """Write a saving with its share of today's cost, if it has one."""
    return _money(amount, total) + ("" if share is None else f" ({percent(share)})")


def saving(total: Data) -> str:
    """Say what a group saves."""
    if not total["compared"]:
        return "nothing to compare with today."
    return (
        f"{_with_share(total['saving'], total['saving_share'], total)} of today's "
        f"{_money(total['baseline_cost'], total)}, over {total['compared']} of "
        f"{counted(total['scenarios'], 'scenario')}; "
        f"{_with_share(total['net_saving'], total['net_share'], total)} with stored water counted."
    )


def left_out(record: Data) -> list[Data]:
    """Return the scenarios that were run, but are in no total."""
    return [r for r in record["scenarios"] if r["saving"] is None and r["status"] != NOT_RUN]


def warnings(record: Data) -> list[str]:
    """Return what the headline leaves unsaid, each with the number of scenarios that have it."""
    return [*headline.cautions(record), *_counted(record, notes=False)]


def notes(record: Data) -> list[str]:
    """Return the commonest notes on how files were read and written."""
    return _counted(record, notes=True)


def _counted(record: Data, notes: bool) -> list[str]:
    chosen = (each for each in record["warnings"] if each["note"] == notes)
    noun = headline.noun(record)
    return [f"{each['message']} ({counted(each['scenarios'], noun)})" for each in chosen]


def render(record: Data) -> str:
    """Return the page for what `batch.json` holds. The user's names are shown as text."""
    totals, rows = record["totals"], record["scenarios"]
    members: dict[str, list[Data]] = defaultdict(list)
    for row in rows:
        members[row["group"]].append(row)
    over_time = [total for total in totals if total["compared"] > 1]
    template = Path(__file__).with_name("batch.html").read_text(encoding="utf-8")
    return (
        environment()
        .from_string(template)
        .render(
            record=record,
            colours=COLOURS,
            counted=counted,
            most_rows=_MOST_ROWS,
            verdict=headline.verdict(record),
            unserved=headline.unserved(record),
            qualified=headline.is_qualified(record),
            notes=notes(record),
            tiles=_tiles(totals[0]) if len(totals) == 1 and totals[0]["compared"] else [],
            groups=_group_table(totals),
            group_plot=_group_plot(totals),
            time_plots=[_time_plot(t, members[t["group"]]) for t in over_time[:_MOST_PLOTS]],
            unplotted=len(over_time[_MOST_PLOTS:]),
            left_out=_left_out_table(left_out(record)),
            warnings=warnings(record),
            scenarios=_scenario_table(rows, {total["group"]: total for total in totals}),
        )
    )


def _tiles(total: Data) -> list[tuple[str, str, str]]:
    def of_today(share: float | None) -> str:
        return "" if share is None else f"{percent(share)} of today's"

    over = f"over {total['compared']} of {counted(total['scenarios'], 'scenario')}"
    return [
        ("Total saving", _money(total["saving"], total), of_today(total["saving_share"])),
        ("Stored water", _water(total["stored_water"], total), "against today"),
        ("Saving, water counted", _money(total["net_saving"], total), of_today(total["net_share"])),
        ("Cost", _money(total["cost"], total), over),
        ("Today's cost", _money(total["baseline_cost"], total), over),
    ]


def _water(volume: float, total: Data) -> str:
    return f"{round(volume):+d} {total['volume_unit']}"


def _sums(data: Data, total: Data) -> list[str]:
    """Return the figures of a scenario or of a group, blank where there are none."""
    if data["saving"] is None:
        return ["", "" if data["cost"] is None else _money(data["cost"], total), "", "", ""]
    today = data["baseline_cost"]
    gross, net = (
        _with_share(data[key], data[key] / today if today > 0 else None, total)
        for key in ("saving", "net_saving")
    )
    costs = _money(today, total), _money(data["cost"], total)
    return [*costs, gross, _water(data["stored_water"], total), net]


def _group_table(totals: Sequence[Data]) -> ReportTable:
    rows = [
        [total["group"], f"{total['compared']} of {total['scenarios']}", *_sums(total, total)]
        for total in totals[:_MOST_ROWS]
    ]
    return ReportTable(["Group", "Compared", *_SUMS], rows)


def _left_out_table(rows: Sequence[Data]) -> ReportTable:
    cells = [[row["name"], row["status"], row["message"]] for row in rows[:_MOST_ROWS]]
    return ReportTable(["Scenario", "Status", "Why"], cells, text_columns=3)


def _scenario_table(rows: Sequence[Data], totals: dict[str, Data]) -> ReportTable:
    cells = [
        [row["name"], row["status"], *_sums(row, totals[row["group"]])] for row in rows[:_MOST_ROWS]
    ]
    return ReportTable(["Scenario", "Status", *_SUMS], cells, text_columns=2)


def _time_plot(total: Data, rows: Sequence[Data]) -> Plot:
    """Return a group's saving on each day, and its running sum."""
    dated = rows[0]["date"] is not None
    rows = sorted(rows, key=lambda row: row["date"] or "")
    days = np.array(
        [datetime.date.fromisoformat(row["date"]).toordinal() for row in rows]
        if dated
        else range(1, len(rows) + 1)
    )
    savings = np.array([row["net_saving"] or 0.0 for row in rows])
    missing = days[[row["saving"] is None and row["status"] != NOT_RUN for row in rows]]
    half = 0.4 if len(days) < 100 else 0.5
    sides = ((day - half, day + half, 0, net) for day, net in zip(days, savings, strict=True))
    daily = [
        boxes(_BAR, sides, "saving, water counted"),
        Mark(_MISSING, missing, 0 * missing, "left out"),
    ]
    running = [Mark(OURS, days, savings.cumsum(), "sum so far")]
    axis, unit = _day_axis(int(days[0]), int(days[-1]), dated), "" if total["priced"] else "kWh"
    panels = [
        Panel(title, axis, fitted_axis(unit, marks, from_zero=True, most=5), marks, height=130)
        for title, marks in (("Each day", daily), ("Sum so far", running))
    ]
    return Plot(total["group"], panels)


def _group_plot(totals: Sequence[Data]) -> Plot | None:
    """Return each group's saving as a share, which compares where amounts do not."""
    shown = [total for total in totals if total["net_share"] is not None]
    if not 1 < len(shown) <= _MOST_GROUPS:
        return None
    shares = [100 * total["net_share"] for total in shown]
    bars = boxes(_BAR, ((0, share, n - 0.33, n + 0.33) for n, share in enumerate(shares)))
    names = tuple(Tick(n, _shortened(total["group"])) for n, total in enumerate(shown))
    across = value_axis("% of today's cost", 1.05 * min(0, *shares), 1.05 * max(1, *shares), 8)
    down = Axis(len(shown) - 0.5, -0.5, names, grid=False)
    title = "Saving, water counted"
    return Plot(title, [Panel(title, across, down, [bars], height=_BAR_HEIGHT * len(shown))])


def _shortened(name: str) -> str:
    half = _LONGEST_LABEL // 2
    return name if len(name) <= _LONGEST_LABEL else f"{name[: half - 1]}\u2026{name[-half:]}"


def _day_axis(first: int, last: int, dated: bool) -> Axis:
    """Mark days, or over a long time the first of some months."""
    days = [int(day) for day in round_values(first, last, _MOST_TICKS) if day % 1 == 0]
    dates = map(datetime.date.fromordinal, range(first, last + 1))
    months = [date.toordinal() for date in dates if date.day == 1] if dated else []
    if len(months) >= 3:
        days = months[:: -(-len(months) // _MOST_TICKS)]
    ticks = tuple(
        Tick(day, str(datetime.date.fromordinal(day)) if dated else f"day {day}", bool(number % 2))
        for number, day in enumerate(days)
    )
    return Axis(first - 0.6, last + 0.6, ticks)
