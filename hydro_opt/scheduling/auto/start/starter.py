"""Starting plans from the linear program: its best, and then as many others as are wanted."""

from random import Random

import numpy as np

from hydro_opt.evaluation.encoding import EncodedSchedule
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.start.laying import laid_out
from hydro_opt.scheduling.auto.start.program import Shares, best_shares
from hydro_opt.scheduling.auto.start.sampler import Sampler
from hydro_opt.scheduling.repair import repair

_ROUNDS = 3
# Other starts come from prices that are off by about this share, period by period.
_PRICE_NOISE = 0.04
# A cap on a meter leaves this much room for the load to vary with the tank levels.
_CAP_ROOM = 1.05


def effort_to_start(evaluator: Evaluator) -> float:
    """Estimate the solves that sampling for the program takes."""
    samples = evaluator.storage.count + 3 * len(evaluator.switches)
    return 3 * _ROUNDS * samples * evaluator.duration / HOUR


class Starter:
    """Solves the program, sampled again around its own levels, and holds the last `shares`."""

    def __init__(self, evaluator: Evaluator, random: Random) -> None:
        self._evaluator, self._random = evaluator, random
        self.shares: Shares | None = None
        self._fresh = True
        sampler = Sampler(
            evaluator, evaluator.best.rows if evaluator.best else evaluator.origin[None]
        )
        for _ in range(_ROUNDS):
            if self.shares:
                sampler.move_to(self.shares, evaluator.simulate(laid_out(evaluator, self.shares)))
            sample = sampler.sample()
            if not (shares := best_shares(evaluator, sample)):
                break
            self._sample, self.shares = sample, shares

    def next_plan(self) -> EncodedSchedule | None:
        """Return first the plan nearest to the optimum, and from then on others near it.

        Those come from disturbed prices, and have their runs joined at random.
        """
        evaluator, random, shares = self._evaluator, self._random, self.shares
        if shares is None:
            return None
        first, self._fresh = self._fresh, False
        caps = self._caps(shares, 0.0 if first else 1.0)
        if not first or np.isfinite(caps).any():
            noise = np.array([random.lognormvariate(0.0, _PRICE_NOISE) for _ in shares.edges])
            shares = best_shares(evaluator, self._sample, caps, None if first else noise) or shares
        chance = None if first else random
        return repair(evaluator, laid_out(evaluator, shares, chance), chance)

    def _caps(self, shares: Shares, boldness: float) -> Floats:
        """Cap each charged meter at a load that whole pumps make, at or above the program's peak.

        The program charges for a period's mean load, and a bill for the highest.
        """
        meters = self._evaluator.prices.meters
        caps = np.full(len(meters), np.inf)
        for number, loads in enumerate(self._evaluator.loads(self._sample.rows).T):
            above = np.unique(loads[loads >= 0.999 * shares.peaks[number]])
            if meters[number].demand_charge and len(above):
                place = int(boldness * self._random.random() ** 2 * len(above))
                caps[number] = _CAP_ROOM * above[place]
        return caps
