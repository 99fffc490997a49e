"""A comparison's record in words and in one table, for the terminal, and as one HTML page."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.constraints.tanks import DRY_TANK, RESERVE
from hydro_opt.problem.phrases import counted, first_sentence, minutes, some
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
from hydro_opt.report.wording import percent

Data = Mapping[str, Any]

_NOT_GIVEN, _NO_COST = "-", "No cost is given."
# The misses that need no line of their own, for a tank that is said to run empty.
_OF_LOW_TANKS = DRY_TANK.kind, RESERVE.kind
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
    today, *others = record["strategies"]
    sound = [row for row in others if _holds(row) and row["cost_per_day"] is not None]
    sentences = []
    if today["unserved_demand"]:
        sentences.append(
            f"Today's operation does not serve its demand: {today['unserved_demand']}."
        )
    if sound:
        best = min(sound, key=lambda row: row["net_cost_per_day"] or row["cost_per_day"])
        sentences.append(f"{_best(best, len(sound), record)}.")
    for row in (*others, today):
        subject = "Today's operation" if row is today else f"'{row['label']}'"
        if not _holds(row):
            sentences.append(f"{subject} fails {_draws(row['draws'] - row['passed'], row)}.")
        elif row is today and (missed := row["draws"] - row["within_limits"]):
            sentences.append(f"{subject} misses a default limit in {_draws(missed, row)}.")
        elif row is today and not others:
            sentences.append(f"{subject} passes every draw.")
    return " ".join(sentences) or "Every strategy passes every draw."


def tone(record: Data) -> str:
    """Return the colour of the verdict. It is red if no alternative to today passes every draw."""
    today, *others = rows = record["strategies"]
    if not any(map(_holds, others or [today])):
        return "bad"
    flawless = all(row["within_limits"] == row["draws"] for row in rows)
    return "good" if flawless and not record["stopped"] else "qualified"


def _draws(count: int, row: Data) -> str:
    return "the one draw" if row["draws"] == 1 else f"{count} of {row['draws']} draws"


def _holds(row: Data) -> bool:
    return bool(row["passed"] == row["draws"])


def _best(row: Data, among: int, record: Data) -> str:
    text = f"'{row['label']}' passes every draw"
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
        low, high = _fixed(row["cost_min"], 2), _fixed(row["cost_max"], 2)
        form = "({})" if row["cost_caveat"] and row["costed_draws"] else "{}"
        return {
            "Draws passed": f"{row['passed']} of {row['draws']}",
            "Draws within all limits": f"{row['within_limits']} of {row['draws']}",
            "Cost per day": form.format(_money(row["cost_per_day"], record)),
            "Lowest to highest draw": form.format(f"{low} to {high}")
            if row["costed_draws"] > 1
            else _NOT_GIVEN,
            "With stored water counted": _money(row["net_cost_per_day"], record),
            "Saving, with stored water": _saving(row, record),
            "Hours under the reserve": _fixed(row["hours_under_reserve"]),
            "Tanks run empty": some((each["tank"] for each in row["empty_tanks"]), 3) or "none",
            "First one empty at": _first_empty(row),
            "Pump starts a day": _fixed(row["starts_per_day"]),
            "Peak power, kW": _fixed(row["peak_power"]),
        }

    columns = [column(row) for row in record["strategies"]]
    rows = [[label, *(each[label] for each in columns)] for label in columns[0]]
    rows = [row for row in rows if set(row[1:]) != {_NOT_GIVEN}]
    return ReportTable(["", *(row["label"] for row in record["strategies"])], rows)


def caveats(record: Data) -> list[str]:
    """Say of each cost that is in brackets or missing why no saving is worked out from it."""
    return [
        f"{row['label']}: "
        + ("The cost in brackets is no basis for a saving." if row["costed_draws"] else _NO_COST)
        + f" {row['cost_caveat']}"
        for row in record["strategies"]
        if row["cost_caveat"]
    ]


def _first_empty(row: Data) -> str:
    tanks = row["empty_tanks"]
    return str(tanks[0]["message"].rpartition(" at ")[2]) if tanks else _NOT_GIVEN


def failures(record: Data, most: int | None = None) -> list[str]:
    """Say for each strategy, in at `most` so many lines, what counts against it."""
    lines = []
    for row in record["strategies"]:
        own = [
            f"Tank {each['message']} of draw {each['first_draw']}."
            + f" It does so in {_draws(each['draws'], row)}." * (row["draws"] > 1)
            for each in row["empty_tanks"]
        ]
        emptied = {each["tank"] for each in row["empty_tanks"]}
        own += [
            _miss(each, row)
            for each in row["misses"]
            if not each["excused"]
            and not (each["kind"] in _OF_LOW_TANKS and emptied.issuperset(each["elements"]))
        ]
        if most and len(own) > most:
            own[most - 1 :] = [f"The report has {len(own) - most + 1} more."]
        lines += [f"{row['label']}: {line}" for line in own]
    return lines


def excused(record: Data) -> list[str]:
    """Say which default limits today's operation misses, and which strategies do no worse."""
    today, *others = record["strategies"]
    lines = []
    for miss in (each for each in today["misses"] if each["excused"]):
        also = [
            row["label"]
            for row in others
            if any(each["excused"] and each["kind"] == miss["kind"] for each in row["misses"])
        ]
        lines.append(_miss(miss, today) + f" It is excused for {some(also)} too." * bool(also))
    return lines


def _miss(miss: Data, row: Data) -> str:
    what = first_sentence(miss["message"]).removesuffix(".")
    return f"{miss['kind']} is missed in {_draws(miss['draws'], row)}. At worst: {what}."


def replanning(record: Data) -> list[str]:
    """Say how re-planning went, if there was any."""
    if not (own := record["replanning"]):
        return []
    text = (
        f"It made {counted(own['plans'], 'plan')} for {minutes(own['ahead'])} ahead, with a work "
        f"limit of {own['work_limit']} solves each."
    )
    if count := own["recovery_plans"]:
        text += (
            f" For {count} of them no plan was found that keeps every limit and margin, so the "
            "closest was followed."
        )
    return [text]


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
            tone=tone(record),
            caveats=caveats(record),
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
            row["label"],
            str(run["draw"]),
            "passed" if run["passed"] else "failed",
            some(run["empty_tanks"], 3),
            _fixed(100 * fmean(drawn["demand_factors"])),
            _money(run["cost_per_day"], record),
            *(_fixed(run[key]) for key in ("hours_under_reserve", "starts_per_day", "peak_power")),
        ]
        for row in record["strategies"]
        for run, drawn in zip(row["runs"], record["drawn"], strict=True)
    ]
    headings = ["Strategy", "Draw", "Result", "Tanks run empty", "Mean demand, %"]
    headings += ["Cost per day", "Hours under the reserve", "Starts a day", "Peak power, kW"]
    return ReportTable(headings, cells, text_columns=4)


def _draw_plot(record: Data) -> Plot:
    """Return a panel for each figure, with a row for each strategy and a dot for each draw."""
    rows = record["strategies"]
    names = (row["label"] for row in rows)
    labels = (x if len(x) <= _LONGEST_LABEL else f"\u2026{x[1 - _LONGEST_LABEL :]}" for x in names)
    down = Axis(len(rows) - 0.5, -0.5, tuple(map(Tick, range(len(rows)), labels)))
    panels = []
    for key, title, unit in (
        ("cost_per_day", "Cost per day", "in the tariff's currency" if record["priced"] else "kWh"),
        ("hours_under_reserve", "Time under the reserve", "hours"),
        ("starts_per_day", "Pump starts a day", "starts"),
        ("peak_power", "Peak power", "kW"),
    ):
        dots = [
            (run["passed"], run[key], place, f"draw {run['draw']}: {run[key]:.2f}")
            for place, row in enumerate(rows)
            for run in row["runs"][:_MOST_DOTS]
            if run[key] is not None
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
    remark = "Each mark is one draw. A draw in which a tank runs empty may look cheap for that."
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
            Mark(style, times, levels[:, column] / unit.size, row["label"])
            for row, style, levels in zip(rows, styles, lowest_levels, strict=True)
            if levels is not None
        ]
        alarm = "runs empty" * (tank.id in emptied)
        axes = clock_axis(problem), fitted_axis(unit.name, marks, most=5)
        panels.append(Panel(f"Tank {tank.id}", *axes, marks, height=120, alarm=alarm))
    remark = "Each line is the lowest level in any draw, hour by hour. "
    remark += left_out(shown, tanks, "tanks")
    return Plot("Lowest tank levels", panels, 1, remark.strip()) if panels else None
