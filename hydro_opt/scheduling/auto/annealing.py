"""Simulated annealing on EPANET itself, which sees what no linear model of it does."""

import math
from random import Random

from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.moves import Mover

# The last temperature, as a share of the cost, and the reach of the first and last moves.
_COLDEST = 2e-5
_FIRST_REACH, _LAST_REACH = 2 * HOUR, HOUR / 6
# The price of a shortfall is adjusted so that the search is within the limits this often.
_TIME_WITHIN = 0.3


def anneal(
    evaluator: Evaluator,
    evaluation: Evaluation,
    mover: Mover,
    trials: int,
    heat: float,
    random: Random,
) -> Evaluation:
    """Wander so many trials from a temperature of `heat` times the cost. Return the best met."""
    scale = max(
        abs(evaluation.cost),
        1e-3 * evaluator.water_value * evaluator.typical_flow * evaluator.duration,
    )
    penalty, best = evaluator.least_penalty / 2, evaluation
    seen = {evaluation.plan: (evaluation.cost, evaluation.infeasibility)}
    for count in range(trials):
        done = count / trials
        temperature = scale * heat * min(1.0, _COLDEST / heat) ** done
        plan = mover.nearby(evaluation.plan, _FIRST_REACH * (_LAST_REACH / _FIRST_REACH) ** done)
        cutoff = (
            evaluation.cost
            + penalty * evaluation.infeasibility
            - temperature * math.log(1 - random.random())
        )
        evaluator.spend_seconds(1.5e-4)
        if not (plan in seen and seen[plan][0] + penalty * seen[plan][1] > cutoff):
            other = evaluator.run(plan, after=evaluation, cutoff=cutoff)
            seen[plan] = other.cost, other.infeasibility
            if other.cost + penalty * other.infeasibility <= cutoff:
                evaluation = other
            if other.rank < best.rank and other.cost + penalty * other.infeasibility <= cutoff:
                best = other
        penalty *= 1.0 + 0.02 * (_TIME_WITHIN - (evaluation.infeasibility == 0))
        penalty = min(max(penalty, evaluator.least_penalty / 50), evaluator.penalty * 20)
    return best if best.whole else evaluator.run(best.plan)
