"""Sources, deliveries, towers, periods and velocities in live EPANET runs."""

import json
import math
import random
import re
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.analysis.explanation import distance, study_lines
from hydro_opt.analysis.infeasibility import prove_impossible
from hydro_opt.analysis.reference_schedules import always_open
from hydro_opt.analysis.saving import saving
from hydro_opt.cli.summary import print_summary
from hydro_opt.epanet.library import Engine
from hydro_opt.files.inp import patch
from hydro_opt.files.schedule_file import read_schedule, write_schedule

from .cases import PRODUCTION, case_of, settings
from .support import BASE, variant, with_lines

MANUAL = (Path(__file__).parents[2] / "docs" / "production.md").read_text(encoding="utf-8")
STUDY = tomllib.loads("""
sources.id.WORKS.cost = 0.3
sources.id.WELL.cost = 0.1
deliveries.id.NEIGHBOUR.price = 0.5
towers.id.T = {}
""")
# The town draws 60, 180, 180 and 60 m3/h. The tower takes in 70, gives 80, gives 40, takes in 60.
PLAN = {
    "VW": [110, 80, 100, 120],
    "VG": [40, 40, 40, None],
    "VN": [20, 20, 0, None],
    "T_in": [500],
    "T_out": [None, 500, 500, None],
}


def planned(worker, *lines, network=PRODUCTION, **changes):
    case = case_of(worker, network, **with_lines(STUDY, lines))
    return case, case.replay(settings(case, **PLAN | changes)).verdict


def missed(verdict):
    return [(violation.kind, violation.element) for violation in verdict.violations]


def test_the_bill_is_volume_times_price(worker):
    _, verdict = planned(worker, "deliveries.id.TOWN.price = 0.01")
    bill = verdict.bill
    assert (verdict.violations, verdict.warnings) == ((), ())
    assert 5 in verdict.trace.codes
    assert bill.source_volumes == pytest.approx({"WORKS": 2460, "WELL": 720}, rel=1e-4)
    assert bill.delivery_volumes == pytest.approx({"NEIGHBOUR": 240, "TOWN": 2880}, rel=1e-4)
    assert (bill.production_cost, bill.delivery_cost) == pytest.approx((810, -148.8), rel=1e-4)
    assert bill.cost == bill.production_cost + bill.delivery_cost


BORDER = "deliveries.id.NEIGHBOUR"
SIDE_SPEED = 40 / 3600 / (math.pi * 0.1**2)


@pytest.mark.parametrize(
    ("line", "kept", "tight", "kind", "element", "amount", "hour"),
    [
        ("sources.id.WORKS.capacity = {}", 119.9, 115, "sources.capacity", "WORKS", 5, 18),
        ("sources.id.WELL.daily_limit = {}", 719.5, 700, "sources.daily_limit", "WELL", 20, 24),
        ("sources.id.WORKS.max_change = {}", 30, 25, "sources.max_change", "WORKS", 5, 6),
        ("sources.id.WELL.rates = {}", [0, 40], [40], "sources.rates", "WELL", 40, 18),
        ("sources.id.WELL.rates = {}", [0, 40.03], [0, 41], "sources.rates", "WELL", 1, None),
        (f"{BORDER}.flow = {{}}", [0, 20], [5, 20], "deliveries.flow", "NEIGHBOUR", 5, 12),
        ("deliveries.id.TOWN.flow = {}", [60, 180], [0, 170], "deliveries.flow", "TOWN", 10, None),
        ("towers.id.T.max_inflow = {}", 70, 65, "towers.max_inflow", "T", 5, None),
        ("towers.id.T.max_outflow = {}", 80, 70, "towers.max_outflow", "T", 10, None),
        ("velocity.id.SIDE.max = {}", 0.354, 0.3, "velocity.max", "SIDE", SIDE_SPEED - 0.3, None),
        ("links.id.VG.setting = {}", [0, 40], [0, 30], "links.setting", "VG", 10, 0),
    ],
)  # fmt: skip
def test_each_limit_is_held_and_its_study_lines_pass(
    worker, line, kept, tight, kind, element, amount, hour
):
    assert planned(worker, line.format(kept))[1].accepted
    case, verdict = planned(worker, line.format(tight))
    (violation,) = verdict.violations
    unit = case.problem.constraint(kind).unit(element, case.problem.network)
    assert (violation.kind, violation.element) == (kind, element)
    assert violation.amount / unit.size == pytest.approx(amount, rel=1e-2)
    assert hour is None or violation.time // 3600 in range(hour, hour + 6)
    assert kind in violation.message
    assert passes_with_its_lines(worker, case, verdict, line.format(tight))


def passes_with_its_lines(worker, case, verdict, *lines, **changes):
    study = with_lines(with_lines(STUDY, lines), study_lines(verdict, case.problem))
    eased = case_of(worker, **study)
    return eased.replay(settings(eased, **PLAN | changes)).verdict.accepted


def test_bounds_on_head_are_worded_as_such_and_never_eased(worker):
    line = "deliveries.id.NEIGHBOUR.head = [54, 56]"
    case, verdict = planned(worker, line)
    case.settle_limits()
    assert (case.eased, missed(verdict)) == ((), [("pressure.min", "N1"), ("pressure.max", "N1")])
    assert re.search(
        "head at junction N1.* 54.00 m .*deliveries.head", verdict.violations[0].message
    )
    table, head = study_lines(verdict, case.problem)
    assert table == "[deliveries.id.NEIGHBOUR]"
    assert tomllib.loads(head)["head"] == pytest.approx([52.6, 57], abs=0.06)
    assert passes_with_its_lines(worker, case, verdict, line)


def test_links_switch_at_the_edges_of_periods_whose_means_are_compared(worker):
    assert planned(worker, 'horizon.periods = ["6h", "1h", "5h", "6h", "6h"]')[1].accepted
    # Over these periods the works gives a mean of 95 and 110, but over their halves it steps by 30.
    lines = ('horizon.periods = ["12h", "12h"]', "sources.id.WORKS.max_change = 15")
    case, verdict = planned(worker, *lines)
    assert {kind for kind, _ in missed(verdict)} == {"horizon.periods"}
    assert passes_with_its_lines(worker, case, verdict, *lines)


@pytest.mark.parametrize(("last", "accepted"), [(130, True), (131, False)])
def test_from_the_last_period_to_the_first_twice_the_change_is_allowed(worker, last, accepted):
    lines = ("sources.id.WORKS.max_change = 15", 'tanks.final = "free"')
    verdict = planned(worker, *lines, VW=[100, 110, 120, last])[1]
    assert verdict.accepted == accepted
    assert all("as the horizon repeats" in found.message for found in verdict.violations)


def test_the_daily_limit_holds_for_each_day(worker):
    lines = ('horizon.duration = "48h"', "sources.id.WELL.daily_limit = 700")
    twice = {link: values * 2 for link, values in PLAN.items()}
    (violation,) = planned(worker, *lines, **twice | {"VG": [29] * 4 + [30] * 4})[1].violations
    assert (violation.time, violation.amount) == (48 * 3600, pytest.approx(20, rel=1e-2))


def test_a_smaller_miss_is_closer(worker):
    runs = [
        planned(worker, "sources.id.WORKS.capacity = 115", VW=[110, 80, 100, q]) for q in (120, 140)
    ]
    near, far = (distance(verdict, case.problem) for case, verdict in runs)
    assert near < far


def test_water_that_flows_back_earns_nothing(worker):
    verdict = case_of(worker, sources={"id": {"NEIGHBOUR": {"cost": 1}}}).baseline.verdict
    assert (verdict.bill.cost, verdict.bill.source_volumes) == (0, {"NEIGHBOUR": 0})
    assert any("480.0 m3 of water flows back" in warning for warning in verdict.warnings)


def test_another_valve_that_cannot_deliver_is_still_a_warning(worker):
    verdict = planned(worker, "links.id.VN.scheduled = false", VN=[5000] * 4)[1]
    assert any("cannot deliver" in warning for warning in verdict.warnings)


def test_a_draining_tower_needs_an_open_inlet_or_a_fully_open_outlet(worker):
    shut = {"T_in": [500, None, None, 500]}
    case, verdict = planned(worker, **shut)
    assert "Leave the inlet of a draining tower open" in verdict.fault.message
    schedule = settings(case, **PLAN | shut)
    runs = (replace(run, setting=None) if run.link == "T_out" else run for run in schedule.runs)
    assert case.replay(replace(schedule, runs=tuple(runs))).verdict.accepted


def test_frozen_statuses_cannot_run_a_check_valve_backwards(worker, tmp_path):
    network = variant(tmp_path, {"Units CMH": "Units CMH\nUnbalanced Continue 10"}, PRODUCTION)
    case, chance, unbalanced = case_of(worker, network, **STUDY), random.Random(1), 0
    for _ in range(15):
        plan = {link: [chance.uniform(0, 120) for _ in range(12)] for link in PLAN}
        trace = case.replay(settings(case, **plan | {"T_in": [None]})).verdict.trace
        assert (trace.tank_inflows[trace.converged] < 1e-5).all()
        unbalanced += (trace.tank_inflows > 0.01).sum()
    assert unbalanced


def test_the_tower_in_the_manual_keeps_verleyes_equations(worker, tmp_path):
    """A reservoir's head sweeps past the level and the inflow point, under random settings."""
    chance = random.Random(0)
    heads = [chance.uniform(48, 64) for _ in range(96)]
    network = tmp_path / "tower.inp"
    network.write_text(
        "[JUNCTIONS]\nJ 10 50\n[RESERVOIRS]\nR 1 H\n[TANKS]\nT 50 3 0 6 60 0\n"
        "[PIPES]\nMAIN R J 1000 250 130\n"
        + re.search(r"```ini\n(.*?)```", MANUAL, re.DOTALL)[1]
        + "[PATTERNS]\n"
        + "".join(f"H {head}\n" for head in heads)
        + "[TIMES]\nPattern Timestep 0:15\n[OPTIONS]\nUnits CMH\n"
    )
    case = case_of(worker, network, towers={"id": {"T": {}}})
    plan = {v: [chance.choice([None, 30, 100, 900]) for _ in heads] for v in ("T_in", "T_out")}
    problem = case.problem
    trace = case.replay(settings(case, **plan)).verdict.trace
    assert (problem.towers[0].inlet_head, len(trace.times), trace.converged.all()) == (57, 97, True)
    head, level = trace.service_pressure[:-1] + 10, trace.tank_levels[:-1, 0] + 50
    flow = trace.tank_inflows[:-1, 0] * 3600
    most_in, most_out = (np.array([q or 0 for q in values]) for values in plan.values())
    filling, draining = flow > 0.05, flow < -0.05
    assert ((flow < most_in + 0.05) & (-flow < most_out + 0.05)).all()  # 3.5 and 3.6
    assert (head[filling] > 57 - 0.01).all()  # 3.7
    assert (head[draining] < level[draining] + 0.01).all()  # 3.8, and so 3.9
    # Nothing else holds the water back: each flow is its setting whenever the head allows.
    high, low = head > 57.01, head < level - 0.01
    assert flow[high] == pytest.approx(most_in[high], abs=0.05)
    assert -flow[low] == pytest.approx(most_out[low], abs=0.05)
    between = (head > level + 0.01) & (head < 56.99) & (most_in > 0)
    assert min(map(np.sum, (filling & high, filling & ~high, draining & low, between))) > 3


@pytest.mark.parametrize("engine", [Engine.SEARCH, Engine.PREVIOUS])
def test_each_library_records_the_same_flows(worker, engine):
    case, verdict = planned(worker, "velocity.max = 2")
    inp = patch(case.model, case.problem, settings(case, **PLAN))
    other, own = case.replayer.trace(inp, engine, None, None), verdict.trace
    assert other.peak_flows.values == pytest.approx(own.peak_flows.values, abs=1e-5)
    assert other.node_flows["WELL"] == pytest.approx(own.node_flows["WELL"], abs=1e-5)


def test_a_valve_set_to_zero_is_not_taken_for_an_open_one(worker):
    case, verdict = planned(worker)
    again = case.replay(verdict.trace.schedule_of(case.problem.scheduled_links)).verdict
    assert [run.setting > 0 for run in verdict.trace.runs_of("VN")] == [True, False]
    assert again.bill.cost == pytest.approx(verdict.bill.cost)


@pytest.mark.parametrize(
    ("works", "neighbour", "impossible"),
    [
        ("capacity = 90", "[0, 30]", True),
        ("daily_limit = 2100", "[0, 30]", True),
        ("rates = [0, 90]", "[0, 30]", True),
        ("capacity = 100", "[0, 30]", False),
        ("capacity = 90", "[-10, 30]", False),
        ("capacity = 90", '"none"', False),
    ],
)
def test_sources_that_cannot_meet_the_demand_are_a_proof(worker, works, neighbour, impossible):
    lines = [f"sources.id.WORKS.{works}", "sources.id.WELL.daily_limit = 480"]
    lines.append(f"deliveries.id.NEIGHBOUR.flow = {neighbour}")
    proofs = prove_impossible(case_of(worker, **with_lines(STUDY, lines)).problem)
    assert ["drawn 2880 m3" in proof.message for proof in proofs] == [True] * impossible


def test_flat_out_keeps_to_rates_and_whole_periods(worker):
    case = case_of(worker, **with_lines(STUDY, ["sources.id.WELL = {capacity = 90, rates = [30]}"]))
    assert case.with_all_pumps_on().bill.source_volumes["WELL"] == pytest.approx(720, rel=1e-3)
    pumps, horizon = {"unavailable": "08:00-09:00"}, {"periods": ["6h", "6h", "4h", "8h"]}
    schedule = always_open(case_of(worker, BASE, pumps=pumps, horizon=horizon).problem, ["P1"])
    assert schedule.spans_of("P1") == [(0, 6 * 3600), (12 * 3600, 24 * 3600)]


def test_stored_water_is_valued_at_what_it_costs_to_produce(worker):
    case, today = planned(worker)
    found = saving(case.problem, today, planned(worker, VW=[110, 80, 100, 110])[1])
    assert (found.amount, found.stored_water) == pytest.approx((18, -60), rel=1e-3)
    assert found.water_value == pytest.approx(-60 * 810 / 3180, rel=1e-3)
    assert (found.split, "energy" in found.valuation) == (None, False)
    case, earning = planned(worker, "deliveries.id.TOWN.price = 2")
    assert saving(case.problem, earning, earning).share is None


def test_valve_settings_come_back_from_the_files(worker, tmp_path, capsys):
    case, verdict = planned(worker)
    given = tmp_path / "given.csv"
    given.write_text(write_schedule(settings(case, **PLAN), case.problem.network))
    result = ho.validate(PRODUCTION, given, ho.Study(**STUDY), workers=1, out=tmp_path / "out")
    for written in (tmp_path / "out" / "schedule.csv", result.schedule):
        assert case.replay(read_schedule(written, case.problem)[0]).verdict.bill == verdict.bill
    found = json.loads((tmp_path / "out" / "result.json").read_text())
    assert found["cost"] == result.production_cost + result.delivery_cost == verdict.bill.cost
    assert found["source_volumes"] == result.source_volumes == verdict.bill.source_volumes
    assert found["delivery_volumes"] == result.delivery_volumes
    assert found["baseline"]["production_cost"] == result.baseline.production_cost > 0
    assert "Sources and deliveries" in (tmp_path / "out" / "report.html").read_text()
    print_summary(result.outcome, ())
    assert "production cost 810.0" in capsys.readouterr().out


def test_the_study_in_the_manual_loads(worker):
    study = tomllib.loads(re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1])
    assert case_of(worker, **study).problem.throttles == set(PLAN)
