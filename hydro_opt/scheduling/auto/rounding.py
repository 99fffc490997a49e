"""Rounding shares of periods to a plan. Its starts and run times may still need repair."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from random import Random

import numpy as np

from hydro_opt.evaluation.encoding import (
    CLOSED,
    EncodedSchedule,
    LinkSchedule,
    SwitchingRules,
    state_at,
    tidy,
)
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.evaluation.layout import Group
from hydro_opt.scheduling.auto.share_program import Combination, Shares

Mix = dict[Combination, float]
Turns = Iterator[tuple[int, Combination]]

# Where valves can throttle what is too much, running too little is this many times worse.
_SHORTAGE_WEIGHT = 10.0


def round_shares(
    evaluator: Evaluator, shares: Shares, random: Random | None = None
) -> EncodedSchedule:
    """Turn shares into a plan. With `random`, the rounding to the problem's periods varies."""
    changes: list[list[tuple[int, float]]] = [[] for _ in evaluator.switches]
    for number, group in enumerate(shares.groups):
        switches = [evaluator.switches[decision] for decision in group]
        mixes = [period[number] for period in shares.shares]
        if evaluator.problem.periods:
            shortage_weight = _SHORTAGE_WEIGHT if evaluator.flows.throttles else 1.0
            shortage_weight *= random.lognormvariate(0.0, 1.0) if random else 1.0
            turns = _one_a_period(switches, shares.edges, mixes, shortage_weight)
        else:
            turns = _one_after_another(switches, shares.edges, mixes)
        for time, combination in turns:
            for decision, state in zip(group, combination, strict=True):
                changes[decision].append((time, state))
    plan = [
        tidy(change for change in link_schedule if change[0] < evaluator.duration)
        for link_schedule in changes
    ]
    for identical_pumps in evaluator.layout.identical_pumps:
        if len(identical_pumps) > 1:
            for decision, link_schedule in zip(
                identical_pumps, _in_turn(plan, identical_pumps), strict=True
            ):
                plan[decision] = link_schedule
    return tuple(plan)


def _one_after_another(
    switches: Sequence[SwitchingRules], edges: list[int], mixes: list[Mix]
) -> Turns:
    """Run each period's combinations in the order that switches least."""
    last = max(mixes[-1], key=mixes[-1].__getitem__)
    for period, mix in enumerate(mixes):
        time, length = float(edges[period]), edges[period + 1] - edges[period]
        coming, left = mixes[(period + 1) % len(mixes)], list(mix)
        while left:
            ranked = [(_distance(c, {last: 1}) - 0.3 * _distance(c, coming), c) for c in left]
            last = min(ranked)[1]
            left.remove(last)
            like = {c: share for c, share in mix.items() if _alike(switches, c, last)}
            yield switches[0].snap(time), _blended(switches, last, mix, like)
            time += mix[last] * length


def _one_a_period(
    switches: Sequence[SwitchingRules], edges: list[int], mixes: list[Mix], shortage_weight: float
) -> Turns:
    """Run the one combination that leaves least running time owed, and carry over the rest."""
    owed = np.zeros(len(switches))
    for start, end in pairwise(switches[0].edges):
        seconds: Mix = defaultdict(float)
        for (since, until), mix in zip(pairwise(edges), mixes, strict=True):
            for combination, share in mix.items() if start <= since < end else ():
                seconds[combination] += share * (until - since)
        duties = np.array([list(map(_duty, switches, combination)) for combination in seconds])
        left = owed + np.array(list(seconds.values())) @ duties - (end - start) * duties
        best = int(np.maximum(shortage_weight * left, -left).sum(1).argmin())
        owed = left[best].clip(min=0.0) if shortage_weight > _SHORTAGE_WEIGHT / 2 else left[best]
        yield start, _blended(switches, list(seconds)[best], seconds, seconds)


def _duty(rules: SwitchingRules, state: float) -> float:
    if state == CLOSED or rules.fades:
        return 0.0
    return state / rules.on if rules.rates else 1.0


def _alike(switches: Sequence[SwitchingRules], one: Combination, other: Combination) -> bool:
    return all(_duty(s, a) == _duty(s, b) for s, a, b in zip(switches, one, other, strict=True))


def _distance(combination: Combination, mix: Mix) -> float:
    return sum(
        share * sum((a == CLOSED) != (b == CLOSED) for a, b in zip(combination, other, strict=True))
        for other, share in mix.items()
    )


def _blended(
    switches: Sequence[SwitchingRules], now: Combination, mix: Mix, like: Mix
) -> Combination:
    """Give open links their mean settings in a mix, and those that fade their mean in `like`."""
    states = list(now)
    for place, rules in enumerate(switches):
        if rules.fades:
            amounts = [(rules.amount(c[place]), share) for c, share in like.items()]
            states[place] = rules.state_for(_mean(amounts))
        elif rules.range and now[place] != CLOSED:
            open_ = [(rules.amount(c[place]), s) for c, s in mix.items() if c[place] != CLOSED]
            states[place] = rules.setting(_mean(open_))
    return tuple(states)


def _mean(weighted: list[tuple[float, float]]) -> float:
    return sum(value * share for value, share in weighted) / sum(share for _, share in weighted)


def _in_turn(plan: list[LinkSchedule], identical_pumps: Group) -> list[LinkSchedule]:
    """Deal out what some identical pumps do so that the first to start is the first to stop."""
    running: list[int] = []
    resting = list(range(len(identical_pumps)))
    changes: list[list[tuple[int, float]]] = [[] for _ in identical_pumps]
    for time in sorted({time for decision in identical_pumps for time, _ in plan[decision]}):
        states = [
            s for decision in identical_pumps if (s := state_at(plan[decision], time)) != CLOSED
        ]
        while len(running) > len(states):
            resting.append(running.pop(0))
        while len(running) < len(states):
            running.append(resting.pop(0))
        for member, state in zip(running + resting, states + [CLOSED] * len(resting), strict=True):
            changes[member].append((time, state))
    return [tidy(link_schedule) for link_schedule in changes]
