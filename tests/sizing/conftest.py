import pytest

from hydro_opt.workers.worker import Worker


@pytest.fixture(scope="package")
def worker():
    with Worker() as running:
        yield running
