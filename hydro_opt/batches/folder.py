"""A batch's output folder, which is also its memory of what is done.

A scenario is done when its folder is whole and its `result.json` has the key of its inputs.
"""

import os
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

from hydro_opt.api.output_folder import (
    CLOSEST,
    MODEL,
    REPORT,
    RESULT,
    SCHEDULE,
    check_files,
    clear_staging,
    read_files,
    read_record,
    write_files,
)
from hydro_opt.api.record import FORMAT, GENERATOR
from hydro_opt.batches.job import FAILED, JobResult, SummaryFigures
from hydro_opt.errors import InputError

SUMMARY, RECORD, SCENARIOS = "summary.csv", "batch.json", "scenarios"


class BatchFolder:
    """A folder that this process alone writes to."""

    def __init__(self, path: Path, inputs: Collection[Path]) -> None:
        self.path = path
        self._inputs = [each for each in inputs if each.resolve().is_relative_to(path.resolve())]
        # A scenario's name may change with its table, so earlier results are found by their keys.
        self._earlier: dict[str | None, str] = {
            _key_of(content): record.parent.name
            for record in sorted(path.glob(f"{SCENARIOS}/*/{RESULT}"))
            if os.access(record, os.R_OK) and (content := read_record(record))
        }

    def check(self, names: Collection[str], reports: bool) -> None:
        """Raise `InputError` if the batch, with these scenario folders, might harm a file."""
        check_files(self.path, (SUMMARY, REPORT), RECORD, self._inputs)
        own = (MODEL, SCHEDULE, CLOSEST, *[REPORT] * reports)
        for name in names:
            check_files(self.path / SCENARIOS / name, own, RESULT, self._inputs)

    def finished(self, name: str, key: str, with_report: bool) -> JobResult | None:
        """Return the result that an earlier run gave for these very inputs, now in this folder."""
        for place in dict.fromkeys((name, self._earlier.get(key, name))):
            # Another scenario may be writing over what it finds in its own folder.
            with suppress(OSError, LookupError, TypeError):
                files, record = read_files(self.path / SCENARIOS / place, RESULT) or ({}, {})
                if _key_of(record) == key and (REPORT in files or not with_report):
                    result = JobResult(
                        SummaryFigures(**record["scenario"]["figures"]), files, record
                    )
                    if place != name:
                        self.keep(name, key, result)
                    clear_staging(self.path / SCENARIOS / name)
                    return result
        return None

    def keep(self, name: str, key: str, result: JobResult) -> None:
        """Write a scenario's folder. A failure has no key, so that the next run tries again."""
        figures, folder = result.figures, self.path / SCENARIOS / name
        record = result.record or {
            "format": FORMAT,
            "generator": GENERATOR,
            "accepted": False,
            "status": figures.status,
        }
        own = {"key": None if figures.status == FAILED else key, "figures": asdict(figures)}
        write_files(folder, result.files, RESULT, {**record, "scenario": own}, self._inputs)
        clear_staging(folder)

    def conclude(
        self, files: Mapping[str, bytes], record: Mapping[str, object]
    ) -> tuple[Path, ...]:
        """Write the batch's own files."""
        written = write_files(self.path, files, RECORD, record, self._inputs)
        clear_staging(self.path)
        return written


@contextmanager
def claimed(path: Path, inputs: Collection[Path]) -> Iterator[BatchFolder]:
    """Create a folder, and keep other batches out of it. The claim ends with the process."""
    check_files(path, (SUMMARY, REPORT), RECORD, inputs)
    try:
        path.mkdir(parents=True, exist_ok=True)
        handle = _lock(path)
    except (BlockingIOError, FileExistsError):
        raise InputError(
            f"{path}: another batch is writing to this folder. Wait for it, or choose another."
        ) from None
    except OSError as error:
        raise InputError(
            f"{path}: the results cannot be written there: {error.strerror}."
        ) from None
    try:
        yield BatchFolder(path, inputs)
    finally:
        os.close(handle)


def _lock(folder: Path) -> int:
    if sys.platform == "win32":
        return os.open(folder / ".batch-running", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(handle)
        raise
    except OSError:
        pass  # some network file systems have no locks
    return handle


def _key_of(record: Mapping[str, object]) -> str | None:
    own = record.get("scenario")
    return str(own["key"]) if isinstance(own, dict) and own.get("key") else None
