"""Correcting a dispatched plan from EPANET's runs, until it is accepted and gains no more."""

from dataclasses import replace

import numpy as np

from hydro_opt.analysis.solver_report import Prediction
from hydro_opt.evaluation.verdict import Violation
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.nlp.response import Slopes
from hydro_opt.scheduling.nlp.staggering import Staggerer
from hydro_opt.scheduling.nlp.step import Step, Terms
from hydro_opt.scheduling.nlp.timetable import Plan
from hydro_opt.scheduling.nlp.trial import Judge, Trial
from hydro_opt.scheduling.relay import MethodContext

# Multiples of the price of water: the first penalty and the last, and the toll on moving water.
_PENALTY, _STIFFEST, _TOLL, _LANDING_TOLL = 2.0, 100.0, 0.001, 0.05
_STIFFER, _DEARER = 3.0, 1.4
_MOST_DESCENTS, _MOST_LANDINGS, _LAND_EVERY = 80, 14, 12
# A descent ends once so many steps have together gained less than this share of the cost.
_PATIENCE, _SMALL_GAIN = 8, 5e-4
_SHORTEST_REACH = 20.0
_MOST_SHAVINGS = 4
# A landing step adds at most these metres to the room that a tank keeps from its limits.
_MOST_ROOM = 0.05


class Corrector:
    """`best` is the cheapest trial that the replay accepted. `missed` is of the closest one.

    `prediction` is of the model's solution that is being corrected.
    """

    def __init__(
        self, context: MethodContext, judge: Judge, staggerer: Staggerer, water_price: float
    ) -> None:
        self._staggerer = staggerer
        self._context, self._judge, self._price, self._slopes = (
            context,
            judge,
            water_price,
            Slopes(),
        )
        self.best: Trial | None = None
        self.closest: Trial | None = None
        self.prediction: Prediction | None = None
        self.missed: tuple[Violation, ...] = ()
        self.steps, self._penalty = 0, _PENALTY * water_price
        timetable = judge.bench.timetable
        self._slot = float(timetable.lengths.min())
        ranged = any(decision.setting_range for decision in timetable.decisions)
        self._least_reach = _SHORTEST_REACH if ranged else self._slot

    def corrected(self, trial: Trial) -> Trial:
        """Return the trial that corrections lead to. Each better one on the way is proposed."""
        self._penalty = _PENALTY * self._price
        trial = self._landed(self._descended(trial))
        for gauge in np.flatnonzero(self._judge.charges).tolist():
            trial = self._shaved(trial, gauge)
        return trial

    def attempt(self, plan: Plan) -> Trial:
        """Run a plan, and have it replayed if it is the cheapest that passes, or much closer."""
        judge, trial = self._judge, self._judge.trial(*self._staggerer.run(plan))
        plan = trial.plan
        if self.best:
            worth_it = trial.passes and trial.cost < self.best.cost
        else:
            worth_it = trial.passes or not self.closest or trial.miss < 0.8 * self.closest.miss
        if not worth_it:
            return trial
        violations = self._context.propose(judge.bench.timetable.schedule(plan), self.prediction)
        if not violations:
            self.best = trial = replace(trial, miss=0.0, passes=True)
        elif trial.passes:
            judge.tighten(trial, violations)
            trial = judge.trial(plan, trial.steps)
        self.closest, self.missed = trial, violations
        return trial

    def _step(self, trial: Trial, terms: Terms) -> tuple[Trial, Step]:
        self.steps += 1
        step = Step(self._judge, self._slopes, trial, terms)
        moved = trial if step.plan.same_as(trial.plan) else self.attempt(step.plan)
        return moved, step

    def _merit(self, each: Trial | Step) -> float:
        return each.cost + self._penalty * each.miss

    def _descended(self, trial: Trial) -> Trial:
        """Take steps while they lower the cost with its penalty, and shorten them when not."""
        reach, passed, idle = HOUR / 2, [trial], 0
        for number in range(1, _MOST_DESCENTS + 1):
            moved, step = self._stride(trial, reach, new_runs=number % 2 == 0)
            gained, expected = (self._merit(trial) - self._merit(each) for each in (moved, step))
            small = _SMALL_GAIN * abs(trial.cost)
            idle = 0 if gained > 0 else idle + (reach <= self._least_reach or moved is trial)
            if gained > 0.5 * expected > 0:
                reach = min(1.5 * reach, HOUR)
            elif gained <= max(0.0, 0.2 * expected) and moved is not trial:
                reach = max(reach / 2, self._least_reach)
            passed.append(trial := min(trial, moved, key=self._merit))
            earlier = passed[-1 - _PATIENCE] if len(passed) > _PATIENCE else None
            settled = idle == 2 or (earlier and self._merit(earlier) - self._merit(trial) <= small)
            unwilling = (
                step.miss > 0.7 * trial.miss > 0 and expected < self._penalty * step.miss / 8
            )
            if (
                (settled or unwilling)
                and trial.miss
                and trial.steps.sound.all()
                and self._stiffened(step)
            ):
                reach, passed, idle = max(reach, HOUR / 4), [trial], 0
            elif settled:
                break
            if number % _LAND_EVERY == 0:
                trial = min(trial, self._landed(trial), key=self._merit)
        return trial

    def _stride(self, trial: Trial, reach: float, new_runs: bool) -> tuple[Trial, Step]:
        """Take a step, and a second if all that is wrong with the first is what it misses."""
        terms = Terms(reach, self._penalty, _TOLL * self._price, new_runs)
        moved, step = self._step(trial, terms)
        promising = moved is not trial and moved.steps.sound.all()
        if promising and moved.cost < self._merit(trial) <= self._merit(moved):
            moved = self._step(moved, Terms(reach, self._penalty, 10 * terms.toll))[0]
        return moved, step

    def _stiffened(self, step: Step) -> bool:
        """Raise the penalty if the model would rather pay it than keep the limits."""
        worth_it = self._penalty * step.miss > 4 * _SMALL_GAIN * abs(step.cost)
        if worth_it := worth_it and self._penalty < _STIFFEST * self._price:
            self._penalty *= _STIFFER
        return worth_it

    def _landed(self, trial: Trial) -> Trial:
        """Bring a trial inside its limits by short moves, with ever more room where it misses."""
        judge, areas = self._judge, self._judge.bench.storage.areas
        penalty, toll = max(self._penalty, _STIFFEST * self._price), _LANDING_TOLL * self._price
        reach, room, closest = max(HOUR / 12, self._slot), np.zeros(len(areas)), trial
        finals, tops = judge.bench.storage.bounds(judge.bench.problem.duration)
        widest = (tops - finals) / areas / 2
        for _ in range(_MOST_LANDINGS):
            if trial.passes or (self.best and self.best.cost < trial.cost):
                break
            moved, step = self._step(trial, Terms(reach, penalty, toll, reach > HOUR / 5, room))
            if step.miss > trial.miss / 2 + room @ areas / 2 and moved.miss < 1.5 * trial.miss:
                reach = min(2 * reach, HOUR)
            elif moved.miss > trial.miss:
                reach = max(0.7 * reach, self._least_reach)
            toll *= _DEARER  # fewer moves make less error
            if not moved.steps.sound.all() and trial.steps.sound.all():
                continue
            if step.miss < moved.miss:
                error = judge.lacks(moved.totals).max(axis=0) * (1 - step.miss / moved.miss)
                room = np.minimum(room + np.minimum(0.5 * error / areas, _MOST_ROOM), widest)
            trial = moved if moved.miss < 10 * closest.miss else closest
            closest = min(closest, trial, key=lambda each: each.miss)
        return trial if trial.passes else closest

    def _shaved(self, trial: Trial, gauge: int) -> Trial:
        """Put a ceiling under a peak that is charged for, while the plan under it is cheaper."""
        judge = self._judge
        for _ in range(_MOST_SHAVINGS):
            readings, ceiling = (
                trial.readings[trial.steps.seconds > 0, gauge],
                judge.ceilings[gauge],
            )
            lower = readings[readings < readings.max() - 1]
            if not trial.passes or not len(lower) or readings.max() <= 0:
                break
            judge.ceilings[gauge] = max(0.0, lower.max() + 0.5)
            shaved = self._landed(self._descended(judge.trial(trial.plan, trial.steps)))
            judge.ceilings[gauge] = ceiling
            if not shaved.passes or shaved.cost >= trial.cost:
                break
            trial = judge.trial(shaved.plan, shaved.steps)
        return trial
