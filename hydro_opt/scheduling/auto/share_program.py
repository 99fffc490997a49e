"""The start's linear program: for what share of each period does each combination run?

Limits on starts and run times are left out, and the flows are samples, so it bounds nothing.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hydro_opt.epanet.stepping import FAULT, NEEDED_EXTRA_TRIALS
from hydro_opt.evaluation import scoring
from hydro_opt.evaluation.encoding import CLOSED
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.evaluation.layout import Group
from hydro_opt.formulations.linear import Indices, LinearProgram
from hydro_opt.network.arrays import Floats
from hydro_opt.network.operation import HOUR
from hydro_opt.scheduling.refinement.responses import ResponseLayout, damped

Combination = tuple[float, ...]

# What a change in a link's share from one period to the next costs, in hours of its power.
_SWITCHING_COST = 0.004
# The program minds the limits this many times more than the search does.
_PENALTY_FACTOR = 4.0
# Water that a tank cannot hold costs this share of water that it lacks.
_SPILL = 0.05


@dataclass(frozen=True)
class SampledOption:
    """A group's combination in one period, or with no group, a full tank's shut inlet."""

    period: int
    group: int | None
    combination: Combination


@dataclass(frozen=True)
class CombinationSample:
    """EPANET's rows for each period's reference and for each option, and the references' slopes."""

    edges: list[int]
    groups: list[Group]
    options: list[SampledOption]
    references: Floats
    rows: Floats
    slopes: Floats


@dataclass(frozen=True)
class Shares:
    """For each period and group, the share of the time that each combination runs."""

    edges: list[int]
    groups: list[Group]
    shares: list[list[dict[Combination, float]]]
    volumes: Floats  # in each tank at each edge
    water_values: Floats  # what a m3 more in each tank at the end of each period saves
    peaks: Floats


def best_shares(
    evaluator: Evaluator,
    sample: CombinationSample,
    caps: Floats | None = None,
    noise: Floats | None = None,
) -> Shares | None:
    """Solve the program, with `caps` on the meters and each period's prices times `noise`."""
    model = _ShareProgram(evaluator, sample)
    shares, volumes = model.add_shares(caps, noise), model.add_volumes()
    balances = model.add_balances(shares, volumes)
    for group in range(len(sample.groups)):
        model.add_choice(shares, group)
    peaks = model.add_peaks(shares)
    if evaluator.cumulative:
        model.add_quotas(shares, volumes)
    solution = model.program.solve()
    evaluator.spend_seconds(0.01 + 3e-8 * model.by_period.size * balances.size)
    if solution is None:
        return None
    mixes: list[list[dict[Combination, float]]] = [
        [{} for _ in sample.groups] for _ in sample.references
    ]
    for option, share in zip(sample.options, solution.values[shares].tolist(), strict=True):
        if option.group is not None and share > 1e-6:
            mixes[option.period][option.group][option.combination] = share
    values, water_values = solution.values, -evaluator.water_value * solution.duals[balances]
    return Shares(sample.edges, sample.groups, mixes, values[volumes], water_values, values[peaks])


class _ShareProgram:
    """Each option counts as its change from the reference. Costs are in m3 of the dearest water."""

    def __init__(self, evaluator: Evaluator, sample: CombinationSample) -> None:
        self.evaluator, self.sample, self.program = evaluator, sample, LinearProgram()
        self.responses = ResponseLayout(evaluator)
        self.lengths = np.diff(sample.edges).astype(np.float64)
        self.periods = np.array([option.period for option in sample.options])
        self.groups = np.array([-1 if o.group is None else o.group for o in sample.options])
        self.by_period = self._table(np.ones(len(self.periods), dtype=bool))
        self.base = self.responses.of(sample.references)
        self.changes = self.responses.of(sample.rows) - self.base[self.periods]
        self.changes[sample.rows[:, FAULT] > NEEDED_EXTRA_TRIALS] = 0.0
        self.penalty = _PENALTY_FACTOR * evaluator.penalty / evaluator.water_value

    def add_shares(self, caps: Floats | None, noise: Floats | None) -> Indices:
        """Add each option's share of its period."""
        evaluator, sample, periods = self.evaluator, self.sample, self.periods
        misses = evaluator.infeasibility_rates(sample.rows)
        misses -= evaluator.infeasibility_rates(sample.references)[periods]
        if caps is not None:
            misses += evaluator.typical_flow * (evaluator.loads(sample.rows) > caps).any(1)
        costs = self.changes[:, self.responses.cost] / evaluator.water_value
        costs *= 1.0 if noise is None else noise[periods]
        # The program cannot tell when a tank is really full, so shutting must never pay by itself.
        costs = np.where(
            self.groups < 0, np.maximum(costs, 0.0) + 1e-3 * evaluator.typical_flow, costs
        )
        return self.program.add_columns(
            (costs + self.penalty * misses) * self.lengths[periods], 0, 1
        )

    def add_volumes(self) -> Indices:
        """Add each tank's volume at each edge. A higher level makes pumping dearer."""
        evaluator, storage = self.evaluator, self.evaluator.storage
        halves = self.sample.slopes[:, self.responses.cost] * self.lengths[:, None] / 2
        costs = np.pad(halves, ((0, 1), (0, 0))) + np.pad(halves, ((1, 0), (0, 0)))
        each_edge = (len(costs), 1)
        lower = np.tile(np.maximum(storage.limits[:, scoring.LOWEST], storage.empty), each_edge)
        upper = np.tile(np.minimum(storage.limits[:, scoring.HIGHEST], storage.full), each_edge)
        lower[-1] = np.maximum(lower[-1], storage.limits[:, scoring.FINAL])
        lower[0] = upper[0] = evaluator.origin[evaluator.columns.volumes]
        return self.program.add_columns(
            costs / evaluator.water_value, np.minimum(lower, upper), upper
        )

    def add_balances(self, shares: Indices, volumes: Indices) -> Indices:
        """Balance each tank in each period, with water lacking or spilt at a price.

        V[p+1] - V[p] = length * (reference inflow + sum of share * change + slopes @ (mean V - V0))
        """
        storage, table = self.evaluator.storage, self.by_period
        inflows, eye = self.responses.inflows, np.eye(storage.count)
        feedback = damped(self.sample.slopes, self.lengths / 2)
        guess = self.sample.references[:, self.evaluator.columns.volumes]
        natural = self.base[:, inflows] * self.lengths[:, None]
        natural -= np.einsum("pij,pj->pi", 2 * feedback, guess)
        added = self.changes[table, inflows] * (self.lengths[:, None] * (table >= 0))[..., None]
        prices = self.penalty * storage.limits[:, scoring.WEIGHT, None] * [1.0, _SPILL]
        slack = self.program.add_columns(prices, 0.0, np.full((len(table), 1, 1), np.inf))
        common = np.hstack((volumes[1:], volumes[:-1], shares[table]))
        columns = np.concatenate((common[:, None].repeat(storage.count, 1), slack), axis=2)
        signs = np.broadcast_to([-1.0, 1.0], slack.shape)
        weights = (eye - feedback, -eye - feedback, -added.transpose(0, 2, 1), signs)
        return self.program.add_rows(columns, np.concatenate(weights, axis=2), natural, natural)

    def add_choice(self, shares: Indices, group: int) -> None:
        """Make a group's shares add up in each period, and favour links that stay as they are."""
        mine, links = self.groups == group, len(self.sample.groups[group])
        table = self._table(mine)
        self.program.add_rows(shares[table], table >= 0, 1.0, 1.0)
        if len(table) == 1:
            return
        rate = np.ptp(self.changes[mine, self.responses.cost]) / links / self.evaluator.water_value
        opened = np.zeros((len(mine), links))
        opened[mine] = [self.sample.options[n].combination for n in np.flatnonzero(mine)]
        for weights in np.moveaxis((opened != CLOSED)[table] * (table >= 0)[..., None], 2, 0) * 1.0:
            rises = self.program.add_columns(
                np.full((len(table), 1), _SWITCHING_COST * HOUR * rate), 0, 1
            )
            columns = np.hstack((rises, shares[table], np.roll(shares[table], 1, axis=0)))
            terms = np.hstack((np.ones(rises.shape), -weights, np.roll(weights, 1, axis=0)))
            self.program.add_rows(columns, terms, 0.0, np.inf)

    def add_peaks(self, shares: Indices) -> Indices:
        """Add each meter's peak, which is at least every period's mean load."""
        meters, table = self.evaluator.prices.meters, self.by_period
        charges = [meter.demand_charge / self.evaluator.water_value for meter in meters]
        peaks = self.program.add_columns(charges, [meter.peak_so_far for meter in meters], np.inf)
        for load, peak in enumerate(peaks, self.responses.loads.start):
            columns = np.column_stack((np.full(len(table), peak), shares[table]))
            terms = np.column_stack(
                (np.ones(len(table)), -self.changes[table, load] * (table >= 0))
            )
            self.program.add_rows(columns, terms, self.base[:, load], np.inf)
        return peaks

    def add_quotas(self, shares: Indices, volumes: Indices) -> None:
        """Add what each limited source gives in each period, and its limits at a price."""
        cumulative, table, draws = self.evaluator.cumulative, self.by_period, self.responses.draws
        slopes = self.sample.slopes[:, draws]
        guess = self.sample.references[:, self.evaluator.columns.volumes]
        natural = self.base[:, draws] - np.einsum("pst,pt->ps", slopes, guess)
        drawn = self.program.add_columns(np.zeros(natural.shape), -np.inf, np.inf)
        common = np.hstack((volumes[1:], volumes[:-1], shares[table]))
        columns = np.dstack((common[:, None].repeat(drawn.shape[1], 1), drawn))
        added = (self.changes[table, draws] * (table >= 0)[..., None]).transpose(0, 2, 1)
        flows = np.dstack((slopes / 2, slopes / 2, added)) * self.lengths[:, None, None]
        natural *= self.lengths[:, None]
        self.program.add_rows(columns, np.dstack((-flows, np.ones(drawn.shape))), natural, natural)
        edges = np.array(self.sample.edges, dtype=np.float64)
        weights = cumulative.weights_within(edges[:-1], edges[1:]).reshape(len(cumulative), -1)
        beyond = self.program.add_columns(np.full(len(cumulative), self.penalty), 0.0, np.inf)
        self.program.add_rows(
            np.column_stack((np.broadcast_to(drawn.ravel(), weights.shape), beyond)),
            np.column_stack((weights, np.full(len(cumulative), -1.0))),
            -np.inf,
            cumulative.bounds,
        )

    def _table(self, wanted: NDArray[np.bool_]) -> Indices:
        """Return some options' numbers with a row for each period, filled up with -1."""
        lists = [np.flatnonzero(wanted & (self.periods == p)) for p in range(len(self.lengths))]
        table = np.full((len(lists), max(map(len, lists))), -1, dtype=np.int64)
        for row, numbers in zip(table, lists, strict=True):
            row[: len(numbers)] = numbers
        return table
