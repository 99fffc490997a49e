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

from hydro_opt.hydraulics.state import Indices
from hydro_opt.network.arrays import Floats
from hydro_opt.valves.district import District, Site
from hydro_opt.valves.regulators import OPEN, Regulators
from hydro_opt.valves.response import Loops, Response
from hydro_opt.valves.step_program import PENALTY, best_moves

# Metres of pressure that count as much as 1 m/s too fast, and as 1 m/s the wrong way in a valve.
_PER_VELOCITY, _PER_REVERSAL = 10.0, 1000.0
# Metres: the first limit on a move, a change that no longer counts, and a miss that does not.
_FIRST_REACH, _SETTLED, _FORGIVEN = 50.0, 2e-4, 2e-3
# A valve that gains nothing stays open.
_RELUCTANCE = 1e-6
_FINAL_ITERATIONS = 60
# A velocity below this share of its limit is not watched in the next move.
_SLOW = 0.2
STILL = 1e-5  # m/s
_NUMBERS_IN_A_BATCH, _LARGEST_BATCH = 500_000, 128


@dataclass(frozen=True)
class States:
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
        return (self.missed - _FORGIVEN).clip(0)


class Throttler:
    """Optimises states of one district.

    `check` may raise to stop. It is called with the number of states at hand, and often with 0.
    """

    def __init__(
        self, district: District, taken: Collection[str], workers: int, check: Callable[[int], None]
    ) -> None:
        self.district, self.loops = district, Loops(district)
        self._regulators, self._rows = Regulators(district, taken), district.link_index
        self._workers, self._check = workers, check
        self._floored = np.flatnonzero(np.isfinite(district.lowest).any(axis=1))
        self._capped = np.flatnonzero(np.isfinite(district.highest).any(axis=1))
        # Valves cannot change the other flows, and are not to blame for them.
        self._gauged = np.flatnonzero(
            np.isfinite(district.most_flow) & (self.loops.forest.chain >= 0)
        )

    def unthrottled(self) -> States:
        """Return each time step with no valves."""
        count, regulators = len(self.district.times), len(self._regulators.links)
        none = np.zeros((count, 0))
        states = States(
            steps=np.arange(count),
            links=none.astype(np.intp),
            signs=none,
            throttles=none,
            outlet_heads=none,
            speeds=none,
            chord_flows=self.district.flows[self.loops.forest.chords].T,
            regulator_losses=np.zeros((count, regulators)),
            regimes=np.full((count, regulators), OPEN),
            pressure=np.full(count, np.inf),
            missed=np.zeros(count),
        )
        return self.optimise(states, _FINAL_ITERATIONS)

    def with_sites(self, states: States, site_sets: Sequence[Sequence[Site]]) -> States:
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

    def at_sites(self, sites: Sequence[Site], throttles: Floats | None) -> States:
        """Optimise each time step from open valves, and from some throttles. Keep the better."""
        opened = self.with_sites(self.unthrottled(), [sites])
        found = self.optimise(opened, _FINAL_ITERATIONS)
        if throttles is None:
            return found
        start = self.optimise(replace(opened, throttles=throttles), 6, reach=0.0)
        both = States.joined([self.optimise(start, _FINAL_ITERATIONS, reach=5.0), found])
        better = (both.pressure + PENALTY * both.excess).reshape(2, -1).argmin(axis=0)
        return both[better * len(better) + np.arange(len(better))]

    def heads_and_flows(self, states: States) -> tuple[Floats, Floats]:
        """Return them by node or link, and by state."""
        response = self._respond(states)[0]
        return response.heads[:, :, 0], response.flows[:, :, 0]

    def optimise(self, states: States, iterations: int, reach: float = _FIRST_REACH) -> States:
        """Improve each state until it settles, for at most so many iterations."""
        self._check(len(states.steps))
        descend = partial(self._descend, iterations=iterations, first_reach=reach)
        terms = 1 + states.links.shape[1] + len(self._regulators.links)
        size = _NUMBERS_IN_A_BATCH // (terms * len(self.district.start))
        size = min(max(size, 1), _LARGEST_BATCH)
        batches = [states[first : first + size] for first in range(0, len(states.steps), size)]
        if self._workers == 1 or len(batches) == 1:
            return States.joined(list(map(descend, batches)))
        with ThreadPoolExecutor(self._workers) as threads:
            return States.joined(list(threads.map(descend, batches)))

    def _descend(self, states: States, iterations: int, first_reach: float) -> States:
        """Move within a reach, which halves whenever a valve turns back."""
        rows, done, done_rows = np.arange(len(states.steps)), [], []
        reach, last = np.full(states.links.shape, first_reach), np.zeros(states.links.shape)
        for _ in range(iterations):
            self._check(0)
            before, states = states, self._iterate(states, reach)
            moves = states.throttles - before.throttles
            turned = (moves * last < 0) & (np.abs(moves) > 0.3 * np.abs(last))
            widened = np.where(np.abs(moves) >= 0.999 * reach, 1.3 * reach, reach)
            reach = np.where(turned, np.maximum(np.abs(moves) / 2, _SETTLED / 2), widened)
            changes = [moves, states.pressure - before.pressure, states.missed - before.missed]
            going = np.abs(np.column_stack(changes)).max(axis=1) > _SETTLED
            done.append(states[np.flatnonzero(~going)])
            done_rows.append(rows[~going])
            states, rows = states[np.flatnonzero(going)], rows[going]
            reach, last = reach[going], moves[going]
            if not rows.size:
                break
        return States.joined([*done, states])[np.argsort(np.concatenate([*done_rows, rows]))]

    def _iterate(self, states: States, reach: Floats) -> States:
        district, every = self.district, np.arange(len(states.steps))[:, None]
        response, regulator_changes, regimes = self._respond(states)
        speeds = response.flows[states.links, every] / district.laws.areas[states.links][:, :, None]
        speeds *= states.signs[:, :, None]
        # A valve either passes water forwards or, when the heads would reverse it, none at all.
        reversed_ = (states.throttles < 1e-6) & (speeds[:, :, 0] < STILL) | (
            states.throttles < -1e-6
        )
        backwards = np.where(reversed_[:, :, None], -speeds, 0.0)
        ways = _PER_REVERSAL * np.concatenate([speeds, backwards], axis=1).swapaxes(0, 1)
        pressures = np.tensordot(district.weights, response.heads, 1)
        moves, missed = best_moves(
            pressures[:, 1:] + _RELUCTANCE,
            np.concatenate(
                [*self._limits(response, states.steps), ways, np.zeros_like(pressures)[None]]
            ),
            np.where(reversed_, -reach, np.maximum(-reach, -states.throttles)),
            reach,
        )
        terms = np.column_stack([np.ones(len(moves)), moves])
        outlets = np.where(
            states.signs > 0, district.end[states.links], district.start[states.links]
        )

        def moved(table: Floats) -> Floats:
            return np.asarray((table @ terms[:, :, None])[:, :, 0])

        return replace(
            states,
            throttles=states.throttles + moves,
            outlet_heads=moved(response.heads[outlets, every]),
            speeds=moved(speeds),
            chord_flows=moved(response.flows[self.loops.forest.chords].swapaxes(0, 1)),
            regulator_losses=states.regulator_losses + moved(regulator_changes),
            regimes=regimes,
            pressure=(pressures * terms).sum(axis=1) + district.constant[states.steps],
            missed=missed,
        )

    def _respond(self, states: States) -> tuple[Response, Floats, Indices]:
        """Return the response to the throttles, with the regulators doing what they must."""
        regulators, (count, valves) = self._regulators, states.links.shape
        links = np.hstack([states.links, np.tile(regulators.links, (count, 1))])
        u = np.hstack([states.signs * states.throttles, states.regulator_losses])
        response = self.loops.respond(states.steps, states.chord_flows, links, u)
        response.heads[:, :, 1 : valves + 1] *= states.signs
        response.flows[:, :, 1 : valves + 1] *= states.signs
        if not regulators.links.size:
            return response, np.zeros((count, 0, valves + 1)), states.regimes
        changes, regimes = regulators.settle(
            response, states.steps, states.regulator_losses, states.regimes
        )
        if not changes.any():
            own = (table[:, :, : valves + 1] for table in (response.heads, response.flows))
            return Response(*own), changes, regimes
        terms = np.concatenate([np.tile(np.eye(valves + 1), (count, 1, 1)), changes], axis=1)
        return response.combined(terms), changes, regimes

    def _limits(self, response: Response, steps: Indices) -> list[Floats]:
        """Return the slacks on heads and velocities, with their changes."""
        district, gauged = self.district, self._gauged
        peaks = np.abs(response.flows[gauged, :, 0]).max(axis=1)
        gauged = gauged[peaks > _SLOW * district.most_flow[gauged]]
        above, below = response.heads[self._floored], -response.heads[self._capped]
        above[:, :, 0] -= district.lowest[np.ix_(self._floored, steps)].clip(-1e9)
        below[:, :, 0] += district.highest[np.ix_(self._capped, steps)]
        # Only the present direction of a flow is limited. If it turns, the next iteration sees it.
        flows = response.flows[gauged]
        flows *= -np.sign(flows[:, :, :1])
        flows[:, :, 0] += district.most_flow[gauged, None]
        flows *= (_PER_VELOCITY / district.laws.areas[gauged])[:, None, None]
        return [above, below, flows]


def merits(states: States, shares: Floats) -> Floats:
    """Return the mean pressure of each set of sites, with a penalty on its worst miss.

    Each set has as many states as there are `shares`.
    """
    pressures, excess = (t.reshape(-1, len(shares)) for t in (states.pressure, states.excess))
    return np.asarray(np.nan_to_num(pressures @ shares + PENALTY * excess.max(axis=1), nan=np.inf))
