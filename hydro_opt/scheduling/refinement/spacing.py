"""The distances between switches that a step of refinement must keep."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation.encoding import CLOSED
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.scheduling.refinement.levers import Kind, Levers

Change = tuple[int, int]  # a decision, and an index in its track

# A load this share over the present peak is the drift of tank levels, not one more pump.
_PEAK_DRIFT = 0.02


@dataclass(frozen=True)
class Spacing:
    """Two switches `length` seconds apart stay `shortest` apart, or meet if they `may_vanish`."""

    levers: list[int]
    signs: list[int]
    length: int
    shortest: int
    may_vanish: bool


def spacings(
    evaluator: Evaluator, evaluation: Evaluation, levers: Levers, within: float
) -> tuple[list[Spacing], list[int]]:
    """Return the spacings that moves of `within` seconds could break, and levers to leave be."""
    shifts: dict[Change, list[int]] = {}
    for number, lever in enumerate(levers.levers):
        if lever.kind is Kind.SHIFT:
            shifts.setdefault((lever.decision, lever.change), []).append(number)
    found = []

    def keep_apart(first: Change, second: Change, length: int, shortest: int, own: bool) -> None:
        early, late = shifts.get(first, []), shifts.get(second, [])
        if length - shortest < max(within, 2 * evaluator.grid) and first != second and early + late:
            signs = [-levers.levers[n].sign for n in early] + [levers.levers[n].sign for n in late]
            may_vanish = own and shortest > 0 and length <= within
            found.append(Spacing(early + late, signs, length, shortest, may_vanish))

    for decision, (switch, track) in enumerate(zip(evaluator.switches, levers.plan, strict=True)):
        earlier = [switch.before(track), *(state for _, state in track)]
        changes = [n for n in range(len(track)) if track[n][1] != earlier[n]]
        turns = [n for n in changes if CLOSED in (track[n][1], earlier[n])]
        for chain in (turns, changes) if len(changes) > len(turns) else (turns,):
            for first, second in pairwise(chain if switch.past else chain + chain[:1]):
                length = (track[second][0] - track[first][0]) % switch.duration
                shortest = switch.min_off if track[first][1] == CLOSED else switch.min_on
                shortest *= chain is turns
                keep_apart((decision, first), (decision, second), length, shortest, True)
        if turns and switch.held_until:
            start, first_turn = (decision, -1), (decision, turns[0])
            keep_apart(start, first_turn, track[turns[0]][0], switch.held_until, False)

    for station in evaluator.layout.stations if evaluator.staggers else ():
        starts = sorted(
            (track[n][0], (decision, n))
            for decision in station
            for track in [levers.plan[decision]]
            for n in range(1, len(track))
            if track[n - 1][1] == CLOSED != track[n][1]
        )
        for (since, one), (until, next_one) in pairwise(starts):
            keep_apart(one, next_one, until - since, min(evaluator.grid, until - since), False)

    blocked = []
    for number, other, length in _overloads(evaluator, evaluation, levers):
        lever = levers.levers[number]
        mine = (lever.decision, lever.change)
        if other is not None and lever.kind is Kind.SHIFT:
            early, late = (mine, other) if lever.sign > 0 else (other, mine)
            keep_apart(early, late, length, 0, False)
        elif length < within:
            blocked.append(number)
    return found, blocked


def _overloads(
    evaluator: Evaluator, evaluation: Evaluation, levers: Levers
) -> list[tuple[int, Change | None, int]]:
    """Find each lever that would run a pump into a time when its meter has no room for it.

    Returns the lever, the switch at which that time begins if there is one, and how far off it is.
    """
    rows = evaluation.rows[evaluation.rows[:, STEP] > 0]
    found: list[tuple[int, Change | None, int]] = []
    first_load = levers.pulses.shape[1] - len(evaluator.prices.caps)
    for meter, (data, loads) in enumerate(
        zip(evaluator.prices.meters, evaluator.loads(rows).T, strict=True)
    ):
        limit = evaluator.prices.caps[meter]
        if data.demand_charge and evaluation.infeasibility == 0:
            limit = min(limit, max(loads.max() * (1 + _PEAK_DRIFT), data.peak_so_far))
        added = levers.pulses[:, first_load + meter]
        for pulse in np.flatnonzero((levers.spans == 0) & (added > _PEAK_DRIFT * limit)).tolist():
            number = int(levers.owners[pulse])
            lever = levers.levers[number]
            ahead = (rows[:, TIME] >= lever.time) == (lever.sign > 0)
            full = rows[ahead & (loads + added[pulse] > limit)]
            if len(full):
                edge = int(full[0, TIME] if lever.sign > 0 else full[-1, TIME] + full[-1, STEP])
                others = (
                    (decision, index)
                    for decision, track in enumerate(levers.plan)
                    for index, (time, state) in enumerate(track)
                    if time == edge
                    and index
                    and state != track[index - 1][1]
                    and evaluator.switches[decision].link in data.pumps
                    and decision != lever.decision
                    and (state != CLOSED) == (lever.sign > 0)
                )
                found.append((number, next(others, None), abs(edge - lever.time)))
    return found
