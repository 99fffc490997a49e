"""What a schedule of our own tells of the horizon that it was made for."""

import datetime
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
from hydro_opt.study.horizon import MARK

RECORD = "result.json"
# The record's key for the horizon of a schedule that was validated in its own folder, and stayed.
KEPT = "kept_schedule"
_KEYS = ("date", "start_clock", "duration", "state")


@dataclass(frozen=True)
class Origin:
    """The time of day at which a schedule begins, its length, its first state, and its day."""

    start_clock: int | None = None
    duration: int | None = None
    state: Mapping[str, object] = field(default_factory=dict)
    date: datetime.date | None = None


def origin_of(source: object) -> Origin:
    """Ask a table's attributes, or the record beside a file, or else the file's clock times."""
    if not isinstance(source, str | os.PathLike):
        return _origin(getattr(source, "attrs", {})) or Origin()
    if origin := _origin(recorded_horizon(Path(source))):
        return origin
    try:
        return Origin(read_one(Path(source), _start_clock))
    except InputError:
        return Origin()  # the schedule's reader says what is wrong


def recorded_horizon(path: Path) -> dict[str, object]:
    """Return what the record beside a schedule says of its horizon, if it vouches for the file."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        record = json.loads(path.with_name(RECORD).read_bytes())
        if hashlib.sha256(path.read_bytes()).hexdigest() == record["files"][path.name]:
            facts = dict(record.get(KEPT) or {}).get(path.name, record)
            return {key: facts[key] for key in _KEYS}
    return {}


def _origin(facts: Mapping[str, object]) -> Origin | None:
    day, clock, duration, state = map(facts.get, _KEYS)
    if not isinstance(clock, str) or not isinstance(duration, int) or duration <= 0:
        return None
    date = None
    with suppress(ValueError):
        date = datetime.date.fromisoformat(str(day))
    return Origin(parse_clock(clock), duration, state if isinstance(state, Mapping) else {}, date)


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
    return found.pop() if len(found) == 1 and min(found) % MARK == 0 else None
