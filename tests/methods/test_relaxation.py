"""The piecewise-linear relaxation: its bands, its three encodings, and its bounds."""

import numpy as np
import pyomo.environ as pyo
import pytest

from hydro_opt.formulations.exact import exact
from hydro_opt.formulations.laws import Law, polyline
from hydro_opt.formulations.network_variables import Curve, Value
from hydro_opt.formulations.piecewise import ENCODINGS, Mesh, Piecewise, band
from hydro_opt.formulations.solvers import SolverLimits, solve
from tests.methods.support import brute_force, load, model_of, write

CLOSE = SolverLimits(gap=1e-7)


def random_law(random):
    kinks = np.cumsum(random.uniform(0.1, 1, (5, 2)), axis=0) - 1.5
    pipe = Law(0.0, ((random.uniform(1, 9), 1.852), (random.uniform(0, 2), 2.0)))
    return [pipe, polyline(tuple(map(tuple, kinks))), pipe.scaled(1, -1)][random.integers(3)]


def test_the_band_of_a_parabola_is_that_of_proposition_4_1_1():
    below, above = band(Law(0.0, ((3.0, 2.0),)), np.array([0.0, 2.0, 4.0]))
    assert above == pytest.approx([0, 12, 48])
    assert above - below == pytest.approx([3 / 4 * 2**2] * 3, rel=0.011)


@pytest.mark.parametrize("seed", range(12))
def test_every_encoding_allows_the_same_values_and_the_true_one(seed):
    random = np.random.default_rng(seed)
    law, span = random_law(random), (random.uniform(-2, 0.5), random.uniform(0.6, 2))
    mesh, x = Mesh(int(random.integers(1, 8))), random.uniform(*span)
    mesh.points["pipe", "", 0] += list(random.uniform(*span, 2))
    found = []
    for encoding in ENCODINGS.values():
        model = pyo.ConcreteModel()
        model.x, model.y = pyo.Var(bounds=(x, x)), pyo.Var(bounds=(-99, 99))
        curve = Curve(("pipe", "", 0), model.x, 1, span, (Value(model.y, law, "head"),))
        model.laws = Piecewise(mesh, encoding, tangents=seed % 4 > 0).block([curve])
        model.goal = pyo.Objective(expr=model.y)
        low = solve(model, "highs", CLOSE).objective
        model.goal.expr = -model.y
        found.append((low, -solve(model, "highs", CLOSE).objective))
    assert found[1:] == [pytest.approx(found[0], abs=1e-4)] * 3
    assert found[0][0] - 1e-4 <= law(x) <= found[0][1] + 1e-4


@pytest.mark.parametrize("seed", [1, 2])
def test_no_bound_exceeds_the_optimum_by_brute_force(tmp_path, worker, seed):
    random = np.random.default_rng(seed)
    prices = " ".join(f"{price:.2f}" for price in random.uniform(1, 3, 6))
    changes = {"1 2.1 1.9 1.4 3 1.2": prices, "H 45 50": f"H {random.uniform(42, 60):.1f} 50"}
    problem, system = load(write(tmp_path, changes), worker, pumps={"max_starts": seed})
    optimum, graph, objectives = brute_force(problem, system), model_of(system, tighten=True), []
    for encoding in ENCODINGS.values():
        graph.model.laws = Piecewise(Mesh(3), encoding).block(graph.relations)
        objectives.append(solve(graph.model, "highs", CLOSE).bound)
        graph.model.del_component("laws")
    assert objectives == pytest.approx([objectives[0]] * 4, rel=1e-5)
    assert 0.97 * optimum < objectives[0] <= optimum
    graph.model.laws = Piecewise(Mesh(1), ENCODINGS["incremental"]).block(graph.relations)
    assert solve(graph.model, "highs", CLOSE).bound <= objectives[0]
    graph.model.del_component("laws")
    graph.model.laws = exact(graph.relations)
    solved = solve(graph.model, "scip")
    assert solved.objective == pytest.approx(optimum, rel=2e-4)
    assert solved.bound <= optimum * (1 + 1e-5)
