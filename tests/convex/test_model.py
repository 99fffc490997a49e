from dataclasses import replace
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest

from hydro_opt.formulations.branched import branched_model, convert, convex, polygonal, price
from hydro_opt.formulations.laws import Law
from hydro_opt.formulations.solvers import solve
from hydro_opt.network.laws import head_loss, minor_loss, pump_flow, pump_power
from hydro_opt.scheduling.convex import approximation
from hydro_opt.scheduling.convex.approximation import StationCurves, static_head
from tests.convex.support import UNLIKE, case, exact_system, problem_of, run_convex, tree

TWO_PERIODS = {"duration": "8h", "periods": ["4h", "4h"]}


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_keeps_to_its_side_and_close_at_the_usual_flows(seed):
    rng = np.random.default_rng(seed)
    most, exponent = rng.uniform(0.01, 1), rng.uniform(1.75, 2)
    loss = Law(0.0, ((20 / most**exponent, exponent),))
    gain = Law(90.0, ((-50 / most ** (exponent + 0.5), exponent + 0.5),))
    for (law, low), side in product(
        ((loss, 0), (gain, 0.3 * most)), (approximation.UNDER, approximation.OVER)
    ):
        fitted = approximation.fit(
            law, (low, most), (0.4 * most, 0.7 * most), side, falling=law is gain
        )
        flows = np.linspace(low, most, 997)
        assert (side * (fitted(flows) - law(flows))).min() > -1e-3
        assert abs(fitted(0.55 * most) - law(0.55 * most)) < 0.1
        assert (np.diff(fitted(flows)) * (-1 if law is gain else 1)).min() >= 0


def test_power_that_rises_steeply_is_not_fitted_below_zero(tmp_path):
    curve = {"H 0 80;H 15 65;H 30 20": "H 0 80;H 8 78;H 15 66;H 18 60;H 30 40"}
    exact = exact_system(problem_of(tree(tmp_path, curve)))
    flows = np.linspace(*exact.pumps[0].span)
    real, under, near = (
        system.pumps[0].draw(flows)
        for system in (exact, approximation.optimistic(exact), approximation.conservative(exact))
    )
    assert (under <= real + 1e-6).all()
    assert min((under / real).min(), (near / real).min()) > 0.5


def unevenly_shared(problem, flow=0.028):
    """Return a relaxed solution in which both pumps run in the first period, 1 L/s apart."""
    graph = branched_model(approximation.optimistic(exact_system(problem)), [], 0.0)
    model = graph.model
    model.laws = convex(graph.relations)
    model.apart = pyo.Constraint(expr=model.flow["P1", 0] == model.flow["P2", 0] + 0.001)
    model.on["P2", 0].fix(1)
    model.flow["M", 0].fix(flow)
    assert solve(model, "scip").ending == "optimal"
    price(graph)
    return graph


def assert_keeps_every_law(graph):
    model, (main, *_) = graph.model, graph.system.pipes
    flow, head = ({k: v[k, 0].value for k, _ in v} for v in (model.flow, model.head))
    assert flow["P1"] + flow["P2"] == pytest.approx(flow["M"], abs=1e-8)
    for pump in graph.system.pumps:
        assert pump.gain(flow[pump.id]) == pytest.approx(head["S"])
    assert head["S"] - head["F"] == pytest.approx(main.loss(flow["M"]))
    for valve in graph.system.valves:
        assert head["F"] - head[valve.end] >= valve.loss(flow[valve.id]) - 1e-5


def test_the_conversion_costs_nothing_for_identical_pumps(tmp_path):
    graph = unevenly_shared(problem_of(tree(tmp_path), horizon=TWO_PERIODS))
    assert convert(graph) == pytest.approx(0, abs=1e-6)
    assert graph.model.flow["P1", 0].value == pytest.approx(graph.model.flow["P2", 0].value)
    assert_keeps_every_law(graph)


def test_for_unlike_pumps_it_costs_the_moved_flow_times_the_difference_in_slope(tmp_path):
    graph = unevenly_shared(problem_of(tree(tmp_path, UNLIKE), horizon=TWO_PERIODS))
    before, added = graph.model.flow["P2", 0].value, convert(graph)
    moved = graph.model.flow["P2", 0].value - before
    first, second = (float(pump.draw.slope(0.01)) for pump in graph.system.pumps)
    assert moved > 0.001
    assert added == pytest.approx(0.1 * 4 * moved * (second - first), rel=1e-5)
    assert_keeps_every_law(graph)


def test_it_gives_no_solution_where_a_weak_pump_is_pushed_off_its_range(tmp_path):
    problem = problem_of(tree(tmp_path, UNLIKE), horizon=TWO_PERIODS)
    assert convert(unevenly_shared(problem, flow=0.022)) is None


def brute_force(problem, prices):
    """Return the least cost of two periods over a grid of valve flows, with EPANET's own laws."""
    network, hours, lifts = problem.network, 4, np.linspace(30, 90, 1201)
    grids = np.meshgrid(*[np.arange(0, 0.0351, 0.00025)] * 2, indexing="ij")
    daily = 0.018, 0.012
    flows = [grids, [whole - first for whole, first in zip(daily, grids, strict=True)]]
    total = 0.0
    for (first, second), per_kwh in zip(flows, prices, strict=True):
        needed = -np.inf
        for n, flow, filled, whole in zip("12", (first, second), grids, daily, strict=True):
            tank, valve = network.node(f"T{n}"), network.link(f"V{n}")
            level = 1.5 + (filled - 0.3 * whole) * hours * 3600 / tank.volume(1)
            lost = sum(head_loss(network.link(k + n), flow, network.options) for k in "LK")
            head = tank.elevation + (1.5 + level) / 2 + lost + minor_loss(2, valve.diameter, flow)
            within = (flow > -1e-9) & (level >= 0.4) & (level <= 4)
            needed = np.maximum(needed, np.where(within, head, np.inf))
        needed += head_loss(network.link("M"), first + second, network.options)
        power = np.where((abs(first + second) < 1e-9) & (needed < np.inf), 0.0, np.inf)
        for pumps in (network.pumps[:1], network.pumps[1:], network.pumps):
            each = np.array([[pump_flow(p.curve, lift) for lift in lifts] for p in pumps])
            drawn = sum(pump_power(p, q, lifts) for p, q in zip(pumps, each, strict=True)) / 1000
            least = np.array([[0.3 * pump_flow(p.curve, 50.4)] for p in pumps])
            usable = (each >= least).all(axis=0)
            given, lift, drawn = (v[usable][::-1] for v in (each.sum(axis=0), lifts, drawn))
            reaches = np.interp(first + second, given, lift, left=-1, right=-1) >= needed
            power = np.minimum(
                power, np.where(reaches, np.interp(first + second, given, drawn), np.inf)
            )
        total = total + np.where(power < np.inf, per_kwh * hours * power, np.inf)
    return total.min()


@pytest.mark.parametrize(
    ("changes", "prices", "options"),
    [
        ({}, (0.1, 0.2), {}),
        (UNLIKE, (0.1, 0.2), {}),
        (UNLIKE, (0.3, 0.1), {"cuts": False, "start": False}),
        (UNLIKE, (0.2, -0.01), {}),
    ],
)
def test_the_bound_is_just_under_the_brute_force_optimum(tmp_path, changes, prices, options):
    path = tree(tmp_path, changes | {"PRICE 0.1 0.2": "PRICE {} {}".format(*prices)})
    with case(path, horizon=TWO_PERIODS) as made:
        context, optimum = run_convex(made, gap=0, **options), brute_force(made.problem, prices)
    assert context.statement.lower_bound <= min(optimum, context.best.bill.cost)
    if min(prices) > 0:  # below zero it pays to pump more than the grid does
        assert context.statement.lower_bound > 0.95 * optimum


def test_the_combinations_raise_the_relaxation_and_keep_the_optimum(tmp_path):
    exact = exact_system(problem_of(tree(tmp_path, UNLIKE), horizon=TWO_PERIODS))
    system, costs = approximation.optimistic(exact), []
    for cuts, whole in product((False, True), repeat=2):
        combinations = StationCurves(exact, system).combinations() if cuts else []
        graph = branched_model(system, combinations, static_head(system, full=True))
        graph.model.laws = polygonal(graph.relations, 0.01, inner=False)
        if not whole:
            pyo.TransformationFactory("core.relax_integer_vars").apply_to(graph.model)
        costs.append(solve(graph.model, "highs").objective)
    weak, plain, strong, with_cuts = costs
    assert weak * 1.01 < strong <= with_cuts
    assert with_cuts == pytest.approx(plain, rel=1e-3)


@pytest.mark.parametrize(("max_starts", "ending"), [(1, "optimal"), (None, "infeasible")])
def test_pumps_may_take_turns_only_where_their_starts_are_limited(tmp_path, max_starts, ending):
    system = approximation.optimistic(exact_system(problem_of(tree(tmp_path))))
    decisions = (
        replace(d, max_starts=max_starts) if "P" in d.link else d for d in system.decisions
    )
    graph = branched_model(replace(system, decisions=tuple(decisions)), [], 0.0)
    graph.model.laws = polygonal(graph.relations, 1.0, inner=False)
    for pump, hours in (("P1", (0, 1, 2, 3)), ("P2", (5, 6, 4))):
        for t in range(8):
            graph.model.on[pump, t].fix(int(t in hours))
    assert solve(graph.model, "highs").ending == ending
