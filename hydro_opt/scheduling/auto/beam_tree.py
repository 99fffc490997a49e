"""The beam search's tree: its stages, the states that EPANET has reached, and the cost to go.

No pass simulates a branch twice. The cost to go is kept for each pattern of starts used.
"""

from dataclasses import dataclass
from itertools import pairwise, product
from math import comb, prod

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from hydro_opt.epanet.stepping import TIME
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.encoding import CLOSED, SwitchingRules
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.network.arrays import Floats, Integers
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.switching_history import day_of
from hydro_opt.scheduling.auto.share_program import Shares

# A link's code holds whether it is open, whether it must be open at the end because it began open
# without a start, and its starts today.
OPEN, MUST_END_OPEN, START = 1, 2, 4

_MOST_DECISIONS, _MOST_COMBINATIONS = 5, 16
# How water is spread among the tanks is told apart this much less finely than its total.
_SPREAD_DETAIL = 0.5
_RUNS_AT_ONCE = 1000
_SPARE_STEPS = 20
# With more patterns than this, the cost to go leaves the limits on starts out.
_MOST_PATTERNS = 1500


@dataclass(frozen=True)
class Stage:
    """A period in which no link switches. `water_values` price a m3 in each tank at its end."""

    start: int
    end: int
    new_day: bool
    water_values: Floats


def few_decisions(evaluator: Evaluator) -> bool:
    """Whether there are few enough combinations, of few enough links, to try them all.

    Tank levels must also be all that the future depends on, which cumulative limits rule out.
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


def canonical_codes(evaluator: Evaluator, codes: Integers) -> Integers:
    """Return codes that are the same whichever identical pump has which."""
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


class Layer:
    """The nodes at the start of one stage. Each has a branch for every combination of open links.

    Branch `n * combinations + c` is node `n` under combination `c`. For each branch, `ends` is the
    state after the stage, `added` the stage's score, `totals` the score since the beginning, and
    `children` the node that it has become in the next layer, or -1.
    """

    def __init__(self, evaluator: Evaluator, stage: Stage) -> None:
        self._evaluator, self.stage = evaluator, stage
        every = canonical_codes(
            evaluator, np.array(list(product((0, OPEN), repeat=len(evaluator.switches))))
        )
        self._numbers, firsts = np.unique(numbered(every), return_index=True)
        self._opened = every[firsts]
        self.combinations = len(firsts)
        self.nodes = self.ends = np.empty((0, evaluator.columns.width))
        self.added = self.totals = np.empty((0, scoring.FIRST_PEAK + len(evaluator.prices.caps)))
        self.children = np.empty(0, dtype=np.int64)

    def combination_of(self, codes: Integers) -> Integers:
        """Return the number of the combination that each row of codes has open."""
        return self._numbers.searchsorted(numbered(canonical_codes(self._evaluator, codes & OPEN)))

    def grow(self, rows: Floats, scores: Floats) -> Integers:
        """Add nodes, with their scores so far, and run their branches. Return their numbers."""
        evaluator, stage, count = self._evaluator, self.stage, len(rows)
        # Like combinations come together, so that each solve starts from flows near its own.
        ends = np.tile(rows, (self.combinations, 1))
        for decision, rules in enumerate(evaluator.switches):
            states = np.where(self._opened[:, decision], rules.on, CLOSED)
            evaluator.put(ends, decision, states.repeat(count))
        most_rows = (
            3 * (stage.end - stage.start) // evaluator.simulator.hydraulic_step + _SPARE_STEPS
        )
        added = np.empty((len(ends), scores.shape[1]))
        for first in range(0, len(ends), _RUNS_AT_ONCE):
            part = slice(first, first + _RUNS_AT_ONCE)
            steps, lasts = evaluator.simulator.advance(ends[part], stage.end, most_rows)
            ends[part], added[part] = np.nan_to_num(steps[lasts - 1]), evaluator.score(steps, lasts)
            evaluator.pause()
        if evaluator.problem.require_fine_step:
            # A fine step also sees the last minute of a stage, when the levels are at their worst.
            ends[:, TIME] = stage.end - 1
            added[:, scoring.INFEASIBILITY] += (
                evaluator.infeasibility_rates(evaluator.snapshots(ends)) * HOUR / 4
            )
        ends[:, TIME] = stage.end
        by_node = np.arange(len(ends)).reshape(self.combinations, count).T.ravel()
        ends, added, before = ends[by_node], added[by_node], scores.repeat(self.combinations, 0)
        totals = before + added
        totals[:, scoring.FIRST_PEAK :] = np.maximum(before, added)[:, scoring.FIRST_PEAK :]
        self.nodes, self.ends = np.vstack((self.nodes, rows)), np.vstack((self.ends, ends))
        self.added, self.totals = np.vstack((self.added, added)), np.vstack((self.totals, totals))
        self.children = np.append(self.children, np.full(len(ends), -1))
        return np.arange(len(self.nodes) - count, len(self.nodes))


class Patterns:
    """The codes that the links can have before each stage, and the choices that join them."""

    def __init__(self, evaluator: Evaluator, stages: list[Stage]) -> None:
        self._evaluator = evaluator
        counts = (
            comb(
                3 * evaluator.switches[identical_pumps[0]].max_starts + 1 + len(identical_pumps),
                len(identical_pumps),
            )
            for identical_pumps in evaluator.layout.identical_pumps
        )
        self._mask = -1 if prod(counts) <= _MOST_PATTERNS else OPEN
        codes = first_codes(evaluator)
        self.numbers = [numbered(codes)]
        self.choices: list[tuple[Integers, Integers, Floats]] = []
        for stage in stages:
            self.choices.append(successors(evaluator, stage, codes))
            reached = canonical_codes(evaluator, self.choices[-1][1] & self._mask)
            numbers, firsts = np.unique(numbered(reached), return_index=True)
            self.numbers.append(numbers)
            codes = reached[firsts]

    def after(self, stage: int, codes: Integers) -> Integers:
        """Return the place of each row of codes among the patterns after a stage."""
        numbers = numbered(canonical_codes(self._evaluator, codes & self._mask))
        return self.numbers[stage + 1].searchsorted(numbers)


@dataclass(frozen=True)
class CostToGo:
    """The cost from each node of a layer by pattern, with the node's water counted in."""

    places: KDTree
    values: NDArray[np.float32]
    neighbours: int

    def nearest(self, evaluator: Evaluator, layer: Layer, branches: Integers) -> Integers:
        """Return the nodes whose best value stands for each of the last layer's branches.

        A branch that has become a node has its own. Any other has the best of a few near it, which
        errs towards exploring it.
        """
        count = range(1, 1 + min(self.neighbours, len(self.values)))
        near: Integers = self.places.query(positions(evaluator, layer.ends[branches]), list(count))[
            1
        ]
        own = layer.children[branches, None]
        return np.where((own >= 0) & (own < len(self.values)), own, near)


def costs_to_go(
    evaluator: Evaluator, layers: list[Layer], patterns: Patterns, neighbours: int
) -> list[CostToGo]:
    """Value the nodes of every layer but the first, from the last back."""
    found: list[CostToGo] = []
    volumes = evaluator.columns.volumes
    for index in range(len(layers) - 1, 0, -1):
        layer = layers[index]
        parents, after, fees = patterns.choices[index]
        count, width = len(layer.nodes), len(patterns.numbers[index + 1])
        costs = (
            layer.added[:, scoring.RUNNING_COST]
            + evaluator.penalty * layer.added[:, scoring.INFEASIBILITY]
        )
        costs -= layer.ends[:, volumes] @ layer.stage.water_values
        costs += (layer.nodes[:, volumes] @ layers[index - 1].stage.water_values).repeat(
            layer.combinations
        )
        totals = np.zeros((len(costs), width), dtype=np.float32)
        if found:
            near = found[-1].nearest(evaluator, layer, np.arange(len(costs)))
            totals = found[-1].values[near[:, 0]]
            for others in near.T[1:]:
                np.minimum(totals, found[-1].values[others], out=totals)
        totals += costs[:, None].astype(np.float32)
        columns = layer.combination_of(after) * width + patterns.after(index, after)
        options = np.ascontiguousarray(totals.reshape(count, -1).T)
        values = np.full((len(patterns.numbers[index]), count), np.inf, dtype=np.float32)
        turns = np.arange(len(parents)) - parents.searchsorted(parents)
        for turn in range(turns.max() + 1):
            mine = turns == turn
            offered = options[columns[mine]] + fees[mine, None].astype(np.float32)
            values[parents[mine]] = np.minimum(values[parents[mine]], offered)
        places = KDTree(positions(evaluator, layer.nodes))
        found.append(CostToGo(places, np.ascontiguousarray(values.T), neighbours))
        evaluator.spend_seconds(4e-9 * count * len(parents) + 2e-6 * len(costs))
    return found[::-1]
