"""EPANET as the method's test bench: runs of whole plans, single solves, and what they read."""

from collections.abc import Callable, Mapping

import numpy as np

from hydro_opt.epanet.rig import Rig
from hydro_opt.epanet.rig_steps import State, Steps
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.policies.schedule import Schedule
from hydro_opt.scheduling.nlp.timetable import Plan, Timetable
from hydro_opt.scheduling.testbed.gauges import gauges_of, lowest_heads
from hydro_opt.scheduling.testbed.storage import Storage
from hydro_opt.scheduling.testbed.zones import zones_of


class SpentError(Exception):
    """The time or the work is spent."""


class Bench:
    """Reads each solve as *rates* and as *readings* of the gauges, which must not be above 0.

    The rates are each tank's inflow, then each source's outflow, and last the cost per second.
    Once `spent` says so, every solve raises `SpentError`. EPANET has failed to start the
    decisions in `balky`, so they get no new runs.
    """

    def __init__(self, inp: bytes, timetable: Timetable) -> None:
        self.timetable, self.problem = timetable, timetable.problem
        self.spent: Callable[[], bool] = lambda: False
        problem, network = self.problem, self.problem.network
        self.storage = storage = Storage(problem)
        self.rig = Rig(inp, network, problem.scheduled_links, lowest_heads(problem), storage.brims)
        self.balky: set[int] = set()
        self._told: dict[str, float] = {}
        everything = Plan(np.ones_like(timetable.available), timetable.usual_settings())
        first = State(0, storage.inside(storage.initial_levels), {})
        flat_out = self.solve(first, self.commands(everything, 0))
        self.gauges = gauges_of(problem, zones_of(problem), flat_out, self.rig.served_at)
        index = network.node_index
        self._tanks = [index[tank.id] for tank in network.tanks]
        self._sources = [index[source.reservoir] for source in problem.sources]
        self._borders = [index[delivery.node] for delivery in problem.deliveries]
        prices = [problem.billing.prices[pump.id] for pump in network.pumps]
        self.price_changes = np.unique([0, *(time for each in prices for time in each.starts)])
        by_pump = [each.at(self.price_changes) for each in prices]
        self._prices = np.reshape(by_pump, (len(prices), len(self.price_changes))).T / HOUR

    def run(self, schedule: Schedule) -> Steps:
        """Run a schedule as the replay will."""
        if self.spent():
            raise SpentError
        return self.rig.whole(self.timetable.timers(schedule))

    def solve(self, state: State, commands: Mapping[str, float]) -> Steps:
        """Solve once. Only the links that change are told, as a pump that is told starts afresh."""
        if self.spent():
            raise SpentError
        wanted = {**state.links, **commands}
        changes = {link: each for link, each in wanted.items() if self._told.get(link) != each}
        solve = self.rig.snapshot(State(state.time, state.levels, {}), changes, 1)
        self._told = self._told | changes if solve.sound.all() else {}
        return solve

    def commands(self, plan: Plan, slot: int) -> dict[str, float]:
        """Return what the scheduled links are told in a slot."""
        timetable, commands = self.timetable, dict[str, float]()
        for link, on in enumerate(plan.on[:, slot].tolist()):
            commands |= timetable.commands(link, on, timetable.setting(plan, link, slot))
        return commands

    def rates(self, steps: Steps) -> Floats:
        """Return the rates of each solve, or zeros where it did not converge."""
        problem = self.problem
        prices = self._prices[self.price_changes.searchsorted(steps.times, side="right") - 1]
        outflows = -steps.demands[:, self._sources]
        cost = (prices * steps.power).sum(axis=1)
        cost += outflows.clip(min=0) @ [source.cost for source in problem.sources]
        cost -= steps.demands[:, self._borders] @ [each.price for each in problem.deliveries]
        return (
            np.column_stack((steps.demands[:, self._tanks], outflows, cost)) * steps.sound[:, None]
        )

    def readings(self, steps: Steps) -> Floats:
        """Return the gauges' readings at each solve."""
        return np.column_stack([gauge.read(steps) for gauge in self.gauges])
