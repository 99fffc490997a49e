"""Tightening the limits of a system by what EPANET found missed."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

from hydro_opt.evaluation.verdict import BROKEN, CHATTER, DRY_TANK, SHORTFALL, Violation
from hydro_opt.formulations.system.components import PipeArc, System, SystemTank, ValveArc
from hydro_opt.problem.problem import Delivery, Source

Key = tuple[str, str | None]

# A margin grows by this much more than the miss, and by at least this share of itself.
_OVERSHOOT, _GROWTH = 1.1, 0.3
# The first margins in metres, where the miss does not say how much is needed.
_LEVEL, _PRESSURE, _HEADROOM = 0.02, 0.5, 0.25
_FROM_FILLING = ("pressure.max", "velocity.max", "tanks.may_fill")
_SAME_LIMIT = {"pumps.max_power": "stations.max_power"}


@dataclass(frozen=True)
class Margins:
    """By how much each limit is tightened, in SI, and the head that throttles keep to spare.

    A margin without an element holds at every element.
    """

    limits: dict[Key, float] = field(default_factory=dict)
    headroom: dict[tuple[str, int], float] = field(default_factory=dict)

    def widened(
        self, missed: Iterable[Violation], short_throttles: Iterable[tuple[str, int]] = ()
    ) -> Self:
        """Return the margins that would have covered some misses, and some short throttles."""
        limits, headroom = dict(self.limits), dict(self.headroom)
        for miss in missed:
            key, amount = _remedy(miss)
            known = self.limits.get(key, 0.0)
            limits[key] = max(limits.get(key, 0.0), known + max(amount, _GROWTH * known))
        headroom |= {
            place: 2 * self.headroom.get(place, _HEADROOM / 2) for place in short_throttles
        }
        return type(self)(limits, headroom)

    def halfway_to(self, other: Self) -> Self:
        """Return the margins midway between these and wider ones."""
        return type(self)(
            {key: (self.limits.get(key, 0.0) + end) / 2 for key, end in other.limits.items()},
            {key: (self.headroom.get(key, 0.0) + end) / 2 for key, end in other.headroom.items()},
        )

    def applied(self, system: System) -> System:
        """Return a system with its limits tightened."""
        junctions = (
            replace(
                junction,
                lowest=junction.lowest + self._of("pressure.min", junction.id),
                highest=junction.highest - self._of("pressure.max", junction.id),
            )
            for junction in system.junctions
        )
        meters = (
            replace(meter, max_power=self._less(meter.max_power, "stations.max_power", meter.name))
            for meter in system.meters
        )
        return replace(
            system,
            junctions=tuple(junctions),
            tanks=tuple(map(self._tank, system.tanks)),
            pipes=tuple(map(self._pipe, system.pipes)),
            valves=tuple(map(self._valve, system.valves)),
            sources=tuple(map(self._source, system.sources)),
            deliveries=tuple(map(self._delivery, system.deliveries)),
            meters=tuple(meters),
        )

    def _of(self, kind: str, element: str) -> float:
        return self.limits.get((kind, element), 0.0) + self.limits.get((kind, None), 0.0)

    def _less(self, limit: float | None, kind: str, element: str) -> float | None:
        return None if limit is None else max(0.0, limit - self._of(kind, element))

    def _tank(self, tank: SystemTank) -> SystemTank:
        final, surplus = tank.final, 0.0
        if final is not None:
            wanted = final + self._of("tanks.final", tank.id)
            final = min(wanted, max(final, tank.highest))
            surplus = (wanted - final) * tank.spills
        highest = max(tank.highest - self._of("tanks.may_fill", tank.id), final or tank.lowest)
        highest = min(highest, tank.highest)
        lowest = min(tank.lowest + self._of("tanks.reserve", tank.id), highest)
        # EPANET's shutting of an inlet can raise pressures, which a spill does not show.
        spills = tank.spills and not any(kind in _FROM_FILLING for kind, _ in self.limits)
        tank = replace(tank, lowest=lowest, highest=highest, final=final)
        return replace(tank, spills=spills, surplus=surplus * spills)

    def _pipe(self, pipe: PipeArc) -> PipeArc:
        return replace(pipe, span=self._slower(pipe))

    def _valve(self, valve: ValveArc) -> ValveArc:
        headroom = (self.headroom.get((valve.id, t), 0.0) for t in range(len(valve.headroom)))
        return replace(valve, span=self._slower(valve), headroom=tuple(headroom))

    def _slower(self, arc: PipeArc | ValveArc) -> tuple[float, float]:
        most = max(
            0.0, max(arc.span[1], -arc.span[0]) - self._of("velocity.max", arc.id) * arc.area
        )
        return min(max(arc.span[0], -most), most), min(arc.span[1], most)

    def _source(self, source: Source) -> Source:
        name = source.reservoir
        return replace(
            source,
            capacity=self._less(source.capacity, "sources.capacity", name),
            daily_limit=self._less(source.daily_limit, "sources.daily_limit", name),
            max_change=self._less(source.max_change, "sources.max_change", name),
        )

    def _delivery(self, delivery: Delivery) -> Delivery:
        low, high = delivery.min_flow, delivery.max_flow
        margin = self._of("deliveries.flow", delivery.node)
        if low is not None and high is not None:
            margin = min(margin, (high - low) / 2)
        # A flow of zero is a closed valve, which EPANET keeps exactly.
        return replace(delivery, min_flow=low and low + margin, max_flow=high and high - margin)


def _remedy(miss: Violation) -> tuple[Key, float]:
    """Return the limit to tighten for a miss, and by how much."""
    if miss.kind == CHATTER:
        return ("tanks.may_fill", None), _LEVEL
    if miss.kind in BROKEN:
        return ("tanks.reserve", miss.element if miss.kind == DRY_TANK else None), _LEVEL
    if miss.kind == SHORTFALL:
        return ("pressure.min", miss.element), _PRESSURE
    amount = _OVERSHOOT * miss.amount or _LEVEL
    return (_SAME_LIMIT.get(miss.kind, miss.kind), miss.element), amount
