"""Starting processes takes most of a small placement's time, so most tests do without."""

from types import SimpleNamespace

import pytest

from hydro_opt.api import running
from hydro_opt.driver import design_case
from hydro_opt.valves import placement
from hydro_opt.valves.search import search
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


@pytest.fixture
def real_workers():
    """Asking for this leaves the processes as a user has them."""


@pytest.fixture(autouse=True)
def _in_this_process(request, monkeypatch):
    def listen(task, referee, _):
        search(SimpleNamespace(send=lambda _, news: referee.hear(news)), task)

    if "real_workers" not in request.fixturenames:
        monkeypatch.setattr(running, "Worker", Here)
        monkeypatch.setattr(placement, "_listen", listen)
        monkeypatch.setattr(design_case, "side_replays", lambda *_: ())
