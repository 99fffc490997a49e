"""The plots of a batch's report."""

import datetime
from collections.abc import Sequence

import numpy as np

from hydro_opt.batches.job import NOT_RUN
from hydro_opt.batches.wording import Data
from hydro_opt.report.canvas.axes import fitted_axis, round_values, value_axis
from hydro_opt.report.canvas.marks import Axis, Mark, Panel, Style, Tick, boxes
from hydro_opt.report.canvas.plot import Plot
from hydro_opt.report.drawing import COLOURS
from hydro_opt.report.plots.shared import OURS

_BAR = Style("area", COLOURS["ours"], opacity=0.55)
_MISSING = Style("dot", COLOURS["limit"], 7)
_MOST_GROUPS, _MOST_TICKS, _LONGEST_LABEL, _BAR_HEIGHT = 30, 8, 36, 24


def time_plot(total: Data, rows: Sequence[Data]) -> Plot:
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
    sides = ((day - half, day + half, 0, saving) for day, saving in zip(days, savings, strict=True))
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


def group_plot(totals: Sequence[Data]) -> Plot | None:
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
