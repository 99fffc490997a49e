"""Starting and ending a worker's process and its scratch folder, on each operating system."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import IO, Any, NoReturn

import psutil

from hydro_opt.workers.temporary_folder import temporary_folder_error

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PREFIX = "hydro-opt-"
# Windows takes paths of 259 letters. Workers' folders nest, and solvers put their files in them.
_LONGEST_TEMPORARY_FOLDER = 150
# A process that is ending, or a virus scanner, may hold a file for a moment.
_REMOVALS, _BETWEEN_REMOVALS = 200, 0.05
# Windows' statuses for a process that has crashed begin here.
_ACCESS_VIOLATION, _FIRST_CRASH = 0xC0000005, 0xC0000000

# In a worker on Windows, the process behind its own console, which must outlive it.
_console: list[psutil.Process] = []


def start(code: str) -> tuple[subprocess.Popen[bytes], str]:
    """Start Python on some code, with two pipes. Return it, and a new folder for it to `enter`.

    Ctrl-C does not reach it, since that is for the parent to handle.
    """
    folder = _new_folder()
    search_path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    environment = os.environ | _ONE_THREAD | {"PYTHONPATH": search_path}
    environment |= dict.fromkeys(("TMPDIR", "TEMP", "TMP"), folder)
    python = sys.executable
    apart: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
        # In a virtual environment, python.exe only launches another. Go to that one directly, as
        # `multiprocessing` does, so that the process which we end is the one that works.
        if (base := getattr(sys, "_base_executable", python)) != python:
            python, environment["__PYVENV_LAUNCHER__"] = base, python
    try:
        process = subprocess.Popen(
            [python, "-P", "-c", code],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=sys.base_prefix,  # on Windows, its console would keep the folder from being removed
            env=environment,
            **apart,
        )
    except BaseException:
        remove(folder)
        raise
    return process, folder


def end(process: subprocess.Popen[bytes]) -> None:
    """Kill a process, with the workers and solvers that it has started."""
    descendants = _descendants(process.pid) if process.poll() is None else []
    process.kill()
    _kill(descendants)
    process.wait()


def remove(folder: str) -> None:
    """Remove a scratch folder, which a thread or a process that is ending may still be using."""
    for _ in range(_REMOVALS):
        shutil.rmtree(folder, ignore_errors=True)
        if not os.path.exists(folder):
            return
        time.sleep(_BETWEEN_REMOVALS)


def cause_of_death(status: int) -> str:
    """Put an exit status into words."""
    if status < 0:
        return str(signal.strsignal(-status))
    if status == _ACCESS_VIOLATION:
        return "access violation"
    return f"exit status {status:#x}" if status >= _FIRST_CRASH else f"exit status {status}"


def enter() -> str:
    """In a worker, make its scratch folder the working and the temporary one, and return it."""
    os.chdir(folder := os.environ["TMPDIR"])
    tempfile.tempdir = folder  # no other is tried once this one is removed
    if sys.platform == "win32":
        _console.extend(_descendants(os.getpid()))
    return folder


def take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """In a worker, return the pipes from and to the parent, which nothing else can then reach.

    What a library prints must not pass for a message. And on Windows a library that is being
    loaded looks at standard input, and would wait for ever behind the thread that reads it.
    """
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "r+b") as nothing:
        os.dup2(nothing.fileno(), 0)
        os.dup2(nothing.fileno(), 1)
    if sys.platform == "win32":
        import msvcrt

        # After a crash, a message box would keep the process alive until someone closed it.
        msvcrt.SetErrorMode(msvcrt.SEM_FAILCRITICALERRORS | msvcrt.SEM_NOGPFAULTERRORBOX)
    return pipes


def die_if_crashed(error: Exception) -> None:
    """In a worker, end as a crash does if an error is one: on Windows, ctypes catches them."""
    if isinstance(error, OSError) and str(error).startswith("exception: "):
        os._exit(_ACCESS_VIOLATION - 2**32 if "access violation" in str(error) else 1)


def leave(folder: str) -> NoReturn:
    """In a worker whose parent is gone, end at once and leave no process and no file behind."""
    try:
        _kill([each for each in _descendants(os.getpid()) if each not in _console])
        os.chdir(sys.base_prefix)  # Windows does not remove a working directory
        remove(folder)
    finally:
        os._exit(0)


def _new_folder() -> str:
    try:
        place = tempfile.gettempdir()
        if sys.platform == "win32" and len(place) > _LONGEST_TEMPORARY_FOLDER:
            place = _shorter(place)
        return os.path.abspath(tempfile.mkdtemp(prefix=_PREFIX, dir=place))
    except OSError as error:
        raise temporary_folder_error(error) from None


def _shorter(place: str) -> str:
    """Return Windows' usual temporary folder, unless a place is already a worker's own."""
    usual = os.path.expandvars(r"%LOCALAPPDATA%\Temp")
    is_ours = os.path.basename(place).startswith(_PREFIX)
    return usual if os.path.isdir(usual) and not is_ours else place


def _descendants(pid: int) -> list[psutil.Process]:
    try:
        found: list[psutil.Process] = psutil.Process(pid).children(recursive=True)
    except (psutil.Error, OSError):
        return []
    return found


def _kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error, OSError):
            process.kill()
