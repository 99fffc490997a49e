"""The limits that hold at every instant, read from EPANET's solves as excesses over them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from hydro_opt.epanet.rig_steps import Steps
from hydro_opt.evaluation.water_checks import flow_tolerance
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Pump, cross_section
from hydro_opt.problem.problem import (
    CUT_OFF_PRESSURE,
    FLOW_NOISE,
    FLOW_TOLERANCE,
    PRESSURE_TOLERANCE,
    Problem,
)

# Readings are kept within this many units: a cut-off junction's says nothing more.
_SCALE = 50.0
# A unit of a reading is a metre of pressure, or this share of a limit on anything else.
_UNIT_SHARE = 0.05


@dataclass(frozen=True)
class Gauge:
    """The worst excess of some elements over a limit, in units of `size`.

    `kinds` begin the names of the replay's violations that it answers for. One with a `price` is
    no limit: that is paid for each unit of its highest reading.
    """

    kinds: tuple[str, ...]
    elements: frozenset[str]
    excess: Callable[[Steps], Floats]
    size: float = 1.0
    price: float = 0.0

    def read(self, steps: Steps) -> Floats:
        """Return the reading at each solve."""
        readings = np.maximum(self.excess(steps) / self.size, -_SCALE)
        return readings if self.price else np.minimum(readings, _SCALE)


def lowest_heads(problem: Problem) -> Floats:
    """Return the head that each junction needs. One with demand must at least not be cut off."""
    return np.array(
        [
            junction.elevation
            + problem.min_pressure.get(
                junction.id, CUT_OFF_PRESSURE if junction.has_demand else -np.inf
            )
            for junction in problem.network.junctions
        ]
    )


def gauges_of(
    problem: Problem, zones: Mapping[str, int], flat_out: Steps, served_at: float
) -> list[Gauge]:
    """Return all the gauges. Demand is met in full from a pressure of `served_at`."""
    unsound = Gauge((), frozenset(), lambda steps: (1.0 - steps.sound) * _SCALE - 1.0)
    return [
        unsound,
        *_pressures(problem, zones, served_at),
        *_power(problem, flat_out),
        *_flows(problem),
        *_rates(problem),
        *_velocities(problem),
    ]


def _pressures(problem: Problem, zones: Mapping[str, int], served_at: float) -> Iterator[Gauge]:
    junctions = problem.network.junctions
    served = [j.elevation + served_at if j.has_demand else -np.inf for j in junctions]
    highest = [j.elevation + problem.max_pressure.get(j.id, np.inf) for j in junctions]
    allowance = PRESSURE_TOLERANCE * problem.network.units.pressure.size / 2
    for kind, sign, heads in (
        ("pressure.min", -1.0, np.maximum(lowest_heads(problem), served) - allowance),
        ("pressure.max", 1.0, np.array(highest) + allowance),
    ):
        members = defaultdict(list)
        for index in np.flatnonzero(np.isfinite(heads)).tolist():
            members[zones[junctions[index].id]].append(index)
        for indices in members.values():
            excess = partial(_beyond, "heads", np.array(indices), sign, heads[indices])
            yield Gauge((kind,), frozenset(junctions[index].id for index in indices), excess)


def _power(problem: Problem, flat_out: Steps) -> Iterator[Gauge]:
    pumps = [pump.id for pump in problem.network.pumps]
    for meter in problem.billing.meters:
        metered, name = np.isin(pumps, meter.pumps).astype(float), frozenset({meter.name})
        size = _UNIT_SHARE * max(1.0, float(flat_out.power[0] @ metered))
        if meter.max_power is not None:
            kinds = ("pumps.max_power", "stations.max_power")
            yield Gauge(kinds, name, partial(_load, metered, meter.max_power), size)
        if meter.demand_charge:
            load = partial(_load, metered, meter.peak_so_far)
            yield Gauge((), name, load, size, meter.demand_charge * size)


def _flows(problem: Problem) -> Iterator[Gauge]:
    """Bound what enters nodes, which for a source is less than nothing."""
    bounds = [(s.reservoir, -1.0, -s.capacity) for s in problem.sources if s.capacity is not None]
    for delivery in problem.deliveries:
        ends = ((-1.0, delivery.min_flow), (1.0, delivery.max_flow))
        bounds += [(delivery.node, sign, flow) for sign, flow in ends if flow is not None]
    for node, sign, flow in bounds:
        allowance = float(flow_tolerance(flow))
        index, limit = problem.network.node_index[node], flow + sign * 0.9 * allowance
        excess = partial(_beyond, "demands", np.array([index]), sign, np.array([limit]))
        size = allowance / FLOW_TOLERANCE * _UNIT_SHARE
        yield Gauge(("sources.capacity", "deliveries."), frozenset({node}), excess, size)


def _rates(problem: Problem) -> Iterator[Gauge]:
    """A valve that is shut, or that lacks the head for its setting, may give no listed rate."""
    for source in problem.sources:
        if source.rates:
            size = _UNIT_SHARE * max(*source.rates, FLOW_NOISE / FLOW_TOLERANCE)
            index, rates = problem.network.node_index[source.reservoir], np.array(source.rates)
            yield Gauge((), frozenset(), partial(_off_the_rates, index, rates, size), size)


def _velocities(problem: Problem) -> Iterator[Gauge]:
    network = problem.network
    flows = {
        network.link_index[name]: velocity * cross_section(link.diameter)
        for name, velocity in problem.max_velocity.items()
        if not isinstance(link := network.link(name), Pump)
    }
    indices, limits = np.array(list(flows)), np.array(list(flows.values()))

    def excess(steps: Steps) -> Floats:
        shares: Floats = (np.abs(steps.flows[:, indices]) / limits).max(axis=1)
        return shares - 1.0

    if flows:
        yield Gauge((), frozenset(), excess, _UNIT_SHARE)


def _off_the_rates(index: int, rates: Floats, room: float, steps: Steps) -> Floats:
    """Return how far a source is from its nearest rate, or `-room` where it is at one."""
    drawn = np.maximum(0.0, -steps.demands[:, [index]])
    misses = (np.abs(drawn - rates) - 0.9 * flow_tolerance(rates)).min(axis=1)
    return np.where((misses > 0) & (steps.seconds > 0), misses, -room)


def _beyond(quantity: str, indices: Floats, sign: float, limits: Floats, steps: Steps) -> Floats:
    excess: Floats = (sign * (getattr(steps, quantity)[:, indices] - limits)).max(axis=1)
    return excess


def _load(metered: Floats, limit: float, steps: Steps) -> Floats:
    return steps.power @ metered - limit
