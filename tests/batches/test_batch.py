"""What a batch finds and writes, and what a second run takes from the first."""

import json
import os
import shutil
from contextlib import closing
from dataclasses import replace

import pytest

import hydro_opt as ho
from hydro_opt.api import output_folder, plugins
from hydro_opt.batches.inputs import InputCache
from hydro_opt.batches.job import ChainStates, JobResult, SummaryEntry, SummaryFigures
from hydro_opt.batches.result import commonest_warnings
from hydro_opt.batches.runners import LocalRunner
from hydro_opt.batches.solving import solve
from hydro_opt.batches.table import InputSource, ScenarioSettings
from hydro_opt.files.catalogue import locate
from hydro_opt.workers.worker import kept_warm
from tests.batches.support import GAP, WORK, days_on_demo, prices, summary


@pytest.fixture
def copy(unbroken, tmp_path):
    return shutil.copytree(unbroken.out, tmp_path / "out")


@pytest.fixture
def asked(monkeypatch):
    """The days that are sent to be solved. None is."""
    days = []

    def run(runner, job):
        days.append(job.conditions["date"].day)
        return JobResult.failure("Not solved.")

    monkeypatch.setattr(LocalRunner, "run", run)
    return days


def test_a_day_is_what_schedule_gives_alone_whatever_ran_before(unbroken):
    last = unbroken.result.table.iloc[-1]
    alone = ho.schedule("demo", tariff=unbroken.tariff, date=last.date, work_limit=WORK, workers=1)
    folder = unbroken.out / last.folder
    assert (folder / "optimized.inp").read_bytes() == alone.outcome.inp
    wanted = alone.cost, alone.baseline.cost, alone.saving.net_amount
    assert (last.cost, last.baseline_cost, last.net_saving) == pytest.approx(wanted, abs=1e-6)
    assert sorted(os.listdir(folder)) == ["optimized.inp", "result.json", "schedule.csv"]
    assert json.loads((folder / "result.json").read_text())["inputs"] == alone.to_dict()["inputs"]


def test_a_gap_fails_its_day_and_the_total_says_so(unbroken):
    rows, (total,) = summary(unbroken.out), unbroken.result.to_dict()["totals"]
    assert [row["status"] for row in rows] == ["accepted"] * 2 + ["failed"] + ["accepted"] * 2
    assert "no price from 2026-01-03 05:00" in rows[2]["message"]
    assert (total["compared"], total["left_out"]) == (4, [GAP])
    savings = [float(row["baseline_cost"]) - float(row["cost"]) for row in rows if row["cost"]]
    assert min(savings) >= 0 and max(savings) > 1
    assert total["saving"] == pytest.approx(sum(savings), abs=1e-4)
    assert not unbroken.result.accepted and unbroken.result.stopped is None
    assert unbroken.counts == sorted(unbroken.counts) and unbroken.counts[-1] == (5, 5)
    page = (unbroken.out / "report.html").read_text(encoding="utf-8")
    assert f"{total['saving']:.2f}" in page and "no price from 2026-01-03" in page


def test_consecutive_days_carry_ours_and_todays_levels_apart(unbroken, tmp_path, asked_later):
    keywords = {"consecutive": True, "first_day": "2026-01-02", "out": tmp_path}
    result = days_on_demo(unbroken.tariff, **keywords)
    ours = today = None
    with kept_warm():
        for row in result.table.query("accepted").itertuples():
            day = {"tariff": unbroken.tariff, "date": row.date, "workers": 1}
            today = ho.validate("demo", state=today and today.final_state, **day)
            schedule = tmp_path / row.folder / "schedule.csv"
            before, ours = ours, ho.validate("demo", schedule, **day)
            assert ours.accepted
            assert (row.cost, row.baseline_cost) == pytest.approx((ours.cost, today.cost), abs=1e-4)
            if before:
                assert dict(ours.tank_levels.iloc[0]) == pytest.approx(
                    before.final_levels, abs=1e-3
                )
    (total,) = result.to_dict()["totals"]
    ends = [run.outcome.verdict.trace.tank_volumes[-1].sum() for run in (ours, today)]
    assert (total["compared"], total["left_out"]) == (3, [GAP])
    assert total["stored_water"] == pytest.approx(ends[0] - ends[1], abs=0.5)
    days = asked_later()
    assert days_on_demo(unbroken.tariff, **keywords).table.equals(result.table) and not days
    # The same days begin from other levels if the chain begins later.
    days_on_demo(unbroken.tariff, **keywords | {"first_day": "2026-01-04"})
    assert days == [4, 5]


def test_after_a_day_without_a_schedule_the_chain_goes_on_from_its_own_controls(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plugins, "_registered", {"silent": lambda task: (_ for _ in ())})
    study, jobs = ho.Study(pressure={"min": 500}), []
    monkeypatch.setattr(
        LocalRunner, "run", lambda runner, job: jobs.append(job) or JobResult.failure("")
    )
    ho.batch([{"work_limit": 1, "method": "silent"}], network="demo", study=study)
    with kept_warm():
        today = ho.validate("demo", None, study, workers=1)
        low = {"levels": dict.fromkeys(today.final_levels, 2.0)}
        figures = solve(replace(jobs[0], states=ChainStates(ours=low)), lambda: None).figures
        assert figures.status != "accepted" and figures.cost is None
        assert figures.ours == ho.validate("demo", None, study, state=low, workers=1).final_state
        assert figures.todays == today.final_state != figures.ours


@pytest.fixture
def asked_later(request):
    return lambda: request.getfixturevalue("asked")


def test_finished_work_is_found_under_other_names_and_paths(unbroken, copy, asked, tmp_path):
    (tmp_path / "moved").mkdir()
    result = days_on_demo(prices(tmp_path / "moved"), method=["auto", "nlp"], out=copy)
    assert (result.reused, asked) == (4, [1, 2, 4, 5])
    assert list(result.table.cost[:2]) == list(unbroken.result.table.cost[:2])
    assert (copy / result.table.folder[0] / "schedule.csv").exists()


def test_only_the_days_whose_prices_changed_are_redone(copy, asked, tmp_path):
    tariff = prices(tmp_path, days=6, gap=False)
    tariff.write_text(tariff.read_text().replace("2026-01-02 07:00,", "2026-01-02 07:00,1"))
    days_on_demo(tariff, out=copy)
    assert asked == [2, 3, 6]
    assert not (copy / "scenarios" / "2026-01-02" / "optimized.inp").exists()


@pytest.mark.parametrize(
    "change", ["seed", "work_limit", "demand_band", "model", "study", "reports"]
)
def test_a_changed_input_is_never_answered_from_before(unbroken, copy, asked, tmp_path, change):
    demo = locate("demo")
    edits = {"model": (demo.path, "[END]", ";\n[END]"), "study": (demo.study, "= 4", "= 3")}
    for name, (path, old, new) in edits.items():
        (tmp_path / name).write_text(path.read_text().replace(old, new if name == change else old))
    settings = {"seed": 1, "work_limit": WORK + 1, "demand_band": 0.05, "reports": True}
    keywords = {"study": tmp_path / "study", "tariff": unbroken.tariff, "work_limit": WORK}
    keywords |= {"last_day": "2026-01-01", "out": copy}
    keywords |= {change: settings[change]} if change in settings else {}
    assert ho.batch(tmp_path / "model", **keywords).reused == 0
    assert asked == [1]


def test_the_digest_of_a_problem_is_the_one_that_stored_folders_have():
    """The digest reads the names and the fields of the billing's classes, so a rename alters it."""
    study = ho.Study(tariff={"demand_charge": 2}, pumps={"start_cost": 1})
    scenario = ScenarioSettings("", InputSource.of_path("demo", "demo"), InputSource("", "", study))
    with closing(InputCache({})) as inputs:
        digest = inputs.day(scenario).digest
    assert digest == "1a782d100e621f4868070ec2f6a1eba34c3ec8a0fd9d87d129a1b3cf19eaabcb"


def test_a_users_file_stops_the_batch_before_any_work(unbroken, copy, asked):
    edited = copy / "scenarios" / "2026-01-05" / "schedule.csv"
    edited.write_text("mine")
    with pytest.raises(ho.InputError, match=r"schedule\.csv would be overwritten"):
        days_on_demo(unbroken.tariff, seed=1, out=copy)
    assert (edited.read_text(), asked) == ("mine", [])


def test_a_kill_between_files_and_record_blocks_nothing(unbroken, copy, asked):
    day = copy / "scenarios" / "2026-01-02"
    (day / ".hydro-opt-killed").mkdir()
    (day / "result.json").rename(day / ".hydro-opt-killed" / "result.json")
    assert output_folder.read_files(day, "result.json") is None
    days_on_demo(unbroken.tariff, out=copy)
    assert asked == [2]
    assert not list(copy.rglob(".*"))


def test_warnings_that_differ_only_in_their_figures_are_counted_together():
    days = (
        ("Tank T1 loses 0.3 m3 at 05:19.", "Tank T2 is full."),
        ("Tank T1 loses 2.7 m3 at 06:04.", "Tank T2 loses 2.7 m3 at 06:04.", "Tank T2 is full."),
        ("Tank T1 loses 0.3 m3 at 05:19.",),
    )
    assert commonest_warnings(
        [SummaryEntry(SummaryFigures("accepted", ""), day) for day in days]
    ) == {
        "For example: Tank T1 loses 0.3 m3 at 05:19.": 3,
        "Tank T2 is full.": 2,
        "Tank T2 loses 2.7 m3 at 06:04.": 1,
    }
