"""What the pumps give, and what head the tree needs to take it."""

import math
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from hydro_opt.formulations.blocks.station import (
    CurveVertex,
    IdenticalPumps,
    PumpCombination,
    kinds_of,
)
from hydro_opt.formulations.system.components import PipeArc, PumpArc, System, ValveArc
from hydro_opt.formulations.system.laws import Span
from hydro_opt.network.arrays import Floats
from hydro_opt.scheduling.convex.compaction import mean_flows

_POINTS = 2001
# A station with more combinations than this is left to the big M alone.
_MOST_COMBINATIONS = 128
# In metres of head.
_BETWEEN_CORNERS, _OUT_OF_REACH = 4.0, 1e6


def flow_at(pump: PumpArc, lift: ArrayLike) -> Floats:
    """Return the flow at which a pump adds a lift, or the nearer end of its range."""
    flows = pump.gain.samples(pump.span, _POINTS)[::-1]
    return np.asarray(np.interp(np.asarray(lift, float), pump.gain(flows), flows))


def static_head(system: System, full: bool = False) -> float:
    """Return the least head that reaches every tank: at its lowest, or else when it is full."""
    inlets = (
        max(_surface(system, v, full), v.sill or -math.inf) + full * max(v.headroom)
        for v in system.valves
    )
    return max(inlets)


class StationCurves:
    """The combinations of a tree's pumps, and the lifts at which each of them works."""

    def __init__(self, exact: System, fitted: System) -> None:
        self.exact, self.fitted, self.kinds = exact, fitted, kinds_of(fitted)
        self._flows = flows = np.linspace(0, sum(pump.span[1] for pump in exact.pumps), _POINTS)
        outlet, inlet, means = exact.pumps[0].end, exact.reservoirs[0].head, mean_flows(exact)
        whole = sum(means[valve.id] for valve in exact.valves) or 1.0
        shares = {arc: mean / whole for arc, mean in means.items()}
        self._least = _least_head(exact, outlet, flows) - max(inlet)
        self._even = _ample_head(fitted, outlet, flows, shares) - min(inlet)
        most = _ample_head(fitted, outlet, flows, dict.fromkeys(shares, 1.0))
        self._most = np.maximum(most, static_head(fitted, full=True)) - min(inlet)

    def combinations(self) -> list[PumpCombination]:
        """Return each combination, with corners that enclose its curve where that is of use.

        A real lift is at least what the tree needs for that flow, however the tanks share it. Head
        beyond the most that the tree can need is only throttled away.
        """
        found = []
        for counts in self._counts():
            low = self._meeting(self.exact, counts, self._least)[0]
            high = max(low, self._meeting(self.fitted, counts, self._most)[1])
            found.append(PumpCombination(counts, _corners(self.kinds, counts, (low, high))))
        return found

    def rated(self, optimism: float) -> list[PumpCombination]:
        """Return each combination with one corner, which is a guess at where it works.

        At an `optimism` of 0 the tanks are full and share the flow as they share the demand. At 1
        they are empty, and share it in the way that needs the least head.
        """
        found = []
        for counts in self._counts():
            low = self._meeting(self.exact, counts, self._least)[0]
            even = self._meeting(self.fitted, counts, self._even)[1]
            lift = even - optimism * (even - low)
            found.append(PumpCombination(counts, _corners(self.kinds, counts, (lift, lift))))
        return found

    def _counts(self) -> list[tuple[int, ...]]:
        ranges = [range(len(kind) + 1) for kind in self.kinds]
        return (
            list(product(*ranges))[1:] if math.prod(map(len, ranges)) <= _MOST_COMBINATIONS else []
        )

    def _meeting(self, system: System, counts: Sequence[int], needed: Floats) -> Span:
        """Return two close lifts, between which a combination's curve crosses a rising one."""
        running = {p.id for kind, n in zip(self.kinds, counts, strict=True) for p in kind[:n]}
        pumps = [pump for pump in system.pumps if pump.id in running]
        top = min(float(pump.gain(pump.span[0])) for pump in pumps)
        lifts = np.linspace(min(self._least[0], top), top, _POINTS)
        given = sum(flow_at(pump, lifts) for pump in pumps)
        short = int((np.interp(given, self._flows, needed) > lifts).sum())
        return float(lifts[max(0, short - 1)]), float(lifts[min(short, _POINTS - 1)])


def _corners(
    kinds: Sequence[IdenticalPumps], counts: Sequence[int], span: Span
) -> tuple[CurveVertex, ...]:
    lifts = np.linspace(*span, 1 + math.ceil((span[1] - span[0]) / _BETWEEN_CORNERS))
    between, flows = np.linspace(*span, _POINTS), []
    for (pump, *_), count in zip(kinds, counts, strict=True):
        on_curve = flow_at(pump, lifts)
        bulge = (flow_at(pump, between) - np.interp(between, lifts, on_curve)).max()
        flows.append((count * (on_curve + bulge)).tolist())
    points = zip(lifts.tolist(), *flows, strict=True)
    return tuple(CurveVertex(lift, tuple(each)) for lift, *each in points)


def _surface(system: System, valve: ValveArc, full: bool) -> float:
    tank = next(tank for tank in system.tanks if tank.id == valve.end)
    levels = (tank.lowest, tank.highest, tank.lowest if tank.initial is None else tank.initial)
    return tank.elevation + (max(levels) if full else min(levels))


def _branches(system: System, node: str) -> list[PipeArc | ValveArc]:
    return [arc for arc in system.conduits if arc.start == node]


def _least_head(system: System, node: str, flows: Floats) -> Floats:
    """Return the least head with which a node passes on each flow, rounded down to the grid."""
    branches = []
    for arc in _branches(system, node):
        beyond = (
            _surface(system, arc, full=False)
            if isinstance(arc, ValveArc)
            else _least_head(system, arc.end, flows)
        )
        branches.append(np.where(flows <= arc.span[1], beyond + arc.loss(flows), _OUT_OF_REACH))
    # Each step of flow goes to the branch that takes it at the lowest head.
    steps = np.sort(np.concatenate(branches))[: len(flows)]
    return np.asarray(np.maximum(steps, max(branch[0] for branch in branches)))


def _ample_head(system: System, node: str, flows: Floats, shares: Mapping[str, float]) -> Floats:
    """Return the head that a node needs at full tanks, when each arc has its share of each flow."""
    needs = []
    for arc in _branches(system, node):
        loss = np.maximum(0.0, arc.loss(np.minimum(shares[arc.id] * flows, arc.span[1])))
        if isinstance(arc, ValveArc):
            inlet = np.maximum(_surface(system, arc, full=True) + loss, arc.sill or -math.inf)
            needs.append(inlet + max(arc.headroom))
        else:
            needs.append(_ample_head(system, arc.end, flows, shares) + loss)
    return np.asarray(np.max(needs, axis=0))
