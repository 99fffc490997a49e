"""The delivered file, run by plain EPANET and by WNTR."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydro_opt.epanet.library import Engine
from hydro_opt.errors import InputError
from hydro_opt.files.inp import patch, patch_for_search
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.policies.set_points import LevelTrigger, SetPoints, TriggerBand
from tests.inp.support import BASE, NIGHT, TWO_PUMPS, changed, extended
from tests.level_control.support import (
    BY_GRAVITY,
    CHEAP_WEEKENDS,
    FOOT,
    IN_FEET,
    NIGHTS,
    WITH_BYPASS,
    controlled,
    record,
    table,
    with_times,
    written,
)

OTHER_RULE = "[RULES]\nRULE own\nIF TANK T1 LEVEL ABOVE 0\nTHEN PUMP P2 STATUS IS CLOSED"
WITH_A_RULE = extended(f"[STATUS]\nP2 CLOSED\n{OTHER_RULE}", TWO_PUMPS)
TIMERS = [("OPEN", "0:30"), ("CLOSED", "1:05"), ("OPEN", "12:00"), ("CLOSED", "12:30")]
TIMERS_KEPT = changed(
    ("Duration", "Report Timestep 0:15\nDuration"),
    ("[TIMES]", "".join(f"LINK P2 {x} AT TIME {at}\n" for x, at in TIMERS) + "[TIMES]"),
    text=extended("[STATUS]\nP2 CLOSED", TWO_PUMPS),
)
ONLY_P1 = {"pumps": {"id": {"P2": {"scheduled": False}}}}
HALF_HOURS = {"bands": [{"price": 1, "hours": "00:30-07:30"}, {"price": 3, "hours": "07:30-00:30"}]}
SPEEDS = table((0, 5.2, 5.7, 1.0), (3, 5.0, 5.7, 0.93), (7, 2.0, 3.0, 0.95), (22, 4.0, 5.5, 0.92))
WEEKENDS = table((0, 5.0, 5.7), (7, 1.5, 2.5), weekend=[(0, 1.5, 3.0), (12, 4.0, 5.0)])
LONG_ID = "Pumpe/Süd:1-of-thirty-one-bytes"[:30]
# Each has a model, its set-points and its study.
DELIVERIES = {
    "plain": (BASE, NIGHTS, {}),
    "at seven": (with_times("Start Clocktime 7 am\nPattern Start 7:00"), NIGHTS, {}),
    "in the evening": (with_times("Start Clocktime 21:30"), NIGHTS, {}),
    "two sections": (extended("[REPORT]\nStatus No\n[RULES]", WITH_A_RULE), NIGHTS, ONLY_P1),
    "feet": (IN_FEET, NIGHTS, {}),
    "odd ids": (
        BASE.replace("P1", LONG_ID).replace("T1", "LEVEL"),
        SetPoints((replace(NIGHTS.triggers[0], link=LONG_ID, tank="LEVEL"),)),
        {},
    ),
    "speeds": (BASE, SPEEDS, {}),
    "closed at noon": (BASE, table((0, 5.0, 5.7), (12, None, None), (12.5, 3.0, 5.0)), {}),
    "one band": (BASE, table((0, 2.0, 5.0)), {}),
    "weekends": (BASE, WEEKENDS, {"tariff": CHEAP_WEEKENDS}),
    "timers kept": (TIMERS_KEPT, NIGHTS, ONLY_P1),
    "stated rule step": (with_times("Rule Timestep 0:01"), NIGHTS, {}),
    "shorter step": (WITH_A_RULE, NIGHTS, {"tariff": HALF_HOURS, **ONLY_P1}),
    "pattern start": (with_times("Pattern Start 0:30", WITH_A_RULE), NIGHTS, ONLY_P1),
}
THROUGH_WNTR = """
import json, sys, wntr
levels = []
for number, tank in enumerate(json.loads(sys.argv[1])):
    model = wntr.network.WaterNetworkModel(f"{number}.inp")
    model.options.time.duration = 30 * 86400
    heads = wntr.sim.EpanetSimulator(model).run_sim(f"run{number}").node["head"][tank]
    levels.append([heads.index.tolist(), (heads - model.get_node(tank).elevation).tolist()])
print(json.dumps(levels))
"""


@pytest.fixture(scope="module")
def delivered(fortnights):
    return {
        name: (fortnights.deliver(set_points, text, **study), set_points.triggers[0])
        for name, (text, set_points, study) in DELIVERIES.items()
    }


def month_of(inp, trigger, engine=Engine.SEARCH):
    return record(inp, 30, engine, (trigger.link,), trigger.tank)


@pytest.mark.parametrize("engine", [Engine.SEARCH, Engine.PREVIOUS])
@pytest.mark.parametrize("name", DELIVERIES)
def test_a_file_switches_as_its_table_says_for_a_month(delivered, name, engine):
    inp, trigger = delivered[name]
    run = month_of(inp, trigger, engine)
    assert run.times[-1] == 30 * DAY
    assert len(run.switches(trigger.link)) > 25
    unit = FOOT if name == "feet" else 1.0
    assert run.switches(trigger.link) == controlled(trigger, run, unit=unit)


def test_wntr_reads_and_runs_each_file_alike(delivered, tmp_path):
    for number, (inp, _) in enumerate(delivered.values()):
        (tmp_path / f"{number}.inp").write_bytes(inp)
    tanks = json.dumps([trigger.tank for _, trigger in delivered.values()])
    output = subprocess.check_output([sys.executable, "-c", THROUGH_WNTR, tanks], cwd=tmp_path)
    for name, (times, levels) in zip(delivered, json.loads(output), strict=True):
        run = month_of(*delivered[name], Engine.PREVIOUS)
        own = np.interp(times, run.times, run.levels) * (FOOT if name == "feet" else 1.0)
        assert times[-1] == 30 * DAY
        assert np.abs(own - levels).max() < 1e-3, name


@pytest.mark.parametrize("name", ["stated rule step", "shorter step", "pattern start"])
def test_no_text_of_a_long_run_depends_on_its_rule_step(fortnights, name):
    text, set_points, study = DELIVERIES[name]
    run = fortnights.read(text, **study)
    texts = [written(run, set_points), patch_for_search(run.model, run.problem)]
    for inp in (*texts, patch(run.model, run.problem, None)):
        lines = (line for line in inp.splitlines() if not line.upper().startswith(b"RULE TIME"))
        whole, dropped = record(inp), record(b"\n".join(lines))
        assert whole.rule_step == dropped.rule_step == run.problem.network.times.rule_step
        assert whole.switches() == dropped.switches()
    said = "every 6 min in place of 1 min" in " ".join(run.model.notes)
    assert said == (name == "stated rule step")


def test_new_set_points_take_the_place_of_delivered_ones(fortnights):
    first = fortnights.deliver(WEEKENDS, WITH_BYPASS, tariff=CHEAP_WEEKENDS)
    assert fortnights.read(first).problem.decisions[0].bypasses == ("B1",)
    again = fortnights.deliver(WEEKENDS, first, tariff=CHEAP_WEEKENDS)
    assert sorted(again.splitlines()) == sorted(first.splitlines())
    second, direct = (fortnights.deliver(NIGHTS, text) for text in (first, WITH_BYPASS))
    assert second.count(b"RULE P1") == direct.count(b"RULE P1")
    assert record(second).switches() == record(direct).switches()


def test_a_schedule_removes_delivered_rules(fortnights):
    inputs = fortnights.inputs(fortnights.deliver(SPEEDS), days=None)
    inp = patch(inputs.model, inputs.study.problem, NIGHT)
    assert b"RULE P1" not in inp
    assert record(inp).switches()[:3] == [(0, 1), (3900, None), (20 * HOUR, 1)]


def test_a_bypass_is_open_exactly_while_its_pump_is_off(fortnights):
    run = record(fortnights.deliver(SPEEDS, WITH_BYPASS), links=("P1", "B1"))
    assert len(run.switches("B1")) > 14
    assert [x is None for x in run.states["P1"]] == [x is not None for x in run.states["B1"]]


def test_a_running_pump_takes_full_speed_below_its_on_level(fortnights):
    slow_then_full = table((0, 5.5, 5.8, 0.9), (2, 5.5, 5.8, 1.0))
    assert record(fortnights.deliver(slow_then_full), 1).switches()[:2] == [(0, 0.9), (7200, 1)]


@pytest.mark.parametrize(
    ("valve", "settings_by_band", "in_the_file"),
    [("FCV 40", (0.045, 0.025), (45, 25)), ("TCV 40", (0.0, 300.0), (0, 300))],
)
def test_a_valve_takes_the_setting_of_each_band(fortnights, valve, settings_by_band, in_the_file):
    def rows(night, day):
        return table((0, 4.5, 5.2, night), (6, 4.0, 5.0, day), link="V1")

    text = changed(("FCV 40", valve), ("100 300", "9000 300"), text=BY_GRAVITY)
    run = record(fortnights.deliver(rows(*settings_by_band), text), links=("V1",))
    assert {state for _, state in run.switches("V1")} == {None, *in_the_file}
    assert run.switches("V1") == controlled(rows(*in_the_file).triggers[0], run)


@pytest.mark.parametrize("link", ["V1", "L1"])
def test_a_valve_or_pipe_with_no_setting_opens_and_closes(fortnights, link):
    set_points = table((0, 4.0, 5.0), (6, None, None), (9, 2.0, 3.0), link=link)
    text = changed(("LINK V1", ";"), ("100 300", "9000 300"), text=BY_GRAVITY)
    run = record(fortnights.deliver(set_points, text), links=(link,))
    fully_open = run.switches(link)[0][1]
    assert len(run.switches(link)) > 28
    assert run.switches(link) == controlled(set_points.triggers[0], run, fully_open=fully_open)


def test_a_valve_needs_a_setting_in_every_open_band_or_in_none(fortnights):
    closed_by_day = table((0, 4.0, 5.0, 0.04), (6, None, None), link="V1")
    assert b"_set" not in fortnights.deliver(closed_by_day, BY_GRAVITY)
    with pytest.raises(InputError, match="Valve V1 has a setting in only some of its bands"):
        fortnights.deliver(table((0, 4.0, 5.0, 0.04), (6, 2.0, 3.0), link="V1"), BY_GRAVITY)


def test_ids_with_spaces_are_quoted(fortnights):
    text = BASE.replace("P1", '"P 1"').replace("T1", '"T 1"')
    trigger = replace(NIGHTS.triggers[0], link="P 1", tank="T 1")
    inp = fortnights.deliver(SetPoints((trigger,)), text.replace("\n", "    \n"))
    run = record(inp, links=("P 1",), tank="T 1")
    assert run.switches("P 1") == record(fortnights.deliver(NIGHTS)).switches()


def test_rules_are_added_below_the_links_that_they_name(fortnights):
    inp = fortnights.deliver(NIGHTS, changed(("[JUNCTIONS]", "[RULES]\n[JUNCTIONS]")))
    assert record(inp).switches() == record(fortnights.deliver(NIGHTS)).switches()


def test_a_model_with_no_reservoirs_gets_a_calendar(fortnights):
    text = changed(("[RESERVOIRS]\nR1 10\n", ""), ("[PIPES]", "R1 5 5 0 9 900 0\n[PIPES]"))
    run = record(fortnights.deliver(WEEKENDS, text))
    assert run.switches() == controlled(WEEKENDS.triggers[0], run)


def test_the_calendar_takes_no_id_of_the_model(fortnights):
    with pytest.raises(InputError, match="need the id Is_weekend"):
        fortnights.deliver(WEEKENDS, BASE.replace("J2", "Is_weekend"))


# 2026-01-01 is a Thursday.
CALENDARS = [
    ("", None, 0),
    ("", "2026-01-03", 5),
    ("Start Clocktime 7 am\nPattern Start 7:00", "2026-01-04", 6),
    ("Start Clocktime 21:30", "2026-01-02", 4),
    ("Pattern Timestep 5:00\nPattern Start 2:00", "2026-01-01", 3),
]


@pytest.fixture(scope="module")
def calendars(fortnights):
    runs = (
        fortnights.read(with_times(times), horizon={"date": date} if date else {})
        for times, date, _ in CALENDARS
    )
    return [run.with_calendar(fortnights.worker) for run in runs]


def test_a_calendar_keeps_the_demands_and_names_its_first_day(calendars):
    own = record(with_times(CALENDARS[-1][0]), 1)
    assert record(calendars[-1].model.inp, 1).levels[-1] == pytest.approx(own.levels[-1])
    assert "begins on a Thursday" in " ".join(calendars[-1].model.notes)
    assert "begins on a Monday" in " ".join(calendars[0].model.notes)


@st.composite
def tables(draw):
    rows = []
    for start in sorted(draw(st.sets(st.integers(0, 287), min_size=1, max_size=5))):
        on = draw(st.integers(100, 520))
        levels = on / 100, draw(st.integers(on + 20, 570)) / 100
        levels = draw(st.sampled_from([levels] * 4 + [(None, None)]))
        rows.append(TriggerBand(300 * start, *levels, draw(st.sampled_from([None, 0.95, 1.0]))))
    return tuple(rows)


@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(tables(), st.just(()) | tables(), st.integers(0, len(CALENDARS) - 1))
def test_any_tables_switch_as_a_plain_controller_would(calendars, weekdays, weekends, place):
    trigger = LevelTrigger("P1", "T1", weekdays, weekends)
    run = record(written(calendars[place], SetPoints((trigger,))), 9)
    assert run.switches() == controlled(trigger, run, first_weekday=CALENDARS[place][2])
