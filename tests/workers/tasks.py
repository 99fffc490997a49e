"""What the tests have their workers do. A worker imports this, so it imports little."""

import logging
import os
import subprocess
import sys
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


def load_read_and_print():
    """Return what is on standard input."""
    import scipy.linalg  # noqa: F401

    os.write(1, b"A solver's banner.\n")
    return os.read(0, 1)


def prefix():
    return sys.prefix


_kept = []


def start_a_family(inp):
    """Hold a project, a worker and another program open. Return the three processes."""
    from hydro_opt.epanet.library import Engine
    from hydro_opt.epanet.project import Project

    worker = Worker()
    code = "import time; print(flush=True); time.sleep(600)"
    solver = subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE)
    solver.stdout.readline()
    _kept.extend((Project(inp, Engine.SEARCH), worker, solver))
    return os.getpid(), worker.call(os.getpid, timeout=300), solver.pid


def least(solver):
    import pyomo.environ as pyo

    from hydro_opt.formulations.solvers import solve

    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 9))
    model.need = pyo.Constraint(expr=2 * model.x >= 5)
    model.cost = pyo.Objective(expr=model.x)
    return solve(model, solver).objective


def report_only_the_start(channel, task, role):
    """Take part in a search whose time is up at its first evaluation, as after compiling."""
    from dataclasses import replace

    from hydro_opt.scheduling.auto.search_process import take_part

    take_part(channel, replace(task, deadline=time.monotonic()), role)


class SlowToLoad:
    """Takes two seconds to unpickle, as a request does whose imports are slow."""

    def __reduce__(self):
        return time.sleep, (2,)
