"""The whole method, judged by EPANET's replay."""

import time
from dataclasses import replace
from itertools import combinations, pairwise

import pytest

import hydro_opt as ho
from hydro_opt.errors import InputError
from hydro_opt.formulations.solvers import Solved
from hydro_opt.problem.components import Source, Tower
from hydro_opt.scheduling.nlp import method, solution
from hydro_opt.scheduling.registry import choose
from tests.acceptance.support import BASE, CHEAP, hours, variant
from tests.flow.support import case_of
from tests.methods.support import assert_predicted
from tests.nlp.support import TWINS, context_of, run_nlp

# A lower zone behind a reducing valve, and a zone with no tank behind a booster.
ZONES = {
    "[RESERVOIRS]": "J3 0 0\nJ4 0 3\nJ5 60 2\n[RESERVOIRS]",
    "[PUMPS]": "L3 J3 J4 200 150 120 0 CV\n"
    "[VALVES]\nV1 J2 J3 150 PRV 35 0\n[PUMPS]\nB1 J2 J5 HEAD BC",
    "[CURVES]": "[CURVES]\nBC 3 40",
}
# A high source that fills the tank through a valve.
GRAVITY = {
    "[RESERVOIRS]": "J3 20 0\n[RESERVOIRS]\nR2 90",
    "[PUMPS]": "L3 R2 J3 500 150 120 0 Open\n[VALVES]\nV1 J3 J2 150 FCV 10 0\n[PUMPS]",
}
CASES = {
    "zones": (ZONES, {}),
    "identical pumps": (
        TWINS,
        {"pumps": {"max_starts": 1, "min_on": "3h"}, "tariff": {"demand_charge": 3}},
    ),
    "speeds": ({}, {"pumps": {"speed": [0.8, 1.1]}}),
    "no tank": (
        TWINS | {"T1 50 3 0.5 6 20 0": "", "J1 10 0": "J1 10 0\nT1 10 0"},
        {"pumps": {"speed": [0.6, 1.0]}},
    ),
    "constant power": ({"HEAD HC": "POWER 15"}, {"tanks": {"may_fill": False}}),
    "darcy": ({"H-W": "D-W", " 120 0": " 0.5 0"}, {"replay": {"require_fine_step": True}}),
    "pressure-driven demand": (
        {"Headloss H-W": "Headloss H-W\nDemand Model PDA\nRequired Pressure 31"},
        {},
    ),
    "gate": (GRAVITY, {"links": {"id": {"V1": {"scheduled": True}}}}),
    "bought water": (
        GRAVITY,
        {
            "sources": {
                "id": {"R2": {"cost": 0.02, "capacity": 8, "daily_limit": 300, "max_change": 2}}
            }
        },
    ),
    "own controls": (
        GRAVITY
        | {
            "[CONTROLS]": "[CONTROLS]\nLINK L3 OPEN IF NODE T1 BELOW 2\n"
            "LINK L3 CLOSED IF NODE T1 ABOVE 2.5"
        },
        {},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_element_gets_an_accepted_schedule_near_the_models_cost(tmp_path, name):
    changes, study = CASES[name]
    context = run_nlp(variant(tmp_path, changes), study, period="4h", work=1100, lp_steps=1)
    statement = context.statement
    assert not statement.warnings
    assert statement.lower_bound is None
    assert context.best.bill.cost == pytest.approx(statement.objective, rel=0.2, abs=0.01)


def test_in_whole_periods_it_finds_one_of_the_cheapest_by_brute_force():
    edges, costs = [0, 3, 7, 12, 16, 20, 24], []
    with case_of(BASE, horizon={"periods": [f"{b - a}h" for a, b in pairwise(edges)]}) as case:
        method.run(context := context_of(case))
        for count in (3, 4):
            for spans in combinations(pairwise(edges), count):
                verdict = case.replay(hours(*spans)).verdict
                costs += [verdict.bill.cost] * verdict.accepted
    assert context.best.bill.cost <= sorted(costs)[len(costs) // 3]


def test_the_public_call_beats_a_good_schedule_and_tells_of_each_stage():
    result = ho.schedule(
        BASE, method="nlp", options={"plans": 1, "period": "4h"}, work_limit=400, workers=1
    )
    assert result.accepted
    assert result.cost < ho.validate(BASE, CHEAP, workers=1).cost
    assert_predicted(result.outcome.prediction, result.outcome.verdict, cost=0.05, metres=0.5)
    details = result.to_dict()["method_details"]
    assert details["network"]["nodes"]["original"] == 4
    assert {"model", "lp_start", "nlp", "correction"} <= details["plans"][0].keys()


def test_a_bypass_follows_its_pump():
    context = run_nlp("net3", {"pressure": {"min": 30}}, period="6h", work=900)
    assert context.case.problem.decisions[1].bypasses == ("330",)
    assert context.best.bill.cost < context.case.baseline.verdict.bill.cost
    sizes = context.statement.details["network"]["nodes"]
    assert sizes["reduced"] < sizes["original"]


def test_what_needs_a_discrete_choice_is_refused_by_name():
    with case_of(BASE) as case:
        context = context_of(case)
        discrete = {"sources": (Source("R1", rates=(0, 1)),), "towers": (Tower("T1", "", "", 0),)}
        task = replace(context.task, problem=replace(case.problem, **discrete))
        with pytest.raises(InputError, match=r"sources\.rates at source R1"):
            choose("nlp", None, {}).check(task.problem)
        with pytest.raises(InputError, match="tower T1"):
            method.run(replace(context, task=task))


def test_limits_that_cannot_be_kept_end_in_a_warning_and_the_closest_schedule():
    context = run_nlp(BASE, {"pumps": {"unavailable": ["02:00-23:00"]}}, period="4h", plans=2)
    assert context.verdicts
    assert not any(verdict.accepted for verdict in context.verdicts)
    assert "EPANET accepted none" in context.statement.warnings[-1]


def test_a_time_out_is_told():
    context = run_nlp(BASE, {"pumps": {"unavailable": ["02:00-23:00"]}}, deadline=time.monotonic())
    assert "ran out of time" in context.statement.warnings[-1]


@pytest.mark.parametrize(
    ("ending", "words"),
    [("failed", "failed on the model of nlp: Diverging"), ("stopped", "reached its limit")],
)
def test_a_bad_ending_is_told_and_the_start_is_still_corrected(monkeypatch, ending, words):
    monkeypatch.setattr(solution, "solve", lambda *_, **__: Solved(ending, message="Diverging"))
    context = run_nlp(BASE, period="4h", work=700)
    assert f"ipopt {words}" in context.statement.warnings[0]
    assert context.statement.objective is None
    assert context.best.accepted


def test_under_a_work_limit_it_repeats_exactly():
    first, second = (run_nlp(BASE, work=100, period="6h") for _ in range(2))
    assert [v.bill.cost for v in first.verdicts] == [v.bill.cost for v in second.verdicts]
