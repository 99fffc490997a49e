"""The plot of pump runs, under the tariff and the power drawn."""

from itertools import groupby

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from hydro_opt.epanet.trace import Flags, Trace
from hydro_opt.report.drawing import COLOURS, clock_axis, inline_svg
from hydro_opt.report.wording import printable, shown_setting, today
from hydro_opt.scheduling.outcome import Outcome
from hydro_opt.study.billing import Prices
from hydro_opt.study.problem import Problem
from hydro_opt.study.schedule import Span

MOST_ROWS = 120
_FEW_ROWS = 12
_WIDTH = 10.6
_PANEL = 1.0
_GAP = 0.3
_MARGIN = 0.3
_IDLE_KW = 1e-3
_FINEST_SHARE = 1 / 2000  # of the horizon; a shorter stop is too thin to see
_TARIFF_COLOURS = (COLOURS["price"], "#7a4fa3", "#2f8f6b", "#b5487a", "#5b6b1f", "#8c5a3c", "#333")

Box = list[tuple[float, float]]


def spans_where(flags: Flags, trace: Trace, shortest_gap: float = 0.0) -> list[Span]:
    """Return the stretches of time over which a flag of each solve holds."""
    edges = np.flatnonzero(np.diff(flags[:-1], prepend=False, append=False))
    spans: list[Span] = []
    for start, end in trace.times[edges].reshape(-1, 2).tolist():
        if spans and start - spans[-1][1] <= shortest_gap:
            start = spans.pop()[0]
        spans.append((start, end))
    return spans


def pump_plot(outcome: Outcome) -> Markup | None:
    """Draw the prices, the summed power, and a row of runs for each pump and scheduled link."""
    links = outcome.verdict.trace.links[:MOST_ROWS]
    if not links:
        return None
    names = [printable(link) for link in links]
    pumped = bool(outcome.problem.network.pumps)
    priced = pumped and outcome.problem.billing.source != "none"
    rows = len(links) * (0.38 if len(links) <= _FEW_ROWS else 0.22)
    heights = [_PANEL] * (priced + pumped) + [rows]
    height = sum(heights) + _GAP * (len(heights) - 1) + 2 * _MARGIN
    left = max(0.85, 0.2 + 0.085 * max(map(len, names)))

    figure = Figure(figsize=(_WIDTH, height))
    panels, top = [], height - _MARGIN
    for panel_height in heights:
        box = (left / _WIDTH, (top - panel_height) / height, 0.97 - left / _WIDTH)
        panels.append(figure.add_axes((*box, panel_height / height)))
        clock_axis(panels[-1], outcome.problem, labelled=len(panels) == len(heights))
        top -= panel_height + _GAP
    if priced:
        _draw_prices(panels[0], outcome.problem)
        _shade_by_price(panels[-1], outcome.problem, links)
    if pumped:
        _draw_power(panels[-2], outcome)
    _draw_runs(panels[-1], outcome, links)
    panels[-1].set_yticks(range(len(links)), names)
    panels[-1].set_ylim(len(links) - 0.5, -0.5)
    panels[-1].grid(len(links) > _FEW_ROWS, axis="y")
    panels[-1].tick_params(labeltop=len(links) > _FEW_ROWS)
    return inline_svg(figure, "Pump runs, prices and power over time")


def any_idle(trace: Trace) -> bool:
    """Whether a pump is ever switched on without drawing power."""
    columns = range(len(trace.links))
    return any((trace.commanded[:, n] & ~_working(trace, n))[:-1].any() for n in columns)


def _draw_prices(axes: Axes, problem: Problem) -> None:
    pumps_at: dict[Prices, list[str]] = {}
    for pump, prices in problem.billing.prices.items():
        pumps_at.setdefault(prices, []).append(pump)
    lines, labels = [], []
    for (prices, pumps), colour in zip(pumps_at.items(), _TARIFF_COLOURS, strict=False):
        times, values = (*prices.starts, problem.duration), (*prices.values, prices.values[-1])
        lines += axes.step(times, values, where="post", color=colour, linewidth=1.6)
        labels.append(printable(pumps[0]) + (f" +{len(pumps) - 1}" if pumps[1:] else ""))
    if len(lines) > 1:
        axes.legend(lines, labels, loc=(0, 1.0), ncols=len(lines), handlelength=1.2)
    _from_zero(axes, "Price per kWh")


def _draw_power(axes: Axes, outcome: Outcome) -> None:
    for verdict, colour, width in ((today(outcome), "today", 1.0), (outcome.verdict, "ours", 1.6)):
        if verdict:
            power = verdict.trace.pump_power.sum(axis=1)
            held = np.append(power[:-1], power[-2:][:1])  # the last solve holds for no time
            axes.step(verdict.trace.times, held, where="post", color=COLOURS[colour], lw=width)
    _from_zero(axes, "Power (kW)")


def _from_zero(axes: Axes, label: str) -> None:
    low, high = axes.dataLim.intervaly
    axes.set_ylim(1.12 * min(low, 0.0), 1.12 * high if high > 0 else 1.0)
    axes.locator_params(axis="y", nbins=4)
    axes.set_ylabel(label)


def _shade_by_price(axes: Axes, problem: Problem, links: tuple[str, ...]) -> None:
    """Tint each row by its own tariff: the dearer the hour, the deeper."""
    boxes, tints, first = [], [], 0
    for prices, rows in groupby(links, problem.billing.prices.get):
        count = len(list(rows))
        if prices and (spread := max(prices.values) - min(prices.values)):
            cheapest, ends = min(prices.values), (*prices.starts[1:], problem.duration)
            for start, end, price in zip(prices.starts, ends, prices.values, strict=True):
                boxes.append(_box((start, end), first - 0.5, first + count - 0.5))
                tints.append(to_rgba(COLOURS["price"], 0.3 * (price - cheapest) / spread))
        first += count
    axes.add_collection(PolyCollection(boxes, facecolors=tints, linewidths=0), autolim=False)


def _draw_runs(axes: Axes, outcome: Outcome, links: tuple[str, ...]) -> None:
    trace, before = outcome.verdict.trace, today(outcome)
    gap = outcome.problem.duration * _FINEST_SHARE
    top, bottom = (-0.36, 0.14) if before else (-0.28, 0.28)
    bars: dict[str, list[Box]] = {"held": [], "ours": [], "today": []}
    for row, link in enumerate(links):
        commanded = trace.commanded[:, row]
        for colour, flags in (("held", commanded), ("ours", _working(trace, row))):
            spans = spans_where(flags, trace, gap)
            bars[colour] += [_box(span, row + top, row + bottom) for span in spans]
        if before and link in before.trace.links:
            flags = _working(before.trace, before.trace.links.index(link))
            spans = spans_where(flags, before.trace, gap)
            bars["today"] += [_box(span, row + 0.2, row + 0.36) for span in spans]
    for colour, boxes in bars.items():
        collection = PolyCollection(boxes, facecolors=COLOURS[colour], linewidths=0)
        axes.add_collection(collection, autolim=False)
    if len(links) <= _FEW_ROWS:
        _write_settings(axes, outcome, links, (top + bottom) / 2)


def _write_settings(axes: Axes, outcome: Outcome, links: tuple[str, ...], offset: float) -> None:
    """Write each speed or valve setting on its run, where there is room."""
    for run in outcome.schedule.runs:
        wide = run.end - run.start >= outcome.problem.duration / 26
        setting = shown_setting(run, outcome.problem.network)
        if setting is not None and wide and run.link in links:
            place = ((run.start + run.end) / 2, links.index(run.link) + offset)
            text = f"{setting:.0f}" if setting >= 100 else f"{setting:.3g}"
            axes.text(*place, text, color="white", size=7, ha="center", va="center")


def _working(trace: Trace, column: int) -> Flags:
    """Return when a pump draws power, or another link is open."""
    if column < trace.pump_power.shape[1]:
        return trace.pump_power[:, column] > _IDLE_KW
    return trace.commanded[:, column]


def _box(span: Span, top: float, bottom: float) -> Box:
    return [(span[0], top), (span[1], top), (span[1], bottom), (span[0], bottom)]
