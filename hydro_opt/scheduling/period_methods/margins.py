"""Tightening the limits of a system by what EPANET found missed."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

from hydro_opt.formulations.system import PipeArc, PumpArc, System, SystemTank, ValveArc
from hydro_opt.problem.components import Delivery, Source
from hydro_opt.problem.constraints import CONSTRAINTS
from hydro_opt.problem.constraints.demand import SHORTFALL
from hydro_opt.problem.constraints.hydraulics import CHATTER
from hydro_opt.problem.constraints.power import PUMP_POWER, STATION_POWER
from hydro_opt.problem.constraints.pressure import MAX_PRESSURE, MIN_PRESSURE
from hydro_opt.problem.constraints.supply import CAPACITY, DAILY_LIMIT, DELIVERY_FLOW, MAX_CHANGE
from hydro_opt.problem.constraints.tanks import DRY_TANK, FINAL_LEVEL, MAY_FILL, RESERVE
from hydro_opt.problem.constraints.velocity import MAX_VELOCITY, TOWER_INFLOW, TOWER_OUTFLOW
from hydro_opt.problem.problem import Constraint
from hydro_opt.problem.violations import Violation

# A kind of limit, and its element.
Key = tuple[str, str | None]
# The kind of a margin on an arc's flow, in m3/s. It serves where an arc stands for several links.
ARC_FLOW = "arc flow"

# A margin grows by this much more than the miss, and by at least this share of itself.
_OVERSHOOT, _GROWTH = 1.1, 0.3
# The first margins in metres, where the miss does not say how much is needed.
_LEVEL, _PRESSURE, _HEADROOM = 0.02, 0.5, 0.25
_FROM_FILLING = (MAX_PRESSURE.kind, MAX_VELOCITY.kind, MAY_FILL.kind)
_FAULTS = frozenset(constraint.kind for constraint in CONSTRAINTS if constraint.is_fault)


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
        """Return the margins that would have covered some misses, and throttles that fell short."""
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
                lowest=junction.lowest + self._of(MIN_PRESSURE, junction.id),
                highest=junction.highest - self._of(MAX_PRESSURE, junction.id),
            )
            for junction in system.junctions
        )
        meters = (
            replace(meter, max_power=self._less(meter.max_power, STATION_POWER, meter.name))
            for meter in system.meters
        )
        at_towers = {
            valve: self._of(limit, tower.tank)
            for tower in system.towers
            for limit, valve in ((TOWER_INFLOW, tower.inlet), (TOWER_OUTFLOW, tower.outlet))
        }
        return replace(
            system,
            junctions=tuple(junctions),
            tanks=tuple(map(self._tank, system.tanks)),
            pipes=tuple(map(self._pipe, system.pipes)),
            pumps=tuple(map(self._pump, system.pumps)),
            valves=tuple(self._valve(each, at_towers.get(each.id, 0.0)) for each in system.valves),
            sources=tuple(map(self._source, system.sources)),
            deliveries=tuple(map(self._delivery, system.deliveries)),
            meters=tuple(meters),
        )

    def _of(self, limit: Constraint, element: str) -> float:
        kind = limit.kind
        return self.limits.get((kind, element), 0.0) + self.limits.get((kind, None), 0.0)

    def _less(self, most: float | None, limit: Constraint, element: str) -> float | None:
        return None if most is None else max(0.0, most - self._of(limit, element))

    def _tank(self, tank: SystemTank) -> SystemTank:
        final, surplus = tank.final, 0.0
        if final is not None:
            wanted = final + self._of(FINAL_LEVEL, tank.id)
            final = min(wanted, max(final, tank.highest))
            surplus = (wanted - final) * tank.spills
        highest = max(tank.highest - self._of(MAY_FILL, tank.id), final or tank.lowest)
        highest = min(highest, tank.highest)
        lowest = min(tank.lowest + self._of(RESERVE, tank.id), highest)
        # EPANET's shutting of an inlet can raise pressures, which a spill does not show.
        spills = tank.spills and not any(kind in _FROM_FILLING for kind, _ in self.limits)
        tank = replace(tank, lowest=lowest, highest=highest, final=final)
        return replace(tank, spills=spills, surplus=surplus * spills)

    def _pipe(self, pipe: PipeArc) -> PipeArc:
        return replace(pipe, span=self._narrower(pipe, self._of(MAX_VELOCITY, pipe.id) * pipe.area))

    def _pump(self, pump: PumpArc) -> PumpArc:
        return replace(pump, span=self._narrower(pump, 0.0))

    def _valve(self, valve: ValveArc, at_tower: float) -> ValveArc:
        span = self._narrower(valve, at_tower + self._of(MAX_VELOCITY, valve.id) * valve.area)
        headroom = (self.headroom.get((valve.id, t), 0.0) for t in range(len(valve.headroom)))
        return replace(valve, span=span, headroom=tuple(headroom))

    def _narrower(self, arc: PipeArc | PumpArc | ValveArc, margin: float) -> tuple[float, float]:
        """Return an arc's span with its largest flow, either way, less its margins."""
        margin += self.limits.get((ARC_FLOW, arc.id), 0.0)
        most = max(0.0, max(arc.span[1], -arc.span[0]) - margin)
        return min(max(arc.span[0], -most), most), min(arc.span[1], most)

    def _source(self, source: Source) -> Source:
        name = source.reservoir
        return replace(
            source,
            capacity=self._less(source.capacity, CAPACITY, name),
            daily_limit=self._less(source.daily_limit, DAILY_LIMIT, name),
            max_change=self._less(source.max_change, MAX_CHANGE, name),
        )

    def _delivery(self, delivery: Delivery) -> Delivery:
        low, high = delivery.min_flow, delivery.max_flow
        margin = self._of(DELIVERY_FLOW, delivery.node)
        if low is not None and high is not None:
            margin = min(margin, (high - low) / 2)
        # A flow of zero is a closed valve, which EPANET keeps exactly.
        return replace(delivery, min_flow=low and low + margin, max_flow=high and high - margin)


def _remedy(miss: Violation) -> tuple[Key, float]:
    """Return the limit to tighten for a miss, and by how much."""
    if miss.kind == CHATTER.kind:
        return (MAY_FILL.kind, None), _LEVEL
    if miss.kind in _FAULTS:
        return (RESERVE.kind, miss.element if miss.kind == DRY_TANK.kind else None), _LEVEL
    if miss.kind == SHORTFALL.kind:
        return (MIN_PRESSURE.kind, miss.element), _PRESSURE
    # A system has one list of meters, for pumps and stations alike.
    kind = STATION_POWER.kind if miss.kind == PUMP_POWER.kind else miss.kind
    return (kind, miss.element), _OVERSHOOT * miss.amount or _LEVEL
