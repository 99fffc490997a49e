"""Cost against time, one panel for each case."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from validation.cases import Case
from validation.figures import Figures, load

_OURS, _BASELINE, _TARGET, _TODAY = "#1668b0", "#d98a00", "#23824a", "#7b8490"
_LEGEND = (
    ("hydro-opt", _OURS, "-"),
    ("genetic algorithm", _BASELINE, "-"),
    ("target", _TARGET, "--"),
    ("today", _TODAY, ":"),
)


def draw(cases: Sequence[Case], folder: Path, path: Path) -> None:
    """Draw every kept run's best cost so far, on a logarithmic time axis."""
    columns = min(len(cases), 2 if len(cases) == 4 else 3 if len(cases) < 10 else 4)
    rows = -(-len(cases) // columns)
    figure = Figure(figsize=(max(3.5 * columns, 6.5), 2.7 * rows + 0.4), layout="constrained")
    for number, case in enumerate(cases, start=1):
        runs = [*load(folder, case.name, "baseline"), *load(folder, case.name, "ours")]
        _draw_case(figure.add_subplot(rows, columns, number), case, runs)
    handles = [
        Line2D([], [], color=colour, ls=style, label=name) for name, colour, style in _LEGEND
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def _draw_case(axes: Axes, case: Case, runs: Sequence[Figures]) -> None:
    for run in runs:
        if run.history:
            times, costs = zip(*run.history, (run.seconds, run.history[-1][1]), strict=True)
            colour = _OURS if run.solver == "ours" else _BASELINE
            axes.step(times, costs, where="post", color=colour, linewidth=1.3, alpha=0.8)
    today = next((run.today for run in runs if run.today is not None), None)
    for level, colour, style in ((case.target, _TARGET, "--"), (today, _TODAY, ":")):
        if level is not None:
            axes.axhline(level, color=colour, linestyle=style, linewidth=1.1)

    # The first schedules can be very dear: keep the axis on the range where runs end.
    ends = [cost for cost in (case.target, today, *(run.cost for run in runs)) if cost is not None]
    if ends:
        spread = max(max(ends) - min(ends), 0.05 * abs(max(ends)), 1e-6)
        axes.set_ylim(min(ends) - 0.1 * spread, max(ends) + 0.6 * spread)
    axes.set_xscale("log")
    axes.set_xlim(0.8, 1.1 * max((run.seconds for run in runs), default=case.time_limit) + 1)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_title(case.name, fontsize=10)
    axes.set_xlabel("Seconds")
    axes.set_ylabel("Cost")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e3e7ec")
