"""Kills, crashes and hangs, here and on a real Dask cluster on loopback."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest

import hydro_opt as ho
from hydro_opt.api import plugins
from hydro_opt.batches import job, runners
from hydro_opt.workers import pool
from tests.batches.support import WORK, command, days_on_demo, gone, summary, wait_for
from validation.year import dask_cluster


def done(out):
    return list(out.glob("scenarios/*/optimized.inp"))


@pytest.fixture(autouse=True)
def _own_registry(monkeypatch):
    monkeypatch.setattr(plugins, "_registered", {})


def test_killed_and_resumed_it_gives_the_same_table(unbroken, tmp_path):
    out, scratch = tmp_path / "out", tmp_path / "scratch"
    scratch.mkdir()
    environment = os.environ | {"TMPDIR": str(scratch)}
    line = command(unbroken.tariff, out, "--workers", "1")
    with psutil.Popen(line, env=environment, stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: len(done(out)) >= 2)
        process.suspend()
        family = process.children(recursive=True)
        try:
            with pytest.raises(ho.InputError, match="another batch is writing"):
                days_on_demo(unbroken.tariff, out=out)
        finally:
            process.kill()
    wait_for(lambda: gone(family))
    assert family and not list(scratch.iterdir())
    resumed = days_on_demo(unbroken.tariff, out=out, workers=2)
    assert resumed.reused >= 1
    assert (out / "summary.csv").read_bytes() == unbroken.table
    assert not list(out.rglob(".*"))


def test_sigterm_keeps_what_is_done_and_nothing_of_a_search_under_way(unbroken, tmp_path):
    out = shutil.copytree(unbroken.out, tmp_path / "out")
    table = tmp_path / "table.csv"
    table.write_text(f"date,work_limit\n2026-01-01,{WORK}\n2026-01-02,100000000\n")
    line = command(unbroken.tariff, out, "--workers", "1", "--network", "demo")
    line[line.index("demo")] = str(table)
    with psutil.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: len(process.children(recursive=True)) == 3)
        family = process.children(recursive=True)
        process.send_signal(signal.SIGTERM)
        said = process.communicate()[0].decode()
    assert (process.returncode, said[:8]) == (3, "Stopped.")
    assert [row["status"] for row in summary(out)] == ["accepted", "not run"]
    assert not list(out.glob("scenarios/*100000000"))
    wait_for(lambda: gone(family))


def test_a_lost_process_is_replaced_and_changes_nothing(unbroken):
    others, killed = set(psutil.Process().children(recursive=True)), []

    def kill_the_searcher_once(done, total):
        family = set(psutil.Process().children(recursive=True)) - others
        if len(family) == 3 and not killed:
            killed.append(max(family, key=lambda process: (process.create_time(), process.pid)))
            killed[0].kill()

    result = days_on_demo(unbroken.tariff, last_day="2026-01-02", progress=kill_the_searcher_once)
    assert killed
    assert list(result.table.cost) == list(unbroken.result.table.cost[:2])
    assert set(psutil.Process().children(recursive=True)) <= others


def test_a_scenario_that_kills_its_process_fails_alone(tmp_path, monkeypatch):
    tries = tmp_path / "tries"

    def fatal(task):
        with tries.open("a") as file:
            file.write("x")
        os.kill(os.getpid(), signal.SIGKILL)
        yield

    def idle(task):
        yield

    monkeypatch.setattr(runners, "TRIES", 2)
    ho.register_method("fatal", fatal)
    ho.register_method("idle", idle)
    rows = [{"method": "fatal"}, {"method": "idle"}]
    result = ho.batch(rows, network="demo", work_limit=10, workers=1, reports=True, out=tmp_path)
    assert list(result.table.status) == ["failed", "accepted"]
    assert result.table.message[0] == "Its process crashed (Killed). It was tried 2 times."
    assert tries.read_text() == "xx"
    assert (tmp_path / "scenarios" / "idle" / "report.html").exists()


def test_a_scenario_that_hangs_is_given_up(monkeypatch):
    def asleep(task):
        time.sleep(3600)
        yield

    ho.register_method("asleep", asleep)
    monkeypatch.setattr(job.ScenarioJob, "timeout", 0.1)
    monkeypatch.setattr(pool, "_GRACE", 0.0)
    (row,) = ho.batch("demo", method="asleep", work_limit=10).to_dict()["scenarios"]
    assert row["status"] == "failed" and "no sign of life" in row["message"]


def test_dask_is_asked_for_by_name(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ho.InputError, match="pip install distributed"):
        ho.batch("demo", scheduler="tcp://127.0.0.1:1")


def test_dask_gives_the_same_table_with_no_shared_disk_and_a_worker_killed(
    unbroken, tmp_path, monkeypatch
):
    pytest.importorskip("distributed")
    out, hidden, family = tmp_path / "out", tmp_path / "hidden.csv", []
    with dask_cluster(tmp_path / "cluster") as (address, (_, first, second)):
        with monkeypatch.context() as patch:
            patch.setattr(runners, "versions", lambda: [("hydro-opt", "99")])
            with pytest.raises(ho.InputError, match=r"This is hydro-opt 99, but the worker .* has"):
                days_on_demo(unbroken.tariff, scheduler=address)

        def disturb(done, total):
            if not hidden.exists():  # before the first job is sent
                unbroken.tariff.rename(hidden)
            if not family and first.children():
                family.extend(first.children(recursive=True))
                first.kill()

        try:
            days_on_demo(unbroken.tariff, scheduler=address, workers=2, out=out, progress=disturb)
        finally:
            hidden.rename(unbroken.tariff)
        assert family and (out / "summary.csv").read_bytes() == unbroken.table
        assert not json.loads((out / "batch.json").read_text())["reused"]
        wait_for(lambda: gone(family) and not second.children())
    monkeypatch.setattr(runners, "_TO_CONNECT", 0.2)
    with pytest.raises(ho.InputError, match="No Dask scheduler answers"):
        days_on_demo(unbroken.tariff, scheduler=address)
