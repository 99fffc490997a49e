"""Public networks against live EPANET."""

import numpy as np
import pytest

from hydro_opt.hydraulics.gradient import GradientSolver
from hydro_opt.hydraulics.state import conditions_at
from tests.hydraulics.support import assert_as_epanet, assert_close, catalogued, epanet, network_of


def with_real_sizes(name):
    text = catalogued(name)
    if name == "hanoi":
        for diameter in (1016, 762, 609.6):
            text = text.replace("0.0001", str(diameter), 12)
        assert min(link.diameter for link in network_of(text).links) > 0.6
    return text


@pytest.mark.parametrize("name", ["net1", "net3", "hanoi", "anytown", "balerma"])
def test_every_step_of_a_day_agrees_with_epanet(name):
    text = with_real_sizes(name)
    network = network_of(text)
    solver, state = GradientSolver(network), None
    for time, heads, flows in zip(*epanet(text, network, 24 * 3600), strict=True):
        levels = [
            round(heads[network.node_index[tank.id]] - tank.elevation, 9) for tank in network.tanks
        ]
        levels = [at_limit(tank, level) for tank, level in zip(network.tanks, levels, strict=True)]
        state = solver.solve(conditions_at(network, int(time), levels=levels), state)
        assert state.converged
        assert_close(state, heads, flows)


def at_limit(tank, level):
    """Undo the rounding of EPANET's heads, which hides that a tank is full or empty."""
    return next((at for at in (tank.min_level, tank.max_level) if abs(level - at) < 1e-8), level)


def test_a_city_agrees_with_epanet_and_a_warm_start_takes_one_iteration():
    network, state = assert_as_epanet(catalogued("net6"))
    again = GradientSolver(network).solve(conditions_at(network, 0), state)
    assert again.iterations == 1
    np.testing.assert_allclose(again.heads, state.heads, atol=1e-5)
