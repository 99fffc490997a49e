"""The plain loop through EPANET, and what its recorders keep."""

import numpy as np
import pytest

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.network_states import DesignSimulator, record_states, states_at
from hydro_opt.epanet.plain_loop import PlainLoop
from hydro_opt.epanet.project import Project
from hydro_opt.epanet.recording import OutputRange, first_breach
from hydro_opt.network.graph import cross_section
from tests.hydraulics.support import model, network_of

HOURS = [0, 3600, 7200, 10800]
# The tank alone supplies 10 L/s, so that its level falls in a straight line.
HEADS = 55 - 0.01 * np.array(HOURS) / cross_section(10.0)


def draining(options="", diameter=200):
    return model(
        junctions="J 0 10",
        tanks="T 50 5 0 6 10 0",
        pipes=f"P T J 500 {diameter} 100",
        times="Duration 3:00",
        options=options,
    )


@pytest.mark.parametrize("engine", Engine)
def test_each_recorder_sees_each_solve_before_the_tanks_move(engine):
    steps, heads = [], []
    with Project(draining().encode(), engine) as project:
        ending = PlainLoop(project).run(
            steps.append, lambda _: heads.append(project.all_values("node", codes.HEAD)[1])
        )
    assert ending == "finished"
    assert [(step.time, step.converged) for step in steps] == [(time, True) for time in HOURS]
    assert heads == pytest.approx(HEADS, abs=1e-4)


def test_a_run_ends_at_a_recorders_word_or_at_the_most_solves():
    stopped, capped = [], []
    with Project(draining().encode(), Engine.SEARCH) as project:
        loop = PlainLoop(project, step=600)
        assert loop.run(lambda step: step.time == 1200, stopped.append) == "halted"
        loop.most_solves = 5
        assert loop.run(capped.append) == "chatter"
    assert [step.time for step in stopped] == [0, 600, 1200]
    assert len(capped) == 5


def test_a_run_that_does_not_converge_has_not_finished():
    text = draining("Trials 1;Unbalanced Stop")
    network = network_of(text)
    whole = record_states(text.encode(), network, "utf-8", 100)
    assert (whole.finished, whole.converged.tolist()) == (False, [False])
    assert states_at(text.encode(), network.units, HOURS).heads.shape == (2, 0)


def test_a_design_has_the_states_of_a_file_with_its_sizes_whatever_ran_before():
    options = "Demand Model PDA;Required Pressure 20"
    text = draining(options, diameter=150)
    network = network_of(text)
    simulator = DesignSimulator(draining(options).encode(), network, ["P"])
    runs = [simulator.run(np.array([size]), np.array([100.0])) for size in (300.0, 150.0)]
    simulator.close()
    whole = record_states(text.encode(), network, "utf-8", 100)
    assert runs[1].finished
    assert runs[1].heads == pytest.approx(whole.heads, abs=1e-6)
    assert (runs[0].heads[0] > whole.heads[0] + 1).all()
    assert simulator.required_pressure() == whole.required_pressure == pytest.approx(20)
    some = states_at(text.encode(), network.units, HOURS[1::2])
    assert np.array_equal(some.heads, whole.heads[:, 1::2])


@pytest.mark.parametrize(("before", "found"), [(10800, (7200, 1)), (7200, None)])
def test_the_first_breach_is_found_only_before_the_given_time(before, found):
    bounds = [OutputRange("flow", 0, high=11), OutputRange("head", 1, low=HEADS[1:3].mean())]
    assert first_breach(draining().encode(), Engine.REPLAY, bounds, before) == found
