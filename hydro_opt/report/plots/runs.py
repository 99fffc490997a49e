"""When each pump and scheduled link runs, under the tariff."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby, pairwise

import numpy as np

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.network.arrays import Flags
from hydro_opt.problem.billing import Prices
from hydro_opt.problem.phrases import some
from hydro_opt.problem.policies.schedule import Span
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.simulation_result import SimulationResult
from hydro_opt.report import wording
from hydro_opt.report.canvas.marks import (
    Axis,
    Mark,
    Note,
    Panel,
    Style,
    Tick,
    boxes,
    fitted_axis,
    steps,
)
from hydro_opt.report.canvas.plot import Plot
from hydro_opt.report.drawing import COLOURS
from hydro_opt.report.plots.shared import IDLE_KW, SERIES, left_out, price_tints, require, time_axis

MOST_ROWS = 300
_FEW_ROWS, _ROWS_ON_PAPER = 12, 32
# Shares of the horizon: a stop that is too thin to see, and a run with room for its setting.
_FINEST, _ROOMY = 1 / 2000, 1 / 25


def spans_where(flags: Flags, trace: SimulationResult, shortest_gap: float = 0.0) -> list[Span]:
    """Return the stretches of time over which a flag of each solve holds."""
    edges = np.flatnonzero(np.diff(flags[:-1], prepend=False, append=False))
    spans: list[Span] = []
    for start, end in trace.times[edges].reshape(-1, 2).tolist():
        if spans and start - spans[-1][1] <= shortest_gap:
            start = spans.pop()[0]
        spans.append((start, end))
    return spans


def schedule_plot(outcome: Outcome) -> Plot:
    """Show the prices, and a row of runs for each pump and scheduled link."""
    problem, every = outcome.problem, outcome.verdict.trace.links
    require(every, outcome, "runs", "the model has no pump and no scheduled link")
    clock, links = time_axis(outcome, "runs"), every[:MOST_ROWS]
    few, count = len(links) <= _FEW_ROWS, math.ceil(len(links) / _ROWS_ON_PAPER)
    size = math.ceil(len(links) / count)
    panels = [_rows(outcome, links[n : n + size], clock, few) for n in range(0, len(links), size)]
    if problem.billing.source != "none" and problem.network.pumps:
        prices = list(_prices(problem))
        axis = fitted_axis("Price per kWh", prices, from_zero=True, most=4)
        panels.insert(0, Panel("", clock, axis, prices, 80))
    title = "Pump runs" if problem.network.pumps else "Valves and pipes"
    return Plot(title, panels, remark=left_out(links, every, "links"))


def _rows(outcome: Outcome, links: tuple[str, ...], clock: Axis, few: bool) -> Panel:
    rows = Axis(len(links) - 0.5, -0.5, tuple(map(Tick, range(len(links)), links)), grid=not few)
    top, bottom = (-0.36, 0.14) if wording.today(outcome) else (-0.28, 0.28)
    marks = [*_tints(outcome.problem, links), *_bars(outcome, links, top, bottom)]
    notes = list(_settings(outcome, links, (top + bottom) / 2)) if few else []
    if few:
        marks.append(_changes(outcome, links, top, bottom))
    return Panel("", clock, rows, marks, len(links) * (36 if few else 17), notes)


def _prices(problem: Problem) -> Iterator[Mark]:
    pumps_at: dict[Prices, list[str]] = defaultdict(list)
    for pump, prices in problem.billing.prices.items():
        pumps_at[prices].append(pump)
    for (prices, pumps), style in zip(pumps_at.items(), SERIES, strict=False):
        label = f"price for {some(pumps, 2)}" if len(pumps_at) > 1 else "price"
        times, values = zip(*_priced_spans(prices, problem), strict=True)
        yield steps(style, [*(t for t, _ in times), problem.duration], [*values, 0.0], label)


def _priced_spans(prices: Prices, problem: Problem) -> list[tuple[Span, float]]:
    starts = [start for start in prices.starts if start < problem.duration]
    spans = zip(starts, [*starts[1:], problem.duration], strict=True)
    return list(zip(spans, prices.values, strict=False))


def _tints(problem: Problem, links: tuple[str, ...]) -> Iterator[Mark]:
    """Tint each row by its own tariff."""
    tariffs, first = [], 0
    for prices, rows in groupby(links, problem.billing.prices.get):
        count, spans = len(list(rows)), _priced_spans(prices, problem) if prices else []
        tariffs.append((spans, first - 0.5, first + count - 0.5))
        first += count
    return price_tints(tariffs)


def _bars(outcome: Outcome, links: tuple[str, ...], top: float, bottom: float) -> Iterator[Mark]:
    trace, before = outcome.verdict.trace, wording.today(outcome)
    gap = outcome.problem.duration * _FINEST
    held, ours, today = [], [], []
    for row, link in enumerate(links):
        column = trace.links.index(link)
        working = _working(trace, column)
        idle = spans_where(trace.commanded[:, column] & ~working, trace, gap)
        held += [(*span, row + top, row + bottom) for span in idle]
        ours += [(*span, row + top, row + bottom) for span in spans_where(working, trace, gap)]
        if before and link in before.trace.links:
            working = _working(before.trace, before.trace.links.index(link))
            spans = spans_where(working, before.trace, gap)
            today += [(*span, row + 0.2, row + 0.36) for span in spans]
    yield boxes(Style("area", COLOURS["held"]), held, "switched on, but drawing no power")
    yield boxes(Style("area", COLOURS["ours"]), ours, wording.subject(outcome))
    yield boxes(Style("area", COLOURS["today"]), today, "today")


def _changes(outcome: Outcome, links: tuple[str, ...], top: float, bottom: float) -> Mark:
    """Part the runs that touch, where only a speed or a setting changes."""
    times, rows = [], []
    for row, link in enumerate(links):
        for run, following in pairwise(outcome.schedule.runs_of(link)):
            if run.end == following.start:
                times += [run.end, run.end, math.nan]
                rows += [row + top, row + bottom, math.nan]
    return Mark(Style("line", "#fff", 0.7), times, rows)


def _settings(outcome: Outcome, links: tuple[str, ...], offset: float) -> Iterator[Note]:
    """Write each speed or valve setting on its run, where there is room."""
    trace = outcome.verdict.trace
    for run in outcome.schedule.runs:
        setting = wording.shown_setting(run, outcome.problem.network)
        roomy = run.end - run.start >= outcome.problem.duration * _ROOMY
        if setting is None or not roomy or run.link not in links:
            continue
        middle = (run.start + run.end) / 2
        solve = np.searchsorted(trace.times, middle, side="right") - 1
        if _working(trace, trace.links.index(run.link))[solve]:
            text = f"{setting:.0f}" if setting >= 100 else f"{setting:.3g}"
            yield Note(middle, links.index(run.link) + offset, text, on_bar=True)


def _working(trace: SimulationResult, column: int) -> Flags:
    """Return when a pump draws power, or another link is open."""
    if column < trace.pump_power.shape[1]:
        return trace.pump_power[:, column] > IDLE_KW
    return trace.commanded[:, column]
