"""The gradient method of Todini and Pilati (1988): Newton's method on heads and flows at once.

With A the incidence of arcs on nodes, the equations are

    A H - h(Q) = 0      along each free arc,
    A'Q + d = 0         at each node.

With P = 1 / h'(Q), and e the residual of the first, a Newton step is

    (A'P A) dH = -(A'(Q + P e) + d),        dQ = P (e + A dH).

An arc whose flow is at a bound has P = 0. A valve that holds a head has that as its equation, so
its row of A keeps only the held node.
"""

from dataclasses import dataclass

import numpy as np

from hydro_opt.errors import InputError
from hydro_opt.hydraulics.arcs import LEAST_SLOPE, Arcs
from hydro_opt.hydraulics.islands import Islands
from hydro_opt.hydraulics.nodal import NodalSystem
from hydro_opt.hydraulics.state import BoundaryConditions, Indices, SteadyState
from hydro_opt.hydraulics.status import (
    AT_LOWER,
    AT_UPPER,
    FLOW_TOLERANCE,
    FREE,
    HOLDING,
    CycleGuard,
    Statuses,
    reviewed,
    spare_head,
    statuses_of,
)
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Network, Pipe

_ACCURACY = 1e-7
_MOST_ITERATIONS = 1000
_EARLY_CHECKS = (2, 4, 6, 8, 10)
# Full steps can circle round a kink in a curve, so they shrink after this many at one status.
_FULL_STEPS = 30
_REMEMBERED_ISLANDS = 512


@dataclass
class _Iterate:
    """Heads and demands by node with the datum last, and flows and statuses by arc."""

    arcs: Arcs
    demands: Floats
    heads: Floats
    flows: Floats
    statuses: Statuses

    def switch(self, changes: Indices, wanted: Statuses, heads: Floats) -> None:
        """Change some statuses. Fixed flows go to their bounds, and arcs that open get a flow."""
        arcs, flows, statuses = self.arcs, self.flows, self.statuses.copy()
        statuses[changes] = wanted[changes]
        opening = (statuses != self.statuses) & (flows == 0)
        if opening.any():
            flows = np.where(opening, arcs.opening_flows(heads), flows)
        flows = np.where(statuses == AT_LOWER, arcs.lower, flows)
        self.flows = np.where(statuses == AT_UPPER, arcs.upper, flows)
        self.statuses = statuses


class GradientSolver:
    """Finds steady states of one network. Keep it for many solves, in one thread."""

    def __init__(self, network: Network) -> None:
        if network.options.pressure_driven:
            raise InputError(
                "The gradient solver meets every demand in full, but the model's demand depends "
                "on pressure. Set DEMAND MODEL DDA in [OPTIONS], or use the method 'auto'."
            )
        if leaking := [link.id for link in network.links if isinstance(link, Pipe) and link.leaks]:
            raise InputError(
                f"The gradient solver cannot represent the leakage of pipe {leaking[0]}. "
                "Replace it with a demand, or use the method 'auto'."
            )
        self._arcs = Arcs(network)
        self._system = NodalSystem(self._arcs.start, self._arcs.end, len(network.nodes))
        self._known_islands: dict[bytes, Islands] = {}

    def solve(
        self, conditions: BoundaryConditions, start: SteadyState | None = None
    ) -> SteadyState:
        """Return the steady state. A `start` near it saves time; one that fails is dropped."""
        arcs, demands = self._arcs.under(conditions), np.append(conditions.demands, 0.0)
        if start is not None:
            state = self._iterate(_warm(arcs, demands, start))
            if state.converged:
                return state
        return self._iterate(_cold(arcs, demands))

    def _iterate(self, now: _Iterate) -> SteadyState:
        arcs, demands = now.arcs, now.demands
        islands, guard, last_switch = self._islands(now), CycleGuard(), 0
        for iteration in range(1, _MOST_ITERATIONS + 1):
            change = self._step(now, islands, iteration - last_switch)
            if change is None:
                break
            settled = change <= _ACCURACY * np.abs(now.flows).sum() + FLOW_TOLERANCE
            if not settled and iteration not in _EARLY_CHECKS:
                continue
            heads = islands.levelled(now.heads, demands, arcs.outflows(now.flows))
            wanted, drives = reviewed(arcs, now.statuses, heads, now.flows)
            wrong = np.flatnonzero(wanted != now.statuses)
            if wrong.size:
                ready = np.setdiff1d(wrong, islands.waiting(drives), assume_unique=True)
                changes = guard.changes(now.statuses, wrong, ready) if settled else ready
                now.switch(changes, wanted, heads)
                islands, last_switch = self._islands(now), iteration
            elif settled:
                return _state(now, islands, True, iteration)
        return _state(now, islands, False, iteration)

    def _step(self, now: _Iterate, islands: Islands, steps: int) -> float | None:
        """Take the `steps`th step since a switch. Return its sum of |dQ|, or None if it fails."""
        arcs, heads, flows = now.arcs, now.heads, now.flows
        losses, slopes = arcs.losses(flows)
        if steps == 1:  # still water has no slope, so a new drive would throw it out of all scale
            slopes = np.maximum(slopes, arcs.low_flow_slopes)
        residuals = heads[arcs.start] - heads[arcs.end] - losses
        at_start = at_end = conductances = (now.statuses == FREE) / slopes
        holding = now.statuses == HOLDING
        if holding.any():
            residuals = np.where(holding, spare_head(arcs, heads, flows), residuals)
            at_start = conductances + (holding & arcs.sustains) / LEAST_SLOPE
            at_end = conductances + (holding & arcs.reduces) / LEAST_SLOPE
            conductances = conductances + holding / LEAST_SLOPE
        outflows = arcs.outflows(flows)
        imbalance = outflows + now.demands - islands.cut_off(now.demands, outflows)
        pushed = conductances * residuals
        rise = self._system.solve(
            at_start, at_end, islands.anchors, -imbalance - arcs.outflows(pushed)
        )
        if rise is None:
            return None
        gain = pushed + at_start * rise[arcs.start] - at_end * rise[arcs.end]
        change = float(np.abs(gain).sum())
        if not change < 1e30:
            return None
        length = min(1.0, _FULL_STEPS / steps)
        now.heads, now.flows = heads + length * rise, flows + length * gain
        return change

    def _islands(self, now: _Iterate) -> Islands:
        free, holding = now.statuses == FREE, now.statuses == HOLDING
        key = free.tobytes() + holding.tobytes()
        if key not in self._known_islands:
            if len(self._known_islands) == _REMEMBERED_ISLANDS:
                self._known_islands.clear()
            reducing, sustaining = holding & now.arcs.reduces, holding & now.arcs.sustains
            self._known_islands[key] = Islands(now.arcs, free, reducing, sustaining)
        return self._known_islands[key]


def _cold(arcs: Arcs, demands: Floats) -> _Iterate:
    """Begin with PRVs holding, FCVs at their settings, and all else that may be open free."""
    heads = np.zeros_like(demands)
    statuses = np.where(arcs.reduces, HOLDING, FREE)
    statuses[np.isfinite(arcs.upper)] = AT_UPPER
    statuses[arcs.lower == arcs.upper] = AT_LOWER
    flows = np.where(statuses == AT_UPPER, arcs.upper, arcs.opening_flows(heads))
    return _Iterate(arcs, demands, heads, flows, statuses)


def _warm(arcs: Arcs, demands: Floats, start: SteadyState) -> _Iterate:
    """Begin from a state, with the statuses that it calls for under the new commands."""
    heads, flows = np.append(start.heads, 0.0), np.zeros(len(arcs.start))
    flows[arcs.links] = start.flows
    left_over = -arcs.outflows(flows)
    flows[arcs.sources] = left_over[arcs.start[arcs.sources]]
    flows[arcs.emitters] = arcs.emitted(heads)
    reopened = np.flatnonzero(~start.is_open & ((arcs.lower < 0) & (arcs.upper > 0))[arcs.links])
    if reopened.size:
        flows[reopened] = arcs.opening_flows(heads)[reopened]
    flows = np.clip(flows, arcs.lower, arcs.upper)
    now = _Iterate(arcs, demands, heads, flows, statuses_of(arcs, heads, flows))
    now.switch(np.flatnonzero(flows == 0), reviewed(arcs, now.statuses, heads, flows)[0], heads)
    return now


def _state(now: _Iterate, islands: Islands, converged: bool, iterations: int) -> SteadyState:
    links, outflows = now.arcs.links, now.arcs.outflows(now.flows)
    is_open = (now.statuses == FREE) | (now.statuses == HOLDING) | (now.flows != 0)
    heads = islands.levelled(now.heads, now.demands, outflows)
    cut_off = islands.cut_off(now.demands, outflows)
    return SteadyState(
        heads[:-1], now.flows[links], is_open[links], converged, iterations, cut_off[:-1]
    )
