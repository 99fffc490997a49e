"""`set-points`, and `validate` on its table, as a user runs them."""

import json
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import hydro_opt as ho
from hydro_opt.api import arguments
from hydro_opt.api.set_points import set_point_budget
from hydro_opt.cli.main import app
from hydro_opt.files.set_points_file import read_set_points
from hydro_opt.workers.worker import kept_warm

BASE = Path(__file__).parents[1] / "data" / "inp_cases" / "base.inp"
FILES = {"optimized.inp", "set-points.csv", "report.html", "result.json"}
SAFE = "link,tank,on_level,off_level\nP1,T1,3,5\n"
TOO_LOW = "link,tank,on_level,off_level\nP1,T1,0.7,3\n"
TWO_PUMPS = BASE.read_text().replace("P1 R1 J1 HEAD HC", "P1 R1 J1 HEAD HC\nP2 R1 J1 HEAD HC")


@pytest.fixture(autouse=True, scope="module")
def _warm_workers():
    with kept_warm():
        yield


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(arguments, "_DEFAULT_WORKERS", 1)


def run(*words):
    done = CliRunner().invoke(app, [str(word) for word in words])
    return done.exit_code, " ".join(done.output.split())


def record_in(folder):
    return json.loads(Path(folder, "result.json").read_bytes())


def names_in(folder):
    return {path.name for path in Path(folder).iterdir()}


def written(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """The folder and the output of one search."""
    folder = tmp_path_factory.mktemp("found")
    status, output = run("set-points", BASE, "--work-limit", 20000, "--workers", 1, "--out", folder)
    assert status == 0, output
    return folder, output


def test_it_writes_its_files_with_costs_per_day(found):
    folder, output = found
    record = record_in(folder)
    assert names_in(folder) == FILES
    assert (record["command"], record["per_day"], record["days"]) == ("set-points", True, 14)
    assert record["cost_per_day"] == record["cost"] == record["scenarios"][0]["cost"]
    assert [each["accepted"] for each in record["scenarios"]] == [True] * 5
    assert {row["link"] for row in record["set_points"]} == {"P1"}
    assert f"{record['cost']:.2f} per day" in output
    assert "P1 goes by the level of T1" in output


def test_the_cost_is_a_fourteenth_of_what_the_file_costs_by_itself(found):
    folder, _ = found
    alone = ho.validate(folder / "optimized.inp", study=ho.Study(horizon={"duration": "14d"}))
    assert alone.cost / 14 == pytest.approx(record_in(folder)["cost"], rel=1e-6)
    assert alone.energy_kwh / 14 == pytest.approx(record_in(folder)["energy_kwh"], rel=1e-6)


def test_validate_takes_the_folder_the_result_and_its_table(found):
    folder, _ = found
    result = ho.validate(BASE, folder, out="again")
    assert (result.accepted, result.cost) == (True, record_in(folder)["cost"])
    for name in ("optimized.inp", "set-points.csv"):
        assert Path("again", name).read_bytes() == (folder / name).read_bytes()
    assert "per day" in repr(result)
    table = result.outcome.set_points
    assert read_set_points(result.set_points, result.outcome.problem.network) == table
    assert ho.validate(BASE, result).cost == result.cost


def test_one_folder_holds_set_points_and_a_schedule_in_turn(found):
    shutil.copytree(found[0], "out")
    runs = written("runs.csv", "time,P1\n00:00,1\n14:00,0\n")
    assert run("validate", BASE, runs, "--out", "out")[0] == 0
    assert names_in("out") == FILES - {"set-points.csv"} | {
        "schedule.csv",
        "earlier-1-set-points.csv",
    }
    assert "per_day" not in record_in("out")
    assert run("validate", BASE, written("table.csv", SAFE), "--out", "out")[0] == 0
    assert names_in("out") == FILES | {"earlier-1-set-points.csv", "earlier-1-schedule.csv"}


def test_an_edited_table_is_checked_in_place_and_never_overwritten(found):
    shutil.copytree(found[0], "out")
    written("out/set-points.csv", SAFE)
    status, output = run("set-points", BASE, "--out", "out")
    assert status == 2
    assert "set-points.csv would be overwritten" in output
    assert run("validate", BASE, "out", "--out", "out")[0] == 0
    assert Path("out/set-points.csv").read_text() == SAFE
    assert record_in("out")["set_points"][0]["on_level_m"] == 3


def test_a_table_that_misses_a_limit_is_rejected():
    study = written("study.toml", "[tanks]\nreserve = 0.2")
    table = written("table.csv", TOO_LOW)
    status, output = run("validate", BASE, table, "--study", study, "--out", "out")
    assert (status, names_in("out")) == (3, {"report.html", "result.json"})
    assert "replay of the set-points misses" in output
    assert not any(each["accepted"] for each in record_in("out")["scenarios"])
    assert "has no set-points.csv" in run("validate", BASE, "out")[1]


def test_links_that_the_study_and_the_table_do_not_share():
    model = written("two.inp", TWO_PUMPS)
    study = ho.Study(pumps={"id": {"P1": {"scheduled": False}}})
    result = ho.validate(model, written("table.csv", SAFE), study)
    assert any("also replace the controls of P1" in line for line in result.warnings)
    assert any("no row for P2" in line for line in result.warnings)
    assert result.tank_levels["T1"].max() > 4.99
    assert b"\nLINK P1 CLOSED AT TIME 7" not in result.outcome.inp
    assert list(result.set_points["link"]) == ["P1"]


def test_when_todays_controls_win_there_is_no_table():
    timers = "LINK P1 CLOSED AT TIME 7\nLINK P1 OPEN AT TIME 20"
    levels = "LINK P1 OPEN IF NODE T1 BELOW 3\nLINK P1 CLOSED IF NODE T1 ABOVE 5"
    model = written("levels.inp", BASE.read_text().replace(timers, levels))

    def stop(seconds, cost):
        raise KeyboardInterrupt

    result = ho.set_points(model, work_limit=20000, progress=stop, out="out")
    assert result.accepted
    assert names_in("out") == FILES - {"set-points.csv"}
    assert result.set_points.empty
    assert (record_in("out")["set_points"], record_in("out")["interrupted"]) == (None, True)
    for given in (result, "out"):
        with pytest.raises(ho.InputError, match="keeps its own controls"):
            ho.validate(model, given)


@pytest.mark.parametrize(
    "option",
    [
        ("--draws", 5),
        ("--demand-error", "5%"),
        ("--demand-band", "5%"),
        ("--pump-failures",),
        ("--at", "12:00"),
        ("--level", "T1=3"),
        ("--running", "P1"),
        ("--out-of-service", "P1"),
        ("--forecast", "demand.csv"),
    ],
    ids=lambda option: option[0],
)
def test_options_for_one_day_are_refused_by_name(option):
    status, output = run("validate", BASE, written("table.csv", SAFE), *option)
    assert status == 2
    assert option[0] in output
    assert "does not apply to set-points" in output


def test_set_points_are_no_warm_start(found):
    for given in (found[0], found[0] / "set-points.csv"):
        status, output = run("schedule", BASE, "--warm-start", given)
        assert (status, names_in(".")) == (2, set())
        assert "--warm-start" in output


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"time_limit": 0}, "time_limit must be"),
        ({"at": "12:00"}, "does not apply to set-points"),
        ({"demand_facter": 1.1}, "Did you mean 'demand_factor'"),
        ({"study": ho.Study(pumps={"scheduled": False})}, "nothing to switch by level"),
    ],
)
def test_bad_arguments(keywords, cause):
    with pytest.raises(ho.InputError, match=cause):
        ho.set_points(BASE, **keywords)


def test_the_time_limit_is_two_minutes_unless_work_is_limited():
    assert set_point_budget(None, None, None).time_limit == 120
    assert set_point_budget(None, 1000, None).time_limit is None
    assert "Default: 120," in run("set-points", "--help")[1]


def test_a_tank_is_known_in_the_code_page_of_its_model():
    Path("model.inp").write_bytes(BASE.read_text().replace("T1", "Башня").encode("cp1251"))
    for keys in ({"tank": "Башня"}, {"id": {"P1": {"tank": "Башня"}}}):
        problem = ho.validate("model.inp", study=ho.Study(pumps=keys)).outcome.problem
        assert problem.decisions[0].tank == problem.network.tanks[0].id
