"""The graph for correcting a schedule: its own run, and the moves within a trust radius.

A full tank shuts its inlets for the rest of a hydraulic step. The cost then jumps with the switch
times, and the slopes that the shared refinement follows hold over minutes only. Here each sample is
a run over a period, with a switch moved by the whole trust radius. It has in it all that EPANET
does there: tanks that fill, controls and rules that act, and its own time steps.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from scipy.ndimage import maximum_filter1d

from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation.encoding import EncodedSchedule, tidy
from hydro_opt.evaluation.evaluator import Evaluation
from hydro_opt.formulations.zone_flow.graph import FlowArc, FlowGraph, Mode, Period
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.scheduling.flow.periods import switch_times
from hydro_opt.scheduling.flow.sampling import GraphSampler, Samples, rows_between, slopes_of

# Shares of a tank's range: over which slopes are taken, and that is kept clear under its top.
_SLOPE_INTERVAL, _CLEAR = 0.01, 0.002
# A cubic metre that one tank passes on to another changes two totals by one each.
_STEEPEST = 2.5
# Each move risks the model's error, so it must gain this share of the cost that it moves.
_LEAST_GAIN = 0.003
# A sample may take this many hydraulic steps, and one more for each minute.
_SPARE_STEPS = 20


def nearby_graph(sampler: GraphSampler, evaluation: Evaluation, radius: int) -> FlowGraph:
    """Sample the moves of a schedule's switches by up to `radius` steps of the grid.

    A setting between the sampled ones is first moved to the nearest of them.
    """
    plan = tuple(
        tidy((time, link.settings[link.nearest(setting)]) for time, setting in link_schedule)
        for link, link_schedule in zip(sampler.links, evaluation.plan, strict=True)
    )
    rows = evaluation.rows if plan == evaluation.plan else sampler.evaluator.simulate(plan)
    return _TrustRegion(sampler, plan, rows, radius).graph()


class _TrustRegion:
    """A run, and the changes to it that move no switch by more than `radius` steps of the grid.

    `states` is by link and step, and `near` has for each link the steps, by state, at which that
    state is within the radius.
    """

    def __init__(
        self, sampler: GraphSampler, plan: EncodedSchedule, rows: Floats, radius: int
    ) -> None:
        self.sampler, self.radius, self.terms = sampler, radius, sampler.terms
        self.rows = np.nan_to_num(rows)
        self.times = switch_times(sampler.evaluator.problem)
        self.states = np.zeros((len(sampler.links), len(self.times) - 1), dtype=np.int64)
        for row, link, own in zip(self.states, sampler.links, plan, strict=True):
            for time, setting in own:
                row[self.times.searchsorted(time) :] = link.nearest(setting)
        # At the ends of a horizon that does not repeat, every state is near.
        beyond, width = "wrap" if self.terms.repeats else "constant", 2 * radius + 1
        self.near: list[Flags] = []
        for row, link in zip(self.states, sampler.links, strict=True):
            held = row == np.arange(len(link.settings))[:, None]
            self.near.append(maximum_filter1d(held, width, mode=beyond, cval=1))

    def graph(self) -> FlowGraph:
        """Sample the graph's periods, cut again wherever a link switches."""
        switches = 1 + np.flatnonzero(np.diff(self.states).any(axis=0))
        cuts = np.union1d(self.times.searchsorted(self.sampler.edges), switches).tolist()
        parts = [_RunSampler(self, first, last) for first, last in pairwise(cuts)]
        periods = [part.period() for part in parts]
        for number, following in enumerate(parts[1:]):
            floors = np.maximum(periods[number].floors, following.least_volumes())
            periods[number] = replace(periods[number], floors=floors)
        return FlowGraph(self.terms, periods)


class _RunSampler:
    """A period in which the schedule holds every link in one state, and its `rows` in the run."""

    def __init__(self, region: _TrustRegion, first: int, last: int) -> None:
        self.region, self.sampler, self.first, self.last = region, region.sampler, first, last
        self.evaluator, self.storage = self.sampler.evaluator, self.sampler.evaluator.storage
        self.times = region.times[first : last + 1].tolist()
        self.start, self.end, columns = self.times[0], self.times[-1], self.evaluator.columns
        self.states = region.states[:, first].tolist()
        self.rows = rows_between(region.rows, columns, self.start, self.end)
        self.levels = self.rows[:, columns.levels]
        self.volumes = self.rows[:, columns.volumes] + self.rows[:, columns.deficits]
        self.base = self._as_planned([self.levels[0]])

    def period(self) -> Period:
        """Return the period as the run has it, with arcs for the moves within the radius."""
        terms, run = self.region.terms, self.sampler.of_runs([self.rows])
        missed = bool(((run.readings > 0) & (terms.peak_prices == 0)).any())
        slopes, reading_slopes = slopes_of(
            self.evaluator, self.levels[0], self.base, self._as_planned, _SLOPE_INTERVAL, _STEEPEST
        )
        return Period(
            self.start,
            self.end,
            self.last - self.first > 1,
            [list(self._arcs(links, missed)) for links in terms.stations],
            self.volumes[0],
            run.totals[0],
            slopes,
            run.readings[0],
            reading_slopes,
            -np.eye(*slopes.shape),
            *self._volume_bounds(),
            *(frozenset() if missed else self._far_from(way) for way in (1, -1)),
        )

    def least_volumes(self) -> Floats:
        """Return the least that each tank may begin with, for one that fills to fill still."""
        storage, gains = self.storage, np.diff(self.volumes, axis=0)
        fastest = (gains / self.rows[:-1, STEP, None].clip(min=1.0)).max(axis=0)
        refused = fastest * (self.end - self.start) - gains.clip(min=0.0).sum(axis=0)
        spare = np.maximum(refused, _SLOPE_INTERVAL * storage.capacities)
        fills = self.sampler.full(self.rows) & (fastest > 0) & storage.may_fill
        return np.where(fills, self.volumes[0] - spare, storage.empty)

    def _far_from(self, way: int) -> frozenset[int]:
        """Return the links that have no start (1), or no stop (-1), within the radius."""
        region = self.region
        steps = np.arange(self.first - region.radius - 1, self.last + region.radius + 1)
        if not region.terms.repeats and (steps[0] < 0 or steps[-1] >= region.states.shape[1]):
            return frozenset()
        switches = np.diff(np.sign(region.states.take(steps, axis=1, mode="wrap")))
        return frozenset(np.flatnonzero(~(switches == way).any(axis=1)).tolist())

    def _volume_bounds(self) -> tuple[Floats, Floats]:
        """Return the floors and ceilings, with slack for what the levels do within the period."""
        storage, volumes = self.storage, self.volumes
        floors, ceilings = self.sampler.volume_bounds(self.end)
        ends = volumes[[0, -1]]
        sag = ends.min(axis=0) - volumes.min(axis=0)
        floors = np.maximum(floors, self.sampler.volume_bounds(self.start)[0] + sag)
        # A tank that may stand empty, and does, need not be lifted off its floor.
        lacking = self.region.rows[-1, self.evaluator.columns.deficits] > 0
        allowed = self.sampler.lowest_volumes(self.end) <= storage.empty
        resting = (self.levels[-1] <= storage.bottoms + 1e-6) & allowed & ~lacking
        # Filling shuts an inlet, which no sample of a tank that does not fill can foresee.
        clear = ceilings - (volumes.max(axis=0) - ends.max(axis=0) + _CLEAR * storage.capacities)
        ending = np.minimum(volumes[-1], ceilings)
        ceilings = np.where(storage.may_fill, np.maximum(ending, clear), clear)
        return np.where(resting, storage.empty, floors), np.maximum(ceilings, floors)

    def _arcs(self, links: tuple[int, ...], anywhere: bool) -> Iterator[FlowArc]:
        usual, base = tuple(self.states[link] for link in links), self.base
        yield FlowArc(usual, self.end - self.start, 0 * base.totals[0], 0 * base.readings[0])
        for mode, steps, at_start in self._moves(links, usual, anywhere):
            other = dict(zip(links, mode, strict=True))
            states = [other.get(link, state) for link, state in enumerate(self.states)]
            switch = self.times[steps if at_start else -1 - steps]
            order = (states, self.states) if at_start else (self.states, states)
            rows = self._run(self.levels[0], list(zip((switch, self.end), order, strict=True)))
            sample = self.sampler.of_runs([rows])
            if sample.readings[0, 0] < 0:
                seconds = switch - self.start if at_start else self.end - switch
                rates = (sample.totals - base.totals)[0] / seconds
                rates[-1] += _LEAST_GAIN * abs(rates[-1])
                yield FlowArc(mode, seconds, rates, (sample.readings - base.readings)[0])

    def _moves(
        self, links: tuple[int, ...], usual: Mode, anywhere: bool
    ) -> Iterator[tuple[Mode, int, bool]]:
        """Yield each other mode within the radius, its most steps, and whether they come first.

        One link may change its setting at any time, and `anywhere` it may start or stop too.
        """
        region, span = self.region, slice(self.first, self.last)
        for mode in product(*(self.sampler.links[n].allowed(self.start, self.end) for n in links)):
            changes = [(old, new) for old, new in zip(usual, mode, strict=True) if old != new]
            near = [region.near[link][state, span] for link, state in zip(links, mode, strict=True)]
            within = np.min(near, axis=0)
            if changes and within.any():
                yield mode, int(within.sum()), bool(within[0])
            elif len(changes) == 1 and (anywhere or all(changes[0])):
                yield mode, min(region.radius, len(within)), True

    def _as_planned(self, levels: Sequence[Floats]) -> Samples:
        return self.sampler.of_runs([self._run(each, [(self.end, self.states)]) for each in levels])

    def _run(self, levels: Floats, legs: Sequence[tuple[int, Sequence[int]]]) -> Floats:
        """Run through the period from some levels, holding each leg's states until its time."""
        evaluator, columns = self.evaluator, self.evaluator.columns
        rows = self.rows[:1].copy()
        rows[0, columns.levels] = levels
        for until, states in legs:
            if rows[-1, TIME] < until:
                start = self.sampler.start_row(rows[-1], rows[-1, columns.levels], states)
                most_rows = _SPARE_STEPS + (until - self.start) // 60
                leg = evaluator.simulator.advance(start[None], until, most_rows)[0]
                rows = np.concatenate((rows[:-1], leg))
        evaluator.pause()
        return np.nan_to_num(rows, copy=False)
