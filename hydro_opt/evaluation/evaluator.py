"""The evaluator: it runs schedules in EPANET, costs them, counts the work and keeps the best."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from hydro_opt.epanet.outputs import ElementOutputs, OutputRequest
from hydro_opt.epanet.simulator import Simulator
from hydro_opt.epanet.stepping import CUT_SHORT, FAULT, NEEDED_EXTRA_TRIALS, TIME
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.encoding import CLOSED, OPEN, EncodedSchedule, LinkSchedule, rules_for
from hydro_opt.evaluation.layout import layout_of
from hydro_opt.evaluation.scenarios import scenario_text
from hydro_opt.evaluation.tables import (
    CumulativeConstraints,
    FlowTable,
    PriceTable,
    TankTable,
    pressure_bounds,
)
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.graph import Tank
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.violations import Violation

# A run may take this many steps a day, and this many more for each tank, beyond its regular ones.
_SPARE_STEPS, _SPARE_STEPS_PER_TANK = 200, 60
# Work is counted in solves of this many iterations, which take about these seconds.
_ITERATIONS_A_SOLVE = 3
_SECONDS_A_SOLVE, _SECONDS_A_NODE = 6e-6, 4e-7
_REMEMBERED_LINK_SCHEDULES = 20_000


@dataclass(frozen=True, slots=True)
class Evaluation:
    """A plan as it ran. The infeasibility, in m3, is 0 when every hydraulic limit holds.

    `hydraulic_failure` is the seconds left from its first fault that no relaxed limit can excuse,
    or else 0. An evaluation that is not `whole` was resumed from another's rows, or still lacks its
    `scenario_rows`.
    """

    plan: EncodedSchedule
    cost: float
    infeasibility: float
    hydraulic_failure: float
    rows: Floats
    whole: bool
    scenario_rows: tuple[Floats, ...] = ()

    @property
    def rank(self) -> tuple[float, float, float]:
        """Lower is better: the hydraulic failure counts first, then the limits, then the cost."""
        return self.hydraulic_failure, self.infeasibility, self.cost


class Evaluator:
    """One process's access to EPANET for one problem.

    `pause` is called after each piece of work. It is where the search talks to other workers, and
    it ends the search by raising.

    With `soft_tanks`, an empty tank goes on supplying, and one that must not fill rises above its
    top, up to its `overflow_levels`. A run then shows by how much a bad schedule misses. A schedule
    that keeps its limits runs the same either way. `outputs` are recorded in every row as well.
    """

    def __init__(
        self,
        problem: Problem,
        inp: bytes,
        pause: Callable[[], None],
        *,
        soft_tanks: bool = False,
        outputs: ElementOutputs | None = None,
    ) -> None:
        network = problem.network
        self.problem, self.pause = problem, pause
        self.switches = [rules_for(decision, problem) for decision in problem.decisions]
        self.duration, self.grid = problem.duration, self.switches[0].grid
        self.all_pumps_on: EncodedSchedule = tuple(((0, rules.on),) for rules in self.switches)
        self.layout = layout_of(problem, self.switches)
        self.flows = FlowTable(problem, self.switches)
        links = problem.scheduled_links
        self._outputs = outputs or ElementOutputs()
        request = self._request()
        self.overflow_levels = np.array(
            [_overflow_level(tank, problem, soft_tanks) for tank in network.tanks]
        )
        tops = self.overflow_levels if soft_tanks else None

        def simulator(text: bytes, step: int | None = None) -> Simulator:
            return Simulator(text, network, links, request, step, tops)

        self.simulator = simulator(inp)
        # A scenario whose step is no shorter than the model's is the same as another one.
        scenarios = [s for s in problem.scenarios if (s.step or 0) < self.simulator.hydraulic_step]
        scenarios.sort(key=lambda scenario: scenario.step is not None)
        self._others = [simulator(scenario_text(inp, each), each.step) for each in scenarios]
        self.has_scenarios = bool(self._others)
        self.columns = columns = self.simulator.columns
        self.cumulative = CumulativeConstraints(problem, columns.flows.start)
        self._bypasses = [
            [columns.states.start + links.index(link) for link in decision.bypasses]
            for decision in problem.decisions
        ]
        self._timers: list[dict[LinkSchedule, list[float]]] = [{} for _ in self.switches]
        self._has_start_costs = any(rules.start_cost for rules in self.switches)
        self.prices = PriceTable(problem)
        tank_numbers = {tank.id: number for number, tank in enumerate(network.tanks)}
        # The (link, tank, level) of each control that a tank's level still fires.
        self.level_controls = [
            (
                self.simulator.links.index(control.action.link),
                tank_numbers[control.node],
                control.value,
            )
            for control in network.controls
            if control.node in tank_numbers and control.enabled and control.action.link not in links
        ]
        blocks = columns.volumes, columns.inflows, columns.power, columns.flows, columns.margins
        self._blocks = np.array([*(b.start for b in blocks), columns.deficits.start * soft_tanks])
        spare = _SPARE_STEPS + _SPARE_STEPS_PER_TANK * len(network.tanks)
        self._spare_steps = spare * -(-self.duration // DAY)
        self.best: Evaluation | None = None
        self.refused: set[EncodedSchedule] = set()
        self.staggers = False  # whether a station's pumps must start at different times
        self.trials, self._other_work = 0, 0.0
        self.seconds_a_solve = _SECONDS_A_SOLVE + _SECONDS_A_NODE * len(network.nodes)
        self._set_scales()

    @property
    def work(self) -> float:
        """The hydraulic solves spent so far, with other work counted as solves."""
        iterations = sum(each.iterations for each in (self.simulator, *self._others))
        return self._other_work + iterations / _ITERATIONS_A_SOLVE

    def close(self) -> None:
        """Free EPANET's projects."""
        for simulator in (self.simulator, *self._others):
            simulator.close()

    def spend_seconds(self, seconds: float) -> None:
        """Count work outside EPANET, from a fixed estimate of its time, as so many solves."""
        self._other_work += seconds / self.seconds_a_solve
        self.pause()

    def run(
        self, plan: EncodedSchedule, after: Evaluation | None = None, cutoff: float = np.inf
    ) -> Evaluation:
        """Evaluate a plan that keeps the limits on switching.

        With `after`, only what follows the first difference from that evaluation is simulated. A
        plan whose merit is above `cutoff` is not worth the other runs.
        """
        timers = self._timers_for(plan)
        shared = self._shared_rows(plan, after) if after else 0
        limit = self._most_rows(self.simulator, timers)
        if after and shared:
            rest = self.simulator.run(timers, limit, after.rows[shared])
            rows = np.concatenate((after.rows[:shared], rest))
        else:
            rows = self.simulator.run(timers, limit)
        cost, infeasibility, hydraulic_failure = self._totals(plan, rows)
        others: tuple[Floats, ...] = ()
        if self._others and cost + self.penalty * infeasibility <= cutoff:
            others = tuple(each.run(timers, self._most_rows(each, timers)) for each in self._others)
            infeasibility += sum(self._totals(plan, other)[1] for other in others)
        if self.refused and plan in self.refused:
            infeasibility += self.typical_flow * scoring.SHORTEST_MISS
        whole = not shared and len(others) == len(self._others)
        evaluation = Evaluation(plan, cost, infeasibility, hydraulic_failure, rows, whole, others)
        self.trials += 1
        if self.best is None or evaluation.rank < self.best.rank:
            if whole:
                self.best = evaluation
            elif shared:
                return self.run(plan, cutoff=cutoff)
        self.pause()
        return evaluation

    def tighten(self, violations: Iterable[Violation], plan: EncodedSchedule | None = None) -> None:
        """Take up tighter limits, after the replay has rejected a plan that seemed to keep them.

        Some violations, such as a step that does not converge, have no limit to tighten. So the
        rejected `plan` never counts as feasible again. `best` is evaluated anew, and all other
        evaluations from before are out of date.
        """
        self.problem = problem = self.problem.tightened_by(violations)
        self.flows, self.prices = FlowTable(problem, self.switches), PriceTable(problem)
        self.storage = TankTable(problem, self.origin[self.columns.volumes])
        self.cumulative = CumulativeConstraints(problem, self.columns.flows.start)
        request = self._request()
        for simulator in (self.simulator, *self._others):
            simulator.set_bounds(request)
        if plan is not None:
            self.refused.add(plan)
        best, self.best = self.best, None
        if best is not None:
            self.run(best.plan)

    def simulate(self, plan: EncodedSchedule) -> Floats:
        """Return the rows of any plan, without taking it as a candidate."""
        timers = self._timers_for(plan)
        return self.simulator.run(timers, self._most_rows(self.simulator, timers))

    def snapshots(self, starts: Floats) -> Floats:
        """Solve the network for each row, in portions so that the search can pause."""
        size = max(1, 100_000 // len(self.problem.network.nodes))
        parts = [starts[:0]]
        for first in range(0, len(starts), size):
            parts.append(self.simulator.snapshots(starts[first : first + size]))
            self.pause()
        rows = np.nan_to_num(np.concatenate(parts), copy=False)
        # A pump that draws on a cut-off junction reads a power that would swamp any model.
        rows[:, self.columns.power] = np.minimum(rows[:, self.columns.power], self._most_power)
        return rows

    @property
    def incumbent_cost(self) -> float:
        """The cost of the best plan that keeps the limits, or infinity while there is none."""
        return self.best.cost if self.best and self.best.infeasibility == 0 else np.inf

    def merit(self, evaluation: Evaluation) -> float:
        """Return the cost with the infeasibility priced in."""
        return evaluation.cost + self.penalty * evaluation.infeasibility

    def failures(self, evaluation: Evaluation) -> int:
        """Count the steps of an evaluation that do not converge as they should."""
        return int((evaluation.rows[:, FAULT] > self.worst_fault).sum())

    def score(self, rows: Floats, ends: Integers) -> Floats:
        """Score the runs among some rows, as `scoring.score` does."""
        prices = self.prices
        tables = prices.times, prices.by_pump, self._pumps, prices.metered, prices.caps
        shapes = self._blocks, self._scales, self.storage.limits
        return scoring.score(rows, ends, *shapes, *tables, self.flows.prices)

    def put(self, rows: Floats, decision: int, state: float | Floats) -> None:
        """Set one decision's state in some rows, and its bypasses' to match."""
        rows[..., self.columns.states.start + decision] = state
        for column in self._bypasses[decision]:
            rows[..., column] = np.where(state == CLOSED, OPEN, CLOSED)

    def loads(self, rows: Floats) -> Floats:
        """Return each row's power at each meter."""
        return rows[..., self.columns.power] @ self.prices.metered.T

    def infeasibility_rates(self, rows: Floats) -> Floats:
        """Return each row's infeasibility a second, apart from limits on volumes."""
        margins, loads = rows[..., self.columns.margins], self.loads(rows)
        lacking = 1 - scoring.HALF_LOSS / (scoring.HALF_LOSS - np.minimum(margins, 0.0))
        misses = np.concatenate(
            (lacking, (loads - self.prices.caps) / np.maximum(loads, 1e-9)), axis=-1
        )
        loss = np.where(misses > 0, scoring.LEAST_LOSS + misses, 0.0).sum(-1)
        rates: Floats = self.typical_flow * (loss + (rows[..., FAULT] > self.worst_fault))
        return rates

    def _request(self) -> OutputRequest:
        pressures = pressure_bounds(self.problem, self.layout.zones)
        return OutputRequest(pressures, self.flows.outputs, self.flows.bounds, self._outputs)

    def _totals(self, plan: EncodedSchedule, rows: Floats) -> tuple[float, float, float]:
        cost, infeasibility, hydraulic_failure, *peaks = self.score(rows, np.array([len(rows)]))[
            0
        ].tolist()
        for meter, peak in zip(self.prices.meters, peaks, strict=True):
            cost += meter.charge(peak)
        if self._has_start_costs:
            links = zip(self.switches, plan, strict=True)
            cost += sum(rules.start_cost * len(rules.starts(own)) for rules, own in links)
        if self.cumulative:
            infeasibility += float(np.fmax(0.0, -self.cumulative.slack(rows)).sum())
        return cost, infeasibility, hydraulic_failure

    def _timers_for(self, plan: EncodedSchedule) -> Floats:
        numbers: list[float] = []
        for index, own in enumerate(plan):
            known = self._timers[index]
            if own not in known:
                if len(known) * len(plan) > _REMEMBERED_LINK_SCHEDULES:
                    known.clear()
                known[own] = self._timer_numbers(index, own)
            numbers += known[own]
        return np.array(numbers, dtype=np.float64).reshape(-1, 3)

    def _timer_numbers(self, index: int, own: LinkSchedule) -> list[float]:
        decision, place = self.problem.decisions[index], self.problem.network.link_index
        if self.problem.begins_again and own[-1][1] != own[0][1]:
            own = (*own, (self.duration, own[0][1]))
        numbers = [x for change in own for x in (place[decision.link] + 1, *change)]
        for bypass in decision.bypasses:
            for time, state in own:
                numbers += (place[bypass] + 1, time, OPEN if state == CLOSED else CLOSED)
        return numbers

    def _most_rows(self, simulator: Simulator, timers: Floats) -> int:
        # A tank that hovers at its top adds a solve or two to every regular step and every switch.
        return 3 * (self.duration // simulator.hydraulic_step + len(timers)) + self._spare_steps

    def _shared_rows(self, plan: EncodedSchedule, other: Evaluation) -> int:
        """Return the last of a run's rows that the plan shares, or 0 if resuming gains little."""
        since = self.duration
        for mine, theirs in zip(plan, other.plan, strict=True):
            if mine is not theirs and mine != theirs:
                since = min(since, min(set(mine).symmetric_difference(theirs))[0])
        if since * 8 < self.duration or other.rows[-1, FAULT] == CUT_SHORT:
            return 0
        return int(other.rows[:, TIME].searchsorted(since)) - 1

    def _set_scales(self) -> None:
        """Take the scale of flows and costs from a run with everything on."""
        network, columns = self.problem.network, self.columns
        rows = np.nan_to_num(self.simulate(self.all_pumps_on))
        self.origin = rows[0]
        self.storage = TankTable(self.problem, self.origin[columns.volumes])
        demand = sum(abs(d.base) for junction in network.junctions for d in junction.demands)
        filling = np.abs(self.origin[columns.inflows]).sum()
        traded = np.abs(self.origin[columns.flows][self.flows.prices != 0]).max(initial=0.0)
        self.typical_flow = max(1e-4, filling / 2, traded / 2, min(demand, 2 * filling or demand))
        served = rows[:, columns.margins].min(1) > scoring.CUT_OFF_MARGIN
        converged = rows[
            (rows[:, FAULT] <= NEEDED_EXTRA_TRIALS) & served | (rows[:, TIME] == 0), columns.power
        ]
        # A full tank or a stronger pump can hold a pump at no flow for most of this run.
        lifting = [column[column > 0.01 * column.max()] for column in converged.T]
        power = np.array([np.median(column) if len(column) else 0.0 for column in lifting])
        rate = float(np.abs(self.prices.by_pump).max(0, initial=0.0) @ power) / HOUR
        extras = sum(rules.start_cost for rules in self.switches) + sum(
            meter.demand_charge * load
            for meter, load in zip(self.prices.meters, self.prices.metered @ power, strict=True)
        )
        # What the dearest m3 might cost. Missing a limit by one must cost more than that.
        self.water_value = max(1e-9, rate + extras / self.duration) / self.typical_flow
        self.water_value += self.flows.dearest
        self.penalty = self.least_penalty = 2 * self.water_value
        # Where the model needs its extra trials as a matter of course, they are no fault of a plan.
        habitual = (rows[:, FAULT] == NEEDED_EXTRA_TRIALS).mean() > 0.1
        # With statuses frozen, though, throttles may pass flows that the replay will not believe.
        self.worst_fault = NEEDED_EXTRA_TRIALS if habitual and not self.problem.throttles else 0.0
        self._scales = np.array([self.typical_flow, self.duration, self.worst_fault])
        states = {rules.link: n for n, rules in enumerate(self.switches, columns.states.start)}
        usual = np.where(power > 1e-3, power, power.max(initial=0.0))
        self._pumps = np.column_stack(([states.get(pump.id, 0) for pump in network.pumps], usual))
        self._most_power = 10 * float(power.max(initial=0.0)) or np.inf


def _overflow_level(tank: Tank, problem: Problem, soft: bool) -> float:
    """Return the level at which a tank shuts its inlets. A soft one may be twice as deep."""
    if not soft or problem.tanks[tank.id].may_fill:
        return tank.max_level
    highest = tank.volume_curve[-1][0] if tank.volume_curve else np.inf
    return min(2 * tank.max_level - tank.min_level, highest)
