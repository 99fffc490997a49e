"""A study resolved against its network: every decision and limit by element, in SI."""

from collections.abc import Mapping
from dataclasses import dataclass

from hydro_opt.network.graph import Network
from hydro_opt.study.billing import Billing
from hydro_opt.study.schedule import Run, Schedule, Span, gaps_between

# Acceptance allows a limit to be missed by this much, in the model's own units.
PRESSURE_TOLERANCE = 0.01
LEVEL_TOLERANCE = 0.001
# A junction cut off from every source is "served" through closed links, at a pressure in
# metres far below this one.
CUT_OFF_PRESSURE = -1000.0
# The share of a junction's demand that may go undelivered in a pressure-driven model.
DEMAND_TOLERANCE = 0.001
FINE_STEP = 60


@dataclass(frozen=True)
class Decision:
    """A link that the schedule switches.

    While open it has `setting` (None: fully open), or any setting within `setting_range` if it has
    one. It must be closed in the `unavailable` spans. Each of `bypasses` is a link that is open
    exactly while this one is closed.
    """

    link: str
    setting: float | None = None
    setting_range: tuple[float, float] | None = None
    max_starts: int | None = None
    min_on: int = 0
    min_off: int = 0
    unavailable: tuple[Span, ...] = ()
    bypasses: tuple[str, ...] = ()


@dataclass(frozen=True)
class TankLimits:
    """The lowest level at any time, the lowest at the end, and whether the top may be reached."""

    lowest: float
    final: float | None
    may_fill: bool


@dataclass(frozen=True)
class Problem:
    """All that a method and the replay need to know.

    `tanks` has an entry for every tank; the pressure limits only for junctions that have one.
    `stated` holds a (key, id) pair, such as `("tanks.reserve", "T1")`, for each limit that the
    user set. Those are never eased. Keys that have no element use an empty id.
    """

    network: Network
    duration: int
    switch_every: int
    decisions: tuple[Decision, ...]
    tanks: Mapping[str, TankLimits]
    min_pressure: Mapping[str, float]
    max_pressure: Mapping[str, float]
    billing: Billing
    require_fine_step: bool = False
    stated: frozenset[tuple[str, str]] = frozenset()

    @property
    def scheduled_links(self) -> tuple[str, ...]:
        """The links that a schedule takes over from the model's controls, bypasses last."""
        bypasses = (link for decision in self.decisions for link in decision.bypasses)
        return (*(decision.link for decision in self.decisions), *bypasses)

    def with_bypasses(self, schedule: Schedule) -> Schedule:
        """Add the runs of each bypass that the schedule leaves out, if its pump is in it."""
        links, runs = list(schedule.links), list(schedule.runs)
        for decision in self.decisions:
            for bypass in decision.bypasses:
                if decision.link in links and bypass not in links:
                    rests = gaps_between(schedule.spans_of(decision.link), self.duration)
                    links.append(bypass)
                    runs += [Run(bypass, start, end) for start, end in rests]
        return Schedule(tuple(links), tuple(runs))
