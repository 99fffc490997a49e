"""A rough steady state, to tell how much water each pipe may have to carry.

Every link gets a power law, and Newton's method runs a few rounds. The flows only choose and
tune the steps of a reduction, so an answer that has not quite settled will do.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from hydro_opt.network.arrays import Floats
from hydro_opt.network.curves import ConstantPower, PowerLawCurve
from hydro_opt.network.graph import Link, Network, Pipe, Pump, Valve, cross_section
from hydro_opt.network.head_loss import head_loss, minor_loss
from hydro_opt.network.pumping import WATER_WEIGHT, pump_head

_ROUNDS = 20
_SETTLED = 0.02  # the change in any flow, as a share of that flow plus the usual one
_SHUT = 1e8  # metres per m3/s
_LEAST_SLOPE = 1e-3
_VELOCITIES = np.array([0.3, 1.2])  # m/s, at which a pipe's power law is exact
_USUAL_LIFT = 50.0


class _Law(NamedTuple):
    """Loss = resistance * flow ** exponent - lift, between heads held to a ceiling and a floor."""

    usual_flow: float
    resistance: float
    exponent: float = 2.0
    lift: float = 0.0
    least_flow: float = -math.inf
    most_flow: float = math.inf
    start_ceiling: float = math.inf
    end_floor: float = -math.inf


class RoughSolver:
    """Solves one network for several demands, fixed heads and sets of open links."""

    def __init__(self, network: Network) -> None:
        laws = np.array([_law(link, network) for link in network.links])
        self._laws = dict(zip(_Law._fields, laws.T, strict=True))
        self._start = np.array([network.node_index[link.start] for link in network.links])
        self._end = np.array([network.node_index[link.end] for link in network.links])
        self._junctions, self._nodes = len(network.junctions), len(network.nodes)

    def solve(
        self, demands: Floats, fixed_heads: Floats, is_open: NDArray[np.bool_]
    ) -> tuple[Floats, Floats]:
        """Return the heads of all nodes and the flows of all links."""
        heads = np.concatenate([np.full(self._junctions, fixed_heads.max()), fixed_heads])
        usual, least = self._laws["usual_flow"], self._laws["least_flow"]
        flows = np.where(is_open, usual, 0.0)
        for _ in range(_ROUNDS):
            heads, new = self._round(heads, flows, demands, is_open)
            settled = np.all(np.abs(new - flows) <= _SETTLED * (np.abs(new) + usual))
            reopened = (flows < least) & (new > least)
            flows = np.where(reopened & is_open, usual, new)
            # A pump of constant power never stops, and its law has a pole at no flow.
            flows = np.where(self._laws["exponent"] < 0, np.maximum(new, usual / 20), flows)
            if settled and not (reopened & is_open).any():
                break
        return heads, new

    def _round(
        self, heads: Floats, flows: Floats, demands: Floats, is_open: NDArray[np.bool_]
    ) -> tuple[Floats, Floats]:
        start, end, count = self._start, self._end, self._junctions
        loss, slope = self._losses(flows, is_open)
        upper = np.minimum(heads[start], self._laws["start_ceiling"])
        lower = np.maximum(heads[end], self._laws["end_floor"])
        by_start, by_end = (upper == heads[start]) / slope, (lower == heads[end]) / slope
        flows = flows + (upper - lower - loss) / slope
        inflows = np.bincount(end, flows, self._nodes) - np.bincount(start, flows, self._nodes)
        entries = np.concatenate([by_start, -by_end, -by_start, by_end])
        places = np.concatenate([start, start, end, end]), np.concatenate([start, end, start, end])
        matrix = sparse.csc_array((entries, places), (self._nodes, self._nodes))[:count, :count]
        # A zone with no source would make the matrix singular.
        matrix.setdiag(matrix.diagonal() * (1 + 1e-13) + 1e-12)
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1)
        rise = np.zeros(self._nodes)
        rise[:count] = factors.solve(inflows[:count] - demands)
        return heads + rise, flows + by_start * rise[start] - by_end * rise[end]

    def _losses(self, flows: Floats, is_open: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        laws = self._laws
        held = np.clip(flows, laws["least_flow"], laws["most_flow"])
        size = np.maximum(np.abs(held), laws["usual_flow"] / 100)
        secant = laws["resistance"] * size ** (laws["exponent"] - 1)
        loss = secant * held - laws["lift"] + _SHUT * (flows - held)
        slope = np.maximum(laws["exponent"] * secant, _LEAST_SLOPE)
        is_free = is_open & (held == flows)
        return np.where(is_open, loss, _SHUT * flows), np.where(is_free, slope, _SHUT)


def _law(link: Link, network: Network) -> _Law:
    if isinstance(link, Pump):
        return _pump_law(link)
    flows = _VELOCITIES * cross_section(link.diameter)
    if not isinstance(link, Pipe):
        return _valve_law(link, float(flows[0]), network)
    low, high = head_loss(link, flows, network.options)
    exponent = math.log(high / low) / math.log(flows[1] / flows[0])
    least = 0.0 if link.check_valve else -math.inf
    return _Law(flows[0], low / flows[0] ** exponent, exponent, least_flow=least)


def _pump_law(pump: Pump) -> _Law:
    curve = pump.curve
    if isinstance(curve, ConstantPower):
        product = curve.power / WATER_WEIGHT
        return _Law(product / _USUAL_LIFT, -product, -1.0)
    shutoff = float(pump_head(curve, 0.0))
    if isinstance(curve, PowerLawCurve):
        usual = (shutoff / 4 / curve.coefficient) ** (1 / curve.exponent)
        return _Law(usual, curve.coefficient, curve.exponent, shutoff, least_flow=0.0)
    flow, head = curve.points[-1]
    return _Law(flow / 2, (shutoff - head) / flow**2, 2.0, shutoff, least_flow=0.0)


def _valve_law(valve: Valve, usual: float, network: Network) -> _Law:
    law = _Law(usual, float(minor_loss(valve.minor_loss, valve.diameter, 1.0)))
    if valve.kind == "GPV" and valve.curve and valve.curve[-1][0] > 0:
        flow, loss = valve.curve[-1]
        return law._replace(resistance=loss / flow**2)
    if valve.setting is None:
        return law
    if valve.kind in ("PRV", "PSV"):
        node = network.node(valve.end if valve.kind == "PRV" else valve.start)
        head = getattr(node, "elevation", 0.0) + valve.setting
        law = law._replace(least_flow=0.0)
        is_reducing = valve.kind == "PRV"
        return law._replace(start_ceiling=head) if is_reducing else law._replace(end_floor=head)
    if valve.kind == "TCV":
        return law._replace(resistance=float(minor_loss(valve.setting, valve.diameter, 1.0)))
    if valve.kind == "FCV":
        return law._replace(most_flow=valve.setting)
    return law._replace(lift=-valve.setting) if valve.kind == "PBV" else law
