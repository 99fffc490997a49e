"""Writing a result's files, without harming any other file.

`result.json` lists the SHA-256 of the files written with it. Only those, unchanged, count as ours.
"""

import hashlib
import json
import os
import tempfile
from collections.abc import Collection, Iterable, Mapping
from itertools import count
from pathlib import Path

from hydro_opt.api.record import GENERATOR, record
from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file import write_schedule
from hydro_opt.scheduling.outcome import Outcome

MODEL, SCHEDULE, CLOSEST = "optimized.inp", "schedule.csv", "closest-REJECTED.csv"
REPORT, RESULT = "report.html", "result.json"
_NAMES = (MODEL, SCHEDULE, CLOSEST, REPORT, RESULT)


def check_folder(
    folder: str | os.PathLike[str], inputs: Collection[Path] = (), schedule: Path | None = None
) -> None:
    """Raise `InputError` if a result might not be saved here. Nothing is created.

    `inputs` are the files that the run reads, and `schedule` is the one that it validates.
    """
    path = Path(folder)
    try:
        existing = next(p for p in (path, *path.absolute().parents) if os.path.lexists(p))
        if not existing.is_dir():
            raise InputError(f"{existing} is not a folder. Choose another output folder.")
        tempfile.TemporaryFile(dir=existing).close()
        _refuse_to_overwrite(path, _NAMES, inputs, schedule)
    except (OSError, ValueError) as error:
        raise _unwritable(path, error) from None


def save(
    outcome: Outcome, folder: Path, inputs: Collection[Path], schedule: Path | None
) -> tuple[Path, ...]:
    """Write all of an outcome's files or none, and set aside ours that they make stale."""
    from hydro_opt.report.page import render  # brings in matplotlib

    files = {}
    if outcome.accepted:
        files[MODEL] = outcome.inp
    if outcome.accepted or outcome.command == "schedule":
        text = write_schedule(outcome.schedule, outcome.problem.network)
        files[SCHEDULE if outcome.accepted else CLOSEST] = text.encode()
    files[REPORT] = render(outcome).encode()
    try:
        _refuse_to_overwrite(folder, (*files, RESULT), inputs, schedule)
        ours = _our_files(folder)
        given = {name for name in (SCHEDULE, CLOSEST) if _is_among(folder / name, [schedule])}
        files = {name: data for name, data in files.items() if name not in given}
        digests = {name: ours[name] for name in sorted(given & ours.keys())}
        digests |= {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
        result = json.dumps(record(outcome) | {"files": digests}, indent=2, allow_nan=False)
        files[RESULT] = f"{result}\n".encode()
        stale = [name for name in ours if name not in files and name not in given]
        _write(folder, files, [name for name in stale if not _is_among(folder / name, inputs)])
    except OSError as error:
        raise _unwritable(folder, error) from None
    return tuple(folder / name for name in files)


def _write(folder: Path, files: Mapping[str, bytes], stale: Iterable[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".hydro-opt-", dir=folder) as staging:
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


def _refuse_to_overwrite(
    folder: Path, names: Iterable[str], inputs: Collection[Path], schedule: Path | None
) -> None:
    ours = _our_files(folder)
    for name in names:
        path = folder / name
        if not os.path.lexists(path):
            continue
        if name in (SCHEDULE, CLOSEST) and _is_among(path, [schedule]):
            continue  # the schedule being validated stays as it is
        if _is_among(path, [*inputs, schedule]):
            raise InputError(
                f"{path} is an input of this run, and would be overwritten. "
                "Choose another output folder."
            )
        if name not in ours:
            raise InputError(
                f"{path} would be overwritten, but hydro-opt did not write it, or it has been "
                "changed since. Move it, or choose another output folder."
            )


def _our_files(folder: Path) -> dict[str, str]:
    """Return the digests of the files in a folder that are as we wrote them."""
    if not (folder / RESULT).is_file():
        return {}
    try:
        result = json.loads((folder / RESULT).read_bytes())
        listed = dict(result["files"]) if result["generator"] == GENERATOR else None
    except (ValueError, LookupError, TypeError, RecursionError):
        return {}
    if listed is None:
        return {}
    present = (name for name in _NAMES if (folder / name).is_file())
    digests = {name: hashlib.sha256((folder / name).read_bytes()).hexdigest() for name in present}
    return {
        name: digest
        for name, digest in digests.items()
        if name == RESULT or listed.get(name) == digest
    }


def _is_among(path: Path, others: Iterable[Path | None]) -> bool:
    return path.exists() and any(o and o.exists() and path.samefile(o) for o in others)


def _unwritable(folder: Path, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    cause = error.strerror if isinstance(error, OSError) else error
    return InputError(f"{folder}: the results cannot be written there: {cause}.")
