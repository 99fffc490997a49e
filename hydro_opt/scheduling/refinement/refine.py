"""Sequential linear programming on switch times and settings, with every step tried in EPANET."""

from math import inf
from random import Random

from hydro_opt.evaluation.evaluator import Bench, Trial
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

    def __init__(self, bench: Bench, random: Random) -> None:
        self._bench, self._random = bench, random
        self._modeller = Modeller(bench, random)
        self._cushion = min(bench.grid / 8, 20.0)

    def refine(self, trial: Trial, trust: float, bar: float) -> Trial:
        """Descend from a trial, with moves of `trust` seconds at first.

        The descent is given up once its merit has no prospect of coming under `bar`.
        """
        bench = self._bench
        trial = self._descend(trial, trust, bar)
        return self._land(trial, bar) if trial.shortfall > 0 and bench.merit(trial) < bar else trial

    def _land(self, trial: Trial, bar: float) -> Trial:
        """Bring a trial within the limits by the least moves, keeping ever clearer of them."""
        bench = self._bench
        penalty, trust = _LANDING_PENALTY * bench.least_penalty, max(HOUR / 4, 2 * bench.grid)
        best, cushion, model = trial, self._cushion, None
        frozen: Frozen = ()
        for _ in range(_LANDING_STEPS):
            model = model or self._modeller.model(trial, trust, insert=False)
            stance = Stance(trust, penalty, 1.0, cushion, frozen)
            plan, _ = self._modeller.step(trial, model, stance)
            cushion = min(2 * cushion + 1, _THICKEST_CUSHION)
            if plan == trial.plan:
                continue
            other = run_staggered(bench, plan, self._random, trial.plan)
            best = min(best, other, key=lambda trial: trial.rank)
            if other.shortfall == 0:
                self._cushion = cushion / 6  # a third of what was enough, for the next landing
            if other.shortfall == 0 or (other.cost > bar and other is best):
                break
            blamed: Frozen = ()
            if other.shortfall > trial.shortfall:
                blamed = culprits(bench, trial, other, trust)
                trust = max(0.7 * trust, bench.grid)
            if blamed:
                frozen += blamed
            else:
                trial, model = other, None
        return best

    def _descend(self, start: Trial, trust: float, bar: float) -> Trial:
        """Descend, and land on the way whatever is near the limits and well worth having."""
        bench = self._bench
        descent = Descent(bench, self._modeller, self._random, start, trust)
        landed, tried = bench.merit(start), False
        for best in descent.gains(bar):
            first = bench.record == inf and not tried
            share = _WORTH_LANDING * (2.0 if first else 0.5)
            near = 0 < best.shortfall * bench.penalty < share * abs(best.cost)
            gained = bench.merit(best) < min(landed, bar) - _WORTH_LANDING * abs(landed)
            if near and (gained or first):
                self._land(best, bar)
                landed, tried = bench.merit(best), True
        return descent.best
