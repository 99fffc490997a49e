"""A problem's constraints and cost terms, as the tables that the compiled loops read.

They are made once before a search, and again whenever its limits are tightened: for the tanks, the
pressures, the flows, what sources give over time, and the prices.
"""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import count

import numpy as np

from hydro_opt.epanet.outputs import FlowBound, FlowOutput, PressureBound
from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.encoding import SwitchingRules
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Junction
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.constraints.demand import CUT_OFF_PRESSURE
from hydro_opt.problem.measures import FLOW_NOISE, FLOW_TOLERANCE
from hydro_opt.problem.outputs import Quantity
from hydro_opt.problem.problem import Problem

_MOST_ZONES = 24
# The search uses this share of the replay's tolerances, and leaves the rest to rounding.
_TOLERANCE_USED = 0.1
_CLEARANCE = 1.1
# A flow that misses its limit by as much again counts like a pressure short by this many metres.
_METRES_A_LIMIT = 10.0
# A flow that must have one value gains nothing from the tolerance, and may use nearly all of it.
_TOLERANCE_USED_BY_A_RATE = 0.9
_LEAST_SCALE = 1e-3
_MOST_LINK_ZONES = 32


class TankTable:
    """The tanks: their extreme levels, the volumes there, and `limits` as `scoring` reads them."""

    def __init__(self, problem: Problem, initial_volumes: Floats) -> None:
        self._tanks = tanks = problem.network.tanks
        self.count = len(tanks)
        self._offsets = initial_volumes - [tank.volume(tank.initial_level) for tank in tanks]
        self.bottoms = np.array([tank.min_level for tank in tanks])
        self.tops = np.array([tank.max_level for tank in tanks])
        self.empty, self.full = self._volumes_at(self.bottoms), self._volumes_at(self.tops)
        self.capacities = np.maximum(self.full - self.empty, 1e-6)
        self.areas = self.capacities / np.maximum(self.tops - self.bottoms, 1e-6)
        lowest, highest = _searched(problem, "level")
        finals, _ = _searched(problem, "final level")
        self.may_fill = np.array([tank.id not in highest for tank in tanks], dtype=bool)
        self.limits = table = np.empty((self.count, 5))
        table[:, scoring.FLOOR] = self.empty
        table[:, scoring.LOWEST] = self._volumes_at(self._each(lowest)) - 1e-9 * self.capacities
        below_top = self._volumes_at(self._each(highest))
        table[:, scoring.HIGHEST] = np.where(self.may_fill, np.inf, below_top)
        last = self._each(finals)
        table[:, scoring.FINAL] = np.where(last > self.bottoms, self._volumes_at(last), -np.inf)
        # A m3 means more to a small tank, and may be dearer to get there.
        table[:, scoring.WEIGHT] = (self.capacities.max(initial=0.0) / self.capacities) ** 0.25

    def inside(self, levels: Floats, share: float) -> Floats:
        """Keep levels a share of their range from the top and floor, where links would shut."""
        inset = share * (self.tops - self.bottoms)
        return levels.clip(self.bottoms + inset, self.tops - inset)

    def levels_at(self, volumes: Floats) -> Floats:
        """Return the levels for some rows of volumes."""
        grid = np.linspace(self.bottoms, self.tops, 21)
        filled = np.array([self._volumes_at(levels) for levels in grid])
        columns = [np.interp(*tank) for tank in zip(volumes.T, filled.T, grid.T, strict=True)]
        return np.array(columns).T.reshape(volumes.shape)

    def _each(self, levels: Mapping[str, float]) -> Floats:
        return np.array([levels.get(tank.id, tank.min_level) for tank in self._tanks])

    def _volumes_at(self, levels: Floats) -> Floats:
        tanks = zip(self._tanks, levels.tolist(), strict=True)
        volumes: Floats = self._offsets + [tank.volume(level) for tank, level in tanks]
        return volumes


def _searched(problem: Problem, quantity: Quantity) -> tuple[dict[str, float], dict[str, float]]:
    """Return the lowest and the highest that the search allows, at the elements that have them."""
    lowest: dict[str, float] = {}
    highest: dict[str, float] = {}
    for bound in problem.bounds(quantity):
        slack = _TOLERANCE_USED * bound.tolerance
        if bound.low > -np.inf:
            lowest[bound.element] = max(bound.low - slack, lowest.get(bound.element, -np.inf))
        if bound.high < np.inf:
            # A level stays clear of its limit, which may be the top, where EPANET shuts the inlet.
            high = bound.high + (-_CLEARANCE * bound.tolerance if quantity == "level" else slack)
            highest[bound.element] = min(high, highest.get(bound.element, np.inf))
    return lowest, highest


def pressure_bounds(problem: Problem, zones: tuple[int, ...]) -> list[PressureBound]:
    """Bound each junction with demand or a limit. The smallest zones share one margin."""
    network = problem.network
    lowest, highest = _searched(problem, "pressure")
    limited = lowest.keys() | highest.keys()
    bounded = [
        (junction.id, zone)
        for junction, zone in zip(network.junctions, zones, strict=False)
        if junction.has_demand or junction.id in limited
    ]
    by_size = Counter(zone for _, zone in bounded).most_common()
    number = {zone: min(rank, _MOST_ZONES - 1) for rank, (zone, _) in enumerate(by_size)}
    return [
        PressureBound(
            junction,
            number[zone],
            max(CUT_OFF_PRESSURE + 1, lowest.get(junction, -np.inf)),
            highest.get(junction, np.inf),
        )
        for junction, zone in bounded
    ]


def _flow_slack(limit: float, share: float = _TOLERANCE_USED) -> float:
    """Return the m3/s by which the search lets a flow miss a limit."""
    return max(share * FLOW_TOLERANCE * abs(limit), _TOLERANCE_USED_BY_A_RATE * FLOW_NOISE)


class FlowTable:
    """`outputs` read each source's outflow, each delivery's sale, and then each throttle's flow.

    `prices` are what a m3 at each output costs, and `dearest` the most that a choice of where to
    get or send one can be worth. `throttles` gives the output of each decision that is a throttle.
    The margins of `rate_zones` say whether a source is at one of its listed rates.
    """

    def __init__(self, problem: Problem, switches: Sequence[SwitchingRules]) -> None:
        self.outputs = [
            FlowOutput(source.reservoir, sign=-1.0, least=0.0) for source in problem.sources
        ]
        self.outputs += [FlowOutput(delivery.node) for delivery in problem.deliveries]
        rates = problem.rates.per_volume
        prices = [rates.get(output.element, 0.0) for output in self.outputs]
        self.dearest = max(
            (
                abs(price)
                for output, price in zip(self.outputs, prices, strict=True)
                if not _is_fixed(problem, output.element)
            ),
            default=0.0,
        )
        self.throttles: dict[int, int] = {}
        for decision, rules in enumerate(switches):
            if rules.throttles:
                self.throttles[decision] = len(self.outputs)
                self.outputs.append(FlowOutput(rules.link, is_link=True))
        self.prices = np.array(prices + [0.0] * len(self.throttles), dtype=np.float64)
        self.rate_zones: set[int] = set()
        zones = count()
        self.bounds = [*self._trade_bounds(problem, zones), *_link_bounds(problem, next(zones))]

    def _trade_bounds(self, problem: Problem, zones: Iterator[int]) -> Iterator[FlowBound]:
        """Give each side of each limit a zone of its own, so that every margin is smooth."""
        outputs = {output.element: output for output in self.outputs if not output.is_link}
        for bound in sorted(problem.bounds("supply", "sale"), key=lambda each: bool(each.values)):
            output, low, high = outputs[bound.element], bound.low, bound.high
            sizes = (abs(flow) for flow in (low, high, *bound.values) if math.isfinite(flow))
            scale = _METRES_A_LIMIT / max([*sizes, _LEAST_SCALE])
            share = _TOLERANCE_USED_BY_A_RATE if low == high or bound.values else _TOLERANCE_USED
            if low > -math.inf:
                yield FlowBound(output, next(zones), low - _flow_slack(low, share), math.inf, scale)
            if high < math.inf:
                highest = high + _flow_slack(high, share)
                yield FlowBound(output, next(zones), -math.inf, highest, scale)
            zone = next(zones) if bound.values else 0
            for place, rate in enumerate(bound.values):
                slack = _flow_slack(rate, share)
                self.rate_zones.add(zone)
                yield FlowBound(output, zone, rate - slack, rate + slack, scale, place > 0)


def _is_fixed(problem: Problem, node_id: str) -> bool:
    node = problem.network.node(node_id)
    return isinstance(node, Junction) and not node.emitter


def _link_bounds(problem: Problem, first_zone: int) -> Iterator[FlowBound]:
    """Bound the links with a limit on velocity, and the towers' valves. Many links share zones."""
    limits = [
        (bound.element, bound.largest_flow(problem.network, _TOLERANCE_USED))
        for bound in problem.bounds("velocity")
    ]
    limits += [(b.element, b.high + _flow_slack(b.high)) for b in problem.bounds("link flow")]
    for place, (name, most) in enumerate(limits):
        output, zone = FlowOutput(name, is_link=True), first_zone + place % _MOST_LINK_ZONES
        yield FlowBound(
            output, zone, -most, most, _METRES_A_LIMIT / max(most, FLOW_NOISE), at_end=True
        )


class CumulativeConstraints:
    """Each constraint bounds a weighted sum of what one source gives between neighbouring `edges`.

    `columns` are where the limited sources stand in a row. `weights` has the axes constraint,
    interval and limited source. Sums and `bounds` are in m3.
    """

    def __init__(self, problem: Problem, first_flow: int) -> None:
        bounds = problem.bounds("daily supply", "change of supply")
        places = {s.reservoir: place for place, s in enumerate(problem.sources, first_flow)}
        limited = [source for source in places if any(b.element == source for b in bounds)]
        self.columns = [places[source] for source in limited]
        ramps = any(bound.quantity == "change of supply" for bound in bounds)
        times = {*range(0, problem.duration, DAY), *(problem.change_periods if ramps else ())}
        self.edges = np.array([*sorted(times), problem.duration], dtype=np.float64)
        found = [
            (number, *row)
            for number, source in enumerate(limited)
            for bound in bounds
            if bound.element == source
            for row in (
                self._days(bound.high)
                if bound.quantity == "daily supply"
                else self._ramps(bound.high, problem)
            )
        ]
        self.bounds = np.array([bound for _, _, bound in found], dtype=np.float64)
        self.weights = np.zeros((len(found), len(times), len(limited)))
        for table, (number, weights, _) in zip(self.weights, found, strict=True):
            table[:, number] = weights

    def __len__(self) -> int:
        """Count the constraints."""
        return len(self.bounds)

    def slack(self, rows: Floats) -> Floats:
        """Return the m3 that a run leaves of each constraint."""
        times = np.append(rows[:, TIME], rows[-1, TIME] + rows[-1, STEP])
        drawn = np.zeros((len(times), len(self.columns)))
        np.cumsum(rows[:, self.columns] * rows[:, STEP, None], axis=0, out=drawn[1:])
        at_edges = np.array([np.interp(self.edges, times, column) for column in drawn.T])
        slack: Floats = self.bounds - np.tensordot(self.weights, np.diff(at_edges).T)
        return slack

    def weights_within(self, starts: Floats, ends: Floats) -> Floats:
        """Return the weights of water that is drawn evenly through each of some spans."""
        first, last = self.edges[:-1, None], self.edges[1:, None]
        overlaps = (np.minimum(ends, last) - np.maximum(starts, first)).clip(min=0.0)
        weights: Floats = np.einsum("qis,ip->qps", self.weights, overlaps / (ends - starts))
        return weights

    def _days(self, volume: float) -> Iterator[tuple[Floats, float]]:
        days = self.edges[:-1] // DAY
        for day in np.unique(days):
            yield (days == day).astype(np.float64), volume + DAY * _flow_slack(volume / DAY)

    def _ramps(self, max_change: float, problem: Problem) -> Iterator[tuple[Floats, float]]:
        """Weigh each change of the mean flow by the mean length of its two periods."""
        starts = problem.change_periods
        if len(starts) == 1:
            return
        lengths = np.diff([*starts, problem.duration])
        periods = np.searchsorted(starts, self.edges[:-1], side="right") - 1
        means = (periods == np.arange(len(starts))[:, None]) / lengths[:, None]
        for period in range(len(starts)):
            most = max_change * (1 if period else 2)
            seconds = float(lengths[period] + lengths[period - 1]) / 2
            for sign in (1, -1):
                change = sign * (means[period] - means[period - 1])
                yield change * seconds, (most + _flow_slack(most)) * seconds


class PriceTable:
    """`by_pump` has a row for each of `starts`, the times at which any price changes.

    `by_decision` has a list for each decision: its pump's prices, or for another link their mean.
    `metered` marks each meter's pumps, and `caps` is infinite where a meter has none.
    """

    def __init__(self, problem: Problem) -> None:
        rates, pumps = problem.rates, problem.network.pumps
        self.starts: list[int] = sorted({0}.union(*(p.starts for p in rates.per_kwh.values())))
        self.times = np.array(self.starts, dtype=np.float64)
        own = {pump.id: rates.per_kwh[pump.id].at(self.starts) for pump in pumps}
        self.by_pump = np.array(list(own.values())).reshape(-1, len(self.starts)).T.copy()
        mean = self.by_pump.sum(1) / max(1, len(pumps))
        self.by_decision: list[list[float]] = [
            own.get(decision.link, mean).tolist() for decision in problem.decisions
        ]
        self.typical = float(np.abs(mean).mean())
        lengths = np.diff(self.starts)
        self._sums = [[0.0, *np.cumsum(lengths * p[:-1]).tolist()] for p in self.by_decision]
        caps = {bound.element: bound.high for bound in problem.bounds("power")}
        charged = {meter.name: meter for meter in rates.per_peak}
        self.meters = tuple(({m.name: m for m in problem.billing.meters} | charged).values())
        metered = [[pump.id in meter.pumps for pump in pumps] for meter in self.meters]
        self.metered = np.array(metered, dtype=np.float64).reshape(len(metered), len(pumps))
        self.caps = np.array([caps.get(meter.name, np.inf) for meter in self.meters])

    def paid_until(self, decision: int, time: int) -> float:
        """Return the sum of a decision's price up to a time, in seconds at the typical price."""
        period = bisect_right(self.starts, time) - 1
        rest = self.by_decision[decision][period] * (time - self.starts[period])
        return (self._sums[decision][period] + rest) / (self.typical or 1.0)

    def cost_rates(self, times: Floats, power: Floats) -> Floats:
        """Return what the pumps' power at each time costs a second."""
        periods = self.times.searchsorted(times, side="right") - 1
        rates: Floats = (self.by_pump[periods] * power).sum(-1) / HOUR
        return rates
