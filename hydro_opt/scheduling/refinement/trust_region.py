"""The linear models of trials, and the steps that they favour."""

from collections.abc import Iterator
from math import inf
from random import Random

from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation.encoding import EncodedSchedule
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.scheduling.refinement.linearisation import (
    Sensitivity,
    Slopes,
    sample_slopes,
    sensitivity,
)
from hydro_opt.scheduling.refinement.perturbations import Levers, levers_of
from hydro_opt.scheduling.refinement.responses import Flips, Responses
from hydro_opt.scheduling.refinement.step import Frozen, Stance, best_step
from hydro_opt.scheduling.repair import run_staggered

Model = tuple[Levers, list[Sensitivity]]

# Beyond this many link-days, a step takes only a window of the horizon.
_MOST_LINK_DAYS = 100


class Modeller:
    """Models one trial after another, and reuses the samples that change slowly."""

    def __init__(self, evaluator: Evaluator, random: Random) -> None:
        self._evaluator, self._random = evaluator, random
        self._responses = Responses(evaluator)
        self._flips = Flips(evaluator)
        self._slopes: Slopes | None = None
        self._slopes_due = 0.0

    def model(self, evaluation: Evaluation, trust: float, insert: bool) -> Model:
        """Model a trial for moves of `trust` seconds, with new runs and rests if `insert`."""
        evaluator = self._evaluator
        if self._slopes is None or evaluator.work >= self._slopes_due:
            before = evaluator.work
            self._slopes = sample_slopes(evaluator, self._responses, evaluation.rows)
            self._slopes_due = evaluator.work + 6 * (evaluator.work - before)
        length = max(DAY, _MOST_LINK_DAYS * DAY // len(evaluator.switches))
        since = self._random.uniform(-length / 2, evaluator.duration - length / 2)
        since = max(0, min(int(since), evaluator.duration - length))
        # With periods and no settings, jumps are the only moves that there are.
        insert |= bool(evaluator.problem.periods) and not any(s.range for s in evaluator.switches)
        levers = levers_of(
            evaluator,
            self._flips,
            evaluation,
            (since, since + length),
            self._random if insert else None,
        )
        runs = (evaluation.rows, *evaluation.scenario_rows)
        return levers, [
            sensitivity(evaluator, self._responses, rows, self._slopes, levers, trust)
            for rows in runs
        ]

    def step(
        self, evaluation: Evaluation, model: Model, stance: Stance
    ) -> tuple[EncodedSchedule, float]:
        """Return the plan that a trial's model favours, and the gain that it expects."""
        size = sum(part.effects.size for part in model[1])
        self._evaluator.spend_seconds(0.004 + 5e-5 * len(evaluation.rows) + 2e-7 * size)
        return best_step(self._evaluator, evaluation, *model, stance)


def culprits(evaluator: Evaluator, before: Evaluation, after: Evaluation, trust: float) -> Frozen:
    """Name the moves near each step that has newly missed a pressure or a cap, or not converged.

    Such a miss comes of links being open together in a way that no lever had sampled.
    """
    missed = evaluator.infeasibility_rates(before.rows) > 0
    rows = after.rows[evaluator.infeasibility_rates(after.rows) > 0]
    rows = rows[~missed[before.rows[:, TIME].searchsorted(rows[:, TIME], side="right") - 1]]
    spans = [(time, time + step) for time, step in rows[:, [TIME, STEP]].tolist()]
    return tuple(
        (decision, time - trust, time + trust)
        for decision, (old, new) in enumerate(zip(before.plan, after.plan, strict=True))
        for time, _ in sorted(set(old) ^ set(new))
        if any(start - evaluator.grid <= time <= end + evaluator.grid for start, end in spans)
    )


_WIDEST_TRUST = 2 * HOUR
# Settings have no grid, and are refined until the trust is down to these seconds.
_LEAST_TRUST_IN_SETTINGS = 20
# New runs and rests are looked for only while moves this long are trusted.
_TRUST_TO_INSERT = 600
# A step that promises less than this share of the cost ends the descent.
_SLIGHT = 2e-5
# Throttles can take a tank right to its floor, so their steps keep this share of the trust clear.
_CUSHION = 0.01


class Descent:
    """Holds the `best` trial so far, with its model and the moves that have failed from it."""

    def __init__(
        self,
        evaluator: Evaluator,
        modeller: Modeller,
        random: Random,
        start: Evaluation,
        trust: float,
    ) -> None:
        self.best = start
        self._evaluator, self._modeller, self._random = evaluator, modeller, random
        self._trust = max(trust, evaluator.grid)
        fixed = all(switch.range is None for switch in evaluator.switches)
        self._least_trust = evaluator.grid / 2 if fixed else _LEAST_TRUST_IN_SETTINGS
        self._model: Model | None = None
        self._models_made = 0
        self._frozen: Frozen = ()

    def gains(self, cutoff: float) -> Iterator[Evaluation]:
        """Yield each better trial, while the merit has a prospect of coming under `cutoff`."""
        merit = self._evaluator.merit
        while self._trust >= self._least_trust:
            best = self.best
            self._model = self._model or self._model_of(best)
            plan, gain = self._modeller.step(best, self._model, self._stance)
            if gain <= _SLIGHT * abs(best.cost) or merit(best) - 6 * gain > cutoff:
                return
            if plan == best.plan:
                return
            evaluation = run_staggered(self._evaluator, plan, self._random, best.plan)
            if better := self._judged(evaluation, gain):
                self.best, self._model, self._frozen = better, None, ()
                yield better

    @property
    def _stance(self) -> Stance:
        cushion = _CUSHION * self._trust if self._evaluator.flows.throttles else 0.0
        return Stance(self._trust, self._evaluator.penalty, cushion=cushion, frozen=self._frozen)

    def _model_of(self, evaluation: Evaluation) -> Model:
        due = self._models_made % 3 == 0 or bool(self._evaluator.problem.periods)
        insert = due and self._trust >= _TRUST_TO_INSERT
        self._models_made += 1
        return self._modeller.model(evaluation, self._trust, insert)

    def _judged(self, evaluation: Evaluation, promised: float) -> Evaluation | None:
        """Adjust the trust to how a step has turned out, and return what it has gained."""
        evaluator, best = self._evaluator, self.best
        if self._is_better(evaluation):
            kept = (evaluator.merit(best) - evaluator.merit(evaluation)) / promised
            growth = 1.6 if kept > 0.6 else 1.0 if kept > 0.25 else 0.6
            self._trust = min(_WIDEST_TRUST, self._trust * growth)
            return evaluation
        if self._is_sound(evaluation) and evaluation.cost < best.cost:
            self._trust *= 0.6
            return self._mended(evaluation) if self._trust >= self._least_trust else None
        blamed = culprits(evaluator, best, evaluation, self._trust)
        self._frozen += blamed
        self._trust *= 0.75 if blamed else 0.5
        return None

    def _mended(self, evaluation: Evaluation) -> Evaluation | None:
        """Take a second step from one that may be good but for a small miss."""
        plan, _ = self._modeller.step(evaluation, self._model_of(evaluation), self._stance)
        second = run_staggered(self._evaluator, plan, self._random, evaluation.plan)
        if self._is_better(second):
            return second
        self._trust *= 0.5
        return None

    def _is_sound(self, evaluation: Evaluation) -> bool:
        # The linear model cannot mend a step that does not converge, so none is taken on.
        return self._evaluator.failures(evaluation) <= self._evaluator.failures(self.best)

    def _is_better(self, evaluation: Evaluation) -> bool:
        return self._is_sound(evaluation) and self._evaluator.merit(
            evaluation
        ) < self._evaluator.merit(self.best)


# How much more a landing minds the limits than a descent, and how many steps it may take.
_LANDING_PENALTY, _LANDING_STEPS = 30.0, 8
_THICKEST_CUSHION = 240.0
# A descent that has gained this share of its merit lands what it has, in case time runs out.
_WORTH_LANDING = 0.06


class Refiner:
    """Takes plans to the nearest local optimum."""

    def __init__(self, evaluator: Evaluator, random: Random) -> None:
        self._evaluator, self._random = evaluator, random
        self._modeller = Modeller(evaluator, random)
        self._cushion = min(evaluator.grid / 8, 20.0)

    def refine(self, evaluation: Evaluation, trust: float, cutoff: float) -> Evaluation:
        """Descend from a trial, with moves of `trust` seconds at first.

        The descent is given up once its merit has no prospect of coming under `cutoff`.
        """
        evaluator = self._evaluator
        evaluation = self._descend(evaluation, trust, cutoff)
        return (
            self._land(evaluation, cutoff)
            if evaluation.infeasibility > 0 and evaluator.merit(evaluation) < cutoff
            else evaluation
        )

    def _land(self, evaluation: Evaluation, cutoff: float) -> Evaluation:
        """Bring a trial within the limits by the least moves, keeping ever clearer of them."""
        evaluator = self._evaluator
        penalty, trust = (
            _LANDING_PENALTY * evaluator.least_penalty,
            max(HOUR / 4, 2 * evaluator.grid),
        )
        best, cushion, model = evaluation, self._cushion, None
        frozen: Frozen = ()
        for _ in range(_LANDING_STEPS):
            model = model or self._modeller.model(evaluation, trust, insert=False)
            stance = Stance(trust, penalty, 1.0, cushion, frozen)
            plan, _ = self._modeller.step(evaluation, model, stance)
            cushion = min(2 * cushion + 1, _THICKEST_CUSHION)
            if plan == evaluation.plan:
                continue
            other = run_staggered(evaluator, plan, self._random, evaluation.plan)
            best = min(best, other, key=lambda evaluation: evaluation.rank)
            if other.infeasibility == 0:
                self._cushion = cushion / 6  # a third of what was enough, for the next landing
            if other.infeasibility == 0 or (other.cost > cutoff and other is best):
                break
            blamed: Frozen = ()
            if other.infeasibility > evaluation.infeasibility:
                blamed = culprits(evaluator, evaluation, other, trust)
                trust = max(0.7 * trust, evaluator.grid)
            if blamed:
                frozen += blamed
            else:
                evaluation, model = other, None
        return best

    def _descend(self, start: Evaluation, trust: float, cutoff: float) -> Evaluation:
        """Descend, and land on the way whatever is near the limits and well worth having."""
        evaluator = self._evaluator
        descent = Descent(evaluator, self._modeller, self._random, start, trust)
        landed, tried = evaluator.merit(start), False
        for best in descent.gains(cutoff):
            first = evaluator.incumbent_cost == inf and not tried
            share = _WORTH_LANDING * (2.0 if first else 0.5)
            near = 0 < best.infeasibility * evaluator.penalty < share * abs(best.cost)
            gained = evaluator.merit(best) < min(landed, cutoff) - _WORTH_LANDING * abs(landed)
            if near and (gained or first):
                self._land(best, cutoff)
                landed, tried = evaluator.merit(best), True
        return descent.best
