"""Each element in each of its statuses, against live EPANET and closed forms."""

import math

import numpy as np
import pytest

from hydro_opt.errors import InputError
from hydro_opt.hydraulics.gradient import GradientSolver
from hydro_opt.hydraulics.state import Command, conditions_at
from hydro_opt.network.laws import Friction, friction_loss, pump_flow, pump_head
from tests.hydraulics.support import assert_as_epanet, model, network_of, solved

CURVES = {
    "one point": "C 30 40",
    "three points": "C 0 55;C 30 40;C 50 15",
    "convex": "C 0 55;C 10 35;C 60 10",
    "two points": "C 0 55;C 60 5",
    "from a flow": "C 5 55;C 30 40;C 50 15",
    "five points": "C 0 55;C 10 52;C 20 44;C 40 32;C 60 5",
}
LAWS = {"H-W": 110, "D-W": 0.3, "C-M": 0.012}


def between(upstream, downstream, **sections):
    """Return two reservoirs with a pipe from each, to A and from B, for an element to join."""
    return model(
        junctions="A 5 1;B 2 0",
        reservoirs=f"U {upstream};D {downstream}",
        pipes="in U A 300 200 110;out B D 300 200 110",
        **sections,
    )


def pumped(curve, lift, speed=1.0):
    return between(10, 10 + lift, pumps=f"X A B HEAD C SPEED {speed}", curves=CURVES[curve])


def one_pipe(law, demand):
    pipes = f"X R J 5000 50 {LAWS[law]} 4"
    return model(
        junctions=f"J 0 {demand}", reservoirs="R 90", pipes=pipes, options=f"HEADLOSS {law}"
    )


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("demand", [0, 0.05, 0.12, 1.2, -1.2])
def test_pipe_from_still_to_turbulent(law, demand):
    assert_as_epanet(one_pipe(law, demand))


@pytest.mark.parametrize("law", LAWS)
def test_friction_has_the_derivative_of_the_loss(law):
    network = network_of(one_pipe(law, 0))
    flows = np.geomspace(1e-6, 0.1, 200) * np.resize([1, -1], 200)
    losses, slopes = Friction(network.links * 200, network.options)(flows)
    at, above, below = (
        friction_loss(network.links[0], flows * scale, network.options)
        for scale in (1, 1 + 1e-6, 1 - 1e-6)
    )
    np.testing.assert_allclose(losses, at, rtol=1e-12)
    np.testing.assert_allclose(slopes, (above - below) / (2e-6 * flows), rtol=1e-6)


def test_parallel_pipes_share_by_the_closed_form():
    pipes = "short R J 100 150 100;long R J 800 150 100"
    _, state = solved(model(junctions="J 0 30", reservoirs="R 50", pipes=pipes))
    assert state.flows[0] / state.flows[1] == pytest.approx(8 ** (1 / 1.852), rel=1e-6)


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("speed", [0.8, 1, 1.3])
@pytest.mark.parametrize("lift", [-5, 25, 60])
def test_pump_runs_or_shuts_off(curve, speed, lift):
    _, state = assert_as_epanet(pumped(curve, lift, speed))
    assert state.is_open[2] == (lift < 53 * speed**2)


@pytest.mark.parametrize("curve", CURVES)
def test_pump_reopens_on_its_curve(curve):
    _, shut = solved(pumped(curve, 60))
    network = network_of(pumped(curve, 25))
    state = GradientSolver(network).solve(
        conditions_at(network, 0, commands={"X": Command(True, 0.9)}), shut
    )
    lift, curve = state.heads[1] - state.heads[0], network.link("X").curve
    assert pump_head(curve, state.flows[2], 0.9) == pytest.approx(lift)
    assert pump_flow(curve, lift, 0.9) == pytest.approx(state.flows[2], rel=1e-5)


@pytest.mark.parametrize("lift", range(5, 55, 4))
def test_pump_settles_on_a_curve_with_kinks(lift):
    curve = "C 0 55;C 10 54;C 20 30;C 40 28;C 60 5"
    network, state = solved(between(10, 10 + lift, pumps="X A B HEAD C", curves=curve))
    head = pump_head(network.link("X").curve, state.flows[2])
    assert head == pytest.approx(state.heads[1] - state.heads[0])


def test_pump_below_its_first_point_gives_its_shutoff_head():
    text = model(
        junctions="J 0 2", reservoirs="R 0", pumps="X R J HEAD C", curves=CURVES["from a flow"]
    )
    assert solved(text)[1].heads[0] == pytest.approx(55)


@pytest.mark.parametrize("speed", [0.7, 1])
@pytest.mark.parametrize("lift", [-5, 25, 300])
def test_constant_power(speed, lift):
    assert_as_epanet(between(10, 10 + lift, pumps=f"X A B POWER 8 SPEED {speed}"))


@pytest.mark.parametrize(
    ("valve", "upstream", "downstream", "is_open"),
    [
        ("PRV 30 2", 60, 20, True),
        ("PRV 70 2", 60, 20, True),
        ("PRV 10 2", 60, 20, False),
        ("PRV 70 2", 20, 60, False),
        ("PSV 45 2", 60, 20, True),
        ("PSV 10 2", 60, 20, True),
        ("PSV 70 2", 60, 20, False),
        ("PSV 10 0", 20, 60, False),
        ("FCV 20 2", 60, 20, True),
        ("FCV 900 0", 60, 20, True),
        ("FCV 100 60", 60, 20, True),
        ("FCV 20 2", 20, 60, True),
        ("FCV 0 2", 60, 20, False),
        ("TCV 50 2", 60, 20, True),
        ("TCV 0 2", 20, 60, True),
        ("PBV 15 2", 60, 20, True),
        ("PBV 1 50", 60, 20, True),
        ("PBV 15 0", 25, 20, True),
        ("GPV G 0", 60, 20, True),
        ("GPV G 0", 20, 25, True),
        ("PCV 40 3", 60, 20, True),
        ("PCV 10 3 P", 60, 20, True),
        ("PCV 40 3 P", 60, 20, True),
        ("PCV 100 3 P", 20, 60, True),
    ],
)
def test_valve(valve, upstream, downstream, is_open):
    curves = "G 0 0;G 20 2;G 40 15;G 60 18;P 20 5;P 60 50;P 100 100"
    text = between(upstream, downstream, valves=f"X A B 150 {valve}", curves=curves)
    assert assert_as_epanet(text)[1].is_open[2] == is_open


def test_positional_valve_at_zero_is_closed():
    _, state = solved(between(60, 20, valves="X A B 150 PCV 0 0"))
    assert (state.is_open[2], state.flows[2]) == (False, 0)


@pytest.mark.parametrize("kind", ["PRV", "PSV", "FCV", "TCV", "PBV", "PCV"])
@pytest.mark.parametrize(
    ("status", "command"),
    [("OPEN", Command(True)), ("CLOSED", Command(False)), ("45", Command(True, 45))],
)
def test_a_command_does_what_a_status_does(kind, status, command):
    valves = f"X A B 150 {kind} 25 3"
    network, expected = assert_as_epanet(between(60, 20, valves=valves, status=f"X {status}"))
    if command.setting:
        command = Command(True, command.setting * network.setting_unit("X").size)
    _, state = solved(between(60, 20, valves=valves), {"X": command})
    np.testing.assert_allclose(state.heads, expected.heads, atol=1e-6)


@pytest.mark.parametrize(
    ("status", "far_head", "is_open"), [("CV", 20, True), ("CV", 70, False), ("CLOSED", 20, False)]
)
def test_check_valve_and_closed_pipe(status, far_head, is_open):
    pipes = f"X U J 300 200 110 0 {status};out J D 300 200 110"
    text = model(junctions="J 0 5", reservoirs=f"U 60;D {far_head}", pipes=pipes)
    assert assert_as_epanet(text)[1].is_open[0] == is_open


@pytest.mark.parametrize("exponent", [0.5, 1.18, 2])
@pytest.mark.parametrize("elevation", [10, 55])
def test_emitter(exponent, elevation):
    assert_as_epanet(
        model(
            junctions=f"J {elevation} 3",
            reservoirs="R 50",
            pipes="X R J 500 100 110",
            emitters="J 0.2",
            options=f"EMITTER EXPONENT {exponent}",
        )
    )


@pytest.mark.parametrize("ends", ["J T", "T J"])
@pytest.mark.parametrize(
    ("tank", "source", "is_open"),
    [
        ("5 1 5 10 0", 60, False),
        ("5 1 5 10 0", 20, True),
        ("1 1 5 10 0", 20, False),
        ("1 1 5 10 0", 60, True),
        ("5 1 5 10 0 * YES", 60, True),
    ],
)
def test_full_and_empty_tanks(ends, tank, source, is_open):
    pipes = f"X {ends} 300 200 110;in R J 300 200 110"
    text = model(junctions="J 0 5", reservoirs=f"R {source}", tanks=f"T 30 {tank}", pipes=pipes)
    assert assert_as_epanet(text)[1].is_open[0] == is_open


def test_junction_between_closed_links_is_at_their_mean():
    pipes = "in U J 9 200 110 0 CLOSED;out J D 9 200 110 0 CLOSED"
    _, state = assert_as_epanet(model(junctions="J 0 0", reservoirs="U 60;D 20", pipes=pipes))
    assert state.heads[0] == pytest.approx(40)
    assert not state.cut_off.any()


@pytest.mark.parametrize(("command", "met"), [(Command(False), 0), (Command(True, 0.002), 0.002)])
def test_demand_that_cannot_be_met_is_cut_off_and_has_no_pressure(command, met):
    text = model(
        junctions="A 0 1;B 0 2;C 0 6",
        reservoirs="R 50",
        pipes="in R A 100 200 110;on B C 100 200 110",
        valves="X A B 200 FCV 50",
    )
    network, state = solved(text, {"X": command})
    litre = network.units.flow.size
    np.testing.assert_allclose(state.cut_off, np.array([0, 0.25, 0.75, 0]) * (8 * litre - met))
    assert state.flows[0] == pytest.approx(litre + met)
    assert state.heads[0] > 49
    assert state.heads[1:3].max() < -1000


def test_a_start_that_is_not_finite_is_dropped():
    network, expected = solved(pumped("one point", 25))
    _, start = solved(pumped("one point", 25))
    start.flows[:] = math.nan
    state = GradientSolver(network).solve(conditions_at(network, 0), start)
    assert state.converged
    np.testing.assert_allclose(state.flows, expected.flows)


def test_leakage_is_refused():
    pipe = network_of(between(60, 20, valves="X A B 150 TCV 1")).links[0].id
    text = between(60, 20, valves="X A B 150 TCV 1", leakage=f"{pipe} 0 0.1")
    with pytest.raises(InputError, match=f"leakage of pipe {pipe}"):
        GradientSolver(network_of(text))


def test_pressure_driven_demand_is_refused():
    text = between(60, 20, valves="X A B 150 TCV 1", options="DEMAND MODEL PDA")
    with pytest.raises(InputError, match="depends on pressure"):
        GradientSolver(network_of(text))
