import pytest

from .support import BASE, CASES, CHEAP, FREE, SHORT, hours, kinds, validate, variant, with_lines

STATION = {"stations": {"id": {"Works": {"pumps": ["P1"], "max_power": 20}}}}
MISSES = {
    "tanks.final": (SHORT, {"tanks": {"final": 3.0}}),
    "tanks.reserve": (CHEAP, {"tanks": {"reserve": 0.44}}),
    "tanks.may_fill": (hours((0, 24)), {"tanks": {"may_fill": False}}),
    "pressure.min": (CHEAP, {"pressure": {"min": 33}}),
    "pressure.max": (CHEAP, {"pressure": {"max": 33}}),
    "pumps.max_starts": (CHEAP, {"pumps": {"max_starts": 1}}),
    "pumps.min_on": (CHEAP, {"pumps": {"min_on": "4h"}}),
    "pumps.min_off": (CHEAP, {"pumps": {"min_off": "6h"}}),
    "pumps.unavailable": (CHEAP, {"pumps": {"unavailable": ["14:00-16:00"]}}),
    "pumps.speed": (hours((0, 14, 1.05)), {"pumps": {"speed": [0.9, 1.0]}, **FREE}),
    "pumps.max_power": (CHEAP, {"pumps": {"max_power": 20}}),
    "stations.max_power": (CHEAP, STATION),
    "horizon.switch_every": (CHEAP, {"horizon": {"switch_every": "2h"}}),
}


@pytest.mark.parametrize("kind", MISSES)
def test_each_limit_is_held_and_its_study_lines_let_the_schedule_pass(kind):
    schedule, study = MISSES[kind]
    result = validate(BASE, schedule, **study)
    assert [violation.kind for violation in result.violations] == [kind]
    assert result.status == "rejected"
    assert validate(BASE, schedule, **with_lines(study, result.explanation.study_lines)).accepted


def test_a_run_over_midnight_is_one_start_and_one_run():
    result = validate(BASE, CHEAP, pumps={"max_starts": 2, "min_on": "3h"})
    margins = {margin.kind: margin.amount for margin in result.outcome.verdict.margins}
    assert result.accepted
    assert (margins["pumps.max_starts"], margins["pumps.min_on"]) == (0, 0)


def test_the_grid_binds_only_a_given_schedule_and_only_if_stated():
    assert validate(BASE, hours((0, 7.01), (12, 15), (22, 24))).accepted
    assert validate(BASE, horizon={"switch_every": "3h"}, **FREE).accepted


def test_a_fixed_speed_binds_only_if_stated():
    faster = hours((0, 12, 1.05))
    assert any("speed 1.05" in warning for warning in validate(BASE, faster, **FREE).warnings)
    assert kinds(validate(BASE, faster, pumps={"speed": 1.0}, **FREE)) == {("pumps.speed", "P1")}


def test_pressure_has_a_tolerance_and_is_checked_at_the_last_solve():
    study = {"horizon": {"duration": "9h"}, "tanks": {"final": "free", "reserve": 0}}
    draining = hours()
    missed = validate(BASE, draining, pressure={"min": 40}, **study).violations[0]
    lowest = 40 - missed.amount
    assert missed.time >= 8 * 3600
    assert validate(BASE, draining, pressure={"min": lowest + 0.009}, **study).accepted
    assert not validate(BASE, draining, pressure={"min": lowest + 0.011}, **study).accepted


def test_a_tank_may_touch_its_floor_at_no_reserve(tmp_path):
    # The tank empties, and a reservoir behind a check valve takes over.
    changes = {"R1 10": "R1 10\nR2 45", "[PUMPS]": "L3 R2 J2 100 300 120 0 CV\n[PUMPS]"}
    changes["T1 50 3 0.5"] = "T1 50 3.02 0.5"
    result = validate(variant(tmp_path, changes), hours(), tanks={"final": "free", "reserve": 0})
    assert result.tank_levels["T1"].min() == pytest.approx(0.5, abs=1e-3)
    assert ("tanks.reserve", "T1") not in kinds(result)


def test_a_scheduled_valve_is_held_to_its_range(tmp_path):
    changes = {
        "J1 10 0": "J1 10 0\nJ3 20 0",
        "L2 T1 J2": "L2 T1 J3",
        "[PUMPS]": "[VALVES]\nV1 J3 J2 250 PRV 25 0\n[PUMPS]",
    }
    study = {"links": {"id": {"V1": {"scheduled": True, "setting": [22, 26]}}}, **FREE}
    model, schedule = variant(tmp_path, changes), hours((0, 12, 24.0), (12, 24, 28.0), link="V1")
    (violation,) = validate(model, schedule, **study).violations
    assert (violation.kind, violation.time) == ("links.setting", 12 * 3600)
    assert violation.amount == pytest.approx(2)


def test_the_fine_step_binds_only_when_required():
    final = validate(BASE, CHEAP).final_levels["T1"]
    loose = validate(BASE, CHEAP, tanks={"final": final})
    strict = validate(BASE, CHEAP, tanks={"final": final}, replay={"require_fine_step": True})
    fine, previous = loose.outcome.side_replays
    assert (loose.accepted, fine.verdict.accepted, previous.verdict.accepted) == (True, False, True)
    assert strict.violations[0].message.startswith("At a 1-minute step")
    assert strict.cost == loose.cost


def test_the_bill_is_as_worked_out_by_hand(tmp_path):
    # Between two reservoirs 45 m apart, the pump stays at its design point of 40 L/s.
    model = tmp_path / "lift.inp"
    model.write_text(
        "[JUNCTIONS]\nJ1 0 0\n[RESERVOIRS]\nR1 10\nR2 55\n[PIPES]\nL1 J1 R2 1 2000 150\n"
        "[PUMPS]\nP1 R1 J1 HEAD C\n[CURVES]\nC 40 45\n[OPTIONS]\nUnits LPS\n"
    )
    tariff = {"hourly": [0.1] * 6 + [0.3] * 18, "demand_charge": 2, "peak_so_far": 10}
    result = validate(model, hours((5, 7.5), (9, 10)), tariff=tariff, pumps={"start_cost": 1.5})
    power = 9.80232 * 0.040 * 45 / 0.75
    assert result.energy_kwh == pytest.approx(3.5 * power, rel=1e-4)
    assert result.energy_cost == pytest.approx((0.1 + 2.5 * 0.3) * power, rel=1e-4)
    assert result.cost == pytest.approx(result.energy_cost + 2 * (power - 10) + 3, rel=1e-4)


def test_draining_a_tank_is_no_net_saving():
    saving = validate(BASE, hours((0, 7), (20, 22)), **FREE).saving
    assert saving.stored_water == pytest.approx(-2 * 3600 * 0.044, rel=0.05)
    assert saving.amount > 0 > saving.net_amount


def test_a_pump_that_a_full_tank_holds_shut_is_reported():
    result = validate(CASES / "engine" / "tank_full_closes.inp", **FREE)
    assert any("moving no water" in warning and "P1" in warning for warning in result.warnings)
    assert not any("moving no water" in warning for warning in validate(**FREE).warnings)
