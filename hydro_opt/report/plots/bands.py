"""Each link's on and off levels over the day, within its tank's range and under the tariff."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, groupby

import numpy as np

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.level_control.long_run import SLOT, price_profile
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Tank
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.billing import Prices
from hydro_opt.problem.phrases import some
from hydro_opt.problem.policies.policy import Days
from hydro_opt.problem.policies.set_points import LevelTrigger, day_spans
from hydro_opt.report.canvas.marks import (
    Axis,
    Mark,
    Panel,
    Style,
    Tick,
    boxes,
    fitted_axis,
    steps,
)
from hydro_opt.report.canvas.plot import MOST_PANELS, Plot
from hydro_opt.report.drawing import COLOURS
from hydro_opt.report.plots.shared import (
    BAND,
    LIMIT,
    OURS,
    SERIES,
    WALL,
    left_out,
    price_tints,
    require,
)
from hydro_opt.study.clock import show_clock

_ON = replace(OURS, colour=COLOURS["good"])
_KEPT_OFF = Style("area", COLOURS["today"], opacity=0.7)
_HOURS = tuple(Tick(h * HOUR, show_clock(h * HOUR), h % 8 > 0) for h in range(0, 25, 4))
_CLOCK = Axis(0, DAY, _HOURS)
_WHEN: dict[Days, str] = {"all": "", "weekdays": " on weekdays", "weekends": " at weekends"}


def band_plot(outcome: Outcome) -> Plot:
    """Show a day's prices and each link's bands. Weekends stand to the right of weekdays."""
    table = outcome.set_points
    require(table, outcome, "set-points", "the result has none")
    assert table is not None
    kinds: tuple[Days, ...] = ("weekdays", "weekends") if table.has_weekends else ("all",)
    shown, panels = table.triggers[:MOST_PANELS], []
    if outcome.problem.billing.source != "none" and outcome.problem.network.pumps:
        prices = {days: _price_lines(days, outcome) for days in kinds}
        axis = fitted_axis("Price per kWh", chain(*prices.values()), from_zero=True, most=5)
        panels += [Panel(f"Mean price{_WHEN[days]}", _CLOCK, axis, prices[days]) for days in kinds]
    panels += [_link_panel(trigger, days, outcome) for trigger in shown for days in kinds]
    remark = "Between its on and its off level, a link stays as it is."
    remark = f"{remark} {left_out(shown, table.triggers, 'links')}".strip()
    return Plot("The bands over each tank's range", panels, min(len(panels), 2), remark)


def _profile(prices: Prices, days: Days, outcome: Outcome) -> Floats:
    """Return the mean price in each slot of a day. Days without a date begin on a Monday."""
    first_weekday = outcome.date.weekday() if outcome.date else 0
    return price_profile(prices, outcome.problem, first_weekday, days)


def _price_lines(days: Days, outcome: Outcome) -> list[Mark]:
    pumps_at: dict[Prices, list[str]] = defaultdict(list)
    for pump, prices in outcome.problem.billing.prices.items():
        pumps_at[prices].append(pump)
    times, marks = np.arange(0, DAY + 1, SLOT), []
    for (prices, pumps), style in zip(pumps_at.items(), SERIES, strict=False):
        label = f"price for {some(pumps, 2)}" if len(pumps_at) > 1 else "price"
        marks.append(steps(style, times, [*_profile(prices, days, outcome), 0.0], label))
    return marks


def _link_panel(trigger: LevelTrigger, days: Days, outcome: Outcome) -> Panel:
    problem = outcome.problem
    tank, unit = problem.network.node(trigger.tank), problem.network.units.length
    assert isinstance(tank, Tank)
    floor, top = tank.min_level / unit.size, tank.max_level / unit.size
    spans = list(day_spans(trigger.tables.get(days, trigger.bands)))
    edges = [*(start for start, _, _ in spans), DAY]
    on, off = (
        [math.nan if level is None else max(floor, level / unit.size) for level in levels]
        for levels in zip(*((band.on, band.off) for _, _, band in spans), strict=True)
    )
    sides = list(zip(edges, edges[1:], on, off, strict=False))
    closed = [(start, end, floor, top) for start, end, level, _ in sides if math.isnan(level)]
    reserve = problem.tanks[tank.id].lowest / unit.size
    marks = [
        *_tints(trigger.link, days, outcome, floor, top),
        boxes(replace(BAND, opacity=1.0), (each for each in sides if not math.isnan(each[2]))),
        boxes(_KEPT_OFF, closed, "off at any level"),
        *(Mark(WALL, (0, DAY), (end, end), "floor and top") for end in (floor, top)),
        Mark(LIMIT, (0, DAY), (reserve, reserve), "lowest allowed"),
        steps(_ON, edges, [*on, 0.0], "on below this level"),
        steps(OURS, edges, [*off, 0.0], "off above this level"),
    ]
    axis = fitted_axis(f"Level ({unit.name})", marks)
    shares = (Tick(floor + (top - floor) * x / 100, str(x)) for x in range(0, 101, 25))
    right = Axis(axis.low, axis.high, tuple(shares), "%")
    subtitle = f"by the level of {tank.id}{_WHEN[days]}"
    return Panel(trigger.link, _CLOCK, axis, marks, subtitle=subtitle, right=right)


def _tints(link: str, days: Days, outcome: Outcome, floor: float, top: float) -> Iterator[Mark]:
    """Tint a panel by its link's own tariff. A valve takes that of the first pump."""
    every = outcome.problem.billing.prices
    if prices := every.get(link) or next(iter(every.values()), None):
        spans, start = [], 0
        for price, slots in groupby(_profile(prices, days, outcome).tolist()):
            spans.append(((start, start := start + SLOT * len(list(slots))), price))
        yield from price_tints([(spans, floor, top)])
