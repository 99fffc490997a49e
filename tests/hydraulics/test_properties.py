"""Seeded random networks."""

from dataclasses import replace

import numpy as np
import pytest

from hydro_opt.hydraulics.gradient import GradientSolver
from hydro_opt.hydraulics.state import conditions_at
from tests.hydraulics.random_networks import assert_obeys_the_laws, looped, towers
from tests.hydraulics.support import assert_as_epanet, network_of


def cold_then_warm(text):
    """Check a solve, and one from it at a lower demand. Return the first and its demands."""
    network = network_of(text)
    solver, conditions = GradientSolver(network), conditions_at(network, 0)
    lower = replace(conditions, demands=0.6 * conditions.demands)
    cold = solver.solve(conditions)
    for given, state in ((conditions, cold), (lower, solver.solve(lower, cold))):
        assert state.converged
        assert_obeys_the_laws(network, given, state)
    return cold, conditions.demands


@pytest.mark.parametrize("seed", range(30))
def test_looped_networks_agree_with_epanet(seed):
    assert_as_epanet(looped(seed))


@pytest.mark.parametrize("seed", range(60))
def test_networks_full_of_valves_obey_the_laws(seed):
    cold_then_warm(looped(seed, valve_share=0.5))


@pytest.mark.parametrize("margin", [-0.01, 0, 0.001, 0.3])
@pytest.mark.parametrize("seed", range(12))
def test_a_zone_fed_by_towers_lacks_only_what_the_settings_lack(seed, margin):
    state, demands = cold_then_warm(towers(seed, margin))
    np.testing.assert_allclose(state.cut_off, max(-margin, 0) * demands, atol=1e-12)
    assert (state.heads[demands > 0].min() > 0) == (margin >= 0)


@pytest.mark.parametrize(("seed", "valve_share"), [(612, 0.5), (743, 0.5), (182, 0.9)])
def test_statuses_settle_between_several_parts_that_lack_water(seed, valve_share):
    assert cold_then_warm(looped(seed, valve_share))[0].cut_off.any()


@pytest.mark.parametrize("seed", [205, 353])
def test_a_pump_that_reopens_into_still_water_does_not_diverge(seed):
    cold_then_warm(towers(seed, 0.001))
