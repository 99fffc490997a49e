"""Each solver behind the one interface, on models with answers in closed form."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import hydro_opt as ho
from hydro_opt.formulations.solvers import SolverLimits, require, solve
from hydro_opt.formulations.solvers.highs import LinearRelaxation
from hydro_opt.formulations.solvers.other import arguments
from hydro_opt.formulations.solvers.request import SolverRequest
from hydro_opt.workers.worker import Worker
from tests.acceptance.support import BASE


@pytest.fixture
def gurobi():
    """Skip the test unless Gurobi runs. The free licence in each of its wheels expires."""
    gurobipy = pytest.importorskip("gurobipy")
    try:
        gurobipy.Env(params={"OutputFlag": 0}).dispose()
    except gurobipy.GurobiError as error:
        pytest.skip(str(error))


def linear(domain=pyo.Reals):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(domain=domain, bounds=(0, 9)), pyo.Var(bounds=(0, 9))
    model.need = pyo.Constraint(expr=2 * model.x + model.y >= 5)
    model.cost = pyo.Objective(expr=3 * model.x + 2 * model.y + 1)
    return model


@pytest.mark.parametrize("solver", ["highs", "ipopt"])
def test_a_linear_optimum_and_its_dual(solver):
    model = linear()
    solved = solve(model, solver, SolverLimits(seconds=60), duals=True)
    assert (solved.ending, solved.objective) == ("optimal", pytest.approx(8.5))
    assert solved.duals[model.need] == pytest.approx(1.5)


def through_pyomo():
    model = linear()
    solved = solve(model, "appsi_highs", SolverLimits(seconds=60), duals=True)
    return solved.objective, solved.duals[model.need], model.x.value


def test_another_solver_is_reached_through_pyomo():
    with Worker() as worker:  # it would set HiGHS's threads for this whole process
        assert worker.call(through_pyomo, timeout=120) == pytest.approx((8.5, 1.5, 2.5))


@pytest.mark.parametrize("solver", ["highs", "scip", "bonmin"])
def test_whole_numbers_are_kept(solver):
    model = linear(pyo.Integers)
    assert solve(model, solver).objective == pytest.approx(9)
    assert (model.x.value, model.y.value) == pytest.approx((2, 1), abs=1e-5)


@pytest.mark.parametrize("solver", ["highs", "scip", "ipopt", "bonmin"])
@pytest.mark.parametrize("fixed", [False, True])
def test_a_contradiction_is_called_infeasible(solver, fixed):
    model = linear()
    model.too_much = pyo.Constraint(expr=model.x + model.y >= 30)
    if fixed:
        model.x.fix(3)
        model.y.fix(3)
    solved = solve(model, solver)
    assert (solved.ending, solved.objective) == ("infeasible", None)


@pytest.mark.parametrize("solver", ["scip", "ipopt", "bonmin"])
def test_every_kind_of_term_is_translated(solver):
    model = pyo.ConcreteModel()
    model.x, model.k = pyo.Var(bounds=(0.5, 9), initialize=1), pyo.Var()
    model.k.fix(4)
    model.twice = pyo.Expression(expr=2 * model.x)
    model.cap = pyo.Constraint(expr=-(model.x * abs(model.x) ** 0.852) >= -(3**1.852))
    terms = pyo.sqrt(model.k) * 50 / model.twice + pyo.exp(-model.x) - pyo.log(model.x)
    model.cost = pyo.Objective(expr=terms)
    solved = solve(model, solver)
    assert model.x.value == pytest.approx(3, rel=1e-4)
    assert solved.objective == pytest.approx(pyo.value(terms), rel=1e-4)


def test_only_the_global_solver_leaves_a_local_valley():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(-1, 2), initialize=-0.9)
    model.cost = pyo.Objective(expr=-(model.x**2))
    local = solve(model, "ipopt")
    assert (local.objective, local.bound) == (pytest.approx(-1), None)
    assert solve(model, "scip").bound == pytest.approx(-4, rel=1e-3)


@pytest.mark.parametrize("solver", ["highs", "scip"])
def test_a_solve_that_has_had_enough_still_ends_with_a_solution(solver):
    model = linear(pyo.Integers)
    model.unused = pyo.Var(bounds=(2, 3))
    assert solve(model, solver, SolverLimits(seconds=60, enough_seconds=0.0)).objective >= 9 - 1e-6
    assert model.unused.value == 2


def test_the_extremes_of_a_relaxation():
    model = linear(pyo.Integers)
    model.y.setub(2)
    relaxation = LinearRelaxation(model)
    with relaxation.given(model.x, 1):
        assert not relaxation.feasible()
    with relaxation.given(model.y, 0):
        assert relaxation.extremes(model.x) == (2.5, 9)
    assert relaxation.extremes(model.x) == (1.5, 9)


@pytest.mark.parametrize(
    ("solver", "cause"),
    [("highs", "cannot solve"), ("nonesuch", "not installed"), ("ls", "not in")],
)
def test_an_unfit_or_missing_solver_is_named(solver, cause):
    with pytest.raises(ho.InputError, match=f"{solver}.*{cause}.*scip, bonmin"):
        require(solver, "MINLP")


def market_split():
    """Return a small model whose optimum takes days to prove (Cornuejols and Dawande)."""
    model, weights = pyo.ConcreteModel(), np.random.default_rng(0).integers(0, 100, (7, 60))
    model.x = pyo.Var(range(60), domain=pyo.Binary)
    model.miss = pyo.Var(range(7), (-1, 1), bounds=(0, None))
    model.rows = pyo.ConstraintList()
    for number, row in enumerate(weights.tolist()):
        share = sum(weight * model.x[place] for place, weight in enumerate(row))
        model.rows.add(share + model.miss[number, 1] - model.miss[number, -1] == sum(row) // 2)
    model.cost = pyo.Objective(expr=sum(model.miss.values()))
    return model


def ending_of_market_split(solver, limits):
    return solve(market_split(), solver, limits).message


def test_gurobi_stops_at_its_limits_through_each_interface(gurobi):
    second, nodes = SolverLimits(seconds=1), SolverLimits(nodes=50)
    with Worker() as worker:
        for solver in ("gurobi", "gurobi_persistent", "appsi_gurobi"):
            assert (
                worker.call(ending_of_market_split, solver, second, timeout=120) == "maxTimeLimit"
            )
        assert worker.call(ending_of_market_split, "gurobi", nodes, timeout=120) == "maxEvaluations"


def test_gurobi_gives_duals_and_takes_laws_beyond_squares(gurobi):
    model = linear()
    assert solve(model, "gurobi", duals=True).duals[model.need] == pytest.approx(1.5)
    model = linear()
    model.loss = pyo.Constraint(expr=model.x**1.852 <= 2**1.852)
    solved = solve(model, "gurobi", SolverLimits(seconds=60))
    assert (solved.objective, model.x.value) == pytest.approx((9, 2), rel=1e-4)


def test_gurobi_gives_a_schedule_that_epanet_accepts(gurobi):
    study = ho.Study(tanks={"final": "free"})
    result = ho.schedule(BASE, study, method="flow", solver="gurobi", work_limit=2000, workers=1)
    assert result.accepted and result.cost < result.outcome.baseline.bill.cost


def test_a_solvers_own_error_is_told_as_a_message(gurobi):
    with pytest.raises(ho.InputError, match="gurobi cannot take this model"):
        solve(linear(), "gurobi", options={"Threads": "many"})


@pytest.mark.parametrize(
    ("solver", "expected"),
    [
        ("cbc", {"timelimit": 60}),
        ("cplex_direct", {"options": {"timelimit": 60}}),
        ("baron", {"options": {"MaxTime": 60}}),
        ("gams", {"add_options": ["option reslim=60;"]}),
    ],
)
def test_each_solver_gets_the_time_limit_in_its_own_terms(solver, expected, monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: 0.5)
    request = SolverRequest(solver, SolverLimits(seconds=60), 0.0, False, False, {})
    assert arguments(solver, request) == expected
    assert arguments(solver, replace(request, limits=SolverLimits())) == {}
