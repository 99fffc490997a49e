"""The combinations of links that the start's linear program chooses among."""

from collections.abc import Sequence
from itertools import product
from math import prod

from hydro_opt.evaluation.encoding import CLOSED, SwitchingRules
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.evaluation.layout import Group

Combination = tuple[float, ...]

# Stations that interact are sampled together while their combinations, times the network's nodes,
# stay under this, within the two bounds below.
_SAMPLING_EFFORT = 6000
_FEWEST, _MOST = 8, 128
_SETTINGS = 4


def states_of(rules: SwitchingRules) -> list[float]:
    """Return the open states that stand for a switch's whole range."""
    if rules.range is None:
        return list(rules.rates or [rules.on])
    low, high = rules.range
    steps = range(rules.fades, _SETTINGS)
    return [rules.setting(low + (high - low) * n / (_SETTINGS - 1)) for n in steps]


class Menu:
    """Decisions in groups. Within a group combinations are exact; between groups effects add up."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        nodes = len(evaluator.problem.network.nodes)
        self._most = max(_FEWEST, min(_MOST, _SAMPLING_EFFORT // nodes))
        self.groups = self._merge(list(evaluator.layout.stations))

    def combinations(self, group: Group, current: Combination) -> list[Combination]:
        """Return the combinations of a group worth sampling, given the one now most in use."""
        options = [self._options(identical_pumps) for identical_pumps in self._twins(group)]
        if self.count(group) <= self._most:
            return [sum(parts, ()) for parts in product(*options)]
        # Too many to list: from all off to all on, and one class of twins away from the current.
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
        """Count a group's combinations, with twins not told apart."""
        return prod(len(self._options(identical_pumps)) for identical_pumps in self._twins(group))

    def _twins(self, group: Group) -> list[Group]:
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
                return [sum(self._twins(group), ()) for group in groups]
            *_, a, b = min(pairs)
            groups[b] += groups.pop(a)

    def _metered(self) -> list[Group]:
        links = [rules.link for rules in self._evaluator.switches]
        meters = self._evaluator.prices.meters
        return [tuple(n for n, link in enumerate(links) if link in meter.pumps) for meter in meters]
