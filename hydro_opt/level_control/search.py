"""The search for set-points: an evolution strategy for each zone, all sampled in the same runs.

Each generation meets a new draw of demand, so the strategies minimise the expected cost and cannot
fit one draw. Their means are verified over whole fortnights, and only those that hold are proposed.
"""

import logging
import time
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from cmaes import SepCMA

from hydro_opt.driver.loop import Proposal, ProposalStream
from hydro_opt.level_control import long_run
from hydro_opt.level_control.encoding import (
    BandLayout,
    ZoneEncoding,
    following,
    guesses,
)
from hydro_opt.level_control.evaluation_workers import EvaluationWorkers, Waiting, serve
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

logger = logging.getLogger(__name__)

# One vector for each zone.
Point = tuple[Floats, ...]

TRAINING_DAYS = 4
# The step sizes of the first stage and of the last, as shares of a tank's range.
_STEP_SIZES = 0.12, 0.05
_GENERATIONS_A_STAGE, _MOST_STAGES = 45, 8
# A mean has drifted if it is dearer than the best point by this share.
_DRIFT = 0.01
# A point's cost is its mean in so many of the trials.
_COSTED = 3
# A point is verified under one new draw for each so many runs that the budget allows.
_RUNS_A_NEW_DRAW, _MOST_NEW_DRAWS = 600, 10
# A zone's strategy counts its neighbours' merit with this weight, beside its own.
_NEIGHBOURS = 0.5
# A penalty is a multiple of what the dearest m3 might cost.
_FIRST_PENALTY, _PENALTY_RANGE, _PENALTY_GROWTH, _PENALTY_DECAY = 3.0, (1.0, 20.0), 1.15, 0.97
_OUTSIDE_PENALTY = 0.02
# In training, a tank keeps at least this share of its volume above its reserve, and a pressure
# these metres above its minimum.
_FIRST_BUFFER, _FIRST_PRESSURE_BUFFER = 0.015, 0.03
# A pressure that no guess keeps may be this many metres under the best that one of them does.
_PRESSURE_ALLOWANCE = 0.03
# The shares of the generations that meet three high days, and that begin where tanks settled.
_HIGH_DEMAND, _SETTLED_START = 0.4, 0.7
# A settled start is at least this share of a tank's range above its reserve.
_SETTLED_MARGIN = 0.04
# The shares of the budget for verifying, and for replays before the last.
_VERIFYING, _REPLAYING = 0.15, 0.1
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
        workers = [pool.start(serve, task.problem, task.texts) for _ in range(task.workers)]
        evaluations = EvaluationWorkers(pool, workers, Deadline(deadline), work_limit)
        try:
            zones: ZoneLayout = yield from evaluations.one("zone_layout")
        except BudgetExhausted:
            return
        yield from _Evolution(task, evaluations, zones).run()


@dataclass(frozen=True)
class _Verified:
    point: Point
    cost: float


class _Evolution:
    """The strategies, their penalties and buffers, and the verified points, the cheapest last."""

    def __init__(
        self, task: SetPointTask, evaluations: EvaluationWorkers, zones: ZoneLayout
    ) -> None:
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
        self._pressure_buffers = np.full(zones.pressure_zones, _FIRST_PRESSURE_BUFFER)
        # By trial and zone of pressure: the most that any point had to spare, and what is allowed.
        self._best_slacks: dict[Scenario, Floats] = {}
        self._allowances: dict[Scenario, Floats] = {}
        starts = {each.change(StartingLevels) for each in problem.scenarios}
        self._starts = sorted(filter(None, starts), key=lambda start: start.share)
        trials = long_run.trial_scenarios(problem, task.error, task.seed, long_run.VERIFICATION)
        self._trials = [NOMINAL]
        self._trials += [s for s in trials if s.change(StartingLevels) in (None, *self._starts)]
        self._trials += [s for s in problem.scenarios if 0 < (s.step or 0) < long_run.SHORT_STEP]
        self._verified: list[_Verified] = []
        self._proposed: set[SetPoints] = set()
        self._held: list[Floats | None] = [None] * len(zones.links)
        self._closest: Point | None = None
        self._verifying, self._replaying, self._replay_seconds = 0.0, 0.0, task.replay_seconds
        self._accepted, self._new_draws = False, 0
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
        """Run the strategies in stages, each with a smaller step size than the last.

        Under a new draw in each generation, a strategy's own step size does not shrink, and its
        mean can drift. So a stage that ends dearer than the best point is followed from that.
        """
        evaluations = self._evaluations
        runs = evaluations.affordable(solves, self._zones.seconds_a_solve)
        size = 2 * round(float(np.clip(runs**0.5 / 8, 4, 16)))
        stages = int(np.clip(runs / size // _GENERATIONS_A_STAGE, 1, _MOST_STAGES))
        logger.info("About %.0f runs are affordable, in generations of %d.", runs, size)
        self._new_draws = min(int(runs // _RUNS_A_NEW_DRAW), _MOST_NEW_DRAWS)
        ends = np.linspace(evaluations.spent, 1, stages + 1)[1:]
        for end, step_size in zip(ends, np.geomspace(*_STEP_SIZES, stages), strict=True):
            seeds = self._random.integers(2**31, size=len(start)).tolist()
            strategies = [
                SepCMA(mean.copy(), step_size, seed=seed, population_size=size)
                for mean, seed in zip(start, seeds, strict=True)
            ]
            cost = -np.inf
            while (spent := evaluations.spent) < end:
                yield from self._generation(strategies, size)
                start = tuple(strategy.mean.copy() for strategy in strategies)
                # The late means are the best, so most of the verifying is left for them.
                if self._verifying < _VERIFYING * spent**2:
                    cost = yield from self._verify(start)
                if self._worth_a_replay(spent):
                    yield from self._propose()
            best = self._verified[-1] if self._verified else None
            if best and cost > best.cost + _DRIFT * abs(best.cost):
                start = best.point
            logger.debug("A stage ends at a cost of %.6g.", cost)

    def _generation(self, strategies: Sequence[SepCMA], size: int) -> Waiting[None]:
        """Run a sample of all zones' strategies under one new draw, and update each."""
        points = [tuple(each.ask() for each in strategies) for _ in range(size)]
        scenario = self._training_scenario()
        scores = yield from self._evaluations.of([self._job(p, scenario, True) for p in points])
        merits = np.array([self._merits(*pair) for pair in zip(points, scores, strict=True)])
        for zone, strategy in enumerate(strategies):
            strategy.tell([(p[zone], m[zone]) for p, m in zip(points, merits, strict=True)])
        self._adapt_penalties(scores, merits)
        self._settle(scores[int(merits.sum(axis=1).argmin())])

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
                    guess = following(task.problem, *optimum)
                    points.append(tuple(zone.encode(guess) for zone in self._encodings))
        points = points[: len(scores)]
        merits = np.array([self._merits(*pair) for pair in zip(points, scores, strict=True)])
        logger.debug("Of %d guesses, %d hold.", len(scores), sum(s.holds for s in scores))
        best = tuple(points[row][zone] for zone, row in enumerate(merits.argmin(axis=0)))
        self._closest = best
        best = self._closest = yield from self._link_by_link(best, points, scenario)
        holding = [(s.cost, n) for n, s in enumerate(scores) if s.holds]
        for point in (best, *(points[n] for _, n in sorted(holding)[::3][:2]), *points[:2]):
            if not self._verified and evaluations.spent < 0.3:
                yield from self._verify(point, adapt=False)
        if not self._verified and evaluations.spent < 0.3 and self._allow_for_the_draws():
            yield from self._verify(best, adapt=False)
        self._verifying = 0.0
        return best, float(np.median([each.solves for each in scores]))

    def _allow_for_the_draws(self) -> bool:
        """Allow for pressures that no guess keeps, not even with full tanks. Say if there are any.

        The highest hour of some draws can miss a pressure whatever the levels are. Acceptance has
        its own draws, and makes no such allowance.
        """
        self._allowances = {
            trial: np.where(slack < 0, _PRESSURE_ALLOWANCE - slack, 0.0)
            for trial, slack in self._best_slacks.items()
            if (slack < 0).any()
        }
        return bool(self._allowances)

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
        return best

    def _verify(self, point: Point, adapt: bool = True) -> Waiting[float]:
        """Keep a point if it holds over whole fortnights and is the cheapest. Return its cost.

        If only some zones fail, those are given their last verified tables, and it is tried again.
        """
        began = self._evaluations.spent
        cost, failed = yield from self._try(point, adapt)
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
        return cost

    def _try(self, point: Point, adapt: bool) -> Waiting[tuple[float, Flags]]:
        """Return a point's mean cost in the first trials, and the zones in which it fails.

        The other trials are only made for a point that is the cheapest. Some are under new draws,
        so that no point is kept for suiting the usual ones.
        """
        best = self._verified[-1].cost if self._verified else np.inf
        first, others = self._trials[:_COSTED], self._trials[_COSTED:]
        scores = yield from self._evaluations.of([self._job(point, s, False) for s in first])
        cost = float(np.mean([each.cost for each in scores]))
        if cost < best and all(each.holds for each in scores):
            others += [self._new_draw() for _ in range(self._new_draws)]
            scores += yield from self._evaluations.of([self._job(point, s, False) for s in others])
        failed: Flags = ~np.all([each.feasible for each in scores], axis=0)
        for trial, each in zip(self._trials, scores, strict=False):
            earlier = self._best_slacks.get(trial, -np.inf)
            self._best_slacks[trial] = np.maximum(earlier, each.pressure_slack)
        if not all(each.holds for each in scores):
            logger.debug(
                "Levels that cost %.6g fail in zones %s, with %.3g m3 and %.3g m to spare.",
                cost,
                np.flatnonzero(failed),
                min(each.tank_slack.min() for each in scores),
                min(each.pressure_slack.min(initial=np.inf) for each in scores),
            )
            self._closest = point if adapt else self._closest
        elif cost < best:
            logger.info("Verified set-points that cost %.6g a day.", cost)
            self._verified.append(_Verified(point, cost))
        if adapt:
            self._adapt_buffers(scores, failed)
        return cost, failed

    def _adapt_buffers(self, scores: Sequence[ZoneScores], failed: Flags) -> None:
        """Widen the buffers of what was missed, and raise the penalties of its zones.

        A tank's buffer narrows again if the tank has water to spare.
        """
        capacities = self._zones.capacities
        spare = np.stack([each.tank_slack for each in scores]).min(axis=0)
        wider = np.minimum(0.003 * capacities - 0.5 * spare, 0.02 * capacities)
        narrower = 0.25 * (spare - _FIRST_BUFFER * capacities).clip(min=0)
        buffers = self._tank_buffers + np.where(spare < 0, wider, -narrower)
        self._tank_buffers = np.maximum(buffers, _FIRST_BUFFER * capacities)
        lacking = -np.stack([each.pressure_slack for each in scores]).min(axis=0)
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
        """Have the cheapest verified point replayed. If rejected, replace it and return True."""
        set_points, began = self._decode(self._verified[-1].point), time.monotonic()
        if set_points in self._proposed:
            return False
        self._proposed.add(set_points)
        violations: tuple[Violation, ...] = yield Proposal(set_points)
        self._replay_seconds = time.monotonic() - began
        self._replaying += self._replay_seconds
        self._accepted |= not violations
        if violations:
            self._replace(self._verified.pop(), {each.element for each in violations})
            tanks = self._task.problem.network.tanks
            named = [any(v.element == tank.id for v in violations) for tank in tanks]
            self._tank_buffers = self._tank_buffers + 0.02 * self._zones.capacities * named
            self._penalties *= 1.5
        return bool(violations)

    def _replace(self, rejected: _Verified, elements: set[str | None]) -> None:
        """Put in a rejected point's place the same with earlier tables in the zones at fault."""
        failed = [not elements.isdisjoint(members) for members in self._zones.members]
        for earlier in reversed(self._verified):
            pairs = zip(rejected.point, earlier.point, failed, strict=True)
            mixed = tuple(old if bad else new for new, old, bad in pairs)
            if any(failed) and not all(failed) and self._decode(mixed) not in self._proposed:
                cost = rejected.cost + float(np.mean(failed)) * (earlier.cost - rejected.cost)
                self._verified.append(_Verified(mixed, min(cost, self._verified[-1].cost)))
                return

    def _settle(self, scores: ZoneScores) -> None:
        """Begin later runs where a good one ended, so that slow tanks are seen as they settle."""
        problem, levels = self._task.problem, []
        for tank, level in zip(problem.network.tanks, scores.final_levels.tolist(), strict=True):
            depth = tank.max_level - tank.min_level
            lowest = problem.tanks[tank.id].lowest + _SETTLED_MARGIN * depth
            levels.append(round(min(max(level, lowest), tank.max_level - 0.02 * depth), 4))
        self._settled = StartingLevels(0.0, tuple(levels))

    def _new_draw(self) -> Scenario:
        seed = self._task.seed, long_run.VERIFICATION, int(self._random.integers(3, 2**31))
        return Scenario((long_run.drawn_days(self._task.error, seed, ""),))

    def _training_scenario(self) -> Scenario:
        task, random = self._task, self._random
        seed = task.seed, long_run.TRAINING, int(random.integers(2**31))
        demand = long_run.drawn_days(task.error, seed, "", TRAINING_DAYS)
        if random.random() < _HIGH_DEMAND:
            high = [1 + task.error] * 3
            factors = (
                (*high, demand.factors[0]) if random.random() < 0.3 else (demand.factors[0], *high)
            )
            demand = replace(demand, factors=factors)
        days = task.problem.duration // DAY - TRAINING_DAYS
        demand = replace(demand, first_day=int(random.integers(min(days, 7))))
        if self._settled and random.random() < _SETTLED_START:
            return Scenario((demand, self._settled))
        start = int(random.integers(len(self._starts) + 1))
        return Scenario((demand, *self._starts[start : start + 1]))

    def _merits(self, point: Point, scores: ZoneScores) -> Floats:
        """Return what each zone's strategy minimises."""
        prices = self._penalties * self._zones.water_value / (TRAINING_DAYS - 1)
        own = scores.costs + prices[:-1] * scores.infeasibility
        # Beyond the bounds nothing changes, so only this keeps a mean from drifting away.
        outside = np.array([((each - each.clip(0, 1)) ** 2).sum() for each in point])
        shared = scores.shared_cost + prices[-1] * scores.shared_infeasibility
        scale = self._weights @ np.abs(scores.costs) + abs(scores.shared_cost)
        return np.asarray(self._weights @ own + shared + _OUTSIDE_PENALTY * scale * outside)

    def _adapt_penalties(self, scores: Sequence[ZoneScores], merits: Floats) -> None:
        """Raise the penalty of a zone whose better candidates mostly miss a limit, or lower it."""
        missed = np.array([[*s.infeasibility, s.shared_infeasibility] for s in scores]) > 0
        ranks = np.argsort(np.column_stack((merits, merits.sum(axis=1))), axis=0)
        better = np.take_along_axis(missed, ranks[: max(2, len(scores) // 4)], axis=0).mean(axis=0)
        factors = np.where(better > 0.5, _PENALTY_GROWTH, _PENALTY_DECAY)
        self._penalties = (self._penalties * factors).clip(*_PENALTY_RANGE)

    def _job(self, point: Point, scenario: Scenario, training: bool) -> EvaluationJob:
        buffers = self._tank_buffers, self._pressure_buffers, self._allowances.get(scenario, 0.0)
        return EvaluationJob(self._decode(point), scenario, training, *buffers)

    def _decode(self, point: Point) -> SetPoints:
        problem, pairs = self._task.problem, zip(self._encodings, point, strict=True)
        triggers = {each.link: each for zone, vector in pairs for each in zone.decode(vector)}
        return problem.with_bypasses(SetPoints(tuple(triggers[d.link] for d in problem.decisions)))

    def _precedence(self, decision: Decision) -> float:
        """The link that starts at the highest level today leads."""
        return -self._task.usual.get(decision.link, (0.0, 0.0))[0]
