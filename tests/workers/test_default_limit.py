"""The default time limit leaves a slow machine the time to load."""

import time

import pytest

from hydro_opt.api.arguments import budget_of


@pytest.mark.parametrize(("loading", "expected"), [(0.5, 50), (4.0, 74), (600.0, 110)])
def test_only_the_default_limit_grows_with_the_time_of_loading(monkeypatch, loading, expected):
    monkeypatch.setattr(time, "monotonic", lambda: 1000.0)
    assert budget_of(None, None, 1000 - loading).time_limit == expected
    assert budget_of(20, None, 1000 - loading).time_limit == 20
    assert budget_of(None, 5000, 1000 - loading).time_limit is None
