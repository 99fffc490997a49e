import pytest

import hydro_opt as ho
from hydro_opt.api import functions

from .support import BASE


@pytest.fixture
def run(monkeypatch):
    """Return a function that schedules with a given method in place of a registered one."""

    def schedule(method, network=BASE, study=None, **options):
        monkeypatch.setattr(functions, "find_method", lambda name: method)
        options = {"work_limit": 1000, "workers": 1} | options
        return ho.schedule(network, ho.Study(**study or {}), **options)

    return schedule
