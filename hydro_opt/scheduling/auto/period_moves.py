"""Random changes to a plan whose links switch only at the edges of periods."""

import math
from collections.abc import Sequence
from itertools import pairwise
from random import Random

from hydro_opt.evaluation.encoding import CLOSED, EncodedSchedule, state_at
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.problem.policies.schedule import Span
from hydro_opt.scheduling.auto.moves import LinkSchedules, Move, Mover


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

    def _company(self, decision: int) -> Sequence[int]:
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
            for link in self._company(decision)
            for here, there in ((first, second), (second, first))
        ]
        return self._put(plan, changes)

    def _copy(self, plan: EncodedSchedule, decision: int, _: int) -> LinkSchedules:
        here, there = self._period(), self._period()
        links = self._company(decision)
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
