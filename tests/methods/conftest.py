import pytest

from hydro_opt.epanet.worker import Worker


@pytest.fixture(scope="package")
def worker():
    with Worker() as started:
        yield started
