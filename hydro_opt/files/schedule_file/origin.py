"""What a schedule of our own tells of the horizon that it was made for."""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from hydro_opt.errors import InputError
from hydro_opt.files.schedule_file.writer import COLUMNS
from hydro_opt.files.table.grid import Table
from hydro_opt.files.table.reader import read_one
from hydro_opt.network.operation import DAY
from hydro_opt.study.clock import parse_clock

_RECORD = "result.json"


@dataclass(frozen=True)
class Origin:
    """The time of day at which a schedule begins, its length, and the state that it began from."""

    start_clock: int | None = None
    duration: int | None = None
    state: Mapping[str, object] = field(default_factory=dict)


def origin_of(source: object) -> Origin:
    """Ask a table's attributes, or the record beside a file, or else the file's clock times."""
    if not isinstance(source, str | os.PathLike):
        return _origin(getattr(source, "attrs", {})) or Origin()
    path = Path(source)
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        record = json.loads(path.with_name(_RECORD).read_bytes())
        if hashlib.sha256(path.read_bytes()).hexdigest() in dict(record["files"]).values():
            return _origin(record) or Origin()
    try:
        return Origin(read_one(path, _start_clock))
    except InputError:
        return Origin()  # the schedule's reader says what is wrong


def _origin(facts: Mapping[str, object]) -> Origin | None:
    clock, duration, state = (facts.get(key) for key in ("start_clock", "duration", "state"))
    if not isinstance(clock, str) or not isinstance(duration, int):
        return None
    return Origin(parse_clock(clock), duration, state if isinstance(state, Mapping) else {})


def _start_clock(table: Table) -> int | None:
    """Return the start on which all rows agree. Times that were edited may have stale clocks."""
    headings = [cell.lower() for cell in table.rows[0].cells] if table.rows else []
    if not set(headings) >= set(COLUMNS):
        return None
    found = set()
    for row in table.rows[1:]:
        start, clock = (row.cell(headings.index(name)) for name in ("start", "start_clock"))
        elapsed, seconds = parse_clock(start), parse_clock(clock.partition(" on ")[0])
        if elapsed is not None and seconds is not None:
            found.add((seconds - elapsed // 60 * 60) % DAY)
    return found.pop() if len(found) == 1 and min(found) % 300 == 0 else None
