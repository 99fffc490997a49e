"""The components of a system. Heads are in metres, flows in m3/s and power in kW."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

from hydro_opt.formulations.system.laws import Law, Span
from hydro_opt.problem.billing import Meter
from hydro_opt.problem.problem import Decision, Delivery, Source, Tower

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
class Arc:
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
class PipeArc(Arc):
    """A pipe, a gate valve, or a valve of fixed loss. A check valve is off against its flow."""

    loss: Law
    area: float
    check_valve: bool = False


@dataclass(frozen=True, kw_only=True)
class PumpArc(Arc):
    """A pump. `gain`, `draw` and `nominal_span` hold at speed 1, and `price` is per kWh."""

    gain: Law
    draw: Law
    nominal_span: Span
    speeds: Span
    price: ByPeriod


@dataclass(frozen=True, kw_only=True)
class ValveArc(Arc):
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
    def incidence(self) -> Mapping[str, list[tuple[Arc, int]]]:
        """Each node's arcs, with 1 for those that end there and -1 for those that start there."""
        arcs: dict[str, list[tuple[Arc, int]]] = {node.id: [] for node in self.nodes}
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
