"""Starting plans from the linear program: its best, and then as many others as are wanted."""

from random import Random

import numpy as np

from hydro_opt.epanet.stepping import Floats
from hydro_opt.scheduling.auto.bench import Bench
from hydro_opt.scheduling.auto.plan import Plan
from hydro_opt.scheduling.auto.start.relaxation import Relaxation, Shares
from hydro_opt.scheduling.auto.start.runs import conformed, laid_out

_ROUNDS = 3
# Other starts come from prices that are off by about this share, period by period.
_PRICE_NOISE = 0.04
# A cap on a meter leaves this much room for the load to vary with the tank levels.
_CAP_ROOM = 1.05


class Starter:
    """Solves the program, sampling again around its own tank levels, and holds the last `shares`."""

    def __init__(self, bench: Bench, random: Random) -> None:
        self._bench, self._random = bench, random
        self._relaxation = Relaxation(bench, bench.best.rows if bench.best else bench.origin[None])
        self.shares: Shares | None = None
        for _ in range(_ROUNDS):
            if self.shares:
                self._relaxation.move_to(self.shares)
                self._relaxation.follow(bench.sketch(laid_out(bench, self.shares)))
            self._relaxation.sample()
            if not (shares := self._relaxation.solve()):
                break
            self.shares = shares

    def first(self) -> Plan | None:
        """Return the plan nearest to the program's optimum."""
        if self.shares is None:
            return None
        caps = self._caps(self.shares, 0.0)
        capped = self._relaxation.solve(caps) if np.isfinite(caps).any() else None
        return conformed(self._bench, laid_out(self._bench, capped or self.shares))

    def another(self) -> Plan | None:
        """Return a plan near the optimum under disturbed prices, with its runs joined at random."""
        bench, random = self._bench, self._random
        if self.shares is None:
            return None
        noise = np.array([random.lognormvariate(0.0, _PRICE_NOISE) for _ in self.shares.edges])
        shares = self._relaxation.solve(self._caps(self.shares, 1.0), noise) or self.shares
        return conformed(bench, laid_out(bench, shares), random)

    def _caps(self, shares: Shares, boldness: float) -> Floats:
        """Cap each charged meter at a load that whole pumps make, at or above the program's peak.

        The program charges for a period's mean load, and a bill for the highest.
        """
        meters = self._bench.problem.billing.meters
        caps = np.full(len(meters), np.inf)
        for number, loads in enumerate(self._relaxation.load_levels()):
            above = loads[loads >= 0.999 * shares.peaks[number]]
            if meters[number].demand_charge and len(above):
                place = int(boldness * self._random.random() ** 2 * len(above))
                caps[number] = _CAP_ROOM * above[place]
        return caps
