"""A comparison's record in words and in one table, for the terminal, and as one HTML page."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.phrases import minutes, some
from hydro_opt.problem.problem import Problem
from hydro_opt.report.canvas.marks import (
    Axis,
    Mark,
    Panel,
    Style,
    Tick,
    clock_axis,
    fitted_axis,
    value_axis,
)
from hydro_opt.report.canvas.plot import MOST_PANELS, Plot
from hydro_opt.report.drawing import COLOURS
from hydro_opt.report.page import environment
from hydro_opt.report.plots.shared import LIMIT, SERIES, TODAY, WALL, left_out, level
from hydro_opt.report.tables import ReportTable
from hydro_opt.report.wording import counted, percent

Data = Mapping[str, Any]

_NOT_GIVEN = "-"
_PASSED = Style("dot", COLOURS["ours"], 7, opacity=0.7)
_FAILED = Style("square", COLOURS["limit"], 7, opacity=0.7)
_ROW_HEIGHT, _LONGEST_LABEL, _MOST_DOTS, _MOST_ROWS = 30, 24, 200, 1000
_STYLES = [style for style in SERIES if style.colour != TODAY.colour]


def conditions(record: Data) -> str:
    """Say what all strategies met."""
    text = (
        f"{counted(record['days'], 'day')} under {counted(record['draws'], 'draw')}, with each "
        f"day's demand off by up to {100 * record['demand_error']:g} %"
    )
    if error := max(record["level_errors"].values(), default=0.0):
        text += f" and level meters by up to {error:.3g} {record['units']['length']}"
    return f"{text}, at a step of {minutes(record['hydraulic_step'])}."


def verdict(record: Data) -> str:
    """Name the cheapest strategy that passes every draw, and those that do not pass."""
    today, *others = rows = record["strategies"]
    sound = [row for row in others if _holds(row) and row["cost_per_day"] is not None]
    sentences = []
    if sound:
        best = min(sound, key=lambda row: row["net_cost_per_day"] or row["cost_per_day"])
        sentences.append(f"{_best(best, len(sound), record)}.")
    for row in rows:
        subject = "Today's operation" if row is today else f"'{row['name']}'"
        if not _holds(row):
            failed = row["draws"] - row["passed"]
            sentences.append(f"{subject} fails {failed} of {counted(row['draws'], 'draw')}.")
        elif row is today and (missed := row["draws"] - row["within_limits"]):
            sentences.append(f"{subject} misses a default limit in {counted(missed, 'draw')}.")
        elif row is today and not others:
            sentences.append(f"{subject} passes every draw.")
    return " ".join(sentences) or "Every strategy passes every draw."


def _holds(row: Data) -> bool:
    return bool(row["passed"] == row["draws"])


def _best(row: Data, among: int, record: Data) -> str:
    text = f"'{row['name']}' passes every draw"
    text += ", is the cheapest alternative that does," * (among > 1)
    if (saving := row["net_saving_per_day"]) is None:
        return f"{text} and costs {_money(row['cost_per_day'], record)} a day"
    amount, share = _money(abs(saving), record), row["net_saving_share"]
    amount += " a day" if share is None else f" a day ({percent(abs(share))})"
    how = f"saves {amount} on today" if saving >= 0 else f"costs {amount} more than today"
    return f"{text} and {how}, with stored water counted"


def _money(amount: float | None, record: Data) -> str:
    """Models name no currency. Where there are no prices, the cost is energy."""
    return _NOT_GIVEN if amount is None else _fixed(amount, 2) + " kWh" * (not record["priced"])


def _fixed(value: float | None, places: int = 1) -> str:
    return _NOT_GIVEN if value is None else f"{round(value, places) + 0.0:.{places}f}"


def _saving(row: Data, record: Data) -> str:
    saving, share = row["net_saving_per_day"], row["net_saving_share"]
    if saving is None or row is record["strategies"][0]:
        return _NOT_GIVEN
    text = _money(abs(saving), record) if share is None else percent(abs(share))
    return text if saving >= 0 else f"costs {text} more"


def table(record: Data) -> ReportTable:
    """Return a row for each figure and a column for each strategy, which suits a narrow page."""

    def column(row: Data) -> dict[str, str]:
        spread = f"{_fixed(row['cost_min'], 2)} to {_fixed(row['cost_max'], 2)}"
        return {
            "Draws passed": f"{row['passed']} of {row['draws']}",
            "Draws within all limits": f"{row['within_limits']} of {row['draws']}",
            "Cost per day": _money(row["cost_per_day"], record),
            "Lowest to highest draw": spread if row["costed_draws"] else _NOT_GIVEN,
            "With stored water counted": _money(row["net_cost_per_day"], record),
            "Saving on today, likewise": _saving(row, record),
            "Hours under the reserve": _fixed(row["hours_under_reserve"]),
            "Tanks run empty": some((each["tank"] for each in row["empty_tanks"]), 3) or "none",
            "First one empty at": _first_empty(row),
            "Pump starts a day": _fixed(row["starts_per_day"]),
            "Peak power, kW": _fixed(row["peak_power"]),
        }

    columns = [column(row) for row in record["strategies"]]
    rows = [[label, *(each[label] for each in columns)] for label in columns[0]]
    return ReportTable(["", *(row["name"] for row in record["strategies"])], rows)


def _first_empty(row: Data) -> str:
    tanks = row["empty_tanks"]
    return str(tanks[0]["message"].rpartition(" at ")[2]) if tanks else _NOT_GIVEN


def failures(record: Data) -> list[str]:
    """Say for each strategy which tanks run empty, what else counts against it, and so on."""
    lines = []
    for row in record["strategies"]:
        own = [
            f"{each['message']} in draw {each['first_draw']}. It runs empty in {_of(each, row)}."
            for each in row["empty_tanks"]
        ]
        own += [_miss(each, row) for each in row["misses"] if not each["excused"]]
        if row["no_cost_reason"]:
            own.insert(0, f"No cost is given. {row['no_cost_reason']}")
        lines += [f"{row['name']}: {line}" for line in own]
    return lines


def excused(record: Data) -> list[str]:
    """Say which default limits are missed by no more than today's operation misses them."""
    return [
        f"{row['name']}: {_miss(each, row)}"
        for row in record["strategies"]
        for each in row["misses"]
        if each["excused"]
    ]


def _of(miss: Data, row: Data) -> str:
    return f"{miss['draws']} of {counted(row['draws'], 'draw')}"


def _miss(miss: Data, row: Data) -> str:
    """The first sentence of a message says what happened, and the rest gives advice."""
    what = miss["message"].partition(". ")[0].removesuffix(".")
    return f"{miss['kind']} is missed in {_of(miss, row)}. At worst: {what}."


def replanning(record: Data) -> list[str]:
    """Say how re-planning went, if there was any."""
    if not (own := record["replanning"]):
        return []
    return [
        f"It made {counted(own['plans'], 'plan')} for {minutes(own['ahead'])} ahead, with a work "
        f"limit of {own['work_limit']} solves. Of those, {own['recovery_plans']} missed a limit or "
        "a margin, and were followed as the best way to recover."
    ]


def render(record: Data, problem: Problem, lowest_levels: Sequence[Floats | None]) -> str:
    """Return the page. The user's names are shown as text."""
    template = Path(__file__).with_name("comparison.html").read_text(encoding="utf-8")
    rows = record["strategies"]
    return (
        environment()
        .from_string(template)
        .render(
            record=record,
            name=Path(record["model"]).name,
            colours=COLOURS,
            conditions=conditions(record),
            verdict=verdict(record),
            good=all(map(_holds, rows)) and not record["stopped"],
            figures=table(record),
            failures=failures(record),
            excused=excused(record),
            replanning=replanning(record),
            draw_plot=_draw_plot(record),
            level_plot=_level_plot(rows, problem, lowest_levels),
            draws=_draw_table(record),
            most_rows=_MOST_ROWS,
        )
    )


def _draw_table(record: Data) -> ReportTable:
    cells = [
        [
            row["name"],
            str(run["draw"]),
            "passed" if run["passed"] else "failed",
            some(run["empty_tanks"], 3),
            _money(run["cost_per_day"], record),
            *(_fixed(run[key]) for key in ("hours_under_reserve", "starts_per_day", "peak_power")),
        ]
        for row in record["strategies"]
        for run in row["runs"]
    ]
    headings = ["Strategy", "Draw", "Result", "Tanks run empty", "Cost per day"]
    headings += ["Hours under the reserve", "Starts a day", "Peak power, kW"]
    return ReportTable(headings, cells, text_columns=4)


def _draw_plot(record: Data) -> Plot:
    """Return a panel for each figure, with a row for each strategy and a dot for each draw."""
    rows = record["strategies"]
    names = (row["name"] for row in rows)
    labels = (x if len(x) <= _LONGEST_LABEL else f"\u2026{x[1 - _LONGEST_LABEL :]}" for x in names)
    down = Axis(len(rows) - 0.5, -0.5, tuple(map(Tick, range(len(rows)), labels)))
    panels = []
    for key, title, unit in (
        ("cost_per_day", "Cost per day", "" if record["priced"] else "kWh"),
        ("hours_under_reserve", "Time under the reserve", "hours"),
        ("starts_per_day", "Pump starts a day", ""),
        ("peak_power", "Peak power", "kW"),
    ):
        dots = [
            (run["passed"], run[key], place, f"draw {run['draw']}: {run[key]:.2f}")
            for place, row in enumerate(rows)
            for run in row["runs"][:_MOST_DOTS]
            if run[key] is not None and row[key] is not None
        ]
        marks = [
            Mark(style, [d[1] for d in own], [d[2] for d in own], label, [d[3] for d in own])
            for passed, style, label in ((True, _PASSED, "passed"), (False, _FAILED, "failed"))
            if (own := [dot for dot in dots if dot[0] == passed])
        ]
        values = [0.0, *(dot[1] for dot in dots)]
        room = 0.04 * (max(values) - min(values)) or 1.0
        across = value_axis(unit, min(values) - room, max(values) + room)
        panels.append(Panel(title, across, down, marks, height=_ROW_HEIGHT * len(rows)))
    remark = "Each mark is one draw. A strategy that has no cost in the table has none here."
    return Plot("Each draw", panels, 2, remark)


def _level_plot(
    rows: Sequence[Data], problem: Problem, lowest_levels: Sequence[Floats | None]
) -> Plot | None:
    """Return each tank's lowest level over all draws. Tanks that run empty come first."""
    tanks, unit = problem.network.tanks, problem.network.units.length
    emptied = {each["tank"] for row in rows for each in row["empty_tanks"]}
    shown = sorted(enumerate(tanks), key=lambda pair: pair[1].id not in emptied)[:MOST_PANELS]
    times, panels = np.arange(HOUR / 2, problem.duration, HOUR), []
    styles = [TODAY, *(style for _, style in zip(rows[1:], cycle(_STYLES)))]
    for column, tank in shown:
        marks = [
            level(WALL, tank.min_level / unit.size, problem, "floor and top"),
            level(WALL, tank.max_level / unit.size, problem),
            level(LIMIT, problem.tanks[tank.id].lowest / unit.size, problem, "reserve"),
        ]
        marks += [
            Mark(style, times, levels[:, column] / unit.size, row["name"])
            for row, style, levels in zip(rows, styles, lowest_levels, strict=True)
            if levels is not None
        ]
        alarm = "runs empty" * (tank.id in emptied)
        axes = clock_axis(problem), fitted_axis(unit.name, marks, most=5)
        panels.append(Panel(f"Tank {tank.id}", *axes, marks, height=120, alarm=alarm))
    remark = "Each line is the lowest level in any draw, hour by hour. "
    remark += left_out(shown, tanks, "tanks")
    return Plot("Lowest tank levels", panels, 1, remark.strip()) if panels else None
