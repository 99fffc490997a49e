"""The command's own process, with its streams closed or full and with signals at any moment."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

BASE = Path(__file__).parents[1] / "data" / "inp_cases" / "base.inp"
on_posix = pytest.mark.skipif(os.name != "posix", reason="this is done the POSIX way")
STOPS = [name for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))


def command(*arguments, before="", **streams):
    """Run the command in a process that first runs some code."""
    code = f"{before}\nfrom hydro_opt.cli.main import main\nmain()"
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.run([sys.executable, "-c", code, *map(str, arguments)], **streams)


def signal_at_import(name, module):
    return f"""
import signal, sys
def hook(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        signal.raise_signal(signal.{name})
sys.addaudithook(hook)"""


@pytest.mark.platform
@pytest.mark.parametrize(("name", "module"), [*((n, "typer") for n in STOPS), ("SIGINT", "numpy")])
def test_a_signal_at_start_up_prints_one_line(name, module):
    done = command("schedule", "demo", before=signal_at_import(name, module))
    assert done.stderr.splitlines() == [b"Stopped before there was a result. Nothing was written."]
    assert (done.returncode, os.listdir()) == (3, [])


@on_posix
def test_nohup_is_respected():
    ignored = "import signal; signal.signal(signal.SIGHUP, signal.SIG_IGN)"
    assert command("--help", before=ignored + signal_at_import("SIGHUP", "typer")).returncode == 0


@pytest.mark.platform
def test_a_reader_that_has_gone_costs_no_result():
    reader, writer = os.pipe()
    os.close(reader)
    late = f"import atexit, signal; atexit.register(signal.raise_signal, signal.{STOPS[-1]})"
    arguments = ("validate", "demo", "--out", "out", "--workers", 1, "-v")
    done = command(*arguments, before=late, stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0
    assert json.loads(Path("out", "result.json").read_bytes())["accepted"]


@pytest.mark.skipif(sys.platform != "linux", reason="it needs /dev/full")
def test_a_full_log_is_mentioned_once():
    with open("/dev/full", "wb") as full:
        done = command("--help", stdout=full, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0
    assert done.stderr.count(b"\n") == 1 and b"Standard output cannot be written" in done.stderr


@on_posix
def test_streams_may_be_closed_from_the_start():
    done = command("init", BASE, "-v", preexec_fn=lambda: os.closerange(0, 3))
    assert (done.returncode, os.listdir()) == (0, ["base.toml"])


@pytest.mark.platform
@pytest.mark.parametrize(("encoding", "shown"), [("cp1252", r"Ø\u6c34"), ("cp437", r"\xd8\u6c34")])
def test_any_text_can_be_shown_in_any_encoding(encoding, shown):
    done = command("networks", "Ø水", env=os.environ | {"PYTHONIOENCODING": encoding})
    assert done.returncode == 2
    assert shown in done.stderr.decode(encoding)


@on_posix
def test_a_full_temporary_folder_is_named(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))"
    environment = os.environ | {"TMPDIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    done = command("validate", BASE, before=limit, env=environment)
    assert f"The temporary folder {tmp_path} is full" in done.stderr.decode()
    assert b"fault" not in done.stderr
    assert (done.returncode, os.listdir()) == (3, [])
