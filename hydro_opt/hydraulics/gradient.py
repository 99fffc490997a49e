"""The gradient method of Todini and Pilati (1988): Newton's method on heads and flows at once.

With A the incidence of arcs on nodes, the equations are

    A H - h(Q) = 0      along each free arc,
    A'Q + d = 0         at each node.

With P = 1 / h'(Q), and e the residual of the first, a Newton step is

    (A'P A) dH = -(A'(Q + P e) + d),        dQ = P (e + A dH).

An arc whose flow is at a bound has P = 0. A valve that holds a head has that as its equation, so
its row of A keeps only the held node.

One rule gives the status of pumps, check valves, FCVs and the links of full and empty tanks: a flow
that passes a bound is fixed there, until the heads drive it back inside. For a pump at zero flow
the drive is its shut-off head less the lift, so this is the check in Verleye's (2015) algorithm 2.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgesv
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from hydro_opt.errors import InputError
from hydro_opt.hydraulics.arcs import LEAST_SLOPE, Arcs
from hydro_opt.hydraulics.state import BoundaryConditions, Indices, SteadyState
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Network, Pipe

Statuses = NDArray[np.int8]
# The arc follows its loss; its flow is at a bound; a PRV or PSV holds its head.
FREE, AT_LOWER, AT_UPPER, HOLDING = np.arange(4, dtype=np.int8)

FLOW_TOLERANCE = 1e-9
_HEAD_TOLERANCE = 1e-6
_MOST_STALLS = 3


def spare_head(arcs: Arcs, heads: Floats, flows: Floats) -> Floats:
    """Return how far a PRV's end is below its setting or a PSV's start above; else infinity."""
    above = np.where(arcs.sustains, heads[arcs.start] - arcs.held_head, np.inf)
    return np.where(arcs.reduces, arcs.held_head - heads[arcs.end], above) - LEAST_SLOPE * flows


def statuses_of(arcs: Arcs, heads: Floats, flows: Floats) -> Statuses:
    """Return the statuses that some heads and flows show."""
    statuses = np.where(spare_head(arcs, heads, flows) < _HEAD_TOLERANCE, HOLDING, FREE)
    statuses[flows >= arcs.upper] = AT_UPPER
    statuses[flows <= arcs.lower] = AT_LOWER
    return statuses


def reviewed(
    arcs: Arcs, statuses: Statuses, heads: Floats, flows: Floats
) -> tuple[Statuses, Floats]:
    """Return the statuses that the heads and flows call for, and the head driving each change."""
    drive = heads[arcs.start] - heads[arcs.end] - arcs.losses(flows)[0]
    spare = spare_head(arcs, heads, flows)
    holding, beyond_setting = statuses == HOLDING, spare < -_HEAD_TOLERANCE
    opens = (statuses == AT_LOWER) & (np.minimum(drive, spare) > _HEAD_TOLERANCE)
    wanted = statuses.copy()
    wanted[opens] = np.where(spare < drive, HOLDING, FREE)[opens]
    wanted[(statuses == AT_UPPER) & (drive < -_HEAD_TOLERANCE)] = FREE
    wanted[(statuses == FREE) & beyond_setting] = HOLDING
    wanted[holding & (drive < spare - _HEAD_TOLERANCE)] = FREE
    wanted[flows > arcs.upper + FLOW_TOLERANCE] = AT_UPPER
    wanted[(flows < arcs.lower - FLOW_TOLERANCE) | (holding & beyond_setting)] = AT_LOWER
    wanted[arcs.lower == arcs.upper] = AT_LOWER
    return wanted, np.abs(drive) * (wanted != statuses)


class CycleGuard:
    """Lets all statuses change at once while that leaves fewer wrong, and otherwise only one."""

    def __init__(self) -> None:
        self._fewest = np.inf
        self._tries = 0
        self._visits: dict[bytes, int] = {}

    def changes(self, statuses: Statuses, wrong: Indices, ready: Indices) -> Indices:
        """Return the arcs to change. On each return to the same statuses, it is another one."""
        self._tries = 0 if len(wrong) < self._fewest else self._tries + 1
        self._fewest = min(self._fewest, len(wrong))
        if self._tries <= _MOST_STALLS:
            return ready
        visits = self._visits.get(statuses.tobytes(), 0)
        self._visits[statuses.tobytes()] = visits + 1
        return np.roll(wrong, -visits - np.searchsorted(wrong, ready[0]))[:1]


# Metres by which an island falls as its deficit grows, far enough to open any way in.
_DEEPEST = 1e7


class Islands:
    """The parts of the network whose heads no source fixes, as every flow into them is fixed.

    EPANET lets closed links leak a little, which spoils both the balance of water and the matrix.
    Here an island is solved on its own, and only then set at a level. `anchors` holds one node of
    each.
    """

    def __init__(self, arcs: Arcs, free: Flags, reducing: Flags, sustaining: Flags) -> None:
        held = np.concatenate([arcs.end[reducing], arcs.start[sustaining]])
        feeding = np.concatenate([arcs.start[reducing], arcs.end[sustaining]])
        is_held = np.zeros(arcs.datum + 1, dtype=bool)
        is_held[held] = True
        # Water added at a node runs off along its free arcs, or only through a valve that holds it.
        tails = np.concatenate([arcs.start[free], arcs.end[free]])
        tips = np.concatenate([arcs.end[free], arcs.start[free]])
        runs = ~is_held[tails] & (tails != arcs.datum)
        self._island = _sink_components(
            np.concatenate([tails[runs], held]), np.concatenate([tips[runs], feeding]), arcs.datum
        )
        self.count = int(self._island.max())
        unheld_first = np.argsort(is_held, kind="stable")
        self.anchors = unheld_first[np.unique(self._island[unheld_first], return_index=True)[1][1:]]
        crossing = np.flatnonzero(self._island[arcs.start] != self._island[arcs.end])
        self._boundary_arcs = np.tile(crossing, 2)
        self._near_ends = np.concatenate([arcs.start[crossing], arcs.end[crossing]])
        self._far_ends = np.concatenate([arcs.end[crossing], arcs.start[crossing]])
        leaks = np.zeros((self.count + 1, self.count + 1))
        np.add.at(leaks, (self._island[self._near_ends], self._island[self._near_ends]), 1.0)
        np.add.at(leaks, (self._island[self._near_ends], self._island[self._far_ends]), -1.0)
        self._rise = np.zeros_like(leaks)
        self._rise[1:, 1:] = np.linalg.inv(leaks[1:, 1:] + 1e-12 * np.eye(self.count))

    def cut_off(self, demands: Floats, outflows: Floats) -> Floats:
        """Return each island's deficit, shared among its nodes as their demands are."""
        if not self.count:
            return np.zeros_like(demands)
        deficit = self._deficit(demands, outflows)
        weights = self._weights(demands, deficit)
        return np.asarray(weights * (deficit / np.bincount(self._island, weights))[self._island])

    def levelled(self, heads: Floats, demands: Floats, outflows: Floats) -> Floats:
        """Return the heads with each island at its neighbours' mean, or far below if it lacks."""
        if not self.count:
            return heads
        steps = heads[self._far_ends] - heads[self._near_ends]
        pull = np.bincount(self._island[self._near_ends], steps, self.count + 1)
        deficit = self._deficit(demands, outflows)
        # By the share that is lacking, so that water would run the way that `cut_off` shares it.
        demand = np.bincount(self._island, self._weights(demands, deficit))
        rise = self._rise @ pull - _DEEPEST * deficit / (np.abs(deficit) + demand)
        return np.asarray(heads + rise[self._island])

    def waiting(self, drives: Floats) -> Indices:
        """Return the arcs that should not change yet, as another at their island is driven more.

        An island that rises or falls stops at the first arc that gives way.
        """
        if not self.count:
            return self._boundary_arcs
        islands, drives = self._island[self._near_ends], drives[self._boundary_arcs]
        most = np.zeros(self.count + 1)
        np.maximum.at(most, islands, drives)
        first = self._boundary_arcs[(islands > 0) & (drives == most[islands])]
        return np.setdiff1d(self._boundary_arcs[drives > 0], first)

    def _weights(self, demands: Floats, deficit: Floats) -> Floats:
        return np.asarray(np.maximum(np.sign(deficit)[self._island] * demands, 1e-30))

    def _deficit(self, demands: Floats, outflows: Floats) -> Floats:
        deficit = np.bincount(self._island, demands + outflows)
        deficit[0] = 0.0
        return np.where(np.abs(deficit) > FLOW_TOLERANCE, deficit, 0.0)


def _sink_components(tails: Indices, tips: Indices, datum: int) -> Indices:
    """Give a number from 1 to each set of nodes that no edge leaves, and 0 to all other nodes."""
    edges = tails.astype(np.int32), tips.astype(np.int32)
    graph = csr_array((np.ones(len(tails)), edges), shape=(datum + 1, datum + 1))
    count, part = connected_components(graph, connection="strong")
    is_sink = np.ones(count, dtype=bool)
    is_sink[part[tails][part[tails] != part[tips]]] = False
    is_sink[part[datum]] = False
    return np.asarray((np.cumsum(is_sink) * is_sink)[part])


_DENSE_UP_TO = 100
# The matrix is diagonally dominant by columns, so it needs no pivoting.
_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class NodalSystem:
    """Solves for the heads x at which the arcs, carrying a x[start] - b x[end], take given flows.

    Node `size` is the datum, whose x is zero. The matrix's pattern and order are found once.
    """

    def __init__(self, start: Indices, end: Indices, size: int) -> None:
        rows = np.concatenate([start, end, end, start, np.arange(size)])
        columns = np.concatenate([start, start, end, end, np.arange(size)])
        self._size = size
        self._kept = np.flatnonzero((rows < size) & (columns < size))
        rows, columns = rows[self._kept], columns[self._kept]
        if size <= _DENSE_UP_TO:
            self._slots, self._matrix = columns * size + rows, None
            return
        pattern = csc_array((np.where(rows == columns, 2.0, -1.0), (rows, columns)))
        self._place = splu(pattern, "MMD_AT_PLUS_A", **_NO_PIVOTING).perm_c.astype(np.intp)
        self._order = np.argsort(self._place)
        cells = self._place[columns] * size + self._place[rows]
        cells, self._slots = np.unique(cells, return_inverse=True)
        self._matrix = csc_array((np.ones(len(cells)), (cells % size, cells // size)))

    def solve(self, a: Floats, b: Floats, anchors: Indices, outflows: Floats) -> Floats | None:
        """Return x, or None if it is not determined. Anchors are tied to the datum as well."""
        size = self._size
        ties = np.bincount(anchors, minlength=size)
        entries = np.concatenate([a, -a, b, -b, ties], dtype=np.float64)[self._kept]
        x = np.zeros(size + 1)
        if self._matrix is None:
            matrix = np.bincount(self._slots, entries, size**2).reshape(size, size).T
            _, _, x[:size], singular = dgesv(matrix, outflows[:size], overwrite_a=True)
            return None if singular else x
        self._matrix.data = np.bincount(self._slots, entries)
        try:
            factors = splu(self._matrix, "NATURAL", relax=1, panel_size=1, **_NO_PIVOTING)
        except RuntimeError:
            return None
        x[:size] = factors.solve(outflows[self._order])[self._place]
        return x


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
