"""Replacing a model's flows and heads by the true ones, and checking the limits on those."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hydro_opt.formulations.system import System
from hydro_opt.hydraulics.gradient import GradientSolver
from hydro_opt.hydraulics.periods import PeriodSimulation, simulate
from hydro_opt.network.arrays import Floats
from hydro_opt.network.laws import pump_power
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.constraints.hydraulics import UNBALANCED
from hydro_opt.problem.constraints.power import STATION_POWER
from hydro_opt.problem.constraints.pressure import MAX_PRESSURE, MIN_PRESSURE
from hydro_opt.problem.constraints.supply import CAPACITY, DELIVERY_FLOW
from hydro_opt.problem.constraints.tanks import FINAL_LEVEL, MAY_FILL, RESERVE
from hydro_opt.problem.constraints.velocity import MAX_VELOCITY
from hydro_opt.problem.measures import FLOW_NOISE
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.problem.problem import Constraint, Problem

# A repaired solution passes if it misses no limit by more than this share of the limit's scale:
# a tank's range, a flow, or ten metres of pressure.
_TOLERANCE, _PRESSURE_SCALE = 0.01, 10.0

# A kind of limit, its element, by how much each period passes it, and its scale.
LimitCheck = tuple[Constraint, str, Floats, float]


@dataclass(frozen=True)
class RepairViolation:
    """A limit that a repaired solution misses. `kind` is as in a replay's violations."""

    kind: str
    element: str | None
    time: int
    amount: float


class Repairer:
    """Solves each period with the gradient method, under the schedule that a model chose."""

    def __init__(self, problem: Problem, system: System) -> None:
        self.problem, self.system = problem, system
        # The models meet every demand in full, and so does their repair.
        options = replace(problem.network.options, pressure_driven=False)
        self._solver = GradientSolver(replace(problem.network, options=options))

    def repair(self, schedule: Schedule) -> PeriodSimulation:
        """Return one steady state for each period, with the tanks at their mean levels."""
        return self._simulate(schedule, mean_levels=True)

    def misses(self, schedule: Schedule, repaired: PeriodSimulation) -> list[RepairViolation]:
        """Return the limits that a repaired solution misses by more than the tolerance."""
        if not repaired.converged or any(s.cut_off.max() > FLOW_NOISE for s in repaired.states):
            return [RepairViolation(UNBALANCED.kind, None, 0, 0.0)]
        flows = np.array([state.flows for state in repaired.states])
        heads = np.array([state.heads for state in repaired.states])
        checks = (
            *self._levels(repaired.levels),
            *self._pressures(heads),
            *self._flows(flows),
            *self._powers(schedule, repaired),
        )
        return [
            RepairViolation(
                limit.kind, element, self.system.edges[int(by.argmax())], float(by.max())
            )
            for limit, element, by, scale in checks
            if by.max() > _TOLERANCE * scale + FLOW_NOISE
        ]

    def energy_cost(self, schedule: Schedule, repaired: PeriodSimulation) -> float:
        """Return what the pumps' true power costs."""
        kilowatts, hours = self._kilowatts(schedule, repaired), np.diff(self.system.edges) / HOUR
        return sum(float(kilowatts[pump.id] @ (hours * pump.price)) for pump in self.system.pumps)

    def short_throttles(self, schedule: Schedule) -> set[tuple[str, int]]:
        """Return the flow throttles and periods that fall short as the levels move within them."""
        run, index = self._simulate(schedule, mean_levels=False), self.problem.network.link_index
        throttles = {v.id for v in self.system.valves if v.throttle and v.holds == "flow"}
        periods = np.searchsorted(self.system.edges, run.times, side="right") - 1
        return {
            (each.link, int(period))
            for each in schedule.runs
            if each.link in throttles and each.setting
            for time, period, state in zip(run.times, periods, run.states, strict=False)
            if each.start <= time < each.end
            and state.is_open[index[each.link]]
            and FLOW_NOISE < state.flows[index[each.link]] < (1 - _TOLERANCE / 10) * each.setting
        }

    def _simulate(self, schedule: Schedule, mean_levels: bool) -> PeriodSimulation:
        network, whole = self.problem.network, self.problem.with_bypasses(schedule)
        edges, spilling = self.system.edges, [tank.id for tank in self.system.tanks if tank.spills]
        return simulate(
            network, whole, edges, mean_levels=mean_levels, solver=self._solver, spilling=spilling
        )

    def _levels(self, levels: Floats) -> Iterator[LimitCheck]:
        last = np.arange(len(levels) - 1) == len(levels) - 2
        for tank, column in zip(self.system.tanks, levels[1:].T, strict=True):
            depth = tank.highest - tank.lowest
            yield RESERVE, tank.id, tank.lowest - column, depth
            yield MAY_FILL, tank.id, column - tank.highest, depth
            if tank.final is not None:
                yield FINAL_LEVEL, tank.id, last * (tank.final - column), depth

    def _pressures(self, heads: Floats) -> Iterator[LimitCheck]:
        for junction, column in zip(self.system.junctions, heads.T, strict=False):
            yield MIN_PRESSURE, junction.id, junction.lowest - column, _PRESSURE_SCALE
            yield MAX_PRESSURE, junction.id, column - junction.highest, _PRESSURE_SCALE

    def _flows(self, flows: Floats) -> Iterator[LimitCheck]:
        problem, index = self.problem, self.problem.network.link_index

        def inflow(node: str) -> Floats:
            arcs = self.system.incidence[node]
            return sum((sign * flows[:, index[a.id]] for a, sign in arcs), np.zeros(len(flows)))

        for arc in self.system.conduits:
            if most := problem.max_velocity.get(arc.id):
                fastest = np.abs(flows[:, index[arc.id]]) / arc.area
                yield MAX_VELOCITY, arc.id, fastest - most, most
        for source in problem.sources:
            if (most := source.capacity or 0.0) > 0:
                drawn = -inflow(source.reservoir)
                yield CAPACITY, source.reservoir, drawn - most, most
        for delivery in problem.deliveries:
            sold = inflow(delivery.node)
            for sign, limit in ((-1, delivery.min_flow), (1, delivery.max_flow)):
                if limit is not None:
                    yield (
                        DELIVERY_FLOW,
                        delivery.node,
                        sign * (sold - limit),
                        abs(limit),
                    )

    def _powers(self, schedule: Schedule, repaired: PeriodSimulation) -> Iterator[LimitCheck]:
        kilowatts = self._kilowatts(schedule, repaired)
        for meter in self.system.meters:
            if meter.max_power is not None:
                drawn = sum((kilowatts[pump] for pump in meter.pumps), np.zeros(1))
                yield STATION_POWER, meter.name, drawn - meter.max_power, meter.max_power

    def _kilowatts(self, schedule: Schedule, repaired: PeriodSimulation) -> dict[str, Floats]:
        network, starts, powers = self.problem.network, np.array(self.system.edges[:-1]), {}
        for pump in network.pumps:
            inlet, outlet = (network.node_index[node] for node in (pump.start, pump.end))
            column, speeds = network.link_index[pump.id], np.full(len(starts), pump.speed)
            for run in schedule.runs_of(pump.id):
                speeds[(run.start <= starts) & (starts < run.end)] = run.setting or 1.0
            gravity = network.options.specific_gravity
            watts = [
                pump_power(pump, s.flows[column], s.heads[outlet] - s.heads[inlet], speed, gravity)
                * s.is_open[column]
                for s, speed in zip(repaired.states, speeds, strict=True)
            ]
            powers[pump.id] = np.array(watts) / 1000
        return powers
