"""Starting processes takes most of a small placement's time, so most tests do without."""

from types import SimpleNamespace

import pytest

from hydro_opt.api import running
from hydro_opt.driver import loop
from hydro_opt.valves import placement
from hydro_opt.workers.pool import WorkerMessage, WorkerPool
from hydro_opt.workers.worker import Worker


class Here(Worker):
    """Makes its calls in this process."""

    closed = False

    def __init__(self):
        pass

    def call(self, function, *arguments, timeout):
        return function(*arguments)

    def close(self):
        pass


class PoolHere(WorkerPool):
    """Runs a function to its end in this process, and then hands out its messages."""

    running = True

    def start(self, function, *arguments):
        self.messages = []
        channel = SimpleNamespace(send=lambda *message: self.messages.append(message))
        channel.send("return", function(channel, *arguments))

    def receive(self):
        return WorkerMessage(None, *self.messages.pop(0))


@pytest.fixture
def real_workers():
    """Asking for this leaves the processes as a user has them."""


@pytest.fixture(autouse=True)
def _in_this_process(request, monkeypatch):
    if "real_workers" not in request.fixturenames:
        monkeypatch.setattr(running, "Worker", Here)
        monkeypatch.setattr(placement, "WorkerPool", PoolHere)
        monkeypatch.setattr(loop, "side_replays", lambda *_: ())
