"""The start's linear program: for what share of each period does each combination run?

Flows and power are sampled from EPANET at guessed tank levels. The program's own levels are the
next guess. Limits on starts and run times are left out, and its optimum bounds nothing.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hydro_opt.epanet.stepping import FAULT, STRAINED, TIME, Floats
from hydro_opt.models.linear import Indices, LinearProgram
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.auto import scoring
from hydro_opt.scheduling.auto.bench import Bench
from hydro_opt.scheduling.auto.layout import Group
from hydro_opt.scheduling.auto.plan import CLOSED
from hydro_opt.scheduling.auto.sampling import Responses, damped
from hydro_opt.scheduling.auto.start.menu import Combination, Menu

# The share of its range within which a tank counts as full, and may shut its inlet.
_NEARLY_FULL = 0.08
# What a change in a link's share from one period to the next costs, in hours of its power.
_UNREST = 0.004


@dataclass(frozen=True)
class Shares:
    """For each period and group, the share of the time that each combination runs."""

    edges: list[int]
    groups: list[Group]
    shares: list[list[dict[Combination, float]]]
    water_values: Floats  # what a m3 more in each tank at the end of each period saves
    peaks: Floats
    cost: float


@dataclass(frozen=True)
class _Option:
    """A combination, or a full tank's shut inlet, as a change from the period's reference."""

    period: int
    group: int | None
    combination: Combination
    row: Floats


class Relaxation:
    """The sampled model, which each round of `sample` and `solve` brings closer to EPANET."""

    def __init__(self, bench: Bench, rows: Floats) -> None:
        """Take the first guess of levels and link states from the rows of any run."""
        self._bench, self._responses, self._menu = bench, Responses(bench), Menu(bench)
        self.edges = _period_edges(bench)
        self._lengths = np.diff(self.edges).astype(np.float64)
        self._middles = self.edges[:-1] + self._lengths // 2
        self._reference = self._rows_at_middles(rows)
        levels = self._reference[:, bench.columns.levels]
        levels[:] = (levels + bench.origin[bench.columns.levels]) / 2
        for twins in bench.layout.twins:
            states = self._reference[:, bench.columns.states][:, twins]
            for decision, column in zip(twins, -np.sort(-states, axis=1).T, strict=True):
                bench.put(self._reference, decision, column)
        self._may_shut = np.ones_like(levels, dtype=bool)
        self._rounds = 0

    def follow(self, rows: Floats) -> None:
        """Take the states of the links that keep their own controls from a run."""
        states, first = self._bench.columns.states, len(self._bench.problem.scheduled_links)
        self._reference[:, states][:, first:] = self._rows_at_middles(rows)[:, states][:, first:]

    def sample(self) -> None:
        """Sample every option around the present reference."""
        bench, columns = self._bench, self._bench.columns
        inset = 0.01 * (bench.tops - bench.bottoms)
        reference = self._reference
        reference[:, columns.levels] = reference[:, columns.levels].clip(
            bench.bottoms + inset, bench.tops - inset
        )
        self._options = [option for p in range(len(reference)) for option in self._options_in(p)]
        self._periods = np.array([option.period for option in self._options])
        self._base = bench.snapshots(reference)
        self._solved = bench.snapshots(np.array([option.row for option in self._options]))
        self._slopes = self._responses.slopes(reference)

    def solve(self, caps: Floats | None = None, noise: Floats | None = None) -> Shares | None:
        """Solve the sampled model, with `caps` on the meters and each period's prices times `noise`."""
        bench, responses, periods = self._bench, self._responses, self._periods
        count, tanks = len(self._lengths), len(bench.capacities)
        unit = bench.water_value
        base, lengths = responses.of(self._base), self._lengths[periods]
        changes = responses.of(self._solved) - base[periods]
        sound = (self._solved[:, FAULT] <= STRAINED)[:, None]
        changes *= sound
        loads = base[periods, responses.loads] + changes[:, responses.loads]
        misses = bench.shortfall_rates(self._solved) - bench.shortfall_rates(self._base)[periods]
        if caps is not None:
            misses += bench.typical_flow * (loads > caps).any(1)
        costs = changes[:, responses.cost] * (1.0 if noise is None else noise[periods])
        shuts = np.array([option.group is None for option in self._options])
        costs = np.where(shuts, np.maximum(costs, 0.0) + 1e-3 * unit * bench.typical_flow, costs)
        program = LinearProgram()
        shares = program.add_columns(
            (costs + 4 * bench.penalty * misses) * lengths / unit, 0.0, 1.0
        )
        level_costs = self._slopes[:, responses.cost] * self._lengths[:, None] / 2
        volume_costs = np.pad(level_costs, ((0, 1), (0, 0))) + np.pad(level_costs, ((1, 0), (0, 0)))
        volumes = self._add_volumes(program, volume_costs / unit)
        by_period = _padded([np.flatnonzero(periods == period) for period in range(count)])
        present = by_period >= 0
        # The change in volume is the reference's, each option's, and that of the mean levels.
        feedback = damped(self._slopes, self._lengths / 2)
        flows = (changes[:, :tanks] * lengths[:, None])[by_period] * present[..., None]
        weights = 4 * bench.penalty / unit * bench.tanks[:, scoring.WEIGHT]
        slack = program.add_columns(
            weights[:, None] * [1.0, 0.05], 0.0, np.full((count, 1, 1), np.inf)
        )
        eye = np.eye(tanks)
        guess = np.einsum("pij,pj->pi", 2 * feedback, self._base[:, bench.columns.volumes])
        natural = base[:, :tanks] * self._lengths[:, None] - guess
        shared = np.concatenate((volumes[1:], volumes[:-1], shares[by_period]), axis=1)
        balances = program.add_rows(
            np.concatenate((np.repeat(shared[:, None], tanks, axis=1), slack), axis=2),
            np.concatenate(
                (
                    eye - feedback,
                    -eye - feedback,
                    -flows.transpose(0, 2, 1),
                    np.broadcast_to([-1.0, 1.0], slack.shape),
                ),
                axis=2,
            ),
            natural,
            natural,
        )
        self._add_choices(program, shares, changes[:, responses.cost] / unit)
        meters = bench.problem.billing.meters
        peaks = program.add_columns(
            [meter.demand_charge / unit for meter in meters],
            [m.peak_so_far for m in meters],
            np.inf,
        )
        for meter, peak in enumerate(peaks):
            program.add_rows(
                np.column_stack((np.full(count, peak), shares[by_period])),
                np.column_stack(
                    (np.ones(count), -changes[by_period, responses.loads.start + meter] * present)
                ),
                base[:, responses.loads.start + meter],
                np.inf,
            )
        solution = program.solve()
        bench.spend_seconds(0.01 + 3e-8 * flows.size * count)
        if solution is None:
            return None
        self._volumes = solution.values[volumes]
        found: list[list[dict[Combination, float]]] = [
            [{} for _ in self._menu.groups] for _ in range(count)
        ]
        for option, share in zip(self._options, solution.values[shares].tolist(), strict=True):
            if option.group is not None and share > 1e-6:
                found[option.period][option.group][option.combination] = share
        fixed = (
            base[:, responses.cost] @ self._lengths
            - (2 * level_costs * self._base[:, bench.columns.volumes]).sum()
        )
        values = -unit * solution.duals[balances]
        return Shares(
            self.edges,
            self._menu.groups,
            found,
            values,
            solution.values[peaks],
            unit * solution.objective + fixed,
        )

    def move_to(self, shares: Shares) -> None:
        """Make the latest solution, or a step towards it, the next reference."""
        bench, levels = self._bench, self._reference[:, self._bench.columns.levels]
        fill = ((self._volumes - bench.empty) / bench.capacities).clip(0.0, 1.0)
        for number, tank in enumerate(bench.problem.network.tanks):
            ladder = np.linspace(tank.min_level, tank.max_level, 21)
            filled = np.array([tank.volume(level) for level in ladder]) - tank.volume(
                tank.min_level
            )
            middle = (fill[1:, number] + fill[:-1, number]) / 2 * bench.capacities[number]
            new = np.interp(middle, filled, ladder)
            levels[:, number] += (new - levels[:, number]) * (1.0 if self._rounds < 2 else 0.6)
        self._may_shut = np.maximum(fill[1:], fill[:-1]) > 1 - _NEARLY_FULL
        for row, period in zip(self._reference, shares.shares, strict=True):
            for group, mix in zip(shares.groups, period, strict=True):
                for decision, state in zip(group, max(mix, key=mix.__getitem__), strict=True):
                    bench.put(row, decision, state)
        self._rounds += 1

    def load_levels(self) -> list[Floats]:
        """Return for each meter the loads that the sampled combinations put on it, in order."""
        return [np.unique(loads) for loads in self._bench.loads(self._solved).T]

    def _rows_at_middles(self, rows: Floats) -> Floats:
        picked = rows[rows[:, TIME].searchsorted(self._middles, side="right") - 1]
        picked[:, TIME] = self._middles
        return picked

    def _options_in(self, period: int) -> list[_Option]:
        bench, reference = self._bench, self._reference[period]
        start, end = self.edges[period : period + 2]
        options = []
        for number, group in enumerate(self._menu.groups):
            barred = [not bench.switches[decision].available(start, end) for decision in group]
            current = tuple(reference[bench.columns.states][list(group)].tolist())
            for combination in self._menu.combinations(group, current):
                if all(
                    state == CLOSED for state, out in zip(combination, barred, strict=True) if out
                ):
                    row = reference.copy()
                    for decision, state in zip(group, combination, strict=True):
                        bench.put(row, decision, state)
                    options.append(_Option(period, number, combination, row))
        may_fill = bench.tanks[:, scoring.HIGHEST] == np.inf
        for tank in np.flatnonzero(self._may_shut[period] & may_fill).tolist():
            row = reference.copy()
            row[bench.columns.levels.start + tank] = bench.tops[tank] + 1.0
            options.append(_Option(period, None, (), row))
        return options

    def _add_volumes(self, program: LinearProgram, costs: Floats) -> Indices:
        bench, limits = self._bench, self._bench.tanks
        lower = np.tile(np.maximum(limits[:, scoring.LOWEST], bench.empty), (len(costs), 1))
        upper = np.tile(np.minimum(limits[:, scoring.HIGHEST], bench.full), (len(costs), 1))
        lower[-1] = np.maximum(lower[-1], limits[:, scoring.FINAL])
        lower[0] = upper[0] = bench.origin[bench.columns.volumes]
        return program.add_columns(costs, np.minimum(lower, upper), upper)

    def _add_choices(self, program: LinearProgram, shares: Indices, costs: Floats) -> None:
        """Make each group's shares add up, and favour links that stay as they are."""
        groups = np.array(
            [-1 if option.group is None else option.group for option in self._options]
        )
        for number, group in enumerate(self._menu.groups):
            mine = [
                np.flatnonzero((groups == number) & (self._periods == p))
                for p in range(len(self._lengths))
            ]
            table = _padded(mine)
            program.add_rows(shares[table], table >= 0, 1.0, 1.0)
            unrest = _UNREST * HOUR * float(np.ptp(costs[groups == number])) / len(group)
            for place in range(len(group)):
                on = np.zeros(len(groups))
                members = np.flatnonzero(groups == number)
                on[members] = [self._options[n].combination[place] != CLOSED for n in members]
                weights = on[table] * (table >= 0)
                rises = program.add_columns(np.full((len(table), 1), unrest), 0.0, np.inf)
                program.add_rows(
                    np.hstack((rises, shares[table], np.roll(shares[table], 1, axis=0)))[
                        len(table) < 2 :
                    ],
                    np.hstack((np.ones(rises.shape), -weights, np.roll(weights, 1, axis=0)))[
                        len(table) < 2 :
                    ],
                    0.0,
                    np.inf,
                )


def _padded(lists: list[Indices]) -> Indices:
    table = np.full((len(lists), max(map(len, lists))), -1, dtype=np.int64)
    for row, entries in zip(table, lists, strict=True):
        row[: len(entries)] = entries
    return table


def _period_edges(bench: Bench) -> list[int]:
    """Cut the horizon at changes of price and availability, and into periods of about an hour."""
    snap = bench.switches[0].snap
    cuts = {0, bench.duration, *map(snap, bench.price_starts)}
    cuts.update(edge for switch in bench.switches for span in switch.unavailable for edge in span)
    for start, end in pairwise(sorted(cuts)):
        parts = max(1, round((end - start) / HOUR))
        cuts.update(snap(start + (end - start) * part / parts) for part in range(1, parts))
    return sorted(cuts)
