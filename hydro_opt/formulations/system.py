"""A problem as the models see it: components, and their data over periods.

Heads are in metres, flows in m3/s and power in kW.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from hydro_opt.formulations.laws import Law, Span
from hydro_opt.network.operation import DAY, HOUR, Pattern, Times
from hydro_opt.problem.billing import Meter
from hydro_opt.problem.components import Decision, Delivery, Source, Tower
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.switching_history import starts_left

ByPeriod = tuple[float, ...]


@dataclass(frozen=True)
class SystemJunction:
    """A node with a demand, and limits on its head. A limit that it lacks is infinite."""

    id: str
    elevation: float
    demand: ByPeriod
    lowest: float
    highest: float


@dataclass(frozen=True)
class SystemReservoir:
    """A node of given head."""

    id: str
    head: ByPeriod


@dataclass(frozen=True)
class SystemTank:
    """Storage. `volume` is against the level, in m3 per `area`, so that it too is in metres.

    The level lies from `lowest` to `highest` at the end of every period. With no `initial` level
    it may start anywhere in that range. One that `spills` loses what reaches it while it is full.
    In the last periods it must spill a `surplus` in metres: the margin on a final level at the top.
    """

    id: str
    elevation: float
    area: float
    volume: Law
    initial: float | None
    lowest: float
    highest: float
    final: float | None
    spills: bool = False
    surplus: float = 0.0


@dataclass(frozen=True, kw_only=True)
class SystemArc:
    """A link, whose flow lies in `span` while it is on, and is zero while it is off.

    `status` says for each period whether it is on, or with None that the model decides. A bypass is
    on exactly while the pump in `bypass_of` is off.
    """

    id: str
    start: str
    end: str
    span: Span
    status: tuple[bool | None, ...]
    bypass_of: str | None = None


@dataclass(frozen=True, kw_only=True)
class PipeArc(SystemArc):
    """A pipe, a gate valve, or a valve of fixed loss. A check valve is off against its flow."""

    loss: Law
    area: float
    check_valve: bool = False


@dataclass(frozen=True, kw_only=True)
class PumpArc(SystemArc):
    """A pump. `gain`, `draw` and `nominal_span` hold at speed 1, and `price` is per kWh."""

    gain: Law
    draw: Law
    nominal_span: Span
    speeds: Span
    price: ByPeriod


@dataclass(frozen=True, kw_only=True)
class ValveArc(SystemArc):
    """A valve that holds its flow, or the head at one end, at a target within `targets`.

    If `throttle`, the schedule picks the target. Otherwise it is fixed, and the valve opens fully
    when it cannot be held. Water passes only at an upstream head of `sill` or more, and with
    `headroom` to spare for each period.
    """

    loss: Law
    area: float
    holds: Literal["flow", "upstream", "downstream"]
    targets: Span
    throttle: bool
    headroom: ByPeriod
    sill: float | None = None


@dataclass(frozen=True)
class System:
    """Components over periods, which `edges` part, in seconds from 0 to the end of the horizon."""

    edges: tuple[int, ...]
    junctions: tuple[SystemJunction, ...]
    reservoirs: tuple[SystemReservoir, ...]
    tanks: tuple[SystemTank, ...]
    pipes: tuple[PipeArc, ...]
    pumps: tuple[PumpArc, ...]
    valves: tuple[ValveArc, ...]
    decisions: tuple[Decision, ...] = ()
    sources: tuple[Source, ...] = ()
    deliveries: tuple[Delivery, ...] = ()
    meters: tuple[Meter, ...] = ()
    start_costs: Mapping[str, float] = field(default_factory=dict)
    towers: tuple[Tower, ...] = ()

    @property
    def periods(self) -> range:
        """The numbers of the periods."""
        return range(len(self.edges) - 1)

    @property
    def description(self) -> str:
        """Its model in a few words, without an article."""
        count = len(self.periods)
        return f"model of {count} steady period{'s' * (count > 1)}"

    def length(self, period: int) -> int:
        """Return a period's length in seconds."""
        return self.edges[period + 1] - self.edges[period]

    @property
    def nodes(self) -> tuple[SystemJunction | SystemReservoir | SystemTank, ...]:
        """Every node."""
        return (*self.junctions, *self.reservoirs, *self.tanks)

    @property
    def arcs(self) -> tuple[PipeArc | PumpArc | ValveArc, ...]:
        """Every arc."""
        return (*self.pipes, *self.pumps, *self.valves)

    @property
    def conduits(self) -> tuple[PipeArc | ValveArc, ...]:
        """Every arc but the pumps."""
        return (*self.pipes, *self.valves)

    @cached_property
    def incidence(self) -> Mapping[str, list[tuple[SystemArc, int]]]:
        """Each node's arcs, with 1 for those that end there and -1 for those that start there."""
        arcs: dict[str, list[tuple[SystemArc, int]]] = {node.id: [] for node in self.nodes}
        for arc in self.arcs:
            arcs[arc.start].append((arc, -1))
            arcs[arc.end].append((arc, 1))
        return arcs

    @cached_property
    def plain_junctions(self) -> frozenset[str]:
        """The junctions that only join two arcs, with no demand and no limit."""
        return frozenset(
            j.id
            for j in self.junctions
            if len(self.incidence[j.id]) == 2
            and not any(j.demand)
            and (j.lowest, j.highest) == (-math.inf, math.inf)
        )

    def alone(self, period: int) -> Self:
        """Return one period without what ties it to the others, and so a relaxation of it."""
        one = slice(period, period + 1)
        tanks = (
            replace(k, initial=k.initial if period == 0 else None, final=None) for k in self.tanks
        )
        return type(self)(
            edges=(0, self.length(period)),
            junctions=tuple(replace(j, demand=j.demand[one]) for j in self.junctions),
            reservoirs=tuple(replace(r, head=r.head[one]) for r in self.reservoirs),
            tanks=tuple(tanks),
            pipes=tuple(replace(p, status=p.status[one]) for p in self.pipes),
            pumps=tuple(replace(p, status=p.status[one], price=(0.0,)) for p in self.pumps),
            valves=tuple(
                replace(v, status=v.status[one], headroom=v.headroom[one]) for v in self.valves
            ),
            sources=tuple(replace(s, daily_limit=None, max_change=None) for s in self.sources),
            deliveries=self.deliveries,
            meters=self.meters,
        )


# Prices that change more often than this in a day are averaged, and part no periods.
_MOST_PRICE_CHANGES = 8


def period_edges(problem: Problem, length: int | None = None) -> tuple[int, ...]:
    """Return the study's own periods, or else periods of about `length`: by default an hour.

    They lie on the switching grid, and are also parted where a tariff of few rates changes, and
    where a pump's availability does. A re-plan keeps the periods of the day that is under way.
    """
    duration, grid = problem.duration, problem.switch_every
    if problem.periods:
        return (*problem.periods, duration)
    step = grid * max(1, round((length or HOUR) / grid))
    edges = {0, *range(grid * round(-into_day(problem) % step / grid), duration, step)}
    changes = {
        start
        for prices in problem.billing.prices.values()
        for start, (before, after) in zip(prices.starts[1:], pairwise(prices.values), strict=True)
        if before != after
    }
    if len(changes) <= _MOST_PRICE_CHANGES * max(1, duration / DAY):
        edges |= {grid * round(start / grid) for start in changes}
    for decision in problem.decisions:
        for start, end in decision.unavailable:
            edges |= {start - start % grid, end + -end % grid}
    return (*sorted(edge for edge in edges if edge < duration), duration)


def into_day(problem: Problem) -> int:
    """Return how long before the horizon the day began in which starts are being counted."""
    return max((each.past.into_day for each in problem.decisions if each.past), default=0)


def held_until(decision: Decision) -> int:
    """Return until when a link must stay as it was, to complete a stretch or for lack of starts."""
    if (past := decision.past) is None:
        return 0
    owed = max(0, (decision.min_on if past.on else decision.min_off) - past.seconds)
    spent = decision.max_starts is not None and not starts_left(decision.max_starts, 0, past)
    return max(owed, DAY - past.into_day) if spent and not past.on else owed


def step_means(starts: ArrayLike, values: ArrayLike, edges: Sequence[int]) -> ByPeriod:
    """Return the mean over each period of values that each hold from their start to the next."""
    times = np.append(np.minimum(starts, edges[-1]), edges[-1])
    integral = np.append(0.0, np.cumsum(np.diff(times) * np.asarray(values, float)))
    means = np.diff(np.interp(edges, times, integral)) / np.diff(edges)
    return tuple(means.round(12).tolist())


def pattern_means(pattern: Pattern | None, times: Times, edges: Sequence[int]) -> ByPeriod:
    """Return a pattern's mean multiplier in each period. Without a pattern that is 1."""
    if pattern is None:
        return (1.0,) * (len(edges) - 1)
    return tuple(round(pattern.mean(*span, times), 12) for span in pairwise(edges))
