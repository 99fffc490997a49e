"""From tables and arguments to scenarios, without running any."""

import datetime
import shutil

import openpyxl
import pandas as pd
import pytest

import hydro_opt as ho
from hydro_opt.batches import naming
from hydro_opt.batches.table import InputSource, ScenarioSettings, TableFaults, read_rows
from hydro_opt.files.catalogue import locate
from tests.batches.support import interrupt, planned, prices, summary

DAY = datetime.date(2026, 1, 13)
WANTED = [{"name": "Max day", "date": DAY, "demand_factor": 1.125}, {"name": "Total", "seed": 2}]


def values(table):
    faults = TableFaults()
    lines = read_rows(table, None, faults)
    faults.check()
    return [line.values for line in lines]


@pytest.mark.parametrize(
    "text",
    [
        "name,date,demand_factor,seed\nMax day,2026-01-13,1.125,\nTotal,,,2\n",
        "\ufeffPlan\n\nScenario;Day;Demand factor;Seed;Notes\n"
        "Max day;13.01.2026;1,125\nTotal;;;2;x",
        ",name,date,demand-factor,seed\n0,Max day,1/13/2026 0:00,112.5%,\n# off\n1,Total,,,2.0\n",
    ],
)
def test_text_is_read_as_people_save_it(tmp_path, text):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    assert values(tmp_path / "table.csv") == WANTED


def test_workbooks_frames_and_dicts_say_the_same(tmp_path):
    book = openpyxl.Workbook()
    for row in (["name", "date", "demand_factor", "seed"], [*WANTED[0].values()]):
        book.active.append(row)
    book.active.append(["Total", None, None, 2])
    book.save(tmp_path / "table.xlsx")
    frame = pd.DataFrame(WANTED).astype({"date": "datetime64[s]", "seed": "Int64"})
    for table in (tmp_path / "table.xlsx", frame, frame.set_index("name"), WANTED):
        assert values(table) == WANTED


@pytest.mark.parametrize("last", ["Total", "TOTAL:,,2.1,30", "Sum,,,30"])
def test_a_spreadsheets_total_is_no_scenario(tmp_path, last):
    rows = ["name,network,demand_factor,seed", "dry,demo,1.2,10", "wet,,0.9,20", last]
    (tmp_path / "table.csv").write_text("\n".join(rows))
    assert [row["name"] for row in values(tmp_path / "table.csv")] == ["dry", "wet"]


def test_the_days_of_a_named_row_are_totalled_under_its_name(tmp_path):
    table = [{"name": "dry", "demand_factor": 1.2}, {"seed": 1}]
    rows = planned(table, network="demo", tariff=prices(tmp_path, days=2))
    assert [row["group"] for row in rows] == ["dry"] * 2 + ["demo, demand x1"] * 2


def test_one_column_may_have_spaces(tmp_path):
    (tmp_path / "table.csv").write_text("demand factor\n110 %\n")
    assert values(tmp_path / "table.csv") == [{"demand_factor": 1.1}]


def test_every_fault_is_listed_before_anything_is_written(tmp_path):
    prices(tmp_path)
    (tmp_path / "bad.toml").write_text("[pumps.id.NOPE]\nmax_starts = 2\n")
    (tmp_path / "table.csv").write_text(
        "name,network,study,tariff,date,demand_factor,method,work_limit,sede\n"
        "a,demo,,,03/04/2026,+10%,magic,0\n"
        "a,lost.inp,,lost.csv,,,,\n"
        "b,demo,bad.toml,,,,,\n"
        "c,demo,,prices.csv,2027-01-01,,,\n"
        'd,,,,,0,,"20,000",,7\n'
    )
    with pytest.raises(ho.InputError) as refusal:
        ho.batch(tmp_path / "table.csv", seed=-1, out=tmp_path / "out")
    for fault in (
        "--seed: '-1' is not a whole number",
        "row 1: there is no column 'sede'. Did you mean 'seed'?",
        "row 2, column date: '03/04/2026' may have the day or the month first",
        "row 2, column demand_factor: '+10%' is not a factor",
        "row 2, column method: There is no method 'magic'",
        "row 2, column work_limit: '0' is not a whole number",
        "row 3, column name: 'a' is the name of row 2 too",
        f"row 3, column network: {tmp_path / 'lost.inp'}: there is no such file",
        f"row 3, column tariff: {tmp_path / 'lost.csv'}: no such file",
        f"row 4, column study: {tmp_path / 'bad.toml'}, line 1",
        "row 5, column date: ",
        "row 6, column network: there is no network",
        "row 6, column demand_factor: ",
        "row 6, column work_limit: the mark in '20,000' may be decimal",
        "row 6: '7' stands under no heading",
    ):
        assert fault in str(refusal.value)
    assert not (tmp_path / "out").exists()


def test_days_methods_and_factors_multiply_out(tmp_path):
    rows = planned(
        "demo",
        tariff=prices(tmp_path),
        first_day="2026-01-02",
        last_day="2026-01-04",
        method=["auto", "nlp"],
        demand_factor=[1, 1.1],
    )
    assert len({row["name"] for row in rows}) == 12
    assert [row["date"][-1] for row in rows] == list("234") * 4
    groups = [f"demo, {m}, demand x{f}" for m in ("auto", "nlp") for f in (1, 1.1)]
    assert [row["group"] for row in rows[::3]] == groups
    limits = {(row["method"], row["time_limit"], row["work_limit"]) for row in rows[::3]}
    assert limits == {("auto", None, 60_000), ("nlp", 50, None)}


def test_paths_are_the_tables_and_a_study_brings_its_days(tmp_path):
    (tmp_path / "studies").mkdir()
    shutil.copy(locate("demo").path, tmp_path / "town.inp")
    prices(tmp_path, days=2)
    study = '[tariff]\nfile = "../prices.csv"\n[demand]\nfactor = 0.9\n'
    (tmp_path / "studies" / "s.toml").write_text(study)
    (tmp_path / "t.csv").write_text("name,network,study\n=1+1<b>,town.inp,studies\\s.toml\n")
    result = ho.batch(tmp_path / "t.csv", progress=interrupt, out=tmp_path / "out")
    rows = summary(tmp_path / "out")
    assert [row["name"] for row in rows] == ["'=1+1<b>, 2026-01-01", "'=1+1<b>, 2026-01-02"]
    assert {(row["demand_factor"], row["status"]) for row in rows} == {("0.9", "not run")}
    assert result.stopped and not result.accepted
    assert "1+1&lt;b&gt;" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"first_day": "2026-02-01", "last_day": "2026-01-01"}, "is after --to"),
        ({"first_day": "2026-01-01"}, "give both --from and --to"),
        ({"consecutive": True, "study": ho.Study(horizon={"duration": "48h"})}, "of 24 h, not 48"),
        ({"scheduler": ""}, "must be an address"),
        ({"network": "demo"}, "either a table"),
    ],
)
def test_arguments_that_cannot_be_meant_are_refused(keywords, cause):
    with pytest.raises(ho.InputError, match=cause):
        ho.batch("demo", **keywords)


def groups_of(rows, consecutive=False):
    town = InputSource.of_path("town", "town")
    scenarios = [ScenarioSettings(**{"name": "", "network": town} | row) for row in rows]
    return list(naming.grouped(scenarios, [None] * len(rows), consecutive).values())


def test_a_total_never_has_a_day_twice_nor_two_networks_or_methods():
    later, city = DAY + datetime.timedelta(1), InputSource.of_path("city", "city")
    one, two = {"date": DAY, "demand_factor": 1}, {"date": later, "demand_factor": 1.1}
    assert groups_of([two, one]) == [[1, 0]]
    assert groups_of([one, two | {"method": "nlp"}]) == [[0], [1]]
    assert groups_of([one, two | {"network": city}]) == [[0], [1]]
    assert groups_of([one, two, one | {"demand_factor": 1.1}, one]) == [[0], [2, 1], [3]]
    undated = [{"demand_factor": 1}, {"demand_factor": 1.1}]
    assert groups_of(undated) == [[0], [1]]
    assert groups_of(undated, consecutive=True) == [[0, 1]]


def test_folders_stay_inside_and_apart():
    folders = naming.folders_of(["../up", "UP", "up_2", "..", "", "nul", "x" * 300, "x" * 301])
    assert folders[:6] == ["up", "UP_2", "up_2_2", "scenario", "scenario_2", "scenarionul"]
    assert folders[6:] == ["x" * 60, "x" * 60 + "_2"]


@pytest.mark.parametrize(
    ("days", "factors", "cause"),
    [
        (("0001-01-01", "9999-12-31"), None, "--to: 0001-01-01 to 9999-12-31 is 3,652,059 days"),
        (("2000-01-01", "2099-12-31"), [0.9, 1, 1.1], "multiply out"),
    ],
)
def test_too_many_scenarios_are_refused_before_any_is_planned(monkeypatch, days, factors, cause):
    monkeypatch.setattr("hydro_opt.batches.inputs.InputCache.day", pytest.fail)
    with pytest.raises(ho.InputError, match=cause):
        ho.batch("demo", first_day=days[0], last_day=days[1], demand_factor=factors)
