"""One descent within a trust region, in which EPANET judges each step of the linear model."""

from collections.abc import Iterator
from random import Random

from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.staggering import run_staggered
from hydro_opt.scheduling.refinement.modeller import Model, Modeller, culprits
from hydro_opt.scheduling.refinement.step import Frozen, Stance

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
