"""One correction: the best small change to a plan, by a linear model of EPANET's run of it."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.scheduling.nlp.diving import Dive
from hydro_opt.scheduling.nlp.levers import Flip, Sampler
from hydro_opt.scheduling.nlp.response import Response, Slopes, brims
from hydro_opt.scheduling.nlp.runs import Runs, flipped
from hydro_opt.scheduling.nlp.timetable import Plan
from hydro_opt.scheduling.nlp.trial import AIM, Judge, Trial

# A charged peak may rise by this many of its gauge's units.
_PEAK_ROOM = 0.2
# An effect is left out if all of it is under this share of the largest in its row.
_NEGLIGIBLE = 1e-4
_RESERVE, _FINAL, _TOP = range(3)


@dataclass(frozen=True)
class Terms:
    """Switches move by up to `reach` seconds, and tanks keep `room` metres more from their limits.

    Missing a cubic metre costs `penalty`, and moving one costs `toll`.
    """

    reach: float
    penalty: float
    toll: float
    new_runs: bool = False
    room: Floats | float = 0.0


class Step:
    """`plan` is the corrected plan, which the model expects to cost `cost` and to miss `miss`."""

    def __init__(self, judge: Judge, slopes: Slopes, trial: Trial, terms: Terms) -> None:
        self._judge, self._trial, self._terms = judge, trial, terms
        self._timetable, sampler = judge.bench.timetable, Sampler(judge.bench, trial)
        self._flips = sampler.flips(terms.reach, terms.new_runs)
        self._turns, self._brims = (
            list(sampler.turns(terms.reach)),
            list(brims(sampler, terms.reach)),
        )
        volumes = [2 * terms.reach * np.abs(trial.rates[:, b.tank]).max() for b in self._brims]
        self._most = np.array([*(f.most for f in self._flips), *[1.0] * len(self._turns), *volumes])
        self._ceilings = self._gauge_ceilings()
        self._dive, self._slacks = Dive(), dict[object, tuple[int, float]]()
        self._rows: list[tuple[Floats, float, object, float]] = []
        self._peaks: dict[tuple[int, int], Floats] = {}
        response = Response(sampler, self._flips, self._turns, self._brims)
        self._read(response, slopes, sampler)
        costs, misses = response.totals[-1].copy(), np.zeros(len(self._most))
        misses[: len(self._flips)] = [self._excess(flip) for flip in self._flips]
        self._add_columns(costs + terms.penalty * misses)
        self._add_limits()
        self._add_brims(response)
        self._add_stretches()
        values = self._dive.solve() if len(self._most) else None
        self.plan, self.cost, self.miss = trial.plan, trial.cost, trial.miss
        if values is not None:
            moves = values[: len(self._most)]
            self.plan, self.cost = self._moved(moves), trial.cost + float(costs @ moves)
            slack = sum(values[column] * weight for column, weight in self._slacks.values())
            self.miss = max(0.0, float(slack + misses @ moves))

    def _gauge_ceilings(self) -> Floats:
        """A peak that is charged for and has no ceiling must not rise."""
        judge, trial = self._judge, self._trial
        peaks = trial.readings[trial.steps.seconds > 0].max(axis=0).clip(min=0) + _PEAK_ROOM
        return np.where(np.isinf(judge.ceilings), peaks, judge.ceilings) - AIM

    def _excess(self, flip: Flip) -> float:
        before, after = (
            (each[1] - self._ceilings).clip(min=0) for each in (flip.before, flip.after)
        )
        closing = flip.slot == len(self._timetable.lengths) and flip.sense < 0
        seconds = flip.seconds * (1 + closing / flip.most)
        return float((after - before).sum()) * self._judge.flow * seconds

    def _read(self, response: Response, slopes: Slopes, sampler: Sampler) -> None:
        """Gather each limit that a move could break, as weights x <= room + slack."""
        trial, judge, storage = self._trial, self._judge, self._judge.bench.storage
        tanks, weights = len(storage.tops), judge.weights(trial.steps)
        lowest, highest = storage.bounds(0, self._terms.room)
        marks = {trial.step_at(time) for quota in judge.quotas for time in quota.times}
        sources, peaks = {}, {(brim.last, brim.tank) for brim in self._brims}
        for time, totals, readings in response.walk(slopes.by_step(sampler)):
            volumes = trial.totals[time, :tanks]
            for tank in self._turning(time):
                self._limit(-totals[tank], volumes[tank] - lowest[tank], (_RESERVE, tank))
                if not storage.may_fill[tank]:
                    self._limit(totals[tank], highest[tank] - volumes[tank], (_TOP, tank))
            for gauge, row in enumerate(readings):
                room = self._ceilings[gauge] - trial.readings[time, gauge]
                self._limit(row, room, ("gauge", time, gauge), weights[time])
            self._peaks |= {(time, k): totals[k].copy() for k in range(tanks) if (time, k) in peaks}
            if time in marks:
                sources[time] = totals[tanks:]
        final = storage.bounds(self._timetable.problem.duration, self._terms.room)[0]
        for tank in range(tanks):
            self._limit(
                -response.totals[tank], trial.totals[-1, tank] - final[tank], (_FINAL, tank)
            )
        for number, quota in enumerate(judge.quotas):
            parts = [sources[trial.step_at(time)][quota.source] for time in quota.times]
            room = -quota.excess(trial.clock, trial.totals[:, tanks:])
            self._limit(quota.weights @ np.array(parts), room, ("quota", number))

    def _turning(self, time: int) -> list[int]:
        """Return the tanks whose inflow changes much at a time, or all at the end of a period."""
        trial, tanks = self._trial, len(self._judge.bench.storage.tops)
        if not time or time == len(trial.rates) or trial.clock[time] in self._timetable.periods:
            return list(range(tanks)) if time else []
        before, after = trial.rates[time - 1 : time + 1, :tanks]
        return np.flatnonzero(np.abs(after - before) > np.abs(before) / 2).tolist()

    def _limit(self, weights: Floats, room: float, slack: object, volume: float = 1.0) -> None:
        if weights.clip(min=0) @ self._most > room:
            self._rows.append((self._thinned(weights), room, slack, volume))

    def _thinned(self, weights: Floats) -> Floats:
        effects = np.abs(weights) * self._most
        return np.where(effects > _NEGLIGIBLE * effects.max(initial=0.0), weights, 0.0)

    def _add_columns(self, costs: Floats) -> None:
        dive, flips = self._dive, self._flips
        moved = [np.abs(flip.gain[:-1]).sum() / 2 for flip in flips]
        moved += [
            np.abs(turn.effect[0][:-1]).sum() * turn.seconds.sum() / 2 for turn in self._turns
        ]
        least = 1e-3 * max(moved, default=0.0) / max(self._most[: len(moved)], default=1.0)
        costs[: len(moved)] += self._terms.toll * np.maximum(moved, least)
        rivals, places = defaultdict(list), defaultdict(list)
        for column, flip in enumerate(flips):
            if flip.least:
                costs[column] += self._judge.start_costs[flip.link] / flip.most
                dive.gaps[column] = flip.least
                rivals[flip.link].append(column)
            else:
                places[flip.link, self._edge(flip.link, flip.slot)].append(column)
        for column, turn in enumerate(self._turns, len(flips)):
            places[turn.link, -1 - turn.period].append(column)
        for cost, most in zip(costs.tolist(), self._most.tolist(), strict=True):
            dive.column(cost, 0.0, most)
        dive.pairs += [(both[0], both[1], True) for both in places.values() if len(both) == 2]
        dive.rivals, self._switches = list(rivals.values()), places
        dive.whole = sorted(range(len(flips)), key=lambda column: -moved[column])

    def _edge(self, link: int, slot: int) -> int:
        """Return the edge before a slot. If the horizon repeats, its end is its beginning."""
        timetable = self._timetable
        return slot if timetable.decisions[link].past else slot % len(timetable.lengths)

    def _slack(self, name: object, volume: float = 1.0) -> int:
        if name not in self._slacks:
            self._slacks[name] = self._dive.column(self._terms.penalty * volume), volume
        return self._slacks[name][0]

    def _add_limits(self) -> None:
        for weights, room, slack, volume in self._rows:
            self._dive.row(weights, {self._slack(slack, volume): -1.0}, -np.inf, room)

    def _add_brims(self, response: Response) -> None:
        """A tank turns water away or has room for more, and never both."""
        dive = self._dive
        for column, brim in enumerate(self._brims, len(self._flips) + len(self._turns)):
            other, slack = dive.column(0.0), self._slack(("brim", column))
            if brim.room:
                weights, total = self._peaks[brim.last, brim.tank], brim.room
            else:
                weights, total = -response.refused[brim], brim.refused
                weights[column] -= 1.0
            dive.row(self._thinned(weights), {other: 1.0, slack: -1.0}, total, total)
            dive.pairs.append((column, other, False))

    def _add_stretches(self) -> None:
        """A run or a rest keeps its least length, or goes altogether and saves a start."""
        dive = self._dive
        for link, on in enumerate(self._trial.plan.on):
            runs = Runs(self._timetable, link)
            for first, count in runs.stretches(on):
                growth = {
                    column: sign * self._flips[column].sense * self._flips[column].seconds / 60
                    for slot, sign in ((first, -1), (self._edge(link, first + count), 1))
                    for column in self._switches[link, slot]
                }
                length, least = runs.seconds((first, count)) / 60, runs.shortest(on[first]) / 60
                continues, goes_on = (
                    runs.continues(on, (first, count)),
                    runs.goes_on((first, count)),
                )
                least *= not (continues or goes_on)
                saves = not continues and (on[first] or not goes_on)
                shortest = length + sum(min(0, g) * self._most[c] for c, g in growth.items())
                if shortest < least or shortest <= 0:
                    saving = self._judge.start_costs[link] / length * (saves and shortest <= 0)
                    minutes = dive.column(saving, least * (shortest > 0))
                    dive.gaps[minutes] = least
                    dive.row(np.zeros(0), growth | {minutes: -1.0}, -length, -length)

    def _moved(self, moves: Floats) -> Plan:
        plan = self._trial.plan
        on, settings = plan.on.copy(), plan.settings.copy()
        for flip, count in zip(self._flips, moves.round().astype(int).tolist(), strict=False):
            first = flip.slot - count * (flip.sense < 0)
            if count:
                on[flip.link] = flipped(on[flip.link], first, count, not plan.on[flip.link, first])
        for turn, share in zip(self._turns, moves[len(self._flips) :].round(6), strict=False):
            settings[turn.link, turn.period] += share * turn.change
        rows = [Runs(self._timetable, link).mended(row) for link, row in enumerate(on)]
        return Plan(np.array(rows), settings)
