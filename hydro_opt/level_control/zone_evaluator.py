"""Set-points on the evaluator: runs of days in any scenario, with each zone's part of the score.

It runs in a worker. A zone here is the tanks that pipes and unscheduled valves join, with the
links that those tanks switch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from random import Random

import numpy as np

from hydro_opt.epanet.outputs import ElementOutputs
from hydro_opt.epanet.simulator import Simulator
from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.encoding import CLOSED, OPEN
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.evaluation.scenarios import ScenarioWriter
from hydro_opt.evaluation.tables import CumulativeConstraints
from hydro_opt.files.inp.rules import rule_lines
from hydro_opt.level_control.messages import (
    EvaluationJob,
    SearchTexts,
    ZoneLayout,
    ZoneScores,
)
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.graph import Network, Pump
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.network.topology import connected_nodes
from hydro_opt.problem.components import Decision
from hydro_opt.problem.constraints.idling import LEAST_SHARE
from hydro_opt.problem.constraints.switching import (
    PUMP_MIN_OFF,
    PUMP_MIN_ON,
    PUMP_STARTS,
    MaxStarts,
)
from hydro_opt.problem.measures import FLOW_NOISE
from hydro_opt.problem.policies.policy import LevelRule, Timer
from hydro_opt.problem.policies.set_points import LevelTrigger, SetPoints
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import DailyDemand, Scenario, StartingLevels
from hydro_opt.scheduling.auto.initial_solution import InitialSolutions
from hydro_opt.study.forecast import demand_groups

# A link feeds a tank if this share of its flow arrives there.
_LEAST_FED = 0.05
# A start too many, or a run that is too short, counts as missing the typical flow for so long.
_SECONDS_A_SWITCH = 600.0
# In training, the mean number of starts stays this far under its limit.
_SPARE_STARTS = 0.25
_KEPT_SIMULATORS = 6
# A run that is shorter than a default is charged this share of the value of that water.
_DEFAULT_PENALTY = 0.3


def tanks_fed(problem: Problem, inp: bytes) -> dict[str, str]:
    """Return the tank that each decision's link feeds most, if it feeds any."""
    day = Evaluator(_one_day(problem), inp, lambda: None, outputs=_link_flows(problem))
    columns, tanks, fed = day.columns, problem.network.tanks, {}
    try:
        for place, decision in enumerate(problem.decisions):
            station = next(group for group in day.layout.stations if place in group)
            others = [n for n in range(len(day.switches)) if n not in station]
            # Against all else running, and against all else at rest, as a pump may need either.
            pairs = [
                [_solves(day, on, hours=6) for on in (rest, [*rest, place])]
                for rest in (others, [])
            ]
            gains = sum((on - off)[:, columns.inflows].mean(axis=0) for off, on in pairs)
            flow = sum(np.abs(on[:, columns.link_flows][:, place]).mean() for _, on in pairs)
            if len(tanks) and np.max(gains) > max(_LEAST_FED * flow, 1e-6):
                fed[decision.link] = tanks[int(np.argmax(gains))].id
    finally:
        day.close()
    return fed


def _one_day(problem: Problem) -> Problem:
    decisions = tuple(replace(decision, past=None) for decision in problem.decisions)
    return replace(problem, duration=DAY, scenarios=(), decisions=decisions)


def _link_flows(problem: Problem) -> ElementOutputs:
    return ElementOutputs(flows=tuple(decision.link for decision in problem.decisions))


def _solves(day: Evaluator, running: Sequence[int], hours: int) -> Floats:
    """Solve the network every so many hours of a day, with half-full tanks and some links open."""
    rows = np.repeat(day.origin[None], 24 // hours, axis=0)
    rows[:, TIME] = np.arange(0, DAY, hours * HOUR)
    rows[:, day.columns.levels] = (day.storage.bottoms + day.storage.tops) / 2
    for place, rules in enumerate(day.switches):
        day.put(rows, place, rules.on if place in running else CLOSED)
    return day.snapshots(rows)


@dataclass(frozen=True)
class _ScenarioRun:
    simulator: Simulator
    network: Network
    cumulative: CumulativeConstraints
    # The seconds into the fortnight at which its prices begin.
    offset: int


class ZoneEvaluator(Evaluator):
    """The evaluator of one day, which also runs set-points for longer in any scenario."""

    def __init__(self, problem: Problem, texts: SearchTexts) -> None:
        super().__init__(_one_day(problem), texts.day, lambda: None, outputs=_link_flows(problem))
        self._whole_problem = problem
        self._writers = {True: ScenarioWriter(texts.training), False: ScenarioWriter(texts.whole)}
        self._encoding = texts.encoding
        self._runs: dict[tuple[Scenario, bool], _ScenarioRun] = {}
        network, scheduled = problem.network, set(problem.scheduled_links)
        numbers = connected_nodes(
            network, lambda link: not isinstance(link, Pump) and link.id not in scheduled
        )
        zone_of = {node: numbers[index] for node, index in network.node_index.items()}
        switched = [zone_of[decision.tank or ""] for decision in problem.decisions]
        zones = list(dict.fromkeys(switched))

        def members(of: Sequence[int | None]) -> Floats:
            return np.array([[each == zone for each in of] for zone in zones], float)

        pump_zones = dict(zip((d.link for d in problem.decisions), switched, strict=True))
        self._of_links, self._of_tanks = (
            members(switched),
            members([zone_of[t.id] for t in network.tanks]),
        )
        self._of_pumps = members([pump_zones.get(pump.id) for pump in network.pumps])
        self._of_pressures = np.zeros((len(zones), self.columns.pressure_zones))
        for bound in self._request().pressure_bounds:
            if (zone := zone_of[bound.junction]) in zones:
                self._of_pressures[zones.index(zone), bound.zone] = 1.0
        self._neighbours = np.eye(len(zones), dtype=bool)
        for decision, zone in zip(problem.decisions, switched, strict=True):
            link = network.link(decision.link)
            for other in {zone_of[link.start], zone_of[link.end]} & set(zones):
                self._neighbours[zones.index(zone), zones.index(other)] = True
        self._neighbours |= self._neighbours.T
        self._members = tuple(
            frozenset(key for key, own in (*zone_of.items(), *pump_zones.items()) if own == zone)
            for zone in zones
        )
        self._pump_ids = {pump.id for pump in network.pumps}
        self._daily_demand = DAY * max(self.typical_flow * 0.1, _mean_demand(problem))

    def zone_layout(self) -> ZoneLayout:
        """Return the zones, and the highest off level at which each tank stops short of its top."""
        problem, storage = self._whole_problem, self.storage
        everything = _solves(self, range(len(self.switches)), hours=2)[:, self.columns.inflows]
        highest = {}
        for place, tank in enumerate(problem.network.tanks):
            if own := [n for n, d in enumerate(problem.decisions) if d.tank == tank.id]:
                alone = _solves(self, own, hours=4)[:, self.columns.inflows]
                inflow = max(everything[:, place].max(), alone[:, place].max(), 0.0)
                rise = inflow * problem.network.times.rule_step / storage.capacities[place]
                highest[tank.id] = max(0.5, 0.995 - float(rise))
        links = tuple(tuple(np.flatnonzero(row).tolist()) for row in self._of_links)
        return ZoneLayout(
            links,
            self._members,
            self._neighbours,
            highest,
            self.water_value,
            self.seconds_a_solve,
            storage.capacities,
            self.columns.pressure_zones,
        )

    def timer_optimum(self, seed: int) -> tuple[Floats, Floats, Flags] | None:
        """Return the times, levels and open links of the linear program's best schedule."""
        if (plan := InitialSolutions(self, Random(seed)).next_plan()) is None:
            return None
        rows, count = np.nan_to_num(self.simulate(plan)), len(self.switches)
        return (
            rows[:, TIME],
            rows[:, self.columns.levels],
            rows[:, self.columns.states][:, :count] != CLOSED,
        )

    def evaluate(self, job: EvaluationJob) -> ZoneScores:
        """Run set-points in a scenario. Costs are of a day, less the first in training."""
        run, columns = self._run_of(job.scenario, job.training), self.columns
        duration, before = run.simulator.duration, run.simulator.iterations
        rows = self._simulate(run, job.set_points)
        self._scales[scoring.DURATION] = duration
        _, total, failure, *peaks = self.score(rows, np.array([len(rows)]))[0].tolist()
        self._scales[scoring.DURATION] = DAY
        if run.cumulative:
            total += float(np.fmax(0.0, -run.cumulative.slack(rows)).sum())
        rows = np.nan_to_num(rows, copy=False)
        margins = rows[:, columns.margins][:, : columns.pressure_zones]
        slack = rows[:, columns.volumes] - self.storage.limits[:, scoring.LOWEST]
        slack[0] = np.inf
        missed = self._misses(rows, slack, margins)
        attributed = self._of_tanks.any(0) @ missed[0] + self._of_pressures.any(0) @ missed[1]
        margins = margins + job.pressure_allowances
        missed = self._misses(rows, slack, margins)
        # A run may begin inside the buffers, and has its first day to leave them.
        later = (rows[:, TIME] >= DAY)[:, None]
        inside = slack - later * job.tank_buffers, margins - later * job.pressure_buffers
        tanks, pressures = self._misses(rows, *inside)
        # However briefly a pressure is missed, the run is lost.
        worst = np.fmax(0.0, -inside[1].min(axis=0))
        buffered = tanks, pressures + self.typical_flow * HOUR * np.fmin(worst, 2.0)
        starts, switching = self._switching(rows, job, duration)
        costs, shared = self._costs(rows, run, DAY if job.training else 0, starts)
        if job.training:
            costs += _DEFAULT_PENALTY * self.water_value * switching[2] * DAY / duration
        charges = (
            meter.charge(peak) for meter, peak in zip(self.prices.meters, peaks, strict=True)
        )
        whole = self._whole_problem.duration
        rest = total - attributed + self.typical_flow * failure
        return ZoneScores(
            costs=costs,
            infeasibility=self._by_zone(*buffered) + switching[1],
            feasible=(self._by_zone(*missed) + switching[0]) == 0,
            shared_cost=shared + sum(charges) * DAY / whole,
            shared_infeasibility=rest if rest > 1e-9 * total else 0.0,
            tank_slack=slack.min(axis=0),
            pressure_slack=margins.min(axis=0),
            final_levels=rows[-1, columns.levels],
            solves=(run.simulator.iterations - before) / 3,
        )

    def close(self) -> None:
        """Free EPANET's projects."""
        super().close()
        for run in self._runs.values():
            run.simulator.close()

    def _run_of(self, scenario: Scenario, training: bool) -> _ScenarioRun:
        run = self._runs.pop((scenario, training), None)
        if run is None:
            same = [key for key in self._runs if key[1] == training]
            if len(same) >= (1 if training else _KEPT_SIMULATORS):
                self._runs.pop(same[0]).simulator.close()
            problem, text = self._whole_problem, self._writers[training].text(scenario)
            links, request = problem.scheduled_links, self._request()
            simulator = Simulator(text, problem.network, links, request, scenario.step)
            horizon = replace(problem, duration=simulator.duration)
            daily = scenario.change(DailyDemand)
            cumulative = CumulativeConstraints(horizon, self.columns.flows.start)
            start = scenario.change(StartingLevels)
            network = start.applied_to(problem.network) if start else problem.network
            run = _ScenarioRun(
                simulator, network, cumulative, DAY * daily.first_day if daily else 0
            )
        self._runs[scenario, training] = run
        return run

    def _simulate(self, run: _ScenarioRun, set_points: SetPoints) -> Floats:
        simulator, network = run.simulator, run.network
        controls = set_points.controls(network, simulator.duration)
        rules = rule_lines([each for each in controls if isinstance(each, LevelRule)], network)
        simulator.set_rules(_as_text(lines).encode(self._encoding) for lines in rules)
        timers = [
            (network.link_index[t.link] + 1, 0, (t.setting or OPEN) if t.opens else CLOSED)
            for t in controls
            if isinstance(t, Timer)
        ]
        daily = 3 * DAY // simulator.hydraulic_step + 40 * len(timers) + self._spare_steps
        return simulator.run(np.array(timers, float), daily * simulator.duration // DAY)

    def _misses(self, rows: Floats, slack: Floats, margins: Floats) -> tuple[Floats, Floats]:
        """Return the infeasibility of each tank and each zone of pressure, as `score` counts it."""
        tanks = self.storage.limits[:, scoring.WEIGHT] * np.fmax(0.0, -slack.min(axis=0))
        lacking = np.fmax(0.0, -margins)
        loss = scoring.LEAST_LOSS + 1 - scoring.HALF_LOSS / (scoring.HALF_LOSS + lacking)
        held = np.fmax(rows[:, STEP], scoring.SHORTEST_MISS)
        return tanks, self.typical_flow * held @ np.where(lacking > 0, loss, 0.0)

    def _by_zone(self, tanks: Floats, pressures: Floats) -> Floats:
        return np.asarray(self._of_tanks @ tanks + self._of_pressures @ pressures)

    def _costs(
        self, rows: Floats, run: _ScenarioRun, since: int, starts: Floats
    ) -> tuple[Floats, float]:
        """Return each zone's cost for a day, with stored water counted, and that of no zone."""
        columns, prices, duration = self.columns, self.prices, run.simulator.duration
        rows = rows[min(len(rows) - 1, int(rows[:, TIME].searchsorted(since))) :]
        days = (duration - since) / DAY
        periods = prices.times.searchsorted(rows[:, TIME] + run.offset, side="right") - 1
        power = np.minimum(rows[:, columns.power], self._most_power)
        pumps = rows[:, STEP] @ (prices.by_pump[periods] * power) / HOUR / days
        water = float(rows[:, STEP] @ rows[:, columns.flows] @ self.flows.prices) / days
        value = max(0.0, pumps.sum() + water) / self._daily_demand
        lost = value * (rows[0, columns.volumes] - rows[-1, columns.volumes]) / days
        wear = starts * [rules.start_cost for rules in self.switches] * DAY / duration
        own = self._of_pumps @ pumps + self._of_tanks @ lost + self._of_links @ wear
        return own, float(pumps.sum() + lost.sum() + wear.sum() + water - own.sum())

    def _switching(self, rows: Floats, job: EvaluationJob, duration: int) -> tuple[Floats, Floats]:
        """Return each link's starts, and three rows of each zone's infeasibility.

        They are that as it is, that with a margin, and that of the runs and rests which are only
        shorter than a default. Acceptance allows those, so they are merely charged for in training.
        """
        times, steps, problem = rows[:, TIME], rows[:, STEP], self._whole_problem
        is_open = rows[:, self.columns.states][:, : len(self.switches)] != CLOSED
        changed, flows = is_open[1:] != is_open[:-1], rows[:, self.columns.link_flows]
        # Twice the flow below which acceptance calls a pump idle.
        least = 2 * np.fmax(FLOW_NOISE, LEAST_SHARE * flows.max(axis=0))
        idling = is_open & (flows < least) & (steps > 0)[:, None]
        starts, seconds = np.zeros(len(self.switches)), np.zeros((3, len(self.switches)))
        triggers = {trigger.link: trigger for trigger in job.set_points.triggers}
        for place, decision in enumerate(problem.decisions):
            at = np.flatnonzero(changed[:, place]) + 1
            opens = is_open[at, place]
            begun = np.append(times[at[opens]], [0.0] * int(is_open[0, place]))
            starts[place] = len(begun)
            short, brief = self._too_short(decision, triggers[decision.link], times[at], opens)
            excess = [
                self._excess(decision, begun, duration, spare) for spare in (0, _SPARE_STARTS)
            ]
            seconds[:, place] = _SECONDS_A_SWITCH * np.append(short + np.array(excess), brief)
            if decision.link in self._pump_ids and (idle := idling[:, place]).any():
                seconds[:2, place] += steps[idle].sum() + _SECONDS_A_SWITCH
        return starts, self.typical_flow * seconds @ self._of_links.T

    def _excess(self, decision: Decision, starts: Floats, duration: int, spare: float) -> float:
        """Count the starts beyond the limit."""
        if decision.max_starts is None:
            return 0.0
        problem = self._whole_problem
        limit = problem.constraint(PUMP_STARTS.kind)
        assert isinstance(limit, MaxStarts)
        if decision.link in self._pump_ids and limit.is_on_the_mean(decision.link, problem):
            return max(0.0, len(starts) - max(0.0, decision.max_starts - spare) * duration / DAY)
        daily = np.bincount((starts // DAY).astype(int))
        return float((daily - decision.max_starts).clip(min=0).sum())

    def _too_short(
        self, decision: Decision, trigger: LevelTrigger, times: Floats, opens: Flags
    ) -> tuple[float, float]:
        """Count the runs and rests that are under a stated limit, and those under a default.

        A default excuses one that a new band ends.
        """
        limits = np.where(opens[:-1], decision.min_on, decision.min_off)
        lengths, stated, default = np.diff(times), 0.0, 0.0
        problem = self._whole_problem
        clock, edges = problem.network.times, [0] * bool(trigger.weekend_bands)
        edges += [band.start for bands in trigger.tables.values() for band in bands]
        for place in np.flatnonzero(lengths < limits).tolist():
            kind = (PUMP_MIN_ON if opens[place] else PUMP_MIN_OFF).kind
            end, weight = times[place + 1] + clock.start_clock, 1.5 - lengths[place] / limits[place]
            if (kind, decision.link) in problem.stated:
                stated += weight
            elif all((end - edge) % DAY > clock.rule_step for edge in edges):
                default += weight
        return stated, default


def _as_text(lines: list[list[str]]) -> str:
    return "\n".join(" ".join(f'"{w}"' if " " in w else w for w in words) for words in lines)


def _mean_demand(problem: Problem) -> float:
    """Return the m3/s that the junctions draw on the first day."""
    times = problem.network.times
    return sum(
        base * (group.pattern.mean(0, DAY, times) if group.pattern else 1.0)
        for group, base in demand_groups(problem.network).items()
        if base > 0
    )
