"""What surrounds every command: its log, the signals that stop it, and its exit status."""

import inspect
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, NoReturn

import typer

from hydro_opt.cli import process
from hydro_opt.cli.options import Command, Verbose, with_parameters
from hydro_opt.cli.process import ACCEPTED, BAD_INPUT, OUR_FAULT, REJECTED
from hydro_opt.errors import HydroOptError, InputError, SavedElsewhereWarning
from hydro_opt.workers import interrupts
from hydro_opt.workers.temporary_folder import lacks_room, temporary_folder_error

__all__ = ["ACCEPTED", "REJECTED", "as_command"]

logger = logging.getLogger(__name__)

DEBUG_VARIABLE = "HYDRO_OPT_DEBUG"


class _StopRequest(KeyboardInterrupt):
    """If Python's own class passes through an `exec`, Python kills itself at the end regardless."""


def as_command(function: Command) -> Command:
    """Give a function the option --verbose, and end it with an exit status whatever happens."""

    @wraps(function)
    def run(*, verbose: int, **given: object) -> NoReturn:
        with _clean_ending(), _log_shown(verbose) if verbose else nullcontext():
            logger.info("The command %s begins.", function.__name__.replace("_", "-"))
            with _noticed() as saved_elsewhere:
                status = function(**given) or ACCEPTED
                interrupts.hold()
            for message in saved_elsewhere:
                _say(message)
                status = BAD_INPUT  # a script must not take the folder's files for this run's
            logger.info("The command ends, with exit status %d.", status)
        raise typer.Exit(status)

    kind = inspect.Parameter.KEYWORD_ONLY
    option = inspect.Parameter("verbose", kind, default=0, annotation=Verbose)
    return with_parameters(run, [*inspect.signature(function).parameters.values(), option])


@contextmanager
def _log_shown(verbosity: int) -> Iterator[None]:
    """Write the package's log to standard error. Other libraries' loggers are left alone."""
    from hydro_opt.cli.terminal import LogHandler
    from hydro_opt.study.provenance import versions

    package, handler = logging.getLogger("hydro_opt"), LogHandler()
    level, propagate = package.level, package.propagate
    package.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)
    package.addHandler(handler)
    package.propagate = False  # a library may have given the root logger a handler
    try:
        logger.info("Versions: %s.", ", ".join(" ".join(each) for each in versions()))
        yield
    except Exception as error:
        if not isinstance(error, HydroOptError):
            logger.exception("An unexpected error was raised.")
        raise
    finally:
        package.removeHandler(handler)
        package.setLevel(level)
        package.propagate = propagate


@contextmanager
def _noticed() -> Iterator[list[str]]:
    """Collect what is said of results that went to another folder than the one asked for."""
    messages: list[str] = []
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, *details: Any) -> None:  # noqa: ANN401
            if isinstance(message, SavedElsewhereWarning):
                messages.append(str(message))
            else:
                usual(message, *details)

        warnings.simplefilter("always", SavedElsewhereWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield messages


@contextmanager
def _clean_ending() -> Iterator[None]:
    """Treat other signals as Ctrl-C, and turn every failure into a message and an exit status."""
    numbers = process.stop_signals()
    # The process's own command is its last act, and a late signal must not alter its status.
    for_good = signal.getsignal(signal.SIGINT) is process.stop_at_once
    with interrupts.stop_requests(numbers, _StopRequest, then_ignored=for_good):
        try:
            try:
                yield
            finally:
                interrupts.hold()
        except (Exception, KeyboardInterrupt) as error:
            _report(error)


def _report(error: BaseException) -> NoReturn:
    if isinstance(error, InputError):
        _fail(BAD_INPUT, f"Error: {error}")
    # A library that is stopped while it loads raises errors of its own, and may not load again.
    if isinstance(error, KeyboardInterrupt) or interrupts.stop_requested():
        sys.stderr.write(f"{process.STOPPED}\n")
        raise typer.Exit(REJECTED)
    if isinstance(error, OSError) and lacks_room(error):
        error = temporary_folder_error(error)
    if isinstance(error, HydroOptError):
        _fail(REJECTED, f"Error: {error}\nThere is no verdict, and nothing was written.")
    if os.environ.get(DEBUG_VARIABLE):
        raise error
    cause = f"{type(error).__name__}: {error}".strip().splitlines()[-1]
    advice = f"This is a fault in hydro-opt. Set {DEBUG_VARIABLE}=1 to see where."
    _fail(OUR_FAULT, f"Error: {cause}\n{advice}")


def _fail(status: int, message: str) -> NoReturn:
    _say(message)
    raise typer.Exit(status)


def _say(message: str) -> None:
    from hydro_opt.cli.terminal import Terminal

    Terminal(stderr=True).say(message, "red")
