"""The graph against values worked out by hand, and its laws against live EPANET."""

import math

import numpy as np
import pytest

from hydro_opt.network.graph import Reservoir
from hydro_opt.network.laws import head_loss, pump_head, pump_power, shutoff_head
from hydro_opt.network.operation import HOUR, Action, Control, Rule, Times

from .support import BASE, changed, extended, run

FOOT, PSI, GPM = 0.3048, 0.3048 / 0.4333, 0.3048**3 / 448.831
US_MODEL = """[JUNCTIONS]
A 100 10
B 90 5 TWICE
C 80
D 70
E 60
[RESERVOIRS]
R 120 TWICE
[TANKS]
T 200 10 2 20 50 0 VOL YES
FLAT 150 5 0 10 0 0
[PUMPS]
P R A HEAD H SPEED 0.9 PATTERN TWICE
Q R A POWER 20
[PIPES]
L1 A T 1000 12 0.5 2 CV
L2 FLAT A 1000 12 0.5 0 CLOSED
[VALVES]
PRV A B 8 PRV 40 1.5
FCV A C 8 FCV 300
GPV A D 8 GPV LOSS
PCV A E 8 PCV 60 2 OPENING
[DEMANDS]
C 7 TWICE ;homes
C -1 ;well
[EMITTERS]
D 3
[STATUS]
Q CLOSED
FCV OPEN
[PATTERNS]
1 0.5
TWICE 1 2
[CURVES]
H 500 100
VOL 0 0
VOL 20 1000
LOSS 0 0
LOSS 100 10
OPENING 0 0
OPENING 100 100
EFF 500 80
[CONTROLS]
LINK P 0.8 IF NODE T BELOW 5
LINK P OPEN AT CLOCKTIME 3 PM
LINK P 0 AT TIME 90 MIN DISABLED
LINK PRV 30 IF NODE B ABOVE 50
LINK GPV CLOSED AT TIME 2
LINK GPV OPEN AT TIME 3
[RULES]
RULE one
IF TANK T LEVEL > 15
THEN PUMP P SETTING IS 0.7
AND VALVE FCV SETTING IS 100
ELSE PIPE L2 STATUS IS OPEN
AND VALVE PRV STATUS IS ACTIVE
DISABLED
[ENERGY]
GLOBAL PRICE 0.2
GLOBAL EFFIC 60
PUMP P PATTERN TWICE
PUMP P EFFIC EFF
PUMP Q PRICE 0.3
DEMAND CHARGE 4
[TIMES]
DURATION 2 DAYS
PATTERN TIMESTEP 30 MIN
PATTERN START 2
START CLOCKTIME 6 PM
[OPTIONS]
HEADLOSS D-W
DEMAND MODEL PDA
DEMAND MULTIPLIER 1.1
[COORDINATES]
A 1 2
"""


def near(value):
    return pytest.approx(value, rel=1e-9)


@pytest.fixture(scope="module")
def network(read):
    return read(US_MODEL).network


def test_nodes_are_in_si_with_the_default_pattern_resolved(network):
    assert [node.id for node in network.nodes] == [*"ABCDERT", "FLAT"]
    assert (network.node("A").position, network.node("B").position) == ((1, 2), None)
    assert [(d.base, d.pattern.id, d.category) for d in network.node("C").demands] == [
        (near(7 * GPM), "TWICE", "homes"),
        (near(-GPM), "1", "well"),
    ]
    assert network.node("D").emitter == near(3 * GPM / math.sqrt(PSI))
    assert network.node("R").head_pattern.multipliers == (1, 2)
    assert network.node("FLAT") == Reservoir("FLAT", near(155 * FOOT))
    tank = network.node("T")
    levels = tank.elevation, tank.initial_level, tank.min_level, tank.max_level
    assert levels == (200 * FOOT, 10 * FOOT, 2 * FOOT, 20 * FOOT)
    assert tank.volume(tank.initial_level) == near(500 * FOOT**3)
    assert tank.can_overflow


def test_links_are_in_si_and_in_the_order_of_the_file(network):
    first, second, pipe, closed, prv, fcv, gpv, pcv = network.links
    assert (first.speed, first.speed_pattern.id, first.initially_open) == (0.9, "TWICE", True)
    assert (first.price, first.price_pattern.id) == (0.2, "TWICE")
    assert first.efficiency == ((near(500 * GPM), 0.8),)
    assert (second.speed, second.initially_open, second.curve.power) == (1, False, near(14_914))
    assert (second.price, second.price_pattern, second.efficiency) == (0.3, None, 0.6)
    sizes = pipe.length, pipe.diameter, pipe.roughness, pipe.minor_loss
    assert sizes == near((1000 * FOOT, FOOT, 0.0005 * FOOT, 2))
    assert (pipe.check_valve, closed.initially_open) == (True, False)
    assert (prv.kind, prv.setting, prv.minor_loss) == ("PRV", near(40 * PSI), near(1.5))
    assert (fcv.setting, fcv.initially_open) == (None, True)
    assert (gpv.setting, gpv.curve[1]) == (None, near((100 * GPM, 10 * FOOT)))
    assert (pcv.kind, pcv.setting, pcv.curve) == ("PCV", 60, ((0, 0), (100, 100)))


def test_the_operation_is_as_epanet_holds_it(network):
    assert network.times == Times(48 * HOUR, 1800, 1800, 2 * HOUR, HOUR, 180, 18 * HOUR)
    assert network.controls == (
        Control(Action("P", True, 0.8), "below", near(5 * FOOT), "T"),
        Control(Action("P", True), "clock", 15 * HOUR),
        Control(Action("P", False), "time", 5400, enabled=False),
        Control(Action("PRV", True, near(30 * PSI)), "above", near(50 * PSI), "B"),
        Control(Action("GPV", False), "time", 2 * HOUR),
        Control(Action("GPV", True), "time", 3 * HOUR),
    )
    then_actions = Action("P", True, 0.7), Action("FCV", True, near(100 * GPM))
    assert network.rules == (Rule("one", then_actions, (Action("L2", True),), enabled=False),)
    options = network.options
    assert (options.head_loss, options.pressure_driven) == ("D-W", True)
    assert (options.demand_multiplier, options.demand_charge) == (1.1, 4)


def solved(read, text):
    """Return a network, and by step the flow through each link and the fall along it in SI."""
    model = read(extended("[OPTIONS]\nACCURACY 1e-5\nHEADERROR 1e-8", text))
    network, steps = model.network, run(model.inp)
    starts = [network.node_index[link.start] for link in network.links]
    ends = [network.node_index[link.end] for link in network.links]
    falls = (steps.heads[:, starts] - steps.heads[:, ends]) * network.units.length.size
    return network, steps.flows * network.units.flow.size, falls, steps.power


@pytest.mark.parametrize(("units", "diameter"), [("LPS", 100), ("GPM", 1.6)])
@pytest.mark.parametrize(("law", "roughness"), [("H-W", 110), ("D-W", 0.3), ("C-M", 0.012)])
def test_head_loss_agrees_with_epanet_from_laminar_to_turbulent(
    read, units, diameter, law, roughness
):
    demands = " ".join(
        f"{value:.4f}" for value in np.geomspace(0.05, 20, 30) * np.tile((1, -1), 15)
    )
    network, flows, falls, _ = solved(
        read,
        f"[JUNCTIONS]\nJ 0 1 D\n[RESERVOIRS]\nR 500\n[PIPES]\nL R J 900 {diameter} {roughness} 7\n"
        f"[PATTERNS]\nD {demands}\n[TIMES]\nDURATION 29\n"
        f"[OPTIONS]\nUNITS {units}\nHEADLOSS {law}\nVISCOSITY 1.3\n[END]",
    )
    (pipe,), options = network.links, network.options
    reynolds = 4 * abs(flows[:, 0]) / (math.pi * pipe.diameter * options.viscosity)
    assert set(np.digitize(reynolds, (2000, 4000))) == {0, 1, 2}
    np.testing.assert_allclose(head_loss(pipe, flows[:, 0], options), falls[:, 0], rtol=1e-6)
    assert head_loss(pipe, 0.0, options) == 0


PUMP_FORMS = {
    "one point": changed(("HC 40 45", "HC 40 55")),
    "three points": changed(("HC 40 45", "HC 0 70\nHC 40 55\nHC 70 20")),
    "two points, extended": changed(("HC 40 45", "HC 10 70\nHC 20 64")),
    "three points from a flow": changed(("HC 40 45", "HC 5 70\nHC 40 55\nHC 70 20")),
    "five points": changed(("HC 40 45", "HC 0 70\nHC 20 66\nHC 40 55\nHC 55 45\nHC 70 20")),
    "constant power": changed(("HEAD HC", "POWER 15")),
    "constant horsepower": changed(("HEAD HC", "POWER 0.5"), ("LPS", "GPM")),
}


@pytest.mark.parametrize("text", PUMP_FORMS.values(), ids=PUMP_FORMS)
@pytest.mark.parametrize("efficiency", ["GLOBAL EFFIC 66", "PUMP P1 EFFIC E"])
def test_pump_head_and_power_agree_with_epanet_at_each_speed(read, text, efficiency):
    speeds = (1.0, 0.85, 1.15)
    timers = "".join(f"LINK P1 {speed} AT TIME {hour}\n" for hour, speed in enumerate(speeds))
    more = f"[CURVES]\nE 20 50\nE 45 80\nE 60 70\n[ENERGY]\n{efficiency}\n[CONTROLS]\n{timers}"
    more += "[OPTIONS]\nSPECIFIC GRAVITY 1.2"
    network, flows, falls, power = solved(read, extended(more, text))
    pump, index = network.link("P1"), network.link_index["P1"]
    for step, speed in enumerate(speeds):
        flow, lift = flows[step, index], -falls[step, index]
        assert pump_head(pump.curve, flow, speed) == pytest.approx(lift, rel=1e-6)
        watts = pump_power(pump, flow, lift, speed, specific_gravity=1.2)
        assert watts == pytest.approx(1000 * power[step, index], rel=1e-9)


@pytest.mark.parametrize("text", [BASE, PUMP_FORMS["three points from a flow"]], ids=range(2))
@pytest.mark.parametrize("margin", [-0.1, 0.1])
def test_epanet_stops_a_pump_at_its_shutoff_head(read, text, margin):
    text = changed(("HEAD HC", "HEAD HC SPEED 0.9"), text=text)
    lift = shutoff_head(read(text).network.pumps[0].curve, 0.9) + margin
    steps = run(changed(("R1 10", f"R1 {53 - lift}"), text=text))
    assert (steps.flows[0, 2] > 0) == (margin < 0)
