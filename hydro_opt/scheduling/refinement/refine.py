"""Sequential linear programming on switch times and settings, with every step tried in EPANET."""

from math import inf
from random import Random

from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.staggering import run_staggered
from hydro_opt.scheduling.refinement.descent import Descent
from hydro_opt.scheduling.refinement.modeller import Modeller, culprits
from hydro_opt.scheduling.refinement.step import Frozen, Stance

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
