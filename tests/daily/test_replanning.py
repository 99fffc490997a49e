"""Planning and validating from a state in mid-horizon."""

import datetime
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import hydro_opt as ho
from hydro_opt.api.given_schedule import GivenSchedule
from hydro_opt.api.inputs import read_inputs
from hydro_opt.cli.main import app
from hydro_opt.driver.budget import Budget
from hydro_opt.driver.case import Case
from hydro_opt.evaluation.replayer import Replayer
from hydro_opt.files.catalogue import locate
from hydro_opt.files.inp import patch
from hydro_opt.problem.switching_history import LONG_AGO, SwitchingHistory
from hydro_opt.workers.worker import Worker
from tests.acceptance.support import BASE, CHEAP, CONTROLS, hours, variant
from tests.inp.support import energy_report, run

HOUR = 3600
RULES = """[RULES]
RULE morning
IF SYSTEM TIME < 7:00
THEN PUMP P1 STATUS IS OPEN
RULE day
IF SYSTEM TIME >= 7 AM
AND SYSTEM TIME < 1050 MIN
THEN PUMP P1 STATUS IS CLOSED
RULE evening
IF SYSTEM TIME >= 17.5
THEN PUMP P1 SETTING IS 0.95
"""
VALVE = {
    "J2 20 20 DEM": "J2 20 20 DEM\nJ3 20 0",
    "L2 T1 J2": "L2 T1 J3",
    "[CURVES]": "[VALVES]\nV J3 J2 200 PRV 25\n[CURVES]",
    CONTROLS: f"{CONTROLS}LINK V 28 AT TIME 3\nLINK V OPEN AT TIME 14:05\n",
}
MODELS = {
    "timers": {},
    "clock": {
        CONTROLS: "LINK P1 CLOSED AT CLOCKTIME 2 PM\nLINK P1 OPEN AT CLOCKTIME 3 AM\n",
        "[OPTIONS]": "Start Clocktime 7 am\nPattern Start 2:00\n[OPTIONS]",
    },
    "levels": {CONTROLS: "LINK P1 CLOSED IF NODE T1 ABOVE 4\nLINK P1 OPEN IF NODE T1 BELOW 2.5\n"},
    "rules": {f"[CONTROLS]\n{CONTROLS}": RULES},
    "valve": VALVE,
    "speeds": {
        "HEAD HC": "HEAD HC PATTERN SP",
        "[ENERGY]": "SP 1 1 1 0.95 0.95 0 0 0\n[ENERGY]",
        CONTROLS: "",
    },
    "curve": {"6 20 0": "6 20 0 VC", "[PATTERNS]": "VC 0 0\nVC 2 500\nVC 6 2100\n[PATTERNS]"},
    "feet": {"Units LPS": "Units GPM", "6 20 0": "6 40 0"},
}


@pytest.fixture(scope="module")
def worker():
    with Worker() as shared:
        yield shared


def inputs_of(worker, network=BASE, study=None, schedule=None, **conditions):
    given = None if schedule is None else GivenSchedule(schedule, judged=False)
    return read_inputs(network, ho.Study(**study or {}), None, conditions, worker, schedule=given)


def missed(worker, schedule, study, **conditions):
    inputs = inputs_of(
        worker, study={"tanks": {"final": "free", "reserve": 0}} | study, **conditions
    )
    case = Case(inputs.model, inputs.study, Replayer(inputs.study.problem, worker), Budget(0.0))
    return case.replay(schedule).verdict


def continues(worker, path, at, tolerance):
    """The restarted file, in a run of its own, must go on as the whole day does."""
    whole, later = (inputs_of(worker, path, **state) for state in ({}, {"at": at}))
    first, second = (run(patch(i.model, i.study.problem, None)) for i in (whole, later))
    elapsed, network = later.study.moment.elapsed, whole.model.network
    assert second.times[-1] == 24 * HOUR - elapsed
    for tank in network.tanks:
        node = network.node_index[tank.id]
        expected = np.interp(second.times + elapsed, first.times, first.heads[:, node])
        assert second.heads[:, node] == pytest.approx(expected, abs=tolerance)
    count = len(network.junctions)
    rows = first.times.searchsorted(second.times + elapsed, side="right") - 1
    assert second.demands[:, :count] == pytest.approx(first.demands[rows, :count], abs=0.01)
    return first.heads[-1], second.heads[-1]


@pytest.mark.parametrize("at", ["12:00", "05:35", "19:00"])
@pytest.mark.parametrize("name", MODELS)
def test_a_restarted_model_goes_on_as_the_whole_day_does(worker, tmp_path, name, at):
    whole, later = continues(worker, variant(tmp_path, MODELS[name]), at, 0.04)
    assert later == pytest.approx(whole, abs=0.05)


@pytest.mark.parametrize("name", ["van_zyl", "c_town"])
def test_so_does_a_public_one(worker, public_network, name):
    continues(worker, public_network(name), "13:00", 0.02)


def test_so_does_net3_with_its_timers_and_bypass(worker):
    continues(worker, locate("net3").path, "13:00", 0.05)


def test_the_file_begins_at_the_measured_level_and_epanet_reports_our_cost(worker):
    study = {"tariff": {"hourly": [0.01 * (hour + 1) for hour in range(24)]}}
    inputs = inputs_of(worker, study=study, at="12:30", levels={"T1": "250 cm"})
    problem, schedule = inputs.study.problem, hours((0, 1), (9, 11.5))
    assert problem.tanks["T1"].final == 3.0  # the file's own level is still the one to return to
    assert problem.billing.prices["P1"].at([0, 1799, 1800]).tolist() == [0.13, 0.13, 0.14]
    inp = patch(inputs.model, problem, schedule)
    assert run(inp).heads[0, problem.network.node_index["T1"]] == pytest.approx(52.5)
    cost = Replayer(problem, worker).replay(inp, problem, schedule).verdict.bill.cost
    assert energy_report(inp)[0][0] * 11.5 / 24 == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize(
    ("pump", "schedule", "kind"),
    [
        ({"on": True, "since": "11:40"}, hours((1, 3)), "pumps.min_on"),
        ({"on": True, "since": "11:40"}, hours((0, 1 / 6)), None),
        ({"on": True, "since": "11:30"}, hours((1, 3)), None),
        ({"on": False, "since": "11:45"}, hours((0, 3)), "pumps.min_off"),
        ({"on": False, "since": "11:45"}, hours((0.25, 3)), None),
        ({"on": False, "starts": 4}, hours((0, 12)), "pumps.max_starts"),
        ({"on": True, "starts": 4}, hours((0, 3)), None),
        ({"on": True, "starts": 9}, hours((0, 3)), None),
        ({"on": True}, hours((0, 1), (2, 3), (4, 5), (6, 7), (8, 9)), "pumps.max_starts"),
        ({"on": False, "starts": 3}, hours((11.9, 12)), None),
    ],
)
def test_runs_already_begun_count_towards_the_limits(worker, pump, schedule, kind):
    verdict = missed(worker, schedule, {}, at="12:00", levels={"T1": 5}, pumps={"P1": pump})
    assert [violation.kind for violation in verdict.violations] == [kind] * bool(kind)


def test_starts_count_anew_after_midnight_and_only_real_ones_are_paid_for(worker):
    state = {"at": "22:00", "ahead": "6h", "pumps": {"P1": {"on": True, "starts": 4}}}
    verdict = missed(worker, hours((0, 1), (2, 3)), {"pumps": {"start_cost": 5}}, **state)
    assert verdict.accepted
    assert verdict.bill.start_cost == 5
    assert not missed(worker, hours((0, 1), (1.5, 3)), {}, **state).accepted


def test_what_is_not_measured_comes_from_the_previous_schedule(worker):
    morning = ho.validate(BASE, CHEAP, workers=1)
    inputs = inputs_of(worker, schedule=morning.schedule, at="13:00")
    situation = inputs.study.situation
    assert situation.levels["T1"] == pytest.approx(morning.tank_levels.T1[13 * HOUR], abs=1e-6)
    # The run over midnight began yesterday.
    assert situation.links["P1"] == SwitchingHistory(True, HOUR, 1, 13 * HOUR)
    assert inputs.study.schedule == hours((0, 2, 1.0), (9, 11, 1.0))
    unplanned = inputs_of(worker, schedule=morning.schedule, at="16:00", pumps={"P1": True})
    assert unplanned.study.situation.links["P1"] == SwitchingHistory(True, LONG_AGO, 2, 16 * HOUR)


def test_without_a_state_the_model_is_left_as_it_is(worker):
    inputs = inputs_of(worker, schedule=CHEAP, levels={}, at=None)
    assert inputs.study.situation is None
    assert inputs.model.inp == BASE.read_bytes()


@pytest.mark.parametrize(
    "demand",
    [
        {"demand_factor": 0.8},
        {"forecast": pd.DataFrame({"time": ["0:00", "6:00"], "factor": [0.6, 1.2]})},
    ],
)
def test_the_estimate_has_the_demand_that_was_planned_for(worker, demand):
    morning = ho.validate(BASE, CHEAP, workers=1, **demand)
    situation = inputs_of(worker, schedule=CHEAP, at="13:00", **demand).study.situation
    assert situation.levels["T1"] == pytest.approx(morning.tank_levels.T1[13 * HOUR], abs=1e-6)


def test_a_link_that_is_reported_on_has_its_usual_setting(worker, tmp_path):
    slow = {"HEAD HC": "HEAD HC SPEED 0.9", f"[CONTROLS]\n{CONTROLS}": "[CONTROLS]\n"}
    path = variant(tmp_path, {key: VALVE[key] for key in list(VALVE)[:3]} | slow)
    state = {"time": "10:00", "links": {"V": 1}, "pumps": {"P1": np.True_}}
    network = inputs_of(worker, path, state=state).model.network
    assert (network.link("V").setting, network.link("P1").speed) == pytest.approx((25, 0.9))
    state["links"] = {"V": {"on": True, "setting": "open"}}
    final = ho.validate(path, state=state, workers=1).final_state
    assert inputs_of(worker, path, state=final).model.network.link("V").setting is None


def test_a_rule_for_the_very_time_of_the_start_is_not_lost(worker, tmp_path):
    rule = "[RULES]\nRULE noon\nIF SYSTEM CLOCKTIME = 12 PM\nTHEN PUMP P1 STATUS IS CLOSED\n"
    continues(worker, variant(tmp_path, {f"[CONTROLS]\n{CONTROLS}": rule}), "12:00", 0.001)


def test_prices_after_midnight_are_those_that_the_whole_plan_had(worker, tmp_path):
    path = tmp_path / "p.csv"
    path.write_text(
        "hour,price\n" + "".join(f"{h}:00,{0.1 if h < 24 else 0.3}\n" for h in range(48))
    )
    study = {"tariff": {"file": path}, "horizon": {"duration": "48h"}}
    assert inputs_of(worker, study=study, at="30:00").study.problem.billing.prices["P1"].values == (
        0.3,
    )
    path.write_text("time,price\n" + "".join(f"2026-01-15 {h}:00,0.{h + 10}\n" for h in range(24)))
    model, study = variant(tmp_path, MODELS["clock"]), {"tariff": {"file": path}}
    inputs = inputs_of(worker, model, study, at="05:00", date="2026-01-15")
    assert inputs.study.problem.billing.prices["P1"].values == (0.15, 0.16)


def test_a_chain_keeps_its_outages_and_counts_its_days(worker):
    state = {"at": "2026-01-15 12:00", "ahead": "24h", "levels": {"T1": 6}, "out_of_service": "P1"}
    first = ho.validate(BASE, workers=1, demand_factor=0.5, **state)
    assert first.final_state["out_of_service"] == ["P1"]
    later = {"schedule": first.schedule, "at": "2026-01-16 12:00", "demand_factor": 0.5}
    situation = inputs_of(worker, **later).study.situation
    assert situation.levels["T1"] == pytest.approx(first.final_levels["T1"], abs=1e-6)
    assert situation.out_of_service == ("P1",)
    assert inputs_of(worker, out_of_service=[], **later).study.situation.out_of_service == ()


@pytest.mark.parametrize(
    ("at", "pump", "past"),
    [
        ("12:00", {"on": True, "since": "12:01"}, SwitchingHistory(True, 0, 1, 12 * HOUR)),
        (
            "2026-01-15T12:00+01:00",
            {"on": False, "since": "2026-01-15T10:50Z"},
            SwitchingHistory(False, 600, 0, 12 * HOUR),
        ),
        ("23:58", {"on": False, "since": "23:50", "starts": 4}, SwitchingHistory(False, 600, 0, 0)),
    ],
)
def test_times_near_the_edges(worker, at, pump, past):
    problem = inputs_of(worker, at=at, ahead="2h", pumps={"P1": pump}).study.problem
    assert problem.decisions[0].past == past


def test_a_day_beyond_the_horizon_is_the_model_s_first_again(worker):
    moment = inputs_of(worker, at="2026-12-21 03:00", date="2026-01-15", ahead="1d").study.moment
    assert (moment.elapsed, moment.date) == (3 * HOUR, datetime.date(2026, 12, 21))


def test_a_source_has_left_what_it_has_not_yet_given_today(worker):
    study = {"sources": {"id": {"R1": {"daily_limit": 2000}}}}
    morning = ho.validate(BASE, CHEAP, ho.Study(**study), workers=1)
    flows = morning.pump_flows.P1.loc[: 12 * HOUR]
    drawn = flows.to_numpy()[:-1] @ np.diff(flows.index) / 1000
    for state, left in (({}, 2000 - drawn), ({"drawn": {"R1": 1500}}, 500)):
        inputs = inputs_of(worker, study=study, schedule=CHEAP, state=state, at="12:00")
        assert inputs.study.problem.sources[0].daily_limit == pytest.approx(left, rel=1e-4)


def test_a_time_between_marks_or_off_a_coarse_grid(worker):
    state = {"at": "12:27", "pumps": {"P1": {"on": True, "since": "12:20"}}}
    problem = inputs_of(worker, study={"horizon": {"switch_every": "2h"}}, **state).study.problem
    assert problem.network.times.clock(0) == "12:30"
    assert problem.periods == tuple(int(h * HOUR) for h in (0, 1.5, 3.5, 5.5, 7.5, 9.5))
    assert problem.decisions[0].past.seconds == 600


def test_a_dated_time_picks_the_day_of_the_prices(worker, tmp_path):
    rows = (f"2026-03-0{day} {h:02d}:00,{day}.{h:02d}\n" for day in (1, 2, 3) for h in range(24))
    (tmp_path / "p.csv").write_text("time,price per kWh\n" + "".join(rows))
    study = {"tariff": {"file": tmp_path / "p.csv"}}
    at = datetime.datetime(2026, 3, 2, 23)
    inputs = inputs_of(worker, study=study, at=at, ahead="2h")
    assert inputs.study.problem.billing.prices["P1"].values == (2.23, 3.0)
    assert [checksum.role for checksum in inputs.model.checksums] == ["model", "tariff"]


def test_a_pump_out_of_service_stays_off_today_too():
    state = {"at": "06:00", "out_of_service": ["Works1"], "levels": {"Castle": 5.5, "Park": 5.5}}
    study = ho.Study(tanks={"final": "free"})
    result = ho.schedule("demo", study, work_limit=8000, workers=1, **state)
    assert result.accepted
    assert result.pump_power.Works1.max() == 0
    assert result.outcome.baseline.bill.pump_kwh["Works1"] == 0


def test_the_bypass_of_a_pump_out_of_service_stays_open():
    result = ho.validate("net3", at="02:00", out_of_service="335", workers=1)
    assert result.pump_power["335"].max() == 0
    assert result.schedule["330"].min() == 1


def test_a_tank_below_its_reserve_is_eased_only_if_that_is_a_default():
    state = {"at": "18:00", "levels": {"T1": 0.9}, "work_limit": 3000, "workers": 1}
    eased = ho.schedule(BASE, ho.Study(tanks={"final": 1.5}), **state)
    assert eased.accepted
    assert "reserve level of tank T1" in eased.eased[0]
    stated = ho.schedule(BASE, ho.Study(tanks={"final": 1.5, "reserve": 0.1}), **state)
    assert (stated.status, stated.explanation.study_lines[0]) == ("impossible", "[tanks.id.T1]")


def test_a_level_is_estimated_along_the_volume_curve(worker, tmp_path):
    path = variant(tmp_path, MODELS["curve"])
    at_seven = ho.validate(path, workers=1).tank_levels.T1[19 * HOUR]
    volume = 500 + 400 * (at_seven - 2) - 0.028 * 35 * 60
    assert at_seven > 2 > volume / 250
    situation = inputs_of(worker, path, at="19:35").study.situation
    assert situation.levels["T1"] == pytest.approx(volume / 250, abs=1e-4)


def test_a_day_goes_on_from_the_final_state_of_the_day_before(worker, tmp_path):
    path = variant(tmp_path, MODELS["levels"])
    both = ho.validate(path, study=ho.Study(horizon={"duration": "48h"}), workers=1)
    state = json.loads(json.dumps(ho.validate(path, workers=1).final_state))
    second = ho.validate(path, state=state, workers=1)
    assert second.final_levels == pytest.approx(both.final_levels, abs=1e-4)
    assert second.final_state["pumps"] == both.final_state["pumps"]


def test_a_day_of_replanning_through_the_command(worker, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line):
        done = CliRunner().invoke(app, [*line.split(), "--workers", "1"], obj=None)
        assert done.exit_code == 0, done.output
        return json.loads((tmp_path / line.split()[-1] / "result.json").read_text())

    shutil.copy(locate("demo").path, "town.inp")
    (tmp_path / "noon.toml").write_text('time = "12:00"\n[levels]\nCastle = 5\nPark = 3.4\n')
    search = "schedule town.inp --work-limit 20000"
    noon = command(
        f"{search} --state noon.toml --level Castle=2.9 --running Works1=11:50 "
        "--starts Works1=3 --out noon"
    )
    assert noon["state"]["levels"]["Castle"] == 2.9
    assert noon["state"]["pumps"]["Works1"].items() >= {"starts": 3, "since": "11:50"}.items()
    assert noon["final_levels"]["Castle"] > 3.699
    shutil.copytree("noon", "evening")
    evening = command(f"{search} --at 18:00 --warm-start evening --out evening")
    assert evening["state"]["pumps"]["Works1"]["starts"] in (3, 4)
    rest = command("validate town.inp noon/schedule.csv --at 18:00 --out noon")
    assert command("validate town.inp noon/schedule.csv --out check")["cost"] == noon["cost"]
    assert rest["final_levels"] == pytest.approx(noon["final_levels"], abs=1e-4)
    assert evening["cost"] <= rest["cost"] < noon["cost"]
    inputs = inputs_of(worker, "town.inp", state="evening")
    levels = {tank.id: tank.initial_level for tank in inputs.model.network.tanks}
    assert levels == pytest.approx(evening["final_levels"])


def test_a_copied_schedule_is_placed_by_its_clock_times(worker, tmp_path):
    path = tmp_path / "copy.csv"
    path.write_text("start,end,link,setting,start_clock,end_clock\n2:00,9:00,P1,1,14:00,21:00\n")
    result = ho.validate(BASE, path, workers=1)
    assert (result.to_dict()["start_clock"], result.to_dict()["duration"]) == ("12:00", 12 * HOUR)
    with pytest.raises(ho.InputError, match="runs from 12:00 to 00:00, and does not cover"):
        read_inputs(BASE, None, None, {"at": "6:00"}, worker, schedule=GivenSchedule(path, True))


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"at": "soon"}, 'time: must be a time such as "12:00"'),
        ({"at": "23:58"}, "leaves nothing to plan.*--ahead"),
        ({"at": "2026-01-01 10:00", "date": "2026-01-02"}, "is before the horizon"),
        ({"levels": {"T2": 1}}, "has no tank 'T2'. Did you mean 'T1'"),
        ({"levels": {"T1": 53}}, "outside the tank's levels.*looks like a head"),
        ({"levels": {"T1": float("nan")}}, "levels.T1: must be a number"),
        ({"levels": [3]}, "levels: must be a table"),
        ({"pumps": {"L1": True}}, "no pump 'L1', only a pipe"),
        ({"pumps": {"P1": "on"}}, "pumps.P1.on: must be true or false"),
        ({"pumps": {"P1": {"sinse": "1:00"}}}, "Did you mean 'since'"),
        ({"pumps": {"P1": True}, "out_of_service": "P1"}, "running, and also out of service"),
        ({"state": {"links": {"L1": {"setting": 3}}}}, "L1 has no setting"),
        ({"state": 3}, "state must be a path or a dict"),
        ({"level": {}}, "no argument 'level'. Did you mean 'levels'"),
        ({"demand_band": 10}, "--demand-band must be a share"),
        ({"demand_factor": 0}, "--demand-factor must be a factor above 0"),
    ],
)
def test_a_bad_state_is_refused_with_its_cause(worker, state, message):
    with pytest.raises(ho.InputError, match=message):
        inputs_of(worker, **state)


def test_a_state_file_has_all_its_faults_listed_with_their_lines(worker, tmp_path):
    path = tmp_path / "now.toml"
    path.write_text("")
    with pytest.raises(ho.InputError, match="holds no state"):
        inputs_of(worker, state=path)
    path.write_text("time = 12:00:00\n[levels]\nT9 = 2\n[pumps]\nP7 = true\n")
    with pytest.raises(ho.InputError) as refusal:
        inputs_of(worker, state=path, levels={"T1": 70})
    lines = str(refusal.value).splitlines()
    assert lines[0] == f"{path} has 2 faults:"
    assert [line.split(":")[0].strip() for line in lines[1:]] == [
        "line 3, levels.T9",
        "line 5, pumps.P7",
        "The state, levels.T1",
    ]
