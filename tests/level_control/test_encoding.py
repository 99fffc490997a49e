"""Vectors as tables, and the search's run of a table beside the replay of its file."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydro_opt.evaluation.scenarios import scenario_text
from hydro_opt.files.inp import patch_for_search
from hydro_opt.level_control import long_run
from hydro_opt.level_control.encoding import BandLayout, ZoneEncoding
from hydro_opt.level_control.messages import EvaluationJob, SearchTexts
from hydro_opt.level_control.zone_evaluator import ZoneEvaluator, tanks_fed
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.policies.set_points import SetPoints
from hydro_opt.problem.scenario import NOMINAL, Scenario
from tests.inp.support import BASE, TWO_PUMPS, changed, run
from tests.level_control.support import (
    BY_GRAVITY,
    CHEAP_WEEKENDS,
    IN_FEET,
    NIGHTS,
    ON_LEVELS,
    WITH_BYPASS,
    record,
    table,
    with_times,
    written,
)

AT_SEVEN = with_times("Start Clocktime 7 am", ON_LEVELS)
MARKET = {"hourly": [0.1 + 0.01 * (7 * hour % 24) for hour in range(24)]}
VALVE = {"links": {"id": {"V1": {"scheduled": True, "setting": [25, 50]}}}}
WINDOWS = ["23:00-01:10", "08:05-09:00", "09:05-10:03"]
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=25)


def on_t1(found):
    decisions = tuple(replace(each, tank="T1") for each in found.problem.decisions)
    return found.with_problem(replace(found.problem, decisions=decisions))


def encoding_of(found, most=6, starts=(), days=("all",)):
    layout = BandLayout(most, starts, days, found.first_weekday)
    return ZoneEncoding(on_t1(found).problem.decisions, found.problem, layout, {"T1": 0.97})


def decoded(zone, seed):
    """Return the tables of a random vector, some of whose values are at or beyond their bounds."""
    return zone.decode(
        np.random.default_rng(seed).uniform(-0.2, 1.2, len(zone.encode(lambda *_: (0, 1))))
    )


@pytest.fixture(scope="module")
def runs(fortnights):
    return [
        fortnights.read(TWO_PUMPS, tariff=MARKET),
        fortnights.read(IN_FEET, tariff=CHEAP_WEEKENDS),
        fortnights.read(AT_SEVEN, pumps={"speed": [0.9, 1.1]}),
        fortnights.read(BY_GRAVITY, tariff={"price": 0.1}, **VALVE),
    ]


@settings(SEEDED, max_examples=200)
@given(st.integers(0, 3), st.integers(1, 8), st.booleans(), st.integers(0, 10**6))
def test_any_vector_gives_tables_in_order_and_within_the_tank(runs, place, most, weekends, seed):
    found, days = runs[place], ("weekdays", "weekends") if weekends else ("all",)
    tank, triggers = (
        found.problem.network.tanks[0],
        decoded(encoding_of(found, most, (), days), seed),
    )
    for trigger, decision in zip(triggers, found.problem.decisions, strict=True):
        assert tuple(trigger.tables) == days
        for rows in trigger.tables.values():
            assert 1 <= len(rows) <= most
            assert all(a < b for a, b in pairwise([-1, *(band.start for band in rows), DAY]))
            for band in rows:
                assert tank.min_level <= band.on < band.off < tank.max_level
                low, high = decision.setting_range or (None, None)
                assert (
                    band.setting == decision.setting if low is None else low <= band.setting <= high
                )
    for clock in range(0, DAY, HOUR // 2):
        assert min(x.band_at(clock).on for x in triggers) > found.problem.tanks["T1"].lowest


@SEEDED
@given(st.integers(0, 10**6))
def test_stated_bands_begin_only_at_their_times(runs, seed):
    starts = (1800, 12 * HOUR, 22 * HOUR)
    for trigger in decoded(encoding_of(runs[0], 6, starts), seed):
        assert len(trigger.bands) == 1 or {band.start for band in trigger.bands} <= set(starts)


def test_many_pumps_take_up_higher_levels_in_turns(fortnights):
    pumps = "".join(f"P{n} R1 J1 HEAD HC\n" for n in range(1, 21))
    zone = encoding_of(fortnights.read(changed(("P1 R1 J1 HEAD HC\n", pumps))))
    triggers = zone.decode(zone.encode(lambda _, band: (0.3, 0.5) if band.price else (0.8, 0.9)))
    rises = Counter(max(each.bands, key=lambda band: band.on).start for each in triggers)
    assert rises == {22 * HOUR + 360 * turn: 5 for turn in range(4)}
    assert {min(each.bands, key=lambda band: band.on).start for each in triggers} == {7 * HOUR}


def test_bands_begin_where_the_price_changes_by_the_clock(fortnights):
    # The model's own price pattern goes by the time from its start.
    (bands,) = encoding_of(fortnights.read(AT_SEVEN), most=5).bands
    assert {3, 5, 14, 23} <= {band.start / HOUR for band in bands}


@pytest.fixture(scope="module")
def with_windows(fortnights):
    return fortnights.read(AT_SEVEN, pumps={"unavailable": WINDOWS})


@SEEDED
@given(st.integers(0, 10**6))
def test_no_vector_runs_a_pump_while_it_is_unavailable(with_windows, seed):
    set_points = SetPoints(tuple(decoded(encoding_of(with_windows), seed)))
    switches = [*record(written(with_windows, set_points)).switches(), (14 * DAY, None)]
    spans = [(start, end) for (start, state), (end, _) in pairwise(switches) if state]
    windows = with_windows.problem.decisions[0].unavailable
    assert len(windows) == 3 * 14
    assert [(a, b) for a, b in spans for c, d in windows if max(a, c) < min(b, d)] == []


@pytest.fixture(scope="module")
def with_durations(fortnights):
    # A large tank cannot cross the least gap between two levels within the hour.
    text = changed(("6 20 0", "6 30 0"), text=AT_SEVEN)
    return fortnights.read(text, pumps={"min_on": "1h", "min_off": "1h"})


@SEEDED
@given(st.integers(0, 10**6))
def test_no_edge_of_a_band_cuts_a_stated_run_or_rest_short(with_durations, seed):
    set_points = SetPoints(tuple(decoded(encoding_of(with_durations), seed)))
    times = [time for time, _ in record(written(with_durations, set_points)).switches()]
    assert len(set_points.triggers[0].bands) <= 6
    assert np.diff(times[1:]).min(initial=HOUR) >= HOUR


def test_a_link_is_given_the_tank_that_it_feeds_most(fortnights):
    second = ("[PIPES]", "T2 50 3 0.5 6 20 0\n[PIPES]\nL3 J1 T2 100 300 120 0 Open")
    for text, study, fed in (
        (changed(second), {}, {"P1": "T2"}),
        (changed(second, ("T2 100 300", "T2 900 100")), {}, {"P1": "T1"}),
        (BY_GRAVITY, VALVE, {"V1": "T1"}),
    ):
        found = fortnights.read(text, **study)
        inp = patch_for_search(found.model, replace(found.problem, duration=DAY))
        assert tanks_fed(found.problem, inp) == fed


SEARCHED = {
    "bypass": (WITH_BYPASS, NIGHTS, {}),
    "feet": (IN_FEET, NIGHTS, {}),
    "speeds": (
        AT_SEVEN,
        table((0, 5.0, 5.7, 1.0), (7, 2.0, 3.0, 0.93)),
        {"pumps": {"speed": [0.9, 1]}},
    ),
    "weekends": (
        AT_SEVEN,
        table((0, 5, 5.7), (7, 2, 3), weekend=[(0, 2, 4)]),
        {"tariff": CHEAP_WEEKENDS},
    ),
    "rule step": (with_times("Rule Timestep 0:20"), NIGHTS, {}),
    "valve": (
        BY_GRAVITY,
        table((0, 4.0, 5.0, 0.045), (7, 2.0, 3.0, 0.035), link="V1"),
        {"pumps": {"scheduled": False}, **VALVE},
    ),
    "odd ids": (BASE.replace("T1", "Behälter"), table((0, 2.0, 5.0), tank="Behälter"), {}),
}


@pytest.mark.parametrize("name", SEARCHED)
def test_the_search_runs_set_points_as_epanet_runs_their_file(fortnights, name):
    text, set_points, study = SEARCHED[name]
    found, tank = fortnights.read(text, **study), set_points.triggers[0].tank
    found = found.with_calendar(fortnights.worker) if set_points.has_weekends else found
    problem = replace(found.problem, decisions=(replace(found.problem.decisions[0], tank=tank),))
    day, whole = (
        patch_for_search(found.model, replace(problem, duration=days * DAY)) for days in (1, 14)
    )
    evaluator = ZoneEvaluator(problem, SearchTexts(day, whole, whole, found.model.encoding))
    store, size = problem.network.tanks[0], problem.network.units.length.size
    try:
        for scenario in (NOMINAL, Scenario((long_run.high_days(0.1, (0,)),))):
            job = EvaluationJob(problem.with_bypasses(set_points), scenario, False, 0.0, 0.0)
            scores = evaluator.evaluate(job)
            steps = run(scenario_text(written(found, set_points), scenario))
            levels = size * steps.heads[:, problem.network.node_index[tank]] - store.elevation
            spare = store.volume(levels.min()) - store.volume(problem.tanks[tank].lowest)
            assert scores.tank_slack[0] == pytest.approx(spare, abs=1.0)
            cost = steps.cost(problem.network.link_index["P1"], problem.billing.prices["P1"]) / 14
            # The search also counts the water by which the tank ends higher or lower.
            stored = store.volume(levels[-1]) - store.volume(levels[0])
            assert scores.cost == pytest.approx(cost * (1 - stored / 14 / 1760), rel=2e-3)
    finally:
        evaluator.close()
