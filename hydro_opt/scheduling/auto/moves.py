"""Random changes to a plan, most of which keep the water that each tank gets about the same."""

import math
from collections.abc import Callable
from random import Random

import numpy as np

from hydro_opt.epanet.stepping import STEP
from hydro_opt.evaluation.encoding import (
    CLOSED,
    EncodedSchedule,
    LinkSchedule,
    SwitchingRules,
    exchange,
    pieces,
    state_at,
)
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.repair import conform

Tracks = dict[int, LinkSchedule]
Move = Callable[[EncodedSchedule, int, int], Tracks]

_SAMPLES = 4
_LONGEST_MOVE = 3 * HOUR


class Mover:
    """Draws neighbours of plans that are like the one it was made for."""

    def __init__(self, evaluator: Evaluator, evaluation: Evaluation, random: Random) -> None:
        self._evaluator, self._random, self._switches = evaluator, random, evaluator.switches
        self._marks = sorted(
            {*evaluator.prices.starts, *range(0, evaluator.duration, HOUR), evaluator.duration}
        )
        rows = (
            evaluation.rows[evaluation.rows[:, STEP] > 0]
            if len(evaluation.rows) > 1
            else evaluation.rows
        )
        count = len(evaluator.switches)
        starts = np.tile(
            rows[np.linspace(0, len(rows) - 1, _SAMPLES).astype(int)], (count, 2, 1, 1)
        )
        levels = evaluator.columns.levels
        starts[..., levels] = evaluator.storage.inside(starts[..., levels], 0.02)
        for decision, switch in enumerate(evaluator.switches):
            evaluator.put(starts[decision, 0], decision, CLOSED)
            evaluator.put(starts[decision, 1], decision, switch.on)
        solved = evaluator.snapshots(starts.reshape(-1, starts.shape[-1])).reshape(starts.shape)
        added = (solved[:, 1] - solved[:, 0]).mean(1)
        flows = added[:, evaluator.columns.inflows]
        overlaps = flows @ flows.T
        sizes = np.sqrt(np.diag(overlaps)) + 1e-12
        # How long each other link must open to bring the same water as a second of this one.
        self._rates = (overlaps / sizes**2).clip(-20, 20).tolist()
        self._partners = [
            np.flatnonzero(np.abs(row) > 0.3).tolist() for row in overlaps / np.outer(sizes, sizes)
        ]
        # Links that use more power, or move more water, are picked more often.
        marks = np.sqrt([np.abs(added[:, evaluator.columns.power].sum(1)), sizes]) + 1e-9
        self._weights = np.cumsum(0.2 + (marks / marks.mean(1, keepdims=True)).mean(0)).tolist()
        self._small: list[Move] = [
            self._shift,
            self._trade,
            self._trade,
            self._trade,
            self._slide,
            self._together,
        ]
        usual: list[Move] = [self._insert, self._insert, self._remove, self._move_piece, self._swap]
        self._large: list[Move] = [*3 * usual, self._all_day]
        if any(switch.range or switch.rates for switch in self._switches):
            self._small += [self._retune] * 3

    def nearby(self, plan: EncodedSchedule, reach: float) -> EncodedSchedule:
        """Return a neighbour whose switches have moved by up to about `reach` seconds."""
        moves = self._large if self._random.random() < 0.15 else self._small
        return self._draw(plan, moves, self._pick(), reach)

    def restructured(self, plan: EncodedSchedule) -> EncodedSchedule:
        """Return a plan with other runs for one link, or for a few that share a pressure zone."""
        decision = self._pick()
        plan = self._draw(plan, self._large, decision, _LONGEST_MOVE)
        while self._random.random() < 0.4:
            decision = self._random.choice(self._evaluator.layout.neighbours[decision])
            plan = self._draw(plan, [*self._large, self._slide], decision, _LONGEST_MOVE)
        return plan

    def _pick(self) -> int:
        return self._random.choices(range(len(self._weights)), cum_weights=self._weights)[0]

    def _draw(
        self,
        plan: EncodedSchedule,
        moves: list[Move],
        decision: int,
        reach: float,
    ) -> EncodedSchedule:
        random, grid = self._random, self._evaluator.grid
        least = 0.6 if moves is not self._large else max(0.6, reach / grid / 20)
        for attempt in range(60):
            steps = math.exp(random.uniform(math.log(least), math.log(max(2.5, reach / grid))))
            by = max(1, round(steps)) * grid * random.choice((1, -1))
            tracks = random.choice(moves if attempt < 30 else self._large)(plan, decision, by)
            if moves is self._large:
                tracks = {
                    d: conform(self._evaluator, d, track, random) for d, track in tracks.items()
                }
            if any(track != plan[d] for d, track in tracks.items()) and all(
                self._switches[d].allows(track) for d, track in tracks.items()
            ):
                return tuple(tracks.get(d, track) for d, track in enumerate(plan))
            if attempt % 4 == 3:
                decision = self._pick()
        return plan

    def _time(self) -> int:
        random = self._random
        time = (
            random.choice(self._marks)
            if random.random() < 0.5
            else random.uniform(0, self._evaluator.duration)
        )
        return self._switches[0].snap(time)

    def _lengthen(self, decision: int, track: LinkSchedule, by: int) -> LinkSchedule:
        """Move one end of a run so that the link is open `by` seconds more."""
        switch = self._switches[decision]
        turns = [
            n
            for n, (_, state) in enumerate(track)
            if (state == CLOSED) != (track[n - 1][1] == CLOSED)
        ]
        if not turns:
            time = self._time()
            return switch.paint(track, time, time + abs(by), switch.on if by > 0 else CLOSED)
        index = self._random.choice(turns)
        return switch.shift(track, index, by if track[index][1] == CLOSED else -by)

    def _made_up(self, plan: EncodedSchedule, decision: int, track: LinkSchedule) -> Tracks:
        """Change one track, and take the water that it gains or loses from another run."""
        switch, random, grid = self._switches[decision], self._random, self._evaluator.grid
        gained = sum(b - a for a, b in switch.spans(track)) - sum(
            b - a for a, b in switch.spans(plan[decision])
        )
        tracks = {decision: track}
        other = (
            decision
            if random.random() < 0.5
            else random.choice(self._partners[decision] or [decision])
        )
        rate = 1.0 if other == decision else self._rates[decision][other]
        by = (
            math.floor(-gained * rate * random.lognormvariate(0.0, 0.15) / grid + random.random())
            * grid
        )
        tracks[other] = self._lengthen(other, tracks.get(other, plan[other]), by)
        return tracks

    def _shift(self, plan: EncodedSchedule, decision: int, by: int) -> Tracks:
        index = self._random.randrange(len(plan[decision]))
        return {decision: self._switches[decision].shift(plan[decision], index, by)}

    def _trade(self, plan: EncodedSchedule, decision: int, by: int) -> Tracks:
        return self._made_up(plan, decision, self._lengthen(decision, plan[decision], by))

    def _slide(self, plan: EncodedSchedule, decision: int, by: int) -> Tracks:
        switch, track = self._switches[decision], plan[decision]
        index = self._random.randrange(len(track))
        start, end, state = pieces(track, switch.duration)[index]
        track = switch.paint(
            track, start, end, track[index - 1 if by > 0 else (index + 1) % len(track)][1]
        )
        return {decision: switch.paint(track, start + by, switch.snap(end + by), state)}

    def _together(self, plan: EncodedSchedule, decision: int, by: int) -> Tracks:
        time, within = (
            self._random.choice(plan[decision])[0],
            self._random.choice((0, abs(by), HOUR)),
        )
        tracks = {}
        for other in self._evaluator.layout.neighbours[decision]:
            gap, index = min((abs(at - time), n) for n, (at, _) in enumerate(plan[other]))
            if gap <= within:
                tracks[other] = self._switches[other].shift(plan[other], index, by)
        return tracks

    def _retune(self, plan: EncodedSchedule, decision: int, by: int) -> Tracks:
        switch, track, random = self._switches[decision], plan[decision], self._random
        start, end, state = random.choice(pieces(track, switch.duration))
        if state == CLOSED or not (switch.range or switch.rates):
            return {}
        if random.random() < 0.3 and start < (cut := self._time()) < end:
            start, end = random.choice(((start, cut), (cut, end)))
        if switch.range is None:
            track = switch.paint(track, start, end, random.choice(switch.rates))
            return {decision: switch.shift(track, random.randrange(len(track)), by)}
        change = math.copysign(10 ** random.uniform(-3, -0.5), by) * (
            switch.range[1] - switch.range[0]
        )
        track = switch.paint(track, start, end, switch.setting(state + change))
        if random.random() < 0.5:
            start, end, state = random.choice(pieces(track, switch.duration))
            if state != CLOSED:
                track = switch.paint(
                    track, start, end, switch.setting(state - change * random.uniform(0, 2))
                )
        return {decision: track}

    def _flipped(self, decision: int, track: LinkSchedule, time: int, by: int) -> LinkSchedule:
        switch = self._switches[decision]
        usual = self._random.choice([state for _, state in track if state != CLOSED] or [switch.on])
        state = usual if state_at(track, time - (by < 0)) == CLOSED else CLOSED
        start, end = sorted((time, switch.snap(time + by)))
        return switch.paint(track, start, end, state)

    def _insert(self, plan: EncodedSchedule, decision: int, by: int) -> Tracks:
        switch = self._switches[decision]
        length = max(abs(by), -(-max(switch.min_on, switch.min_off) // switch.grid) * switch.grid)
        track = self._flipped(decision, plan[decision], self._time(), length if by > 0 else -length)
        return self._made_up(plan, decision, track)

    def _a_short_piece(self, track: LinkSchedule) -> tuple[int, int, float]:
        every = pieces(track, self._evaluator.duration)
        return self._random.choices(every, [1 / (end - start) for start, end, _ in every])[0]

    def _remove(self, plan: EncodedSchedule, decision: int, _: int) -> Tracks:
        start, end, _state = self._a_short_piece(plan[decision])
        return self._made_up(
            plan, decision, self._flipped(decision, plan[decision], start, end - start)
        )

    def _move_piece(self, plan: EncodedSchedule, decision: int, _: int) -> Tracks:
        start, end, state = self._a_short_piece(plan[decision])
        tracks = {decision: self._flipped(decision, plan[decision], start, end - start)}
        other = self._random.choice(
            [decision, self._random.choice(self._partners[decision] or [decision])]
        )
        switch, track = self._switches[other], tracks.get(other, plan[other])
        time = start if other != decision and self._random.random() < 0.5 else self._time()
        state = state if other == decision or state == CLOSED else switch.on
        tracks[other] = switch.paint(track, time, switch.snap(time + end - start), state)
        return tracks

    def _all_day(self, plan: EncodedSchedule, decision: int, by: int) -> Tracks:
        switch = self._switches[decision]
        setting = switch.setting(self._random.uniform(*switch.range or (0.0, switch.on)))
        closes = by < 0 and plan[decision] != ((0, CLOSED),)
        return {decision: ((0, CLOSED if closes else setting),)}

    def _swap(self, plan: EncodedSchedule, decision: int, _: int) -> Tracks:
        station = next(group for group in self._evaluator.layout.stations if decision in group)
        other = self._random.choice(station)
        first, second = self._switches[decision], self._switches[other]
        if other == decision or _settings(first) != _settings(second):
            return {}
        pair = plan[decision], plan[other]
        times = [time for track in pair for time, _state in track]
        for since in self._random.sample(times, self._random.choice((1, 2))):
            pair = exchange(*pair, since)
        return {decision: pair[0], other: pair[1]}


def _settings(switch: SwitchingRules) -> object:
    return switch.on, switch.range, switch.rates
