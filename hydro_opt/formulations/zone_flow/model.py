"""The minimum-cost flow on a time-expanded graph, as a Pyomo model.

`Flows` is the linear program. `Switches` adds the integer part, and `add_instant_limits` the limits
and charges that hold at every instant. `add_turning_points` serves the correction.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyomo.environ as pyo

from hydro_opt.formulations.algebra import Pyomo
from hydro_opt.formulations.zone_flow.graph import FlowArc, FlowGraph, Mode, Modes, Period
from hydro_opt.network.operation import DAY
from hydro_opt.problem.switching_history import day_of, starts_left

# Coefficients below this are the noise of the sampling.
_NOISE = 1e-8
# Water that a tank may turn away costs this share of the penalty, so that it is a last resort.
_OVERFLOW_SHARE = 0.02
# A station whose modes differ by less than this in a reading is taken not to move it.
_SLIGHT = 1e-3
# A turning point is not bounded if its limit is further than this many times what the arc can move.
_NEAR = 3.0


def _weighted(weights: Iterable[float], terms: Iterable[Pyomo]) -> Pyomo:
    """Return a weighted sum, without the terms whose weights are noise."""
    pairs = zip(map(float, weights), terms, strict=True)
    return sum(weight * term for weight, term in pairs if abs(weight) > _NOISE)


class Flows:
    """The minimum-cost flow. `steps[t][s][m]` is how many grid steps station s runs mode m.

    For each tank and period t, with e the volumes' deviation from those that were sampled:

        volume[t+1] = volume[t] + totals[t] + sum of rates * seconds + slopes[t] e[t]
                      + overflows[t] overflow[t] + shortage[t]
        floors[t] - deficit[t] <= volume[t+1] <= ceilings[t]

    Shortage and deficit are penalised, so there is always a solution, which shows what it lacks.
    """

    def __init__(self, graph: FlowGraph) -> None:
        self.graph, self.model = graph, pyo.ConcreteModel()
        self.model.variables, self.model.rows = pyo.VarList(), pyo.ConstraintList()
        self.costs: list[Pyomo] = []
        self.penalties: list[Pyomo] = []
        self._waste: list[Pyomo] = []
        self.steps = [self._arcs(period) for period in graph.periods]
        self.deviations: list[list[Pyomo]] = []
        self.volumes: list[list[Pyomo]] = [graph.periods[0].volumes.tolist()]
        self._store()

    def variable(self, low: float | None = 0.0, high: float | None = None) -> Pyomo:
        """Return a new continuous variable."""
        variable = self.model.variables.add()
        variable.setlb(low)
        variable.setub(high)
        return variable

    def slack(self, price: float) -> Pyomo:
        """Return a new variable by which a limit may be missed, at a price."""
        variable = self.variable()
        self.penalties.append(price * variable)
        return variable

    def require(self, relation: Pyomo) -> None:
        """Add a constraint, unless it has no variable and holds."""
        if relation is not True:
            self.model.rows.add(relation)

    def finished(self) -> Pyomo:
        """Return the Pyomo model with its objective."""
        self.model.objective = pyo.Objective(expr=sum([*self.costs, *self.penalties, *self._waste]))
        return self.model

    def _arcs(self, period: Period) -> list[dict[Mode, Pyomo]]:
        grid, stations = self.graph.terms.grid, []
        for arcs in period.arcs:
            if len(arcs) == 1:
                stations.append({arcs[0].mode: period.seconds / grid})
            else:
                stations.append({arc.mode: self.variable(0.0, arc.capacity / grid) for arc in arcs})
                self.require(sum(stations[-1].values()) == period.seconds / grid)
        return stations

    def _store(self) -> None:
        terms, periods = self.graph.terms, self.graph.periods
        tanks = len(terms.bottoms)
        drawn: dict[tuple[int, int], Pyomo] = defaultdict(float)
        for period, steps in zip(periods, self.steps, strict=True):
            volumes = self.volumes[-1]
            deviations = [a - b for a, b in zip(volumes, period.volumes.tolist(), strict=True)]
            self.deviations.append(deviations)
            *water, cost = self._totals(period, steps, deviations)
            self.costs.append(cost)
            self.volumes.append(
                [self._carry(period, k, volumes[k] + water[k]) for k in range(tanks)]
            )
            for source, draw in enumerate(water[tanks:]):
                drawn[source, period.start // DAY] += draw
        for (source, _), draw in drawn.items():
            self.require(draw - self.slack(terms.water_penalty) <= terms.daily_limits[source])

    def _totals(
        self, period: Period, steps: list[dict[Mode, Pyomo]], deviations: list[Pyomo]
    ) -> list[Pyomo]:
        terms = self.graph.terms
        overflows = [self._overflow(may_fill) for may_fill in terms.may_fill]
        rates = [arc.rates * terms.grid for arcs in period.arcs for arc in arcs]
        weights = np.column_stack((*rates, period.slopes, period.overflows))
        causes = [
            *(step for station in steps for step in station.values()),
            *deviations,
            *overflows,
        ]
        return [
            total + _weighted(row, causes)
            for total, row in zip(period.totals.tolist(), weights.tolist(), strict=True)
        ]

    def _overflow(self, may_fill: bool) -> Pyomo:
        penalty = self.graph.terms.water_penalty
        if not may_fill:
            return self.slack(penalty)
        overflow = self.variable()
        self._waste.append(_OVERFLOW_SHARE * penalty * overflow)
        return overflow

    def _carry(self, period: Period, tank: int, water: Pyomo) -> Pyomo:
        """Return the storage arc that takes a tank's water into the next period."""
        terms = self.graph.terms
        volume = self.variable(float(terms.bottoms[tank]), float(period.ceilings[tank]))
        self.require(volume == water + self.slack(terms.water_penalty))
        self.require(volume + self.slack(terms.water_penalty) >= float(period.floors[tank]))
        return volume


class Switches:
    """`held[t][s][m]` is 1 if station s enters period t in mode m, or for t = T ends in it.

    That is the mode of t = 0 if the horizon repeats. Links with a past may switch at time 0 too.

    The binaries begin with the values of `guess`, or else of the sampled modes.

    A station changes its mode at most once a period: at any grid step if the period is divisible,
    and else at its end.

        seconds[t, m] <= capacity[t, m] * (held[t, m] + held[t+1, m])    if divisible
        seconds[t, m] == length[t] * held[t, m]                          otherwise
    """

    def __init__(self, flows: Flows, guess: Modes | None) -> None:
        self._guess = guess
        self._flows, self._graph = flows, flows.graph
        self._count = len(self._graph.periods)
        self.binaries: list[Pyomo] = []
        self.starts: list[Pyomo] = []
        stations = range(len(self._graph.terms.stations))
        self.held = [[self._held(t, s) for s in stations] for t in range(self._count)]
        if self._graph.terms.repeats:
            self.held.append(self.held[0])
        elif self._graph.periods[-1].divisible:
            self.held.append([self._held(self._count - 1, s) for s in stations])
        else:
            self.held.append(self.held[-1])
        for station, links in enumerate(self._graph.terms.stations):
            for period in range(self._count):
                self._tie(period, station)
            for place, link in enumerate(links):
                self._limit(link, station, place)

    def ends(self, period: int, station: int) -> list[dict[Mode, Pyomo]]:
        """Return `held` for a station's first mode in a period, and its last if that may differ."""
        first, following = self.held[period][station], self.held[period + 1]
        return [first, following[station]] if self._graph.periods[period].divisible else [first]

    def _held(self, period: int, station: int) -> dict[Mode, Pyomo]:
        here, before = self._graph.periods[period], self._graph.periods[period - 1]
        modes = [arc.mode for arc in here.arcs[station]]
        if here.divisible and before.divisible and (period or self._graph.terms.repeats):
            modes += [arc.mode for arc in before.arcs[station] if arc.mode not in modes]
        if len(modes) == 1:
            return {modes[0]: 1}
        held = {mode: self._flows.variable(0.0, 1.0) for mode in modes}
        self._flows.require(sum(held.values()) == 1)
        guess = self._guess[period][station] if self._guess else modes[0]
        # Branching on a link's state splits the modes evenly, which branching on a mode does not.
        for place in range(len(modes[0])):
            for state in sorted({mode[place] for mode in modes})[1:]:
                binary = self._flows.variable()
                binary.domain, binary.value = pyo.Binary, int(guess[place] == state)
                self.binaries.append(binary)
                self._flows.require(binary == sum(held[m] for m in modes if m[place] == state))
        return held

    def _tie(self, period: int, station: int) -> None:
        here, steps = self._graph.periods[period], self._flows.steps[period][station]
        for arc in here.arcs[station]:
            ends = sum(held.get(arc.mode, 0) for held in self.ends(period, station))
            self._flows.require(steps[arc.mode] <= arc.capacity / self._graph.terms.grid * ends)

    def _limit(self, link: int, station: int, place: int) -> None:
        """Count a link's starts, and keep its runs and rests long enough."""
        flows, terms, periods = self._flows, self._graph.terms, self._graph.periods
        on = [_open(held[station], place) for held in self.held]
        running = [terms.grid * _open(steps[station], place) for steps in flows.steps]
        decision, starts, stops, by_day = terms.decisions[link], [], [], defaultdict(list)
        past, spans = decision.past, [(period.seconds, period.divisible) for period in periods]
        for number, period in enumerate(periods):
            before, after = on[number], on[number + 1]
            start, stop = self._switch(
                before, after, link not in period.no_start, link not in period.no_stop
            )
            if period.divisible:
                flows.require(running[number] <= period.seconds * (before + start))
                flows.require(running[number] >= period.seconds * (before - stop))
            time = period.start if period.divisible else period.end % periods[-1].end
            by_day[day_of(time, past)].append(start)
            starts.append(start)
            stops.append(stop)
        resting = [period.seconds - run for period, run in zip(periods, running, strict=True)]
        if past:  # its switch at time 0 ends a period of no length
            start, stop = self._switch(int(past.on), on[0], may_start=True, may_stop=True)
            by_day[0].append(start)
            starts, stops, spans = [start, *starts], [stop, *stops], [(0, False), *spans]
            running, resting = [0, *running], [0, *resting]
        self.starts += starts
        flows.costs.append(terms.start_costs[link] * sum(starts))
        if decision.max_starts is not None:
            for day, own in by_day.items():
                flows.require(sum(own) <= starts_left(decision.max_starts, day, past))
        self._at_least(decision.min_on, spans, running, starts, stops)
        self._at_least(decision.min_off, spans, resting, stops, starts)

    def _switch(
        self, before: Pyomo, after: Pyomo, may_start: bool, may_stop: bool
    ) -> tuple[Pyomo, Pyomo]:
        """Return what is 1 if a link starts in a period, and what is 1 if it stops."""
        flows = self._flows
        may_start &= not (_is(before, 1) or _is(after, 0))
        may_stop &= not (_is(before, 0) or _is(after, 1))
        start, stop = (flows.variable(0.0, 1.0) if may else 0 for may in (may_start, may_stop))
        flows.require(after == before + start - stop)
        if may_start and may_stop:
            flows.require(start <= 1 - before)
            flows.require(stop <= before)
        return start, stop

    def _at_least(
        self,
        least: int,
        spans: Sequence[tuple[int, bool]],
        seconds: Sequence[Pyomo],
        begins: Sequence[Pyomo],
        ends: Sequence[Pyomo],
    ) -> None:
        """Require: the seconds from period t to u >= least * (begins[t] + ends[u] - 1).

        `spans` has each period's length, and whether it is divisible.
        """
        grid, count = self._graph.terms.grid, len(spans)
        least = -(-least // grid) * grid
        for first, begin in enumerate(begins):
            total, certain = seconds[first], 0
            for later in range(first + 1, count + first * self._graph.terms.repeats):
                length, divisible = spans[last := later % count]
                certain += 0 if divisible else length
                if certain >= least or _is(begin, 0):
                    break
                total = total + seconds[last]
                if not _is(ends[last], 0):
                    self._flows.require(total >= least * (begin + ends[last] - 1))
                certain += length if divisible else 0


def _open(by_mode: dict[Mode, Pyomo], place: int) -> Pyomo:
    return sum(value for mode, value in by_mode.items() if mode[place])


def _is(value: Pyomo, number: int) -> bool:
    return isinstance(value, int | float) and value == number


def add_instant_limits(flows: Flows, switches: Switches | None) -> None:
    """Keep each reading under 0, or under a peak that is paid for.

    With switches, each station counts with the worse of its two modes in the period, as all of
    those may coincide. Without, the modes are not yet in order. Then the period's mean counts,
    and a mode that passes a limit by itself is penalised.
    """
    terms = flows.graph.terms
    peaks = {int(limit): flows.variable() for limit in np.flatnonzero(terms.peak_prices)}
    flows.costs += [float(terms.peak_prices[limit]) * peak for limit, peak in peaks.items()]
    for number, period in enumerate(flows.graph.periods):
        for limit in _possibly_active(flows, number):
            reading = float(period.readings[limit])
            reading += _weighted(period.reading_slopes[limit], flows.deviations[number])
            for station, arcs in enumerate(period.arcs):
                if max(abs(arc.readings[limit]) for arc in arcs) < _SLIGHT:
                    continue
                if switches:
                    reading += _worst(flows, switches.ends(number, station), arcs, limit)
                else:
                    reading += _mean(flows, number, station, limit)
            allowed = peaks[limit] if limit in peaks else flows.slack(terms.reading_penalty)
            flows.require(reading <= allowed)


def _possibly_active(flows: Flows, number: int) -> Iterator[int]:
    """Yield the readings that could be above 0 in a period."""
    period = flows.graph.periods[number]
    slack = (flows.graph.terms.bottoms - period.volumes, period.ceilings - period.volumes)
    highest = period.readings + np.maximum(*(period.reading_slopes * way for way in slack)).sum(1)
    for arcs in period.arcs:
        highest += np.max([arc.readings for arc in arcs], axis=0)
    yield from np.flatnonzero(highest > 0).tolist()


def _worst(flows: Flows, ends: Sequence[Pyomo], arcs: Sequence[FlowArc], limit: int) -> Pyomo:
    readings = {arc.mode: float(arc.readings[limit]) for arc in arcs}
    least, worst = min(readings.values()), flows.variable(None)
    for held in ends:  # a mode with no arc lasts no time here
        flows.require(worst >= _weighted([readings.get(m, least) for m in held], held.values()))
    return worst


def _mean(flows: Flows, number: int, station: int, limit: int) -> Pyomo:
    terms, period = flows.graph.terms, flows.graph.periods[number]
    readings = np.array([arc.readings[limit] for arc in period.arcs[station]])
    steps, share = flows.steps[number][station].values(), terms.grid / period.seconds
    if not terms.peak_prices[limit]:
        excess = (period.readings[limit] + readings).clip(min=0.0)
        flows.penalties.append(
            _weighted(terms.reading_penalty * share * (excess - excess.min()), steps)
        )
    return _weighted(share * readings, steps)


def add_turning_points(flows: Flows, switches: Switches) -> None:
    """Bound the volumes where a mode gives way to the sampled one, or takes over from it.

        volume[t] + inflow[m] * seconds[t, m]      if the period begins in mode m
        volume[t+1] - inflow[m] * seconds[t, m]    if it ends in it

    The inflow is that with all other stations as sampled, so this suits small changes to a run.
    """
    for number, period in enumerate(flows.graph.periods[:-1]):
        for station, arcs in enumerate(period.arcs if period.divisible else ()):
            for arc in arcs[1:]:
                for side, held in enumerate(switches.ends(number, station)):
                    seconds = flows.graph.terms.grid * flows.steps[number][station][arc.mode]
                    _bound_turning_point(flows, number, side, arc, seconds, held.get(arc.mode, 0))


def _bound_turning_point(
    flows: Flows, number: int, side: int, arc: FlowArc, seconds: Pyomo, held: Pyomo
) -> None:
    terms, periods = flows.graph.terms, flows.graph.periods
    period, before, tanks = periods[number], periods[max(0, number - 1)], len(terms.bottoms)
    usual = period.totals[:tanks] / period.seconds
    inflows = usual + arc.rates[:tanks]
    for tank in np.flatnonzero(usual * inflows < 0).tolist():
        rate, sampled = float(inflows[tank]) * (1 - 2 * side), periods[number + side].volumes[tank]
        if rate > 0:
            slack = max(period.ceilings[tank], before.ceilings[tank]) - sampled
        else:
            slack = sampled - min(period.floors[tank], before.floors[tank])
        most = abs(rate) * arc.capacity
        if slack < _NEAR * most and (rate < 0 or not terms.may_fill[tank]):
            rise = np.sign(rate).item() * (flows.deviations[number + side][tank] + rate * seconds)
            allowed = max(0.0, float(slack)) + most * (1 - held) + flows.slack(terms.water_penalty)
            flows.require(rise <= allowed)
