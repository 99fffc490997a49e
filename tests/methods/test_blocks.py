"""Each kind of component in each formulation, against the true flows and heads."""

import numpy as np
import pyomo.environ as pyo
import pytest

import hydro_opt as ho
from hydro_opt.formulations.exact import exact
from hydro_opt.formulations.piecewise import Mesh, Piecewise
from hydro_opt.formulations.planning import schedule_of
from hydro_opt.formulations.solvers import SolverLimits, solve
from hydro_opt.formulations.system import period_edges
from hydro_opt.scheduling.period_methods.repair import Repairer
from tests.methods.support import load, model_of, schedule_from, write

LAST_PIPE = "CD C D 10 250 110"
TWO_PERIODS = {"horizon": {"periods": ["4h", "2h"]}, "tanks": {"final": "free", "may_fill": False}}


def valve(line, **more):
    """Put a valve before the pipe to B, which the loop can also feed from the other side."""
    sections = {
        "JUNCTIONS": "E 0 0\nF 0 0",
        "PIPES": "AE A E 50 250 110",
        "VALVES": f"V E F 150 {line}",
    }
    return {"AB A B": "AB F B"}, sections | more


COMPONENTS = {
    "Hazen-Williams": ({}, {}),
    "Darcy-Weisbach": ({" 110": " 0.2"}, {"OPTIONS": "Headloss D-W"}),
    "Chezy-Manning": ({" 110": " 0.011"}, {"OPTIONS": "Headloss C-M"}),
    "US units": (
        {"LPS": "GPM", " 250 ": " 4 ", " 200 ": " 3 ", " 150 ": " 2 ", "T 45": "T 48"},
        {},
    ),
    "pressure-driven demand": ({}, {"OPTIONS": "Demand Model PDA"}),
    "check valve": ({"700 150 110": "700 150 110 0 CV"}, {}),
    "closed pipe": ({"700 150 110": "700 150 110 0 Closed"}, {}),
    "three-point curve": ({"H 45 50": "H 0 70\nH 40 55\nH 70 20"}, {}),
    "kinked curve": ({"H 45 50": "H 0 70\nH 20 68\nH 40 52\nH 80 10"}, {}),
    "beyond the last point": ({"H 45 50": "H 0 70\nH 10 66\nH 20 60\nH 30 52"}, {}),
    "constant power": ({"HEAD H": "POWER 15"}, {}),
    "efficiency curve": (
        {},
        {"CURVES": "E 10 40\nE 40 80\nE 80 55", "ENERGY": "Pump P Efficiency E"},
    ),
    "volume curve": ({"20 0": "20 0 V"}, {"CURVES": "V 0 0\nV 3.2 700\nV 8 2600"}),
    "PRV holding": valve("PRV 49.5"),
    "PRV open": valve("PRV 90 3"),
    "PRV satisfied": valve("PRV 30"),
    "PSV holding": valve("PSV 54"),
    "PSV open": valve("PSV 20"),
    "FCV holding": valve("FCV 12"),
    "FCV open": valve("FCV 200"),
    "TCV": valve("TCV 30"),
    "PBV": valve("PBV 0.2"),
    "GPV": valve("GPV G", CURVES="G 0 0\nG 10 0.5\nG 60 9"),
}


@pytest.fixture(params=COMPONENTS, scope="module")
def case(request, tmp_path_factory, worker):
    """A network's model with its pump on and then off, and its true states."""
    changes, more = COMPONENTS[request.param]
    study = TWO_PERIODS | {"pressure": {"min": 0}}
    problem, system = load(write(tmp_path_factory.mktemp("loop"), changes, **more), worker, **study)
    repairer, schedule = Repairer(problem, system), schedule_from(system, {"P": (1.0, False)})
    truth = repairer.repair(schedule)
    return problem.network, system, truth, repairer.energy_cost(schedule, truth)


def held(graph):
    for t, on in enumerate((1, 0)):
        graph.model.add_component(f"held{t}", pyo.Constraint(expr=graph.model.on["P", t] == on))
    return graph.model


def test_the_exact_model_has_the_true_state(case):
    network, system, truth, cost = case
    graph = model_of(system)
    held(graph).laws = exact(graph.relations)
    assert solve(graph.model, "scip", SolverLimits(gap=1e-3)).objective == pytest.approx(
        cost, rel=5e-3
    )
    for t, state in enumerate(truth.states):
        for arc in system.arcs:
            true = state.flows[network.link_index[arc.id]]
            assert graph.model.flow[arc.id, t].value == pytest.approx(true, abs=2e-4)
        for node in ("B", "C"):
            true = state.heads[network.node_index[node]]
            assert graph.model.head[node, t].value == pytest.approx(true, abs=0.03)


def test_the_tightened_relaxation_holds_the_true_state(case):
    network, system, truth, cost = case
    graph = model_of(system, tighten=True)
    held(graph).laws = Piecewise(Mesh(3)).block(graph.relations)
    for (link, t), flow in graph.model.flow.items():
        true = truth.states[t].flows[network.link_index[link]]
        flow.bounds = (max(flow.lb, true - 2e-4), min(flow.ub, true + 2e-4))
    assert 0.8 * cost < solve(graph.model, "highs").objective < 1.005 * cost


@pytest.mark.parametrize("formulation", ["exact", "decomposition", "reformulation"])
def test_a_variable_speed_is_chosen_as_low_as_serves(tmp_path, worker, formulation):
    study = {"horizon": {"periods": ["4h"]}, "pumps": {"speed": [0.8, 1.2]}}
    problem, system = load(write(tmp_path), worker, **study)
    repairer, costs = Repairer(problem, system), []
    for speed in np.linspace(0.8, 1.0, 81):
        run = repairer.repair(schedule := schedule_from(system, {"P": (speed,)}))
        costs += [repairer.energy_cost(schedule, run)] * bool(run.levels[-1, 0] >= 3)
    graph = model_of(system, tighten=True)
    if formulation == "exact":
        graph.model.laws = exact(graph.relations)
    else:
        graph.model.laws = Piecewise(Mesh(8, 16), speeds=formulation).block(graph.relations)
    solved = solve(graph.model, "scip" if formulation == "exact" else "highs")
    assert 0.8 < schedule_of(graph).runs[0].setting < 0.9
    if formulation == "reformulation":  # listed speeds cost more
        assert 0.8 * min(costs) < solved.objective < 3 * min(costs)
    else:
        assert 0.75 * min(costs) < solved.bound <= min(costs)


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ({"CONTROLS": "LINK BC CLOSED IF NODE T ABOVE 7"}, "pipe BC.*links.id.BC.scheduled"),
        ({"EMITTERS": "B 0.1"}, "emitter at junction B"),
        ({"LEAKAGE": "AB 0 0\nBC 2 0"}, "leakage of pipe BC"),
    ],
)
def test_what_cannot_be_represented_is_named(tmp_path, worker, more, named):
    with pytest.raises(ho.InputError, match=f"method test cannot represent .*{named}"):
        load(write(tmp_path, **more), worker)


def test_periods_are_parted_at_prices_and_at_outages(tmp_path, worker):
    bands = [{"price": 1, "hours": "00:00-06:30"}, {"price": 2, "hours": "06:30-24:00"}]
    study = {"horizon": {}, "tariff": {"bands": bands}, "pumps": {"unavailable": ["09:12-10:00"]}}
    problem, system = load(write(tmp_path), worker, **study)
    hours = [0, 6, 6.5, 9 + 10 / 60, 10, 12, 18, 24]
    assert period_edges(problem, 6 * 3600) == tuple(round(3600 * hour) for hour in hours)
    assert [t for t in system.periods if system.pumps[0].status[t] is False] == [11]
    assert system.pumps[0].price[5:9] == (1, 1, 2, 2)
