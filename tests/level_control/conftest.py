import pytest

from hydro_opt.workers.worker import Worker, kept_warm
from tests.level_control.support import Fortnights


@pytest.fixture(scope="module")
def fortnights(tmp_path_factory):
    with kept_warm(), Worker() as worker:
        yield Fortnights(tmp_path_factory.mktemp("models"), worker)
