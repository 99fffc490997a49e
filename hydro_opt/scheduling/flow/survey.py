"""The graph for planning the whole horizon: every mode of every station, solved once a period."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from scipy.linalg import expm

from hydro_opt.epanet.rig_steps import State
from hydro_opt.formulations.zone_flow.graph import Arc, Period
from hydro_opt.network.arrays import Floats
from hydro_opt.scheduling.flow.laboratory import Laboratory, Sample, Trial
from hydro_opt.scheduling.flow.slopes import slopes_of
from hydro_opt.scheduling.flow.timetable import changes

# Slopes are taken over this share of a tank's range: between tanks, flow follows a square root.
_NUDGE = 0.2


def survey(laboratory: Laboratory, trial: Trial, corrected: bool) -> Iterator[Period]:
    """Sample each period around a trial.

    If `corrected`, the tanks are at the trial's levels, and the graph gives the trial's volumes for
    its plan. Otherwise they are at their initial levels, and the trial only says what else is open.
    """
    for first, last in pairwise(laboratory.timetable.cuts):
        site = _Site(laboratory, trial, first, last, corrected)
        yield site.corrected(site.period()) if corrected else site.period()


class _Site:
    """One period, and the state in which its samples are taken."""

    def __init__(
        self, laboratory: Laboratory, trial: Trial, first: int, last: int, corrected: bool
    ) -> None:
        self.laboratory, self.storage = laboratory, laboratory.storage
        self.edges = laboratory.timetable.edges[first : last + 1]
        self.start, self.end = self.edges[[0, -1]].tolist()
        self.plan = trial.plan[:, first:last]
        self.choices = laboratory.timetable.states_in(first, last)
        lowest, highest = (list(map(end, self.choices)) for end in (min, max))
        self.states = self.plan[:, (last - first) // 2].clip(lowest, highest)
        self.run = trial.steps.between(self.start, self.end)
        self.levels = self.run.levels[0] if corrected else self.storage.initial_levels
        self.full = self.storage.full(self.run) * corrected
        middle = trial.steps.between((self.start + self.end) // 2, self.end).origin
        self.state = replace(middle, levels=self.storage.inside(self.levels))

    def sample(self, state: State, states: list[int]) -> Sample:
        commands = self.laboratory.timetable.commands(states)
        steps = self.laboratory.rig.snapshot(state, commands, self.end - self.start)
        return self.laboratory.sample(steps)

    def period(self) -> Period:
        states, tanks = self.states.tolist(), len(self.levels)
        totals, readings = base = self.sample(self.state, states)
        slopes, reading_slopes = slopes_of(
            self.laboratory, self.state, base, lambda state: self.sample(state, states), _NUDGE
        )
        settling = _settling(slopes)
        volumes = self.storage.volumes(self.levels)
        offset = volumes - self.storage.volumes(self.state.levels)
        overflows = -np.eye(len(totals), tanks)
        for tank in np.flatnonzero(self.full).tolist():
            overflows[:, tank] = self._turned_away(tank, totals, overflows[:, tank])
        return Period(
            self.start,
            self.end,
            len(self.edges) > 2,
            [list(self._arcs(links, base, settling)) for links in self.laboratory.terms.stations],
            volumes,
            settling @ (totals + slopes @ offset),
            settling @ slopes,
            readings + reading_slopes @ offset,
            reading_slopes,
            overflows,
            *self.storage.bounds(self.end),
        )

    def corrected(self, period: Period) -> Period:
        """Add what the trial's tanks gained beyond what the graph says of its plan."""
        totals, tanks = period.totals.copy(), len(self.levels)
        for first, last in pairwise([0, *changes(self.plan), self.plan.shape[1]]):
            for links, arcs in zip(self.laboratory.terms.stations, period.arcs, strict=True):
                mode = tuple(self.plan[list(links), first])
                rates = next((arc.rates for arc in arcs if arc.mode == mode), 0.0)
                totals += rates * (self.edges[last] - self.edges[first])
        drift = self.laboratory.sample(self.run, still=False)[0] - totals
        drift -= period.overflows @ (self.full * (-drift[:tanks]).clip(min=0.0))
        return replace(period, totals=period.totals + drift)

    def _arcs(self, links: tuple[int, ...], base: Sample, settling: Floats) -> Iterator[Arc]:
        seconds, usual = self.end - self.start, tuple(self.states[list(links)].tolist())
        yield Arc(usual, seconds, 0 * base[0], 0 * base[1])
        for mode in product(*(self.choices[link] for link in links)):
            if mode != usual:
                states = self.states.copy()
                states[list(links)] = mode
                totals, readings = self.sample(self.state, states.tolist())
                yield Arc(
                    mode, seconds, settling @ (totals - base[0]) / seconds, readings - base[1]
                )

    def _turned_away(self, tank: int, totals: Floats, lost: Floats) -> Floats:
        """Return where a cubic metre goes that a full tank does not take, or else `lost`."""
        levels = self.state.levels.copy()
        levels[tank] = self.storage.max_levels[tank]
        change = self.sample(replace(self.state, levels=levels), self.states.tolist())[0] - totals
        shut = totals[tank] > 0 and change[tank] < -0.9 * totals[tank]
        return change / -change[tank] if shut else lost


def _settling(slopes: Floats) -> Floats:
    """Return the matrix that turns rates at a period's start into their means over it.

    Tanks that share water by gravity level out as it goes on. For slopes A that is (e^A - 1) / A.
    """
    size, tanks = slopes.shape
    block = np.eye(2 * size, k=size)
    block[:size, :tanks] = slopes
    block[range(tanks), range(tanks)] = slopes.diagonal().clip(max=0.0)
    settling: Floats = expm(block)[:size, size:]
    return settling
