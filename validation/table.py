"""The one table: every case, with ours beside today, the baseline, the record and the target."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from validation.cases import Case
from validation.figures import Figures, load

_HEADINGS = (
    "Case",
    "Limit",
    "Today",
    "Genetic",
    "Published",
    "Target",
    "Ours, median",
    "Worst",
    "Met",
    "To genetic",
    "Peak memory",
    "Wall time",
)
_LEGEND = """
Genetic: the genetic algorithm's median, and its time. "none": no accepted schedule.
Met: seeds at or under the target, or accepted where there is no target.
To genetic: the median time at which ours had the genetic algorithm's final cost, or any accepted
schedule where that has none. Memory and wall time: the largest of our runs.
"""


def markdown(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a table that reads well both in a terminal and as Markdown."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    lines = []
    for first, *others in (headings, rule, *rows):
        cells = (cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True))
        lines.append(f"| {first.ljust(widths[0])} | {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def comparison(cases: Sequence[Case], folder: Path) -> str:
    """Return the table of the runs kept in a folder."""
    rows = [
        row(case, load(folder, case.name, "ours"), load(folder, case.name, "baseline"))
        for case in cases
    ]
    return markdown(_HEADINGS, rows) + _LEGEND


def row(case: Case, ours: Sequence[Figures], baseline: Sequence[Figures]) -> list[str]:
    """Sum up one case. A run with no accepted schedule counts as infinitely dear."""
    today = next((run.today for run in (*ours, *baseline) if run.today is not None), None)
    cells = [case.name, _limits(ours), _cost(today), "", _cost(case.published), _cost(case.target)]
    if baseline:
        cells[3] = f"{_cost(median(_costs(baseline)))} ({_limits(baseline)})"
    if not ours:
        return cells + [""] * (len(_HEADINGS) - len(cells))
    return [
        *cells,
        _cost(median(_costs(ours))),
        _cost(max(_costs(ours))),
        f"{sum(case.meets_target(run.cost) for run in ours)} of {len(ours)}",
        _time_to_reach(ours, median(_costs(baseline))) if baseline else "",
        f"{max(run.peak_megabytes for run in ours):.0f} MB",
        f"{max(run.seconds for run in ours):.1f} s",
    ]


def _costs(runs: Sequence[Figures]) -> list[float]:
    return [math.inf if run.cost is None else run.cost for run in runs]


def _cost(cost: float | None) -> str:
    if cost is None:
        return ""
    return f"{cost:.2f}" if math.isfinite(cost) else "none"


def _limits(runs: Sequence[Figures]) -> str:
    """Name every limit that the runs had, so that a mixture does not pass unseen."""
    return ", ".join(f"{limit:g} s" for limit in sorted({run.time_limit for run in runs}))


def _time_to_reach(runs: Sequence[Figures], cost: float) -> str:
    times = [run.seconds_to_reach(cost) for run in runs]
    typical = median(math.inf if seconds is None else seconds for seconds in times)
    return f"{typical:.1f} s" if math.isfinite(typical) else "never"
