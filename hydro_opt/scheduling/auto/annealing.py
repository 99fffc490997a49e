"""Simulated annealing on EPANET itself, which sees what no linear model of it does."""

import math
from random import Random

from hydro_opt.evaluation.evaluator import Bench, Trial
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.moves import Mover

# The last temperature, as a share of the cost, and the reach of the first and last moves.
_COLDEST = 2e-5
_FIRST_REACH, _LAST_REACH = 2 * HOUR, HOUR / 6
# The price of a shortfall is adjusted so that the search is within the limits this often.
_TIME_WITHIN = 0.3


def anneal(
    bench: Bench, trial: Trial, mover: Mover, trials: int, heat: float, random: Random
) -> Trial:
    """Wander so many trials from a temperature of `heat` times the cost. Return the best met."""
    scale = max(abs(trial.cost), 1e-3 * bench.water_value * bench.typical_flow * bench.duration)
    penalty, best = bench.least_penalty / 2, trial
    seen = {trial.plan: (trial.cost, trial.shortfall)}
    for count in range(trials):
        done = count / trials
        temperature = scale * heat * min(1.0, _COLDEST / heat) ** done
        plan = mover.nearby(trial.plan, _FIRST_REACH * (_LAST_REACH / _FIRST_REACH) ** done)
        bar = trial.cost + penalty * trial.shortfall - temperature * math.log(1 - random.random())
        bench.spend_seconds(1.5e-4)
        if not (plan in seen and seen[plan][0] + penalty * seen[plan][1] > bar):
            other = bench.run(plan, after=trial, bar=bar)
            seen[plan] = other.cost, other.shortfall
            if other.cost + penalty * other.shortfall <= bar:
                trial = other
            if other.rank < best.rank and other.cost + penalty * other.shortfall <= bar:
                best = other
        penalty *= 1.0 + 0.02 * (_TIME_WITHIN - (trial.shortfall == 0))
        penalty = min(max(penalty, bench.least_penalty / 50), bench.penalty * 20)
    return best if best.whole else bench.run(best.plan)
