"""The bill as arrays: each pump's price over time, and the meters that the pumps are behind."""

from bisect import bisect_right

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.problem.problem import Problem


class PriceTable:
    """`by_pump` has a row for each of `starts`, the times at which any price changes.

    `by_decision` has a list for each decision: its pump's prices, or for another link their mean.
    `metered` marks each meter's pumps, and `caps` is infinite where a meter has none.
    """

    def __init__(self, problem: Problem) -> None:
        rates, pumps = problem.rates, problem.network.pumps
        self.starts: list[int] = sorted({0}.union(*(p.starts for p in rates.per_kwh.values())))
        self.times = np.array(self.starts, dtype=np.float64)
        own = {pump.id: rates.per_kwh[pump.id].at(self.starts) for pump in pumps}
        self.by_pump = np.array(list(own.values())).reshape(-1, len(self.starts)).T.copy()
        mean = self.by_pump.sum(1) / max(1, len(pumps))
        self.by_decision: list[list[float]] = [
            own.get(decision.link, mean).tolist() for decision in problem.decisions
        ]
        self.typical = float(np.abs(mean).mean())
        lengths = np.diff(self.starts)
        self._sums = [[0.0, *np.cumsum(lengths * p[:-1]).tolist()] for p in self.by_decision]
        caps = {bound.element: bound.high for bound in problem.bounds("power")}
        charged = {meter.name: meter for meter in rates.per_peak}
        self.meters = tuple(({m.name: m for m in problem.billing.meters} | charged).values())
        metered = [[pump.id in meter.pumps for pump in pumps] for meter in self.meters]
        self.metered = np.array(metered, dtype=np.float64).reshape(len(metered), len(pumps))
        self.caps = np.array([caps.get(meter.name, np.inf) for meter in self.meters])

    def paid_until(self, decision: int, time: int) -> float:
        """Return the sum of a decision's price up to a time, in seconds at the typical price."""
        period = bisect_right(self.starts, time) - 1
        rest = self.by_decision[decision][period] * (time - self.starts[period])
        return (self._sums[decision][period] + rest) / (self.typical or 1.0)

    def cost_rates(self, times: Floats, power: Floats) -> Floats:
        """Return what the pumps' power at each time costs a second."""
        periods = self.times.searchsorted(times, side="right") - 1
        rates: Floats = (self.by_pump[periods] * power).sum(-1) / HOUR
        return rates
