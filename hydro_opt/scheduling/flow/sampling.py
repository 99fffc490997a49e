"""The time-expanded graph, sampled from EPANET: every mode of every station, once a period.

The paper is given its capacities, costs and demands. Here they are read from the evaluator's
snapshots, and so are the limits that hold at every instant, which the paper does not have.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from scipy.linalg import expm

from hydro_opt.epanet.outputs import Columns
from hydro_opt.epanet.stepping import CUT_SHORT, FAULT, NEEDED_EXTRA_TRIALS, STEP, TIME
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.encoding import state_at
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.formulations.zone_flow.graph import FlowArc, FlowGraph, GraphTerms, Period
from hydro_opt.network.arrays import Flags, Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.flow.periods import LinkStates
from hydro_opt.scheduling.flow.stations import stations_of
from hydro_opt.scheduling.refinement.responses import ResponseLayout

# In the model, missing a cubic metre costs this many times the dearest way of moving one.
_PENALTY = 30.0
# The factor by which penalties rise, until a cubic metre costs so many times its price.
_PENALTY_RISE, _HIGHEST_PENALTY = 10.0, 1e4
# Readings are kept within this many units: a cut-off junction's says nothing more.
_LARGEST_READING = 50.0
# A unit of a meter's reading is this share of its load with all pumps on.
_UNIT_OF_LOAD = 0.05
# A reading that moves by more than this for a metre of level has jumped, and has no slope.
_STEEPEST_READING = 3.0
# Shares of a tank's range. Samples keep the first from its ends. Slopes are taken over the second,
# because flow between tanks follows a square root.
_INSET, _SLOPE_INTERVAL = 0.02, 0.2
# Metres: the slack that the model leaves to a tank's limits, and within which a tank is full.
_LEVEL_SLACK, _FULL_WITHIN = 0.002, 1e-4


@dataclass(frozen=True)
class Samples:
    """Some snapshots or runs, one a row: the tanks' first volumes, the totals and the readings.

    The first reading is above 0 where a solve does not converge.
    """

    volumes: Floats
    totals: Floats
    readings: Floats


class GraphSampler:
    """Samples the graphs of one problem. `terms` are what is the same in all of them."""

    def __init__(self, evaluator: Evaluator, edges: Sequence[int]) -> None:
        self.evaluator, self.edges, problem = evaluator, edges, evaluator.problem
        self.links = [
            LinkStates(decision, rules, problem)
            for decision, rules in zip(problem.decisions, evaluator.switches, strict=True)
        ]
        self._responses, meters = ResponseLayout(evaluator), evaluator.prices.meters
        self._load_units = _UNIT_OF_LOAD * np.maximum(1.0, evaluator.loads(evaluator.origin))
        self._capped = np.isfinite(evaluator.prices.caps)
        self._charged = np.array([meter.demand_charge > 0 for meter in meters], dtype=bool)
        counts = [len(link.settings) for link in self.links]
        self._stations = stations_of(problem, evaluator.layout.zones, counts, self._all_open_but)
        self._penalty_factor = _PENALTY

    @property
    def terms(self) -> GraphTerms:
        """What holds in all periods, under the limits and penalties as they now are."""
        evaluator, problem = self.evaluator, self.evaluator.problem
        start_costs = [rules.start_cost for rules in evaluator.switches]
        charges = np.array([meter.demand_charge for meter in evaluator.prices.meters])
        peak_prices = (charges * self._load_units)[self._charged]
        margins = self._responses.margins
        limits = 1 + margins.stop - margins.start + self._capped.sum()
        # An hour's water may be all that one more start, or a higher peak, is needed for.
        volume = max(1.0, HOUR * evaluator.typical_flow)
        price = evaluator.water_value + (max(start_costs) + peak_prices.sum()) / volume
        daily_limits = [s.daily_limit for s in problem.sources if s.daily_limit is not None]
        return GraphTerms(
            decisions=problem.decisions,
            stations=self._stations,
            grid=problem.switch_every,
            start_costs=start_costs,
            bottoms=evaluator.storage.empty,
            may_fill=evaluator.storage.may_fill.tolist(),
            daily_limits=np.array(daily_limits, dtype=np.float64),
            peak_prices=np.append(np.zeros(limits), peak_prices),
            water_penalty=self._penalty_factor * price,
            reading_penalty=self._penalty_factor * price * volume,
        )

    def raise_penalties(self) -> None:
        """Raise the penalties, in case missing a limit was simply cheaper than keeping it."""
        if self._penalty_factor < _HIGHEST_PENALTY:
            self._penalty_factor *= _PENALTY_RISE

    def graph(self, around: Evaluation, corrected: bool) -> FlowGraph:
        """Sample each period around a run.

        If `corrected`, the tanks are at the run's levels, and the graph gives the run's volumes for
        its schedule. Otherwise they are at their initial levels, and the run only says what else is
        open.
        """
        terms, periods = self.terms, []
        for start, end in pairwise(self.edges):
            site = _PeriodSampler(self, around, start, end, corrected)
            period = site.period(terms)
            periods.append(site.corrected(period, terms) if corrected else period)
        return FlowGraph(terms, periods)

    def snapshots(self, starts: Sequence[Floats], seconds: int) -> Samples:
        """Solve the network for some rows, and take each solution to hold for some seconds."""
        columns = self.evaluator.columns
        rows = self.evaluator.snapshots(np.array(starts).reshape(-1, columns.width))
        return Samples(rows[:, columns.volumes], seconds * self._rates(rows), self._readings(rows))

    def of_runs(self, runs: Sequence[Floats]) -> Samples:
        """Return the totals and highest readings of some runs. A run's last row is only its end."""
        columns, tanks = self.evaluator.columns, self.evaluator.storage.count
        volumes = [rows[0, columns.volumes] + rows[0, columns.deficits] for rows in runs]
        totals = np.array([rows[:, STEP] @ self._rates(rows) for rows in runs])
        readings = np.array(
            [self._readings(rows[: max(1, len(rows) - 1)]).max(axis=0) for rows in runs]
        )
        for number, rows in enumerate(runs):
            # Water that a full tank spills is gone, so the volumes tell what it has gained.
            totals[number, :tanks] = (rows[-1] - rows[0])[columns.volumes]
            if rows[-1, FAULT] == CUT_SHORT:
                readings[number, 0] = _LARGEST_READING
        return Samples(np.array(volumes), totals, readings)

    def full(self, rows: Floats) -> Flags:
        """Return which tanks shut their inlets in some rows."""
        highest = rows[:, self.evaluator.columns.levels].max(axis=0)
        return np.asarray(highest > self.evaluator.overflow_levels - _FULL_WITHIN)

    def lowest_volumes(self, time: int) -> Floats:
        """Return the least that the tanks may hold at a time."""
        limits = self.evaluator.storage.limits
        final = limits[:, scoring.FINAL] if time == self.evaluator.duration else -np.inf
        return np.maximum(limits[:, scoring.LOWEST], final)

    def volume_bounds(self, time: int) -> tuple[Floats, Floats]:
        """Return the least and the most volumes to plan for at a time."""
        storage = self.evaluator.storage
        slack = _LEVEL_SLACK * storage.areas
        ceilings = (storage.limits[:, scoring.HIGHEST] - slack).clip(storage.empty, storage.full)
        return np.minimum(self.lowest_volumes(time) + slack, ceilings), ceilings

    def start_row(self, row: Floats, levels: Floats, states: Sequence[int]) -> Floats:
        """Return a copy of a row with other levels, and other states of the scheduled links."""
        row, columns = row.copy(), self.evaluator.columns
        row[columns.levels] = levels
        for decision, (link, state) in enumerate(zip(self.links, states, strict=True)):
            self.evaluator.put(row, decision, link.settings[state])
        return row

    def _rates(self, rows: Floats) -> Floats:
        layout, responses = self._responses, self._responses.of(rows)
        parts = (responses[:, part] for part in (layout.inflows, layout.draws, layout.cost))
        return np.column_stack(tuple(parts))

    def _readings(self, rows: Floats) -> Floats:
        evaluator, prices = self.evaluator, self.evaluator.prices
        loads = evaluator.loads(rows)
        failed = (rows[:, FAULT] > NEEDED_EXTRA_TRIALS) * _LARGEST_READING - 1.0
        overloads = ((loads - prices.caps) / self._load_units)[:, self._capped]
        excess = -rows[:, evaluator.columns.margins]
        # A source is at one of its listed rates or it is not, so its slack there tells nothing.
        listed = [evaluator.columns.pressure_zones + zone for zone in evaluator.flows.rate_zones]
        excess[:, listed] = np.where(excess[:, listed] > 0, excess[:, listed], -1.0)
        limits = np.column_stack((failed, excess, overloads))
        peaks = (loads - [meter.peak_so_far for meter in prices.meters]) / self._load_units
        readings = np.column_stack((limits.clip(max=_LARGEST_READING), peaks[:, self._charged]))
        return readings.clip(min=-_LARGEST_READING)

    def _all_open_but(self, closed: tuple[int, ...]) -> tuple[Floats, Floats]:
        """Solve the first instant with all links open but some, and hold it for an hour."""
        evaluator = self.evaluator
        states = [(len(link.settings) - 1) * (n not in closed) for n, link in enumerate(self.links)]
        levels = evaluator.storage.inside(evaluator.origin[evaluator.columns.levels], _INSET)
        samples = self.snapshots([self.start_row(evaluator.origin, levels, states)], HOUR)
        return samples.totals[0], samples.readings[0]


class _PeriodSampler:
    """One period, and the `base` sample in it from which all others differ."""

    def __init__(
        self, sampler: GraphSampler, around: Evaluation, start: int, end: int, corrected: bool
    ) -> None:
        self.sampler, self.around, self.start, self.end = sampler, around, start, end
        self.evaluator, self.storage = sampler.evaluator, sampler.evaluator.storage
        rows, columns, middle = around.rows, self.evaluator.columns, (start + end) // 2
        self.choices = [link.allowed(start, end) for link in sampler.links]
        self.states = [
            min(max(state, allowed[0]), allowed[-1])
            for state, allowed in zip(self._states_at(middle), self.choices, strict=True)
        ]
        self.row = rows[rows[:, TIME].searchsorted(middle, side="right") - 1].copy()
        self.row[TIME], self.row[columns.deficits] = middle, 0.0
        self.within = rows_between(np.nan_to_num(rows), columns, start, end)
        first = self.within[0] if corrected else self.evaluator.origin
        self.volumes = first[columns.volumes] + first[columns.deficits]
        self.full = corrected & sampler.full(self.within)
        self.levels = self.storage.inside(first[columns.levels], _INSET)
        self.base = self._as_planned([self.levels])

    def period(self, terms: GraphTerms) -> Period:
        """Return the period as the snapshots give it."""
        totals, readings = self.base.totals[0], self.base.readings[0]
        slopes, reading_slopes = slopes_of(
            self.evaluator, self.levels, self.base, self._as_planned, _SLOPE_INTERVAL
        )
        averaging, offset = _averaging(slopes), self.volumes - self.base.volumes[0]
        overflows = -np.eye(len(totals), self.storage.count)
        for tank in np.flatnonzero(self.full).tolist():
            overflows[:, tank] = self._overflow(tank, overflows[:, tank])
        return Period(
            self.start,
            self.end,
            self.evaluator.switches[0].ceiling(self.start + 1) < self.end,
            [list(self._arcs(links, averaging)) for links in terms.stations],
            self.volumes,
            averaging @ (totals + slopes @ offset),
            averaging @ slopes,
            readings + reading_slopes @ offset,
            reading_slopes,
            overflows,
            *self.sampler.volume_bounds(self.end),
        )

    def corrected(self, period: Period, terms: GraphTerms) -> Period:
        """Add what the run's tanks gained beyond what the graph says of its schedule."""
        totals, tanks = period.totals.copy(), self.storage.count
        times = {time for link in self.around.plan for time, _ in link if self.start < time}
        edges = sorted({self.start, self.end, *(time for time in times if time < self.end)})
        for since, until in pairwise(edges):
            states = self._states_at(since)
            for links, arcs in zip(terms.stations, period.arcs, strict=True):
                mode = tuple(states[link] for link in links)
                totals += next((a.rates for a in arcs if a.mode == mode), 0.0) * (until - since)
        drift = self.sampler.of_runs([self.within]).totals[0] - totals
        drift -= period.overflows @ (self.full * (-drift[:tanks]).clip(min=0.0))
        return replace(period, totals=period.totals + drift)

    def _states_at(self, time: int) -> list[int]:
        links = zip(self.sampler.links, self.around.plan, strict=True)
        return [link.nearest(state_at(link_schedule, time)) for link, link_schedule in links]

    def _as_planned(self, levels: Sequence[Floats]) -> Samples:
        return self._sample([(each, self.states) for each in levels])

    def _sample(self, cases: Sequence[tuple[Floats, Sequence[int]]]) -> Samples:
        starts = [self.sampler.start_row(self.row, levels, states) for levels, states in cases]
        return self.sampler.snapshots(starts, self.end - self.start)

    def _arcs(self, links: tuple[int, ...], averaging: Floats) -> Iterator[FlowArc]:
        usual = tuple(self.states[link] for link in links)
        modes = [mode for mode in product(*(self.choices[link] for link in links)) if mode != usual]
        states = np.tile(self.states, (len(modes), 1))
        states[:, links] = np.reshape(modes, (-1, len(links)))
        samples, base = self._sample([(self.levels, each) for each in states.tolist()]), self.base
        seconds = self.end - self.start
        yield FlowArc(usual, seconds, 0 * base.totals[0], 0 * base.readings[0])
        for mode, totals, readings in zip(modes, samples.totals, samples.readings, strict=True):
            rates = averaging @ (totals - base.totals[0]) / seconds
            yield FlowArc(mode, seconds, rates, readings - base.readings[0])

    def _overflow(self, tank: int, spilled: Floats) -> Floats:
        """Return where a cubic metre goes that a full tank does not take, or else `spilled`."""
        levels, totals = self.levels.copy(), self.base.totals[0]
        levels[tank] = self.storage.tops[tank]
        change: Floats = self._as_planned([levels]).totals[0] - totals
        shut = totals[tank] > 0 and change[tank] < -0.9 * totals[tank]
        return change / -float(change[tank]) if shut else spilled


def rows_between(rows: Floats, columns: Columns, start: int, end: int) -> Floats:
    """Return a run's rows from `start`, and a last one for `end`. Both cut a step short."""
    times = rows[:, TIME]
    edges = np.array([start, *times[(start < times) & (times < end)], end])
    places = np.interp(edges, times, np.arange(len(times)))
    before = places.astype(int)
    part: Floats = rows[before]
    following = rows[np.minimum(before + 1, len(rows) - 1)]
    for block in (columns.levels, columns.volumes, columns.deficits):
        part[:, block] += (places - before)[:, None] * (following - part)[:, block]
    part[:, TIME], part[:, STEP] = edges, np.diff(edges, append=end)
    return part


def slopes_of(
    evaluator: Evaluator,
    levels: Floats,
    base: Samples,
    sample: Callable[[Sequence[Floats]], Samples],
    interval: float,
    steepest: float = np.inf,
) -> tuple[Floats, Floats]:
    """Move each tank towards its middle, and return the totals' and readings' change per m3.

    The move is the share `interval` of its range. If more than `steepest` cubic metres move for
    each, or the cost of as many, some link has switched. A tenth of the move is then tried, as it
    is if a solve does not converge, and after that the tank is given no slope.
    """
    storage = evaluator.storage
    slopes = np.zeros((base.totals.shape[1], storage.count))
    reading_slopes = np.zeros((base.readings.shape[1], storage.count))
    ways = np.where(levels > (storage.bottoms + storage.tops) / 2, -1.0, 1.0)
    for tank, move in enumerate(np.diag(ways * (storage.tops - storage.bottoms))):
        for share in (interval, interval / 10):
            moved = sample([levels + share * move])
            added = (moved.volumes - base.volumes)[0, tank]
            totals, readings = (moved.totals - base.totals)[0], (moved.readings - base.readings)[0]
            cost = abs(totals[-1]) / evaluator.water_value
            water = max(np.abs(totals[: storage.count]).sum(), cost)
            if added and not readings[0] and water <= steepest * abs(added):
                smooth = np.abs(readings) <= _STEEPEST_READING * share * abs(move[tank])
                slopes[:, tank], reading_slopes[:, tank] = totals / added, smooth * readings / added
                break
    return slopes, reading_slopes


def _averaging(slopes: Floats) -> Floats:
    """Return the matrix that turns rates at a period's start into their means over it.

    Tanks that share water by gravity level out as it goes on. For slopes A that is (e^A - 1) / A.
    """
    size, tanks = slopes.shape
    block = np.eye(2 * size, k=size)
    block[:size, :tanks] = slopes
    block[range(tanks), range(tanks)] = slopes.diagonal().clip(max=0.0)
    averaging: Floats = expm(block)[:size, size:]
    return averaging
