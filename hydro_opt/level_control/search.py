"""The search for set-points: an evolution strategy for each zone, all sampled in the same runs.

Each generation meets a new draw of demand, so the strategies minimise the expected cost and cannot
fit one draw. Their means are verified over whole fortnights, and only those that hold are proposed.
"""

import logging
import os
import time
from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from cmaes import CMA, SepCMA

from hydro_opt.driver.loop import Proposal, ProposalStream
from hydro_opt.level_control import long_run
from hydro_opt.level_control.encoding import BandLayout, DayBand, LevelGuess, ZoneEncoding, guesses
from hydro_opt.level_control.messages import EvaluationJob, SearchTexts, ZoneLayout, ZoneScores
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.operation import DAY
from hydro_opt.problem.components import Decision
from hydro_opt.problem.policies.policy import ControlPolicy
from hydro_opt.problem.policies.set_points import SetPoints
from hydro_opt.problem.problem import Problem
from hydro_opt.problem.scenario import NOMINAL, DailyDemand, Scenario, StartingLevels
from hydro_opt.problem.violations import Violation
from hydro_opt.workers.deadline import BudgetExhausted, Deadline
from hydro_opt.workers.pool import WorkerPool
from hydro_opt.workers.worker import Channel, Worker

logger = logging.getLogger(__name__)

T = TypeVar("T")
# A step of the search. It yields None now and then, so that the driver stays in charge.
Waiting = Generator[None, Any, T]
# One vector for each zone.
Point = tuple[Floats, ...]


def _E(n: str, d: float) -> float:  # noqa: N802
    return float(os.environ.get(n, d))


TRAINING_DAYS = int(_E("TD", 4))
_FIRST_STEP_SIZE = _E("SIG", 0.1)
# A zone's strategy counts its neighbours' merit with this weight, beside its own.
_NEIGHBOURS = _E("NB", 0.5)
# Beyond so many variables, a strategy learns no correlations.
_MOST_CORRELATED = _E("MC", 0)
_FIRST_PENALTY, _PENALTY_GROWTH, _PENALTY_DECAY = _E("PEN", 3.0), 1.15, 0.97
# In training, a tank first keeps this share of its volume above its reserve.
_FIRST_BUFFER = _E("BUF", 0.015)
# The shares of the budget for verifying, and for replays before the last.
_VERIFYING, _REPLAYING = _E("VER", 0.15), 0.1
_GUESSING, _GUESSES_AT_ONCE = 0.16, 4
_TIMEOUT, _NODES_A_SECOND = 120.0, 10


@dataclass(frozen=True)
class SetPointTask:
    """A problem whose decisions all have their tanks, and the means to solve it.

    `error` is the study's error in demand, and `usual` has today's on and off levels, as shares of
    their tanks' ranges. `replay_seconds` is about what a replay takes.
    """

    problem: Problem
    texts: SearchTexts
    layout: BandLayout
    error: float
    usual: dict[str, tuple[float, float]]
    seed: int
    workers: int
    replay_seconds: float


def search_set_points(
    task: SetPointTask, deadline: float | None, work_limit: int | None
) -> ProposalStream[ControlPolicy | None]:
    """Propose ever cheaper set-points until the time or the work is spent."""
    timeout = _TIMEOUT + len(task.problem.network.nodes) / _NODES_A_SECOND
    with WorkerPool(timeout=timeout) as pool:
        evaluations = _Evaluations(pool, task, Deadline(deadline), work_limit)
        try:
            zones: ZoneLayout = yield from evaluations.one("zone_layout")
        except BudgetExhausted:
            return
        yield from _Evolution(task, evaluations, zones).run()


def _serve(channel: Channel, problem: Problem, texts: SearchTexts) -> None:
    # Only the workers load the compiler and the EPANET library.
    from hydro_opt.level_control.zone_evaluator import ZoneEvaluator

    evaluator = ZoneEvaluator(problem, texts)
    while True:
        _, (number, method, arguments) = channel.inbox.get()
        channel.send("answer", (number, getattr(evaluator, method)(*arguments)))


class _Evaluations:
    """The workers, and the budget that they spend. Answers do not depend on who gives them."""

    def __init__(
        self, pool: WorkerPool, task: SetPointTask, deadline: Deadline, work_limit: int | None
    ) -> None:
        self._pool, self.deadline, self._work_limit = pool, deadline, work_limit
        self._began, self.solves, self._number = time.monotonic(), 0.0, 0
        self._workers = [pool.start(_serve, task.problem, task.texts) for _ in range(task.workers)]
        self._queued = dict.fromkeys(self._workers, 0)

    @property
    def spent(self) -> float:
        """The share of the budget that has gone."""
        shares = [self.solves / self._work_limit if self._work_limit else 0.0]
        if self.deadline.until is not None:
            whole = max(self.deadline.until - self._began, 1e-9)
            shares.append((time.monotonic() - self._began) / whole)
        return max(shares)

    def affordable(self, solves: float, seconds_a_solve: float) -> float:
        """Estimate how many runs of so many solves the whole budget allows."""
        counts = [self._work_limit / solves] if self._work_limit else []
        if self.deadline.until is not None:
            seconds = (self.deadline.until - self._began) * len(self._workers)
            counts.append(seconds / seconds_a_solve / solves)
        return min(counts)

    def one(self, method: str, *arguments: object) -> Waiting[Any]:
        """Call one of the evaluator's methods in a worker."""
        return (yield from self._call([(method, arguments)]))[0]

    def of(self, jobs: Sequence[EvaluationJob]) -> Waiting[list[ZoneScores]]:
        """Evaluate some jobs, or raise `BudgetExhausted` at the deadline."""
        scores: list[ZoneScores] = yield from self._call([("evaluate", (job,)) for job in jobs])
        self.solves += sum(each.solves for each in scores)
        return scores

    def _call(self, calls: Sequence[tuple[str, tuple[object, ...]]]) -> Waiting[list[Any]]:
        first, self._number = self._number, self._number + len(calls)
        waiting, answers = deque(enumerate(calls, first)), dict[int, Any]()
        heard = time.monotonic()
        while len(answers) < len(calls):
            self.deadline.check()
            while waiting and (worker := self._free(len(waiting))):
                number, call = waiting.popleft()
                self._queued[worker] += 1
                self._pool.send(worker, "call", (number, *call))
            if message := self._pool.receive():
                self._queued[message.worker] -= 1
                if not self._queued[message.worker]:
                    self._pool.suspend_timeout(message.worker)
                if message.value[0] >= first:
                    answers[message.value[0]] = message.value[1]
            if time.monotonic() > heard + 0.1:
                yield None
                heard = time.monotonic()
        return [answers[number] for number in sorted(answers)]

    def _free(self, waiting: int) -> Worker | None:
        """Return a worker to send a job to. Each has a second one queued, but for the last few."""
        worker = min(self._workers, key=self._queued.__getitem__)
        return worker if self._queued[worker] < 1 + (waiting > len(self._workers)) else None


@dataclass(frozen=True)
class _Verified:
    point: Point
    cost: float


class _Evolution:
    """The strategies, their penalties and buffers, and the verified points, the cheapest last."""

    def __init__(self, task: SetPointTask, evaluations: _Evaluations, zones: ZoneLayout) -> None:
        self._task, self._evaluations, self._zones = task, evaluations, zones
        problem, self._random = task.problem, np.random.default_rng([task.seed, long_run.TRAINING])
        self._encodings = [
            ZoneEncoding(
                sorted((problem.decisions[n] for n in links), key=self._precedence),
                problem,
                task.layout,
                zones.highest,
            )
            for links in zones.links
        ]
        self._weights = np.where(zones.neighbours, _NEIGHBOURS, 0.0)
        np.fill_diagonal(self._weights, 1.0)
        # The last penalty is that of what belongs to no zone.
        self._penalties = np.full(len(zones.links) + 1, _FIRST_PENALTY)
        self._tank_buffers = _FIRST_BUFFER * zones.capacities
        self._pressure_buffers = np.full(zones.pressure_zones, _E("PB", 0.03))
        starts = {each.change(StartingLevels) for each in problem.scenarios}
        self._starts = sorted(filter(None, starts), key=lambda start: start.share)
        trials = long_run.trial_scenarios(problem, task.error, task.seed, long_run.VERIFICATION)
        self._trials = [s for s in trials if s.change(StartingLevels) in (None, *self._starts)]
        self._trials += [s for s in problem.scenarios if 0 < (s.step or 0) < long_run.SHORT_STEP]
        self._verified: list[_Verified] = []
        self._proposed: set[SetPoints] = set()
        self._held: list[Floats | None] = [None] * len(zones.links)
        self._closest: Point | None = None
        self._verifying, self._replaying, self._replay_seconds = 0.0, 0.0, task.replay_seconds
        self._accepted = False
        self._settled: StartingLevels | None = None

    def run(self) -> ProposalStream[ControlPolicy | None]:
        """Start from the best guesses, evolve them, and propose what has been verified."""
        evaluations, end = self._evaluations, self._evaluations.deadline
        evaluations.deadline = end.extended(-self._replay_seconds)
        try:
            start, solves = yield from self._best_guess()
            yield from self._evolve(start, solves)
        except BudgetExhausted:
            logger.info("The search's time is spent.")
        while self._verified and (yield from self._propose()):
            if end.until is not None and end.extended(-0.5 * self._replay_seconds).over:
                break
        if not self._proposed and self._closest is not None:
            yield Proposal(self._decode(self._closest))

    def _evolve(self, start: Point, solves: float) -> ProposalStream[ControlPolicy | None]:
        evaluations = self._evaluations
        runs = evaluations.affordable(solves, self._zones.seconds_a_solve)
        size = int(_E("POP", 2 * round(np.clip(runs**0.5 / 8, 4, 16))))
        logger.info("About %.0f runs are affordable, in generations of %d.", runs, size)
        strategies = [
            (CMA if len(mean) <= _MOST_CORRELATED else SepCMA)(
                mean.copy(),
                _FIRST_STEP_SIZE,
                seed=int(self._random.integers(2**31)),
                population_size=size,
            )
            for mean in start
        ]
        generation = 0
        while (spent := evaluations.spent) < 1:
            generation += 1
            points = [tuple(each.ask() for each in strategies) for _ in range(size)]
            scenario = self._training_scenario(generation)
            scores = yield from evaluations.of([self._job(p, scenario, True) for p in points])
            merits = np.array([self._merits(*pair) for pair in zip(points, scores, strict=True)])
            for zone, strategy in enumerate(strategies):
                strategy.tell([(p[zone], m[zone]) for p, m in zip(points, merits, strict=True)])
            self._adapt_penalties(scores, merits)
            self._settle(scores[int(merits.sum(axis=1).argmin())])
            # The late means are the best, so most of the verifying is left for them.
            if self._verifying < _VERIFYING * spent**2:
                mean = tuple(strategy._mean.copy() for strategy in strategies)
                logger.debug(
                    "Generation %d. sig %s pen %s",
                    generation,
                    [round(float(s._sigma), 3) for s in strategies],
                    self._penalties.round(1),
                )
                yield from self._verify(mean)
            if self._worth_a_replay(spent):
                yield from self._propose()

    def _best_guess(self) -> Waiting[tuple[Point, float]]:
        """Return each zone's best first guess, and the solves of a training run."""
        task, evaluations = self._task, self._evaluations
        encoded = [
            [zone.encode(guess) for guess in guesses(zone, task.problem, task.usual)]
            for zone in self._encodings
        ]
        points = list({np.concatenate(p).tobytes(): p for p in zip(*encoded, strict=True)}.values())
        high = 1 + task.error
        scenario = Scenario((DailyDemand("", (1.0, high, high, 1 - task.error)),))
        scores: list[ZoneScores] = []
        timers_tried = False
        while len(scores) < len(points) and (not scores or evaluations.spent < _GUESSING / 2):
            jobs = [self._job(p, scenario, True) for p in points[len(scores) :][:_GUESSES_AT_ONCE]]
            scores += yield from evaluations.of(jobs)
            if len(scores) == len(points) and not timers_tried:
                timers_tried = True
                if optimum := (yield from evaluations.one("timer_optimum", task.seed)):
                    guess = _following(task.problem, *optimum)
                    points.append(tuple(zone.encode(guess) for zone in self._encodings))
        points = points[: len(scores)]
        merits = np.array([self._merits(*pair) for pair in zip(points, scores, strict=True)])
        logger.debug("The guesses cost %s.", [(round(s.cost, 1), s.holds) for s in scores])
        best = tuple(points[row][zone] for zone, row in enumerate(merits.argmin(axis=0)))
        self._closest = best
        best = self._closest = yield from self._link_by_link(best, points, scenario)
        holding = [(s.cost, n) for n, s in enumerate(scores) if s.holds]
        for point in (best, *(points[n] for _, n in sorted(holding)[::3][:2]), *points[:2]):
            if not self._verified and evaluations.spent < 0.3:
                yield from self._verify(point, adapt=False)
        self._verifying = 0.0
        return best, float(np.median([each.solves for each in scores]))

    def _link_by_link(self, best: Point, points: list[Point], scenario: Scenario) -> Waiting[Point]:
        """Improve a point by giving one link in each zone the levels of another guess, in turn."""
        standby = tuple(each.encode(lambda *_: (0.0, 0.1)) for each in self._encodings)
        donors = [standby, *points[:3], *points[4:-1:3], points[-1]]
        for turn in range(2 * max(len(each.decisions) for each in self._encodings)):
            if self._evaluations.spent > _GUESSING:
                break
            owned = [each.places_of(turn % len(each.decisions)) for each in self._encodings]
            tried = [best]
            tried += [tuple(map(np.where, owned, donor, best)) for donor in donors]
            scores = yield from self._evaluations.of([self._job(p, scenario, True) for p in tried])
            merits = np.array([self._merits(*pair) for pair in zip(tried, scores, strict=True)])
            best = tuple(tried[row][zone] for zone, row in enumerate(merits.argmin(axis=0)))
            logger.debug("Turn %d: %.6g %s", turn, scores[0].cost, merits.argmin(axis=0))
        return best

    def _verify(self, point: Point, adapt: bool = True) -> Waiting[None]:
        """Keep a point if it holds over whole fortnights and is the cheapest that does.

        If only some zones fail, those are given their last verified tables, and it is tried again.
        """
        began = self._evaluations.spent
        failed = yield from self._try(point, adapt)
        self._held = [
            old if bad else new for new, old, bad in zip(point, self._held, failed, strict=True)
        ]
        fallback = self._verified[-1].point if self._verified else self._held
        if failed.any() and not failed.all():
            pairs = zip(point, fallback, failed, strict=True)
            mixed = tuple(old if bad and old is not None else new for new, old, bad in pairs)
            if any(old is not new for old, new in zip(mixed, point, strict=True)):
                yield from self._try(mixed, False)
        self._verifying += self._evaluations.spent - began

    def _try(self, point: Point, adapt: bool) -> Waiting[Flags]:
        """Return the zones in which a point misses a limit. The costlier runs are made last."""
        best = self._verified[-1].cost if self._verified else np.inf
        cost = np.inf
        for scenarios in ([NOMINAL, self._trials[0]], self._trials[1:]):
            scores = yield from self._evaluations.of(
                [self._job(point, s, False) for s in scenarios]
            )
            cost = scores[0].cost if cost == np.inf else cost
            if not all(each.holds for each in scores):
                failed: Flags = ~np.all([each.feasible for each in scores], axis=0)
                logger.debug(
                    "Levels that cost %.6g fail in zones %s. %s",
                    cost,
                    np.flatnonzero(failed),
                    [
                        (
                            s.shared_infeasibility,
                            s.tank_slack.min().round(),
                            s.pressure_slack.min().round(2),
                            s.infeasibility.round(),
                        )
                        for s in scores
                    ],
                )
                if adapt:
                    self._closest = point
                    self._be_more_cautious(scores, failed)
                return failed
            if cost >= best:
                logger.debug("Levels that cost %.6g are no better.", cost)
                break
        else:
            logger.info("Verified set-points that cost %.6g a day.", cost)
            self._verified.append(_Verified(point, cost))
        return np.zeros(len(point), dtype=bool)

    def _be_more_cautious(self, scores: Sequence[ZoneScores], failed: Flags) -> None:
        """Widen the buffers of what was missed, and raise the penalties of its zones."""
        capacities = self._zones.capacities
        below = -np.min([each.tank_slack for each in scores], axis=0)
        step = np.minimum(0.5 * below + 0.003 * capacities, 0.02 * capacities)
        self._tank_buffers = self._tank_buffers + np.where(below > 0, step, 0.0)
        lacking = -np.min([each.pressure_slack for each in scores], axis=0)
        self._pressure_buffers = self._pressure_buffers + np.where(
            lacking > 0, (0.02 + 0.5 * lacking).clip(max=0.1), 0.0
        )
        shared = any(each.shared_infeasibility for each in scores)
        self._penalties *= np.where([*failed, shared], 1.5, 1.0)

    def _worth_a_replay(self, spent: float) -> bool:
        """Whether to propose now. Replays hold the search up, but only what is accepted is safe."""
        if not self._verified or self._decode(self._verified[-1].point) in self._proposed:
            return False
        left = self._evaluations.deadline.seconds_left
        if left is None:
            return len(self._proposed) < 4 * spent
        elapsed = left * spent / max(1 - spent, 1e-9)
        affordable = self._replaying + self._replay_seconds < _REPLAYING * elapsed
        return left > 2 * self._replay_seconds and (
            affordable or (spent > 0.4 and not self._accepted)
        )

    def _propose(self) -> Generator[Proposal[ControlPolicy | None], Any, bool]:
        """Have the cheapest verified point replayed. If rejected, drop it and return True."""
        set_points, began = self._decode(self._verified[-1].point), time.monotonic()
        if set_points in self._proposed:
            return False
        self._proposed.add(set_points)
        violations: tuple[Violation, ...] = yield Proposal(set_points)
        self._replay_seconds = time.monotonic() - began
        self._replaying += self._replay_seconds
        self._accepted |= not violations
        if violations:
            self._verified.pop()
            tanks = self._task.problem.network.tanks
            named = [any(v.element == tank.id for v in violations) for tank in tanks]
            self._tank_buffers = self._tank_buffers + 0.02 * self._zones.capacities * named
            self._penalties *= 1.5
        return bool(violations)

    def _settle(self, scores: ZoneScores) -> None:
        """Begin later runs where a good one ended, so that slow tanks are seen as they settle."""
        problem = self._task.problem
        lowest = long_run.starting_at(0.0, problem).floors
        highest = [0.98 * tank.max_level + 0.02 * tank.min_level for tank in problem.network.tanks]
        levels = np.minimum(
            np.maximum(
                scores.final_levels,
                np.array(lowest)
                - _E("FL", 0.06)
                * np.array([t.max_level - t.min_level for t in problem.network.tanks]),
            ),
            highest,
        )
        self._settled = StartingLevels(0.0, tuple(levels.round(4).tolist()))

    def _training_scenario(self, generation: int) -> Scenario:
        task, random = self._task, self._random
        seed = task.seed, long_run.TRAINING, generation
        demand = long_run.drawn_days(task.error, seed, "", TRAINING_DAYS)
        if random.random() < _E("HI", 0.4):
            high = [1 + task.error] * 3
            factors = (
                (*high, demand.factors[0]) if random.random() < 0.3 else (demand.factors[0], *high)
            )
            demand = replace(demand, factors=factors)
        days = task.problem.duration // DAY - TRAINING_DAYS
        demand = replace(demand, first_day=int(random.integers(min(days, 7))))
        if self._settled and random.random() < _E("SET", 0.7):
            return Scenario((demand, self._settled))
        start = int(random.integers(len(self._starts) + 1))
        return Scenario((demand, *self._starts[start : start + 1]))

    def _merits(self, point: Point, scores: ZoneScores) -> Floats:
        """Return what each zone's strategy minimises."""
        prices = self._penalties * self._zones.water_value / (TRAINING_DAYS - 1)
        own = scores.costs + prices[:-1] * scores.infeasibility
        shared = scores.shared_cost + prices[-1] * scores.shared_infeasibility
        # Beyond the bounds nothing changes, so only this keeps a mean from drifting away.
        outside = np.array([((each - each.clip(0, 1)) ** 2).sum() for each in point])
        scale = self._weights @ np.abs(scores.costs) + abs(scores.shared_cost)
        return np.asarray(self._weights @ own + shared + _E("OUT", 0.02) * scale * outside)

    def _adapt_penalties(self, scores: Sequence[ZoneScores], merits: Floats) -> None:
        """Raise the penalty of a zone whose better candidates mostly miss a limit, or lower it."""
        missed = np.array([[*s.infeasibility, s.shared_infeasibility] for s in scores]) > 0
        ranks = np.argsort(np.column_stack((merits, merits.sum(axis=1))), axis=0)
        better = np.take_along_axis(missed, ranks[: max(2, len(scores) // 4)], axis=0).mean(axis=0)
        factors = np.where(better > 0.5, _PENALTY_GROWTH, _PENALTY_DECAY)
        self._penalties = (self._penalties * factors).clip(_E("PMIN", 1.0), _E("PMAX", 100.0))

    def _job(self, point: Point, scenario: Scenario, training: bool) -> EvaluationJob:
        buffers = self._tank_buffers, self._pressure_buffers
        return EvaluationJob(self._decode(point), scenario, training, *buffers)

    def _decode(self, point: Point) -> SetPoints:
        problem, pairs = self._task.problem, zip(self._encodings, point, strict=True)
        triggers = {each.link: each for zone, vector in pairs for each in zone.decode(vector)}
        return problem.with_bypasses(SetPoints(tuple(triggers[d.link] for d in problem.decisions)))

    def _precedence(self, decision: Decision) -> float:
        """The link that starts at the highest level today leads."""
        return -self._task.usual.get(decision.link, (0.0, 0.0))[0]


def _following(problem: Problem, times: Floats, levels: Floats, is_open: Flags) -> LevelGuess:
    """Return the levels that come closest to a schedule: those that it has while a link runs."""
    network = problem.network
    clock, held = (times + network.times.start_clock) % DAY, np.diff(times, append=times[-1])
    columns = {tank.id: place for place, tank in enumerate(network.tanks)}

    def guess(decision: Decision, band: DayBand) -> tuple[float, float]:
        tank = network.tanks[column := columns[decision.tank or ""]]
        shares = (levels[:, column] - tank.min_level) / (tank.max_level - tank.min_level)
        within = np.flatnonzero(((clock - band.start) % DAY < band.end - band.start) & (held > 0))
        if not len(within):
            return 0.5, 0.8
        runs = is_open[within, problem.decisions.index(decision)]
        reached = shares[np.concatenate((within, within + 1))]
        if (share := held[within] @ runs / held[within].sum()) < 0.1:
            return float(reached.min()) - 0.12, float(reached.min()) - 0.02
        if share > 0.9:
            return float(reached.max()), float(reached.max()) + 0.1
        return float(shares[within[runs]].min()), float(shares[within[runs] + 1].max())

    return guess
