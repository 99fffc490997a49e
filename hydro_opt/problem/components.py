"""What a study says of single links, tanks, sources, deliveries and towers, in SI."""

from dataclasses import dataclass

from hydro_opt.problem.policies.schedule import Span
from hydro_opt.problem.switching_history import SwitchingHistory


@dataclass(frozen=True)
class Decision:
    """A link that the schedule switches.

    While open it has `setting` (None: fully open), or any setting within `setting_range` if it has
    one. It must be closed in the `unavailable` spans. Each of `bypasses` is a link that is open
    exactly while this one is closed. Without a `past`, the horizon repeats. Under set-points,
    the level of `tank` switches it.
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
    tank: str | None = None


@dataclass(frozen=True)
class TankLimits:
    """The lowest level at any time, the lowest at the end, and whether the top may be reached.

    If it may not, a search keeps `freeboard` metres more below it than acceptance asks for.
    """

    lowest: float
    final: float | None
    may_fill: bool
    freeboard: float = 0.0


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
