"""The styles and small helpers that the plots of an outcome share."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.errors import InputError
from hydro_opt.evaluation.acceptance import Verdict
from hydro_opt.network.operation import DAY
from hydro_opt.problem.policies.schedule import Span
from hydro_opt.problem.problem import Problem
from hydro_opt.report import wording
from hydro_opt.report.canvas.marks import Axis, Mark, Style, boxes, clock_axis
from hydro_opt.report.drawing import COLOURS

OURS = Style("line", COLOURS["ours"], 2.0)
TODAY = Style("line", COLOURS["today"], 1.2)
LIMIT = Style("line", COLOURS["limit"], 1.4, dashes=(6, 3))
WALL = Style("line", COLOURS["ink"], 1.0, dashes=(1, 2))
RING = Style("ring", COLOURS["ink"], 10)
BAND = Style("area", COLOURS["held"], opacity=0.6)
# For lines that stand for several things of one kind.
SERIES = tuple(
    Style("line", COLOURS[colour], 1.8, dashes)
    for dashes in ((), (6, 3), (2, 2))
    for colour in ("price", "ours", "good", "model", "today")
)
# A pump that draws no more than this many kW is not working.
IDLE_KW = 1e-3
_TINTS = 6
_TICKS_ACROSS = {1: 14, 2: 8, 3: 4}


def compared(outcome: Outcome) -> list[tuple[Verdict, Style, str]]:
    """Return today's run if there is one, and then the outcome's, each with its style and label."""
    before = wording.today(outcome)
    ours = (outcome.verdict, OURS, wording.subject(outcome))
    return [(before, TODAY, "today"), ours] if before else [ours]


def require(condition: object, outcome: Outcome, what: str, reason: str) -> None:
    """Refuse a plot that would have nothing in it."""
    if not condition:
        raise InputError(f"{outcome.model_name}: there is no plot of {what}, as {reason}.")


def time_axis(outcome: Outcome, what: str, columns: int = 1) -> Axis:
    """Return the clock for a plot in so many columns, unless there is no time to plot over."""
    require(outcome.problem.duration, outcome, what, "the model is one steady state")
    return clock_axis(outcome.problem, _TICKS_ACROSS[columns])


def columns_for(count: int, problem: Problem) -> int:
    """Return how many small panels stand in a row: fewer for few, or for many days."""
    return min(count, 2 if count == 4 or problem.duration > 2 * DAY else 3) or 1


def level(style: Style, value: float, problem: Problem, label: str = "") -> Mark:
    """Return a level line over the whole horizon."""
    return Mark(style, (0, problem.duration), (value, value), label)


def price_tints(
    tariffs: Iterable[tuple[Sequence[tuple[Span, float]], float, float]],
) -> Iterator[Mark]:
    """Tint strips, each given by its priced spans and its two y: the dearer, the deeper."""
    sides = defaultdict(list)
    for spans, *ends in tariffs:
        values = [price for _, price in spans]
        low, high = min(values, default=0.0), max(values, default=0.0)
        for span, price in spans if high > low else ():
            sides[round(_TINTS * (price - low) / (high - low))].append((*span, *ends))
    for depth in range(1, _TINTS + 1):
        style = Style("area", COLOURS["price"], opacity=0.3 * depth / _TINTS)
        yield boxes(style, sides[depth], "dearer hours" if depth == _TINTS else "")


def left_out(shown: Sequence[object], every: Sequence[object], noun: str) -> str:
    """Say so if a plot has no room for everything."""
    return f"The plot shows {len(shown)} of {len(every)} {noun}." if len(every) > len(shown) else ""
