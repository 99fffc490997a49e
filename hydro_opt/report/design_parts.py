"""A design's charts and tables, for the page."""

from markupsafe import Markup
from matplotlib.figure import Figure

from hydro_opt.report.drawing import COLOURS, clock_axis, inline_svg
from hydro_opt.report.tables import Table
from hydro_opt.report.wording import printable
from hydro_opt.scheduling.design import Chart, Listing
from hydro_opt.study.problem import Problem

MOST_ROWS = 2000
_LINES = (COLOURS["ours"], COLOURS["price"], "#23824a", "#7a4fb0", COLOURS["today"])
_DASHES = ("solid", "dashed", "dotted")


def chart_plot(chart: Chart, problem: Problem) -> Markup:
    """Draw a chart's series as steps, with as many of them as can be told apart."""
    figure = Figure(figsize=(10.6, 2.6))
    axes = figure.add_axes((0.08, 0.11, 0.76, 0.85))
    styles = [(colour, dashes) for dashes in _DASHES for colour in _LINES]
    lines = [
        axes.step(times, values, where="post", color=colour, linestyle=dashes, lw=1.5)[0]
        for (times, values), (colour, dashes) in zip(chart.series.values(), styles, strict=False)
    ]
    names = [printable(name) for name in chart.series][: len(lines)]
    axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1.01, 1.03), labelspacing=0.2)
    clock_axis(axes, problem, most=12)
    axes.margins(y=0.1)
    axes.set_ylabel(chart.label)
    return inline_svg(figure, printable(chart.title))


def listing_table(listing: Listing) -> Table:
    """Write a listing's first rows as text."""
    columns = listing.columns
    rows = [
        [
            "" if cell is None else format(cell, c.format)
            for cell, c in zip(row, columns, strict=True)
        ]
        for row in listing.rows[:MOST_ROWS]
    ]
    words = sum(isinstance(cell, str) for cell in listing.rows[0]) if rows else 1
    return Table([column.heading for column in columns], rows, words)
