"""The sampling and the whole method, against EPANET's replay."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.errors import InputError
from hydro_opt.evaluation.costing import count_starts
from hydro_opt.formulations.solvers import SolverLimits
from hydro_opt.formulations.zone_flow.graph import Graph
from hydro_opt.formulations.zone_flow.solving import solve_graph
from hydro_opt.problem.problem import FLOW_TOLERANCE, Source, Tower
from hydro_opt.scheduling.flow.placement import joined
from hydro_opt.scheduling.flow.survey import survey
from hydro_opt.scheduling.flow.timetable import Timetable
from tests.acceptance.support import BASE, CONTROLS, hours, variant
from tests.flow.support import HOUR, case_of, laboratory_of, run_flow
from tests.methods.support import assert_predicted

SECOND_SOURCE = {
    "[TANKS]": "R2 10\n[TANKS]",
    "[CURVES]": "P2 R2 J1 HEAD HC\n[CURVES]",
}
BY_GRAVITY = {
    "R1 10": "R1 80",
    "J1 10 0": "J0 10 0\nJ1 10 0",
    "[PUMPS]\nP1 R1 J1 HEAD HC": "L0 R1 J0 100 300 120 0 Open\n[VALVES]\nV1 J0 J1 300 FCV 30 0",
    CONTROLS: "",
}
NEIGHBOUR = {
    "R1 10": "R1 10\nN 25",
    "J1 10 0": "J1 10 0\nJ3 10 0",
    "[PUMPS]": "L3 J3 N 100 200 120 0 Open\n[VALVES]\nV2 J2 J3 200 FCV 5 0\n[PUMPS]",
}
NIGHT = {"duration": "8h", "switch_every": "30min"}


@pytest.fixture(scope="module")
def base():
    with case_of(BASE) as case:
        yield case


@pytest.fixture(scope="module")
def four_sources():
    with case_of("four-sources") as case, laboratory_of(case) as laboratory:
        yield case, laboratory


def test_a_trial_is_the_replay_and_joined_plans_keep_their_limits():
    pumps = {"max_starts": 2, "min_on": "2h", "min_off": "90min", "unavailable": ["03:02-05:00"]}
    rng = np.random.default_rng(0)
    study = {"pumps": pumps | {"start_cost": 2}, "tariff": {"demand_charge": 0.5}}
    with case_of("demo", **study) as case, laboratory_of(case) as laboratory:
        timetable, compared = laboratory.timetable, 0
        for _ in range(6):
            wild = (rng.random((3, 48)) < 0.6).repeat(6, axis=1) * timetable.available
            plan = joined(timetable, wild.astype(int))
            verdict, trial = case.replay(timetable.schedule(plan)).verdict, laboratory.run(plan)
            assert not [v for v in verdict.violations if v.kind.startswith("pumps.")]
            assert (trial.penalty == 0) == verdict.accepted
            if not verdict.fault:
                compared += 1
                assert trial.cost == pytest.approx(verdict.bill.cost, rel=1e-6)
        assert compared


def test_an_empty_tank_shows_the_water_that_it_lacks(base):
    with laboratory_of(base) as laboratory:
        trial = laboratory.run(np.zeros((1, laboratory.timetable.slots), int))
    totals, _ = laboratory.sample(trial.steps, still=False)
    assert trial.steps.sound.all()
    assert totals[0] == pytest.approx(-0.020 * HOUR * 24.0, rel=1e-3)


def test_whole_periods_find_the_optimum_of_all_schedules():
    horizon = {"periods": ["4h"] * 6}
    with case_of(BASE, horizon=horizon) as case:
        spans = [(start, start + 4) for start in range(0, 24, 4)]
        choices = (itertools.compress(spans, on) for on in itertools.product((0, 1), repeat=6))
        verdicts = [case.replay(hours(*choice)).verdict for choice in choices]
        least = min(verdict.bill.cost for verdict in verdicts if verdict.accepted)
        assert run_flow(case, variant="period").best.bill.cost == pytest.approx(least)


@pytest.mark.parametrize("name", ["minute", "period", "lp"])
def test_each_variant_is_accepted_near_its_model(base, name):
    context = run_flow(base, variant=name)
    assert context.best.bill.cost == pytest.approx(context.statement.objective, rel=0.04)
    assert context.statement.lower_bound is None
    assert not context.statement.warnings
    assert not context.best.trace.pump_power[:-1][context.best.trace.times[:-1] // HOUR == 17].any()


@pytest.mark.parametrize("name", ["minute", "lp"])
def test_a_cost_for_switches_leaves_one_run(name):
    tariff = {"hourly": [0.1, 0.1, 0.1, 0.3, 0.3, 0.3] * 4}
    with case_of(BASE, tariff=tariff, tanks={"may_fill": False}) as case:
        starts = [
            count_starts(
                run_flow(case, variant=name, switch_cost=cost).best.trace, case.problem, "P1"
            )
            for cost in (0, 50)
        ]
    assert starts == [4, 1]


def test_the_cheap_source_gives_its_daily_limit_under_a_power_cap(tmp_path):
    study = {
        "sources": {"id": {"R1": {"cost": 0.1, "daily_limit": 600}, "R2": {"cost": 0.5}}},
        "stations": {"id": {"works": {"pumps": ["P1", "P2"], "max_power": 30}}},
    }
    with case_of(variant(tmp_path, SECOND_SOURCE), **study) as case:
        bill = run_flow(case).best.bill
    assert 580 < bill.source_volumes["R1"] <= 600 * (1 + FLOW_TOLERANCE)
    assert bill.peak_power < 30


@pytest.mark.parametrize(
    ("head", "rates", "highest"),
    [(80, [10, 30], 30), (80, [0, 20, 30], 25), (54, [0, 22, 90], 90)],
    ids=["never shut", "a rate beyond the valve", "a rate beyond the head"],
)
def test_a_source_gives_only_its_rates(tmp_path, head, rates, highest):
    study = {
        "horizon": NIGHT,
        "sources": {"id": {"R1": {"cost": 0.1, "rates": rates}}},
        "links": {"id": {"V1": {"setting": [0, highest]}}},
    }
    with case_of(variant(tmp_path, BY_GRAVITY | {"R1 10": f"R1 {head}"}), **study) as case:
        context = run_flow(case)
    assert context.best.bill.cost == pytest.approx(context.statement.objective, rel=0.1)


@pytest.mark.parametrize(
    ("price", "flow", "sold"), [(0.5, [0, 9], 9), (0, [4, 9], 4), (0.5, [0, 0], 0)]
)
def test_a_delivery_is_at_the_end_of_its_range_that_pays(tmp_path, price, flow, sold):
    study = {"horizon": NIGHT, "deliveries": {"id": {"N": {"price": price, "flow": flow}}}}
    with case_of(variant(tmp_path, NEIGHBOUR), **study) as case:
        context = run_flow(case)
    assert np.median(context.best.trace.node_flows["N"]) == pytest.approx(sold / 1000, abs=1e-5)
    assert context.best.bill.cost == pytest.approx(context.statement.objective, rel=0.1)


def test_a_trial_ends_as_the_replay_does_where_the_day_begins_again(tmp_path):
    study = {"horizon": NIGHT, "sources": {"id": {"R1": {"rates": [0, 30]}}}}
    with case_of(variant(tmp_path, BY_GRAVITY), **study) as case, laboratory_of(case) as laboratory:
        plan = np.array([[1] * 8 + [0] * 8])
        replayed = case.replay(laboratory.timetable.schedule(plan)).verdict.trace.node_flows["R1"]
        tried = laboratory.run(plan).steps.demands[:, case.problem.network.node_index["R1"]]
    assert tried[-1] == pytest.approx(replayed[-1]) == pytest.approx(-0.03, rel=1e-3)


def test_a_limit_on_velocity_keeps_a_pump_slow():
    study = {"pumps": {"speed": [0.9, 1.1]}, "tariff": {"hourly": [0.1] * 4 + [1] * 20}}
    fastest = []
    for limit in (2, 0.5):
        with case_of(BASE, horizon=NIGHT, velocity={"id": {"L1": {"max": limit}}}, **study) as case:
            fastest.append(run_flow(case).best.trace.pump_flows.max() / (np.pi * 0.3**2 / 4))
    assert fastest[1] < 0.5 < fastest[0]


def test_an_infeasible_model_and_a_time_out_have_their_own_warnings(base, tmp_path):
    with case_of(variant(tmp_path, {"J2 20 20": "J2 20 50"})) as case:
        infeasible = run_flow(case, variant="period", period=240).statement
    assert infeasible.objective is None
    assert "model infeasible" in infeasible.warnings[0]
    assert "ran out of time" in run_flow(base, deadline=1e-9).statement.warnings[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"towers": (Tower("T1", "a", "b", 0.0),)}, "tower T1"),
        ({"sources": (Source("R1", max_change=0.01),)}, "source R1 may change"),
        ({"sources": (Source("R1", rates=(0.01,)),)}, "rates of source R1"),
    ],
)
def test_what_is_no_flow_is_refused_by_name(base, monkeypatch, change, words):
    monkeypatch.setattr(base, "problem", replace(base.problem, **change))
    with pytest.raises(InputError, match=words):
        run_flow(base)


@pytest.mark.parametrize(("grid", "duration"), [(60, 86400), (2700, 172800), (4200, 90000)])
def test_periods_cover_the_horizon_on_the_grid(base, grid, duration):
    timetable = Timetable(replace(base.problem, switch_every=grid, duration=duration), HOUR, False)
    times = timetable.edges[timetable.cuts]
    assert (times[0], times[-1]) == (0, duration)
    assert not (times[:-1] % grid).any()
    assert 0 < np.diff(times).min() <= np.diff(times).max() <= HOUR + grid


def test_the_registered_method_ends_at_its_work_limit():
    result = ho.schedule(BASE, method="flow", options={"variant": "lp"}, work_limit=300, workers=1)
    details = result.to_dict()["method_details"]
    assert result.accepted
    assert_predicted(result.outcome.prediction, result.outcome.verdict, cost=0.04, metres=0.5)
    assert (details["zones"], details["stations"], details["plans"]) == ([["T1"]], [["P1"]], 1)


def test_four_sources_has_the_printed_capacities_and_energy(four_sources):
    case, laboratory = four_sources
    assert case.baseline.verdict.accepted
    printed = [(720, 5), (720, 5), (1440, 40), (1080, 30), (1080, 30), (720, 5), (360, 5)]
    plan = laboratory.timetable.available.astype(int)
    plan[6:] = 0
    steps = laboratory.run(plan).steps
    network = case.problem.network
    flows = steps.flows[0, [network.link_index[pump.id] for pump in network.pumps]] * HOUR
    assert np.column_stack((flows, steps.power[0])) == pytest.approx(np.array(printed), rel=0.02)


def test_the_flow_of_four_sources_costs_what_the_printed_data_give(four_sources):
    """The spring runs all day, and a small pump lifts off-peak what the low zone cannot hold."""
    _, laboratory = four_sources
    idle = laboratory.run(np.zeros(laboratory.timetable.available.shape, int))
    graph = Graph(laboratory.terms, list(survey(laboratory, idle, corrected=False)))
    _, solution = solve_graph(graph, "none", "highs", SolverLimits())
    spring, surplus = 5 * (15 * 15 + 9 * 25), 24 * 360 - 2 * (5760 - 3600)
    assert solution.cost == pytest.approx(spring + surplus / 720 * 5 * 15, rel=0.01)
