"""Random changes to a plan, and simulated annealing with them.

Most moves keep the water that each tank gets about the same. Annealing evaluates them in EPANET
itself, and so sees what no linear model does.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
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
from hydro_opt.problem.policies.schedule import Span
from hydro_opt.scheduling.repair import repair_link

LinkSchedules = dict[int, LinkSchedule]
Move = Callable[[EncodedSchedule, int, int], LinkSchedules]

_SAMPLES = 4
_LONGEST_MOVE = 3 * HOUR
# The last temperature, as a share of the cost, and the radius of the first and last moves.
_LAST_TEMPERATURE = 2e-5
_FIRST_RADIUS, _LAST_RADIUS = 2 * HOUR, HOUR / 6
# The price of an infeasibility is adjusted so that the search is within the limits this often.
_TIME_WITHIN = 0.3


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
        for decision, rules in enumerate(evaluator.switches):
            evaluator.put(starts[decision, 0], decision, CLOSED)
            evaluator.put(starts[decision, 1], decision, rules.on)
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
        if any(rules.range or rules.rates for rules in self._switches):
            self._small += [self._retune] * 3

    def nearby(self, plan: EncodedSchedule, radius: float) -> EncodedSchedule:
        """Return a neighbour whose switches have moved by up to about `radius` seconds."""
        moves = self._large if self._random.random() < 0.15 else self._small
        return self._draw(plan, moves, self._pick(), radius)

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
        radius: float,
    ) -> EncodedSchedule:
        random, grid = self._random, self._evaluator.grid
        least = 0.6 if moves is not self._large else max(0.6, radius / grid / 20)
        for attempt in range(60):
            steps = math.exp(random.uniform(math.log(least), math.log(max(2.5, radius / grid))))
            by = max(1, round(steps)) * grid * random.choice((1, -1))
            link_schedules = random.choice(moves if attempt < 30 else self._large)(
                plan, decision, by
            )
            if moves is self._large:
                link_schedules = {
                    d: repair_link(self._evaluator, d, link_schedule, random)
                    for d, link_schedule in link_schedules.items()
                }
            if any(link_schedule != plan[d] for d, link_schedule in link_schedules.items()) and all(
                self._switches[d].allows(link_schedule)
                for d, link_schedule in link_schedules.items()
            ):
                return tuple(
                    link_schedules.get(d, link_schedule) for d, link_schedule in enumerate(plan)
                )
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

    def _lengthen(self, decision: int, link_schedule: LinkSchedule, by: int) -> LinkSchedule:
        """Move one end of a run so that the link is open `by` seconds more."""
        rules = self._switches[decision]
        turns = [
            n
            for n, (_, state) in enumerate(link_schedule)
            if (state == CLOSED) != (link_schedule[n - 1][1] == CLOSED)
        ]
        if not turns:
            time = self._time()
            return rules.paint(link_schedule, time, time + abs(by), rules.on if by > 0 else CLOSED)
        index = self._random.choice(turns)
        return rules.shift(link_schedule, index, by if link_schedule[index][1] == CLOSED else -by)

    def _made_up(
        self, plan: EncodedSchedule, decision: int, link_schedule: LinkSchedule
    ) -> LinkSchedules:
        """Change one link schedule, and take the water that it gains or loses from another run."""
        rules, random, grid = self._switches[decision], self._random, self._evaluator.grid
        gained = sum(b - a for a, b in rules.spans(link_schedule)) - sum(
            b - a for a, b in rules.spans(plan[decision])
        )
        link_schedules = {decision: link_schedule}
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
        link_schedules[other] = self._lengthen(other, link_schedules.get(other, plan[other]), by)
        return link_schedules

    def _shift(self, plan: EncodedSchedule, decision: int, by: int) -> LinkSchedules:
        index = self._random.randrange(len(plan[decision]))
        return {decision: self._switches[decision].shift(plan[decision], index, by)}

    def _trade(self, plan: EncodedSchedule, decision: int, by: int) -> LinkSchedules:
        return self._made_up(plan, decision, self._lengthen(decision, plan[decision], by))

    def _slide(self, plan: EncodedSchedule, decision: int, by: int) -> LinkSchedules:
        rules, link_schedule = self._switches[decision], plan[decision]
        index = self._random.randrange(len(link_schedule))
        start, end, state = pieces(link_schedule, rules.duration)[index]
        link_schedule = rules.paint(
            link_schedule,
            start,
            end,
            link_schedule[index - 1 if by > 0 else (index + 1) % len(link_schedule)][1],
        )
        return {decision: rules.paint(link_schedule, start + by, rules.snap(end + by), state)}

    def _together(self, plan: EncodedSchedule, decision: int, by: int) -> LinkSchedules:
        time, within = (
            self._random.choice(plan[decision])[0],
            self._random.choice((0, abs(by), HOUR)),
        )
        link_schedules = {}
        for other in self._evaluator.layout.neighbours[decision]:
            gap, index = min((abs(at - time), n) for n, (at, _) in enumerate(plan[other]))
            if gap <= within:
                link_schedules[other] = self._switches[other].shift(plan[other], index, by)
        return link_schedules

    def _retune(self, plan: EncodedSchedule, decision: int, by: int) -> LinkSchedules:
        rules, link_schedule, random = self._switches[decision], plan[decision], self._random
        start, end, state = random.choice(pieces(link_schedule, rules.duration))
        if state == CLOSED or not (rules.range or rules.rates):
            return {}
        if random.random() < 0.3 and start < (cut := self._time()) < end:
            start, end = random.choice(((start, cut), (cut, end)))
        if rules.range is None:
            link_schedule = rules.paint(link_schedule, start, end, random.choice(rules.rates))
            return {decision: rules.shift(link_schedule, random.randrange(len(link_schedule)), by)}
        change = math.copysign(10 ** random.uniform(-3, -0.5), by) * (
            rules.range[1] - rules.range[0]
        )
        link_schedule = rules.paint(link_schedule, start, end, rules.setting(state + change))
        if random.random() < 0.5:
            start, end, state = random.choice(pieces(link_schedule, rules.duration))
            if state != CLOSED:
                link_schedule = rules.paint(
                    link_schedule, start, end, rules.setting(state - change * random.uniform(0, 2))
                )
        return {decision: link_schedule}

    def _flipped(
        self, decision: int, link_schedule: LinkSchedule, time: int, by: int
    ) -> LinkSchedule:
        rules = self._switches[decision]
        usual = self._random.choice(
            [state for _, state in link_schedule if state != CLOSED] or [rules.on]
        )
        state = usual if state_at(link_schedule, time - (by < 0)) == CLOSED else CLOSED
        start, end = sorted((time, rules.snap(time + by)))
        return rules.paint(link_schedule, start, end, state)

    def _insert(self, plan: EncodedSchedule, decision: int, by: int) -> LinkSchedules:
        rules = self._switches[decision]
        length = max(abs(by), -(-max(rules.min_on, rules.min_off) // rules.grid) * rules.grid)
        link_schedule = self._flipped(
            decision, plan[decision], self._time(), length if by > 0 else -length
        )
        return self._made_up(plan, decision, link_schedule)

    def _a_short_piece(self, link_schedule: LinkSchedule) -> tuple[int, int, float]:
        every = pieces(link_schedule, self._evaluator.duration)
        return self._random.choices(every, [1 / (end - start) for start, end, _ in every])[0]

    def _remove(self, plan: EncodedSchedule, decision: int, _: int) -> LinkSchedules:
        start, end, _state = self._a_short_piece(plan[decision])
        return self._made_up(
            plan, decision, self._flipped(decision, plan[decision], start, end - start)
        )

    def _move_piece(self, plan: EncodedSchedule, decision: int, _: int) -> LinkSchedules:
        start, end, state = self._a_short_piece(plan[decision])
        link_schedules = {decision: self._flipped(decision, plan[decision], start, end - start)}
        other = self._random.choice(
            [decision, self._random.choice(self._partners[decision] or [decision])]
        )
        rules, link_schedule = self._switches[other], link_schedules.get(other, plan[other])
        time = start if other != decision and self._random.random() < 0.5 else self._time()
        state = state if other == decision or state == CLOSED else rules.on
        link_schedules[other] = rules.paint(
            link_schedule, time, rules.snap(time + end - start), state
        )
        return link_schedules

    def _all_day(self, plan: EncodedSchedule, decision: int, by: int) -> LinkSchedules:
        rules = self._switches[decision]
        setting = rules.setting(self._random.uniform(*rules.range or (0.0, rules.on)))
        closes = by < 0 and plan[decision] != ((0, CLOSED),)
        return {decision: ((0, CLOSED if closes else setting),)}

    def _swap(self, plan: EncodedSchedule, decision: int, _: int) -> LinkSchedules:
        station = next(group for group in self._evaluator.layout.stations if decision in group)
        other = self._random.choice(station)
        first, second = self._switches[decision], self._switches[other]
        if other == decision or _settings(first) != _settings(second):
            return {}
        pair = plan[decision], plan[other]
        times = [time for link_schedule in pair for time, _state in link_schedule]
        for since in self._random.sample(times, self._random.choice((1, 2))):
            pair = exchange(*pair, since)
        return {decision: pair[0], other: pair[1]}


def _settings(rules: SwitchingRules) -> object:
    return rules.on, rules.range, rules.rates


class PeriodMover(Mover):
    """Each move gives some links other states for whole periods."""

    def __init__(self, evaluator: Evaluator, evaluation: Evaluation, random: Random) -> None:
        super().__init__(evaluator, evaluation, random)
        self._periods: list[Span] = list(pairwise(evaluator.switches[0].edges))
        self._tunable = [n for n, rules in enumerate(evaluator.switches) if rules.range]
        usual: list[Move] = [self._jump, self._jump, self._hand_over, self._exchange, self._copy]
        self._large = [*3 * usual, self._swap, self._all_day]
        self._small = usual + [self._tune] * (10 if self._tunable else 0)

    def restructured(self, plan: EncodedSchedule) -> EncodedSchedule:
        """Return a plan with other states for one link, or for a few that share a zone."""
        decision = self._pick()
        plan = self._draw(plan, self._large, decision, self._evaluator.grid)
        while self._random.random() < 0.4:
            decision = self._random.choice(self._evaluator.layout.neighbours[decision])
            plan = self._draw(plan, self._large, decision, self._evaluator.grid)
        return plan

    def _period(self) -> Span:
        return self._random.choice(self._periods)

    def _put(
        self, plan: EncodedSchedule, changes: Sequence[tuple[int, Span, float]]
    ) -> LinkSchedules:
        link_schedules: LinkSchedules = {}
        for decision, period, state in changes:
            link_schedule = link_schedules.get(decision, plan[decision])
            link_schedules[decision] = self._switches[decision].paint(link_schedule, *period, state)
        return link_schedules

    def _an_open_state(self, plan: EncodedSchedule, decision: int) -> float:
        rules = self._switches[decision]
        used = [state for _, state in plan[decision] if state != CLOSED]
        return self._random.choice(rules.rates or [*used, rules.on])

    def _opened(
        self, plan: EncodedSchedule, decision: int, period: Span
    ) -> list[tuple[int, Span, float]]:
        """Open a link, and now and then a closed one beside it, which may be in series with it."""
        closed = [
            other
            for other in self._evaluator.layout.neighbours[decision]
            if other != decision and state_at(plan[other], period[0]) == CLOSED
        ]
        links = [decision]
        if closed and self._evaluator.flows.throttles and self._random.random() < 0.5:
            links.append(self._random.choice(closed))
        return [(link, period, self._an_open_state(plan, link)) for link in links]

    def _related_links(self, decision: int) -> Sequence[int]:
        everyone = range(len(self._switches))
        return self._random.choice(
            ([decision], self._evaluator.layout.neighbours[decision], everyone)
        )

    def _jump(self, plan: EncodedSchedule, decision: int, by: int) -> LinkSchedules:
        period, rules = self._period(), self._switches[decision]
        if state_at(plan[decision], period[0]) == CLOSED or (rules.rates and by > 0):
            return self._put(plan, self._opened(plan, decision, period))
        return self._put(plan, [(decision, period, CLOSED)])

    def _hand_over(self, plan: EncodedSchedule, decision: int, by: int) -> LinkSchedules:
        period = self._period()
        other = self._random.choice(self._partners[decision] or [decision])
        later = period if by > 0 and other != decision else self._period()
        return self._put(plan, [(decision, period, CLOSED), *self._opened(plan, other, later)])

    def _exchange(self, plan: EncodedSchedule, decision: int, _: int) -> LinkSchedules:
        first, second = self._period(), self._period()
        changes = [
            (link, here, state_at(plan[link], there[0]))
            for link in self._related_links(decision)
            for here, there in ((first, second), (second, first))
        ]
        return self._put(plan, changes)

    def _copy(self, plan: EncodedSchedule, decision: int, _: int) -> LinkSchedules:
        here, there = self._period(), self._period()
        links = self._related_links(decision)
        return self._put(plan, [(link, here, state_at(plan[link], there[0])) for link in links])

    def _tune(self, plan: EncodedSchedule, _: int, by: int) -> LinkSchedules:
        """Change one setting, and mostly make up for it in another period or at another valve."""
        random, period = self._random, self._period()
        decision = random.choice(self._tunable)
        low, high = self._switches[decision].range or (0.0, 0.0)
        change = math.copysign(10 ** random.uniform(-3, -0.5), by) * (high - low)
        changes = [(decision, period, change)]
        if (chance := random.random()) < 0.4:
            other = self._period()
            ratio = (period[1] - period[0]) / (other[1] - other[0])
            changes.append((decision, other, -change * ratio))
        elif chance < 0.8 and decision in self._evaluator.flows.throttles:
            valve = random.choice(list(self._evaluator.flows.throttles))
            changes.append((valve, period, change * random.choice((1, -1))))
        tuned = []
        for link, span, more in changes:
            rules, state = self._switches[link], state_at(plan[link], span[0])
            if state != CLOSED or rules.fades:
                tuned.append((link, span, rules.state_for(rules.amount(state) + more)))
        return self._put(plan, tuned)


def anneal(
    evaluator: Evaluator,
    evaluation: Evaluation,
    mover: Mover,
    evaluations: int,
    first_temperature: float,
    random: Random,
) -> Evaluation:
    """Return the best of so many evaluations. The temperature is a share of the cost."""
    scale = max(
        abs(evaluation.cost),
        1e-3 * evaluator.water_value * evaluator.typical_flow * evaluator.duration,
    )
    penalty, best = evaluator.least_penalty / 2, evaluation
    seen = {evaluation.plan: (evaluation.cost, evaluation.infeasibility)}
    for count in range(evaluations):
        done = count / evaluations
        temperature = (
            scale * first_temperature * min(1.0, _LAST_TEMPERATURE / first_temperature) ** done
        )
        plan = mover.nearby(evaluation.plan, _FIRST_RADIUS * (_LAST_RADIUS / _FIRST_RADIUS) ** done)
        cutoff = (
            evaluation.cost
            + penalty * evaluation.infeasibility
            - temperature * math.log(1 - random.random())
        )
        evaluator.spend_seconds(1.5e-4)
        if not (plan in seen and seen[plan][0] + penalty * seen[plan][1] > cutoff):
            other = evaluator.run(plan, after=evaluation, cutoff=cutoff)
            seen[plan] = other.cost, other.infeasibility
            if other.cost + penalty * other.infeasibility <= cutoff:
                evaluation = other
            if other.rank < best.rank and other.cost + penalty * other.infeasibility <= cutoff:
                best = other
        penalty *= 1.0 + 0.02 * (_TIME_WITHIN - (evaluation.infeasibility == 0))
        penalty = min(max(penalty, evaluator.least_penalty / 50), evaluator.penalty * 20)
    return best if best.whole else evaluator.run(best.plan)
