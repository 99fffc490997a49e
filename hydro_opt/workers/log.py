"""Carrying the package's log records from a worker to the loggers of its parent.

A worker is told its name and its parent's levels, so it makes no record that nobody wants. The name
arrives as the record's `processName`: `worker-2`, or `worker-2.1` for that worker's first worker.
"""

import itertools
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

PACKAGE = "hydro_opt"

_PLAIN = (str, int, float, type(None))
_numbers = itertools.count(1)
_own_name = ""


def next_worker_name() -> str:
    """Return a name that no other descendant of the main process has."""
    return f"{_own_name}.{next(_numbers)}" if _own_name else f"worker-{next(_numbers)}"


def levels() -> dict[str, int]:
    """Return the lowest level that the package's logger, and each below it, lets through."""
    manager = logging.root.manager
    names = [
        PACKAGE,
        *(name for name in list(manager.loggerDict) if name.startswith(f"{PACKAGE}.")),
    ]
    return {
        name: max(logger.getEffectiveLevel(), manager.disable + 1)
        for name in names
        if isinstance(logger := manager.loggerDict.get(name), logging.Logger)
    }


def adopt(name: str, parents_levels: Mapping[str, int]) -> None:
    """In a worker, take a name and the parent's levels in place of any earlier ones."""
    global _own_name
    _own_name = name
    for logger in levels() | dict(parents_levels):
        logging.getLogger(logger).setLevel(parents_levels.get(logger, logging.NOTSET))


def forward(send: Callable[[dict[str, Any]], None]) -> None:
    """In a worker, hand the fields of each of the package's records to `send`."""
    logger = logging.getLogger(PACKAGE)
    logger.addHandler(_ForwardingHandler(send))
    logger.propagate = False


def deliver(fields: Mapping[str, Any]) -> None:
    """Give a worker's record to this process's logger of the same name."""
    record = logging.makeLogRecord(fields)
    logger = logging.getLogger(record.name)
    # A faulty filter, or a handler that exits on a broken pipe, must not cut the worker off.
    with suppress(Exception, SystemExit):
        if logger.isEnabledFor(record.levelno):
            logger.handle(record)


class _ForwardingHandler(logging.Handler):
    """Reduces a record to text and numbers, since its arguments may be impossible to pickle."""

    def __init__(self, send: Callable[[dict[str, Any]], None]) -> None:
        super().__init__()
        self._send = send

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self.format(record)  # fills in `message`, and `exc_text` with any traceback
            fields = {key: value for key, value in vars(record).items() if type(value) in _PLAIN}
            if not (record.processName or "").startswith(f"{_own_name}."):
                fields["processName"] = _own_name
            self._send(fields | {"msg": record.message, "args": None})
        except Exception:
            self.handleError(record)
