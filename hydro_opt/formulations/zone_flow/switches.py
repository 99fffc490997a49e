"""The integer part of the model: the modes that stations are in, and their links' starts."""

from collections import defaultdict
from collections.abc import Sequence

import pyomo.environ as pyo

from hydro_opt.formulations.blocks.algebra import Pyomo
from hydro_opt.formulations.zone_flow.flows import Flows
from hydro_opt.formulations.zone_flow.graph import Mode, Modes
from hydro_opt.problem.switching_history import day_of, starts_left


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
