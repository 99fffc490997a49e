"""The model and the algorithms of Pecci, Abraham and Stoianov (2017)."""

import numpy as np
import pytest

import hydro_opt as ho
from hydro_opt.network.graph import HydraulicOptions, Pipe
from hydro_opt.network.laws import friction_loss
from hydro_opt.valves.pecci import quadratic_fit
from tests.valves.support import assert_proven, place, random_town


def test_each_fit_is_the_better_by_its_own_error():
    pipe, flows = Pipe("1", "A", "B", 1000, 0.2, 110), np.linspace(0.0005, 0.05, 500)
    true = friction_loss(pipe, flows, HydraulicOptions())
    absolute, relative = (
        np.polyval([*quadratic_fit(pipe, HydraulicOptions(), 0.05, kind), 0], flows) - true
        for kind in (False, True)
    )
    assert np.linalg.norm(absolute) < np.linalg.norm(relative)
    assert np.linalg.norm(relative / true) < np.linalg.norm(absolute / true)
    assert np.abs(absolute).max() < 0.01 * true[-1]


@pytest.mark.parametrize(
    ("method", "fit"), [("oa", "relative"), ("oa-penalty", "absolute"), ("minlp", "absolute")]
)
def test_where_loss_is_quadratic_the_model_agrees_with_epanet(tmp_path, method, fit):
    sections = random_town(1, 4, "C-M", times="DURATION 2")
    result = place(tmp_path, sections, 2, method=method, options={"fit": fit})
    assert assert_proven(result, sections).min(axis=1) == pytest.approx(25, abs=0.01)
    record = result.to_dict()
    assert (record["method"], record["lower_bound"]) == (method, None)
    assert record["model_objective"] == pytest.approx(result.average_zone_pressure, abs=0.002)


def test_net25_has_the_published_objective(public_network):
    limits = {"min_pressure": 30, "max_velocity": 1, "work_limit": 10**7, "workers": 1}
    result = ho.place_valves(public_network("net25"), 1, method="oa", **limits)
    assert result.accepted and list(result.valves.index) == ["11"]
    assert result.to_dict()["model_objective"] == pytest.approx(33.63, abs=0.005)
