"""A study resolved against its network: every decision and limit by element, in SI."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hydro_opt.network.graph import Network
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.billing import Billing
from hydro_opt.problem.policies.schedule import Run, Schedule, Span, gaps_between
from hydro_opt.problem.switching_history import SwitchingHistory

# Acceptance allows a limit to be missed by this much, in the model's own units.
PRESSURE_TOLERANCE = 0.01
LEVEL_TOLERANCE = 0.001
VELOCITY_TOLERANCE = 0.001
# A junction cut off from every source is "served" through closed links, at a pressure in
# metres far below this one.
CUT_OFF_PRESSURE = -1000.0
# The share of a junction's demand that may go undelivered in a pressure-driven model.
DEMAND_TOLERANCE = 0.001
# The share by which a flow or a volume may miss its limit, as a flow-control valve holds its
# setting only so closely. A flow may always miss by FLOW_NOISE m3/s, which closed links can pass.
FLOW_TOLERANCE = 0.001
FLOW_NOISE = 1e-5
FINE_STEP = 60


@dataclass(frozen=True)
class Decision:
    """A link that the schedule switches.

    While open it has `setting` (None: fully open), or any setting within `setting_range` if it has
    one. It must be closed in the `unavailable` spans. Each of `bypasses` is a link that is open
    exactly while this one is closed. Without a `past`, the horizon repeats.
    """

    link: str
    setting: float | None = None
    setting_range: tuple[float, float] | None = None
    max_starts: int | None = None
    min_on: int = 0
    min_off: int = 0
    unavailable: tuple[Span, ...] = ()
    bypasses: tuple[str, ...] = ()
    past: SwitchingHistory | None = None


@dataclass(frozen=True)
class TankLimits:
    """The lowest level at any time, the lowest at the end, and whether the top may be reached."""

    lowest: float
    final: float | None
    may_fill: bool


@dataclass(frozen=True)
class Source:
    """A reservoir whose outflow is paid for and limited. Flows are in m3/s, `cost` is per m3.

    The flow is at most `capacity`, and one of `rates` if they are listed. At most `daily_limit` m3
    are drawn in each 24 hours. From one period to the next the mean flow changes by at most
    `max_change`, and from the last to the first by twice that. `valve` is the scheduled
    flow-control valve that all its water passes, if there is one.
    """

    reservoir: str
    cost: float = 0.0
    capacity: float | None = None
    daily_limit: float | None = None
    max_change: float | None = None
    rates: tuple[float, ...] = ()
    valve: str | None = None


@dataclass(frozen=True)
class Delivery:
    """A border where water is traded at `price` per m3. Its flow is sold, or if negative bought.

    `node` is a reservoir that stands for the other side, and the flow is what enters it; or a
    junction, and the flow is its demand. Bounds on the head are among the pressure limits:
    those of junction `border` stand for `min_head` and `max_head`.
    """

    node: str
    price: float = 0.0
    min_flow: float | None = None
    max_flow: float | None = None
    valve: str | None = None
    border: str | None = None
    min_head: float | None = None
    max_head: float | None = None


@dataclass(frozen=True)
class Tower:
    """A tank that is filled from above and drained from below, through scheduled valves.

    `inlet` and `outlet` are flow-control valves. `sill` is the pressure-sustaining valve before the
    inlet, which lets water pass only at a head of `inlet_head` or more. The limits on the flows
    are None unless the study states them; either way the valves' decisions have their ranges.
    """

    tank: str
    inlet: str
    sill: str
    inlet_head: float
    outlet: str | None = None
    max_inflow: float | None = None
    max_outflow: float | None = None


@dataclass(frozen=True)
class Problem:
    """All that a method and the replay need to know.

    `tanks` has an entry for every tank; the pressure limits only for junctions that have one.
    `stated` holds a (key, id) pair, such as `("tanks.reserve", "T1")`, for each limit that the
    user set. Those are never eased. Keys that have no element use an empty id.
    `periods` holds the seconds at which periods begin, from 0, if the study lists them. Links may
    then switch at those times only. `max_velocity` is by pipe or valve, in m/s. The limits must
    also hold with the model's demand multiplier at each of `other_demands`.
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
    periods: tuple[int, ...] = ()
    sources: tuple[Source, ...] = ()
    deliveries: tuple[Delivery, ...] = ()
    towers: tuple[Tower, ...] = ()
    max_velocity: Mapping[str, float] = field(default_factory=dict)
    other_demands: tuple[float, ...] = ()

    @property
    def change_periods(self) -> tuple[int, ...]:
        """The starts of the periods between which a source's change is limited: else hours."""
        return self.periods or tuple(range(0, self.duration, HOUR))

    @property
    def throttles(self) -> frozenset[str]:
        """The scheduled flow-control valves of the sources, deliveries and towers."""
        valves = [source.valve for source in self.sources]
        valves += [delivery.valve for delivery in self.deliveries]
        valves += [valve for tower in self.towers for valve in (tower.inlet, tower.outlet)]
        return frozenset(filter(None, valves))

    @property
    def begins_again(self) -> bool:
        """Whether scheduled links take their first states again at the end of the horizon.

        EPANET solves once more there, with the demands of a new day. Throttles left at their night
        flows would starve the network in that instant.
        """
        return bool(self.throttles)

    @property
    def scheduled_links(self) -> tuple[str, ...]:
        """The links that a schedule takes over from the model's controls, bypasses last."""
        bypasses = (link for decision in self.decisions for link in decision.bypasses)
        return (*(decision.link for decision in self.decisions), *bypasses)

    @property
    def without_band(self) -> "Problem":
        """The same problem at its own demand alone."""
        return replace(self, other_demands=())

    def past_of(self, link: str) -> SwitchingHistory | None:
        """Return what a link did before the horizon, if it is a decision and that is known."""
        return next((decision.past for decision in self.decisions if decision.link == link), None)

    def bounding_head(self, kind: str, junction: str | None) -> list[Delivery]:
        """Return the deliveries whose bounds on head set a junction's "pressure.min" or ".max"."""
        return [
            each
            for each in self.deliveries
            for key, head in (("pressure.min", each.min_head), ("pressure.max", each.max_head))
            if (key, each.border) == (kind, junction) and head is not None
        ]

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


def at_highest_demand(problem: Problem) -> Problem:
    """Return a problem as it looks from the top of its demand band, where most limits bind."""
    if not problem.other_demands:
        return problem
    network = problem.network
    highest, *others = sorted((network.options.demand_multiplier, *problem.other_demands))[::-1]
    network = replace(network, options=replace(network.options, demand_multiplier=highest))
    return replace(problem, network=network, other_demands=tuple(others))
