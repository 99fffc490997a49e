"""Writing a front's table, plot and a folder for each point, by the rules of `output_folder`."""

import hashlib
import json
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path

from hydro_opt.api.output_folder import (
    MODEL,
    RESULT,
    SCHEDULE,
    _is_among,
    _our_files,
    _unwritable,
    _write,
    check_folder,
)
from hydro_opt.api.record import GENERATOR, record
from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file import write_schedule
from hydro_opt.scheduling.outcome import Outcome

TABLE, PLOT, RECORD = "front.csv", "front.png", "front.json"


def point_folder(starts: int) -> str:
    """Return the name of a point's folder."""
    return f"starts-{starts:02d}"


def check_front_folder(folder: Path, inputs: Collection[Path]) -> None:
    """Raise `InputError` if a front might not be saved here. Nothing is created."""
    try:
        check_folder(folder / point_folder(0), inputs)
        for point in _point_folders(folder):
            check_folder(point, inputs)
        ours = _our_front_files(folder)
        for path in (folder / name for name in (TABLE, PLOT, RECORD)):
            if _is_among(path, inputs) or (os.path.lexists(path) and path.name not in ours):
                raise InputError(
                    f"{path} would be overwritten, but it is an input of this run or not as "
                    "hydro-opt wrote it. Move it, or choose another output folder."
                )
    except (OSError, ValueError) as error:
        raise _unwritable(folder, error) from None


def save_front(
    folder: Path,
    files: Mapping[str, bytes],
    summary: Mapping[str, object],
    points: Mapping[int, Outcome],
    inputs: Collection[Path],
) -> tuple[Path, ...]:
    """Write the points and then the front's own files, and set aside ours that they make stale."""
    check_front_folder(folder, inputs)
    written = {point_folder(starts): _point_files(outcome) for starts, outcome in points.items()}
    try:
        for name, own in written.items():
            _write(folder / name, own, [old for old in _our_files(folder / name) if old not in own])
        stale = [name for name in _our_front_files(folder) if name not in (*files, RECORD)]
        stale += [
            point.name
            for point in _point_folders(folder)
            if point.name not in written
            and _our_files(point)
            and not any(path.resolve().is_relative_to(point.resolve()) for path in inputs)
        ]
        files = _with_record(files, RECORD, summary)
        _write(folder, files, stale)
    except OSError as error:
        raise _unwritable(folder, error) from None
    return tuple(folder / name for name in (*files, *written))


def _point_files(outcome: Outcome) -> dict[str, bytes]:
    schedule = write_schedule(outcome.schedule, outcome.problem.network).encode()
    return _with_record({MODEL: outcome.inp, SCHEDULE: schedule}, RESULT, record(outcome))


def _with_record(
    files: Mapping[str, bytes], name: str, content: Mapping[str, object]
) -> dict[str, bytes]:
    digests = {file: _digest(data) for file, data in files.items()}
    text = json.dumps({**content, "files": digests}, indent=2, allow_nan=False)
    return {**files, name: f"{text}\n".encode()}


def _point_folders(folder: Path) -> list[Path]:
    return sorted(
        path for path in folder.glob("starts-*") if re.fullmatch(r"starts-\d+", path.name)
    )


def _our_front_files(folder: Path) -> list[str]:
    """Return the names of the front's own files in a folder that are as we wrote them."""
    if not (folder / RECORD).is_file():
        return []
    try:
        summary = json.loads((folder / RECORD).read_bytes())
        if summary["generator"] != GENERATOR:
            return []
        listed = dict(summary["files"])
    except (ValueError, LookupError, TypeError, RecursionError):
        return []
    present = (name for name in (TABLE, PLOT) if (folder / name).is_file())
    return [RECORD, *(n for n in present if listed.get(n) == _digest((folder / n).read_bytes()))]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
