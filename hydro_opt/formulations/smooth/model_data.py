"""What the smooth model is built from: a system whose pumps are gathered into stations.

A station works against the system curve lift = static + friction Q^2. Its pumps join in a fixed
order, so a *configuration* is the number that run, and a speed that they share.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from hydro_opt.formulations.bounds import Place
from hydro_opt.formulations.laws import Law, Span
from hydro_opt.formulations.smooth.laws import Efficiency, SmoothLoss, fitted_efficiency
from hydro_opt.formulations.system import PipeArc, PumpArc, System
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Pump
from hydro_opt.network.laws import WATER_WEIGHT, pump_flow, pump_power, shutoff_head
from hydro_opt.network.operation import HOUR

_LIFTS, _SPEEDS = 120, 13
# A pump of constant power is tabulated up to this many times its usual lift.
_HIGHEST = 4.0
# A pump that adds less than this share to the flow of those before it is not worth starting.
_LEAST_GAIN = 1e-3
# The efficiency is fitted with the static lift off by these shares of the lift, at these weights.
_SHIFTS = {-0.4: 0.1, -0.15: 0.5, -0.05: 1.0, 0.0: 1.0, 0.05: 1.0, 0.15: 0.3}
_FLOWS_AT_A_LIFT = 8
# Demand that has no storage is taken to vary between these shares of its usual flow.
_DEMANDS = (0.1, 2.0)
# A head curve is fitted by these powers of the flow, the high ones only if they stay under this
# value, and mainly within this share of its usual point.
_POWERS, _STEEPEST, _NEARBY = (1, 2, 3, 6, 12, 24), 100.0, 0.3


@dataclass(frozen=True)
class Duties:
    """The share of the time that each pump runs, in their order, at a speed and a mean power."""

    shares: Floats
    speed: float
    power: float


class PumpSet:
    """`flows` and `powers` are by speed, by the number of pumps less one, and by lift."""

    def __init__(
        self, pumps: Sequence[Pump], speeds: Span, gravity: float, friction: float, static: float
    ) -> None:
        self.friction = friction
        self.speeds = np.linspace(*speeds, _SPEEDS if speeds[0] < speeds[1] else 1)
        top = max(shutoff_head(pump.curve, speeds[1]) for pump in pumps)
        top = _HIGHEST * _usual_lift(pumps, static, friction) if np.isinf(top) else top
        self.lifts = top * (1 - np.linspace(0.99, 0, _LIFTS) ** 2)
        tables = [[self._table(pump, s, gravity) for pump in pumps] for s in self.speeds.tolist()]
        flows, powers = np.moveaxis(np.array(tables), 2, 0)
        order = self._merit_order(flows[-1], powers[-1], static)
        self.pumps = tuple(pumps[number].id for number in order)
        self.flows, self.powers = flows[:, order].cumsum(axis=1), powers[:, order].cumsum(axis=1)

    def points(self, static: float) -> tuple[Floats, Floats]:
        """Return the flow and the kW of each configuration, by speed and number of pumps."""
        curves = zip(self.flows.reshape(-1, _LIFTS), self.powers.reshape(-1, _LIFTS), strict=True)
        found = [self._point(flows, powers, static) for flows, powers in curves]
        flows, powers = np.array(found).T.reshape(2, *self.flows.shape[:2])
        return flows, powers

    def duties(self, static: float, flow: float) -> Duties:
        """Return the cheapest way to give a mean flow, by taking turns between configurations."""
        flows, powers = self.points(static)
        gains = np.diff(flows, prepend=0.0)
        useful = gains > _LEAST_GAIN * flows
        shares = ((flow - (flows - gains)) / np.where(useful, gains, np.inf)).clip(0, 1)
        mean = (shares * np.diff(powers, prepend=0.0)).sum(axis=1)
        enough = flows[:, -1] >= flow
        best = int(np.where(enough, mean, np.inf).argmin()) if enough.any() else -1
        return Duties(shares[best], float(self.speeds[best]), float(mean[best]))

    def _table(self, pump: Pump, speed: float, gravity: float) -> tuple[Floats, Floats]:
        flows = np.array([pump_flow(pump.curve, lift, speed) for lift in self.lifts.tolist()])
        flows[-1] *= np.isinf(shutoff_head(pump.curve))
        return flows, pump_power(pump, flows, self.lifts, speed, gravity) / 1000

    def _point(self, flows: Floats, powers: Floats, static: float) -> tuple[float, float]:
        statics = self.lifts - self.friction * flows**2
        return float(np.interp(static, statics, flows)), float(np.interp(static, statics, powers))

    def _merit_order(self, flows: Floats, powers: Floats, static: float) -> list[int]:
        """Add next the pump with which the set needs the least energy for each cubic metre."""
        order: list[int] = []

        def energy(number: int) -> float:
            chosen = [*order, number]
            flow, power = self._point(flows[chosen].sum(0), powers[chosen].sum(0), static)
            before = self._point(flows[order].sum(0), powers[order].sum(0), static)[0]
            return round(power / flow, 3) if flow > (1 + _LEAST_GAIN) * before else np.inf

        while len(order) < len(flows):
            order.append(min((n for n in range(len(flows)) if n not in order), key=energy))
        return order


def _usual_lift(pumps: Sequence[Pump], static: float, friction: float) -> float:
    lift = max(static, 1.0)
    while lift < static + friction * sum(pump_flow(pump.curve, lift) for pump in pumps) ** 2:
        lift *= 1.2
    return lift


@dataclass(frozen=True, eq=False)
class StationData:
    """Pumps in parallel, for which `arc` stands in the system.

    While it runs, its lift lies between the `weakest` and the `strongest` law of its flow. All its
    pumps usually give `flow`, at `lift`, and the first alone `least`. A `steady` station feeds
    demand that has no other supply. Each of `bypasses` has 1 if it points the station's way.
    `weight` is the kW that lift one m3/s by one metre.
    """

    arc: PumpArc
    pumps: PumpSet
    weakest: Law
    strongest: Law
    efficiency: Efficiency
    weight: float
    least: float
    flow: float
    lift: float
    steady: bool
    bypasses: tuple[tuple[PipeArc, int], ...]

    @property
    def least_power(self) -> float:
        """About the kW that its first pump draws while it runs."""
        lift = float(self.weakest(self.least))
        return 0.0 if self.steady else self.weight * self.least * lift / self.efficiency(self.least)

    @property
    def energy(self) -> float:
        """The usual kWh for a cubic metre."""
        return self.weight * self.lift / float(self.efficiency(self.flow)) / HOUR

    def passing(self, bypass: PipeArc, sense: int, static: float) -> float:
        """Return the flow in a bypass while the station rests, were there no loss in it."""
        falling = -static / self.pumps.friction
        flow = sense * math.copysign(abs(falling) ** 0.5, falling) / len(self.bypasses)
        return max(flow, 0.0) if bypass.check_valve else flow


@dataclass(frozen=True)
class ModelData:
    """A system with an arc for each station, and what else the blocks need.

    Pressure is limited at the `limited` junctions. The tanks in `filling` may shut their inlets.
    `heads` and `flows` are those of a known run. `short` has the number of periods for which a
    station must not just run, and not just rest. `ramp` is the share of its usual flow by which a
    station may change between periods. A cubic metre costs at most about `water_price`.
    """

    system: System
    stations: tuple[StationData, ...]
    losses: Mapping[Place, SmoothLoss]
    limited: frozenset[str]
    filling: frozenset[str]
    heads: Mapping[Place, float]
    flows: Mapping[Place, float]
    short: Mapping[str, tuple[int, int]]
    ramp: float | None
    water_price: float


def station_of(
    arc: PumpArc,
    pumps: PumpSet,
    static: float,
    gravity: float,
    steady: bool,
    bypasses: tuple[tuple[PipeArc, int], ...] = (),
) -> StationData:
    """Fit a station's laws about the points at which its pumps work against a static lift."""
    largest, weight = float(pumps.flows[-1, -1, 0]), gravity * WATER_WEIGHT / 1000
    flows = pumps.points(static)[0]
    if not flows[-1, 0]:  # they cannot lift the water now, and may at another time
        static = 0.7 * float(pumps.lifts[pumps.flows[-1, 0] > 0].max())
        flows = pumps.points(static)[0]
    least, flow = max(float(flows[0, 0]), 0.2 * float(flows[-1, 0])), float(flows[-1, -1])
    lift = float(np.interp(-flow, -pumps.flows[-1, -1], pumps.lifts))
    strongest = _envelope(pumps.flows[-1, -1], pumps.lifts, flow)
    # This one is read at the flow of all pumps too, where a higher power would be out of all scale.
    low = float(np.interp(-least, -pumps.flows[0, 0], pumps.lifts))
    shutoff = min(strongest.constant, float(pumps.lifts[pumps.flows[0, 0] > 0].max()))
    weakest = Law(shutoff, ((-max(shutoff - low, 0.1 * low) / least**2, 2.0),))
    reference = (
        _tabulated_efficiencies(pumps, flow, weight)
        if steady
        else _best_efficiencies(pumps, static, lift, weight)
    )
    efficiency = fitted_efficiency(*reference, least / 2, min(largest, 2 * flow))
    laws = weakest, strongest, efficiency
    return StationData(arc, pumps, *laws, weight, least, flow, lift, steady, bypasses)


def _envelope(flows: Floats, lifts: Floats, usual: float) -> Law:
    """Return the falling polynomial that is closest to a head curve near its usual point."""
    lift, widest = float(np.interp(-usual, -flows, lifts)), flows[0] / usual
    distances = np.hypot(flows / usual - 1, lifts / lift - 1)
    weights = 0.01 + np.exp(-((distances / _NEARBY) ** 2))
    powers = [power for power in _POWERS if power <= 3 or widest**power < _STEEPEST]
    basis = np.column_stack([np.ones(len(flows)), *(-((flows / usual) ** p) for p in powers)])
    constant, *falls = nnls(basis * weights[:, None], lifts * weights)[0].tolist()
    terms = tuple((-fall, float(power)) for power, fall in zip(powers, falls, strict=True) if fall)
    return Law(constant, terms).scaled(usual, 1.0)


def _tabulated_efficiencies(
    pumps: PumpSet, usual: float, weight: float
) -> tuple[Floats, Floats, Floats]:
    """Return the best efficiency at each flow that a demand may ask for, whatever the lift."""
    flows = usual * np.linspace(*_DEMANDS, 2 * _FLOWS_AT_A_LIFT)
    shares = weight * pumps.flows * pumps.lifts / np.maximum(pumps.powers, 1e-9)
    tables = (table.reshape(-1, len(pumps.lifts))[:, ::-1] for table in (pumps.flows, shares))
    each = [np.interp(flows, own, share) for own, share in zip(*tables, strict=True)]
    return flows, np.max(each, axis=0), np.ones(len(flows))


def _best_efficiencies(
    pumps: PumpSet, static: float, lift: float, weight: float
) -> tuple[Floats, Floats, Floats]:
    """Return flows, the efficiency of the cheapest way to give each, and its weight in the fit."""
    rows = []
    for shift, importance in _SHIFTS.items():
        shifted = static + shift * lift
        flows = pumps.points(shifted)[0]
        for flow in np.linspace(flows[0, 0], flows[-1, -1], _FLOWS_AT_A_LIFT).tolist():
            if power := pumps.duties(shifted, flow).power:
                head = max(shifted + pumps.friction * flow**2, float(pumps.lifts[0]))
                rows.append((flow, min(1.0, weight * flow * head / power), importance))
    flows, efficiencies, weights = np.array(rows).T
    return flows, efficiencies, weights
