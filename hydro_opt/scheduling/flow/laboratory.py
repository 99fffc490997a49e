"""EPANET's answers in the terms of the graph: totals, readings, and the trial of a whole plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hydro_opt.epanet.rig import Rig
from hydro_opt.epanet.rig_steps import State, Steps
from hydro_opt.evaluation.verdict import Violation
from hydro_opt.formulations.zone_flow.graph import Terms
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Pump
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.scheduling.flow.stations import stations_of
from hydro_opt.scheduling.flow.timetable import Plan, Timetable
from hydro_opt.scheduling.testbed.gauges import gauges_of, lowest_heads
from hydro_opt.scheduling.testbed.storage import Storage
from hydro_opt.scheduling.testbed.zones import zones_of

Sample = tuple[Floats, Floats]

# In the model, missing a cubic metre costs this many times the dearest way of moving one.
_PENALTY = 30.0
# A link that moves less than this share of what the strongest does says nothing of that cost.
_FEEBLE = 0.01


@dataclass(frozen=True)
class Trial:
    """A plan and its run. `cost` has the options' cost of switches in it.

    `lack` is the most cubic metres by which each tank misses a limit.
    `penalty` is what the model would charge for all that is missed.
    """

    plan: Plan
    steps: Steps
    cost: float
    lack: Floats
    penalty: float


class Laboratory:
    """Samples one problem, and holds what is the same in all of its graphs."""

    def __init__(self, inp: bytes, timetable: Timetable, switch_cost: float) -> None:
        self.timetable, problem = timetable, timetable.problem
        network = problem.network
        self.storage, self.zones = Storage(problem), zones_of(problem)
        heads, brims = lowest_heads(problem), self.storage.brims
        self.rig = Rig(inp, network, problem.scheduled_links, heads, brims)
        self._tanks = [network.node_index[tank.id] for tank in network.tanks]
        prices = [problem.billing.prices[pump.id] for pump in network.pumps]
        self._price_times = np.unique([0, *(t for each in prices for t in each.starts)])
        self._price_table = np.array([[p.at(time) for p in prices] for time in self._price_times])
        self._sources = [network.node_index[source.reservoir] for source in problem.sources]
        self._source_costs = np.array([source.cost for source in problem.sources])
        self._borders = [network.node_index[delivery.node] for delivery in problem.deliveries]
        self._border_prices = np.array([delivery.price for delivery in problem.deliveries])
        self._rationed = [n for n, s in enumerate(problem.sources) if s.daily_limit is not None]
        self.flat_out = [len(settings) for settings in timetable.settings]
        flat_out = self._without(())
        self.gauges = gauges_of(problem, self.zones, flat_out, self.rig.served_at)
        self._gauge_margins = np.zeros(len(self.gauges))
        states = [1 + count for count in self.flat_out]
        stations = stations_of(problem, self.zones, states, lambda c: self.sample(self._without(c)))
        self.water_price = self._dearest(flat_out)
        self.terms = self._terms(stations, flat_out, switch_cost)

    def _terms(self, stations: list[tuple[int, ...]], flat_out: Steps, switch_cost: float) -> Terms:
        problem = self.timetable.problem
        billed = problem.billing.start_costs
        start_costs = [billed.get(d.link, 0.0) + 2 * switch_cost for d in problem.decisions]
        # An hour's water may be all that one more start, or a higher peak, is needed for.
        volume = max(1.0, HOUR * float(np.abs(flat_out.flows).max()))
        peaks = sum(gauge.price for gauge in self.gauges)
        penalty = _PENALTY * (self.water_price + (max(start_costs) + peaks) / volume)
        return Terms(
            decisions=problem.decisions,
            stations=stations,
            grid=self.timetable.grid,
            start_costs=start_costs,
            bottoms=self.storage.bottoms,
            may_fill=self.storage.may_fill.tolist(),
            daily_limits=np.array([problem.sources[n].daily_limit for n in self._rationed], float),
            peak_prices=np.array([gauge.price for gauge in self.gauges]),
            water_penalty=penalty,
            gauge_penalty=penalty * volume,
        )

    def sample(self, steps: Steps, *, still: bool = True) -> Sample:
        """Return a run's totals and highest readings. Tanks do not move in a `still` one."""
        inflows = steps.demands[:, self._tanks] * steps.seconds[:, None]
        # Water that an empty tank gives counts against it. Water that a full one spills is gone.
        gains = inflows if still else np.minimum(inflows, np.diff(steps.volumes, axis=0))
        prices = self._price_table[self._price_times.searchsorted(steps.times, side="right") - 1]
        draws = steps.seconds @ np.maximum(0.0, -steps.demands[:, self._sources])
        cost = (
            steps.seconds @ (prices * steps.power).sum(axis=1) / HOUR + draws @ self._source_costs
        )
        cost -= steps.seconds @ steps.demands[:, self._borders] @ self._border_prices
        totals = np.concatenate((gains.sum(axis=0), draws[self._rationed], [cost]))
        readings = np.array([gauge.read(steps).max() for gauge in self.gauges])
        return totals, readings + self._gauge_margins

    def run(self, plan: Plan) -> Trial:
        """Run a plan from the start, and weigh it."""
        timetable = self.timetable
        return self.weigh(plan, self.rig.whole(timetable.timers(timetable.schedule(plan))))

    def weigh(self, plan: Plan, steps: Steps) -> Trial:
        """Return what a run costs and misses, under the margins as they now are."""
        terms, timetable, tanks = self.terms, self.timetable, len(self._tanks)
        cost, lack, excess = 0.0, np.zeros((0, tanks)), np.zeros((0, len(self.gauges)))
        drawn = np.zeros((-(-timetable.problem.duration // DAY), len(self._rationed)))
        for start, end in pairwise(timetable.edges[timetable.cuts].tolist()):
            part = self.part(steps, start, end)
            totals, readings = self.sample(part, still=False)
            cost, excess = cost + totals[-1], np.vstack((excess, readings.clip(min=0.0)))
            drawn[start // DAY] += totals[tanks:-1]
            lack = np.vstack((lack, self.storage.lack(part, part.demands[:, self._tanks])))
        starts = timetable.starts(plan > 0).sum(axis=1)
        cost += starts @ terms.start_costs + excess.max(axis=0) @ terms.peak_prices
        excess = excess.sum(axis=0) * (terms.peak_prices == 0)
        water = lack.sum() + (drawn - terms.daily_limits).clip(min=0.0).sum()
        penalty = terms.water_penalty * water + terms.gauge_penalty * excess.sum()
        return Trial(plan, steps, float(cost), lack.max(axis=0), float(penalty))

    def part(self, steps: Steps, start: int, end: int) -> Steps:
        """Return a period of a whole run. The last has the solve at the horizon's end in it."""
        return steps.between(start, end, closing=end == self.timetable.problem.duration)

    def learn(self, violations: Sequence[Violation]) -> None:
        """Tighten the limits that the replay finds missed although a trial keeps them."""
        for violation in violations:
            self.storage.learn(violation)
        for number, gauge in enumerate(self.gauges):
            missed = (v for v in violations if v.element in gauge.elements)
            amounts = [v.amount for v in missed if v.kind.startswith(gauge.kinds)]
            self._gauge_margins[number] += min(1.0, 1.5 * max(amounts, default=0.0) / gauge.size)

    def _without(self, closed: tuple[int, ...]) -> Steps:
        """Solve the first instant with all links open but some, and hold it for an hour."""
        states = [0 if link in closed else state for link, state in enumerate(self.flat_out)]
        state = State(0, self.storage.inside(self.storage.initial_levels), {})
        return self.rig.snapshot(state, self.timetable.commands(states), HOUR)

    def _dearest(self, flat_out: Steps) -> float:
        """Return about the most that a cubic metre can cost."""
        network = self.timetable.problem.network
        flows = np.abs(flat_out.flows[0, [isinstance(link, Pump) for link in network.links]])
        hourly = flat_out.power[0] * np.abs(self._price_table).max(axis=0)
        strong = flows > _FEEBLE * flows.max(initial=0.0)
        water = float((hourly[strong] / flows[strong]).max(initial=0.0)) / HOUR
        return water + float(np.abs([0.0, *self._source_costs, *self._border_prices]).max()) or 1.0
