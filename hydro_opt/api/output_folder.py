"""Writing a set of files, without harming any other file and without losing a result.

A record, such as `result.json`, lists the SHA-256 of the files written with it, and ends with its
own. Only those, unchanged, count as ours.
"""

import csv
import hashlib
import io
import json
import logging
import os
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from hydro_opt.analysis.design import Listing
from hydro_opt.analysis.outcome import Outcome
from hydro_opt.api import file_system
from hydro_opt.api.file_system import locked, long_form
from hydro_opt.api.record import GENERATOR, record
from hydro_opt.errors import InputError, SavedElsewhereWarning
from hydro_opt.files.schedule_file import write_schedule
from hydro_opt.files.schedule_file.origin import KEPT, RECORD, recorded_horizon
from hydro_opt.files.set_points_file import SET_POINTS, write_set_points
from hydro_opt.workers import interrupts

logger = logging.getLogger(__name__)

T = TypeVar("T")

MODEL, SCHEDULE, CLOSEST = "optimized.inp", "schedule.csv", "closest-REJECTED.csv"
REPORT, RESULT = "report.html", RECORD
# The key of a record's own SHA-256, which is that of its text with this value empty.
OWN_DIGEST = "record_sha256"
# What any command may have left in a staging folder.
_STAGED = {MODEL, SCHEDULE, CLOSEST, SET_POINTS, REPORT, RESULT, "summary.csv", "batch.json"}
_STAGED |= {"front.csv", "front.png", "front.json", "reduced.inp", "id-map.csv", "reduction.json"}
_STAGED |= {"sized-pipes.csv", "valves.csv", "settings.csv"}
_ANOTHER = "choose another output folder."


class OutputFolderError(InputError):
    """Files cannot go in a folder. The `cause` is the message without its advice.

    `tables` is the text of the CSV files, to be shown if they can be written nowhere.
    """

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(f"{cause} {advice}".strip())
        self.cause, self.tables = cause, ""


class OutputFolder:
    """A folder that was found fit before a search, and to which its result is to go.

    If the folder has become unfit by then, or another run has saved there, the result goes to a
    new folder, and a `SavedElsewhereWarning` says which.
    """

    def __init__(self, path: Path, record_name: str) -> None:
        self.path, self._absolute = path, Path(os.path.abspath(path))
        self._record_name = record_name
        self._first_record = self._record()
        self._spare: Path | None = None

    def save(self, write: Callable[[Path], T]) -> T:
        """Call a function that saves in the folder that it is given, and return its answer."""
        interrupts.hold()
        try:
            with writing_to(self._as_checked()) as folder:
                if self._record() not in (None, self._first_record):
                    raise OutputFolderError(
                        f"{self.path / self._record_name} was written by another run, or changed, "
                        "while this one was under way."
                    )
                return write(folder)
        except OutputFolderError as error:
            folder, answer = self.save_elsewhere(write, error)
            warn_of_another_folder(f"{error.cause} The result is saved in {folder} instead.")
        return answer

    def save_elsewhere(self, write: Callable[[Path], T], why: OutputFolderError) -> tuple[Path, T]:
        """Save in the first spare folder that works, and return it and the function's answer."""
        tables = why.tables
        for folder in self._spares():
            try:
                with writing_to(folder):
                    if folder == self._spare or not _visible_names(folder):  # else another's
                        answer, self._spare = write(folder), folder
                        return folder, answer
            except OutputFolderError as error:
                tables = tables or error.tables
        raise OutputFolderError(
            f"{why.cause} The result cannot be saved beside it either, nor in the working, the "
            f"temporary or the home folder.{tables}"
        )

    def _as_checked(self) -> Path:
        """Return the path as it was given, unless the working folder has changed or gone."""
        with suppress(OSError):
            if Path(os.path.abspath(self.path)) == self._absolute:
                return self.path
        return self._absolute

    def _record(self) -> bytes | None:
        with suppress(OSError):
            if (path := long_form(self._absolute) / self._record_name).is_file():
                return path.read_bytes()
        return None

    def _spares(self) -> Iterator[Path]:
        """Yield the spare folder that is in use, and then a new one in each of several places."""
        if self._spare:
            yield self._spare
        path = self._as_checked()
        is_named = path.name not in ("", "..")
        name = path.name[:60] if is_named else "hydro-opt-out"
        places: list[Callable[[], str | Path]] = [Path.cwd, tempfile.gettempdir, Path.home]
        if is_named:
            places.insert(0, lambda: path.parent)
        for place in places:
            try:
                parent = Path(place())
            except (OSError, RuntimeError):
                continue
            for _ in range(2):
                names = (parent / f"{name}-{number}" for number in count(2))
                yield next(each for each in names if not os.path.lexists(long_form(each)))


def warn_of_another_folder(message: str) -> None:
    """Tell the user where a result has gone."""
    logger.warning("%s", message)
    warnings.warn(SavedElsewhereWarning(message), stacklevel=2)


@contextmanager
def writing_to(folder: Path) -> Iterator[Path]:
    """Create a folder and keep other runs out of it. Any failure is an `OutputFolderError`."""
    try:
        with locked(folder):
            yield folder
    except OSError as error:
        raise _unwritable(folder, error) from None


def check_files(
    folder: Path,
    names: Iterable[str],
    record_name: str,
    inputs: Collection[Path],
    an_input: str = "an input of this run",
) -> OutputFolder:
    """Raise `InputError` if some files and their record might not be written. Create nothing."""
    names = (record_name, *names)
    try:
        file_system.check_name(folder)
        places = (folder, *folder.absolute().parents)
        existing = next((p for p in places if os.path.lexists(long_form(p))), None)
        if existing is None:
            raise ValueError("there is no such drive")
        if not long_form(existing).is_dir():
            raise OutputFolderError(f"{existing} is not a folder.", _ANOTHER.capitalize())
        file_system.check_writable(long_form(existing))
        with locked(folder) if existing == folder else nullcontext():
            ours = check_ownership(folder, names, record_name, inputs, an_input)
            for name in ours:
                path = long_form(folder) / name
                if (cause := file_system.obstacle(path)) and not _is_among(path, inputs):
                    remedy = "Close it" if "open" in cause else "Make it writable"
                    raise OutputFolderError(f"{folder / name} {cause}.", f"{remedy}, or {_ANOTHER}")
            return OutputFolder(folder, record_name)
    except OutputFolderError:
        raise
    except (OSError, ValueError) as error:
        raise _unwritable(folder, error) from None


def check_ownership(
    folder: Path,
    names: Collection[str],
    record_name: str,
    inputs: Collection[Path],
    an_input: str = "an input of this run",
) -> dict[str, str]:
    """Return our files' digests. Raise `InputError` if one of `names` is an input or not ours."""
    place = long_form(folder)
    try:
        ours = _our_files(place, record_name)
    except OSError as error:
        raise _unwritable(folder, error) from None
    for name in names:
        if _is_among(place / name, inputs):
            cause = f"{folder / name} is {an_input}, and would be overwritten."
            raise OutputFolderError(cause, _ANOTHER.capitalize())
    for name in names:
        if os.path.lexists(place / name) and name not in ours:
            raise OutputFolderError(
                f"{folder / name} would be overwritten, but hydro-opt did not write it, or it has "
                "been changed since.",
                f"Move it, or {_ANOTHER}",
            )
    return ours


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
    check_files(folder, (), record_name, inputs)
    place, names = long_form(folder), (*files, record_name)
    with interrupts.postponed(), writing_to(folder):
        earlier = check_ownership(folder, (record_name, *files), record_name, inputs)
        left = [name for name in earlier if name not in names]
        digests = {name: earlier[name] for name in left if _is_among(place / name, inputs)}
        aside = [name for name in left if name not in digests]
        # Version 0.1.0 gave a record no digest of its own, so an edit to one may not show.
        if OWN_DIGEST not in (read_record(place / record_name) or [OWN_DIGEST]):
            aside.append(record_name)
        digests |= {name: _digest(data) for name, data in files.items()}
        text = _with_own_digest({**content, "files": digests})
        file_system.put_files(place, {**files, record_name: text}, aside)
        file_system.clear_staging(folder, {*_STAGED, *names})
    return tuple(folder / name for name in names)


def set_aside(folder: Path, record_name: str, inputs: Collection[Path]) -> None:
    """Rename a folder that holds a record of ours, unless an input lies in it."""
    used = any(path.resolve().is_relative_to(folder.resolve()) for path in inputs)
    with writing_to(folder.parent):
        if _our_files(long_form(folder), record_name) and not used:
            file_system.put_files(long_form(folder.parent), {}, [folder.name])


def check_folder(
    folder: str | os.PathLike[str],
    inputs: Collection[Path] = (),
    schedule: Path | None = None,
    table: str = SCHEDULE,
) -> OutputFolder:
    """Raise `InputError` if a result whose `table` has this name might not be saved here.

    `inputs` are the files that the run reads, and `schedule` is the one that it validates.
    """
    names = (MODEL, *_table_names(Path(folder), schedule, table), REPORT)
    return check_files(Path(folder), names, RESULT, [*inputs, *filter(None, [schedule])])


def check_design_folder(
    folder: str | os.PathLike[str], listings: Iterable[str], inputs: Collection[Path]
) -> OutputFolder:
    """Raise `InputError` if a design with CSV files of these names might not be saved here."""
    return check_files(Path(folder), (MODEL, *listings, REPORT), RESULT, inputs)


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
    try:
        return write_files(folder, files, RESULT, content, [*inputs, *filter(None, [schedule])])
    except OutputFolderError as error:
        tables = {name: data.decode() for name, data in files.items() if name.endswith(".csv")}
        error.tables = "".join(f"\nThis would be {name}:\n{text}" for name, text in tables.items())
        raise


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
    path = long_form(path)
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
    folder = long_form(folder)
    content = read_record(folder / record_name)
    if content is None or not _is_unchanged(folder / record_name, content):
        return None
    digests, _ = content.pop("files"), content.pop(OWN_DIGEST, None)
    files = {path.name: path.read_bytes() for path in _listed(folder, digests)}
    whole = digests == {name: _digest(data) for name, data in files.items()}
    return (files, content) if whole else None


def clear_staging(folder: Path) -> None:
    """Remove what killed runs were about to put in a folder, if it can be done."""
    if file_system.staging_folders(long_form(folder)):
        with suppress(OSError), locked(folder, wait=0.0):
            file_system.clear_staging(folder, _STAGED)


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


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _text(content: Mapping[str, object]) -> bytes:
    return f"{json.dumps(content, indent=2, allow_nan=False)}\n".encode()


def _with_own_digest(content: Mapping[str, object]) -> bytes:
    before, _, after = _text({**content, OWN_DIGEST: ""}).rpartition(b'""')
    return b'%s"%s"%s' % (before, _digest(before + b'""' + after).encode(), after)


def _is_unchanged(path: Path, content: Mapping[str, object]) -> bool:
    """Whether a record is as we wrote it. Of one without a digest, only the layout can tell."""
    rest = {key: value for key, value in content.items() if key != OWN_DIGEST}
    try:
        return path.read_bytes() == (_with_own_digest if OWN_DIGEST in content else _text)(rest)
    except (ValueError, RecursionError):
        return False


def _our_files(folder: Path, record_name: str) -> dict[str, str]:
    """Return the digests of the files in a folder that are as we wrote them.

    A run that was killed while it moved its files in has left their record in its staging folder.
    """
    ours = {}
    for place in (folder, *file_system.staging_folders(folder)):
        if content := read_record(place / record_name):
            for path in _listed(folder, (*content["files"], record_name)):
                digest = _digest(path.read_bytes())
                is_record = path == place / record_name and _is_unchanged(path, content)
                if is_record or content["files"].get(path.name) == digest:
                    ours[path.name] = digest
    return ours


def _visible_names(folder: Path) -> list[str]:
    return [name for name in os.listdir(long_form(folder)) if not name.startswith(".")]


def _listed(folder: Path, names: Collection[str]) -> list[Path]:
    # Names come from the folder, so that a record cannot point outside it.
    return [path for path in sorted(folder.iterdir()) if path.name in names and path.is_file()]


def _is_among(path: Path, others: Iterable[Path | None]) -> bool:
    exists = os.path.exists
    return exists(path) and any(o and exists(o) and path.samefile(o) for o in others)


def _unwritable(folder: Path, error: Exception) -> OutputFolderError:
    if isinstance(error, file_system.FolderBusyError):
        cause = f"{folder}: another batch is writing to this folder, or a run is saving there."
        return OutputFolderError(cause, "Wait for it, or choose another.")
    if isinstance(error, FileExistsError):
        return OutputFolderError(f"{folder} is not a folder.", _ANOTHER.capitalize())
    cause = str(error)
    if isinstance(error, OSError):
        file = Path(os.fsdecode(error.filename2 or error.filename or ""))
        cause = (error.strerror or cause) + f" ({file.name})" * (file.name in _STAGED)
    return OutputFolderError(f"{folder}: the results cannot be written there: {cause}.")
