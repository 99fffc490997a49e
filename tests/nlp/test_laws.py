"""The smooth laws, against EPANET's and against closed forms."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

from hydro_opt.formulations.smooth.laws import (
    Efficiency,
    Sigmoid,
    SmoothLoss,
    fitted_efficiency,
    prandtl_karman,
    smooth_loss,
)
from hydro_opt.formulations.smooth.model_data import PumpSet
from hydro_opt.network.curves import ConstantPower, PowerLawCurve
from hydro_opt.network.graph import HydraulicOptions, Pipe, Pump
from hydro_opt.network.laws import WATER_WEIGHT, head_loss

ROUGHNESS = {"H-W": (60, 150), "C-M": (0.009, 0.02), "D-W": (1e-6, 5e-3)}
CURVE = PowerLawCurve(80.0, 2000.0, 2.0)


@pytest.mark.parametrize("law", ROUGHNESS)
def test_a_smooth_loss_is_odd_and_rising_and_close_to_epanets(law):
    rng, options = np.random.default_rng(0), HydraulicOptions(head_loss=law)
    for _ in range(20):
        bore, roughness = rng.uniform(0.08, 1.2), np.exp(rng.uniform(*np.log(ROUGHNESS[law])))
        pipe = Pipe("p", "a", "b", 500.0, bore, roughness, rng.choice([0.0, 4.0]))
        loss, area = smooth_loss(pipe, options), math.pi * bore**2 / 4
        flows = area * np.linspace(0.3, 3, 10)
        assert loss(flows) == pytest.approx(head_loss(pipe, flows, options), rel=0.08)
        assert loss(-flows) == pytest.approx(-loss(flows))
        assert (np.diff(loss(area * np.linspace(-0.5, 0.5, 201))) > 0).all()
        step = 1e-5 * area  # Q |Q| would have a curvature of 2 r right up to zero
        assert abs(loss(2 * step) - 2 * loss(step)) / step**2 < 0.05 * loss(area) / area**2


def test_the_law_for_rough_pipes_tends_to_colebrooks_at_the_second_order():
    pipe, viscosity = Pipe("p", "a", "b", 1000.0, 0.3, 1e-3), 1.3e-6
    law = prandtl_karman(pipe, viscosity, 1e-3)

    def colebrook(flow):
        reynolds, relative = 4 * flow / (math.pi * viscosity * 0.3), 1e-3 / 0.3 / 3.71
        root = brentq(
            lambda x: x + 2 * math.log10(2.51 * x / reynolds + relative), 1, 30, xtol=1e-14
        )
        return 8 * 1000 / (math.pi**2 * 9.81 * 0.3**5) * (flow / root) ** 2

    misses = [abs(law(flow) - colebrook(flow)) for flow in (0.1, 0.4, 1.6)]
    assert misses[0] < 1e-3 * colebrook(0.1)
    assert misses[2] < misses[1] / 3 < misses[0] / 9  # the error falls in metres, not just in share


@pytest.mark.parametrize("exponent", [1.852, 2.0])
def test_the_variance_adds_what_the_reduction_says(exponent):
    variance, flows = 1e-4, np.array([-0.1, 0.06, 0.2])
    plain = SmoothLoss(1.0, exponent, 1e-6)
    added = plain.with_variance(variance)(flows) - plain(flows)
    whole = np.sign(flows) * (flows**2 + (exponent - 1) * variance) ** (exponent / 2)
    assert added == pytest.approx(whole - plain(flows), rel=0.02)


def test_the_fit_finds_an_efficiency_of_its_own_form_and_stays_above_zero():
    true = Efficiency(0.8, Sigmoid(0.5, -3.0, 0.05), Sigmoid(2.0, -6.0, 0.4))
    flows = np.linspace(0.03, 0.42, 30)
    fitted = fitted_efficiency(flows, true(flows), np.ones(30), 0.05, 0.4)
    assert fitted(flows) == pytest.approx(true(flows), abs=2e-3)
    assert (fitted(np.linspace(0, 5, 100)) > 0).all()


def test_pumps_work_where_their_curve_meets_the_systems_and_the_best_runs_first():
    pumps = [Pump("worn", "a", "b", CURVE, 0.5), Pump("new", "a", "b", CURVE, 0.8)]
    found = PumpSet(pumps, (1.0, 1.0), 1.0, friction=1000.0, static=50.0)
    one, both = math.sqrt(30 / 3000), math.sqrt(30 / 1500)
    assert found.pumps == ("new", "worn")
    assert found.points(50.0)[0][0] == pytest.approx([one, both], rel=1e-3)
    half = found.duties(50.0, one / 2)
    assert half.shares == pytest.approx([0.5, 0.0], abs=1e-3)
    assert half.power == pytest.approx(WATER_WEIGHT * one * 60 / 0.8 / 2000, rel=2e-3)
    assert found.duties(50.0, (one + both) / 2).shares == pytest.approx([1.0, 0.5], abs=5e-3)
    assert not found.duties(90.0, one).shares.any()


def test_a_pump_that_may_slow_down_does_so_instead_of_resting():
    found = PumpSet([Pump("p", "a", "b", CURVE)], (0.8, 1.0), 1.0, 1000.0, 50.0)
    duties = found.duties(50.0, 0.06)
    assert duties.speed == pytest.approx(math.sqrt((50 + 3000 * 0.06**2) / 80), abs=0.02)
    assert duties.shares[0] > 0.85


def test_a_pump_of_constant_power_draws_it_at_any_lift():
    found = PumpSet([Pump("p", "a", "b", ConstantPower(30e3), 0.75)], (1.0, 1.0), 1.0, 500.0, 40.0)
    for static in (30.0, 60.0):
        flow, power = (each.item() for each in found.points(static))
        assert power == pytest.approx(40.0)
        assert WATER_WEIGHT * flow * (static + 500 * flow**2) == pytest.approx(30e3, rel=5e-3)
