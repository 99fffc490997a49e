"""The exit statuses and signals of the command. This is imported first, so it imports little."""

import os
import signal

ACCEPTED, OUR_FAULT, BAD_INPUT, REJECTED = 0, 1, 2, 3
STOPPED = "Stopped before there was a result. Nothing was written."


def stop_signals() -> list[int]:
    """Return Ctrl-C, SIGTERM, Ctrl-Break on Windows, and SIGHUP unless `nohup` has it ignored."""
    numbers: list[int] = [signal.SIGINT, signal.SIGTERM]
    for name in ("SIGBREAK", "SIGHUP"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            numbers.append(number)
    return numbers


def stop_at_once(number: int, frame: object) -> None:
    """End a process whose command has not begun, and so has nothing to tidy."""
    try:
        os.write(2, f"{STOPPED}{os.linesep}".encode())
    finally:
        os._exit(REJECTED)
