"""The sampling and the whole method, against EPANET's replay."""

import itertools
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.epanet.outputs import ElementOutputs
from hydro_opt.errors import InputError
from hydro_opt.evaluation.encoding import CLOSED, OPEN, from_schedule, to_schedule
from hydro_opt.evaluation.evaluator import Evaluator
from hydro_opt.files.inp import patch_for_search
from hydro_opt.formulations.solvers import SolverLimits
from hydro_opt.formulations.zone_flow.solving import solve_graph
from hydro_opt.problem.components import Source, Tower
from hydro_opt.problem.measures import FLOW_TOLERANCE, count_starts
from hydro_opt.scheduling.flow.method import FlowPlanner
from hydro_opt.scheduling.flow.periods import graph_edges
from hydro_opt.scheduling.method import SchedulingTask
from hydro_opt.scheduling.options import FlowOptions
from hydro_opt.scheduling.registry import choose
from hydro_opt.scheduling.repair import encode_periods, repair
from tests.acceptance.support import BASE, CHEAP, CONTROLS, hours, variant
from tests.flow.support import HOUR, Counter, case_of, run_flow, sampler_of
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
    with case_of("four-sources") as case, sampler_of(case) as sampler:
        yield case, sampler


def test_an_evaluation_is_the_replay_and_repaired_plans_keep_their_limits():
    pumps = {"max_starts": 2, "min_on": "2h", "min_off": "90min", "unavailable": ["03:02-05:00"]}
    rng = np.random.default_rng(0)
    study = {"pumps": pumps | {"start_cost": 2}, "tariff": {"demand_charge": 0.5}}
    with case_of("demo", **study) as case, sampler_of(case) as sampler:
        evaluator, compared, edges = sampler.evaluator, 0, range(0, 24 * HOUR + 1, HOUR // 2)
        for _ in range(6):
            plan = repair(evaluator, encode_periods(evaluator, edges, rng.random((3, 48)) < 0.6))
            verdict = case.replay(to_schedule(plan, case.problem)).verdict
            evaluation = evaluator.run(plan)
            assert not [v for v in verdict.violations if v.kind.startswith("pumps.")]
            assert (evaluation.infeasibility == 0) == verdict.accepted
            if not verdict.fault:
                compared += 1
                assert evaluation.cost == pytest.approx(verdict.bill.cost, rel=1e-6)
        assert compared


def test_an_empty_tank_shows_the_water_that_it_lacks(base):
    with sampler_of(base) as sampler:
        run = sampler.of_runs([sampler.evaluator.simulate((((0, CLOSED),),))])
    assert run.readings.max() < 0
    assert run.totals[0, 0] == pytest.approx(-0.020 * HOUR * 24.0, rel=1e-3)


def test_a_corrected_graph_gives_the_volumes_and_the_cost_of_its_run(base):
    with sampler_of(base) as sampler:
        evaluator = sampler.evaluator
        run = evaluator.run(from_schedule(CHEAP, evaluator.switches, base.problem))
        totals = sum(period.totals for period in sampler.graph(run, corrected=True).periods)
    volumes = run.rows[:, evaluator.columns.volumes.start]
    assert totals == pytest.approx([volumes[-1] - volumes[0], run.cost])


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


def test_an_evaluation_ends_as_the_replay_does_where_the_day_begins_again(tmp_path):
    study = {"horizon": NIGHT, "sources": {"id": {"R1": {"rates": [0, 30]}}}}
    with case_of(variant(tmp_path, BY_GRAVITY), **study) as case, sampler_of(case) as sampler:
        evaluator, plan = (
            sampler.evaluator,
            (((0, sampler.links[0].settings[1]), (4 * HOUR, CLOSED)),),
        )
        replayed = case.replay(to_schedule(plan, case.problem)).verdict.trace.node_flows["R1"]
        tried = -evaluator.simulate(plan)[:, evaluator.columns.flows.start]
    assert tried[-1] == pytest.approx(replayed[-1]) == pytest.approx(-0.03, rel=1e-3)


def test_a_limit_on_velocity_keeps_a_pump_slow():
    study = {"pumps": {"speed": [0.9, 1.1]}, "tariff": {"hourly": [0.1] * 4 + [1] * 20}}
    fastest = []
    for limit in (2, 0.5):
        with case_of(BASE, horizon=NIGHT, velocity={"id": {"L1": {"max": limit}}}, **study) as case:
            fastest.append(run_flow(case).best.trace.pump_flows.max() / (np.pi * 0.3**2 / 4))
    assert fastest[1] < 0.5 < fastest[0]


@pytest.mark.parametrize(
    ("kind", "study"),
    [
        ("velocity.max", {"velocity": {"id": {"L1": {"max": 0.5}}}}),
        ("pumps.max_power", {"pumps": {"speed": [0.9, 1.1], "max_power": 21}}),
        ("pressure.max", {"pressure": {"id": {"J1": {"max": 44}}}}),
        ("pressure.min", {"pressure": {"id": {"J2": {"min": 32.1}}}}),
        ("tanks.reserve", {"tanks": {"final": "free", "reserve": 0.4}}),
        ("tanks.final", {"tanks": {"final": "initial"}}),
    ],
)
def test_a_limit_that_only_the_replay_finds_missed_is_tightened(kind, study):
    """The method is given a looser limit than the replay holds it to."""
    prices = (
        [1] * 20 + [0.1] * 4 if kind in ("pressure.min", "tanks.reserve") else [0.1] * 3 + [1] * 21
    )
    study = {
        "horizon": {"duration": "8h"},
        "pumps": {"speed": [0.9, 1.1]},
        "tariff": {"hourly": prices},
    } | study
    with case_of(BASE, **study) as case:
        constraint = case.problem.constraint(kind)
        looser = 1 + (0.005 if kind == "pressure.min" else 0.03) * (
            1 if constraint.is_upper else -1
        )
        limits = {name: looser * limit for name, limit in constraint.limits(case.problem).items()}
        problem, inp = (
            constraint.with_limits(case.problem, limits),
            patch_for_search(case.model, case.problem),
        )
        task = SchedulingTask(problem, inp, (), 0, 1, None, None, FlowOptions(plans=1))
        planner = FlowPlanner(context := Counter(task, None, case))
        with closing(planner.evaluator) as evaluator:
            planner.plan_and_refine()
        cheapest = case.replay(to_schedule(evaluator.best.plan, case.problem)).verdict
    assert kind in {violation.kind for each in context.verdicts for violation in each.violations}
    assert constraint.limits(evaluator.problem) != limits
    assert cheapest.accepted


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
        ({"sources": (Source("R1", max_change=0.01),)}, "sources.max_change at source R1"),
        ({"sources": (Source("R1", rates=(0.01,)),)}, "rates of source R1"),
    ],
)
def test_what_is_no_flow_is_refused_by_name(base, monkeypatch, change, words):
    monkeypatch.setattr(base, "problem", replace(base.problem, **change))
    with pytest.raises(InputError, match=words):
        choose("flow", None, {}).check(base.problem)
        run_flow(base)


@pytest.mark.parametrize(("grid", "duration"), [(60, 86400), (2700, 172800), (4200, 90000)])
def test_periods_cover_the_horizon_on_the_grid(base, grid, duration):
    times = np.array(graph_edges(replace(base.problem, switch_every=grid, duration=duration), HOUR))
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
    case, _ = four_sources
    assert case.baseline.verdict.accepted
    printed = [(720, 5), (720, 5), (1440, 40), (1080, 30), (1080, 30), (720, 5), (360, 5)]
    problem, inp = case.problem, patch_for_search(case.model, case.problem)
    outputs = ElementOutputs(flows=[pump.id for pump in problem.network.pumps])
    with closing(Evaluator(problem, inp, lambda: None, outputs=outputs)) as evaluator:
        plan = tuple(((0, OPEN if link < 6 else CLOSED),) for link in range(len(problem.decisions)))
        first, columns = evaluator.simulate(plan)[0], evaluator.columns
    found = np.column_stack((first[columns.link_flows] * HOUR, first[columns.power]))
    assert found == pytest.approx(np.array(printed), rel=0.02)


def test_the_flow_of_four_sources_costs_what_the_printed_data_give(four_sources):
    """The spring runs all day, and a small pump lifts off-peak what the low zone cannot hold."""
    _, sampler = four_sources
    idle = sampler.evaluator.run((((0, CLOSED),),) * len(sampler.links))
    graph = sampler.graph(idle, corrected=False)
    _, solution = solve_graph(graph, "none", "highs", SolverLimits())
    spring, surplus = 5 * (15 * 15 + 9 * 25), 24 * 360 - 2 * (5760 - 3600)
    assert solution.cost == pytest.approx(spring + surplus / 720 * 5 * 15, rel=0.01)
