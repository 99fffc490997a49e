"""Every command keeps what it has found, whatever happens between the search and the files."""

import errno
import json
import os
import signal
from pathlib import Path

import pytest
from typer.testing import CliRunner

import hydro_opt as ho
from hydro_opt.api import file_system
from hydro_opt.api.output_folder import OutputFolder
from hydro_opt.cli.main import app
from hydro_opt.driver import loop, stress
from hydro_opt.errors import SavedElsewhereWarning
from hydro_opt.workers.worker import kept_warm
from tests.results.test_process import BASE

ONE = ("--workers", 1)
COMMANDS = {
    "schedule": ("result.json", "--work-limit", 500, *ONE),
    "set-points": ("result.json", "--work-limit", 500, *ONE),
    "validate": ("result.json", *ONE),
    "compare": ("result.json", "--days", 1, "--draws", 1, *ONE),
    "trade-off": ("front.json", "--work-limit", 500, *ONE),
    "batch": ("batch.json", "--work-limit", 500, *ONE),
    "place-valves": ("result.json", "--count", 1, "--work-limit", 5, *ONE),
    "size-pipes": ("result.json", "--catalogue", "sizes.csv", "--work-limit", 50, *ONE),
    "reduce": ("reduction.json",),
}


@pytest.fixture(autouse=True, scope="module")
def _warm():
    with kept_warm():
        yield


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    signal.signal(signal.SIGINT, signal.default_int_handler)


def run(name, *more):
    arguments = [name, BASE, *COMMANDS[name][1:], "--out", "out", *more]
    return CliRunner().invoke(app, list(map(str, arguments)))


def before(monkeypatch, owner, name, action):
    """Have something happen whenever a function is called."""
    function = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: (action(), function(*a, **k))[1])


def terminate():
    signal.raise_signal(signal.SIGTERM)


def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def record(*path):
    return json.loads(Path(*path).read_bytes())


@pytest.mark.parametrize("name", COMMANDS)
def test_a_late_signal_and_a_changed_folder_cost_no_result(monkeypatch, name):
    mine = Path("out", COMMANDS[name][0])
    Path("sizes.csv").write_text("diameter (mm),cost per m\n200,20\n400,50\n")

    def change_the_folder():
        mine.parent.mkdir(exist_ok=True)
        mine.write_text("mine")

    before(monkeypatch, loop.Driver, "conclude", terminate)
    before(monkeypatch, OutputFolder, "save", change_the_folder)
    before(monkeypatch, file_system, "put_files", terminate if name != "batch" else lambda: None)
    done = run(name)
    assert "saved in out-2 instead" in done.stderr, done.output
    assert str(Path("out-2", mine.name)) in done.stdout
    assert (done.exit_code, mine.read_text()) == (2, "mine")
    assert record("out-2", mine.name)["command"] == name


def test_python_gets_its_result_and_a_warning(monkeypatch):
    def progress(seconds, cost):
        Path("out").write_text("mine")

    before(monkeypatch, loop.Driver, "restore_limits", lambda: signal.raise_signal(signal.SIGINT))
    with pytest.warns(SavedElsewhereWarning, match="out-2"):
        result = ho.schedule(BASE, work_limit=500, workers=1, progress=progress, out="out")
    assert result.accepted and record("out-2", "result.json")["cost"] == result.cost
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_temporary_folder_that_fills_up_ends_the_search_with_its_best(monkeypatch):
    costs = []

    def progress(seconds, cost):
        costs.append(cost)
        if cost:
            monkeypatch.setattr("tempfile.mkdtemp", lambda **_: full())
            monkeypatch.setattr("hydro_opt.evaluation.replayer.Replayer.trace_as_written", full)

    result = ho.schedule(BASE, work_limit=2000, workers=1, progress=progress)
    assert result.accepted and result.cost == costs[-1]
    assert "The temporary folder" in result.outcome.side_replays[-1].note


def test_a_schedule_that_can_be_written_nowhere_is_printed(monkeypatch):
    monkeypatch.setattr(file_system, "put_files", full)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, os.getcwd())
    done = run("schedule")
    assert done.exit_code == 2
    assert "No space left" in done.stderr and "This would be schedule.csv:\nstart," in done.stderr
    assert os.listdir() == []


def test_stress_tests_that_are_stopped_keep_the_draws_that_ended(monkeypatch):
    calls = iter(range(100))
    before(monkeypatch, stress, "_or_lost", lambda: next(calls) == 3 and terminate())
    run("validate", "--draws", 100, "--pump-failures")
    saved = record("out", "result.json")
    assert saved["interrupted"]
    assert saved["robustness"]["demand"]["draws"] == 3
