"""The time-expanded graph as plain data, in cubic metres and seconds.

A *station* is a group of links that is switched between *modes*. A mode has a state for each of
the links: 0 is closed, and any other number one of its settings. A vector of *totals* has the water
that each tank gains, then the water drawn from each rationed source, and last the cost. A vector
of *readings* has the excess over each limit that holds at every instant, such as the lowest
pressure in a zone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from hydro_opt.network.arrays import Floats
from hydro_opt.problem.components import Decision

Mode = tuple[int, ...]
# The mode in which each station begins each period, by period and station.
Modes = Sequence[Sequence[Mode]]
# The modes that a station runs in one period, each with its seconds.
ModeDurations = list[tuple[Mode, float]]


@dataclass(frozen=True)
class FlowArc:
    """Running a station in a mode, for at most `capacity` seconds of a period.

    `rates` are what each second of that adds to the period's totals, and `readings` what it adds
    to the readings while it lasts.
    """

    mode: Mode
    capacity: int
    rates: Floats
    readings: Floats


@dataclass(frozen=True)
class Period:
    """One copy of the network. A station may change its mode within it if it is `divisible`.

    `arcs` is by station, and the first of each is the mode that was sampled around. `totals` and
    `readings` hold in those modes, with the tanks starting at `volumes`. The slopes have a column
    for each tank: the change for a cubic metre more in it. So has `overflows`: the change in the
    totals for a cubic metre that the tank turns away. The tanks should end the period between
    `floors` and `ceilings`. Links in `no_start` may not start in it, nor those in `no_stop` stop.
    """

    start: int
    end: int
    divisible: bool
    arcs: Sequence[Sequence[FlowArc]]
    volumes: Floats
    totals: Floats
    slopes: Floats
    readings: Floats
    reading_slopes: Floats
    overflows: Floats
    floors: Floats
    ceilings: Floats
    no_start: frozenset[int] = frozenset()
    no_stop: frozenset[int] = frozenset()

    @property
    def seconds(self) -> int:
        """The period's length."""
        return self.end - self.start


@dataclass(frozen=True)
class GraphTerms:
    """What holds in all periods. `stations` has the places of each one's links in `decisions`.

    Links switch at multiples of `grid` seconds. A reading with a price in `peak_prices` is charged
    that on its highest value; the others are limits. Each cubic metre by which a limit is missed
    costs `water_penalty`, and each unit of a reading `reading_penalty`.
    """

    decisions: Sequence[Decision]
    stations: Sequence[tuple[int, ...]]
    grid: int
    start_costs: Sequence[float]
    bottoms: Floats
    may_fill: Sequence[bool]
    daily_limits: Floats
    peak_prices: Floats
    water_penalty: float
    reading_penalty: float

    @property
    def repeats(self) -> bool:
        """Whether the horizon repeats. If not, no arc may cut short a run or rest under way."""
        return not any(decision.past for decision in self.decisions)


@dataclass(frozen=True)
class FlowGraph:
    """The periods in order, which storage arcs join. The first has the tanks' initial volumes."""

    terms: GraphTerms
    periods: Sequence[Period]
