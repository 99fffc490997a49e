"""Pumps in parallel against a system curve: where they work, and which of them should run.

The system curve is lift = static + friction Q^2. Pumps join in a fixed order, so a
*configuration* is the number that run, and a speed that they share.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hydro_opt.formulations.system.laws import Span
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Pump
from hydro_opt.network.pumping import pump_flow, pump_power, shutoff_head

_LIFTS, _SPEEDS = 120, 13
# A pump of constant power is tabulated up to this many times its usual lift.
_HIGHEST = 4.0
# A pump that adds less than this share to the flow of those before it is not worth starting.
_FEEBLE = 1e-3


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
        useful = gains > _FEEBLE * flows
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
            return round(power / flow, 3) if flow > (1 + _FEEBLE) * before else np.inf

        while len(order) < len(flows):
            order.append(min((n for n in range(len(flows)) if n not in order), key=energy))
        return order


def _usual_lift(pumps: Sequence[Pump], static: float, friction: float) -> float:
    lift = max(static, 1.0)
    while lift < static + friction * sum(pump_flow(pump.curve, lift) for pump in pumps) ** 2:
        lift *= 1.2
    return lift
