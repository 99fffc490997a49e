"""Schedules that hold under a demand band."""

import pytest

import hydro_opt as ho
from hydro_opt.api import arguments
from hydro_opt.driver.options import MethodOptions
from hydro_opt.scheduling.registry import Choice
from tests.acceptance.support import BASE, CHEAP, Script, hours, kinds
from tests.auto.support import ANY_RUNS, KILOWATTS, NIGHT, TWO_RATES, network
from tests.inp.support import run


def with_multiplier(inp, multiplier):
    return inp.replace(b"[OPTIONS]", b"[OPTIONS]\nDemand Multiplier %g" % multiplier)


def test_safety_costs_what_the_extra_water_does(tmp_path):
    """The tank must end as high with 10 % more demand, so a tenth more is pumped, all at night."""
    study = ho.Study(tariff=TWO_RATES, pumps=ANY_RUNS, horizon={"switch_every": "1min"})
    path = network(tmp_path, diameter=50)
    result = ho.schedule(path, study, demand_band="10 %", work_limit=30_000, workers=1)
    volume, safety = 0.010 * 86400, result.safety
    plain = NIGHT * KILOWATTS * 45 * volume / 3600
    assert result.accepted
    assert (safety.band, safety.plain_cost) == (0.1, pytest.approx(plain, rel=0.01))
    assert safety.extra_cost == pytest.approx(result.cost - safety.plain_cost)
    assert safety.extra_share == pytest.approx(0.1, abs=0.01)
    assert safety.stored_water == pytest.approx(0.1 * volume, rel=0.06)
    assert safety.net_extra_cost == pytest.approx(0, abs=0.005 * plain)
    ends = [side for side in result.to_dict()["side_replays"] if side["binding"]]
    assert [(end["name"], end["accepted"]) for end in ends] == [
        ("demand +10 %", True),
        ("demand -10 %", True),
    ]
    assert run(with_multiplier(result.outcome.inp, 1.1)).heads[-1, -1] >= 45 - 0.001


def test_the_low_end_binds_where_a_tank_must_not_fill(tmp_path):
    study = ho.Study(tariff=TWO_RATES, tanks={"may_fill": False})
    result = ho.schedule(
        network(tmp_path, diameter=15), study, demand_band=0.1, work_limit=40_000, workers=1
    )
    assert result.accepted
    assert 47.8 < run(with_multiplier(result.outcome.inp, 0.9)).heads[:, -1].max() < 48


def test_each_point_of_a_front_holds_under_the_band(monkeypatch):
    monkeypatch.setattr("hydro_opt.scheduling.front._MOST_SEARCHES", 1)
    front = ho.trade_off(BASE, demand_band=0.1, work_limit=4000, workers=1)
    for point in front.points.values():
        assert run(with_multiplier(point.outcome.inp, 1.1)).heads[-1, -1] >= 53 - 0.001
    assert front.points


def test_no_cost_of_safety_is_given_without_a_search_for_it(monkeypatch):
    script = Script(hours((0, 24)))
    monkeypatch.setattr(
        arguments, "choose", lambda *_: Choice("once", once(script), MethodOptions())
    )
    result = ho.schedule(BASE, demand_band=0.1, work_limit=100, workers=1)
    assert (result.accepted, result.safety) == (True, None)
    assert any("what the band costs is not known" in warning for warning in result.warnings)


def once(script):
    def method(task):
        if not script.tasks:
            yield from script(task)

    return method


def test_a_schedule_that_holds_only_at_the_forecast_is_rejected_under_a_band():
    assert ho.validate(BASE, CHEAP, workers=1).accepted
    result = ho.validate(BASE, CHEAP, ho.Study(demand={"band": 0.2}), workers=1)
    assert kinds(result) == {("tanks.final", "T1")}
    assert result.violations[0].message.startswith("With demand +20 %: Tank T1 ends")
    higher = ho.validate(BASE, CHEAP, demand_factor=1.2, workers=1)
    assert higher.violations[0].amount == result.violations[0].amount
    assert higher.cost == result.to_dict()["side_replays"][0]["cost"] != result.cost
