"""The front of cost against starts, with a scripted method and real replays."""

import csv
import json
from dataclasses import replace

import pytest
from typer.testing import CliRunner

import hydro_opt as ho
from hydro_opt.api import arguments
from hydro_opt.cli.main import app
from hydro_opt.driver.options import MethodOptions
from hydro_opt.errors import InputError
from hydro_opt.scheduling.front import Variation, undominated
from hydro_opt.scheduling.registry import Choice
from tests.acceptance.support import BASE, CHEAP, SHORT, Script, hours

ONE_RUN = hours((0, 7), (18, 24))
THREE_DEAR_RUNS = hours((0, 5), (8, 12), (16, 20))
STUDY = ho.Study(pumps={"max_starts": 3, "start_cost": 0.25})


@pytest.fixture
def scripted(monkeypatch):
    def use(*steps):
        script = Script(*steps)
        monkeypatch.setattr(
            arguments, "choose", lambda *_: Choice("script", script, MethodOptions())
        )
        return script

    return use


@pytest.fixture(scope="module")
def traced():
    script = Script(ONE_RUN, CHEAP, THREE_DEAR_RUNS, SHORT)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arguments, "choose", lambda *_: Choice("script", script, MethodOptions()))
        return ho.trade_off(BASE, STUDY, work_limit=1, workers=1), script


def test_a_point_costs_less_than_all_with_fewer_starts():
    assert undominated({5: 7.0, 1: 9.0, 2: 9.0, 3: 8.0, 4: 8.5}) == [1, 3, 5]


def test_each_point_has_the_users_own_bill_and_files(traced, tmp_path):
    front, _ = traced
    front.save(tmp_path)
    rows = list(csv.DictReader((tmp_path / "front.csv").read_text().splitlines()))
    assert [int(row["starts"]) for row in rows] == list(front.table.index) == [1, 2]
    assert (tmp_path / "front.png").read_bytes().startswith(b"\x89PNG")
    for row in rows:
        folder = tmp_path / row["folder"]
        checked = ho.validate(BASE, folder / "schedule.csv", STUDY, workers=1)
        record = json.loads((folder / "result.json").read_text())
        assert checked.accepted
        assert checked.cost == pytest.approx(float(row["cost"])) == record["cost"]
        assert record["start_cost"] == 0.25 * int(row["starts"])
        assert (folder / "optimized.inp").read_bytes() == checked.outcome.inp


def test_later_searches_price_and_limit_starts_but_loosen_nothing(traced):
    problems = [task.problem for task in traced[1].tasks]
    assert max(problem.billing.start_costs["P1"] for problem in problems) > 1
    assert {problem.decisions[0].max_starts for problem in problems} == {0, 1, 2, 3}
    assert Variation(caps=(("P1", 9),)).of(problems[0]).decisions[0].max_starts == 3


def test_stale_points_are_set_aside_and_changed_files_are_safe(traced, tmp_path):
    front, _ = traced
    front.save(tmp_path)
    replace(front, points={2: front.points[2]}).save(tmp_path)
    assert not (tmp_path / "starts-01").exists()
    assert (tmp_path / "earlier-1-starts-01" / "optimized.inp").is_file()
    for name in ("front.csv", "starts-02/schedule.csv"):
        before = (tmp_path / name).read_bytes()
        (tmp_path / name).write_text("mine")
        with pytest.raises(InputError, match="would be overwritten"):
            front.save(tmp_path)
        assert (tmp_path / name).read_text() == "mine"
        (tmp_path / name).write_bytes(before)


def test_only_todays_point_is_said_to_be_todays_runs(scripted):
    scripted(hours((0, 8)))
    study = ho.Study(horizon={"duration": "8h"})
    front = ho.trade_off(BASE, study, work_limit=1, workers=1)
    said = {n: "today's runs" in " ".join(point.warnings) for n, point in front.points.items()}
    assert said == {0: False, 1: True}


def test_ctrl_c_in_a_later_search_keeps_the_front(scripted):
    def interrupt():
        if len(script.tasks) > 1:
            raise KeyboardInterrupt

    script = scripted(CHEAP, interrupt)
    front = ho.trade_off(BASE, work_limit=1, workers=1)
    assert list(front.points) == [2]
    assert front.to_dict()["interrupted"]


def test_the_command_ends_with_0_for_a_point_3_for_none_and_2_for_bad_input(scripted, tmp_path):
    def run(*arguments):
        common = ["--workers", "1", "--work-limit", "1", "--out", str(tmp_path / "out")]
        return CliRunner().invoke(app, ["trade-off", str(BASE), *common, *arguments])

    assert run("--method", "flow", "--option", "variant=x").exit_code == 2
    scripted(CHEAP)
    ended = run()
    assert ended.exit_code == 0
    assert "starts-02" in ended.output
    (tmp_path / "high.toml").write_text("[pressure]\nmin = 300\n")
    assert run("--study", str(tmp_path / "high.toml")).exit_code == 3
    assert not (tmp_path / "out" / "front.png").exists()
