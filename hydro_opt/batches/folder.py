"""A batch's output folder, which is also its memory of what is done.

A scenario is done when its folder is whole and its `result.json` has the key of its inputs.
"""

import os
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TypeVar

from hydro_opt.api.file_system import long_form
from hydro_opt.api.output_folder import (
    CLOSEST,
    MODEL,
    REPORT,
    RESULT,
    SCHEDULE,
    OutputFolder,
    OutputFolderError,
    check_files,
    check_ownership,
    clear_staging,
    read_files,
    read_record,
    warn_of_another_folder,
    write_files,
    writing_to,
)
from hydro_opt.api.record import FORMAT, GENERATOR
from hydro_opt.batches.job import FAILED, JobResult, SummaryFigures

SUMMARY, RECORD, SCENARIOS = "summary.csv", "batch.json", "scenarios"

T = TypeVar("T")


class BatchFolder:
    """A folder that this process alone writes to.

    What it will not take, as when a file is open or has been edited, goes to one spare folder.
    """

    def __init__(self, folder: OutputFolder, inputs: Collection[Path]) -> None:
        self.path = path = folder.path
        self._folder, self._one_at_a_time = folder, threading.Lock()
        self._inputs = [each for each in inputs if each.resolve().is_relative_to(path.resolve())]
        # The scenarios that went to the spare folder, and the first reason for that.
        self._moved: dict[str, Path] = {}
        self._why_moved = ""
        # A scenario's name may change with its table, so earlier results are found by their keys.
        self._earlier: dict[str | None, str] = {}
        for record in sorted(long_form(path).glob(f"{SCENARIOS}/*/{RESULT}")):
            with suppress(OSError):
                self._earlier[_key_of(read_record(record) or {})] = record.parent.name

    def check(self, names: Collection[str], reports: bool) -> None:
        """Raise `InputError` if the batch, with these scenario folders, might harm a file.

        A scenario's file may be open, since most that are there will only be read.
        """
        own = (RESULT, MODEL, SCHEDULE, CLOSEST, *[REPORT] * reports)
        check_files(self.path / SCENARIOS, (), RESULT, ())
        for folder in (self.path / SCENARIOS / name for name in names):
            if long_form(folder).is_dir():
                check_ownership(folder, own, RESULT, self._inputs)
            elif os.path.lexists(long_form(folder)):
                check_files(folder, own, RESULT, self._inputs)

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
        figures = result.figures
        record = result.record or {
            "format": FORMAT,
            "generator": GENERATOR,
            "accepted": False,
            "status": figures.status,
        }
        own = {"key": None if figures.status == FAILED else key, "figures": asdict(figures)}
        content = {**record, "scenario": own}

        def write(root: Path) -> None:
            write_files(root / SCENARIOS / name, result.files, RESULT, content, self._inputs)

        try:
            write(self.path)
        except OutputFolderError as error:
            with self._one_at_a_time:
                spare, _ = self._folder.save_elsewhere(write, error)
                self._moved[name], self._why_moved = spare, self._why_moved or error.cause

    def conclude(self, write: Callable[[Path, Callable[[str], str]], T]) -> T:
        """Have the batch's own files written, and say where any scenario went.

        `write` gets a folder, and a function that gives the path of a scenario's folder from there.
        """

        def place(root: Path, name: str) -> str:
            own = self._moved.get(name, self.path)
            return f"{SCENARIOS}/{name}" if own == root else os.path.abspath(own / SCENARIOS / name)

        if self._moved:
            where = " and ".join(dict.fromkeys(str(p / SCENARIOS) for p in self._moved.values()))
            count = len(self._moved)
            what = f"{count} scenarios are" if count > 1 else f"Scenario {min(self._moved)} is"
            warn_of_another_folder(f"{self._why_moved} {what} saved in {where} instead.")
        return self._folder.save(lambda root: write(root, partial(place, root)))

    def write_summary(
        self, root: Path, files: Mapping[str, bytes], record: Mapping[str, object]
    ) -> tuple[Path, ...]:
        """Write the batch's own files."""
        return write_files(root, files, RECORD, record, self._inputs)


@contextmanager
def claimed(path: Path, inputs: Collection[Path]) -> Iterator[BatchFolder]:
    """Create a folder, and keep other runs out of it. The claim ends with the process."""
    folder = check_files(path, (SUMMARY, REPORT), RECORD, inputs)
    with writing_to(path):
        yield BatchFolder(folder, inputs)


def _key_of(record: Mapping[str, object]) -> str | None:
    own = record.get("scenario")
    return str(own["key"]) if isinstance(own, dict) and own.get("key") else None
