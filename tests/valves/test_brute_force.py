"""The search against every site, direction and setting, tried in EPANET."""

from itertools import combinations, product

import numpy as np
import pytest

from hydro_opt.epanet import codes
from hydro_opt.epanet.library import Engine
from hydro_opt.epanet.project import Project
from hydro_opt.errors import EngineError
from tests.hydraulics.support import model, network_of
from tests.valves.support import assert_proven, place, random_town, weights_of

LEAST = 25.0


def with_valves(sections, sites):
    """Cut each pipe in two, with a PRV between. Its setting is then the head behind it."""
    pipes, junctions, valves = sections["pipes"].split(";"), [sections["junctions"]], []
    for number, (row, forward) in enumerate(sites):
        name, start, end, length, diameter, roughness, minor = pipes[row].split()
        half = f"{float(length) / 2} {diameter} {roughness}"
        pipes[row] = f"{name} {start} a{number} {half} {minor};x{name} b{number} {end} {half}"
        junctions.append(f"a{number} 0;b{number} 0")
        ends = f"a{number} b{number}" if forward else f"b{number} a{number}"
        valves.append(f"V{number} {ends} {diameter} PRV 100")
    parts = {"pipes": pipes, "junctions": junctions, "valves": valves}
    return model(**sections | {name: ";".join(lines) for name, lines in parts.items()})


def best_settings(project, weights, valves):
    """Refine a grid of settings, and return the lowest mean pressure that keeps the limit."""
    junctions = range(1, len(weights) + 1)

    def mean(settings):
        for valve, setting in zip(valves, settings, strict=True):
            project.call("setlinkvalue", valve, 5, float(setting))
        project.call("initH", codes.RESET_FLOWS)
        try:
            project.seconds("runH")
        except EngineError:
            return np.inf
        found = [project.real("getnodevalue", node, codes.PRESSURE) for node in junctions]
        return weights @ found if min(found) >= LEAST else np.inf

    middle, best = [55.0] * len(valves), np.inf
    for trust_radius in 30 * 0.45 ** np.arange(10):
        grid = product(*(at + trust_radius * np.linspace(-1, 1, 5) for at in middle))
        best, middle = min((best, middle), *((mean(each), list(each)) for each in grid))
    return best


def brute_force(sections, count):
    network = network_of(model(**sections))
    weights, best = weights_of(network), np.inf
    for rows in combinations(range(len(network.links)), count):
        for ways in product((True, False), repeat=count):
            text = with_valves(sections, list(zip(rows, ways, strict=True)))
            with Project(text.encode(), Engine.SEARCH) as project:
                valves = [project.integer("getlinkindex", b"V%d" % at) for at in range(count)]
                best = min(best, best_settings(project, weights, valves))
    return best


@pytest.mark.parametrize(("seed", "size", "count"), [(3, 7, 1), (4, 4, 2), (5, 4, 2)])
def test_auto_matches_brute_force(tmp_path, seed, size, count):
    sections = random_town(seed, size, times="DURATION 0", options="ACCURACY 0.00001")
    result = place(tmp_path, sections, count)
    assert_proven(result, sections)
    assert result.average_zone_pressure == pytest.approx(brute_force(sections, count), abs=0.03)
