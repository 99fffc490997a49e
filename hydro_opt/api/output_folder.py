"""Writing a set of files, without harming any other file.

A record, such as `result.json`, lists the SHA-256 of the files written with it. Only those,
unchanged, count as ours.
"""

import csv
import hashlib
import io
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Any

from hydro_opt.analysis.design import Listing
from hydro_opt.analysis.outcome import Outcome
from hydro_opt.api.record import GENERATOR, record
from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file import write_schedule
from hydro_opt.files.schedule_file.origin import KEPT, RECORD, recorded_horizon
from hydro_opt.files.set_points_file import SET_POINTS, write_set_points

MODEL, SCHEDULE, CLOSEST = "optimized.inp", "schedule.csv", "closest-REJECTED.csv"
REPORT, RESULT = "report.html", RECORD
_STAGING = ".hydro-opt-"


def check_files(
    folder: Path,
    names: Iterable[str],
    record_name: str,
    inputs: Collection[Path],
    an_input: str = "an input of this run",
) -> None:
    """Raise `InputError` if some files and their record might not be written. Create nothing."""
    try:
        existing = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        if not existing.is_dir():
            raise InputError(f"{existing} is not a folder. Choose another output folder.")
        tempfile.TemporaryFile(dir=existing).close()
        ours = _our_files(folder, record_name)
    except (OSError, ValueError) as error:
        raise _unwritable(folder, error) from None
    for path in (folder / name for name in (*names, record_name)):
        if _is_among(path, inputs):
            raise InputError(
                f"{path} is {an_input}, and would be overwritten. Choose another output folder."
            )
        if os.path.lexists(path) and path.name not in ours:
            raise InputError(
                f"{path} would be overwritten, but hydro-opt did not write it, or it has been "
                "changed since. Move it, or choose another output folder."
            )


def write_files(
    folder: Path,
    files: Mapping[str, bytes],
    record_name: str,
    content: Mapping[str, object],
    inputs: Collection[Path],
) -> tuple[Path, ...]:
    """Write all of some files and their record or none, and set aside ours that they make stale.

    One of ours that is among the `inputs` stays, and stays in the record.
    """
    check_files(folder, files, record_name, inputs)
    try:
        earlier = _our_files(folder, record_name)
        left = [name for name in earlier if name not in (*files, record_name)]
        digests = {name: earlier[name] for name in left if _is_among(folder / name, inputs)}
        stale = [name for name in left if name not in digests]
        digests |= {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
        text = json.dumps({**content, "files": digests}, indent=2, allow_nan=False)
        _write(folder, {**files, record_name: f"{text}\n".encode()}, stale)
    except OSError as error:
        raise _unwritable(folder, error) from None
    return tuple(folder / name for name in (*files, record_name))


def set_aside(folder: Path, record_name: str, inputs: Collection[Path]) -> None:
    """Rename a folder that holds a record of ours, unless an input lies in it."""
    used = any(path.resolve().is_relative_to(folder.resolve()) for path in inputs)
    try:
        if _our_files(folder, record_name) and not used:
            _write(folder.parent, {}, [folder.name])
    except OSError as error:
        raise _unwritable(folder, error) from None


def check_folder(
    folder: str | os.PathLike[str],
    inputs: Collection[Path] = (),
    schedule: Path | None = None,
    table: str = SCHEDULE,
) -> None:
    """Raise `InputError` if a result whose `table` has this name might not be saved here.

    `inputs` are the files that the run reads, and `schedule` is the one that it validates.
    """
    names = (MODEL, *_table_names(Path(folder), schedule, table), REPORT)
    check_files(Path(folder), names, RESULT, [*inputs, *filter(None, [schedule])])


def check_design_folder(
    folder: str | os.PathLike[str], listings: Iterable[str], inputs: Collection[Path]
) -> None:
    """Raise `InputError` if a design with CSV files of these names might not be saved here."""
    check_files(Path(folder), (MODEL, *listings, REPORT), RESULT, inputs)


def save(
    outcome: Outcome, folder: Path, inputs: Collection[Path], schedule: Path | None
) -> tuple[Path, ...]:
    """Write an outcome's files, its report and its record."""
    from hydro_opt.report.page import render

    files = files_of(outcome, _table_names(folder, schedule, _table_name(outcome)))
    files[REPORT] = render(outcome).encode()
    content = record(outcome)
    if schedule and _is_among(folder / schedule.name, [schedule]):
        content[KEPT] = {schedule.name: recorded_horizon(schedule) or None}
    return write_files(folder, files, RESULT, content, [*inputs, *filter(None, [schedule])])


def files_of(
    outcome: Outcome, table_names: Collection[str] = (SCHEDULE, SET_POINTS, CLOSEST)
) -> dict[str, bytes]:
    """Return an outcome's model and tables. The model is among them only if it is accepted."""
    files = {MODEL: outcome.inp} if outcome.accepted else {}
    if outcome.design is None:
        name = _table_name(outcome) if outcome.accepted else CLOSEST
        wanted = (outcome.accepted or outcome.command != "validate") and name in table_names
        if wanted and outcome.set_points:
            files[name] = write_set_points(outcome.set_points, outcome.problem.network).encode()
        elif wanted and not outcome.is_per_day:
            files[name] = write_schedule(outcome.schedule, outcome.problem.network).encode()
    elif outcome.accepted:
        files |= {each.file: _csv(each) for each in outcome.design.listings.values() if each.file}
    return files


def read_record(path: Path) -> dict[str, Any] | None:
    """Return what a record of ours holds, or None if the file is none."""
    if not path.is_file():
        return None
    try:
        content = json.loads(path.read_bytes())
        is_ours = content["generator"] == GENERATOR and isinstance(content["files"], dict)
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    return dict(content) if is_ours else None


def read_files(folder: Path, record_name: str) -> tuple[dict[str, bytes], dict[str, Any]] | None:
    """Return what `write_files` wrote, or None unless all of it is there and unchanged."""
    content = read_record(folder / record_name)
    if content is None:
        return None
    digests = content.pop("files")
    files = {path.name: path.read_bytes() for path in _listed(folder, digests)}
    whole = digests == {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    return (files, content) if whole else None


def clear_staging(folder: Path) -> None:
    """Remove what a killed run was about to put in a folder. No other may be writing there."""
    for staging in folder.glob(f"{_STAGING}*"):
        shutil.rmtree(staging, ignore_errors=True)


def _table_name(outcome: Outcome) -> str:
    return SET_POINTS if outcome.is_per_day else SCHEDULE


def _table_names(folder: Path, given: Path | None, accepted: str) -> list[str]:
    """Return the names under which a table may go. One that is being validated stays."""
    return [name for name in (accepted, CLOSEST) if not _is_among(folder / name, [given])]


def _csv(listing: Listing) -> bytes:
    text = io.StringIO()
    keys = [column.key for column in listing.columns]
    csv.writer(text, lineterminator="\n").writerows([keys, *listing.rows])
    return text.getvalue().encode()


def _write(folder: Path, files: Mapping[str, bytes], stale: Iterable[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=_STAGING, dir=folder) as staging:
        for name, data in files.items():
            with open(Path(staging, name), "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        for name in stale:
            aside = (folder / f"earlier-{number}-{name}" for number in count(1))
            (folder / name).rename(next(path for path in aside if not os.path.lexists(path)))
        for name in files:
            os.replace(Path(staging, name), folder / name)


def _our_files(folder: Path, record_name: str) -> dict[str, str]:
    """Return the digests of the files in a folder that are as we wrote them.

    A run that was killed while it moved its files in has left their record in its staging folder.
    """
    ours = {}
    for place in (folder, *folder.glob(f"{_STAGING}*")):
        if content := read_record(place / record_name):
            for path in _listed(folder, (*content["files"], record_name)):
                digest = hashlib.sha256(path.read_bytes()).hexdigest()
                if path == place / record_name or content["files"].get(path.name) == digest:
                    ours[path.name] = digest
    return ours


def _listed(folder: Path, names: Collection[str]) -> list[Path]:
    # Names come from the folder, so that a record cannot point outside it.
    return [path for path in sorted(folder.iterdir()) if path.name in names and path.is_file()]


def _is_among(path: Path, others: Iterable[Path | None]) -> bool:
    exists = os.path.exists
    return exists(path) and any(o and exists(o) and path.samefile(o) for o in others)


def _unwritable(folder: Path, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    cause = error.strerror if isinstance(error, OSError) else error
    return InputError(f"{folder}: the results cannot be written there: {cause}.")
