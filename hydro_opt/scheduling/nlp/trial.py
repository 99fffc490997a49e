"""A plan's run in EPANET, with its cost and what it misses."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from hydro_opt.epanet.rig_steps import State, Steps
from hydro_opt.evaluation.verdict import DAILY_LIMIT, Violation
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import DAY
from hydro_opt.problem.problem import FLOW_TOLERANCE, Problem
from hydro_opt.scheduling.nlp.bench import Bench
from hydro_opt.scheduling.nlp.timetable import Plan

# A plan aims to keep this far under a gauge's limit, in the gauge's units.
AIM = 0.01
_MAX_CHANGE = "sources.max_change"


@dataclass(frozen=True, eq=False)
class Trial:
    """`totals` are the sums of the rates up to each time in `clock`, from the first volumes.

    A tank's volume falls below zero by the water that it gives and does not have. `miss` is all
    that the run misses, in cubic metres or their like. It is 0 for one that `passes`.
    """

    plan: Plan
    steps: Steps
    clock: Floats
    rates: Floats
    readings: Floats
    totals: Floats
    cost: float
    miss: float
    passes: bool
    samples: dict[object, tuple[Floats, Floats]] = field(default_factory=dict)

    def state(self, step: int) -> State:
        """Return the state in which a step begins."""
        return State(int(self.steps.times[step]), self.steps.levels[step], self.steps.links[step])

    def step_at(self, time: int) -> int:
        """Return the step that holds at a time."""
        return int(self.steps.times.searchsorted(time, side="right")) - 1

    def overlaps(self, start: int, end: int) -> Floats:
        """Return the seconds for which each step holds between two times."""
        return np.diff(self.clock.clip(start, end))


@dataclass
class Quota:
    """A source's volumes up to some `times`, weighted, sum to at most `limit`, or `spare` more."""

    kind: str
    source: int
    times: tuple[int, ...]
    weights: tuple[float, ...]
    limit: float
    spare: float

    def excess(self, clock: Floats, volumes: Floats) -> float:
        """Return the cubic metres over the limit, given every source's volumes by time."""
        return float(
            np.interp(self.times, clock, volumes[:, self.source]) @ self.weights - self.limit
        )


class Judge:
    """Holds the limits that trials are weighed by. The replay's findings tighten them.

    A gauge's reading over its ceiling counts as missing `flow` m3/s for each of its units.
    """

    def __init__(self, bench: Bench, flow: float) -> None:
        self.bench, self.flow, self.quotas = bench, flow, _quotas(bench.problem)
        self.charges = np.array([gauge.price for gauge in bench.gauges])
        self.ceilings = np.where(self.charges > 0, np.inf, 0.0)
        billed = bench.problem.billing.start_costs
        self.start_costs = np.array([billed.get(d.link, 0.0) for d in bench.problem.decisions])

    def trial(self, plan: Plan, steps: Steps) -> Trial:
        """Weigh a plan by its run."""
        bench, storage = self.bench, self.bench.storage
        rates, readings, tanks = bench.rates(steps), bench.readings(steps), len(storage.tops)
        clock, totals = np.append(steps.times, bench.problem.duration), self._totals(steps, rates)
        over = [quota.excess(clock, totals[:, tanks:]) for quota in self.quotas]
        miss = self.lacks(totals).sum() + np.maximum(over, 0).sum()
        miss += self.weights(steps) @ (readings - self.ceilings + AIM).clip(min=0).sum(axis=1)
        passes = (
            not storage.lack(steps, rates[:, :tanks]).any()
            and not (readings > self.ceilings).any()
            and all(excess <= quota.spare for excess, quota in zip(over, self.quotas, strict=True))
        )
        starts = bench.timetable.starts(plan.on).sum(axis=1)
        peaks = readings[steps.seconds > 0].max(axis=0).clip(min=0)
        cost = float(totals[-1, -1] + self.start_costs @ starts + self.charges @ peaks)
        return Trial(
            plan,
            steps,
            clock,
            rates,
            readings,
            totals,
            cost,
            0.0 if passes else float(miss),
            passes,
        )

    def lacks(self, totals: Floats) -> Floats:
        """Return by how much each tank misses its reserve, its final volume and its top."""
        storage = self.bench.storage
        volumes = totals[1:, : len(storage.tops)]
        (lowest, highest), final = storage.bounds(0), storage.bounds(self.bench.problem.duration)[0]
        over = np.where(storage.may_fill, 0.0, volumes.max(axis=0) - highest)
        return np.array([lowest - volumes.min(axis=0), final - volumes[-1], over]).clip(min=0)

    def weights(self, steps: Steps) -> Floats:
        """Return the cubic metres that a unit of excess counts as, in each step."""
        return self.flow * np.where(
            steps.seconds > 0, steps.seconds, self.bench.timetable.lengths[-1]
        )

    def tighten(self, trial: Trial, violations: Iterable[Violation]) -> None:
        """Tighten each limit that the replay finds missed in a trial that seemed to keep it."""
        for missed in violations:
            self.bench.storage.learn(missed)
            for number, gauge in enumerate(self.bench.gauges):
                if missed.element in gauge.elements and missed.kind.startswith(gauge.kinds):
                    reached = min(self.ceilings[number], trial.readings[:, number].max())
                    self.ceilings[number] = reached - min(1.0, missed.amount / gauge.size)
            for quota in self.quotas:
                source = self.bench.problem.sources[quota.source].reservoir
                if (missed.kind, missed.element) == (quota.kind, source):
                    seconds = 1 if quota.kind == DAILY_LIMIT else np.diff(quota.times).max()
                    quota.limit -= missed.amount * seconds

    def _totals(self, steps: Steps, rates: Floats) -> Floats:
        storage, gains = self.bench.storage, rates * steps.seconds[:, None]
        tanks = len(storage.tops)
        # What a full tank spills is gone. What an empty one gives counts against it.
        gains[:, :tanks] = np.minimum(gains[:, :tanks], np.diff(steps.volumes, axis=0))
        gains[:, tanks:-1] = gains[:, tanks:-1].clip(min=0)
        changes = np.diff(steps.volumes, axis=0)
        rounded = changes - gains[:, :tanks] <= 1.001 * np.abs(rates[:, :tanks])
        gains[:, :tanks] = np.where(rounded, changes, gains[:, :tanks])
        first = np.zeros(rates.shape[1])
        first[:tanks] = storage.volumes(storage.initial_levels)
        return np.vstack((first, gains)).cumsum(axis=0)


def _quotas(problem: Problem) -> list[Quota]:
    quotas, days = [], [*range(0, problem.duration, DAY), problem.duration]
    periods = list(pairwise((*problem.change_periods, problem.duration)))
    for number, source in enumerate(problem.sources):
        if (most := source.daily_limit) is not None:
            spare = FLOW_TOLERANCE * most / 2
            quotas += [
                Quota(DAILY_LIMIT, number, day, (-1, 1), most, spare) for day in pairwise(days)
            ]
        for t, (start, end) in enumerate(periods if source.max_change is not None else ()):
            earlier, length = periods[t - 1], end - start
            ratio, most = length / (earlier[1] - earlier[0]), (source.max_change or 0.0) * length
            for sign in (1, -1):
                weights = (sign * ratio, -sign * ratio, -sign, sign)
                limit, spare = most * (1 if t else 2), 10 * FLOW_TOLERANCE * most
                times = (*earlier, start, end)
                quotas.append(Quota(_MAX_CHANGE, number, times, weights, limit - spare, spare))
    return quotas
