"""The horizon as stages: what the links may do in each, and what EPANET makes of it."""

from dataclasses import dataclass
from itertools import pairwise, product
from math import prod

import numpy as np

from hydro_opt.evaluation.encoding import SwitchingRules
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.switching_history import day_of
from hydro_opt.scheduling.auto.start.program import Shares

# A link's code holds whether it is open, whether it must be open at the end because it began open
# without a start, and its starts today.
OPEN, MUST_END_OPEN, START = 1, 2, 4

_MOST_DECISIONS, _MOST_COMBINATIONS = 5, 16
# How water is spread among the tanks is told apart this much less finely than its total.
_SPREAD_DETAIL = 0.5


@dataclass(frozen=True)
class Stage:
    """A period in which no link switches. `water_values` price a m3 in each tank at its end."""

    start: int
    end: int
    new_day: bool
    water_values: Floats


def few_decisions(evaluator: Evaluator) -> bool:
    """Whether there are few enough combinations, of few enough links, to try them all.

    Tank levels must also be all that the future depends on, which quotas rule out.
    """
    combinations = prod(
        len(identical_pumps) + 1 for identical_pumps in evaluator.layout.identical_pumps
    )
    fixed = all(rules.range is None and len(rules.rates) <= 1 for rules in evaluator.switches)
    few = len(evaluator.switches) <= _MOST_DECISIONS and combinations <= _MOST_COMBINATIONS
    return fixed and few and not evaluator.cumulative


def stages_of(evaluator: Evaluator, shares: Shares) -> list[Stage]:
    """Cut the horizon into stages so long that no run or rest can be too short."""
    shortest = max(max(rules.min_on, rules.min_off) for rules in evaluator.switches)
    shortest = max(shortest, HOUR // 2 if evaluator.problem.periods else HOUR)
    edges = [0]
    while edges[-1] < evaluator.duration:
        edges.append(evaluator.switches[0].ceiling(edges[-1] + shortest))
    least = shortest if evaluator.problem.periods else edges[1]
    if len(edges) > 2 and edges[-1] - edges[-2] < least:
        del edges[-2]
    values = shares.water_values[np.searchsorted(shares.edges, edges[1:]) - 1]
    values[-1], past = 0.0, evaluator.switches[0].past
    return [
        Stage(start, end, day_of(start, past) > day_of(before, past), value)
        for before, (start, end), value in zip([0, *edges], pairwise(edges), values, strict=False)
    ]


def first_codes(evaluator: Evaluator) -> Integers:
    """Return the one row of codes with which the horizon begins."""
    codes = [
        OPEN * s.past.on + START * min(s.past.starts, s.max_starts) if s.past else 0
        for s in evaluator.switches
    ]
    return np.array([codes], dtype=np.int64)


def _options(rules: SwitchingRules, stage: Stage) -> tuple[int, ...]:
    if not rules.available(stage.start, stage.end):
        return (0,)
    if rules.past:
        return (OPEN * rules.past.on,) if stage.start < rules.held_until else (0, OPEN)
    return (0, OPEN, OPEN | MUST_END_OPEN) if stage.start == 0 else (0, OPEN)


def successors(
    evaluator: Evaluator, stage: Stage, codes: Integers
) -> tuple[Integers, Integers, Floats]:
    """Follow each row of codes with every choice of open links that its starts still allow.

    Returns for each choice the row that it follows, the new codes, and the cost of its starts.
    """
    switches = evaluator.switches
    choices = np.array(list(product(*(_options(rules, stage) for rules in switches))))
    before = (codes % START if stage.new_day else codes)[:, None]
    begins = (choices == OPEN) & (before & OPEN == 0)
    after = (before & ~OPEN | choices) + START * begins
    # A link that must end open, and is closed, needs a start in hand.
    owed = after & (OPEN | MUST_END_OPEN) == MUST_END_OPEN
    last_day = stage.start // DAY == (evaluator.duration - 1) // DAY
    allowed = after // START + owed * last_day <= [rules.max_starts for rules in switches]
    if stage.end == evaluator.duration:
        allowed &= ~owed
    parents, chosen = np.nonzero(allowed.all(-1))
    fees = begins[parents, chosen] @ np.array([rules.start_cost for rules in switches])
    return parents, after[parents, chosen], fees


def twins_sorted(evaluator: Evaluator, codes: Integers) -> Integers:
    """Return codes that are the same whichever twin has which."""
    ordered = codes + (codes % START << 16)
    for identical_pumps in evaluator.layout.identical_pumps:
        if len(identical_pumps) > 1:
            ordered[:, identical_pumps] = np.sort(ordered[:, identical_pumps], axis=1)
    return ordered & 0xFFFF


def numbered(table: Integers) -> Integers:
    """Return one number for each row of a table. Wide tables may, very rarely, see two clash."""
    numbers = np.zeros(len(table), dtype=np.int64)
    for column in table.T:
        numbers = numbers * 4093 + column
    return numbers


def positions(evaluator: Evaluator, rows: Floats) -> Floats:
    """Return the share of all storage that is filled, then how far each tank is from that."""
    stored = rows[:, evaluator.columns.volumes] - evaluator.storage.empty
    total = stored.sum(1, keepdims=True) / max(evaluator.storage.capacities.sum(), 1.0)
    return np.hstack((total, _SPREAD_DETAIL * (stored / evaluator.storage.capacities - total)))
