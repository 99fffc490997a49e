"""What surrounds every command: its log, the signals that stop it, and its exit status."""

import inspect
import logging
import math
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import NoReturn

import typer

from hydro_opt.cli.options import Command, Verbose, with_parameters
from hydro_opt.errors import HydroOptError, InputError

logger = logging.getLogger(__name__)

ACCEPTED, OUR_FAULT, BAD_INPUT, REJECTED = 0, 1, 2, 3
DEBUG_VARIABLE = "HYDRO_OPT_DEBUG"

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# A signal sent to both a process and its group, or a key held down, is still one request.
_ONE_REQUEST_SECONDS = 2.0


def as_command(function: Command) -> Command:
    """Give a function the option --verbose, and end it with an exit status whatever happens."""

    @wraps(function)
    def run(*, verbose: int, **given: object) -> NoReturn:
        with _log_shown(verbose) if verbose else nullcontext(), _clean_ending():
            logger.info("The command %s begins.", function.__name__.replace("_", "-"))
            status = function(**given) or ACCEPTED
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
    finally:
        package.removeHandler(handler)
        package.setLevel(level)
        package.propagate = propagate


@contextmanager
def _clean_ending() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, and turn every failure into a message and an exit status."""
    last_request = -math.inf

    def stop(number: int, frame: object) -> None:
        nonlocal last_request
        if time.monotonic() - last_request > _ONE_REQUEST_SECONDS:
            last_request = time.monotonic()
            raise KeyboardInterrupt

    earlier = {number: signal.signal(number, stop) for number in _STOP_SIGNALS}
    try:
        yield
    except InputError as error:
        _fail(BAD_INPUT, f"Error: {error}")
    except HydroOptError as error:
        _fail(REJECTED, f"Error: {error}\nThere is no verdict, and nothing was written.")
    except KeyboardInterrupt:
        _fail(REJECTED, "Stopped before there was a result. Nothing was written.")
    except Exception as error:
        logger.exception("An unexpected error was raised.")
        if os.environ.get(DEBUG_VARIABLE):
            raise
        cause = f"{type(error).__name__}: {error}".strip().splitlines()[-1]
        advice = f"This is a fault in hydro-opt. Set {DEBUG_VARIABLE}=1 to see where."
        _fail(OUR_FAULT, f"Error: {cause}\n{advice}")
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def unstoppable() -> None:
    """Ignore signals for the rest of the command, so that a result in hand gets written."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _fail(status: int, message: str) -> NoReturn:
    from hydro_opt.cli.terminal import Terminal

    Terminal(stderr=True).say(message, "red")
    raise typer.Exit(status)
