"""The plot of cost against the number of starts."""

import io
from collections.abc import Mapping
from pathlib import PurePath

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.report import wording
from hydro_opt.report.drawing import COLOURS, page_style
from hydro_opt.scheduling.front import total_starts

_MOST_LABELS = 12


def front_plot(points: Mapping[int, Outcome]) -> bytes:
    """Draw a front as a PNG. Today's cost is named and not drawn, as it would flatten the rest."""
    costs = [outcome.verdict.bill.cost for outcome in points.values()]
    outcome, image = points[max(points)], io.BytesIO()
    note = "Each point is accepted by EPANET."
    if today := wording.today(outcome):
        starts = wording.counted(total_starts(today, outcome.problem), "start")
        note += f" Today: {wording.money(today.bill.cost, outcome)}, with {starts}."
    with page_style():
        figure = Figure(figsize=(7.0, 4.2))
        axes = figure.add_axes((0.12, 0.13, 0.84, 0.71))
        axes.step(list(points), costs, "o-", where="post", color=COLOURS["ours"])
        for point in zip(points, costs, strict=True) if len(points) <= _MOST_LABELS else ():
            axes.annotate(f"{point[1]:.2f}", point, xytext=(4, 5), textcoords="offset points")
        axes.set_xlim(min(points) - 0.5, max(points) + max(1.0, 0.12 * (max(points) - min(points))))
        axes.margins(y=0.12)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel(f"Starts in {wording.horizon(outcome)}")
        axes.set_ylabel("Energy, kWh" if outcome.problem.billing.source == "none" else "Cost")
        axes.grid(True)
        name = wording.printable(PurePath(outcome.model_name).name)
        figure.text(0.12, 0.93, f"Cost against starts: {name}", size=12, weight="bold")
        figure.text(0.12, 0.88, note, color=COLOURS["today"])
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return image.getvalue()
