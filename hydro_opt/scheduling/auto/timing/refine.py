"""Sequential linear programming on switch times and settings, with every step tried in EPANET."""

from random import Random

import numpy as np

from hydro_opt.epanet.stepping import Floats
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.scheduling.auto.bench import Bench, Trial
from hydro_opt.scheduling.auto.sampling import Responses
from hydro_opt.scheduling.auto.timing.levers import Levers, levers_of
from hydro_opt.scheduling.auto.timing.sensitivity import (
    Sensitivity,
    Slopes,
    sample_slopes,
    sensitivity,
)
from hydro_opt.scheduling.auto.timing.step import best_step

# Beyond this many link-days, a step takes only a window of the horizon.
_MOST_LINK_DAYS = 100
_WIDEST_TRUST = 2 * HOUR
# New runs and rests are looked for only while moves this long are trusted.
_TRUST_TO_INSERT = 600
# A step that promises less than this share of the cost ends the descent.
_SLIGHT = 2e-5
# How the price of a shortfall rises when a descent ends outside the limits.
_PENALTY_RISES = (1.0, 6.0, 40.0)


class Refiner:
    """Takes plans to the nearest local optimum."""

    def __init__(self, bench: Bench, random: Random) -> None:
        self._bench, self._random = bench, random
        self._responses = Responses(bench)
        self._slopes: Slopes | None = None
        self._slopes_due = 0

    def refine(self, trial: Trial, trust: float = HOUR / 2, bar: float = np.inf) -> Trial:
        """Descend from a trial, with moves of `trust` seconds at first.

        The descent is given up once its merit has no prospect of coming under `bar`.
        """
        bench = self._bench
        for rise in _PENALTY_RISES:
            trial = self._descend(trial, trust, rise * bench.penalty, bar)
            if trial.shortfall == 0 or trial.cost > bar or bench.merit(trial) > 1.02 * abs(bar):
                break
            trust = min(trust, HOUR / 6)
        return trial

    def _descend(self, best: Trial, trust: float, penalty: float, bar: float) -> Trial:
        bench = self._bench

        def merit(trial: Trial) -> float:
            return trial.cost + penalty * trial.shortfall

        least = bench.grid / 2 if all(switch.range is None for switch in bench.switches) else 20
        trust = max(trust, bench.grid)
        here, model, age = best, None, 0
        while trust >= least:
            if model is None:
                model = self._model(here, trust, insert=age % 3 == 0 and trust >= _TRUST_TO_INSERT)
                age += 1
            plan, gain = best_step(bench, here, *model, trust, penalty)
            if here is best and (gain < _SLIGHT * abs(best.cost) or merit(best) - 6 * gain > bar):
                break
            if plan == here.plan and here is best:
                break
            trial = bench.run(plan, bar=merit(here) + abs(merit(here)))
            if merit(trial) < merit(best):
                if here is best:
                    kept = (merit(best) - merit(trial)) / gain
                    trust = min(
                        _WIDEST_TRUST, trust * (1.6 if kept > 0.6 else 1.0 if kept > 0.25 else 0.6)
                    )
                here, best, model = trial, trial, None
            elif here is best and trial.cost < best.cost:
                # The step may be sound but for a small miss that a second one mends.
                fallback, here, model = model, trial, None
                trust *= 0.6
            else:
                here, model = best, model if here is best else fallback
                trust *= 0.5
        return best

    def _model(self, trial: Trial, trust: float, insert: bool) -> tuple[Levers, list[Sensitivity]]:
        bench = self._bench
        if self._slopes is None or bench.work >= self._slopes_due:
            before = bench.work
            self._slopes = sample_slopes(bench, self._responses, trial.rows)
            self._slopes_due = bench.work + 6 * (bench.work - before)
        length = max(DAY, _MOST_LINK_DAYS * DAY // len(bench.switches))
        since = self._random.uniform(-length / 2, bench.duration - length / 2)
        since = max(0, min(int(since), bench.duration - length))
        levers = levers_of(bench, self._responses, trial, (since, since + length), insert)
        runs: list[Floats] = [rows for rows in (trial.rows, trial.fine_rows) if rows is not None]
        return levers, [
            sensitivity(bench, self._responses, rows, self._slopes, levers, trust) for rows in runs
        ]
