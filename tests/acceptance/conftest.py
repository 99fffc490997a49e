import pytest

import hydro_opt as ho
from hydro_opt.api import arguments
from hydro_opt.driver.options import MethodOptions
from hydro_opt.scheduling.registry import Choice
from hydro_opt.workers.worker import Worker

from .support import BASE


@pytest.fixture
def run(monkeypatch):
    """Return a function that schedules with a given method in place of a registered one."""

    def schedule(method, network=BASE, study=None, **options):
        choice = Choice("auto", method, MethodOptions())
        monkeypatch.setattr(arguments, "choose", lambda *_: choice)
        options = {"work_limit": 1000, "workers": 1} | options
        return ho.schedule(network, ho.Study(**study or {}), **options)

    return schedule


@pytest.fixture(scope="module")
def worker():
    with Worker() as shared:
        yield shared
