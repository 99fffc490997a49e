"""Initial solutions from a linear program over the combinations of running pumps.

EPANET is sampled for each combination in each period, around levels that each solution improves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, product
from math import prod
from random import Random

import numpy as np

from hydro_opt.epanet.stepping import TIME
from hydro_opt.evaluation.encoding import CLOSED, EncodedSchedule, SwitchingRules
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.evaluation.layout import Group
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto.rounding import round_shares
from hydro_opt.scheduling.auto.share_program import (
    Combination,
    CombinationSample,
    SampledOption,
    Shares,
    best_shares,
)
from hydro_opt.scheduling.refinement.responses import ResponseLayout
from hydro_opt.scheduling.repair import repair

# Stations that interact are sampled together while their combinations, times the network's nodes,
# stay under this, within the two bounds below.
_SAMPLING_EFFORT = 6000
_FEWEST, _MOST = 8, 128
_SETTINGS = 4
# The share of its range within which a tank counts as full, and may shut its inlet.
_NEARLY_FULL = 0.08
_ROUNDS = 3
# Other starts come from prices that are off by about this share, period by period.
_PRICE_NOISE = 0.04
# A cap on a meter leaves this factor for the load to vary with the tank levels.
_CAP_FACTOR = 1.05


def states_of(rules: SwitchingRules) -> list[float]:
    """Return the open states that stand for a switch's whole range."""
    if rules.range is None:
        return list(rules.rates or [rules.on])
    low, high = rules.range
    steps = range(rules.fades, _SETTINGS)
    return [rules.setting(low + (high - low) * n / (_SETTINGS - 1)) for n in steps]


class PumpCombinations:
    """Decisions in groups. Within a group combinations are exact; between groups effects add up."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        nodes = len(evaluator.problem.network.nodes)
        self._most = max(_FEWEST, min(_MOST, _SAMPLING_EFFORT // nodes))
        self.groups = self._merge(list(evaluator.layout.stations))

    def combinations(self, group: Group, current: Combination) -> list[Combination]:
        """Return the combinations of a group worth sampling, given the one now most in use."""
        options = [
            self._options(identical_pumps) for identical_pumps in self._identical_groups(group)
        ]
        if self.count(group) <= self._most:
            return [sum(parts, ()) for parts in product(*options)]
        # Too many to list: from all off to all on, and one group of pumps away from the current.
        parts, start = [], 0
        for choices in options:
            parts.append(current[start : start + len(choices[0])])
            start += len(choices[0])
        found = [current]
        for place, choices in enumerate(options):
            for choice in choices:
                found.append(sum([*parts[:place], choice, *parts[place + 1 :]], ()))
                ladder = (
                    [c[-1] for c in options[:place]]
                    + [choice]
                    + [c[0] for c in options[place + 1 :]]
                )
                found.append(sum(ladder, ()))
        return list(dict.fromkeys(found))

    def count(self, group: Group) -> int:
        """Count a group's combinations, with identical pumps not told apart."""
        return prod(
            len(self._options(identical_pumps)) for identical_pumps in self._identical_groups(group)
        )

    def _identical_groups(self, group: Group) -> list[Group]:
        return [
            identical_pumps
            for identical_pumps in self._evaluator.layout.identical_pumps
            if identical_pumps[0] in group
        ]

    def _options(self, identical_pumps: Group) -> list[Combination]:
        states = states_of(self._evaluator.switches[identical_pumps[0]])
        running = [
            (count, state) for count in range(1, len(identical_pumps) + 1) for state in states
        ]
        return [
            (state,) * n + (CLOSED,) * (len(identical_pumps) - n)
            for n, state in [(0, CLOSED), *running]
        ]

    def _merge(self, groups: Sequence[Group]) -> list[Group]:
        layout = self._evaluator.layout
        groups = list(groups)
        while True:
            pairs = [
                (
                    not set(layout.neighbours[first[0]]) & set(second),
                    self.count(first + second),
                    a,
                    b,
                )
                for a, first in enumerate(groups)
                for b, second in enumerate(groups[:a])
                if layout.districts[first[0]] == layout.districts[second[0]]
                or any(set(first) & set(m) and set(second) & set(m) for m in self._metered())
            ]
            pairs = [pair for pair in pairs if pair[1] <= self._most]
            if not pairs:
                return [sum(self._identical_groups(group), ()) for group in groups]
            *_, a, b = min(pairs)
            groups[b] += groups.pop(a)

    def _metered(self) -> list[Group]:
        links = [rules.link for rules in self._evaluator.switches]
        meters = self._evaluator.prices.meters
        return [tuple(n for n, link in enumerate(links) if link in meter.pumps) for meter in meters]


class _CombinationSampler:
    """Holds a reference row for the middle of each period: guessed levels and link states."""

    def __init__(self, evaluator: Evaluator, rows: Floats) -> None:
        """Take the first guess from the rows of any run, drawn halfway to the initial levels."""
        self._evaluator, self._combinations = evaluator, PumpCombinations(evaluator)
        self._edges = _period_edges(evaluator)
        self._references = self._at_middles(rows)
        levels = self._references[:, evaluator.columns.levels]
        levels[:] = (levels + evaluator.origin[evaluator.columns.levels]) / 2
        for identical_pumps in evaluator.layout.identical_pumps:  # the first of them run first
            states = self._references[:, evaluator.columns.states][:, identical_pumps]
            for decision, column in zip(identical_pumps, -np.sort(-states, axis=1).T, strict=True):
                evaluator.put(self._references, decision, column)
        self._may_shut = np.ones_like(levels, dtype=bool)

    def sample(self) -> CombinationSample:
        """Sample every option around the references."""
        evaluator, references, levels = (
            self._evaluator,
            self._references,
            self._evaluator.columns.levels,
        )
        references[:, levels] = evaluator.storage.inside(references[:, levels], 0.01)
        found = [pair for period in range(len(references)) for pair in self._options_in(period)]
        return CombinationSample(
            edges=self._edges,
            groups=self._combinations.groups,
            options=[option for option, _ in found],
            references=evaluator.snapshots(references),
            rows=evaluator.snapshots(np.array([row for _, row in found])),
            slopes=ResponseLayout(evaluator).slopes(references),
        )

    def move_to(self, shares: Shares, rows: Floats) -> None:
        """Make a solution the next guess. Links with controls of their own do as in some rows."""
        storage, columns, references = (
            self._evaluator.storage,
            self._evaluator.columns,
            self._references,
        )
        before, after = shares.volumes[:-1], shares.volumes[1:]
        references[:, columns.levels] = storage.levels_at((before + after) / 2)
        self._may_shut = (
            storage.full - np.maximum(before, after) < _NEARLY_FULL * storage.capacities
        )
        references[:, columns.states] = self._at_middles(rows)[:, columns.states]
        for row, period in zip(references, shares.shares, strict=True):
            for group, mix in zip(shares.groups, period, strict=True):
                row[:] = self._with(row, group, max(mix, key=mix.__getitem__))

    def _at_middles(self, rows: Floats) -> Floats:
        middles = [(start + end) // 2 for start, end in pairwise(self._edges)]
        picked = rows[rows[:, TIME].searchsorted(middles, side="right") - 1]
        picked[:, TIME] = middles
        return picked

    def _with(self, row: Floats, group: Group, combination: Combination) -> Floats:
        row = row.copy()
        for decision, state in zip(group, combination, strict=True):
            self._evaluator.put(row, decision, state)
        return row

    def _options_in(self, period: int) -> Iterator[tuple[SampledOption, Floats]]:
        evaluator, reference = self._evaluator, self._references[period]
        span = self._edges[period], self._edges[period + 1]
        for number, group in enumerate(self._combinations.groups):
            barred = [
                n for n, link in enumerate(group) if not evaluator.switches[link].available(*span)
            ]
            current = tuple(reference[evaluator.columns.states][list(group)].tolist())
            for combination in self._combinations.combinations(group, current):
                if all(combination[n] == CLOSED for n in barred):
                    row = self._with(reference, group, combination)
                    yield SampledOption(period, number, combination), row
        for tank in np.flatnonzero(self._may_shut[period] & evaluator.storage.may_fill).tolist():
            row = reference.copy()
            row[evaluator.columns.levels.start + tank] = evaluator.storage.tops[tank] + 1.0
            yield SampledOption(period, None, ()), row


def _period_edges(evaluator: Evaluator) -> list[int]:
    """Cut the horizon at changes of price and availability, and into periods of about an hour."""
    # Prices and demands change within the problem's own periods too.
    snap = replace(evaluator.switches[0], edges=()).snap
    cuts = {0, evaluator.duration, *map(snap, evaluator.prices.starts), *evaluator.problem.periods}
    cuts.update(edge for rules in evaluator.switches for span in rules.unavailable for edge in span)
    for start, end in pairwise(sorted(cuts)):
        parts = max(1, round((end - start) / HOUR))
        cuts.update(snap(start + (end - start) * part / parts) for part in range(1, parts))
    return sorted(cuts)


def sampling_effort(evaluator: Evaluator) -> float:
    """Estimate the solves that sampling for the program takes."""
    samples = evaluator.storage.count + 3 * len(evaluator.switches)
    return 3 * _ROUNDS * samples * evaluator.duration / HOUR


class InitialSolutions:
    """Solves the program, sampled again around its own levels, and holds the last `shares`."""

    def __init__(self, evaluator: Evaluator, random: Random) -> None:
        self._evaluator, self._random = evaluator, random
        self.shares: Shares | None = None
        self._fresh = True
        sampler = _CombinationSampler(
            evaluator, evaluator.best.rows if evaluator.best else evaluator.origin[None]
        )
        for _ in range(_ROUNDS):
            if self.shares:
                sampler.move_to(
                    self.shares, evaluator.simulate(round_shares(evaluator, self.shares))
                )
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
        return repair(evaluator, round_shares(evaluator, shares, chance), chance)

    def _caps(self, shares: Shares, randomness: float) -> Floats:
        """Cap each charged meter at a load that whole pumps make, at or above the program's peak.

        The program charges for a period's mean load, and a bill for the highest.
        """
        meters = self._evaluator.prices.meters
        caps = np.full(len(meters), np.inf)
        for number, loads in enumerate(self._evaluator.loads(self._sample.rows).T):
            above = np.unique(loads[loads >= 0.999 * shares.peaks[number]])
            if meters[number].demand_charge and len(above):
                place = int(randomness * self._random.random() ** 2 * len(above))
                caps[number] = _CAP_FACTOR * above[place]
        return caps
