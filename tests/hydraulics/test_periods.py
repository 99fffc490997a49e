"""Schedules through time, against live EPANET and closed forms."""

import math
import re

import numpy as np
import pytest

from hydro_opt.hydraulics.gradient import GradientSolver
from hydro_opt.hydraulics.periods import simulate
from hydro_opt.hydraulics.state import BoundaryConditions, conditions_at
from hydro_opt.network.operation import DAY, HOUR
from hydro_opt.problem.policies.schedule import Run, Schedule
from tests.hydraulics.support import catalogued, epanet, model, network_of, without_controls

NOTHING = Schedule((), ())
CYLINDER, FUNNEL = "T 30 2 0.5 5 8 0", "T 30 2 0.5 5 8 0 V"


def town(tank=CYLINDER, pump="", **sections):
    return model(
        junctions="A 0 0;J 0 12 D",
        reservoirs="R 5 H",
        tanks=tank,
        pipes="main A J 400 200 110;riser J T 100 200 110",
        pumps=f"P R A HEAD C {pump}",
        curves="C 25 30;V 0 0;V 1 20;V 3 120;V 5 300",
        patterns="D 0.5 1 2 0.7;H 1 1.2;S 1 0 0.95",
        times="HYDRAULIC TIMESTEP 0:25;PATTERN TIMESTEP 2:00",
        options="DEMAND MULTIPLIER 1.1",
        **sections,
    )


def assert_levels_as_epanet(text, schedule, duration=DAY):
    """Give EPANET the schedule as timers, and compare the steps and the levels."""
    timers = [f"LINK {link} CLOSED AT TIME 0" for link in schedule.links]
    for run in schedule.runs:
        timers.append(f"LINK {run.link} {run.setting or 'OPEN'} AT TIME {run.start / HOUR}")
        timers.append(f"LINK {run.link} CLOSED AT TIME {run.end / HOUR}")
    network = network_of(text)
    timed = text.replace("[END]", "\n".join(["[CONTROLS]", *timers, "[END]"]))
    times, heads, _ = epanet(timed, network, duration)
    simulation = simulate(network, schedule, [0, duration], mean_levels=False)
    assert simulation.converged
    np.testing.assert_allclose(simulation.times, times, rtol=0, atol=1)
    levels = [heads[:, network.node_index[tank.id]] - tank.elevation for tank in network.tanks]
    np.testing.assert_allclose(simulation.levels, np.transpose(levels), rtol=0, atol=0.001)
    return simulation


def test_net1_fills_its_tank_as_in_epanet():
    simulation = assert_levels_as_epanet(catalogued("net1"), NOTHING)
    assert simulation.levels.max() == pytest.approx(45.72)


def test_net1_follows_a_schedule_as_in_epanet():
    runs = (Run("9", 0, 22500), Run("9", 36000, 63900, 0.95), Run("9", 63900, DAY, 1.05))
    assert_levels_as_epanet(catalogued("net1"), Schedule(("9",), runs))


@pytest.mark.parametrize(
    "schedule",
    [NOTHING, Schedule(("pmp1", "pmp6"), (Run("pmp1", 900, 30600), Run("pmp6", 18000, 72900)))],
)
def test_van_zyl_as_in_epanet(public_network, schedule):
    text = without_controls(public_network("van_zyl").read_text())
    for pump in schedule.links:  # EPANET lets a speed pattern overrule the timers
        text = re.sub(rf"(?m)^(\s*{pump}\s.*HEAD.*)PATTERN\s+\S+", r"\1", text)
    assert_levels_as_epanet(text, schedule)


@pytest.mark.parametrize("tank", [CYLINDER, FUNNEL, f"{FUNNEL} YES"])
@pytest.mark.parametrize("pump", ["", "PATTERN S"])
def test_volume_curves_overflow_and_speed_patterns_as_in_epanet(tank, pump):
    assert_levels_as_epanet(town(tank, pump), NOTHING, 4 * HOUR)


def test_an_empty_tank_cuts_its_zone_off():
    simulation = simulate(network_of(town()), Schedule(("P",), ()), [0, DAY], mean_levels=False)
    steps = np.diff(simulation.times)
    given = -steps @ [state.flows[1] for state in simulation.states]
    assert given == pytest.approx(1.5 * math.pi * 16, abs=0.02)
    assert simulation.levels[-1] == 0.5
    assert simulation.states[-1].cut_off[1] > 0


def test_a_period_has_the_mean_of_the_patterns():
    network = network_of(town())
    conditions = conditions_at(network, HOUR, 5 * HOUR)
    assert conditions.demands[1] / network.units.flow.size == pytest.approx(13.2 * 4.5 / 4)
    assert conditions.heads[2] == pytest.approx(5 * 4.4 / 4)


def test_mean_levels_pass_the_limits_by_the_closed_form():
    network = network_of(town())
    simulation = simulate(network, Schedule(("P",), ()), [0, HOUR, 8 * HOUR], mean_levels=True)
    drawn = np.array([0, 0.5, 8.4]) * HOUR * 13.2 * network.units.flow.size
    np.testing.assert_allclose(simulation.levels[:, 0], 2 - drawn / (math.pi * 16))
    assert simulation.levels[-1, 0] < 0


@pytest.mark.parametrize("tank", [CYLINDER, FUNNEL])
def test_each_period_is_the_steady_state_at_its_mean_level(tank):
    network, edges = network_of(town(tank)), [0, HOUR, 4 * HOUR, 5 * HOUR, 16 * HOUR]
    solver = GradientSolver(network)
    simulation = simulate(network, NOTHING, edges, mean_levels=True, solver=solver)
    assert simulation.levels.max() > 5
    for period, state in enumerate(simulation.states):
        mean = simulation.levels[period : period + 2].mean(axis=0)
        conditions = conditions_at(network, *edges[period : period + 2], levels=mean)
        steady = solver.solve(BoundaryConditions(conditions.demands, conditions.heads))
        np.testing.assert_allclose(state.heads, steady.heads, atol=1e-5)
        np.testing.assert_allclose(state.flows, steady.flows, atol=1e-7)
    again = simulate(network, NOTHING, edges, mean_levels=True, solver=solver, start=simulation)
    assert [state.iterations for state in again.states] == [1] * 4


@pytest.mark.parametrize(
    ("edges", "message"), [([0, HOUR], "P switches at 900 s"), ([0, 900, 900], "times that rise")]
)
def test_edges_that_do_not_fit_are_refused(edges, message):
    with pytest.raises(ValueError, match=message):
        simulate(network_of(town()), Schedule(("P",), (Run("P", 0, 900),)), edges, mean_levels=True)
