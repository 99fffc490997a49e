"""The flows that are priced or limited, as the tables that the search works with."""

import math
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from hydro_opt.epanet.outputs import FlowBound, FlowOutput
from hydro_opt.evaluation.encoding import SwitchingRules
from hydro_opt.evaluation.tables import TOLERANCE_USED
from hydro_opt.network.graph import Junction
from hydro_opt.problem.problem import FLOW_NOISE, FLOW_TOLERANCE, Problem

# A flow that misses its limit by as much again counts like a pressure short by this many metres.
_METRES_A_LIMIT = 10.0
# A flow that must have one value gains nothing from the tolerance, and may use nearly all of it.
_TOLERANCE_USED_BY_A_RATE = 0.9
_LEAST_SCALE = 1e-3
_MOST_LINK_ZONES = 32


def flow_slack(limit: float, share: float = TOLERANCE_USED) -> float:
    """Return the m3/s by which the search lets a flow miss a limit."""
    return max(share * FLOW_TOLERANCE * abs(limit), _TOLERANCE_USED_BY_A_RATE * FLOW_NOISE)


class FlowTable:
    """`probes` read each source's outflow, each delivery's sale, and then each throttle's flow.

    `prices` are what a m3 at each probe costs, and `dearest` the most that a choice of where to
    get or send one can be worth. `throttles` gives the probe of each decision that is a throttle.
    The margins of `rate_zones` say whether a source is at one of its listed rates.
    """

    def __init__(self, problem: Problem, switches: Sequence[SwitchingRules]) -> None:
        self.probes = [
            FlowOutput(source.reservoir, sign=-1.0, least=0.0) for source in problem.sources
        ]
        self.probes += [FlowOutput(delivery.node) for delivery in problem.deliveries]
        rates = problem.rates.per_volume
        prices = [rates.get(probe.element, 0.0) for probe in self.probes]
        self.dearest = max(
            (
                abs(price)
                for probe, price in zip(self.probes, prices, strict=True)
                if not _is_fixed(problem, probe.element)
            ),
            default=0.0,
        )
        self.throttles: dict[int, int] = {}
        for decision, switch in enumerate(switches):
            if switch.throttles:
                self.throttles[decision] = len(self.probes)
                self.probes.append(FlowOutput(switch.link, is_link=True))
        self.prices = np.array(prices + [0.0] * len(self.throttles), dtype=np.float64)
        self.rate_zones: set[int] = set()
        zones = count()
        self.gauges = [*self._trade_gauges(problem, zones), *_link_gauges(problem, next(zones))]

    def _trade_gauges(self, problem: Problem, zones: Iterator[int]) -> Iterator[FlowBound]:
        """Give each side of each limit a zone of its own, so that every margin is smooth."""
        probes = {probe.element: probe for probe in self.probes if not probe.is_link}
        for bound in sorted(problem.bounds("supply", "sale"), key=lambda each: bool(each.values)):
            probe, low, high = probes[bound.element], bound.low, bound.high
            sizes = (abs(flow) for flow in (low, high, *bound.values) if math.isfinite(flow))
            scale = _METRES_A_LIMIT / max([*sizes, _LEAST_SCALE])
            share = _TOLERANCE_USED_BY_A_RATE if low == high or bound.values else TOLERANCE_USED
            if low > -math.inf:
                yield FlowBound(probe, next(zones), low - flow_slack(low, share), math.inf, scale)
            if high < math.inf:
                highest = high + flow_slack(high, share)
                yield FlowBound(probe, next(zones), -math.inf, highest, scale)
            zone = next(zones) if bound.values else 0
            for place, rate in enumerate(bound.values):
                slack = flow_slack(rate, share)
                self.rate_zones.add(zone)
                yield FlowBound(probe, zone, rate - slack, rate + slack, scale, place > 0)


def _is_fixed(problem: Problem, node_id: str) -> bool:
    node = problem.network.node(node_id)
    return isinstance(node, Junction) and not node.emitter


def _link_gauges(problem: Problem, first_zone: int) -> Iterator[FlowBound]:
    """Gauge the links with a limit on velocity, and the towers' valves. Many links share zones."""
    limits = [
        (bound.element, bound.largest_flow(problem.network, TOLERANCE_USED))
        for bound in problem.bounds("velocity")
    ]
    limits += [(b.element, b.high + flow_slack(b.high)) for b in problem.bounds("link flow")]
    for place, (name, most) in enumerate(limits):
        probe, zone = FlowOutput(name, is_link=True), first_zone + place % _MOST_LINK_ZONES
        yield FlowBound(
            probe, zone, -most, most, _METRES_A_LIMIT / max(most, FLOW_NOISE), at_end=True
        )
