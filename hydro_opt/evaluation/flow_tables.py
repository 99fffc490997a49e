"""The flows that are priced or limited, as the tables that the search works with."""

import math
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from hydro_opt.epanet.outputs import FlowBound, FlowOutput
from hydro_opt.evaluation.encoding import SwitchingRules
from hydro_opt.evaluation.tables import TOLERANCE_USED
from hydro_opt.network.graph import Junction, Pump, cross_section
from hydro_opt.problem.problem import FLOW_NOISE, FLOW_TOLERANCE, VELOCITY_TOLERANCE, Problem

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
    """

    def __init__(self, problem: Problem, switches: Sequence[SwitchingRules]) -> None:
        self.probes = [
            FlowOutput(source.reservoir, sign=-1.0, least=0.0) for source in problem.sources
        ]
        self.probes += [FlowOutput(delivery.node) for delivery in problem.deliveries]
        prices = [source.cost for source in problem.sources]
        prices += [-delivery.price for delivery in problem.deliveries]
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
        zones = count()
        self.gauges = [*self._trade_gauges(problem, zones), *_link_gauges(problem, next(zones))]

    def _trade_gauges(self, problem: Problem, zones: Iterator[int]) -> Iterator[FlowBound]:
        """Give each side of each limit a zone of its own, so that every margin is smooth."""
        bounds: list[tuple[float | None, float | None]] = []
        bounds += [(None, source.capacity) for source in problem.sources]
        bounds += [(delivery.min_flow, delivery.max_flow) for delivery in problem.deliveries]
        for probe, (low, high) in zip(self.probes, bounds, strict=False):
            scale = _METRES_A_LIMIT / max(abs(low or 0.0), abs(high or 0.0), _LEAST_SCALE)
            share = _TOLERANCE_USED_BY_A_RATE if low == high else TOLERANCE_USED
            if low is not None:
                yield FlowBound(probe, next(zones), low - flow_slack(low, share), math.inf, scale)
            if high is not None:
                highest = high + flow_slack(high, share)
                yield FlowBound(probe, next(zones), -math.inf, highest, scale)
        for probe, source in zip(self.probes, problem.sources, strict=False):
            if source.rates:
                zone, scale = next(zones), _METRES_A_LIMIT / max(*source.rates, _LEAST_SCALE)
                for place, rate in enumerate(source.rates):
                    slack = flow_slack(rate, _TOLERANCE_USED_BY_A_RATE)
                    yield FlowBound(probe, zone, rate - slack, rate + slack, scale, place > 0)


def _is_fixed(problem: Problem, node_id: str) -> bool:
    node = problem.network.node(node_id)
    return isinstance(node, Junction) and not node.emitter


def _link_gauges(problem: Problem, first_zone: int) -> Iterator[FlowBound]:
    """Gauge the links with a limit on velocity, and the towers' valves. Many links share zones."""
    network = problem.network
    slack = TOLERANCE_USED * VELOCITY_TOLERANCE * network.units.length.size
    limits = [
        (link.id, (velocity + slack) * cross_section(link.diameter))
        for name, velocity in problem.max_velocity.items()
        if not isinstance(link := network.link(name), Pump)
    ]
    limits += [
        (valve, most + flow_slack(most))
        for tower in problem.towers
        for valve, most in ((tower.inlet, tower.max_inflow), (tower.outlet, tower.max_outflow))
        if valve is not None and most is not None
    ]
    for place, (name, most) in enumerate(limits):
        probe, zone = FlowOutput(name, is_link=True), first_zone + place % _MOST_LINK_ZONES
        yield FlowBound(probe, zone, -most, most, _METRES_A_LIMIT / most, at_end=True)
