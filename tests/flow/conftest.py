from contextlib import nullcontext

import pytest

from hydro_opt.workers.worker import Worker


@pytest.fixture(scope="module")
def worker():
    with Worker() as shared:
        yield shared


@pytest.fixture(autouse=True)
def _one_worker_for_all_cases(monkeypatch, request):
    """Starting a worker takes longer than most of these cases."""
    shared = lambda: nullcontext(request.getfixturevalue("worker"))  # noqa: E731
    monkeypatch.setattr("tests.flow.support.Worker", shared)
