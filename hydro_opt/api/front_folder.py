"""Writing a front's table, plot and a folder for each point, by the rules of `output_folder`."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

from hydro_opt.analysis.outcome import Outcome
from hydro_opt.api.output_folder import (
    RESULT,
    check_files,
    check_folder,
    files_of,
    set_aside,
    write_files,
)
from hydro_opt.api.record import record

TABLE, PLOT, RECORD = "front.csv", "front.png", "front.json"


def point_folder(starts: int) -> str:
    """Return the name of a point's folder."""
    return f"starts-{starts:02d}"


def check_front_folder(folder: Path, inputs: Collection[Path]) -> None:
    """Raise `InputError` if a front might not be saved here. Nothing is created."""
    check_files(folder, (TABLE, PLOT), RECORD, inputs)
    for point in _point_folders(folder):
        check_folder(point, inputs)


def save_front(
    folder: Path,
    files: Mapping[str, bytes],
    summary: Mapping[str, object],
    points: Mapping[int, Outcome],
    inputs: Collection[Path],
) -> tuple[Path, ...]:
    """Write the points and then the front's own files, and set aside ours that they make stale."""
    check_front_folder(folder, inputs)
    written = [folder / point_folder(starts) for starts in points]
    for point, outcome in zip(written, points.values(), strict=True):
        write_files(point, files_of(outcome), RESULT, record(outcome), inputs)
    for point in _point_folders(folder):
        if point not in written:
            set_aside(point, RESULT, inputs)
    return (*write_files(folder, files, RECORD, summary, inputs), *written)


def _point_folders(folder: Path) -> list[Path]:
    return sorted(
        path for path in folder.glob("starts-*") if re.fullmatch(r"starts-\d+", path.name)
    )
