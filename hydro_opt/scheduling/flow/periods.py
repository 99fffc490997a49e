"""The periods of the time-expanded graph, and the states that each link may take in them.

A *state* is 0 for closed, or else the number of one of the link's sampled settings, from 1.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from hydro_opt.evaluation.encoding import CLOSED, SwitchingRules
from hydro_opt.formulations.system import held_until, into_day
from hydro_opt.network.arrays import Integers
from hydro_opt.network.operation import DAY
from hydro_opt.problem.components import Decision
from hydro_opt.problem.problem import Problem

_MINUTE = 60
_SETTINGS_IN_A_RANGE = 3


def on_time_grid(problem: Problem, period: int, whole_periods: bool) -> Problem:
    """Return a problem in which links switch no more finely than each minute.

    With `whole_periods` they switch only between periods, of at most `period` seconds.
    """
    grid = problem.switch_every * -(-_MINUTE // problem.switch_every)
    problem = replace(problem, switch_every=grid)
    if whole_periods and not problem.periods:
        return replace(problem, periods=tuple(_cuts(problem, period)[:-1]))
    return problem


def switch_times(problem: Problem) -> Integers:
    """Return the times at which links may switch, and then the duration."""
    times = problem.periods or range(0, problem.duration, problem.switch_every)
    return np.array([*times, problem.duration])


def graph_edges(problem: Problem, period: int) -> list[int]:
    """Return the times that part the graph's periods, from 0 to the duration.

    The last step of the grid in each day is a period of its own, so that a start is counted on the
    right day.
    """
    times, duration = switch_times(problem), problem.duration
    if problem.periods:
        return [*problem.periods, duration]
    midnights = range(DAY - into_day(problem), duration, DAY)
    days = times.searchsorted([*range(DAY, duration, DAY), *midnights, duration])
    return sorted({*_cuts(problem, period), *times[days].tolist(), *times[days - 1].tolist()})


def _cuts(problem: Problem, period: int) -> list[int]:
    """Cut where prices or availability change, and at each multiple of `period` in the day."""
    grid, duration = problem.switch_every, problem.duration

    def ceiling(time: int) -> int:
        return min(duration, -(-time // grid) * grid)

    def nearest(time: int) -> int:
        return min(ceiling(time), time // grid * grid, key=lambda edge: abs(edge - time))

    times = {start for prices in problem.billing.prices.values() for start in prices.starts}
    cuts = {
        duration,
        *map(nearest, (t for t in (*times, *range(0, duration, DAY)) if t < duration)),
    }
    for decision in problem.decisions:
        for start, end in decision.unavailable:
            cuts.update((min(duration, start // grid * grid), ceiling(end)))
        cuts.add(ceiling(held_until(decision)))
    for start, end in pairwise(sorted(cuts)):
        following = start + period - (start + into_day(problem)) % period
        cuts.update(map(nearest, range(following, end, period)))
    return sorted(cuts)


class LinkStates:
    """The states of one link. `settings` has each one as it stands in an encoded schedule.

    The usual setting, or else the highest, is the last.
    """

    def __init__(self, decision: Decision, rules: SwitchingRules, problem: Problem) -> None:
        self._rules, self._held_until = rules, held_until(decision)
        self.settings = (CLOSED, *_sampled_settings(rules, problem))

    def allowed(self, start: int, end: int) -> range:
        """Return the states that the link may be in all through a period."""
        past = self._rules.past
        held = past is not None and start < self._held_until
        was_on = past is not None and past.on
        if not self._rules.available(start, end) or (held and not was_on):
            return range(1)
        return range(held, len(self.settings))

    def nearest(self, setting: float) -> int:
        """Return the state that is nearest to an entry of an encoded schedule."""
        if setting == CLOSED:
            return 0
        return 1 + int(np.argmin([abs(own - setting) for own in self.settings[1:]]))


def _sampled_settings(rules: SwitchingRules, problem: Problem) -> tuple[float, ...]:
    if rules.range is None:
        return rules.rates or (rules.on,)
    (low, high), size = rules.range, problem.network.setting_unit(rules.link).size
    for delivery in problem.deliveries:
        if delivery.valve == rules.link:
            least = max(delivery.min_flow or 0.0, -(delivery.max_flow or 0.0)) / size
            low = min(max(low, least), high)
    values = np.linspace(low, high, _SETTINGS_IN_A_RANGE + (low == 0)).tolist()
    return tuple(sorted({rules.setting(value) for value in values if value}))
