"""The limits on heads and velocities as rows, and the slack that a run leaves in each."""

import math

import numpy as np

from hydro_opt.epanet.pipe_rig import States
from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import Pump, cross_section
from hydro_opt.problem.problem import (
    CUT_OFF_PRESSURE,
    LEVEL_TOLERANCE,
    PRESSURE_TOLERANCE,
    VELOCITY_TOLERANCE,
    Problem,
)

# A metre per second of slack counts as this many metres.
METRES_PER_VELOCITY = 10.0
# The share of acceptance's tolerance that a design may use: next to none, unless the limit may be
# just what today's run gives, as an eased pressure or a tank's last level is.
_STRICT, _EASY = 0.01, 0.5
# A linear model keeps a tank this share of its range off the floor, where its supply stops dead.
_CUSHION = 0.02


class Limits:
    """First the rows on the heads of `nodes`, then those on the velocities in `links`.

    `signs` is 1 for a lowest head, and -1 for a highest.
    """

    def __init__(self, problem: Problem, required_pressure: float | None) -> None:
        network = problem.network
        rows = [*_pressure_rows(problem, required_pressure), *_tank_rows(problem)]
        table = np.array(rows).reshape(-1, 5)
        self.nodes, self.signs = table[:, 0].astype(np.int64), table[:, 1]
        self._heads, self._at_end = table[:, 2], table[:, 3] > 0
        self.links = np.array([network.link_index[k] for k in problem.max_velocity], dtype=np.int64)
        allowance = _STRICT * VELOCITY_TOLERANCE * network.units.length.size
        self.velocities = np.array(list(problem.max_velocity.values())) + allowance
        self.cushions = np.append(table[:, 4], np.zeros(len(self.links)))
        self.diameters = np.array(
            [1.0 if isinstance(k, Pump) else k.diameter for k in network.links]
        )

    def slacks(self, states: States, diameters: Floats) -> Floats:
        """Return each row's slack at each solve, given the diameter of every link."""
        heads: Floats = self.signs * (states.heads[:, self.nodes] - self._heads)
        heads[:-1, self._at_end] = np.inf
        if not len(self.links):
            return heads
        speeds = np.abs(states.flows[:, self.links]) / cross_section(diameters[self.links])
        return np.hstack([heads, METRES_PER_VELOCITY * (self.velocities - speeds)])


def _pressure_rows(problem: Problem, required: float | None) -> list[tuple[float, ...]]:
    network = problem.network
    rows: list[tuple[float, ...]] = []
    tolerance = PRESSURE_TOLERANCE * network.units.pressure.size
    for index, junction in enumerate(network.junctions):
        share = _STRICT if ("pressure.min", junction.id) in problem.stated else _EASY
        lowest = problem.min_pressure.get(junction.id, -math.inf) - share * tolerance
        if junction.has_demand:
            lowest = max(lowest, CUT_OFF_PRESSURE if required is None else required)
        highest = problem.max_pressure.get(junction.id, math.inf) + _STRICT * tolerance
        rows += [
            (index, sign, junction.elevation + pressure, False, 0.0)
            for sign, pressure in ((1, lowest), (-1, highest))
            if math.isfinite(pressure)
        ]
    return rows


def _tank_rows(problem: Problem) -> list[tuple[float, ...]]:
    network = problem.network
    rows: list[tuple[float, ...]] = []
    allowance = _EASY * LEVEL_TOLERANCE * network.units.length.size
    for tank in network.tanks:
        index, limits = network.node_index[tank.id], problem.tanks[tank.id]
        lowest, cushion = limits.lowest - allowance, 0.0
        if limits.lowest <= tank.min_level:
            # EPANET stops a tank at its floor, or a second's flow below it.
            depth = tank.max_level - tank.min_level
            lowest, cushion = lowest - _CUSHION * depth, 2 * _CUSHION * depth
        rows.append((index, 1, tank.elevation + lowest, False, cushion))
        if limits.final is not None:
            rows.append((index, 1, tank.elevation + limits.final - allowance, True, 0.0))
        if not limits.may_fill and tank.initial_level < tank.max_level - allowance:
            rows.append((index, -1, tank.elevation + tank.max_level - allowance, False, 0.0))
    return rows
