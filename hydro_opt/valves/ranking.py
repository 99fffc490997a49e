"""Comparing sets of sites: many roughly, the best of those closely, and a few at every step."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hydro_opt.hydraulics.state import Indices
from hydro_opt.valves.district import Site
from hydro_opt.valves.sampling import hardest_steps, sample_of
from hydro_opt.valves.setting_optimisation import States, Throttler, merits

Sites = tuple[Site, ...]

_ROUGH_STEPS, _CLOSE_STEPS = 2, 7
# All sets get a few rough iterations, and then the better quarter of them some more.
_FIRST_ITERATIONS, _ROUGH_ITERATIONS, _CLOSE_ITERATIONS = 2, 3, 14
_LEADERS = 8


class Trial(NamedTuple):
    """Sites, in the order of their ids, with their merit. Lower is better.

    `nearest` is, for each time step, the row of the state that stands for it.
    """

    merit: float
    sites: Sites
    states: States
    nearest: Indices


class Ranking:
    """Judges sets of sites on a sample of the time steps, and remembers what it found.

    The sample includes the `needed` steps.
    """

    def __init__(self, throttler: Throttler, unthrottled: States, needed: Collection[int]) -> None:
        self.throttler, district = throttler, throttler.district
        hardest = hardest_steps(district)
        self._rough = sample_of(district, _ROUGH_STEPS, {*hardest[:1], *needed})
        self._close = sample_of(district, _CLOSE_STEPS, {*hardest, *self._rough.steps.tolist()})
        states = unthrottled[self._close.steps]
        merit = float(merits(states, self._close.shares)[0])
        self.trials = {Sites(): Trial(merit, (), states, self._close.nearest)}

    def closely(self, near: Trial, site_sets: Iterable[Iterable[Site]]) -> list[Trial]:
        """Return the trials of some sets of one size, best first. They start from a `near` one."""
        wanted = _ordered(site_sets)
        if new := [sites for sites in wanted if sites not in self.trials]:
            start = self.throttler.with_sites(near.states, new)
            states, size = self.throttler.optimise(start, _CLOSE_ITERATIONS), len(self._close.steps)
            for number, merit in enumerate(merits(states, self._close.shares).tolist()):
                own = states[number * size : (number + 1) * size]
                self.trials[new[number]] = Trial(merit, new[number], own, self._close.nearest)
        return sorted((self.trials[sites] for sites in wanted), key=lambda trial: trial.merit)

    def with_one_more(self, base: Trial, sites: Sequence[Site]) -> Trial:
        """Return the trial with the best of some sites added."""
        sets, size = _ordered((*base.sites, site) for site in sites), len(self._rough.steps)
        rough = base.states[np.searchsorted(self._close.steps, self._rough.steps)]
        states = self.throttler.with_sites(rough, sets)
        for iterations, most in (
            (_FIRST_ITERATIONS, max(len(sets) // 4, 3 * _LEADERS)),
            (_ROUGH_ITERATIONS, _LEADERS),
        ):
            if len(sets) > _LEADERS:
                states = self.throttler.optimise(states, iterations)
                kept = np.argsort(merits(states, self._rough.shares), kind="stable")[:most]
                sets = [sets[number] for number in kept]
                states = states[(kept[:, None] * size + np.arange(size)).ravel()]
        return self.closely(base, sets)[0]

    def finalists(self, count: int) -> list[Trial]:
        """Return the leading sets of so many sites, judged at every time step, best first."""
        complete = (trial for trial in self.trials.values() if len(trial.sites) == count)
        leaders = sorted(complete, key=lambda trial: trial.merit)[:_LEADERS]
        return sorted(map(self._fully, leaders), key=lambda trial: trial.merit)

    def overlooked(self, trial: Trial) -> int | None:
        """Return the time step at which sites fail worst, if they hold at the sampled ones."""
        if trial.states.excess.any():
            return None
        excess = self._fully(trial).states.excess
        return int(excess.argmax()) if excess.any() else None

    def _fully(self, trial: Trial) -> Trial:
        steps = np.arange(len(trial.nearest))
        start = replace(trial.states[trial.nearest], steps=steps)
        states = self.throttler.optimise(start, _CLOSE_ITERATIONS)
        merit = float(merits(states, self.throttler.district.shares)[0])
        return Trial(merit, trial.sites, states, steps)


def _ordered(site_sets: Iterable[Iterable[Site]]) -> list[Sites]:
    return list(dict.fromkeys(tuple(sorted(sites)) for sites in site_sets))
