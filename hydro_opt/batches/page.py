"""A batch's report: one HTML page that needs nothing but itself."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from hydro_opt.batches import wording
from hydro_opt.batches.plots import group_plot, time_plot
from hydro_opt.batches.wording import Data, money, with_share
from hydro_opt.report.drawing import COLOURS
from hydro_opt.report.page import environment
from hydro_opt.report.tables import ReportTable
from hydro_opt.report.wording import counted, percent

_MOST_ROWS = 1000
_MOST_PLOTS = 12


def render(record: Data) -> str:
    """Return the page for what `batch.json` holds. The user's names are shown as text."""
    totals, rows = record["totals"], record["scenarios"]
    members: dict[str, list[Data]] = defaultdict(list)
    for row in rows:
        members[row["group"]].append(row)
    over_time = [total for total in totals if total["compared"] > 1]
    left_out = wording.left_out(record)
    template = Path(__file__).with_name("batch.html").read_text(encoding="utf-8")
    return (
        environment()
        .from_string(template)
        .render(
            record=record,
            colours=COLOURS,
            counted=counted,
            most_rows=_MOST_ROWS,
            verdict=wording.verdict(record),
            tiles=_tiles(totals[0]) if len(totals) == 1 and totals[0]["compared"] else [],
            groups=_group_table(totals),
            group_plot=group_plot(totals),
            time_plots=[time_plot(t, members[t["group"]]) for t in over_time[:_MOST_PLOTS]],
            unplotted=len(over_time[_MOST_PLOTS:]),
            left_out=_left_out_table(left_out),
            warnings=wording.warnings(record),
            scenarios=_scenario_table(rows, {total["group"]: total for total in totals}),
        )
    )


def _tiles(total: Data) -> list[tuple[str, str, str]]:
    def of_today(share: float | None) -> str:
        return "" if share is None else f"{percent(share)} of today's"

    over = f"over {total['compared']} of {counted(total['scenarios'], 'scenario')}"
    return [
        ("Total saving", money(total["saving"], total), of_today(total["saving_share"])),
        ("Stored water", _water(total["stored_water"], total), "against today"),
        ("Saving, water counted", money(total["net_saving"], total), of_today(total["net_share"])),
        ("Cost", money(total["cost"], total), over),
        ("Today's cost", money(total["baseline_cost"], total), over),
    ]


def _water(volume: float, total: Data) -> str:
    return f"{round(volume):+d} {total['volume_unit']}"


def _sums(data: Data, total: Data) -> list[str]:
    """Return the figures of a scenario or of a group, blank where there are none."""
    if data["saving"] is None:
        return ["", "" if data["cost"] is None else money(data["cost"], total), "", "", ""]
    today = data["baseline_cost"]
    saving, net = (
        with_share(data[key], data[key] / today if today > 0 else None, total)
        for key in ("saving", "net_saving")
    )
    costs = money(today, total), money(data["cost"], total)
    return [*costs, saving, _water(data["stored_water"], total), net]


_SUMS = ["Today's cost", "Cost", "Saving", "Stored water", "Saving, water counted"]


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
