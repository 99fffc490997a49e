import os
import signal
import time

import pytest

import hydro_opt as ho
from hydro_opt.analysis.outcome import SolverReport
from hydro_opt.evaluation import replayer
from hydro_opt.scheduling.method import Candidate
from hydro_opt.workers.worker import Worker

from .support import (
    BASE,
    CASES,
    CHEAP,
    CONTROLS,
    DEAR,
    DRAINING_TANK,
    FREE,
    SHORT,
    Script,
    hours,
    kinds,
    validate,
    variant,
    with_lines,
)


def eased(result):
    return {(easing.key, easing.element): easing.eased for easing in result.outcome.eased}


def test_the_cheapest_accepted_schedule_wins_and_violations_go_back(run):
    script, seen = Script(SHORT, DEAR, CHEAP, DEAR), []
    result = run(script, progress=lambda seconds, cost: seen.append(cost))
    assert result.accepted
    assert result.outcome.schedule == CHEAP
    assert [[v.kind for v in answer] for answer in script.answers] == [["tanks.final"], [], [], []]
    assert [cost for _, cost in result.history] == list(dict.fromkeys(filter(None, seen)))
    assert (seen[0], seen[-1]) == (None, result.cost)
    assert script.tasks[0].starts == (hours((0, 7), (20, 24)),)
    assert (script.tasks[0].deadline, result.eased) == (None, ())


def test_it_is_never_worse_than_today(run):
    result = run(Script(DEAR), study=FREE)
    assert result.cost == pytest.approx(result.baseline.cost)
    assert not result.outcome.own_controls


def test_today_keeps_its_controls_where_timers_would_be_off_the_grid(run):
    result = run(Script(), study={"horizon": {"switch_every": "3h"}, **FREE})
    assert result.accepted
    assert result.outcome.own_controls
    assert result.outcome.inp == BASE.read_bytes()


def test_a_default_pressure_is_eased_to_what_today_keeps(run, tmp_path):
    model = variant(tmp_path, {"J2 20 20": "J2 40 20"})
    result = run(Script(CHEAP), model)
    assert result.accepted
    assert 10 < eased(result)["pressure.min", "J2"] < 12
    assert any("minimum pressure of junction J2" in warning for warning in result.warnings)
    assert not run(Script(CHEAP), model, {"pressure": {"min": 20}}).accepted


def test_a_tank_that_cannot_be_refilled_is_eased_at_once_and_alone(run, tmp_path):
    model, script = variant(tmp_path, DRAINING_TANK), Script(SHORT, CHEAP)
    result = run(script, model)
    assert result.outcome.schedule == CHEAP
    assert eased(result) == {("tanks.final", "T2"): pytest.approx(3.45, abs=0.001)}
    assert len(script.tasks) == 1
    assert validate(model, CHEAP).accepted
    assert kinds(validate(model, SHORT)) == {("tanks.final", "T1")}


def test_a_missed_final_level_is_eased_to_todays_and_the_method_restarted(run):
    script = Script(hours((0, 7), (12, 14.2), (22, 24)))
    result = run(script)
    assert result.accepted
    assert eased(result) == {("tanks.final", "T1"): pytest.approx(2.705, abs=0.001)}
    assert script.tasks[1].starts[0] == script.steps[0]


def test_with_a_time_limit_easing_interrupts_a_method_that_finds_nothing(run):
    def searching(task):
        yield Candidate(SHORT)
        while task.problem.tanks["T1"].final == 3:
            time.sleep(0.01)
            yield None

    result = run(searching, work_limit=None, time_limit=4)
    assert result.accepted
    assert list(eased(result)) == [("tanks.final", "T1")]


def test_run_limits_are_eased_last_and_only_if_needed(run, tmp_path):
    timers = "".join(
        f"LINK P1 OPEN AT TIME {hour}\nLINK P1 CLOSED AT TIME {hour + 2}:10\n"
        for hour in range(0, 24, 4)
    )
    model = variant(tmp_path, {CONTROLS: timers})
    assert eased(run(Script(), model)) == {("pumps.max_starts", "P1"): 6}
    assert eased(run(Script(CHEAP), model)) == {}


def test_a_broken_baseline_gives_no_saving_and_excuses_no_reserve(run):
    result = run(Script(CHEAP), CASES / "engine" / "empty_tank_supplies.inp")
    assert result.accepted
    assert (result.baseline, result.saving, result.eased) == (None, None, ())


def test_a_broken_baseline_excuses_no_negative_pressure(run, tmp_path):
    # Once the tank is dry, the demand is drawn through a thin pipe from a low reservoir.
    changes = {"R1 10": "R1 10\nR2 30", "[PUMPS]": "L3 R2 J2 900 100 120 0 CV\n[PUMPS]"}
    model = variant(tmp_path, changes, CASES / "engine" / "empty_tank_supplies.inp")
    assert eased(run(Script(CHEAP), model)) == {}
    # A pump that is out for most of the day does not keep that pressure even flat out.
    script = Script(CHEAP)
    run(script, model, {"pumps": {"unavailable": ["01:00-23:00"]}})
    assert script.tasks[0].problem.min_pressure["J2"] == 0


def test_a_solver_option_is_kept_so_that_our_own_schedule_validates(run):
    model = CASES / "engine" / "unbalanced_stop.inp"
    result = run(Script(), model)
    assert result.accepted
    assert b"DAMPLIMIT" in result.outcome.inp
    assert validate(model, result.schedule, **FREE).cost == result.cost


def test_a_failure_is_explained_by_the_closest_schedule(run):
    study = {"tanks": {"final": 4.5}}
    result = run(Script(SHORT, CHEAP, hours((0, 1))), study=study)
    assert (result.status, result.explanation.proofs) == ("none found in time", ())
    assert result.outcome.schedule == CHEAP
    lines = result.explanation.study_lines
    assert validate(BASE, result.schedule, **with_lines(study, lines)).accepted


IMPOSSIBLE = {
    "can deliver at most": ({"J2 20 20": "J2 20 90"}, {}),
    "no available pump": ({}, {"pumps": {"unavailable": ["00:00-24:00"]}}),
    "must gain": ({}, {"pumps": {"unavailable": ["04:00-24:00"]}, "tanks": {"final": 5}}),
    "shut-off head": ({}, {"pressure": {"min": 60}}),
    "already below its reserve": ({}, {"tanks": {"reserve": 0.6}}),
    "No reservoir or tank": ({"250 120 0 Open": "250 120 0 Closed"}, {}),
}


@pytest.mark.parametrize("words", IMPOSSIBLE)
def test_what_is_impossible_is_proven(run, tmp_path, words):
    changes, study = IMPOSSIBLE[words]
    result = run(Script(), variant(tmp_path, changes), study)
    assert result.status == "impossible"
    assert words in result.explanation.proofs[0]
    assert result.violations


def test_what_is_only_just_possible_is_not_called_impossible(run, tmp_path):
    model = variant(tmp_path, {"J2 20 20": "J2 20 41"})
    result = run(Script(hours((0, 24))), model, {"tanks": {"final": "initial"}})
    assert result.accepted


@pytest.mark.parametrize("least", [20, 55])
def test_an_emitter_under_suction_may_not_feed_the_network(tmp_path, least):
    """The pump can deliver neither this demand nor 55 m, though the emitter would."""
    changes = {
        "J2 20 20 DEM": "J2 20 90 DEM\nJ3 120 0",
        "[PUMPS]": "L3 J3 J2 10 400 120\n[EMITTERS]\nJ3 400\n[PUMPS]",
    }
    result = validate(variant(tmp_path, changes), pressure={"min": least})
    assert not result.accepted
    assert any("emitter" in each and "J3" in each for each in result.warnings)


def test_ctrl_c_returns_the_best_so_far(run):
    result = run(Script(DEAR, lambda: signal.raise_signal(signal.SIGINT), CHEAP))
    assert result.accepted
    assert result.outcome.schedule == DEAR
    assert any("interrupted" in warning for warning in result.warnings)
    assert [side.verdict for side in result.outcome.side_replays] == [None, None]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(("name", "words"), [("SIGKILL", "crashed"), ("SIGSTOP", "no answer")])
def test_a_replay_that_crashes_or_hangs_gets_a_fresh_worker(run, monkeypatch, name, words):
    call = Worker.call

    def struck(worker, *arguments, timeout):
        monkeypatch.setattr(Worker, "call", call)
        assert arguments[0] is replayer.record
        os.kill(worker._process.pid, getattr(signal, name))
        return call(worker, *arguments, timeout=0.2 if name == "SIGSTOP" else timeout)

    result = run(Script(DEAR, lambda: monkeypatch.setattr(Worker, "call", struck), CHEAP))
    assert result.outcome.schedule == CHEAP
    assert any(words in warning for warning in result.warnings)


def test_a_method_whose_workers_keep_crashing_leaves_its_best(run):
    def crash():
        with Worker() as worker:
            worker.call(os._exit, 9, timeout=60)

    script = Script(DEAR, crash, CHEAP)
    result = run(script)
    assert result.outcome.schedule == DEAR
    assert [task.starts[0] for task in script.tasks[1:]] == [DEAR, DEAR]
    assert any("crashed" in warning for warning in result.warnings)


def test_a_method_that_overstays_is_closed_and_its_bound_kept(run):
    def endless(task):
        yield SolverReport(lower_bound=20.0)
        yield Candidate(CHEAP)
        while True:
            time.sleep(0.01)
            yield None

    result = run(endless, work_limit=None, time_limit=4)
    assert (result.accepted, result.lower_bound) == (True, 20.0)


def test_a_bound_that_the_replay_undercuts_is_dropped(run):
    def boastful(task):
        yield SolverReport(objective=900.0, lower_bound=800.0, model="a poor model")
        yield Candidate(CHEAP)

    result = run(boastful)
    assert (result.model_objective, result.lower_bound, result.gap) == (900.0, None, None)
    assert any(each.startswith("In EPANET the schedule costs less") for each in result.warnings)


def test_a_model_with_nothing_to_schedule_is_bad_input(run):
    with pytest.raises(ho.InputError, match="nothing to schedule"):
        run(Script(), study={"pumps": {"scheduled": False}})


def test_levels_that_rest_on_made_up_water_do_not_block_an_answer(run, tmp_path):
    controls = "LINK P1 CLOSED AT TIME 1\nLINK P1 OPEN AT TIME 16\n"
    model = variant(tmp_path, {CONTROLS: controls})
    today = validate(model)
    assert today.baseline is None
    result = run(Script(hours((0, 7), (23, 24))), model)
    assert result.accepted
    assert eased(result)["tanks.final", "T1"] < today.final_levels["T1"]


def test_a_link_that_keeps_its_controls_on_a_failing_tank_is_named(run, tmp_path):
    model = variant(tmp_path, {CONTROLS: CONTROLS + "LINK L1 CLOSED IF NODE T1 ABOVE 5.9\n"})
    result = run(Script(SHORT), model, {"tanks": {"final": 3.5}})
    assert "Link L1 keeps its own controls" in result.explanation.summary


def test_an_easing_in_the_search_comes_with_the_lines_that_validate_needs(run):
    result = run(Script(hours((0, 7), (20, 24))))
    (warning,) = (warning for warning in result.warnings if "give the study" in warning)
    table, line = warning.split("these lines: ")[1].split(" ", 1)
    assert not validate(schedule=result.schedule).accepted
    assert validate(schedule=result.schedule, **with_lines({}, [table, line])).accepted


def test_of_schedules_that_miss_alike_the_cheapest_is_the_closest(run):
    study = {"tanks": {"final": 1.2, "reserve": 0.1}}
    script = Script(hours((0, 5)), hours((0, 4)), hours((0, 5.5)))
    result = run(script, study=study, at="18:00", levels={"T1": 0.9})
    assert kinds(result) == {("tanks.reserve", "T1")}
    assert result.outcome.schedule == hours((0, 4))
