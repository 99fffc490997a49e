"""First designs, from a few runs and no model."""

import math

import numpy as np

from hydro_opt.network.arrays import Floats
from hydro_opt.network.graph import cross_section
from hydro_opt.sizing.bench import Bench, Run

# The range searched for the price of lost power, in powers of ten around a typical one.
_DECADES, _HALVINGS = 5.0, 10


def as_it_stands(bench: Bench) -> Run:
    """Run the model's own diameters, each raised to a size of the catalogue."""
    choices = bench.choices
    own = choices.positions(np.array([pipe.diameter for pipe in choices.pipes]))
    return bench.run(np.ceil(own - 1e-6))


def cheapest(bench: Bench) -> Run:
    """Run the cheapest size everywhere."""
    prices = [size.cost for size in bench.choices.sizes]
    return bench.run(bench.choices.everywhere(prices.index(min(prices))))


def economic(bench: Bench, first: Run, weights: Floats) -> Run:
    """Give each pipe the size with the least sum of its cost and the power that it loses.

    The price of that power is halved in on the lowest that keeps the limits, while the flows follow
    the sizes. `weights` multiply it pipe by pipe. Return the best run, which may miss the limits.
    """
    choices, best, last = bench.choices, first, first
    sizes = [choices.everywhere(at) for at in range(choices.top + 1)]
    costs = np.array([choices.lengths * choices.prices(size) for size in sizes])
    low, high, typical = -_DECADES, _DECADES, math.nan
    for _ in range(_HALVINGS):
        flows = peak_flows(bench, last)
        power = np.array([flows * choices.losses(size, flows) for size in sizes]) * weights
        if math.isnan(typical):
            typical = costs[choices.top // 2].sum() / max(power[choices.top // 2].sum(), 1e-12)
        middle = (low + high) / 2
        sums = costs + typical * 10**middle * power + np.where(_too_fast(bench, flows), np.inf, 0.0)
        run = bench.run(sums.argmin(axis=0).astype(float))
        low, high = (low, middle) if run.miss <= first.miss else (middle, high)
        if run.rank < best.rank or (best is first and run.miss <= first.miss):
            best = run
        last = run if run.states.sound else last
    return best


def peak_flows(bench: Bench, run: Run) -> Floats:
    """Return the largest flow in each sized pipe."""
    return np.asarray(np.abs(run.states.flows[:, bench.choices.links]).max(axis=0))


def _too_fast(bench: Bench, flows: Floats) -> Floats:
    """Mark, size by pipe, where these flows would pass a limit. The largest is never marked."""
    choices, limits = bench.choices, bench.task.problem.max_velocity
    most = np.array([limits.get(name, math.inf) for name in choices.names])
    sections = np.array([cross_section(size.diameter) for size in choices.sizes])
    sections[sections.argmax()] = math.inf
    return np.asarray(flows > sections[:, None] * most)
