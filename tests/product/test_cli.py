import json
import logging
import os
import re
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from hydro_opt.api import functions
from hydro_opt.cli.main import app
from hydro_opt.cli.progress import LoggedProgress
from hydro_opt.cli.terminal import Terminal
from hydro_opt.driver.budget import DEFAULT_TIME_LIMIT
from hydro_opt.errors import EngineError
from hydro_opt.files.catalogue import CATALOGUE, locate

COMMAND = [sys.executable, "-m", "hydro_opt"]
BASE = Path(__file__).parents[1] / "data" / "inp_cases" / "base.inp"
LOG_LINE = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d,\d{3} (\w+) +(\S+) (hydro_opt\S+): (.*)")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HYDRO_OPT_DEBUG", "FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def result_in(folder):
    return json.loads(Path(folder, "result.json").read_bytes())


def failing_with(error):
    def fail(*arguments, **options):
        raise error

    return fail


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "schedule", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "matplotlib", "numba", "wntr", "pooch"}
    assert f"Default: {DEFAULT_TIME_LIMIT:g}," in " ".join(done.stdout.split())


def test_version_and_networks():
    assert run("--version").stdout.startswith("hydro-opt 0.")
    first_words = [line.split()[0] for line in run("networks").stdout.splitlines() if line]
    assert first_words[1:-1] == [entry.name for entry in CATALOGUE]


def test_schedule_saves_on_the_demo_and_validate_agrees():
    done = run("schedule", "demo", "--work-limit", 100_000, "--workers", 1, "--seed", 3)
    assert done.exit_code == 0, done.output
    result = result_in("hydro-opt-out")
    assert result["seed"] == 3
    assert result["cost"] < 0.9 * result["baseline"]["cost"]
    for expected in ("Accepted", f"{result['cost']:.2f}", "stored water", "0.32", "EPANET 2.2"):
        assert expected in done.stdout
    assert "best cost" in done.stderr
    for name in ("optimized.inp", "schedule.csv", "report.html", "result.json"):
        assert str(Path("hydro-opt-out", name)) in done.stdout

    again = run("validate", "demo", Path("hydro-opt-out", "schedule.csv"))
    assert again.exit_code == 0
    assert f"{result['cost']:.2f}" in again.stdout
    assert os.listdir() == ["hydro-opt-out"]


def test_a_rejection_exits_3_and_explains_itself():
    Path("study.toml").write_text("[pressure.id.J2]\nmin = 40\n")
    done = run("validate", BASE, "--study", "study.toml", "--out", "out")
    assert done.exit_code == 3
    assert done.stdout.startswith("Rejected")
    assert "junction J2" in done.stdout
    assert "[pressure.id.J2]" in done.stdout
    assert "Saving" not in done.stdout
    assert sorted(os.listdir("out")) == ["report.html", "result.json"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["schedule", "demoo"], "Did you mean 'demo'"),
        (["schedule", "demo", "--time-limit", "0"], "above 0"),
        (["schedule", "demo", "--time-limit", "soon"], "--time-limit"),
        (["schedule", "demo", "--method", "best"], "auto"),
        (["schedule", "demo", "--study", "missing.toml"], "missing.toml"),
        (["schedule", "net2"], "no pumps"),
        (["validate", "demo", "missing.csv"], "missing.csv"),
        (["init", "missing.inp"], "missing.inp"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(arguments, cause):
    done = run(*arguments)
    assert done.exit_code == 2
    assert cause in done.stderr
    assert os.listdir() == []


def test_the_output_folder_is_checked_before_the_search(monkeypatch):
    monkeypatch.setattr(functions, "schedule", failing_with(AssertionError("searched")))
    Path("taken").write_text("mine")
    done = run("schedule", "demo", "--out", "taken")
    assert done.exit_code == 2
    assert "not a folder" in done.stderr


def test_options_settle_an_ambiguous_tariff():
    rows = [
        f"{day}/04/2026 {hour:02d}:00,{north},{3 * north}"
        for day, north in (("03", 100), ("04", 200))
        for hour in range(24)
    ]
    Path("prices.csv").write_text("\n".join(["time,NO1,NO2", *rows]))
    given = ["validate", BASE, "--tariff", "prices.csv", "--out", "out"]
    assert run(*given).exit_code == 2
    run(
        *given,
        "--day-first",
        "--date",
        "2026-04-03",
        "--tariff-unit",
        "EUR/MWh",
        "--tariff-area",
        "NO2",
    )
    result = result_in("out")
    assert result["cost"] == pytest.approx(0.3 * result["energy_kwh"])


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (EngineError("The library crashed."), 3, "The library crashed."),
        (KeyboardInterrupt(), 3, "Stopped before there was a result"),
        (ZeroDivisionError("by zero"), 1, "HYDRO_OPT_DEBUG"),
    ],
)
def test_a_failure_is_a_message_and_not_a_traceback(monkeypatch, error, status, message):
    monkeypatch.setattr(functions, "schedule", failing_with(error))
    done = run("schedule", "demo")
    assert done.exit_code == status
    assert message in done.stderr
    assert "Traceback" not in done.output


@pytest.mark.skipif(os.name != "posix", reason="signals are sent the POSIX way")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_writes_the_best_so_far(stop, tmp_path):
    (tmp_path / "scratch").mkdir()
    command = [*COMMAND, "schedule", "demo", "--time-limit", "300", "--workers", "1"]
    environment = os.environ | {"TMPDIR": str(tmp_path / "scratch")}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:
        assert "best cost" in process.stderr.readline()
        process.send_signal(stop)
        process.send_signal(stop)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 0
    assert result_in("hydro-opt-out")["interrupted"]
    assert Path("hydro-opt-out", "optimized.inp").exists()
    assert os.listdir("scratch") == []


def test_ids_stay_text_on_a_terminal_that_knows_only_ascii():
    name = "[/b]水\x1bc:smile:"
    Path("town.inp").write_text(BASE.read_text().replace("T1", f"T{name}"), encoding="utf-8")
    Path("study.toml").write_text("[tanks]\nfinal = 5.9\n")
    done = subprocess.run(
        [*COMMAND, "validate", "town.inp", "--study", "study.toml"],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert done.returncode == 3, done.stderr
    assert rb"Tank T[/b]\u6c34?c:smile: ends" in done.stdout
    assert b"\x1b" not in done.stdout


def test_progress_in_a_log_is_sparse(capsys):
    progress = LoggedProgress(Terminal(stderr=True))
    for tenth in range(600):
        progress(tenth / 10, None if tenth < 10 else max(500.0, 700.0 - tenth))
    lines = capsys.readouterr().err.splitlines()
    assert lines[0].split() == ["1.0", "s", "best", "cost", "690.00"]
    assert lines[-1].endswith("500.00")
    assert len(lines) <= 7


def logged(text):
    """Return the level, the process, the logger and the message of each line of a log."""
    return [match.groups() for match in map(LOG_LINE.fullmatch, text.splitlines()) if match]


def test_a_verbose_batch_logs_from_its_processes_to_standard_error():
    done = run("batch", "demo", "--work-limit", 4000, "--workers", 1, "--verbose")
    assert done.exit_code == 0 and not logged(done.stdout)
    lines = logged(done.stderr)
    assert {level for level, *_ in lines} == {"INFO"}
    said = [f"{process}: {message}" for _, process, _, message in lines]
    expected = (
        r"MainProcess: Scenario 'demo' begins\..*"
        r"(worker-\d+): Solving scenario 'demo'\..*"
        r"\1: \1\.1 started.*"
        r"\1: Proposing the incumbent, which costs \d+.*"
        r"MainProcess: Scenario 'demo' ended after [\d.]+ s: accepted\."
    )
    assert re.search(expected, "\n".join(said), re.DOTALL)


def test_the_log_has_more_when_asked_twice_and_ends_with_its_command():
    assert "DEBUG" in {level for level, *_ in logged(run("init", "demo", "-vv").stderr)}
    assert run("init", "demo", "--out", "again.toml").stderr == ""
    package = logging.getLogger("hydro_opt")
    assert (package.level, package.propagate) == (logging.NOTSET, True)
    assert [type(handler) for handler in package.handlers] == [logging.NullHandler]


def test_the_log_has_the_traceback_of_an_unexpected_error(monkeypatch):
    monkeypatch.setattr(functions, "schedule", failing_with(ZeroDivisionError("by zero")))
    done = run("schedule", "demo", "-v")
    assert done.exit_code == 1
    assert re.search(r"ERROR .*\nTraceback.*in fail\n", done.stderr, re.DOTALL)


def test_log_lines_stand_whole_above_the_live_line(monkeypatch):
    def fail_after_a_record(*arguments, progress, **options):
        progress(1.0, 123.0)
        for _ in range(2):
            logging.getLogger("hydro_opt.search").info("%s", "A long line. " * 20)
        raise EngineError("That is all.")

    monkeypatch.setattr(functions, "schedule", fail_after_a_record)
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "80"}.items():
        monkeypatch.setenv(name, value)
    written = run("schedule", "demo", "-v").stderr
    # What stays on the screen of each line is what follows the last order to erase it.
    lines = re.sub(r"\n[^\n]*\x1b\[1A", "", written).split("\n")  # the cursor goes up a line
    screen = "\n".join(line.rpartition("\x1b[2K")[2] for line in lines)
    assert "best cost 123.00" in written and "best cost" not in screen
    assert [message for *_, message in logged(screen)].count("A long line. " * 20) == 2


def test_init_writes_a_study_and_never_overwrites():
    assert run("init", locate("net1").path).exit_code == 0
    assert "pumps" in tomllib.loads(Path("Net1.toml").read_text(encoding="utf-8"))
    Path("Net1.toml").write_text("mine")
    assert run("init", locate("net1").path).exit_code == 2
    assert Path("Net1.toml").read_text() == "mine"
    assert run("init", "demo", "--out", "studies/mine.toml").exit_code == 0
    assert run("validate", "demo", "--study", "studies/mine.toml").exit_code == 0
