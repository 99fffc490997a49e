"""Hand-made set-points, judged over a fortnight: their bill, their limits and what is eased."""

import numpy as np
import pytest

from hydro_opt.network.operation import DAY, HOUR
from tests.inp.support import changed, energy_report, run
from tests.level_control.support import CHEAP_WEEKENDS, NIGHTS, ON_LEVELS, kinds, record, table

STEADY = table((0, 2.5, 5.0))


def eased(outcome):
    return {(each.key, each.element): each for each in outcome.eased}


def starts(outcome):
    return np.array([time for time, state in record(outcome.inp).switches()[:-1] if state])


def test_the_bill_is_that_of_a_mean_day_in_epanet(fortnights):
    study = {"tariff": {**CHEAP_WEEKENDS, "demand_charge": 2}, "pumps": {"start_cost": 3}}
    outcome = fortnights.check(NIGHTS, ON_LEVELS, carbon={"intensity": 0.4, "price": 50}, **study)
    ((energy,), charge), steps = energy_report(outcome.inp), run(outcome.inp)
    bill, kwh = outcome.verdict.bill, steps.power[:-1, -1] @ np.diff(steps.times) / HOUR / 14
    assert outcome.accepted
    assert (bill.energy_cost, bill.demand_charge) == pytest.approx((energy, charge), rel=1e-5)
    assert (bill.energy_kwh, bill.carbon_kg) == pytest.approx((kwh, 0.4 * kwh))
    assert bill.peak_power == pytest.approx(steps.power.max())
    wear = 3 * sum(bool(state) for _, state in record(outcome.inp).switches()) / 14
    assert outcome.cost == pytest.approx(energy + charge + wear + 0.02 * kwh, rel=1e-5)


def test_a_demand_charge_is_paid_once_in_each_of_the_studys_horizons(fortnights):
    study = {"tariff": {"price": 0.1, "demand_charge": 7}, "horizon": {"duration": "7d"}}
    outcome = fortnights.check(STEADY, ON_LEVELS, **study)
    for bill in (outcome.verdict.bill, outcome.baseline.bill):
        assert bill.demand_charge == pytest.approx(bill.peak_power)


def test_todays_timers_are_costed_as_on_their_first_days(fortnights):
    text = changed(("TIME 20", "TIME 18.5"), ("6 20 0", "6 40 0"))  # the tank never fills
    daily = changed(("AT TIME", "AT CLOCKTIME"), ("Duration 24", "Duration 336"), text=text)
    (cost,), _ = energy_report(daily.encode())
    assert fortnights.check(STEADY, text).baseline.bill.cost == pytest.approx(cost, rel=1e-5)


def test_a_pump_that_runs_against_a_full_tank_is_rejected(fortnights):
    outcome = fortnights.check(table((0, 5.0, 6.5)), ON_LEVELS)
    assert ("pumps.no_flow", "P1") in kinds(outcome)
    assert "moves no water" in " ".join(each.message for each in outcome.verdict.violations)


def test_a_pump_too_slow_for_its_lift_is_rejected_from_its_first_minute(fortnights):
    slow_at_noon = table((0, 4.0, 5.0, 1.0), (12, 5.5, 5.8, 0.5), (13, 4.0, 5.0, 1.0))
    outcome = fortnights.check(slow_at_noon, ON_LEVELS, pumps={"speed": [0.5, 1]})
    (found,) = (each for each in outcome.verdict.violations if each.kind == "pumps.no_flow")
    assert found.time == 12 * HOUR
    assert found.amount >= 14 * HOUR


def test_a_default_limit_on_starts_is_on_the_mean_and_a_stated_one_on_each_day(fortnights):
    # Two days in seven have many starts.
    busy_weekends = table((0, 2.5, 5.0), weekend=[(0, 3.0, 3.25)])
    by_default = fortnights.check(busy_weekends, ON_LEVELS)
    assert np.bincount(starts(by_default) // DAY).max() > 4 > len(starts(by_default)) / 14
    assert by_default.accepted
    stated = fortnights.check(busy_weekends, ON_LEVELS, pumps={"max_starts": 4})
    assert kinds(stated) == {("pumps.max_starts", "P1")}
    always = fortnights.check(table((0, 3.0, 3.25)), ON_LEVELS)
    assert kinds(always) == {("pumps.max_starts", "P1")}
    assert "a day on average" in always.verdict.violations[0].message


def test_a_short_run_eases_the_default_and_misses_a_stated_limit(fortnights):
    brief = table((0, 2.5, 5.0), (12, 5.5, 5.8), (12.2, 2.0, 2.5), (13, 2.5, 5.0))
    by_default = fortnights.check(brief, ON_LEVELS)
    assert by_default.accepted
    assert eased(by_default)["pumps.min_on", "P1"].eased <= 720
    stated = fortnights.check(brief, ON_LEVELS, pumps={"min_on": "30 min"})
    assert kinds(stated) == {("pumps.min_on", "P1")}
    assert ("pumps.min_on", "P1") not in eased(stated)


def test_the_first_rest_may_be_short(fortnights):
    text = changed(("T1 50 3", "T1 50 3.8"), text=ON_LEVELS)
    set_points = table((0, 2.5, 5.0), (0.2, 3.9, 5.0))
    outcome = fortnights.check(set_points, text, pumps={"min_off": "1h"})
    assert record(outcome.inp).switches()[:2] == [(0, None), (720, 1)]
    assert outcome.accepted


def test_a_pump_must_be_off_in_its_window_on_every_day(fortnights):
    study = {"pumps": {"unavailable": ["12:00-14:00"]}}
    off = (0, 3.0, 5.0), (11.5, None, None), (14, 3.0, 5.0)
    assert fortnights.check(table(*off), ON_LEVELS, **study).accepted
    outcome = fortnights.check(
        table(*off, weekend=[(0, 3.0, 5.0), (12, 5.5, 5.8), (13, 3.0, 5.0)]), ON_LEVELS, **study
    )
    (found,) = (each for each in outcome.verdict.violations if each.kind == "pumps.unavailable")
    assert found.time >= 5 * DAY


def test_levels_that_hold_only_at_the_models_demand_are_rejected(fortnights):
    nights_only = table((0, 5.3, 5.7), (7, None, None), (17, 5.3, 5.7))
    lowest = record(fortnights.deliver(nights_only, ON_LEVELS)).levels.min()
    study = {"tanks": {"reserve": float(lowest - 0.1 - 0.5) / 5.5}}
    outcome = fortnights.check(nights_only, ON_LEVELS, **study)
    assert kinds(outcome) == {("tanks.reserve", "T1")}
    assert outcome.verdict.violations[0].message.startswith("With demand")


def test_nothing_is_eased_that_todays_controls_keep(fortnights):
    assert fortnights.check(STEADY, ON_LEVELS).eased == ()


def test_a_reserve_is_not_eased_because_todays_levels_are_low(fortnights):
    low = changed(("BELOW 3", "BELOW 0.7"), text=ON_LEVELS)
    outcome = fortnights.check(table((0, 0.8, 5.0)), low)
    assert (outcome.eased, kinds(outcome)) == ((), {("tanks.reserve", "T1")})


def test_a_reserve_is_eased_for_a_tank_that_starts_below_it_unless_it_is_stated(fortnights):
    text = changed(("T1 50 3", "T1 50 0.8"), text=ON_LEVELS)
    outcome = fortnights.check(STEADY, text)
    assert outcome.accepted
    assert eased(outcome)["tanks.reserve", "T1"].eased == pytest.approx(0.8 - 0.055)
    stated = fortnights.check(STEADY, text, tanks={"reserve": 0.1})
    assert (stated.eased, kinds(stated)) == ((), {("tanks.reserve", "T1")})


def test_a_reserve_is_eased_to_what_a_weak_pump_can_keep(fortnights):
    # The pump falls behind by day, whatever its levels.
    text = changed(("HC 40 45", "HC 23 45"), ("6 20 0", "6 7 0"), text=ON_LEVELS)
    full = table((0, 0.5 + 0.75 * 5.5, 0.5 + 0.93 * 5.5))
    outcome = fortnights.check(full, text, pumps={"max_starts": 24})
    assert outcome.accepted
    assert "keeping the tanks full" in eased(outcome)["tanks.reserve", "T1"].message


def test_a_default_pressure_is_eased_to_todays_and_a_stated_one_is_not(fortnights):
    text = changed(("J2 20 20", "J2 38 20"), text=ON_LEVELS)
    outcome = fortnights.check(table((0, 3.2, 5.0)), text)
    assert outcome.accepted
    assert 13 < eased(outcome)["pressure.min", "J2"].eased < 15
    assert kinds(fortnights.check(table((0, 2.0, 5.0)), text)) == {("pressure.min", "J2")}
    assert fortnights.check(STEADY, text, pressure={"min": 20}).eased == ()


def test_starts_are_eased_only_for_a_pump_that_goes_by_level_today(fortnights):
    narrow = table((0, 3.0, 3.3))
    outcome = fortnights.check(narrow, changed(("ABOVE 5", "ABOVE 3.25"), text=ON_LEVELS))
    assert outcome.accepted
    assert eased(outcome)["pumps.max_starts", "P1"].eased > 4
    timers = "".join(
        f"LINK P1 OPEN AT TIME {at}\nLINK P1 CLOSED AT TIME {at + 1.5}\n" for at in range(0, 24, 3)
    )
    on_timers = changed(("LINK P1", ";"), ("[TIMES]", f"{timers}[TIMES]"))
    assert kinds(fortnights.check(narrow, on_timers)) == {("pumps.max_starts", "P1")}
