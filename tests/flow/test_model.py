"""The graph's models against an independent solver, and against brute force."""

import itertools
import random
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from hydro_opt.formulations.solvers import SolverLimits
from hydro_opt.formulations.zone_flow.solving import solve_graph
from hydro_opt.problem.components import Decision
from hydro_opt.problem.switching_history import SwitchingHistory
from hydro_opt.scheduling.flow.rounding import greedy
from tests.flow.support import HOUR, graph_of
from tests.methods.support import spans_of, starts_if_kept

EXACT = SolverLimits(gap=0.0)


@pytest.mark.parametrize("seed", range(5))
def test_the_linear_model_is_a_minimum_cost_flow(seed):
    rng = random.Random(seed)
    ways = [(None, 0), (None, 0), (0, 1), (0, 1), (0, 2), (1, 2), (2, 1), (None, 2)]
    per_volume = [rng.randint(0, 9) for _ in ways]
    flows = [rng.randint(50, 120) for _ in ways]
    pumps = [(*way, q, q * c) for way, q, c in zip(ways, flows, per_volume, strict=True)]
    demands = [[rng.randint(0, 40) for _ in range(3)] for _ in range(12)]
    prices, initial, top = [rng.randint(1, 5) for _ in demands], [60, 90, 30], 150
    graph = graph_of(pumps, demands, prices, initial, top, [Decision("")] * len(ways))
    _, solution = solve_graph(graph, "none", "highs", EXACT)

    network = nx.MultiDiGraph()
    network.add_node("outside", demand=-int(np.sum(demands)))
    for t, k in itertools.product(range(12), range(3)):
        kept = initial[k] * ((t == 11) - (t == 0))
        network.add_node((t, k), demand=demands[t][k] + kept)
        onward = (t + 1, k) if t < 11 else "outside"
        network.add_edge((t, k), onward, capacity=top - initial[k] * (t == 11))
    for t, ((source, sink, flow, _), cost) in itertools.product(
        range(12), zip(pumps, per_volume, strict=True)
    ):
        start = "outside" if source is None else (t, source)
        network.add_edge(start, (t, sink), capacity=flow, weight=cost * prices[t])
    assert solution.penalty == pytest.approx(0, abs=1e-6)
    assert solution.cost == pytest.approx(nx.network_simplex(network)[0])


def one_switch_a_period(states, steps, repeats):
    """Whether each switch can be given a period of its own, one on an edge to either side."""
    periods = len(states) // steps
    switches = [n for n in range(not repeats, len(states)) if states[n] != states[n - 1]]
    hosts = [{n // steps, (n - 1) // steps % periods} for n in switches]
    return any(len(set(choice)) == len(choice) for choice in itertools.product(*hosts))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("periods", "steps"), [(9, 1), (4, 3)])
def test_the_integer_models_equal_brute_force(seed, periods, steps):
    rng, step = random.Random(seed), HOUR // steps
    demands = [[rng.choice((20, 40, 60))] for _ in range(periods)]
    prices, start_cost = [rng.randint(1, 9) for _ in demands], rng.choice((0, 3, 20))
    least = {name: step * rng.randint(0, 3) for name in ("min_on", "min_off")}
    most, past = rng.randint(1, 3), SwitchingHistory(seed % 2 == 0, starts=rng.randint(0, 1))
    past = None if seed < 4 else replace(past, into_day=rng.choice((0, 22 * HOUR)) * (steps == 1))
    decision = Decision("", max_starts=most, past=past, **least)
    costs, edges = [], range(0, periods * HOUR + 1, step)
    for states in itertools.product((0, 1), repeat=periods * steps):
        shares = np.reshape(states, (periods, steps)).mean(axis=1)
        volumes = 100 + np.cumsum(60 * shares - np.ravel(demands))
        if volumes.min() > -1e-9 and volumes.max() < 200 + 1e-9 and volumes[-1] > 100 - 1e-9:
            starts = starts_if_kept(spans_of(states, edges), edges[-1], decision)
            if starts is not None and one_switch_a_period(states, steps, past is None):
                costs.append(10 * shares @ prices + start_cost * starts)
    graph = graph_of(
        [(None, 0, 60, 10)], demands, prices, [100], 200, [decision], steps, start_cost
    )
    _, solution = solve_graph(graph, "steps", "highs", EXACT)
    assert (solution.penalty < 1) == bool(costs)
    assert not costs or solution.cost == pytest.approx(min(costs))


def test_a_demand_beyond_the_capacity_shows_as_the_water_that_is_lacking():
    graph = graph_of([(None, 0, 10, 1)], [[15]] * 4, [1] * 4, [100], 200, [Decision("")])
    _, solution = solve_graph(graph, "none", "highs", EXACT)
    assert solution.penalty == pytest.approx(20 * graph.terms.water_penalty)


def test_greedy_placement_switches_least_for_one_pump():
    def switches(periods):
        modes = [mode for durations in periods for mode, _ in durations]
        return sum(modes[n] != modes[n - 1] for n in range(len(modes)))

    kinds = [[((0,), 60)], [((1,), 60)], [((1,), 25), ((0,), 35)]]
    for periods in itertools.product(kinds, repeat=6):
        placed = greedy(periods)
        orders = itertools.product(*map(itertools.permutations, periods))
        assert switches(placed) == min(map(switches, orders))
        assert list(map(dict, placed)) == list(map(dict, periods))
