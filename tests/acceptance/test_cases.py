import csv

import pytest

import hydro_opt as ho

from .support import CASES, CONTROLS, FREE, hours, kinds, validate, variant

ENGINE = CASES / "engine"
with (CASES / "expected.csv").open() as file:
    EXPECTED = list(csv.DictReader(file))


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: case["file"])
def test_each_case_gives_its_value(case):
    if case["energy_cost"] == "error":
        with pytest.raises(ho.InputError, match=r"line \d+"):
            validate(CASES / case["file"])
        return
    result = validate(CASES / case["file"])
    assert result.energy_cost == pytest.approx(float(case["energy_cost"]), abs=2e-3)
    assert result.final_levels["T1"] == pytest.approx(float(case["final_level_T1"]), abs=2e-4)


def test_water_from_an_empty_tank_is_refused():
    limits = {"tanks": {"final": "free", "reserve": 0}, "pressure": {"min": "none"}}
    result = validate(ENGINE / "empty_tank_supplies.inp", **limits)
    assert kinds(result) == {("tanks.dry", "T1"), ("demand.cut_off", "J2")}
    assert result.violations[0].amount == pytest.approx(29.45, abs=0.01)
    assert result.baseline is None
    assert result.explanation.study_lines == ()


def test_a_halted_run_is_refused_and_the_option_that_helps_is_named():
    result = validate(ENGINE / "unbalanced_stop.inp", **FREE)
    assert kinds(result) == {("run.halted", None)}
    assert any("With DAMPLIMIT" in warning for warning in result.warnings)


def test_a_schedule_that_halts_gets_a_solver_option():
    result = validate(ENGINE / "unbalanced_stop.inp", hours((0, 7), (20, 24)), **FREE)
    assert result.outcome.verdict.fault is None
    assert result.outcome.solver_option.encode() in result.outcome.inp
    assert any(result.outcome.solver_option in warning for warning in result.warnings)


def test_a_run_that_goes_on_unbalanced_is_refused(tmp_path):
    changes = {"Units LPS": "Units LPS\nUnbalanced Continue"}
    result = validate(variant(tmp_path, changes, ENGINE / "unbalanced_stop.inp"), **FREE)
    assert ("run.unbalanced", None) in kinds(result)


@pytest.mark.parametrize(("name", "spilled"), [("tank_full", 0), ("tank_full_overflow", 673)])
def test_water_lost_at_a_full_tank_is_reported(name, spilled):
    result = validate(ENGINE / f"{name}.inp")
    assert result.accepted
    assert result.to_dict()["spilled"].get("T1", 0) == pytest.approx(spilled, abs=0.1)
    assert any("673.0 m3" in warning for warning in result.warnings)


def test_a_tank_that_shuts_its_inlet_loses_nothing_and_starts_no_pump():
    result = validate(ENGINE / "tank_full_closes.inp", pumps={"max_starts": 0})
    assert result.accepted
    assert not result.outcome.verdict.spilled


def test_demand_cut_for_lack_of_pressure_is_refused(tmp_path):
    options = "Units LPS\nDemand Model PDA\nMinimum Pressure 0\nRequired Pressure 40"
    result = validate(variant(tmp_path, {"Units LPS": options}), **FREE)
    assert kinds(result) == {("demand.shortfall", "J2")}
    assert 5 < result.violations[0].amount < 15


def test_chatter_is_stopped(tmp_path):
    controls = "LINK P1 CLOSED IF NODE T1 ABOVE 3.0002\nLINK P1 OPEN IF NODE T1 BELOW 3\n"
    result = validate(variant(tmp_path, {CONTROLS: controls}))
    assert kinds(result) == {("run.chatter", None)}
    assert "link P1" in result.violations[0].message


def test_a_horizon_that_ends_between_steps_is_costed_to_its_end():
    whole = validate(schedule=hours((0, 7)), horizon={"duration": "7h"}, **FREE)
    part = validate(schedule=hours((0, 6.5)), horizon={"duration": "6h30"}, **FREE)
    assert part.accepted
    assert part.tank_levels.index[-1] == 6.5 * 3600
    assert part.energy_kwh == pytest.approx(whole.energy_kwh * 6.5 / 7, rel=0.002)


def test_a_model_with_all_pumps_off_is_no_baseline(public_network):
    result = validate(public_network("anytown_modified"))
    assert result.to_dict()["baseline"] is None
    assert result.outcome.baseline_fault
