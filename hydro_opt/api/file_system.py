"""Locking a folder, and putting a set of files in it all at once, on any operating system.

Nothing here uses `tempfile`. On Windows it tries without end in a folder that is denied to us, and
what is written in its folders stays closed to other users after it has been moved out.
"""

import errno
import os
import re
import secrets
import shutil
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

# The names of devices, which no file on Windows can have.
RESERVED = re.compile(r"(con|prn|aux|nul|(com|lpt)[\d¹²³]|conin\$|conout\$) *(\.|$)", re.IGNORECASE)

_STAGING, _BACKUP, _LOCK = ".hydro-opt-", "old-", ".hydro-opt.lock"
_LONGEST_NAME = 255
# Windows ends an ordinary path at 260 characters. We add at most so many to a folder's own.
_LONGEST_PATH, _MOST_ADDED = 259, 130
# Seconds: to wait for a run that is saving, for a virus scanner to let go of a file, between
# tries, and after which a staging folder is dead even if no lock can say so.
_FOR_A_LOCK, _FOR_A_FILE, _POLL, _ABANDONED = 5.0, 1.0, 0.05, 3600.0


class FolderBusyError(OSError):
    """Another run holds a folder's lock."""


class _Locks(threading.local):
    """The folders that this thread holds, and whether their file system really locks."""

    def __init__(self) -> None:
        self.held: dict[str, bool] = {}


_locks = _Locks()


def long_form(path: Path) -> Path:
    """Return a path under which a folder's files can be reached, however long their paths are."""
    if sys.platform == "win32":
        full = os.path.abspath(path)
        if len(full) + _MOST_ADDED > _LONGEST_PATH and not full.startswith(("\\\\?", "\\\\.")):
            return Path(f"\\\\?\\UNC{full[1:]}" if full.startswith("\\\\") else f"\\\\?\\{full}")
    return path


def check_name(folder: Path) -> None:
    """Raise `OSError` or `ValueError` if no folder can have this path."""
    for name in folder.parts[bool(folder.anchor) :]:
        if len(name if sys.platform == "win32" else os.fsencode(name)) > _LONGEST_NAME:
            raise OSError(errno.ENAMETOOLONG, "a name in the path is too long")
        if sys.platform == "win32" and RESERVED.match(name):
            raise ValueError(f"Windows keeps the name {name} for a device")
        if sys.platform == "win32" and (found := re.search(r'[<>:"|?*\x00-\x1f]', name)):
            raise ValueError(f"Windows allows no {found[0]!r} in a name")
    with suppress(FileNotFoundError, NotADirectoryError):
        os.lstat(long_form(folder) / ("x" * (_MOST_ADDED // 2)))


def check_writable(folder: Path) -> None:
    """Raise `OSError` unless something can be made in a folder."""
    probe = _new_staging(folder)
    with suppress(FileNotFoundError):  # a run that is saving there has cleared it
        probe.rmdir()


def obstacle(path: Path) -> str | None:
    """Say why a file cannot be replaced. Only Windows guards one that is read-only or open."""
    if sys.platform == "win32" and path.is_file():
        if not os.access(path, os.W_OK):
            return "is read-only"
        try:
            _patiently(os.rename, path, path)
        except PermissionError:
            return "is open in another program"
    return None


@contextmanager
def locked(folder: Path, wait: float | None = None) -> Iterator[None]:
    """Create a folder and keep other runs out of it, or raise `FolderBusyError` after a `wait`.

    The lock ends with the process. If the block fails, a new folder that is still empty is removed.
    """
    key, folder = _identity(folder), long_form(folder)
    if key in _locks.held:
        folder.mkdir(parents=True, exist_ok=True)  # it may have been deleted meanwhile
        yield
        return
    new = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    end = time.monotonic() + (_FOR_A_LOCK if wait is None else wait)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as release:
            while (is_real := _try_lock(folder, release)) is None:
                if time.monotonic() >= end:
                    raise FolderBusyError(errno.EBUSY, "another run is writing to this folder")
                time.sleep(_POLL)
            _locks.held[key] = is_real
            release.callback(_locks.held.pop, key)
            yield
    except BaseException:
        for path in new:
            with suppress(OSError):
                path.rmdir()
        raise


def _identity(folder: Path) -> str:
    return os.path.normcase(os.path.abspath(folder)).removeprefix("\\\\?\\")


def _try_lock(folder: Path, release: ExitStack) -> bool | None:
    """Return whether the lock that was taken is a real one, or None if another run has it."""
    if sys.platform == "win32":
        # A file that is open cannot be removed, so one that can was left by a killed run.
        _discard(path := folder / _LOCK)
        try:
            handle = _patiently(os.open, path, os.O_CREAT | os.O_EXCL)
        except FileExistsError:
            return None
        release.callback(_discard, path)
        release.callback(os.close, handle)
        return True
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # some network file systems have no locks
        os.close(handle)
        return None if isinstance(error, BlockingIOError) else False
    release.callback(os.close, handle)
    return True


def put_files(folder: Path, files: Mapping[str, bytes], aside: Iterable[str]) -> None:
    """Rename some entries of a folder, and put files in it in order. On a failure undo it all."""
    staging = _new_staging(folder)
    undo: list[Callable[[], object]] = []
    try:
        for name, data in files.items():
            with (staging / name).open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        for name in aside:
            names = (folder / f"earlier-{number}-{name}" for number in count(1))
            earlier = next(path for path in names if not os.path.lexists(path))
            if name in files:  # it stays in place until it is replaced
                undo.append(partial(_discard, earlier))
                _duplicate(folder / name, earlier)
            else:
                _patiently(os.rename, folder / name, earlier)
                undo.append(partial(os.rename, earlier, folder / name))
        for name in files:
            target, backup = folder / name, staging / f"{_BACKUP}{name}"
            if existed := os.path.lexists(target):
                _duplicate(target, backup)
            _patiently(os.replace, staging / name, target)
            undo.append(partial(os.replace, backup, target) if existed else target.unlink)
    except BaseException:
        for step in reversed(undo):
            with suppress(OSError):
                _patiently(step)
        raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def staging_folders(folder: Path) -> list[Path]:
    """Return the folders in which runs have prepared their files for this one."""
    return [path for path in folder.glob(f"{_STAGING}*") if path.is_dir() and not path.is_symlink()]


def clear_staging(folder: Path, names: Collection[str]) -> None:
    """Remove what killed runs left in a locked folder, if it holds only files of these names."""
    is_locked = _locks.held.get(_identity(folder))
    for staging in staging_folders(long_form(folder)):
        with suppress(OSError):
            is_dead = is_locked or time.time() - staging.stat().st_mtime > _ABANDONED
            entries = staging.iterdir()
            if is_dead and all(
                each.name.removeprefix(_BACKUP) in names and each.is_file() for each in entries
            ):
                shutil.rmtree(staging, ignore_errors=True)


def _new_staging(folder: Path) -> Path:
    staging = folder / f"{_STAGING}{secrets.token_hex(4)}"
    staging.mkdir()
    return staging


def _duplicate(path: Path, copy: Path) -> None:
    """Copy a file, without taking room if it can be done. On Windows a link would share locks."""
    if sys.platform != "win32":
        with suppress(OSError, NotImplementedError):
            os.link(path, copy, follow_symlinks=False)
            return
    shutil.copyfile(path, copy, follow_symlinks=False)


def _discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _patiently(action: Callable[..., T], *arguments: object) -> T:
    """Call a function, and on Windows again for a moment if a file is in use."""
    end = time.monotonic() + _FOR_A_FILE * (sys.platform == "win32")
    while time.monotonic() < end:
        with suppress(PermissionError):
            return action(*arguments)
        time.sleep(_POLL)
    return action(*arguments)
