"""One descent within a trust region, in which EPANET judges each step of the linear model."""

from collections.abc import Iterator
from random import Random

from hydro_opt.evaluation.evaluator import Bench, Trial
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
        self, bench: Bench, modeller: Modeller, random: Random, start: Trial, trust: float
    ) -> None:
        self.best = start
        self._bench, self._modeller, self._random = bench, modeller, random
        self._trust = max(trust, bench.grid)
        fixed = all(switch.range is None for switch in bench.switches)
        self._least_trust = bench.grid / 2 if fixed else _LEAST_TRUST_IN_SETTINGS
        self._model: Model | None = None
        self._models_made = 0
        self._frozen: Frozen = ()

    def gains(self, bar: float) -> Iterator[Trial]:
        """Yield each better trial, while the merit has a prospect of coming under `bar`."""
        merit = self._bench.merit
        while self._trust >= self._least_trust:
            best = self.best
            self._model = self._model or self._model_of(best)
            plan, gain = self._modeller.step(best, self._model, self._stance)
            if gain <= _SLIGHT * abs(best.cost) or merit(best) - 6 * gain > bar:
                return
            if plan == best.plan:
                return
            trial = run_staggered(self._bench, plan, self._random, best.plan)
            if better := self._judged(trial, gain):
                self.best, self._model, self._frozen = better, None, ()
                yield better

    @property
    def _stance(self) -> Stance:
        cushion = _CUSHION * self._trust if self._bench.flows.throttles else 0.0
        return Stance(self._trust, self._bench.penalty, cushion=cushion, frozen=self._frozen)

    def _model_of(self, trial: Trial) -> Model:
        due = self._models_made % 3 == 0 or bool(self._bench.problem.periods)
        insert = due and self._trust >= _TRUST_TO_INSERT
        self._models_made += 1
        return self._modeller.model(trial, self._trust, insert)

    def _judged(self, trial: Trial, promised: float) -> Trial | None:
        """Adjust the trust to how a step has turned out, and return what it has gained."""
        bench, best = self._bench, self.best
        if self._is_better(trial):
            kept = (bench.merit(best) - bench.merit(trial)) / promised
            growth = 1.6 if kept > 0.6 else 1.0 if kept > 0.25 else 0.6
            self._trust = min(_WIDEST_TRUST, self._trust * growth)
            return trial
        if self._is_sound(trial) and trial.cost < best.cost:
            self._trust *= 0.6
            return self._mended(trial) if self._trust >= self._least_trust else None
        blamed = culprits(bench, best, trial, self._trust)
        self._frozen += blamed
        self._trust *= 0.75 if blamed else 0.5
        return None

    def _mended(self, trial: Trial) -> Trial | None:
        """Take a second step from one that may be good but for a small miss."""
        plan, _ = self._modeller.step(trial, self._model_of(trial), self._stance)
        second = run_staggered(self._bench, plan, self._random, trial.plan)
        if self._is_better(second):
            return second
        self._trust *= 0.5
        return None

    def _is_sound(self, trial: Trial) -> bool:
        # The linear model cannot mend a step that does not converge, so none is taken on.
        return self._bench.failures(trial) <= self._bench.failures(self.best)

    def _is_better(self, trial: Trial) -> bool:
        return self._is_sound(trial) and self._bench.merit(trial) < self._bench.merit(self.best)
