"""How a command ends: its exit status, its errors, and the signals that stop it."""

import math
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import typer

from hydro_opt.errors import HydroOptError, InputError

ACCEPTED, OUR_FAULT, BAD_INPUT, REJECTED = 0, 1, 2, 3
DEBUG_VARIABLE = "HYDRO_OPT_DEBUG"

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# A signal sent to both a process and its group, or a key held down, is still one request.
_ONE_REQUEST_SECONDS = 2.0


@contextmanager
def clean_ending() -> Iterator[None]:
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
        if os.environ.get(DEBUG_VARIABLE):
            raise
        cause = f"{type(error).__name__}: {error}".strip().splitlines()[-1]
        advice = f"This is a fault in hydro-opt. Set {DEBUG_VARIABLE}=1 to see where."
        _fail(OUR_FAULT, f"Error: {cause}\n{advice}")
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def unstoppable() -> None:
    """Ignore signals for the rest of a `clean_ending`, so that a result in hand gets written."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _fail(status: int, message: str) -> NoReturn:
    from hydro_opt.cli.terminal import Terminal

    Terminal(stderr=True).say(message, "red")
    raise typer.Exit(status)
