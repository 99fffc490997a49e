"""The best head for each valve to take out, at given sites, by sequential linear programming.

Time steps are independent, and so are the sets of sites that a search compares. Each pair of the
two is a state, and states are solved together in batches, on as many threads as are allowed.
"""

from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Self

import numpy as np

from hydro_opt.formulations.linear import LinearProgram
from hydro_opt.hydraulics.loop_flows import OPEN, LoopFlowSolver, LoopResponse, Regulators
from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Floats
from hydro_opt.valves.controlled_zone import ControlledZone, ValveSite

# Metres of pressure that count as much as 1 m/s too fast, and as 1 m/s the wrong way in a valve.
_PER_VELOCITY, _PER_REVERSAL = 10.0, 1000.0
# Metres: the first limit on a move, a change that no longer counts, and a miss that does not.
_FIRST_TRUST_RADIUS, _CONVERGED, _MODEL_ERROR = 50.0, 2e-4, 2e-3
# A valve that gains nothing stays open.
_THROTTLING_COST = 1e-6
_FINAL_ITERATIONS = 60
# A velocity below this share of its limit is not watched in the next move.
_SLOW = 0.2
STILL = 1e-5  # m/s
_NUMBERS_IN_A_BATCH, _LARGEST_BATCH = 500_000, 128

# Metres of average zone pressure that it is worth to miss the limits by one metre less.
_PENALTY = 200.0
_MOST_ROUNDS = 40
_NOISE = 1e-6
# HiGHS refuses numbers that are far larger.
_LARGEST = 1e9


@dataclass(frozen=True)
class ValveStates:
    """A row for each state. `throttles` are the heads that its valves take out.

    A throttle is negative where the head behind a shut valve is higher than that before it.
    `outlet_heads` are behind the valves, and `speeds` the velocities through them. `missed` is
    the worst miss of a limit, in metres.
    """

    steps: Indices
    links: Indices
    signs: Floats
    throttles: Floats
    outlet_heads: Floats
    speeds: Floats
    chord_flows: Floats
    regulator_losses: Floats
    regimes: Indices
    pressure: Floats
    missed: Floats

    def __getitem__(self, rows: Indices | slice) -> Self:
        return type(self)(*(getattr(self, table.name)[rows] for table in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of all the parts."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    @property
    def excess(self) -> Floats:
        """What is missed beyond the error of the model."""
        return (self.missed - _MODEL_ERROR).clip(0)


class SettingOptimiser:
    """Optimises states of one zone.

    `check` may raise to stop. It is called with the number of states at hand, and often with 0.
    """

    def __init__(
        self,
        zone: ControlledZone,
        taken: Collection[str],
        workers: int,
        check: Callable[[int], None],
    ) -> None:
        self.zone, self.solver = zone, LoopFlowSolver(zone)
        self._regulators, self._rows = Regulators(zone, taken), zone.link_index
        self._workers, self._check = workers, check
        self._floored = np.flatnonzero(np.isfinite(zone.lowest).any(axis=1))
        self._capped = np.flatnonzero(np.isfinite(zone.highest).any(axis=1))
        # Valves cannot change the other flows, and are not to blame for them.
        self._limited = np.flatnonzero(
            np.isfinite(zone.most_flow) & (self.solver.forest.chain >= 0)
        )

    def unthrottled(self) -> ValveStates:
        """Return each time step with no valves."""
        count, regulators = len(self.zone.times), len(self._regulators.links)
        none = np.zeros((count, 0))
        states = ValveStates(
            steps=np.arange(count),
            links=none.astype(np.intp),
            signs=none,
            throttles=none,
            outlet_heads=none,
            speeds=none,
            chord_flows=self.zone.flows[self.solver.forest.chords].T,
            regulator_losses=np.zeros((count, regulators)),
            regimes=np.full((count, regulators), OPEN),
            pressure=np.full(count, np.inf),
            missed=np.zeros(count),
        )
        return self.optimise(states, _FINAL_ITERATIONS)

    def with_sites(
        self, states: ValveStates, site_sets: Sequence[Sequence[ValveSite]]
    ) -> ValveStates:
        """Return the states once for each set of sites. Valves that they have keep their heads."""
        links = np.array(
            [[self._rows[site.link] for site in sites] for sites in site_sets], np.intp
        )
        signs = np.array([[site.sign for site in sites] for sites in site_sets], dtype=float)
        links, signs = (np.repeat(table, len(states.steps), axis=0) for table in (links, signs))
        old = states[np.tile(np.arange(len(states.steps)), len(site_sets))]
        same = (links[:, :, None] == old.links[:, None]) & (signs[:, :, None] == old.signs[:, None])
        throttles = (same * old.throttles[:, None]).sum(axis=2)
        unknown = np.zeros(links.shape)
        return replace(
            old, links=links, signs=signs, throttles=throttles, outlet_heads=unknown, speeds=unknown
        )

    def at_sites(self, sites: Sequence[ValveSite], throttles: Floats | None) -> ValveStates:
        """Optimise each time step from open valves, and from some throttles. Keep the better."""
        opened = self.with_sites(self.unthrottled(), [sites])
        found = self.optimise(opened, _FINAL_ITERATIONS)
        if throttles is None:
            return found
        start = self.optimise(replace(opened, throttles=throttles), 6, trust_radius=0.0)
        both = ValveStates.joined(
            [self.optimise(start, _FINAL_ITERATIONS, trust_radius=5.0), found]
        )
        better = (both.pressure + _PENALTY * both.excess).reshape(2, -1).argmin(axis=0)
        return both[better * len(better) + np.arange(len(better))]

    def heads_and_flows(self, states: ValveStates) -> tuple[Floats, Floats]:
        """Return them by node or link, and by state."""
        response = self._respond(states)[0]
        return response.heads[:, :, 0], response.flows[:, :, 0]

    def optimise(
        self, states: ValveStates, iterations: int, trust_radius: float = _FIRST_TRUST_RADIUS
    ) -> ValveStates:
        """Improve each state until it converges, for at most so many iterations."""
        self._check(len(states.steps))
        descend = partial(self._descend, iterations=iterations, first_radius=trust_radius)
        terms = 1 + states.links.shape[1] + len(self._regulators.links)
        size = _NUMBERS_IN_A_BATCH // (terms * len(self.zone.start))
        size = min(max(size, 1), _LARGEST_BATCH)
        batches = [states[first : first + size] for first in range(0, len(states.steps), size)]
        if self._workers == 1 or len(batches) == 1:
            return ValveStates.joined(list(map(descend, batches)))
        with ThreadPoolExecutor(self._workers) as threads:
            return ValveStates.joined(list(threads.map(descend, batches)))

    def _descend(self, states: ValveStates, iterations: int, first_radius: float) -> ValveStates:
        """Move within a trust radius, which halves whenever a valve turns back."""
        rows, done, done_rows = np.arange(len(states.steps)), [], []
        trust_radius, last = np.full(states.links.shape, first_radius), np.zeros(states.links.shape)
        for _ in range(iterations):
            self._check(0)
            before, states = states, self._iterate(states, trust_radius)
            moves = states.throttles - before.throttles
            turned = (moves * last < 0) & (np.abs(moves) > 0.3 * np.abs(last))
            widened = np.where(
                np.abs(moves) >= 0.999 * trust_radius, 1.3 * trust_radius, trust_radius
            )
            trust_radius = np.where(turned, np.maximum(np.abs(moves) / 2, _CONVERGED / 2), widened)
            changes = [moves, states.pressure - before.pressure, states.missed - before.missed]
            going = np.abs(np.column_stack(changes)).max(axis=1) > _CONVERGED
            done.append(states[np.flatnonzero(~going)])
            done_rows.append(rows[~going])
            states, rows = states[np.flatnonzero(going)], rows[going]
            trust_radius, last = trust_radius[going], moves[going]
            if not rows.size:
                break
        return ValveStates.joined([*done, states])[np.argsort(np.concatenate([*done_rows, rows]))]

    def _iterate(self, states: ValveStates, trust_radius: Floats) -> ValveStates:
        zone, every = self.zone, np.arange(len(states.steps))[:, None]
        response, regulator_changes, regimes = self._respond(states)
        speeds = response.flows[states.links, every] / zone.laws.areas[states.links][:, :, None]
        speeds *= states.signs[:, :, None]
        # A valve either passes water forwards or, when the heads would reverse it, none at all.
        reversed_ = (states.throttles < 1e-6) & (speeds[:, :, 0] < STILL) | (
            states.throttles < -1e-6
        )
        backwards = np.where(reversed_[:, :, None], -speeds, 0.0)
        ways = _PER_REVERSAL * np.concatenate([speeds, backwards], axis=1).swapaxes(0, 1)
        pressures = np.tensordot(zone.weights, response.heads, 1)
        moves, missed = _best_moves(
            pressures[:, 1:] + _THROTTLING_COST,
            np.concatenate(
                [*self._limits(response, states.steps), ways, np.zeros_like(pressures)[None]]
            ),
            np.where(reversed_, -trust_radius, np.maximum(-trust_radius, -states.throttles)),
            trust_radius,
        )
        terms = np.column_stack([np.ones(len(moves)), moves])
        outlets = np.where(states.signs > 0, zone.end[states.links], zone.start[states.links])

        def moved(table: Floats) -> Floats:
            return np.asarray((table @ terms[:, :, None])[:, :, 0])

        return replace(
            states,
            throttles=states.throttles + moves,
            outlet_heads=moved(response.heads[outlets, every]),
            speeds=moved(speeds),
            chord_flows=moved(response.flows[self.solver.forest.chords].swapaxes(0, 1)),
            regulator_losses=states.regulator_losses + moved(regulator_changes),
            regimes=regimes,
            pressure=(pressures * terms).sum(axis=1) + zone.constant[states.steps],
            missed=missed,
        )

    def _respond(self, states: ValveStates) -> tuple[LoopResponse, Floats, Indices]:
        """Return the response to the throttles, with the regulators doing what they must."""
        regulators, (count, valves) = self._regulators, states.links.shape
        links = np.hstack([states.links, np.tile(regulators.links, (count, 1))])
        u = np.hstack([states.signs * states.throttles, states.regulator_losses])
        response = self.solver.respond(states.steps, states.chord_flows, links, u)
        response.heads[:, :, 1 : valves + 1] *= states.signs
        response.flows[:, :, 1 : valves + 1] *= states.signs
        if not regulators.links.size:
            return response, np.zeros((count, 0, valves + 1)), states.regimes
        changes, regimes = regulators.regulate(
            response, states.steps, states.regulator_losses, states.regimes
        )
        if not changes.any():
            own = (table[:, :, : valves + 1] for table in (response.heads, response.flows))
            return LoopResponse(*own), changes, regimes
        terms = np.concatenate([np.tile(np.eye(valves + 1), (count, 1, 1)), changes], axis=1)
        return response.combined(terms), changes, regimes

    def _limits(self, response: LoopResponse, steps: Indices) -> list[Floats]:
        """Return the slacks on heads and velocities, with their changes."""
        zone, limited = self.zone, self._limited
        peaks = np.abs(response.flows[limited, :, 0]).max(axis=1)
        limited = limited[peaks > _SLOW * zone.most_flow[limited]]
        above, below = response.heads[self._floored], -response.heads[self._capped]
        above[:, :, 0] -= zone.lowest[np.ix_(self._floored, steps)].clip(-1e9)
        below[:, :, 0] += zone.highest[np.ix_(self._capped, steps)]
        # Only the present direction of a flow is limited. If it turns, the next iteration sees it.
        flows = response.flows[limited]
        flows *= -np.sign(flows[:, :, :1])
        flows[:, :, 0] += zone.most_flow[limited, None]
        flows *= (_PER_VELOCITY / zone.laws.areas[limited])[:, None, None]
        return [above, below, flows]


def merits(states: ValveStates, shares: Floats) -> Floats:
    """Return the mean pressure of each set of sites, with a penalty on its worst miss.

    Each set has as many states as there are `shares`.
    """
    pressures, excess = (t.reshape(-1, len(shares)) for t in (states.pressure, states.excess))
    return np.asarray(np.nan_to_num(pressures @ shares + _PENALTY * excess.max(axis=1), nan=np.inf))


def _best_moves(costs: Floats, limits: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Solve the linear programs of many states side by side. Return d, and the worst miss.

        minimise  c'd + _PENALTY s    subject to    slack + A d + s >= 0,    low <= d <= high

    A state has a few unknowns d and thousands of limits, so only those are added that turn out to
    bind. Arrays are by state and then by unknown.
    `limits` are by limit and by state: the slack, and then its change with each unknown.
    """
    states, count = costs.shape
    by_state = np.ascontiguousarray(limits.swapaxes(0, 1))
    program, every = LinearProgram(presolve=False), np.arange(states)
    columns = np.column_stack(
        [
            program.add_columns(costs, low, high),
            program.add_columns(np.full(states, _PENALTY), 0.0, np.inf),
        ]
    )
    moves, allowed = np.zeros((states, count)), np.zeros(states)
    # To begin with, the first limit that each unknown meets as it grows.
    falls = by_state[:, :, 1:] / (by_state[:, :, :1].clip(0) + 1e-3)
    pairs = np.unique(every[:, None] * len(limits) + falls.argmin(axis=1))
    state, limit = np.divmod(pairs, len(limits))
    for _ in range(_MOST_ROUNDS):
        rows = by_state[state, limit].clip(-_LARGEST, _LARGEST)
        weights = np.column_stack([rows[:, 1:], np.ones(len(rows))])
        program.add_rows(columns[state], weights, -rows[:, 0], np.inf)
        if solution := program.solve():
            moves, allowed = solution.values[columns[:, :-1]], solution.values[columns[:, -1]]
        slacks = (by_state @ np.column_stack([np.ones(states), moves])[:, :, None])[:, :, 0]
        tightest = slacks.argmin(axis=1)
        missed = -slacks[every, tightest]
        new = ~np.isin(every * len(limits) + tightest, pairs)
        state = np.flatnonzero(new & (missed > allowed + _NOISE))
        if solution is None or not state.size:
            break
        limit = tightest[state]
        pairs = np.append(pairs, state * len(limits) + limit)
    return moves, missed.clip(0)
