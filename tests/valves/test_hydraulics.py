"""The search's own hydraulics against EPANET, and the writing of valves."""

import re

import numpy as np
import pytest

from hydro_opt.epanet.network_states import record_states
from hydro_opt.files.inp.document import Document
from hydro_opt.files.inp.new_valves import write_valves
from hydro_opt.hydraulics.loop_flows import SpanningForest
from hydro_opt.problem.policies.policy import Timer
from hydro_opt.problem.problem import Problem
from hydro_opt.valves.controlled_zone import ControlledZone, ValveSite
from hydro_opt.valves.fitting import fittings_of
from hydro_opt.valves.reduction import eliminate_trees
from hydro_opt.valves.setting_optimisation import SettingOptimiser
from tests.hydraulics.random_networks import looped
from tests.hydraulics.support import model, network_of
from tests.valves.support import LINE, pressures, random_town


def zone_of(text):
    network = network_of(text)
    limits = dict.fromkeys((junction.id for junction in network.junctions), 5.0)
    problem = Problem(network, network.times.duration, 300, (), {}, limits, {}, None)
    return ControlledZone.of(problem, record_states(text.encode(), network, "utf-8", 100))


def optimiser_of(zone):
    return SettingOptimiser(zone, (), 1, lambda _: None)


@pytest.mark.parametrize("seed", [1, 3, 4, 5, 6, 7, 8, 9, 11, 13])
def test_heads_are_those_of_epanet_with_pumps_and_regulators(seed):
    text = re.sub(r"\[TANKS\]\n(T \S+).*", r"\1", looped(seed, 0.2))
    zone = zone_of(text.replace("UNITS LPS", "UNITS LPS\nACCURACY 0.00001"))
    optimiser = optimiser_of(zone)
    heads, _ = optimiser.heads_and_flows(optimiser.unthrottled())
    assert heads == pytest.approx(zone.heads, abs=0.01)


def test_heads_are_those_of_epanet_with_many_loops():
    zone = zone_of(model(**random_town(2, 400, options="ACCURACY 0.00001")))
    optimiser = optimiser_of(zone)
    assert len(optimiser.solver.forest.chords) > 120
    heads, _ = optimiser.heads_and_flows(optimiser.unthrottled())
    assert heads == pytest.approx(zone.heads, rel=1e-5, abs=0.01)


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_eliminating_the_trees_changes_no_optimum(seed):
    whole = zone_of(model(**random_town(seed, 14)))
    sites = [
        ValveSite(link.id, 1 if link.start[0] == "R" else -1) for link in whole.laws.links[-2:]
    ]
    core = eliminate_trees(whole, SpanningForest(whole), {site.link for site in sites})
    assert len(core.start) < len(whole.start)
    large, small = (optimiser_of(zone).at_sites(sites, None) for zone in (whole, core))
    assert small.pressure == pytest.approx(large.pressure, abs=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        model(**LINE, controls="LINK 2 OPEN AT TIME 1"),
        "[VALVES]\n[COORDINATES]\n" + model(**LINE).replace("\n", "\r\n"),
        model(**LINE).replace("[END]\n", "[JUNCTIONS]\nD 0\n[PIPES]\n4 C D 10 100 100"),
    ],
)
def test_valves_are_written_wherever_the_sections_stand(text):
    network = network_of(text)
    fittings = fittings_of([ValveSite("3", -1)], network)
    timers = [Timer("PRV-3", 0, True, 30.0), Timer("PRV-3", 3600, True, 40.0)]
    inp = write_valves(Document(text.encode(), "town", "utf-8"), network, fittings, timers)
    found, today = pressures(inp, network), pressures(text.encode(), network)
    assert found[:, 2] == pytest.approx([30, 40, 40], abs=1e-3)
    assert np.allclose(found[:, :2], today[:, :2], atol=1e-3)
