"""Consecutive days on which the model's own controls are hard to run, or do not repeat."""

import datetime
import re
from dataclasses import replace

import pytest

import hydro_opt as ho
from hydro_opt.batches.runners import LocalRunner
from hydro_opt.batches.solving import solve
from hydro_opt.files.catalogue import locate
from hydro_opt.files.forecast_file import reader, with_forecast
from hydro_opt.files.inp import read_model
from hydro_opt.network.operation import DAY
from hydro_opt.study.tariff import CalendarPeriod
from hydro_opt.workers.worker import Worker, kept_warm

DEMO = locate("demo").path


@pytest.fixture(scope="module", autouse=True)
def warm():
    with kept_warm():
        yield


@pytest.fixture
def chain(tmp_path, monkeypatch):
    """Return a function that runs days in this process, on `demo` with some lines added."""
    monkeypatch.chdir(tmp_path)
    jobs = []
    monkeypatch.setattr(
        LocalRunner, "run", lambda _, job: jobs.append(job) or solve(job, lambda: None)
    )

    def run(rows, lines=""):
        model = tmp_path / "model.inp"
        model.write_text(DEMO.read_text().replace("[END]", f"{lines}\n[END]"))
        return ho.batch(rows, network=model, work_limit=1, consecutive=True, workers=1), jobs

    return run


def test_today_is_a_baseline_if_a_solver_option_lets_it_balance(chain):
    result, _ = chain([{}], "[OPTIONS]\nTrials 2\nUnbalanced Stop")
    assert ho.validate("model.inp", workers=1).outcome.baseline_fault
    assert result.table.baseline_cost[0] == pytest.approx(ho.validate(DEMO, workers=1).cost, 1e-3)


def test_a_day_that_no_run_gets_through_does_not_hold_up_the_rest(chain):
    result, jobs = chain([{"demand_factor": factor} for factor in (1, 20, 1)])
    first, broken, last = result.table.itertuples()
    assert jobs[1].states.ours and not broken.accepted and "own levels" in broken.message
    assert (last.cost, last.baseline_cost) == (first.cost, first.baseline_cost)
    assert "repeat daily" not in str(result.to_dict()["warnings"])


def test_a_pattern_of_several_days_is_warned_of(chain):
    lines = (
        "[PATTERNS]\nLong 1 1 1 1 1 1 1 1 1 1 0\nTwice 1 0\n[DEMANDS]\n{0} 0.1 Long\n{0} 0.1 Twice"
    )
    junction = re.search(r"\[JUNCTIONS\]\s*(?:;.*\s*)*(\S+)", DEMO.read_text())[1]
    result, _ = chain([{}], lines.format(junction))
    assert "do not repeat daily: Long." in str(result.to_dict()["warnings"])


def test_a_long_forecast_is_parsed_once_until_it_or_the_model_changes(tmp_path, monkeypatch):
    path, parsed, parse = tmp_path / "forecast.csv", [], reader.find_columns
    monkeypatch.setattr(reader, "find_columns", lambda *given: parsed.append(1) or parse(*given))
    rows = (f"2026-01-{day:02} 00:00,1.{day:02}\n" for day in range(1, 11))
    path.write_text("time,factor\n" + "".join(rows))
    with Worker() as worker:
        model = read_model(DEMO, worker)

    def understood(day, model=model):
        return " ".join(
            with_forecast(model, path, CalendarPeriod(datetime.date(2026, 1, day), 0, DAY))[1]
        )

    assert "by 1.02" in understood(2) and "by 1.07" in understood(7) and len(parsed) == 1
    path.write_text(path.read_text().replace("1.07", "0.97"))
    assert "by 0.97" in understood(7) and len(parsed) == 2
    assert understood(7, replace(model, inp=model.inp + b"\n")) and len(parsed) == 3
