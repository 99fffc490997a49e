"""The limits on what sources give over time: their daily limits, and their ramps."""

from collections.abc import Iterator

import numpy as np

from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation.flow_tables import flow_slack
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import DAY
from hydro_opt.problem.problem import Problem


class CumulativeConstraints:
    """Each quota bounds a weighted sum of what one source gives between neighbouring `edges`.

    `columns` are where the limited sources stand in a row. `weights` has the axes quota,
    interval and limited source. Sums and `bounds` are in m3.
    """

    def __init__(self, problem: Problem, first_flow: int) -> None:
        bounds = problem.bounds("daily supply", "change of supply")
        places = {s.reservoir: place for place, s in enumerate(problem.sources, first_flow)}
        limited = [source for source in places if any(b.element == source for b in bounds)]
        self.columns = [places[source] for source in limited]
        ramps = any(bound.quantity == "change of supply" for bound in bounds)
        times = {*range(0, problem.duration, DAY), *(problem.change_periods if ramps else ())}
        self.edges = np.array([*sorted(times), problem.duration], dtype=np.float64)
        found = [
            (number, *row)
            for number, source in enumerate(limited)
            for bound in bounds
            if bound.element == source
            for row in (
                self._days(bound.high)
                if bound.quantity == "daily supply"
                else self._ramps(bound.high, problem)
            )
        ]
        self.bounds = np.array([bound for _, _, bound in found], dtype=np.float64)
        self.weights = np.zeros((len(found), len(times), len(limited)))
        for table, (number, weights, _) in zip(self.weights, found, strict=True):
            table[:, number] = weights

    def __len__(self) -> int:
        """Count the quotas."""
        return len(self.bounds)

    def slack(self, rows: Floats) -> Floats:
        """Return the m3 that a run leaves of each quota."""
        times = np.append(rows[:, TIME], rows[-1, TIME] + rows[-1, STEP])
        drawn = np.zeros((len(times), len(self.columns)))
        np.cumsum(rows[:, self.columns] * rows[:, STEP, None], axis=0, out=drawn[1:])
        at_edges = np.array([np.interp(self.edges, times, column) for column in drawn.T])
        slack: Floats = self.bounds - np.tensordot(self.weights, np.diff(at_edges).T)
        return slack

    def weights_within(self, starts: Floats, ends: Floats) -> Floats:
        """Return the weights of water that is drawn evenly through each of some spans."""
        first, last = self.edges[:-1, None], self.edges[1:, None]
        overlaps = (np.minimum(ends, last) - np.maximum(starts, first)).clip(min=0.0)
        weights: Floats = np.einsum("qis,ip->qps", self.weights, overlaps / (ends - starts))
        return weights

    def _days(self, volume: float) -> Iterator[tuple[Floats, float]]:
        days = self.edges[:-1] // DAY
        for day in np.unique(days):
            yield (days == day).astype(np.float64), volume + DAY * flow_slack(volume / DAY)

    def _ramps(self, max_change: float, problem: Problem) -> Iterator[tuple[Floats, float]]:
        """Weigh each change of the mean flow by the mean length of its two periods."""
        starts = problem.change_periods
        if len(starts) == 1:
            return
        lengths = np.diff([*starts, problem.duration])
        periods = np.searchsorted(starts, self.edges[:-1], side="right") - 1
        means = (periods == np.arange(len(starts))[:, None]) / lengths[:, None]
        for period in range(len(starts)):
            most = max_change * (1 if period else 2)
            seconds = float(lengths[period] + lengths[period - 1]) / 2
            for sign in (1, -1):
                change = sign * (means[period] - means[period - 1])
                yield change * seconds, (most + flow_slack(most)) * seconds
