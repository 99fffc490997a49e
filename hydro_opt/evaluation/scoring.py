"""The compiled loop that costs simulated rows and measures how far they miss the limits."""

import numpy as np

from hydro_opt.epanet.compiling import compiled
from hydro_opt.epanet.stepping import (
    CUT_SHORT,
    FAULT,
    LEAST_OUTFLOW,
    NEEDED_EXTRA_TRIALS,
    ROUNDED_SECONDS,
    STEP,
    TIME,
)
from hydro_opt.network.arrays import Floats, Integers

# The columns of the `tanks` table, in m3 but for the weight.
FLOOR, LOWEST, HIGHEST, FINAL, WEIGHT = range(5)
# The columns of the `pumps` table. STATE is a column of the rows, or 0 if it is not scheduled.
STATE, USUAL_POWER = range(2)
# The entries of `scales`.
TYPICAL_FLOW, DURATION, WORST_FAULT = range(3)
# The first columns of a score. Each meter's peak follows.
RUNNING_COST, INFEASIBILITY, HYDRAULIC_FAILURE, FIRST_PEAK = range(4)

# A miss counts for at least this many seconds, so that shortening its step cannot hide it.
SHORTEST_MISS = 60.0
# Pressure missing by this many metres is half as bad as getting no water at all.
HALF_LOSS = 2.0
# The share of a total loss that the slightest miss counts for.
LEAST_LOSS = 0.02
# Only a junction that is cut off misses its pressure by this many metres.
CUT_OFF_MARGIN = -900.0
# EPANET charges nothing for a pump that runs against a shut outlet. This share of its usual power
# keeps the search from leaving it so without a reason.
_IDLING = 0.02


@compiled
def score(
    rows: Floats,
    ends: Integers,
    blocks: Integers,
    scales: Floats,
    tanks: Floats,
    price_starts: Floats,
    prices: Floats,
    pumps: Floats,
    meters: Floats,
    caps: Floats,
    water_prices: Floats,
) -> Floats:
    """Return the cost of energy and water, the infeasibility, failure and peaks of each run.

    The hydraulic failure is the time left from the first fault that no relaxed limit can excuse: a
    step that does not converge, demand that is cut off, or water that an empty tank makes up.

    The infeasibility is 0 when every limit holds. Misses of all kinds are put as m3 of water, so
    that one price can weigh them against the cost. `blocks` holds the first column of the volumes,
    inflows, power, flows and margins, and that of the deficits of soft tanks, or else 0. Their
    deficits count as a miss, and not as a failure.
    """
    volumes, inflows, power, flows, margins = blocks[0], blocks[1], blocks[2], blocks[3], blocks[4]
    deficits = blocks[5]
    scores = np.zeros((len(ends), FIRST_PEAK + len(caps)))
    first = 0
    for n in range(len(ends)):
        cost = infeasibility = 0.0
        period, last, hydraulic_failure = 0, ends[n] - 1, 0.0
        for row in range(first, last + 1):
            time, step = rows[row, TIME], rows[row, STEP]
            while period + 1 < len(price_starts) and price_starts[period + 1] <= time:
                period += 1
            for pump in range(prices.shape[1]):
                cost += prices[period, pump] * rows[row, power + pump] * step
                state, usual = int(pumps[pump, STATE]), pumps[pump, USUAL_POWER]
                if state and rows[row, state] > 0 and rows[row, power + pump] < 1e-3 * usual:
                    cost += abs(prices[period, pump]) * _IDLING * usual * step
            for output in range(len(water_prices)):
                cost += 3600 * water_prices[output] * rows[row, flows + output] * step
            loss = 1.0 if rows[row, FAULT] > scales[WORST_FAULT] else 0.0
            if rows[row, FAULT] > NEEDED_EXTRA_TRIALS:
                hydraulic_failure = max(hydraulic_failure, scales[DURATION] + 1 - time)
            for zone in range(margins, rows.shape[1]):
                if rows[row, zone] < CUT_OFF_MARGIN:
                    hydraulic_failure = max(hydraulic_failure, scales[DURATION] + 1 - time)
                if rows[row, zone] < 0:
                    loss += LEAST_LOSS + 1 - HALF_LOSS / (HALF_LOSS - rows[row, zone])
            for meter in range(len(caps)):
                load = 0.0
                for pump in range(prices.shape[1]):
                    load += meters[meter, pump] * rows[row, power + pump]
                if step > 0 and load > scores[n, FIRST_PEAK + meter]:
                    scores[n, FIRST_PEAK + meter] = load
                if step > 0 and load > caps[meter]:
                    loss += LEAST_LOSS + (load - caps[meter]) / load
            infeasibility += loss * scales[TYPICAL_FLOW] * max(step, SHORTEST_MISS)
        if rows[last, FAULT] == CUT_SHORT:
            infeasibility += 2 * scales[TYPICAL_FLOW] * (scales[DURATION] - rows[last, TIME])
        for tank in range(len(tanks)):
            below = above = missing = 0.0
            for row in range(first + 1, last + 1):
                volume, inflow = rows[row, volumes + tank], rows[row - 1, inflows + tank]
                below = max(below, tanks[tank, LOWEST] - volume)
                if volume > tanks[tank, HIGHEST]:
                    held = max(rows[row, STEP], SHORTEST_MISS)
                    above += LEAST_LOSS * scales[TYPICAL_FLOW] * held + max(0.0, inflow) * held
                seconds = rows[row - 1, STEP] - ROUNDED_SECONDS
                left = rows[row - 1, volumes + tank] + inflow * seconds
                if not deficits and inflow < -LEAST_OUTFLOW and left < tanks[tank, FLOOR]:
                    missing += tanks[tank, FLOOR] - left
                    hydraulic_failure = max(
                        hydraulic_failure, scales[DURATION] + 1 - rows[row - 1, TIME]
                    )
            if deficits:
                below = max(below, rows[last, deficits + tank])
            if rows[last, TIME] >= scales[DURATION]:
                missing += max(0.0, tanks[tank, FINAL] - rows[last, volumes + tank])
            infeasibility += tanks[tank, WEIGHT] * (below + above + missing)
        defined = cost == cost and infeasibility == infeasibility
        scores[n, RUNNING_COST] = cost / 3600 if defined else 0.0
        scores[n, INFEASIBILITY] = infeasibility if defined else 1e12
        scores[n, HYDRAULIC_FAILURE] = hydraulic_failure
        first = last + 1
    return scores
