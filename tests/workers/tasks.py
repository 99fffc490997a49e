"""What the tests have their workers do. A worker imports this, so it imports little."""

import logging
import os
import threading
import time
from pathlib import Path

from hydro_opt.errors import InputError
from hydro_opt.workers.worker import Worker

LOGGER = "hydro_opt.tested"
logger = logging.getLogger(LOGGER)


def echo(channel):
    """Send each message back, until one says how to end."""
    while True:
        kind, value = channel.receive(None)
        if kind == "stop":
            return value
        if kind == "crash":
            os._exit(9)
        if kind == "refuse":
            raise InputError(value)
        channel.send(kind, value)


def count(channel, most):
    for number in range(most):
        channel.send("number", number)


def square_unless_negative(number):
    if number < 0:
        os._exit(9)
    return number**2


def own_process(job, heartbeat):
    return os.getpid()


def beat_for_ever(folder, heartbeat):
    Path(folder, "begun").touch()
    try:
        while True:
            heartbeat()
            time.sleep(0.01)
    finally:
        Path(folder, "unwound").touch()


class Unpicklable:
    """Counts how often it is written."""

    def __init__(self):
        self.lock, self.written = threading.Lock(), 0

    def __str__(self):
        self.written += 1
        return "<cannot be pickled>"


def log_at_two_levels():
    """Return how many records were made."""
    argument = Unpicklable()
    logger.debug("100%% of %s", argument)
    logger.info("100%% of %s", argument, extra={"thing": argument})
    return argument.written


def log_here_and_below():
    log_at_two_levels()
    with Worker() as worker:
        worker.call(log_at_two_levels, timeout=60)


def log_for_ever(channel=None):
    while True:
        logger.warning("Still here.")
        time.sleep(0.001)


def send_while_logging(channel, most):
    threading.Thread(target=log_for_ever, daemon=True).start()
    for number in range(most):
        channel.send("block", bytes([number]) * 100_000)
