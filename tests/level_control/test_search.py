"""A few whole searches, each with several features."""

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.errors import InputError
from hydro_opt.network.operation import DAY, HOUR
from tests.inp.support import OLD_CONTROLS, changed, energy_report
from tests.level_control.support import (
    BY_GRAVITY,
    CHEAP_WEEKENDS,
    ON_LEVELS,
    WITH_BYPASS,
    controlled,
    record,
    with_times,
)

LIMITS = {"max_starts": 3, "min_on": "1h", "min_off": "45 min", "unavailable": ["17:00-19:00"]}
STUDY = {"tariff": CHEAP_WEEKENDS, "horizon": {"date": "2026-01-01"}, "pumps": LIMITS}
MODEL = with_times("Start Clocktime 7 am\nPattern Start 7:00\nRule Timestep 0:01", WITH_BYPASS)


@pytest.fixture(scope="module")
def found(fortnights):
    return fortnights.find(MODEL, **STUDY)


def test_the_delivered_file_is_cheaper_and_follows_its_tables(found):
    (trigger,), run = found.set_points.triggers, record(found.inp, 30, links=("P1", "B1"))
    assert found.accepted
    assert found.cost == pytest.approx(energy_report(found.inp)[0][0], rel=1e-5)
    assert found.cost < 0.85 * found.baseline.bill.cost
    assert trigger.weekend_bands
    assert run.switches() == controlled(trigger, run, first_weekday=3)
    assert [x is None for x in run.states["P1"]] == [x is not None for x in run.states["B1"]]


def test_stated_limits_on_switching_hold_on_every_day(found):
    switches = record(found.inp).switches()[1:]
    times, on = np.array([t for t, _ in switches]), np.array([bool(x) for _, x in switches])
    assert np.bincount(times[on] // DAY).max() <= 3
    assert np.diff(times)[on[:-1]].min() >= HOUR
    assert np.diff(times)[~on[:-1]].min() >= 45 * 60
    closed = np.add.outer(np.arange(14) * DAY, np.arange(10 * HOUR, 12 * HOUR, 60)).ravel()
    assert not on[times.searchsorted(closed[closed >= times[0]], "right") - 1].any()


def test_a_work_limit_repeats_exactly_with_two_workers(fortnights, found):
    again = fortnights.find(MODEL, workers=2, **STUDY)
    assert (again.set_points, again.cost, again.inp) == (found.set_points, found.cost, found.inp)


def test_found_set_points_are_judged_alike_when_given(fortnights, found):
    checked = fortnights.check(found.set_points, MODEL, **STUDY)
    assert (checked.accepted, checked.cost, checked.inp) == (True, found.cost, found.inp)


def test_a_valve_gets_fixed_triggers_and_a_pump_that_feeds_no_tank_is_left(fortnights):
    # Today's levels miss the reserve, so today's controls cannot win.
    study = {"links": {"id": {"V1": {"scheduled": True}}}, "set_points": {"max_bands": 1}}
    text = changed(("BELOW 3", "BELOW 0.6"), text=BY_GRAVITY)
    outcome = fortnights.find(text, work=5000, **study)
    (trigger,) = outcome.set_points.triggers
    assert outcome.accepted
    assert (trigger.link, trigger.tank, len(trigger.bands)) == ("V1", "T1", 1)
    assert any("P1 feeds no tank, and keeps its own controls" in x for x in outcome.warnings)


def test_ctrl_c_keeps_the_best_of_a_search_with_its_own_tank_and_bands(fortnights):
    costs = []

    def interrupt(seconds, cost):
        if cost is not None and not costs:
            costs.append(cost)
            raise KeyboardInterrupt

    second = "T2 50 3 0.5 6 15 0\n[PIPES]\nL3 T1 T2 500 200 120 0 Open"
    text = with_times("Hydraulic Timestep 0:15", changed(("[PIPES]", second), text=ON_LEVELS))
    study = {"pumps": {"id": {"P1": {"tank": "T2"}}}, "set_points": {"bands": ["07:00", "22:00"]}}
    outcome = fortnights.find(text, work=10**6, progress=interrupt, **study)
    (trigger,) = outcome.set_points.triggers
    assert (outcome.accepted, outcome.interrupted) == (True, True)
    assert outcome.cost == pytest.approx(costs[0])
    assert trigger.tank == "T2"
    assert [band.start for band in trigger.bands] == [7 * HOUR, 22 * HOUR]


# Today's rules pump only at night, which no fixed pair of levels can do.
AT_NIGHT = (
    "[RULES]\nRULE 1\nIF SYSTEM CLOCKTIME < 7\nAND TANK T1 LEVEL BELOW 5.2\n"
    "THEN PUMP P1 STATUS IS OPEN\nRULE 2\nIF TANK T1 LEVEL BELOW 1.5\n"
    "THEN PUMP P1 STATUS IS OPEN\nRULE 3\nIF TANK T1 LEVEL ABOVE 5.7\n"
    "THEN PUMP P1 STATUS IS CLOSED\nRULE 4\nIF SYSTEM CLOCKTIME >= 7\n"
    "AND TANK T1 LEVEL ABOVE 2.5\nTHEN PUMP P1 STATUS IS CLOSED\n"
)


def test_todays_controls_stay_when_nothing_is_cheaper(fortnights):
    outcome = fortnights.find(changed((OLD_CONTROLS, AT_NIGHT)), 5000, set_points={"max_bands": 1})
    assert (outcome.accepted, outcome.own_controls, outcome.set_points) == (True, True, None)
    assert outcome.cost == outcome.baseline.bill.cost
    assert b"RULE 4" in outcome.inp
    assert any("keeps its own controls" in each for each in outcome.warnings)


def test_todays_controls_stay_even_if_they_miss_a_default(fortnights):
    # They pump by day only from under the reserve, which no fixed levels do as cheaply.
    text = changed((OLD_CONTROLS, AT_NIGHT.replace("BELOW 1.5", "BELOW 0.9")), ("6 20 0", "6 16 0"))
    outcome = fortnights.find(text, 5000, set_points={"max_bands": 1})
    assert (outcome.accepted, outcome.own_controls) == (True, True)
    (reserve,) = (each for each in outcome.eased if each.key == "tanks.reserve")
    assert 0.5 < reserve.eased <= 0.9

    stated = fortnights.find(text, 5000, set_points={"max_bands": 1}, tanks={"reserve": 0.1})
    assert (stated.accepted, stated.own_controls) == (True, False)
    assert stated.cost > outcome.cost


def test_a_pressure_that_no_levels_keep_in_one_draw_does_not_stop_the_search():
    # At this seed, the search's own high days take a junction 13 mm under its minimum.
    study = ho.Study(pressure={"min": 0})
    result = ho.set_points("richmond_skeleton", study, work_limit=400_000, seed=2, workers=1)
    assert result.accepted
    assert result.cost < 0.9 * result.outcome.baseline.bill.cost


def test_a_model_in_which_no_link_feeds_a_tank_is_refused(fortnights):
    with pytest.raises(InputError, match="no scheduled link feeds one"):
        fortnights.find(BY_GRAVITY)
