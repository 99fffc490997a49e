"""What differs between operating systems: how workers start, crash and end, and their folders."""

import _thread
import ctypes
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil
import pytest

import hydro_opt as ho
from hydro_opt.epanet import library
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project, RefusedError
from hydro_opt.errors import EngineError
from hydro_opt.workers.worker import Worker
from tests.acceptance.support import BASE, CHEAP
from tests.batches.support import gone, wait_for
from tests.workers import tasks

pytestmark = pytest.mark.platform

PATIENCE = 300
# No code page of Windows has all these letters.
FOREIGN = "Jürgen Łódź 水"


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Make a folder with a foreign name the temporary one, here and for new processes."""
    folder = tmp_path / FOREIGN
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    for variable in ("TMPDIR", "TEMP", "TMP"):
        monkeypatch.setenv(variable, str(folder))
    return folder


def test_a_worker_loads_libraries_while_it_listens_and_they_cannot_reach_its_pipes():
    with Worker() as worker:
        assert worker.call(tasks.load_read_and_print, timeout=PATIENCE) == b""
        every_byte = bytes(range(256)) + b"\r\n"
        assert worker.call(bytes, every_byte, timeout=PATIENCE) == every_byte


def test_the_process_that_is_watched_is_the_one_that_works_and_has_our_environment():
    with Worker() as worker:
        assert worker.call(os.getpid, timeout=PATIENCE) == worker._process.pid
        assert worker.call(tasks.prefix, timeout=PATIENCE) == sys.prefix


def test_a_slow_start_is_no_hang(monkeypatch):
    monkeypatch.setattr("hydro_opt.workers.worker._SHORT_TIMEOUT", 1.5)
    with Worker() as worker:
        assert worker.call(repr, tasks.SlowToLoad(), timeout=1.5) == "None"
        with pytest.raises(EngineError, match="no answer"):
            worker.call(time.sleep, 86_400, timeout=1.5)


def test_a_library_that_reads_forbidden_memory_has_crashed():
    with Worker() as worker, pytest.raises(EngineError, match=r"crashed \((Segm|access viol)"):
        worker.call(ctypes.string_at, 8, timeout=PATIENCE)
    assert worker.closed


def test_ctrl_c_breaks_a_long_wait_and_ends_the_worker():
    with Worker() as worker, pytest.raises(KeyboardInterrupt):
        worker.call(os.getpid, timeout=PATIENCE)
        # Like Ctrl-C on Windows, this wakes no thread that waits.
        threading.Timer(0.3, _thread.interrupt_main).start()
        worker.call(time.sleep, 86_400, timeout=86_400)
    assert worker._process.poll() is not None


def test_ending_a_worker_ends_its_workers_and_solvers_and_removes_their_files(scratch):
    with Worker() as worker:
        started = worker.call(tasks.start_a_family, BASE.read_bytes(), timeout=PATIENCE)
        family = list(map(psutil.Process, started))
    wait_for(lambda: gone(family))
    assert list(scratch.iterdir()) == []


def test_the_workers_of_a_killed_program_leave_no_process_and_no_file(scratch):
    code = (
        "import sys; from hydro_opt.workers.worker import Worker; from tests.workers import tasks\n"
        "inp = open(sys.argv[1], 'rb').read(); import os\n"
        "print(os.getpid(), *Worker().call(tasks.start_a_family, inp, timeout=300), flush=True)\n"
        "input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": Path(__file__).parents[2]}
    with subprocess.Popen([sys.executable, "-c", code, str(BASE)], **pipes) as process:
        program, *family = (psutil.Process(int(pid)) for pid in process.stdout.readline().split())
        assert list(scratch.iterdir())
        program.kill()
    wait_for(lambda: gone(family))
    assert len(family) == 3 and list(scratch.iterdir()) == []


@pytest.mark.parametrize("engine", Engine)
def test_each_build_opens_and_refuses_a_model_in_a_folder_with_a_foreign_name(engine, scratch):
    here = Path.cwd()
    with Project(BASE.read_bytes(), engine) as project:
        assert project.counts == {"node": 4, "link": 3}
    with pytest.raises(RefusedError, match=r"Error 203.*nowhere"):
        Project(BASE.read_bytes().replace(b"P1 R1 J1", b"P1 R1 nowhere"), engine)
    assert Path.cwd() == here and list(scratch.iterdir()) == []


def test_foreign_names_a_long_path_and_line_ends_change_no_cost(scratch, tmp_path, monkeypatch):
    cost = ho.validate(BASE, CHEAP, workers=1).cost
    assert list(scratch.iterdir()) == []
    deep = scratch / ("d" * (225 - len(str(scratch))))
    deep.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(deep))
    model = tmp_path / f"{FOREIGN}.inp"
    model.write_bytes(BASE.read_bytes().replace(b"\n", b"\r\n"))
    result = ho.validate(model, CHEAP, workers=1, out=tmp_path / "Ergebnis ä 水")
    assert result.accepted and result.cost == cost
    assert all(side.verdict for side in result.outcome.side_replays)
    written = (tmp_path / "Ergebnis ä 水" / "optimized.inp").read_bytes()
    assert written.count(b"\n") == written.count(b"\r\n") == written.count(b"\r")
    assert list(deep.iterdir()) == []


def test_a_temporary_folder_that_cannot_be_used_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(EngineError, match=r"The temporary folder .*gone is .*name another"):
        ho.validate(BASE)


def test_each_solver_loads_and_solves_in_a_worker(scratch):
    with Worker() as worker:
        for solver in ("highs", "scip", "ipopt", "bonmin"):
            assert worker.call(tasks.least, solver, timeout=PATIENCE) == pytest.approx(2.5)


@pytest.mark.parametrize("fault", ["missing", "another version", "does not load"])
def test_the_search_falls_back_on_epyts_build(fault, monkeypatch):
    def version(package):
        if fault == "missing":
            raise library.PackageNotFoundError(package)
        return "2.2.4" if fault == "another version" else "2.3.5"

    path_of = library._path_of
    if fault == "does not load":
        paths = {engine: path_of(engine) for engine in Engine} | {Engine.SEARCH: BASE}
        monkeypatch.setattr(library, "_path_of", paths.get)
    monkeypatch.setattr(library, "version", version)
    monkeypatch.setattr(library, "has_optimised_build", library.has_optimised_build.__wrapped__)
    assert library.load.__wrapped__(Engine.SEARCH) is library.load(Engine.REPLAY)
