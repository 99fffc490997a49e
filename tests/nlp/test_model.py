"""The smooth model's solutions, against EPANET and against its own limits."""

import numpy as np
import pyomo.environ as pyo
import pytest

from hydro_opt.evaluation.encoding import to_schedule
from hydro_opt.formulations.solvers import solve
from hydro_opt.scheduling.nlp.dispatch import dispatch
from hydro_opt.scheduling.repair import repair
from tests.acceptance.support import BASE, variant
from tests.nlp.support import TWINS, stages_of, values

BY_TURNS = {"tariff": {"hourly": [0.1, 0.3] * 12}}


def test_the_dispatched_plan_costs_and_stores_in_epanet_what_the_model_said():
    with stages_of(BASE, {"horizon": {"switch_every": "1min"}}) as stages:
        solution = stages.solution()
        evaluator = stages.evaluator
        plan = dispatch(evaluator, solution.builder, stages.preparation.gate_frictions)
        schedule = to_schedule(repair(evaluator, plan), evaluator.problem)
        verdict = stages.context.case.replay(schedule).verdict
    assert solution.solved.ending == "optimal"
    assert verdict.bill.cost == pytest.approx(solution.bill, rel=0.02)
    last = solution.builder.graph.model.tanks.level["T1", 24].value
    assert verdict.trace.tank_levels[-1, 0] == pytest.approx(last, abs=0.05)


def test_a_pump_of_fixed_speed_pays_the_friction_of_its_full_flow():
    """At one price, a model of mean flows would run it all day at a trickle, and for less."""
    with stages_of(BASE, {"tariff": {"hourly": [0.1] * 24}}, period="4h") as stages:
        model = stages.solution().builder.graph.model
        true = stages.known.flows[:, stages.evaluator.problem.network.link_index["P1"]]
    duties, running = values(model.pumps.duty, "P1", 6), values(model.pumps.running, "P1", 6)
    assert ((duties > 0.1) & (duties < 0.9)).any()
    assert running[duties > 0.1] == pytest.approx(true[true > 0].mean(), rel=0.08)


def test_the_linear_start_and_the_known_run_lead_to_the_same_optimum():
    bills = []
    for steps in (0, 3):
        with stages_of(BASE, lp_steps=steps, period="4h", reduce=bool(steps)) as stages:
            solution = stages.solution()
        assert solution.details["lp_start"]["steps"] == steps
        bills.append(solution.bill)
    assert bills[0] == pytest.approx(bills[1], rel=2e-3)


def test_short_runs_and_rests_are_planned_only_where_they_are_allowed():
    def short_spells(flows):
        on = flows > 0.02 * flows.max()
        return int(((on != np.roll(on, 1)) & (on != np.roll(on, -1))).sum())

    with stages_of(BASE, BY_TURNS, lp_steps=1) as stages:
        free, kept = (values(stages.solution(n).builder.graph.model.flow, "P1") for n in (0, 2))
    assert short_spells(free) > 6
    assert short_spells(kept) == 0


def test_the_plan_keeps_a_ramp_a_daily_volume_and_a_cap_on_power(tmp_path):
    network = variant(
        tmp_path, {"[TANKS]": "R2 10\n[TANKS]", "[CURVES]": "P2 R2 J1 HEAD HC\n[CURVES]"}
    )
    study = {"sources": {"id": {"R1": {"daily_limit": 700}, "R2": {"cost": 0.1}}}}
    study |= {"pumps": {"id": {"P2": {"max_power": 8}}}, "tariff": {"hourly": [0.1] * 24}}
    with stages_of(network, study, ramp=0.1, period="2h") as stages:
        model, (first, _) = stages.solution().builder.graph.model, stages.preparation.stations
    flows = values(model.flow, "P1", 12)
    assert flows.sum() * 7200 == pytest.approx(700, rel=1e-3)
    assert np.abs(np.diff(flows)).max() <= 0.1001 * first.flow
    assert values(model.pumps.power, "P2", 12).max() == pytest.approx(8, abs=1e-2)


def test_a_pressure_that_cannot_be_kept_is_paid_for_and_leaves_a_solution():
    with stages_of(BASE, {"pressure": {"min": 200}}, period="4h") as stages:
        solution = stages.solution()
    assert solution.solved.ending == "optimal"
    assert solution.details["nlp"]["penalty"] > solution.bill


def test_pumps_are_one_station_only_if_side_by_side_and_treated_alike(tmp_path):
    for study, stations in (
        ({}, [("P1", "P2")]),
        ({"pumps": {"id": {"P2": {"unavailable": ["03:00-05:00"]}}}}, [("P1",), ("P2",)]),
    ):
        with stages_of(variant(tmp_path, TWINS), study) as stages:
            assert [station.pumps.pumps for station in stages.preparation.stations] == stations


def test_scaling_factors_change_the_units_and_not_the_solution():
    model = pyo.ConcreteModel()
    model.x, model.y = (
        pyo.Var(bounds=(1, 300), initialize=10.0),
        pyo.Var(bounds=(0, 1), initialize=1.0),
    )
    model.product = pyo.Constraint(expr=model.x * model.y >= 4)
    model.cost = pyo.Objective(expr=model.x / 1e4 + model.y)
    model.scaling_factor = pyo.Suffix()
    model.scaling_factor.update(((model.x, 0.01), (model.y, 50.0)))
    assert solve(model, "ipopt").objective == pytest.approx(0.04, rel=1e-5)
    assert (model.x.value, model.y.value) == pytest.approx((200, 0.02), rel=1e-3)
