"""One step of refinement: the best moves in the linear model, rounded to the switching grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hydro_opt.epanet.stepping import STEP, TIME
from hydro_opt.evaluation.encoding import CLOSED, EncodedSchedule
from hydro_opt.evaluation.evaluator import Evaluation, Evaluator
from hydro_opt.formulations.linear import LinearProgram, LinearSolution
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import DAY
from hydro_opt.scheduling.refinement.linearisation import Sensitivities
from hydro_opt.scheduling.refinement.perturbations import (
    RADIUS_FOR_WHOLE_RANGE,
    PerturbationKind,
    Perturbations,
    apply_step,
)

Change = tuple[int, int]  # a decision, and an index in its link schedule

# A load this share over the present peak is the drift of tank levels, not one more pump.
_PEAK_DRIFT = 0.02
# One link in four may jump for each so many seconds of the trust radius, and always at least one
# link.
_RADIUS_FOR_A_JUMP = 450
# A jump must gain this share of what the dearest water costs in its period.
_LEAST_JUMP_GAIN = 1e-3
# In rounding, infeasibility costs this many times the step's penalty.
_ROUNDING_PENALTY = 8.0
_MOST_ROUNDED_MOVES = 48


@dataclass(frozen=True)
class Spacing:
    """Two switches `length` seconds apart stay `shortest` apart, or meet if they `may_vanish`."""

    perturbations: list[int]
    signs: list[int]
    length: int
    shortest: int
    may_vanish: bool


def spacings(
    evaluator: Evaluator, evaluation: Evaluation, perturbations: Perturbations, within: float
) -> tuple[list[Spacing], list[int]]:
    """Return the spacings that moves of `within` seconds could break, and the moves to forbid."""
    shifts: dict[Change, list[int]] = {}
    for number, perturbation in enumerate(perturbations.perturbations):
        if perturbation.kind is PerturbationKind.SHIFT:
            shifts.setdefault((perturbation.decision, perturbation.change), []).append(number)
    found = []

    def keep_apart(first: Change, second: Change, length: int, shortest: int, own: bool) -> None:
        early, late = shifts.get(first, []), shifts.get(second, [])
        if length - shortest < max(within, 2 * evaluator.grid) and first != second and early + late:
            signs = [-perturbations.perturbations[n].sign for n in early] + [
                perturbations.perturbations[n].sign for n in late
            ]
            may_vanish = own and shortest > 0 and length <= within
            found.append(Spacing(early + late, signs, length, shortest, may_vanish))

    for decision, (rules, link_schedule) in enumerate(
        zip(evaluator.switches, perturbations.plan, strict=True)
    ):
        earlier = [rules.before(link_schedule), *(state for _, state in link_schedule)]
        changes = [n for n in range(len(link_schedule)) if link_schedule[n][1] != earlier[n]]
        turns = [n for n in changes if CLOSED in (link_schedule[n][1], earlier[n])]
        for chain in (turns, changes) if len(changes) > len(turns) else (turns,):
            for first, second in pairwise(chain if rules.past else chain + chain[:1]):
                length = (link_schedule[second][0] - link_schedule[first][0]) % rules.duration
                shortest = rules.min_off if link_schedule[first][1] == CLOSED else rules.min_on
                shortest *= chain is turns
                keep_apart((decision, first), (decision, second), length, shortest, True)
        if turns and rules.held_until:
            start, first_turn = (decision, -1), (decision, turns[0])
            keep_apart(start, first_turn, link_schedule[turns[0]][0], rules.held_until, False)

    for station in evaluator.layout.stations if evaluator.staggers else ():
        starts = sorted(
            (link_schedule[n][0], (decision, n))
            for decision in station
            for link_schedule in [perturbations.plan[decision]]
            for n in range(1, len(link_schedule))
            if link_schedule[n - 1][1] == CLOSED != link_schedule[n][1]
        )
        for (since, one), (until, next_one) in pairwise(starts):
            keep_apart(one, next_one, until - since, min(evaluator.grid, until - since), False)

    blocked = []
    for number, other, length in _overloads(evaluator, evaluation, perturbations):
        perturbation = perturbations.perturbations[number]
        mine = (perturbation.decision, perturbation.change)
        if other is not None and perturbation.kind is PerturbationKind.SHIFT:
            early, late = (mine, other) if perturbation.sign > 0 else (other, mine)
            keep_apart(early, late, length, 0, False)
        elif length < within:
            blocked.append(number)
    return found, blocked


def _overloads(
    evaluator: Evaluator, evaluation: Evaluation, perturbations: Perturbations
) -> list[tuple[int, Change | None, int]]:
    """Find each perturbation that would run a pump into a time when its meter cannot take it.

    Returns the perturbation, the switch at which that time begins if there is one, and how far off
    it is.
    """
    rows = evaluation.rows[evaluation.rows[:, STEP] > 0]
    found: list[tuple[int, Change | None, int]] = []
    first_load = perturbations.direct_effects.shape[1] - len(evaluator.prices.caps)
    for meter, (data, loads) in enumerate(
        zip(evaluator.prices.meters, evaluator.loads(rows).T, strict=True)
    ):
        limit = evaluator.prices.caps[meter]
        if data.demand_charge and evaluation.infeasibility == 0:
            limit = min(limit, max(loads.max() * (1 + _PEAK_DRIFT), data.peak_so_far))
        added = perturbations.direct_effects[:, first_load + meter]
        for sample in np.flatnonzero(
            (perturbations.spans == 0) & (added > _PEAK_DRIFT * limit)
        ).tolist():
            number = int(perturbations.owners[sample])
            perturbation = perturbations.perturbations[number]
            ahead = (rows[:, TIME] >= perturbation.time) == (perturbation.sign > 0)
            full = rows[ahead & (loads + added[sample] > limit)]
            if len(full):
                edge = int(
                    full[0, TIME] if perturbation.sign > 0 else full[-1, TIME] + full[-1, STEP]
                )
                others = (
                    (decision, index)
                    for decision, link_schedule in enumerate(perturbations.plan)
                    for index, (time, state) in enumerate(link_schedule)
                    if time == edge
                    and index
                    and state != link_schedule[index - 1][1]
                    and evaluator.switches[decision].link in data.pumps
                    and decision != perturbation.decision
                    and (state != CLOSED) == (perturbation.sign > 0)
                )
                found.append((number, next(others, None), abs(edge - perturbation.time)))
    return found


Frozen = tuple[tuple[int, float, float], ...]


@dataclass(frozen=True)
class StepControl:
    """The trust region and the prices of a step.

    Switches move at most `trust_radius` seconds, and a m3 of infeasibility costs `penalty`. A move
    must gain `move_cost` times what the power or water that it shifts costs, or it only adds model
    error. A missed limit is cleared by what its strongest perturbation does in `margin` seconds.
    Any other gets a quarter of that, and is not approached closer than the whole. Each of `frozen`
    is a decision and a span in which it stays as it is.
    """

    trust_radius: float
    penalty: float
    move_cost: float = 0.002
    margin: float = 0.0
    frozen: Frozen = ()


def best_step(
    evaluator: Evaluator,
    evaluation: Evaluation,
    perturbations: Perturbations,
    models: Sequence[Sensitivities],
    control: StepControl,
) -> tuple[EncodedSchedule, float]:
    """Return the plan that the models favour and the gain they expect."""
    step = _StepProgram(evaluator, evaluation, perturbations, models, control)
    moves = step.solve()
    if moves is None:
        return evaluation.plan, 0.0
    whole = step.with_whole_jumps(moves) if evaluator.problem.periods else _rounded(step, moves)
    gain = step.merit(np.zeros_like(moves)) - step.merit(
        whole if evaluator.problem.periods else moves
    )
    return apply_step(evaluator, evaluation.plan, perturbations, whole), gain


class _StepProgram:
    """The linear program of a step. Times move in grid units, and settings in whole ranges.

    `slack + effects @ moves` is priced below 0, and `gaps @ moves` is at least `least_gaps`. The
    `timed` columns must be whole numbers, and jumps are among them, as 0 or 1. In rounding, those
    `held` stay as they are, and no unused `fresh` one is begun.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        evaluation: Evaluation,
        perturbations: Perturbations,
        models: Sequence[Sensitivities],
        control: StepControl,
    ) -> None:
        trust_radius, penalty = control.trust_radius, control.penalty
        self.evaluator, self.plan, self.perturbations = (
            evaluator,
            evaluation.plan,
            perturbations.perturbations,
        )
        count, meters = len(self.perturbations), evaluator.prices.meters
        shared, spills = count + len(meters), sum(model.spills for model in models)
        self.timed = np.zeros(shared + spills, dtype=bool)
        self.timed[:count] = [
            perturbation.kind is not PerturbationKind.SETTING for perturbation in self.perturbations
        ]
        self.fresh = np.zeros_like(self.timed)
        self.fresh[:count] = [
            perturbation.kind is PerturbationKind.INSERT for perturbation in self.perturbations
        ]
        self.jumps = [
            n
            for n, perturbation in enumerate(self.perturbations)
            if perturbation.kind is PerturbationKind.JUMP
        ]
        self.most_jumps = max(
            1, int(trust_radius / _RADIUS_FOR_A_JUMP * max(1, len(self.plan) / 4))
        )
        self.slack = np.concatenate([model.slack for model in models])
        self.prices = penalty * np.concatenate([model.weights for model in models])
        self.effects = np.zeros((len(self.slack), len(self.timed)))
        row, column = 0, shared
        for model in models:
            rows = self.effects[row : row + len(model.slack)]
            rows[:, :shared] = model.effects[:, :shared]
            rows[:, column : column + model.spills] = model.effects[:, shared:]
            row, column = row + len(model.slack), column + model.spills
        tanks = evaluator.storage.count
        power = np.abs(perturbations.direct_effects[:, tanks]) * np.maximum(
            perturbations.spans, 1.0
        )
        volumes = [self._volume(number) for number in range(count)]
        self.costs = np.full(len(self.timed), 1e-3 * evaluator.water_value)
        self.costs[:count] = models[0].costs[:count] + np.bincount(
            perturbations.owners,
            penalty * perturbations.infeasibilities + control.move_cost * power,
            count,
        )
        self.costs[:count] += control.move_cost * evaluator.water_value * np.array(volumes)
        self.costs[count:shared] = [meter.demand_charge for meter in meters]
        self.costs[self.jumps] += [self._jump_costs(number) for number in self.jumps]
        by_second = self.timed.copy()
        by_second[self.jumps] = False
        paces = by_second.astype(np.float64)
        paces[:count] += [self._is_tuned(n) / RADIUS_FOR_WHOLE_RANGE for n in range(count)]
        strongest = (np.abs(self.effects) * paces).max(1, initial=0.0)
        margins = control.margin * strongest * np.concatenate([m.binding for m in models])
        kept = np.maximum(self.slack - margins, np.minimum(self.slack, margins / 4) - margins / 4)
        self.slack = np.where(self.slack < 0, self.slack - margins, kept)
        self.costs[by_second] *= evaluator.grid
        self.effects[:, by_second] *= evaluator.grid
        self.lower, self.upper = np.zeros(len(self.timed)), np.full(len(self.timed), np.inf)
        self.upper[:count] = [self._bound(number, trust_radius) for number in range(count)]
        peaks = evaluator.loads(evaluation.rows[evaluation.rows[:, STEP] > 0]).max(0, initial=0.0)
        for number, (meter, peak) in enumerate(zip(meters, peaks, strict=True), count):
            self.lower[number] = -min(0.05 * peak, max(0.0, peak - meter.peak_so_far))
        self.spacings, blocked = spacings(evaluator, evaluation, perturbations, 2 * trust_radius)
        self.upper[blocked] = 0.0
        places = (
            np.array(
                [(perturbation.decision, perturbation.time) for perturbation in self.perturbations]
            )
            .reshape(-1, 2)
            .T
        )
        for decision, since, until in control.frozen:
            within = (places[0] == decision) & (since <= places[1]) & (places[1] <= until)
            self.upper[:count][within] = 0.0
        # Effects too slight to matter only slow the solver down.
        spans = np.abs(self.effects) * np.minimum(self.upper, trust_radius)
        self.effects[spans < 1e-4 * spans.max(1, keepdims=True, initial=0.0)] = 0.0
        self.held = np.zeros(len(self.timed), dtype=bool)

    def merit(self, moves: Floats) -> float:
        """Return the model's change in cost plus its price for all that is missing."""
        missing = np.maximum(0.0, -self.slack - self.effects @ moves)
        return float(self.costs @ moves + self.prices @ missing)

    def solve(self) -> Floats | None:
        """Return the best moves off the grid, with the best insertion for each link let in."""
        fresh = self.fresh
        used = np.flatnonzero(~fresh).tolist()
        program, rows, unit = (
            LinearProgram(presolve=False),
            len(self.slack),
            self.evaluator.water_value,
        )
        columns = program.add_columns(self.costs[used] / unit, self.lower[used], self.upper[used])
        infeasibilities = program.add_columns(self.prices / unit, 0.0, np.inf)
        program.add_rows(
            np.column_stack((np.broadcast_to(columns, (rows, len(used))), infeasibilities)),
            np.column_stack((self.effects[:, used], np.ones(rows))),
            -self.slack,
            np.inf,
        )
        self.gaps = np.zeros((len(self.spacings), len(self.timed)))
        for number, spacing in enumerate(self.spacings):
            self.gaps[number, spacing.perturbations] = spacing.signs
        self.least_gaps = np.array([self._gap(s, s.may_vanish) for s in self.spacings])
        program.add_rows(columns, self.gaps[:, used], self.least_gaps, np.inf)
        place = dict(zip(used, columns.tolist(), strict=True))
        self._solved = program, place
        if self.jumps:
            program.add_rows([[place[n] for n in self.jumps]], 1.0, 0.0, self.most_jumps)
        solution = program.solve()
        if solution is not None and fresh.any():
            worth = (self.costs - unit * solution.duals[:rows] @ self.effects) * np.where(
                fresh, self.upper, 0
            )
            for number in self._best_insertions(worth):
                cost, upper = self.costs[number] / unit, self.upper[number]
                place[number] = program.add_column_to_rows(cost, upper, self.effects[:, number])
            solution = program.solve() if len(place) > len(used) else solution
        for _ in range(4):
            if solution is None:
                return None
            moves = self._moves(solution, place)
            if not self._settle(program, moves, place, rows):
                break
            solution = program.solve()
        return moves

    def with_whole_jumps(self, moves: Floats) -> Floats:
        """Make the jumps whole, or leave them out if that is better, and fit the settings anew."""
        program, place = self._solved
        options = [np.zeros_like(moves) if self.jumps else moves]
        for jumps in (_rounded(self, moves), options[0]) if self.jumps else ():
            for number in self.jumps:
                program.bound_column(place[number], jumps[number], jumps[number])
            if solution := program.solve():
                options.append(self._moves(solution, place))
        return min(options, key=self.merit)

    def _bound(self, number: int, trust_radius: float) -> float:
        perturbation = self.perturbations[number]
        rules = self.evaluator.switches[perturbation.decision]
        if perturbation.kind is PerturbationKind.SETTING and rules.range:
            low, high = rules.range
            slack = high - perturbation.base if perturbation.sign > 0 else perturbation.base - low
            # A throttle's range may be far beyond any flow that it will see.
            excess = max(1.0, self._flow_range(number) / (4 * self.evaluator.typical_flow))
            return min(slack / (high - low), trust_radius / RADIUS_FOR_WHOLE_RANGE / excess)
        if perturbation.kind is PerturbationKind.JUMP:
            return 1.0
        if perturbation.kind is PerturbationKind.INSERT:
            shortest = self._shortest(number) * rules.grid
            return (
                min(max(trust_radius, shortest), perturbation.max_seconds)
                // rules.grid
                * (perturbation.max_seconds >= shortest)
            )
        return min(max(trust_radius, rules.grid), perturbation.max_seconds) // rules.grid

    def _volume(self, number: int) -> float:
        """Return the m3 that a throttle's whole range would pass while a perturbation lasts."""
        perturbation = self.perturbations[number]
        return (
            self._flow_range(number) * perturbation.max_seconds
            if perturbation.kind is PerturbationKind.SETTING
            else 0.0
        )

    def _flow_range(self, number: int) -> float:
        rules = self.evaluator.switches[self.perturbations[number].decision]
        low, high = rules.range if rules.range and rules.throttles else (0.0, 0.0)
        return (high - low) * self.evaluator.problem.network.units.flow.size

    def _is_tuned(self, number: int) -> bool:
        perturbation = self.perturbations[number]
        return perturbation.kind is PerturbationKind.SETTING and bool(
            self.evaluator.switches[perturbation.decision].cuts
        )

    def _jump_costs(self, number: int) -> float:
        """Return the cost of the starts that a jump adds, and the least that it must gain."""
        perturbation = self.perturbations[number]
        rules, link_schedule = (
            self.evaluator.switches[perturbation.decision],
            self.plan[perturbation.decision],
        )
        after = rules.paint(
            link_schedule,
            perturbation.time,
            perturbation.time + perturbation.max_seconds,
            perturbation.state,
        )
        least = (
            _LEAST_JUMP_GAIN
            * self.evaluator.water_value
            * self.evaluator.typical_flow
            * perturbation.max_seconds
        )
        return least + rules.start_cost * (
            len(rules.starts(after)) - len(rules.starts(link_schedule))
        )

    def _shortest(self, number: int) -> int:
        perturbation = self.perturbations[number]
        rules = self.evaluator.switches[perturbation.decision]
        return max(
            1, -(-(rules.min_off if perturbation.state == CLOSED else rules.min_on) // rules.grid)
        )

    def _gap(self, spacing: Spacing, vanishing: bool) -> float:
        return float(
            -((spacing.length - (0 if vanishing else spacing.shortest)) // self.evaluator.grid)
        )

    def _best_insertions(self, worth: Floats) -> list[int]:
        """Pick for each link and day the insertion worth most, if it pays for its start."""
        best: dict[tuple[int, int], int] = {}
        for number in np.argsort(worth, kind="stable")[: int((worth < 0).sum())].tolist():
            perturbation = self.perturbations[number]
            if worth[number] + self.evaluator.switches[perturbation.decision].start_cost < 0:
                best.setdefault((perturbation.decision, perturbation.time // DAY), number)
        return list(best.values())

    def _moves(self, solution: LinearSolution, place: dict[int, int]) -> Floats:
        moves = np.zeros(len(self.timed))
        moves[list(place)] = solution.values[list(place.values())]
        return moves

    def _settle(
        self, program: LinearProgram, moves: Floats, place: dict[int, int], rows: int
    ) -> bool:
        """Rule out what the program allows and a plan does not. Return whether there was any."""
        changed = False
        both: dict[tuple[PerturbationKind, int, int], int] = {}
        for number in np.flatnonzero(moves[: len(self.perturbations)] > 1e-6).tolist():
            perturbation = self.perturbations[number]
            if perturbation.kind is PerturbationKind.INSERT:
                shortest = self._shortest(number)
                if moves[number] >= shortest / 2:
                    self.lower[number] = shortest
                if moves[number] >= shortest - 1e-6:
                    continue
                self.upper[number] *= self.lower[number] > 0
            else:  # a change cannot move both ways at once
                other = both.setdefault(
                    (perturbation.kind, perturbation.decision, perturbation.change), number
                )
                if other == number:
                    continue
                number = min(other, number, key=lambda n: moves[n])
                self.upper[number] = 0.0
            program.bound_column(place[number], self.lower[number], self.upper[number])
            changed = True
        for number, (spacing, gap) in enumerate(zip(self.spacings, self.gaps @ moves, strict=True)):
            if not spacing.may_vanish or self.held[spacing.perturbations].any():
                continue
            gone, kept = self._gap(spacing, True), self._gap(spacing, False)
            if gap < gone + 1e-6:
                self.held[spacing.perturbations] = kept > gone + 1
                program.bound_row(rows + number, gone, gone)
                continue
            self.least_gaps[number] = kept
            if gap < kept - 1e-6:
                program.bound_row(rows + number, kept, np.inf)
                changed = True
        return changed


def _rounded(step: _StepProgram, moves: Floats) -> Floats:
    """Round times to the grid, then make up for that with single and paired moves of one unit."""
    loose = np.where(step.timed, np.abs(moves - np.round(moves)), 0.0)
    moves = np.where(step.timed, np.round(moves), moves)
    free = step.timed & ~step.held & (step.upper >= 1)
    free &= ~step.fresh | (moves > 0)
    order = np.argsort(-loose, kind="stable")
    chosen = order[free[order]][:_MOST_ROUNDED_MOVES]
    if not len(chosen):
        return moves
    effects = np.vstack((step.effects, step.gaps))
    slack = np.concatenate((step.slack, -step.least_gaps)) + effects @ moves
    prices = np.append(_ROUNDING_PENALTY * step.prices, np.full(len(step.gaps), 1e12))
    near = slack < 3 * np.abs(effects[:, chosen]).max(1, initial=0.0)
    slack, prices = slack[near] + 1e-9, prices[near]
    signs = np.repeat([0.0, 1.0, -1.0], [1, len(chosen), len(chosen)])
    which = np.concatenate(([0], chosen, chosen)).astype(np.int64)
    shifts, costs = (effects[near][:, which] * signs).T, step.costs[which] * signs
    for _ in range(2 * len(chosen)):
        after = moves[which] + signs
        open_ = np.flatnonzero(
            (signs == 0) | (step.lower[which] <= after) & (after <= step.upper[which])
        )
        once = slack + shifts[open_]
        merits = costs[open_] + np.maximum(0.0, -once) @ prices
        picks = [int(merits.argmin())]
        if merits[picks[0]] >= merits[0] - 1e-9:
            twice = np.maximum(0.0, -once[:, None] - shifts[open_]) @ prices
            twice += costs[open_][:, None] + costs[open_]
            np.fill_diagonal(twice, np.inf)
            picks = list(divmod(int(twice.argmin()), len(open_)))
            if twice[picks[0], picks[1]] >= merits[0] - 1e-9:
                break
        for pick in open_[picks]:
            moves[which[pick]] += signs[pick]
            slack = slack + shifts[pick]
    return moves
