"""Methods of the user's own, through the public registry."""

import math

import pandas as pd
import pytest

import hydro_opt as ho
from hydro_opt.api import plugins
from tests.acceptance.support import BASE


@pytest.fixture(autouse=True)
def _nothing_registered(monkeypatch):
    monkeypatch.setattr(plugins, "_registered", {})


def cheapest_hours(task):
    """Run in ever more of the cheapest hours, until EPANET accepts it."""
    hourly = task.prices.P1.iloc[::12]
    yield ho.Bound(1.0, "a made-up model")
    for count in range(int(task.options.get("first", 1)), 25):
        table = hourly.rank(method="first").le(count).astype(float).to_frame()
        if (yield table).accepted:
            return


def scheduled(method, **arguments):
    ho.register_method("mine", method)
    return ho.schedule(BASE, method="mine", **{"work_limit": 10_000, "workers": 1} | arguments)


def test_a_plugged_in_method_is_replayed_like_our_own():
    result = scheduled(cheapest_hours, options={"first": 8})
    assert result.accepted
    assert (result.method, result.lower_bound) == ("mine", 1.0)
    assert ho.validate(BASE, result, workers=1).cost == result.cost
    assert ho.methods()[0] == "auto"
    assert ho.methods()[-1] == "mine"


def test_it_is_told_the_problem_and_each_verdict_and_is_stopped_by_the_work_limit():
    seen = []

    def stubborn(task):
        seen.append(task)
        while True:
            seen.append((yield pd.DataFrame({"P1": [1, 0]}, index=[0, 3600])))

    state = {"at": "12:00", "pumps": {"P1": {"on": True, "since": "11:00", "starts": 2}}}
    study = ho.Study(tanks={"final": 3})
    result = scheduled(stubborn, study=study, work_limit=60, **state)
    task, trial = seen[:2]
    assert result.outcome.schedule.spans_of("P1") != [(0, 3600)]
    assert 3 <= len(seen) <= 8
    assert (task.duration, task.times[:2], task.seconds_left) == (43200, (0, 300), None)
    link = task.links.loc["P1"]
    assert (link.setting, link.max_starts, link.was_on, link.held_for) == (1, 4, True, 3600)
    assert task.tanks.loc["T1", ["lowest", "final", "top"]].tolist() == [1.05, 3, 6]
    assert task.pressures.loc["J2", "min"] == 20
    assert task.known[-1].P1.tolist() == [1]
    assert [violation.kind for violation in trial.violations] == ["tanks.final"]
    assert trial.tank_levels.T1.iloc[-1] == pytest.approx(3 - trial.violations[0].amount)
    assert 0 < trial.cost < math.inf


def yielding(value):
    def method(task):
        yield value() if callable(value) else value

    return method


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda task: None, "must yield its schedules"),
        (yielding([1, 0]), "must yield a DataFrame or a Bound, not a list"),
        (yielding(pd.DataFrame({"L1": [1]})), "a column for each of P1 and no other"),
        (yielding(pd.DataFrame({"P1": [-1]})), "yielded a faulty schedule"),
        (yielding(lambda: 1 / 0), "mine failed: ZeroDivisionError"),
    ],
)
def test_a_faulty_method_is_named(method, message):
    with pytest.raises(ho.InputError, match=message):
        scheduled(method)


def test_our_own_names_are_not_to_be_had():
    with pytest.raises(ho.InputError, match="one of hydro-opt's own"):
        ho.register_method("auto", cheapest_hours)


def test_an_installed_package_offers_a_method_by_an_entry_point(tmp_path, monkeypatch):
    info = tmp_path / "theirs-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: theirs\nVersion: 1.0\n")
    entries = f"hours = {__name__}:cheapest_hours\nbroken = no_such_module:method\n"
    (info / "entry_points.txt").write_text(f"[hydro_opt.methods]\n{entries}")
    monkeypatch.syspath_prepend(tmp_path)
    assert ho.methods()[-2:] == ("broken", "hours")
    assert ho.schedule(BASE, method="hours", options={"first": 12}, work_limit=999).accepted
    with pytest.raises(ho.InputError, match="broken does not load from no_such_module"):
        ho.schedule(BASE, method="broken")
