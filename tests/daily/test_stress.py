"""Stress tests of a one-tank network, whose answers are known in closed form."""

import math
import os
import signal
import tempfile
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from hydro_opt.driver.stress import stress
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.network_reader import read_network
from hydro_opt.evaluation.scenarios import ScenarioWriter
from hydro_opt.evaluation.stress import StressCases, outage_of
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.constraints.demand import CUT_OFF, SHORTFALL
from hydro_opt.problem.constraints.hydraulics import HALTED
from hydro_opt.problem.scenario import DemandDraw, Scenario
from hydro_opt.workers.worker import Worker
from tests.acceptance.cases import case_of
from tests.acceptance.support import CHEAP, CONTROLS, hours
from tests.inp.support import BASE, TWO_PUMPS, changed, extended, run

# The town draws a steady 20 L/s from a tank of 314 m2, which stands at 3 m above a floor of 0.5 m.
STEADY = changed(("J2 20 20 DEM", "J2 20 20"))
FALL = 0.020 / (math.pi * 100)
LOOSE = {"final": "free", "reserve": 0}
SECOND_SOURCE = changed(
    ("R1 10", "R1 10\nR2 51"), ("[PUMPS]", "L3 R2 J2 100 250 120 0 CV\n[PUMPS]"), text=STEADY
)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """Return a function that makes the case of a model's text."""
    path = tmp_path_factory.mktemp("stress") / "model.inp"

    def make(text, **study):
        path.write_text(text)
        return case_of(worker, path, **study)

    with Worker() as worker:
        yield make


def stressed(case, schedule=None, **options):
    usual = {"draws": 0, "error": 0.1, "seed": 0, "pump_failures": False, "workers": 1}
    return stress(case, case.replay(schedule), **usual | options)


def failure(case, pump="P1"):
    """Fail a pump of the model as it stands, in this process."""
    return StressCases(case.baseline.inp, "utf-8", case.problem, ()).run(
        outage_of(pump, case.problem)
    )


def drawn(text, error, count, seed=0):
    writer = ScenarioWriter(text.encode(), "utf-8")
    return [writer.text(Scenario((DemandDraw(error, seed, n),))) for n in range(count)]


@pytest.mark.parametrize("error", [0, 0.1, 1])
def test_draws_fill_the_band_and_change_only_demands(error):
    text = changed(
        ("J2 20 20 DEM", "J2 20 20 DEM\nJ3 20 4\nJ4 20 -3 DEM\nJ5 20 1"),
        ("R1 10", "R1 90 DEM"),
        ("T1 50 3 0.5 6 20 0", "T1 60"),
        ("[PUMPS]", "".join(f"M{n} T1 J{n} 99 200 120\n" for n in (3, 4, 5)) + "[PUMPS]"),
        ("HEAD HC", "HEAD HC PATTERN DEM"),
        ("Global Pattern TOU", "Global Pattern DEM"),
        ("Pattern Timestep 1:00", "Pattern Timestep 0:30\nPattern Start 5:00"),
        (CONTROLS, ""),
        text=extended("[DEMANDS]\nJ5 2 DEM\nJ5 3 TOU"),
    )
    own, texts = run(text), drawn(text, error, 40)
    runs = [run(inp) for inp in texts]
    errors = np.array([steps.demands[:, 1:5] / own.demands[:, 1:5] - 1 for steps in runs])
    assert np.abs(errors).max() <= error + 1e-12
    assert all(np.array_equal(steps.heads[:, 5:], own.heads[:, 5:]) for steps in runs)
    pump, first = (read_network(inp, "utf-8").pumps[0] for inp in (text.encode(), texts[0]))
    assert first.price_pattern.multipliers == pump.price_pattern.multipliers
    assert first.speed_pattern.multipliers == pump.speed_pattern.multipliers
    if error:
        daily = errors.mean(axis=(1, 2))
        assert daily.min() < -0.8 * error < 0.8 * error < daily.max()
        assert np.allclose(errors[:, :48:2, :3], errors[:, 1::2, :3])  # one error for each hour
        assert errors.std(axis=1).min() > 0
        assert np.abs(errors[..., 0] - errors[..., 2]).min() > 0  # two junctions on one pattern
        assert drawn(text, error, 2) == texts[:2] != drawn(text, error, 2, seed=1)


def test_draws_fail_exactly_when_they_draw_more_than_the_tank_can_spare(case):
    text = changed(("J2 20 20", "J2 20 5"), (CONTROLS, "LINK P1 CLOSED AT TIME 0\n"), text=STEADY)
    final = 3 - 1.03 * FALL / 4 * DAY
    made = case(text, tanks={"final": final})
    found = stressed(made, draws=30, seed=5).demand
    volumes = [run(inp).demands[:-1, 1].sum() * 3.6 for inp in drawn(text, 0.1, 30, seed=5)]
    misses = [final - 3 + volume / (math.pi * 100) for volume in volumes]
    failed = sum(miss > 0.001 for miss in misses)
    assert (found.draws, found.passed) == (30, 30 - failed)
    assert 0 < failed < 30
    (weakness,) = found.weaknesses
    assert (weakness.kind, weakness.element, weakness.count) == ("tanks.final", "T1", failed)
    assert (weakness.time, weakness.amount) == (DAY, pytest.approx(max(misses), abs=1e-4))


def test_the_result_does_not_depend_on_the_workers(case):
    made = case(BASE)
    one, two = (stressed(made, CHEAP, draws=15, pump_failures=True, workers=n) for n in (1, 2))
    assert one == two
    assert one.demand.lowest_cost < one.demand.mean_cost < one.demand.highest_cost


def test_draws_with_no_error_are_the_replay_itself(case):
    made = case(BASE, tariff={"hourly": list(range(1, 25))})
    found = stressed(made, CHEAP, draws=2, error=0).demand
    assert found.passed == 2
    assert found.mean_cost == pytest.approx(made.replay(CHEAP).verdict.bill.cost, rel=1e-9)


def test_a_failure_holds_until_the_tank_crosses_its_reserve(case):
    text = changed(("J2 20 20 DEM", "J2 20 20"), text=TWO_PUMPS)
    made = case(text, tanks={"final": "free"})
    schedule = replace(hours((0, 12)), links=("P1", "P2"))
    working, spare = stressed(made, schedule, pump_failures=True).pump_failures
    assert (spare.pump, spare.ran, spare.violations, spare.holds_until) == ("P2", False, (), None)
    assert (working.pump, working.ran) == ("P1", True)
    assert working.holds_until == pytest.approx((3 - 1.05) / FALL, abs=2)
    assert working.violations[0].kind == "tanks.reserve"
    assert working.violations[0].time > working.holds_until
    assert not any("ump" in violation.message for violation in working.violations)


def test_a_failure_takes_away_rules_and_speed_patterns(case):
    text = changed(
        ("HEAD HC", "HEAD HC PATTERN DEM"),
        text=extended("[RULES]\nRULE 1\nIF TANK T1 LEVEL < 2\nTHEN PUMP P1 STATUS IS OPEN", STEADY),
    )
    trial = failure(case(text, pumps={"scheduled": False}))
    assert trial.holds_until == pytest.approx((3 - 1.05) / FALL, abs=2)


@pytest.mark.parametrize("scheduled", [True, False])
def test_the_bypass_of_a_failed_pump_opens(case, scheduled):
    text = changed(
        ("R1 10", "R1 54"),
        ("[PUMPS]", "BY R1 J1 10 300 120 0 Closed\n[PUMPS]"),
        (CONTROLS, CONTROLS + "LINK BY OPEN AT TIME 7\nLINK BY CLOSED AT TIME 20\n"),
        text=STEADY,
    )
    # The source stands above the tank, so with the bypass open throughout the level only rises.
    made = case(text, pumps={"scheduled": scheduled}, tanks={"reserve": 0.45})
    assert failure(made).violations == ()


def first_time(steps, missed):
    return int(steps.times[missed.argmax()])


def test_pressure_holds_until_its_first_miss_and_not_its_worst(case):
    steps = run(changed((CONTROLS, "LINK P1 CLOSED AT TIME 0\n"), text=STEADY))
    at_start = steps.heads[0, 1] - 20
    trial = failure(case(STEADY, tanks=LOOSE, pressure={"min": at_start - 3.5 * HOUR * FALL}))
    assert (trial.holds_until, trial.violations[0].kind) == (4 * HOUR, "pressure.min")
    assert trial.violations[0].time > 9 * HOUR


def test_with_no_reserve_a_failure_holds_until_the_tank_is_empty(case):
    trial = failure(case(STEADY, tanks=LOOSE))
    assert trial.holds_until == pytest.approx(2.5 / FALL, abs=2)
    assert CUT_OFF.kind in {violation.kind for violation in trial.violations}


def test_demand_holds_until_it_is_first_cut(case):
    text = changed(("Units LPS", "Units LPS\nDemand Model PDA\nRequired Pressure 32"), text=STEADY)
    steps = run(changed((CONTROLS, "LINK P1 CLOSED AT TIME 0\n"), text=text))
    trial = failure(case(text, tanks=LOOSE))
    assert trial.violations[0].kind == SHORTFALL.kind
    assert 0 < trial.holds_until == first_time(steps, steps.demands[:, 1] < 19.98) < 9 * HOUR


@pytest.mark.parametrize(
    ("study", "kind"),
    [
        ({"sources": {"id": {"R2": {"capacity": 10}}}}, "sources.capacity"),
        ({"velocity": {"id": {"L3": {"max": 0.01 / (math.pi * 0.125**2)}}}}, "velocity.max"),
    ],
)
def test_a_limit_on_flow_holds_until_it_is_first_passed(case, study, kind):
    steps = run(changed((CONTROLS, "LINK P1 CLOSED AT TIME 0\n"), text=SECOND_SOURCE))
    trial = failure(case(SECOND_SOURCE, tanks=LOOSE, **study))
    assert [violation.kind for violation in trial.violations] == [kind]
    assert trial.holds_until == first_time(steps, steps.flows[:, 2] > 10.1)
    assert trial.holds_until < trial.violations[0].time


def test_both_builds_of_epanet_run_a_draw_alike():
    (inp,) = drawn(BASE, 0.1, 1)
    assert run(inp).heads == pytest.approx(run(inp, Engine.REPLAY).heads, abs=1e-9)


def crash_in_the_second_draw(cases, scenario):
    if scenario.change(DemandDraw).number == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    return cases.run(scenario)


def test_a_trial_that_crashes_counts_as_failed(case, monkeypatch):
    monkeypatch.setattr(
        StressCases, "run", property(lambda self: partial(crash_in_the_second_draw, self))
    )
    found = stressed(case(BASE), CHEAP, draws=4, error=0).demand
    assert found.passed == 3
    assert [(weakness.kind, weakness.count) for weakness in found.weaknesses] == [(HALTED.kind, 1)]
    assert "crashed" in found.weaknesses[0].message


def test_ctrl_c_leaves_no_process_or_folder(case, monkeypatch, tmp_path):
    made, processes, receive = case(BASE), [], Worker.receive
    replay = made.replay(CHEAP)

    def interrupted(worker, timeout):
        message = receive(worker, timeout)
        if message[0] == "answer":
            processes.append(worker._child.process)
            if len(processes) == 2:
                raise KeyboardInterrupt
        return message

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(Worker, "receive", interrupted)
    with pytest.raises(KeyboardInterrupt):
        stress(made, replay, draws=10**9, error=0.1, seed=0, pump_failures=True, workers=2)
    assert [process.poll() is None for process in processes] == [False, False]
    assert not list(tmp_path.iterdir())
