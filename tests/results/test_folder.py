"""An output folder that is edited, shared, full, or left by a killed run."""

import errno
import hashlib
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest

from hydro_opt.api import file_system
from hydro_opt.api.output_folder import OutputFolderError, check_files, read_files, write_files
from hydro_opt.batches.folder import claimed
from hydro_opt.batches.job import JobResult, SummaryFigures
from hydro_opt.batches.naming import folders_of
from hydro_opt.errors import InputError, SavedElsewhereWarning

pytestmark = pytest.mark.platform
on_windows = pytest.mark.skipif(os.name != "nt", reason="only Windows has this rule")

NAMES, RECORD = ("optimized.inp", "schedule.csv", "report.html"), "result.json"


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(file_system, "_FOR_A_FILE", 0.0)
    write(tmp_path / "out", "first")
    return tmp_path / "out"


def write(folder, text, names=NAMES):
    files = dict.fromkeys(names, f"{text}\n".encode())
    return write_files(folder, files, RECORD, {"generator": "hydro-opt", "cost": 1.5}, ())


def check(folder):
    return check_files(folder, NAMES, RECORD, ())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def holds(folder, text):
    return read_files(folder, RECORD)[0] == dict.fromkeys(NAMES, f"{text}\n".encode())


@pytest.mark.parametrize(
    "edit", [(b"1.5", b"1.6"), (b"{", b'{"note": 1,'), (b"\n", b"\r\n"), (b"record_sha", b"x")]
)
def test_an_edited_record_is_never_overwritten(out, edit):
    edited = (out / RECORD).read_bytes().replace(*edit, 1)
    (out / RECORD).write_bytes(edited)
    if b"record_sha" in edited:
        with pytest.raises(InputError, match=r"result\.json would be overwritten"):
            write(out, "second")
    else:
        write(out, "second")
    assert edited in contents(out).values()


def test_a_folder_of_the_release_is_used_and_its_record_kept(out):
    record = json.loads((out / RECORD).read_bytes())
    del record["record_sha256"]
    (out / RECORD).write_bytes(old := f"{json.dumps(record, indent=2)}\n".encode())
    assert holds(out, "first")
    write(out, "second")
    write(out, "third")
    assert holds(out, "third")
    assert contents(out).keys() == {*NAMES, RECORD, "earlier-1-result.json"}
    assert contents(out)["earlier-1-result.json"] == old


def test_a_records_digest_is_of_its_text_with_that_value_empty(out):
    text = (out / RECORD).read_bytes()
    digest = json.loads(text)["record_sha256"]
    assert hashlib.sha256(text.replace(digest.encode(), b"")).hexdigest() == digest
    assert b"\r" not in text


@pytest.mark.parametrize("failing", [*NAMES[1:], RECORD])
def test_a_file_that_cannot_be_replaced_undoes_the_others(out, monkeypatch, failing):
    before, replace = contents(out), os.replace

    def refusing(source, target):
        if Path(target).name == failing:
            raise PermissionError(errno.EACCES, "Access is denied", source, None, target)
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(InputError, match=failing):
        patch.setattr(os, "replace", refusing)
        write(out, "second", ("new.csv", *NAMES[1:]))
    assert contents(out) == before
    write(out, "third")
    assert holds(out, "third")


def replace_by_a_file(folder):
    folder.rename(folder.with_name("moved"))
    folder.write_bytes(b"mine")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda out: (out / "schedule.csv").write_bytes(b"mine"), "changed since"),
        (lambda out: (out / RECORD).write_bytes(b"mine"), "or changed"),
        (lambda out: write(out, "another run"), "another run"),
        (replace_by_a_file, "not a folder"),
    ],
)
def test_a_folder_that_changes_during_the_search_costs_no_result(out, change, cause):
    folder = check(out)
    change(out)
    (out.parent / "out-2").mkdir()
    theirs = contents(out) if out.is_dir() else out.read_bytes()
    with pytest.warns(SavedElsewhereWarning, match=f"{cause}.*saved in .*out-3 instead"):
        files = folder.save(partial(write, text="second"))
    assert {file.parent.name for file in files} == {"out-3"}
    assert holds(out.parent / "out-3", "second")
    assert (contents(out) if out.is_dir() else out.read_bytes()) == theirs


def test_of_runs_that_save_at_once_none_is_lost(out):
    runs = [
        threading.Thread(target=check(out).save, args=[partial(write, text=number)])
        for number in range(4)
    ]
    with pytest.warns(SavedElsewhereWarning):
        for run in runs:
            run.start()
        for run in runs:
            run.join()
    saved = [read_files(folder, RECORD)[0]["schedule.csv"] for folder in out.parent.iterdir()]
    assert sorted(saved) == [b"0\n", b"1\n", b"2\n", b"3\n"]


def test_a_full_disk_sends_the_result_to_another(out, monkeypatch):
    (other := out.parent / "other disk").mkdir()
    monkeypatch.chdir(other)
    folder, before, put = check(out), contents(out), file_system.put_files

    def put_files(place, files, aside):
        if other.name not in place.parts:
            raise OSError(errno.ENOSPC, "No space left on device")
        put(place, files, aside)

    monkeypatch.setattr(file_system, "put_files", put_files)
    with pytest.warns(SavedElsewhereWarning, match="No space left"):
        folder.save(partial(write, text="second"))
    assert holds(other / "out-2", "second")
    assert contents(out) == before
    assert sorted(os.listdir(out.parent)) == ["other disk", "out"]


KILLED = """
import os, sys
from pathlib import Path
from hydro_opt.api.file_system import locked, put_files
def replace(source, target, replace=os.replace):
    replace(source, target)
    os._exit(1)
os.replace = replace
files = {path.name: path.read_bytes() for path in sorted(Path("new").iterdir())}
with locked(Path("out")):
    put_files(Path("out"), files, [])
"""


def test_a_killed_run_blocks_nothing_and_is_cleared_up(out):
    write(out.parent / "new", "second")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", KILLED], env=environment, capture_output=True)
    assert (out / "optimized.inp").read_bytes() == b"second\n"
    assert len(list(out.glob(".hydro-opt-*"))) == 1
    (out / ".hydro-opt-mine").mkdir()
    (out / ".hydro-opt-mine" / "notes.txt").write_bytes(b"mine")
    write(out, "third")
    assert holds(out, "third")
    assert [path.name for path in out.glob(".*")] == [".hydro-opt-mine"]


def test_ctrl_c_while_saving_acts_once_the_files_are_in(out, monkeypatch):
    replace = os.replace
    monkeypatch.setattr(
        os, "replace", lambda *paths: (signal.raise_signal(signal.SIGINT), replace(*paths))
    )
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        write(out, "second")
    assert holds(out, "second")


def test_a_long_path_is_written_and_a_long_name_is_refused_at_once(out):
    deep = out.joinpath(*["a folder with a long name, Jürgen"] * 9)
    for text in ("first", "second"):
        check(deep).save(partial(write, text=text))
    assert holds(deep, "second")
    with pytest.raises(InputError, match="too long"):
        check(out / "new" / ("x" * 256))


def test_no_scenario_has_the_name_of_a_device():
    names = folders_of(["NUL", "com1.a", "LPT²", "console", "?"])
    assert names == ["scenarioNUL", "scenariocom1.a", "scenarioLPT²", "console", "scenario"]


@on_windows
@pytest.mark.parametrize("name", ["NUL", "con.txt", "aux/out", "what?", "12:30"])
def test_a_name_that_windows_forbids_is_refused_at_once(out, name):
    with pytest.raises(InputError, match="Windows"):
        check(out / name)


@contextmanager
def read_only(path):
    path.chmod(0o444)
    yield
    path.chmod(0o666)


@on_windows
@pytest.mark.parametrize("name", ["schedule.csv", RECORD])
@pytest.mark.parametrize(("guard", "cause"), [(open, "is open in"), (read_only, "is read-only")])
def test_a_file_in_use_is_refused_before_and_avoided_after(out, name, guard, cause):
    folder = check(out)
    with guard(out / name):
        with pytest.raises(InputError, match=f"{name} {cause}"):
            check(out)
        with pytest.warns(SavedElsewhereWarning, match=cause):
            folder.save(partial(write, text="second"))
    assert holds(out, "first") and holds(out.parent / "out-2", "second")
    write(out, "third")
    assert contents(out).keys() == {*NAMES, RECORD}


@on_windows
def test_a_file_that_is_opened_at_the_last_moment_undoes_the_others(out, monkeypatch):
    monkeypatch.setattr(file_system, "obstacle", lambda path: None)
    before = contents(out)
    with (out / "schedule.csv").open(), pytest.raises(OutputFolderError, match=r"schedule\.csv"):
        write(out, "second")
    assert contents(out) == before


def test_what_a_batch_folder_will_not_take_goes_to_one_spare(tmp_path):
    out, spare = tmp_path / "out", tmp_path / "out-2"
    result = JobResult(SummaryFigures("accepted"), {"schedule.csv": b"ours"})

    def summarise(root, place):
        table = ",".join(map(place, "abc")).encode()
        return folder.write_summary(root, {"summary.csv": table}, {"generator": "hydro-opt"})

    with claimed(out, ()) as folder:
        for name in "abc":
            folder.keep(name, "old", result)
        for mine in ("scenarios/b/schedule.csv", "scenarios/c/schedule.csv", "summary.csv"):
            (out / mine).write_bytes(b"mine")
        for name in "abc":
            folder.keep(name, "new", result)
        with pytest.warns(SavedElsewhereWarning) as told:
            table, _ = folder.conclude(summarise)
    assert f"2 scenarios are saved in {spare / 'scenarios'}" in str(told[0].message)
    assert table == spare / "summary.csv"
    places = table.read_bytes().decode().split(",")
    assert places == [str(out / "scenarios" / "a"), "scenarios/b", "scenarios/c"]
    assert [(spare / place / "schedule.csv").read_bytes() for place in places] == [b"ours"] * 3
    assert (out / "scenarios/b/schedule.csv").read_bytes() == b"mine"
