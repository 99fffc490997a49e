"""One step of refinement: the best moves in the linear model, rounded to the switch grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hydro_opt.epanet.stepping import STEP, Floats
from hydro_opt.models.linear import LinearProgram, Solution
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.scheduling.auto.bench import Bench, Trial
from hydro_opt.scheduling.auto.plan import CLOSED, Plan, Track, tidy
from hydro_opt.scheduling.auto.timing.levers import Kind, Levers
from hydro_opt.scheduling.auto.timing.sensitivity import Sensitivity
from hydro_opt.scheduling.auto.timing.spacing import Spacing, spacings

Frozen = tuple[tuple[int, float, float], ...]

# A setting may cross its whole range when times may move this many seconds.
_TRUST_FOR_WHOLE_RANGE = 4 * HOUR
# Rounding minds the limits this many times more than the search does.
_ROUNDING_CARE = 8.0
_MOST_ROUNDING_LEVERS = 48


@dataclass(frozen=True)
class Stance:
    """How bold a step is. Switches move at most `trust` seconds, and a m3 short costs `penalty`.

    A move must gain `friction` times what the power that it shifts costs, or it only adds model
    error. A missed limit is cleared by what its strongest lever does in `cushion` seconds.
    Any other gets a quarter of that, and is not approached closer than the whole. Each of `frozen`
    is a decision and a span in which it stays as it is.
    """

    trust: float
    penalty: float
    friction: float = 0.002
    cushion: float = 0.0
    frozen: Frozen = ()


def best_step(
    bench: Bench,
    trial: Trial,
    levers: Levers,
    models: Sequence[Sensitivity],
    stance: Stance,
) -> tuple[Plan, float]:
    """Return the plan that the models favour and the gain they expect."""
    step = _Step(bench, trial, levers, models, stance)
    moves = step.solve()
    if moves is None:
        return trial.plan, 0.0
    gain = step.merit(np.zeros_like(moves)) - step.merit(moves)
    return step.apply(step.rounded(moves)), gain


class _Step:
    """The linear program of a step. Times move in grid units, and settings in whole ranges."""

    def __init__(
        self,
        bench: Bench,
        trial: Trial,
        levers: Levers,
        models: Sequence[Sensitivity],
        stance: Stance,
    ) -> None:
        trust, penalty = stance.trust, stance.penalty
        self.bench, self.plan, self.levers = bench, trial.plan, levers.levers
        count, meters = len(self.levers), bench.prices.meters
        shared, spills = count + len(meters), sum(model.spills for model in models)
        self.timed = np.zeros(shared + spills, dtype=bool)
        self.timed[:count] = [lever.kind is not Kind.SETTING for lever in self.levers]
        self.fresh = np.zeros_like(self.timed)
        self.fresh[:count] = [lever.kind is Kind.INSERT for lever in self.levers]
        self.room = np.concatenate([model.room for model in models])
        self.prices = penalty * np.concatenate([model.weights for model in models])
        self.effects = np.zeros((len(self.room), len(self.timed)))
        row, column = 0, shared
        for model in models:
            rows = self.effects[row : row + len(model.room)]
            rows[:, :shared] = model.effects[:, :shared]
            rows[:, column : column + model.spills] = model.effects[:, shared:]
            row, column = row + len(model.room), column + model.spills
        tanks = bench.storage.count
        power = np.abs(levers.pulses[:, tanks]) * np.maximum(levers.spans, 1.0)
        self.costs = np.full(len(self.timed), 1e-3 * bench.water_value)
        self.costs[:count] = models[0].costs[:count] + np.bincount(
            levers.owners, penalty * levers.misses + stance.friction * power, count
        )
        self.costs[count:shared] = [meter.demand_charge for meter in meters]
        strongest = np.abs(self.effects[:, self.timed]).max(1, initial=0.0)
        cushions = stance.cushion * strongest * np.concatenate([m.binding for m in models])
        kept = np.maximum(self.room - cushions, np.minimum(self.room, cushions / 4) - cushions / 4)
        self.room = np.where(self.room < 0, self.room - cushions, kept)
        self.costs[self.timed] *= bench.grid
        self.effects[:, self.timed] *= bench.grid
        self.lower, self.upper = np.zeros(len(self.timed)), np.full(len(self.timed), np.inf)
        self.upper[:count] = [self._bound(number, trust) for number in range(count)]
        peaks = bench.loads(trial.rows[trial.rows[:, STEP] > 0]).max(0, initial=0.0)
        for number, (meter, peak) in enumerate(zip(meters, peaks, strict=True), count):
            self.lower[number] = -min(0.05 * peak, max(0.0, peak - meter.peak_so_far))
        self.spacings, blocked = spacings(bench, trial, levers, 2 * trust)
        self.upper[blocked] = 0.0
        places = np.array([(lever.decision, lever.time) for lever in self.levers]).reshape(-1, 2).T
        for decision, since, until in stance.frozen:
            within = (places[0] == decision) & (since <= places[1]) & (places[1] <= until)
            self.upper[:count][within] = 0.0
        # Effects too slight to matter only slow the solver down.
        reach = np.abs(self.effects) * np.minimum(self.upper, trust)
        self.effects[reach < 1e-4 * reach.max(1, keepdims=True, initial=0.0)] = 0.0
        self.held = np.zeros(len(self.timed), dtype=bool)

    def merit(self, moves: Floats) -> float:
        """Return the model's change in cost plus its price for all that is missing."""
        missing = np.maximum(0.0, -self.room - self.effects @ moves)
        return float(self.costs @ moves + self.prices @ missing)

    def solve(self) -> Floats | None:
        """Return the best moves off the grid, with the best insertion for each link let in."""
        fresh = self.fresh
        used = np.flatnonzero(~fresh).tolist()
        program, rows, unit = LinearProgram(presolve=False), len(self.room), self.bench.water_value
        columns = program.add_columns(self.costs[used] / unit, self.lower[used], self.upper[used])
        misses = program.add_columns(self.prices / unit, 0.0, np.inf)
        program.add_rows(
            np.column_stack((np.broadcast_to(columns, (rows, len(used))), misses)),
            np.column_stack((self.effects[:, used], np.ones(rows))),
            -self.room,
            np.inf,
        )
        self.gaps = np.zeros((len(self.spacings), len(self.timed)))
        for number, spacing in enumerate(self.spacings):
            self.gaps[number, spacing.levers] = spacing.signs
        self.least_gaps = np.array([self._gap(s, s.may_vanish) for s in self.spacings])
        program.add_rows(columns, self.gaps[:, used], self.least_gaps, np.inf)
        place = dict(zip(used, columns.tolist(), strict=True))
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

    def rounded(self, moves: Floats) -> Floats:
        """Round times to the grid, then mend the harm with single and paired moves of one unit."""
        loose = np.where(self.timed, np.abs(moves - np.round(moves)), 0.0)
        moves = np.where(self.timed, np.round(moves), moves)
        free = self.timed & ~self.held & (self.upper >= 1)
        free &= ~self.fresh | (moves > 0)
        order = np.argsort(-loose, kind="stable")
        chosen = order[free[order]][:_MOST_ROUNDING_LEVERS]
        if not len(chosen):
            return moves
        effects = np.vstack((self.effects, self.gaps))
        room = np.concatenate((self.room, -self.least_gaps)) + effects @ moves
        prices = np.append(_ROUNDING_CARE * self.prices, np.full(len(self.gaps), 1e12))
        near = room < 3 * np.abs(effects[:, chosen]).max(1, initial=0.0)
        room, prices = room[near] + 1e-9, prices[near]
        signs = np.repeat([0.0, 1.0, -1.0], [1, len(chosen), len(chosen)])
        which = np.concatenate(([0], chosen, chosen)).astype(np.int64)
        shifts, costs = (effects[near][:, which] * signs).T, self.costs[which] * signs
        for _ in range(2 * len(chosen)):
            after = moves[which] + signs
            open_ = np.flatnonzero(
                (signs == 0) | (self.lower[which] <= after) & (after <= self.upper[which])
            )
            once = room + shifts[open_]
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
                room = room + shifts[pick]
        return moves

    def apply(self, moves: Floats) -> Plan:
        """Return the plan after the moves. A track that would break its limits stays as it was."""
        plan = list(self.plan)
        moved: dict[int, list[int]] = {}
        for number in np.flatnonzero(moves[: len(self.levers)] > 1e-9).tolist():
            moved.setdefault(self.levers[number].decision, []).append(number)
        for decision, numbers in moved.items():
            track = self._track_after(decision, numbers, moves)
            if self.bench.switches[decision].allows(track):
                plan[decision] = track
        return tuple(plan)

    def _track_after(self, decision: int, numbers: list[int], moves: Floats) -> Track:
        switch, track = self.bench.switches[decision], self.plan[decision]
        times, states = [time for time, _ in track], [state for _, state in track]
        for number in numbers:
            lever = self.levers[number]
            if lever.kind is Kind.SHIFT:
                times[lever.change] += lever.sign * int(moves[number]) * switch.grid
            elif lever.kind is Kind.SETTING and switch.range:
                shift = lever.sign * moves[number] * (switch.range[1] - switch.range[0])
                states[lever.change] = switch.setting(states[lever.change] + float(shift))
        changes = [(0, states[-1]), *zip(times, states, strict=True)]
        if times[0] < 0:
            changes.append((switch.duration + times[0], states[0]))
        snapped = [(switch.snap(time), state) for time, state in changes]
        track = tidy(change for change in snapped if change[0] < switch.duration)
        for number in numbers:
            lever = self.levers[number]
            if lever.kind is Kind.INSERT:
                other = switch.snap(lever.time + lever.sign * moves[number] * switch.grid)
                start, end = sorted((lever.time, other))
                painted = switch.paint(track, start, end, lever.state)
                track = painted if switch.allows(painted) else track
        return track

    def _bound(self, number: int, trust: float) -> float:
        lever = self.levers[number]
        switch = self.bench.switches[lever.decision]
        if lever.kind is Kind.SETTING and switch.range:
            low, high = switch.range
            state = self.plan[lever.decision][lever.change][1]
            room = high - state if lever.sign > 0 else state - low
            return min(room / (high - low), trust / _TRUST_FOR_WHOLE_RANGE)
        if lever.kind is Kind.INSERT:
            shortest = self._shortest(number) * switch.grid
            return min(max(trust, shortest), lever.reach) // switch.grid * (lever.reach >= shortest)
        return min(max(trust, switch.grid), lever.reach) // switch.grid

    def _shortest(self, number: int) -> int:
        lever = self.levers[number]
        switch = self.bench.switches[lever.decision]
        return max(
            1, -(-(switch.min_off if lever.state == CLOSED else switch.min_on) // switch.grid)
        )

    def _gap(self, spacing: Spacing, vanishing: bool) -> float:
        return float(
            -((spacing.length - (0 if vanishing else spacing.shortest)) // self.bench.grid)
        )

    def _best_insertions(self, worth: Floats) -> list[int]:
        """Pick for each link and day the insertion worth most, if it pays for its start."""
        best: dict[tuple[int, int], int] = {}
        for number in np.argsort(worth, kind="stable")[: int((worth < 0).sum())].tolist():
            lever = self.levers[number]
            if worth[number] + self.bench.switches[lever.decision].start_cost < 0:
                best.setdefault((lever.decision, lever.time // DAY), number)
        return list(best.values())

    def _moves(self, solution: Solution, place: dict[int, int]) -> Floats:
        moves = np.zeros(len(self.timed))
        moves[list(place)] = solution.values[list(place.values())]
        return moves

    def _settle(
        self, program: LinearProgram, moves: Floats, place: dict[int, int], rows: int
    ) -> bool:
        """Rule out what the program allows and a plan does not. Return whether there was any."""
        changed = False
        both: dict[tuple[Kind, int, int], int] = {}
        for number in np.flatnonzero(moves[: len(self.levers)] > 1e-6).tolist():
            lever = self.levers[number]
            if lever.kind is Kind.INSERT:
                shortest = self._shortest(number)
                if moves[number] >= shortest / 2:
                    self.lower[number] = shortest
                if moves[number] >= shortest - 1e-6:
                    continue
                self.upper[number] *= self.lower[number] > 0
            else:  # a change cannot move both ways at once
                other = both.setdefault((lever.kind, lever.decision, lever.change), number)
                if other == number:
                    continue
                number = min(other, number, key=lambda n: moves[n])
                self.upper[number] = 0.0
            program.bound_column(place[number], self.lower[number], self.upper[number])
            changed = True
        for number, (spacing, gap) in enumerate(zip(self.spacings, self.gaps @ moves, strict=True)):
            if not spacing.may_vanish or self.held[spacing.levers].any():
                continue
            gone, kept = self._gap(spacing, True), self._gap(spacing, False)
            if gap < gone + 1e-6:
                self.held[spacing.levers] = kept > gone + 1
                program.bound_row(rows + number, gone, gone)
                continue
            self.least_gaps[number] = kept
            if gap < kept - 1e-6:
                program.bound_row(rows + number, kept, np.inf)
                changed = True
        return changed
